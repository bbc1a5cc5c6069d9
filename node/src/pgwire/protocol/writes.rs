//! What a session may have written since it was last idle, and so what a reply must wait for.
//!
//! Of most statements nothing is known, so the reply that shows their commit waits for *anything*
//! that the origin has committed, which costs it a check of all definitions. But a transaction of
//! plain statements gets a *tag* just before it commits ([`Tag::QUERY`]). If that finds that it has
//! written, the reply waits for that one commit. If not, it need not wait at all.
//!
//! The tag speaks only for the statements ahead of it in its own transaction. So a later statement,
//! or an error, voids it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rowhouse_sql::Tag;
use rowhouse_sql::wire::{self, Frame};
use rowhouse_types::planted;

use crate::cache::Told;
use crate::query::KnownShape;

/// Of a transaction with more shapes than this, it is not asked what they can reach.
const SHAPES_MAX: usize = 32;

/// What must happen before the client is sent anything more.
pub(in crate::pgwire) struct Wait {
    pub told: Told,
    /// The statements that it is for, if all are plain.
    pub shapes: Option<Vec<Arc<KnownShape>>>,
}

#[derive(Default)]
pub(super) struct Writes {
    is_any: bool,
    /// Whether one of them is not plain.
    is_opaque: bool,
    meets_others: bool,
    shapes: Vec<Arc<KnownShape>>,
    tagging: Tagging,
}

#[derive(Default, Clone, Copy, PartialEq)]
enum Tagging {
    #[default]
    Untagged,
    /// The tag has been sent. This has its row, once that has come.
    Sent(Option<Tag>),
    /// The tagged transaction has committed, and that has been waited for.
    Done,
}

impl Wait {
    pub const FOR_ANYTHING: Self = Self { told: Told::Anything, shapes: None };

    /// Whether waiting for `other` would do for this too.
    pub fn is_within(&self, other: &Self) -> bool {
        let ids =
            |wait: &Self| Some(wait.shapes.as_ref()?.iter().map(|it| it.id).collect::<Vec<_>>());
        other.told == Told::Anything && (other.shapes.is_none() || ids(self) == ids(other))
    }
}

impl Writes {
    pub fn is_any(&self) -> bool {
        self.is_any
    }

    pub fn may_be_tagged(&self) -> bool {
        self.is_any && !self.is_opaque
    }

    /// Whether a tag is on its way, so that the transaction cannot have committed yet.
    pub fn is_tagged(&self) -> bool {
        matches!(self.tagging, Tagging::Sent(_))
    }

    /// Notes a statement that may write. It is `None` if it is not known.
    pub fn add(&mut self, known: Option<&Arc<KnownShape>>) {
        (self.is_any, self.tagging) = (true, Tagging::Untagged);
        let Some(known) = known.filter(|known| known.shape.is_plain) else {
            return self.is_opaque = true;
        };
        self.meets_others |= known.shape.meets_others || !known.calls_meet_nobody.load(Relaxed);
        if self.shapes.len() <= SHAPES_MAX && self.shapes.iter().all(|it| it.id != known.id) {
            self.shapes.push(known.clone());
        }
    }

    pub fn note_tag_sent(&mut self) {
        self.tagging = Tagging::Sent(None);
    }

    pub fn note_tag_row(&mut self, row: &Frame) {
        if self.is_tagged() && !planted!(SkipTag) {
            let tag = wire::cells(row).ok().and_then(|cells| Tag::read(&cells));
            self.tagging = tag.map_or(Tagging::Untagged, |tag| Tagging::Sent(Some(tag)));
        }
    }

    pub fn void_tag(&mut self) {
        self.tagging = Tagging::Untagged;
    }

    /// What a reply must wait for that shows the transaction to have ended, or to have failed.
    pub fn take_wait(&mut self) -> Option<Wait> {
        let told = match self.tagging {
            Tagging::Untagged => self.is_any.then_some(Told::Anything),
            Tagging::Sent(Some(Tag { xid, is_synchronous: true })) => Some(Told::Commit(xid)),
            Tagging::Sent(Some(_)) => Some(Told::Rows),
            Tagging::Sent(None) => (self.meets_others && !planted!(SkipTag)).then_some(Told::Rows),
            Tagging::Done => None,
        };
        if self.is_tagged() {
            self.tagging = Tagging::Done;
        }
        let are_known = !self.is_opaque && self.shapes.len() <= SHAPES_MAX;
        Some(Wait { told: told?, shapes: are_known.then(|| self.shapes.clone()) })
    }
}
