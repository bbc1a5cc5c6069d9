//! The disk seam, in memory. A crash loses any tail of the writes that were not synced.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rowhouse_raft::{Disk, Edit, Place, Synced};

type Records = BTreeMap<Place, Bytes>;

#[derive(Clone, Default)]
pub struct SimDisk(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    visible: Records,
    durable: Records,
    unsynced: VecDeque<Step>,
    health: Health,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Health {
    #[default]
    Sound,
    /// A sync takes up to a second.
    Slow,
    /// Writes fail.
    Full,
}

enum Step {
    Write(Vec<Edit>),
    Sync(Synced),
}

impl SimDisk {
    pub fn set_health(&self, health: Health) {
        self.0.lock().health = health;
    }

    /// Leaves what a node will find when it starts again.
    pub fn crash(&self) {
        let state = &mut *self.0.lock();
        let surviving = rand::random_range(0..=state.unsynced.len());
        for step in state.unsynced.drain(..).take(surviving) {
            if let Step::Write(edits) = step {
                apply(&mut state.durable, edits);
            }
        }
        state.visible = state.durable.clone();
    }

    /// Makes the writes before the oldest sync durable, and returns that sync.
    fn finish_oldest_sync(&self) -> Option<Synced> {
        let mut state = self.0.lock();
        loop {
            match state.unsynced.pop_front()? {
                Step::Write(edits) => apply(&mut state.durable, edits),
                Step::Sync(done) => return Some(done),
            }
        }
    }
}

impl Disk for SimDisk {
    fn scan(
        &self,
        range: RangeInclusive<Place>,
        limit_bytes: usize,
    ) -> io::Result<Vec<(Place, Bytes)>> {
        let mut total_bytes = 0;
        let fits = |(_, record): &(_, &Bytes)| {
            let before = total_bytes;
            total_bytes += record.len();
            before <= limit_bytes
        };
        let state = self.0.lock();
        Ok(state
            .visible
            .range(range)
            .take_while(fits)
            .map(|(at, record)| (*at, record.clone()))
            .collect())
    }

    fn last(&self, range: RangeInclusive<Place>) -> io::Result<Option<Place>> {
        Ok(self.0.lock().visible.range(range).next_back().map(|(place, _)| *place))
    }

    fn write(&self, edits: Vec<Edit>) -> io::Result<()> {
        let mut state = self.0.lock();
        if state.health == Health::Full {
            return Err(io::ErrorKind::StorageFull.into());
        }
        apply(&mut state.visible, edits.clone());
        state.unsynced.push_back(Step::Write(edits));
        Ok(())
    }

    fn sync(&self, done: Synced) {
        let (disk, mut state) = (self.clone(), self.0.lock());
        state.unsynced.push_back(Step::Sync(done));
        let millis = rand::random_range(if state.health == Health::Slow { 50..1000 } else { 1..4 });
        tokio::spawn(async move {
            tokio::time::sleep(Duration::from_millis(millis)).await;
            if let Some(done) = disk.finish_oldest_sync() {
                done(Ok(()));
            }
        });
    }
}

fn apply(records: &mut Records, edits: Vec<Edit>) {
    for edit in edits {
        match edit {
            Edit::Put(place, record) => drop(records.insert(place, record)),
            Edit::Delete(range) => records.extract_if(range, |_, _| true).for_each(drop),
        }
    }
}
