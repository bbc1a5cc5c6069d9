//! Keeps the catalog's timers stopped for as long as its leader is heard.
//!
//! The catalog cannot [rest](crate::rest) as a table log does, because every lease waits for a dead leader to be
//! replaced. But openraft's timers wake a thread 25 times a second, which would be much of what an idle node
//! does. So they are looked after once in each [`CATALOG_BEAT`], in which the node wakes anyway:
//!
//! - The leader sends a heartbeat, which is all that its timers would do.
//! - A follower starts its timers only once its leader has been silent for [`SILENCE_MAX`]. No election is due
//!   until well after that, so none is held any later.
//!
//! Timers decide only when messages are sent, so nothing here bears on safety.

use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_types::NodeId;
use tokio::time::Instant;

use crate::records::Vote;
use crate::replica::{ELECTION_TIMEOUT_MAX, ELECTION_TIMEOUT_MIN};
use crate::{Catalog, Replica};

/// How often [`Replicas::beat`](crate::Replicas::beat) is to be called.
pub const CATALOG_BEAT: Duration = Duration::from_millis(250);

const SILENCE_MAX: Duration = ELECTION_TIMEOUT_MAX;

// A follower stands one election timeout after the longest has passed, and its timers must be running by then.
const _: () = assert!(CATALOG_BEAT.as_millis() < ELECTION_TIMEOUT_MIN.as_millis());

#[derive(Default)]
pub(crate) struct CatalogTimers {
    /// When this replica's leader was last heard.
    heard: Mutex<Option<Instant>>,
}

impl CatalogTimers {
    /// Notes an append. One from a deposed leader does not count, or it could put off the election for ever.
    pub fn note_append(&self, catalog: &Replica<Catalog>, vote: &Vote) {
        if catalog.leader() == Some(NodeId(vote.node)) && catalog.term() == vote.term {
            *self.heard.lock() = Some(Instant::now());
        }
    }

    pub async fn beat(&self, catalog: &Replica<Catalog>) {
        let leads = catalog.leading_term().is_some();
        let is_led = self.heard.lock().is_some_and(|heard| heard.elapsed() < SILENCE_MAX);
        catalog.raft.runtime_config().tick(!leads && !is_led);
        if leads {
            // A replica that fails stops the node, which reports why.
            drop(catalog.raft.trigger().heartbeat().await);
        }
    }
}
