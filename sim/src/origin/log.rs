//! The simulated origin's write-ahead log, and the slot through which it is streamed.

use std::collections::VecDeque;

use rowhouse_types::{Change, Cursor, Result, TableName, error};

use super::database::Xid;

#[derive(Default)]
pub struct Log {
    /// What the slot still holds, oldest first.
    records: VecDeque<Record>,
    end: u64,
    /// Where the slot stands, if there is one.
    slot: Option<u64>,
    /// Counts the readers. Only the last may go on.
    reader: u64,
    restarts: u64,
}

pub struct Record {
    pub offset: u64,
    pub xid: Xid,
    pub changes: Vec<(TableName, Change)>,
    pub is_signal: bool,
}

impl Log {
    /// Returns the record's offset.
    pub fn append(&mut self, xid: Xid, changes: Vec<(TableName, Change)>) -> u64 {
        self.end += 1;
        self.records.push_back(Record { offset: self.end, xid, changes, is_signal: false });
        self.end
    }

    /// Says that a definition has changed.
    pub fn append_signal(&mut self, xid: Xid) {
        self.end += 1;
        self.records.push_back(Record { offset: self.end, xid, changes: vec![], is_signal: true });
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn can_resume(&self, cursor: &Cursor) -> bool {
        *cursor == self.cursor(cursor.offset) && self.slot.is_some_and(|at| at <= cursor.offset)
    }

    /// Makes a slot at the end of the log, in place of any other.
    pub fn create_slot(&mut self) -> Cursor {
        self.records.clear();
        self.slot = Some(self.end);
        self.cursor(self.end)
    }

    pub fn drop_slot(&mut self) {
        self.slot = None;
        self.end_reader();
    }

    /// Ends the reader's connection, and returns the number for the next.
    pub fn end_reader(&mut self) -> u64 {
        self.reader += 1;
        self.reader
    }

    /// Offsets go back, as after a failover or a restore, so that they come again.
    pub fn restart(&mut self) {
        (self.end, self.restarts) = (rand::random_range(0..=self.end), self.restarts + 1);
        self.drop_slot();
    }

    /// The records after an offset.
    pub fn read(&self, reader: u64, after: u64) -> Result<impl Iterator<Item = &Record>> {
        if reader != self.reader {
            return Err(error!(Unavailable, "the origin ended the change stream"));
        }
        Ok(self.records.range(self.records.partition_point(|record| record.offset <= after)..))
    }

    pub fn forget(&mut self, reader: u64, offset: u64) {
        if reader == self.reader {
            self.slot = self.slot.max(Some(offset));
            self.records.drain(..self.records.partition_point(|record| record.offset <= offset));
        }
    }

    pub fn cursor(&self, offset: u64) -> Cursor {
        Cursor { offset, witness: self.restarts.to_string() }
    }
}
