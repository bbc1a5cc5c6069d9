//! The publication, which decides whose changes are streamed.
//!
//! Rowhouse normally makes it, and adds each table at its first use. But an administrator may have
//! made it for a role that owns no tables. Rowhouse then never alters or drops it.

use rowhouse_types::scope::Scope;
use rowhouse_types::{Result, TableName};

use super::connection::Connection;
use super::dialect;

pub(super) const PUBLICATION: &str = "rowhouse";

/// Whether the table `c` can be published: its updates and deletes would then still work. They would
/// be streamed with its primary key, or if it has none, with its replica identity.
pub(super) const FIT: &str = "c.relkind = 'r' and c.relpersistence = 'p' and coalesce(
    (select i.indimmediate and i.indisvalid
        and (c.relreplident in ('d', 'f') or c.relreplident = 'i' and i.indisreplident)
        and not exists (select from pg_attribute a
            where a.attrelid = c.oid and a.attgenerated <> '' and a.attnum = any (i.indkey))
     from pg_index i
     where i.indrelid = c.oid and (i.indisprimary or c.relreplident = 'i' and i.indisreplident)
     order by i.indisprimary desc limit 1),
    c.relreplident = 'f') and not (c.relreplident = 'f' and exists (
        select from pg_attribute a
        where a.attrelid = c.oid and a.attgenerated <> '' and not a.attisdropped))";

/// Whether the publication `p` streams every kind of change, and under the name of its partition.
pub(super) const PUBLISHES_ALL: &str =
    "p.pubinsert and p.pubupdate and p.pubdelete and p.pubtruncate and not p.pubviaroot";

/// Whether `r`, which puts a table in a publication, has neither a row filter nor a column list.
pub(super) const PUBLISHES_WHOLE_ROWS: &str = "r.prqual is null and r.prattrs is null";

/// Whether this role may alter the publication `p`.
pub(super) const IS_OWN: &str = "pg_has_role(p.pubowner, 'usage')";

/// The oids of the table `c` and of the tables that it is a partition of.
const LINEAGE: &str = "(select c.oid union select relid from pg_partition_ancestors(c.oid))";

/// Limits a transaction's waits for locks to well below `deadlock_timeout`. Altering a publication
/// needs a lock that autovacuum may hold, and a longer wait would have that cancelled.
pub(super) const YIELD_TO_VACUUM: &str = "select set_config('lock_timeout', greatest(1, least(100,
    extract(epoch from current_setting('deadlock_timeout')::interval) * 250))::int::text, true)";

/// What puts the table `c` in the publication `p`: the whole database, a schema, or an entry for the
/// table or for an ancestor. It is NULL if nothing does, and differs once any of those is made anew.
pub(super) fn membership() -> String {
    format!(
        "case when p.puballtables then 0 else (
            select sum(entry::bigint) from pg_class line, lateral (
                select oid from pg_publication_rel where prpubid = p.oid and prrelid = line.oid
                union all select oid from pg_publication_namespace
                where pnpubid = p.oid and pnnspid = line.relnamespace) as entries(entry)
            where line.oid = any (array{LINEAGE})) end"
    )
}

/// Selects the published tables that their owners have since made unfit.
pub(super) fn unfit_published() -> String {
    format!(
        "select c.oid::regclass::text from pg_publication p
         join pg_publication_rel r on r.prpubid = p.oid join pg_class c on c.oid = r.prrelid
         where p.pubname = '{PUBLICATION}' and not ({FIT})"
    )
}

/// Fails if caching a table would stream rows that are excluded under another name, as those of its
/// partitions or of its ancestors.
pub(super) async fn check_relatives(
    connection: &mut Connection,
    table: &TableName,
    scope: &Scope,
) -> Result<()> {
    let sql = format!(
        "with recursive below(oid) as (
            select to_regclass($1)::oid union select inhrelid from below join pg_inherits on inhparent = oid)
         select n.nspname::text, line.relname::text
         from below join pg_class c using (oid) join pg_class line on line.oid = any (array{LINEAGE})
         join pg_namespace n on n.oid = line.relnamespace"
    );
    let relatives = connection.rows(&sql, &[&dialect::table(table)]).await?;
    let mut relatives = relatives.iter().map(|row| TableName::new(row.get(0), row.get(1)));
    relatives.find(|it| scope.excludes(it)).map_or(Ok(()), |it| Err(Scope::refusal(&it)))
}

/// Takes every table that the scope leaves out from the publication, if that is Rowhouse's to alter.
pub(super) async fn withdraw(connection: &mut Connection, scope: &Scope) -> Result<()> {
    let sql = format!(
        "select c.oid::regclass::text, array_agg(n.nspname::text), array_agg(line.relname::text)
         from pg_publication p join pg_publication_rel r on r.prpubid = p.oid
         join pg_class c on c.oid = r.prrelid join pg_class line on line.oid = any (array{LINEAGE})
         join pg_namespace n on n.oid = line.relnamespace
         where p.pubname = '{PUBLICATION}' and {IS_OWN} group by c.oid"
    );
    let mut outcome = Ok(());
    for published in connection.rows(&sql, &[]).await? {
        let (schemas, tables): (Vec<&str>, Vec<&str>) = (published.get(1), published.get(2));
        let names = schemas.iter().zip(tables).map(|(schema, table)| TableName::new(schema, table));
        if !scope.admits_rows(&names.collect::<Vec<_>>()) {
            let table: &str = published.get(0);
            let sql = format!(
                "{YIELD_TO_VACUUM}; alter publication {PUBLICATION} drop table only {table}"
            );
            outcome = outcome.and(connection.script(&sql).await);
        }
    }
    outcome
}
