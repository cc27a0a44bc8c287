//! What is refused or doubted in trades, before any of them is priced.

use super::{Outline, PreTrade, Traded, limits};
use crate::compute::request::in_trades;
use lossfold_credit::book::doubts;
use lossfold_drc::pre_trade::Totals;
use lossfold_drc::{Approach, Hierarchy, IsWanted};
use lossfold_live::{Change, Trades};
use lossfold_run::{Error, Quoted, Violations};
use std::collections::{BTreeSet, HashMap, HashSet};

/// The groups and limits of all candidates together.
const MOST_FIGURES: usize = 1_000_000;

fn groups_with_positions(totals: &Totals) -> impl Iterator<Item = Vec<String>> {
    totals.paths().into_iter().filter(|path| totals.has_positions(path)).map(<[_]>::to_vec)
}

/// A trade in a misspelt group would pass the limit of the true one.
fn doubt_groups(
    known: &HashSet<Vec<String>>,
    all: &HashSet<Vec<String>>,
    is_visible: IsWanted,
) -> Option<String> {
    let spelling = |path: &[String]| Vec::from_iter(path.iter().map(|own| lossfold_vocabulary::key(own)));
    let new = HashMap::<_, _>::from_iter(
        BTreeSet::from_iter(all.difference(known)).into_iter().map(|path| (spelling(path), path)),
    );
    let visible = known.iter().filter(|path| !new.is_empty() && is_visible(path));
    let (old, new) = visible.filter_map(|path| Some((path, new.get(&spelling(path))?))).min()?;
    let (old, new) = (Hierarchy::id(old), Hierarchy::id(new));
    Some(format!(
        "{} and {} count as two groups. Spell them alike if they are one.",
        Quoted(&old),
        Quoted(&new)
    ))
}

impl PreTrade<'_> {
    /// What each candidate does, with the doubts about them all.
    pub(super) fn changes(&self, trades: &mut Trades) -> Result<(Vec<Change>, Vec<String>), Error> {
        let asked = self.asked;
        if asked.terms.approach == Approach::Standardised {
            self.version.drop_unknown_loadings(trades);
        }
        let mut doubts = self.version.complete(trades, asked.scope).map_err(in_trades)?;
        let changes = self.version.changes(trades, asked.scope, "trade").map_err(in_trades)?;
        doubts.extend(doubts::about_pairs(changes.iter().flat_map(|change| self.version.lookalikes(change))));
        let unconverted = changes.iter().filter(|_| asked.rates.is_empty());
        doubts.extend(unconverted.filter_map(|change| self.version.doubt_currency(change)).take(1));
        self.check(&changes, &doubts)?;
        Ok((changes, doubts))
    }

    /// Checks the groups that the book would have, and returns the last of the changes as it was checked.
    pub(super) fn check_groups<'c>(
        &self,
        changes: &'c [Change],
        outline: &Outline,
        doubts: &mut Vec<String>,
    ) -> Result<Option<Traded<'c>>, Error> {
        let asked = self.asked;
        let mut groups = HashSet::from_iter(groups_with_positions(&outline.totals));
        let known = groups.clone();
        // All are checked before any is priced. Only the last is kept, since there may be thousands.
        let mut last = None;
        for change in changes {
            let traded = last.insert(self.traded(change, outline)?);
            groups.extend(groups_with_positions(&traded.totals));
            let own = traded.exchange.0[1].iter().flat_map(|after| &after.warnings[0]);
            doubts.extend(own.take(12usize.saturating_sub(doubts.len())).cloned());
        }
        groups.retain(|path| (asked.is_visible)(path));
        if let Some(doubt) = doubt_groups(&known, &groups, asked.is_visible) {
            if asked.model.strict {
                return Err(Violations::one("what_if.positions", doubt).into());
            }
            doubts.push(doubt);
        }
        limits::check(asked.limits, groups.iter().map(|path| Hierarchy::id(path)))?;
        asked.terms.check_stand_alone(asked.stand_alone.then_some(groups.len()), !asked.labels.is_empty())?;
        let figures = changes.len() * (groups.len() + asked.limits.len());
        if figures > MOST_FIGURES {
            let problem = format!(
                "the candidates have {figures} groups and limits in all, and the limit is {MOST_FIGURES}; price them in several calls"
            );
            return Err(Violations::one("what_if.candidate", problem).into());
        }

        Ok(last)
    }

    fn check(&self, changes: &[Change], doubts: &[String]) -> Result<(), Violations> {
        let (asked, mut faults, most) =
            (self.asked, Violations::default(), lossfold_credit::limits::CANDIDATES);
        if changes.len() > most {
            faults.add(
                "what_if.candidate",
                format!(
                    "there are {} candidates and the limit is {most}; price them in several calls",
                    changes.len()
                ),
            );
        }
        // A trade in no group would pass every limit of a group.
        for label in asked.labels.iter().filter(|label| self.version.labels().any(|own| own == *label)) {
            if let Some(row) = changes.iter().find_map(|change| change.without_label(label)) {
                let problem = format!(
                    "row {}: the trade has no {}; give it one, since the charge is split by that",
                    row + 1,
                    Quoted(label)
                );
                faults.add(format!("what_if.positions.labels[{row}]"), problem);
            }
        }
        if asked.largest_size && !changes.iter().all(Change::only_adds) {
            faults.add("largest_size", "some trades replace or remove positions, which cannot be done several times; give new positions only");
        }
        doubts.iter().filter(|_| asked.model.strict).for_each(|doubt| faults.add("what_if.positions", doubt));
        faults.check()
    }
}
