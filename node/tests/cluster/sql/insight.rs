//! What the metrics, the console and `doctor` say of an application's reads.

use rowhouse_client::Config;
use rowhouse_rig::wire::Wire;
use rowhouse_rig::{EVENTUALLY, Node, Scene, text, until};
use serde_json::{Value, json};

use super::{JOIN, ONE, TABLES};

fn body(response: &str) -> Value {
    serde_json::from_str(response.split_once("\r\n\r\n").expect(response).1).expect(response)
}

fn paste(node: &Node, sql: &str) -> Value {
    let json = json!({ "sql": sql }).to_string();
    body(&node.request(&format!(
        "POST /console/explain HTTP/1.0\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n{json}",
        json.len()
    )))
}

/// The first node has had none of the reads, so it must gather them.
fn reads_of(scene: &Scene, list: &str, key: &str, words: &str) -> Value {
    let reads = body(&scene.cluster.nodes[0].http("/console/reads"));
    let is_wanted = |it: &&Value| it[key].as_str().unwrap().contains(words);
    reads[list].as_array().unwrap().iter().find(is_wanted).expect(words).clone()
}

#[tokio::test(flavor = "multi_thread")]
async fn each_miss_is_put_down_to_its_cause() {
    let mut scene = Scene::start(TABLES).await;
    for round in 0..3 {
        scene.cached(JOIN);
        scene.writer.run(&format!("update shelf set label = 'round {round}' where id = 1"));
    }
    scene.cached(JOIN);
    let join = reads_of(&scene, "shapes", "shape", "group by");
    assert_eq!((&join["hits"], &join["tables"]), (&json!(4), &json!(["item", "shelf"])));
    assert_eq!(join["dropped_by"], json!([{ "table": "shelf", "misses": 3 }]), "{join}");
    assert!(
        join["misses"]["cold"].as_u64() > Some(0) && join["saved_seconds"].as_f64() > Some(0.0)
    );

    (0..5).for_each(|_| scene.reader.run("select id from shelf where random() < 2"));
    let random = reads_of(&scene, "shapes", "shape", "random");
    assert_eq!(random["misses"]["uncacheable"], 5, "{random}");
    assert_eq!(reads_of(&scene, "tables", "name", "shelf")["misses"]["uncacheable"], 5);

    let node = |scene: &Scene, name: &str| scene.cluster.nodes[1].metric(name);
    let state = body(&scene.cluster.nodes[0].http("/console/state"));
    let hits = node(&scene, r#"rowhouse_reads_total{port="sql",source="memory"}"#);
    assert_eq!(state["hour"]["hits"].as_f64(), Some(hits));
    assert_eq!(
        (&state["hour"]["writes"], &state["hour"]["misses"]["changed"]),
        (&json!(3), &json!(3))
    );
    for figure in ["saved_seconds", "passed_seconds", "own_seconds", "own_statements"] {
        assert!(state["hour"][figure].as_f64() > Some(0.0), "{figure}: {}", state["hour"]);
    }

    scene.cached(ONE);
    scene.cluster.configure(|config| config.table("item").max_rows = Some(2)).await;
    let evicted = r#"rowhouse_table_misses_total{reason="evicted",table="item"}"#;
    until("an evicted row is missed", EVENTUALLY, async || {
        (1..=9).for_each(|id| scene.reader.run(&format!("select * from item where id = {id}")));
        node(&scene, evicted) > 0.0
    })
    .await;
    assert_eq!(node(&scene, r#"rowhouse_table_drops_total{table="shelf"}"#), 3.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pasted_query_is_explained_and_never_run() {
    let mut scene = Scene::start(TABLES).await;
    let node = &scene.cluster.nodes[0];
    let join =
        paste(node, "select label from item join shelf s on s.id = shelf where item.id = 4;");
    assert_eq!(join["answered_from"], "result", "{join}");
    assert!(join["reason"].as_str().unwrap().contains("public.item (id, shelf) where id = 4"));
    assert_eq!(paste(node, &format!("explain rowhouse {ONE}"))["answered_from"], "sets");
    for sql in [
        "delete from item",
        "select 1; delete from item",
        "with gone as (delete from item returning id) select * from gone",
        "select * from item where random() < 2",
    ] {
        let explained = paste(node, sql);
        assert!(explained["answered_from"] == "origin" && explained["reason"] != "", "{explained}");
    }
    assert_eq!(paste(node, " ")["error"], "invalid");
    assert_eq!(scene.outside.text("select count(*) from item"), "9");
}

#[tokio::test(flavor = "multi_thread")]
async fn advice_is_ranked_by_time_and_has_no_group_that_would_add_no_hits() {
    let tables = "create table tag (id int primary key, item int references item, word text);
                  insert into tag select n, 1 + n % 9, 'tag' from generate_series(1, 30) n;";
    let mut scene = Scene::start(&format!("{TABLES} {tables}")).await;
    let repeated = "select word from item i join tag on tag.item = i.id where i.id = 1";
    scene.cached(repeated);
    scene.cached("select label from shelf where id = 1");
    (0..100).for_each(|_| scene.reader.run(repeated));
    for price in 0..60 {
        scene.reader.run(&format!(
            "select name from shelf s join item on shelf = s.id where s.id = 1 and price > {price}"
        ));
    }
    (0..25).for_each(|_| scene.reader.run("select pg_sleep(0.04) from item where id = 1"));

    let advice = text(&scene.cluster.command(&["advise"]).stdout);
    let groups = Config::parse(&advice).unwrap().groups;
    assert_eq!(Vec::from_iter(groups.keys()), ["shelf"], "{advice}");
    assert!(advice.contains("60 queries that were run. It would have answered"), "{advice}");

    let findings = scene.cluster.client().await.doctor().await.unwrap();
    assert!(findings[0].problem.starts_with("25 queries such as `select pg_sleep"), "{findings:?}");
    assert!(findings[0].is_note && findings[0].saves_micros >= 1_000_000, "{findings:?}");
    assert!(findings.is_sorted_by(|a, b| a.saves_micros >= b.saves_micros), "{findings:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_that_wait_out_the_leases_are_a_finding() {
    let mut scene = Scene::start(TABLES).await;
    scene.cached(ONE);
    // With its peer gone, the node has no quorum, and nothing confirms its writes.
    scene.cluster.nodes[0].kill();
    let mut writer = Wire::connect(scene.cluster.nodes[1].sql_port(), "app");
    until("the console tells of the wait", EVENTUALLY, async || {
        writer.run("update item set price = price + 1 where id = 1");
        let state = body(&scene.cluster.nodes[1].http("/console/state"));
        let is_told = state["findings"].to_string().contains("waited for all of max_staleness");
        is_told && state["minute"]["write_wait"]["p99"].as_f64() > Some(1.0)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_past_its_ttl_counts_as_evicted_before_it_is_swept() {
    let mut scene = Scene::start(TABLES).await;
    let config = "[tables.item]\nttl = '300ms'\neviction.sweep_interval = '1h'";
    scene.cluster.client().await.apply(&Config::parse(config).unwrap()).await.unwrap();
    scene.cached(ONE);
    until("the expired row is missed", EVENTUALLY, async || {
        scene.reader.run(ONE);
        scene.cluster.nodes[1].metric(r#"rowhouse_misses_total{reason="evicted"}"#) > 0.0
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_that_its_group_can_never_answer_is_explained_as_a_result() {
    let mut scene = Scene::start(TABLES).await;
    let config = Config::parse("groups.g.fill = ['item.shelf']").unwrap();
    scene.cluster.client().await.apply(&config).await.unwrap();
    let sql = "select sum(price) from item";
    scene.cached(sql);
    assert!(scene.explain(sql).starts_with("result,its result is held"), "{}", scene.explain(sql));
}
