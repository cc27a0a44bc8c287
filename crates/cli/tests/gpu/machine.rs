//! A scratch folder whose commands find the stand-in as their driver.

use crate::harness::{Folder, Server};
use serde_json::Value;
use std::process::Command;
use std::sync::LazyLock;

static TOOLS: LazyLock<String> = LazyLock::new(|| {
    let built =
        Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/stand-in")).output().unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    String::from_utf8(built.stdout).unwrap().trim().to_owned()
});

pub struct Machine {
    pub folder: Folder,
    /// The stand-in's variables, without `STAND_IN_`. A `TOOLKIT` of 13 puts that version's libraries first on the path.
    settings: Vec<(&'static str, &'static str)>,
}

impl Machine {
    pub fn new(settings: &[(&'static str, &'static str)]) -> Self {
        Self { folder: Folder::with(&[("log", "")]), settings: settings.to_vec() }
    }

    /// Writes a book from `lossfold sample`.
    pub fn sample(&self, name: &str, arguments: &str) {
        self.folder.write(name, self.folder.out(&format!("sample {arguments}")));
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.folder.command(arguments);
        let newer = self.settings.contains(&("TOOLKIT", "13")).then(|| format!("{}/newer:", *TOOLS));
        command
            .env("LD_LIBRARY_PATH", newer.unwrap_or_default() + &*TOOLS)
            .env("STAND_IN_FOLDER", self.folder.path());
        command.env("XDG_CACHE_HOME", format!("{}/cache", *TOOLS)).env("LOSSFOLD_GPU_TIMEOUT_SECONDS", "1");
        command.envs(self.settings.iter().map(|(name, value)| (format!("STAND_IN_{name}"), value)));
        command
    }

    /// The exit status, and all that was written.
    pub fn run(&self, arguments: &str) -> (i32, String) {
        let output = self.command(arguments).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    }

    /// It has no cache, so every request is computed.
    pub fn serve(&self, arguments: &str) -> Server {
        let common = "--listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 --workers 2 --cache-limit 0B";
        Server::spawn(self.command(&format!("serve {common} {arguments}")))
    }

    pub fn ask(&self, server: &Server, arguments: &str) -> Value {
        self.folder.json(&format!("risk {arguments} --server {}", server.address))
    }

    pub fn on_cpu(&self, arguments: &str) -> Value {
        self.folder.json(&format!("risk {arguments} --device cpu"))
    }

    /// How many lines of the stand-in's log start like this. None may tell of a misuse.
    #[track_caller]
    pub fn count(&self, start: &str) -> usize {
        let log = self.folder.read("log");
        assert_eq!(log.lines().find(|line| line.starts_with("misuse")), None);
        log.lines().filter(|line| line.starts_with(start)).count()
    }

    pub fn forget_log(&self) {
        self.count("");
        self.folder.write("log", "");
    }

    /// Makes the nth call of a kind fail, counted from now.
    pub fn inject(&self, kind: &str, nth: usize) {
        self.folder.write("fault", format!("{kind} {nth}"));
    }
}
