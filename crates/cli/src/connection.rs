//! Reaches the service, in this process or over gRPC.

use crate::failure::Failure;
use lossfold_api::v1::risk_service_client::RiskServiceClient;
use lossfold_api::v1::{ComputeLossDistributionRequest, ComputeSensitivitiesRequest, RiskEvent, RiskQuery};
use lossfold_service::Service;
use std::num::NonZeroUsize;
use std::time::Duration;
use tokio_stream::StreamExt;
use tonic::Status;
use tonic::codegen::BoxStream;
use tonic::transport::{Channel, Endpoint};

#[derive(clap::Args)]
#[group(id = "connection")]
#[command(next_help_heading = "Where to compute")]
pub struct Arguments {
    /// Ask the server at HOST:PORT, and not this process
    #[arg(long, value_name = "ADDR")]
    server: Option<String>,
    /// Threads to compute on in this process [default: all cores]
    #[arg(long, value_name = "N", value_parser = worker_count)]
    threads: Option<NonZeroUsize>,
}

pub fn worker_count(text: &str) -> Result<NonZeroUsize, String> {
    const MOST: usize = 1024;
    text.parse()
        .ok()
        .filter(|count: &NonZeroUsize| count.get() <= MOST)
        .ok_or(format!("give a whole number from 1 to {MOST}"))
}

pub enum Connection {
    Local(Service),
    Remote(Channel),
}

impl Connection {
    pub async fn open(arguments: &Arguments) -> Result<Self, Failure> {
        let Some(address) = &arguments.server else {
            let defaults = lossfold_service::Config::default();
            return Ok(Self::Local(Service::new(&lossfold_service::Config {
                workers: arguments.threads.unwrap_or(defaults.workers),
                ..defaults
            })));
        };
        let uri = if address.contains("://") { address.clone() } else { format!("http://{address}") };
        let endpoint = Endpoint::from_shared(uri).map_err(|_| {
            Failure::BadInput(vec![format!("--server: {address:?} is no address; give HOST:PORT")])
        })?;
        endpoint.connect_timeout(Duration::from_secs(10)).connect().await.map(Self::Remote).map_err(|error| {
            let causes =
                std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
            let cause = causes.last().map(ToString::to_string).unwrap_or_default();
            Failure::Other(format!(
                "cannot reach the server at {address}: {cause}; check that `lossfold serve` listens there"
            ))
        })
    }

    pub async fn compute(
        &self,
        query: RiskQuery,
        sensitivities: bool,
    ) -> Result<BoxStream<RiskEvent>, Status> {
        let query = Some(query);
        Ok(match self {
            Self::Local(service) => Box::pin(service.compute(query, sensitivities)?),
            Self::Remote(channel) if sensitivities => {
                let stream = RiskServiceClient::new(channel.clone())
                    .compute_sensitivities(ComputeSensitivitiesRequest { query })
                    .await?;
                Box::pin(stream.into_inner().map(|response| Ok(response?.event.unwrap_or_default())))
            }
            Self::Remote(channel) => {
                let stream = RiskServiceClient::new(channel.clone())
                    .compute_loss_distribution(ComputeLossDistributionRequest { query })
                    .await?;
                Box::pin(stream.into_inner().map(|response| Ok(response?.event.unwrap_or_default())))
            }
        })
    }
}

/// Runs a command that waits on the service.
pub fn block_on<T>(command: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}
