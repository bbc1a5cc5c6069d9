//! `get_all` and `remove_all`.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rowhouse_client::{Client, ErrorKind, Query, Record, Source, Table};
use rowhouse_rig::*;

on_both_origins!(
    get_all_equals_the_origin_after_any_loads_writes_and_evictions,
    a_set_stays_held_as_rows_come_and_go_and_serves_every_variant,
);

async fn warm_set(table: &Table, query: (&str, i64)) {
    until("a near hit", EVENTUALLY, async || {
        table.get_all_sourced(query).await.unwrap().source == Source::Near
    })
    .await;
}

async fn get_all_equals_the_origin_after_any_loads_writes_and_evictions(db: Database) {
    let mut cluster =
        Cluster::start(db, 0, "create table t (id int primary key, a int, b int, v int)").await;
    // Too little room for all of the sets, at the nodes and in the near cache.
    for _ in 0..2 {
        cluster.add(&["--memory", "9KiB"]).await;
    }
    let client =
        Client::builder().near_cache_bytes(9000).connect(&cluster.addresses()).await.unwrap();
    let (table, mut random, mut sources) =
        (client.table("t").unwrap(), SmallRng::seed_from_u64(1), Vec::new());
    for step in 0..900 {
        let (id, a, b) =
            (random.random_range(0..40), random.random_range(0..4), random.random_range(0..4));
        let (mut filter, mut condition) = (Record::new().set("a", a), format!("a = {a}"));
        match random.random_range(0..3) {
            0 => (filter, condition) = (filter.set("b", b), format!("{condition} and b = {b}")),
            1 => (filter, condition) = (Record::new().set("b", b), format!("b = {b}")),
            _ => {}
        }
        let count = format!("select count(*) from t where {condition}");
        match random.random_range(0..100) {
            0..14 => table
                .put(item(id, step).set("a", a).set("b", (id % 7 > 0).then_some(b)))
                .await
                .unwrap(),
            14..17 => drop(table.remove(id).await.unwrap()),
            17 => assert_eq!(
                cluster.db.int(&count).await as u64,
                table.remove_all(filter).await.unwrap()
            ),
            18..20 => table.invalidate(id).await.unwrap(),
            20..23 => {
                cluster
                    .db
                    .run(&format!(
                        "update t set b = {b}, v = {step} where id between {id} and {id} + 3"
                    ))
                    .await;
                table.remove(-1).await.unwrap();
            }
            _ => {
                let answer = table.get_all_sourced(filter).await.unwrap();
                let digest: i64 =
                    answer.value.iter().map(|row| (int(row, "id") + 1) * (int(row, "v") + 1)).sum();
                let expected =
                    format!("select coalesce(sum((id + 1) * (v + 1)), 0) from t where {condition}");
                let expected = (cluster.db.int(&count).await, cluster.db.int(&expected).await);
                assert_eq!(
                    (answer.value.len() as i64, digest),
                    expected,
                    "step {step}: {condition}"
                );
                sources.push(answer.source);
            }
        }
    }
    for source in [Source::Near, Source::Node, Source::Origin] {
        assert!(
            sources.iter().filter(|found| **found == source).count() > 20,
            "few from {source:?}"
        );
    }
}

async fn a_set_stays_held_as_rows_come_and_go_and_serves_every_variant(db: Database) {
    let sql = "create table t (id int primary key, v int, price numeric(6,2));
               insert into t values (1, 7, 9.5), (2, 7, 10.25), (3, 8, 1), (10, 7, null)";
    let cluster = Cluster::start(db, 3, sql).await;
    let (reader, writer) = (cluster.table("t").await, cluster.table("t").await);
    let ids = async |query: Query| {
        let answer = reader.get_all_sourced(query).await.unwrap();
        assert_eq!(answer.source, Source::Near);
        answer.value.iter().map(|row| int(row, "id")).collect::<Vec<_>>()
    };
    let sevens = || Query::from(("v", 7));
    reader.get(1).await.unwrap();
    warm_set(&reader, ("v", 7)).await;
    assert_eq!(ids(sevens()).await, [1, 2, 10]);
    assert_eq!(ids(sevens().order_by_descending("price")).await, [10, 2, 1]);
    assert_eq!(ids(sevens().order_by("price").offset(1).limit(1).columns(["id"])).await, [2]);
    let narrow = reader.get_all(sevens().columns(["v", "id"])).await.unwrap();
    assert_eq!(narrow[0].decode::<(i64, i64)>(), Ok((7, 1)));

    writer.insert(item(4, 7)).await.unwrap();
    writer.update(item(3, 7)).await.unwrap();
    writer.update(item(1, 8)).await.unwrap();
    writer.remove(2).await.unwrap();
    assert_eq!(ids(sevens()).await, [3, 4, 10]);
    writer.update(item(3, 9)).await.unwrap();
    assert_eq!(writer.remove_all(Record::new().set("v", 7)).await, Ok(2));
    assert_eq!(ids(sevens()).await, [0; 0]);

    for query in
        [Record::new().into(), ("w", 1).into(), ("v", None::<i32>).into(), sevens().order_by("w")]
    {
        assert_eq!(
            reader.get_all(Query::clone(&query)).await.unwrap_err().kind(),
            ErrorKind::Invalid
        );
    }

    // The column that named a held set goes, and later changes must not trip over it.
    warm_set(&reader, ("price", 1)).await;
    cluster.db.run("alter table t drop price").await;
    for round in 0..2 {
        writer.put(item(1, round)).await.unwrap();
        warm(&reader, 1, Source::Near).await;
    }
}
