//! Loaders, declared in the config and written in Rust.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rowhouse::{ColumnType, Edit, Loader, Shape, async_trait};
use rowhouse_client::{Client, Config, Error, ErrorKind, Record, Result, Source, Table, Value};
use rowhouse_rig::*;
use rowhouse_scratch::free_ports;

on_both_origins!(a_declared_loader_serves_part_of_a_table, a_declared_loader_runs_its_own_sql);

async fn configure(cluster: &Cluster, toml: &str) -> Client {
    let client = cluster.client().await;
    client.apply(&Config::parse(toml).unwrap()).await.unwrap();
    client
}

async fn a_declared_loader_serves_part_of_a_table(db: Database) {
    let cluster = Cluster::start(db, 2, ITEMS).await;
    let (reader, writer) = (cluster.table("item").await, cluster.table("item").await);
    warm(&reader, 200, Source::Near).await;
    let toml = "[tables.item]\nttl = '1500ms'\nloader = { key = ['id'], columns = ['id', 'v'], where = 'id < 100 -- few' }";
    configure(&cluster, toml).await;
    assert_eq!(reader.get(200).await, Ok(None));
    assert_eq!(reader.get(1).await.unwrap().unwrap().decode::<(i64, i64)>(), Ok((1, 0)));

    for (id, value) in [(1, 5), (0, 6)] {
        warm(&reader, id, Source::Near).await;
        writer.put(item(id, value)).await.unwrap();
        assert_eq!(v(&reader, id).await, Some(value));
    }
    assert_eq!(cluster.db.int("select count(*) from item where note = 'item 1'").await, 1);
    assert_eq!(writer.update(item(200, 1)).await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(writer.remove_all(Record::new().set("v", 0)).await, Ok(98));

    warm(&reader, 1, Source::Near).await;
    cluster.db.run("update item set v = 9").await;
    tokio::time::sleep(Duration::from_millis(1500)).await;
    assert_eq!(v(&reader, 1).await, Some(9));
}

async fn a_declared_loader_runs_its_own_sql(db: Database) {
    let sql = format!("{ITEMS} create view tally as select v, count(*) as n from item group by v");
    let cluster = Cluster::start(db, 1, &sql).await;
    let toml = r#"
        [tables.tally]
        ttl = "1h"
        loader.key = ["v"]

        [tables.doubled]
        ttl = "1h"
        [tables.doubled.loader]
        key = ["id"]
        load = "select id, v * 2 as v, note from item;"
        store = """insert into item (id, v, note) values (:id, :v / 2, :note)
                   on conflict (id) do update set v = excluded.v, note = excluded.note"""
        delete = "delete from item where id = :id"

        [tables.ambiguous]
        ttl = "1h"
        loader = { key = ["v"], load = "select v, id from item" }
    "#;
    let client = configure(&cluster, toml).await;
    let table = |name| client.table(name).unwrap();
    assert_eq!(int(&table("tally").get(0).await.unwrap().unwrap(), "n"), 300);
    assert!(
        table("ambiguous").get(0).await.unwrap_err().message().contains("several rows for key 0")
    );
    assert!(
        table("ambiguous")
            .put(item(1, 77))
            .await
            .unwrap_err()
            .message()
            .contains("no `store` statement")
    );

    let (doubled, items) = (table("doubled"), table("item"));
    warm(&doubled, 1, Source::Near).await;
    warm(&items, 1, Source::Near).await;
    let transaction = client.begin();
    transaction.table("doubled").unwrap().update(item(1, 10)).await.unwrap();
    transaction.table("item").unwrap().update(item(2, 2)).await.unwrap();
    transaction.commit().await.unwrap();
    assert_eq!((v(&doubled, 1).await, v(&items, 1).await), (Some(10), Some(5)));
    assert_eq!(items.get(1).await.unwrap().unwrap().get("note").unwrap().as_str(), Some("item 1"));
    assert_eq!([doubled.remove(1).await, doubled.remove(1).await], [Ok(true), Ok(false)]);

    // A conflict with an outside write must not recur for the whole of the ttl.
    warm(&doubled, 3, Source::Near).await;
    cluster.db.run("update item set v = 4 where id = 3").await;
    let add = |transaction: rowhouse_client::Transaction| async move {
        let doubled = transaction.table("doubled")?;
        doubled.update(item(3, int(&doubled.get(3).await?.unwrap(), "v") + 2)).await
    };
    client.transact(add).await.unwrap();
    assert_eq!(v(&items, 3).await, Some(5));
}

/// Refuses a negative value, and panics after storing 13.
#[derive(Default)]
struct Scores(Mutex<BTreeMap<String, Record>>);

#[async_trait]
impl Loader for Scores {
    fn shape(&self) -> Shape {
        Shape::new(Duration::from_secs(3600))
            .key("id", ColumnType::Int)
            .column("v", ColumnType::Int)
    }

    async fn load(&self, filter: &Record) -> Result<Vec<Record>> {
        let matches =
            |row: &&Record| filter.iter().all(|(column, value)| row.get(column) == Some(value));
        Ok(self.0.lock().unwrap().values().filter(matches).cloned().collect())
    }

    async fn write(&self, mut edits: Vec<Edit>) -> Result<()> {
        let id = |row: &Record| row.get("id").unwrap().to_string();
        match edits.remove(0) {
            Edit::Store(row) if row.get("v") == Some(&Value::Int(-1)) => {
                return Err(Error::new(ErrorKind::Rejected, "negative"));
            }
            Edit::Store(row) => {
                self.0.lock().unwrap().insert(id(&row), row.clone());
                assert_ne!(row.get("v"), Some(&Value::Int(13)));
            }
            Edit::Delete(key) => drop(self.0.lock().unwrap().remove(&id(&key))),
        }
        Ok(())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_loader_in_code_is_cached_and_never_part_of_a_commit_that_could_tear() {
    // The first node, which is the feed, does not have the loader.
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let (folder, mut options) = (tempfile::tempdir().unwrap(), rowhouse::Options::default());
    options.listen.set_port(free_ports(1));
    (options.data_dir, options.join) = (Some(folder.path().into()), vec![cluster.addresses()]);
    options.loaders.insert("score".into(), Arc::new(Scores::default()));
    let node = rowhouse::Node::start(options).await.unwrap();
    node.ready().await;
    let client = Client::connect(&node.address().to_string()).await.unwrap();
    let scores: Table = client.with_timeout(Duration::from_secs(3)).table("score").unwrap();

    for value in 1..=3 {
        scores.put(item(1, value)).await.unwrap();
        assert_eq!(v(&scores, 1).await, Some(value));
        until("a hit", EVENTUALLY, async || {
            scores.get_sourced(1).await.unwrap().source != Source::Origin
        })
        .await;
    }
    assert_eq!(scores.get_all(("v", 3)).await.unwrap().len(), 1);
    assert_eq!(scores.update(item(1, -1)).await.unwrap_err().message(), "negative");

    for (other, words) in [
        ("item", "cannot commit atomically with public.item"),
        ("score", "several rows atomically"),
    ] {
        let transaction = client.begin();
        transaction.table("score").unwrap().put(item(1, 9)).await.unwrap();
        transaction.table(other).unwrap().put(item(2, 9)).await.unwrap();
        let refusal = transaction.commit().await.unwrap_err();
        assert!(refusal.message().contains(words), "{refusal}");
        assert_eq!(
            (v(&scores, 1).await, cluster.db.int("select sum(v) from item").await),
            (Some(3), 0)
        );
    }

    assert_eq!(scores.put(item(1, 13)).await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    assert_eq!(v(&scores, 1).await, Some(13));
    assert_eq!((scores.remove(1).await, v(&scores, 1).await), (Ok(true), None));
}
