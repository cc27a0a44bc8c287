//! The charges of a book and its groups after some trades, from what is kept of each.

mod checks;

use super::{Asked, answer, input, limits};
use crate::compute::follow::{Followed, Follower, Next, Track};
use crate::compute::response;
use lossfold_api::v1::{DrcCandidate, DrcGroup, DrcResult};
use lossfold_drc::pre_trade::{Exchange, Figure, Moved, Portfolio, Setting, Standing, Totals};
use lossfold_drc::{Approach, Engine, Hierarchy};
use lossfold_live::{Change, Excerpt, Trades, Version};
use lossfold_run::{Error, Quoted, Violations};
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

/// The whole book may take half of the time that is left, where stand-alone charges follow.
const RUNS_WITH_GROUPS: usize = 8;

pub struct PreTrade<'a> {
    asked: &'a Asked<'a>,
    version: Version<'a>,
    follower: &'a Follower<'a>,
    engine: &'a Engine<'a>,
    /// The whole book at the last step that was needed, and the obligors of each fill.
    whole: RefCell<Option<(u32, Rc<Option<Portfolio>>)>>,
    fills: RefCell<HashMap<u32, Option<Rc<Exchange>>>>,
    standings: RefCell<HashMap<Vec<String>, Followed<Standing>>>,
    /// Whether the time limit has left out a stand-alone charge.
    lacks_groups: Cell<bool>,
}

/// The groups of a book with their standardised sums, and the warnings of each approach about it.
#[derive(Clone)]
struct Outline {
    totals: Totals,
    warnings: Arc<[Vec<String>; 2]>,
}

struct OutlineTrack<'a>(&'a PreTrade<'a>);

/// Of a group, or with no path of the whole book.
struct StandingTrack<'a>(&'a PreTrade<'a>, &'a [String], usize);

/// One candidate's trades, checked.
struct Traded<'a> {
    change: &'a Change,
    exchange: Exchange,
    totals: Totals,
    whole: OnceCell<Option<Portfolio>>,
}

impl Track for OutlineTrack<'_> {
    type State = Outline;

    fn start(&self, step: u32) -> Result<Outline, Error> {
        let whole = self.0.whole(step)?;
        let whole = whole.as_ref().as_ref().expect("a whole book has rows");
        Ok(Outline { totals: Totals::new(whole), warnings: Arc::new(whole.warnings.clone()) })
    }

    fn advance(&self, outline: &Outline, _: u32, step: u32) -> Result<Next<Outline>, Error> {
        let changed = |fill: Rc<Exchange>| Outline {
            totals: outline.totals.after(&fill),
            warnings: outline.warnings.clone(),
        };
        Ok(self.0.fill(step).map(changed).map_or(Next::Lost, Next::Changed))
    }

    fn bytes(outline: &Outline) -> usize {
        outline.totals.bytes()
    }

    fn is_complete(&self) -> bool {
        true
    }
}

impl StandingTrack<'_> {
    fn prepared(&self, standing: &Standing, anchor: u32) -> Result<Option<Standing>, Error> {
        let Self(own, path, _) = self;
        let prepare = || {
            standing.prepared(own.whole(anchor)?.as_ref().as_ref().expect("it has rows"), path, own.engine)
        };
        standing.is_unprepared().then(prepare).transpose()
    }
}

impl Track for StandingTrack<'_> {
    type State = Standing;

    fn start(&self, step: u32) -> Result<Standing, Error> {
        let Self(own, path, runs_left) = self;
        Standing::new(own.whole(step)?.as_ref().as_ref(), path, path.is_empty(), own.engine, *runs_left)
    }

    fn advance(&self, standing: &Standing, anchor: u32, step: u32) -> Result<Next<Standing>, Error> {
        let Self(own, path, _) = self;
        let Some(fill) = own.fill(step).filter(|_| !own.engine.gives_up()) else { return Ok(Next::Lost) };
        let Some(edit) = fill.edit(path)? else { return Ok(Next::Same) };
        let prepared = self.prepared(standing, anchor)?;
        Ok(prepared.as_ref().unwrap_or(standing).after(&edit, own.engine)?.map_or(Next::Lost, Next::Changed))
    }

    fn bytes(standing: &Standing) -> usize {
        standing.bytes()
    }

    fn is_complete(&self) -> bool {
        !self.0.engine.was_cut_short()
    }
}

impl<'a> PreTrade<'a> {
    pub fn new(
        asked: &'a Asked<'a>,
        version: Version<'a>,
        follower: &'a Follower<'a>,
        engine: &'a Engine<'a>,
    ) -> Self {
        let (whole, fills, standings, lacks_groups) = Default::default();
        Self {
            asked,
            version: version.at(follower.step),
            follower,
            engine,
            whole,
            fills,
            standings,
            lacks_groups,
        }
    }

    fn portfolio(&self, rows: Excerpt, is_whole: bool) -> Result<Option<Portfolio>, Violations> {
        let Asked { terms, model, rates, labels, .. } = self.asked;
        Portfolio::new(input::excerpt(rows, is_whole), Setting { terms, model, rates, labels })
    }

    fn exchange(&self, [before, after]: [Excerpt; 2]) -> Result<Exchange, Violations> {
        Ok(Exchange([self.portfolio(before, false)?, self.portfolio(after, false)?]))
    }

    fn whole(&self, step: u32) -> Result<Rc<Option<Portfolio>>, Violations> {
        if let Some((_, whole)) = self.whole.borrow().as_ref().filter(|known| known.0 == step) {
            return Ok(whole.clone());
        }
        let rows = self.version.at(step).whole();
        let (matured, mut whole) = (super::matured_warning(rows.matured), self.portfolio(rows, true)?);
        whole
            .iter_mut()
            .flat_map(|whole| &mut whole.warnings)
            .for_each(|warnings| warnings.extend(matured.clone()));
        let whole = Rc::new(whole);
        self.whole.replace(Some((step, whole.clone())));
        Ok(whole)
    }

    /// `None` if it does not suit these terms. The whole book will then show why.
    fn fill(&self, step: u32) -> Option<Rc<Exchange>> {
        let lower = || self.exchange(self.version.at(step).touched_by_last_fill()).ok().map(Rc::new);
        self.fills.borrow_mut().entry(step).or_insert_with(lower).clone()
    }

    /// With its transforms, if it `is_traded`.
    fn standing(&self, path: &[String], is_traded: bool, runs_left: usize) -> Result<Arc<Standing>, Error> {
        let (track, mut known) = (StandingTrack(self, path, runs_left), self.standings.borrow_mut());
        if !known.contains_key(path) {
            let labels = if path.is_empty() { self.asked.labels } else { &self.asked.labels[..path.len()] };
            known.insert(
                path.to_vec(),
                self.follower.follow(&format!("internal {labels:?} {path:?}"), &track)?,
            );
        }
        let followed = known.get_mut(path).expect("it was just found");
        if let Some(prepared) =
            is_traded.then(|| track.prepared(&followed.state, followed.anchor)).transpose()?.flatten()
        {
            self.follower.replace(followed, prepared, &track);
        }
        Ok(followed.state.clone())
    }

    fn traded<'c>(&self, change: &'c Change, outline: &Outline) -> Result<Traded<'c>, Violations> {
        let exchange = self.exchange(self.version.touched_by(change))?;
        Ok(Traded { change, totals: outline.totals.after(&exchange), exchange, whole: OnceCell::new() })
    }

    /// A result for each approach, and the one change unless the trades are candidates.
    pub fn answer(&self, mut trades: Trades) -> Result<(Vec<DrcResult>, Option<Change>), Error> {
        let asked = self.asked;
        let outline = self
            .follower
            .follow(&format!("{:?} {:?}", asked.terms.approach, asked.labels), &OutlineTrack(self))?
            .state;
        let (mut changes, mut doubts) = self.changes(&mut trades)?;
        let last = self.check_groups(&changes, &outline, &mut doubts)?;
        let approaches =
            [Approach::Internal, Approach::Standardised].into_iter().zip(outline.warnings.iter());
        let approaches = approaches.filter(|own| [own.0, Approach::Both].contains(&asked.terms.approach));
        let result =
            |(approach, of_book): (Approach, &Vec<String>)| {
                let mut result = match last.as_ref().filter(|_| trades.candidate.is_empty()) {
                    Some(traded) => self.with_limits(approach, &outline, Some(traded))?,
                    None => self.with_candidates(approach, &outline, &changes)?,
                };
                let about_book = of_book.iter().cloned().chain(std::mem::take(&mut result.warnings));
                result.warnings = about_book.filter(|_| !asked.is_restricted).collect();
                result.warnings.extend(doubts.iter().map(|doubt| format!("In the trades: {doubt}")));
                result.warnings.extend(self.shortfalls(
                    &result,
                    &changes[..changes.len() * usize::from(!trades.candidate.is_empty())],
                ));
                Ok(result)
            };
        let results = approaches.map(result).collect::<Result<_, Error>>()?;
        drop(last);
        Ok((results, changes.pop().filter(|_| trades.candidate.is_empty())))
    }

    fn shortfalls(&self, result: &DrcResult, candidates: &[Change]) -> Vec<String> {
        let (priced, all) = (result.candidates.len(), candidates.len());
        let sizes = result
            .candidates
            .iter()
            .map(|own| own.largest_size)
            .chain(candidates.is_empty().then_some(result.largest_size));
        let warnings = [
            candidates.get(priced).map(|first| {
                let first = Quoted(&first.candidate);
                format!("The time limit ended with {priced} of the {all} candidates priced. Those from {first} on are not in the result; allow more time.")
            }),
            self.lacks_groups.get().then(|| "The time limit ended before all stand-alone charges were computed, so some are left out.".to_owned()),
            (!result.converged).then(|| "The tolerance was not met for some of the figures. The stated errors hold.".to_owned()),
            (self.asked.largest_size && sizes.into_iter().any(|size| size.is_none()))
                .then(|| "No multiple of the trades up to a million was found to breach a limit, so there is no largest size.".to_owned()),
            limits::warning(result.limits.iter().chain(result.candidates.iter().flat_map(|own| &own.limits))),
        ];
        warnings.into_iter().flatten().collect()
    }

    fn with_candidates(
        &self,
        approach: Approach,
        outline: &Outline,
        changes: &[Change],
    ) -> Result<DrcResult, Error> {
        let mut result = self.with_limits(approach, outline, None)?;
        for (done, change) in changes.iter().enumerate() {
            self.engine.progress("candidates", done as f64 / changes.len() as f64)?;
            if done > 0 && self.engine.gives_up() {
                break;
            }
            let own = self.with_limits(approach, outline, Some(&self.traded(change, outline)?))?;
            result.converged &= own.converged;
            result.candidates.push(DrcCandidate {
                id: change.candidate.clone(),
                charge: own.charge,
                charge_error: own.charge_error,
                change: own.change.unwrap_or_default(),
                change_error: own.change_error,
                converged: own.converged,
                groups: own.groups,
                limits: own.limits,
                largest_size: own.largest_size,
                largest_size_error: own.largest_size_error,
            });
        }
        result.converged &= result.candidates.len() == changes.len();
        Ok(result)
    }

    fn with_limits(
        &self,
        approach: Approach,
        outline: &Outline,
        traded: Option<&Traded>,
    ) -> Result<DrcResult, Error> {
        let Asked { limits, stand_alone, largest_size, .. } = *self.asked;
        let uses = |result: &DrcResult| {
            limits::uses(limits, result, stand_alone).expect("a group with a limit is never left out")
        };
        let mut result = self.figures(approach, outline, traded, false)?;
        result.limits = uses(&result);
        if let Some(traded) = traded.filter(|_| largest_size) {
            let at = |size: f64| {
                self.engine.progress("largest size", 0.0)?;
                let change = traded.change.times(size);
                Ok(uses(&self.figures(approach, outline, Some(&self.traded(&change, outline)?), true)?))
            };
            let found = limits::largest_size(&result.limits, at)?;
            (result.largest_size, result.largest_size_error) =
                found.map_or((None, None), |own| (Some(own.0), own.1));
        }
        Ok(result)
    }

    /// Without the limits. With `only_limited`, it leaves out what no limit needs.
    fn figures(
        &self,
        approach: Approach,
        outline: &Outline,
        traded: Option<&Traded>,
        only_limited: bool,
    ) -> Result<DrcResult, Error> {
        let (asked, before) = (self.asked, &outline.totals);
        let after = traded.map_or(before, |traded| &traded.totals);
        let is_limited =
            |path: &[String]| asked.limits.iter().any(|limit| limit.group == Hierarchy::id(path));
        let mut paths = after.paths();
        paths.retain(|path| {
            (before.has_positions(path) || after.has_positions(path))
                && (asked.is_visible)(path)
                && (!only_limited || is_limited(path))
        });
        let mut result =
            DrcResult { approach: approach.name().to_owned(), converged: true, ..DrcResult::default() };
        let exactly = |of: fn(&Totals, &[String]) -> f64, path: &[String]| {
            Moved::between(Figure::exact(of(before, path)), Figure::exact(of(after, path)))
        };
        let (total, shares): (_, Vec<_>) = if approach == Approach::Standardised {
            (result.buckets, result.classes) =
                (answer::buckets(after.buckets()), answer::classes(after.buckets()));
            (exactly(Totals::charge, &[]), paths.iter().map(|path| exactly(Totals::share, path)).collect())
        } else {
            let with_shares = !(paths.is_empty() || (only_limited && asked.stand_alone));
            self.internal(&[], if with_shares { &paths } else { &[] }, traded, paths.len(), &mut result)?
        };
        let changed = |figure: Figure| traded.map_or((None, None), |_| (Some(figure.value), figure.error));
        (result.charge, result.charge_error) = (total.after.value, total.after.error);
        (result.change, result.change_error) = changed(total.change);
        for (place, &path) in paths.iter().enumerate() {
            let share = shares.get(place).copied().unwrap_or(Moved::not(Figure::exact(0.0)));
            let alone = match approach {
                _ if !asked.stand_alone => None,
                Approach::Standardised => Some(exactly(Totals::charge, path)),
                _ if self.engine.gives_up() && !is_limited(path) => None,
                Approach::Internal | Approach::Both => {
                    Some(self.internal(path, &[], traded, paths.len() - place, &mut result)?.0)
                }
            };
            self.lacks_groups.update(|lacks| lacks || (asked.stand_alone && alone.is_none()));
            let ((change, change_error), alone_change) =
                (changed(share.change), alone.map(|own| changed(own.change)).unwrap_or_default());
            result.groups.push(DrcGroup {
                charge: share.after.value,
                charge_error: share.after.error,
                change,
                change_error,
                stand_alone: alone.map(|own| own.after.value),
                stand_alone_error: alone.and_then(|own| own.after.error),
                stand_alone_change: alone_change.0,
                stand_alone_change_error: alone_change.1,
                ..answer::group_at(path, asked.labels.len())
            });
        }
        result.converged &= !self.lacks_groups.get();
        Ok(result)
    }

    /// The internal model's charge of a group or of the book, and the shares of the groups `within`. What the whole book
    /// shows beside those goes into `result`.
    fn internal(
        &self,
        path: &[String],
        within: &[&[String]],
        traded: Option<&Traded>,
        groups_left: usize,
        result: &mut DrcResult,
    ) -> Result<(Moved, Vec<Moved>), Error> {
        let runs_left = match path {
            [] if self.asked.stand_alone => RUNS_WITH_GROUPS,
            [] => 1,
            _ => groups_left,
        };
        let edit = traded.map(|traded| traded.exchange.edit(path)).transpose()?.flatten();
        let standing = self.standing(path, edit.is_some(), runs_left)?;
        let afresh = || {
            let Traded { change, whole, .. } = traded.expect("only trades make an edit");
            if whole.get().is_none() {
                _ = whole.set(self.portfolio(self.version.whole_after(change), true)?);
            }
            Standing::new(
                whole.get().and_then(Option::as_ref),
                path,
                !within.is_empty(),
                self.engine,
                runs_left,
            )
        };
        let priced = standing.price(edit.as_ref(), !within.is_empty(), self.engine, afresh)?;
        result.converged &= priced.answer.as_ref().is_none_or(|answer| answer.converged);
        if let Some(answer) = priced.answer.as_ref().filter(|_| path.is_empty()) {
            let risk = response::result(answer, &[], Duration::ZERO);
            (result.measures, result.expected_loss, result.warnings) =
                (risk.measures, Some(risk.expected_loss), risk.warnings);
            (result.method, result.plan) = (risk.method, risk.plan);
        }
        result.plan.iter_mut().for_each(|plan| plan.from_transforms &= priced.is_from_transforms);
        Ok((priced.charge(), within.iter().map(|path| priced.share(path)).collect()))
    }
}
