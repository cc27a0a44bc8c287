//! Keeps the transform of the law at each node that a change could bring to VaR.
//!
//! Nodes whose laws lie close together share a frame. Their transforms can then be added up before
//! they are inverted, and a name's factor has the same phases at all of them.

mod exchange;

use crate::model::dependence::Axes;
use crate::model::grid::{Grid, Resolution};
use crate::query::MethodChoice;
use crate::solver::quadrature::method::{Method, Work};
use crate::solver::quadrature::pass::Portfolio;
use crate::solver::quadrature::pass::walk::{Path, Visit, Walk};
use crate::solver::quadrature::planner::Stage;
use crate::solver::quadrature::reading::Extent;
use crate::solver::quadrature::{Context, Findings};
use lossfold_numerics::cubature::{self, Integrand, Line, Linear, Node, Parts, Rule, Scope};
use lossfold_numerics::fft::Fft;
use lossfold_numerics::filter::REACH;
use lossfold_numerics::kernel::{self, bernoulli};
use lossfold_numerics::mixture::Mixture;
use lossfold_run::{Error, Stop};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The nodes follow a new name's PD up to this slope, which is a correlation of 0.8.
const STEEPEST: f64 = 2.0;
/// Dividing a name out magnifies what was truncated, so this share of the usual truncation is allowed.
const TRUNCATION_SHARE: f64 = 0.01;
/// A change may move the loss by this many of its deviations at a node, or by this share of VaR.
const ROOM_IN_DEVIATIONS: f64 = 2.0;
const ROOM_OF_VAR: f64 = 0.03;
/// Larger transforms are not kept, and every change is then computed afresh.
const MOST_BYTES: usize = 256 << 20;
/// What rounding in two FFTs can misplace.
const FFT_ROUNDING: f64 = 4e-15;

/// A stretch of the grid on which transforms are taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CachedFrame {
    pub start: i64,
    pub len: usize,
}

/// What is kept of one place on a line.
struct CachedNode {
    /// One or more of the cached line's nodes.
    nodes: Range<usize>,
    kept: Kept,
}

pub enum Kept {
    /// The law lies in a gap whatever the change. Its mean is in cells.
    Mean { mean: f64, dropped: f64 },
    /// The live frequencies among the cached line's values, as [`kernel::exchange`] holds them. The law lies within
    /// `reach`, in units.
    Transform { frame: CachedFrame, values: Range<usize>, mean: f64, reach: (f64, f64), dropped: f64 },
    /// On the rule for the moments.
    Cumulants([f64; 4]),
}

/// Neighbouring cached nodes of one cached line.
pub struct Stretch {
    pub cached_line: usize,
    pub cached_nodes: Range<usize>,
    /// The place of the first among the cached nodes of all cached lines.
    pub first: usize,
}

/// A line and the cached nodes on it. A what-if waits mostly for memory, so what it reads lies in order.
pub struct CachedLine {
    pub line: Line,
    cached_nodes: Vec<CachedNode>,
    pub values: Vec<f64>,
}

/// In the order of the rule.
#[derive(Default)]
pub struct CachedLines(pub Vec<Arc<CachedLine>>);

impl Linear for CachedLines {
    fn add(&mut self, _weight: f64, other: &Self) {
        self.0.extend_from_slice(&other.0);
    }
}

impl CachedLines {
    /// The cached nodes that have each frame, and first those that have none.
    fn by_frame(&self) -> Vec<(Option<CachedFrame>, Vec<Stretch>)> {
        let frame_of = |cached_node: &CachedNode| {
            if let Kept::Transform { frame, .. } = cached_node.kept { Some(frame) } else { None }
        };
        let (mut frames, mut first) = (BTreeMap::<_, Vec<Stretch>>::new(), 0);
        for (cached_line, own) in self.0.iter().enumerate() {
            let mut cached_nodes = 0..0;
            for alike in own.cached_nodes.chunk_by(|a, b| frame_of(a) == frame_of(b)) {
                cached_nodes = cached_nodes.end..cached_nodes.end + alike.len();
                let stretch = Stretch { cached_line, cached_nodes: cached_nodes.clone(), first };
                frames.entry(frame_of(&alike[0])).or_default().push(stretch);
                first += alike.len();
            }
        }
        frames.into_iter().collect()
    }
}

impl CachedLine {
    /// Each cached node's nodes, and what is kept there.
    pub fn cached_nodes(&self) -> impl Iterator<Item = (&[Node], &Kept)> {
        self.some_cached_nodes(0..self.cached_nodes.len())
    }

    pub fn some_cached_nodes(&self, cached_nodes: Range<usize>) -> impl Iterator<Item = (&[Node], &Kept)> {
        self.cached_nodes[cached_nodes]
            .iter()
            .map(|cached_node| (&self.line.nodes[cached_node.nodes.clone()], &cached_node.kept))
    }
}

pub struct Transforms {
    pub axes: Axes,
    pub extent: Extent,
    pub stage: Stage,
    pub tolerance: f64,
    /// In units: how far a change may move the loss either way.
    pub room: f64,
    /// The steepest PD that the nodes follow.
    pub steepest: f64,
    /// Each tail probability, with the losses among which the original VaR was read.
    pub levels: Vec<(f64, (f64, f64))>,
    pub rule: Arc<dyn Rule>,
    pub law: CachedLines,
    pub frames: Vec<(Option<CachedFrame>, Vec<Stretch>)>,
    pub mean: f64,
    pub moments_rule: Arc<dyn Rule>,
    pub moments: CachedLines,
    bytes: usize,
}

impl Transforms {
    /// `None` for a book whose transforms do not die out, since a fresh run is then the quicker.
    pub fn keep(context: &Context, findings: &Findings) -> Result<Option<Self>, Error> {
        let (Portfolio { names, model, .. }, grid) = (context.portfolio, &findings.stage.grid);
        let suits = match grid.resolution {
            Resolution::Smooth => true,
            Resolution::Exact => context.planner.is_granular(),
            Resolution::Rounded { .. } => false,
        };
        // Other rules place their nodes for the names that the book has.
        let even = model.rank() == 0 || findings.rule.is_even();
        if !suits
            || !even
            || !context.portfolio.is_gaussian_default_only()
            || context.query.method != MethodChoice::Auto
        {
            return Ok(None);
        }
        let extent = Extent::new(names, context.moments.deviation);
        let scale = findings.levels.iter().map(|level| extent.scale(level.var)).fold(0.0, f64::max);
        let room = f64::max(ROOM_IN_DEVIATIONS * context.design_points.all[0].deviation, ROOM_OF_VAR * scale);
        let margin = 2.0 * context.tolerance * scale;
        let levels: Vec<_> = findings
            .levels
            .iter()
            .map(|level| (level.tail, (level.span.0 - margin, level.span.1 + margin)))
            .collect();
        // VaR may move by the room, and a node's law by as much towards it.
        let loss_windows: Vec<_> =
            levels.iter().map(|(_, span)| (span.0 - 2.0 * room, span.1 + 2.0 * room)).collect();
        let range = (names.least - 2.0 * room, names.most + 2.0 * room);
        let stage = Stage {
            grid: Grid::new(grid.step, grid.resolution, &loss_windows, range),
            truncation_budget: findings.stage.truncation_budget * TRUNCATION_SHARE,
            ..findings.stage.clone()
        };

        let watch = context.watch;
        let whole = Grid::new(grid.step, grid.resolution, &[range], range);
        let abandoned = || watch.check().is_err();
        let method = stage.law.method(names, &whole, &abandoned);
        let walk =
            Walk::new(context.portfolio, &stage, findings.rule.node_count(), watch).following(STEEPEST);
        let bytes = AtomicUsize::new(0);
        let mut keeper =
            Keeper { walk, law: Some((&*method, &whole)), room: room / grid.step, bytes: &bytes };
        let cached_lines = |keeper: &Keeper, rule: &dyn Rule| {
            cubature::integrate(rule, Scope::Whole, keeper).map(|mut parts| std::mem::take(parts.part(0)))
        };
        let kept = watch.pass(|| {
            let law = cached_lines(&keeper, &*findings.rule)?;
            keeper.law = None;
            Ok((law, cached_lines(&keeper, &*context.moments_rule)?))
        });
        let (law, moments) = match kept {
            Err(Stop::OutOfTime) => return Ok(None),
            kept => kept?,
        };
        let (bytes, steepest) = (bytes.load(Relaxed), walk.steepest());
        drop(method);
        Ok((bytes <= MOST_BYTES).then(|| Self {
            axes: model.axes(context.portfolio.book),
            extent,
            stage,
            tolerance: context.tolerance,
            room,
            steepest,
            levels,
            rule: findings.rule.clone(),
            frames: law.by_frame(),
            law,
            mean: context.moments.mean,
            moments_rule: context.moments_rule.clone(),
            moments,
            bytes,
        }))
    }
}

struct Keeper<'a> {
    walk: Walk<'a>,
    /// The method, on a grid with one window over everything. Without it the cumulants are kept.
    law: Option<(&'a dyn Method, &'a Grid)>,
    /// In cells.
    room: f64,
    bytes: &'a AtomicUsize,
}

#[derive(Default)]
struct Scratch {
    work: Work,
    law: Mixture,
    fft: Fft,
    cells: Vec<f64>,
    terms: Vec<lossfold_numerics::fft::Complex64>,
}

impl Keeper<'_> {
    fn transform(
        &self,
        visit: &Visit,
        (method, grid): (&dyn Method, &Grid),
        scratch: &mut Scratch,
        values: &mut Vec<f64>,
    ) -> Kept {
        let (names, Scratch { work, law, fft, cells, terms }) = (&self.walk.portfolio.names, scratch);
        law.reset(&grid.windows);
        method.add_law(visit.given, work, law);
        let (low, high) = visit.given.bucket_moments.reach(names, names.buckets.len(), visit.given.precision);
        let blur = if grid.resolution == Resolution::Smooth { REACH + 1 } else { 1 };
        let reach = (low / grid.step).floor() as i64 - blur..(high / grid.step).ceil() as i64 + blur;
        let inside = law.shapes[0].view().within(reach.clone());

        // Frames start at quarters of their length, so that few different ones occur.
        let room = self.room.ceil() as i64;
        let len = (((reach.end - reach.start + 2 * room) * 4 / 3 + 64) as usize).next_power_of_two();
        let frame =
            CachedFrame { start: (reach.start - room).div_euclid(len as i64 / 4) * (len as i64 / 4), len };
        cells.clear();
        cells.resize(len, 0.0);
        if !inside.values.is_empty() {
            cells[(inside.start - frame.start) as usize..][..inside.values.len()]
                .copy_from_slice(inside.values);
        }
        fft.forward(cells, terms);
        let mut dropped =
            law.dropped + 2.0 * visit.given.precision + (1.0 - terms[0].re).abs() + FFT_ROUNDING;

        // Frequency k moves the probability of no stretch by more than |φ|/k.
        let (mut cut, mut live) = (0.0, terms.len());
        while live > 1 && cut + terms[live - 1].l1_norm() / (live - 1) as f64 <= dropped {
            live -= 1;
            cut += terms[live].l1_norm() / live as f64;
        }
        dropped += cut;
        let first = values.len();
        values.extend_from_slice(&kernel::exchange::packed(&terms[..live]));
        Kept::Transform { frame, values: first..values.len(), mean: visit.mean, reach: (low, high), dropped }
    }
}

impl Integrand for Keeper<'_> {
    type Sum = CachedLines;
    type Scratch = (Path, Scratch);
    type Error = Stop;

    fn node_cost(&self) -> f64 {
        self.walk.stage.law.cost
    }

    fn add_line(
        &self,
        line: &Line,
        nodes: &[Node],
        (path, scratch): &mut Self::Scratch,
        sums: &mut Parts<CachedLines>,
    ) -> Result<(), Stop> {
        let (mut cached_nodes, mut visited, mut values) = (Vec::new(), Vec::new(), Vec::new());
        let mut add = |nodes: &[Node], keep: &mut dyn FnMut(&mut Vec<f64>) -> Kept| {
            // Past the limit nothing is going to be kept, so the rest is only walked through.
            if self.bytes.load(Relaxed) <= MOST_BYTES {
                let before = values.len();
                cached_nodes.push(CachedNode {
                    nodes: visited.len()..visited.len() + nodes.len(),
                    kept: keep(&mut values),
                });
                visited.extend_from_slice(nodes);
                self.bytes.fetch_add(
                    size_of::<CachedNode>() + size_of_val(nodes) + size_of_val(&values[before..]),
                    Relaxed,
                );
            }
        };
        if let Some(law) = self.law {
            self.walk.along(line, nodes, path, |visit| {
                add(visit.nodes, &mut |values| match visit.gap {
                    Some(_) => Kept::Mean { mean: visit.mean, dropped: 2.0 * visit.given.precision },
                    None => self.transform(&visit, law, scratch, values),
                });
            })?;
        } else {
            let Portfolio { names, model, .. } = self.walk.portfolio;
            model.trace(line, &mut path.ray);
            for node in nodes {
                add(std::slice::from_ref(node), &mut |_| {
                    let pds = model.pds(&path.ray, node.t, &mut scratch.cells);
                    Kept::Cumulants(bernoulli::cumulants(pds, &names.losses))
                });
                self.walk.watch.check()?;
            }
        }
        if !cached_nodes.is_empty() {
            let line =
                Line { origin: line.origin.clone(), direction: line.direction.clone(), nodes: visited };
            values.shrink_to_fit();
            sums.part(0).0.push(Arc::new(CachedLine { line, cached_nodes, values }));
        }
        Ok(())
    }

    fn progress(&self, done: f64) {
        self.walk.watch.monitor.progress("transforms", done);
    }
}
