//! The default risk charge of one trading book.

use super::run::{Run, invalid};
use super::several::{self, Accuracy, Computed};
use super::task::{Outcome, Task};
use super::{request, response};
use crate::books;
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{self, DrcChunk, DrcQuery};
use lossfold_credit::book::Groups;
use lossfold_drc::input::{Positions, Terms};
use lossfold_drc::{Adjustment, Approach, Book, Bucket, Charge, Question, Rules};
use lossfold_run::Violations;
use prost::Message;
use tonic::Status;

pub(super) struct Drc {
    query: DrcQuery,
    /// Set once it is identified.
    input_hash: String,
}

impl Drc {
    pub fn new(query: Option<DrcQuery>) -> Self {
        Self { query: query.unwrap_or_default(), input_hash: String::new() }
    }

    fn rows(&self) -> usize {
        self.query.book.as_ref().map_or(0, v1::DrcBook::row_count)
    }
}

impl Task for Drc {
    fn is_small(&self) -> bool {
        several::is_small(self.rows())
    }

    fn identify(&mut self) -> blake3::Hash {
        several::identify(
            "drc",
            &mut self.query,
            |query| (&mut query.time_limit_seconds, &mut query.pass_limit),
            &mut self.input_hash,
        )
    }

    fn memory(&self, workers: u64) -> u64 {
        // The book is held as it came and as the engine takes it, and each approach lists every position.
        let (rows, bytes) = (self.rows(), self.query.encoded_len() as u64);
        (64 << 10) + 2 * books::memory_of(rows, bytes) + rows as u64 * (1300 + 100 * workers)
    }

    fn run(self: Box<Self>, run: &Run) -> Result<Outcome, Status> {
        let DrcQuery {
            book,
            terms,
            model,
            tolerance,
            time_limit_seconds,
            method,
            cubature,
            seed,
            pass_limit,
            contributions,
            group_by,
            stand_alone,
            smoothing,
            history,
            pmf,
        } = self.query;
        let (terms, model) = (
            self::terms(terms.unwrap_or_default()).map_err(invalid)?,
            request::model(model.unwrap_or_default()),
        );
        let book = Book::new(positions(book.unwrap_or_default()), &terms).map_err(invalid)?;
        let groups = (!group_by.is_empty()).then(|| book.groups(&group_by)).transpose().map_err(invalid)?;
        let groups = groups.as_ref();
        let question = Question {
            terms,
            model: &model,
            contributions,
            groups,
            stand_alone,
            smoothing,
            history: &history,
            pmf,
        };
        let accuracy = Accuracy { tolerance, time_limit_seconds, method, cubature, seed, pass_limit };
        let Computed { found: charges, mut audit, converged, .. } =
            several::compute(run, accuracy, self.input_hash, |engine| {
                lossfold_drc::compute(&book, &question, engine)
            })?;
        let (answer, seconds) = (charges[0].answer.as_ref(), run.took().as_secs_f64());
        audit.passes = answer.map_or(0, |answer| answer.passes);
        tracing::info!(
            positions = charges[0].positions.len(),
            approach = terms.approach.name(),
            converged,
            seconds,
            "computed"
        );

        let cut_short = audit.cut_short;
        let mut results = charges.iter().map(|charge| summary(charge, terms.rules, run));
        let first = results.next().expect("every approach has a charge");
        let result = v1::DrcResult {
            standardised: results.next().map(Box::new),
            audit: Some(audit),
            converged,
            ..first
        };
        let mut events = vec![Kind::Drc(result)];
        for (place, charge) in charges.iter().enumerate() {
            events.extend(lists(charge, &book, groups, place > 0).into_iter().map(Kind::DrcDetails));
        }
        events.extend(
            answer
                .iter()
                .flat_map(|answer| &answer.pmf)
                .flat_map(|pmf| response::pmf_chunks(&pmf.losses, &pmf.probabilities))
                .map(Kind::Pmf),
        );
        Ok(Outcome { events, converged, cut_short })
    }
}

pub(crate) fn terms(terms: v1::DrcTerms) -> Result<Terms, Violations> {
    let v1::DrcTerms { approach, rules, sixty_day_equities, three_month_equities } = terms;
    Ok(Terms {
        approach: Approach::named(&approach)?,
        rules: Rules::named(&rules)?,
        sixty_day_equities,
        three_month_equities,
    })
}

pub(crate) fn positions(book: v1::DrcBook) -> Positions {
    let v1::DrcBook {
        id,
        obligor,
        seniority,
        notional,
        market_value,
        jump_to_default,
        maturity,
        bucket,
        rating,
        credit_risk_weight,
        pd,
        cds_spread,
        cds_recovery,
        lgd,
        lgd_sd,
        lgd_rho,
        rho,
        loadings,
        instrument,
        labels,
    } = book;
    let shared = request::positions(v1::Book { loadings, labels, ..v1::Book::default() });
    Positions {
        id,
        obligor,
        seniority,
        notional,
        market_value,
        jump_to_default,
        maturity,
        bucket,
        rating,
        credit_risk_weight,
        pd,
        cds_spread,
        cds_recovery,
        lgd,
        lgd_sd,
        lgd_rho,
        rho,
        loadings: shared.loadings,
        instrument,
        labels: shared.labels,
    }
}

/// The result without its long lists.
fn summary(charge: &Charge, rules: Rules, run: &Run) -> v1::DrcResult {
    let bucket = |(bucket, sum): (Bucket, &lossfold_drc::standardised::BucketSum)| v1::DrcBucket {
        id: bucket.name().to_owned(),
        charge: sum.charge(),
        net_long: sum.net_long,
        net_short: sum.net_short,
        hedge_benefit_ratio: sum.hedge_benefit_ratio(),
        weighted_long: sum.weighted_long,
        weighted_short: sum.weighted_short,
    };
    let adjustment = |adjustment: Adjustment| v1::DrcAdjustment {
        id: adjustment.id().to_owned(),
        description: adjustment.description().to_owned(),
        rule: adjustment.rule(rules).to_owned(),
        position_count: charge.positions.iter().filter(|position| position.applied.has(adjustment)).count()
            as u32,
    };
    let risk = charge.answer.as_ref().map(|answer| response::result(answer, &[], run.took()));
    let approach = if risk.is_some() { Approach::Internal } else { Approach::Standardised };
    let (expected_loss, risk) = (risk.as_ref().map(|risk| risk.expected_loss), risk.unwrap_or_default());
    v1::DrcResult {
        charge: charge.amount,
        charge_error: charge.error,
        approach: approach.name().to_owned(),
        rules: rules.name().to_owned(),
        capital: charge.capital.map(|capital| v1::DrcCapital {
            amount: capital.amount,
            average: capital.average,
            week_count: capital.weeks as u32,
        }),
        buckets: Bucket::ALL.into_iter().zip(&charge.buckets).map(bucket).collect(),
        measures: risk.measures,
        expected_loss,
        adjustments: Adjustment::all().map(adjustment).filter(|listed| listed.position_count > 0).collect(),
        warnings: charge.warnings.clone(),
        converged: true,
        compute_seconds: run.took().as_secs_f64(),
        method: risk.method,
        plan: risk.plan,
        ..v1::DrcResult::default()
    }
}

fn lists(charge: &Charge, book: &Book, groups: Option<&Groups>, standardised: bool) -> Vec<DrcChunk> {
    let labels = groups.iter().flat_map(|groups| &groups.labels);
    let group = |(id, group): (&String, &lossfold_drc::Group)| {
        let lossfold_drc::Group { charge, charge_error, stand_alone, stand_alone_error } = *group;
        v1::DrcGroup { id: id.clone(), charge, charge_error, stand_alone, stand_alone_error }
    };
    let obligor = |(place, obligor): (usize, &lossfold_drc::Obligor)| {
        let lossfold_drc::Obligor {
            risk_weight,
            pd,
            gross_long,
            gross_short,
            net_long,
            net_short,
            charge,
            charge_error,
        } = *obligor;
        let (id, bucket) =
            (book.obligor(place).into_owned(), book.bucket(place).map_or("", Bucket::name).to_owned());
        v1::DrcObligor {
            id,
            bucket,
            risk_weight,
            pd,
            gross_long,
            gross_short,
            net_long,
            net_short,
            charge,
            charge_error,
        }
    };
    let position = |(row, position): (usize, &lossfold_drc::Position)| {
        let lossfold_drc::Position { lgd, jump_to_default, term, charge, charge_error, applied } = *position;
        v1::DrcPosition {
            id: book.id(row).into_owned(),
            obligor: book.obligor(book.obligor_of(row)).into_owned(),
            seniority: book.seniority(row).name().to_owned(),
            lgd,
            jump_to_default,
            term,
            charge,
            charge_error,
            adjustments: applied.iter().map(|adjustment| adjustment.id().to_owned()).collect(),
        }
    };
    let found = charge
        .answer
        .iter()
        .map(|answer| &answer.measures[0])
        .filter(|found| !found.contributions.is_empty());
    let shares = found.flat_map(|found| response::contributions(found, |row| book.id(row), groups));

    let (empty, mut chunks) = (|| DrcChunk { standardised, ..DrcChunk::default() }, Vec::new());
    let parts = response::in_chunks(labels.zip(&charge.groups).map(group));
    chunks.extend(parts.map(|groups| DrcChunk { groups, ..empty() }));
    let parts = response::in_chunks(charge.obligors.iter().enumerate().map(obligor));
    chunks.extend(parts.map(|obligors| DrcChunk { obligors, ..empty() }));
    let parts = response::in_chunks(charge.positions.iter().enumerate().map(position));
    chunks.extend(parts.map(|positions| DrcChunk { positions, ..empty() }));
    chunks.extend(response::in_chunks(shares).map(|contributions| DrcChunk { contributions, ..empty() }));
    chunks
}
