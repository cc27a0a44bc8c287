//! Reaches the service, in this process or over gRPC.

use crate::failure::Failure;
use crate::remote::{Channel, Credentials};
use lossfold_api::Answer;
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::risk_service_client::RiskServiceClient;
use lossfold_api::v1::{self, RiskEvent};
use lossfold_cuda::Choice;
use lossfold_service::{Call, Compute, Config, Responses};
use std::num::NonZeroUsize;
use std::sync::Arc;
use tokio_stream::StreamExt;
use tonic::Status;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Priority {
    Interactive,
    Batch,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Device {
    /// A GPU for each job that it should end sooner
    Auto,
    /// No GPU
    Cpu,
    /// An NVIDIA GPU for every job
    Cuda,
}

impl From<Device> for Choice {
    fn from(device: Device) -> Self {
        match device {
            Device::Auto => Self::Auto,
            Device::Cpu => Self::Cpu,
            Device::Cuda => Self::Cuda,
        }
    }
}

#[derive(clap::Args)]
#[group(id = "connection")]
#[command(next_help_heading = "Where to compute")]
pub struct Arguments {
    /// Threads to compute on in this process [default: all cores]
    #[arg(long, value_name = "N", value_parser = worker_count)]
    threads: Option<NonZeroUsize>,
    /// What to compute on in this process. A server has its own setting
    #[arg(long, value_enum, default_value = "auto", conflicts_with = "server")]
    device: Device,
    /// Ask the server at HOST:PORT or https://HOST:PORT, and not this process
    #[arg(long, value_name = "ADDR")]
    server: Option<String>,
    /// Its place among the server's other work [default: interactive, or batch with --detach]
    #[arg(long, value_enum, requires = "server")]
    priority: Option<Priority>,
    /// Leave it with the server as a job, and print the job's id for `lossfold jobs wait`
    #[arg(long, requires = "server")]
    pub detach: bool,
    /// Makes a retry of --detach safe: the same id gives the same job
    #[arg(long, value_name = "ID", requires = "detach")]
    pub request_id: Option<String>,
    #[command(flatten)]
    credentials: Credentials,
}

impl Arguments {
    pub fn priority(&self) -> i32 {
        match self.priority {
            None => v1::Priority::Unspecified.into(),
            Some(Priority::Interactive) => v1::Priority::Interactive.into(),
            Some(Priority::Batch) => v1::Priority::Batch.into(),
        }
    }
}

pub fn worker_count(text: &str) -> Result<NonZeroUsize, String> {
    const MOST: usize = 1024;
    text.parse()
        .ok()
        .filter(|count: &NonZeroUsize| count.get() <= MOST)
        .ok_or(format!("give a whole number from 1 to {MOST}"))
}

pub enum Connection {
    Local(Arc<Compute>),
    Remote(Channel),
    /// This process is the server, and answers a request over HTTP.
    Serving(Arc<Compute>, Call),
}

impl Connection {
    pub async fn open(arguments: &Arguments) -> Result<Self, Failure> {
        Ok(match &arguments.server {
            Some(address) => Self::Remote(arguments.credentials.connect(address).await?),
            None => {
                let device = arguments.device.into();
                let compute = Compute::new(&Config { device, ..Config::private(arguments.threads) }, None);
                if device == Choice::Cuda {
                    compute.start_devices().map_err(|problem| Failure::BadInput(vec![problem]))?;
                }
                Self::Local(Arc::new(compute))
            }
        })
    }

    /// A command shows the progress while it waits.
    pub async fn answer(&self, work: Work) -> Result<Answer, Status> {
        if let Self::Serving(_, call) = self {
            return lossfold_service::gather(self.events(work).await?, call).await;
        }
        let mut answer = Answer::default();
        crate::output::gather(self.events(work).await?, &mut answer).await.map(|()| answer)
    }

    async fn events(&self, work: Work) -> Result<Responses<RiskEvent>, Status> {
        let mut client = match self {
            Self::Local(compute) => return compute.answer(&Call::default(), work).await,
            Self::Serving(compute, call) => return compute.answer(call, work).await,
            Self::Remote(channel) => RiskServiceClient::new(channel.clone()),
        };
        // Each call has a type of response of its own.
        macro_rules! events {
            ($call:expr) => {
                Box::pin($call.await?.into_inner().map(|response| Ok(response?.event.unwrap_or_default())))
            };
        }
        Ok(match work {
            Work::LossDistribution(request) => events!(client.compute_loss_distribution(request)),
            Work::Sensitivities(request) => events!(client.compute_sensitivities(request)),
            Work::Drc(request) => events!(client.compute_default_risk_charge(request)),
            Work::Explanation(request) => events!(client.explain_change(request)),
            Work::Factors(request) => events!(client.estimate_factors(request)),
            Work::Capital(request) => events!(client.compute_capital(request)),
            Work::Optimum(request) => events!(client.optimise_sizes(request)),
            Work::Tranches(request) => events!(client.price_tranches(request)),
            Work::Calibration(request) => events!(client.calibrate(request)),
            Work::Aggregate(request) => events!(client.compute_aggregate(request)),
            Work::CountsProbability(request) => events!(client.compute_counts_probability(request)),
            Work::CountsSample(request) => events!(client.sample_counts(request)),
            Work::CountsFit(request) => events!(client.fit_counts(request)),
        })
    }
}

/// Runs a command that waits on the service.
pub fn block_on<T>(command: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}
