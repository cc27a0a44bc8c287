//! The parser and the compiler of models, and the planning of their networks.

use lossfold_aggregate::language::Document;
use lossfold_aggregate::query::Query;
use lossfold_aggregate::{Error, Inputs, Model, compute};
use lossfold_run::Monitor;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Cancels once the networks are planned and their computing would start.
struct Planned(AtomicUsize);

impl Monitor for Planned {
    fn cancelled(&self) -> bool {
        self.0.load(Relaxed) > 0
    }

    fn progress(&self, _pass: &'static str, _done: f64) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// Says whether the text is a model that can be planned. What follows a line "#?" is an observation. A refusal
/// must be short, and hold no NaN that the text does not.
pub fn check_model(text: &str) -> bool {
    let observations =
        text.split("\n#?").skip(1).map(|rest| rest.lines().next().unwrap_or_default().to_owned()).collect();
    let inputs = Inputs { data: [("past".to_owned(), vec![1.0, 2.5, 40.0])].into(), ..Inputs::default() };
    let model =
        Document::parse(text).and_then(|document| Model::new(&document, &inputs)).map_err(Error::from);
    match model
        .and_then(|model| compute(&model, &Query { observations, ..Query::default() }, &Planned(0.into())))
    {
        Err(Error::Invalid(faults)) => {
            for fault in &faults.listed {
                let said = &fault.description;
                assert!(
                    said.len() < 2000 + 4 * text.len() && (!said.contains("NaN") || text.contains("NaN")),
                    "{said}"
                );
            }
            false
        }
        _ => true,
    }
}

#[test]
fn the_seeds_are_planned() {
    assert!(check_model(include_str!("../seeds/model.toml")));
    assert!(check_model(include_str!("../../examples/operational.toml")));
    assert!(!check_model("[nodes]\na = \"poisson(mean = 1)\"\n#?a=0.5"));
}
