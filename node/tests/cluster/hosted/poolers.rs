//! PgBouncer in transaction mode, in front of the SQL port and behind it.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::unistd::{Uid, User};
use rowhouse_rig::wire::Wire;
use rowhouse_rig::*;
use rowhouse_scratch::free_ports;
use tempfile::TempDir;

use super::{GUEST, ONE};

struct PgBouncer {
    port: u16,
    _process: Process,
    _folder: TempDir,
}

impl PgBouncer {
    async fn start(target: u16, more: &str) -> Self {
        let (port, folder) = (free_ports(1), tempfile::tempdir().unwrap());
        std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o755)).unwrap();
        std::fs::write(folder.path().join("users"), "\"app\" \"\"\n\"guest\" \"\"\n").unwrap();
        let config = format!(
            "[databases]\n* = host=127.0.0.1 port={target}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = trust\nauth_file = users\n\
             pool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1\n{more}\n"
        );
        std::fs::write(folder.path().join("ini"), config).unwrap();
        let mut command = Command::new("pgbouncer");
        command.args(["--quiet", "ini"]).current_dir(&folder);
        command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
        if Uid::effective().is_root() {
            command.uid(User::from_name("nobody").unwrap().unwrap().uid.into());
        }
        let process = Process(command.spawn().expect("ops/test installs pgbouncer"));
        until("it listens", EVENTUALLY, async || {
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        })
        .await;
        Self { port, _process: process, _folder: folder }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn in_front_of_the_port_its_clients_get_hits_and_fresh_rows() {
    let mut scene = Scene::start(GUEST).await;
    let pooler = PgBouncer::start(scene.cluster.nodes[1].sql_port(), "").await;
    let mut other = Wire::connect(pooler.port, "app");
    scene.reader = Wire::connect(pooler.port, "app");
    for round in 0..5 {
        scene.cached(ONE);
        // While this holds one of the pool's sessions, the reader gets another.
        other.run("begin");
        other.run(&format!("update item set v = '{round}'"));
        assert_ne!(scene.cached(ONE), round.to_string());
        other.run("commit");
        assert_eq!(scene.both(ONE), round.to_string());
    }
    // PgBouncer gives each client's time zone to whichever session serves it.
    let zoned = "select '2024-05-01 10:00Z'::timestamptz, count(*) from item";
    other.run("set timezone = 'Asia/Tokyo'");
    for _ in 0..10 {
        scene.cached(zoned);
        assert_eq!(other.text(zoned), "2024-05-01 19:00:00+09,2");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn behind_the_port_it_is_refused_by_name() {
    let cluster = Cluster::start(Database::postgres().await, 0, GUEST).await;
    for more in ["", "ignore_startup_parameters = options"] {
        let pooler = PgBouncer::start(cluster.db.server().port(), more).await;
        let origin = format!("postgres://guest@127.0.0.1:{}/postgres", pooler.port);
        let refusal = Node::new(&["--origin", &origin]).refusal().await;
        let doctor = text(&rowhouse(&["doctor", "--origin", &origin]).output().unwrap().stdout);
        assert!(
            refusal.contains("PgBouncer") && doctor.contains("PgBouncer"),
            "{refusal} {doctor}"
        );
    }
}
