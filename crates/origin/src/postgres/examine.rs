//! What `rowhouse doctor` looks for in PostgreSQL.

use rowhouse_proto::pb::Finding;
use rowhouse_types::Result;

use super::connection::Connection;
use super::install::{self, SCHEMA};
use super::slot;
use crate::pool::{READERS, WRITERS};

/// No more tables than this are reported.
const TABLES_MAX: usize = 50;
const RETAINED: &str = "pg_wal_lsn_diff(pg_current_wal_lsn(), restart_lsn)::bigint";

/// The queries that look for problems. Each gives one row for each problem, with its remedy.
fn checks() -> [String; 7] {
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
        format!(
            "select format('%s is not cached, because %s', name, problem), 'run ' || remedy
             from pg_class c join pg_namespace n on n.oid = c.relnamespace,
                format('%I.%I', n.nspname, c.relname) as name, lateral (values
                (c.relreplident <> 'f' and not exists (select from pg_index
                    where indrelid = c.oid and (indisprimary or indisreplident)), 'it has no primary key',
                    format('ALTER TABLE %s REPLICA IDENTITY FULL', name)),
                (c.relpersistence = 'u', 'it is unlogged', format('ALTER TABLE %s SET LOGGED', name)),
                (c.relreplident = 'n', 'its key is not streamed', format('ALTER TABLE %s REPLICA IDENTITY DEFAULT', name)),
                (not pg_has_role(c.relowner, 'usage'), 'only its owner may publish it',
                    format('GRANT %s TO %I', c.relowner::regrole, current_user)),
                (row_security_active(c.oid), 'it has row security', format('ALTER ROLE %I BYPASSRLS', current_user))
                ) as found(applies, problem, remedy)
             where applies and c.relkind in ('r', 'p') and not c.relispartition and c.oid >= 16384
               and n.nspname not like 'pg\\_%' and n.nspname <> '{SCHEMA}'
             order by 1 limit {TABLES_MAX}"
        ),
    ]
}

pub(super) async fn examine(connection: &mut Connection) -> Result<Vec<Finding>> {
    let mut findings: Vec<Finding> =
        install::look(connection).await?.1.into_iter().map(Into::into).collect();
    for check in checks() {
        let rows = connection.rows(&check, &[]).await?;
        findings.extend(
            rows.iter().map(|row| Finding::warning(row.get::<_, &str>(0), row.get::<_, &str>(1))),
        );
    }
    Ok(findings)
}

pub(super) async fn retained_bytes(connection: &mut Connection) -> Result<Option<u64>> {
    let sql =
        format!("select {RETAINED} from pg_replication_slots where slot_name = {}", slot::NAME);
    let bytes =
        connection.rows(&sql, &[]).await?.pop().and_then(|row| row.get::<_, Option<i64>>(0));
    Ok(Some(bytes.unwrap_or_default().max(0) as u64))
}
