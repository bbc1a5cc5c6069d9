//! Runs a pure state machine under openraft, and keeps its snapshot.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use rowhouse_types::{Result, codec};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use crate::log_store::LogStore;
use crate::records::{Encoded, Snapshot, Types};
use crate::{Edit, Place, Shelf, synced};

/// What a Raft group replicates. Applying a command may depend on nothing but the state.
pub trait Machine: Default + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// What the log holds.
    type Command: Serialize + DeserializeOwned;
    /// What a command's proposer is told.
    type Output: Serialize + DeserializeOwned;

    /// Applies a committed command.
    fn apply(&mut self, command: Self::Command) -> Self::Output;

    /// The first wire version that has a command.
    fn version_of(_command: &Self::Command) -> u8 {
        codec::WIRE.oldest
    }

    /// The state, in a version that every replica reads.
    fn save(&self) -> Bytes {
        codec::WIRE.encode(self)
    }

    /// Reads what [`Machine::save`] wrote, in this release or an earlier one.
    fn restore(state: &[u8]) -> Result<Self> {
        codec::WIRE.decode(state)
    }
}

/// A [`Machine`] without its types, so that openraft is compiled once for all of them.
trait Erased: Send + Sync {
    fn apply(&self, command: &[u8]) -> Result<Bytes>;
    fn save(&self) -> Bytes;
    fn restore(&self, state: &[u8]) -> Result<()>;
}

impl<M: Machine> Erased for watch::Sender<M> {
    fn apply(&self, command: &[u8]) -> Result<Bytes> {
        let (command, mut output) = (codec::WIRE.decode(command)?, Bytes::new());
        self.send_modify(|machine| output = codec::WIRE.encode(&machine.apply(command)));
        Ok(output)
    }

    fn save(&self) -> Bytes {
        self.borrow().save()
    }

    fn restore(&self, state: &[u8]) -> Result<()> {
        self.send_replace(M::restore(state)?);
        Ok(())
    }
}

/// The state is in memory. A restart reads the last snapshot and replays the log after it.
pub(crate) struct StateMachine {
    machine: Box<dyn Erased>,
    meta: SnapshotMetaOf<Types>,
    shelf: Arc<SnapshotShelf>,
    /// The size of the commands since the last snapshot.
    pub log_bytes: Arc<AtomicUsize>,
}

struct SnapshotShelf {
    store: LogStore,
    /// The last entry in the stored snapshot. One that was being built while a newer one was
    /// installed must not replace it.
    last: parking_lot::Mutex<Option<LogIdOf<Types>>>,
}

pub(crate) struct Builder {
    snapshot: SnapshotOf<Types, Bytes>,
    shelf: Arc<SnapshotShelf>,
}

impl StateMachine {
    pub fn open(store: LogStore, machine: watch::Sender<impl Machine>) -> io::Result<Self> {
        let shelf = Arc::new(SnapshotShelf { store, last: None.into() });
        let mut replica = Self {
            machine: Box::new(machine),
            meta: Default::default(),
            shelf,
            log_bytes: Arc::default(),
        };
        if let Some(snapshot) = replica.shelf.read()? {
            *replica.shelf.last.lock() = snapshot.meta.last_log_id;
            replica.restore(snapshot)?;
        }
        Ok(replica)
    }

    fn restore(&mut self, snapshot: SnapshotOf<Types, Bytes>) -> io::Result<()> {
        self.meta = snapshot.meta;
        self.machine.restore(&snapshot.snapshot).map_err(io::Error::other)
    }
}

impl SnapshotShelf {
    fn place(&self) -> Place {
        Place::of(Shelf::Snapshot, self.store.group)
    }

    fn read(&self) -> io::Result<Option<SnapshotOf<Types, Bytes>>> {
        // A large record is read in pieces, so it must not be replaced meanwhile.
        let _unchanging = self.last.lock();
        Ok(self.store.disk.read::<Snapshot>(self.place())?.map(Into::into))
    }

    async fn write(&self, snapshot: &SnapshotOf<Types, Bytes>) -> io::Result<()> {
        {
            let (place, mut last) = (self.place(), self.last.lock());
            if snapshot.meta.last_log_id >= *last {
                let record = Snapshot::from(snapshot.clone());
                self.store
                    .disk
                    .write(vec![Edit::Delete(place..=place), Edit::put(place, &record)])?;
                *last = snapshot.meta.last_log_id;
            }
        }
        synced(&*self.store.disk).await
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = Bytes;
    type SnapshotBuilder = Builder;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        Ok((self.meta.last_log_id, self.meta.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            self.meta.last_log_id = Some(entry.log_id);
            let mut output = Bytes::new();
            match entry.payload {
                EntryPayload::Blank => {}
                EntryPayload::Normal(Encoded(command)) => {
                    self.log_bytes.fetch_add(command.len(), Relaxed);
                    output = self.machine.apply(&command).map_err(io::Error::other)?;
                }
                EntryPayload::Membership(membership) => {
                    self.meta.last_membership =
                        StoredMembershipOf::<Types>::new(Some(entry.log_id), membership);
                }
            }
            if let Some(responder) = responder {
                responder.send(output);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        self.log_bytes.store(0, Relaxed);
        let snapshot =
            openraft::Snapshot { meta: self.meta.clone(), snapshot: self.machine.save() };
        Builder { snapshot, shelf: self.shelf.clone() }
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<Types>,
        state: Bytes,
    ) -> io::Result<()> {
        let snapshot = openraft::Snapshot { meta: meta.clone(), snapshot: state };
        self.shelf.write(&snapshot).await?;
        self.restore(snapshot)
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Bytes>>> {
        self.shelf.read()
    }
}

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = Bytes;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Bytes>> {
        self.shelf.write(&self.snapshot).await?;
        Ok(self.snapshot.clone())
    }
}
