//! A book as latent variables with thresholds, in whole units so that equal losses are equal numbers.

use super::pools;
use super::shocks::Shocks;
use crate::book::names::Unit;
use crate::book::{Book, OutcomeLaw, Recovery};
use foldhash::HashMap;
use lossfold_numerics::kernel::link::Link;
use lossfold_numerics::kernel::paths::{FIRST_FACTOR, Variables};
use lossfold_numerics::quantile::Beta;
use lossfold_numerics::{normal, parallel, tabulated};
use lossfold_run::{Error, Watch, checkpoint};
use std::hash::Hash;

/// An LGD's table spans this many deviations of its score on either side, and as many more as a stress moves it.
const REACH: f64 = 8.0;
/// How far a table of half the cells may miss an LGD. The table that is kept is about 16 times closer.
const LGD_ERROR: f32 = 3e-4;
const MOST_CELLS: usize = 1 << 14;
/// In the table of Φ. It is then within 3e-6 of any chance that a random word can tell.
const CELLS_PER_REACH: usize = 128;

pub struct Obligors {
    pub variables: Variables,
    pub unit: Unit,
    /// Each obligor's rows and outcomes, in the order of the thresholds.
    outcome_laws: Vec<(Vec<u32>, OutcomeLaw)>,
    /// The row of each mark.
    marked_rows: Vec<u32>,
    /// The chance of each threshold before any stress.
    pub chances: Vec<f64>,
    /// The least and the most that a path can add up to.
    pub ends: (f64, f64),
}

/// What `make` gives for each distinct key, and the place of each key among those.
fn per_distinct<K: Copy + Eq + Hash + Sync, T: Send>(
    keys: impl Iterator<Item = K>,
    watch: Watch,
    make: impl Fn(K) -> Result<T, Error> + Sync,
) -> Result<(Vec<T>, Vec<usize>), Error> {
    let (mut known, mut distinct) = (HashMap::default(), Vec::new());
    let place = |key: K| {
        *known.entry(key).or_insert_with(|| {
            distinct.push(key);
            distinct.len() - 1
        })
    };
    let places = keys.map(place).collect();
    let made = parallel::try_map(distinct.len(), 16, |at| {
        watch.untimed().check()?;
        make(distinct[at])
    });
    Ok((made?, places))
}

/// An LGD less its mean, by normal score.
fn lgd_table(mean: f64, deviation: f64, reach: f32) -> Vec<f32> {
    let law = Beta::with_moments(mean, deviation);
    let table = |cells: usize| -> Vec<f32> {
        law.at_scores(tabulated::scores(reach, cells)).map(|lgd| (lgd - mean) as f32).collect()
    };
    let mut cells = 4 * reach as usize;
    let mut coarse = table(cells);
    loop {
        cells *= 2;
        let fine = table(cells);
        let mut inner = tabulated::scores(reach, cells).zip(&fine).skip(1).take(cells + 1);
        if cells >= MOST_CELLS
            || inner
                .all(|(score, lgd)| (tabulated::read(&coarse, reach, score as f32) - lgd).abs() <= LGD_ERROR)
        {
            return fine;
        }
        coarse = fine;
    }
}

impl Obligors {
    pub fn new(book: &Book, shocks: &Shocks, watch: Watch) -> Result<Self, Error> {
        let states = book.migration.as_ref().map_or(2, |migration| migration.transitions.states.len());
        let bytes = book.position_count() * (200 + 120 * states + 8 * book.loadings.columns.len());
        watch.claim(bytes)?;
        let with_outcome_law = |rows: Vec<u32>| {
            let outcome_law = book.outcome_law(&rows);
            (rows, outcome_law)
        };
        let mut outcome_laws: Vec<_> = book.obligors().into_iter().map(with_outcome_law).collect();
        let pools =
            if shocks.noise() == Link::Normal { pools::gather(book, &mut outcome_laws) } else { Vec::new() };
        let (unit, steps) = steps(book, &outcome_laws);
        let share = |rows: &[u32]| book.loadings.systematic.get(rows[0] as usize).copied().unwrap_or(0.0);
        let chances = outcome_laws.iter().flat_map(|(rows, outcome_law)| {
            let share = shocks.share_for_threshold(share(rows));
            outcome_law.chances.iter().map(move |chance| (chance.to_bits(), share.to_bits()))
        });
        let solve =
            |(chance, share)| Ok(shocks.threshold(f64::from_bits(chance), f64::from_bits(share)) as f32);
        let (solved, places) = per_distinct(chances, watch, solve)?;
        let thresholds = places.into_iter().map(|place| solved[place]).collect();

        let mut variables = Variables { noise: shocks.noise(), thresholds, steps, ..Variables::default() };
        let (mut marked_rows, mut ends, mut furthest, mut first_threshold) = (Vec::new(), (0.0, 0.0), 0.0, 0);
        let mut unread = &outcome_laws[..];
        let mut sizes = pools.iter().copied();
        while let Some(members) = unread.split_off(..sizes.next().unwrap_or(1)) {
            checkpoint();
            let ((rows, outcome_law), count) = (&members[0], members.len() * members[0].1.chances.len());
            let (lead, share) = (rows[0] as usize, share(rows));
            let (first_term, first_mark, mut centre) = (variables.rows.len(), variables.marks.len(), 0.0);
            for column in book.loadings.columns.iter().filter(|column| column.beta[lead] != 0.0) {
                variables.rows.push((FIRST_FACTOR + column.pick.factor(lead)) as u32);
                variables.loadings.push(column.beta[lead] as f32);
                centre += column.beta[lead] * book.loadings.factors.mean[column.pick.factor(lead)];
            }
            let (mut low, mut high, mut level) = (0.0, 0.0, 0.0);
            for &step in &variables.steps[first_threshold..][..count] {
                level += step;
                (low, high) = match members.len() {
                    1 => (f64::min(low, level), f64::max(high, level)),
                    _ => (low + step.min(0.0), high + step.max(0.0)),
                };
            }
            for &row in rows {
                let recovery = book.recoveries.get(row as usize).filter(|recovery| recovery.is_random());
                let threshold = outcome_law.outcomes[1..]
                    .iter()
                    .position(|&outcome| book.defaults_in(row as usize, outcome));
                let Some((recovery, threshold)) = recovery.zip(threshold) else { continue };
                let size = unit.units(recovery.exposure);
                let [none, all] = [-recovery.mean, 1.0 - recovery.mean].map(|lgd| lgd * size);
                (low, high) = (low + none.min(all), high + none.max(all));
                variables.marks.push([threshold as u32, 0, 0]);
                variables.sizes.push(size);
                marked_rows.push(row);
            }
            let correlation =
                book.recoveries.get(lead).filter(|_| share > 0.0).map_or(0.0, |lgd| lgd.correlation);
            let correlation = correlation.min(Recovery::MOST_CORRELATION);
            let follows = if correlation > 0.0 { -(correlation / share).sqrt() } else { 0.0 };
            let own = if shocks.has_frailty() { 1.0 } else { (1.0 - share).max(0.0).sqrt() };
            variables.scales.push([own, follows, -(1.0 - correlation).sqrt()].map(|scale| scale as f32));
            let counts = [variables.rows.len() - first_term, count, variables.marks.len() - first_mark, 0];
            variables.counts.push(counts.map(|count| count as u32));
            (ends, furthest) = ((ends.0 + low, ends.1 + high), f64::max(furthest, (follows * centre).abs()));
            first_threshold += count;
        }

        variables.reach = (REACH + furthest.min(2.0 * REACH)).ceil() as f32;
        if !pools.is_empty() {
            let scores = tabulated::scores(variables.reach, CELLS_PER_REACH * variables.reach as usize);
            variables.tables = scores.map(|score| normal::cdf(score) as f32).collect();
            variables.counts[..pools.len()]
                .iter_mut()
                .for_each(|counts| counts[3] = variables.tables.len() as u32);
        }
        let laws = marked_rows.iter().map(|&row| book.recoveries[row as usize]);
        let (reach, held) = (variables.reach, std::sync::atomic::AtomicUsize::new(bytes));
        let tabulate = |(mean, deviation)| {
            let table = lgd_table(f64::from_bits(mean), f64::from_bits(deviation), reach);
            // Each is held twice while they are joined.
            watch.claim(held.fetch_add(8 * table.len(), std::sync::atomic::Ordering::Relaxed))?;
            Ok(table)
        };
        let (tables, places) =
            per_distinct(laws.map(|law| (law.mean.to_bits(), law.deviation.to_bits())), watch, tabulate)?;
        let mut starts = Vec::new();
        for table in &tables {
            starts.push(u32::try_from(variables.tables.len()).map_err(|_| Error::Memory(4 << u32::BITS))?);
            variables.tables.extend(table);
        }
        for (mark, place) in variables.marks.iter_mut().zip(places) {
            (mark[1], mark[2]) = (starts[place], tables[place].len() as u32);
        }
        let chances =
            outcome_laws.iter().flat_map(|(_, outcome_law)| outcome_law.chances.iter().copied()).collect();
        Ok(Self { variables, unit, outcome_laws, marked_rows, chances, ends })
    }

    /// Each position's mean loss in money, from the chance of each threshold and the mean of each mark.
    pub fn by_position(&self, book: &Book, mut passed: &[f64], marked: &[f64]) -> Vec<f64> {
        let mut losses = vec![0.0; book.position_count()];
        for (rows, outcome_law) in &self.outcome_laws {
            let own =
                passed.split_off(..outcome_law.chances.len()).expect("there is a chance for each threshold");
            for row in rows.iter().map(|&row| row as usize) {
                let loss = |outcome: usize| book.loss_in(row, outcome_law.outcomes[outcome]);
                let steps = own
                    .iter()
                    .enumerate()
                    .map(|(threshold, chance)| chance * (loss(threshold + 1) - loss(threshold)));
                losses[row] = loss(0) + steps.sum::<f64>();
            }
        }
        for (&row, &mean) in self.marked_rows.iter().zip(marked) {
            losses[row as usize] += self.unit.amount(mean);
        }
        losses
    }
}

/// The unit, and what each threshold adds in it. The unit holds the loss of the best outcomes as certain.
fn steps(book: &Book, outcome_laws: &[(Vec<u32>, OutcomeLaw)]) -> (Unit, Vec<f64>) {
    let (mut amounts, mut chances, mut owners, mut first) = (Vec::new(), Vec::new(), Vec::new(), 0);
    for (rows, outcome_law) in outcome_laws {
        checkpoint();
        for row in rows.iter().map(|&row| row as usize) {
            let loss = |outcome: usize| book.loss_in(row, outcome_law.outcomes[outcome]);
            // A threshold that can be passed counts as uncertain, so that its step stays with it.
            let possible = outcome_law.chances.iter().enumerate().filter(|threshold| *threshold.1 > 0.0);
            let both = possible.flat_map(|(threshold, _)| {
                [loss(threshold + 1), -loss(threshold)].map(|x| (x, 0.5, first + threshold))
            });
            for (amount, chance, owner) in both.chain([(loss(0), 1.0, first)]).filter(|entry| entry.0 != 0.0)
            {
                amounts.push(amount);
                chances.push(chance);
                owners.push(owner);
            }
        }
        first += outcome_law.chances.len();
    }
    Unit::find(&amounts, &chances, first, |entry| owners[entry])
}
