//! Takes one unfinished job from the file to its end, and tells its progress.

use super::jobs::{Jobs, Live, Phase};
use crate::store::job::{self, Ending, RETRY_AFTER};
use crate::{Caller, status};
use lossfold_api::v1::risk_event::Kind;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use tonic::Status;
use tracing::Instrument;

impl Jobs {
    /// Jobs start in the order of these calls.
    pub(super) fn spawn(self: &Arc<Self>, live: Arc<Live>) {
        // Tasks first run in any order, so the place in the line is taken here.
        let mut place = Box::pin(tokio::task::unconstrained(live.lane.clone().acquire_owned()));
        let first_try = place.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        let span = job::span(&live.caller, &live.id);
        let (jobs, mut phase) = (self.clone(), live.phase.subscribe());
        let drive = async move {
            let run = async {
                // A drain closes the lane. The job then stays in the store for the next start.
                if let Ok(_place) = if let Poll::Ready(place) = first_try { place } else { place.await } {
                    jobs.run_to_end(&live).await;
                }
            };
            tokio::select! {
                _ = phase.wait_for(|phase| phase.ended) => {}
                () = run => {}
            }
        };
        tokio::spawn(drive.instrument(span));
    }

    async fn run_to_end(self: &Arc<Self>, live: &Arc<Live>) {
        let (_active, compute) =
            (self.active.subscribe(), self.compute.get().expect("jobs run only after the start"));
        let spec = || {
            let id = live.id.clone();
            self.with_store(&live.caller, move |jobs, caller| jobs.ledger.spec(caller, &id))
        };
        let tell = |news: Option<Kind>| {
            live.phase.send_modify(|phase| match news {
                None => phase.running = false,
                Some(news @ Kind::Estimate(_)) => (phase.running, phase.estimate) = (true, Some(news.into())),
                Some(news) => {
                    phase.running |= !matches!(&news, Kind::Progress(progress) if progress.step == "queued");
                    phase.progress = Some(news.into());
                }
            });
        };
        let ending = Arc::new(
            Ending::compute(compute, (&live.caller, live.priority, live.size_bytes), spec, None, tell).await,
        );
        // The answer is kept for as long as the file cannot take it.
        while let Err(refusal) = self.end(&live.caller, &live.id, ending.clone()).await {
            tokio::time::sleep(status::retry_delay(&refusal).unwrap_or(RETRY_AFTER)).await;
        }
    }

    pub async fn follow(
        &self,
        caller: &Caller,
        id: &str,
        tell: &(dyn Fn(Kind) + Sync),
    ) -> Result<(), Status> {
        let Some(live) = self.live(caller, id) else { return Ok(()) };
        let (mut phases, mut draining, mut told) =
            (live.phase.subscribe(), self.draining.subscribe(), Phase::default());
        loop {
            let phase = phases.borrow_and_update().clone();
            if phase.ended {
                return Ok(());
            }
            if *draining.borrow_and_update() && !phase.running {
                return Err(status::draining());
            }
            for (news, before) in [(&phase.estimate, &told.estimate), (&phase.progress, &told.progress)] {
                news.iter().filter(|_| news != before).for_each(|news| tell((**news).clone()));
            }
            told = phase;
            tokio::select! {
                _ = phases.changed() => {}
                _ = draining.changed() => {}
            }
        }
    }
}
