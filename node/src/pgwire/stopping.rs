//! Tells a session when to end because its node is stopping: as soon as it is idle, or else after
//! [`TRANSACTIONS_WAIT`].

use std::task::Context;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rowhouse_sql::wire;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::cluster::{Lifecycle, TRANSACTIONS_WAIT};

/// PostgreSQL's own SQLSTATE for a shutdown, which drivers and pools know to reconnect after.
const ADMIN_SHUTDOWN: &str = "57P01";
const OUTCOME_UNKNOWN: &str = "08007";

pub(super) struct Stopping {
    is_draining: watch::Receiver<bool>,
    /// Ends when the wait for transactions is over.
    patience: BoxFuture<'static, ()>,
    /// Whether the session's task will be woken when the node begins to stop.
    is_watching: bool,
    has_been_due: bool,
    /// The node waits for this to be dropped.
    counted: Option<watch::Receiver<()>>,
}

impl Stopping {
    pub fn new(lifecycle: &Lifecycle) -> Self {
        let mut is_draining = lifecycle.is_draining.subscribe();
        let patience = async move {
            _ = is_draining.wait_for(|is_draining| *is_draining).await;
            sleep(TRANSACTIONS_WAIT).await;
        };
        Self {
            is_draining: lifecycle.is_draining.subscribe(),
            patience: patience.boxed(),
            is_watching: false,
            has_been_due: false,
            counted: Some(lifecycle.sql_sessions.subscribe()),
        }
    }

    /// Lets the node stop without waiting for this session.
    pub fn stop_counting(&mut self) {
        self.counted = None;
    }

    /// Whether the session must end now. It says so only once. Every statement pays for
    /// it, so while the node runs it reads one atomic number.
    pub fn is_due(&mut self, is_idle: bool, poller: &mut Context<'_>) -> bool {
        if self.has_been_due
            || self.is_watching && self.is_draining.has_changed().is_ok_and(|changed| !changed)
        {
            return false;
        }
        let is_over = self.patience.poll_unpin(poller).is_ready();
        let is_draining = *self.is_draining.borrow();
        self.is_watching = !is_draining;
        self.has_been_due = is_over || is_draining && is_idle;
        self.has_been_due
    }
}

/// Writes the client's last message. `is_settled` says that it has had the outcome of all that it sent.
pub(super) fn put_farewell(out: &mut Vec<u8>, is_settled: bool) {
    let message = "terminating connection because this Rowhouse node is stopping";
    if is_settled {
        return wire::put_fatal(out, ADMIN_SHUTDOWN, message);
    }
    let message = format!("{message}; the last statement is still running, and may yet commit");
    wire::put_fatal(out, OUTCOME_UNKNOWN, &message);
}
