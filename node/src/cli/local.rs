//! A scratch cluster of real node processes on this machine, for the demo and the benchmark.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::time::{Instant, sleep};

const NODES: usize = 3;
const START_WAIT: Duration = Duration::from_secs(30);

/// A builder for clients of a scratch cluster, which the user's own TLS settings must not reach.
pub fn client() -> rowhouse_client::Builder {
    rowhouse_client::Client::builder()
        .network(std::sync::Arc::new(rowhouse_runtime::net::Tcp))
        .token("")
}

/// Dropping it kills its nodes.
pub struct LocalCluster {
    nodes: Vec<LocalNode>,
}

struct LocalNode {
    address: SocketAddr,
    process: Child,
}

impl LocalCluster {
    /// Starts three nodes that keep their state and their logs in `folder`.
    pub async fn start(folder: &Path, origin: &str) -> Result<Self> {
        let mut cluster = Self { nodes: Vec::new() };
        for index in 0..NODES {
            let seed = cluster.nodes.first().map(|node| node.address);
            let node =
                LocalNode::start(&folder.join(format!("node-{index}")), origin, seed).await?;
            cluster.nodes.push(node);
        }
        Ok(cluster)
    }

    pub fn addresses(&self) -> Vec<String> {
        self.nodes.iter().map(|node| node.address.to_string()).collect()
    }

    /// Where each node's SQL port is, on loopback.
    pub fn sql_ports(&self) -> Vec<u16> {
        self.nodes.iter().map(|node| node.address.port() + 1).collect()
    }

    /// The sum of one metric over the nodes.
    pub fn total(&self, metric: &str) -> Result<f64> {
        let of_node = |node: &LocalNode| {
            let page =
                get(SocketAddr::new(node.address.ip(), node.address.port() + 2), "/metrics")?;
            let line = page.lines().find_map(|line| line.strip_prefix(metric)?.strip_prefix(' '));
            Ok(line.with_context(|| format!("a node has no {metric}"))?.parse::<f64>()?)
        };
        self.nodes.iter().map(of_node).sum()
    }

    /// Ends a node as `kill -9` does.
    pub fn kill(&mut self, address: &str) {
        self.nodes.retain(|node| node.address.to_string() != address);
    }
}

impl LocalNode {
    async fn start(data_dir: &Path, origin: &str, seed: Option<SocketAddr>) -> Result<Self> {
        let address = free_address()?;
        let http = SocketAddr::new(address.ip(), address.port() + 2);
        let log = data_dir.with_extension("log");
        let mut command = Command::new(std::env::current_exe()?);
        // The user's own settings must not lead these nodes to a real cluster.
        for (name, _) in std::env::vars_os()
            .filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ROWHOUSE_"))
        {
            command.env_remove(name);
        }
        command.args(["node", "--exit-with-stdin", "--listen", &address.to_string()]);
        command.arg("--data-dir").arg(data_dir);
        command.args(seed.map(|seed| format!("--join={seed}"))).env("ROWHOUSE_ORIGIN", origin);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(File::create(&log)?);
        let mut node = Self { address, process: command.spawn().context("cannot start a node")? };

        let deadline = Instant::now() + START_WAIT;
        while !get(http, "/ready").is_ok_and(|reply| reply.starts_with("HTTP/1.0 200")) {
            if node.process.try_wait()?.is_some() || Instant::now() > deadline {
                let log = std::fs::read_to_string(&log)?;
                let last_words =
                    log.lines().last().unwrap_or_default().trim_start_matches("error: ");
                bail!("a node did not start: {last_words}");
            }
            sleep(Duration::from_millis(10)).await;
        }
        Ok(node)
    }
}

impl Drop for LocalNode {
    fn drop(&mut self) {
        if let Err(error) = self.process.kill().and_then(|()| self.process.wait()) {
            eprintln!("cannot stop the node at {}: {error}", self.address);
        }
    }
}

/// The first of three ports in a row, below the range that the system hands to outgoing connections.
fn free_address() -> Result<SocketAddr> {
    let mut candidates = std::iter::repeat_with(|| rand::random_range(15_000..30_000)).take(200);
    let at = |port: u16| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let is_free = |address| TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok();
    candidates
        .find(|&first| (first..first + 3).map(at).all(is_free))
        .map(at)
        .context("no loopback port is free")
}

fn get(http: SocketAddr, path: &str) -> std::io::Result<String> {
    let (mut socket, mut reply) = (TcpStream::connect(http)?, String::new());
    socket.set_read_timeout(Some(Duration::from_secs(2)))?;
    write!(socket, "GET {path} HTTP/1.0\r\n\r\n")?;
    socket.read_to_string(&mut reply).map(|_| reply)
}
