//! The comparing mode: a hit is passed on all the same, and the origin's answer is compared with it.
//!
//! The client only ever gets the origin's answer. The two may differ with nothing wrong:
//!
//! 1. The node finds the answer in memory.
//! 2. A write commits, or one that had committed a moment before is still on its way to the node.
//! 3. The origin runs the query, and sees the write.
//!
//! So after a mismatch the node waits for a fresh mark, which brings it every write that the origin can
//! have seen. It is a *difference* only if nothing that the answer rested on has changed since step 1.
//! Finding the same answer again would not be enough, since a second write may have undone the first.

use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use rowhouse_sql::Arguments;
use rowhouse_sql::wire::{self, Description, Frame};
use rowhouse_types::Position;
use rowhouse_types::clock::Time;
use tokio::time::Instant;

use super::Port;
use super::analysis::Analysis;
use super::memory::{Basis, Hit, Read};
use super::results::KeptUnder;
use super::session::Session;
use super::settings::KnownSettings;
use crate::cache::holder::KeptResult;
use crate::metrics::{CountSet, Outcome};
use crate::query::KnownShape;
use crate::rpc::BoundQuery;

/// The most mismatches that wait for a mark at once, and how long each waits. Any other is undecided.
pub(super) const VERDICTS_MAX: usize = 256;
const VERDICT_WAIT: Duration = Duration::from_secs(5);

/// The classes of error that say that a query has no answer: a bad value, a bad name or a lack of rights.
/// Any other, such as a cancellation, says nothing of the answer in memory.
const REFUSALS: [&[u8]; 2] = [b"22", b"42"];

/// Where the holder stood before an answer was looked for.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    position: Position,
    time: Time,
}

/// A hit whose query is at the origin.
pub(super) struct Comparison {
    known: Arc<KnownShape>,
    analysis: Arc<Analysis>,
    pub tables: CountSet,
    description: Arc<Description>,
    grounds: Grounds,
    before: Moment,
    ours: Digest,
    theirs: Digest,
    /// The SQLSTATE with which the origin has refused the query.
    refusal: Option<String>,
}

/// What can show that an answer has not changed.
enum Grounds {
    Sets(BoundQuery),
    Result(KeptUnder),
    /// Another node may have given it.
    Unknown,
}

#[derive(Default)]
struct Digest {
    rows: usize,
    in_order: DefaultHasher,
    /// The sum of the rows' hashes.
    in_any_order: u64,
}

impl Session {
    /// `None` unless the cluster or the session is in the comparing mode.
    pub(super) fn comparing_from(&self) -> Option<Moment> {
        let port = &self.port;
        let is_comparing = port.cluster.catalog().state().settings.configured.compare
            || port.starts_comparing && !*port.cluster.lifecycle.is_configured.borrow()
            || matches!(&self.settings, KnownSettings::Known(it) if it.preferences.is_comparing);
        is_comparing.then(|| Moment { time: Time::now(), position: port.cache.holder.position() })
    }
}

impl Comparison {
    pub fn new(read: &Read<'_>, hit: Hit, before: Moment) -> Box<Self> {
        let Read { prepared, analysis, bind, .. } = *read;
        let tables = hit.tables(read).clone();
        let Hit { description, rows, basis } = hit;
        let grounds = match (basis, &analysis.plan) {
            (Basis::Result(kept), _) => Grounds::Result(kept),
            (Basis::Sets, Ok(plan)) => plan
                .bind(&prepared.literals, Arguments::Wire(bind, &description.types))
                .map_or(Grounds::Unknown, |query| Grounds::Sets(analysis.request(query))),
            _ => Grounds::Unknown,
        };
        let (mut ours, mut messages) = (Digest::default(), BytesMut::from(&rows.messages[..]));
        while let Ok(Some(row)) = Frame::take(&mut messages, usize::MAX) {
            ours.add(&row);
        }
        Box::new(Self {
            known: prepared.known.clone(),
            analysis: analysis.clone(),
            tables,
            description,
            grounds,
            before,
            ours,
            theirs: Digest::default(),
            refusal: None,
        })
    }

    pub fn see_row(&mut self, row: &Frame) {
        self.theirs.add(row);
    }

    /// Says whether the error is one that the answer in memory should not have hidden.
    pub fn see_error(&mut self, error: &Frame) -> bool {
        let code = wire::error_field(error, b'C').unwrap_or_default();
        let is_refusal = REFUSALS.iter().any(|class| code.starts_with(class));
        self.refusal = is_refusal.then(|| String::from_utf8_lossy(code).into_owned());
        is_refusal
    }

    /// How the answers differ, apart from their rows' order. It has none of their values.
    fn mismatch(&self, theirs: Option<&Description>) -> Option<String> {
        let (ours, rows) = (self.ours.rows, self.theirs.rows);
        Some(match &self.refusal {
            Some(code) => format!("PostgreSQL refused it with SQLSTATE {code}"),
            None if theirs.is_some_and(|it| it.fields != self.description.fields) => {
                "PostgreSQL described its columns otherwise".to_owned()
            }
            None if ours != rows => format!("PostgreSQL gave {rows} rows, and memory had {ours}"),
            None if self.ours.in_any_order == self.theirs.in_any_order => return None,
            None => format!("PostgreSQL gave other values in its {rows} rows"),
        })
    }
}

impl Digest {
    fn add(&mut self, row: &Frame) {
        let mut hasher = DefaultHasher::new();
        hasher.write(row.bytes());
        self.rows += 1;
        self.in_order.write_u64(hasher.finish());
        self.in_any_order = self.in_any_order.wrapping_add(hasher.finish());
    }
}

impl Port {
    /// Takes in a comparison whose query has ended. `theirs` is how the origin described it.
    pub(super) fn compare(self: &Arc<Self>, comparison: Comparison, theirs: Option<&Description>) {
        let Some(mismatch) = comparison.mismatch(theirs) else {
            let is_same = comparison.ours.in_order.finish() == comparison.theirs.in_order.finish();
            let outcome = if is_same { Outcome::Same } else { Outcome::Reordered };
            return self.metrics.count_comparison(outcome);
        };
        let Ok(permit) = self.verdicts.clone().try_acquire_owned() else {
            return self.metrics.count_comparison(Outcome::Undecided);
        };
        let port = self.clone();
        self.tasks.spawn(async move {
            let outcome = match port.cache.marks.full_mark(VERDICT_WAIT).await {
                true => port.judge(&comparison),
                false => Outcome::Undecided,
            };
            if outcome == Outcome::Different {
                let tables = comparison.tables.tables();
                let tables = Vec::from_iter(tables.iter().map(|it| it.short())).join(", ");
                tracing::warn!(
                    tables,
                    mismatch,
                    "an answer in memory differs from the origin's; `rowhouse doctor` shows the query"
                );
                comparison.known.count_difference(&comparison.tables, mismatch);
            }
            port.metrics.count_comparison(outcome);
            drop(permit);
        });
    }

    /// Judges a mismatch, once the holder has every write that the origin can have seen.
    fn judge(&self, Comparison { analysis, grounds, before, .. }: &Comparison) -> Outcome {
        let holder = &self.cache.holder;
        if !holder.has_all(&analysis.tables) || holder.position().epoch != before.position.epoch {
            return Outcome::Undecided;
        }
        let is_unchanged = match grounds {
            Grounds::Result(kept) => self.is_still_kept(kept),
            Grounds::Sets(request) => self.are_sets_unchanged(request, *before),
            Grounds::Unknown => None,
        };
        match is_unchanged {
            Some(true) => Outcome::Different,
            Some(false) => Outcome::Explained,
            None => Outcome::Undecided,
        }
    }

    /// A result that has been dropped and kept again waits for a later request than it did.
    fn is_still_kept(
        &self,
        KeptUnder { known, key, times, request, .. }: &KeptUnder,
    ) -> Option<bool> {
        let times = times.clone().prolonged(|| Some(self.origin_time(Instant::now())?[1]));
        let Some(times) = times else { return Some(false) };
        Some(match self.cache.holder.result(&known.tables, key, &times, *request)? {
            KeptResult::Ready { request: kept_for, .. } => kept_for == *request,
            _ => false,
        })
    }

    fn are_sets_unchanged(&self, request: &BoundQuery, before: Moment) -> Option<bool> {
        let (BoundQuery { query, versions, .. }, holder) = (request, &self.cache.holder);
        let probe = holder.with_memory(&query.tables, versions, |it| query.probe(it))?.ok()?;
        if probe.rows.is_ok() && probe.since <= before.position.offset {
            return Some(true);
        }
        // A group's sets do not say when they last changed, but their tables do.
        let is_quiet = query.tables.iter().all(|it| !holder.has_changed_since(it, before.time));
        Some(is_quiet && probe.rows.is_ok())
    }
}
