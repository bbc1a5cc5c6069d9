//! A plain gRPC caller, which retries nothing itself, meets deadlocks in the origin.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use rowhouse_client::Config;
use rowhouse_proto::pb;
use rowhouse_proto::pb::cache_client::CacheClient;
use rowhouse_rig::*;
use rowhouse_runtime::net::{self, Network, Tcp};
use tonic::Code;

/// `lose()` fails as the loser of a deadlock does, until it has been called more often than `losses`
/// says. The sequence counts the calls, since no rollback undoes that.
const LOSER: &str = "
    create table t (id int primary key, v int); insert into t values (1, 0), (2, 0), (3, 0);
    create sequence calls; create table losses as select 0 as count;
    create function lose() returns bool language plpgsql as $$ begin
        if nextval('calls') <= (select count from losses) then raise deadlock_detected; end if;
        return true;
    end $$;";

async fn lose(db: &Database, times: i64) {
    db.run(&format!("update losses set count = {times}; alter sequence calls restart")).await;
}

async fn calls(db: &Database) -> i64 {
    db.int("select last_value from calls").await
}

fn ints(values: &[i64]) -> Bytes {
    let value = |&int| pb::Value { kind: Some(pb::value::Kind::Int(int)) };
    pb::Row { values: values.iter().map(value).collect() }.encode_to_vec().into()
}

/// Sets column `v` of some rows of `t`.
fn update(ids: &[i64], v: i64) -> pb::CommitRequest {
    let write = |id: &i64| pb::Write {
        table: "t".into(),
        action: pb::Action::Update.into(),
        columns: vec!["id".into(), "v".into()],
        values: ints(&[*id, v]),
    };
    let id = rand::random::<[u8; 16]>().to_vec().into();
    pb::CommitRequest { id, writes: ids.iter().map(write).collect(), ..Default::default() }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_loses_a_real_deadlock_goes_again_under_its_own_id() {
    let cluster = Cluster::start(Database::postgres().await, 1, LOSER).await;
    let network: Arc<dyn Network> = Arc::new(Tcp);
    let mut client = CacheClient::new(net::connect(&network, &cluster.addresses()).await.unwrap());
    let (db, server) = (&cluster.db, cluster.db.server());
    let (gate, outsider) = (server.connect().await, server.connect().await);
    gate.batch_execute("begin; update t set v = 7 where id = 2").await.unwrap();
    let hold = "set deadlock_timeout = '1min'; begin; update t set v = 7 where id = 3";
    outsider.batch_execute(hold).await.unwrap();
    let until_waiting = async |count| {
        let sql = "select count(*) from pg_locks where not granted and locktype = 'transactionid'";
        until("the sessions wait", EVENTUALLY, async || db.int(sql).await == count).await;
    };
    let wait_for_the_commit = async {
        until_waiting(1).await;
        outsider.batch_execute("update t set v = 7 where id = 1; commit").await.unwrap();
    };
    // The commit is held at the gate until it is the one to close the cycle, and so to lose.
    let open_the_gate = async {
        until_waiting(2).await;
        gate.batch_execute("commit").await.unwrap();
    };
    let request = update(&[1, 2, 3], 5);
    tokio::join!(client.commit(request.clone()), wait_for_the_commit, open_the_gate).0.unwrap();
    assert_eq!(db.int("select sum(v) from t").await, 15);
    let log = std::fs::read_to_string(server.log_path()).unwrap();
    assert!(log.contains("deadlock detected"), "{log}");
    let resolved = client.resolve(pb::ResolveRequest { id: request.id }).await.unwrap();
    assert!(resolved.into_inner().applied.is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_is_tried_four_times_unless_it_has_read_something() {
    // The trigger is deferred, so that it is `commit` itself which fails.
    let sql = format!(
        "{LOSER} create function fire() returns trigger language plpgsql
           as 'begin perform lose(); return null; end';
         create constraint trigger fire after update on t initially deferred
           for each row when (new.id = 1) execute function fire()"
    );
    let cluster = Cluster::start(Database::postgres().await, 1, &sql).await;
    let network: Arc<dyn Network> = Arc::new(Tcp);
    let mut client = CacheClient::new(net::connect(&network, &cluster.addresses()).await.unwrap());
    let (db, v) = (&cluster.db, "select v from t where id = 1");
    for (ids, value) in [(&[1][..], 1), (&[2, 1], 2)] {
        lose(db, 3).await;
        client.commit(update(ids, value)).await.unwrap();
        assert_eq!((calls(db).await, db.int(v).await), (4, value));
        lose(db, 100).await;
        assert_eq!(client.commit(update(ids, 9)).await.unwrap_err().code(), Code::Aborted);
        assert_eq!((calls(db).await, db.int(v).await), (4, value));
    }

    lose(db, 1).await;
    let read = pb::SetRead { table: "t".into(), key: ints(&[4]), ..Default::default() };
    let transaction = pb::CommitRequest { reads: vec![read], ..update(&[1], 9) };
    assert_eq!(client.commit(transaction).await.unwrap_err().code(), Code::Aborted);
    assert_eq!((calls(db).await, db.int(v).await), (1, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_that_loses_a_deadlock_goes_again() {
    let sql = format!("{LOSER} create view losing as select * from t where (select lose())");
    let cluster = Cluster::start(Database::postgres().await, 1, &sql).await;
    let config = Config::parse("[tables.losing]\nttl = '1h'\nloader.key = ['id']").unwrap();
    cluster.client().await.apply(&config).await.unwrap();
    let network: Arc<dyn Network> = Arc::new(Tcp);
    let mut client = CacheClient::new(net::connect(&network, &cluster.addresses()).await.unwrap());
    let (db, table) = (&cluster.db, "losing".to_owned());
    let read =
        pb::ReadRequest { table: table.clone(), keys: vec![ints(&[1])], ..Default::default() };

    lose(db, 3).await;
    let reply = client.read(read.clone()).await.unwrap().into_inner();
    assert_eq!((calls(db).await, &reply.sets[0].rows[..]), (4, &[ints(&[1, 0])][..]));

    lose(db, 3).await;
    let (mut parts, mut rows) = (client.scan(read).await.unwrap().into_inner(), Vec::new());
    while let Some(part) = parts.message().await.unwrap() {
        rows.extend(part.sets.into_iter().flat_map(|set| set.rows));
    }
    assert_eq!((calls(db).await, rows), (4, vec![ints(&[1, 0])]));

    lose(db, 3).await;
    let warmed = client.warm(pb::WarmRequest { table, after: None }).await.unwrap().into_inner();
    assert_eq!((warmed.rows, warmed.total), (3, 3));
}
