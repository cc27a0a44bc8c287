//! `lossfold bench`: a gRPC load client that measures what a server's users would feel.

mod load;
mod scenarios;
mod target;
mod trading_day;

use crate::connection::block_on;
use crate::failure::Failure;
use crate::remote::Credentials;
use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

#[derive(clap::Args)]
pub struct Arguments {
    /// The server to load. It will be overloaded on purpose [default: a private one on loopback]
    #[arg(long, value_name = "ADDR")]
    server: Option<String>,
    /// That server's --metrics-listen, to follow its memory
    #[arg(long, value_name = "ADDR", requires = "server")]
    metrics: Option<SocketAddr>,
    /// The positions of the synthetic book that is stored
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(100..=1_000_000))]
    names: u32,
    /// How long each load lasts
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// In place of the other loads: replay a trading day on a live book of so many positions, over --seconds
    #[arg(long, value_name = "POSITIONS", value_parser = clap::value_parser!(u32).range(100..=1_000_000))]
    trading_day: Option<u32>,
    #[command(flatten)]
    credentials: Credentials,
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let private = arguments.server.is_none().then(target::Private::start).transpose()?;
    let (address, metrics) = match &private {
        Some(private) => (private.address.clone(), Some(private.metrics)),
        None => (arguments.server.clone().unwrap_or_default(), arguments.metrics),
    };
    let (time, mut out) = (Duration::from_secs(arguments.seconds), std::io::stdout());
    block_on(async {
        let load =
            load::Load::store(arguments.credentials.connect(&address).await?, arguments.names as usize)
                .await?;
        // The batch load has a connection of its own, as an orchestrator would.
        let batch = load.on(arguments.credentials.connect(&address).await?);
        if let Some(positions) = arguments.trading_day {
            let day = trading_day::replay(&load, &batch, metrics, positions as usize, time).await?;
            return Ok(writeln!(out, "{day}")?);
        }
        writeln!(out, "{}", scenarios::repeated(&load).await?)?;
        writeln!(out, "{}", scenarios::what_if(&load).await?)?;
        writeln!(out, "{}", scenarios::beside_batch(&load, &batch, time).await?)?;
        writeln!(out, "{}", scenarios::overload(&load, metrics, time).await?)?;
        Ok(())
    })
}
