//! Transactions: reads come from the cache, writes wait in a buffer, and the commit checks that
//! what was read still stands.

mod buffer;
mod handle;
mod retry;

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rowhouse_proto::pb;
use rowhouse_proto::pb::call::Request;
use rowhouse_types::{Position, Result, TableName, error, limits};
use tokio::time::Instant;

use self::buffer::Buffer;
use self::retry::Reservation;
use crate::read::Span;
use crate::{Client, commit};

pub use self::buffer::Savepoint;
pub use self::handle::TransactionTable;

/// Reads and writes over any tables, which commit all together or not at all.
///
/// Transactions are strictly serializable. One takes no locks until it commits, and then fails
/// with [`ErrorKind::Conflict`](crate::ErrorKind::Conflict) if something that it read has changed.
/// So what it reads is sure to be of one moment only once [`Transaction::commit`] has succeeded.
/// [`Client::transact`] retries conflicts. Clones and table handles share the transaction, and
/// dropping the last of them rolls it back.
///
/// It may have 10,000 writes, 10,000 reads and 16 MiB of both, and last 60 s.
///
/// ```no_run
/// # use rowhouse_client::{Client, Record};
/// # async fn example(client: Client) -> rowhouse_client::Result<()> {
/// let transaction = client.begin();
/// let (artists, albums) = (transaction.table("artist")?, transaction.table("album")?);
/// albums.insert(Record::new().set("album_id", 9).set("artist_id", 7)).await?;
/// artists.insert(Record::new().set("artist_id", 7)).await?;
/// assert_eq!(albums.get_all(("artist_id", 7)).await?.len(), 1);
/// transaction.commit().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
#[must_use = "a transaction that is dropped is rolled back"]
pub struct Transaction {
    client: Client,
    started: Instant,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    buffer: Buffer,
    /// A position that covers every commit made before the transaction began. The first read is
    /// strict, to learn one, and later reads are from no earlier.
    fresh: Option<Position>,
    /// The positions at which all of the reads are true, if some are known.
    shared: Option<Span>,
    /// Set when a table's shape has changed under the transaction.
    is_doomed: bool,
    has_ended: bool,
    reservation: Option<Reservation>,
}

impl Transaction {
    pub(crate) fn new(client: Client) -> Self {
        Self { client, started: Instant::now(), state: Arc::default() }
    }

    /// A handle for a table within the transaction. Any number can be in use at once.
    pub fn table(&self, name: &str) -> Result<TransactionTable> {
        Ok(TransactionTable::new(self.clone(), TableName::parse(name)?))
    }

    /// Marks the writes so far, for [`Transaction::rollback_to`].
    pub fn savepoint(&self) -> Savepoint {
        self.state.lock().buffer.savepoint()
    }

    /// Undoes the writes since a savepoint, which can be used again. Later savepoints cannot.
    pub fn rollback_to(&self, savepoint: Savepoint) -> Result<()> {
        self.state.lock().buffer.rollback_to(savepoint)
    }

    /// Commits. Writes reach the database in their order, except that one which would break a
    /// foreign key waits for the others.
    ///
    /// Any error but [`ErrorKind::OutcomeUnknown`](crate::ErrorKind::OutcomeUnknown) means that
    /// nothing was written.
    pub async fn commit(self) -> Result<()> {
        let usable = self.check_usable();
        let State { buffer, shared, reservation, has_ended, .. } = self.end();
        usable?;
        if has_ended {
            return Err(ended());
        }
        let (cluster, deadline) = (self.client.cluster(), self.client.deadline());
        let request =
            pb::CommitRequest { writes: buffer.writes, reads: buffer.reads, ..Default::default() };
        if !request.writes.is_empty() {
            let reserved = reservation.as_ref().map(Reservation::attempt);
            return commit::commit(cluster, request, reserved, deadline).await.map(drop);
        }
        if request.reads.len() <= 1 || shared.is_some() {
            return Ok(());
        }
        let check = pb::CommitRequest { id: commit::new_id(), ..request };
        self.client.call(Request::Commit(check)).await.map(drop)
    }

    /// Discards the writes, as dropping the transaction does.
    pub fn rollback(self) {
        self.end();
    }

    fn end(&self) -> State {
        std::mem::replace(&mut self.state.lock(), State { has_ended: true, ..State::default() })
    }

    /// The state, unless the transaction has ended, which a clone can do at any time.
    fn open(&self) -> Result<MutexGuard<'_, State>> {
        Some(self.state.lock()).filter(|state| !state.has_ended).ok_or_else(ended)
    }

    fn check_usable(&self) -> Result<()> {
        if self.started.elapsed() > limits::TRANSACTION_TIME {
            let limit = limits::TRANSACTION_TIME;
            return Err(error!(
                TooLarge,
                "a transaction may last {limit:?} at most; begin another"
            ));
        }
        match self.open()?.is_doomed {
            true => Err(error!(Conflict, "a table was altered during the transaction; retry it")),
            false => Ok(()),
        }
    }
}

fn ended() -> rowhouse_types::Error {
    error!(Invalid, "this transaction has ended; begin another")
}

impl std::fmt::Debug for Transaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let buffer = &self.state.lock().buffer;
        let mut shown = f.debug_struct("Transaction");
        shown
            .field("reads", &buffer.reads.len())
            .field("writes", &buffer.writes.len())
            .finish_non_exhaustive()
    }
}
