//! What the stream leaves out, and how a stored value can come to be spelled otherwise.

use rowhouse_origin::Alias;
use rowhouse_origin::conformance::Subject;
use rowhouse_types::TableName;
use rowhouse_types::resolution::DEFINITIONS;

use super::{PAIR, server_with};
use crate::{CLAIM, Follower, put};

#[tokio::test]
async fn a_publication_that_has_been_narrowed_is_widened_again() {
    let server = server_with("", &format!("{PAIR} insert into t values (1, 0)")).await;
    let mut follower = Follower::new(server.origin(), "t").await;
    for (v, change) in (1..).zip([
        "set (publish = 'insert')",
        "set (publish_via_partition_root)",
        "set table t where (id > 100)",
        "set table t (id)",
        "drop table t",
    ]) {
        server.run(&format!("alter publication rowhouse {change}")).await;
        assert!(follower.was_outdated().await, "{change}");
        server.run(&format!("update t set v = {v}")).await;
        assert_eq!(follower.changes().await, [put([1, v])], "{change}");
    }
}

#[tokio::test]
async fn a_stream_ends_with_its_publication_and_is_not_resumed() {
    for change in ["drop publication rowhouse", "alter publication rowhouse rename to other"] {
        let server = server_with("", PAIR).await;
        let mut follower = Follower::new(server.origin(), "t").await;
        server.run(change).await;
        assert!(
            follower.stream.read(&follower.tables, rowhouse_origin::Coverage::All).await.is_err(),
            "{change}"
        );
        follower.origin.claim(CLAIM, false).await.unwrap();
        assert!(!follower.resumes().await, "{change}");
    }
}

#[tokio::test]
async fn a_partition_that_is_half_detached_is_no_part_of_its_parent() {
    let sql = "create table t (id int primary key, v int) partition by range (id);
               create table low partition of t for values from (0) to (10)";
    let server = server_with("", sql).await;
    let mut follower = Follower::new(server.origin(), "t").await;
    let (reader, admin) = (server.postgres.connect().await, server.postgres.connect().await);
    reader.batch_execute("begin; select from t").await.unwrap();
    let detach = tokio::spawn(async move {
        admin.batch_execute("alter table t detach partition low concurrently").await
    });
    server.until("inhdetachpending from pg_inherits").await;
    server
        .run(
            "select pg_cancel_backend(pid) from pg_stat_activity where query like 'alter table t%'",
        )
        .await;
    detach.await.unwrap().unwrap_err();

    assert!(follower.was_outdated().await);
    server.run("insert into low values (1, 1)").await;
    assert_eq!((follower.changes().await, follower.load("1").await), (vec![], None));
}

#[tokio::test]
async fn a_table_is_outdated_by_a_change_to_any_type_inside_its_values() {
    let types = "create type mood as enum ('a'); create table address (street text);
        create type hue as enum ('a'); create domain tint as hue; create type pair as (tints tint[]);
        create type size as enum ('a'); create type sizes as range (subtype = size, multirange_type_name = runs);
        create type unused as enum ('a');
        create table t (id int primary key, m mood[], home address, p pair, r runs)";
    let server = server_with("", types).await;
    let mut follower = Follower::new(server.origin(), "t").await;
    for (sql, is_outdated) in [
        ("alter type unused rename value 'a' to 'b'; insert into address values ('x')", false),
        ("alter type mood rename value 'a' to 'b'", true),
        ("alter type mood rename to feeling", true),
        ("alter table address add town text", true),
        ("alter table address drop street", true),
        ("alter type hue rename value 'a' to 'b'", true),
        ("alter type pair add attribute n int", true),
        ("alter type size rename value 'a' to 'b'", true),
    ] {
        server.run(sql).await;
        assert_eq!(follower.was_outdated().await, is_outdated, "{sql}");
    }
}

#[tokio::test]
async fn a_table_whose_values_or_changes_cannot_be_tracked_is_refused() {
    let sql = "create type ref as (r regrole); create domain kinds as regtype[];
               create access method other type table handler heap_tableam_handler";
    let server = server_with("", sql).await;
    let origin = server.origin();
    origin.claim(CLAIM, false).await.unwrap();
    for (rest, reason) in [
        ("regclass)", "type regclass"),
        ("aclitem[])", "type aclitem"),
        ("ref)", "type regrole"),
        ("kinds)", "type regtype"),
        ("int) using other", "heap"),
    ] {
        server
            .run(&format!("drop table if exists t; create table t (id int primary key, v {rest}"))
            .await;
        let refusal = origin.adopt(&TableName::new("public", "t")).await.unwrap_err();
        assert!(refusal.message().contains(reason), "{rest}: {refusal}");
    }
}

#[tokio::test]
async fn a_reload_of_the_configuration_outdates_the_definitions() {
    let server = server_with("", "").await;
    let mut follower = Follower::new(server.origin(), DEFINITIONS).await;
    assert!(!follower.was_outdated().await);
    server.run("alter system set gin_fuzzy_search_limit = 5").await;
    server.run("select pg_reload_conf()").await;
    let is_outdated = async || !follower.read().await.outdated.is_empty();
    super::eventually("they are outdated", is_outdated).await;
    assert!(!follower.was_outdated().await);
}

#[tokio::test]
async fn a_table_is_known_by_the_names_of_its_ancestors_that_have_keys() {
    let sql = "create table top (id int primary key) partition by range (id);
        create table mid partition of top for values from (0) to (9) partition by range (id);
        create table leaf partition of mid for values from (0) to (5);
        create table base (id int primary key); create table keyless () inherits (base);
        create table heir (n int primary key) inherits (keyless)";
    let server = server_with("", sql).await;
    let name = |table| TableName::new("public", table);
    let alias = |table, has_same_key| Alias { table: name(table), has_same_key };
    assert_eq!(
        server.origin().aliases(&["leaf", "missing", "heir", "top"].map(name)).await.unwrap(),
        [vec![alias("top", true), alias("mid", true)], vec![], vec![alias("base", false)], vec![]]
    );
}

/// Saved rows are kept only under the fingerprint that they were saved with.
#[tokio::test]
async fn an_ordinary_table_has_the_fingerprint_of_the_first_release() {
    let server = server_with("", PAIR).await;
    let follower = Follower::new(server.origin(), "t").await;
    let first = "select hashtextextended(concat_ws('|', c.xmin, c.relfilenode, n.xmin, true, false,
            (select sum(xmin::text::bigint) from pg_attribute where attrelid = c.oid and attnum > 0),
            indexrelid::bigint + i.xmin::text::bigint, concat(p.xmin, '/', r.xmin)), 0)
        from pg_class c join pg_namespace n on n.oid = relnamespace join pg_index i on indrelid = c.oid,
            pg_publication p, pg_publication_rel r where relname = 't'";
    let hash: i64 = server.db.query_one(first, &[]).await.unwrap().get(0);
    let expected = xxhash_rust::xxh3::xxh3_64(&hash.to_le_bytes());
    assert_eq!(follower.tables[&follower.schema.name].fingerprint, expected);
}
