//! Gathers the plain reads of single rows that wait for a link, so that they travel as one call.
//!
//! A node answers a batch (a `Peek` in the gRPC contract) at once, with the rows that it holds. A
//! caller whose row it does not hold gets no answer, and then makes a read of its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use rowhouse_proto::pb;
use rowhouse_types::{RowRef, Schema, TableName, limits};
use tokio::sync::oneshot;

/// A longer key is not batched, so that no call is too large.
const KEY_BYTES_MAX: usize = 256;

pub(crate) type BatchedRead = oneshot::Receiver<Option<crate::Row>>;

#[derive(Default)]
pub(crate) struct ReadBatches {
    unsent: Vec<ReadBatch>,
    unsent_keys: usize,
    sent: BTreeMap<u64, ReadBatch>,
}

pub(crate) struct ReadBatch {
    pub table: TableName,
    keys: Vec<u8>,
    key_lengths: Vec<u32>,
    callers: Vec<oneshot::Sender<Option<crate::Row>>>,
}

impl ReadBatches {
    pub fn unsent_keys(&self) -> usize {
        self.unsent_keys
    }

    pub fn add(&mut self, table: &TableName, key: &[u8]) -> Option<BatchedRead> {
        if key.len() > KEY_BYTES_MAX || self.unsent_keys == limits::READ_KEYS {
            return None;
        }
        self.unsent_keys += 1;
        let batch = match self.unsent.iter().position(|batch| batch.table == *table) {
            Some(place) => &mut self.unsent[place],
            None => self.unsent.push_mut(ReadBatch {
                table: table.clone(),
                keys: Vec::with_capacity(256),
                key_lengths: Vec::with_capacity(32),
                callers: Vec::with_capacity(32),
            }),
        };
        let (caller, batched) = oneshot::channel();
        batch.keys.extend_from_slice(key);
        batch.key_lengths.push(key.len() as u32);
        batch.callers.push(caller);
        Some(batched)
    }

    /// Makes calls of all that are unsent, with the ids after `last_id`.
    pub fn send(&mut self, last_id: &mut u64, calls: &mut Vec<pb::Call>) {
        self.unsent_keys = 0;
        for mut batch in self.unsent.drain(..) {
            let request = pb::PeekRequest {
                table: batch.table.as_str().to_owned(),
                keys: std::mem::take(&mut batch.keys).into(),
                key_lengths: std::mem::take(&mut batch.key_lengths),
            };
            *last_id += 1;
            calls.push(pb::Call { id: *last_id, request: Some(pb::call::Request::Peek(request)) });
            self.sent.insert(*last_id, batch);
        }
    }

    pub fn take(&mut self, id: u64) -> Option<ReadBatch> {
        self.sent.remove(&id)
    }
}

impl ReadBatch {
    pub fn answer(self, schema: &Arc<Schema>, reply: &pb::PeekReply) {
        let mut rows = &reply.rows[..];
        for (caller, &length) in self.callers.into_iter().zip(&reply.row_lengths) {
            if let Some(row) = usize::try_from(length).ok().and_then(|n| rows.split_off(..n)) {
                let row = (!row.is_empty()).then_some(RowRef::Packed(row));
                drop(caller.send(row.map(|cells| crate::Row::copied(schema.clone(), cells))));
            }
        }
    }
}
