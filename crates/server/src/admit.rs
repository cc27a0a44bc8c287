//! A tower layer that authenticates a call, bounds its caller's open calls, and reads its deadline.
//! It does that before any of the request is read, and then has the bodies counted.

use crate::identity::Identities;
use crate::{Config, bodies, shape};
use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use lossfold_service::{Call, Caller, Service, status};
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
    service: Arc<Service>,
    most: usize,
    message_bytes: usize,
    open: Arc<Mutex<HashMap<Caller, Arc<Semaphore>>>>,
}

impl AdmitLayer {
    pub fn new(identities: Identities, service: Arc<Service>, config: &Config) -> Self {
        Self {
            identities,
            service,
            most: config.calls_per_caller,
            message_bytes: config.message_bytes,
            open: Arc::default(),
        }
    }

    /// The call is open for as long as the permit is held.
    pub fn admit<B>(&self, request: &Request<B>) -> Result<(OwnedSemaphorePermit, Call), Status> {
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
        Ok((place, Call { caller, deadline, account: self.service.account() }))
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
        let (place, call) = match self.1.admit(&request) {
            Ok(admitted) => admitted,
            Err(refusal) => {
                tokio::spawn(bodies::discard(request.into_body()));
                return Box::pin(async { Ok(refusal.into_http()) });
            }
        };
        let account = call.account.clone();
        request.extensions_mut().insert(call);
        if let Some(shape) = shape::of_request(request.uri().path()) {
            request =
                request.map(|body| bodies::of_request(body, shape, account.clone(), self.1.message_bytes));
        }
        let response = self.0.call(request);
        Box::pin(async move {
            // The call is open until its body is dropped.
            let keep_place = move |frame: http_body::Frame<_>| {
                let _ = &place;
                frame.map_data(|data| bodies::counted(data, &account))
            };
            Ok(response.await?.map(|body| Body::new(body.map_frame(keep_place))))
        })
    }
}
