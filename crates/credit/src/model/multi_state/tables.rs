//! Each block's losses on an even grid of the LGD's draw y.
//!
//! Given the factors, y is normal with the deviation σ. The trapezoid rule at the spacing h misses by the
//! integrand's spectrum at 2π/h. An LGD is the logistic function of a smooth logit x(y), so it has poles about
//! d = π/x′ from the real line, and that spectrum is e^(d²/2σ² − 2πd/h). A transform at the frequency ω moves it
//! by ω times the slope of the loss.

use crate::book::names::{Block, Layout};
use crate::book::{Book, LgdLaw, Recovery};
use crate::model::grid::{Grid, Resolution};
use foldhash::HashMap;
use lossfold_numerics::kernel::LANES;
use lossfold_numerics::kernel::multi_state::Draw;
use lossfold_numerics::{normal, parallel};
use lossfold_run::{Stop, Watch, checkpoint};
use std::f64::consts::{PI, TAU};
use std::ops::Range;
use std::sync::Arc;

/// The share of the tolerance that the rule may take, and the most that it may miss by, for the sake of the mean.
const SHARE: f64 = 0.01;
const ROUGHEST: f64 = 1e-6;
/// Spacings are 2^(−level/this), so that blocks share the quantiles of their laws.
const LEVELS_PER_OCTAVE: f64 = 4.0;
/// A table is kept for a grid that asks this little more of it. The highest frequencies of a grid are all but
/// filtered out.
const STRETCH: f64 = 1.15;
/// So many quantiles take about a millisecond, after which the watch is asked again.
const QUANTILES_PER_LOOK: usize = 2048;
/// An LGD's slope is only looked at in a few places, so it may be this many times steeper.
const SLOPE_MARGIN: f64 = 1.1;

/// How close a grid needs the atoms.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Fineness {
    /// The highest frequency in the loss at which they must pass for the continuous law.
    frequency: f64,
    /// A lattice spreads each atom evenly over its share of the losses, which errs by the square of the spacing.
    /// So it never needs them more than this many times closer than the moments do.
    most: f64,
}

/// What a block's grid must follow.
#[derive(Clone, Debug, Default)]
struct Demand {
    /// 2π/h for the moments, and the greatest slope of a loss in y.
    frequency: f64,
    slope: f64,
    sharpness: f64,
    /// The draws that can matter at any node, and how far they lie from the centre at one.
    span: (f64, f64),
    reach: f64,
    /// Zero for a lane without a random LGD.
    deviations: [f64; LANES],
}

impl Demand {
    fn level(&self, Fineness { frequency, most }: Fineness) -> i32 {
        let wanted = ((self.frequency + frequency * self.slope) / STRETCH)
            .min(most * self.frequency)
            .max(self.frequency);
        ((wanted / TAU).log2() * LEVELS_PER_OCTAVE).ceil() as i32
    }

    fn points(&self, level: i32) -> Range<i64> {
        (self.span.0 / spacing(level)).floor() as i64..(self.span.1 / spacing(level)).ceil() as i64 + 1
    }
}

fn spacing(level: i32) -> f64 {
    (-f64::from(level) / LEVELS_PER_OCTAVE).exp2()
}

pub(super) struct Quadrature<'a> {
    book: &'a Book,
    layout: &'a Layout,
    error: f64,
    /// By block.
    demands: Vec<Option<Demand>>,
}

/// A law's quantiles from one point of a grid on.
#[derive(Clone)]
struct Quantiles {
    first: i64,
    values: Arc<[f64]>,
}

pub struct Table {
    level: i32,
    pub(super) first: i64,
    pub spacing: f64,
    pub points: usize,
    /// By point, then by drawn outcome, then by lane.
    pub values: Vec<f64>,
    pub inverse_deviations: [f64; LANES],
    slowings: [f64; LANES],
    run: usize,
    /// Infinite for a lane without a random LGD, and otherwise zero.
    pub(super) idle: [f64; LANES],
    /// One over the spacing, and the values at each point.
    density: f64,
    width: usize,
    pub(super) reach: f64,
    /// Of each position with a random LGD, in the order of [`random_positions`].
    lgds: Vec<Quantiles>,
}

pub struct Tables {
    by_block: Vec<Option<Arc<Table>>>,
    /// Where each block starts in an array with an entry for every atom that a node can have, and its end.
    starts: Vec<usize>,
}

/// Each position of a block that has a random LGD, with its lane.
pub(super) fn random_positions<'a>(
    book: &'a Book,
    layout: &'a Layout,
    block: Block,
) -> impl Iterator<Item = (usize, usize, &'a Recovery)> {
    let lanes = layout.members[block.lanes()].iter().enumerate();
    let rows = lanes.flat_map(|(lane, rows)| rows.iter().map(move |&row| (lane, row as usize)));
    rows.filter_map(|(lane, row)| {
        Some((lane, row, book.recoveries.get(row).filter(|recovery| recovery.is_random())?))
    })
}

impl<'a> Quadrature<'a> {
    /// `centres` are the means of the draws by lane, or empty if all are zero.
    pub fn new(book: &'a Book, layout: &'a Layout, centres: &[f64], tolerance: f64, tail: f64) -> Self {
        let laws = book.lgd_laws();
        let error = if laws.count() > 0 { (SHARE * tolerance).min(ROUGHEST).max(laws.error()) } else { 0.0 };
        // In deviations: of the draw given the factors, and of the factors.
        let own_reach = -normal::quantile((SHARE * tolerance * tail).min(1e-7));
        let (factor_reach, digits) = (own_reach + 1.5, -error.ln());

        let demand = |&block: &Block| {
            let mut demand = Demand { span: (f64::INFINITY, f64::NEG_INFINITY), ..Demand::default() };
            let mut of_loss = [0.0; LANES];
            for (lane, _, recovery) in random_positions(book, layout, block) {
                let [of_logit, of_lgd] = laws.slopes(recovery.law());
                of_loss[lane] += book.names().unit.units(recovery.exposure).abs() * (SLOPE_MARGIN * of_lgd);
                let correlation = layout.correlations[block.lanes().start + lane];
                let (deviation, centre) =
                    ((1.0 - correlation).sqrt(), centres.get(block.lanes().start + lane).unwrap_or(&0.0));
                let pole = (PI / of_logit).min(deviation * (2.0 * digits).sqrt());
                let reach = own_reach * deviation + factor_reach * correlation.sqrt();
                demand.frequency = demand.frequency.max(digits / pole + 0.5 * pole / (1.0 - correlation));
                // The logistic function is close to Φ(x/1.7).
                demand.sharpness = demand.sharpness.max(deviation.hypot(1.7 / of_logit).recip());
                demand.span = (demand.span.0.min(centre - reach), demand.span.1.max(centre + reach));
                demand.reach = demand.reach.max(own_reach * deviation);
                demand.deviations[lane] = deviation;
            }
            demand.slope = of_loss.into_iter().fold(0.0, f64::max);
            (block.drawn > 0).then_some(demand)
        };
        Self { book, layout, error, demands: parallel::each(&layout.blocks, demand) }
    }

    pub fn fineness(&self, grid: &Grid) -> Fineness {
        match grid.resolution {
            Resolution::Smooth => Fineness { frequency: PI / grid.step, most: f64::INFINITY },
            _ => Fineness { frequency: TAU / grid.step, most: 0.3 / self.error.sqrt() },
        }
    }

    pub fn error(&self) -> f64 {
        self.error
    }

    pub fn sharpness(&self) -> f64 {
        self.demands.iter().flatten().map(|demand| demand.sharpness).fold(0.0, f64::max)
    }

    /// About the points of a block that one node uses, and all of its points.
    pub fn points(&self, block: Block, fineness: Fineness) -> (f64, f64) {
        self.demands[block.index].as_ref().map_or((0.0, 0.0), |demand| {
            let spacing = spacing(demand.level(fineness));
            ((2.0 * demand.reach + 0.5) / spacing + 1.0, (demand.span.1 - demand.span.0) / spacing + 2.0)
        })
    }

    /// Takes over those of the `known` tables that are fine enough.
    pub fn tables(&self, fineness: Fineness, known: Option<&Tables>, watch: Watch) -> Result<Tables, Stop> {
        let (book, layout) = (self.book, self.layout);
        let kept = |block: Block, level: i32| {
            known?.by_block[block.index].clone().filter(|table| table.level == level)
        };
        // In the order of the blocks, so that the quantiles are read and freed in the order in which they lie.
        let (mut wanted, mut places) = (Vec::<((LgdLaw, i32), Range<i64>)>::new(), HashMap::default());
        for (&block, demand) in layout.blocks.iter().zip(&self.demands) {
            checkpoint();
            let Some((level, demand)) = demand.as_ref().map(|demand| (demand.level(fineness), demand)) else {
                continue;
            };
            let points = demand.points(level);
            for (_, _, recovery) in
                random_positions(book, layout, block).filter(|_| kept(block, level).is_none())
            {
                let place = *places.entry((recovery.law(), level)).or_insert_with_key(|&key| {
                    wanted.push((key, points.clone()));
                    wanted.len() - 1
                });
                let hull = &mut wanted[place].1;
                *hull = hull.start.min(points.start)..hull.end.max(points.end);
            }
        }
        let solve = |((law, level), points): ((LgdLaw, i32), Range<i64>)| {
            let (law, mut values) = (book.lgd_laws().get(law), Vec::with_capacity(points.clone().count()));
            for first in points.clone().step_by(QUANTILES_PER_LOOK) {
                watch.check()?;
                values.extend(
                    law.quantiles(spacing(level), first..points.end.min(first + QUANTILES_PER_LOOK as i64)),
                );
            }
            Ok(Quantiles { first: points.start, values: values.into() })
        };
        let solved = parallel::try_map::<_, Stop>(wanted.len(), 1, |at| solve(wanted[at].clone()))?;
        tracing::debug!(laws = solved.len(), "tabulated LGDs");
        let quantiles = |law: LgdLaw, level: i32| &solved[places[&(law, level)]];
        let table = |block: Block, demand: &Option<Demand>| {
            let Some(demand) = demand else { return Ok(None) };
            let level = demand.level(fineness);
            watch.check()?;
            Ok(kept(block, level).or_else(|| Some(self.table(block, demand, level, quantiles).into())))
        };
        let by_block = parallel::try_map::<_, Stop>(layout.blocks.len(), 1, |at| {
            table(layout.blocks[at], &self.demands[at])
        })?;
        let mut starts = vec![0];
        for (block, table) in layout.blocks.iter().zip(&by_block) {
            checkpoint();
            starts.push(
                starts[block.index]
                    + block.fixed() * LANES
                    + table.as_ref().map_or(0, |table| table.values.len()),
            );
        }
        Ok(Tables { by_block, starts })
    }

    fn table<'q>(
        &self,
        block: Block,
        demand: &Demand,
        level: i32,
        quantiles: impl Fn(LgdLaw, i32) -> &'q Quantiles,
    ) -> Table {
        let (book, layout, points) = (self.book, self.layout, demand.points(level));
        let drawn = block.outcomes().start + block.fixed() * LANES..block.outcomes().end;
        let widest = demand.deviations.into_iter().fold(0.0, f64::max);
        let inverse_deviations =
            demand.deviations.map(|deviation| if deviation > 0.0 { deviation } else { widest }.recip());
        let steps = inverse_deviations.map(|inverse| inverse * spacing(level));
        let mut table = Table {
            level,
            first: points.start,
            spacing: spacing(level),
            points: points.clone().count(),
            values: layout.levels[drawn.clone()].repeat(points.count()),
            inverse_deviations,
            slowings: steps.map(|step| (-step * step).exp()),
            // Rounding errors grow with the square of a run's length.
            run: ((Draw::RUN / steps.into_iter().fold(0.0, f64::max)) as usize).min(64),
            idle: demand.deviations.map(|deviation| if deviation > 0.0 { 0.0 } else { f64::INFINITY }),
            density: spacing(level).recip(),
            width: drawn.len(),
            reach: demand.reach,
            lgds: Vec::new(),
        };
        for (lane, row, recovery) in random_positions(book, layout, block) {
            let (lgds, exposure) =
                (quantiles(recovery.law(), level), book.names().unit.units(recovery.exposure));
            for at in (lane..drawn.len())
                .step_by(LANES)
                .filter(|at| book.defaults_in(row, layout.outcomes[drawn.start + at]))
            {
                let values = table.values[at..].iter_mut().step_by(drawn.len());
                for (value, lgd) in values.zip(&lgds.values[(table.first - lgds.first) as usize..]) {
                    *value += exposure * (lgd - recovery.mean);
                }
            }
            table.lgds.push(lgds.clone());
        }
        table
    }
}

impl Tables {
    pub fn of(&self, block: Block) -> Option<&Table> {
        self.by_block[block.index].as_deref()
    }

    /// A block's place in an array with an entry for every atom: its fixed outcomes, and then its table.
    pub fn atoms(&self, block: Block) -> Range<usize> {
        self.starts[block.index]..self.starts[block.index + 1]
    }

    pub fn atom_count(&self) -> usize {
        self.starts[self.starts.len() - 1]
    }
}

impl Table {
    /// The points that have weight at these centres, and the first of them.
    #[inline(always)]
    pub fn window<'a>(&'a self, centres: &'a [f64]) -> (usize, Draw<'a>) {
        let (mut low, mut high) = (f64::INFINITY, f64::NEG_INFINITY);
        for (&centre, idle) in centres[..LANES].iter().zip(self.idle) {
            low = if centre + idle < low { centre + idle } else { low };
            high = if centre - idle > high { centre - idle } else { high };
        }
        let point = |draw: f64| {
            (((draw * self.density - self.first as f64 + 0.5) as i32).max(0) as usize).min(self.points - 1)
        };
        let (first, last, width) = (point(low - self.reach), point(high + self.reach), self.width);
        let draw = Draw {
            first: self.draw(first),
            spacing: self.spacing,
            points: last + 1 - first,
            centres,
            inverse_deviations: &self.inverse_deviations,
            slowings: &self.slowings,
            run: self.run,
            values: &self.values[first * width..(last + 1) * width],
        };
        (first, draw)
    }

    pub fn draw(&self, point: usize) -> f64 {
        (self.first + point as i64) as f64 * self.spacing
    }

    /// At each point, the LGD of each position of [`random_positions`].
    pub(super) fn lgds(&self) -> impl Iterator<Item = &[f64]> {
        self.lgds.iter().map(|lgds| &lgds.values[(self.first - lgds.first) as usize..][..self.points])
    }
}
