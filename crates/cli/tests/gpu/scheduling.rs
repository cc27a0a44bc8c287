//! Which jobs a device gets, and how they share its time and memory.

use crate::agreement::assert_agree;
use crate::machine::Machine;
use std::process::Stdio;

#[test]
fn small_jobs_stay_on_the_cpu() {
    let machine = Machine::new(&[]);
    machine.sample("book.csv", "--names 30 --factor-count 1");
    for device in ["auto", "cpu"] {
        let (status, text) = machine.run(&format!("risk book.csv --device {device} --format json"));
        assert!(status == 0 && text.contains("\"cpu\""), "{text}");
    }
    assert_eq!(machine.count(""), 0, "a short command starts no device");

    let server = machine.serve("");
    assert_eq!(server.metric(&["lossfold_gpu_up"]), 1.0);
    machine.forget_log();
    assert_eq!(machine.ask(&server, "book.csv"), machine.on_cpu("book.csv"));
    assert_eq!(machine.count("kernel"), 0);
}

#[tokio::test]
async fn an_urgent_job_passes_a_batch_job_on_the_device_and_hanging_up_stops_that() {
    let machine = Machine::new(&[]);
    machine.sample("long.csv", "--names 1000 --factor-count 8");
    machine.sample("short.csv", "--names 200 --factor-count 1");
    let server = machine.serve("--device cuda");
    machine.forget_log();
    let endless = format!("risk long.csv --tolerance 1e-6 --priority batch --server {}", server.address);
    let mut long = machine.folder.command(&endless).stderr(Stdio::null()).spawn().unwrap();
    server
        .until("the batch job is on the device", async || machine.count("kernel 0 spectral_products") > 0)
        .await;

    let arguments = "short.csv --tolerance 1e-2 --contributions";
    assert_agree(&machine.ask(&server, arguments), &machine.on_cpu(arguments));
    assert!(long.try_wait().unwrap().is_none());
    server.reaches(&["lossfold_running_requests", "batch"], 1.0).await;
    long.kill().and_then(|()| long.wait()).unwrap();
    server.reaches(&["lossfold_running_requests"], 0.0).await;
    assert!(server.metric(&["lossfold_gpu_memory_bytes"]) < 1e6, "only books are left");
    assert_eq!(server.metric(&["lossfold_gpu_fallbacks_total"]), 0.0);
}

#[test]
fn little_memory_means_more_batches_and_the_same_bits() {
    let [small, large] = ["40000000", "4000000000"].map(|bytes| Machine::new(&[("BYTES", bytes)]));
    let servers = [&small, &large].map(|machine| machine.serve("--device cuda"));
    for (book, arguments, kernel) in [
        ("--names 14000", "--tolerance 1e-3 --sensitivities", "attribute"),
        ("--names 30", "--method recursion --tolerance 1e-2 --contributions", "pull_back"),
    ] {
        let [tight, roomy] = [(&small, &servers[0]), (&large, &servers[1])].map(|(machine, server)| {
            machine.sample("book.csv", &format!("{book} --factor-count 1"));
            machine.forget_log();
            let result = machine.ask(server, &format!("book.csv --confidence 0.99 {arguments}"));
            (result, machine.count(&format!("kernel 0 {kernel}")))
        });
        assert_eq!((&tight.0, &tight.0["audit"]["device"]), (&roomy.0, &"cuda:0".into()));
        assert!(tight.1 > roomy.1, "{kernel} ran {} and {} times", tight.1, roomy.1);
    }

    // Books may take 8 MB here, at 25 bytes a name.
    let (server, held) = (&servers[0], || servers[0].metric(&["lossfold_gpu_memory_bytes", "cuda:0"]));
    assert_eq!(server.metric(&["lossfold_gpu_memory_limit_bytes", "cuda:0"]), 32e6);
    let device_for = |names: usize, confidence: f64| {
        small.sample("book.csv", &format!("--names {names} --factor-count 0"));
        small.ask(server, &format!("book.csv --method windowed --confidence {confidence}"))["audit"]["device"]
            .take()
    };
    let before = held();
    for confidence in [0.9, 0.99] {
        assert_eq!((device_for(200_000, confidence), held() - before), ("cuda:0".into(), 5e6));
    }
    assert_eq!((device_for(160_000, 0.99), held()), ("cuda:0".into(), 4e6));
    assert_eq!((device_for(330_000, 0.99), held()), ("cpu".into(), 4e6));
    assert_eq!(server.metric(&["lossfold_gpu_fallbacks_total", "allocation"]), 1.0);
}
