use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use rowhouse_origin::conformance::Subject;
use rowhouse_origin::{Address, Origin};
use rowhouse_types::{Change, TableName, Value};
use tempfile::TempDir;

use crate::{Follower, put, transaction};

struct File {
    folder: TempDir,
}

async fn file(sql: &str) -> File {
    let file = File { folder: tempfile::tempdir().unwrap() };
    file.run(sql);
    file
}

impl File {
    fn path(&self) -> PathBuf {
        self.folder.path().join("origin.db")
    }

    fn run(&self, sql: &str) {
        let connection = rusqlite::Connection::open(self.path()).unwrap();
        connection.execute_batch(sql).unwrap_or_else(|error| panic!("{sql}: {error}"));
    }
}

#[async_trait]
impl Subject for File {
    fn origin(&self) -> Arc<dyn Origin> {
        Address::sqlite(&self.path()).unwrap().open(true).unwrap()
    }

    async fn create(&self, name: &str) {
        self.run(&format!("create table {name} (id integer primary key, shelf integer not null)"));
    }

    async fn write(&self, rows: &[(&str, i64, Option<i64>)]) {
        self.run(&transaction(rows));
    }

    async fn alter(&self, name: &str) {
        self.run(&format!(
            "alter table {name} drop shelf; alter table {name} add shelf integer not null"
        ));
    }
}

rowhouse_origin::conformance_tests!(file(""));

#[tokio::test]
async fn a_row_that_a_replace_displaces_is_removed() {
    for (constraint, displace) in [
        ("unique (v)", "insert or replace into t values (2, 5)"),
        ("unique (v)", "insert into t values (2, 6); update or replace t set v = 5 where id = 2"),
        ("unique (v) on conflict replace", "insert into t values (2, 5)"),
        ("check (v > 0)", "insert or replace into t (rowid, id, v) values (1, 2, 5)"),
    ] {
        let file = file(&format!(
            "create table t (id int primary key, v int, {constraint}); insert into t values (1, 5)"
        ))
        .await;
        let mut follower = Follower::new(file.origin(), "t").await;
        file.run(displace);
        let changes = follower.changes().await;
        assert!(changes.contains(&Change::Remove(follower.key("1"))), "{displace}: {changes:?}");
        assert!(changes.contains(&put([2, 5])), "{displace}: {changes:?}");
    }
}

#[tokio::test]
async fn what_cannot_be_traced_to_a_key_resets_the_table() {
    for (extra, write) in [
        ("create unique index i on t (abs(v))", "insert into t values (1, 1)"),
        ("create unique index i on t (v) where v > 0", "insert into t values (1, 1)"),
        (
            "alter table t add g as (v + 1); create unique index i on t (g)",
            "insert into t values (1, 1)",
        ),
        ("", "insert into t values (null, 1)"),
    ] {
        let file = file(&format!("create table t (id int primary key, v int); {extra}")).await;
        let mut follower = Follower::new(file.origin(), "t").await;
        file.run(write);
        assert_eq!(follower.changes().await, [Change::Reset], "{extra}");
    }
}

#[tokio::test]
async fn a_row_that_is_displaced_out_of_the_triggers_sight_is_not_missed() {
    let defaulted = "v int not null default 5 unique";
    for (column, displace) in [
        (defaulted, "insert or replace into t values (2, null)"),
        (defaulted, "insert into t values (2, 6); update or replace t set v = null where id = 2"),
        (
            "v int not null on conflict replace default 5 unique on conflict replace",
            "insert into t values (2, null)",
        ),
        ("_rowid_ int", "insert or replace into t (rowid, id) values (1, 2)"),
    ] {
        let file = file(&format!(
            "create table t (id int primary key, {column}); insert into t values (1, 5)"
        ))
        .await;
        let mut follower = Follower::new(file.origin(), "t").await;
        file.run(displace);
        assert_eq!(follower.load("1").await, None);
        let (changes, gone) = (follower.changes().await, Change::Remove(follower.key("1")));
        assert!(changes == [Change::Reset] || changes.contains(&gone), "{displace}: {changes:?}");
    }
}

#[tokio::test]
async fn a_users_trigger_that_ignores_the_rest_hides_no_change() {
    let file = file("create table t (id integer primary key)").await;
    let mut follower = Follower::new(file.origin(), "t").await;
    file.run("create trigger quiet after insert on t begin select raise(ignore); end");
    assert!(follower.was_outdated().await);
    file.run("insert into t values (1)");
    assert_eq!(follower.changes().await, [put([1])]);
}

#[tokio::test]
async fn triggers_that_an_earlier_release_wrote_otherwise_are_replaced() {
    let file = file("create table t (id int primary key, v int not null default 5 unique)").await;
    let mut follower = Follower::new(file.origin(), "t").await;
    for (edit, is_outdated) in [("sql", false), ("replace(sql, ' is null', ' is 0')", true)] {
        file.run(&format!("pragma writable_schema = on; update sqlite_schema set sql = {edit}"));
        let opened = follower.origin.stream(crate::CLAIM.cluster, Some(&follower.cursor)).await;
        follower.stream = opened.unwrap().stream;
        assert_eq!(follower.was_outdated().await, is_outdated, "{edit}");
    }
}

#[tokio::test]
async fn a_key_that_changes_only_in_case_is_removed_under_its_old_spelling() {
    let file = file("create table t (k text collate nocase primary key) without rowid; insert into t values ('Bob')").await;
    let mut follower = Follower::new(file.origin(), "t").await;
    assert!(!follower.schema.is_exact(&[0]));
    file.run("insert or replace into t values ('BOB')");
    assert_eq!(follower.changes().await, [Change::Remove(follower.key("Bob")), put(["BOB"])]);
}

#[tokio::test]
async fn values_travel_as_their_columns_kind_or_as_what_they_are() {
    let file = file(
        r#"create table "it's ""odd""" ("the key" integer primary key, price numeric(10,2), flag boolean,
             at timestamp, data blob, loose, wrong int, twice as ("the key" * 2))"#,
    )
    .await;
    let mut follower = Follower::new(file.origin(), r#""it's ""odd""""#).await;
    file.run(
        r#"insert into "it's ""odd""" values (4, 0.99, true, '2020-01-02', x'00', 1.5, 'text')"#,
    );
    let price = Value::Decimal("0.99".into());
    let row = put([
        4.into(),
        price,
        true.into(),
        "2020-01-02".into(),
        vec![0u8].into(),
        1.5.into(),
        "text".into(),
        8.into(),
    ]);
    assert_eq!(follower.load("4").await.map(Change::Put), Some(row.clone()));
    assert_eq!(follower.changes().await, [row]);
}

#[tokio::test]
async fn a_renamed_table_and_its_successor_are_each_followed_under_their_own_name() {
    let file = file("create table t (id integer primary key)").await;
    let mut follower = Follower::new(file.origin(), "t").await;
    file.run("alter table t rename to old; create table t (id integer primary key)");
    assert!(follower.was_outdated().await);
    follower.origin.adopt(&TableName::new("public", "old")).await.unwrap();
    file.run("insert into old values (1); insert into t values (2)");
    assert_eq!(follower.changes().await, [put([2])]);
}

#[tokio::test]
async fn a_stream_does_not_resume_in_a_restored_file() {
    let file = file("create table t (id integer primary key)").await;
    let mut follower = Follower::new(file.origin(), "t").await;
    file.run("insert into t values (1)");
    follower.read().await;
    assert!(follower.resumes().await);
    // As if the insert had never been, and another had then taken its place in the change table.
    file.run("delete from _rowhouse_changes where kind = 'row'; update t set id = 2");
    assert!(follower.stream.read(&follower.tables, rowhouse_origin::Coverage::All).await.is_err());
    assert!(!follower.resumes().await);
}

#[tokio::test]
async fn a_wrong_file_or_name_is_refused_with_the_remedy() {
    let file = file("create table Track (id integer primary key)").await;
    let refusal = file.origin().describe(&TableName::new("public", "track")).await.unwrap_err();
    assert!(refusal.message().ends_with("did you mean public.Track?"), "{refusal}");

    let missing =
        Address::sqlite(&file.folder.path().join("missing.db")).unwrap().open(false).unwrap();
    assert!(missing.inspect().await.unwrap_err().message().contains("use PostgreSQL"));
    std::fs::write(file.path(), "not a database, though long enough to be read as one".repeat(9))
        .unwrap();
    assert!(file.origin().inspect().await.unwrap_err().message().contains("not a SQLite database"));
}

#[tokio::test]
async fn a_stream_does_not_resume_from_before_a_restored_backup() {
    let file = file("create table t (id integer primary key)").await;
    let follower = Follower::new(file.origin(), "t").await;
    let (mut connection, backup) =
        (rusqlite::Connection::open(file.path()).unwrap(), file.folder.path().join("backup"));
    connection.backup("main", &backup, None::<fn(rusqlite::backup::Progress)>).unwrap();
    file.run("insert into t values (1)");
    assert!(follower.resumes().await);
    connection.restore("main", &backup, None::<fn(rusqlite::backup::Progress)>).unwrap();
    assert!(!follower.resumes().await);
}

#[tokio::test]
async fn a_table_that_only_its_application_can_read_is_not_adopted() {
    let file = file(
        "create table t (k text collate nocase primary key); pragma writable_schema = on;
                     update sqlite_schema set sql = replace(sql, 'nocase', 'theirs')",
    )
    .await;
    let origin = file.origin();
    origin.claim(crate::CLAIM, false).await.unwrap();
    let refusal = origin.adopt(&TableName::new("public", "t")).await.unwrap_err();
    assert!(refusal.message().contains("no such collation"), "{refusal}");
}
