//! Starts streaming a table, and fingerprints what the stream does not report about it.

use std::sync::Arc;
use std::time::Duration;

use rowhouse_proto::{Adoption, ErrorKind, Result, Schema, TableName, error};
use tokio::time::Instant;
use tokio_postgres::types::PgLsn;
use xxhash_rust::xxh3::Xxh3;

use super::Postgres;
use super::connection::Connection;
use super::describe::describe;
use super::install::{FIT, PUBLICATION, unfit_published};
use crate::statement::join;

/// How long adoption waits for transactions that were writing the table when it was published.
const OPEN_WRITERS_WAIT: Duration = Duration::from_secs(30);

/// An array with a hash for each table in `$1`, or NULL for one that is gone.
///
/// Catalog rows enter by their `xmin`, so a change that is made and then undone still shows.
/// Nothing here locks a user's table, so no migration can stall it.
pub(super) const PART_HASHES: &str = "array(
    select (
        select hashtextextended(concat_ws('|', c.xmin, c.relfilenode,
            (select xmin from pg_namespace where oid = c.relnamespace),
            has_table_privilege(c.oid, 'select'), row_security_active(c.oid),
            (select concat(sum(a.xmin::text::bigint), case when max(a.atttypid) >= 16384 then (
                 -- Renaming an enum's label or altering a composite type respells stored values.
                 select concat(
                     (select sum(xmin::text::bigint) from pg_enum), '/',
                     (select sum(f.xmin::text::bigint)
                      from pg_class t join pg_attribute f on f.attrelid = t.oid
                      where t.oid >= 16384 and t.relkind = 'c'))) end)
             from pg_attribute a where a.attrelid = c.oid and a.attnum > 0),
            (select sum(indexrelid::bigint + xmin::text::bigint)
             from pg_index where indrelid = c.oid and indisunique),
            (select sum(inhrelid::bigint + xmin::text::bigint)
             from pg_inherits where inhparent = c.oid),
            (select concat(p.xmin, '/', r.xmin)
             from pg_publication_rel r join pg_publication p on p.oid = r.prpubid
             where r.prrelid = c.oid and p.pubname = 'rowhouse')), 0)
        from pg_class c where c.oid = part)
    from unnest($1::oid[]) with ordinality parts(part, n) order by n)";

/// A table's fingerprint, from the hashes of its parts.
pub(super) fn fingerprint(part_hashes: &[Option<i64>]) -> u64 {
    let mut hasher = Xxh3::new();
    part_hashes.iter().for_each(|hash| hasher.update(&hash.unwrap_or(0).to_le_bytes()));
    hasher.digest()
}

pub(super) async fn adopt(origin: &Postgres, table: &TableName) -> Result<Adoption> {
    let mut adoption = origin.run(async |connection| publish(connection, table).await).await?;

    // What a transaction wrote before the table was published is never streamed, so nothing may
    // be held until those transactions have ended.
    let writers = "select array(
        select distinct virtualtransaction from pg_locks
        where relation = any ($1) and mode = 'RowExclusiveLock' and granted
          and database = (select oid from pg_database where datname = current_database())),
        pg_current_wal_insert_lsn()";
    let deadline = Instant::now() + OPEN_WRITERS_WAIT;
    let mut open: Option<Vec<String>> = None;
    loop {
        let parts = &adoption.parts;
        let found = origin.run(async |connection| connection.one(writers, &[parts]).await).await?;
        let now: Vec<String> = found.get(0);
        let open = open.get_or_insert_with(|| now.clone());
        open.retain(|transaction| now.contains(transaction));
        if open.is_empty() {
            adoption.since = found.get::<_, PgLsn>(1).into();
            return Ok(adoption);
        }
        if Instant::now() > deadline {
            return Err(error!(Unavailable, "a transaction that wrote {table} is still open"));
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub(super) async fn unstreamed(connection: &mut Connection, schema: Schema) -> Result<Adoption> {
    let since =
        connection.one("select pg_current_wal_insert_lsn()", &[]).await?.get::<_, PgLsn>(0).into();
    Ok(Adoption {
        schema: Arc::new(schema),
        fingerprint: fingerprint(&[]),
        since,
        parts: Vec::new(),
    })
}

/// Publishes the table, or each of its partitions, so that even one partition's truncation is
/// streamed. Returns its adoption but for `since`.
async fn publish(connection: &mut Connection, table: &TableName) -> Result<Adoption> {
    let (adoption, unpublished) = survey(connection, table).await?;
    if unpublished.is_empty() {
        return Ok(adoption);
    }
    let tables = join(unpublished.iter().map(|name| format!("only {name}")), ", ");
    let alter = format!("begin; alter publication {PUBLICATION} add table {tables}");
    connection.script(&alter).await.map_err(|error| match error.kind() {
        ErrorKind::Denied => error!(
            Denied,
            "only its owner can publish its changes; grant the owner's role to the role in --origin"
        ),
        _ => error,
    })?;
    // The statement may have waited for a migration that dropped the key.
    let is_still_fit = connection.rows(&unfit_published(), &[]).await?.is_empty();
    connection.script(if is_still_fit { "commit" } else { "rollback" }).await?;
    match survey(connection, table).await? {
        (adoption, unpublished) if unpublished.is_empty() => Ok(adoption),
        _ => Err(error!(Unavailable, "{table} changed while it was being adopted")),
    }
}

/// From one snapshot: the table's adoption, and those of its parts that are not yet published.
async fn survey(connection: &mut Connection, table: &TableName) -> Result<(Adoption, Vec<String>)> {
    connection.script("begin isolation level repeatable read").await?;
    let (oid, schema) = describe(connection, table).await?;
    let sql = format!(
        "with recursive tree as (
             select $1::oid as oid
             union select inhrelid from tree join pg_inherits on inhparent = tree.oid)
         select c.oid, c.oid::regclass::text as name,
                c.relkind = 'p' or exists (
                    select from pg_publication_rel r join pg_publication p on p.oid = r.prpubid
                    where r.prrelid = c.oid and p.pubname = '{PUBLICATION}') as published,
                case when c.oid = $1 and row_security_active(c.oid)
                     then 'has row security, which the change stream ignores'
                     when c.oid <> $1 and not c.relispartition
                     then 'inherits from it, and keys are not unique across inheritance'
                     when c.relkind = 'p' or {FIT} then null
                     when c.relkind <> 'r' or c.relpersistence <> 'p'
                     then 'is not logged, so its changes are not streamed'
                     else 'has no replica identity that streams its key; use REPLICA IDENTITY \
                           DEFAULT, and a key that is neither deferrable nor generated'
                end as obstacle
         from tree join pg_class c using (oid) order by c.oid"
    );
    let (mut parts, mut unpublished) = (Vec::new(), Vec::new());
    for part in connection.rows(&sql, &[&oid]).await? {
        let name: String = part.get("name");
        if let Some(obstacle) = part.get::<_, Option<&str>>("obstacle") {
            return Err(error!(Invalid, "{} {obstacle}", name.escape_debug()));
        }
        parts.push(part.get("oid"));
        if !part.get::<_, bool>("published") {
            unpublished.push(name);
        }
    }
    let hashes = connection.one(&format!("select {PART_HASHES}"), &[&parts]).await?;
    connection.script("commit").await?;
    let fingerprint = fingerprint(&hashes.get::<_, Vec<_>>(0));
    Ok((Adoption { schema: Arc::new(schema), fingerprint, since: 0, parts }, unpublished))
}
