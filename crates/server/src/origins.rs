//! Keeps web pages out. A browser lets any page send requests to a server on its own machine, or in its network.

use crate::Config;
use http::Request;
use http::header::{HOST, ORIGIN};
use http::uri::Authority;
use std::net::IpAddr;
use tonic::Status;

pub struct Origins {
    /// The names that the server answers to beside addresses and localhost. `None` if it answers to all.
    hosts: Option<Vec<String>>,
}

impl Origins {
    pub fn new(config: &Config) -> Self {
        // A page that points its own name at the server counts as the same site, but has no credentials.
        let is_local = config.http_listen.is_some_and(|address| address.ip().is_loopback());
        let is_open = config.tokens.is_none() && config.client_ca.is_none();
        Self { hosts: (is_local || is_open).then(|| config.http_hosts.clone()) }
    }

    pub fn check<B>(&self, request: &Request<B>) -> Result<(), Status> {
        let headers = request.headers();
        let is_typed_in = |site: &http::HeaderValue| site == "none";
        let problem = if headers.contains_key(ORIGIN)
            || !headers.get("sec-fetch-site").is_none_or(is_typed_in)
        {
            "the request comes from a web page, and those may not use this server; send it from a program"
        } else if self
            .hosts
            .as_ref()
            .is_some_and(|hosts| !host(request).is_some_and(|own| is_known(&own, hosts)))
        {
            "the server does not answer to this host name; use its address or localhost, or start it with http-hosts"
        } else {
            return Ok(());
        };
        metrics::counter!("lossfold_rejections_total", "reason" => "origin").increment(1);
        Err(Status::permission_denied(problem))
    }
}

fn host<B>(request: &Request<B>) -> Option<Authority> {
    request.uri().authority().cloned().or_else(|| request.headers().get(HOST)?.as_bytes().try_into().ok())
}

fn is_known(authority: &Authority, hosts: &[String]) -> bool {
    let host = authority.host();
    host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || hosts.iter().map(String::as_str).chain(["localhost"]).any(|known| known.eq_ignore_ascii_case(host))
}
