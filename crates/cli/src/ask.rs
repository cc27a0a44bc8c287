//! The way of every computing command: ask and print, or leave a job.

use crate::connection::{self, Connection};
use crate::failure::Failure;
use crate::notes::{self, Notes};
use crate::page::Extras;
use crate::{jobs, output, print};
use lossfold_api::Answer;
use lossfold_api::v1::JobSpec;
use lossfold_api::v1::job_spec::Work;
use std::mem::ManuallyDrop;

/// `extras` is what a report shows beside the answer. `further` may ask more questions for it.
pub fn run(
    (arguments, output): (&connection::Arguments, &output::Arguments),
    work: Work,
    notes: &Notes,
    mut extras: Extras,
    further: impl AsyncFnOnce(&Connection, &Answer, &mut Extras),
) -> Result<(), Failure> {
    if output.report.is_some() && arguments.detach {
        let remedy = "give it to `lossfold jobs wait`, and ask here for the --pmf and --contributions that it should show";
        return Err(Failure::bad_input(format!("--report: a job has no result yet; {remedy}")));
    } else if arguments.request_id.is_some() && !arguments.detach {
        return Err(Failure::bad_input("--request-id: only a job has one; give --detach too"));
    }
    crate::logging::start();
    connection::block_on(async {
        match Connection::open(arguments).await? {
            Connection::Remote(channel) if arguments.detach => {
                let request_id = arguments.request_id.clone().unwrap_or_default();
                let annotations = notes::with_inputs(notes.clone(), &extras.inputs);
                jobs::submit(channel, JobSpec { request_id, annotations, work: Some(work) }).await
            }
            open => {
                let answer = open.answer(work).await.map_err(|status| notes::failure(notes, &status))?;
                further(&open, &answer, &mut extras).await;
                // The process ends next, and freeing each row's text would only delay that.
                print::answer(&ManuallyDrop::new(answer), output, &extras)
            }
        }
    })
}
