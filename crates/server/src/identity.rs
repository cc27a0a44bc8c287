//! Finds out who is calling.

use crate::reloaded::Reloaded;
use crate::tokens::Tokens;
use http::Request;
use lossfold_service::Caller;
use std::sync::Arc;
use tonic::Status;
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};
use x509_parser::extensions::GeneralName;

#[derive(Clone)]
pub struct Identities {
    pub tokens: Option<Arc<Reloaded<Tokens>>>,
    /// Whether the handshake has demanded and checked a client certificate.
    pub by_certificate: bool,
}

impl Identities {
    /// Where both are demanded, the token names the caller.
    pub fn caller<B>(&self, request: &Request<B>) -> Result<Caller, Status> {
        let caller = match &self.tokens {
            Some(tokens) => bearer(request)
                .and_then(|token| tokens.get().caller(token))
                .ok_or("the bearer token is missing or unknown; send one that the operator gave you"),
            None if self.by_certificate => certified(request)
                .ok_or("the client certificate has no common name, URI or DNS name; use one that names you"),
            None => Ok(Caller::default()),
        };
        caller.map_err(|problem| {
            metrics::counter!("lossfold_rejections_total", "reason" => "unauthenticated").increment(1);
            Status::unauthenticated(problem)
        })
    }
}

fn bearer<B>(request: &Request<B>) -> Option<&[u8]> {
    let (scheme, token) =
        request.headers().get(http::header::AUTHORIZATION)?.as_bytes().split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"bearer ").then_some(token.trim_ascii())
}

fn certified<B>(request: &Request<B>) -> Option<Caller> {
    let chain = request.extensions().get::<TlsConnectInfo<TcpConnectInfo>>()?.peer_certs()?;
    let (_, certificate) = x509_parser::parse_x509_certificate(chain.first()?).ok()?;
    let common = certificate.subject().iter_common_name().next().and_then(|name| name.as_str().ok());
    let alternative = || {
        certificate.subject_alternative_name().ok()??.value.general_names.iter().find_map(|name| match name {
            GeneralName::URI(name) | GeneralName::DNSName(name) => Some(*name),
            _ => None,
        })
    };
    common.or_else(alternative).filter(|name| !name.is_empty()).map(|name| Caller(name.into()))
}
