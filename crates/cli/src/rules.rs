//! `lossfold rules`.

use crate::failure::Failure;
use crate::output;
use std::io::Write;

#[derive(clap::Args)]
pub struct Arguments {
    /// basel, basel-zero-weight, eu or uk
    name: String,
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let (found, mut out) = (lossfold_service::rule_set(&arguments.name)?, output::stdout());
    Ok(write!(out, "{}\n# The hash of these values is {}\n", found.text, found.hash)
        .and_then(|()| out.flush())?)
}
