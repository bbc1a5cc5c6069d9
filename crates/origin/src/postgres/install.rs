//! What PostgreSQL must offer, and what Rowhouse puts in it.

use rowhouse_types::{Error, ErrorKind, Result, error};

use super::connection::Connection;
use super::slot;
use crate::{Claim, FORMAT, Standing, claimed_by, stored_claim};

/// Rowhouse's own schema. It is not `rowhouse`, which a role of that name would have first in its
/// search path.
pub(super) const SCHEMA: &str = "_rowhouse";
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

/// The first release of each major version in which logical decoding loses no changes.
const OLDEST_RELEASES: [i32; 3] = [150_013, 160_009, 170_005];

/// Selects the published tables that their owners have since made unfit.
pub(super) fn unfit_published() -> String {
    format!(
        "select c.oid::regclass::text from pg_publication p
         join pg_publication_rel r on r.prpubid = p.oid join pg_class c on c.oid = r.prrelid
         where p.pubname = '{PUBLICATION}' and not ({FIT})"
    )
}

pub(super) async fn inspect(connection: &mut Connection) -> Result<Standing> {
    let (identity, obstacles) = look(connection).await?;
    obstacles.into_iter().next().map_or(Ok(()), Err)?;
    Ok(Standing { identity, claim: recorded_claim(connection).await? })
}

/// The database's identity, and all that keeps it from being an origin.
pub(super) async fn look(connection: &mut Connection) -> Result<(String, Vec<Error>)> {
    let sql = format!(
        "select current_setting('server_version_num')::int as version,
                current_setting('wal_level') as wal_level,
                pg_is_in_recovery() as standby,
                quote_ident(current_user) as role,
                quote_ident(current_database()) as database,
                exists (select from pg_roles r where pg_has_role(r.oid, 'member') and (
                    r.rolname = current_user and (r.rolsuper or r.rolreplication)
                    or r.rolname = 'rds_replication')) as may_replicate,
                has_database_privilege(current_database(), 'create') as may_create,
                current_setting('max_wal_senders')::int > 0
                    and current_setting('max_replication_slots')::int > (
                        select count(*) from pg_replication_slots where slot_name <> {}) as has_room,
                concat(extract(epoch from pg_postmaster_start_time()), '/', current_database())
                    as identity",
        slot::NAME
    );
    let found = connection.one(&sql, &[]).await?;
    let (version, wal_level): (i32, &str) = (found.get("version"), found.get("wal_level"));
    let (role, database): (&str, &str) = (found.get("role"), found.get("database"));
    let mut obstacles = Vec::new();
    let too_old = |oldest: &i32| version / 10_000 == oldest / 10_000 && version < *oldest;
    if version < OLDEST_RELEASES[0] || OLDEST_RELEASES.iter().any(too_old) {
        obstacles.push(error!(
            Invalid,
            "PostgreSQL {}.{} can lose changes in logical decoding; upgrade to 15.13, 16.9, 17.5 \
             or later",
            version / 10_000,
            version % 10_000
        ));
    }
    if found.get("standby") {
        obstacles.push(error!(Invalid, "the origin is a standby; point --origin at the primary"));
    }
    if wal_level != "logical" {
        obstacles.push(error!(
            Invalid,
            "the origin's wal_level is {wal_level}, so it cannot stream its changes; run ALTER \
             SYSTEM SET wal_level = logical, then restart PostgreSQL"
        ));
    }
    if !found.get::<_, bool>("may_replicate") {
        obstacles.push(error!(
            Denied,
            "role {role} may not stream the origin's changes; run ALTER ROLE {role} REPLICATION"
        ));
    }
    if !found.get::<_, bool>("may_create") {
        obstacles.push(error!(
            Denied,
            "role {role} may not create Rowhouse's schema and publication; run GRANT CREATE ON \
             DATABASE {database} TO {role}"
        ));
    }
    if !found.get::<_, bool>("has_room") {
        obstacles.push(error!(
            Invalid,
            "the origin has no room for a replication slot and its sender; raise \
             max_replication_slots and max_wal_senders, then restart PostgreSQL"
        ));
    }
    Ok((found.get("identity"), obstacles))
}

/// Says whether Rowhouse's schema holds its table of claims. Whoever owns the schema can have code
/// run by those who use it, so one that some other role has made in advance is refused. A slot
/// shows that it was not, since only Rowhouse's role can make one.
async fn has_own_schema(connection: &mut Connection) -> Result<bool> {
    let sql = format!(
        "select quote_ident(r.rolname), quote_ident(current_user),
            exists (select from pg_class where relnamespace = n.oid and relname = 'cluster'),
            r.rolsuper or r.rolreplication
                or pg_has_role(r.oid, 'usage') and current_setting('is_superuser') = 'off'
                or r.oid = (select datdba from pg_database where datname = current_database())
                or exists (select from pg_replication_slots where slot_name = {})
         from pg_namespace n join pg_roles r on r.oid = n.nspowner where n.nspname = '{SCHEMA}'",
        slot::NAME
    );
    match connection.rows(&sql, &[]).await?.pop() {
        Some(schema) if !schema.get::<_, bool>(3) => Err(error!(
            Denied,
            "the schema {SCHEMA} belongs to role {}, which could use it to run code as {}; run DROP \
             SCHEMA {SCHEMA} CASCADE",
            schema.get::<_, &str>(0),
            schema.get::<_, &str>(1)
        )),
        schema => Ok(schema.is_some_and(|schema| schema.get(2))),
    }
}

pub(super) async fn recorded_claim(connection: &mut Connection) -> Result<Option<Claim>> {
    if !has_own_schema(connection).await? {
        return Ok(None);
    }
    let sql = format!("select format, id, max_staleness_ms from {SCHEMA}.cluster");
    let row = connection.rows(&sql, &[]).await?.pop();
    row.map(|row| stored_claim(row.get(0), row.get(1), row.get(2))).transpose()
}

pub(super) async fn claim(
    connection: &mut Connection,
    claim: Claim,
    take_over: bool,
) -> Result<Option<Claim>> {
    connection.script("begin; select pg_advisory_xact_lock(hashtext('rowhouse'))").await?;
    let before = recorded_claim(connection).await?;
    if let Some(other) = before.filter(|before| before.cluster != claim.cluster && !take_over) {
        return Err(claimed_by(other.cluster));
    }
    install(connection).await?;
    if before != Some(claim) {
        let sql = format!(
            "insert into {SCHEMA}.cluster values (true, $1, $2, $3) on conflict (only_row)
             do update set id = $2, max_staleness_ms = $3"
        );
        let (id, staleness) = (claim.cluster.0 as i64, claim.max_staleness.as_millis() as i64);
        connection.execute(&sql, &[&FORMAT, &id, &staleness]).await?;
    }
    connection.script("commit").await?;
    Ok(before)
}

/// Makes whatever is missing. Every table has a key, in case a user publishes all tables. Anyone
/// may read them, or the owner of the database could no longer dump it. They hold no secret.
async fn install(connection: &mut Connection) -> Result<()> {
    connection
        .script(&format!(
            "set local client_min_messages = warning;
             create schema if not exists {SCHEMA};
             create table if not exists {SCHEMA}.cluster (
                 only_row bool primary key check (only_row),
                 format int not null, id bigint not null, max_staleness_ms bigint not null);
             create table if not exists {SCHEMA}.receipts (
                 id uuid primary key, removed bigint, at timestamptz not null default now());
             create unlogged table if not exists {SCHEMA}.boot (
                 only_row bool primary key check (only_row), token uuid not null);
             grant usage on schema {SCHEMA} to public;
             grant select on all tables in schema {SCHEMA} to public;"
        ))
        .await?;
    let sql = format!("select from pg_publication where pubname = '{PUBLICATION}'");
    if connection.rows(&sql, &[]).await?.is_empty() {
        connection.script(&format!("create publication {PUBLICATION}")).await?;
    }
    install_guard(connection).await
}

/// A published table whose key is dropped refuses updates and deletes. The guard takes it out of
/// the publication in the same transaction, whether or not any node is running. Only a superuser
/// may install it; without it, the feed does the same once the table is outdated.
///
/// An earlier release's guard is replaced, since it would unpublish every table with no primary key.
/// This runs in a transaction.
pub(super) async fn install_guard(connection: &mut Connection) -> Result<()> {
    let unfit = unfit_published();
    let current = "select from pg_event_trigger join pg_proc p on p.oid = evtfoid
        where evtname = 'rowhouse_guard' and strpos(p.prosrc, $1) > 0";
    if !connection.rows(current, &[&unfit]).await?.is_empty() {
        return Ok(());
    }
    let guard = format!(
        "savepoint guard;
         drop function if exists {SCHEMA}.guard() cascade;
         create function {SCHEMA}.guard() returns event_trigger language plpgsql
         security definer set search_path = pg_catalog, pg_temp as $$
         declare unfit text;
         begin
             if tg_tag = 'ALTER PUBLICATION' then return; end if;
             for unfit in {unfit} loop
                 execute 'alter publication {PUBLICATION} drop table only ' || unfit;
             end loop;
         end $$;
         create event trigger rowhouse_guard on ddl_command_end execute function {SCHEMA}.guard();
         alter event trigger rowhouse_guard enable always;"
    );
    match connection.script(&guard).await {
        Err(error) if error.kind() == ErrorKind::Denied => {
            connection.script("rollback to guard").await
        }
        result => result,
    }
}

pub(super) async fn uninstall(connection: &mut Connection) -> Result<()> {
    slot::remove(connection).await?;
    connection
        .script(&format!(
            "drop schema if exists {SCHEMA} cascade; drop publication if exists {PUBLICATION}"
        ))
        .await
}
