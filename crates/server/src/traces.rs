//! Sends spans to a collector by OTLP over gRPC.

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::{SpanExporter, WithExportConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracerProvider;
use std::collections::HashMap;
use std::time::Duration;
use tracing::level_filters::LevelFilter;
use tracing::{Span, Subscriber};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::registry::LookupSpan;

/// How long the last spans may take to leave.
const LAST_EXPORT: Duration = Duration::from_secs(2);

/// Dropping it sends the spans that wait.
pub struct Traces(SdkTracerProvider);

impl Traces {
    /// It needs a tokio runtime, which must outlast it. A collector that is down costs only the spans.
    pub fn start(endpoint: &str) -> Result<Self, String> {
        let refuse = || {
            format!("otlp-endpoint: {endpoint:?} cannot be used; give http://HOST:PORT or https://HOST:PORT")
        };
        let mut exporter = SpanExporter::builder().with_tonic().with_endpoint(endpoint);
        match endpoint.split_once("://").ok_or_else(refuse)?.0 {
            "http" => {}
            "https" => {
                exporter =
                    exporter.with_tls_config(tonic::transport::ClientTlsConfig::new().with_native_roots())
            }
            _ => return Err(refuse()),
        }
        let mut resource = Resource::builder();
        if std::env::var_os("OTEL_SERVICE_NAME").is_none() {
            resource = resource.with_service_name("lossfold");
        }
        let provider = SdkTracerProvider::builder().with_resource(resource.build());
        Ok(Self(provider.with_batch_exporter(exporter.build().map_err(|_| refuse())?).build()))
    }

    /// It takes no events, since the finer ones hold figures of a book.
    pub fn layer<S: Subscriber + for<'a> LookupSpan<'a>>(&self) -> impl Layer<S> + use<S> {
        let own = filter_fn(|own| own.is_span() && own.target().starts_with("lossfold"));
        tracing_opentelemetry::layer()
            .with_tracer(self.0.tracer("lossfold"))
            .with_location(false)
            .with_threads(false)
            .with_target(false)
            .with_tracked_inactivity(false)
            .with_context_activation(false)
            .with_filter(own.with_max_level_hint(LevelFilter::INFO))
    }
}

impl Drop for Traces {
    fn drop(&mut self) {
        let _ = self.0.shutdown_with_timeout(LAST_EXPORT);
    }
}

/// Makes a call's span a child of its caller's. It does nothing where no traces are sent.
pub(crate) fn continue_trace(span: &Span, traceparent: &str) {
    let headers = HashMap::from([("traceparent".to_owned(), traceparent.to_owned())]);
    let _ = span.set_parent(TraceContextPropagator::new().extract(&headers));
}

/// Names a call's span by its RPC. Fields would show in the log too.
pub(crate) fn name_call(span: &Span, rpc: &'static str, code: &str) {
    use opentelemetry::trace::{Status, TraceContextExt};
    let context = span.context();
    context.span().update_name(rpc);
    if code != "Ok" {
        context.span().set_status(Status::error(code.to_owned()));
    }
}
