//! Keeps the result of a query that is passed on: has its footprint loaded first, and then records
//! what the origin sends.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use quick_cache::sync::Cache;
use rowhouse_footprint::{Effort, Kept, LoadId, Ticket, Times, Traced};
use rowhouse_sql::Rows;
use rowhouse_sql::wire::{Description, Frame};
use rowhouse_types::clock::Time;
use rowhouse_types::point;
use rowhouse_types::selection::SelectionLoad;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::Port;
use super::memory::Read;
use super::readings::{KnownReading, Variant};
use super::results::RESULT_BYTES_MAX;
use super::session::Session;
use crate::cache::holder::Answer;

/// How long a query waits for its footprint in all. It is then passed on, and its result is not kept.
const FOOTPRINT_WAIT: Duration = Duration::from_millis(250);

/// The most loads that follow one another for one footprint.
const ROUNDS_MAX: usize = 12;

/// Hashes of the things that have lately been asked for and missed.
pub(super) struct Sightings(Cache<u64, ()>, RandomState);

/// A key under which a result could be kept.
pub(super) struct Candidate {
    pub known: Arc<KnownReading>,
    pub variant: Arc<Variant>,
    pub settings: Vec<Option<String>>,
    pub key: Vec<u8>,
    /// How much of the key tells whether it has been asked for before.
    pub sighted: usize,
    pub times: Times,
    /// Whether the holder has never had a result with this key.
    pub is_new: bool,
}

/// The rows of a query whose result may be kept.
pub(super) struct Recording {
    known: Arc<KnownReading>,
    ticket: Ticket,
    times: Times,
    expires: Option<Time>,
    messages: Vec<u8>,
    count: usize,
}

impl Sightings {
    pub fn new(capacity: usize) -> Self {
        Self(Cache::new(capacity), RandomState::new())
    }

    /// Notes a miss, and says whether there has lately been another like it.
    pub fn is_repeated(&self, missed: &(impl Hash + ?Sized)) -> bool {
        let hash = self.1.hash_one(missed);
        self.0.get(&hash).ok_or(()).inspect_err(|()| self.0.insert(hash, ())).is_ok()
    }
}

impl Session {
    /// Makes ready to keep a result under the first key that has been asked for before.
    pub(super) async fn arm(
        &mut self,
        read: &Read<'_>,
        candidates: Vec<Candidate>,
    ) -> Option<Recording> {
        let port = self.port.clone();
        let is_repeated =
            |it: &Candidate| !it.is_new || port.sightings.is_repeated(&it.key[..it.sighted]);
        let Candidate { known, variant, settings, key, times, is_new, .. } =
            candidates.into_iter().find(is_repeated)?;
        let literals = read.prepared.literals.values();
        let footprint =
            known.reading.bind(&self.execution(read, &variant, &literals, &settings), &times);
        let (effort, deadline) = (known.next_effort(), Instant::now() + FOOTPRINT_WAIT);
        if is_new {
            known.count_new();
        }
        for round in 0..=ROUNDS_MAX {
            let effort = if round < ROUNDS_MAX { effort } else { Effort::Nothing };
            match port.cache.holder.trace(&known.tables, &key, &footprint, effort)? {
                Traced::Armed(ticket) => {
                    let (expires, (messages, count)) =
                        (known.ttl.map(|ttl| Time::now() + ttl), Default::default());
                    return Some(Recording {
                        known: known.clone(),
                        ticket,
                        times: times.clone(),
                        expires,
                        messages,
                        count,
                    });
                }
                Traced::Wants(loads) if loads.is_empty() => break,
                Traced::Wants(loads) => {
                    let ends = loads
                        .into_iter()
                        .map(|(id, load)| port.start_load(id, load, known.clone()));
                    self.aside().0.wait(timeout_at(deadline, join_all(ends))).await.ok()?;
                }
            }
        }
        None
    }
}

impl Port {
    /// The load goes on even if nobody waits for its end.
    fn start_load(
        self: &Arc<Self>,
        id: LoadId,
        load: SelectionLoad,
        known: Arc<KnownReading>,
    ) -> oneshot::Receiver<()> {
        let (port, (end, ended)) = (self.clone(), oneshot::channel());
        self.tasks.spawn(async move {
            let timed = async {
                let (began, rows) = (Instant::now(), port.wire.load_selections(&load).await);
                known.count_load(began.elapsed());
                rows.inspect_err(|error| tracing::debug!(%error, table = %load.schema.name, "cannot load a footprint"))
            };
            let rows = port.loads.limited_for(&load.schema.name, timed).await;
            port.metrics.footprint_loads.inc();
            point!(FootprintFetched);
            port.cache.holder.finish_selections(id, rows.as_deref().ok());
            _ = end.send(());
        });
        ended
    }

    /// Keeps the result of a query that has succeeded in this time.
    pub(super) fn keep(&self, recording: Recording, description: Arc<Description>, cost: Duration) {
        let Recording { known, ticket, times, expires, messages, count } = recording;
        known.count_miss(cost);
        let Some(times) = times.prolonged(|| Some(self.origin_time(Instant::now())?[1])) else {
            return;
        };
        let bytes = messages.len();
        let answer = Answer {
            description,
            rows: Rows { messages: messages.into_boxed_slice().into(), count },
        };
        let request = self.cache.marks.next_request();
        self.cache.holder.keep_result(
            ticket,
            &times,
            Kept { answer, bytes, cost, request, expires },
        );
    }
}

impl Recording {
    /// Adds a row, unless that makes the result too large. Says whether it has.
    pub fn add_row(&mut self, row: &Frame) -> bool {
        let has_room = self.messages.len() + row.bytes().len() <= RESULT_BYTES_MAX;
        if has_room {
            self.messages.extend(row.bytes());
            self.count += 1;
        }
        has_room
    }
}
