//! What a node sends to one client of the library, and what it remembers having sent. In the gRPC
//! contract, this stream is a `Session`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;
use rowhouse_proto::pb;
use rowhouse_proto::pb::event::Kind;
use rowhouse_runtime::outbox::{self, Batches, Outbox};
use rowhouse_store::{Store, Table};
use rowhouse_types::clock::Time;
use rowhouse_types::{
    Change, Error, Key, Position, Result, Row, RowRef, Schema, TableName, error, limits,
};

use super::interest::Interest;

const READ_BACKLOG_BYTES: usize = outbox::QUEUED_BYTES_MAX / 4;

/// The reply to a batched read takes no further row once it is this large.
const BATCH_REPLY_BYTES: usize = 1 << 20;

static LAST_ID: AtomicU64 = AtomicU64::new(0);

pub(crate) struct ClientStream {
    pub id: u64,
    /// A client that falls too far behind loses its stream, never an event.
    events: Outbox<pb::Event>,
    /// Held until the event that it describes has been queued.
    sent: Mutex<Sent>,
}

#[derive(Default)]
struct Sent {
    schemas: HashMap<TableName, Arc<Schema>>,
    interest: Interest,
    /// When the last lease was granted. Expiries are told as times from then.
    renewed: Time,
    takes_recalls: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Use {
    Read {
        keep: bool,
    },
    /// Sends a newly loaded set to the near cache that missed it. This does not count as a use of
    /// the set.
    Fill,
}

impl ClientStream {
    pub fn new() -> (Arc<Self>, Batches<pb::Event>) {
        let (events, batches) = outbox::channel();
        let id = LAST_ID.fetch_add(1, Relaxed);
        (Arc::new(Self { id, events, sent: Mutex::default() }), batches)
    }

    pub fn send(&self, id: u64, kind: Kind) {
        let bytes = kind.encoded_len();
        self.events.push_or_close(pb::Event { id, kind: Some(kind) }, bytes);
    }

    pub fn fail(&self, id: u64, error: Error) {
        self.send(id, Kind::Error(error.into()));
    }

    pub fn end(&self) {
        self.events.close();
    }

    pub fn has_ended(&self) -> bool {
        self.events.is_closed()
    }

    /// How long it is since the client last asked for a lease.
    pub fn silence(&self) -> std::time::Duration {
        Time::now().since(self.sent.lock().renewed)
    }

    /// How much is waiting to be sent.
    pub fn backlog_bytes(&self) -> usize {
        self.events.queued_bytes()
    }

    /// Notes what the client's release understands.
    pub fn note_renew(&self, renew: pb::Renew) {
        self.sent.lock().takes_recalls = renew.takes_recalls;
    }

    /// Has the near cache stop answering with what it has. Says whether it has anything.
    pub(super) fn recall(&self, serial: u64, at: Position) -> bool {
        let sent = self.sent.lock();
        let held = sent.interest.tables();
        // An older client cannot give up its lease, so it drops its sets instead.
        let reset = |table: &TableName| pb::TableChanges {
            table: table.as_str().to_owned(),
            changes: vec![(&Change::Reset).into()],
        };
        let tables = held.iter().filter(|_| !sent.takes_recalls).map(reset).collect();
        if !held.is_empty() {
            let update = pb::Update { position: Some(at.into()), tables, serial, ends_lease: true };
            self.send(0, Kind::Update(update));
        }
        !held.is_empty()
    }

    pub(super) fn renew(&self, id: u64, renewal: pb::Renewal, lease_end: Time) {
        let mut sent = self.sent.lock();
        sent.renewed = Time::now();
        let lease_micros = lease_end.since(sent.renewed).as_micros() as u64;
        self.send(id, Kind::Renewal(pb::Renewal { lease_micros, ..renewal }));
    }

    /// Fails while the client is slow to take what has been sent. The rest of the queue is kept
    /// for updates, which cannot be refused.
    #[inline]
    pub fn check_room(&self) -> Result<()> {
        match self.events.queued_bytes() < READ_BACKLOG_BYTES {
            true => Ok(()),
            false => Err(error!(Unavailable, "this client is not keeping up with its replies")),
        }
    }

    /// Replies with sets that the origin gave.
    pub fn answer_from_origin(
        &self,
        id: u64,
        schema: &Arc<Schema>,
        sets: Vec<Vec<Row>>,
    ) -> Result<()> {
        self.check_room()?;
        // A key that is repeated was loaded only once.
        sets.iter().flatten().try_fold(0, limits::count_reply)?;
        let set = |rows: Vec<Row>| pb::Set {
            rows: rows.into_iter().map(Row::into_bytes).collect(),
            keep_as: None,
        };
        let sets = sets.into_iter().map(set).collect();
        let mut sent = self.sent.lock();
        let reply = pb::ReadReply { schema: sent.news_of(schema), sets, ..Default::default() };
        self.send(id, Kind::Read(reply));
        Ok(())
    }

    /// Replies from `table`, if it holds every set.
    #[inline]
    pub(super) fn answer(
        &self,
        id: u64,
        request: &pb::ReadRequest,
        table: &Table,
        at: Position,
        now: Time,
    ) -> bool {
        if self.check_room().is_err() {
            return false;
        }
        let mut sent = self.sent.lock();
        let reply = sent.held(
            table,
            &request.columns,
            &request.keys,
            Use::Read { keep: request.keep },
            at,
            now,
        );
        reply.map(|reply| self.send(id, Kind::Read(reply))).is_some()
    }

    /// Returns how many of the keys it could answer for.
    pub(super) fn read_batch(
        &self,
        id: u64,
        request: &pb::PeekRequest,
        table: Option<&Table>,
        now: Time,
    ) -> u64 {
        let Some(table) = table.filter(|_| self.check_room().is_ok()) else {
            self.send(id, Kind::Peek(pb::PeekReply::default()));
            return 0;
        };
        let (mut keys, lengths) = (&request.keys[..], request.key_lengths.iter());
        let keys = lengths.take(limits::READ_KEYS).map_while(|&n| keys.split_off(..n as usize));
        // All are found before any is copied, so that their waits for memory overlap.
        let found: Vec<_> =
            keys.map(|key| Some(table.row(key, now)?.map_or(&[][..], RowRef::bytes))).collect();
        let bytes: usize = found.iter().flatten().map(|row| row.len()).sum();
        let mut rows = Vec::with_capacity(bytes.min(BATCH_REPLY_BYTES));
        let add = |row: Option<&[u8]>| match row.filter(|_| rows.len() < BATCH_REPLY_BYTES) {
            Some(row) => {
                rows.extend_from_slice(row);
                row.len() as i32
            }
            None => -1,
        };
        let row_lengths: Vec<_> = found.into_iter().map(add).collect();
        let hits = row_lengths.iter().filter(|length| **length >= 0).count();
        let mut sent = self.sent.lock();
        let schema = sent.news_of(table.schema());
        self.send(id, Kind::Peek(pb::PeekReply { schema, rows: rows.into(), row_lengths }));
        hits as u64
    }

    /// Sends those of `keys` that `table` has come to hold, for the near cache to keep.
    pub(super) fn fill(&self, table: &Table, columns: Vec<String>, keys: &[Key], at: Position) {
        let Ok(indexes) = self.check_room().and_then(|()| table.schema().indexes_of(&columns))
        else {
            return;
        };
        let now = Time::now();
        let held = keys.iter().filter(|key| table.set(&indexes, key.as_bytes(), now).is_some());
        let keys: Vec<_> = held.map(Key::to_bytes).collect();
        let mut sent = self.sent.lock();
        if let sets @ Some(_) = sent.held(table, &columns, &keys, Use::Fill, at, now) {
            let table = table.schema().name.as_str().to_owned();
            self.send(0, Kind::Fill(pb::Fill { table, columns, sets }));
        }
    }

    /// Sends the changes that touch what the near cache has kept. Says whether there were any.
    pub(super) fn update(
        &self,
        serial: u64,
        store: &Store,
        dropped: &[TableName],
        changes: &[(&TableName, &[Change])],
    ) -> bool {
        let mut sent = self.sent.lock();
        let interest = &mut sent.interest;
        let of = |table: &TableName, changes| pb::TableChanges {
            table: table.as_str().to_owned(),
            changes,
        };
        let resets = dropped.iter().filter(|name| interest.remove_table(name));
        let mut tables: Vec<_> =
            resets.map(|name| of(name, vec![(&Change::Reset).into()])).collect();
        for (name, changes) in changes {
            let Some(table) = store.table(name.as_str()) else { continue };
            let touching = changes.iter().filter(|c| interest.is_touched_by(table.schema(), c));
            let touching: Vec<pb::Change> = touching.map(Into::into).collect();
            if !touching.is_empty() {
                tables.push(of(name, touching));
            }
        }
        if tables.is_empty() {
            return false;
        }
        let position = Some(store.position().into());
        self.send(0, Kind::Update(pb::Update { position, tables, serial, ends_lease: false }));
        true
    }
}

impl Sent {
    /// The schema, unless it is the last one that was sent for its table.
    fn news_of(&mut self, schema: &Arc<Schema>) -> Option<Box<pb::Schema>> {
        match self.schemas.get_mut(&schema.name) {
            Some(last) if Arc::ptr_eq(last, schema) => None,
            Some(last) if last == schema => {
                *last = schema.clone();
                None
            }
            _ => {
                self.schemas.insert(schema.name.clone(), schema.clone());
                Some(Box::new((&**schema).into()))
            }
        }
    }

    /// The reply that gives these sets, if there are some, all are held, and one reply can carry
    /// them. It must be sent.
    #[inline]
    fn held(
        &mut self,
        table: &Table,
        columns: &[String],
        keys: &[bytes::Bytes],
        purpose: Use,
        at: Position,
        now: Time,
    ) -> Option<pb::ReadReply> {
        let (schema, keep) = (table.schema(), purpose != Use::Read { keep: false });
        let columns = schema.indexes_of(columns).ok()?;
        if !(1..=limits::READ_KEYS).contains(&keys.len()) {
            return None;
        }
        let (mut sets, mut since, mut bytes) = (Vec::with_capacity(keys.len()), 0, 0);
        let mut expires = None::<Time>;
        for key in keys {
            let set = table.set(&columns, key, now)?;
            let rows: Vec<_> = set.rows().collect();
            bytes = rows.iter().try_fold(bytes, limits::count_reply).ok()?;
            let rows = rows.into_iter().map(Row::into_bytes).collect();
            if purpose != Use::Fill {
                table.touch(set);
            }
            if keep {
                self.interest.add(schema, &columns, key, set);
            }
            since = since.max(set.term.since);
            expires = expires.into_iter().chain(set.term.expires).min();
            sets.push(pb::Set { rows, keep_as: keep.then(|| key.clone()) });
        }
        let keep_micros = expires.map(|expires| expires.since(self.renewed).as_micros() as u64);
        Some(pb::ReadReply {
            schema: self.news_of(schema),
            sets,
            through: Some(at.into()),
            since,
            keep_micros,
        })
    }
}
