//! `lossfold jobs` as requests.

use super::reply::{self, Reply};
use super::request::Received;
use crate::notes;
use crate::page::Extras;
use lossfold_api::v1::watch_job_response::Kind;
use lossfold_api::v1::{JobState, ListJobsRequest, WatchJobRequest, WatchJobResponse};
use lossfold_files::Remarks;
use tokio_stream::StreamExt;

pub async fn list(received: Received) -> Reply {
    let name = received.parameter("state").map(|state| format!("JOB_STATE_{}", state.to_uppercase()));
    let request = ListJobsRequest {
        page_size: u32::MAX,
        page_token: received.parameter("page-token").unwrap_or_default().to_owned(),
        state: name.and_then(|name| JobState::from_str_name(&name)).unwrap_or_default().into(),
    };
    Ok(reply::json(&received.service.jobs.list(&received.call, request).await?))
}

pub async fn describe(Received { service, call, subject, .. }: Received) -> Reply {
    Ok(reply::json(&service.jobs.get(&call, &subject).await?))
}

pub async fn cancel(Received { service, call, subject, .. }: Received) -> Reply {
    Ok(reply::json(&service.jobs.cancel(&call, &subject).await?))
}

pub async fn wait(Received { service, call, subject: id, format, .. }: Received) -> Reply {
    let notes = service.jobs.get(&call, &id).await?.annotations;
    let responses = service.jobs.watch(&call, WatchJobRequest { id: id.clone(), after_chunk: 0 }).await?;
    let event = |response: WatchJobResponse| {
        if let Some(Kind::Event(event)) = response.kind { event } else { Default::default() }
    };
    let answer = lossfold_service::gather(responses.map(|response| response.map(event)), &call).await;
    let answered = (answer.map_err(|own| notes::placed(&notes, own))?, Extras::of_job(&id, &notes));
    reply::answer((&service, &call), format, answered, Remarks::default()).await
}
