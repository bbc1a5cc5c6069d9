//! Looks for a read's answer in memory, and says what would make a miss a hit.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rowhouse_origin::Lookup;
use rowhouse_sql::wire::{Bind, Description};
use rowhouse_sql::{Arguments, Plan, Rows, Unsure};

use super::Port;
use super::analysis::Analysis;
use super::keeping::{Candidate, Recording};
use super::protocol::Prepared;
use super::readings::{KnownReading, Variant};
use super::results::{ADOPTING, KeptUnder};
use super::session::Session;
use crate::cache_groups::{Attempt, Found};
use crate::metrics::Cause;
use crate::rpc::BoundQuery;

/// This many of a shape's first misses of sets load them at once, which is all that a small table needs.
/// After that, sets are loaded only when they are missed again.
const EAGER_LOADS: u64 = 256;

/// One execution of a statement that is cacheable, or may turn out to be.
pub(super) struct Read<'a> {
    pub prepared: &'a Arc<Prepared>,
    pub analysis: &'a Arc<Analysis>,
    pub bind: &'a Bind,
    /// Whether the statement comes with the execution. If not, the origin has parsed it earlier,
    /// and only its own description counts.
    pub has_text: bool,
}

pub(super) struct Hit {
    pub description: Arc<Description>,
    pub rows: Rows,
    pub basis: Basis,
}

/// Where a hit has come from.
pub(super) enum Basis {
    /// This node's sets, as they were when it was looked for.
    Sets,
    /// A mixed plan, or another node's groups.
    Fallback,
    Result(KeptUnder),
}

pub(super) struct Miss {
    pub reason: Cow<'static, str>,
    pub cause: Cause,
    pub on_miss: OnMiss,
    /// Set if a mixed plan, or another node's groups, may yet answer it.
    pub fallback: Option<Box<Fallback>>,
}

pub(super) struct Fallback {
    request: BoundQuery,
    attempt: Attempt,
    description: Arc<Description>,
}

/// What would make a miss a hit.
pub(super) enum OnMiss {
    Nothing,
    /// Loading sets of this version of its table.
    Load(Box<Lookup>, u64),
    /// Seeing the origin run it.
    Observe,
    /// Keeping its result under one of these keys, since for this reason sets will not do.
    Keep(Vec<Candidate>, Unsure),
    /// Finding something out, which does not take running it.
    Find(Lack),
}

pub(super) enum Lack {
    Reading(Arc<Variant>),
    /// The session's values of the custom settings that this reading uses.
    Settings(Arc<KnownReading>),
    /// The origin's time.
    Clock,
    /// The mark that its result waits for.
    Mark,
}

impl OnMiss {
    /// Whether a reading has shown that the execution only reads.
    pub fn has_reading(&self) -> bool {
        matches!(self, Self::Keep(..) | Self::Find(Lack::Settings(_) | Lack::Clock | Lack::Mark))
    }
}

impl Hit {
    /// `None` if it is from sets, and otherwise why it could not be.
    pub fn unsure(&self) -> Option<Unsure> {
        if let Basis::Result(kept) = &self.basis { Some(kept.unsure) } else { None }
    }
}

impl Miss {
    pub fn new(reason: impl Into<Cow<'static, str>>, cause: Cause, on_miss: OnMiss) -> Self {
        Self { reason: reason.into(), cause, on_miss, fallback: None }
    }

    pub fn uncacheable(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(reason, Cause::Uncacheable, OnMiss::Nothing)
    }

    pub fn unready(reason: &'static str) -> Self {
        Self::new(reason, Cause::Unready, OnMiss::Nothing)
    }

    pub fn lacking(lack: Lack) -> Self {
        let reason = match lack {
            Lack::Reading(_) => "PostgreSQL could not be asked what it reads at that point",
            Lack::Settings(_) => "the session's settings could not be asked for at that point",
            Lack::Clock => "the origin did not say what time it is",
            Lack::Mark => "its result was waiting for a mark",
        };
        Self::new(reason, Cause::Unready, OnMiss::Find(lack))
    }
}

impl Session {
    /// Looks for the answer on this node. It loads nothing, but it counts what it finds as used,
    /// and notes the control values that are named.
    pub(super) fn look(&self, read: &Read<'_>) -> Result<Hit, Miss> {
        let Read { prepared, analysis, has_text, .. } = *read;
        if analysis.is_cacheable() && !self.port.cache.holder.has_all(&analysis.tables) {
            return Err(Miss::unready(ADOPTING));
        }
        let own = prepared.description(analysis.id).and_then(|described| described.get().cloned());
        let description = if has_text { analysis.description(&prepared.declared) } else { own };
        let unseen =
            || Miss::new("the origin has yet to run it in this form", Cause::Cold, OnMiss::Observe);
        let (unsure, fallback) =
            match (&analysis.plan, description.clone().filter(|_| analysis.has_run())) {
                (Err(unsure), _) => (*unsure, None),
                (Ok(_), None) => return Err(unseen()),
                (Ok(plan), Some(description)) => {
                    match self.port.look_in_sets(read, plan, description) {
                        Ok(hit) => return Ok(hit),
                        Err(Miss { on_miss: OnMiss::Keep(_, unsure), fallback, .. }) => {
                            (unsure, fallback)
                        }
                        Err(miss) => return Err(miss),
                    }
                }
            };
        let own = if has_text { None } else { Some(description.ok_or_else(unseen)?) };
        self.look_in_results(read, own.as_deref(), unsure).map_err(|miss| Miss { fallback, ..miss })
    }

    /// Does what `on_miss` says, ahead of an execution that is passed on.
    pub(super) async fn prepare_for(
        &mut self,
        read: &Read<'_>,
        on_miss: OnMiss,
    ) -> Option<Recording> {
        match on_miss {
            OnMiss::Load(lookup, version)
                if read.analysis.set_misses.fetch_add(1, Relaxed) < EAGER_LOADS
                    || self.port.sightings.is_repeated(&(
                        version,
                        &lookup.columns,
                        &lookup.keys,
                    )) =>
            {
                self.port.set_loads.start(*lookup, version, read.analysis.prefers_results.clone());
                None
            }
            OnMiss::Keep(candidates, _) => self.arm(read, candidates).await,
            _ => None,
        }
    }
}

impl Port {
    /// Follows a miss's fallback. `max_staleness` is the session's own bound.
    pub(super) async fn look_further(
        &self,
        read: &Read<'_>,
        mut miss: Miss,
        max_staleness: Option<Duration>,
    ) -> Result<Hit, Miss> {
        let (Some(fallback), Ok(plan)) = (miss.fallback.take(), &read.analysis.plan) else {
            return Err(miss);
        };
        let Fallback { request, attempt, description } = *fallback;
        let query = request.query.clone();
        let rows = self.groups.seek(BoundQuery { max_staleness, ..request }, attempt).await;
        let rows = rows.and_then(|rows| plan.write(&query, &rows, read.bind).ok());
        rows.map(|rows| Hit { description, rows, basis: Basis::Fallback }).ok_or(miss)
    }

    fn look_in_sets(
        &self,
        read: &Read<'_>,
        plan: &Plan,
        description: Arc<Description>,
    ) -> Result<Hit, Miss> {
        let Read { prepared, analysis, bind, .. } = *read;
        if plan.is_by_key() && !analysis.is_grouped {
            let execution = (&prepared.literals, bind, &*description);
            let read = |table: &_, now| plan.read_by_key(execution, table, now);
            let rows = self.cache.holder.with_table(&analysis.tables, &plan.schemas[0].name, read);
            if let Some(rows) = rows.flatten() {
                return Ok(Hit { description, rows, basis: Basis::Sets });
            }
        }
        let for_results =
            |unsure: Unsure| Miss::new(unsure, Cause::Cold, OnMiss::Keep(Vec::new(), unsure));
        let query = plan
            .bind(&prepared.literals, Arguments::Wire(bind, &description.types))
            .map_err(for_results)?;
        if !plan.agrees_with(&query, &description) {
            return Err(for_results("PostgreSQL describes its outputs otherwise"));
        }
        let request = analysis.request(query);
        let attempt = self.groups.attempt(&request);
        let despite_sets = |unsure| {
            analysis.prefers_results.store(true, Relaxed);
            for_results(unsure)
        };
        let mut miss = match (&attempt.found, attempt.lookup(&request)) {
            (Found::Rows(rows), _) => {
                let rows = plan.write(&request.query, rows, bind).map_err(despite_sets)?;
                return Ok(Hit { description, rows, basis: Basis::Sets });
            }
            (Found::Unsure(unsure), _) => return Err(despite_sets(unsure)),
            (_, Some(lookup)) if self.set_loads.has_unfit(&lookup, request.versions[0]) => {
                for_results("one of its sets is too large, or cannot be held")
            }
            (_, Some(_)) if analysis.prefers_results.load(Relaxed) && !analysis.is_grouped => {
                for_results("its sets have been large, or have not been enough")
            }
            (_, Some(lookup)) => {
                let cause = self.cache.holder.cause_of_miss(&lookup);
                let load = OnMiss::Load(lookup.into(), request.versions[0]);
                Miss::new("its sets were not held", cause, load)
            }
            (_, None) => for_results("no cache group held all of its sets"),
        };
        miss.fallback =
            analysis.is_grouped.then(|| Box::new(Fallback { request, attempt, description }));
        Err(miss)
    }
}
