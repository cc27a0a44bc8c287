//! From a model and a query to an answer: a network for each node, refined until its figures settle.

use crate::answer::{Answer, Figure, Node};
use crate::error::{Fault, Quoted, Violations, did_you_mean};
use crate::graph::{Evidence, Graph, Id, Model, Op, Shape};
use crate::language::{Observation, Range};
use crate::law::Way;
use crate::network::plan::{Plan, connected};
use crate::network::{Aim, Network, Setting};
use crate::query::{Method, Query};
use crate::reading::{Reading, pmf};
use crate::{Error, limits};
use lossfold_run::Monitor;
use std::sync::Arc;
use std::time::{Duration, Instant};

const MOST_LEVELS: u32 = 13;
/// Beyond this level, a mean or a deviation alone is no reason to go on.
const MOMENT_LEVELS: u32 = 3;

/// Some nodes whose laws come from one network.
struct Job {
    network: Network,
    /// Each with its place among the model's names.
    readings: Vec<(usize, Reading)>,
    /// Whether it is the network of the model as written, which other nodes can share.
    as_written: bool,
    done: bool,
    /// Why it ended before the tolerance was met.
    shortfall: Option<String>,
}

fn find(model: &Model, name: &str, field: &str) -> Result<usize, Violations> {
    model.named.iter().position(|named| named.name == name).ok_or_else(|| {
        let hint = did_you_mean(name, model.named.iter().map(|named| &*named.name));
        Violations::one(
            field,
            format!(
                "there is no node {}; {}",
                Quoted(name),
                hint.unwrap_or("name one of the model's".to_owned())
            ),
        )
    })
}

/// Each observation with the place of its node.
fn observe(model: &Model, query: &Query) -> Result<Vec<(usize, Evidence)>, Violations> {
    if query.observations.len() > 2 * limits::NODES {
        return Err(Violations::one(
            "observations",
            format!("there are more than {} observations; give at most two for each node", 2 * limits::NODES),
        ));
    }
    let read = |(at, text): (usize, &String)| {
        let field = format!("observations[{at}]");
        let Observation { node, equals, range } =
            Observation::parse(text).map_err(|problem| Violations::one(&field, problem))?;
        let place = find(model, node, &field)?;
        let (id, states) = (model.named[place].id, &model.named[place].states);
        let range = match states.iter().position(|state| Some(&**state) == equals) {
            Some(state) => Ok(Range::closed(state as f64, state as f64)),
            None if states.is_empty() => range,
            None => Err(format!(
                "it has states; write {node}=STATE with one of {}",
                states[..states.len().min(20)].join(", ")
            )),
        };
        let range =
            range.map_err(|problem| Violations::one(&field, format!("node {}: {problem}", Quoted(node))))?;
        Ok((place, Evidence { id, range, sources: vec![at] }))
    };
    query.observations.iter().enumerate().map(read).collect()
}

struct Engine<'a> {
    model: &'a Model,
    query: &'a Query,
    setting: Setting<'a>,
}

impl Engine<'_> {
    /// `place` is the node that was being computed.
    fn refusal(&self, place: usize, fault: Fault) -> Error {
        let named = &self.model.named[place];
        Error::Invalid(match self.setting.blame(named.node, fault) {
            Fault::Invalid(problem) | Fault::Model(problem) => Violations::one("model", problem),
            Fault::Impossible(mut sources) => {
                sources.sort_unstable();
                sources.dedup();
                let texts: Vec<String> = sources
                    .iter()
                    .take(8)
                    .map(|&at| Quoted(&self.query.observations[at]).to_string())
                    .collect();
                let (texts, together) =
                    (texts.join(" and "), if sources.len() > 1 { " together" } else { "" });
                let problem = format!(
                    "{texts} cannot happen{together} in this model, or is too unlikely to compute; check the value and its unit"
                );
                Violations::one("observations", problem)
            }
            Fault::TooLarge(need) => {
                let remedy = match self.query.method {
                    Method::Panjer | Method::Bfe => "use the method fft",
                    Method::Ddbp => "give it fewer random parameters",
                    _ => "give it fewer common causes, or try the method ddbp",
                };
                Violations::one(
                    "model",
                    format!("node {} is too large to compute: {need}; {remedy}", Quoted(&named.name)),
                )
            }
            Fault::Cancelled | Fault::OutOfTime => return Error::Cancelled,
            Fault::Memory(bytes) => return Error::Memory(bytes),
        })
    }

    /// The cheaper of two networks: that of the model as written, and that with its sums flattened.
    fn network(&self, targets: &[Id], evidence: &[Evidence]) -> Result<(Network, bool), Fault> {
        let (graph, method) = (&self.model.graph, self.query.method);
        let loopy = method == Method::Ddbp;
        let plan = |graph: &Graph, targets: &[Id], evidence: &[Evidence]| {
            let (graph, evidence) = connected(graph, targets, evidence);
            let plan = Plan::new(&graph, targets, &evidence, loopy);
            plan.map(|plan| Network::new(plan, loopy))
                .map_err(|(node, fault)| self.setting.blame(node, fault))
        };
        let (graph, evidence) = connected(graph, targets, evidence);
        let graph = &*graph;
        let ids = graph.ancestors(targets.iter().copied().chain(evidence.iter().map(|one| one.id)));
        let is_linear = |&id: &Id| {
            graph[id].scope == 0 && matches!(graph[id].op, Op::Sum(..)) && graph[id].operands.len() > 1
        };
        if !ids.iter().any(is_linear) {
            return Ok((plan(graph, targets, &evidence)?, true));
        }
        let closed = !matches!(method, Method::Ddbp | Method::JunctionTree);
        let flat = graph.flatten(targets, &evidence, closed).map_err(|one| Fault::Impossible(one.sources))?;
        let flat = plan(&flat.graph, &flat.targets, &flat.evidence)?;
        if flat.plan.variables.is_empty() {
            return Ok((flat, false));
        }
        let written = plan(graph, targets, &evidence)?;
        // Flat sums have independent terms, which is what loopy messages take them to be.
        let is_better = if loopy { written.is_tree() } else { written.cost() <= flat.cost() };
        Ok(if is_better { (written, true) } else { (flat, false) })
    }

    fn jobs(&self, places: &[usize], evidence: &[Evidence]) -> Result<Vec<Job>, Error> {
        let (model, mut jobs) = (self.model, Vec::<Job>::new());
        let together = if self.query.method == Method::Ddbp { places.len() } else { 1 };
        for places in places.chunks(together.max(1)) {
            let targets: Vec<Id> = places.iter().map(|&place| model.named[place].id).collect();
            let planned = self.setting.poll().and_then(|()| self.network(&targets, evidence));
            let (network, as_written) = planned.map_err(|fault| self.refusal(places[0], fault))?;
            let informed = network.plan.variables.iter().any(|variable| variable.observed.is_some());
            let sources = if model.inexact.is_empty() {
                Vec::new()
            } else {
                model.graph.ancestors(targets.into_iter().chain(connected_ids(&network, evidence)))
            };
            let inherited = model
                .inexact
                .iter()
                .filter(|inexact| sources.contains(&inexact.0))
                .map(|inexact| inexact.1)
                .fold(0.0, f64::max);
            let inherited =
                inherited + network.prepare(&self.setting).map_err(|fault| self.refusal(places[0], fault))?;
            let reading = |(&place, shape): (&usize, Shape)| {
                let named = &model.named[place];
                let states = named.states.iter().map(|state| (state.clone(), Figure::default())).collect();
                let node = Node { id: named.name.clone(), states, ..Node::default() };
                (
                    place,
                    Reading::new(node, shape.with_tails_of(model.graph[named.id].shape), informed, inherited),
                )
            };
            let readings: Vec<_> = places
                .iter()
                .zip(network.plan.targets.iter().map(|target| target.shape))
                .map(reading)
                .collect();
            match jobs
                .iter_mut()
                .find(|job| as_written && job.as_written && job.network.plan.can_share(&network.plan))
            {
                Some(job) => {
                    job.network.plan.targets.extend(network.plan.targets);
                    job.readings.extend(readings);
                }
                None => jobs.push(Job { network, readings, as_written, done: false, shortfall: None }),
            }
        }
        Ok(jobs)
    }

    fn advance(&self, job: &mut Job, level: u32) -> Result<(), Fault> {
        let setting = Setting { level, memory: &Arc::default(), ..self.setting };
        setting.poll()?;
        if level == 0 {
            job.network.start(&setting)?;
        }
        let found = job.network.level(self.model.named[job.readings[0].0].node, &setting)?;
        let method = match (self.query.method, job.network.plan.variables.is_empty(), found.approximate) {
            (_, true, false) => "closed-form",
            (Method::Ddbp, ..) => "ddbp",
            (Method::Panjer, true, _) => "panjer",
            (Method::Bfe, true, _) => "bfe",
            (_, true, _) => "fft",
            _ => "junction-tree",
        };
        // A level counts for all of a job's nodes or for none.
        let mut readings = job.readings.clone();
        let read = || {
            for ((_, reading), law) in readings.iter_mut().zip(found.found) {
                reading.in_cells = found.in_cells;
                reading.add(
                    law,
                    !found.approximate,
                    found.noise,
                    self.query.confidences(),
                    self.query.tolerance(),
                );
                reading.node.method = method;
                reading.node.converged &= found.settled;
            }
        };
        setting.timed(read)?;
        job.readings = readings;
        let is_enough =
            |reading: &Reading| reading.node.converged && (reading.moments_settled || level >= MOMENT_LEVELS);
        job.done =
            !found.approximate || !found.settled || job.readings.iter().all(|reading| is_enough(&reading.1));
        job.shortfall =
            (!found.settled).then(|| "the messages between its regions did not converge".to_owned());
        Ok(())
    }
}

fn connected_ids<'a>(network: &'a Network, evidence: &'a [Evidence]) -> impl Iterator<Item = Id> + 'a {
    let observed = network.plan.variables.iter().filter_map(|variable| variable.observed.as_ref());
    observed.flat_map(|used| {
        evidence
            .iter()
            .filter(|one| one.sources.iter().any(|source| used.sources.contains(source)))
            .map(|one| one.id)
    })
}

/// The last of these nodes that none of the others needs. One with numbers and no observation comes first.
fn main_node(model: &Model, places: &[usize], observed: &[usize]) -> usize {
    let (mut needed, mut pending) =
        (vec![false; model.nodes.len()], Vec::from_iter(places.iter().map(|&place| model.named[place].node)));
    while let Some(node) = pending.pop() {
        pending
            .extend(model.needs[node].iter().filter(|&&other| !std::mem::replace(&mut needed[other], true)));
    }
    let rank = |&&place: &&usize| {
        (
            model.named[place].states.is_empty(),
            !observed.contains(&place),
            !needed[model.named[place].node],
            place,
        )
    };
    places.iter().max_by_key(rank).copied().unwrap_or(0)
}

fn names(nodes: &[&Node]) -> String {
    let listed: Vec<String> = nodes.iter().take(5).map(|node| Quoted(&node.id).to_string()).collect();
    listed.join(", ")
        + &if nodes.len() > 5 { format!(" and {} more", nodes.len() - 5) } else { String::new() }
}

pub fn compute(model: &Model, query: &Query, monitor: &dyn Monitor) -> Result<Answer, Error> {
    query.check()?;
    let (observed, evidence): (Vec<usize>, Vec<Evidence>) = observe(model, query)?.into_iter().unzip();
    let mut wanted: Vec<usize> =
        query.nodes.iter().map(|name| find(model, name, "nodes")).collect::<Result<_, _>>()?;
    if wanted.is_empty() {
        wanted.extend(0..model.named.len());
    }
    // An observed node is computed even if it is not asked for, since that shows whether its value can happen.
    let places: Vec<usize> =
        (0..model.named.len()).filter(|place| wanted.contains(place) || observed.contains(place)).collect();
    let tail =
        query.confidences().iter().map(|confidence| confidence.min(1.0 - confidence)).fold(0.05, f64::min);
    let setting = Setting {
        way: match query.method {
            Method::Panjer => Way::Panjer,
            Method::Bfe => Way::Bfe,
            _ => Way::Fft,
        },
        level: 0,
        aim: Aim {
            cells: 24,
            tail,
            idle: (1e-5 * tail * query.tolerance()).clamp(1e-15, 1e-12),
            exact_tails: false,
            range: Range::ALL,
            logarithmic: false,
        },
        nodes: &model.nodes,
        memory: &Arc::default(),
        monitor,
        started: Instant::now(),
        time_limit: Duration::from_secs_f64(query.seconds()),
    };
    let engine = Engine { model, query, setting };
    let evidence =
        model.graph.settle(evidence).map_err(|one| engine.refusal(0, Fault::Impossible(one.sources)))?;
    let mut jobs = engine.jobs(&places, &evidence)?;

    let fixed: Vec<usize> =
        observed.iter().copied().filter(|&place| engine.is_fixed(place, &evidence)).collect();
    let main = main_node(model, &wanted, &fixed);
    let mut answer = Answer {
        main_node: model.named[main].name.clone(),
        tolerance: query.tolerance(),
        warnings: model.warnings.clone(),
        ..Answer::default()
    };
    while jobs.iter().any(|job| !job.done) {
        let (level, count) = (answer.passes, jobs.len());
        for (at, job) in jobs.iter_mut().enumerate().filter(|job| !job.1.done) {
            monitor.progress(if level == 0 { "discretising" } else { "refining" }, at as f64 / count as f64);
            let step = if query.pass_limit.is_some_and(|limit| level >= limit) {
                Err(Fault::OutOfTime)
            } else {
                engine.advance(job, level)
            };
            let shortfall = match step {
                Ok(())
                    if job.done
                        || (level + 1 < MOST_LEVELS
                            && !job.readings.iter().any(|reading| reading.1.has_stalled())) =>
                {
                    None
                }
                Ok(()) => Some("its figures settle too slowly".to_owned()),
                Err(Fault::TooLarge(need)) if level > 0 => {
                    Some(format!("at the next level {need}, which is above the limit"))
                }
                Err(Fault::OutOfTime) => {
                    answer.cut_short = true;
                    Some("the limit on time or passes was reached".to_owned())
                }
                Err(fault) => return Err(engine.refusal(job.readings[0].0, fault)),
            };
            if shortfall.is_some() {
                (job.done, job.shortfall) = (true, shortfall);
            }
            for (place, reading) in job.readings.iter_mut().filter(|_| job.done) {
                let law = reading.law.take().filter(|_| query.pmf && *place == main);
                answer.pmf = answer.pmf.take().or(law.map(|law| pmf(&law, 0.001 * tail.max(1e-6))));
            }
        }
        answer.passes += 1;
    }
    answer.passes =
        jobs.iter().flat_map(|job| &job.readings).map(|reading| reading.1.levels()).max().unwrap_or(0);
    finish(&mut answer, jobs, &wanted);
    Ok(answer)
}

impl Engine<'_> {
    /// Whether the observations leave it one value.
    fn is_fixed(&self, place: usize, evidence: &[Evidence]) -> bool {
        let id = self.model.named[place].id;
        evidence
            .iter()
            .any(|one| one.range.point().is_some() && [id, self.model.graph.as_line(id).0].contains(&one.id))
    }
}

fn finish(answer: &mut Answer, jobs: Vec<Job>, wanted: &[usize]) {
    let (mut nodes, mut loopy) = (Vec::new(), false);
    for mut job in jobs {
        job.readings.retain(|reading| wanted.contains(&reading.0));
        let short: Vec<&Node> =
            job.readings.iter().map(|reading| &reading.1.node).filter(|node| !node.converged).collect();
        if !short.is_empty() && answer.warnings.len() < 20 {
            let reason = job.shortfall.as_deref().unwrap_or("what it is computed from is not that exact");
            answer.warnings.push(format!("The tolerance was not met for {}: {reason}.", names(&short)));
        }
        for (place, Reading { mut node, .. }) in job.readings {
            if !job.network.is_tree() {
                loopy = true;
                node.forget_errors();
            }
            nodes.push((place, node));
        }
    }
    nodes.sort_by_key(|node| node.0);
    answer.nodes = nodes.into_iter().map(|node| node.1).collect();
    answer.converged = answer.nodes.iter().all(|node| node.converged);
    if loopy {
        answer.warnings.push("DDBP approximates the loops of this network, and cannot tell by how much, so no errors are stated.".to_owned());
    }
    let numbers = || answer.nodes.iter().filter(|node| node.states.is_empty());
    let has_mean = |node: &Node| node.mean.is_some_and(|mean| mean.value.is_finite());
    let no_deviation = |node: &&Node| {
        has_mean(node) && node.standard_deviation.is_some_and(|deviation| deviation.value.is_infinite())
    };
    let (means, deviations): (Vec<&Node>, Vec<&Node>) =
        (numbers().filter(|node| !has_mean(node)).collect(), numbers().filter(no_deviation).collect());
    for (nodes, what) in
        [(means, "There is no finite mean or deviation"), (deviations, "The standard deviation is infinite")]
    {
        answer.warnings.extend(
            (!nodes.is_empty()).then(|| format!("{what} for {}: the tail is too heavy.", names(&nodes))),
        );
    }
}
