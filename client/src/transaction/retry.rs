//! Runs a transaction again until it commits.
//!
//! Retrying alone would let short transactions starve a long one:
//!
//! 1. The long transaction reads a row, and goes on working.
//! 2. A short one changes the row, and commits.
//! 3. The long one fails with a conflict and starts again, and the same happens.
//!
//! So one that has lost twice *reserves* the tables that it has used: it locks them before it
//! starts again, and waits its turn in their logs like any writer. The commit still checks every
//! read, so a reservation that fails or runs out costs only another conflict.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use rowhouse_proto::pb;
use rowhouse_proto::pb::call::Request;
use rowhouse_types::{Error, ErrorKind};
use tokio::time::{Instant, timeout_at};

use super::Transaction;
use crate::cluster::Backoff;
use crate::link::Link;
use crate::{Client, commit};

const CONFLICTS_BEFORE_RESERVING: usize = 2;

/// Locks that a node holds for a commit that has yet to be sent. Dropping it gives them up.
pub(super) struct Reservation {
    link: Arc<Link>,
    id: Bytes,
}

/// The tables that any run of a transaction has used.
#[derive(Default)]
struct Footprint {
    read: BTreeSet<String>,
    written: BTreeSet<String>,
}

impl Client {
    /// Runs `work` in a transaction and commits it, and does so again after each conflict.
    ///
    /// `work` may run several times, so it should have no effect outside the transaction. If it
    /// fails, the transaction is rolled back and the error returned, unless what it had read was
    /// not of one moment: then it is run again too.
    ///
    /// From the third run on, it first locks the tables that it has used, for up to 10 s, so that
    /// other clients cannot keep beating it. Outside writers still can: once it has run three times
    /// and the client's timeout has passed, the last conflict is returned.
    ///
    /// ```no_run
    /// # use rowhouse_client::{Client, Error, Record};
    /// # async fn example(client: Client) -> Result<(), Error> {
    /// let plays = client
    ///     .transact(|transaction| async move {
    ///         let tracks = transaction.table("track")?;
    ///         let row = tracks.get(1).await?;
    ///         let plays = row.and_then(|row| row.get("plays")?.as_int()).unwrap_or(0) + 1;
    ///         tracks.update(Record::new().set("track_id", 1).set("plays", plays)).await?;
    ///         Ok::<_, Error>(plays)
    ///     })
    ///     .await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn transact<T, E: From<Error>, F: Future<Output = Result<T, E>>>(
        &self,
        mut work: impl FnMut(Transaction) -> F,
    ) -> Result<T, E> {
        let (deadline, mut backoff, mut footprint) =
            (self.deadline(), Backoff::new(), Footprint::default());
        let mut conflicts = 0;
        loop {
            let reservation = match conflicts < CONFLICTS_BEFORE_RESERVING {
                true => None,
                false => Reservation::take(self, &footprint, self.deadline()).await,
            };
            let transaction = self.begin();
            transaction.state.lock().reservation = reservation;
            let result = work(transaction.clone()).await;
            {
                // `work` may have ended the transaction itself.
                let Ok(mut state) = transaction.open() else { return result };
                footprint.read.extend(state.buffer.reads.iter().map(|read| read.table.clone()));
                footprint
                    .written
                    .extend(state.buffer.writes.iter().map(|write| write.table.clone()));
                if result.is_err() {
                    state.buffer.writes.clear();
                }
            }
            match transaction.commit().await {
                Err(error) if error.kind() == ErrorKind::Conflict => {
                    if Instant::now() >= deadline && conflicts >= CONFLICTS_BEFORE_RESERVING {
                        return Err(error.into());
                    }
                }
                Err(error) => return result.and(Err(error.into())),
                Ok(()) => return result,
            }
            conflicts += 1;
            if conflicts != CONFLICTS_BEFORE_RESERVING {
                backoff.pause().await;
            }
        }
    }
}

impl Reservation {
    /// `None` if the locks cannot be had, in which case the transaction runs without them.
    async fn take(client: &Client, footprint: &Footprint, deadline: Instant) -> Option<Self> {
        let reservation =
            Self { link: client.cluster().route(rand::random(), 0).ok()?, id: commit::new_id() };
        let request = pb::ReserveRequest {
            id: reservation.id.clone(),
            read: footprint.read.iter().cloned().collect(),
            written: footprint.written.iter().cloned().collect(),
            timeout_ms: commit::timeout_ms(deadline),
        };
        let reply =
            timeout_at(deadline, reservation.link.call((Request::Reserve(request), None))).await;
        matches!(reply, Ok(Ok(Ok(_)))).then_some(reservation)
    }

    /// The link and the id that the commit must use to have the locks.
    pub fn attempt(&self) -> (Arc<Link>, Bytes) {
        (self.link.clone(), self.id.clone())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.link.tell(
            0,
            Request::Reserve(pb::ReserveRequest { id: self.id.clone(), ..Default::default() }),
        );
    }
}
