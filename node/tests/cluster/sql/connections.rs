//! A connection's start and end: passwords, TLS, cancellation, bad input and a lost origin.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use rowhouse_rig::wire::{Wire, summary};
use rowhouse_rig::*;
use rowhouse_sql::wire::Frame;

use super::{ONE, TABLES};

const VIOLATION: &str = "!08P01";

fn psql(port: u16, options: &str, sql: &str) -> String {
    let target = format!("host=127.0.0.1 port={port} {options}");
    let output = Command::new("psql").args(["-XAtw", "-c", sql, &target]).output().unwrap();
    text(&[output.stdout, output.stderr].concat())
}

/// Returns the flags that name a new certificate and its key.
fn certify(folder: &Path, name: &str) -> [String; 2] {
    let [certificate, key] =
        ["crt", "key"].map(|kind| folder.join(name).with_extension(kind).display().to_string());
    let arguments =
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=127.0.0.1";
    let made = Command::new("openssl")
        .args(arguments.split(' '))
        .args(["-out", &certificate, "-keyout", &key])
        .output();
    assert!(made.as_ref().unwrap().status.success(), "{made:?}");
    [format!("--sql-certificate={certificate}"), format!("--sql-key={key}")]
}

#[tokio::test(flavor = "multi_thread")]
async fn postgresql_checks_the_password_with_tls_and_without() {
    let (folder, db) = (tempfile::tempdir().unwrap(), Database::postgres().await);
    db.run("create database elsewhere").await;
    let server = db.server();
    server.add_rule("host all ann 127.0.0.1/32 scram-sha-256");
    let mut cluster = Cluster::start(
        db,
        1,
        &format!("{TABLES} create role ann login password 'right'; grant select on item to ann"),
    )
    .await;
    let ([certificate, key], [_, other_key]) =
        (certify(folder.path(), "node"), certify(folder.path(), "other"));
    cluster.add(&[&certificate, &key]).await;
    let [plain, secure] = [0, 1].map(|node| cluster.nodes[node].sql_port());
    let verified =
        format!("sslmode=verify-full sslrootcert={}", folder.path().join("node.crt").display());
    for (port, options, answer) in [
        (plain, "password=right", "item 1"),
        (plain, "password=wrong", "password authentication failed"),
        (plain, "password=right sslmode=require", "server does not support SSL"),
        (plain, "password=right dbname=elsewhere", "relation \"item\" does not exist"),
        (secure, "password=right sslmode=disable", "item 1"),
        (secure, &format!("password=right {verified}"), "item 1"),
        (secure, &format!("password=wrong {verified}"), "password authentication failed"),
    ] {
        let said = psql(port, &format!("user=ann dbname=postgres {options}"), ONE);
        assert!(said.contains(answer), "{options}: {said}");
    }

    let join = format!("--join={}", cluster.nodes[0].address);
    for (flags, complaint) in [
        ([certificate.as_str(), &other_key], "other.key is not the key of"),
        (["--sql-certificate=/nowhere", &key], "cannot read /nowhere"),
        (
            ["--log=error", &format!("--sql-listen=127.0.0.1:{plain}")],
            "choose another with --sql-listen",
        ),
    ] {
        let refusal = Node::new(&[&join, flags[0], flags[1]]).refusal().await;
        assert!(refusal.contains(complaint), "{refusal}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_message_ends_its_own_connection_alone() {
    let mut scene = Scene::start(TABLES).await;
    let port = scene.cluster.nodes[1].sql_port();
    for bytes in [
        &b"GET / HTTP/1.1\r\n\r\n"[..],
        b"\0\0\0\x04",
        b"\0\0\0\x09\0\x02\0\0\0",
        b"\0\0\0\x0c\0\x03\0\0user",
    ] {
        let mut wire = Wire::open(port);
        wire.socket.write_all(bytes).unwrap();
        assert_eq!(wire.last_words(), VIOLATION, "{bytes:?}");
    }
    for bytes in [
        &b"?\0\0\0\x04"[..],
        b"Q\0\0\0\x03",
        b"Q\x7f\0\0\0",
        b"Q\0\0\0\x05x",
        b"B\0\0\0\x08\0\0\xff\xff",
        b"D\0\0\0\x06?\0",
    ] {
        let mut wire = Wire::connect(port, "postgres");
        wire.socket.write_all(bytes).unwrap();
        assert_eq!(wire.last_words(), VIOLATION, "{bytes:?}");
    }
    assert_eq!(
        summary(&scene.same(&[Frame::new(b'Q', |out| out.extend(b"select '\xff'\0"))])),
        "!22021"
    );
    scene.cached(ONE);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_is_cancelled_through_any_node_and_a_lock_ends_with_its_client() {
    let mut scene = Scene::start(TABLES).await;
    scene.reader.send(&[Frame::query("select pg_sleep(60)")]);
    let sleepers = "select count(*) from pg_stat_activity where wait_event = 'PgSleep'";
    until("it sleeps", EVENTUALLY, async || scene.outside.text(sleepers) == "1").await;
    let mut canceller = Wire::open(scene.cluster.nodes[0].sql_port());
    canceller.send_untagged(&[&80_877_102_u32.to_be_bytes()[..], &scene.reader.key].concat());
    assert_eq!(canceller.last_words(), "");
    assert_eq!(summary(&scene.reader.until(b'Z')), "!57014");

    scene.writer.run("select pg_advisory_lock(42)");
    scene.writer.socket.shutdown(std::net::Shutdown::Both).unwrap();
    until("the lock ends", EVENTUALLY, async || {
        scene.outside.text("select pg_try_advisory_lock(42)") == "t"
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_of_hits_is_not_idle_and_a_lost_origin_ends_it_as_it_would_directly() {
    let mut scene = Scene::start(TABLES).await;
    scene.reader.run("set idle_session_timeout = '1500ms'");
    scene.cached(ONE);
    for _ in 0..100 {
        scene.reader.run(ONE);
        std::thread::sleep(std::time::Duration::from_millis(25));
    }
    scene
        .outside
        .run("select pg_terminate_backend(pid) from pg_stat_activity where usename = 'app'");
    assert_eq!(scene.reader.last_words(), "!57P01");

    let server = scene.cluster.db.server();
    server.crash();
    assert_eq!(scene.writer.last_words(), scene.direct.last_words());
    let said = psql(scene.cluster.nodes[0].sql_port(), "user=app dbname=postgres", ONE);
    assert!(said.contains("Rowhouse cannot reach its origin"), "{said}");
}

#[tokio::test(flavor = "multi_thread")]
async fn with_sqlite_the_port_is_off_and_the_node_says_why() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    assert!(
        cluster.nodes[0].log().contains("the SQL port is off: it passes queries on to PostgreSQL")
    );
    assert!(std::net::TcpStream::connect(("127.0.0.1", cluster.nodes[0].sql_port())).is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn tokio_postgres_works_and_its_repeated_reads_are_hits() {
    let mut scene = Scene::start(TABLES).await;
    let url = format!("postgres://app@127.0.0.1:{}/postgres", scene.cluster.nodes[1].sql_port());
    let (client, driver) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(driver);
    // Each call prepares a statement of its own, and the three travel in one pipeline.
    let name = async |id: i32| {
        client
            .query_one("select name from item where id = $1", &[&id])
            .await
            .unwrap()
            .get::<_, String>(0)
    };
    until("every read is a hit", EVENTUALLY, async || {
        let before = scene.origin_reads();
        assert_eq!(
            futures_util::future::join_all([1, 2, 3].map(name)).await,
            ["item 1", "item 2", "item 3"]
        );
        scene.origin_reads() == before
    })
    .await;
    assert_eq!(
        client.execute("update item set name = $1 where id = 1", &[&"new"]).await.unwrap(),
        1
    );
    assert_eq!(
        [name(1).await, scene.writer.text("select name from item where id = 1")],
        ["new"; 2]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn idle_time_counts_from_the_last_hit_and_still_ends_the_session() {
    let mut scene = Scene::start(TABLES).await;
    scene.cached(ONE);
    scene.reader.run("set idle_session_timeout = '2s'");
    // Each long pause ends more than the limit after PostgreSQL would last have been asked anything.
    for pause_ms in [0, 900, 1200, 900, 1200] {
        tokio::time::sleep(std::time::Duration::from_millis(pause_ms)).await;
        scene.reader.run(ONE);
    }
    assert_eq!(summary(&scene.reader.until(b'E')), "!57P05");
}
