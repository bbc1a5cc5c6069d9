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
use super::definitions::{self, Difference, IS_SPECIAL_ROLE, Tracker};
use super::fingerprint::{PART_HASHES, fingerprint, reached_types};
use super::install::SCHEMA;
use super::publication::{IS_OWN, PUBLICATION, unfit_published};
use super::{receipts, signal};
use crate::statement::join;
use crate::{Followed, QuickCheck, check_claim};

/// Unfit tables are looked for at most this often, unless a table is outdated.
const UNFIT_CHECK_PERIOD: Duration = Duration::from_secs(1);

/// A hash of all that decides a SQL session's settings and search path without its being told: the
/// server's configuration, the roles, their settings, and triggers that may run at login.
fn sessions_hash() -> String {
    format!(
        "concat_ws('|', pg_conf_load_time(),
            (select sum(hashtext(concat_ws('/', oid, rolsuper, rolinherit, rolbypassrls))) from pg_roles
             where {IS_SPECIAL_ROLE}),
            (select sum(hashtext(xmin::text)) from (
                select xmin from pg_auth_members union all select xmin from pg_db_role_setting
                union all select xmin from pg_event_trigger) as objects))"
    )
}

pub(super) struct Validator {
    pub connection: Connection,
    cluster: ClusterId,
    /// The quick check, with the digest of the tables that it watches, and whether it leaves their
    /// names to signals.
    quick: Option<(Statement, (u64, bool))>,
    /// When unfit tables may next be looked for, and whether there can be new ones.
    unfit_check_due: Instant,
    may_have_unfit: bool,
    /// Whether a publication of all tables has come to take the receipts, and when they may next be
    /// hidden from it.
    are_receipts_exposed: bool,
    receipts_due: Instant,
    /// The [`sessions_hash`] at the last full check.
    sessions: Option<String>,
    definitions: Tracker,
}

/// What a full check has found.
pub(super) struct Verdict {
    pub outdated: Vec<TableName>,
    pub redefinition: Option<crate::Redefinition>,
    /// Whether changes of definitions are signalled.
    pub has_signals: bool,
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
        let (quick, may_have_unfit, are_receipts_exposed, sessions, definitions) =
            Default::default();
        Self {
            connection,
            cluster,
            quick,
            unfit_check_due,
            may_have_unfit,
            are_receipts_exposed,
            receipts_due: unfit_check_due,
            sessions,
            definitions,
        }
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
        let found = self.connection.one(&format!("select {}", sessions_hash()), &[]).await?;
        Ok(self.sessions != found.get(0))
    }

    pub async fn full_check(&mut self, tables: &Followed) -> Result<Verdict> {
        let sql = format!(
            "select id, format, exists (select from pg_publication where pubname = '{PUBLICATION}') as is_published,
                {} as sessions, {} as parts, {} as definitions, {} as has_signals, {} as is_exposed
             from (select) as one left join {SCHEMA}.cluster on true",
            sessions_hash(),
            *PART_HASHES,
            if tables.contains_key(DEFINITIONS) { &definitions::HASH } else { "null::bigint" },
            signal::IS_INSTALLED,
            receipts::is_exposed(),
        );
        let found = self.connection.one(&sql, &[&parts(tables)]).await?;
        let recorded = found.get::<_, Option<i64>>("id").map(|id| ClusterId(id as u64));
        check_claim(recorded, self.cluster)?;
        if !found.get::<_, bool>("is_published") {
            return Err(error!(Unavailable, "the publication {PUBLICATION} has been dropped"));
        }
        // Until the origin is upgraded, some member may be of a release that knows of neither.
        let is_upgraded = found.get::<_, i32>("format") > 1;
        self.are_receipts_exposed = is_upgraded && found.get("is_exposed");

        // The first check counts as a change, since one may have been made while nobody was
        // looking.
        let are_sessions_changed = self.sessions.replace(found.get("sessions")) != self.sessions;
        let hashes: Vec<Option<i64>> = found.get("parts");
        let (mut hashes, mut outdated, mut redefinition) = (&hashes[..], Vec::new(), None);
        for (name, table) in tables {
            let is_current = match name.as_str() {
                DEFINITIONS if are_sessions_changed => false,
                DEFINITIONS => {
                    let hash = found.get("definitions");
                    match self.definitions.compare(&mut self.connection, table, hash).await? {
                        Difference::None => true,
                        Difference::Names(names) if is_upgraded => {
                            redefinition = Some(names);
                            true
                        }
                        Difference::Names(_) | Difference::Anything => false,
                    }
                }
                _ => {
                    hashes.split_off(..table.parts.len()).map(fingerprint)
                        == Some(table.fingerprint)
                }
            };
            outdated.extend((!is_current).then(|| name.clone()));
        }
        self.may_have_unfit = true;
        if !outdated.is_empty() {
            self.unfit_check_due = Instant::now();
        }
        Ok(Verdict { outdated, redefinition, has_signals: found.get("has_signals") })
    }

    /// Mends what the checks have found to be in the way of the database's other users.
    pub async fn tidy(&mut self) -> Result<()> {
        if self.are_receipts_exposed && self.receipts_due <= Instant::now() {
            self.are_receipts_exposed = receipts::hide(&mut self.connection).await.is_err();
            self.receipts_due = Instant::now() + UNFIT_CHECK_PERIOD;
        }
        self.unpublish_unfit().await
    }

    /// Takes the tables that have lost their keys out of the publication, if it is time to look for
    /// them. PostgreSQL refuses to update them while they are in it. If one is locked, the next
    /// batch tries again.
    async fn unpublish_unfit(&mut self) -> Result<()> {
        if !self.may_have_unfit || Instant::now() < self.unfit_check_due {
            return Ok(());
        }
        (self.may_have_unfit, self.unfit_check_due) = (false, Instant::now() + UNFIT_CHECK_PERIOD);
        for unfit in
            self.connection.rows(&format!("{} and {IS_OWN}", unfit_published()), &[]).await?
        {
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
