//! The `lossfold` command.

mod connection;
mod failure;
mod logging;
mod output;
mod progress;
mod risk;
mod sample;
mod serve;

use clap::{Parser, Subcommand};
use std::process::ExitCode;

// A run lasts milliseconds, and much of that would go to the page faults of the system allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The loss distribution, VaR and expected shortfall of a credit book, with their errors stated.
///
/// Exit status: 0 done, 1 failure, 2 bad input, 3 result printed but tolerance not reached.
#[derive(Parser)]
#[command(name = "lossfold", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Compute VaR, expected shortfall and more for a book
    #[command(after_help = "Example:\n  lossfold risk examples/sovereigns.csv --rho 0.3 --contributions")]
    Risk(Box<risk::Arguments>),
    /// Answer gRPC calls
    #[command(
        after_help = "Example:\n  lossfold serve --listen 127.0.0.1:50051 --metrics-listen 127.0.0.1:9464"
    )]
    Serve(serve::Arguments),
    /// Write a synthetic book to standard output
    #[command(after_help = "Example:\n  lossfold sample --names 10000 > book.csv")]
    Sample(sample::Arguments),
}

fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Risk(arguments) => risk::run(&arguments),
        Command::Serve(arguments) => serve::run(&arguments),
        Command::Sample(arguments) => sample::run(&arguments),
    };
    outcome.map_or_else(failure::Failure::report, |()| ExitCode::SUCCESS)
}
