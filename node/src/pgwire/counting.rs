//! Counts a session's hits and misses, and times what the origin does for it.
//!
//! The times are those that the node sees, from sending a statement until its last reply. Statements that
//! are at the origin together share the time equally.

use rowhouse_sql::wire::Frame;
use rowhouse_sql::{Arguments, Kind};
use tokio::time::Instant;

use super::memory::{Basis, Hit, Miss, OnMiss, Read};
use super::protocol::Prepared;
use super::session::{Failure, Session};
use crate::metrics::{Cause, CountSet, Metrics};
use crate::query::{Pass, Purpose};

/// Further statements of one pipeline are counted, and their time goes to the earlier ones.
const TIMED_MAX: usize = 256;

/// The statements that have been passed on since the session was last quiet.
#[derive(Default)]
pub(super) struct Stopwatch {
    started: Option<Instant>,
    passes: Vec<Pass>,
}

impl Stopwatch {
    /// Call this as the statement is sent. One that is not known is not timed.
    pub fn start(&mut self, pass: Option<Pass>) {
        let Some(pass) = pass else { return };
        self.started.get_or_insert_with(Instant::now);
        if self.passes.len() < TIMED_MAX {
            self.passes.push(pass);
        }
    }

    /// Call this when the origin has no reply left to send.
    pub fn stop(&mut self, metrics: &Metrics) {
        let Some(started) = self.started.take() else { return };
        let time = started.elapsed();
        metrics.passed_seconds.inc_by(time.as_secs_f64());
        let each = time / self.passes.len() as u32;
        self.passes.drain(..).for_each(|pass| pass.finish(each));
    }
}

impl Hit {
    /// The counts of the tables that it has read.
    pub fn tables<'a>(&'a self, read: &Read<'a>) -> &'a CountSet {
        match &self.basis {
            Basis::Result(kept) => &kept.known.counts,
            _ => &read.analysis.counts,
        }
    }
}

impl Session {
    /// `sample` is when it began, if it is to be timed.
    pub(super) fn count_hit(&self, read: &Read<'_>, hit: &Hit, sample: Option<std::time::Instant>) {
        let metrics = &self.port.metrics;
        if hit.unsure().is_some() {
            metrics.result_hits.inc();
        }
        metrics.count_hit(&metrics.sql, sample);
        read.prepared.known.count_hit(hit.tables(read));
    }

    /// Counts a statement of this `kind` that is about to be passed on.
    pub(super) fn count_miss(
        &self,
        prepared: Option<&Prepared>,
        read: Option<&Read<'_>>,
        kind: Kind,
        miss: &Miss,
    ) -> Option<Pass> {
        let known = &prepared?.known;
        let tables = match (&miss.on_miss, read) {
            (OnMiss::Keep(keys, _), _) if !keys.is_empty() => Some(keys[0].known.counts.clone()),
            (_, Some(read)) if read.analysis.is_cacheable() => Some(read.analysis.counts.clone()),
            _ => known.tables(),
        };
        let tables = tables.unwrap_or_else(|| self.port.metrics.reads.of_no_table.clone());
        if read.is_some_and(|read| self.would_group_answer(read, &miss.cause)) {
            known.count_groupable();
        }
        self.port.metrics.sql.misses.inc_by((kind == Kind::Query).into());
        Some(known.count_pass(tables, Purpose::Miss(miss.cause.clone()), &miss.reason))
    }

    /// Counts a hit that is about to be passed on all the same.
    pub(super) fn count_comparison(&mut self, read: &Read<'_>, tables: CountSet) {
        self.port.metrics.sql.misses.inc();
        self.stopwatch.start(Some(read.prepared.known.count_pass(tables, Purpose::Comparison, "")));
    }

    /// Waits for the answer to a question that Rowhouse has put in the session, which is part of its own
    /// load on the origin.
    pub(super) async fn own_reply(&mut self) -> Result<Option<Frame>, Failure> {
        let began = Instant::now();
        self.drain_replies().await?;
        self.port.metrics.questions.lock().add(began.elapsed());
        Ok(self.protocol.take_own_reply())
    }

    /// Whether a miss of a join would have been a hit with a cache group. A group follows writes where a
    /// result is dropped, and it answers a new query if an earlier one has named the same value. A query
    /// that is merely repeated gains nothing, since its result is kept.
    fn would_group_answer(&self, read: &Read<'_>, cause: &Cause) -> bool {
        let Read { prepared, analysis, bind, .. } = *read;
        let Some(plan) = &analysis.ungrouped else { return false };
        let description = analysis.description(&prepared.declared);
        let types = description.as_ref().map_or(&prepared.declared, |it| &it.types);
        let Ok(query) = plan.bind(&prepared.literals, Arguments::Wire(bind, types)) else {
            return false;
        };
        let Some((table, column, values)) = query.values().next() else { return false };
        let named = &self.port.named_values;
        let was_named = named.is_repeated(&(table, column, values.bytes()));
        let was_run = named.is_repeated(&(analysis.id, prepared.literals.as_bytes(), &bind.values));
        matches!(cause, Cause::Changed(Some(_))) || *cause == Cause::Cold && was_named && !was_run
    }
}
