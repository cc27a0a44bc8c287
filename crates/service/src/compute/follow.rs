//! Keeps what prices a change of a live book up to date with its fills.
//!
//! An answer must not depend on what the cache holds. So the state at a step is defined without it: it is computed afresh
//! at the last multiple of 1,024 steps, and follows each fill from there. If it cannot follow one, the last multiple of
//! 128 is tried, then that of 16, and last the step itself. The cache only saves going that way again.

use crate::Caller;
use crate::cache::{Cache, Key};
use lossfold_live::History;
use lossfold_run::Error;
use std::cell::Cell;
use std::sync::Arc;

const STRIDES: [u32; 4] = [1024, 128, 16, 1];

pub enum Next<S> {
    Same,
    Changed(S),
    /// It has to be computed afresh.
    Lost,
}

/// One thing that is followed, such as the charge of a desk.
pub trait Track {
    type State: Send + Sync + 'static;

    fn start(&self, step: u32) -> Result<Self::State, Error>;

    /// Over the fill that made `step`. `anchor` is the step that the state was started at.
    fn advance(&self, state: &Self::State, anchor: u32, step: u32) -> Result<Next<Self::State>, Error>;

    fn bytes(state: &Self::State) -> usize;

    /// False once a limit has ended some work early, so that another request would get further.
    fn is_complete(&self) -> bool;
}

/// How far a track has been followed from an anchor.
pub struct Reached<S> {
    anchor: u32,
    /// The state holds from the first of these steps to the second. Without one, it was lost at the first.
    steps: (u32, u32),
    state: Option<Arc<S>>,
}

pub struct Followed<S> {
    pub state: Arc<S>,
    pub anchor: u32,
    key: Key<Reached<S>>,
    steps: (u32, u32),
}

pub struct Follower<'a> {
    cache: &'a Cache,
    owner: &'a Caller,
    history: &'a History,
    /// Of the book, the day, and all else that every track depends on.
    settings: blake3::Hash,
    pub step: u32,
    /// Whether a later step may be answered for instead, and whether one has to be.
    may_move_on: bool,
    is_behind: Cell<bool>,
}

/// Runs `work` at `step`. If that stands for the latest, and another request has since taken a state past it, it runs
/// again at the newest step, where it finds that state.
pub fn at_step<T>(
    (cache, owner, history): (&Cache, &Caller, &History),
    settings: &[&[u8]],
    (mut step, is_latest): (u32, bool),
    work: impl Fn(&Follower) -> Result<T, Error>,
) -> Result<T, Error> {
    const MOST_MOVES: usize = 16;
    let settings = Key::<()>::new("transforms", owner, settings).hash;
    for moves in 0.. {
        let may_move_on = is_latest && moves < MOST_MOVES;
        let follower =
            Follower { cache, owner, history, settings, step, may_move_on, is_behind: Cell::new(false) };
        match work(&follower) {
            Err(Error::Cancelled) if follower.is_behind.get() => step = history.last_step(),
            outcome => return outcome,
        }
    }
    unreachable!("the last try does not move on")
}

impl Follower<'_> {
    /// `name` tells the track from the others of these settings.
    pub fn follow<T: Track>(&self, name: &str, track: &T) -> Result<Followed<T::State>, Error> {
        let mut tried = None;
        for stride in STRIDES {
            let anchor = self.step / stride * stride;
            if tried.replace(anchor) == Some(anchor) {
                continue;
            }
            let key = Key::new(
                "transforms",
                self.owner,
                &[self.settings.as_bytes(), name.as_bytes(), &stride.to_le_bytes()],
            );
            let (known, later) =
                (self.cache.get::<Reached<T::State>>(&key), self.step + 1..=self.history.last_step());
            if self.may_move_on && known.as_ref().is_some_and(|known| later.contains(&known.steps.0)) {
                self.is_behind.set(true);
                return Err(Error::Cancelled);
            }
            let is_on_the_way =
                |known: &Arc<Reached<T::State>>| known.anchor == anchor && known.steps.0 <= self.step;
            let mut reached = match known.filter(is_on_the_way) {
                Some(known) => known,
                None => {
                    let state = Some(Arc::new(track.start(anchor)?));
                    self.keep(&key, Reached { anchor, steps: (anchor, anchor), state }, track)
                }
            };
            while let Some(now) = reached.state.clone().filter(|_| reached.steps.1 < self.step) {
                // Requests that follow the same fills take turns on the workers, so each goes on from the furthest.
                let further = self.cache.peek(&key).filter(is_on_the_way);
                if let Some(further) = further.filter(|known| known.steps.1 > reached.steps.1) {
                    reached = further;
                    continue;
                }
                let step = reached.steps.1 + 1;
                let (first, state) = match track.advance(&now, anchor, step)? {
                    Next::Same => (reached.steps.0, Some(now)),
                    Next::Changed(next) => (step, Some(Arc::new(next))),
                    Next::Lost => (step, None),
                };
                reached = self.keep(&key, Reached { anchor, steps: (first, step), state }, track);
            }
            let (state, steps) = (reached.state.clone(), reached.steps);
            if let Some(state) = state {
                return Ok(Followed { state, anchor, key, steps });
            }
        }
        unreachable!("a state that starts at the step itself has no fill to follow")
    }

    /// Puts a state in the place of one that gives the same answers.
    pub fn replace<T: Track>(&self, followed: &mut Followed<T::State>, state: T::State, track: &T) {
        followed.state = Arc::new(state);
        let Followed { state, anchor, key, steps } = followed;
        self.keep(key, Reached { anchor: *anchor, steps: *steps, state: Some(state.clone()) }, track);
    }

    fn keep<T: Track>(
        &self,
        key: &Key<Reached<T::State>>,
        reached: Reached<T::State>,
        track: &T,
    ) -> Arc<Reached<T::State>> {
        let reached = Arc::new(reached);
        let is_newest = self.cache.peek(key).is_none_or(|known| known.steps.0 <= reached.steps.0);
        if is_newest && track.is_complete() {
            self.cache.insert(key, &reached, || 200 + reached.state.as_deref().map_or(0, T::bytes));
        }
        reached
    }
}
