//! The two queries that vouch for a batch. [`crate::Checks`] says when each is run.
//!
//! They are needed because the stream does not report changes to definitions:
//!
//! 1. `ALTER TABLE` rewrites a column, and so changes every row. Nothing is streamed.
//! 2. A batch follows, with changes to other tables or with none.
//! 3. Holders would apply it, and go on serving the old rows.
//!
//! The *full check* compares each table's fingerprint with the one that it was adopted with, and
//! makes sure that the origin still belongs to this cluster and still has the publication.
//!
//! The *quick check* has PostgreSQL's plan cache watch the tables, which costs nothing for each. It
//! is a prepared statement that names them by oid, so the server analyses it anew whenever it
//! hears that one has changed. The literal `'now'` is read during analysis, so its value tells
//! when that last happened. Naming a table in this way takes no lock.

use std::time::Duration;

use postgres_protocol::escape::escape_literal;
use rowhouse_types::resolution::DEFINITIONS;
use rowhouse_types::{ClusterId, Result, TableName, Xid, error};
use tokio::time::Instant;
use tokio_postgres::Statement;
use tokio_postgres::types::PgLsn;

use super::connection::{Connection, failure};
use super::fingerprint::{PART_HASHES, fingerprint, reached_types};
use super::install::{PUBLICATION, SCHEMA, unfit_published};
use super::resolution::DEFINITIONS_HASH;
use super::signal;
use crate::statement::join;
use crate::{Followed, QuickCheck, check_claim};

/// Unfit tables are looked for at most this often, unless a table is outdated.
const UNFIT_CHECK_PERIOD: Duration = Duration::from_secs(1);

/// A hash of all that decides a SQL session's settings and search path without its being told: the
/// server's configuration, the roles, their settings, and triggers that may run at login.
const SESSIONS_HASH: &str = "concat_ws('|', pg_conf_load_time(),
    (select sum(hashtext(concat_ws('/', oid, rolsuper, rolinherit, rolbypassrls))) from pg_roles),
    (select sum(hashtext(xmin::text)) from (
        select xmin from pg_auth_members union all select xmin from pg_db_role_setting
        union all select xmin from pg_event_trigger) as objects))";

pub(super) struct Validator {
    pub connection: Connection,
    cluster: ClusterId,
    /// The quick check, with the digest of the tables that it watches, and whether it leaves their
    /// names to signals.
    quick: Option<(Statement, (u64, bool))>,
    /// When unfit tables may next be looked for, and whether there can be new ones.
    unfit_check_due: Instant,
    may_have_unfit: bool,
    /// The [`SESSIONS_HASH`] at the last full check.
    sessions: Option<String>,
}

/// A quick check, with where the server stood just after its snapshot was taken.
pub(super) struct Sighting {
    pub check: QuickCheck,
    /// The end of the WAL, and of the part that has been flushed and so can be streamed.
    pub inserted: u64,
    pub flushed: u64,
    /// The last transaction id that has been given out.
    pub last_xid: Xid,
}

impl Validator {
    pub fn new(connection: Connection, cluster: ClusterId) -> Self {
        let unfit_check_due = Instant::now();
        let (quick, may_have_unfit, sessions) = Default::default();
        Self { connection, cluster, quick, unfit_check_due, may_have_unfit, sessions }
    }

    pub async fn quick_check(
        &mut self,
        tables: &Followed,
        digest: u64,
        has_signals: bool,
    ) -> Result<Sighting> {
        let statement = match self.quick.take() {
            Some((statement, made_for)) if made_for == (digest, has_signals) => statement,
            _ => self.prepare_quick_check(tables, has_signals).await?,
        };
        let found = self.connection.client.query_one(&statement, &[]).await.map_err(failure)?;
        self.quick = Some((statement, (digest, has_signals)));
        Ok(Sighting {
            check: QuickCheck { snapshot: found.get(0), sign: found.get(1) },
            inserted: found.get::<_, PgLsn>(2).into(),
            flushed: found.get::<_, PgLsn>(3).into(),
            last_xid: (found.get::<_, i32>(4) as Xid).wrapping_add(2),
        })
    }

    /// Whether a session may have come by other settings since the last full check. A result that
    /// it has had since could then be kept for sessions that it is wrong for.
    pub async fn have_sessions_changed(&mut self) -> Result<bool> {
        let found = self.connection.one(&format!("select {SESSIONS_HASH}"), &[]).await?;
        Ok(self.sessions != found.get(0))
    }

    /// Returns the tables that are outdated, and whether changes of definitions are signalled.
    pub async fn full_check(&mut self, tables: &Followed) -> Result<(Vec<TableName>, bool)> {
        let sql = format!(
            "select (select id from {SCHEMA}.cluster),
                exists (select from pg_publication where pubname = '{PUBLICATION}'),
                {SESSIONS_HASH}, {}, {}, {}",
            *PART_HASHES,
            if tables.contains_key(DEFINITIONS) { DEFINITIONS_HASH } else { "null::bigint" },
            signal::IS_INSTALLED,
        );
        let found = self.connection.one(&sql, &[&parts(tables)]).await?;
        let recorded = found.get::<_, Option<i64>>(0).map(|id| ClusterId(id as u64));
        check_claim(recorded, self.cluster)?;
        if !found.get::<_, bool>(1) {
            return Err(error!(Unavailable, "the publication {PUBLICATION} has been dropped"));
        }

        // The first check counts as a change, since one may have been made while nobody was
        // looking.
        let are_sessions_changed = self.sessions.replace(found.get(2)) != self.sessions;
        let hashes: Vec<Option<i64>> = found.get(3);
        let mut hashes = &hashes[..];
        let outdated = tables.iter().filter(|(name, table)| match name.as_str() {
            DEFINITIONS => {
                are_sessions_changed || fingerprint(&[found.get(4)]) != table.fingerprint
            }
            _ => hashes.split_off(..table.parts.len()).map(fingerprint) != Some(table.fingerprint),
        });
        let outdated: Vec<_> = outdated.map(|(name, _)| name.clone()).collect();
        self.may_have_unfit = true;
        if !outdated.is_empty() {
            self.unfit_check_due = Instant::now();
        }
        Ok((outdated, found.get(5)))
    }

    /// Takes the tables that have lost their keys out of the publication, if it is time to look for
    /// them. PostgreSQL refuses to update them while they are in it. If one is locked, the next
    /// batch tries again.
    pub async fn unpublish_unfit(&mut self) -> Result<()> {
        if !self.may_have_unfit || Instant::now() < self.unfit_check_due {
            return Ok(());
        }
        (self.may_have_unfit, self.unfit_check_due) = (false, Instant::now() + UNFIT_CHECK_PERIOD);
        for unfit in self.connection.rows(&unfit_published(), &[]).await? {
            let table: &str = unfit.get(0);
            let sql = format!(
                "set local lock_timeout = '100ms';
                 alter publication {PUBLICATION} drop table only {table}"
            );
            if let Err(error) = self.connection.script(&sql).await {
                tracing::warn!(table, %error, "cannot unpublish a table that lost its key");
                (self.may_have_unfit, self.unfit_check_due) = (true, Instant::now());
            }
        }
        Ok(())
    }

    /// Stored values are also respelled by a change to a composite type, which is watched as a
    /// table is, or to an enum, whose labels the plan cache does not follow.
    async fn prepare_quick_check(
        &mut self,
        tables: &Followed,
        has_signals: bool,
    ) -> Result<Statement> {
        let sql = format!(
            "{} select coalesce(array_agg(typrelid) filter (where typtype = 'c'), '{{}}'),
                coalesce(array_agg(oid) filter (where typtype = 'e'), '{{}}')
             from reached join pg_type using (oid)",
            reached_types("= any ($1)")
        );
        let mut watched = parts(tables);
        let types = self.connection.one(&sql, &[&watched]).await?;
        watched.extend(types.get::<_, Vec<u32>>(0));
        let oids = |oids: Vec<u32>| join(oids.iter().map(|oid| format!("'{oid}'::oid")), ", ");
        let labels = match types.get::<_, Vec<u32>>(1) {
            enums if enums.is_empty() => "null".to_owned(),
            enums => format!(
                "(select sum(xmin::text::bigint) from pg_enum where enumtypid in ({}))",
                oids(enums)
            ),
        };
        // A new table that hides a followed one takes its writes, and the plan cache does not
        // notice.
        let names = tables.keys().map(|name| escape_literal(&name.parts().1));
        let namesakes = match tables.contains_key(DEFINITIONS) && !has_signals {
            true => format!(
                "(select sum(oid::bigint) from pg_class where relname in ({}) and relpersistence <> 't')",
                join(names, ", ")
            ),
            false => "null".to_owned(),
        };
        // `age` counts from the next id that will be given out, without using it up.
        let sql = format!(
            "select pg_current_snapshot()::text,
                concat_ws('/', 'now'::timestamptz, pg_conf_load_time(), {labels}, {namesakes},
                    (select xmin from pg_publication where pubname = '{PUBLICATION}')),
                pg_current_wal_insert_lsn(), pg_current_wal_flush_lsn(), age('3'::xid)
             where array[{}]::oid[] is not null",
            oids(watched)
        );
        self.connection.client.prepare(&sql).await.map_err(failure)
    }
}

fn parts(tables: &Followed) -> Vec<u32> {
    tables.values().flat_map(|table| &table.parts).copied().collect()
}
