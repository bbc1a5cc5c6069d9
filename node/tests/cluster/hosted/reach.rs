//! Which tables are cached: by the config, by an administrator's publication, and by what can be read.

use rowhouse_client::{Config, Source};
use rowhouse_rig::wire::Wire;
use rowhouse_rig::*;

use super::{GUEST, ONE, is_published};

on_both_origins!(a_table_that_the_config_leaves_out_is_not_followed);

const PARTITIONED: &str = "
    create table log (id int primary key, v text) partition by range (id);
    create table log_1 partition of log for values from (0) to (10); insert into log values (1, 'l');";

async fn a_table_that_the_config_leaves_out_is_not_followed(db: Database) {
    let followers = |table: &str| match db.is_postgres() {
        true => format!("select count(*) from pg_publication_tables where tablename = '{table}'"),
        false => format!(
            "select count(*) from sqlite_schema where type = 'trigger' and tbl_name = '{table}'"
        ),
    };
    let [of_item, of_secret] = ["item", "secret"].map(followers);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "exclude = ['sec*']").unwrap();
    let sql = format!(
        "{ITEMS} create table secret (id int primary key, v int); insert into secret values (1, 5)"
    );
    let mut cluster = Cluster::start(db, 0, &sql).await;
    cluster.add(&[&format!("--config={}", file.path().display())]).await;
    let (items, secrets) = (cluster.table("item").await, cluster.table("secret").await);
    secrets.update(item(1, 6)).await.unwrap();
    warm(&items, 1, Source::Near).await;
    assert_eq!(sourced_v(&secrets, 1).await, (Some(6), Source::Origin));
    assert_eq!(cluster.db.int(&of_secret).await, 0);

    let client = cluster.client().await;
    let applied =
        client.apply(&Config::parse("only = ['secret', 'sales']").unwrap()).await.unwrap();
    assert!(
        applied.changes.len() == 2 && applied.warnings[0].contains("\"sales.*\""),
        "{applied:?}"
    );
    assert_eq!(sourced_v(&items, 1).await, (Some(0), Source::Origin));
    until("it is not followed", EVENTUALLY, async || cluster.db.int(&of_item).await == 0).await;
    warm(&secrets, 1, Source::Near).await;
    assert!(!text(&cluster.command(&["doctor"]).stdout).contains("is not cached"));
}

#[tokio::test(flavor = "multi_thread")]
async fn excluded_rows_are_not_published_under_another_name() {
    let mut scene =
        Scene::start(&format!("{GUEST} {PARTITIONED} create view recent as table log")).await;
    for (excluded, other) in [("log_1", "log"), ("log", "log_1")] {
        scene.cluster.configure(|config| config.exclude.clear()).await;
        scene.cached(&format!("select v from {other} where id = 1"));
        scene.cluster.configure(|config| config.exclude = vec![excluded.into()]).await;
        until("it is unpublished", EVENTUALLY, async || {
            scene.outside.text(&is_published("log_1")) == "f"
        })
        .await;
        for relation in [excluded, other, "recent"] {
            let query = format!("select v from {relation} where id = 1");
            let is_explained = async || {
                scene.both(&query) == "l" && scene.explain(&query).contains("the config leaves")
            };
            until(&query, EVENTUALLY, is_explained).await;
        }
        assert_eq!(scene.outside.text(&is_published("log_1")), "f");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_that_owns_nothing_uses_an_administrators_publication() {
    for (members, ending) in [
        ("table item, log", "alter publication rowhouse drop table log"),
        ("tables in schema public", "alter publication rowhouse drop tables in schema public"),
        ("all tables", "alter publication rowhouse set (publish = 'insert')"),
    ] {
        let sql = format!(
            "create role guest login replication; create schema _rowhouse authorization guest;
             create table item (id int primary key, v text); insert into item values (1, 'a'); {PARTITIONED}
             grant select on item, log to guest; create publication rowhouse for {members}"
        );
        let mut scene = Scene::start_as("guest", &sql).await;
        let of_log = "select v from log where id = 1";
        for (query, table) in [(ONE, "item"), (of_log, "log")] {
            scene.cached(query);
            scene.writer.run(&format!("update {table} set v = 'new'"));
            assert_eq!(scene.cached(query), "new", "{members}");
        }
        scene.writer.run(ending);
        scene.writer.run("update log set v = 'unseen'");
        assert_eq!(scene.both(of_log), "unseen", "{members}");
        let is_explained =
            async || scene.explain(of_log).contains("have its owner run alter publication");
        until(members, EVENTUALLY, is_explained).await;

        scene.cluster.nodes.clear();
        let origin = scene.cluster.db.server().url_for("guest");
        assert!(rowhouse(&["uninstall", "--origin", &origin]).status().unwrap().success());
        assert_eq!(scene.outside.text("select count(*) from pg_publication"), "1");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_with_no_form_in_utf8_costs_only_its_own_table() {
    let db = Database::postgres().await;
    let port = db.server().port();
    for (encoding, good, bad) in
        [("WIN1252", "€é", "81"), ("SQL_ASCII", "é", "e9"), ("EUC_JP", "日本ｱ", "f5a1")]
    {
        db.run(&format!("create database \"{encoding}\" encoding '{encoding}' template template0"))
            .await;
        let mut outside = Wire::connect_to(port, "postgres", encoding);
        outside.run("set client_encoding = 'UTF8'");
        outside.run(&format!(
            "{ITEMS} create table odd (like item including all); insert into odd table item"
        ));
        let mut node =
            Node::new(&["--origin", &format!("postgres://postgres@127.0.0.1:{port}/{encoding}")]);
        node.start().await;
        let (items, odd) = (node.far_table("item").await, node.far_table("odd").await);
        for table in [&items, &odd] {
            warm(table, 1, Source::Node).await;
        }

        outside.run(&format!(
            "update odd set note = convert_from('\\x{bad}', '{encoding}') where id = 1"
        ));
        outside.run(&format!("update item set note = '{good}' where id = 1"));
        let has_arrived = async || {
            let answer = items.get_sourced(1).await.unwrap();
            answer.value.unwrap().get("note").unwrap().to_string() == good
                && answer.source == Source::Node
        };
        let loads = node.metric("rowhouse_loads_total");
        until(encoding, EVENTUALLY, has_arrived).await;
        assert!(!node.log().contains("the change stream is down"), "{encoding}");
        assert_eq!(node.metric("rowhouse_loads_total"), loads, "{encoding}");
        assert!(odd.get(1).await.is_err(), "{encoding}");
        warm(&odd, 2, Source::Node).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn text_is_ordered_as_in_the_encoding_of_its_database() {
    let db = Database::postgres().await;
    db.run("create database western encoding 'WIN1252' locale 'C' template template0").await;
    let port = db.server().port();
    let mut outside = Wire::connect_to(port, "postgres", "western");
    outside.run("set client_encoding = 'UTF8'");
    outside.run("create table word (id int primary key, v text); insert into word values (1, 'é'), (2, '€')");
    let origin = format!("postgres://postgres@127.0.0.1:{port}/western");
    let mut node = Node::new(&["--origin", &origin]);
    node.start().await;
    let mut reader = Wire::connect_to(node.sql_port(), "postgres", "western");
    reader.run("set client_encoding = 'UTF8'");
    for query in [
        "select id from word where id in (1, 2) order by v",
        "select count(*) from word where v < 'é'",
    ] {
        let expected = outside.text(query);
        let is_held = async || {
            assert_eq!(reader.text(query), expected, "{query}");
            reader.text(&format!("explain rowhouse {query}")).contains(" held")
        };
        until(query, EVENTUALLY, is_held).await;
        assert_eq!(reader.text(query), expected, "{query}");
    }
    reader.run("insert into word values (3, 'Š')");
    assert_eq!(reader.text("select count(*) from word where v < 'é'"), "2");
}
