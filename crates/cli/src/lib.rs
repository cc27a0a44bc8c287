//! The `lossfold` command. It is a library only so that it compiles beside the crates below it, and not after them.
//!
//! This library is internal to lossfold: its interface may change in any release.

mod aggregate;
mod ask;
mod bench;
mod books;
mod calibrate;
mod capital;
mod connection;
mod counts;
mod doctor;
mod drc;
mod explain;
mod extracts;
mod factors;
mod failure;
mod files;
mod filing;
mod further;
mod health;
mod http;
mod jobs;
mod live;
mod logging;
mod manifest;
mod model;
mod notes;
mod optimise;
mod output;
mod page;
mod print;
mod progress;
mod reading;
mod remote;
mod risk;
mod rules;
mod sample;
mod serve;
mod stress;
mod tape;
mod time_left;
mod tranche;

use clap::{CommandFactory, Parser, Subcommand};
use std::io::Write;
use std::process::ExitCode;

/// The loss distribution, VaR and expected shortfall of a credit book, with their errors stated.
///
/// Exit status: 0 done, 1 failure, 2 bad input, 3 result printed but tolerance not reached or validation failed, 4 a limit
/// is breached.
#[derive(Parser)]
#[command(name = "lossfold", version)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
}

// Building the flags of every command would take a millisecond.
// Flags are then added last, so a doc comment on a struct of flags would replace its command's description.
#[derive(Subcommand)]
#[command(defer = true)]
enum Command {
    /// Compute VaR, expected shortfall and more for a book
    #[command(
        after_help = "Examples:\n  lossfold risk examples/sovereigns.csv --rho 0.3 --contributions\n  lossfold risk book.xlsx --sheet Positions --group-by desk --report risk.html"
    )]
    Risk(Box<risk::Arguments>),
    /// Compute a loan book's IRB capital, economic capital and concentration, with each borrower's share
    #[command(
        after_help = "Examples:\n  lossfold capital examples/loans.csv\n  lossfold capital examples/loans.csv --rho 0.2 --group-by sector --scenario name=Downturn,pd-scale=2 --report capital.html"
    )]
    Capital(Box<capital::Arguments>),
    /// Find the sizes of hedges, sales or deals that make expected shortfall least within a budget
    #[command(
        after_help = "Example:\n  lossfold optimise examples/loans.csv --rho 0.2 --candidates examples/hedges.csv --budget 150000 --frontier 5"
    )]
    Optimise(Box<optimise::Arguments>),
    /// Price tranches and n-th-to-default swaps over several years, or find the base correlations of quotes
    #[command(
        after_help = "Examples:\n  lossfold tranche examples/loans.csv --rho 0.3 --tranche 0-3% --tranche 3-6% --years 5 --rate 0.05\n  lossfold tranche index.csv --tranche 0-3% --quote 500bp+30% --tranche 3-6% --quote 250bp --years 5 --rate 0.03"
    )]
    Tranche(Box<tranche::Arguments>),
    /// Estimate the asset correlation from a book's history of losses
    #[command(after_help = "Example:\n  lossfold calibrate book.csv --losses history.csv")]
    Calibrate(Box<calibrate::Arguments>),
    /// Compute the regulatory default risk charge of bonds, credit derivatives, equities and securitisations
    #[command(
        after_help = "Examples:\n  lossfold drc examples/drc/today.csv --approach standardised --as-of 2026-12-18\n  lossfold drc positions.xlsx --approach both --factors factors.csv --group-by desk --stand-alone\n  lossfold drc --book trading --what-if trade.csv --group-by desk --limits limits.csv --server 127.0.0.1:50051\n  lossfold drc --manifest examples/drc/nightly.toml --server 127.0.0.1:50051"
    )]
    Drc(Box<drc::Arguments>),
    /// Print a rule set of the default risk charge, to read or to change
    #[command(after_help = "Example:\n  lossfold rules eu > eu-2027.toml")]
    Rules(rules::Arguments),
    /// Estimate the factors' correlations and each obligor's loadings from returns, prices or spreads
    #[command(
        after_help = "Example:\n  lossfold factors prices.csv --prices --issuers issuers.csv --loadings loadings.csv --matrix factors.csv"
    )]
    Factors(Box<factors::Arguments>),
    /// Split the change in VaR, expected shortfall or the default risk charge among the names
    #[command(
        after_help = "Examples:\n  lossfold explain examples/sovereigns-previous.csv examples/sovereigns.csv --measure expected-shortfall --confidence 0.9\n  lossfold explain yesterday.csv today.csv --approach internal --report why.html"
    )]
    Explain(Box<explain::Arguments>),
    /// Add up random numbers of random losses, with their causes and given what has been observed
    #[command(
        after_help = "Examples:\n  lossfold aggregate examples/operational.toml\n  lossfold aggregate examples/operational.toml --observe total=900 --report risk.html"
    )]
    Aggregate(Box<aggregate::Arguments>),
    /// Compute with, draw and fit Poisson counts that depend on each other
    #[command(subcommand, after_help = "Example:\n  lossfold counts fit examples/incidents.csv")]
    Counts(Box<counts::Command>),
    /// Answer calls by gRPC, and by HTTP if asked to
    #[command(
        after_help = "Example:\n  lossfold serve --listen 127.0.0.1:50051 --metrics-listen 127.0.0.1:9464"
    )]
    Serve(Box<serve::Settings>),
    /// Keep books on a server, apply fills to them and share them
    #[command(subcommand, after_help = "Example:\n  lossfold books upload book.csv --server 127.0.0.1:50051")]
    Books(Box<books::Command>),
    /// Wait for, list and cancel the jobs that --detach left with a server
    #[command(
        subcommand,
        after_help = "Example:\n  lossfold jobs list --state failed --server 127.0.0.1:50051"
    )]
    Jobs(jobs::Command),
    /// Exit with 0 if a server's health check says that it is serving
    #[command(after_help = "Example:\n  lossfold health --server 127.0.0.1:50051")]
    Health(health::Arguments),
    /// Measure a server's latency, what-if and behaviour under load
    #[command(after_help = "Example:\n  lossfold bench --seconds 5")]
    Bench(bench::Arguments),
    /// Show the instruction set and the GPUs, and check each GPU against the CPU
    #[command(after_help = "Example:\n  lossfold doctor")]
    Doctor,
    /// Write a synthetic book to standard output
    #[command(
        after_help = "Examples:\n  lossfold sample --names 10000 > book.csv\n  lossfold sample --shape bank --write-factors factors.csv > bank.csv"
    )]
    Sample(sample::Arguments),
    /// Write a script that makes a shell complete lossfold's commands and flags
    #[command(
        after_help = "Example:\n  lossfold completions bash > ~/.local/share/bash-completion/completions/lossfold"
    )]
    Completions { shell: clap_complete::Shell },
}

fn write_completions(shell: clap_complete::Shell) -> Result<(), failure::Failure> {
    // The generator panics if it cannot write, as to a closed pipe.
    let (mut script, mut out) = (Vec::new(), output::stdout());
    clap_complete::generate(shell, &mut Arguments::command(), "lossfold", &mut script);
    Ok(out.write_all(&script).and_then(|()| out.flush())?)
}

#[doc(hidden)]
pub fn run() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Risk(arguments) => risk::run(&arguments),
        Command::Capital(arguments) => capital::run(&arguments),
        Command::Optimise(arguments) => optimise::run(&arguments),
        Command::Tranche(arguments) => tranche::run(&arguments),
        Command::Calibrate(arguments) => calibrate::run(&arguments),
        Command::Drc(arguments) => match &arguments.manifest {
            Some(path) => manifest::run(path, &arguments),
            None => drc::run(&arguments),
        },
        Command::Rules(arguments) => rules::run(&arguments),
        Command::Factors(arguments) => factors::run(&arguments),
        Command::Explain(arguments) => explain::run(&arguments),
        Command::Aggregate(arguments) => aggregate::run(&arguments),
        Command::Counts(command) => counts::run(&command),
        Command::Serve(settings) => serve::run(*settings),
        Command::Books(command) => books::run(*command),
        Command::Jobs(command) => jobs::run(command),
        Command::Health(arguments) => health::run(arguments),
        Command::Bench(arguments) => bench::run(&arguments),
        Command::Doctor => doctor::run(),
        Command::Sample(arguments) => sample::run(&arguments),
        Command::Completions { shell } => write_completions(shell),
    };
    outcome.map_or_else(failure::Failure::report, |()| ExitCode::SUCCESS)
}
