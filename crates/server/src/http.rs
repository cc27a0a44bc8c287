//! HTTP/1.1 and HTTP/2 beside gRPC. A request is admitted, counted and timed as a call is, and then handed on whole.

use crate::admit::AdmitLayer;
use crate::origins::Origins;
use crate::{Config, bodies};
use bytes::{Bytes, BytesMut};
use futures_util::future::BoxFuture;
use http::header::{self, HeaderValue};
use http::{Method, Request, Response, StatusCode, Version};
use http_body::Body as _;
use http_body_util::{BodyExt, Full};
use lossfold_service::{Account, Call, STALL, Service, stalled, status};
use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use tonic::body::Body;
use tonic::{Code, Status};

/// What the requests mean. The command line supplies it, since its flags are their parameters.
#[derive(Clone, Copy)]
pub struct Routes {
    /// The RPC that a request stands for in the metrics and the log.
    pub rpc: fn(&Method, &str) -> Option<&'static str>,
    pub answer: fn(Arc<Service>, Call, Request<Bytes>) -> Answering,
}

type Answering = BoxFuture<'static, Response<Bytes>>;

/// As google.rpc.Code maps them, but for a message that is too large.
fn status_code(code: Code) -> StatusCode {
    match code {
        Code::Ok => StatusCode::OK,
        Code::InvalidArgument | Code::FailedPrecondition => StatusCode::BAD_REQUEST,
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::AlreadyExists | Code::Aborted | Code::Cancelled => StatusCode::CONFLICT,
        Code::OutOfRange => StatusCode::PAYLOAD_TOO_LARGE,
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        Code::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
        Code::Unknown | Code::Internal | Code::DataLoss => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// A status as the JSON of a `Failure`.
pub fn refusal(status: &Status) -> Response<Bytes> {
    let mut json =
        serde_json::to_vec_pretty(&status::to_failure(status)).expect("it has only texts and numbers");
    json.push(b'\n');
    let mut response = Response::new(json.into());
    *response.status_mut() = status_code(status.code());
    response.extensions_mut().insert(status.code());
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    if let Some(delay) = status::retry_delay(status) {
        headers.insert(header::RETRY_AFTER, (delay.as_secs_f64().ceil() as u64).into());
    }
    if status.code() == Code::Unauthenticated {
        headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

/// Reads a refused body for a while, and says whether it ended. Unless a client of HTTP/1.1 has asked whether to send its
/// body, it reads no answer before it has sent all, and would see a broken connection in place of the refusal.
async fn discard(mut body: Body) -> bool {
    let to_the_end = async { while let Some(Ok(_)) = body.frame().await {} };
    tokio::time::timeout(Duration::from_secs(5), to_the_end).await.is_ok()
}

#[derive(Clone)]
pub struct Http {
    routes: Routes,
    admission: AdmitLayer,
    origins: Arc<Origins>,
    service: Arc<Service>,
    message_bytes: usize,
}

impl Http {
    pub fn new(routes: Routes, admission: AdmitLayer, service: Arc<Service>, config: &Config) -> Self {
        let origins = Arc::new(Origins::new(config));
        Self { routes, admission, origins, service, message_bytes: config.message_bytes }
    }

    /// The whole body, once its memory is granted.
    async fn receive(&self, body: &mut Body, account: &Account) -> Result<Bytes, Status> {
        let mut bytes = BytesMut::new();
        loop {
            if bytes.len() as u64 + body.size_hint().lower() > self.message_bytes as u64 {
                metrics::counter!("lossfold_rejections_total", "reason" => "message").increment(1);
                return Err(Status::out_of_range(format!(
                    "the body is larger than the server's message-limit of {} bytes; pack it with gzip, or raise the limit",
                    self.message_bytes
                )));
            }
            let Some(frame) = tokio::time::timeout(STALL, body.frame()).await.map_err(|_| stalled())? else {
                return Ok(bytes.freeze());
            };
            let broken = |_| Status::invalid_argument("the body was cut short; send it again");
            let data = frame.map_err(broken)?.into_data().unwrap_or_default();
            // A buffer that doubles may be twice its content.
            account.grow_to(2 * (bytes.len() + data.len()) as u64)?;
            bytes.extend_from_slice(&data);
        }
    }

    async fn answer(self, request: Request<()>, body: &mut Body) -> Result<Response<Body>, Status> {
        self.origins.check(&request)?;
        let (place, call) = self.admission.admit(&request)?;
        let account = call.account.clone();
        let bytes = self.receive(body, &account).await?;
        let request = request.map(|()| bytes);
        let response = (self.routes.answer)(self.service, call, request).await;
        // The call is open until its last byte has left.
        Ok(response.map(|bytes| Body::new(Full::new(bodies::held(bytes, &account, place)))))
    }
}

impl tower::Service<Request<Body>> for Http {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let (http, (head, mut body)) = (self.clone(), request.into_parts());
        let (version, has_asked) = (head.version, head.headers.contains_key(header::EXPECT));
        Box::pin(async move {
            let mut response = match http.answer(Request::from_parts(head, ()), &mut body).await {
                Ok(response) => response,
                Err(status) => {
                    let mut response = refusal(&status).map(|bytes| Body::new(Full::new(bytes)));
                    if version < Version::HTTP_2 && (has_asked || !discard(body).await) {
                        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
                    }
                    response
                }
            };
            response.extensions_mut().get_or_insert(Code::Ok);
            for (name, value) in [
                (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
                (header::CACHE_CONTROL, "no-store"),
                (header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'; sandbox"),
            ] {
                response.headers_mut().insert(name, HeaderValue::from_static(value));
            }
            Ok(response)
        })
    }
}
