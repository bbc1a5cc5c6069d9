//! Follows a read that is passed on, and learns what it can from the origin's replies.

use std::sync::Arc;

use rowhouse_sql::wire::{Description, Frame};
use tokio::time::Instant;

use super::Port;
use super::analysis::Analysis;
use super::comparing::Comparison;
use super::keeping::Recording;
use super::memory::Read;
use super::protocol::{Described, Observer, Prepared};

pub(super) struct Observation {
    prepared: Arc<Prepared>,
    analysis: Arc<Analysis>,
    described: Described,
    portal: Described,
    has_text: bool,
    started: Instant,
    rows: RowsFor,
    has_notice: bool,
}

/// What the origin's rows are wanted for, besides the client.
#[derive(Default)]
pub(super) enum RowsFor {
    #[default]
    Nothing,
    Keeping(Box<Recording>),
    Comparing(Box<Comparison>),
}

impl Observation {
    /// `described` will receive the statement's description.
    pub fn new(read: &Read<'_>, rows: RowsFor, described: Described) -> Box<Self> {
        Box::new(Self {
            prepared: read.prepared.clone(),
            analysis: read.analysis.clone(),
            described,
            portal: Described::default(),
            has_text: read.has_text,
            started: Instant::now(),
            rows,
            has_notice: false,
        })
    }
}

impl Observer for Box<Observation> {
    fn portal(&self) -> Option<Described> {
        (!matches!(self.rows, RowsFor::Nothing)).then(|| self.portal.clone())
    }

    fn see(&mut self, frame: &Frame) {
        match (frame.tag(), &mut self.rows) {
            (b'T', _) => {
                if let Ok(fields) = frame.fields() {
                    drop(self.described.set(Description { types: Vec::new(), fields }.into()));
                }
            }
            (b'D', RowsFor::Comparing(comparison)) => comparison.see_row(frame),
            (b'D', RowsFor::Keeping(recording)) => {
                if !recording.add_row(frame) {
                    self.rows = RowsFor::Nothing;
                }
            }
            (b's', RowsFor::Keeping(_)) => self.rows = RowsFor::Nothing,
            (b'D' | b'C' | b's', _) => {}
            _ => self.has_notice = true,
        }
    }

    fn ends_with(&mut self, error: &Frame) -> bool {
        match &mut self.rows {
            RowsFor::Comparing(comparison) => comparison.see_error(error),
            _ => false,
        }
    }
}

impl Port {
    /// Takes in an execution that has succeeded, or a comparison that has been refused.
    pub(super) fn learn(self: &Arc<Self>, observation: Observation) {
        let Observation {
            prepared,
            analysis,
            described,
            portal,
            has_text,
            started,
            rows,
            has_notice,
        } = observation;
        let cost = started.elapsed();
        self.metrics.origin_seconds.observe(cost.as_secs_f64());
        let recording = match rows {
            RowsFor::Comparing(comparison) => {
                return self.compare(*comparison, portal.get().or(described.get()).map(|it| &**it));
            }
            RowsFor::Keeping(recording) => Some(*recording),
            RowsFor::Nothing => None,
        };
        let Some(description) = described.get().filter(|_| !has_notice) else { return };
        // A portal is described by its plan, which for some values has other type modifiers.
        let recording =
            recording.filter(|_| portal.get().is_none_or(|it| it.fields == description.fields));
        // Types that were inferred long ago say nothing of what the same text would get now.
        let description = analysis
            .note_run(if has_text { &prepared.declared } else { &description.types }, description);
        recording.into_iter().for_each(|recording| self.keep(recording, description.clone(), cost));
    }
}
