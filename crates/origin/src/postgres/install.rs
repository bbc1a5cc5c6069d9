//! What Rowhouse puts in PostgreSQL, and its formats.
//!
//! | Format | What differs |
//! |---|---|
//! | 1 | The claim and the receipts are logged tables, and invalidations in the stream are binary. |
//! | 2 | The claim is a view and has a revision, and the receipts may be unlogged, so that a publication of all tables has nothing of Rowhouse's. Invalidations are text. The feed may say which names have been redefined. |
//!
//! A release that reads only format 1 refuses format 2. So an origin is upgraded only once every member
//! has been.

use rowhouse_types::{Result, error};

use super::connection::Connection;
use super::publication::PUBLICATION;
use super::{migrations, receipts, slot};
use crate::{Claim, claimed_by, stored_claim};

/// Rowhouse's own schema. It is not `rowhouse`, which a role of that name would have first in its
/// search path.
pub(super) const SCHEMA: &str = "_rowhouse";

pub(super) const FORMAT: i32 = 2;

/// Starts a transaction in which nobody else installs anything.
const BEGIN: &str = "begin; select pg_advisory_xact_lock(hashtext('rowhouse'))";

/// Says whether Rowhouse's schema holds a claim. Whoever owns the schema can have code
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
    Ok(recorded(connection).await?.map(|(_, claim)| claim))
}

/// The format, and the claim.
async fn recorded(connection: &mut Connection) -> Result<Option<(i32, Claim)>> {
    if !has_own_schema(connection).await? {
        return Ok(None);
    }
    // Format 1 has no column for the revision.
    let sql = format!(
        "select format, id, max_staleness_ms, coalesce((to_jsonb(claim) ->> 'revision')::bigint, 0)
         from {SCHEMA}.cluster as claim"
    );
    let Some(row) = connection.rows(&sql, &[]).await?.pop() else { return Ok(None) };
    Ok(Some((row.get(0), stored_claim(row.get(0), FORMAT, row.get(1), row.get(2), row.get(3))?)))
}

pub(super) async fn claim(
    connection: &mut Connection,
    claim: Claim,
    take_over: bool,
) -> Result<Option<Claim>> {
    connection.script(BEGIN).await?;
    let before = recorded_claim(connection).await?;
    if let Some(other) = before.filter(|before| before.cluster != claim.cluster && !take_over) {
        return Err(claimed_by(other.cluster));
    }
    install(connection).await?;
    if before != Some(claim.over(before)) {
        record(connection, claim).await?;
    }
    connection.script("commit").await?;
    Ok(before)
}

/// Fails as a first claim would, and leaves nothing behind.
pub(super) async fn rehearse(connection: &mut Connection) -> Result<()> {
    connection.script(BEGIN).await?;
    if recorded(connection).await?.is_none() {
        install(connection).await?;
    }
    connection.script("rollback").await
}

/// Brings an origin of an earlier format up to date.
pub(super) async fn upgrade(connection: &mut Connection) -> Result<()> {
    connection.script(BEGIN).await?;
    if let Some((_, claim)) = recorded(connection).await?.filter(|(format, _)| *format < FORMAT) {
        install(connection).await?;
        record(connection, claim).await?;
        tracing::info!(format = FORMAT, "upgrading what Rowhouse keeps in the origin");
    }
    connection.script("commit").await
}

/// Writes the claim, in the newest format. Anyone may read all of Rowhouse's relations, or the owner of
/// the database could no longer dump it. They hold no secret.
async fn record(connection: &mut Connection, claim: Claim) -> Result<()> {
    let is_table = format!(
        "select from pg_class where oid = to_regclass('{SCHEMA}.cluster') and relkind = 'r'"
    );
    if !connection.rows(&is_table, &[]).await?.is_empty() {
        // The feed's checks queue behind this, and a dump may hold it up.
        connection
            .script(&format!("set local lock_timeout = '50ms'; drop table {SCHEMA}.cluster"))
            .await?;
        receipts::hide(connection).await?;
        connection.script(&receipts::complete_sql()).await?;
    }
    let (id, staleness) = (claim.cluster.0 as i64, claim.max_staleness.as_millis());
    let revision = claim.revision;
    if revision > 0 {
        // The cluster is running, so its feed's checks queue behind this too.
        connection.script("set local lock_timeout = '50ms'").await?;
    }
    let view = format!(
        "create or replace view {SCHEMA}.cluster as select {FORMAT} as format,
             '{id}'::bigint as id, {staleness}::bigint as max_staleness_ms,
             {revision}::bigint as revision;
         grant select on {SCHEMA}.cluster to public"
    );
    connection.script(&view).await
}

/// Makes whatever is missing, but for the claim. It writes nothing if all is there.
async fn install(connection: &mut Connection) -> Result<()> {
    let table = |name: &str, create: String| {
        (
            format!("to_regclass('{SCHEMA}.{name}') is null"),
            format!("{create}; grant select on {SCHEMA}.{name} to public"),
        )
    };
    let boot = format!(
        "create unlogged table {SCHEMA}.boot (only_row bool primary key check (only_row), token uuid not null)"
    );
    let parts = [
        (format!("to_regnamespace('{SCHEMA}') is null"), format!("create schema {SCHEMA}")),
        (
            format!("not has_schema_privilege('public', '{SCHEMA}', 'usage')"),
            format!("grant usage on schema {SCHEMA} to public"),
        ),
        table("receipts", receipts::create_sql()),
        table("boot", boot),
        (
            format!(
                "to_regproc('{SCHEMA}.release') is null and {}",
                migrations::may_use_plpgsql("current_user")
            ),
            migrations::release_sql(),
        ),
        (
            format!("not exists (select from pg_publication where pubname = '{PUBLICATION}')"),
            format!("create publication {PUBLICATION}"),
        ),
    ];
    let mut was_whole = true;
    for (is_missing, create) in parts {
        if connection.one(&format!("select {is_missing}"), &[]).await?.get(0) {
            connection
                .script(&format!("set local client_min_messages = warning; {create}"))
                .await?;
            was_whole = false;
        }
    }
    migrations::install_guard(connection, was_whole).await
}

/// A publication that an administrator has made is left alone.
pub(super) async fn uninstall(connection: &mut Connection) -> Result<()> {
    slot::remove(connection).await?;
    let is_own = format!(
        "select from pg_publication where pubname = '{PUBLICATION}' and pubowner = coalesce(
            (select nspowner from pg_namespace where nspname = '{SCHEMA}'),
            (select oid from pg_roles where rolname = current_user))"
    );
    let mut script = format!("drop schema if exists {SCHEMA} cascade");
    if !connection.rows(&is_own, &[]).await?.is_empty() {
        script += &format!("; drop publication {PUBLICATION}");
    }
    connection.script(&script).await
}
