//! Starts streaming a table, or says why it cannot be cached.
//!
//! An adoption promises that every change after its `since` offset is streamed. Adding the table to
//! the publication is not enough for that:
//!
//! 1. A transaction updates a row, and stays open.
//! 2. The table is published. A holder loads the row, and gets the old one.
//! 3. The transaction commits. It wrote before the table was published, so its change is not
//!    streamed, and the holder keeps the old row for good.
//!
//! So adoption publishes the table, notes which transactions then hold a write lock on it, and
//! waits for just those to end. Later writers are streamed, so a busy table does not prolong the
//! wait. `since` is the end of the WAL when the last of them has gone.

use std::sync::Arc;
use std::time::Duration;

use rowhouse_types::{Adoption, ErrorKind, Result, Schema, TableName, error};
use tokio::time::Instant;
use tokio_postgres::types::PgLsn;

use super::Postgres;
use super::connection::Connection;
use super::describe::describe;
use super::fingerprint::{IS_HEAP, PART_HASHES, fingerprint, naming_type};
use super::migrations;
use super::publication::{
    FIT, IS_OWN, PUBLICATION, PUBLISHES_ALL, PUBLISHES_WHOLE_ROWS, YIELD_TO_VACUUM, membership,
    unfit_published,
};
use crate::statement::join;

/// How long adoption waits for transactions that were writing the table when it was published.
const OPEN_WRITERS_WAIT: Duration = Duration::from_secs(30);

/// How long publishing is tried again while a vacuum or a migration has the table, and how often.
const LOCK_WAIT: Duration = Duration::from_secs(1);
const LOCK_PAUSE: Duration = Duration::from_millis(50);

pub(super) async fn adopt(origin: &Postgres, table: &TableName) -> Result<Adoption> {
    let deadline = Instant::now() + LOCK_WAIT;
    let mut adoption = loop {
        match origin.run(async |connection| publish(connection, table).await).await {
            Err(error) if error.kind() == ErrorKind::Unavailable && Instant::now() < deadline => {
                tokio::time::sleep(LOCK_PAUSE).await;
            }
            published => break published?,
        }
    };

    // Wait for the transactions that may have written the table before it was published.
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

/// The adoption of a table that has nothing to publish, and so no parts to check.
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
    let (adoption, changes) = examine(connection, table).await?;
    if changes.is_empty() {
        return Ok(adoption);
    }
    let alter = |change| format!("alter publication {PUBLICATION} {change}");
    let script = join(changes.into_iter().map(alter), "; ");
    check_rights(connection, &adoption.parts, &script).await?;
    connection.script(&format!("begin; {YIELD_TO_VACUUM}")).await?;
    migrations::hold_off(connection, &adoption.parts).await?;
    migrations::install_guard(connection, true).await?;
    connection.script(&script).await.map_err(|error| match error.message() {
        words if words.contains("lock timeout") => error!(
            Unavailable,
            "a vacuum or a migration has it locked; it will be cached once that has ended"
        ),
        _ => error,
    })?;
    // The statement may have waited for a migration that dropped the key.
    let unfit = format!("{} and c.oid = any ($1)", unfit_published());
    let is_still_fit = connection.rows(&unfit, &[&adoption.parts]).await?.is_empty();
    connection.script(if is_still_fit { "commit" } else { "rollback" }).await?;
    match examine(connection, table).await? {
        (adoption, changes) if changes.is_empty() => Ok(adoption),
        _ => Err(error!(Unavailable, "{table} changed while it was being adopted")),
    }
}

/// Fails unless this role may run `script`, which alters the publication. PostgreSQL itself would say so
/// only once it had locked the tables.
async fn check_rights(connection: &mut Connection, parts: &[u32], script: &str) -> Result<()> {
    let sql = format!(
        "select not exists (select from pg_publication p where pubname = '{PUBLICATION}' and not {IS_OWN}),
            not exists (select from pg_class where oid = any ($1) and not pg_has_role(relowner, 'usage'))"
    );
    let rights = connection.one(&sql, &[&parts]).await?;
    match (rights.get(0), rights.get(1)) {
        (false, _) => Err(error!(
            Denied,
            "an administrator's publication does not stream all its changes; have its owner run {script}"
        )),
        (_, false) => Err(error!(
            Denied,
            "only its owner can publish its changes; grant the owner's role to the role in --origin"
        )),
        (true, true) => Ok(()),
    }
}

/// Reads from one snapshot the table's adoption, and how the publication must be altered so that
/// every change to it is streamed. Anyone who owns the publication may have narrowed it.
async fn examine(
    connection: &mut Connection,
    table: &TableName,
) -> Result<(Adoption, Vec<String>)> {
    connection.script("begin isolation level repeatable read").await?;
    let (oid, schema) = describe(connection, table).await?;
    let (mut parts, mut filtered, mut unpublished) = (Vec::new(), Vec::new(), Vec::new());
    for part in connection.rows(&parts_sql(), &[&oid, &schema.is_keyless()]).await? {
        let name: &str = part.get("name");
        if let Some(obstacle) = part.get::<_, Option<&str>>("obstacle") {
            let name = name.strip_prefix("public.").unwrap_or(name);
            return Err(error!(Invalid, "{} {obstacle}", name.escape_debug()));
        }
        parts.push(part.get("oid"));
        let is_whole: Option<bool> = part.get("is_whole");
        filtered.extend((is_whole == Some(false)).then(|| format!("only {name}")));
        unpublished.extend((is_whole != Some(true)).then(|| format!("only {name}")));
    }
    let sql = format!(
        "select {}, exists (
            select from pg_publication p where pubname = '{PUBLICATION}' and not ({PUBLISHES_ALL}))",
        *PART_HASHES
    );
    let found = connection.one(&sql, &[&parts]).await?;
    connection.script("commit").await?;

    let mut changes = Vec::new();
    if found.get(1) {
        let all =
            "publish = 'insert, update, delete, truncate', publish_via_partition_root = false";
        changes.push(format!("set ({all})"));
    }
    for (verb, tables) in [("drop", filtered), ("add", unpublished)] {
        changes.extend((!tables.is_empty()).then(|| format!("{verb} table {}", tables.join(", "))));
    }
    let fingerprint = fingerprint(&found.get::<_, Vec<_>>(0));
    Ok((Adoption { schema: Arc::new(schema), fingerprint, since: 0, parts }, changes))
}

/// The table in `$1`, which has no key if `$2` says so, and all that inherits from it. A partition that is half detached is left out,
/// as it is from the table's queries. `is_whole` is NULL for a part that is not published.
fn parts_sql() -> String {
    format!(
        "with recursive tree as (
             select $1::oid as oid
             union select inhrelid from tree join pg_inherits on inhparent = tree.oid
             where not inhdetachpending)
         select c.oid, c.oid::regclass::text as name,
                c.relkind = 'p' or (
                    select {PUBLISHES_WHOLE_ROWS} from pg_publication p
                    left join pg_publication_rel r on r.prpubid = p.oid and r.prrelid = c.oid
                    where p.pubname = '{PUBLICATION}' and {} is not null) as is_whole,
                case when c.oid = $1 and row_security_active(c.oid)
                     then 'has row security, which the change stream ignores'
                     when c.oid <> $1 and not c.relispartition
                     then 'inherits from it, and keys are not unique across inheritance'
                     when naming_type is not null
                     then 'holds values of type ' || naming_type || ', which are respelled when \
                           what they name is renamed; store the name as text, or as an oid'
                     when c.relkind = 'p' then null
                     when c.relkind <> 'r' or c.relpersistence <> 'p'
                     then 'is not logged, so its changes are not streamed'
                     when not ({IS_HEAP})
                     then 'does not use the heap access method, so its changes may not be streamed'
                     when $2 and c.relreplident <> 'f'
                     then 'has no primary key; run ALTER TABLE ' || c.oid::regclass::text
                          || ' REPLICA IDENTITY FULL'
                     when not ({FIT})
                     then 'has no replica identity that streams its key; use REPLICA IDENTITY \
                           DEFAULT, and a key that is neither deferrable nor generated'
                end as obstacle
         from tree join pg_class c using (oid),
              lateral (select case when c.oid = $1 then {} end) as found(naming_type)
         order by c.oid",
        membership(),
        naming_type()
    )
}
