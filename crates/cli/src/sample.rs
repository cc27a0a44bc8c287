//! `lossfold sample`.

use crate::failure::Failure;
use lossfold_credit::limits;
use lossfold_credit::sample::{self, Design, Row};
use std::io::Write;

#[derive(clap::Args)]
pub struct Arguments {
    /// How many positions to write
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..))]
    names: u64,
    /// How many factors they load on. With 0 they are independent
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u16).range(..=limits::FACTORS as i64))]
    factor_count: u16,
    /// The share of the positions that are short
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = share)]
    shorts: f64,
    /// The same seed gives the same book
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

fn share(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share)).ok_or("give a number from 0 to 1")
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let design =
        Design { seed: arguments.seed, factors: arguments.factor_count.into(), shorts: arguments.shorts };
    let mut out = crate::output::stdout();
    write!(out, "id,desk,rating,loss,pd")?;
    (0..design.factors).try_for_each(|factor| {
        if factor == 0 { write!(out, ",beta_economy") } else { write!(out, ",beta_sector{factor}") }
    })?;
    for (number, Row { desk, rating, loss, pd, loadings }) in (1..=arguments.names).zip(sample::rows(design))
    {
        write!(out, "\nN{number},{desk},{rating},{loss},{pd}")?;
        loadings.iter().try_for_each(|beta| write!(out, ",{beta}"))?;
    }
    writeln!(out)?;
    Ok(out.flush()?)
}
