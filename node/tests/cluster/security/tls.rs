//! TLS on each port, and what listening beyond loopback takes.

use std::process::Command;

use rowhouse_client::Client;
use rowhouse_rig::*;

use super::{Secrets, TOKEN};

fn said(command: &mut Command) -> String {
    let output = command.output().unwrap();
    text(&[output.stdout, output.stderr].concat())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_untrusted_certificate_gets_nothing_and_gives_nothing() {
    let (ours, theirs) = (Secrets::new(), Secrets::new());
    let mut cluster = Cluster::start(Database::sqlite(), 0, ITEMS).await;
    cluster.add(&[&ours.token(), &ours.tls("node"), "--mutual-tls"]).await;
    // Renewed certificates work beside the old ones.
    assert!(rowhouse(&["certificates", &ours.path("")]).status().unwrap().success());
    cluster.add(&[&ours.token(), &ours.tls("node"), "--mutual-tls"]).await;
    let connect = async |folder: String| {
        Client::builder().token(TOKEN).tls(folder).connect(&cluster.addresses()).await
    };
    let items = connect(ours.path("client")).await.unwrap().table("item").unwrap();
    items.update(item(1, 5)).await.unwrap();
    assert_eq!(v(&items, 1).await, Some(5));

    let doubted = connect(theirs.path("client")).await.unwrap_err();
    assert!(doubted.message().contains("invalid peer certificate"), "{doubted}");
    assert!(Client::builder().token(TOKEN).connect(&cluster.addresses()).await.is_err());
    // These trust the nodes, but have another authority's certificate, and then none.
    for role in ["client", "node"] {
        std::fs::copy(ours.path("ca.crt"), theirs.path(&format!("{role}/ca.crt"))).unwrap();
    }
    assert!(connect(theirs.path("client")).await.is_err());
    std::fs::remove_file(theirs.path("client/tls.crt")).unwrap();
    assert!(connect(theirs.path("client")).await.is_err());
    let mut stranger = Node::new(&[
        &format!("--join={}", cluster.addresses()),
        &ours.token(),
        &theirs.tls("node"),
    ]);
    // A client's certificate cannot stand in for a node's.
    let mut impostor = Node::new(&[&ours.token(), &ours.tls("client")]);
    let (refusal, ()) = tokio::join!(stranger.refusal(), impostor.start());
    assert!(refusal.contains("cannot join a cluster"), "{refusal}");
    let fooled =
        Client::builder().token(TOKEN).tls(ours.path("client")).connect(&impostor.address).await;
    assert!(fooled.unwrap_err().message().contains("invalid peer certificate"));

    let (port, bearer) = (cluster.nodes[0].port + 2, format!("authorization: Bearer {TOKEN}"));
    let curl = |url: String| {
        said(Command::new("curl").args([
            "-sS",
            "--noproxy",
            "*",
            "--cacert",
            &ours.path("ca.crt"),
            "-H",
            &bearer,
            &url,
        ]))
    };
    assert!(curl(format!("https://127.0.0.1:{port}/console/state")).contains("public.item"));
    assert!(
        curl(format!("http://127.0.0.1:{port}/console/state"))
            .contains("open the console with https")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn beyond_loopback_a_node_needs_a_token_and_tls_and_trusts_no_address() {
    let (secrets, weak, db) = (Secrets::new(), Secrets::new(), Database::postgres().await);
    std::fs::write(weak.path("token"), "short").unwrap();
    let (port, tls) = (rowhouse_scratch::free_ports(1), secrets.tls("node"));
    let [sql, http] = ["sql", "http"].map(|kind| format!("--{kind}-listen=0.0.0.0:{port}"));
    for flags in
        [&[&*sql][..], &[&http, &tls], &[&sql, &secrets.token()], &[&sql, &tls, &weak.token()]]
    {
        let mut node = Node::new(flags);
        assert!(
            node.refusal().await.contains("is not a loopback address") && !node.data_dir().exists(),
            "{flags:?}"
        );
    }

    let server = db.server();
    server.add_rule("host all ann 127.0.0.1/32 scram-sha-256");
    db.run("create database elsewhere").await;
    let mut cluster = Cluster::start(db, 0, "create role ann login password 'right'").await;
    cluster.add(&[&sql, &tls, &secrets.token()]).await;
    let psql = |options: &str| {
        let target = format!(
            "host=127.0.0.1 port={port} dbname=postgres sslrootcert={} {options}",
            secrets.path("ca.crt")
        );
        said(Command::new("psql").args(["-XAtw", "-c", "select 'let in'", &target]))
    };
    for (options, answer) in [
        ("user=ann password=right sslmode=verify-full", "let in\n"),
        ("user=ann password=wrong", "password authentication failed"),
        ("user=ann password=right sslmode=disable", "only over TLS"),
        ("user=nobody sslmode=require", "with no password"),
        ("user=postgres sslmode=require", "with no password"),
        ("user=postgres sslmode=require dbname=elsewhere", "with no password"),
        ("user=postgres sslmode=require replication=database", "with no password"),
    ] {
        assert!(psql(options).contains(answer), "{options}: {}", psql(options));
    }

    cluster.nodes[0].stop().await;
    cluster.nodes[0].set_flags(&[&sql, "--insecure"]);
    cluster.nodes[0].start().await;
    assert_eq!(psql("user=ann password=right sslmode=disable"), "let in\n");
    assert!(psql("user=postgres sslmode=disable").contains("with no password"));
}
