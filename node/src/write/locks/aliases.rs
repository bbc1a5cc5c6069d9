//! Makes the locks on a row meet, whichever table each commit reaches it through.
//!
//! A commit to a partition also locks the same rows in the logs of the partition's ancestors. One
//! to a table that inherits from another, where the keys may differ, locks all of that other.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_origin::{Alias, Origin, Writer};
use rowhouse_raft::Wanted;
use rowhouse_raft::catalog::TABLES_MAX;
use rowhouse_types::{Result, TableName, error, switched_off};
use tokio::time::Instant;

/// What the origin has lately said of each table, and when it was asked.
#[derive(Default)]
pub(super) struct Aliases(Mutex<BTreeMap<TableName, (Vec<Alias>, Instant)>>);

/// The tables of one commit, each with the aliases that its locks were taken under.
pub(super) struct KnownAliases {
    tables: Vec<TableName>,
    aliases: Vec<Vec<Alias>>,
}

impl Aliases {
    /// The tables' aliases as they were at most `age_max` ago.
    pub async fn of(
        &self,
        origin: &dyn Origin,
        tables: Vec<TableName>,
        age_max: Duration,
    ) -> Result<KnownAliases> {
        let asked = Instant::now();
        let recent = |table| {
            let (aliases, at) = self.0.lock().get(table)?.clone();
            (asked < at + age_max).then_some(aliases)
        };
        if let Some(aliases) = tables.iter().map(recent).collect() {
            return Ok(KnownAliases { tables, aliases });
        }
        let aliases = origin.aliases(&tables).await?;
        let known = KnownAliases { tables, aliases };
        self.remember(&known, asked);
        Ok(known)
    }

    /// Fails if a table has been attached or detached since the locks were chosen. The transaction
    /// must have read and written all that it will, which keeps that from happening later.
    pub async fn check(&self, writer: &mut dyn Writer, known: &KnownAliases) -> Result<()> {
        let asked = Instant::now();
        let aliases = writer.aliases(&known.tables).await?;
        if aliases == known.aliases {
            return Ok(());
        }
        self.remember(&KnownAliases { tables: known.tables.clone(), aliases }, asked);
        Err(error!(Unavailable, "a table was attached or detached during the commit; try again"))
    }

    fn remember(&self, known: &KnownAliases, asked: Instant) {
        let mut all = self.0.lock();
        if all.len() >= TABLES_MAX {
            all.clear();
        }
        let dated = known.aliases.iter().map(|aliases| (aliases.clone(), asked));
        all.extend(known.tables.iter().cloned().zip(dated));
    }
}

impl KnownAliases {
    /// Adds to the locks on these tables the same locks under their aliases.
    pub fn widen(&self, wanted: &mut BTreeMap<TableName, Wanted>) {
        if switched_off!(AliasLocks) {
            return;
        }
        for (table, aliases) in self.tables.iter().zip(&self.aliases) {
            for alias in aliases {
                let own = wanted[table].clone();
                let there = wanted.entry(alias.table.clone()).or_default();
                there.is_batch = own.is_batch;
                own.table.into_iter().for_each(|mode| there.add(None, mode));
                for (row, mode) in own.rows {
                    there.add(alias.has_same_key.then_some(row), mode);
                }
            }
        }
    }
}
