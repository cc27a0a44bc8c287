//! No failure of a device loses a job or changes a figure.

use crate::agreement::assert_agree;
use crate::harness::Folder;
use crate::machine::Machine;
use serde_json::Value;

#[track_caller]
fn assert_fell_back(found: &Value, cpu: &Value) {
    assert_eq!((&found["measures"], &found["audit"]), (&cpu["measures"], &cpu["audit"]));
    assert!(found["warnings"].to_string().contains("The GPU failed"), "{}", found["warnings"]);
}

#[tokio::test]
async fn a_job_runs_again_on_the_cpu_after_any_failure() {
    let machine = Machine::new(&[("DEVICES", "80,80")]);
    machine.sample("book.csv", "--names 10 --factor-count 1");
    let server = machine.serve("--device cuda --data-dir data");
    let arguments = "book.csv --method fft --confidence 0.95 --tolerance 3e-2 --contributions";
    let (cpu, fallbacks) =
        (machine.on_cpu(arguments), |cause| server.metric(&["gpu_fallbacks_total", cause]));
    machine.forget_log();
    let sound = machine.ask(&server, arguments);
    assert_agree(&sound, &cpu);
    let launches = machine.count("kernel");

    // The first allocation is the book's, if it is not on the device yet.
    for (kind, cause, calls) in [
        ("launch", "launch", &[1, launches / 3, launches / 2, launches][..]),
        ("allocation", "allocation", &[1, 2, launches]),
        ("fft", "launch", &[1, 2]),
        ("garbage", "launch", &[1, 4, 9]),
    ] {
        for &nth in calls {
            let before = (fallbacks(cause), machine.count("fault"));
            machine.inject(kind, nth);
            assert_fell_back(&machine.ask(&server, arguments), &cpu);
            assert_eq!(
                (fallbacks(cause), machine.count("fault")),
                (before.0 + 1.0, before.1 + 1),
                "{kind} {nth}"
            );
        }
        assert_eq!(machine.ask(&server, arguments), sound, "the device works on after {kind}");
    }

    machine.inject("lost", launches / 2);
    let at = format!("--server {}", server.address);
    let job: Value =
        serde_json::from_str(&machine.folder.out(&format!("risk {arguments} {at} --detach"))).unwrap();
    assert_fell_back(&machine.folder.json(&format!("jobs wait {} {at}", job["job"].as_str().unwrap())), &cpu);
    assert_eq!(["cuda:0", "cuda:1"].map(|device| server.metric(&["lossfold_gpu_up", device])), [0.0, 1.0]);
    assert_eq!(machine.ask(&server, arguments)["audit"]["device"], "cuda:1");

    machine.inject("lost", 1);
    for _ in 0..2 {
        assert_fell_back(&machine.ask(&server, arguments), &cpu);
    }
    assert_eq!((fallbacks("lost"), server.metric(&["lossfold_gpu_up"])), (3.0, 0.0));
    let lines = |words| server.log().matches(words).count();
    server.until("each failure is logged", async || lines("the job runs again on the CPU") == 15).await;
    assert_eq!((lines("the device is lost"), machine.count("fault")), (2, 14));
}

#[test]
fn a_device_that_disagrees_with_the_cpu_is_not_used() {
    // On device 0 that kernel leaves its input as it was, so the figures are wrong but look sound.
    let machine = Machine::new(&[("DEVICES", "80,130"), ("WRONG", "0:attribute")]);
    machine.sample("book.csv", "--names 10 --factor-count 1");
    let server = machine.serve("--device cuda");
    assert!(server.log().contains("differs from the CPU"), "{}", server.log());
    assert_eq!(["cuda:0", "cuda:1"].map(|device| server.metric(&["lossfold_gpu_up", device])), [0.0, 1.0]);
    assert_eq!(machine.ask(&server, "book.csv --tolerance 1e-2")["audit"]["device"], "cuda:1");
    assert_eq!(machine.count("load 1 compute_"), 1, "a device that is newer than NVRTC gets PTX");
}

#[test]
fn device_cuda_without_a_working_gpu_is_a_clear_error() {
    let book = [("book.csv", "loss,pd\n1,0.1\n")];
    for (settings, reason) in [
        ([("DEVICES", "")], "the driver finds no device"),
        ([("DEVICES", "35")], "cuda:0: the device is too old"),
        ([("WRONG", "0:products")], "cuda:0: the self-check of windowed failed"),
    ] {
        let machine = Machine::new(&settings);
        machine.folder.write(book[0].0, book[0].1);
        let (status, text) = machine.run("risk book.csv --device cuda");
        assert!(status == 2 && text.contains(reason) && text.contains("--device auto"), "{text}");
    }
    // With no stand-in. The variable hides the devices of a machine that has some.
    let folder = Folder::with(&book);
    for arguments in ["risk book.csv --device cuda", "serve --listen 127.0.0.1:0 --device cuda"] {
        let output = folder.command(arguments).env("CUDA_VISIBLE_DEVICES", "").output().unwrap();
        let text = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(2) && text.contains("--device cuda: no GPU can be used"),
            "{text}"
        );
    }
    folder.refuses("risk book.csv --device gpu", &["auto, cpu, cuda"]);
    folder.refuses("risk book.csv --device cuda --server 127.0.0.1:1", &["--device", "--server"]);
}

#[test]
fn a_simulation_runs_on_a_device_and_again_on_the_cpu_if_that_fails() {
    let machine = Machine::new(&[("DEVICES", "80")]);
    machine.sample("book.csv", "--names 10 --factor-count 1");
    let server = machine.serve("--device cuda");
    let arguments = "book.csv --method importance --confidence 0.95 --tolerance 0.1 --contributions";
    let cpu = machine.on_cpu(arguments);
    machine.forget_log();
    assert_agree(&machine.ask(&server, arguments), &cpu);
    assert!(machine.count("kernel") > 0);
    for kind in ["launch", "allocation", "garbage"] {
        machine.inject(kind, 1);
        assert_fell_back(&machine.ask(&server, arguments), &cpu);
    }
}

#[tokio::test]
async fn a_kernel_that_never_ends_costs_its_device_and_no_job() {
    // The second device has no memory pools, so there a free would wait for the kernel too.
    let machine = Machine::new(&[("DEVICES", "80,70")]);
    machine.sample("book.csv", "--names 100 --factor-count 5");
    let (server, arguments) = (machine.serve("--device cuda"), "book.csv --tolerance 0.05");
    let (found, cpu) = (machine.ask(&server, arguments), machine.on_cpu(arguments));
    assert_eq!((&found["method"], &found["audit"]["device"]), (&"spectral".into(), &"cuda:0".into()));
    for (kind, nth) in [("garbage", 1), ("garbage", 3), ("fft", 1), ("hang", 2), ("hang", 7)] {
        machine.inject(kind, nth);
        let found = machine.ask(&server, arguments);
        assert_fell_back(&found, &cpu);
        assert_eq!(found["warnings"].to_string().contains("has not ended"), kind == "hang");
    }
    assert_eq!(
        (server.metric(&["lossfold_gpu_up"]), server.metric(&["gpu_fallbacks_total", "lost"])),
        (0.0, 2.0)
    );
    assert_eq!(machine.count("fault"), 5);
}
