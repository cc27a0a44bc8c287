//! Puts the rows of two books into one ledger, under one model.

use crate::names::Roll;

use lossfold_credit::book::Book;
use lossfold_credit::book::input::{CorrelationMatrix, LoadingColumn, Model, Positions};
use lossfold_drc::{Claim, Ledger, Migrating};
use lossfold_run::{Quoted, Violations};

/// One side, checked. Its PDs are in the ledger, so its model has no ratings or scale.
pub struct Lowered<'a> {
    pub roll: Roll<'a>,
    pub whole: Book,
    pub ledger: Ledger,
    pub model: Model,
    pub warnings: Vec<String>,
}

impl<'a> Lowered<'a> {
    pub fn of(book: &'a Positions, model: &Model) -> Result<Self, Violations> {
        let whole = Book::new(book.clone(), model)?;
        // Taken apart, so that a new column cannot be forgotten.
        let Positions {
            id,
            obligor,
            loss,
            exposure,
            lgd,
            pd: _,
            rating,
            rho,
            loadings,
            labels: _,
            lgd_sd,
            lgd_rho,
            state_losses,
            coupon,
            maturity,
            base_loss,
            term,
            sector_weights: _,
        } = book;
        let migration = model.transitions.as_ref().map(|_| {
            let [loss, exposure, lgd, lgd_sd, coupon, maturity] =
                [loss, exposure, lgd, lgd_sd, coupon, maturity].map(Vec::clone);
            let (rating, state_losses) = (rating.clone(), state_losses.clone());
            Migrating(Positions {
                rating,
                loss,
                exposure,
                lgd,
                lgd_sd,
                coupon,
                maturity,
                state_losses,
                ..Positions::default()
            })
        });
        let claim = |row: usize| {
            if migration.is_some() {
                return Claim::fixed(0.0);
            }
            let [base_loss, lgd_sd] =
                [base_loss, lgd_sd].map(|column| column.get(row).copied().unwrap_or(0.0));
            let mean = loss.get(row).copied().unwrap_or_else(|| base_loss + exposure[row] * lgd[row]);
            let claim = Claim { term: term.get(row).copied().unwrap_or(1.0), ..Claim::fixed(mean) };
            if lgd_sd == 0.0 {
                return claim;
            }
            let (exposure, lgd) = (exposure[row], lgd[row]);
            Claim { base_loss: mean - exposure * lgd, exposure, lgd, lgd_sd, ..claim }
        };
        let len = whole.position_count();
        let ledger = Ledger {
            claims: (0..len).map(claim).collect(),
            // A migration takes its PDs from the model, whose change is not a name's.
            pd: if migration.is_some() { vec![0.0; len] } else { whole.pds().to_vec() },
            lgd_rho: (0..len).map(|row| lgd_rho.get(row).copied().unwrap_or(0.0)).collect(),
            rho: rho.clone(),
            loadings: loadings.clone(),
            migration,
        };
        let pd_scale = model.pd_scale.filter(|_| ledger.migration.is_some());
        let model = Model { ratings: Vec::new(), pd_scale, ..model.clone() };
        Ok(Self {
            roll: Roll { ids: id, obligors: obligor, len },
            whole,
            ledger,
            model,
            warnings: Vec::new(),
        })
    }

    fn correlation(&self, a: &String, b: &String) -> Option<f64> {
        let names = self.whole.factor_names();
        let [a, b] = [a, b].map(|name| names.iter().position(|known| known == name));
        let (a, b) = (a?, b?);
        Some(
            self.model
                .factors
                .as_ref()
                .map_or(f64::from(a == b), |matrix| matrix.values[a * names.len() + b]),
        )
    }
}

/// If the models differ: the later one, with the factors of both and the mean of their correlations.
///
/// A common rho that is not the same in both is first given to each name, so that its change is the name's.
pub fn model_between(before: &mut Lowered, after: &mut Lowered) -> Result<Option<Model>, Violations> {
    let has_rho = |side: &Lowered| side.model.rho.is_some() || !side.ledger.rho.is_empty();
    if (has_rho(before) || has_rho(after))
        && (before.model.rho.is_none() || before.model.rho != after.model.rho)
    {
        spread_rho(before)?;
        spread_rho(after)?;
    }
    if format!("{:?}", before.model) == format!("{:?}", after.model) {
        return Ok(None);
    }
    let (old, new) = (before.whole.factor_names(), after.whole.factor_names());
    let names: Vec<String> =
        new.iter().chain(old.iter().filter(|name| !new.contains(name))).cloned().collect();
    let mean = |(a, b)| match (before.correlation(a, b), after.correlation(a, b)) {
        (Some(old), Some(new)) => 0.5 * (old + new),
        (old, new) => old.or(new).unwrap_or(0.0),
    };
    let values = names.iter().flat_map(|a| names.iter().map(move |b| (a, b))).map(mean).collect();
    let has_matrix = before.model.factors.is_some() || after.model.factors.is_some();
    let factors = has_matrix.then_some(CorrelationMatrix { names, values });
    Ok(Some(Model { factors, repair_factors: true, ..after.model.clone() }))
}

fn spread_rho(side: &mut Lowered) -> Result<(), Violations> {
    if !side.ledger.loadings.is_empty() {
        let problem =
            "one book has a rho and the other has beta_ columns; give both their correlation in one way";
        return Err(Violations::one("after", problem));
    }
    side.ledger.rho.resize(side.roll.len, side.model.rho.take().unwrap_or(0.0));
    Ok(())
}

/// The rows of both books. A loading that one lacks is 0 there.
pub fn ledgers(mut before: Ledger, after: Ledger) -> Result<Ledger, Violations> {
    let (old_len, len) = (before.claims.len(), before.claims.len() + after.claims.len());
    for column in after.loadings {
        let place = before.loadings.iter().position(|known| known.name == column.name).unwrap_or_else(|| {
            let factor = column.factor.first().map(|pick| vec![pick.clone(); old_len]).unwrap_or_default();
            before.loadings.push(LoadingColumn {
                name: column.name.clone(),
                beta: vec![0.0; old_len],
                factor,
            });
            before.loadings.len() - 1
        });
        let joined = &mut before.loadings[place];
        if joined.factor.is_empty() != column.factor.is_empty() {
            let name = format!("factor_{}", column.name);
            return Err(Violations::one(
                "after",
                format!("only one book has the column {}; give it to both", Quoted(&name)),
            ));
        }
        joined.beta.extend(column.beta);
        joined.factor.extend(column.factor);
    }
    for column in &mut before.loadings {
        column.beta.resize(len, 0.0);
        if let Some(pick) = column.factor.first().cloned() {
            column.factor.resize(len, pick);
        }
    }
    before.migration = match (before.migration, after.migration) {
        (None, None) => None,
        (old, new) => Some(old.zip(new).and_then(|(old, new)| old.joined(new)).ok_or_else(|| {
            Violations::one("after", "the two books give their migrations in different ways; give both the same columns, and a transition matrix")
        })?),
    };
    before.claims.extend(after.claims);
    before.pd.extend(after.pd);
    before.lgd_rho.extend(after.lgd_rho);
    before.rho.extend(after.rho);
    Ok(before)
}
