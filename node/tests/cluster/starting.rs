//! What a node does when it cannot, or should not, start.

use std::net::TcpListener;

use nix::sys::signal::Signal;
use rowhouse_client::Source;
use rowhouse_rig::*;
use rowhouse_scratch::free_ports;

on_both_origins!(
    a_node_of_another_cluster_or_origin_is_refused,
    a_second_cluster_must_be_told_to_take_over
);

#[track_caller]
fn assert_says(message: &str, words: &[&str]) {
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_flags_but_join_nodes_share_a_sqlite_file() {
    let mut first = Node::new(&[]);
    first.start().await;
    let mut second = Node::new(&["--join", &first.address]);
    second.start().await;
    assert!(second.http("/health").contains(" 200 "));
    rusqlite::Connection::open(first.data_dir().join("origin.db"))
        .unwrap()
        .execute_batch(ITEMS)
        .unwrap();
    let client = rowhouse_client::Client::connect(&second.address).await.unwrap();
    warm(&client.table("item").unwrap(), 1, Source::Near).await;

    second.signal(Signal::SIGTERM);
    assert!(second.process.as_mut().unwrap().0.wait().unwrap().success());
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_be_reached_is_named_with_the_remedy() {
    let nobody = format!("127.0.0.1:{}", free_ports(1));
    let mut waiting = Node::new(&["--origin", &format!("postgres://app:s3cret@{nobody}/shop")]);
    waiting.spawn();
    waiting.until_logged("check --origin").await;
    assert_says(&waiting.log(), &["waiting", "cannot connect to the origin", &nobody]);
    assert!(!waiting.log().contains("s3cret"));
    assert_says(&Node::new(&["--join", &nobody]).refusal().await, &[&nobody, "check --join"]);
    assert_says(
        &Node::new(&["--origin", "sqlite:/no/such/folder/x.db"]).refusal().await,
        &["check the path"],
    );
    assert_says(
        &Node::new(&["--origin", "mysql://x"]).refusal().await,
        &["postgres://", "sqlite:PATH"],
    );
    assert_says(&Node::new(&["--join", "nowhere"]).refusal().await, &["HOST:PORT"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_port_or_a_data_directory_in_use_is_refused() {
    for (offset, flag) in [(0, "--listen"), (2, "--http-listen")] {
        let mut node = Node::new(&[]);
        let _taken = TcpListener::bind(("127.0.0.1", node.port + offset)).unwrap();
        assert_says(&node.refusal().await, &["in use", flag]);
    }
    let mut first = Node::new(&[]);
    first.start().await;
    let refusal = Node::new(&["--data-dir", first.data_dir().to_str().unwrap()]).refusal().await;
    assert_says(&refusal, &["in use by another node", "--data-dir"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_config_from_windows_is_read_and_a_mistake_is_shown_at_its_line() {
    let folder = tempfile::tempdir().unwrap();
    let config = |name: &str, text: &str| {
        std::fs::write(folder.path().join(name), text).unwrap();
        format!("--config={}", folder.path().join(name).display())
    };
    let mut first = Node::new(&[&config("a.toml", "\u{feff}max_staleness = \"500ms\"\r\n")]);
    first.start().await;
    let mut second =
        Node::new(&["--join", &first.address, &config("b.toml", "max_staleness = '1h'")]);
    assert_says(
        &second.refusal().await,
        &["b.toml, line 1, at max_staleness", "from 250ms to 30s"],
    );
    let refusal = Node::new(&[&config("c.toml", "\nmax_stale = '1s'")]).refusal().await;
    assert_says(&refusal, &["c.toml", "line 2", "max_stale"]);
}

async fn a_node_of_another_cluster_or_origin_is_refused(db: Database) {
    let other_db = if db.is_postgres() { Database::postgres().await } else { Database::sqlite() };
    let (ours, mut theirs) =
        (Cluster::start(db, 1, "").await, Cluster::start(other_db, 1, "").await);
    let (seed, their_origin) = (ours.addresses(), theirs.db.url());
    let refusal = Node::new(&["--join", &seed, "--origin", &their_origin]).refusal().await;
    assert_says(&refusal, &["is not the database that this cluster caches", "same --origin"]);

    let stranger = &mut theirs.nodes[0];
    stranger.kill();
    stranger.set_flags(&["--join", &seed]);
    assert_says(&stranger.refusal().await, &["belongs to cluster", "empty --data-dir"]);
    stranger.set_flags(&["--origin", &ours.db.url()]);
    assert_says(&stranger.refusal().await, &["is not the database that this cluster caches"]);
    stranger.set_flags(&[]);
    stranger.start().await;
    assert_eq!(ours.client().await.status().await.unwrap().nodes.len(), 1);
}

async fn a_second_cluster_must_be_told_to_take_over(db: Database) {
    let old = Cluster::start(db, 1, ITEMS).await;
    let old_items = old.table("item").await;
    warm(&old_items, 1, Source::Near).await;
    let mut new = Node::new(&["--origin", &old.db.url()]);
    assert_says(&new.refusal().await, &["another Rowhouse cluster", "--join", "--take-over"]);

    new.set_flags(&["--origin", &old.db.url(), "--take-over"]);
    new.start().await;
    let new_items =
        rowhouse_client::Client::connect(&new.address).await.unwrap().table("item").unwrap();
    new_items.update(item(1, 1)).await.unwrap();
    let answer = old_items.get_sourced(1).await.unwrap();
    assert_eq!((int(&answer.value.unwrap(), "v"), answer.source), (1, Source::Origin));
    warm(&new_items, 1, Source::Near).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_embedded_node_stops_whole_and_starts_again() {
    let folder = tempfile::tempdir().unwrap();
    let mut options = rowhouse::Options::default();
    options.listen.set_port(free_ports(1));
    options.data_dir = Some(folder.path().to_owned());
    for round in 0..2 {
        let node = rowhouse::Node::start(options.clone()).await.unwrap();
        node.ready().await;
        if round == 0 {
            rusqlite::Connection::open(folder.path().join("origin.db"))
                .unwrap()
                .execute_batch(ITEMS)
                .unwrap();
        }
        let client = rowhouse_client::Client::connect(&node.address().to_string()).await.unwrap();
        let items = client.table("item").unwrap();
        assert_eq!(v(&items, 1).await, Some(round));
        items.update(item(1, round + 1)).await.unwrap();
        node.stop().await;
    }
}
