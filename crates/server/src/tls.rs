//! TLS on new connections, with the certificates that are in the files at that time.

use crate::reloaded::{Files, FromFiles, Reloaded};
use std::error::Error;
use std::io;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig, crypto};
use tokio_rustls::server::TlsStream;
use tokio_stream::wrappers::ReceiverStream;
use tokio_stream::{Stream, StreamExt};

const HANDSHAKE: Duration = Duration::from_secs(10);

/// From the certificate chain, its key, and any authorities of clients.
pub struct Tls(TlsAcceptor);

fn configure(contents: &[Vec<u8>]) -> Result<ServerConfig, Box<dyn Error>> {
    let certificates = |pem| CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
    #[expect(
        deprecated,
        reason = "tonic and async-nats use ring, and the other provider is a long build of C"
    )]
    let provider = Arc::new(crypto::ring::default_provider());
    let clients = match contents.get(2) {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(authorities) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates(authorities)?);
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?
        }
    };
    let (chain, key) = (certificates(&contents[0])?, PrivateKeyDer::from_pem_slice(&contents[1])?);
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(clients)
        .with_single_cert(chain, key)?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(config)
}

impl FromFiles for Tls {
    const NAME: &str = "certificates";
    const STALE: &str = "lossfold_certificates_stale";

    fn parse(_: &Files, contents: &[Vec<u8>]) -> Result<Self, String> {
        configure(contents).map(|config| Self(Arc::new(config).into())).map_err(|cause| {
            format!("tls-cert, tls-key or client-ca cannot be used: {cause}; give PEM files, and the key of that certificate")
        })
    }
}

/// The connections whose handshakes succeed. None waits for another's. Dropping the result closes the listener.
pub fn accept<S: AsyncRead + AsyncWrite + Unpin + Send + 'static>(
    mut sockets: impl Stream<Item = io::Result<S>> + Unpin + Send + 'static,
    tls: Arc<Reloaded<Tls>>,
) -> impl Stream<Item = io::Result<TlsStream<S>>> {
    let (sender, secured) = tokio::sync::mpsc::channel(1);
    tokio::spawn(async move {
        while let Some(socket) =
            tokio::select! { socket = sockets.next() => socket, () = sender.closed() => None }
        {
            let (sender, acceptor) = (sender.clone(), tls.get().0.clone());
            let Ok(socket) = socket else { continue };
            tokio::spawn(async move {
                match tokio::time::timeout(HANDSHAKE, acceptor.accept(socket))
                    .await
                    .unwrap_or_else(|late| Err(late.into()))
                {
                    Ok(stream) => drop(sender.send(Ok(stream)).await),
                    Err(error) => tracing::debug!(%error, "a TLS handshake failed"),
                }
            });
        }
    });
    ReceiverStream::new(secured)
}
