//! From the expressions of the nodes to operations.

use super::repeats::{Repeats, Source};
use super::{Graph, Id, Op, Operator, Scope};
use crate::error::{Quoted, Violations, did_you_mean};
use crate::language::Document;
use crate::language::syntax::{Expression, Kind, Slip};
use crate::law::Law;
use crate::limits;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

/// Values with their probabilities, and the relative error of what is computed from them.
#[derive(Clone, Debug, Default)]
pub struct Listing {
    pub values: Vec<(f64, f64)>,
    pub error: f64,
}

/// What `data(NAME)` and `credit(NAME)` draw from.
#[derive(Clone, Debug, Default)]
pub struct Inputs {
    pub data: BTreeMap<String, Vec<f64>>,
    pub credit: BTreeMap<String, Listing>,
}

#[derive(Clone, Debug)]
pub(super) enum Value {
    Number(Id),
    /// An operation that counts the states from 0.
    States(Id, Arc<[String]>),
    /// Dependent counts by their names.
    Counts(Arc<[(String, Id)]>),
}

/// What is answered for: a node, or one count of it.
#[derive(Debug)]
pub(crate) struct Named {
    pub name: String,
    pub id: Id,
    /// Empty for a number.
    pub states: Arc<[String]>,
    /// The node that it was written as.
    pub node: usize,
}

/// A model that has been checked.
#[derive(Debug)]
pub struct Model {
    pub(crate) graph: Graph,
    pub(crate) named: Vec<Named>,
    /// The names of the nodes as they were written.
    pub(crate) nodes: Vec<String>,
    /// For each of those, the ones that it names.
    pub(crate) needs: Vec<Vec<usize>>,
    /// The operations that were computed elsewhere, each with its relative error.
    pub(crate) inexact: Vec<(Id, f64)>,
    /// Where it may not say what its author means.
    pub(crate) warnings: Vec<String>,
}

/// A compound sum or a truncation whose size is being copied.
pub(super) struct Redraw {
    scope: Scope,
    /// The nodes that are common causes, and the copies of the others.
    common: HashSet<usize>,
    copies: HashMap<usize, Value>,
}

pub(super) struct Compiler<'a> {
    document: &'a Document<'a>,
    pub inputs: &'a Inputs,
    index: HashMap<&'a str, usize>,
    pub graph: Graph,
    values: Vec<Option<Value>>,
    /// Parameters and selectors by their places in memory. Every copy of a size has the same ones.
    causes: HashMap<*const Expression, Value>,
    redraws: Vec<Redraw>,
    scopes: usize,
    depth: usize,
    pub listings: HashMap<String, Law>,
    pub inexact: Vec<(Id, f64)>,
    pub repeats: Repeats,
}

impl Model {
    pub fn new(document: &Document, inputs: &Inputs) -> Result<Self, Violations> {
        let nodes: Vec<String> = document.nodes.iter().map(|node| node.0.clone()).collect();
        let mut compiler = Compiler {
            document,
            inputs,
            index: document.nodes.iter().enumerate().map(|(at, node)| (node.0.as_str(), at)).collect(),
            graph: Graph::default(),
            values: vec![None; nodes.len()],
            causes: HashMap::new(),
            redraws: Vec::new(),
            scopes: 0,
            depth: 0,
            listings: HashMap::new(),
            inexact: Vec::new(),
            repeats: Repeats::default(),
        };
        let refuse =
            |node: usize, slip| Violations::one("model", document.describe(Some(&nodes[node]), slip));
        let needs = compiler.needs().map_err(|(node, slip)| refuse(node, slip))?;
        for node in compiler.order(needs.clone()).map_err(|(node, slip)| refuse(node, slip))? {
            compiler.graph.node = node;
            let value = compiler.value(&document.nodes[node].1).map_err(|slip| refuse(node, slip))?;
            compiler.values[node] = Some(value);
        }
        let mut named = Vec::new();
        for (node, (name, value)) in nodes.iter().zip(compiler.values.into_iter().flatten()).enumerate() {
            let mut add = |name: String, id: Id, states| named.push(Named { name, id, states, node });
            match value {
                Value::Number(id) => add(name.clone(), id, Arc::default()),
                Value::States(id, states) => add(name.clone(), id, states),
                Value::Counts(counts) => {
                    counts.iter().for_each(|(count, id)| add(format!("{name}.{count}"), *id, Arc::default()))
                }
            }
        }
        let warnings = compiler.repeats.warnings(&compiler.graph, &nodes);
        Ok(Self { graph: compiler.graph, named, nodes, needs, inexact: compiler.inexact, warnings })
    }
}

/// How an argument of a call is drawn when the call is part of a loss.
#[derive(PartialEq)]
enum Role {
    Again,
    Once,
    /// It names a file or a copula.
    Label,
}

fn roles(expression: &Expression) -> impl Iterator<Item = (&Expression, Role)> {
    expression.inner().into_iter().enumerate().map(move |(at, inner)| {
        let Kind::Call(name, arguments) = &expression.kind else { return (inner, Role::Again) };
        let role = match &**name {
            "data" | "credit" => Role::Label,
            "counts" if arguments[at].key.as_deref() == Some("copula") => Role::Label,
            "min" | "max" | "compound" => Role::Again,
            "match" if at > 0 => Role::Again,
            "mixture" if at % 2 == 1 => Role::Again,
            "truncate" if at == 0 => Role::Again,
            _ => Role::Once,
        };
        (inner, role)
    })
}

impl<'a> Compiler<'a> {
    fn find(&self, name: &str, at: usize) -> Result<usize, Slip> {
        self.index.get(name).copied().ok_or_else(|| {
            let hint = did_you_mean(name, self.document.nodes.iter().map(|node| &*node.0));
            (
                at,
                format!(
                    "there is no node {}; {}",
                    Quoted(name),
                    hint.unwrap_or("add it under [nodes]".to_owned())
                ),
            )
        })
    }

    fn needs(&self) -> Result<Vec<Vec<usize>>, (usize, Slip)> {
        let nodes = &self.document.nodes;
        let mut needs = vec![Vec::new(); nodes.len()];
        for (node, (_, expression)) in nodes.iter().enumerate() {
            let mut pending = vec![expression];
            while let Some(expression) = pending.pop() {
                if let Kind::Name(name, _) = &expression.kind {
                    needs[node].push(self.find(name, expression.at).map_err(|slip| (node, slip))?);
                }
                pending.extend(roles(expression).filter(|inner| inner.1 != Role::Label).map(|inner| inner.0));
            }
        }
        Ok(needs)
    }

    /// The nodes, each after those that it names.
    fn order(&self, mut needs: Vec<Vec<usize>>) -> Result<Vec<usize>, (usize, Slip)> {
        let nodes = &self.document.nodes;
        let (mut order, mut done) = (Vec::new(), vec![false; nodes.len()]);
        for first in 0..nodes.len() {
            let mut path = Vec::from_iter((!done[first]).then_some(first));
            while let Some(&node) = path.last() {
                match needs[node].pop() {
                    None => {
                        done[node] = true;
                        order.extend(path.pop());
                    }
                    Some(next) if done[next] => {}
                    Some(next) => {
                        if let Some(start) = path.iter().position(|&earlier| earlier == next) {
                            let names: Vec<String> = path[start..]
                                .iter()
                                .take(8)
                                .map(|&node| Quoted(&nodes[node].0).to_string())
                                .collect();
                            let (cycle, more) = (
                                names.join(" needs "),
                                if path.len() - start > 8 { ", which in the end" } else { ", which" },
                            );
                            let last = Quoted(&nodes[next].0);
                            return Err((
                                next,
                                (
                                    nodes[next].1.at,
                                    format!(
                                        "there is a cycle: {cycle}{more} needs {last}; a node cannot depend on itself"
                                    ),
                                ),
                            ));
                        }
                        path.push(next);
                    }
                }
            }
        }
        Ok(order)
    }

    /// The nodes that set a parameter or select a branch in these expressions, with all that they come from.
    fn common_causes(&self, of: &[&'a Expression]) -> HashSet<usize> {
        let (mut seen, mut pending) =
            (HashSet::new(), Vec::from_iter(of.iter().map(|&expression| (expression, false))));
        while let Some((expression, common)) = pending.pop() {
            match &expression.kind {
                Kind::Name(name, _) if seen.insert((self.index[&**name], common)) => {
                    pending.push((&self.document.nodes[self.index[&**name]].1, common));
                }
                kind => {
                    // A cause that is a compound sum has losses of its own.
                    let redrawn = match kind {
                        Kind::Call(name, _) => ["truncate", "compound"].iter().position(|call| call == name),
                        _ => None,
                    };
                    let inner = roles(expression).enumerate().filter(|inner| inner.1.1 != Role::Label);
                    pending.extend(inner.map(|(at, (inner, role))| {
                        (inner, role == Role::Once || (common && Some(at) != redrawn))
                    }));
                }
            }
        }
        seen.into_iter().filter(|node| node.1).map(|node| node.0).collect()
    }

    /// A copy of `size` that is drawn afresh each time, with its scope. For a compound sum, `count` is its count as it is
    /// written and as an operation.
    pub fn redraw(
        &mut self,
        size: &'a Expression,
        count: Option<(&'a Expression, Id)>,
    ) -> Result<(Scope, Id), Slip> {
        let mut common =
            self.common_causes(&Vec::from_iter([size].into_iter().chain(count.map(|count| count.0))));
        common.extend(self.redraws.last().into_iter().flat_map(|outer| &outer.common));
        self.scopes += 1;
        let scope = self.scopes;
        self.redraws.push(Redraw { scope, common, copies: HashMap::new() });
        self.graph.scope = scope;
        let id = self.number(size)?;
        let Redraw { common, copies, .. } = self.redraws.pop().expect("it was pushed");
        let is_random =
            |node: &usize| matches!(copies[node], Value::Number(id) if self.graph.constant(id).is_none());
        let mut drawn =
            Vec::from_iter(copies.keys().copied().filter(|node| !common.contains(node) && is_random(node)));
        drawn.sort_unstable();
        for (node, (_, count)) in drawn.into_iter().filter_map(|node| Some((node, count?))) {
            self.repeats.note(
                &self.graph,
                Source::Size { node: self.document.nodes[node].0.clone(), count },
                id,
            );
        }
        self.graph.scope = self.redraws.last().map_or(0, |outer| outer.scope);
        Ok((scope, id))
    }

    /// The value of an expression that is drawn once, whatever loss it stands in.
    pub fn cause(&mut self, expression: &'a Expression) -> Result<Value, Slip> {
        if let Some(value) = self.causes.get(&std::ptr::from_ref(expression)) {
            return Ok(value.clone());
        }
        let outer = (std::mem::take(&mut self.redraws), std::mem::take(&mut self.graph.scope));
        let value = self.value(expression)?;
        (self.redraws, self.graph.scope) = outer;
        self.causes.insert(expression, value.clone());
        Ok(value)
    }

    pub fn parameter(&mut self, expression: &'a Expression) -> Result<Id, Slip> {
        let value = self.cause(expression)?;
        as_number(value, expression)
    }

    pub fn number(&mut self, expression: &'a Expression) -> Result<Id, Slip> {
        let value = self.value(expression)?;
        as_number(value, expression)
    }

    fn node(&mut self, node: usize) -> Result<Value, Slip> {
        let once = self.values[node].clone().expect("nodes are compiled after those that they name");
        let Some(redraw) = self.redraws.last() else { return Ok(once) };
        if let Some(copy) = redraw.copies.get(&node) {
            return Ok(copy.clone());
        }
        let copy = match once {
            Value::Number(id) if redraw.common.contains(&node) => Value::Number(self.graph.shared(id)),
            Value::Number(_) => self.value(&self.document.nodes[node].1)?,
            other => other,
        };
        self.redraws.last_mut().map(|redraw| redraw.copies.insert(node, copy.clone()));
        Ok(copy)
    }

    pub fn value(&mut self, expression: &'a Expression) -> Result<Value, Slip> {
        let at = expression.at;
        self.depth += 1;
        if self.depth > limits::LOSS_NESTING {
            return Err((
                at,
                format!(
                    "one loss is nested deeper than the limit of {}; make it of fewer nodes",
                    limits::LOSS_NESTING
                ),
            ));
        }
        if self.graph.operations.len() > limits::OPERATIONS {
            return Err((
                at,
                format!("the model has more than the limit of {} operations; split it", limits::OPERATIONS),
            ));
        }
        let value = match &expression.kind {
            Kind::Number(value) => Value::Number(self.graph.number(*value)),
            Kind::Name(name, None) => self.node(self.index[&**name])?,
            Kind::Name(name, Some(member)) => {
                let Value::Counts(counts) = self.node(self.index[&**name])? else {
                    return Err((
                        at,
                        format!(
                            "{} is not made by counts(...), so it has no part {}",
                            Quoted(name),
                            Quoted(member)
                        ),
                    ));
                };
                let names = || counts.iter().map(|count| &*count.0).collect::<Vec<_>>().join(", ");
                let found = counts.iter().find(|count| count.0 == *member);
                let id = found
                    .ok_or_else(|| {
                        (
                            at,
                            format!(
                                "{} has no count {}; choose from {}",
                                Quoted(name),
                                Quoted(member),
                                names()
                            ),
                        )
                    })?
                    .1;
                Value::Number(self.graph.shared(id))
            }
            Kind::Sum(terms) => {
                let terms = terms
                    .iter()
                    .map(|(sign, term)| Ok((*sign, self.number(term)?)))
                    .collect::<Result<Vec<_>, Slip>>()?;
                Value::Number(self.graph.sum(&terms))
            }
            Kind::Product(factors) => {
                let mut product = self.number(&factors[0].1)?;
                for (divides, factor) in &factors[1..] {
                    let id = self.number(factor)?;
                    if *divides && self.graph.constant(id) == Some(0.0) {
                        return Err((factor.at, "this divides by zero".to_owned()));
                    }
                    product = self.graph.binary(
                        if *divides { Operator::Over } else { Operator::Times },
                        product,
                        id,
                    );
                }
                Value::Number(product)
            }
            Kind::Call(name, arguments) => self.call(at, name, arguments)?,
        };
        if let Value::Number(id) = value {
            let numbers = match &self.graph[id].op {
                Op::Constant(x) => vec![*x],
                Op::Sum(constant, factors) => [&[*constant], &factors[..]].concat(),
                Op::Map(line) => line.0.iter().flat_map(|one| [one.slope, one.shift]).collect(),
                _ => Vec::new(),
            };
            if !numbers.iter().all(|x| x.abs() < 1e100) {
                return Err((at, "the arithmetic gives a number beyond 1e100; use a larger unit".to_owned()));
            }
        }
        if matches!(&value, Value::States(_, states) if states.len() > limits::STATES) {
            return Err((
                at,
                format!("there are more than the limit of {} states; join some", limits::STATES),
            ));
        }
        self.depth -= 1;
        Ok(value)
    }
}

fn as_number(value: Value, expression: &Expression) -> Result<Id, Slip> {
    match value {
        Value::Number(id) => Ok(id),
        Value::States(..) => Err((
            expression.at,
            "this has states, where a number is needed; give each state a number with match".to_owned(),
        )),
        Value::Counts(counts) => Err((
            expression.at,
            format!("this is several counts, where a number is needed; pick one, as in NODE.{}", counts[0].0),
        )),
    }
}
