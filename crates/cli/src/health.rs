//! `lossfold health`.

use crate::connection::block_on;
use crate::failure::Failure;
use crate::remote;
use std::time::Duration;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

#[derive(clap::Args)]
pub struct Arguments {
    /// What to ask about [default: the whole server]
    #[arg(long, value_name = "NAME", value_parser = ["live", "lossfold.v1.RiskService", "writes"])]
    service: Option<String>,
    #[command(flatten)]
    remote: remote::Arguments,
}

pub fn run(arguments: Arguments) -> Result<(), Failure> {
    block_on(async {
        let mut request =
            tonic::Request::new(HealthCheckRequest { service: arguments.service.unwrap_or_default() });
        request.set_timeout(Duration::from_secs(5));
        match HealthClient::new(arguments.remote.connect().await?).check(request).await?.into_inner().status()
        {
            ServingStatus::Serving => Ok(()),
            _ => Err(Failure::Other(
                "the server is draining, or its store is failing; its log says which".to_owned(),
            )),
        }
    })
}
