//! Positions as the credit engine sees them, and books made of some or parts of them.

use lossfold_credit::book::input::{LoadingColumn, Positions, StateLossColumn};

/// A position loses `base_loss` + `exposure` × LGD if its obligor defaults within `term` years.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Claim {
    pub base_loss: f64,
    pub exposure: f64,
    /// The mean and the deviation of the LGD.
    pub lgd: f64,
    pub lgd_sd: f64,
    pub term: f64,
}

impl Claim {
    /// A known loss, for the whole year.
    pub fn fixed(loss: f64) -> Self {
        Self { base_loss: 0.0, exposure: loss, lgd: 1.0, lgd_sd: 0.0, term: 1.0 }
    }

    pub fn mean_loss(&self) -> f64 {
        self.base_loss + self.exposure * self.lgd
    }
}

/// A multiple of the position in one row, held against an obligor whose terms may be those of other rows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Holding {
    pub row: usize,
    pub weight: f64,
    /// Holdings with the same number are netted, and default together.
    pub obligor: usize,
    /// The row that gives the PD, or the risk weight and bucket.
    pub pd_row: usize,
    pub correlation_row: usize,
}

impl Holding {
    /// A position as it is.
    pub fn whole(row: usize, obligor: usize) -> Self {
        Self { row, weight: 1.0, obligor, pd_row: row, correlation_row: row }
    }
}

/// One entry per row in each column. `rho` may be empty.
#[derive(Clone, Debug, Default)]
pub struct Ledger {
    pub claims: Vec<Claim>,
    pub pd: Vec<f64>,
    pub lgd_rho: Vec<f64>,
    pub rho: Vec<f64>,
    pub loadings: Vec<LoadingColumn>,
    pub migration: Option<Migrating>,
}

/// What a migration needs of the rows: their ratings, and their losses by state or their terms as bonds. It has no other
/// columns.
#[derive(Clone, Debug, Default)]
pub struct Migrating(pub Positions);

impl Migrating {
    fn numbers(&self) -> impl Iterator<Item = &Vec<f64>> {
        let Positions { loss, exposure, lgd, lgd_sd, coupon, maturity, state_losses, .. } = &self.0;
        [loss, exposure, lgd, lgd_sd, coupon, maturity]
            .into_iter()
            .chain(state_losses.iter().map(|column| &column.loss))
    }

    /// Whether two rows differ in their rating, and in what they can lose.
    pub fn differences(&self, a: usize, b: usize) -> (bool, bool) {
        (self.0.rating[a] != self.0.rating[b], self.numbers().any(|column| column.get(a) != column.get(b)))
    }

    /// `None` unless both have the same columns.
    pub fn joined(self, mut later: Self) -> Option<Self> {
        let Self(mut own) = self;
        let Positions { loss, exposure, lgd, lgd_sd, coupon, maturity, state_losses, rating, .. } =
            &mut later.0;
        own.rating.append(rating);
        let plain = [
            &mut own.loss,
            &mut own.exposure,
            &mut own.lgd,
            &mut own.lgd_sd,
            &mut own.coupon,
            &mut own.maturity,
        ];
        plain
            .into_iter()
            .zip([loss, exposure, lgd, lgd_sd, coupon, maturity])
            .for_each(|(own, later)| own.append(later));
        for column in &mut own.state_losses {
            column.loss.append(&mut state_losses.iter_mut().find(|later| later.state == column.state)?.loss);
        }
        let joined = Self(own);
        let is_even = joined.numbers().all(|column| [0, joined.0.rating.len()].contains(&column.len()));
        (is_even && state_losses.iter().all(|column| column.loss.is_empty())).then_some(joined)
    }

    fn positions(&self, holdings: &[Holding]) -> Positions {
        let of = |column: &[f64], is_amount: bool| {
            let cell = |own: &Holding| Some(column.get(own.row)? * if is_amount { own.weight } else { 1.0 });
            holdings.iter().filter_map(cell).collect()
        };
        let state = |column: &StateLossColumn| StateLossColumn {
            state: column.state.clone(),
            loss: of(&column.loss, true),
        };
        Positions {
            rating: holdings.iter().map(|holding| self.0.rating[holding.pd_row].clone()).collect(),
            loss: of(&self.0.loss, true),
            exposure: of(&self.0.exposure, true),
            lgd: of(&self.0.lgd, false),
            lgd_sd: of(&self.0.lgd_sd, false),
            coupon: of(&self.0.coupon, false),
            maturity: of(&self.0.maturity, false),
            state_losses: self.0.state_losses.iter().map(state).collect(),
            ..Positions::default()
        }
    }
}

impl Ledger {
    /// It has only the columns that the holdings need, so that plain ones take the engine's quickest way.
    pub fn positions(&self, holdings: &[Holding]) -> Positions {
        fn correlation<T: Clone>(column: &[T], holdings: &[Holding]) -> Vec<T> {
            holdings.iter().filter_map(|holding| column.get(holding.correlation_row).cloned()).collect()
        }
        let each = |value: &dyn Fn(&Claim, f64) -> f64| -> Vec<f64> {
            holdings.iter().map(|holding| value(&self.claims[holding.row], holding.weight)).collect()
        };
        let loading = |column: &LoadingColumn| LoadingColumn {
            name: column.name.clone(),
            beta: correlation(&column.beta, holdings),
            factor: correlation(&column.factor, holdings),
        };
        let mut positions = Positions {
            obligor: holdings.iter().map(|holding| holding.obligor.to_string()).collect(),
            pd: holdings.iter().map(|holding| self.pd[holding.pd_row]).collect(),
            rho: correlation(&self.rho, holdings),
            loadings: self.loadings.iter().map(loading).collect(),
            ..Positions::default()
        };
        if let Some(own) = self.migration.as_ref().map(|migration| migration.positions(holdings)) {
            let lgd_rho =
                if own.lgd_sd.is_empty() { Vec::new() } else { correlation(&self.lgd_rho, holdings) };
            return Positions {
                obligor: positions.obligor,
                rho: positions.rho,
                loadings: positions.loadings,
                lgd_rho,
                ..own
            };
        }
        let any = |holds: fn(&Claim) -> bool| holdings.iter().any(|holding| holds(&self.claims[holding.row]));
        if any(|claim| claim.lgd_sd > 0.0) {
            positions.base_loss = each(&|claim, weight| weight * claim.base_loss);
            positions.exposure = each(&|claim, weight| weight * claim.exposure);
            positions.lgd = each(&|claim, _| claim.lgd);
            positions.lgd_sd = each(&|claim, _| claim.lgd_sd);
            positions.lgd_rho = correlation(&self.lgd_rho, holdings);
        } else {
            positions.loss = each(&|claim, weight| weight * claim.mean_loss());
        }
        if any(|claim| claim.term < 1.0) {
            positions.term = each(&|claim, _| claim.term);
        }
        positions
    }
}
