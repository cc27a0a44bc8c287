//! Moves all names at once, for books that are too slow to change one name at a time.
//!
//! Along a path of books the figure moves by Σ cᵢ dwᵢ/wᵢ, where wᵢ is the weight of a holding and cᵢ its Euler
//! contribution. A name's share of that integral is its Aumann-Shapley value, and one run gives every name's
//! integrand. The path has three legs:
//!
//! 1. The positions go halfway, at the earlier PDs and correlations.
//! 2. A name whose PD or correlation changes is held as copies with the earlier and the later terms, and the
//!    weight passes from one to the other. The copies diversify each other, but the midpoint rule is symmetric,
//!    so that cancels.
//! 3. The positions go the rest of the way, at the later terms.
//!
//! The path from the later book back is the same one, so it gives each name the opposite total.

use crate::functionals::RiskFunctional;
use crate::names::{CORRELATION, KINDS, Kind, Name, PD};
use crate::parts::Parts;
use foldhash::HashMap;
use lossfold_drc::Engine;
use lossfold_run::Error;

/// The states of a name's copies.
const COPIES: [u8; 4] = [0, PD, CORRELATION, PD | CORRELATION];

/// What the figure gains per unit of weight: for each copy of a name, and each kind of its rows.
type Slopes = [[f64; KINDS.len()]; COPIES.len()];

/// The rows of one name within one group. Parts are found for each, and then summed either way.
pub struct Lines {
    /// Each one's name and group.
    pub all: Vec<(usize, usize)>,
    of_row: Vec<usize>,
}

impl Lines {
    /// `groups` has the group of each row, or is empty.
    pub fn new(names: &[Name], groups: &[usize]) -> Self {
        let (mut all, mut of_row) = (Vec::new(), Vec::new());
        for (place, name) in names.iter().enumerate() {
            let mut seen = HashMap::default();
            for holding in KINDS.into_iter().flat_map(|kind| name.holdings(kind, 0, 0, 1.0)) {
                let group = groups.get(holding.row).copied().unwrap_or(0);
                of_row.resize(of_row.len().max(holding.row + 1), 0);
                of_row[holding.row] = *seen.entry(group).or_insert_with(|| {
                    all.push((place, group));
                    all.len() - 1
                });
            }
        }
        Self { all, of_row }
    }
}

/// How far the positions have gone from the earlier book to the later, and how far the terms have.
#[derive(Clone, Copy)]
struct Point {
    positions: f64,
    terms: f64,
}

impl Point {
    /// The weight of a name's earlier or later PD, or correlation. One that does not change has all of it.
    fn share(self, name: &Name, way: u8, state: u8) -> f64 {
        let later = if name.differences & way == 0 { 0.0 } else { self.terms };
        if state & way == 0 { 1.0 - later } else { later }
    }

    fn weight(self, name: &Name, state: u8, kind: Kind) -> f64 {
        let held = match kind {
            Kind::Steady => 1.0,
            Kind::Old | Kind::Closed => 1.0 - self.positions,
            Kind::New | Kind::Opened => self.positions,
        };
        held * self.share(name, PD, state) * self.share(name, CORRELATION, state)
    }

    fn slopes(
        self,
        names: &[Name],
        functional: &dyn RiskFunctional,
        lines: &Lines,
        runs_left: usize,
    ) -> Result<Vec<Slopes>, Error> {
        let (mut holdings, mut kinds) = (Vec::new(), Vec::new());
        for (place, name) in names.iter().enumerate() {
            for (copy, kind) in (0..COPIES.len()).flat_map(|copy| KINDS.map(|kind| (copy, kind))) {
                let weight = self.weight(name, COPIES[copy], kind);
                if weight > 0.0 {
                    holdings.extend(name.holdings(kind, COPIES[copy], place * COPIES.len() + copy, weight));
                    kinds.resize(holdings.len(), kind);
                }
            }
        }
        let mut slopes = vec![Slopes::default(); lines.all.len()];
        for ((holding, kind), share) in
            holdings.iter().zip(kinds).zip(functional.shares(&holdings, runs_left)?)
        {
            slopes[lines.of_row[holding.row]][holding.obligor % COPIES.len()][kind as usize] +=
                share / holding.weight;
        }
        Ok(slopes)
    }

    /// The derivative as the positions move. Only one copy of a name is then held.
    fn as_positions_move(slopes: &Slopes) -> Parts {
        let of = |kind: Kind| slopes.iter().map(|copy| copy[kind as usize]).sum::<f64>();
        Parts {
            loss: of(Kind::New) - of(Kind::Old),
            opened: of(Kind::Opened),
            closed: -of(Kind::Closed),
            ..Parts::default()
        }
    }

    /// The derivative as the terms move, with the positions halfway.
    fn as_terms_move(self, name: &Name, slopes: &Slopes) -> Parts {
        let rise = |way: u8, kind: Kind| {
            let of_copy = |(&state, copy): (&u8, &[f64; 5])| {
                let sign = if state & way == 0 { -1.0 } else { 1.0 };
                sign * self.share(name, (PD | CORRELATION) ^ way, state) * copy[kind as usize]
            };
            if name.differences & way == 0 { 0.0 } else { COPIES.iter().zip(slopes).map(of_copy).sum() }
        };
        let both = |kind| rise(PD, kind) + rise(CORRELATION, kind);
        let cross = rise(PD, Kind::New) - rise(PD, Kind::Old);
        Parts {
            pd: rise(PD, Kind::Steady) + rise(PD, Kind::Old),
            // The third leg moves half of the loss at the later PD, and so counts half of the cross term.
            loss: -0.5 * cross,
            cross,
            opened: 0.5 * both(Kind::Opened),
            closed: 0.5 * both(Kind::Closed),
            correlation: rise(CORRELATION, Kind::Steady)
                + 0.5 * (rise(CORRELATION, Kind::Old) + rise(CORRELATION, Kind::New)),
        }
    }
}

/// Each line's parts, from `nodes` runs for the positions and as many for the terms. That number is even.
/// `None` if it `gives_up` before a run.
pub fn integrate(
    names: &[Name],
    lines: &Lines,
    functional: &dyn RiskFunctional,
    engine: &Engine,
    nodes: usize,
    gives_up: &dyn Fn() -> bool,
) -> Result<Option<Vec<Parts>>, Error> {
    let differences = names.iter().fold(0, |all, name| all | name.differences);
    let mut points = Vec::new();
    for at in (0..nodes).map(|node| (node as f64 + 0.5) / nodes as f64) {
        if differences & !(PD | CORRELATION) != 0 {
            points.push((Point { positions: at, terms: at.round() }, false));
        }
        if differences & (PD | CORRELATION) != 0 {
            points.push((Point { positions: 0.5, terms: at }, true));
        }
    }
    let mut sums = vec![Parts::default(); lines.all.len()];
    for (done, &(point, moves_terms)) in points.iter().enumerate() {
        if gives_up() {
            return Ok(None);
        }
        engine.progress("path", done as f64 / points.len() as f64)?;
        // Some time is kept for each later run, and for a finer path.
        let slopes = point.slopes(names, functional, lines, 4 * (points.len() - done + 1))?;
        for ((sum, &(name, _)), slopes) in sums.iter_mut().zip(&lines.all).zip(&slopes) {
            let parts = if moves_terms {
                point.as_terms_move(&names[name], slopes)
            } else {
                Point::as_positions_move(slopes)
            };
            sum.add(1.0 / nodes as f64, &parts);
        }
    }
    Ok(Some(sums))
}
