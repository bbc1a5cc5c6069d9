//! A record of what PostgreSQL has committed, and when.
//!
//! Triggers write each change to `audit` as its transaction commits, under one lock that lasts until
//! the commit is visible. So `audit` has the commits in the order in which snapshots saw them. Their
//! times come from watching it grow, so that no clocks are compared.

use std::collections::BTreeSet;
use std::time::Duration;

use rowhouse_history::{Cells, Commit, Kind, Operation, RowId};
use tokio_postgres::{Client, Row};

use crate::clock;

/// A write batch makes every constraint immediate, and would then take the lock at its first write. So a
/// change goes to `changes` first, whose own trigger is deferred again by name.
pub const SCHEMA: &str = "
    create table audit (
        n bigserial primary key, xid bigint default txid_current(),
        is_outside bool default current_setting('application_name') = 'outside',
        tab int, id bigint, shelf bigint, stamp bigint);
    create function audit() returns trigger language plpgsql as $$ begin
        perform pg_advisory_xact_lock(1);
        insert into public.audit (tab, id, shelf, stamp) values (new.tab, new.id, new.shelf, new.stamp);
        return null;
    end $$;
    create unlogged table changes (tab int, id bigint, shelf bigint, stamp bigint);
    create constraint trigger audit after insert on changes
        initially deferred for each row execute function audit();
    create function note() returns trigger language plpgsql as $$ begin
        set constraints public.audit deferred;
        insert into public.changes values (tg_argv[0]::int, coalesce(new.id, old.id), new.shelf, new.stamp);
        return null;
    end $$;";

/// At some time in this span, the last row of `audit` had this number.
#[derive(Clone)]
pub struct Look {
    start: Duration,
    end: Duration,
    last: i64,
}

/// The SQL that has a table's changes recorded.
///
/// Rowhouse batches no writes to a table with a trigger, which might count on being alone in its
/// transaction. This one does not, so with `is_hidden` it is marked as one of PostgreSQL's own.
pub fn trigger(index: usize, table: &str, is_hidden: bool) -> String {
    format!(
        "create trigger note after insert or update or delete on {table}
             for each row execute function note({index});
         update pg_trigger set tgisinternal = {is_hidden}
             where tgrelid = '{table}'::regclass and tgname = 'note';"
    )
}

pub async fn look(client: &Client) -> Option<Look> {
    let start = clock();
    let found = client.query_typed("select coalesce(max(n), 0) from audit", &[]).await.ok()?;
    Some(Look { start, end: clock(), last: found[0].get(0) })
}

pub async fn rows(client: &Client) -> Vec<Row> {
    let sql = "select n, xid, is_outside, tab, id, shelf, stamp from audit order by n";
    client.query(sql, &[]).await.unwrap()
}

/// Every commit, in order, with one for each write of a write batch.
///
/// A write batch is a transaction of Rowhouse's that changed several rows, and that has the stamp of none
/// of the clients' own transactions. Each of those that writes leaves at least one stamp.
pub fn commits(rows: &[Row], looks: &[Look], operations: &[Operation]) -> Vec<Commit> {
    let transactions = operations.iter().filter(|it| it.kind == Kind::Transaction);
    let stamps: BTreeSet<_> =
        transactions.flat_map(|it| it.edits.values().flatten().map(|cells| cells.stamp)).collect();
    let is_of_transaction =
        |row: &Row| edit(row).1.is_some_and(|cells| stamps.contains(&cells.stamp));
    let mut commits = Vec::new();
    for rows in rows.chunk_by(|a, b| a.get::<_, i64>("xid") == b.get::<_, i64>("xid")) {
        let (before, after) =
            looks.split_at(looks.partition_point(|look| look.last < rows[0].get("n")));
        let is_outside: bool = rows[0].get("is_outside");
        let is_batched = !is_outside && rows.len() > 1 && !rows.iter().any(is_of_transaction);
        commits.extend(rows.chunks(if is_batched { 1 } else { rows.len() }).map(|rows| Commit {
            earliest: before.last().map_or(Duration::ZERO, |look| look.start),
            latest: after.first().map_or(Duration::MAX, |look| look.end),
            is_outside,
            is_batched,
            edits: rows.iter().map(edit).collect(),
        }));
    }
    commits
}

fn edit(row: &Row) -> (RowId, Option<Cells>) {
    let cells = row.get::<_, Option<i64>>("shelf");
    let cells = cells.map(|shelf| Cells { shelf, stamp: row.get("stamp") });
    (RowId { table: row.get::<_, i32>("tab") as usize, id: row.get("id") }, cells)
}
