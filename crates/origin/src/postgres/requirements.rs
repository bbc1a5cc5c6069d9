//! What PostgreSQL must offer before Rowhouse can cache it.

use rowhouse_types::{Error, ErrorKind, Result, error};

use super::connection::Connection;
use super::install::{SCHEMA, recorded_claim};
use super::publication::PUBLICATION;
use super::slot;
use crate::Standing;

/// The first release of each major version in which logical decoding loses no changes.
const OLDEST_RELEASES: [i32; 3] = [150_013, 160_009, 170_005];

/// An obstacle that is `Unavailable` keeps only the feed from running, so a node may start despite it.
pub(super) async fn inspect(connection: &mut Connection) -> Result<Standing> {
    let (identity, obstacles) = look(connection).await?;
    obstacles.into_iter().find(|it| it.kind() != ErrorKind::Unavailable).map_or(Ok(()), Err)?;
    Ok(Standing { identity, claim: recorded_claim(connection).await? })
}

/// The database's identity, and all that keeps it from being an origin.
pub(super) async fn look(connection: &mut Connection) -> Result<(String, Vec<Error>)> {
    let slot = slot::NAME;
    let sql = format!(
        "select current_setting('server_version_num')::int as version,
                current_setting('wal_level') as wal_level,
                current_setting('default_transaction_read_only')::bool as is_read_only,
                quote_ident(current_user) as role,
                quote_ident(current_database()) as database,
                exists (select from pg_roles r where pg_has_role(r.oid, 'member') and (
                    r.rolname = current_user and (r.rolsuper or r.rolreplication)
                    or r.rolname = 'rds_replication')) as may_replicate,
                has_database_privilege(current_database(), 'create')
                    or exists (select from pg_publication where pubname = '{PUBLICATION}')
                    and exists (select from pg_namespace where nspname = '{SCHEMA}') as may_create,
                current_setting('max_replication_slots')::int > (
                        select count(*) from pg_replication_slots where slot_name <> {slot})
                    and current_setting('max_wal_senders')::int > (
                        select count(*) from pg_stat_replication where pid not in (
                            select active_pid from pg_replication_slots
                            where slot_name = {slot} and active)) as has_room,
                concat(extract(epoch from pg_postmaster_start_time()), '/', current_database())
                    as identity"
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
    if found.get("is_read_only") {
        obstacles.push(error!(
            Unavailable,
            "the transactions of role {role} are read-only; run ALTER ROLE {role} SET \
             default_transaction_read_only = off"
        ));
    }
    if !found.get::<_, bool>("has_room") {
        obstacles.push(error!(
            Unavailable,
            "the origin has no room for a replication slot and its sender; drop a slot that is \
             not used, or raise max_replication_slots and max_wal_senders, then restart PostgreSQL"
        ));
    }
    Ok((found.get("identity"), obstacles))
}

/// Gives a failure of the change stream the remedy of whatever obstacle there is.
pub(super) async fn explain(connection: &mut Connection, failure: &Error) -> Result<Error> {
    let (_, obstacles) = look(connection).await?;
    let remedy = obstacles.first().and_then(|it| it.message().split_once("; ")).map(|it| it.1);
    let problem = failure.message().split("; ").next().unwrap_or_default();
    Ok(remedy.map_or(failure.clone(), |remedy| error!(Unavailable, "{problem}; {remedy}")))
}
