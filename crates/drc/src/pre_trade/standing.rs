//! The internal model's charge of a book or of one group, with what prices a change of it.

use super::portfolio::{GROUP, key};
use super::{Figure, Moved, Portfolio};
use crate::allocation::Allocation;
use crate::charge::floored;
use crate::{Engine, internal};
use foldhash::HashMap;
use lossfold_credit::analysis::what_if::{self, Repriced, Repricer, Shift};
use lossfold_credit::book::Edit;
use lossfold_credit::measure::Answer;
use lossfold_credit::query::Query;
use lossfold_run::Error;
use std::sync::Arc;

/// The charge that was last computed afresh, and each group's share of it.
struct Shares {
    charge: Figure,
    by_path: HashMap<Vec<String>, Figure>,
}

#[derive(Clone)]
enum Transforms {
    /// Most groups see no trade, so theirs are found only for the first.
    NotYet,
    Unsuited,
    Kept(Arc<Repricer>),
}

#[derive(Clone)]
pub struct Standing {
    /// `None` without positions.
    answer: Option<Arc<Answer>>,
    /// Only of a whole book that has groups.
    shares: Option<Arc<Shares>>,
    /// How far those have moved since, by the key of each group of the last level.
    shifts: Vec<(String, Shift)>,
    transforms: Transforms,
}

/// A standing after some trades.
pub struct Priced<'a> {
    before: &'a Standing,
    /// Its measures have their changes. `None` if no position is left.
    pub answer: Option<Answer>,
    shares: Option<NewShares>,
    /// Whether nothing had to be computed afresh.
    pub is_from_transforms: bool,
}

enum NewShares {
    Shifted(Vec<(String, Shift)>),
    Fresh(Standing),
}

fn charge_of(answer: Option<&Answer>) -> Figure {
    answer
        .map(|answer| floored(&answer.measures[0]))
        .map_or(Figure::exact(0.0), |(value, error)| Figure { value, error })
}

fn shift_of(shifts: &[(String, Shift)], path: &[String]) -> Shift {
    let (key, mut sum) = (key(path), Shift::default());
    shifts.iter().filter(|own| own.0.starts_with(&key)).for_each(|own| sum += &own.1);
    sum
}

impl Standing {
    /// Of a group, or with no path of the whole book. It is one of about `runs_left` that share the time.
    pub fn new(
        portfolio: Option<&Portfolio>,
        path: &[String],
        with_shares: bool,
        engine: &Engine,
        runs_left: usize,
    ) -> Result<Self, Error> {
        let mut standing =
            Self { answer: None, shares: None, shifts: Vec::new(), transforms: Transforms::Unsuited };
        let Some(portfolio) = portfolio else { return Ok(standing) };
        let Some(book) = portfolio.credit(&portfolio.rows(path))? else { return Ok(standing) };
        let hierarchy = &portfolio.hierarchy;
        let query = Query { contributions: with_shares && !hierarchy.is_empty(), ..engine.charge_query() };
        let mut answer = engine.aside(&book, &query, runs_left)?;
        if query.contributions {
            let charge = charge_of(Some(&answer));
            let (allocation, mut sums) =
                (Allocation::new(charge.value, &answer.measures[0]), vec![0.0; hierarchy.paths.len()]);
            for (row, share) in allocation.shares().enumerate() {
                hierarchy.groups_of(row).for_each(|group| sums[group] += share);
            }
            let shares = sums
                .into_iter()
                .zip(allocation.errors_by_group(hierarchy))
                .map(|(value, error)| Figure { value, error });
            standing.shares = Some(Arc::new(Shares {
                charge,
                by_path: hierarchy.paths.iter().cloned().zip(shares).collect(),
            }));
            let warning = allocation.warning();
            answer.warnings.extend(warning.map(str::to_owned));
            (answer.measures[0].contributions, answer.measures[0].contribution_errors) = Default::default();
        }
        Ok(Self { answer: Some(Arc::new(answer)), transforms: Transforms::NotYet, ..standing })
    }

    pub fn answer(&self) -> Option<&Answer> {
        self.answer.as_deref()
    }

    pub fn charge(&self) -> Figure {
        charge_of(self.answer())
    }

    /// Of a group within it.
    pub fn share(&self, path: &[String]) -> Figure {
        let Some(shares) = &self.shares else { return Figure::exact(0.0) };
        let (first, now) = (shares.by_path.get(path).copied().unwrap_or(Figure::exact(0.0)), self.charge());
        if self.shifts.is_empty() {
            return first;
        }
        let shift = shift_of(&self.shifts, path);
        let weight = first.value / shares.charge.value + shift.value();
        let error = || {
            let by_charge = (now.error? - shares.charge.error?).max(0.0);
            Some(
                first.error? * (now.value / shares.charge.value).max(1.0)
                    + shift.error() * now.value
                    + weight.abs() * by_charge,
            )
        };
        Figure { value: weight * now.value, error: error() }
    }

    pub fn bytes(&self) -> usize {
        let shares =
            self.shares.as_ref().map_or(0, |shares| 200 * shares.by_path.len()) + 200 * self.shifts.len();
        2048 + shares + if let Transforms::Kept(repricer) = &self.transforms { repricer.bytes() } else { 0 }
    }

    /// Whether [`Self::prepared`] has yet to be called.
    pub fn is_unprepared(&self) -> bool {
        matches!(self.transforms, Transforms::NotYet)
    }

    /// With its transforms. `portfolio` is the one that it was made of.
    pub fn prepared(&self, portfolio: &Portfolio, path: &[String], engine: &Engine) -> Result<Self, Error> {
        let (book, answer) =
            portfolio.credit(&portfolio.rows(path))?.zip(self.answer()).expect("it has positions");
        let (query, label) = (engine.query(internal::CONFIDENCE), self.shares.is_some().then_some(GROUP));
        let repricer = engine.watching(|watch| what_if::repricer(&book, &query, answer, label, watch))?;
        Ok(Self {
            transforms: repricer.map_or(Transforms::Unsuited, |kept| Transforms::Kept(kept.into())),
            ..self.clone()
        })
    }

    /// After a fill. `None` if that has to be computed afresh.
    pub fn after(&self, edit: &Edit, engine: &Engine) -> Result<Option<Self>, Error> {
        let Transforms::Kept(repricer) = &self.transforms else { return Ok(None) };
        let Some(changed) = engine.watching(|watch| repricer.after(edit, watch.untimed()))? else {
            return Ok(None);
        };
        let Some(shifts) = changed.shifts().or(self.shares.is_none().then(Vec::new)) else { return Ok(None) };
        let (answer, shares) = (Some(Arc::new(changed.answer().clone())), self.shares.clone());
        Ok(Some(Self { answer, shares, shifts, transforms: Transforms::Kept(changed.into()) }))
    }

    /// `afresh` gives the changed book's standing, if the transforms cannot show the change within the tolerance.
    pub fn price(
        &self,
        edit: Option<&Edit>,
        with_shares: bool,
        engine: &Engine,
        afresh: impl FnOnce() -> Result<Self, Error>,
    ) -> Result<Priced<'_>, Error> {
        let priced = |answer, shares, is_from_transforms| {
            Ok(Priced { before: self, answer, shares, is_from_transforms })
        };
        let Some(edit) = edit else { return priced(self.answer().cloned(), None, true) };
        let shown = match &self.transforms {
            Transforms::Kept(repricer) => engine.watching(|watch| repricer.price(edit, watch.untimed()))?,
            Transforms::NotYet | Transforms::Unsuited => None,
        };
        let (mut shown, shifts) =
            shown.map_or((None, None), |Repriced { answer, shifts }| (Some(answer), shifts));
        let close = shown.take_if(|shown| shown.meets_tolerance_in_changes());
        let close =
            close.map(|shown| Answer { converged: self.answer().is_some_and(|own| own.converged), ..shown });
        if close.is_some() && (shifts.is_some() || !with_shares || self.shares.is_none()) {
            return priced(close, shifts.map(NewShares::Shifted), true);
        }
        let fresh = afresh()?;
        let compared = || {
            let mut answer = fresh.answer()?.clone();
            self.answer().inspect(|before| what_if::compare(&mut answer, before, shown.as_ref()));
            answer.converged &= self.answer().is_none_or(|before| before.converged);
            Some(answer)
        };
        priced(close.or_else(compared), Some(NewShares::Fresh(fresh)), false)
    }
}

impl Priced<'_> {
    pub fn charge(&self) -> Moved {
        let (before, after) = (self.before.charge(), charge_of(self.answer.as_ref()));
        match self.answer.as_ref().map(|answer| (answer.measures[0].value_at_risk, answer.measures[0].change))
        {
            Some((var, Some(change))) => {
                // A book that gains even at the quantile has no charge.
                let own = change.value.value_at_risk;
                let value = if var >= 0.0 && var >= own { own } else { var.max(0.0) - (var - own).max(0.0) };
                Moved {
                    after,
                    change: Figure { value, error: change.error.map(|error| error.value_at_risk) },
                }
            }
            _ if self.shares.is_none() => Moved::not(before),
            _ => Moved::between(before, after),
        }
    }

    pub fn share(&self, path: &[String]) -> Moved {
        let (before, charge) = (self.before.share(path), self.charge());
        match &self.shares {
            None => Moved::not(before),
            Some(NewShares::Fresh(fresh)) => {
                let (own, all) = (fresh.share(path), fresh.charge().value);
                let scale = if all > 0.0 { charge.after.value / all } else { 1.0 };
                let error = own.error.map(|error| error + (own.value * (scale - 1.0)).abs());
                Moved::between(before, Figure { value: scale * own.value, error })
            }
            Some(NewShares::Shifted(shifts)) => {
                let (shift, all) = (shift_of(shifts, path), self.before.charge().value);
                let value = before.value / all * charge.change.value + shift.value() * charge.after.value;
                let error = before.error.zip(charge.change.error).map(|(own, of_change)| {
                    (own * charge.change.value.abs() + before.value.abs() * of_change) / all
                        + shift.error() * charge.after.value
                });
                let after = Figure {
                    value: before.value + value,
                    error: before.error.zip(error).map(|(own, more)| own + more),
                };
                Moved { after, change: Figure { value, error } }
            }
        }
    }
}
