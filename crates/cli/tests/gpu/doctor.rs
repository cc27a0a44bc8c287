//! `lossfold doctor`.

use crate::machine::Machine;

#[test]
fn it_names_the_instruction_set_the_driver_and_each_device_with_its_checks() {
    let (status, text) = Machine::new(&[("DEVICES", "80,80"), ("WRONG", "1:cumulants")]).run("doctor");
    let (good, bad) = text.split_once("cuda:1 ").unwrap();
    let instructions = lossfold_credit::instruction_set();
    for words in [
        instructions,
        "CUDA 12.9",
        "compute capability 8.0, 3814 MiB",
        "windowed passed",
        "recursion passed",
        "fft passed",
        "cost model",
    ] {
        assert!(good.contains(words), "{words:?} is not in {text}");
    }
    assert!(
        status == 1 && bad.contains("not used") && bad.contains("1 of 2 devices cannot be used"),
        "{text}"
    );
}

#[test]
fn a_driver_without_a_device_is_a_fault() {
    let (status, text) = Machine::new(&[("DEVICES", "")]).run("doctor");
    assert!(status == 1 && text.contains("the driver finds no device"), "{text}");
}

#[test]
fn libraries_are_chosen_by_their_versions_and_not_by_their_names() {
    for (driver, used) in [("12090", "NVRTC 12.9 and cuFFT 11.4"), ("13000", "NVRTC 13.0 and cuFFT 12.0")] {
        let (status, text) = Machine::new(&[("TOOLKIT", "13"), ("VERSION", driver)]).run("doctor");
        assert!(status == 0 && text.contains(used) && text.contains("spectral passed"), "{text}");
        assert_eq!(
            text.contains("NVRTC 13.0 in libnvrtc.so is newer than the driver"),
            driver == "12090",
            "{text}"
        );
    }
}

#[test]
fn compiled_kernels_are_kept_and_a_damaged_copy_is_replaced() {
    // The device fails its first check, which saves the time of the others.
    let machine = Machine::new(&[("WRONG", "0:products")]);
    let start = || {
        machine.command("doctor").env("XDG_CACHE_HOME", machine.folder.path()).output().unwrap();
        let path = std::fs::read_dir(machine.folder.path().join("lossfold"))
            .unwrap()
            .next()
            .unwrap()
            .unwrap()
            .path();
        (std::fs::read(&path).unwrap(), path.metadata().unwrap().modified().unwrap(), path)
    };
    let first = start();
    assert!(start() == first);
    std::fs::write(&first.2, &first.0[..first.0.len() - 1]).unwrap();
    assert!(start().0.len() == first.0.len() && machine.count("load") == 3);
}
