//! A tower layer that gives each call a request id and a tracing span, and counts and times it by RPC
//! and code.
//!
//! A stream's code comes in its trailers, so a call is recorded only when its body is dropped.

use crate::traces;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response};
use http_body::{Body, Frame};
use prost::Message;
use prost_types::FileDescriptorSet;
use std::collections::HashSet;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, ready};
use std::time::Instant;
use tonic::Code;
use tonic::codegen::BoxFuture;
use tracing::{Instrument, Span};

const REQUEST_ID: &str = "x-request-id";

#[derive(Clone)]
pub struct ObserveLayer(pub NameOf);

/// The RPC of a request. Any other counts as "unknown", so that callers cannot add label values.
type NameOf = fn(&Method, &str) -> Option<&'static str>;

impl ObserveLayer {
    pub fn of_grpc() -> Self {
        static RPCS: LazyLock<HashSet<String>> = LazyLock::new(|| {
            let sets = [
                lossfold_api::v1::FILE_DESCRIPTOR_SET,
                tonic_health::pb::FILE_DESCRIPTOR_SET,
                tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET,
                tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
            ];
            let mut rpcs = HashSet::new();
            for file in
                sets.into_iter().flat_map(|set| FileDescriptorSet::decode(set).expect("a build made it").file)
            {
                for service in &file.service {
                    rpcs.extend(
                        service
                            .method
                            .iter()
                            .map(|rpc| format!("{}.{}/{}", file.package(), service.name(), rpc.name())),
                    );
                }
            }
            rpcs
        });
        Self(|_, path| RPCS.get(path.trim_start_matches('/')).map(String::as_str))
    }
}

impl<S> tower::Layer<S> for ObserveLayer {
    type Service = Observe<S>;

    fn layer(&self, inner: S) -> Observe<S> {
        Observe(inner, self.0)
    }
}

#[derive(Clone)]
pub struct Observe<S>(S, NameOf);

/// The caller's own id if that is short and plain, and otherwise a new one.
fn request_id(headers: &HeaderMap) -> String {
    let plain = |id: &&str| {
        (1..=128).contains(&id.len())
            && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte))
    };
    let given = headers.get(REQUEST_ID).and_then(|id| id.to_str().ok()).filter(plain);
    given.map_or_else(|| uuid::Uuid::now_v7().to_string(), str::to_owned)
}

/// The W3C header, if it has its form.
fn traceparent(headers: &HeaderMap) -> Option<&str> {
    let text = headers.get("traceparent")?.to_str().ok()?;
    let lengths = text
        .split('-')
        .map(|part| if part.bytes().all(|byte| byte.is_ascii_hexdigit()) { part.len() } else { 0 });
    lengths.eq([2, 32, 16, 2]).then_some(text)
}

impl<S, In, Out> tower::Service<Request<In>> for Observe<S>
where
    S: tower::Service<Request<In>, Response = Response<Out>, Future: Send + 'static>,
{
    type Response = Response<Observed<Out>>;
    type Error = S::Error;
    type Future = BoxFuture<Self::Response, S::Error>;

    fn poll_ready(&mut self, context: &mut Context) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        let rpc = self.1(request.method(), request.uri().path()).unwrap_or("unknown");
        let (request_id, traceparent) = (request_id(request.headers()), traceparent(request.headers()));
        // At this level the span stays on every line, however few are logged.
        let span = tracing::error_span!("call", rpc, request_id, traceparent, caller = tracing::field::Empty);
        traceparent.inspect(|parent| traces::continue_trace(&span, parent));
        let mut call = Call { rpc, code: Code::Cancelled, started: Instant::now(), span };
        let response = call.span.in_scope(|| self.0.call(request)).instrument(call.span.clone());
        Box::pin(async move {
            let mut response = response.await?;
            response.headers_mut().extend(
                HeaderValue::try_from(request_id).map(|id| (HeaderName::from_static(REQUEST_ID), id)),
            );
            call.code = response.extensions().get().copied().unwrap_or(call.code);
            call.note_code(response.headers());
            Ok(response.map(|body| Observed { body, call }))
        })
    }
}

struct Call {
    rpc: &'static str,
    /// A call that ends with no code was given up by its client.
    code: Code,
    started: Instant,
    span: Span,
}

impl Call {
    fn note_code(&mut self, headers: &HeaderMap) {
        if let Some(code) = headers.get("grpc-status") {
            self.code = Code::from_bytes(code.as_bytes());
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let (code, took) = (format!("{:?}", self.code), self.started.elapsed());
        traces::name_call(&self.span, self.rpc, &code);
        if self.rpc.starts_with("lossfold") {
            tracing::info!(parent: &self.span, code, seconds = took.as_secs_f64(), "finished");
        }
        metrics::counter!("lossfold_requests_total", "rpc" => self.rpc, "code" => code).increment(1);
        metrics::histogram!("lossfold_request_duration_seconds", "rpc" => self.rpc).record(took);
    }
}

pin_project_lite::pin_project! {
    pub struct Observed<B> {
        #[pin]
        body: B,
        call: Call,
    }
}

impl<B: Body> Body for Observed<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let this = self.project();
        let frame = ready!(this.body.poll_frame(context));
        if let Some(trailers) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.trailers_ref()) {
            this.call.note_code(trailers);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
