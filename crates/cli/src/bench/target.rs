//! The server under load: a private one, and the memory of any.

use crate::failure::Failure;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

/// A server with the default settings, which ends when this is dropped.
pub struct Private {
    process: Child,
    pub address: String,
    pub metrics: SocketAddr,
}

impl Private {
    pub fn start() -> Result<Self, Failure> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["serve", "--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"]);
        let mut process = command.env_clear().stdin(Stdio::null()).stderr(Stdio::piped()).spawn()?;
        let mut log =
            BufReader::new(process.stderr.take().expect("it was piped")).lines().map_while(Result::ok);
        let mut address = || log.find_map(|line| Some(line.split_once(" address=")?.1.to_owned()));
        let started = address().and_then(|metrics| metrics.parse().ok()).zip(address());
        std::thread::spawn(move || log.count());
        let (metrics, address) = started.ok_or_else(|| {
            Failure::Other("the private server did not start; try `lossfold serve` to see why".to_owned())
        })?;
        Ok(Self { process, address, metrics })
    }
}

impl Drop for Private {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub fn resident_bytes(metrics: SocketAddr) -> Option<f64> {
    const PATIENCE: Duration = Duration::from_secs(5);
    let (mut socket, mut page) = (TcpStream::connect_timeout(&metrics, PATIENCE).ok()?, String::new());
    socket.set_read_timeout(Some(PATIENCE)).ok()?;
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").ok()?;
    socket.read_to_string(&mut page).ok()?;
    page.lines().find_map(|line| line.strip_prefix("lossfold_resident_memory_bytes ")?.parse().ok())
}

pub fn in_megabytes(readings: &[f64]) -> String {
    let readings = Vec::from_iter(readings.iter().map(|bytes| format!("{:.0}", bytes / 1e6)));
    if readings.is_empty() { "unknown without --metrics".to_owned() } else { readings.join(", ") + " MB" }
}
