//! What a convoy locks.
//!
//! While nobody else wants the table, it locks all of it, and leaves that lock for those that follow.

use std::sync::Arc;
use std::time::Duration;

use rowhouse_proto::Result;
use rowhouse_raft::{Grant, Mode, Wanted};
use tokio::time::Instant;

use super::held::Held;
use super::plan::{Planned, locks};
use crate::context::Context;

/// A lock on the whole table is passed on for this long, which a transaction may then have to wait.
const TENURE: Duration = Duration::from_millis(200);

pub(super) enum Way {
    Rows,
    Table,
    /// Nothing more, until this time.
    Kept(Held, Instant),
}

impl Way {
    /// Whether a convoy of this length could hold up any commit but its own.
    pub fn is_shared(&self, length: usize) -> bool {
        length > 1 || !matches!(self, Self::Rows)
    }

    /// Also says until when a lock on the whole table may be passed on.
    pub async fn lock(
        self,
        context: &Arc<Context>,
        writes: &[&Planned],
        deadline: Instant,
    ) -> Result<(Held, Option<Instant>)> {
        let (mut wanted, is_whole) = match self {
            Self::Kept(held, end) => return Ok((held, Some(end))),
            Self::Rows => (locks(context, writes.iter().copied(), &[]), false),
            Self::Table => {
                let whole = Wanted { table: Some(Mode::Exclusive), ..Wanted::default() };
                ([(writes[0].write.schema.name.clone(), whole)].into(), true)
            }
        };
        wanted.values_mut().for_each(|wanted| wanted.is_convoy = true);
        let held = Held::acquire(context, wanted, deadline).await?;
        Ok((held, is_whole.then(|| Instant::now() + TENURE)))
    }

    /// The way for the next convoy, given what [`Way::lock`] returned for one that has committed.
    pub fn after(held: Held, kept_until: Option<Instant>) -> Self {
        match kept_until {
            _ if held.grant != Grant::Unrivalled => Self::Rows,
            Some(end) if Instant::now() < end => Self::Kept(held, end),
            _ => Self::Table,
        }
    }
}
