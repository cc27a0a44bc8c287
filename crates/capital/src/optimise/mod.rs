//! The sizes of some candidates that make expected shortfall least.
//!
//! ES is convex in the sizes, and a position's contribution over its size is the derivative to that size. So each run with
//! contributions gives a plane below the ES, and the planes together bound how much better any other sizes can be.

mod bundle;
mod region;

use crate::allocation::Figure;
use crate::limits;
use bundle::Plane;
use lossfold_credit::book::rows::Rows;
use lossfold_credit::book::{Book, Sizable};
use lossfold_credit::query::Query;
use lossfold_drc::Engine;
use lossfold_run::{Error, Shown, Violations};
use region::Region;

/// The runs of a search have the first times the tolerance, up to the second.
const SEARCH_TOLERANCE: (f64, f64) = (4.0, 2e-2);
/// For each budget.
const MOST_RUNS: usize = 150;
/// What a step that gained much or nothing of what was foreseen does to the penalty on the next.
const STIFFENING: (f64, f64) = (0.5, 2.0);
/// With this penalty a proposal is all but the least of the planes themselves.
const SLACK: f64 = 1e-6;
/// A search ends once what it could gain is this share of what the errors of its runs add to the gap.
const NOISE_SHARE: f64 = 0.25;
/// If the gap is then over so many tolerances, it goes on from there with runs at the tolerance itself.
const WIDE_GAP: f64 = 10.0;
/// A size is taken to curve at least so that its slope halves over this many times its range.
const FLATTEST: f64 = 50.0;

/// By row of the candidates' trades, or empty. NaN takes the default.
#[derive(Default)]
pub struct Terms {
    pub cost: Vec<f64>,
    pub min_size: Vec<f64>,
    pub max_size: Vec<f64>,
}

pub struct Question {
    pub confidence: f64,
    pub budget: Option<f64>,
    pub frontier: u32,
}

/// The best sizes within one budget.
pub struct Optimum {
    pub budget: f64,
    pub sizes: Vec<f64>,
    pub shortfall: Figure,
    /// No sizes have a lower ES than this.
    pub bound: Option<f64>,
    pub is_settled: bool,
}

pub struct Found {
    pub before: Figure,
    pub best: Optimum,
    /// By candidate, at a size of 1.
    pub costs: Vec<f64>,
    pub frontier: Vec<Optimum>,
    pub warnings: Vec<String>,
    pub converged: bool,
}

impl Optimum {
    pub fn gap(&self) -> Option<f64> {
        self.bound.map(|bound| (self.shortfall.0 - bound).max(0.0))
    }
}

fn region(
    sizable: &Sizable,
    terms: &Terms,
    question: &Question,
    mut rows: Rows,
) -> Result<Region, Violations> {
    let mut region =
        Region { bounds: Vec::new(), costs: Vec::new(), budget: question.budget.unwrap_or(f64::INFINITY) };
    for candidate in &sizable.candidates {
        let mut cells = |column: &[f64], name: &str, most: f64| {
            let given = candidate
                .rows
                .iter()
                .filter_map(|&row| Some((row, *column.get(row)?)).filter(|own| !own.1.is_nan()));
            let check = |&(row, value): &(usize, f64)| {
                if value.abs() > most {
                    rows.fault(
                        row,
                        name,
                        format_args!(
                            "{} is out of range; give a number of up to {most:e} in size",
                            Shown(value)
                        ),
                    );
                }
            };
            Vec::from_iter(given.inspect(check).map(|own| own.1))
        };
        let costs = cells(&terms.cost, "cost", lossfold_credit::limits::LOSS);
        let (lows, highs) = (
            cells(&terms.min_size, "min_size", limits::SIZE),
            cells(&terms.max_size, "max_size", limits::SIZE),
        );
        let (low, high, row) =
            (*lows.first().unwrap_or(&0.0), *highs.first().unwrap_or(&1.0), candidate.rows[0]);
        if low > high || lows.iter().any(|&own| own != low) || highs.iter().any(|&own| own != high) {
            rows.fault(row, "max_size", "the candidate's bounds cross, or differ among its rows; give one pair, the lower as min_size");
        } else if costs.is_empty() && question.budget.is_some() {
            rows.fault(
                row,
                "cost",
                "there is a budget, and the candidate has no cost; give one, which may be 0",
            );
        }
        region.bounds.push((low, high));
        region.costs.push(costs.iter().sum::<f64>() + 0.0);
    }
    rows.faults
        .listed
        .iter_mut()
        .for_each(|fault| fault.field = fault.field.replacen("book", "candidates.positions", 1));
    if question.frontier > limits::FRONTIER_POINTS || question.frontier == 1 {
        rows.faults.add(
            "frontier",
            format!(
                "a frontier cannot have {} points; give from 2 to {}",
                question.frontier,
                limits::FRONTIER_POINTS
            ),
        );
    }
    rows.faults.check()?;
    if region.budget.is_nan() || region.budget < region.least_cost() {
        let (budget, least) = (Shown(region.budget), Shown(region.least_cost()));
        return Err(Violations::one(
            "budget",
            format!("no sizes within the bounds cost {budget} or less; give at least {least}"),
        ));
    }
    Ok(region)
}

struct Search<'a> {
    sizable: &'a Sizable,
    engine: &'a Engine<'a>,
    query: Query,
    /// The error that the tolerance allows in ES.
    allowed: f64,
    planes: Vec<Plane>,
}

impl Search<'_> {
    fn add_plane(&mut self, sizes: Vec<f64>, region: &Region) -> Result<usize, Error> {
        let answer = self.engine.aside(&self.sizable.at(&sizes), &self.query, 8)?;
        let measures = &answer.measures[0];
        // The second derivative of ES is a variance at VaR, over about the mean excess.
        let excess = (measures.expected_shortfall - measures.value_at_risk)
            .max(0.1 * answer.standard_deviation)
            .max(f64::MIN_POSITIVE);
        let (mut slopes, mut curvatures, mut errors) = (Vec::new(), Vec::new(), Vec::new());
        for ((candidate, &size), (low, high)) in
            self.sizable.candidates.iter().zip(&sizes).zip(&region.bounds)
        {
            let (mut slope, mut variance, mut error, mut gross) = (0.0, 0.0, 0.0, 0.0);
            for (row, weight, sign) in candidate.weights(size) {
                let mean = measures.contributions[row].expected_shortfall / weight;
                (slope, gross) =
                    (slope + sign * mean, gross + mean.abs().max(1e-4 * self.sizable.loss(row).abs()));
                variance += mean.abs() * (self.sizable.loss(row).abs() - mean.abs()).max(0.0);
                measures
                    .contribution_errors
                    .as_ref()
                    .inspect(|own| error += own.of_position(row).expected_shortfall / weight.abs());
            }
            slopes.push(slope);
            curvatures.push(
                variance / excess + (gross + 1e-6 * self.allowed) / (FLATTEST * (high - low).max(1e-9)),
            );
            errors.push(error);
        }
        let errors = measures
            .contribution_errors
            .as_ref()
            .and(measures.expected_shortfall_error)
            .map(|error| (error, errors));
        self.planes.push(Plane { sizes, value: measures.expected_shortfall, slopes, curvatures, errors });
        Ok(self.planes.len() - 1)
    }

    fn optimum(&mut self, region: &Region) -> Result<Optimum, Error> {
        let is_allowed =
            |plane: &Plane| region.cost(&plane.sizes) <= region.budget + 1e-12 * region.budget.abs();
        let known = (0..self.planes.len()).filter(|&at| is_allowed(&self.planes[at]));
        let mut centre = match known.min_by(|&a, &b| self.planes[a].value.total_cmp(&self.planes[b].value)) {
            Some(best) => best,
            None => {
                let (none, ones) = (vec![0.0; region.costs.len()], vec![1.0; region.costs.len()]);
                self.add_plane(region.nearest(&none, &none, &ones), region)?
            }
        };
        let (mut stiffness, mut runs, precision) = (1.0, 0..MOST_RUNS, 0.02 * self.allowed);
        loop {
            let value = self.planes[centre].value;
            let mut proposal = bundle::propose(&self.planes, centre, stiffness, region, precision);
            // The planes may leave room further away than the penalty lets a step go.
            while value - proposal.value < 0.2 * self.allowed && stiffness > SLACK {
                stiffness *= 0.1;
                proposal = bundle::propose(&self.planes, centre, stiffness, region, precision);
            }
            let (likely, bound) = bundle::best_bounds(&self.planes, centre, stiffness, region, precision);
            // Beyond this the errors of the runs would hide any gain.
            let noise = bound.map_or(0.0, |bound| NOISE_SHARE * (likely - bound));
            let is_settled =
                value - likely <= self.allowed.max(noise) || value - proposal.value < 0.2 * self.allowed;
            if is_settled || runs.next().is_none() || self.engine.gives_up() {
                let Plane { sizes, errors, .. } = self.planes[centre].clone();
                return Ok(Optimum {
                    budget: region.budget,
                    sizes,
                    shortfall: (value, errors.map(|own| own.0)),
                    bound,
                    is_settled,
                });
            }
            self.engine.progress("sizes", (self.allowed.max(noise) / (value - likely)).min(1.0))?;
            let new = self.add_plane(proposal.sizes, region)?;
            let gained = (value - self.planes[new].value) / (value - proposal.value);
            stiffness *= if gained > 0.6 {
                STIFFENING.0
            } else if gained > 0.1 {
                1.0
            } else {
                STIFFENING.1
            };
            centre = if gained > 0.0 { new } else { centre };
        }
    }
}

/// `rows` are those of the candidates' trades.
pub fn optimise(
    book: &Book,
    sizable: &Sizable,
    terms: &Terms,
    rows: Rows,
    question: &Question,
    engine: &Engine,
) -> Result<Found, Error> {
    let (region, plain) = (region(sizable, terms, question, rows)?, engine.query(question.confidence));
    let before = engine.aside(book, &plain, 16)?;
    let shortfall = |answer: &lossfold_credit::measure::Answer| {
        (answer.measures[0].expected_shortfall, answer.measures[0].expected_shortfall_error)
    };
    let tolerance = before.plan.tolerance;
    let loose = (SEARCH_TOLERANCE.0 * tolerance).min(SEARCH_TOLERANCE.1).max(tolerance);
    let allowed =
        tolerance * shortfall(&before).0.abs().max(before.standard_deviation / 10.0).max(f64::MIN_POSITIVE);
    let query = Query { contributions: true, tolerance: Some(loose), ..plain.clone() };
    let mut search = Search { sizable, engine, query, allowed, planes: Vec::new() };
    let mut best = search.optimum(&region)?;
    if best.gap().is_some_and(|gap| gap > WIDE_GAP * allowed) && !engine.gives_up() {
        let rough = std::mem::take(&mut search.planes);
        search.query.tolerance = Some(tolerance);
        search.add_plane(best.sizes.clone(), &region)?;
        let closer = search.optimum(&region)?;
        best = Optimum { bound: closer.bound.into_iter().chain(best.bound).reduce(f64::max), ..closer };
        search.query.tolerance = Some(loose);
        search.planes.extend(rough);
    }
    let after = engine.aside(&sizable.at(&best.sizes), &plain, 1)?;
    best.shortfall = shortfall(&after);

    let (least, most, mut frontier) = (region.least_cost(), region.cost(&best.sizes), Vec::new());
    for point in (1..question.frontier).take_while(|_| !engine.gives_up()) {
        let budget = least + (most - least) * f64::from(point - 1) / f64::from(question.frontier - 1);
        frontier.push(search.optimum(&Region { budget, ..region.clone() })?);
    }
    frontier.extend((question.frontier > 0).then(|| Optimum { budget: most, sizes: Vec::new(), ..best }));
    let is_settled = best.is_settled && frontier.iter().all(|point| point.is_settled) && !engine.gave_up();
    let mut warnings = before.warnings.clone();
    warnings.extend(
        after.warnings.iter().filter(|own| !after.converged && !book.warnings().contains(own)).cloned(),
    );
    warnings.dedup();
    warnings.extend(
        (!is_settled)
            .then(|| "The search was ended by its limit on time or runs. The stated gap holds.".to_owned()),
    );
    Ok(Found {
        before: shortfall(&before),
        best,
        costs: region.costs,
        frontier,
        warnings,
        converged: is_settled && before.converged && after.converged,
    })
}
