//! A node in a process of its own, which a test can stop, freeze, restart and inspect.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use rowhouse_client::{Client, Table};
use rowhouse_harness::launch::{self, Http, PORTS_PER_NODE};
use rowhouse_scratch::free_ports;
use tempfile::TempDir;

use crate::{EVENTUALLY, until};

/// The `rowhouse` that was built with the running program.
fn program() -> PathBuf {
    let beside = || {
        let me = std::env::current_exe().unwrap();
        me.ancestors().map(|folder| folder.join("rowhouse")).find(|path| path.is_file())
    };
    let given = std::env::var_os("CARGO_BIN_EXE_rowhouse").map(PathBuf::from);
    given.or_else(beside).expect("build `rowhouse` first, in the same profile")
}

/// A command with none of the caller's settings, but for the one by which `ops/safeguards` switches
/// off a safeguard.
fn isolated(program: impl AsRef<OsStr>) -> Command {
    const SWITCH: &str = "ROWHOUSE_SWITCH_OFF";
    let mut command = Command::new(program);
    command.env_clear().envs(std::env::var_os(SWITCH).map(|name| (SWITCH, name)));
    command
}

/// The `rowhouse` command, with none of the caller's settings.
pub fn rowhouse(arguments: &[&str]) -> Command {
    let mut command = isolated(program());
    command.args(arguments);
    command
}

fn limited(file_size: u64) -> Command {
    let script = format!(r#"trap '' XFSZ; ulimit -f {}; exec "$0" "$@""#, file_size / 512);
    let mut command = isolated("/bin/sh");
    command.args(["-c", &script]).arg(program());
    command
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// A child that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        let pid = Pid::from_raw(self.0.id() as i32);
        kill(pid, signal).unwrap();
        // The other threads run on until the one that takes the signal is scheduled.
        if signal == Signal::SIGSTOP {
            waitid(
                Id::Pid(pid),
                WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT,
            )
            .unwrap();
        }
    }

    /// A line of `/proc/PID/status`, such as `VmRSS`, in bytes.
    pub fn memory(&self, name: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(name)).unwrap();
        1024 * line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    }

    /// User and system time so far.
    pub fn processor_time(&self) -> Duration {
        processor_time_of_family(self.0.id())
    }
}

/// The user and system time of a process and of its children, living or dead. Linux counts it in hundredths
/// of a second.
pub fn processor_time_of_family(pid: u32) -> Duration {
    let ticks = |stat: String| {
        let (own, rest) = (stat.split_once(' ')?.0, stat.rsplit_once(") ")?.1);
        let fields: Vec<_> = rest.split(' ').collect();
        let times = fields[11..15].iter().map(|field| field.parse::<u64>().ok());
        [own, fields[1]].contains(&&*pid.to_string()).then(|| times.sum::<Option<u64>>())?
    };
    let processes = std::fs::read_dir("/proc").unwrap().flatten();
    let stats =
        processes.filter_map(|entry| std::fs::read_to_string(entry.path().join("stat")).ok());
    Duration::from_millis(10 * stats.filter_map(ticks).sum::<u64>())
}

impl Drop for Process {
    fn drop(&mut self) {
        launch::kill(&mut self.0).unwrap();
    }
}

pub struct Node {
    pub address: String,
    pub port: u16,
    folder: TempDir,
    flags: Vec<String>,
    /// The variables that it is started with.
    pub variables: Vec<(&'static str, String)>,
    pub process: Option<Process>,
    /// In bytes. A write past it fails, as one to a full disk does.
    pub file_size_limit: Option<u64>,
}

impl Node {
    /// A node that has not been started.
    pub fn new(flags: &[&str]) -> Self {
        let (port, folder) = (free_ports(PORTS_PER_NODE), tempfile::tempdir().unwrap());
        let flags = flags.iter().map(ToString::to_string).collect();
        Self {
            address: format!("127.0.0.1:{port}"),
            port,
            folder,
            flags,
            variables: Vec::new(),
            process: None,
            file_size_limit: None,
        }
    }

    pub fn sql_port(&self) -> u16 {
        launch::sql_port(self.port)
    }

    /// A table, through a client with no near cache that is given this node's address alone. It
    /// asks no other node while those are stopped or frozen.
    pub async fn far_table(&self, name: &str) -> Table {
        let client = Client::builder().near_cache_bytes(0).connect(&self.address).await;
        client.unwrap().table(name).unwrap()
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn set_flags(&mut self, flags: &[&str]) {
        self.flags = flags.iter().map(ToString::to_string).collect();
    }

    pub fn spawn(&mut self) {
        let mut program = self.file_size_limit.map_or_else(|| rowhouse(&[]), limited);
        program.env("ROWHOUSE_DATA_DIR", self.data_dir()).envs(self.variables.clone());
        let child = launch::spawn(program, &self.address, &self.flags, &self.log_path());
        self.process = Some(Process(child.unwrap()));
    }

    pub async fn ready(&self) {
        let is_ready = self.http_port().until_ready(EVENTUALLY, || false).await;
        assert!(is_ready, "not within {EVENTUALLY:?}: the node is ready");
    }

    pub async fn start(&mut self) {
        self.spawn();
        self.ready().await;
    }

    /// Starts a node that must refuse to run, and returns the one message that it gives.
    pub async fn refusal(&mut self) -> String {
        let before = self.log().len();
        self.spawn();
        assert_eq!(self.exit_code().await, Some(1));
        let log = self.log();
        log[before..].split_once("error: ").expect(&log).1.to_owned()
    }

    /// As `kill -9` does.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Sends SIGTERM, and waits for a clean exit.
    pub async fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        assert_eq!(self.exit_code().await, Some(0));
    }

    pub async fn exit_code(&mut self) -> Option<i32> {
        let child = &mut self.process.as_mut().unwrap().0;
        until("the node exits", EVENTUALLY, async || child.try_wait().unwrap().is_some()).await;
        self.process.take().unwrap().0.wait().unwrap().code()
    }

    /// The same data directory, on other ports.
    pub fn change_address(&mut self) {
        self.port = free_ports(PORTS_PER_NODE);
        self.address = format!("127.0.0.1:{}", self.port);
    }

    pub fn running(&self) -> &Process {
        self.process.as_ref().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        self.running().signal(signal);
    }

    fn log_path(&self) -> PathBuf {
        self.folder.path().join("log")
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.log_path()).unwrap_or_default()
    }

    pub async fn until_logged(&self, words: &str) {
        until(words, EVENTUALLY, async || self.log().contains(words)).await;
    }

    /// One line of `/metrics`.
    pub fn metric(&self, name: &str) -> f64 {
        self.http_port().metric(name).unwrap_or_else(|page| panic!("no {name} in:\n{page}"))
    }

    /// The whole response, or nothing if the node is not listening.
    pub fn http(&self, path: &str) -> String {
        self.http_port().get(path)
    }

    pub fn request(&self, request: &str) -> String {
        self.http_port().request(request)
    }

    /// Requests have no time limit, so that a busy machine does not fail a test.
    fn http_port(&self) -> Http {
        let mut address: SocketAddr = self.address.parse().unwrap();
        address.set_port(launch::http_port(self.port));
        Http { address, read_timeout: None }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if std::thread::panicking() {
            // Only this macro's output is kept with a test's. It panics if standard error is closed,
            // and a second panic would abort the program with its nodes still running.
            let log = format!("--- the log of {}\n{}", self.address, self.log());
            drop(std::panic::catch_unwind(|| eprintln!("{log}")));
        }
    }
}
