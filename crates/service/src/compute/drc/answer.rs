//! From a charge to its messages.

use crate::compute::response;
use crate::compute::run::Run;
use lossfold_api::v1::{self, DrcChunk};
use lossfold_credit::book::Groups;
use lossfold_drc::standardised::BucketSum;
use lossfold_drc::{Adjustment, Approach, Book, Bucket, Charge, Hierarchy, IsWanted, Rules};

/// The result without its long lists.
pub fn summary(charge: &Charge, rules: Rules, run: &Run) -> v1::DrcResult {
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
        buckets: buckets(&charge.buckets),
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

pub fn buckets(sums: &[BucketSum]) -> Vec<v1::DrcBucket> {
    let bucket = |(bucket, sum): (Bucket, &BucketSum)| v1::DrcBucket {
        id: bucket.name().to_owned(),
        charge: sum.charge(),
        net_long: sum.net_long,
        net_short: sum.net_short,
        hedge_benefit_ratio: sum.hedge_benefit_ratio(),
        weighted_long: sum.weighted_long,
        weighted_short: sum.weighted_short,
    };
    Bucket::ALL.into_iter().zip(sums).map(bucket).collect()
}

/// A group with no figures yet. Only one of several levels has its depth.
pub fn group_at(path: &[String], levels: usize) -> v1::DrcGroup {
    let depth = (levels > 1).then_some(path.len() as u32 - 1);
    v1::DrcGroup { id: Hierarchy::id(path), depth, ..v1::DrcGroup::default() }
}

pub fn groups(charge: &Charge, hierarchy: &Hierarchy, is_visible: IsWanted) -> Vec<v1::DrcGroup> {
    let levels = hierarchy.paths.iter().map(Vec::len).max().unwrap_or(0);
    let group = |(path, group): (&Vec<String>, &lossfold_drc::Group)| {
        let lossfold_drc::Group { charge, charge_error, stand_alone, stand_alone_error } = *group;
        v1::DrcGroup { charge, charge_error, stand_alone, stand_alone_error, ..group_at(path, levels) }
    };
    hierarchy.paths.iter().zip(&charge.groups).filter(|own| is_visible(own.0)).map(group).collect()
}

/// Moves a result's groups and candidates into chunks.
pub fn chunks(result: &mut v1::DrcResult, standardised: bool) -> Vec<DrcChunk> {
    let empty = || DrcChunk { standardised, ..DrcChunk::default() };
    let groups =
        response::in_chunks(std::mem::take(&mut result.groups)).map(|groups| DrcChunk { groups, ..empty() });
    let candidates = response::in_chunks(std::mem::take(&mut result.candidates));
    groups.chain(candidates.map(|candidates| DrcChunk { candidates, ..empty() })).collect()
}

/// The obligors, the positions and their contributions.
pub fn lists(charge: &Charge, book: &Book, groups: Option<&Groups>, standardised: bool) -> Vec<DrcChunk> {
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
    let parts = response::in_chunks(charge.obligors.iter().enumerate().map(obligor));
    chunks.extend(parts.map(|obligors| DrcChunk { obligors, ..empty() }));
    let parts = response::in_chunks(charge.positions.iter().enumerate().map(position));
    chunks.extend(parts.map(|positions| DrcChunk { positions, ..empty() }));
    chunks.extend(response::in_chunks(shares).map(|contributions| DrcChunk { contributions, ..empty() }));
    chunks
}
