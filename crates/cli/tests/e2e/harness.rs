//! Runs the binary in a scratch folder, as a command or as a server on loopback.

use lossfold_api::v1::risk_service_client::RiskServiceClient;
use serde_json::Value;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use tonic::transport::Channel;

pub const SOVEREIGNS: &str = include_str!("../../../../examples/sovereigns.csv");

pub struct Folder(tempfile::TempDir);

pub struct Ran {
    pub status: i32,
    pub out: String,
    pub err: String,
}

impl Folder {
    pub fn with(files: &[(&str, &str)]) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        files.iter().for_each(|(name, text)| folder.write(name, text));
        folder
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path().join(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path().join(name)).unwrap()
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_lossfold"));
        command.args(arguments.split_whitespace()).current_dir(self.path()).env_remove("LOSSFOLD_LOG");
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        let output = self.command(arguments).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ran { status: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
    }

    #[track_caller]
    pub fn out(&self, arguments: &str) -> String {
        let ran = self.run(arguments);
        assert_eq!(ran.status, 0, "{}", ran.err);
        ran.out
    }

    /// The result, without its time.
    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        let mut result: Value =
            serde_json::from_str(&self.out(&format!("{arguments} --format json"))).unwrap();
        assert!(result["computeSeconds"].take().as_f64().unwrap() > 0.0);
        result
    }

    #[track_caller]
    pub fn refuses(&self, arguments: &str, words: &[&str]) {
        let ran = self.run(arguments);
        assert_eq!((ran.status, ran.out.as_str()), (2, ""), "{}", ran.err);
        words.iter().for_each(|word| assert!(ran.err.contains(word), "{word:?} is not in {:?}", ran.err));
    }
}

pub struct Server {
    pub process: Child,
    pub address: String,
    metrics: String,
}

impl Server {
    pub fn start(folder: &Folder, arguments: &str) -> Self {
        let mut command =
            folder.command(&format!("serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 {arguments}"));
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(process.stderr.take().unwrap()).lines().map_while(Result::ok);
        let mut address = || {
            log.find_map(|line| Some(line.split_once(" address=")?.1.to_owned())).expect("the server starts")
        };
        let (metrics, address) = (address(), address());
        std::thread::spawn(move || log.count());
        Self { process, address, metrics }
    }

    pub async fn channel(&self) -> Channel {
        Channel::from_shared(format!("http://{}", self.address)).unwrap().connect().await.unwrap()
    }

    pub async fn client(&self) -> RiskServiceClient<Channel> {
        RiskServiceClient::new(self.channel().await)
    }

    /// The sum of the samples whose lines hold all of these words.
    pub fn metric(&self, words: &[&str]) -> f64 {
        let (mut socket, mut page) = (std::net::TcpStream::connect(&self.metrics).unwrap(), String::new());
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        socket.read_to_string(&mut page).unwrap();
        let samples = page
            .lines()
            .filter(|line| line.starts_with("lossfold_") && words.iter().all(|word| line.contains(word)));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// Waits for a metric to take a value. The deadline only keeps a failure from hanging.
    pub async fn reaches(&self, words: &[&str], value: f64) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while self.metric(words) != value {
            assert!(Instant::now() < deadline, "{words:?} stays at {}, not {value}", self.metric(words));
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    pub fn terminate(&self) {
        assert!(Command::new("kill").arg(self.process.id().to_string()).status().unwrap().success());
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
