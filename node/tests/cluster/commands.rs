//! The shell, the commands that run alone, the demo and the benchmark.

use rowhouse_rig::*;
use rowhouse_scratch::free_ports;
use serde_json::json;

on_both_origins!(the_shell_answers_each_line_with_one_line_of_json);

async fn the_shell_answers_each_line_with_one_line_of_json(db: Database) {
    let sql = r#"create table "My Prices" (shop text, n int, price numeric(10,2), primary key (shop, n))"#;
    let cluster = Cluster::start(db, 1, sql).await;
    let mut shell = cluster.shell();
    let row = json!({"shop": "a b", "n": -1, "price": "0.99"});
    for (line, key, expected) in [
        (r#"put "My Prices" {"shop": "a b", "n": -1, "price": 0.99}"#, "ok", json!(true)),
        (r#"get "My Prices" 'a b' -1"#, "ok", row.clone()),
        (r#"get --strict public."My Prices" "a b" -1"#, "ok", row),
        (r#"get "My Prices" 7 7"#, "ok", json!(null)),
        (r#"update "My Prices" {"shop": "x", "n": 1, "price": 1}"#, "error", json!("not_found")),
        (r#"put "My Prices" {"shop": "#, "error", json!("invalid")),
        ("get", "error", json!("invalid")),
        ("frobnicate", "error", json!("invalid")),
        ("get absent 1", "error", json!("unknown_table")),
        (r#"invalidate "My Prices""#, "ok", json!(true)),
        (r#"remove "My Prices" 'a b' -1"#, "ok", json!(1)),
        (r#"remove "My Prices" 'a b' -1"#, "ok", json!(0)),
    ] {
        let reply = shell.ask(line);
        assert_eq!(reply.get(key), Some(&expected), "{line}: {reply}");
    }
    until("it is adopted", EVENTUALLY, async || {
        shell.ask("status")["ok"]["tables"][0]["uncached"].is_null()
    })
    .await;
    let address = cluster.addresses();
    let table = json!({"name": r#"public."My Prices""#, "leader": address, "voters": [address], "uncached": null});
    let status = json!({"nodes": [{"address": address, "alive": true, "leaving": false, "sets": 0, "bytes": 0}], "tables": [table], "feed": address});
    assert_eq!(shell.ask("status"), json!({"ok": status}));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_runs_alone_and_exits_by_its_outcome() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    assert!(
        cluster.command(&["put", "item", r#"{"id": -1, "note": "\u001b[2J"}"#]).status.success()
    );
    let shown = text(&cluster.command(&["get", "item", "-1"]).stdout);
    assert!(shown.contains(r"\u{1b}[2J") && shown.ends_with("1 row, from the origin\n"), "{shown}");
    let line = text(&cluster.command(&["get", "item", "2", "--json"]).stdout);
    assert_eq!(line, "{\"ok\":{\"id\":2,\"v\":0,\"note\":\"item 2\"},\"source\":\"origin\"}\n");
    assert!(text(&cluster.command(&["status"]).stdout).contains("public.item"));

    let nobody = format!("127.0.0.1:{}", free_ports(1));
    for (arguments, words) in [
        (&["get", "absent", "1"][..], "error: the origin has no table public.absent"),
        (&["status", "--node", &nobody], "error: no node can be reached"),
        (&["shell", "--node", &nobody], "error: no node can be reached"),
    ] {
        let output = cluster.command(arguments);
        assert_eq!(output.status.code(), Some(1));
        assert!(text(&output.stderr).starts_with(words), "{output:?}");
    }
}

#[test]
fn the_demo_runs_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let output =
        rowhouse(&["demo"]).env("TMPDIR", folder.path()).current_dir(&folder).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let shown = text(&output.stdout);
    for step in ["from the origin", "from a node", "from the near cache", "reads stock = 498"] {
        assert!(shown.contains(step), "{shown}");
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_benchmark_reports_its_ratios_and_leaves_nothing_behind() {
    let db = Database::postgres().await;
    let output = rowhouse(&["bench", "--quick", "--json", "--origin", &db.url()]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    for ratio in ["near_vs_origin", "node_vs_origin", "warm_pass_vs_cold", "row_vs_table_locks"] {
        assert!(report[ratio].as_f64().is_some_and(f64::is_normal), "{report}");
    }
    let left = "(select count(*) from pg_database where datname like 'rowhouse%') + (select count(*) from pg_replication_slots)";
    assert_eq!(db.int(left).await, 0);
}
