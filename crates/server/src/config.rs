//! What an operator can set, and its check before any port is bound.

use crate::Error;
use crate::identity::Identities;
use crate::reloaded::Reloaded;
use crate::tls::Tls;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Config {
    pub listen: SocketAddr,
    pub http_listen: Option<SocketAddr>,
    pub http_hosts: Vec<String>,
    pub metrics_listen: Option<SocketAddr>,
    /// For probes that cannot do TLS.
    pub health_listen: Option<SocketAddr>,
    /// How long open calls and running jobs may go on after the signal to stop.
    pub drain: Duration,
    pub message_bytes: usize,
    pub calls_per_caller: usize,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub client_ca: Option<PathBuf>,
    pub tokens: Option<PathBuf>,
    pub allow_unauthenticated: bool,
}

pub struct Security {
    pub tls: Option<Arc<Reloaded<Tls>>>,
    pub identities: Identities,
}

impl Config {
    pub(crate) fn check(&self) -> Result<Security, Error> {
        let refuse = |problem: String| Err(Error::Config(problem));
        let listeners = [("listen", Some(self.listen)), ("http-listen", self.http_listen)].into_iter();
        let open = listeners
            .filter_map(|(name, address)| Some((name, address?)))
            .find(|own| !own.1.ip().is_loopback());
        if let Some((name, address)) = open
            && self.tokens.is_none()
            && self.client_ca.is_none()
            && !self.allow_unauthenticated
        {
            return refuse(format!(
                "{name}: anyone who reaches {address} could use the server; set tokens or client-ca, or else allow-unauthenticated"
            ));
        }
        let tls = match (&self.tls_cert, &self.tls_key, &self.client_ca) {
            (Some(cert), Some(key), client_ca) => {
                let mut files = vec![("tls-cert", cert.clone()), ("tls-key", key.clone())];
                files.extend(client_ca.clone().map(|path| ("client-ca", path)));
                Some(Reloaded::load(files).map_err(Error::Config)?)
            }
            (None, None, None) => None,
            _ => {
                return refuse("TLS needs both tls-cert and tls-key; set the one that is missing".to_owned());
            }
        };
        if open.is_some() && tls.is_none() && self.tokens.is_some() {
            tracing::warn!("without TLS, tokens cross the network in the clear");
        }
        let tokens = self.tokens.clone().map(|path| Reloaded::load(vec![("tokens", path)]));
        let tokens = tokens.transpose().map_err(Error::Config)?;
        Ok(Security { tls, identities: Identities { tokens, by_certificate: self.client_ca.is_some() } })
    }
}
