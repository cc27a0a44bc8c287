//! Finds what is drawn afresh in two places that are then combined, as in gross less ceded losses.
//!
//! The model is valid, but its two parts are independent where its author most likely meant the same losses.

use super::{Graph, Id, Op};
use crate::error::Quoted;

/// Each check goes through the whole graph, so only this many are made.
const MOST_CHECKED: usize = 64;

#[derive(Clone, PartialEq)]
pub enum Source {
    /// A book, by its name.
    Credit(String),
    /// A node that is drawn for each loss, and the count of those losses.
    Size { node: String, count: Id },
}

/// For each source, the operations that draw it.
#[derive(Default)]
pub struct Repeats(Vec<(Source, Vec<Id>)>);

/// Whether two operations are one, or draws from one law that is written out twice.
fn are_alike(graph: &Graph, a: Id, b: Id) -> bool {
    let parameters =
        |id: Id| graph[id].operands.iter().map(|&operand| graph.constant(operand).ok_or(operand));
    a == b
        || matches!((&graph[a].op, &graph[b].op), (Op::Draw(x), Op::Draw(y)) if std::ptr::eq(*x, *y) && parameters(a).eq(parameters(b)))
}

impl Repeats {
    pub fn note(&mut self, graph: &Graph, source: Source, id: Id) {
        // Sums with different counts cannot be meant to have the same losses.
        let is_same = |known: &Source| match (known, &source) {
            (Source::Size { node, count }, Source::Size { node: own, count: its }) => {
                node == own && are_alike(graph, *count, *its)
            }
            _ => *known == source,
        };
        match self.0.iter_mut().find(|entry| is_same(&entry.0)) {
            Some(entry) => entry.1.push(id),
            None => self.0.push((source, vec![id])),
        }
    }

    /// `nodes` are the names of the model's nodes.
    pub fn warnings(&self, graph: &Graph, nodes: &[String]) -> Vec<String> {
        let (mut warnings, mut told) = (Vec::new(), Vec::new());
        for (source, ids) in self.0.iter().filter(|entry| entry.1.len() > 1).take(MOST_CHECKED) {
            let Some(found) = meeting(graph, ids).filter(|found| !told.contains(found)) else { continue };
            told.push(found);
            let [first, second, both] = found.map(|id| Quoted(&nodes[graph[id].node]));
            let places =
                format!("is drawn afresh in {first} and in {second}, so {both} combines independent losses");
            warnings.push(match source {
                Source::Credit(name) => format!(
                    "The book {} {places}. For the same loss in both, give credit(...) a node of its own and use that node's name.",
                    Quoted(name)
                ),
                Source::Size { node, .. } => format!(
                    "The size {} {places}. For the same losses in both, combine them inside one sum, as in compound(n, size - max(size - 50, 0)).",
                    Quoted(node)
                ),
            });
        }
        warnings
    }
}

/// Two of these operations, and the first that takes both at once. Branches of which only one is taken do not meet.
fn meeting(graph: &Graph, ids: &[Id]) -> Option<[Id; 3]> {
    let mut reached: Vec<Option<Id>> = vec![None; graph.operations.len()];
    ids.iter().for_each(|&id| reached[id] = Some(id));
    for (id, operation) in graph.operations.iter().enumerate() {
        let mut sources = operation.operands.iter().filter_map(|&operand| reached[operand]);
        let Some(first) = sources.next() else { continue };
        match sources.find(|&other| other != first) {
            Some(second) if !matches!(operation.op, Op::Match | Op::Mixture) => {
                return Some([first, second, id]);
            }
            _ => reached[id] = reached[id].or(Some(first)),
        }
    }
    None
}
