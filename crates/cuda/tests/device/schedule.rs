//! Which jobs a device gets, by a cost model that the test sets.

use crate::agreement::{everything, synthetic};
use crate::device;
use lossfold_credit::book::Book;
use lossfold_credit::book::input::Model;
use lossfold_cuda::{CPU, Candidate, Choice, CostModel, Costs, Fleet, Member, Scheduler};
use lossfold_run::Unwatched;

/// Where a job runs, if any job takes the device about 0.3 ms. The margins are wide, since other tests share it.
fn place(choice: Choice, cores: usize, names: usize) -> String {
    let model = CostModel { fixed: 3e-4, on_device: 1e-12, on_core: 1e-9 };
    let cost = Some(Costs { quadrature: model, spectral: model });
    let member = Ok(Member { device: device().clone(), libraries: String::new(), checks: Vec::new(), cost });
    let candidate = Candidate { label: String::new(), description: String::new(), member };
    let fleet = Fleet { driver: Ok(String::new()), libraries: Vec::new(), devices: Ok(vec![candidate]) };
    let book = Book::new(synthetic(names, 1, 0.0, 100.0), &Model::default()).unwrap();
    let scheduler = Scheduler::new(choice, cores).with_fleet(fleet);
    scheduler.compute(&book, &everything("auto", 1e-3), &Unwatched).unwrap().1.to_owned()
}

#[test]
fn small_jobs_stay_on_the_cpu_unless_a_device_is_demanded() {
    assert_eq!(place(Choice::Auto, 1, 3), CPU);
    assert_eq!(place(Choice::Cuda, 1, 3), device().label());
}

#[test]
fn large_jobs_go_to_a_device_unless_there_are_enough_cores_or_the_cpu_is_demanded() {
    assert_eq!(place(Choice::Auto, 1, 40_000), device().label());
    assert_eq!(place(Choice::Auto, 1024, 40_000), CPU);
    assert_eq!(place(Choice::Cpu, 1, 40_000), CPU);
}
