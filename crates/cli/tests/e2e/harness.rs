//! Runs the binary in a scratch folder, as a command or as a server on loopback.

use lossfold_api::v1::risk_service_client::RiskServiceClient;
use serde_json::Value;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tonic::transport::Channel;

pub const SOVEREIGNS: &str = include_str!("../../../../examples/sovereigns.csv");

pub struct Folder(Arc<tempfile::TempDir>);

pub struct Ran {
    pub status: i32,
    pub out: String,
    pub err: String,
}

impl Folder {
    pub fn with(files: &[(&str, &str)]) -> Self {
        let folder = Self(Arc::new(tempfile::tempdir().unwrap()));
        files.iter().for_each(|(name, text)| folder.write(name, text));
        folder
    }

    /// With the repository's examples in `examples`.
    pub fn with_examples() -> Self {
        Self::with_link("examples", "../../examples")
    }

    /// With the reader's sample files in `samples`.
    pub fn with_samples() -> Self {
        Self::with_link("samples", "../files/tests/samples")
    }

    fn with_link(name: &str, target: &str) -> Self {
        let (folder, target) = (Self::with(&[]), Path::new(env!("CARGO_MANIFEST_DIR")).join(target));
        std::os::unix::fs::symlink(target, folder.path().join(name)).unwrap();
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
        command.args(arguments.split_whitespace()).current_dir(self.path()).env_clear();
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
    log: Arc<Mutex<String>>,
    /// Keeps its files.
    folder: Option<Arc<tempfile::TempDir>>,
}

impl Server {
    pub fn start(folder: &Folder, arguments: &str) -> Self {
        let mut server = Self::spawn(
            folder.command(&format!("serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 {arguments}")),
        );
        server.folder = Some(folder.0.clone());
        server
    }

    pub fn spawn(mut command: Command) -> Self {
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();
        let (lines, log) =
            (BufReader::new(process.stderr.take().unwrap()).lines(), Arc::new(Mutex::new(String::new())));
        let kept = log.clone();
        let mut lines =
            lines.map_while(Result::ok).inspect(move |line| *kept.lock().unwrap() += &format!("{line}\n"));
        // As text it is address=A, and as JSON "address":"A".
        let mut address = || {
            let line = lines
                .find(|line| line.contains("serving metrics") || line.contains("serving gRPC"))
                .unwrap_or_else(|| panic!("the server did not start: {}", log.lock().unwrap()));
            let rest = line.split_once("address").unwrap().1.trim_start_matches(['=', '"', ':']);
            rest.split('"').next().unwrap().to_owned()
        };
        let (metrics, address) = (address(), address());
        std::thread::spawn(move || lines.count());
        Self { process, address, metrics, log, folder: None }
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// The deadline only keeps a failure from hanging.
    pub async fn until(&self, what: &str, holds: impl AsyncFn() -> bool) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while !holds().await {
            assert!(Instant::now() < deadline, "waited in vain until {what}\n{}", self.log());
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    pub async fn channel(&self) -> Channel {
        Channel::from_shared(format!("http://{}", self.address)).unwrap().connect().await.unwrap()
    }

    pub async fn client(&self) -> RiskServiceClient<Channel> {
        RiskServiceClient::new(self.channel().await)
    }

    /// The sum of the samples whose lines hold all of these words.
    pub fn metric(&self, words: &[&str]) -> f64 {
        let socket = std::net::TcpStream::connect(&self.metrics);
        let mut socket = socket.unwrap_or_else(|error| panic!("the server is gone: {error}\n{}", self.log()));
        let mut page = String::new();
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        socket.read_to_string(&mut page).unwrap();
        let samples = page
            .lines()
            .filter(|line| line.starts_with("lossfold_") && words.iter().all(|word| line.contains(word)));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    pub async fn reaches(&self, words: &[&str], value: f64) {
        self.until(&format!("{words:?} is {value}"), async || self.metric(words) == value).await;
    }

    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("kill")
                .args(["-s", name, &self.process.id().to_string()])
                .status()
                .unwrap()
                .success()
        );
    }

    pub fn terminate(&self) {
        self.signal("TERM");
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
