//! The server's settings. A flag goes before its environment variable, and that before the file.

use crate::failure::Failure;
use crate::logging;
use bytesize::ByteSize;
use clap::{Args, FromArgMatches};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(Args)]
pub struct Settings {
    /// A TOML file of these settings, with the flags' names as its keys
    #[arg(long, env = "LOSSFOLD_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where to answer gRPC calls
    #[arg(long, env = "LOSSFOLD_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:50051")]
    listen: SocketAddr,
    /// Where to answer HTTP, with JSON, CSV and reports [default: nowhere]
    #[arg(long, env = "LOSSFOLD_HTTP_LISTEN", value_name = "ADDR")]
    http_listen: Option<SocketAddr>,
    /// Where to serve /metrics for Prometheus [default: nowhere]
    #[arg(long, env = "LOSSFOLD_METRICS_LISTEN", value_name = "ADDR")]
    metrics_listen: Option<SocketAddr>,
    /// Where else to answer gRPC health checks, with no TLS, for probes [default: nowhere]
    #[arg(long, env = "LOSSFOLD_HEALTH_LISTEN", value_name = "ADDR")]
    health_listen: Option<SocketAddr>,
    /// Threads to compute on [default: all cores]
    #[arg(long, env = "LOSSFOLD_WORKERS", value_name = "N", value_parser = crate::connection::worker_count)]
    workers: Option<NonZeroUsize>,
    /// What to compute on
    #[arg(long, env = "LOSSFOLD_DEVICE", value_enum, default_value = "auto")]
    device: crate::connection::Device,
    /// Where to keep books and jobs [default: books in memory, and no jobs]
    #[arg(long, env = "LOSSFOLD_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// How long a job is kept after its end
    #[arg(long, env = "LOSSFOLD_RETENTION", value_name = "TIME", default_value = "7d", value_parser = time)]
    retention: Duration,
    /// How long a version of a live book can be asked about once the next has been made
    #[arg(long, env = "LOSSFOLD_VERSION_RETENTION", value_name = "TIME", default_value = "7d", value_parser = time)]
    version_retention: Duration,
    /// How long calls and jobs may go on after SIGTERM
    #[arg(long, env = "LOSSFOLD_DRAIN_TIME", value_name = "TIME", default_value = "25s", value_parser = time)]
    drain_time: Duration,
    /// How to write the log
    #[arg(long, env = "LOSSFOLD_LOG_FORMAT", value_name = "FORMAT", value_enum, default_value = "text")]
    pub log_format: logging::Format,
    /// Send traces to this collector by OTLP over gRPC, such as http://localhost:4317 [default: nowhere]
    #[arg(long, env = "LOSSFOLD_OTLP_ENDPOINT", value_name = "URL")]
    pub otlp_endpoint: Option<String>,
    #[command(flatten)]
    security: Security,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    cluster: Cluster,
}

#[derive(Args)]
#[command(next_help_heading = "Security")]
struct Security {
    /// Serve TLS with this PEM certificate chain
    #[arg(long, env = "LOSSFOLD_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its PEM private key
    #[arg(long, env = "LOSSFOLD_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Demand a client certificate that one of these PEM authorities has signed
    #[arg(long, env = "LOSSFOLD_CLIENT_CA", value_name = "FILE")]
    client_ca: Option<PathBuf>,
    /// Demand a bearer token from this file, which has a caller's name and a token on each line
    #[arg(long, env = "LOSSFOLD_TOKENS", value_name = "FILE")]
    tokens: Option<PathBuf>,
    /// Listen beyond loopback even with no tokens or client certificates
    #[arg(long, env = "LOSSFOLD_ALLOW_UNAUTHENTICATED")]
    allow_unauthenticated: bool,
    /// The host names that HTTP answers to beside localhost, on loopback or without authentication
    #[arg(long, env = "LOSSFOLD_HTTP_HOSTS", value_name = "NAME,...", value_delimiter = ',')]
    http_hosts: Vec<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
struct Limits {
    /// Requests of each priority that may wait for a worker
    #[arg(long, env = "LOSSFOLD_QUEUE_LENGTH", value_name = "N", default_value = "1024", value_parser = count())]
    queue_length: u32,
    /// Calls that one caller may have open
    #[arg(long, env = "LOSSFOLD_CALLS_PER_CALLER", value_name = "N", default_value = "256", value_parser = count())]
    calls_per_caller: u32,
    /// The memory of all calls, running jobs and unread answers
    #[arg(long, env = "LOSSFOLD_MEMORY_LIMIT", value_name = "SIZE", default_value = "4GiB", value_parser = room)]
    memory_limit: u64,
    /// The memory of the cache, beside that. 0B turns it off
    #[arg(long, env = "LOSSFOLD_CACHE_LIMIT", value_name = "SIZE", default_value = "512MiB", value_parser = size)]
    cache_limit: u64,
    /// What one caller's books and jobs may take [default: 16GiB, or 1GiB if they are in memory]
    #[arg(long, env = "LOSSFOLD_STORAGE_LIMIT", value_name = "SIZE", value_parser = size)]
    storage_limit: Option<u64>,
    /// The largest message of a request
    #[arg(long, env = "LOSSFOLD_MESSAGE_LIMIT", value_name = "SIZE", default_value = "256MiB", value_parser = message_room)]
    message_limit: u64,
}

#[derive(Args)]
#[command(next_help_heading = "Many replicas")]
struct Cluster {
    /// Keep books and jobs in NATS JetStream, in place of a data directory. Several URLs go with commas, and one may have USER:PASSWORD@ or TOKEN@
    #[arg(long, env = "LOSSFOLD_NATS", value_name = "URL", hide_env_values = true)]
    nats: Option<String>,
    /// A NATS .creds file
    #[arg(long, env = "LOSSFOLD_NATS_CREDENTIALS", value_name = "FILE")]
    nats_credentials: Option<PathBuf>,
    /// Use TLS to NATS, and trust these PEM authorities
    #[arg(long, env = "LOSSFOLD_NATS_CA", value_name = "FILE")]
    nats_ca: Option<PathBuf>,
    /// Show NATS this PEM certificate
    #[arg(long, env = "LOSSFOLD_NATS_CERT", value_name = "FILE")]
    nats_cert: Option<PathBuf>,
    /// Its PEM private key
    #[arg(long, env = "LOSSFOLD_NATS_KEY", value_name = "FILE")]
    nats_key: Option<PathBuf>,
    /// How many NATS servers keep a copy of everything [default: as it is, or 1 for a new store]
    #[arg(long, env = "LOSSFOLD_NATS_REPLICAS", value_name = "N", value_parser = clap::value_parser!(u8).range(1..=5))]
    nats_replicas: Option<u8>,
    /// What one copy of all streams may take, for an account that demands a limit [default: as it is, or none]
    #[arg(long, env = "LOSSFOLD_NATS_MAX_BYTES", value_name = "SIZE", value_parser = stream_room)]
    nats_max_bytes: Option<u64>,
    /// Begins the name of every subject and stream, so that installations can share NATS
    #[arg(long, env = "LOSSFOLD_NATS_PREFIX", value_name = "NAME", default_value = "lossfold", value_parser = prefix)]
    nats_prefix: String,
    /// How long a replica may be silent before its jobs go to others [default: as it is, or 30s]
    #[arg(long, env = "LOSSFOLD_CLAIM_TIME", value_name = "TIME", value_parser = claim_time)]
    claim_time: Option<Duration>,
}

fn prefix(text: &str) -> Result<String, &'static str> {
    let plain = (1..=32).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    plain.then(|| text.to_owned()).ok_or("give up to 32 letters, digits, hyphens and underscores")
}

fn claim_time(text: &str) -> Result<Duration, &'static str> {
    time(text).and_then(|time| {
        if (1..=3600).contains(&time.as_secs()) { Ok(time) } else { Err("give from 1s to 1h") }
    })
}

fn count() -> clap::builder::RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(1..=100_000)
}

fn time(text: &str) -> Result<Duration, &'static str> {
    const CENTURY: Duration = Duration::from_secs(36_500 * 86_400);
    humantime::parse_duration(text)
        .ok()
        .filter(|&time| time <= CENTURY)
        .ok_or("give a time with its unit, such as 30s, 12h or 7d, and under 100 years")
}

fn size(text: &str) -> Result<u64, &'static str> {
    let has_unit = text.ends_with(|last: char| last.is_ascii_alphabetic());
    text.parse()
        .ok()
        .filter(|_| has_unit)
        .map(|ByteSize(bytes)| bytes)
        .ok_or("give a size with its unit, such as 512MiB or 4GiB")
}

fn room(text: &str) -> Result<u64, &'static str> {
    size(text).and_then(|bytes| if bytes >= 1 << 20 { Ok(bytes) } else { Err("give at least 1MiB") })
}

fn stream_room(text: &str) -> Result<u64, &'static str> {
    size(text)
        .ok()
        .filter(|bytes| (8 << 20..1 << 60).contains(bytes))
        .ok_or("give a size of 8MiB or more, such as 100GiB")
}

fn message_room(text: &str) -> Result<u64, &'static str> {
    room(text).and_then(|bytes| if bytes <= 1 << 30 { Ok(bytes) } else { Err("give at most 1GiB") })
}

impl Settings {
    /// The file's values become the flags' defaults, so that all three sources are read in one way.
    pub fn with_file(self) -> Result<Self, Failure> {
        let Some(path) = &self.config else { return Ok(self) };
        let refuse = |problem: String| Failure::BadInput(vec![format!("{}: {problem}", path.display())]);
        let flags = Self::augment_args(clap::Command::new("lossfold serve").no_binary_name(true));
        let mut command = flags.clone();
        for (key, value) in read_table(path).map_err(refuse)? {
            let flag = flags.get_arguments().find(|flag| flag.get_long() == Some(&key) && key != "config");
            let flag = flag.ok_or_else(|| {
                refuse(format!(
                    "there is no setting {key:?}; use the names that `lossfold serve --help` lists, with their hyphens"
                ))
            })?;
            let text = match value {
                toml::Value::String(text) => text,
                toml::Value::Integer(number) => number.to_string(),
                toml::Value::Boolean(truth) => truth.to_string(),
                other => {
                    return Err(refuse(format!(
                        "{key} cannot be a {}; give a string, a whole number, true or false",
                        other.type_str()
                    )));
                }
            };
            let alone = clap::Command::new("").arg(flag.clone().env(None).default_value(&text));
            if let Err(error) = alone.try_get_matches_from([""]) {
                let why = std::error::Error::source(&error)
                    .map_or_else(|| "see `lossfold serve --help`".to_owned(), ToString::to_string);
                return Err(refuse(format!("{key} cannot be {text:?}; {why}")));
            }
            command = command.mut_arg(flag.get_id().as_str(), |flag| flag.default_value(text));
        }
        let matches = command.try_get_matches_from(std::env::args_os().skip(2));
        matches
            .and_then(|matches| Self::from_arg_matches(&matches))
            .map_err(|error| refuse(error.to_string()))
    }

    pub fn configs(self) -> Result<(lossfold_server::Config, lossfold_service::Config), Failure> {
        let Self {
            config: _,
            log_format: _,
            otlp_endpoint: _,
            listen,
            http_listen,
            metrics_listen,
            workers,
            device,
            data_dir,
            retention,
            version_retention,
            drain_time,
            security,
            limits,
            cluster,
            health_listen,
        } = self;
        let Cluster {
            nats,
            nats_credentials: credentials,
            nats_ca: ca,
            nats_cert: cert,
            nats_key: key,
            nats_replicas,
            nats_max_bytes: max_bytes,
            nats_prefix: prefix,
            claim_time,
        } = cluster;
        if nats.is_some() && data_dir.is_some() {
            return Err(Failure::BadInput(vec!["nats and data-dir both name a store; keep one".to_owned()]));
        }
        let nats = nats.map(|urls| lossfold_service::NatsConfig {
            urls,
            credentials,
            ca,
            cert,
            key,
            replicas: nats_replicas.map(usize::from),
            max_bytes,
            prefix,
            claim_time,
        });
        let Security { tls_cert, tls_key, client_ca, tokens, allow_unauthenticated, http_hosts } = security;
        let Limits {
            queue_length,
            calls_per_caller,
            memory_limit,
            cache_limit,
            storage_limit,
            message_limit,
        } = limits;
        let server = lossfold_server::Config {
            listen,
            http_listen,
            http_hosts,
            metrics_listen,
            health_listen,
            drain: drain_time,
            message_bytes: message_limit as usize,
            calls_per_caller: calls_per_caller as usize,
            tls_cert,
            tls_key,
            client_ca,
            tokens,
            allow_unauthenticated,
        };
        let service = lossfold_service::Config {
            device: device.into(),
            queue_length: queue_length as usize,
            memory_bytes: memory_limit,
            cache_bytes: cache_limit,
            stored_bytes: storage_limit.unwrap_or(if data_dir.is_some() || nats.is_some() {
                16 << 30
            } else {
                1 << 30
            }),
            data_dir,
            nats,
            retention,
            version_retention,
            ..lossfold_service::Config::private(workers)
        };
        Ok((server, service))
    }
}

pub fn read_table(path: &Path) -> Result<toml::Table, String> {
    let text = std::fs::read_to_string(path)
        .map_err(|error| format!("cannot read the file: {error}; check its path"))?;
    text.parse().map_err(|error: toml::de::Error| {
        let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or("");
        format!(
            "line {}: {}; write it as TOML, with lines such as name = \"value\"",
            before.matches('\n').count() + 1,
            error.message()
        )
    })
}
