//! Real NATS servers on loopback, and the means to run one test on both stores.

use crate::harness::Folder;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

pub struct Nats {
    folder: Folder,
    ports: Vec<u16>,
    nodes: Vec<Option<Child>>,
}

impl Nats {
    /// `settings` are further lines of each node's configuration.
    pub fn start(count: usize, settings: &str) -> Self {
        Self::with_store(count, "", settings)
    }

    /// `store` has further settings of JetStream.
    pub fn with_store(count: usize, store: &str, settings: &str) -> Self {
        let sockets: Vec<_> = (0..2 * count).map(|_| TcpListener::bind("127.0.0.1:0").unwrap()).collect();
        let ports: Vec<u16> = sockets.iter().map(|socket| socket.local_addr().unwrap().port()).collect();
        drop(sockets);
        let (folder, (ports, cluster_ports)) = (Folder::with(&[]), ports.split_at(count));
        let routes: Vec<String> =
            cluster_ports.iter().map(|port| format!("\"nats://127.0.0.1:{port}\"")).collect();
        for (node, (port, cluster_port)) in ports.iter().zip(cluster_ports).enumerate() {
            let cluster = format!(
                "cluster {{ name: test, listen: 127.0.0.1:{cluster_port}, routes: [{}] }}",
                routes.join(", ")
            );
            let cluster = if count > 1 { cluster.as_str() } else { "" };
            let own = format!(
                "server_name: n{node}\nlisten: 127.0.0.1:{port}\njetstream {{ store_dir: n{node}\n{store} }}"
            );
            folder.write(&format!("{node}.conf"), format!("{own}\n{cluster}\n{settings}\n"));
        }
        let mut nats = Self { folder, ports: ports.to_vec(), nodes: (0..count).map(|_| None).collect() };
        (0..count).for_each(|node| nats.revive(node));
        nats
    }

    pub fn revive(&mut self, node: usize) {
        let mut command =
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../.tools/nats/bin/nats-server"));
        command.args(["-c", &format!("{node}.conf")]).current_dir(self.folder.path()).stderr(Stdio::null());
        let process = self.nodes[node]
            .insert(command.spawn().expect("this test needs nats-server, which scripts/test installs"));
        while TcpStream::connect(("127.0.0.1", self.ports[node])).is_err() {
            assert_eq!(process.try_wait().unwrap(), None, "nats-server has stopped");
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    }

    pub fn kill(&mut self, node: usize) {
        if let Some(mut process) = self.nodes[node].take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    pub fn store(&self, node: usize) -> std::path::PathBuf {
        self.folder.path().join(format!("n{node}"))
    }

    /// Kills a node, and leaves it an empty store.
    pub fn wipe(&mut self, node: usize) {
        self.kill(node);
        std::fs::remove_dir_all(self.store(node))
            .and_then(|()| std::fs::create_dir(self.store(node)))
            .unwrap();
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.ports[0])
    }

    /// For `lossfold serve`.
    pub fn arguments(&self) -> String {
        let urls: Vec<String> = self.ports.iter().map(|port| format!("nats://127.0.0.1:{port}")).collect();
        format!("--nats {} --nats-replicas {} --claim-time 2s", urls.join(","), urls.len())
    }
}

impl Drop for Nats {
    fn drop(&mut self) {
        (0..self.nodes.len()).for_each(|node| self.kill(node));
    }
}

/// Makes two tests of each `async fn(store: &str)`, where `store` is arguments for `lossfold serve`.
macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[tokio::test]
            async fn embedded() {
                super::$test("--data-dir data").await;
            }

            #[tokio::test]
            async fn nats() {
                let nats = $crate::nats::Nats::start(1, "");
                super::$test(&nats.arguments()).await;
            }
        }
    )*};
}

pub(crate) use on_both_stores;
