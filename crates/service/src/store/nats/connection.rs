//! The connection to NATS, with its credentials.

use crate::config::NatsConfig;
use crate::store::StoreError;
use async_nats::{Client, ConnectOptions, Event, ServerAddr};
use percent_encoding::percent_decode_str;
use std::time::Duration;

/// A user and a password, or a token alone.
type Login = (String, Option<String>);

/// The servers without their login, which async-nats would ignore. No message repeats a URL, which may hold a password.
fn servers(urls: &str) -> Result<(Vec<ServerAddr>, Option<Login>), StoreError> {
    let refuse = |place: usize, problem: &str| StoreError::Setting(format!("nats: URL {place} {problem}"));
    let (mut servers, mut login) = (Vec::new(), None);
    for (place, url) in (1..).zip(urls.split(',').map(str::trim)) {
        let unusable = |_| {
            refuse(
                place,
                "cannot be read; give URLs such as nats://host:4222 with commas between them, and percent-encode any sign in a password",
            )
        };
        let mut url = url.parse::<ServerAddr>().map_err(unusable)?.into_inner();
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        if !url.username().is_empty() {
            let own = (decoded(url.username()), url.password().map(decoded));
            if *login.get_or_insert_with(|| own.clone()) != own {
                return Err(refuse(
                    place,
                    "has another login than an earlier one; give all servers the same",
                ));
            }
        }
        let _ = (url.set_password(None), url.set_username(""));
        servers.push(ServerAddr::from_url(url).map_err(unusable)?);
    }
    Ok((servers, login))
}

/// It connects in the background, and again whenever the connection breaks.
pub async fn connect(config: &NatsConfig) -> Result<Client, StoreError> {
    let files = [
        ("credentials", &config.credentials),
        ("ca", &config.ca),
        ("cert", &config.cert),
        ("key", &config.key),
    ];
    for (name, path) in files.into_iter().filter_map(|(name, path)| Some((name, path.as_ref()?))) {
        let unreadable =
            |error| format!("nats-{name}: cannot read {}: {error}; check its path", path.display());
        std::fs::read(path).map_err(|error| StoreError::Setting(unreadable(error)))?;
    }
    let mut options = ConnectOptions::new()
        .name("lossfold")
        .retry_on_initial_connect()
        .ping_interval(Duration::from_secs(5))
        .reconnect_delay_callback(|tries| Duration::from_millis(100 * tries.saturating_sub(1).min(10) as u64))
        .event_callback(|event| async move {
            match event {
                Event::Connected => tracing::info!("connected to NATS"),
                event => tracing::warn!(%event, "NATS"),
            }
        });
    if let Some(path) = &config.credentials {
        let unusable = |_| {
            StoreError::Setting(format!(
                "nats-credentials: {} has no JWT and seed; give a .creds file",
                path.display()
            ))
        };
        options = options.credentials_file(path).await.map_err(unusable)?;
    }
    if let Some(path) = &config.ca {
        options = options.add_root_certificates(path.clone()).require_tls(true);
    }
    options = match (&config.cert, &config.key) {
        (Some(cert), Some(key)) => {
            options.add_client_certificate(cert.clone(), key.clone()).require_tls(true)
        }
        (None, None) => options,
        _ => {
            return Err(StoreError::Setting(
                "a client certificate needs both nats-cert and nats-key; set the one that is missing"
                    .to_owned(),
            ));
        }
    };
    let (servers, login) = servers(&config.urls)?;
    options = match login {
        Some((user, Some(password))) => options.user_and_password(user, password),
        Some((token, None)) => options.token(token),
        None => options,
    };
    options.connect(servers).await.map_err(|error| {
        StoreError::Setting(format!("nats: {}; check the URLs and the certificates", error.kind()))
    })
}
