//! Starts databases, nodes and shells, and stops them when they are dropped.
//!
//! This crate is internal. It panics when it cannot do its job, so that no test is skipped.

#![allow(missing_docs, reason = "test helpers, most of them one line long")]

mod cluster;
mod database;
pub mod differential;
mod load;
mod node;
mod scene;
pub mod wire;

use std::ops::RangeInclusive;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use rowhouse_client::{Change, Record, Row, Source, Table, Watch, WatchEvent};
use tokio::time::{Instant, sleep, timeout};

pub use self::cluster::{Cluster, Shell};
pub use self::database::Database;
pub use self::load::Load;
pub use self::node::{Node, Process, processor_time_of_family, rowhouse, text};
pub use self::scene::Scene;

/// The default `max_staleness`, and some slack for a busy machine.
pub const STALENESS: Duration = Duration::from_millis(2500);

/// For what must happen, but at no promised time.
pub const EVENTUALLY: Duration = Duration::from_secs(20);

/// Rows 1 to 300, each with `v` = 0.
pub const ITEMS: &str = "
    create table item (id int primary key, v int not null default 0, note text);
    insert into item (id, note)
    with recursive ids(id) as (select 1 union all select id + 1 from ids where id < 300)
    select id, 'item ' || id from ids;";

/// Makes two tests of each `async fn(Database)`, one for each origin.
#[macro_export]
macro_rules! on_both_origins {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[tokio::test(flavor = "multi_thread")]
            async fn postgres() {
                super::$test($crate::Database::postgres().await).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn sqlite() {
                super::$test($crate::Database::sqlite()).await;
            }
        }
    )+};
}

pub async fn until(what: &str, limit: Duration, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + limit;
    while !holds().await {
        assert!(Instant::now() < deadline, "not within {limit:?}: {what}");
        sleep(Duration::from_millis(5)).await;
    }
}

#[inline]
pub fn int(row: &Row, column: &str) -> i64 {
    row.get(column).unwrap().as_int().unwrap()
}

/// Column `v` of a row.
pub async fn v(table: &Table, id: i64) -> Option<i64> {
    table.get(id).await.unwrap().map(|row| int(&row, "v"))
}

/// Column `v` of a row, and who answered.
pub async fn sourced_v(table: &Table, id: i64) -> (Option<i64>, Source) {
    let answer = table.get_sourced(id).await.unwrap();
    (answer.value.map(|row| int(&row, "v")), answer.source)
}

pub fn item(id: i64, v: i64) -> Record {
    Record::new().set("id", id).set("v", v)
}

/// Reads a row until it comes from `source`.
pub async fn warm(table: &Table, id: i64, source: Source) {
    let what = format!("row {id} of {} comes from {source:?}", table.name());
    until(&what, EVENTUALLY, async || table.get_sourced(id).await.unwrap().source == source).await;
}

/// Waits until a table's log, which is written behind the acknowledgements, has a write of this row.
pub async fn until_logged(watch: &mut Watch, id: i64) {
    let is_wanted = |change: &Change| matches!(change, Change::Put(row) if int(row, "id") == id);
    let find = async {
        loop {
            if let WatchEvent::Commit { changes, .. } = watch.next().await.unwrap()
                && changes.iter().any(is_wanted)
            {
                return;
            }
        }
    };
    timeout(EVENTUALLY, find).await.expect("the log has the write");
}

/// Like [`ITEMS`], with any number of rows and a note of `width` characters in each.
pub fn many_items(rows: i64, width: usize) -> String {
    let note = "n".repeat(width);
    format!(
        "create table item (id int primary key, v int not null default 0, note text);
         insert into item (id, note)
         with recursive ids(id) as (select 1 union all select id + 1 from ids where id < {rows})
         select id, '{note}' from ids;"
    )
}

/// Reads each row once, checks its `v`, and returns the share that needed no read of the origin.
pub async fn hit_ratio(table: &Table, ids: RangeInclusive<i64>, v: impl Fn(i64) -> i64) -> f64 {
    let count = ids.clone().count();
    let read = |id| async move { (id, table.get_sourced(id).await.unwrap()) };
    let (mut answers, mut hits) = (stream::iter(ids).map(read).buffer_unordered(256), 0);
    while let Some((id, answer)) = answers.next().await {
        assert_eq!(int(&answer.value.unwrap(), "v"), v(id), "row {id} is stale");
        hits += usize::from(answer.source != Source::Origin);
    }
    hits as f64 / count as f64
}
