//! Looks for a read's answer in memory, and learns what it can from one that is passed on.

use std::sync::Arc;

use bytes::BufMut;
use rowhouse_origin::Lookup;
use rowhouse_proto::clock::Time;
use rowhouse_sql::wire::{Bind, Description, Frame};
use rowhouse_sql::{Arguments, Rows, Unsure, names_the_time};
use tokio::time::Instant;

use super::Port;
use super::analysis::Analysis;
use super::results::{Kept, RESULT_BYTES_MAX, ResultKey};
use super::sets::Found;
use super::statements::{Described, Prepared};
use crate::holder::Standing;

/// One execution of a cacheable statement.
pub(super) struct Read<'a> {
    pub prepared: &'a Arc<Prepared>,
    pub analysis: &'a Arc<Analysis>,
    pub bind: &'a Bind,
    /// Whether the statement comes with the execution. If not, the origin has parsed it earlier,
    /// and only its own description counts.
    pub is_fresh: bool,
}

pub(super) struct Hit {
    pub description: Arc<Description>,
    pub rows: Rows,
    /// `None` if it is from sets, and otherwise why it could not be.
    pub unsure: Option<Unsure>,
}

pub(super) struct Miss {
    pub reason: &'static str,
    pub remedy: Remedy,
}

/// What would make a miss a hit.
pub(super) enum Remedy {
    Nothing,
    Load(Lookup, Standing),
    /// Seeing the origin run it.
    Observe,
    /// Keeping its result, since for this reason sets will not do.
    Keep(ResultKey, Vec<Standing>, Unsure),
}

/// Follows an execution that has been passed on.
pub(super) struct Watch {
    prepared: Arc<Prepared>,
    analysis: Arc<Analysis>,
    described: Described,
    is_fresh: bool,
    started: Instant,
    recording: Option<Recording>,
    has_notice: bool,
}

struct Recording {
    key: ResultKey,
    standings: Vec<Standing>,
    expires: Option<Time>,
    messages: Vec<u8>,
    count: usize,
}

impl Miss {
    pub fn for_good(reason: &'static str) -> Self {
        Self { reason, remedy: Remedy::Nothing }
    }
}

impl Port {
    /// It changes nothing, but for counting what it finds as used.
    pub(super) fn look(&self, read: &Read<'_>) -> Result<Hit, Miss> {
        let Read { prepared, analysis, bind, is_fresh } = *read;
        // Before the standings, so that these are of that mark or a later one.
        let answered = self.context.asks.answered();
        let standings =
            self.context.holder.standings(&analysis.tables).filter(|it| analysis.is_vouched_by(it));
        let standings = standings
            .ok_or(Miss::for_good("its tables are being adopted, or the node has no lease"))?;
        let own = prepared.description(analysis.id).and_then(|described| described.get().cloned());
        let description = if is_fresh { analysis.description(&prepared.declared) } else { own };
        let unseen = || Miss {
            reason: "the origin has yet to run it in this form",
            remedy: Remedy::Observe,
        };
        let unsure = match (&analysis.plan, description.clone().filter(|_| analysis.has_run())) {
            (Err(unsure), _) => *unsure,
            (Ok(_), None) => return Err(unseen()),
            (Ok(plan), Some(description)) if !plan.agrees_with(&description) => {
                "it selects more than columns"
            }
            (Ok(plan), Some(description)) => {
                let arguments =
                    Arguments { literals: &prepared.literals, bind, types: &description.types };
                match plan
                    .bind(arguments)
                    .and_then(|query| self.read_sets(plan, &query, standings[1]))
                {
                    Ok(Found::Rows(rows)) => return Ok(Hit { description, rows, unsure: None }),
                    Ok(Found::Missing(lookup)) => {
                        return Err(Miss {
                            reason: "its sets were not held",
                            remedy: Remedy::Load(lookup, standings[1]),
                        });
                    }
                    Err(unsure) => unsure,
                }
            }
        };
        let own = if is_fresh { None } else { Some(description.ok_or_else(unseen)?) };
        let key = result_key(read, own.as_deref())?;
        match self
            .results
            .get(&key, &standings)
            .filter(|kept| own.is_none_or(|own| own == kept.description))
        {
            Some(kept) if kept.ask <= answered => Ok(Hit {
                description: kept.description.clone(),
                rows: kept.rows.clone(),
                unsure: Some(unsure),
            }),
            Some(_) => Err(Miss::for_good("its result was waiting for a mark")),
            None => Err(Miss {
                reason: "its result was new, or a table had changed",
                remedy: Remedy::Keep(key, standings, unsure),
            }),
        }
    }

    /// Starts on a miss's remedy, just before it is passed on. `described` will have its description.
    pub(super) fn watch(
        self: &Arc<Self>,
        read: &Read<'_>,
        remedy: Remedy,
        described: Described,
    ) -> Box<Watch> {
        let mut recording = None;
        match remedy {
            Remedy::Load(lookup, table) => self.fill(lookup, table),
            Remedy::Keep(key, standings, _) if self.results.is_reused(&key) => {
                let expires = standings
                    .iter()
                    .filter_map(|standing| standing.ttl)
                    .min()
                    .map(|ttl| Time::now() + ttl);
                recording =
                    Some(Recording { key, standings, expires, messages: Vec::new(), count: 0 });
            }
            _ => {}
        }
        let (prepared, analysis, is_fresh) =
            (read.prepared.clone(), read.analysis.clone(), read.is_fresh);
        Box::new(Watch {
            prepared,
            analysis,
            described,
            is_fresh,
            started: Instant::now(),
            recording,
            has_notice: false,
        })
    }

    /// Takes in an execution that has succeeded.
    pub(super) fn learn(&self, watch: Watch) {
        let Watch { prepared, analysis, described, is_fresh, started, recording, has_notice } =
            watch;
        prepared.known.count_time(started.elapsed());
        let Some(description) = described.get().filter(|_| !has_notice) else { return };
        // Types that were inferred long ago say nothing of what the same text would get now.
        analysis
            .note_run(if is_fresh { &prepared.declared } else { &description.types }, description);
        if let Some(Recording { key, standings, expires, messages, count }) = recording {
            let (rows, ask) = (
                Rows { messages: messages.into_boxed_slice().into(), count },
                self.context.asks.soon(),
            );
            self.results.keep(
                key,
                Kept { description: description.clone(), rows, standings, ask, expires },
            );
        }
    }
}

impl Watch {
    pub fn see(&mut self, frame: &Frame) {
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
