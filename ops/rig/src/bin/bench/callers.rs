//! One way to read and write a row on each system.

use std::collections::HashMap;
use std::sync::Arc;

use redis::AsyncCommands;
use redis::aio::MultiplexedConnection;
use rowhouse_client::{Source, Table};
use rowhouse_rig::{Database, int, item};
use tokio_postgres::Statement;

use crate::NOTE_BYTES;
use crate::etcd::Etcd;

pub type Moka = moka::sync::Cache<i64, Arc<[u8]>>;

#[derive(Clone)]
pub enum Caller {
    /// With a source, a read that comes from elsewhere takes its time but does not count.
    Rowhouse(Table, Option<Source>),
    Postgres(Arc<Prepared>),
    Moka(Moka),
    /// With no lock, lease or limit, as the most that a near cache could do.
    Bare(Arc<HashMap<i64, Vec<u8>>>),
    Redis(MultiplexedConnection),
    /// A miss fills Redis from PostgreSQL, and a write deletes its key after the commit.
    Aside(Arc<Prepared>, MultiplexedConnection),
    Etcd(Etcd),
}

/// A connection to PostgreSQL.
pub struct Prepared {
    client: tokio_postgres::Client,
    select: Statement,
    update: Statement,
}

impl Prepared {
    pub async fn connect(db: &Database) -> Arc<Self> {
        let client = db.server().connect().await;
        let select = client.prepare("select * from item where id = $1").await.unwrap();
        let update = client.prepare("update item set v = $2 where id = $1").await.unwrap();
        Arc::new(Self { client, select, update })
    }

    async fn read(&self, id: i64) -> i64 {
        self.client.query_one(&self.select, &[&(id as i32)]).await.unwrap().get::<_, i32>(1).into()
    }

    pub async fn write(&self, id: i64, v: i64) {
        let changed = self.client.execute(&self.update, &[&(id as i32), &(v as i32)]).await;
        assert_eq!(changed.unwrap(), 1);
    }
}

impl Caller {
    /// Column `v` of a row, if the read counts.
    #[inline]
    pub async fn read(&mut self, id: i64) -> Option<i64> {
        Some(match self {
            Self::Rowhouse(table, source) => {
                let answer = table.get_sourced(id).await.unwrap();
                if source.is_some_and(|source| source != answer.source) {
                    return None;
                }
                int(&answer.value.unwrap(), "v")
            }
            Self::Postgres(db) => db.read(id).await,
            Self::Moka(cache) => v_of(&cache.get(&id).unwrap()),
            Self::Bare(map) => v_of(&map[&id]),
            Self::Redis(redis) => v_of(&redis.get::<_, Vec<u8>>(id).await.unwrap()),
            Self::Aside(db, redis) => match redis.get::<_, Option<Vec<u8>>>(id).await.unwrap() {
                Some(found) => v_of(&found),
                None => {
                    let v = db.read(id).await;
                    () = redis.set(id, value(v)).await.unwrap();
                    v
                }
            },
            Self::Etcd(_) => unreachable!("etcd is only written"),
        })
    }

    pub async fn write(&mut self, id: i64, v: i64) {
        match self {
            Self::Rowhouse(table, _) => table.update(item(id, v)).await.unwrap(),
            Self::Postgres(db) => db.write(id, v).await,
            Self::Moka(cache) => cache.insert(id, value(v).into()),
            Self::Bare(_) => unreachable!("the map is only read"),
            Self::Redis(redis) => redis.set(id, value(v)).await.unwrap(),
            Self::Aside(db, redis) => {
                db.write(id, v).await;
                redis.del(id).await.unwrap()
            }
            Self::Etcd(etcd) => etcd.put(id.to_string().into(), value(v)).await.unwrap(),
        }
    }
}

/// A row, for a peer that has no columns.
pub fn value(v: i64) -> Vec<u8> {
    [&v.to_le_bytes()[..], &[b'n'; NOTE_BYTES]].concat()
}

fn v_of(value: &[u8]) -> i64 {
    i64::from_le_bytes(*value.first_chunk().unwrap())
}
