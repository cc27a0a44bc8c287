//! Keeps attribution within the time limit, in a way that the count of passes can repeat.
//!
//! Attribution is one more pass, with the time that refinement left for it. If that runs out, or ran out during
//! refinement, attribution is sized by the estimated cost of the refinement instead, and not timed. Which of these
//! happened follows from the number of passes that ended, and the size from that pass alone.

use crate::measure::Answer;
use crate::query::Query;
use lossfold_run::{Stop, Watch};

/// The warning for an attribution that was made smaller.
pub const SHORTENED: &str = "The time limit left room only for rough contributions, sensitivities and tail factors. Any errors stated for them hold.";

/// Refinement may have taken a third of the time, so after it there is room for nearly twice its work.
const AFTER_REFINEMENT: f64 = 1.5;
/// The first answer is neither timed nor counted. If no pass followed it, it may have taken all the time.
const AFTER_FIRST_ANSWER: f64 = 0.5;
/// After a full attribution that failed the time is up, and what follows is an overrun.
const AFTER_FAILURE: f64 = 0.25;

/// Runs `attribute` within the limits, and records in `answer` what became of it. It is given the most work that it
/// may do, as a multiple of the work behind the answer. `earlier_passes` had ended before the first answer.
pub fn run<T>(
    answer: &mut Answer,
    query: &Query,
    watch: Watch,
    earlier_passes: u32,
    attribute: impl Fn(Watch, f64) -> Result<T, Stop>,
) -> Result<T, Stop> {
    let Some(clock) = watch.clock else { return attribute(watch, f64::INFINITY) };
    if clock.ran_out() {
        let work = if clock.passes() == earlier_passes { AFTER_FIRST_ANSWER } else { AFTER_REFINEMENT };
        return attribute(watch.untimed(), work);
    }
    let longer = clock.extended(query.time_limit() - query.refining_time());
    let timed = Watch { clock: Some(&longer), ..watch };
    match timed.pass(|| attribute(timed, f64::INFINITY)) {
        Err(Stop::OutOfTime) => {
            clock.run_out();
            answer.cut_short = true;
            attribute(watch.untimed(), AFTER_FAILURE)
        }
        found => {
            clock.count(1);
            answer.passes += 1;
            found
        }
    }
}
