//! Gives each job to a device or to the CPU, and to the CPU again if the device fails.

use crate::cost::{CostModel, Costs};
use crate::device::Device;
use crate::driver;
use crate::fleet::Fleet;
use lossfold_credit::backend::{Arrays, Backend, Estimate, Kernels, Simulator, SpectralDevice};
use lossfold_credit::book::Book;
use lossfold_credit::measure::Answer;
use lossfold_credit::query::Query;
use lossfold_credit::{Observer, compute, compute_on};
use lossfold_numerics::kernel::paths::Variables;
use lossfold_run::{Cause, Error, Failure};
use std::sync::OnceLock;

/// What a result says of a job that no device took.
pub const CPU: &str = "cpu";

/// Starting the devices takes seconds. A process that has not started them does so only for a job
/// that would take its cores longer than this many nanoseconds.
const WORTH_STARTING: f64 = 5e9;

const CAUSES: [(Cause, &str); 3] =
    [(Cause::Launch, "launch"), (Cause::Allocation, "allocation"), (Cause::Lost, "lost")];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Choice {
    /// A device for each job that it should end sooner.
    #[default]
    Auto,
    Cpu,
    Cuda,
}

pub struct Scheduler {
    choice: Choice,
    cores: usize,
    fleet: OnceLock<Fleet>,
}

/// The back end of one job. It notes the device that took it.
struct Assignment<'a>(&'a Scheduler, OnceLock<&'a Device>);

impl Backend for Assignment<'_> {
    fn spectral(&self, pass: Estimate) -> Result<Option<&dyn SpectralDevice>, Failure> {
        Ok(self.0.choose(&|| pass, |costs| costs.spectral)?.map(|device| *self.1.get_or_init(|| device) as _))
    }

    fn simulator(
        &self,
        variables: &Variables,
        estimate: &dyn Fn() -> Estimate,
    ) -> Result<Option<Box<dyn Simulator>>, Failure> {
        match self.0.choose(estimate, |costs| costs.quadrature)? {
            Some(device) => self.1.get_or_init(|| device).simulator(variables, estimate),
            None => Ok(None),
        }
    }

    fn accept(
        &self,
        book: &Arrays,
        estimate: &dyn Fn() -> Estimate,
    ) -> Result<Option<Box<dyn Kernels>>, Failure> {
        match self.0.choose(estimate, |costs| costs.quadrature)? {
            Some(device) => self.1.get_or_init(|| device).accept(book, estimate),
            None => Ok(None),
        }
    }
}

fn fallbacks(cause: &'static str) -> metrics::Counter {
    metrics::counter!("lossfold_gpu_fallbacks_total", "cause" => cause)
}

impl Scheduler {
    pub fn new(choice: Choice, cores: usize) -> Self {
        Self { choice, cores, fleet: OnceLock::new() }
    }

    /// With devices that have been started already.
    pub fn with_fleet(self, fleet: Fleet) -> Self {
        Self { fleet: fleet.into(), ..self }
    }

    /// Starts the devices now and not for the first large job. It fails if one is demanded and none works.
    pub fn start(&self) -> Result<(), String> {
        // An alert on an increase needs the zero before it.
        CAUSES.iter().for_each(|cause| fallbacks(cause.1).increment(0));
        match (self.choice != Choice::Cpu).then(|| self.fleet().absence()).flatten() {
            Some(reason) if self.choice == Choice::Cuda => Err(format!(
                "--device cuda: no GPU can be used, because {reason}; `lossfold doctor` shows more, and --device auto computes on the CPU"
            )),
            _ => Ok(()),
        }
    }

    fn fleet(&self) -> &Fleet {
        self.fleet.get_or_init(|| {
            let fleet = Fleet::start(self.choice == Choice::Auto);
            fleet.log();
            fleet
        })
    }

    fn choose(
        &self,
        estimate: &dyn Fn() -> Estimate,
        model: fn(Costs) -> CostModel,
    ) -> Result<Option<&Device>, Failure> {
        let none_left = || Failure { cause: Cause::Lost, description: "no device works any more".to_owned() };
        Ok(match (self.choice, self.fleet.get()) {
            (Choice::Cpu, _) => None,
            (Choice::Cuda, _) => Some(self.fleet().least_busy().ok_or_else(none_left)?),
            (Choice::Auto, Some(fleet)) => {
                fleet.least_busy().and_then(|_| fleet.faster(estimate(), self.cores, model))
            }
            (Choice::Auto, None) => {
                let job = driver::is_installed().then(estimate);
                let job = job.filter(|job| job.nanoseconds > WORTH_STARTING * self.cores as f64);
                job.and_then(|job| self.fleet().faster(job, self.cores, model))
            }
        })
    }

    /// The answer, and what computed it. Runs on the current rayon pool.
    pub fn compute(
        &self,
        book: &Book,
        query: &Query,
        observer: &dyn Observer,
    ) -> Result<(Answer, &str), Error> {
        let assignment = Assignment(self, OnceLock::new());
        let failure = match compute_on(book, query, observer, &assignment) {
            Err(Error::Backend(failure)) => failure,
            outcome => return Ok((outcome?, assignment.1.get().map_or(CPU, |device| device.label()))),
        };
        let cause = CAUSES.iter().find(|cause| cause.0 == failure.cause).expect("every cause is listed").1;
        tracing::warn!(cause, problem = %failure, "the GPU failed, and the job runs again on the CPU");
        fallbacks(cause).increment(1);
        let mut answer = compute(book, query, observer)?;
        answer.warnings.push(format!("The GPU failed ({failure}), so the CPU computed this result."));
        Ok((answer, CPU))
    }
}
