//! `rowhouse apply`, `--config`, and what the settings do.

use std::time::Duration;

use rowhouse_client::{Config, Locking, Source};
use rowhouse_rig::*;

#[tokio::test(flavor = "multi_thread")]
async fn apply_changes_a_live_cluster_and_a_dry_run_does_not() {
    let cluster = Cluster::start(Database::sqlite(), 2, ITEMS).await;
    let (client, folder) = (cluster.client().await, tempfile::tempdir().unwrap());
    let file = folder.path().join("rowhouse.toml");
    let apply = |toml: &str, flags: &[&str]| {
        std::fs::write(&file, toml).unwrap();
        let output = cluster.command(&[&["apply", file.to_str().unwrap()], flags].concat());
        (output.status.success(), text(&output.stdout) + &text(&output.stderr))
    };
    let toml = "[tables.item]\nlocking = 'table'\n[tables.later]";
    let changes = "warning: the origin has no table public.later; check the name and its schema, or create it\n\
                   public.item: set locking = \"table\"\n";
    assert_eq!(
        apply(toml, &["--dry-run"]),
        (true, format!("{changes}nothing has been changed, since this is a dry run\n"))
    );
    assert!(client.config().await.unwrap().tables.is_empty());
    assert_eq!(apply(toml, &[]), (true, format!("{changes}applied\n")));
    assert_eq!(client.config().await.unwrap().table("item").locking, Locking::Table);

    for (toml, words) in [
        (
            "[tables.item]\n\nindexes = ['w']",
            "rowhouse.toml, line 3, at tables.item.indexes: public.item has no column \"w\"",
        ),
        ("\nmax_staleness = '3h'", "rowhouse.toml, line 2, at max_staleness"),
        (
            "[tables.x]\nttl = '1m'\nloader = { key = ['id'], load = 'selec 1' }",
            "line 3, at tables.x.loader",
        ),
    ] {
        let (succeeded, shown) = apply(toml, &[]);
        assert!(!succeeded && shown.contains(words), "{shown}");
    }
    let cleared = format!(
        "warning: {} has no settings, so it has cleared the cluster's config. To undo that, apply this:
    max_staleness = \"2s\"

    [tables.\"public.item\"]
    locking = \"table\"

    [tables.\"public.later\"]
public.item: unset locking, which is \"table\"
applied
",
        file.display()
    );
    assert_eq!(apply("", &[]), (true, cleared));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_with_an_old_file_does_not_undo_a_later_apply() {
    let mut cluster = Cluster::start(Database::sqlite(), 0, ITEMS).await;
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "[tables.item]\nttl = '1h'").unwrap();
    cluster.add(&["--config", file.path().to_str().unwrap()]).await;
    let client = cluster.client().await;
    let hours =
        async || client.config().await.unwrap().table("item").ttl.map(|ttl| ttl.as_secs() / 3600);
    assert_eq!(hours().await, Some(1));
    client.apply(&Config::default()).await.unwrap();
    for (toml, expected) in
        [("[tables.item]\nttl = '1h'", None), ("[tables.item]\nttl = '2h'", Some(2))]
    {
        std::fs::write(&file, toml).unwrap();
        cluster.nodes[0].kill();
        cluster.nodes[0].start().await;
        assert_eq!(hours().await, expected);
    }
}

on_both_origins!(a_configured_index_is_built_before_it_is_asked_for);

async fn a_configured_index_is_built_before_it_is_asked_for(db: Database) {
    let cluster = Cluster::start(db, 2, &format!("{ITEMS} update item set v = id")).await;
    let (mut config, items) = (Config::default(), cluster.table("item").await);
    config.table("item").indexes.push(vec!["v".into()]);
    cluster.client().await.apply(&config).await.unwrap();
    // Each try is of a set that has never been asked for.
    let (mut values, mut hits) = (1..=300, 0);
    while hits < 20 {
        let answer = items.get_all_sourced(("v", values.next().unwrap())).await.unwrap();
        assert_eq!(answer.value.len(), 1);
        hits = if answer.source == Source::Node { hits + 1 } else { 0 };
        tokio::time::sleep(Duration::from_millis(40)).await;
    }
}
