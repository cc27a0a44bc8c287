//! A connection to a server, with its credentials.

use crate::failure::{Failure, root_cause};
use std::path::{Path, PathBuf};
use std::time::Duration;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};
use tonic::{Request, Status};

pub type Channel = InterceptedService<tonic::transport::Channel, Bearer>;

#[derive(clap::Args)]
#[group(id = "credentials")]
#[command(next_help_heading = "Credentials")]
pub struct Credentials {
    /// Send the bearer token in this file [default: the variable LOSSFOLD_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Use TLS, and trust these PEM authorities. With https:// alone, the system's are trusted
    #[arg(long, value_name = "FILE")]
    server_ca: Option<PathBuf>,
    /// Use TLS, and show this PEM certificate
    #[arg(long, value_name = "FILE", requires = "client_key")]
    client_cert: Option<PathBuf>,
    /// Its PEM private key
    #[arg(long, value_name = "FILE", requires = "client_cert")]
    client_key: Option<PathBuf>,
}

// For a command that always needs a server.
#[derive(clap::Args)]
#[group(id = "remote")]
pub struct Arguments {
    /// The server, as HOST:PORT or https://HOST:PORT
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:50051")]
    server: String,
    #[command(flatten)]
    credentials: Credentials,
}

impl Arguments {
    pub async fn connect(&self) -> Result<Channel, Failure> {
        self.credentials.connect(&self.server).await
    }
}

#[derive(Clone)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(token) = &self.0 {
            request.metadata_mut().insert("authorization", token.clone());
        }
        Ok(request)
    }
}

fn refuse(problem: String) -> Failure {
    Failure::BadInput(vec![problem])
}

fn read(path: &Path) -> Result<String, Failure> {
    std::fs::read_to_string(path)
        .map_err(|error| refuse(format!("{}: cannot read the file: {error}; check its path", path.display())))
}

impl Credentials {
    fn bearer(&self) -> Result<Bearer, Failure> {
        let token = self
            .token_file
            .as_deref()
            .map(read)
            .transpose()?
            .or_else(|| std::env::var("LOSSFOLD_TOKEN").ok());
        let header = |token: String| {
            let mut value: AsciiMetadataValue =
                format!("Bearer {}", token.trim_start_matches('\u{feff}').trim()).parse().map_err(|_| {
                    refuse(
                        "the token holds a line break or another control character; give the token alone"
                            .to_owned(),
                    )
                })?;
            value.set_sensitive(true);
            Ok(value)
        };
        token.map(header).transpose().map(Bearer)
    }

    fn endpoint(&self, address: &str) -> Result<Endpoint, Failure> {
        let tls = self.server_ca.is_some() || self.client_cert.is_some();
        let (scheme, place) =
            address.split_once("://").unwrap_or((if tls { "https" } else { "http" }, address));
        let endpoint = Endpoint::from_shared(format!("{scheme}://{place}")).ok();
        let endpoint =
            endpoint.filter(|_| scheme == "https" || (scheme == "http" && !tls)).ok_or_else(|| {
                refuse(format!(
                    "--server: {address:?} cannot be used; give HOST:PORT, or https://HOST:PORT for TLS"
                ))
            })?;
        let endpoint = endpoint
            .connect_timeout(Duration::from_secs(10))
            .http2_keep_alive_interval(Duration::from_secs(30));
        if scheme == "http" {
            return Ok(endpoint);
        }
        let mut config = match &self.server_ca {
            Some(path) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read(path)?)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        if let Some((cert, key)) = self.client_cert.as_deref().zip(self.client_key.as_deref()) {
            config = config.identity(Identity::from_pem(read(cert)?, read(key)?));
        }
        endpoint
            .tls_config(config)
            .map_err(|error| refuse(format!("cannot set up TLS: {}; give PEM files", root_cause(&error))))
    }

    pub async fn connect(&self, address: &str) -> Result<Channel, Failure> {
        let bearer = self.bearer()?;
        let channel = self.endpoint(address)?.connect().await.map_err(|error| {
            let cause = root_cause(&error);
            Failure::Other(format!(
                "cannot reach the server at {address}: {cause}; check that `lossfold serve` listens there, with TLS only if the address has https://"
            ))
        })?;
        Ok(InterceptedService::new(channel, bearer))
    }
}
