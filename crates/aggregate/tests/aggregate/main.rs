//! The engine against closed forms, plain sums, simulation and Lin's tables.

mod closed_forms;
mod exact;
mod published;
mod refusals;
mod simulated;
mod tails;

use lossfold_aggregate::answer::{Answer, Figure, Node};
use lossfold_aggregate::language::Document;
use lossfold_aggregate::query::{Method, Query};
use lossfold_aggregate::{Error, Inputs, Model, compute};

/// Each node is `name = expression`, and semicolons part them.
fn toml(nodes: &str) -> String {
    let line = |node: &str| {
        node.split_once('=').map(|(name, text)| format!("{} = \"{}\"\n", name.trim(), text.trim()))
    };
    "[nodes]\n".to_owned() + &nodes.split(';').filter_map(line).collect::<String>()
}

fn attempt(text: &str, inputs: &Inputs, query: &Query) -> Result<Answer, Error> {
    compute(&Model::new(&Document::parse(text)?, inputs)?, query, &lossfold_run::Unwatched)
}

fn given(observations: &[&str]) -> Query {
    Query { observations: observations.iter().map(|&text| text.to_owned()).collect(), ..Query::default() }
}

fn by(method: Method) -> Query {
    Query { method, ..Query::default() }
}

#[track_caller]
fn solve(nodes: &str, query: &Query) -> Answer {
    let answer = attempt(&toml(nodes), &Inputs::default(), query).unwrap();
    assert!(answer.converged, "{nodes}: {:?}", answer.warnings);
    answer
}

fn node<'a>(answer: &'a Answer, id: &str) -> &'a Node {
    answer.nodes.iter().find(|node| node.id == id).unwrap()
}

/// The mean and the deviation.
fn moments(answer: &Answer, id: &str) -> [Figure; 2] {
    [node(answer, id).mean.unwrap(), node(answer, id).standard_deviation.unwrap()]
}

/// The true value lies within the stated error, given one that is itself good to nine digits.
#[track_caller]
fn assert_holds(figure: Figure, truth: f64) {
    assert!(
        (figure.value - truth).abs() <= figure.error.unwrap() + 1e-9 * truth.abs(),
        "{figure:?} is not {truth}"
    );
}
