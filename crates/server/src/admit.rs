//! A tower layer that authenticates a call, bounds its caller's open calls, and reads its deadline.
//! It does that before any of the request is read.

use crate::identity::Identities;
use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use lossfold_service::{Call, Caller, status};
use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::BoxFuture;

/// Probes carry no credentials, and must get through when all else is refused.
const HEALTH_CHECK: &str = "/grpc.health.v1.Health/";

#[derive(Clone)]
pub struct AdmitLayer {
    identities: Identities,
    most: usize,
    open: Arc<Mutex<HashMap<Caller, Arc<Semaphore>>>>,
}

impl AdmitLayer {
    pub fn new(identities: Identities, most: usize) -> Self {
        Self { identities, most, open: Arc::default() }
    }

    fn admit<B>(&self, request: &mut Request<B>) -> Result<OwnedSemaphorePermit, Status> {
        let caller = self.identities.caller(request)?;
        tracing::Span::current().record("caller", &*caller.0);
        let mut open = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        let places =
            open.entry(caller.clone()).or_insert_with(|| Arc::new(Semaphore::new(self.most))).clone();
        drop(open);
        let place = places.try_acquire_owned().map_err(|_| {
            let message =
                format!("you have {} calls open, which is the server's calls-per-caller", self.most);
            status::exhausted("calls", message, Some(Duration::from_secs(1)))
        })?;
        let deadline =
            timeout(request.headers()).and_then(|timeout| tokio::time::Instant::now().checked_add(timeout));
        request.extensions_mut().insert(Call { caller, deadline });
        Ok(place)
    }
}

/// tonic applies `grpc-timeout` only until the response begins, and a stream begins at once.
fn timeout(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get("grpc-timeout")?.to_str().ok()?;
    let (count, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(count.parse().ok()?)
}

/// Reads the start of a refused request, and forgets it. A message that comes after its stream was reset counts
/// against the connection for good, and a few thousand would end it with all its other calls.
async fn discard(mut body: Body) {
    const PATIENCE: Duration = Duration::from_secs(5);
    const MOST_BYTES: usize = 16 << 10;
    let read = async {
        let mut bytes = 0;
        while bytes < MOST_BYTES
            && let Some(Ok(frame)) = body.frame().await
        {
            bytes += frame.data_ref().map_or(0, |data| data.len());
        }
    };
    let _ = tokio::time::timeout(PATIENCE, read).await;
}

impl<S> tower::Layer<S> for AdmitLayer {
    type Service = Admit<S>;

    fn layer(&self, inner: S) -> Admit<S> {
        Admit(inner, self.clone())
    }
}

#[derive(Clone)]
pub struct Admit<S>(S, AdmitLayer);

impl<S> tower::Service<Request<Body>> for Admit<S>
where
    S: tower::Service<Request<Body>, Response = Response<Body>, Future: Send + 'static>,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<Self::Response, S::Error>;

    fn poll_ready(&mut self, context: &mut Context) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        if request.uri().path().starts_with(HEALTH_CHECK) {
            return Box::pin(self.0.call(request));
        }
        let place = match self.1.admit(&mut request) {
            Ok(place) => place,
            Err(refusal) => {
                tokio::spawn(discard(request.into_body()));
                return Box::pin(async { Ok(refusal.into_http()) });
            }
        };
        let response = self.0.call(request);
        Box::pin(async move {
            // The call is open until its body is dropped.
            let keep_place = move |frame| {
                let _ = &place;
                frame
            };
            Ok(response.await?.map(|body| Body::new(body.map_frame(keep_place))))
        })
    }
}
