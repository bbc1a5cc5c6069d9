//! Locks that a transaction takes before it starts, because it keeps losing to others.
//!
//! They are only a way to make progress. The commit checks its reads as any other does, and takes
//! locks in the ordinary way if its reservation has lapsed or does not cover it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_proto::{CommitId, Result, TableName, pb};
use rowhouse_raft::{Mode, Wanted};
use tokio::time::{Instant, sleep};

use super::held::Held;
use super::{commit_id, deadline};
use crate::context::Context;
use crate::holder::Session;
use crate::schemas;

/// The longest that a reservation keeps other writers out.
const HOLD_MAX: Duration = Duration::from_secs(10);

/// A client renews its lease several times in this, unless it has died or frozen.
const SILENCE_MAX: Duration = Duration::from_secs(1);
const CHECK_PERIOD: Duration = Duration::from_millis(100);

/// By the id of the commit that each is for. `None` while its locks are being waited for.
#[derive(Default)]
pub(crate) struct Reservations(Mutex<BTreeMap<CommitId, Option<Held>>>);

impl Reservations {
    pub(super) fn take(&self, id: CommitId) -> Option<Held> {
        self.0.lock().remove(&id).flatten()
    }

    /// Drops them all. Each refers to the node, which could not otherwise be freed.
    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

/// Takes a reservation or, given no tables, gives one up.
pub(crate) async fn reserve(
    context: &Arc<Context>,
    session: &Arc<Session>,
    request: &pb::ReserveRequest,
) -> Result<()> {
    let (id, reservations) = (commit_id(&request.id)?, &context.reservations);
    let mut wanted = BTreeMap::<TableName, Wanted>::new();
    for (tables, mode) in [(&request.read, Mode::Shared), (&request.written, Mode::Exclusive)] {
        for table in tables {
            let schema = schemas::current(context, &TableName::parse(table)?).await?;
            wanted.entry(schema.name.clone()).or_default().add(None, mode);
        }
    }
    reservations.take(id);
    if wanted.is_empty() {
        return Ok(());
    }
    reservations.0.lock().insert(id, None);
    let held = Held::acquire(context, wanted, deadline(request.timeout_ms)).await;
    let held = held.inspect_err(|_| drop(reservations.take(id)))?;
    reservations.0.lock().entry(id).and_modify(|place| *place = Some(held));

    let (context, session, ends) = (context.clone(), session.clone(), Instant::now() + HOLD_MAX);
    context.clone().tasks.spawn(async move {
        let is_held = || context.reservations.0.lock().contains_key(&id);
        while is_held()
            && Instant::now() < ends
            && !session.has_ended()
            && session.silence() < SILENCE_MAX
        {
            sleep(CHECK_PERIOD).await;
        }
        context.reservations.take(id);
    });
    Ok(())
}
