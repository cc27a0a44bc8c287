//! From a charge to its messages.

use crate::compute::response;
use crate::compute::run::Run;
use lossfold_api::v1::{self, DrcChunk};
use lossfold_drc::standardised::{Buckets, Step};
use lossfold_drc::{
    Adjustment, Approach, Book, Charge, DrcClass, Hierarchy, IsWanted, Jumps, Reject, Rules, Stressed,
};

/// The result without its positions, obligors and groups.
pub fn summary(charge: &Charge, rules: &Rules, run: &Run) -> v1::DrcResult {
    let adjustment = |adjustment: Adjustment| v1::DrcAdjustment {
        id: adjustment.id().to_owned(),
        description: adjustment.description(rules),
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
        capital: charge.capital.map(|capital| v1::DrcCapital {
            amount: capital.amount,
            average: capital.average,
            week_count: capital.weeks as u32,
        }),
        buckets: buckets(&charge.buckets),
        classes: if approach == Approach::Standardised { classes(&charge.buckets) } else { Vec::new() },
        stresses: charge.stresses.iter().map(stressed).collect(),
        jumps: charge.jumps.iter().cloned().map(jumps).collect(),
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

fn stressed(Stressed { id, charge }: &Stressed) -> v1::DrcStressedCharge {
    let (after, change) = (charge.after, charge.change);
    v1::DrcStressedCharge {
        id: id.clone(),
        charge: after.value,
        charge_error: after.error,
        change: change.value,
        change_error: change.error,
    }
}

fn jumps(Jumps { by, id, long, short, count }: Jumps) -> v1::DrcJumps {
    v1::DrcJumps { by: by.to_owned(), id, gross_long: long, gross_short: short, position_count: count as u32 }
}

pub fn reject(Reject { row, id, reason, gross, .. }: Reject) -> v1::DrcReject {
    v1::DrcReject { row: row as u32, id, reason, gross_amount: gross }
}

fn class_name(class: DrcClass) -> Option<String> {
    (class != DrcClass::default()).then(|| class.name().to_owned())
}

pub fn classes(buckets: &Buckets) -> Vec<v1::DrcClass> {
    DrcClass::ALL
        .map(|class| v1::DrcClass { id: class.name().to_owned(), charge: buckets.class_charge(class) })
        .into()
}

pub fn buckets(buckets: &Buckets) -> Vec<v1::DrcBucket> {
    let bucket = |Step { bucket, sum, ratio, charge, .. }: Step| v1::DrcBucket {
        id: bucket.name().into_owned(),
        charge,
        net_long: sum.net_long,
        net_short: sum.net_short,
        hedge_benefit_ratio: ratio,
        weighted_long: sum.weighted_long,
        weighted_short: sum.weighted_short,
        drc_class: class_name(bucket.class()),
    };
    buckets.steps().map(bucket).collect()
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

/// Moves a result's groups, candidates, rejects and jumps into chunks.
pub fn chunks(result: &mut v1::DrcResult, standardised: bool) -> Vec<DrcChunk> {
    let empty = || DrcChunk { standardised, ..DrcChunk::default() };
    let groups =
        response::in_chunks(std::mem::take(&mut result.groups)).map(|groups| DrcChunk { groups, ..empty() });
    let candidates = response::in_chunks(std::mem::take(&mut result.candidates));
    let rejects = response::in_chunks(std::mem::take(&mut result.rejects))
        .map(|rejects| DrcChunk { rejects, ..empty() });
    let jumps =
        response::in_chunks(std::mem::take(&mut result.jumps)).map(|jumps| DrcChunk { jumps, ..empty() });
    groups
        .chain(candidates.map(|candidates| DrcChunk { candidates, ..empty() }))
        .chain(rejects)
        .chain(jumps)
        .collect()
}

/// The obligors, the positions and their contributions.
pub fn lists(charge: &Charge, book: &Book, hierarchy: &Hierarchy, standardised: bool) -> Vec<DrcChunk> {
    // In the internal model a subsidiary is one obligor with its parent.
    let is_internal = charge.answer.is_some();
    let name = |row: usize| {
        if is_internal { book.obligor(book.obligor_of(row)) } else { book.entity(row) }.into_owned()
    };
    let obligor = |obligor: &lossfold_drc::Obligor| {
        let lossfold_drc::Obligor {
            row,
            risk_weight,
            pd,
            gross_long,
            gross_short,
            net_long,
            net_short,
            charge,
            charge_error,
        } = *obligor;
        v1::DrcObligor {
            id: name(row),
            bucket: book.bucket(row).map(|bucket| bucket.name().into_owned()).unwrap_or_default(),
            drc_class: class_name(book.class(row)).filter(|_| pd.is_none()),
            tranche: book.tranche(row).filter(|_| !is_internal).map(str::to_owned),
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
        let lossfold_drc::Position { lgd, jump_to_default, term, risk_weight, charge, charge_error, applied } =
            *position;
        v1::DrcPosition {
            id: book.id(row).into_owned(),
            obligor: name(row),
            seniority: book.seniority(row).to_owned(),
            groups: hierarchy.path_of(row).to_vec(),
            drc_class: class_name(book.class(row)),
            tranche: book.tranche(row).map(str::to_owned),
            risk_weight,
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
    let shares = found
        .flat_map(|found| response::contributions(found, |row| book.id(row), hierarchy.leaves().as_ref()));

    let (empty, mut chunks) = (|| DrcChunk { standardised, ..DrcChunk::default() }, Vec::new());
    let parts = response::in_chunks(charge.obligors.iter().map(obligor));
    chunks.extend(parts.map(|obligors| DrcChunk { obligors, ..empty() }));
    let parts = response::in_chunks(charge.positions.iter().enumerate().map(position));
    chunks.extend(parts.map(|positions| DrcChunk { positions, ..empty() }));
    chunks.extend(response::in_chunks(shares).map(|contributions| DrcChunk { contributions, ..empty() }));
    chunks
}
