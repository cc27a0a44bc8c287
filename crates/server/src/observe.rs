//! A tower layer that gives each call a tracing span, and counts and times it by RPC and code.
//!
//! A stream's code comes in its trailers, so a call is recorded only when its body is dropped.

use http::{HeaderMap, Request, Response};
use http_body::{Body, Frame};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;
use tonic::Code;
use tonic::codegen::BoxFuture;
use tracing::{Instrument, Span};

/// Any other path counts as "unknown", so that callers cannot add label values.
const RPCS: [&str; 6] = [
    "/lossfold.v1.RiskService/ComputeLossDistribution",
    "/lossfold.v1.RiskService/ComputeSensitivities",
    "/grpc.health.v1.Health/Check",
    "/grpc.health.v1.Health/Watch",
    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
];

#[derive(Clone)]
pub struct ObserveLayer;

impl<S> tower::Layer<S> for ObserveLayer {
    type Service = Observe<S>;

    fn layer(&self, inner: S) -> Observe<S> {
        Observe(inner)
    }
}

#[derive(Clone)]
pub struct Observe<S>(S);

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
        let rpc =
            RPCS.into_iter().find(|&rpc| rpc == request.uri().path()).map_or("unknown", |rpc| &rpc[1..]);
        let mut call = Call {
            rpc,
            code: Code::Cancelled,
            started: Instant::now(),
            span: tracing::info_span!("call", rpc),
        };
        let response = call.span.in_scope(|| self.0.call(request)).instrument(call.span.clone());
        Box::pin(async move {
            let response = response.await?;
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
