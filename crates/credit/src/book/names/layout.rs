//! Obligors with several outcomes, in blocks of eight that kernels take side by side.
//!
//! Every array is a run of rows with one entry per lane of a block. An obligor with fewer thresholds than its block
//! starts with some that are certain and change nothing, so that all end in the same rows.

use super::{Bucket, Names, Unit, magnitude};
use crate::book::{Book, Outcome, OutcomeLaw, Recovery};
use lossfold_numerics::kernel::LANES;
use lossfold_numerics::quantile::Beta;
use lossfold_run::checkpoint;
use rayon::prelude::*;
use std::ops::Range;

/// Steps in the loss are steered by at this many deviations of the factors, where tails lie.
const DOWNTURN: f64 = 2.0;

#[derive(Clone, Copy, Debug)]
pub struct Block {
    pub index: usize,
    /// Its first entry among the names.
    first: usize,
    pub thresholds: usize,
    /// How many of the last outcomes depend on the LGD's draw.
    pub drawn: usize,
}

impl Block {
    /// Its thresholds, among the names.
    pub fn entries(self) -> Range<usize> {
        self.first..self.first + self.thresholds * LANES
    }

    /// Its place in arrays by outcome.
    pub fn outcomes(self) -> Range<usize> {
        let first = self.first + self.index * LANES;
        first..first + (self.thresholds + 1) * LANES
    }

    /// Its place in arrays by lane.
    pub fn lanes(self) -> Range<usize> {
        self.index * LANES..(self.index + 1) * LANES
    }

    /// How many outcomes do not depend on the draw.
    pub fn fixed(self) -> usize {
        self.thresholds + 1 - self.drawn
    }
}

/// How a random loss is spread out, given the factors.
#[derive(Clone, Copy, Debug)]
pub struct Blur {
    deviation: f32,
    /// The lesser shape of its beta law.
    shape: f32,
}

impl Blur {
    /// About the most that it leaves of detail at this frequency or a higher one. At first that falls as for a
    /// normal law, and then as the edge of the beta law allows.
    pub fn damping(self, frequency: f64) -> f64 {
        let shape = f64::from(self.shape);
        (-0.5 * shape * ((frequency * f64::from(self.deviation)).powi(2) / shape).ln_1p()).exp()
    }
}

#[derive(Debug, Default)]
pub struct Layout {
    pub obligors: usize,
    pub blocks: Vec<Block>,
    /// The blocks of each bucket.
    pub of_bucket: Vec<Range<usize>>,
    /// By threshold.
    pub chances: Vec<f64>,
    /// By outcome: what it is, and the loss at the mean LGD less that of no change, in units.
    pub outcomes: Vec<Outcome>,
    pub levels: Vec<f64>,
    /// By outcome, where its loss is random.
    pub blurs: Vec<Option<Blur>>,
    /// By lane: the obligor's rows, and the share of its draw's variance that the factors explain.
    pub members: Vec<Vec<u32>>,
    pub correlations: Vec<f64>,
    /// By lane: about how its loss on default grows with its draw.
    pub responses: Vec<f64>,
}

impl Layout {
    /// Whether the names have an entry for each lane after their thresholds, which holds the centre of its draw.
    pub fn has_centres(&self) -> bool {
        self.correlations.iter().any(|&correlation| correlation > 0.0)
    }

    pub fn blocks_of(&self, buckets: Range<usize>) -> &[Block] {
        let start =
            |bucket: usize| self.of_bucket.get(bucket).map_or(self.blocks.len(), |blocks| blocks.start);
        &self.blocks[start(buckets.start)..start(buckets.end)]
    }

    /// The obligors in a block. Its other lanes are empty.
    pub fn filled(&self, block: Block) -> usize {
        self.members[block.lanes()].iter().filter(|rows| !rows.is_empty()).count()
    }
}

/// One obligor, in units.
#[derive(Clone)]
struct Lane {
    rows: Vec<u32>,
    outcome_law: OutcomeLaw,
    levels: Vec<f64>,
    /// By outcome: the deviation of the loss, and its blur.
    spreads: Vec<(f64, Option<Blur>)>,
    drawn: usize,
    correlation: f64,
    ends: (f64, f64),
}

impl Lane {
    fn new(book: &Book, unit: Unit, rows: Vec<u32>, outcome_law: OutcomeLaw, levels: Vec<f64>) -> Self {
        checkpoint();
        let lead = rows[0] as usize;
        let explained = book.loadings.systematic.get(lead).is_some_and(|&share| share > 0.0);
        let correlation =
            book.recoveries.get(lead).filter(|_| explained).map_or(0.0, |recovery| recovery.correlation);
        let correlation = correlation.min(Recovery::MOST_CORRELATION);
        let (mut spreads, mut drawn, mut ends) = (Vec::new(), 0, (f64::INFINITY, f64::NEG_INFINITY));
        for (&outcome, &level) in outcome_law.outcomes.iter().zip(&levels) {
            let struck = rows.iter().map(|&row| row as usize).filter(|&row| book.defaults_in(row, outcome));
            let random =
                struck.filter_map(|row| book.recoveries.get(row)).filter(|recovery| recovery.is_random());
            let (mut low, mut high, mut deviation, mut shape) = (level, level, 0.0, None::<f64>);
            for recovery in random {
                let exposure = unit.units(recovery.exposure);
                let (at_none, at_all) = (-exposure * recovery.mean, exposure * (1.0 - recovery.mean));
                (low, high) = (low + at_none.min(at_all), high + at_none.max(at_all));
                deviation += exposure * recovery.deviation;
                let [a, b] = Beta::shapes_for(recovery.mean, recovery.deviation);
                shape = Some(shape.unwrap_or(1e6).min(a).min(b));
            }
            let given = (f64::abs(deviation) * (1.0 - correlation).sqrt()) as f32;
            spreads.push((
                deviation,
                shape.map(|shape| Blur { deviation: given, shape: (shape as f32).max(1e-6) }),
            ));
            drawn += usize::from(shape.is_some());
            ends = (ends.0.min(low), ends.1.max(high));
        }
        Self {
            rows,
            outcome_law,
            levels,
            spreads,
            drawn,
            correlation: if drawn > 0 { correlation } else { 0.0 },
            ends,
        }
    }

    fn empty() -> Self {
        let outcome_law =
            OutcomeLaw { outcomes: vec![Outcome::Survival; 2], chances: vec![1.0], home: Outcome::Survival };
        let (levels, spreads) = (vec![0.0; 2], vec![(0.0, None); 2]);
        Self { rows: Vec::new(), outcome_law, levels, spreads, drawn: 0, correlation: 0.0, ends: (0.0, 0.0) }
    }

    fn range(&self) -> f64 {
        self.ends.1 - self.ends.0
    }

    /// Which of its outcomes stands in a row of a block with so many thresholds.
    fn outcome(&self, row: usize, thresholds: usize) -> usize {
        row.saturating_sub(thresholds - self.outcome_law.chances.len())
    }

    fn in_downturn(&self, outcome: usize) -> f64 {
        let rise = self.spreads[outcome].0 * self.correlation.sqrt() * DOWNTURN;
        (self.levels[outcome] + rise).clamp(self.ends.0, self.ends.1)
    }
}

/// The unit, and each obligor's levels in it.
fn levels(book: &Book, obligors: &[(Vec<u32>, OutcomeLaw)]) -> (Unit, Vec<Vec<f64>>) {
    let (mut amounts, mut chances, mut owners, mut slots) = (Vec::new(), Vec::new(), Vec::new(), 0);
    for (rows, outcome_law) in obligors {
        checkpoint();
        for row in rows.iter().map(|&row| row as usize) {
            let home = book.loss_in(row, outcome_law.home);
            let others = (slots..).zip(&outcome_law.outcomes).filter(|entry| *entry.1 != outcome_law.home);
            let changes = others
                .flat_map(|(slot, &outcome)| [(book.loss_in(row, outcome), 0.5, slot), (-home, 0.5, slot)]);
            for (amount, chance, slot) in changes.chain([(home, 1.0, slots)]).filter(|entry| entry.0 != 0.0) {
                amounts.push(amount);
                chances.push(chance);
                owners.push(slot);
            }
        }
        slots += outcome_law.outcomes.len();
    }
    let (unit, counts) = if book.has_random_lgd() {
        let exposures = book.recoveries.iter().map(|recovery| &recovery.exposure);
        let total = amounts.iter().chain(exposures).map(|amount| amount.abs()).sum();
        let (mut sums, mut certain) = (vec![0.0; slots], 0.0);
        for ((amount, chance), slot) in amounts.iter().zip(chances).zip(owners) {
            *(if chance == 1.0 { &mut certain } else { &mut sums[slot] }) += amount;
        }
        let unit = Unit::for_continuous(total, certain, book.position_count());
        (unit, sums.into_iter().map(|sum| unit.units(sum)).collect())
    } else {
        Unit::find(&amounts, &chances, slots, |entry| owners[entry])
    };
    let mut counts = counts.into_iter();
    (
        unit,
        obligors
            .iter()
            .map(|(_, outcome_law)| counts.by_ref().take(outcome_law.outcomes.len()).collect())
            .collect(),
    )
}

pub(super) fn arrange(book: &Book) -> Names {
    let with_outcome_law = |rows: Vec<u32>| {
        let outcome_law = book.outcome_law(&rows);
        (rows, outcome_law)
    };
    let obligors: Vec<_> = book.obligors().into_par_iter().map(with_outcome_law).collect();
    let (unit, levels) = levels(book, &obligors);
    let each = obligors.into_par_iter().zip(levels);
    let mut lanes: Vec<Lane> =
        each.map(|((rows, law), levels)| Lane::new(book, unit, rows, law, levels)).collect();
    // Lanes that are alike share a block, so that little of it is padding.
    lanes.sort_by_cached_key(|lane| {
        (magnitude(lane.range()), lane.drawn, lane.outcome_law.chances.len(), lane.correlation.to_bits())
    });

    let mut layout = Layout { obligors: lanes.len(), ..Layout::default() };
    let (mut entries, mut buckets, empty) = ((Vec::new(), Vec::new()), Vec::new(), Lane::empty());
    for members in lanes.chunk_by(|a, b| magnitude(a.range()) == magnitude(b.range())) {
        let (first_entry, first_block) = (entries.0.len(), layout.blocks.len());
        for block in members.chunks(LANES) {
            checkpoint();
            layout.add_block(std::array::from_fn(|lane| block.get(lane).unwrap_or(&empty)), &mut entries);
        }
        layout.of_bucket.push(first_block..layout.blocks.len());
        let total: f64 = members.iter().map(Lane::range).sum();
        buckets.push(Bucket {
            names: first_entry..entries.0.len(),
            largest: members.iter().map(Lane::range).fold(0.0, f64::max),
            total,
            usual: 0.4 * total / members.len() as f64,
            ends: members.iter().fold((0.0, 0.0), |sum, lane| (sum.0 + lane.ends.0, sum.1 + lane.ends.1)),
        });
    }
    if layout.has_centres() {
        entries.0.extend(layout.members.iter().map(|rows| rows.first().copied().unwrap_or(0)));
        entries.1.resize(entries.0.len(), 0.0);
    }
    Names::of(unit, entries.0, entries.1, buckets, Some(layout))
}

impl Layout {
    /// Adds each threshold's row in the book, and its step, to `entries`.
    fn add_block(&mut self, lanes: [&Lane; LANES], entries: &mut (Vec<u32>, Vec<f64>)) {
        let most = |of: fn(&Lane) -> usize| lanes.into_iter().map(of).max().unwrap_or(0);
        let (thresholds, drawn) = (most(|lane| lane.outcome_law.chances.len()), most(|lane| lane.drawn));
        self.blocks.push(Block { index: self.blocks.len(), first: self.chances.len(), thresholds, drawn });
        for (row, lane) in (0..=thresholds).flat_map(|row| lanes.map(|lane| (row, lane))) {
            let outcome = lane.outcome(row, thresholds);
            self.outcomes.push(lane.outcome_law.outcomes[outcome]);
            self.levels.push(lane.levels[outcome]);
            self.blurs.push(lane.spreads[outcome].1);
            if row > 0 {
                self.chances.push(
                    outcome.checked_sub(1).map_or(1.0, |threshold| lane.outcome_law.chances[threshold]),
                );
                entries.0.push(lane.rows.first().copied().unwrap_or(0));
                entries
                    .1
                    .push(lane.in_downturn(outcome) - lane.in_downturn(lane.outcome(row - 1, thresholds)));
            }
        }
        for lane in lanes {
            self.members.push(lane.rows.clone());
            self.correlations.push(lane.correlation);
            self.responses.push(lane.spreads[lane.spreads.len() - 1].0);
        }
    }
}
