//! Starts the peers on loopback, with their own defaults wherever those allow.

use std::fs::{File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use nix::sys::signal::Signal;
use nix::unistd::Uid;
use redis::aio::MultiplexedConnection;
use rowhouse_rig::{EVENTUALLY, Process, until};
use rowhouse_scratch::free_ports;
use tempfile::TempDir;
use tokio::net::TcpStream;

use crate::callers::value;
use crate::etcd::Etcd;

pub struct Peer {
    pub port: u16,
    pub process: Process,
    folder: TempDir,
}

impl Peer {
    /// Runs `line` in a new folder that has `config` in a file of that name.
    async fn start(port: u16, line: &str, config: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
        std::fs::write(folder.path().join("config"), config).unwrap();
        let log = File::create(folder.path().join("log")).unwrap();
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(&folder).stdout(log.try_clone().unwrap()).stderr(log);
        let child = command.spawn();
        let child =
            child.unwrap_or_else(|cause| panic!("cannot run {line}: {cause}; use ops/bench"));
        let peer = Self { port, process: Process(child), folder };
        until(line, EVENTUALLY, async || TcpStream::connect(("127.0.0.1", port)).await.is_ok())
            .await;
        peer
    }

    /// It saves nothing, as suits a cache.
    pub async fn redis() -> (Self, MultiplexedConnection) {
        let port = free_ports(1);
        let config = format!("bind 127.0.0.1\nport {port}\nsave \"\"\n");
        let peer = Self::start(port, "redis-server config", &config).await;
        let client = redis::Client::open(format!("redis://127.0.0.1:{port}")).unwrap();
        // A timer for each call would be a cost that the caller need not pay.
        let settings = redis::AsyncConnectionConfig::new().set_response_timeout(None);
        (peer, client.get_multiplexed_async_connection_with_config(&settings).await.unwrap())
    }

    /// Three members, and a client of their leader.
    pub async fn etcd() -> (Vec<Self>, Etcd) {
        let first = free_ports(6);
        let url = |offset: u16| format!("http://127.0.0.1:{}", first + offset);
        let all = [0, 1, 2].map(|n| format!("{n}={}", url(3 + n))).join(",");
        let mut members = Vec::new();
        for n in 0..3 {
            let (clients, peers) = (url(n), url(3 + n));
            let line = format!(
                "etcd --name {n} --initial-cluster {all} \
                 --listen-client-urls {clients} --advertise-client-urls {clients} \
                 --listen-peer-urls {peers} --initial-advertise-peer-urls {peers}"
            );
            members.push(Self::start(first + n, &line, "").await);
        }
        let (mut clients, mut turn) = ([0, 1, 2].map(|n| Etcd::at(url(n))), 0);
        until("etcd has a leader", EVENTUALLY, async || {
            turn = (turn + 1) % 3;
            clients[turn].leads().await
        })
        .await;
        (members, clients[turn].clone())
    }

    /// Pools by session, which prepared statements need.
    pub async fn pgbouncer(origin: u16) -> Self {
        let port = free_ports(1);
        let config = format!(
            "[databases]\npostgres = host=127.0.0.1 port={origin} user=postgres\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = any\nlog_connections = 0\nlog_disconnections = 0\n"
        );
        let user = if Uid::effective().is_root() { "-u nobody" } else { "" };
        Self::start(port, &format!("pgbouncer {user} config"), &config).await
    }

    /// With its query cache on.
    pub async fn pgpool(origin: u16) -> Self {
        let port = free_ports(2);
        let config = format!(
            "backend_clustering_mode = 'raw'\nlisten_addresses = '127.0.0.1'\nport = {port}\n\
             pcp_listen_addresses = '127.0.0.1'\npcp_port = {}\n\
             backend_hostname0 = '127.0.0.1'\nbackend_port0 = {origin}\n\
             socket_dir = '.'\npcp_socket_dir = '.'\nlogdir = '.'\npid_file_name = 'pid'\n\
             pool_passwd = ''\nmemory_cache_enabled = on\nmemqcache_oiddir = 'oids'\n",
            port + 1
        );
        Self::start(port, "pgpool -n -f config", &config).await
    }
}

impl Drop for Peer {
    /// Asks it to stop, since Pgpool's children would outlive a kill.
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = std::fs::read_to_string(self.folder.path().join("log"));
            anstream::eprintln!("--- the log of port {}\n{}", self.port, log.unwrap_or_default());
        }
        if self.folder.path().join("pid").exists() {
            self.process.signal(Signal::SIGINT);
            drop(self.process.0.wait());
        }
    }
}

/// Sets keys 1 to `rows`, a multiple of 1,000.
pub async fn fill(redis: &mut MultiplexedConnection, rows: i64) {
    for first in (1..=rows).step_by(1000) {
        let pairs: Vec<_> = (first..first + 1000).map(|id| (id, value(0))).collect();
        () = redis::AsyncCommands::mset(redis, &pairs).await.unwrap();
    }
}
