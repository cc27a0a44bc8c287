//! The way of every computing command: ask and print, or leave a job.

use crate::connection::{self, Connection};
use crate::failure::Failure;
use crate::files::Files;
use crate::notes::{self, Notes};
use crate::page::Extras;
use crate::{further, jobs, output, print};
use lossfold_api::Answer;
use lossfold_api::v1::JobSpec;
use lossfold_api::v1::job_spec::Work;
use std::mem::ManuallyDrop;
use tonic::Status;

pub struct Question {
    pub work: Work,
    pub notes: Notes,
    /// What a report shows beside the answer.
    pub extras: Extras,
}

/// The flags of a computing command. Over HTTP they are the parameters.
pub trait Asks: clap::Args {
    /// Reads the files, and writes none.
    fn question(&self, files: &Files) -> Result<Question, Failure>;
}

impl Question {
    pub fn bare(work: Work, notes: Notes) -> Self {
        Self { work, notes, extras: Extras::default() }
    }

    pub fn into_job(self, request_id: String) -> JobSpec {
        let annotations = notes::with_inputs(self.notes, &self.extras.inputs);
        JobSpec { request_id, annotations, work: Some(self.work) }
    }

    /// The answer, and all that its report needs if one `is_reported`.
    pub async fn answer(self, open: &Connection, is_reported: bool) -> Result<(Answer, Extras), Status> {
        let Self { work, mut extras, .. } = self;
        let kept = (is_reported && further::may_need_more(&work)).then(|| work.clone());
        let answer = open.answer(work).await?;
        if let Some(work) = kept {
            further::fetch(work, &answer, open, &mut extras).await;
        }
        Ok((answer, extras))
    }
}

/// `file` is given the answer before it is printed.
pub fn run(
    arguments: &connection::Arguments,
    output: &output::Arguments,
    question: Question,
    file: impl FnOnce(&Answer) -> Result<(), Failure>,
) -> Result<(), Failure> {
    if output.report.is_some() && arguments.detach {
        let remedy = "give it to `lossfold jobs wait`, and ask here for the --pmf and --contributions that it should show";
        return Err(Failure::bad_input(format!("--report: a job has no result yet; {remedy}")));
    } else if arguments.request_id.is_some() && !arguments.detach {
        return Err(Failure::bad_input("--request-id: only a job has one; give --detach too"));
    }
    crate::logging::start();
    // The process ends next, and freeing each row's text would only delay that.
    let answered = ManuallyDrop::new(answer_or_leave(arguments, question, output.report.is_some())?);
    let Some((answer, extras)) = &*answered else { return Ok(()) };
    file(answer).and(print::answer(answer, output, extras))
}

fn answer_or_leave(
    arguments: &connection::Arguments,
    question: Question,
    is_reported: bool,
) -> Result<Option<(Answer, Extras)>, Failure> {
    let notes = question.notes.clone();
    connection::block_on(async {
        match Connection::open(arguments).await? {
            Connection::Remote(channel) if arguments.detach => {
                let job = question.into_job(arguments.request_id.clone().unwrap_or_default());
                jobs::submit(channel, job).await.map(|()| None)
            }
            open => {
                let answered =
                    question.answer(&open, is_reported).await.map_err(|own| notes::failure(&notes, &own))?;
                answered.1.told.iter().for_each(|line| crate::failure::tell("warning", line));
                Ok(Some(answered))
            }
        }
    })
}
