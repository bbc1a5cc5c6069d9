//! Tokens and certificates are replaced while the cluster runs, by the steps of `docs/security.md`.

use std::fs::{copy, read_to_string, write};
use std::process::Command;
use std::sync::Arc;

use futures_util::stream;
use rowhouse_client::{Client, Config, ErrorKind, Source, Table};
use rowhouse_proto::peer::peer_client::PeerClient;
use rowhouse_rig::*;
use rowhouse_runtime::net::{self, Dialer, Network, Tcp};
use rowhouse_runtime::token::Token;
use tokio::time::timeout;

use super::{Secrets, TOKEN};

const NEW_TOKEN: &str = "the-cluster's-next-token";

/// Changes some files, and waits until every node has logged these words once more.
async fn edit(nodes: &[Node], words: &str, change: impl FnOnce()) {
    let count = |node: &Node| node.log().matches(words).count();
    let before: Vec<_> = nodes.iter().map(count).collect();
    change();
    for (node, before) in nodes.iter().zip(before) {
        until(words, EVENTUALLY, async || count(node) > before).await;
    }
}

/// Gives a folder the certificate and the key of another.
fn copy_pair(from: &Secrets, to: &Secrets, role: &str) {
    for name in ["tls.crt", "tls.key"].map(|name| format!("{role}/{name}")) {
        copy(from.path(&name), to.path(&name)).unwrap();
    }
}

/// Whether the SQL port and the HTTP port each show a certificate that this authority has signed.
fn are_signed_by(node: &Node, authority: &Secrets) -> [bool; 2] {
    let (root, port) = (authority.path("ca.crt"), node.sql_port());
    let sql =
        format!("host=127.0.0.1 port={port} user=postgres sslmode=verify-full sslrootcert={root}");
    let url = format!("https://127.0.0.1:{}/health", port + 1);
    [
        Command::new("psql").args(["-XAtw", "-c", "select 1", &sql]),
        Command::new("curl").args(["-sS", "--noproxy", "*", "--cacert", &root, &url]),
    ]
    .map(|command| command.output().unwrap().status.success())
}

async fn until_denied(items: &Table) {
    let is_denied = async || items.get(200).await.is_err_and(|it| it.kind() == ErrorKind::Denied);
    until("the open session is refused", EVENTUALLY, is_denied).await;
}

async fn until_all_alive(client: &Client, count: usize) {
    let alive = async || client.status().await.unwrap().nodes.iter().filter(|it| it.alive).count();
    until("gossip finds every node", EVENTUALLY, async || alive().await == count).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_clusters_token_is_replaced_under_load() {
    let (files, mut cluster) =
        ([(); 3].map(|()| Secrets::new()), Cluster::start(Database::sqlite(), 0, ITEMS).await);
    for secrets in &files {
        cluster.add(&[&secrets.token()]).await;
    }
    let (addresses, made) = (cluster.addresses(), rowhouse(&["token", "app"]).output().unwrap());
    let connect = async |token: &str| Client::builder().token(token).connect(&addresses).await;
    let old = connect(TOKEN).await.unwrap();
    old.apply(&Config::parse(&text(&made.stderr)).unwrap()).await.unwrap();
    let load = Load::start_as(&cluster, Client::builder().token(text(&made.stdout))).await;
    let old_items = old.table("item").unwrap();
    warm(&old_items, 200, Source::Near).await;
    let mut old_peer = open_peer_stream(&cluster).await;
    let give = async |nodes: &[Node], files: &[Secrets], tokens: &[&str]| {
        let put = |it: &Secrets| write(it.path("token"), tokens.join("\r\n")).unwrap();
        edit(nodes, "reloaded the tokens", || files.iter().for_each(put)).await;
    };

    give(&cluster.nodes, &files, &[TOKEN, NEW_TOKEN]).await;
    let new = connect(NEW_TOKEN).await.unwrap();
    // One node goes over well before the others, and a command can use its file.
    give(&cluster.nodes[..1], &files[..1], &[NEW_TOKEN, TOKEN]).await;
    assert!(cluster.command(&["status", &files[0].token()]).status.success());
    give(&cluster.nodes[1..], &files[1..], &[NEW_TOKEN, TOKEN]).await;
    until_all_alive(&old, 3).await;
    give(&cluster.nodes, &files, &[NEW_TOKEN]).await;

    until_denied(&old_items).await;
    assert_eq!(connect(TOKEN).await.unwrap_err().kind(), ErrorKind::Denied);
    let last = timeout(EVENTUALLY, old_peer.message()).await.expect("the peer's stream ends");
    assert!(!matches!(last, Ok(Some(_))), "{last:?}");
    // A node that never had the old token can gossip with the others, and be called by them.
    cluster.add(&[&files[0].token()]).await;
    until_all_alive(&new, 4).await;
    load.finish().await;
}

/// A stream such as another node would open to the first, with the old token.
async fn open_peer_stream(cluster: &Cluster) -> tonic::Streaming<rowhouse_proto::peer::Frames> {
    let (node, network): (_, Arc<dyn Network>) = (&cluster.nodes[0], Arc::new(Tcp));
    let log = node.log();
    let started = log.lines().find(|line| line.contains(" started ")).unwrap();
    let field = |name| started.split(' ').find_map(|word| word.strip_prefix(name)).unwrap();
    let mut peer = PeerClient::new(net::connect(&network, &node.address).await.unwrap());
    let mut request =
        Dialer { network, token: Token::new(TOKEN).unwrap() }.request(stream::pending());
    let recipient = format!("{}-{}", field("cluster="), field("node="));
    request.metadata_mut().insert("rowhouse-recipient", recipient.parse().unwrap());
    peer.exchange(request).await.unwrap().into_inner()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_of_the_config_is_replaced_under_load() {
    let (secrets, mut cluster) =
        (Secrets::new(), Cluster::start(Database::sqlite(), 0, ITEMS).await);
    for _ in 0..2 {
        cluster.add(&[&secrets.token()]).await;
    }
    let [old, new] = ["old", "new"].map(|name| rowhouse(&["token", name]).output().unwrap());
    let holder = |made: &std::process::Output| Client::builder().token(text(&made.stdout));
    let operator = Client::builder().token(TOKEN).connect(&cluster.addresses()).await.unwrap();
    let apply = async |entries: &[&[u8]]| {
        operator.apply(&Config::parse(&text(&entries.concat())).unwrap()).await.unwrap().changes
    };

    apply(&[&old.stderr]).await;
    let load = Load::start_as(&cluster, holder(&old)).await;
    let left_open =
        holder(&old).connect(&cluster.addresses()).await.unwrap().table("item").unwrap();
    warm(&left_open, 200, Source::Near).await;
    assert_eq!(apply(&[&old.stderr, &new.stderr]).await, ["token new: add it"]);
    load.finish().await;

    let load = Load::start_as(&cluster, holder(&new)).await;
    assert_eq!(apply(&[&new.stderr]).await, ["token old: revoke it"]);
    until_denied(&left_open).await;
    load.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_authority_and_the_certificates_are_replaced_under_load() {
    // `live` has the folders that are in use, and `old` a copy of how they began.
    let (live, old, new) = (Secrets::new(), Secrets::new(), Secrets::new());
    copy(live.path("ca.crt"), old.path("ca.crt")).unwrap();
    copy_pair(&live, &old, "client");
    let mut cluster = Cluster::start(Database::postgres().await, 0, ITEMS).await;
    for _ in 0..3 {
        cluster.add(&[&live.token(), &live.tls("node"), "--mutual-tls"]).await;
    }
    let client = |secrets: &Secrets| Client::builder().token(TOKEN).tls(secrets.path("client"));
    let load = Load::start_as(&cluster, client(&live)).await;
    let early = client(&live).connect(&cluster.addresses()).await.unwrap();
    let trust = |authorities: &[&Secrets]| {
        let pems = authorities.iter().map(|it| read_to_string(it.path("ca.crt")).unwrap());
        let file: String = pems.collect();
        for role in ["node", "client"] {
            write(live.path(&format!("{role}/ca.crt")), &file).unwrap();
        }
    };

    let reloaded = "reloaded the certificates";
    edit(&cluster.nodes, reloaded, || trust(&[&old, &new])).await;
    assert_eq!(are_signed_by(&cluster.nodes[0], &old), [true; 2]);
    edit(&cluster.nodes, reloaded, || {
        ["node", "client"].iter().for_each(|it| copy_pair(&new, &live, it))
    })
    .await;
    edit(&cluster.nodes, reloaded, || trust(&[&new])).await;

    for node in &cluster.nodes {
        assert_eq!([are_signed_by(node, &new), are_signed_by(node, &old)], [[true; 2], [false; 2]]);
    }
    // This client trusts the nodes, and has a certificate of the old authority.
    copy(new.path("ca.crt"), old.path("client/ca.crt")).unwrap();
    assert!(client(&old).connect(&cluster.addresses()).await.is_err());
    // A node that knows only the new authority is called by the others, and by a client from before.
    cluster.add(&[&live.token(), &new.tls("node"), "--mutual-tls"]).await;
    load.finish().await;
    cluster.nodes[..3].iter_mut().for_each(Node::kill);
    assert_eq!(v(&early.table("item").unwrap(), 200).await, Some(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn files_that_cannot_be_used_are_refused_and_the_old_ones_stay() {
    let (live, for_sql, other) = (Secrets::new(), Secrets::new(), Secrets::new());
    let mut cluster = Cluster::start(Database::postgres().await, 0, ITEMS).await;
    let certificate = format!("--sql-certificate={}", for_sql.path("node/tls.crt"));
    let key = format!("--sql-key={}", for_sql.path("node/tls.key"));
    cluster.add(&[&live.token(), &live.tls("node"), &certificate, &key]).await;
    let (node, whole) = (&cluster.nodes[0], read_to_string(other.path("node/tls.crt")).unwrap());
    let put = |name: &str, text: &str| write(live.path(name), text).unwrap();

    for (name, text, words) in [
        ("node/tls.crt", &whole[..whole.len() / 2], "tls.crt: "),
        ("node/tls.crt", &whole, "tls.key is not the key of"),
        ("node/tls.key", &read_to_string(other.path("node/tls.key")).unwrap(), "would not accept"),
        ("token", "\n", "has no token"),
        ("token", "a\nb\nc\nd\ne", "4 tokens at most"),
    ] {
        edit(&cluster.nodes, words, || put(name, text)).await;
        let client = Client::builder().token(TOKEN).tls(live.path("client"));
        assert_eq!(
            v(&client.connect(&node.address).await.unwrap().table("item").unwrap(), 1).await,
            Some(0)
        );
    }
    assert_eq!(node.log().matches("stays in use").count(), 5, "each is logged once");
    assert_eq!(
        [are_signed_by(node, &for_sql), are_signed_by(node, &live)],
        [[true, false], [false, true]]
    );

    // The files are taken up once they are whole, and the SQL port's are watched too.
    let authority = read_to_string(other.path("ca.crt")).unwrap();
    edit(&cluster.nodes, "reloaded the certificates", || put("node/ca.crt", &authority)).await;
    edit(&cluster.nodes, "reloaded the SQL port's certificate", || {
        copy_pair(&other, &for_sql, "node")
    })
    .await;
    assert_eq!(are_signed_by(node, &other), [true; 2]);
}
