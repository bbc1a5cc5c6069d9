//! Looks for a read's answer in memory, and learns what it can from one that is passed on.

use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;
use rowhouse_origin::Lookup;
use rowhouse_sql::wire::{Bind, Description, Frame};
use rowhouse_sql::{Arguments, Plan, Rows, Unsure, names_the_time};
use rowhouse_types::clock::Time;
use tokio::time::Instant;

use super::Port;
use super::analysis::Analysis;
use super::protocol::{Described, Observer, Prepared};
use super::results::{Kept, RESULT_BYTES_MAX, ResultKey};
use crate::cache::holder::TableStamp;
use crate::cache_groups::{Attempt, Found};
use crate::rpc::BoundQuery;

/// One execution of a cacheable statement.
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
    /// `None` if it is from sets, and otherwise why it could not be.
    pub unsure: Option<Unsure>,
}

pub(super) struct Miss {
    pub reason: &'static str,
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
    Load(Lookup, u64),
    /// Seeing the origin run it.
    Observe,
    /// Keeping its result, since for this reason sets will not do.
    Keep(ResultKey, Vec<TableStamp>, Unsure),
}

/// Follows an execution that has been passed on.
pub(super) struct Observation {
    prepared: Arc<Prepared>,
    analysis: Arc<Analysis>,
    described: Described,
    has_text: bool,
    started: Instant,
    recording: Option<Recording>,
    has_notice: bool,
}

struct Recording {
    key: ResultKey,
    stamps: Vec<TableStamp>,
    expires: Option<Time>,
    messages: Vec<u8>,
    count: usize,
}

impl Miss {
    pub fn for_good(reason: &'static str) -> Self {
        Self::new(reason, OnMiss::Nothing)
    }

    fn new(reason: &'static str, on_miss: OnMiss) -> Self {
        Self { reason, on_miss, fallback: None }
    }
}

impl Port {
    /// Looks for the answer on this node. It loads nothing, but it counts what it finds as used,
    /// and notes the control values that are named.
    pub(super) fn look(&self, read: &Read<'_>) -> Result<Hit, Miss> {
        let Read { prepared, analysis, has_text, .. } = *read;
        // Before the stamps, so that these are of that mark or a later one.
        let answered = self.cache.marks.answered();
        let stamps =
            self.cache.holder.stamps(&analysis.tables).filter(|it| analysis.is_current(it));
        let stamps = stamps
            .ok_or(Miss::for_good("its tables are being adopted, or the node has no lease"))?;
        let own = prepared.description(analysis.id).and_then(|described| described.get().cloned());
        let description = if has_text { analysis.description(&prepared.declared) } else { own };
        let unseen = || Miss::new("the origin has yet to run it in this form", OnMiss::Observe);
        let mut fallback = None;
        let unsure = match (&analysis.plan, description.clone().filter(|_| analysis.has_run())) {
            (Err(unsure), _) => *unsure,
            (Ok(_), None) => return Err(unseen()),
            (Ok(plan), Some(description)) => match self.look_in_sets(read, plan, description) {
                Ok(hit) => return Ok(hit),
                Err(miss) if matches!(miss.on_miss, OnMiss::Load(..)) => return Err(miss),
                Err(miss) => {
                    fallback = miss.fallback;
                    miss.reason
                }
            },
        };

        let own = if has_text { None } else { Some(description.ok_or_else(unseen)?) };
        let found = result_key(read, own.as_deref()).and_then(|key| {
            match self
                .results
                .get(&key, &stamps)
                .filter(|kept| own.is_none_or(|own| own == kept.description))
            {
                Some(kept) if kept.request <= answered => Ok(Hit {
                    description: kept.description.clone(),
                    rows: kept.rows.clone(),
                    unsure: Some(unsure),
                }),
                Some(_) => Err(Miss::for_good("its result was waiting for a mark")),
                None => {
                    let reason = if analysis.is_grouped {
                        unsure
                    } else {
                        "its result was new, or a table had changed"
                    };
                    Err(Miss::new(reason, OnMiss::Keep(key, stamps, unsure)))
                }
            }
        });
        found.map_err(|miss| Miss { fallback, ..miss })
    }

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
        rows.map(|rows| Hit { description, rows, unsure: None }).ok_or(miss)
    }

    fn look_in_sets(
        &self,
        read: &Read<'_>,
        plan: &Plan,
        description: Arc<Description>,
    ) -> Result<Hit, Miss> {
        let Read { prepared, analysis, bind, .. } = *read;
        let query = plan
            .bind(&prepared.literals, Arguments::Wire(bind, &description.types))
            .map_err(Miss::for_good)?;
        if !plan.agrees_with(&query, &description) {
            return Err(Miss::for_good("PostgreSQL describes its outputs otherwise"));
        }
        let request = BoundQuery {
            versions: analysis.versions_of(&query.tables),
            query,
            max_staleness: None,
        };
        let attempt = self.groups.attempt(&request);
        let mut miss = match (&attempt.found, attempt.lookup(&request)) {
            (Found::Rows(rows), _) => {
                let rows = plan.write(&request.query, rows, bind).map_err(Miss::for_good)?;
                return Ok(Hit { description, rows, unsure: None });
            }
            (Found::Unsure(unsure), _) => return Err(Miss::for_good(unsure)),
            (_, Some(lookup)) if self.set_loads.has_unfit(&lookup, request.versions[0]) => {
                Miss::for_good("one of its sets is too large, or cannot be held")
            }
            (_, Some(lookup)) => {
                Miss::new("its sets were not held", OnMiss::Load(lookup, request.versions[0]))
            }
            (_, None) => Miss::for_good("no cache group held all of its sets"),
        };
        miss.fallback =
            analysis.is_grouped.then(|| Box::new(Fallback { request, attempt, description }));
        Err(miss)
    }

    /// Does what `on_miss` says, just before the execution is passed on. `described` will receive
    /// the statement's description.
    pub(super) fn observe(
        &self,
        read: &Read<'_>,
        on_miss: OnMiss,
        described: Described,
    ) -> Box<Observation> {
        let mut recording = None;
        match on_miss {
            OnMiss::Load(lookup, version) => self.set_loads.start(lookup, version),
            OnMiss::Keep(key, stamps, _) if self.results.is_reused(&key) => {
                read.analysis.tables.iter().for_each(|table| self.cache.holder.holdings.add(table));
                let expires =
                    stamps.iter().filter_map(|stamp| stamp.ttl).min().map(|ttl| Time::now() + ttl);
                recording =
                    Some(Recording { key, stamps, expires, messages: Vec::new(), count: 0 });
            }
            _ => {}
        }
        let (prepared, analysis, has_text) =
            (read.prepared.clone(), read.analysis.clone(), read.has_text);
        Box::new(Observation {
            prepared,
            analysis,
            described,
            has_text,
            started: Instant::now(),
            recording,
            has_notice: false,
        })
    }

    /// Takes in an execution that has succeeded.
    pub(super) fn learn(&self, observation: Observation) {
        let Observation { prepared, analysis, described, has_text, started, recording, has_notice } =
            observation;
        prepared.known.count_time(started.elapsed());
        self.metrics.origin_seconds.observe(started.elapsed().as_secs_f64());
        let Some(description) = described.get().filter(|_| !has_notice) else { return };
        // Types that were inferred long ago say nothing of what the same text would get now.
        analysis
            .note_run(if has_text { &prepared.declared } else { &description.types }, description);
        if let Some(Recording { key, stamps, expires, messages, count }) = recording {
            let (rows, request) = (
                Rows { messages: messages.into_boxed_slice().into(), count },
                self.cache.marks.request_soon(),
            );
            self.results.keep(
                key,
                Kept { description: description.clone(), rows, stamps, request, expires },
            );
        }
    }
}

impl Observer for Box<Observation> {
    fn see(&mut self, frame: &Frame) {
        match frame.tag() {
            b'T' => {
                let described =
                    frame.fields().map(|fields| Description { types: Vec::new(), fields });
                described
                    .into_iter()
                    .for_each(|description| drop(self.described.set(description.into())));
            }
            b'D' => {
                self.recording
                    .take_if(|it| it.messages.len() + frame.bytes().len() > RESULT_BYTES_MAX);
                if let Some(recording) = &mut self.recording {
                    recording.messages.extend(frame.bytes());
                    recording.count += 1;
                }
            }
            b'C' => {}
            b's' => self.recording = None,
            _ => self.has_notice = true,
        }
    }
}

/// `own` is the description of a statement that was parsed earlier.
fn result_key(read: &Read<'_>, own: Option<&Description>) -> Result<ResultKey, Miss> {
    let Read { prepared, analysis, bind, .. } = read;
    let (literals, values) = (prepared.literals.as_bytes(), || bind.values.iter().flatten());
    let bytes = literals.len() + values().map(|value| value.len()).sum::<usize>();
    if bytes > RESULT_BYTES_MAX {
        return Err(Miss::for_good("its arguments come to over 1 MiB"));
    }
    if prepared.literals.may_name_the_time || values().any(|value| names_the_time(value)) {
        return Err(Miss::for_good(
            "one of its values could mean the present time, as 'now' and 'today' do",
        ));
    }
    let (mut key, types) =
        (Vec::with_capacity(bytes + 64), own.map_or(&prepared.declared, |own| &own.types));
    key.put_u64(analysis.id);
    key.put_u8(own.is_some().into());
    key.put_u16(types.len() as u16);
    types.iter().for_each(|oid| key.put_u32(*oid));
    bind.put_arguments(&mut key);
    key.extend(literals);
    Ok(key)
}
