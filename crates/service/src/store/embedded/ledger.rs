//! What the store holds of jobs. Each change is one transaction.

use super::file::File;
use super::quota::Quota;
use super::records::{Read, Table, Writer};
use crate::Caller;
use crate::store::job::{Claim, Draft, Ending, Page, has_ended};
use crate::store::{StoreError, unknown_job};
use lossfold_api::v1::{Job, JobSpec, JobState, ListJobsResponse, WatchJobResponse};
use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;
use tonic::Status;

pub struct Ledger {
    pub file: Arc<File>,
    pub quota: Arc<Quota>,
}

pub enum Entered {
    New(Job),
    Known(Job),
}

/// Sorts by time.
fn ending_key(seconds: i64, id: &str) -> String {
    format!("{seconds:020} {id}")
}

impl Ledger {
    /// Counts every job's bytes, and returns the unfinished ones with their work.
    pub fn open(&self, mut unfinished: impl FnMut(Caller, Job, JobSpec)) -> Result<(), StoreError> {
        self.file.read(|reader| {
            let mut jobs = Vec::new();
            reader.scan(Table::Jobs, ("", "", 0), |(caller, ..), job: Job| {
                let caller = Caller(caller.into());
                self.quota.replace(&caller, 0, job.size_bytes);
                jobs.extend((!has_ended(&job)).then_some((caller, job)));
                true
            })?;
            jobs.into_iter().try_for_each(|(caller, job)| {
                let spec = reader.expect(Table::JobSpecs, (&caller.0, &job.id, 0))?;
                unfinished(caller, job, spec);
                Ok(())
            })
        })
    }

    /// Enters each item that `admit` accepts, unless its request id is known.
    pub fn enter(
        &self,
        caller: &Caller,
        specs: Vec<JobSpec>,
        mut admit: impl FnMut(usize, &JobSpec) -> Result<(), Status>,
    ) -> Result<Vec<Result<Entered, Status>>, StoreError> {
        let (own, mut taken) = (&*caller.0, 0);
        let entered = self.file.write(|writer| {
            let enter = |(index, spec): (usize, JobSpec)| {
                let Draft { job, spec, claim } = match Draft::new(spec) {
                    Ok(draft) => draft,
                    Err(refusal) => return Ok(Err(refusal)),
                };
                if let Some(earlier) = writer.get::<Claim>(Table::RequestIds, (own, &job.request_id, 0))? {
                    let known = writer.expect(Table::Jobs, (own, &earlier.job, 0))?;
                    return Ok(claim.check(&earlier).map(|()| Entered::Known(known)));
                }
                if let Err(refusal) =
                    admit(index, &spec).and_then(|()| self.quota.take(caller, job.size_bytes))
                {
                    return Ok(Err(refusal));
                }
                taken += job.size_bytes;
                if !job.request_id.is_empty() {
                    writer.put(Table::RequestIds, (own, &job.request_id, 0), &claim)?;
                }
                writer.put(Table::JobSpecs, (own, &job.id, 0), &spec)?;
                writer.put(Table::Jobs, (own, &job.id, 0), &job)?;
                Ok(Ok(Entered::New(job)))
            };
            specs.into_iter().enumerate().map(enter).collect()
        });
        entered.inspect_err(|_| self.quota.replace(caller, taken, 0))
    }

    /// Ends a job, unless it has ended already. Returns it as it then stands.
    pub fn end(&self, caller: &Caller, id: &str, ending: &Ending) -> Result<Option<Job>, StoreError> {
        let (own, sizes) = (&*caller.0, Cell::new((0, 0)));
        let end = |writer: &Writer| {
            let job = writer.get::<Job>(Table::Jobs, (own, id, 0))?;
            let Some(before) = job.clone().filter(|job| !has_ended(job)) else { return Ok(job) };
            let (old_bytes, job) = (before.size_bytes, ending.of(before));
            sizes.set((old_bytes, job.size_bytes));
            ending
                .chunks()
                .try_for_each(|chunk| writer.put(Table::JobChunks, (own, id, chunk.chunk), &chunk))?;
            let now = job.end_time.unwrap_or_default();
            writer.remove(Table::JobSpecs, own, id)?;
            writer.put(Table::Endings, ("", &ending_key(now.seconds, id), 0), &own.to_owned())?;
            writer.put(Table::Jobs, (own, id, 0), &job).map(|()| Some(job))
        };
        let job =
            if let Ending::Answer { .. } = ending { self.file.write(end) } else { self.file.free(end) }?;
        self.quota.replace(caller, sizes.get().0, sizes.get().1);
        Ok(job)
    }

    pub fn job(&self, caller: &Caller, id: &str) -> Result<Job, Status> {
        self.file.read(|reader| reader.get(Table::Jobs, (&caller.0, id, 0)))?.ok_or_else(|| unknown_job(id))
    }

    pub fn spec(&self, caller: &Caller, id: &str) -> Result<JobSpec, Status> {
        self.file
            .read(|reader| reader.get(Table::JobSpecs, (&caller.0, id, 0)))?
            .ok_or_else(|| unknown_job(id))
    }

    pub fn chunk(&self, caller: &Caller, id: &str, chunk: u32) -> Result<WatchJobResponse, Status> {
        let chunk = self.file.read(|reader| match reader.get::<Job>(Table::Jobs, (&caller.0, id, 0))? {
            Some(_) => reader.expect(Table::JobChunks, (&caller.0, id, chunk)).map(Some),
            None => Ok(None),
        });
        chunk?.ok_or_else(|| unknown_job(id))
    }

    /// `current` says what the file does not know of a job.
    pub fn page(
        &self,
        caller: &Caller,
        after: &str,
        count: usize,
        state: JobState,
        current: impl Fn(Job) -> Job,
    ) -> Result<ListJobsResponse, StoreError> {
        const MOST_LOOKS: usize = 20_000;
        self.file.read(|reader| {
            let (mut page, mut last, mut next_page_token) =
                (Page::new(count, state, MOST_LOOKS), String::new(), String::new());
            reader.scan(Table::Jobs, (&caller.0, after, 1), |(owner, id, _), job: Job| {
                let own = owner == &*caller.0;
                if own && page.is_full() {
                    next_page_token = std::mem::take(&mut last);
                } else if own {
                    last = id.to_owned();
                    page.offer(current(job));
                }
                own && next_page_token.is_empty()
            })?;
            Ok(ListJobsResponse { jobs: page.jobs, next_page_token })
        })
    }

    pub fn remove_expired(&self, retention: Duration) -> Result<(), StoreError> {
        /// So that other writes do not wait long.
        const MOST: usize = 1000;
        let before = ending_key(crate::now().seconds.saturating_sub_unsigned(retention.as_secs()).max(0), "");
        let mut expired = Vec::new();
        self.file.read(|reader| {
            expired.clear();
            reader.scan(Table::Endings, ("", "", 0), |(_, key, _), caller: String| {
                let due = key < before.as_str() && expired.len() < MOST;
                expired.extend(due.then(|| (key.to_owned(), Caller(caller.into()))));
                due
            })
        })?;
        if expired.is_empty() {
            return Ok(());
        }
        let sizes: Vec<u64> = self.file.free(|writer| {
            let remove = |(key, Caller(own)): &(String, Caller)| {
                let id = key.split_once(' ').map_or("", |key| key.1);
                let job: Job = writer.expect(Table::Jobs, (own, id, 0))?;
                writer.remove(Table::Endings, "", key)?;
                if writer
                    .get::<Claim>(Table::RequestIds, (own, &job.request_id, 0))?
                    .is_some_and(|claim| claim.job == id)
                {
                    writer.remove(Table::RequestIds, own, &job.request_id)?;
                }
                writer.remove(Table::JobChunks, own, id)?;
                writer.remove(Table::Jobs, own, id).map(|()| job.size_bytes)
            };
            expired.iter().map(remove).collect()
        })?;
        expired.iter().zip(sizes).for_each(|((_, caller), size)| self.quota.replace(caller, size, 0));
        Ok(())
    }
}
