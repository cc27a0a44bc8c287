//! Cuts a trading book into chunks, and joins those of a default risk charge.

use crate::v1::{DrcBook, DrcChunk, DrcResult, ExplainResult, LabelColumn, LoadingColumn};
use std::ops::Range;

impl DrcBook {
    /// The number of positions, going by the columns that a valid book cannot all lack.
    pub fn row_count(&self) -> usize {
        [
            self.seniority.len(),
            self.id.len(),
            self.market_value.len(),
            self.notional.len(),
            self.jump_to_default.len(),
        ]
        .into_iter()
        .fold(0, usize::max)
    }

    /// The same columns with these rows alone.
    pub fn rows(&self, rows: Range<usize>) -> Self {
        fn cut<T: Clone>(column: &[T], rows: &Range<usize>) -> Vec<T> {
            column[rows.start.min(column.len())..rows.end.min(column.len())].to_vec()
        }
        let loading = |column: &LoadingColumn| LoadingColumn {
            name: column.name.clone(),
            beta: cut(&column.beta, &rows),
            factor: cut(&column.factor, &rows),
        };
        let label = |column: &LabelColumn| LabelColumn {
            name: column.name.clone(),
            values: cut(&column.values, &rows),
        };
        Self {
            id: cut(&self.id, &rows),
            obligor: cut(&self.obligor, &rows),
            seniority: cut(&self.seniority, &rows),
            notional: cut(&self.notional, &rows),
            market_value: cut(&self.market_value, &rows),
            jump_to_default: cut(&self.jump_to_default, &rows),
            maturity: cut(&self.maturity, &rows),
            bucket: cut(&self.bucket, &rows),
            rating: cut(&self.rating, &rows),
            credit_risk_weight: cut(&self.credit_risk_weight, &rows),
            pd: cut(&self.pd, &rows),
            cds_spread: cut(&self.cds_spread, &rows),
            cds_recovery: cut(&self.cds_recovery, &rows),
            lgd: cut(&self.lgd, &rows),
            lgd_sd: cut(&self.lgd_sd, &rows),
            lgd_rho: cut(&self.lgd_rho, &rows),
            rho: cut(&self.rho, &rows),
            instrument: cut(&self.instrument, &rows),
            drc_class: cut(&self.drc_class, &rows),
            tranche: cut(&self.tranche, &rows),
            securitisation_risk_weight: cut(&self.securitisation_risk_weight, &rows),
            attachment: cut(&self.attachment, &rows),
            detachment: cut(&self.detachment, &rows),
            sts: cut(&self.sts, &rows),
            fund_mandate: cut(&self.fund_mandate, &rows),
            obligor_entity: cut(&self.obligor_entity, &rows),
            pd_rating: cut(&self.pd_rating, &rows),
            fault: cut(&self.fault, &rows),
            loadings: self.loadings.iter().map(loading).collect(),
            labels: self.labels.iter().map(label).collect(),
        }
    }
}

impl DrcResult {
    pub(crate) fn append(&mut self, chunk: DrcChunk) {
        let DrcChunk { standardised, groups, obligors, positions, contributions, candidates, rejects, jumps } =
            chunk;
        let Some(result) = (if standardised { self.standardised.as_deref_mut() } else { Some(self) }) else {
            return;
        };
        result.groups.extend(groups);
        result.rejects.extend(rejects);
        result.jumps.extend(jumps);
        result.candidates.extend(candidates);
        result.obligors.extend(obligors);
        result.positions.extend(positions);
        if let Some(measures) = result.measures.first_mut() {
            measures.contributions.extend(contributions);
        }
    }

    /// Whether either approach breaches a limit. Those of candidates do not count.
    pub fn is_breached(&self) -> bool {
        self.approaches().flat_map(|result| &result.limits).any(|limit| limit.breached)
    }

    /// The worst of its limits under either approach: `breached`, `undecided` or `within`. `None` if it has none.
    pub fn limit_outcome(&self) -> Option<&'static str> {
        let mut uses = self.approaches().flat_map(|result| &result.limits).peekable();
        uses.peek()?;
        Some(match (self.is_breached(), uses.any(|own| own.undecided)) {
            (true, _) => "breached",
            (false, true) => "undecided",
            (false, false) => "within",
        })
    }

    /// This charge, and then the standardised one if both were asked for.
    pub fn approaches(&self) -> impl Iterator<Item = &Self> + Clone {
        [self].into_iter().chain(self.standardised.as_deref())
    }
}

impl ExplainResult {
    /// This explanation, and then that of the standardised charge if both were asked for.
    pub fn approaches(&self) -> impl Iterator<Item = &Self> + Clone {
        [self].into_iter().chain(self.standardised.as_deref())
    }
}
