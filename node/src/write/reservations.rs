//! Locks that a transaction takes before it starts, because it keeps losing to others.
//!
//! They are only a way to make progress. The commit checks its reads as any other does, and takes
//! locks in the ordinary way if its reservation has lapsed or does not cover it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::{CommitId, Result};
use tokio::time::{Instant, sleep};

use super::locks::LockSet;
use crate::cache::holder::ClientStream;

/// The longest that a reservation keeps other writers out.
const HOLD_MAX: Duration = Duration::from_secs(10);

/// A client renews its lease several times in this, unless it has died or frozen.
const SILENCE_MAX: Duration = Duration::from_secs(1);
const CHECK_PERIOD: Duration = Duration::from_millis(100);

pub(super) struct Reservations {
    /// By the id of the commit that each is for. `None` while its locks are being waited for.
    held: Mutex<BTreeMap<CommitId, Option<LockSet>>>,
    tasks: Tasks,
}

impl Reservations {
    pub fn new(tasks: Tasks) -> Self {
        Self { held: Mutex::default(), tasks }
    }

    pub fn take(&self, id: CommitId) -> Option<LockSet> {
        self.held.lock().remove(&id).flatten()
    }

    /// Waits for the locks, and keeps them until the commit takes them, the client falls silent, or
    /// the time is up. If the reservation is given up during the wait, they are released at once.
    pub async fn hold(
        self: &Arc<Self>,
        id: CommitId,
        locks: impl Future<Output = Result<LockSet>>,
        client: &Arc<ClientStream>,
    ) -> Result<()> {
        self.held.lock().insert(id, None);
        let locks = locks.await.inspect_err(|_| drop(self.take(id)))?;
        self.held.lock().entry(id).and_modify(|place| *place = Some(locks));
        self.tasks.spawn(self.clone().expire(id, client.clone(), Instant::now() + HOLD_MAX));
        Ok(())
    }

    async fn expire(self: Arc<Self>, id: CommitId, client: Arc<ClientStream>, end: Instant) {
        let is_held = || self.held.lock().contains_key(&id);
        while is_held()
            && Instant::now() < end
            && !client.has_ended()
            && client.silence() < SILENCE_MAX
        {
            sleep(CHECK_PERIOD).await;
        }
        self.take(id);
    }
}
