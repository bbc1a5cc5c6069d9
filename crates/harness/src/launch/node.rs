//! The life of one node's process.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use super::{Http, http_port};

const READ_TIMEOUT: Duration = Duration::from_secs(2);

/// A node on loopback, which is killed as by `kill -9` when this is dropped.
pub struct Node {
    address: SocketAddr,
    process: Child,
}

/// Why [`Node::start`] failed.
#[derive(Debug)]
pub enum StartError {
    /// The program could not be run.
    Spawn(io::Error),
    /// The node exited, or was not ready in time.
    NotReady {
        /// All that the node logged.
        log: String,
    },
}

impl Node {
    /// Starts a node on `port`, and waits up to `limit` until it is ready.
    ///
    /// `program` is as for [`spawn`]. The node joins the cluster of `seed`, or else founds one. Its
    /// log is beside `data_dir`, under the same name with `.log` at the end.
    pub async fn start(
        program: Command,
        port: u16,
        data_dir: &Path,
        seed: Option<&Self>,
        limit: Duration,
    ) -> Result<Self, StartError> {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let log = data_dir.with_extension("log");
        let mut flags: Vec<OsString> = vec!["--data-dir".into(), data_dir.into()];
        flags.extend(seed.map(|seed| format!("--join={}", seed.address).into()));
        let process = spawn(program, &address.to_string(), &flags, &log);
        let mut node = Self { address, process: process.map_err(StartError::Spawn)? };
        if node.http().until_ready(limit, || node.has_exited()).await {
            return Ok(node);
        }
        Err(StartError::NotReady { log: std::fs::read_to_string(log).unwrap_or_default() })
    }

    /// Where clients and other nodes reach it.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its HTTP port.
    pub fn http(&self) -> Http {
        let address = SocketAddr::new(self.address.ip(), http_port(self.address.port()));
        Http { address, read_timeout: Some(READ_TIMEOUT) }
    }

    /// Whether its process has ended.
    pub fn has_exited(&mut self) -> bool {
        !matches!(self.process.try_wait(), Ok(None))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Err(error) = kill(&mut self.process) {
            let line = format!("cannot stop the node at {}: {error}\n", self.address);
            drop(std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()));
        }
    }
}

/// Runs `rowhouse node` on the address `listen`, and appends what it logs to the file `log`.
///
/// `program` runs `rowhouse`, with the environment that the node should have. The node is told to
/// exit when its standard input closes, and this process holds the other end. So the node cannot
/// outlive this process, even if that is killed before it can clean up.
pub fn spawn(
    mut program: Command,
    listen: &str,
    flags: &[impl AsRef<OsStr>],
    log: &Path,
) -> io::Result<Child> {
    let log = File::options().create(true).append(true).open(log)?;
    program.args(["node", "--exit-with-stdin", "--listen", listen]).args(flags);
    program.stdin(Stdio::piped()).stderr(log).spawn()
}

/// Ends a process as `kill -9` does, and waits until it is gone and its ports are free. The process
/// may have ended already.
pub fn kill(process: &mut Child) -> io::Result<()> {
    process.kill()?;
    process.wait().map(drop)
}
