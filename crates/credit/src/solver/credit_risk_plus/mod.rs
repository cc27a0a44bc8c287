//! CreditRisk+ (Credit Suisse First Boston, 1997): each obligor defaults a Poisson number of times, at a rate that follows
//! independent gamma factors.
//!
//! The law is found on the exact grid where that is small. Otherwise the error of a grid is measured on two coarser ones.

mod contributions;
mod law;
mod rates;

pub use rates::covariances;

use super::{Problem, Solution, Solver};
use crate::copula::CREDIT_RISK_PLUS;
use crate::measure::{Answer, CdfPoint, Estimate, Moments, Plan, Pmf, Quantile};
use law::{Grid, Law};
use lossfold_numerics::parallel;
use lossfold_run::{Error, Stop, Watch};
use rates::Rates;

const PILOT_CELLS: usize = 2048;
/// So many pilots can reach from the smallest amounts to the largest.
const PILOTS: usize = 40;
/// The exact grid is taken up to so many cells, even where a coarser one would do.
const CHEAP_CELLS: f64 = 32_768.0;
const MOST_CELLS: usize = 1 << 22;
/// A cell of the first grid has this share of the error that the tolerance allows.
const STEP_SHARE: f64 = 0.6;
/// The coarser grids have these shares of the cells. The first is no whole fraction, so no loss is rounded alike in all three.
const COARSER: [(usize, usize); 2] = [(3, 8), (1, 4)];
/// The whole distribution reaches until this probability is left.
const WHOLE_LAW: f64 = 1e-9;

pub struct CreditRiskPlus<'a> {
    problem: &'a Problem<'a>,
    rates: Rates,
    moments: Moments,
    tolerance: f64,
    watch: Watch<'a>,
}

/// The law on one grid, and unless that is exact on the coarser ones.
struct Mixed<'a> {
    solver: &'a CreditRiskPlus<'a>,
    laws: Vec<Law>,
}

/// At least so many cells, of a length whose transforms and those of [`COARSER`] are quick.
fn quick_cells(least: f64) -> usize {
    let least = (least as usize).clamp(PILOT_CELLS / 8, MOST_CELLS);
    let power = least.next_power_of_two();
    [5, 6, 8].map(|eighths| power / 8 * eighths).into_iter().find(|&cells| cells >= least).unwrap_or(power)
}

impl<'a> CreditRiskPlus<'a> {
    pub fn new(problem: &'a Problem<'a>, watch: Watch<'a>) -> Result<Self, Error> {
        let rates = Rates::new(problem.book, problem.book.sectors.as_deref().unwrap_or_default())?;
        Ok(Self { problem, moments: rates.moments(), rates, tolerance: problem.query.tolerance(1), watch })
    }

    fn law(&self, grid: Grid, watch: Watch) -> Result<Law, Stop> {
        Law::new(&self.rates, self.moments.mean, grid, watch)
    }

    /// The error that the tolerance allows at a loss.
    fn allowed(&self, loss: f64) -> f64 {
        self.tolerance * loss.max(self.moments.deviation / 10.0)
    }

    /// A loss in units beyond all that is read, and about the lowest VaR.
    fn pilot(&self) -> Result<(f64, f64), Stop> {
        let (problem, Moments { mean, deviation, .. }) = (self.problem, self.moments);
        let rarest =
            if problem.needs_body() { WHOLE_LAW.min(problem.tails.rarest()) } else { problem.tails.rarest() };
        let (mut reach, mut lowest) = (mean + 8.0 * deviation + 1.0, 0.0);
        for _ in 0..PILOTS {
            let law = self.law(
                Grid { cells: PILOT_CELLS, step: 2.0 * reach / PILOT_CELLS as f64 },
                self.watch.untimed(),
            )?;
            let quantile = |tail: f64| law.quantile(tail.max(3.0 * law.tail_error(PILOT_CELLS / 4)));
            let Some(cell) = quantile(rarest) else {
                reach *= 4.0;
                continue;
            };
            lowest = quantile(problem.tails.commonest()).unwrap_or(cell) as f64 * law.grid.step;
            let (before, is_settled) = (
                reach,
                cell > PILOT_CELLS / 16 || law.grid.step < 1.0 || self.rates.chance_of_none() >= 1.0 - rarest,
            );
            reach = (1.05 * cell as f64 + 8.0) * law.grid.step;
            if is_settled || reach > before {
                break;
            }
        }
        // The far tail of the whole law is read only where rounding leaves it its digits.
        Ok((if problem.needs_body() { 2.0 * reach } else { reach }, lowest))
    }

    /// On a grid that reaches so far with about so many cells.
    fn mixed(&'a self, reach: f64, cells: f64, watch: Watch) -> Result<Mixed<'a>, Stop> {
        let exact = 2.0 * reach + 4.0;
        let grids = if self.rates.unit.rounding == 0.0
            && exact <= (2.0 * cells).clamp(CHEAP_CELLS, MOST_CELLS as f64)
        {
            vec![Grid { cells: quick_cells(exact), step: 1.0 }]
        } else {
            let (cells, shares) = (quick_cells(cells), [(1, 1)].into_iter().chain(COARSER));
            let counts = shares.map(|(above, below)| cells / below * above);
            counts.map(|cells| Grid { cells, step: 2.0 * reach / cells as f64 }).collect()
        };
        let laws = parallel::try_map(grids.len(), 1, |at| self.law(grids[at], watch))?;
        Ok(Mixed { solver: self, laws })
    }
}

impl Solver for CreditRiskPlus<'_> {
    fn solve(&self) -> Result<Box<dyn Solution + '_>, Error> {
        let ((mut reach, lowest), rarest) = (self.pilot()?, self.problem.tails.rarest());
        let wanted = 2.0 * reach / (STEP_SHARE * self.allowed(lowest)).max(f64::MIN_POSITIVE);
        let mut best = self.mixed(reach, wanted.min(CHEAP_CELLS * 8.0), self.watch.untimed())?;
        // A pilot's grid moves the quantile, which may then lie beyond this one's reach.
        while best.laws.iter().any(|law| law.quantile(rarest + 2.0 * law.tail_error(usize::MAX)).is_none()) {
            reach *= 2.0;
            best = self.mixed(reach, best.laws[0].grid.cells as f64, self.watch.untimed())?;
        }
        loop {
            let (answer, cells) = (best.measures(), best.laws[0].grid.cells);
            let miss = best.miss(&answer);
            if miss <= 1.0 || best.is_exact() || cells >= MOST_CELLS {
                return Ok(Box::new(best));
            }
            self.problem.tell(&answer);
            let cells = cells as f64 * (1.2 * miss).clamp(1.5, 8.0);
            self.watch.claim(quick_cells(cells) * 100 * rayon::current_num_threads().min(4))?;
            match self.watch.pass(|| self.mixed(reach, cells, self.watch)) {
                Err(Stop::OutOfTime) => return Ok(Box::new(best)),
                finer => best = finer?,
            }
        }
    }
}

impl Mixed<'_> {
    fn is_exact(&self) -> bool {
        self.laws.len() == 1
    }

    /// A figure on the finest grid, with its distance from those on the others added to its error. Their own errors are
    /// at least twice as large.
    fn checked(&self, figure: impl Fn(&Law) -> Estimate) -> Estimate {
        let own = figure(&self.laws[0]);
        let distance =
            self.laws[1..].iter().map(|law| (figure(law).value - own.value).abs()).fold(0.0, f64::max);
        Estimate { error: own.error + distance, ..own }
    }

    /// VaR, ES and the mean from VaR up, in units.
    fn level(&self, tail: f64) -> [Estimate; 3] {
        let (mean, none, is_exact) =
            (self.solver.moments.mean, self.solver.rates.chance_of_none(), self.is_exact());
        if none >= 1.0 - tail {
            return [0.0, mean / tail, mean].map(|value| Estimate { value, error: 0.0 });
        }
        let cell = |law: &Law, tail: f64| law.quantile(tail).unwrap_or(law.tails.len() - 1);
        let span = |law: &Law| {
            let error = law.tail_error(cell(law, tail));
            (cell(law, tail + error), law.quantile(tail - error))
        };
        let var = |law: &Law| {
            let (at, step) = (cell(law, tail), law.grid.step);
            let before = at.checked_sub(1).map_or(1.0, |before| law.tails[before]);
            // A cell stands for the losses within half a step of it.
            let within = if is_exact {
                0.0
            } else {
                ((before - tail) / (before - law.tails[at])).clamp(0.0, 1.0) - 0.5
            };
            // By Cantelli's inequality, where rounding hides so small a tail.
            let highest = span(law)
                .1
                .map_or(mean + self.solver.moments.deviation / tail.sqrt(), |high| step * high as f64);
            let spread = f64::max(step * (at - span(law).0) as f64, highest - step * at as f64);
            Estimate {
                value: (step * (at as f64 + within)).max(0.0),
                error: spread + if is_exact { 0.0 } else { step },
            }
        };
        let es = |law: &Law| {
            let (at, step) = (cell(law, tail), law.grid.step);
            let (excess, off_centre) =
                (law.excess(at as f64), var(law).error * (law.tail_error(at) / tail).min(1.0 / tail));
            Estimate {
                value: step * at as f64 + excess.value / tail,
                error: excess.error / tail + off_centre + if is_exact { 0.0 } else { 0.25 * step },
            }
        };
        let (var, es, law) = (self.checked(var), self.checked(es), &self.laws[0]);
        // The probability from VaR up lies between the tail and all that lies beyond the low end of VaR's span.
        let from = |loss: f64| {
            ((loss / law.grid.step).ceil() as usize)
                .checked_sub(1)
                .map_or(1.0, |before| law.tails[before.min(law.tails.len() - 1)])
        };
        let tce = |from: f64| var.value + (es.value - var.value) * tail / from.max(tail);
        let (value, least) =
            (if is_exact { tce(from(var.value)) } else { es.value }, tce(from(var.value - var.error)));
        let most = if var.error == 0.0 { value } else { es.value };
        [var, es, Estimate { value, error: es.error + var.error + f64::max(value - least, most - value) }]
    }

    /// The chance of more than a loss in money, and the expected excess over it.
    fn point(&self, loss: f64) -> (CdfPoint, Estimate) {
        let (rates, mean, is_exact) = (&self.solver.rates, self.solver.moments.mean, self.is_exact());
        let units = rates.unit.units(loss);
        let whole = if is_exact { rates.unit.units_up_to(loss) } else { units };
        let beyond = |law: &Law| {
            let at = |aside: f64| {
                law.tails[((whole / law.grid.step + aside).max(0.0) as usize).min(law.tails.len() - 1)]
                    .clamp(0.0, 1.0)
            };
            let cell = (whole / law.grid.step) as usize;
            let unseen = if cell >= law.tails.len() {
                at(0.0)
            } else if is_exact {
                0.0
            } else {
                (at(-1.0) - at(1.0)).abs()
            };
            Estimate { value: at(0.0), error: law.tail_error(cell) + unseen }
        };
        let excess = |law: &Law| {
            let (x, last) = (units / law.grid.step, law.tails.len() as f64 - 1.0);
            let own = law.excess(x.min(last));
            if x > last { Estimate { value: 0.0, error: own.value + own.error } } else { own }
        };
        let exact = |value: f64| Estimate { value, error: 0.0 };
        let (beyond, excess) = match units {
            ..0.0 => (exact(1.0), exact(mean - units)),
            0.0 => (exact(1.0 - rates.chance_of_none()), exact(mean)),
            _ => (self.checked(beyond), self.checked(excess)),
        };
        let excess =
            Estimate { value: rates.unit.amount(excess.value), error: rates.unit.amount(excess.error) };
        (CdfPoint { loss, exceedance: beyond.value, error: beyond.error }, excess)
    }

    fn measures(&self) -> Answer {
        let CreditRiskPlus { problem, rates, moments, tolerance, .. } = self.solver;
        let unit = rates.unit;
        let quantile = |&tail: &f64| {
            let level = self.level(tail);
            Quantile::from_units(
                unit,
                level.map(|own| own.value),
                level.map(|own| Some(own.error + unit.rounding)),
            )
        };
        let plan = Plan {
            method: CREDIT_RISK_PLUS,
            cubature: "none",
            tolerance: *tolerance,
            independent_factors: rates.parts.iter().filter(|part| part.variance > 0.0).count(),
            grid_step: unit.amount(self.laws[0].grid.step),
            exact_grid: self.is_exact(),
            ..Plan::default()
        };
        let answer = Answer::new(
            &problem.tails,
            &Vec::from_iter(problem.tails.iter().map(quantile)),
            *moments,
            unit,
            plan,
        );
        Answer { warnings: problem.book.warnings.clone(), ..answer }
    }

    /// The worst error over what the tolerance allows.
    fn miss(&self, answer: &Answer) -> f64 {
        let unit = self.solver.rates.unit;
        let figures = answer.measures.iter().flat_map(|own| {
            [
                (own.value_at_risk, own.value_at_risk_error),
                (own.expected_shortfall, own.expected_shortfall_error),
            ]
        });
        let miss = |(value, error): (f64, Option<f64>)| {
            unit.units(error.unwrap_or(0.0)) / self.solver.allowed(unit.units(value)).max(f64::MIN_POSITIVE)
        };
        figures.map(miss).fold(0.0, f64::max)
    }

    /// What lies beyond the last row is given to that.
    fn pmf(&self) -> Pmf {
        let (law, mut pmf, mut before) = (&self.laws[0], Pmf::default(), 1.0);
        let last = law.quantile(WHOLE_LAW).unwrap_or(law.tails.len() - 1);
        for (cell, &tail) in law.tails[..=last].iter().enumerate() {
            let tail = if cell == last { 0.0 } else { tail };
            if before - tail > 0.01 * law.tail_error(cell).min(WHOLE_LAW) {
                pmf.losses.push(self.solver.rates.unit.loss(cell as f64 * law.grid.step));
                pmf.probabilities.push(before - tail);
                before = tail;
            }
        }
        pmf
    }
}

impl Solution for Mixed<'_> {
    fn answer(&mut self) -> Answer {
        let (mut answer, query) = (self.measures(), &self.solver.problem.query);
        answer.converged = self.miss(&answer) <= 1.0;
        answer.warnings.extend(
            (!answer.converged).then(|| "The tolerance was not met. The stated errors hold.".to_owned()),
        );
        (answer.cdf, answer.excesses) = query.cdf_at.iter().map(|&loss| self.point(loss)).unzip();
        answer.pmf = query.pmf.then(|| self.pmf());
        answer
    }

    fn attribute(&self, answer: &mut Answer) -> Result<(), Error> {
        Ok(self.add_contributions(answer)?)
    }
}
