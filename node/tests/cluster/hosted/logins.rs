//! A server that takes only TLS and passwords, on every link.

use std::io::Write;
use std::process::{Command, Stdio};

use rowhouse_client::Source;
use rowhouse_rig::*;
use rowhouse_scratch::Certificates;

use super::{GUEST, ONE, psql};

const ANN: &str = "user=ann password=ann-secret";

/// No node has been started. It returns the string by which `guest` logs in.
async fn hosted(rule: &str) -> (Cluster, Certificates, String) {
    let sql =
        format!("{GUEST} create role ann login password 'ann-secret'; grant all on item to ann");
    let (cluster, files) =
        (Cluster::start(Database::postgres().await, 0, &sql).await, Certificates::default());
    for name in ["db", "node"] {
        files.issue(name, name, "root", &["subjectAltName=IP:127.0.0.1"]);
    }
    let server = cluster.db.server();
    server.use_tls(&files, "db");
    server.add_rule(&format!(
        "{rule}\nhostssl all guest,ann all scram-sha-256\nhost all guest,ann all reject"
    ));
    let origin = format!(
        "host=127.0.0.1 port={} dbname=postgres user=guest password=guest-secret sslmode=verify-full sslrootcert={}",
        server.port(),
        files.path("root.crt")
    );
    (cluster, files, origin)
}

async fn add_with_certificate(
    cluster: &mut Cluster,
    origin: &str,
    files: &Certificates,
    name: &str,
) {
    let [certificate, key] = ["crt", "key"].map(|kind| files.path(&format!("{name}.{kind}")));
    cluster.add_for(origin, &["--sql-certificate", &certificate, "--sql-key", &key]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_log_in_by_scram_with_tls_on_one_leg_or_both() {
    let (mut cluster, files, origin) = hosted("").await;
    assert!(rowhouse(&["doctor", "--origin", &origin]).status().unwrap().success());
    add_with_certificate(&mut cluster, &origin, &files, "node").await;
    add_with_certificate(&mut cluster, &origin, &files, "db").await;
    let [own, shared] = [0, 1].map(|node| cluster.nodes[node].sql_port());
    for (port, options, answer) in [
        (own, "sslmode=disable", "a"),
        (own, "", "a"),
        (own, "password=wrong sslmode=require", "password authentication failed for user \"ann\""),
        (own, "user=guest sslmode=require", "password authentication failed for user \"guest\""),
        (own, "channel_binding=require", "channel binding required"),
        (shared, "channel_binding=require", "a"),
        (shared, "password=wrong sslmode=require", "password authentication failed"),
    ] {
        let said = psql(port, &format!("{ANN} {options}"), &[ONE]);
        assert!(said == answer || answer.len() > 1 && said.contains(answer), "{options}: {said}");
    }

    let items = cluster.table("item").await;
    warm(&items, 1, Source::Near).await;
    assert_eq!(psql(own, ANN, &["update item set v = 'new'"]), "");
    assert_eq!(items.get(1).await.unwrap().unwrap().get("v").unwrap().to_string(), "new");
    items.remove(2).await.unwrap();
    assert!(cluster.nodes.iter().all(|node| !node.log().contains("-secret")));

    cluster.nodes.clear();
    assert!(rowhouse(&["uninstall", "--origin", &origin]).status().unwrap().success());
    assert_eq!(cluster.db.int("select count(*) from pg_publication").await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_nodes_certificate_never_stands_in_for_a_clients_password() {
    let rules =
        "hostssl all guest all cert\nhostssl all ann all scram-sha-256 clientcert=verify-ca";
    let (mut cluster, files, origin) = hosted(rules).await;
    files.issue("guest", "guest", "root", &[]);
    let origin =
        format!("{origin} sslcert={} sslkey={}", files.path("guest.crt"), files.path("guest.key"));
    cluster.add_for(&origin, &[]).await;
    let port = cluster.nodes[0].sql_port();
    assert_eq!(psql(port, ANN, &[ONE]), "a");
    let said = psql(port, "user=guest", &[ONE]);
    assert!(said.contains("requires a valid client certificate"), "{said}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_is_refused_by_name_for_what_waiting_cannot_mend() {
    let (_cluster, files, origin) = hosted("").await;
    files.self_signed("other", "other");
    for (change, complaint) in [
        (format!("sslrootcert={}", files.path("other.crt")), "not signed by a trusted authority"),
        ("password=wrong".into(), "correct the password"),
        ("sslmode=disable".into(), "pg_hba.conf"),
        ("dbname=nowhere".into(), "does not exist"),
    ] {
        let origin = format!("{origin} {change}");
        let refusal = Node::new(&["--origin", &origin]).refusal().await;
        let doctor = rowhouse(&["doctor", "--origin", &origin]).output().unwrap();
        assert!(refusal.contains(complaint), "{refusal}");
        assert!(!doctor.status.success() && text(&doctor.stdout).contains(complaint), "{doctor:?}");
    }

    // The system's roots are found as OpenSSL finds them.
    let mut node = Node::new(&["--origin", &format!("{origin} sslrootcert=system")]);
    node.variables.push(("SSL_CERT_FILE", files.path("root.crt")));
    node.start().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_port_takes_direct_tls_if_that_names_the_protocol() {
    let files = Certificates::default();
    let mut cluster = Cluster::start(Database::postgres().await, 0, GUEST).await;
    let origin = cluster.db.url();
    add_with_certificate(&mut cluster, &origin, &files, "root").await;
    let address = format!("127.0.0.1:{}", cluster.nodes[0].sql_port());
    let said = |options: &[&str]| {
        let mut client = Command::new("openssl");
        client.args(["s_client", "-quiet", "-connect", &address]).args(options);
        let mut client = client.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let session = b"\0\0\0\x17\0\x03\0\0user\0postgres\0\0X\0\0\0\x04";
        client.stdin.as_mut().unwrap().write_all(session).unwrap();
        text(&client.wait_with_output().unwrap().stdout)
    };
    assert!(said(&["-alpn", "postgresql"]).starts_with("R\0\0\0\x08\0\0\0\0"));
    assert!(said(&[]).contains("must name the protocol"));
}
