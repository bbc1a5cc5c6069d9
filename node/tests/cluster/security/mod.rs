//! Tokens, TLS, and what a node keeps to itself.

mod rotation;
mod tls;
mod tokens;

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rowhouse_client::{Client, ErrorKind};
use rowhouse_rig::wire::{Wire, summary};
use rowhouse_rig::*;
use tempfile::TempDir;

const TOKEN: &str = "the-cluster's-own-token";

/// A folder with the token in a file, as Windows would save it, and certificates.
struct Secrets(TempDir);

impl Secrets {
    fn new() -> Self {
        let secrets = Self(tempfile::tempdir().unwrap());
        std::fs::write(secrets.path("token"), format!("\u{feff}{TOKEN}\r\n")).unwrap();
        assert!(rowhouse(&["certificates", &secrets.path("")]).output().unwrap().status.success());
        secrets
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn token(&self) -> String {
        format!("--token-file={}", self.path("token"))
    }

    fn tls(&self, role: &str) -> String {
        format!("--tls={}", self.path(role))
    }
}

/// The permissions of all that is in a folder, ORed.
fn modes(folder: &Path) -> u32 {
    let of = |path: std::path::PathBuf| {
        path.metadata().unwrap().permissions().mode() | if path.is_dir() { modes(&path) } else { 0 }
    };
    folder.read_dir().unwrap().fold(0, |all, entry| all | of(entry.unwrap().path()))
}

#[tokio::test(flavor = "multi_thread")]
async fn secrets_reach_no_log_report_or_file_and_files_are_private() {
    let (secrets, db) = (Secrets::new(), Database::postgres().await);
    db.run(ITEMS).await;
    let origin = format!("--origin={}", db.url().replace('@', ":hunter2@"));
    let mut node =
        Node::new(&[&origin, &secrets.token(), "--log=debug,openraft=off", "--log-format=json"]);
    std::fs::create_dir(node.data_dir()).unwrap();
    node.start().await;
    let run = |command: &[&str]| {
        let output = rowhouse(command)
            .args(["--node", &node.address])
            .env("ROWHOUSE_TOKEN", TOKEN)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        text(&[output.stdout, output.stderr].concat())
    };
    let mut shown =
        [&["get", "item", "1"][..], &["status"], &["config"], &["doctor"], &["node", "--help"]]
            .map(run)
            .concat();
    shown += &node
        .request(&format!("GET /console/state HTTP/1.0\r\nauthorization: Bearer {TOKEN}\r\n\r\n"));
    shown += &node.http("/metrics");
    node.stop().await;
    assert!(shown.contains("postgres://postgres@127.0.0.1") && shown.contains("item 1"), "{shown}");
    let log = node.log();
    let messages: Vec<serde_json::Value> =
        log.lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    assert!(messages.iter().any(|line| line["message"] == "ready" && line["level"] == "INFO"));
    for secret in [TOKEN, "hunter2"] {
        assert!(!shown.contains(secret) && !log.contains(secret), "{secret}");
        let grep =
            std::process::Command::new("grep").args(["-rqF", secret]).arg(node.data_dir()).status();
        assert_eq!(grep.unwrap().code(), Some(1), "{secret} is stored");
    }
    assert_eq!(modes(&node.data_dir()) & 0o077, 0);
    assert_eq!(modes(Path::new(&secrets.path("node"))) & 0o077, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_past_the_limit_is_refused_with_the_remedy() {
    let mut cluster = Cluster::start(Database::postgres().await, 0, ITEMS).await;
    cluster.add(&["--max-connections=2"]).await;
    let (port, address) = (cluster.nodes[0].sql_port(), cluster.addresses());
    let (mut wires, clients) = (
        vec![Wire::connect(port, "postgres"), Wire::connect(port, "postgres")],
        [cluster.client().await, cluster.client().await],
    );
    let mut third = Wire::open(port);
    third.send_untagged(b"\0\x03\0\0user\0postgres\0\0");
    assert_eq!(summary(&third.until(b'E')), "!53300");
    let refusal = Client::connect(&address).await.unwrap_err();
    assert!(
        refusal.kind() == ErrorKind::TooLarge && refusal.message().contains("--max-connections"),
        "{refusal}"
    );

    assert_eq!(wires[0].text("select count(*) from item"), "300");
    clients[0].close().await;
    until("there is room again", EVENTUALLY, async || Client::connect(&address).await.is_ok())
        .await;
}
