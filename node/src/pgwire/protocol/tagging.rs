//! Adds a tag to a transaction, wherever the client cannot tell and nothing can go wrong by it.
//!
//! Preparing the tag costs the origin a third as much as a small write, so a session that repeats
//! its writes keeps it prepared. If the tag were then deallocated, the next transaction would fail.
//! So it is closed ahead of any statement that could drop it or show it, and of any that is new.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use rowhouse_origin::SessionRules;
use rowhouse_sql::wire::{Bind, Frame, Malformed, Object, Parse};
use rowhouse_sql::{Kind, Shape, Tag};

use super::replies::{Audience, Expected};
use super::{Observer, Prepared, Protocol};

const TAG_NAME: &[u8] = b"rowhouse tag";

/// A session keeps its tag prepared once it has sent this many.
const TAGS_TO_KEEP: u32 = 8;

/// The messages that are the same each time. The tag takes the unnamed portal, of which the
/// client's next message or the end of the transaction would dispose anyway.
struct Messages {
    close_tag: Frame,
    parse_tag: Frame,
    bind_tag: Frame,
    bind: Frame,
    describe: Frame,
    execute: Frame,
    sync: Frame,
}

static MESSAGES: LazyLock<Messages> = LazyLock::new(|| Messages {
    close_tag: Object::Statement(TAG_NAME).frame(b'C'),
    parse_tag: Parse { name: TAG_NAME, text: Tag::QUERY.as_bytes(), types: Vec::new() }.frame(),
    bind_tag: Bind { statement: Bytes::from_static(TAG_NAME), ..Bind::default() }.frame(),
    bind: Bind::default().frame(),
    describe: Object::Portal(b"").frame(b'D'),
    execute: Frame::execute(b""),
    sync: Frame::new(b'S', |_| ()),
});

#[derive(Default)]
pub(super) struct Tagger {
    pub rules: SessionRules,
    /// How many tags have been sent since a statement that could drop the prepared one.
    run: u32,
    /// Whether the origin may have the tag prepared, and if so, how many errors it had sent before.
    /// After another, the `Parse` may have been skipped.
    prepared: Option<u64>,
}

impl<O: Observer> Protocol<O> {
    /// Closes the prepared tag, unless this statement is sure to leave it alone.
    pub(super) fn guard_tag(&mut self, prepared: Option<&Prepared>, kind: Kind) {
        let is_safe = prepared.is_some_and(|Prepared { known, .. }| match kind {
            Kind::Begin | Kind::End => true,
            _ if !known.shape.is_plain || known.shape.mentions("pg_prepared_statements") => false,
            _ => kind == Kind::Query || self.tagger.rules.keeps_statements && known.is_frequent(),
        });
        if !is_safe {
            self.tagger.run = 0;
            if self.tagger.prepared.take().is_some() {
                self.send(&MESSAGES.close_tag, Expected::Completion, Audience::ClientIfError);
            }
        }
    }

    /// Tags the transaction block ahead of its `COMMIT`, if it is known to be healthy. Says whether
    /// it did.
    pub(super) fn tag_block(&mut self) -> bool {
        let replies = &self.replies;
        replies.is_settled() && replies.is_in_block && replies.status == b'T' && self.tag()
    }

    /// Tags the implicit transaction that a `Sync` is about to commit.
    pub(super) fn tag_batch(&mut self) {
        if self.replies.is_plain_batch {
            self.tag();
        }
    }

    /// Whether a simple query would be a transaction by itself, and one that can be tagged.
    pub(super) fn may_tag_alone(&self, shape: Option<&Shape>) -> bool {
        let replies = &self.replies;
        self.tagger.rules.allows_tags
            && shape.is_some_and(|shape| shape.is_plain && shape.parameters == 0)
            && replies.is_quiet()
            && replies.is_settled()
            && !replies.is_in_block
            && !replies.writes.is_any()
    }

    /// Sends the simple query that is first in the inbox by the extended protocol, in which another
    /// statement can share its transaction without its text being changed.
    pub(super) fn send_query_in_steps(
        &mut self,
        prepared: Option<&Arc<Prepared>>,
        kind: Kind,
    ) -> Result<(), Malformed> {
        let parse = Parse { text: self.inbox[0].text()?, ..Parse::default() }.frame();
        self.inbox.pop_front();
        (self.spent_portal, self.statements.has_leftover) = (None, false);
        self.statements.remove(b"");
        self.will_run(prepared, kind);
        for (frame, expected) in [
            (&parse, Expected::Parse(Bytes::new())),
            (&MESSAGES.bind, Expected::Completion),
            (&MESSAGES.describe, Expected::Description(None)),
            (&MESSAGES.execute, Expected::Execution(None)),
        ] {
            self.send(frame, expected, Audience::SimpleClient);
        }
        self.tag_batch();
        self.send(&MESSAGES.sync, Expected::Ready, Audience::Client);
        // A simple query leaves no unnamed statement.
        self.statements.has_leftover = true;
        Ok(())
    }

    fn tag(&mut self) -> bool {
        if !self.tagger.rules.allows_tags || !self.replies.writes.may_be_tagged() {
            return false;
        }
        let (errors, audience) = (self.replies.errors, Audience::ClientIfError);
        if self.tagger.prepared != Some(errors) {
            self.send(&MESSAGES.close_tag, Expected::Completion, audience);
            self.send(&MESSAGES.parse_tag, Expected::Parse(Bytes::from_static(TAG_NAME)), audience);
        }
        self.send(&MESSAGES.bind_tag, Expected::Completion, audience);
        self.send(&MESSAGES.execute, Expected::Tag, audience);
        self.tagger.run = self.tagger.run.saturating_add(1);
        self.tagger.prepared = (self.tagger.run >= TAGS_TO_KEEP).then_some(errors);
        if self.tagger.prepared.is_none() {
            self.send(&MESSAGES.close_tag, Expected::Completion, audience);
        }
        self.replies.writes.note_tag_sent();
        true
    }
}
