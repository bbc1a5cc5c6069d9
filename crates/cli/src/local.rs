//! A scratch cluster of real node processes on this machine, for the demo and the benchmark.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rowhouse_harness::launch::{self, Node, PORTS_PER_NODE, StartError};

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
    nodes: Vec<Node>,
}

impl LocalCluster {
    /// Starts three nodes that keep their state and their logs in `folder`.
    pub async fn start(folder: &Path, origin: &str) -> Result<Self> {
        let mut nodes = Vec::new();
        for index in 0..NODES {
            let port = launch::free_ports(PORTS_PER_NODE).context("no loopback port is free")?;
            let data_dir = folder.join(format!("node-{index}"));
            let node = Node::start(program(origin)?, port, &data_dir, nodes.first(), START_WAIT);
            nodes.push(node.await.map_err(explain)?);
        }
        Ok(Self { nodes })
    }

    /// Each node's address.
    pub fn addresses(&self) -> Vec<String> {
        self.nodes.iter().map(|node| node.address().to_string()).collect()
    }

    /// Where each node's SQL port is, on loopback.
    pub fn sql_ports(&self) -> Vec<u16> {
        self.nodes.iter().map(|node| launch::sql_port(node.address().port())).collect()
    }

    /// The sum of one metric over the nodes.
    pub fn total(&self, metric: &str) -> Result<f64> {
        let values = self.nodes.iter().map(|node| node.http().metric(metric).ok());
        values.sum::<Option<f64>>().with_context(|| format!("a node has no {metric}"))
    }

    /// Ends a node as `kill -9` does.
    pub fn kill(&mut self, address: &str) {
        self.nodes.retain(|node| node.address().to_string() != address);
    }
}

/// This program again, without the user's own settings, which could lead a node to a real cluster.
fn program(origin: &str) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"ROWHOUSE_") {
            command.env_remove(name);
        }
    }
    command.env("ROWHOUSE_ORIGIN", origin).stdout(Stdio::null());
    Ok(command)
}

fn explain(error: StartError) -> anyhow::Error {
    match error {
        StartError::Spawn(cause) => anyhow!(cause).context("cannot start a node"),
        StartError::NotReady { log } => {
            let last_words = log.lines().last().unwrap_or_default().trim_start_matches("error: ");
            anyhow!("a node did not start: {last_words}")
        }
    }
}
