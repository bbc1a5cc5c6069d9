//! What `rowhouse doctor` looks for in PostgreSQL.

use rowhouse_proto::pb::Finding;
use rowhouse_types::scope::Scope;
use rowhouse_types::{Result, TableName};

use super::connection::Connection;
use super::install::{self, SCHEMA};
use super::publication::{IS_OWN, PUBLICATION, membership};
use super::{Postgres, replication, requirements, slot};
use crate::pool::{READERS, WRITERS};

/// No more problems of tables than the first of these are reported, and no more than the second are read.
const TABLES_MAX: usize = 50;
const TABLES_READ_MAX: usize = 100_000;
const RETAINED: &str = "pg_wal_lsn_diff(pg_current_wal_lsn(), restart_lsn)::bigint";

/// The queries that look for problems. Each gives one row for each problem, with its remedy.
fn checks() -> [String; 6] {
    let (slot, needed) = (slot::NAME, READERS + WRITERS + 2);
    [
        "select 'nothing limits the WAL that a replication slot can hold back, so stopped nodes could fill the disk',
            'run ALTER SYSTEM SET max_slot_wal_keep_size = ''10GB'', then SELECT pg_reload_conf()'
         where current_setting('max_slot_wal_keep_size') = '-1'".to_owned(),
        "select 'fsync is off, so acknowledged writes can be lost', 'run ALTER SYSTEM SET fsync = on, then SELECT pg_reload_conf()'
         where current_setting('fsync') = 'off'".to_owned(),
        "select 'synchronous_standby_names has *, so PostgreSQL logs that the feed has a synchronous priority, though no commit rests on it',
            'list the standbys by name, which also keeps other subscribers from standing in for them'
         where current_setting('synchronous_standby_names') like '%*%'".to_owned(),
        format!(
            "select format('no node is reading the slot %s, which holds back %s of WAL', slot_name,
                       pg_size_pretty(coalesce({RETAINED}, 0))),
                'start the nodes, or run rowhouse uninstall if the cluster is gone for good'
             from pg_replication_slots where slot_name = {slot} and not active and not pg_is_in_recovery()"
        ),
        "select format('process %s has had a writing transaction open since %s, which holds up adoption and new slots',
                    pid, date_trunc('second', xact_start)),
            format('let it finish, or run SELECT pg_terminate_backend(%s)', pid)
         from pg_stat_activity where backend_xid is not null and xact_start < now() - interval '1 minute' limit 10".to_owned(),
        format!(
            "select format('only %s connections are free, and a node can use {needed} besides its SQL clients', free),
                format('run ALTER SYSTEM SET max_connections = %s, then restart PostgreSQL', most + 100)
             from (select current_setting('max_connections')::int) as setting(most), lateral (
                select most - current_setting('superuser_reserved_connections')::int - sum(numbackends)
                from pg_stat_database) as room(free)
             where free < {needed}"
        ),
    ]
}

/// Gives a row for each reason why a table is not cached, with its remedy and the table's name. A table
/// that an administrator has left out of their publication has no problem.
fn tables_check() -> String {
    format!(
        "select format('%s is not cached, because %s', name, problem), 'run ' || remedy,
            n.nspname::text, c.relname::text
         from pg_class c join pg_namespace n on n.oid = c.relnamespace
         left join pg_publication p on p.pubname = '{PUBLICATION}',
            format('%I.%I', n.nspname, c.relname) as name,
            lateral (select {} is not null) as membership(is_published), lateral (values
            (c.relreplident <> 'f' and not exists (select from pg_index
                where indrelid = c.oid and (indisprimary or indisreplident)), 'it has no primary key',
                format('ALTER TABLE %s REPLICA IDENTITY FULL', name)),
            (c.relpersistence = 'u', 'it is unlogged', format('ALTER TABLE %s SET LOGGED', name)),
            (c.relreplident = 'n', 'its key is not streamed', format('ALTER TABLE %s REPLICA IDENTITY DEFAULT', name)),
            (not is_published and not pg_has_role(c.relowner, 'usage'), 'only its owner may publish it',
                format('GRANT %s TO %I', c.relowner::regrole, current_user)),
            (is_published and not has_table_privilege(c.oid, 'select'), 'Rowhouse may not read it',
                format('GRANT SELECT ON %s TO %I', name, current_user)),
            (row_security_active(c.oid), 'it has row security', format('ALTER ROLE %I BYPASSRLS', current_user))
            ) as found(applies, problem, remedy)
         where applies and c.relkind in ('r', 'p') and not c.relispartition and c.oid >= 16384
           and n.nspname not like 'pg\\_%' and n.nspname <> '{SCHEMA}'
           and (is_published or {IS_OWN} is not false)
         order by 1 limit {TABLES_READ_MAX}",
        membership()
    )
}

/// Tries each kind of connection as a node makes it, and then looks at the database.
pub(super) async fn examine(origin: &Postgres, scope: &Scope) -> Result<Vec<Finding>> {
    origin.readers.manager().connect().await?;
    let (_, mut faults) = origin.run(requirements::look).await?;
    if faults.is_empty() {
        faults.extend(try_the_rest(origin).await.err());
    }
    let mut findings: Vec<Finding> = faults.into_iter().map(Into::into).collect();
    if findings.is_empty() {
        findings.extend(origin.run(notes).await?);
    }
    findings.extend(origin.run(async |connection| warnings(connection, scope).await).await?);
    Ok(findings)
}

/// A session of the SQL port's is opened just as these are, but for its login, which is the client's.
async fn try_the_rest(origin: &Postgres) -> Result<()> {
    origin.writers.manager().connect().await?;
    replication::log_in(origin.readers.manager()).await?.close().await;
    origin.run(install::rehearse).await
}

async fn warnings(connection: &mut Connection, scope: &Scope) -> Result<Vec<Finding>> {
    let mut rows = Vec::new();
    for check in checks() {
        rows.extend(connection.rows(&check, &[]).await?);
    }
    let of_tables = connection.rows(&tables_check(), &[]).await?.into_iter();
    let is_wanted =
        |row: &tokio_postgres::Row| scope.admits(&TableName::new(row.get(2), row.get(3)));
    rows.extend(of_tables.filter(is_wanted).take(TABLES_MAX));
    Ok(rows
        .iter()
        .map(|row| Finding::warning(row.get::<_, &str>(0), row.get::<_, &str>(1)))
        .collect())
}

/// What PostgreSQL does not allow while Rowhouse is attached, each with the way round.
async fn notes(connection: &mut Connection) -> Result<Vec<Finding>> {
    let sql = format!(
        "select current_setting('is_superuser')::bool
                or exists (select from pg_event_trigger where evtname = 'rowhouse_guard' and evtenabled <> 'D'),
            not exists (select from pg_publication p where pubname = '{PUBLICATION}' and not {IS_OWN})"
    );
    let found = connection.one(&sql, &[]).await?;
    let (has_guard, is_own): (bool, bool) = (found.get(0), found.get(1));
    let unpublish = format!("ALTER PUBLICATION {PUBLICATION} DROP TABLE name");
    let slot = Finding::note(
        "while a node reads its replication slot, PostgreSQL refuses DROP DATABASE",
        "stop every node and run rowhouse uninstall first",
    );
    let migrations = match (is_own, has_guard) {
        (false, _) => Some(Finding::note(
            "the publication is an administrator's, so only the tables in it are cached, and a \
             migration cannot update one whose key it has dropped",
            format!(
                "have the administrator run {unpublish} first, and add the table again afterwards"
            ),
        )),
        (true, false) => Some(Finding::note(
            "with no event trigger, which takes a superuser, a migration that bypasses the SQL port \
             cannot update a table whose key it has dropped",
            format!(
                "migrate through the SQL port, or begin with SELECT {SCHEMA}.release('{{name}}')"
            ),
        )),
        (true, true) => None,
    };
    Ok([slot].into_iter().chain(migrations).collect())
}

pub(super) async fn retained_bytes(connection: &mut Connection) -> Result<Option<u64>> {
    let sql =
        format!("select {RETAINED} from pg_replication_slots where slot_name = {}", slot::NAME);
    let bytes =
        connection.rows(&sql, &[]).await?.pop().and_then(|row| row.get::<_, Option<i64>>(0));
    Ok(Some(bytes.unwrap_or_default().max(0) as u64))
}
