//! Keeps the publication out of the way of users' migrations.
//!
//! PostgreSQL refuses to update a published table that has lost its key, and refuses some changes to
//! a published table outright. So the table must leave the publication in time, by one of three ways:
//!
//! - The *guard*, an event trigger, takes it out in the transaction that drops its key. Only a
//!   superuser can install that.
//! - The SQL port calls the function *release* in the client's session, ahead of such a statement.
//! - The feed takes it out when it next checks the definitions, which is too late for a migration
//!   that drops the key and updates the table in one transaction.
//!
//! A released table must not be published again before the migration has locked it. So `release` takes
//! an advisory lock for the session, which adoption respects, and which the port gives up when the
//! session is idle again.

use rowhouse_types::resolution::MIGRATION_LOCK;
use rowhouse_types::{ErrorKind, Result, error};

use super::connection::Connection;
use super::install::SCHEMA;
use super::publication::{IS_OWN, PUBLICATION, unfit_published};

/// Whether a role, given as an expression, may write PL/pgSQL, as all may unless that has been revoked.
pub(super) fn may_use_plpgsql(role: &str) -> String {
    format!(
        "exists (select from pg_language where lanname = 'plpgsql' and has_language_privilege({role}, oid, 'usage'))"
    )
}

/// Creates `release`. Anyone may call it, but it acts only on tables that the caller could alter.
pub(super) fn release_sql() -> String {
    format!(
        "create function {SCHEMA}.release(relations regclass[]) returns void language plpgsql
         security definer set search_path = pg_catalog, pg_temp as $$
         declare part oid;
         begin
             for part in
                 with recursive tree(oid) as (
                     select coalesce(indrelid, given::oid)
                     from unnest(relations) as given left join pg_index on indexrelid = given
                     where indisreplident is not false
                     union select inhrelid from tree join pg_inherits on inhparent = tree.oid)
                 select oid from tree join pg_class using (oid)
                 where relkind = 'r' and pg_has_role(session_user, relowner, 'member') order by 1
             loop
                 perform pg_advisory_lock_shared({MIGRATION_LOCK}, part::int) where not exists (
                     select from pg_locks where (pid, locktype, classid, objid)
                         = (pg_backend_pid(), 'advisory', {MIGRATION_LOCK}, part));
                 if exists (select from pg_publication p join pg_publication_rel r on r.prpubid = p.oid
                     where p.pubname = '{PUBLICATION}' and r.prrelid = part and {IS_OWN})
                 then
                     execute 'alter publication {PUBLICATION} drop table only ' || part::regclass::text;
                 end if;
             end loop;
         end $$;
         grant execute on function {SCHEMA}.release to public"
    )
}

/// Keeps these tables from being released until the transaction ends. Fails if one has been.
pub(super) async fn hold_off(connection: &mut Connection, parts: &[u32]) -> Result<()> {
    let sql = format!(
        "select from unnest($1::oid[]) as part
         where not pg_try_advisory_xact_lock({MIGRATION_LOCK}, part::int)"
    );
    match connection.rows(&sql, &[&parts]).await?.is_empty() {
        true => Ok(()),
        false => Err(error!(Unavailable, "a migration of it is under way")),
    }
}

/// Installs the guard, if this role may. Some hosts let a role do that which is no superuser, so the
/// way to find out is to try. An earlier release's guard is replaced, since it would unpublish every
/// table with no primary key. With `only_if_sure`, nothing else is tried unless the role is a superuser.
///
/// This runs in a transaction.
pub(super) async fn install_guard(connection: &mut Connection, only_if_sure: bool) -> Result<()> {
    let unfit = unfit_published();
    let is_settled = "select coalesce(
        (select strpos(p.prosrc, $1) > 0
         from pg_event_trigger join pg_proc p on p.oid = evtfoid where evtname = 'rowhouse_guard'),
        $2 and current_setting('is_superuser') = 'off')";
    if connection.one(is_settled, &[&unfit, &only_if_sure]).await?.get(0) {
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
