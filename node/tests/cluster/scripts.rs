//! What a script sees of the commands: their exit codes, and how they read its files.

use std::process::Output;

use rowhouse_client::{Client, Config};
use rowhouse_rig::*;

/// Runs the shell with a file of these bytes as its input.
fn shell(cluster: &Cluster, flags: &[&str], script: impl AsRef<[u8]>) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, script).unwrap();
    let mut command = rowhouse(&["shell", "--node", &cluster.addresses()]);
    command.args(flags).stdin(file.reopen().unwrap()).output().unwrap()
}

#[track_caller]
fn assert_ends(output: Output, code: i32, last_words: &str) {
    let errors = text(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{output:?}");
    assert_eq!(errors.lines().last().unwrap_or_default(), last_words, "{output:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_shell_fails_if_any_of_a_script_has_not_been_done() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let rows = async || cluster.db.int("select count(*) from item").await;
    assert_ends(shell(&cluster, &[], "get item 1\nbegin\nget item 2\n"), 0, "");
    assert_ends(shell(&cluster, &[], "begin\nremove item 1\nrollback\n"), 0, "");

    let output =
        shell(&cluster, &[], "# Two are wrong.\r\n\r\nget absent 1\r\nget\r\nremove item 1");
    assert_ends(output, 1, "error: 2 commands failed, the first on line 3");
    assert_eq!(rows().await, 299);

    let lost = "error: no commit was reached, so the writes from line 2 on have been rolled back";
    assert_ends(shell(&cluster, &[], "begin\nremove item 2\n"), 1, lost);
    let script = "begin\nremove item 2\nget absent 1\ncommit\n";
    assert_ends(shell(&cluster, &["--stop-on-error"], script), 1, lost);
    assert_ends(shell(&cluster, &["--stop-on-error", "--json"], script), 1, lost);
    assert_eq!(rows().await, 299);

    // A program that reads each reply has been promised the code 0.
    let output = shell(&cluster, &["--json"], script);
    assert_eq!(text(&output.stdout).lines().count(), 4);
    assert_ends(output, 0, "");
    assert_eq!(rows().await, 298);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_script_runs_whatever_its_line_ends_and_its_encoding() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let mut id = 0;
    for end in ["\n", "\r\n", "\r"] {
        for is_wide in [false, true] {
            id += 1;
            let script = format!(
                "\u{feff}# One row.{end}begin{end}update item {{\"id\": {id}, \"note\": \"é\"}}{end}commit{end}"
            );
            let bytes = match is_wide {
                true => script.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                false => script.into_bytes(),
            };
            assert_ends(shell(&cluster, &[], bytes), 0, "");
            assert_eq!(cluster.db.int("select count(*) from item where note = 'é'").await, id);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_script_can_apply_an_empty_config_and_is_told_how_to_undo_that() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let (client, file) = (cluster.client().await, tempfile::NamedTempFile::new().unwrap());
    let apply = |flags: &[&str]| {
        let output = cluster.command(&[&["apply", file.path().to_str().unwrap()], flags].concat());
        (output.status.code(), text(&output.stdout) + &text(&output.stderr))
    };
    let config = async || client.config().await.unwrap().to_toml();
    let cleared = config().await;
    assert_eq!(apply(&["--if-empty=refuse"]), (Some(0), "nothing to change\n".into()));
    let toml = "[tables.item]\nlocking = 'table'\n[groups.g]\nfill = [{ column = 'item.v' }]";
    client.apply(&Config::parse(toml).unwrap()).await.unwrap();
    let former = config().await;

    for empty in ["", "\u{feff}\r\n", "# Nothing yet.\n"] {
        std::fs::write(&file, empty).unwrap();
        let (code, shown) = apply(&["--if-empty=refuse"]);
        assert!(code == Some(1) && shown.contains("give --if-empty clear"), "{shown}");
        let (code, shown) = apply(&["--dry-run"]);
        assert!(code == Some(0) && shown.contains("would clear the cluster's config"), "{shown}");
        assert_eq!(config().await, former);
    }

    let (code, line) = apply(&["--json"]);
    assert_eq!((code, config().await), (Some(0), cleared.clone()));
    let reply: serde_json::Value = serde_json::from_str(&line).unwrap();
    let (_, undo) = reply["ok"]["warnings"][0].as_str().unwrap().split_once('\n').unwrap();
    client.apply(&Config::parse(undo).unwrap()).await.unwrap();
    assert_eq!(config().await, former);

    let (code, shown) = apply(&["--if-empty=clear"]);
    assert!(code == Some(0) && !shown.contains("warning"), "{shown}");
    assert_eq!(config().await, cleared);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_logs_the_config_that_its_empty_file_has_cleared() {
    let mut cluster = Cluster::start(Database::sqlite(), 0, ITEMS).await;
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "[tables.item]\rmax_rows = 4321\r").unwrap();
    cluster.add(&["--config", file.path().to_str().unwrap()]).await;
    std::fs::write(&file, "").unwrap();
    cluster.nodes[0].kill();
    cluster.nodes[0].start().await;
    let log = cluster.nodes[0].log();
    let line = log.lines().find(|line| line.contains("has cleared the cluster's config"));
    assert!(line.is_some_and(|line| line.contains("max_rows = 4321")), "{log}");
}

#[tokio::test(flavor = "multi_thread")]
async fn warm_and_verify_fail_if_they_miss_a_live_node_but_not_a_dead_one() {
    let mut cluster = Cluster::start(Database::sqlite(), 2, ITEMS).await;
    cluster.add(&["--max-connections=1"]).await;
    let (first, full) = (cluster.nodes[0].address.clone(), cluster.nodes[2].address.clone());
    // This client takes the one place that the last node has.
    let client = Client::connect(&full).await.unwrap();
    let is_alive = async || {
        let nodes = client.status().await.unwrap().nodes;
        nodes.iter().any(|node| node.address == full && node.alive)
    };
    until("the node is known", EVENTUALLY, is_alive).await;
    let commands = [&["warm", "item"][..], &["verify"]];
    for command in commands {
        let output = rowhouse(command).args(["--node", &first]).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        assert!(text(&output.stderr).contains(&format!("the node at {full} seems")), "{output:?}");
    }
    client.close().await;

    cluster.nodes[2].kill();
    for command in commands {
        let succeeds =
            async || rowhouse(command).args(["--node", &first]).output().unwrap().status.success();
        until("the dead node is passed over", EVENTUALLY, succeeds).await;
    }
}
