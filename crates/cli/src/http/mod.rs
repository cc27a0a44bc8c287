//! The commands over HTTP. Their flags are the parameters, their files the body, and what they print is the answer.
//!
//! The listener, and all that it shares with gRPC, is in `lossfold-server`.

mod books;
mod computations;
mod jobs;
mod openapi;
mod reply;
mod request;
mod route;
mod routes;
mod schemas;

use bytes::Bytes;
use http::{Request, Response};
use lossfold_server::Routes;
use lossfold_service::{Call, Service};
use reply::Refusal;
use request::Received;
use std::sync::Arc;

pub const ROUTES: Routes = Routes {
    rpc: |method, path| routes::find(method, path).ok().map(|found| found.0.rpc),
    answer: |service, call, request| {
        Box::pin(async { answer(service, call, request).await.unwrap_or_else(Refusal::into_response) })
    },
};

async fn answer(
    service: Arc<Service>,
    call: Call,
    request: Request<Bytes>,
) -> Result<Response<Bytes>, Refusal> {
    let (route, handler, subject) = routes::find(request.method(), request.uri().path())?;
    handler(Received::new(service, call, route, subject, request).await?).await
}
