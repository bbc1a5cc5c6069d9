//! One session's protocol state, as a pure state machine: messages in, and bytes and effects out.
//!
//! It guarantees that the client sees just what it would have seen from PostgreSQL, although some
//! of its statements are answered from memory and Rowhouse adds some of its own. That takes three
//! things:
//!
//! - **Order.** A hit is written only when the origin has no reply left to send (`replies`).
//! - **Statements.** A hit on the unnamed statement replaces it for the client, but not in the
//!   origin. So the origin is later told to close its old one, or is sent the new one when it needs
//!   it (`statements`).
//! - **Acknowledgement.** When a reply tells of a commit, the caller is told to wait for every
//!   holder before it sends that reply on. A transaction is tagged where that can go unseen, which
//!   makes the wait cheap or needless (`tagging`, `writes`).
//!
//! The caller does the I/O, and decides what is a hit. The scripts in `scripts/` show whole
//! conversations.

mod custom;
mod execution;
mod output;
mod probes;
mod recipe;
mod replies;
mod statements;
mod tagging;
#[cfg(test)]
mod tests;
mod writes;

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use rowhouse_origin::SessionRules;
use rowhouse_sql::wire::{Bind, CLIENT_TAGS, Description, Frame, Malformed, Parse};
use rowhouse_sql::{Kind, Rows};
use rowhouse_types::invariant;

pub(super) use self::execution::Execution;
use self::execution::Front;
use self::recipe::Recipe;
use self::replies::{Audience, Expected, Replies, Unsynced};
use self::statements::Statements;
pub(super) use self::statements::{Described, Prepared};
use self::tagging::Tagger;
pub(super) use self::writes::Wait;

/// The largest message from a client, before it is authenticated and after.
const STRANGER_BYTES_MAX: usize = 64 << 10;
const CLIENT_BYTES_MAX: usize = 256 << 20;

/// Sees the replies to one execution that is passed on.
pub(super) trait Observer {
    fn see(&mut self, frame: &Frame);

    /// Sees an error that fails or skips its execution. Says whether it is to count as finished even so.
    fn ends_with(&mut self, _error: &Frame) -> bool {
        false
    }

    /// Where the description of its portal is to go, if the client asks for one.
    fn portal(&self) -> Option<Described> {
        None
    }
}

pub(super) struct Protocol<O> {
    /// The bytes that are to be sent each way. The caller removes them as they go.
    pub to_client: Vec<u8>,
    pub to_origin: Vec<u8>,
    /// The client's whole messages that have not been dealt with.
    inbox: VecDeque<Frame>,
    replies: Replies<O>,
    statements: Statements,
    tagger: Tagger,
    /// Set while the unnamed portal is one that was run to its end from memory.
    spent_portal: Option<(Arc<Description>, Bind)>,
    /// Whether the session has released tables for a migration, and has not been idle since.
    has_released: bool,
}

/// What is first in the inbox.
pub(super) enum Next {
    /// Nothing that can be dealt with yet.
    Wait,
    /// A message that needed no decision, and has been dealt with.
    Handled,
    /// An execution, which the caller must [`Protocol::answer`] or [`Protocol::forward_execution`].
    Execution(Execution),
    /// Any other message, which the caller must [`Protocol::forward_message`].
    Message(Frame),
}

/// What the caller must do after some replies.
pub(super) struct Effects<O> {
    /// The observers whose executions have succeeded.
    pub finished: Vec<O>,
    /// If this is set, nothing more may be sent to the client until every holder has caught up.
    pub wait: Option<Wait>,
}

/// Messages in.
impl<O: Observer> Protocol<O> {
    /// `startup` is the session's startup message.
    pub fn new(startup: &[u8]) -> Self {
        let (to_client, to_origin, inbox, statements, tagger, spent_portal) = Default::default();
        let replies = Replies::new(Recipe::new(startup));
        Self {
            to_client,
            to_origin,
            inbox,
            replies,
            statements,
            tagger,
            spent_portal,
            has_released: false,
        }
    }

    /// Moves the client's whole messages from `input` to the inbox.
    pub fn receive_from_client(&mut self, input: &mut BytesMut) -> Result<(), Malformed> {
        let bytes_max = if self.is_authenticated() { CLIENT_BYTES_MAX } else { STRANGER_BYTES_MAX };
        while let Some(&tag) = input.first() {
            if !CLIENT_TAGS.contains(&tag) {
                return Err(Malformed::UnknownTag(tag));
            }
            let Some(frame) = Frame::take(input, bytes_max)? else { break };
            self.inbox.push_back(frame);
        }
        Ok(())
    }

    /// Takes the origin's whole messages from `input`, and queues those that are for the client.
    pub fn receive_from_origin(&mut self, input: &mut BytesMut) -> Result<Effects<O>, Malformed> {
        while let Some(frame) = Frame::take(input, usize::MAX)? {
            if self.replies.take(&frame) {
                // Only the commit's own notices come ahead of a simple query's end.
                let completion = self.replies.completion.take_if(|_| frame.tag() != b'N');
                self.to_client.extend(completion.iter().flat_map(Frame::bytes));
                self.to_client.extend(frame.bytes());
            }
        }
        self.replies.unprepared.drain(..).for_each(|name| _ = self.statements.remove(&name));
        Ok(Effects {
            finished: std::mem::take(&mut self.replies.finished),
            wait: self.replies.wait.take(),
        })
    }

    pub fn next(&mut self) -> Result<Next, Malformed> {
        let Some(frame) = self.inbox.front().cloned() else { return Ok(Next::Wait) };
        let tag = frame.tag();
        if !self.is_authenticated() && !matches!(tag, b'p' | b'X') {
            return Ok(Next::Wait);
        }
        self.replies.is_skipping &= tag != b'S';
        if self.replies.is_skipping && tag != b'X' || self.answer_alone(&frame)? {
            self.inbox.pop_front();
            return Ok(Next::Handled);
        }
        Ok(match Execution::find(&self.inbox)? {
            Front::Incomplete => Next::Wait,
            Front::Execution(execution) => Next::Execution(execution),
            Front::Other => Next::Message(frame),
        })
    }
}

/// What is known of the session.
impl<O: Observer> Protocol<O> {
    pub fn is_authenticated(&self) -> bool {
        self.replies.status != 0
    }

    /// Whether the origin has no reply left to send.
    pub fn is_quiet(&self) -> bool {
        self.replies.is_quiet()
    }

    /// Whether the origin has not begun the transaction that the next statement will be in.
    pub fn is_idle(&self) -> bool {
        self.replies.status == b'I' && self.is_quiet() && self.replies.unsynced == Unsynced::Nothing
    }

    /// Whether there are replies that are worth waiting for.
    pub fn awaits_replies(&self) -> bool {
        !self.replies.is_quiet() && !self.replies.is_lost
    }

    /// Whether the origin would run a query now, and not fail or skip it.
    pub fn is_fit_for_query(&self) -> bool {
        !self.replies.is_skipping && !self.replies.is_lost && self.replies.status != b'E'
    }

    /// Whether the client's messages are being dropped, up to its next `Sync`, because of an error.
    pub fn is_skipping(&self) -> bool {
        self.replies.is_skipping
    }

    /// Whether the server says that it is a standby, whose answers may be older than the stream.
    pub fn is_on_standby(&self) -> bool {
        self.replies.reported.is_standby
    }

    /// Whether the session may have written since it was last idle.
    pub fn has_written(&self) -> bool {
        self.replies.writes.is_any()
    }

    /// Whether its role, search path or settings may have changed since they were last asked for.
    pub fn settings_may_have_changed(&self) -> bool {
        self.replies.may_have_changed
    }

    /// All that its settings have been made from, if that is known and none is being changed.
    pub fn recipe(&self) -> Option<&[u8]> {
        self.replies.recipe.bytes().filter(|_| !self.replies.has_set)
    }

    /// How many times a setting has changed that bears on how a literal is read.
    pub fn setting_changes(&self) -> u64 {
        self.replies.reported.changes
    }

    /// A statement's text, if the origin reads it as Rowhouse does.
    pub fn readable<'a>(&self, text: &'a [u8]) -> Option<&'a str> {
        self.replies.reported.readable(text)
    }

    pub fn statement(&self, name: &[u8]) -> Option<Arc<Prepared>> {
        self.statements.get(name)
    }

    /// Whether it can no longer tell which replies are still to come.
    pub fn is_lost(&self) -> bool {
        self.replies.is_lost
    }

    /// What cancels its running statement, if it is sent on a connection of its own.
    pub fn cancel_request(&self) -> Vec<u8> {
        let key = &self.replies.backend_key;
        let header = [8 + key.len() as u32, 1234 << 16 | 5678].map(u32::to_be_bytes);
        [header.as_flattened(), key].concat()
    }

    pub fn inbox(&self) -> &VecDeque<Frame> {
        &self.inbox
    }
}

/// The caller's decisions.
impl<O: Observer> Protocol<O> {
    /// Says what may be taken for granted from now on.
    pub fn set_rules(&mut self, rules: SessionRules) {
        self.tagger.rules = rules;
    }

    /// Puts another message in place of the first in the inbox.
    pub fn replace_first(&mut self, frame: Frame) {
        self.inbox[0] = frame;
    }

    /// Answers the execution that is first in the inbox from memory. The session must be quiet.
    pub fn answer(
        &mut self,
        execution: &Execution,
        prepared: &Arc<Prepared>,
        description: Arc<Description>,
        rows: &Rows,
    ) {
        invariant!(self.is_quiet(), "a hit would overtake a reply of the origin's");
        execution.put_replies(&description, rows, &mut self.to_client);
        let first = self.inbox.drain(..execution.length).next();
        if execution.is_simple || execution.has_parse {
            let parse = first.filter(|_| execution.has_parse);
            self.statements.replace_unnamed(parse.map(|parse| (parse, prepared.clone())));
        }
        self.statements.has_leftover_portal = self.replies.status == b'T';
        self.spent_portal = (!execution.is_simple).then(|| (description, execution.bind.clone()));
        if execution.is_simple {
            self.say_ready();
        }
    }

    /// Passes on the execution that is first in the inbox, which runs a statement of this `kind`.
    /// `observe` is called when the origin has been sent the statement, but not yet told to run it.
    pub fn forward_execution(
        &mut self,
        execution: &Execution,
        prepared: Option<&Arc<Prepared>>,
        kind: Kind,
        observe: impl FnOnce(&mut Self) -> Option<O>,
    ) -> Result<(), Malformed> {
        if let Some(prepared) = prepared.filter(|_| kind == Kind::Setting) {
            self.replies.recipe.add_statement(prepared, &execution.bind);
        }
        let shape = prepared.map(|prepared| &prepared.known.shape);
        let is_tagged_commit = shape.is_some_and(|shape| shape.is_commit) && self.tag_block();
        if execution.is_simple
            && (is_tagged_commit || kind == Kind::Write && self.may_tag_alone(shape))
        {
            return self.send_query_in_steps(prepared, kind);
        }
        if execution.has_parse {
            self.pass_message(prepared, &mut None)?;
        }
        let mut observer = observe(self);
        self.will_run(prepared, kind);
        let unsynced = self.replies.unsynced;
        for _ in usize::from(execution.has_parse)..execution.length {
            self.pass_message(None, &mut observer)?;
        }
        // An extra `Sync` after `BEGIN` commits nothing, so a hit may still follow it.
        if kind == Kind::Begin && !execution.is_simple && unsynced < Unsynced::Work {
            self.replies.unsynced = Unsynced::Preparations;
        }
        Ok(())
    }

    /// Passes on the message that is first in the inbox. `prepared` is the statement that it parses
    /// or binds, and `kind` is that statement's.
    pub fn forward_message(
        &mut self,
        prepared: Option<&Arc<Prepared>>,
        kind: Kind,
    ) -> Result<(), Malformed> {
        match self.inbox[0].tag() {
            // Its portal is not followed, so whatever it may do is counted from here.
            b'B' => {
                self.will_run(prepared, kind);
                self.replies.unsynced = Unsynced::Work;
                if kind == Kind::Setting {
                    self.replies.recipe.give_up();
                }
            }
            b'E' if self.replies.has_set => self.replies.may_have_changed = true,
            _ => {}
        }
        self.pass_message(prepared, &mut None)
    }

    /// Passes on whatever is left in the inbox of a client that has gone.
    pub fn forward_rest(&mut self) {
        std::mem::take(&mut self.inbox).iter().for_each(|frame| self.send_unanswered(frame));
    }

    /// Makes the origin send the replies that it has, by adding a `Sync` if need be. Returns false
    /// if that `Sync` would change what the client's messages do, by committing part of its work.
    pub fn flush_replies(&mut self) -> bool {
        if self.replies.unsynced == Unsynced::Preparations {
            self.send(&Frame::new(b'S', |_| ()), Expected::Ready, Audience::Rowhouse);
            return true;
        }
        self.replies.unsynced == Unsynced::Nothing
    }

    /// Restarts the origin's count of the session's idle time, unless the session is busy there.
    pub fn keep_alive(&mut self) {
        if self.is_quiet()
            && self.replies.unsynced == Unsynced::Nothing
            && !self.replies.is_skipping
            && !self.replies.is_lost
        {
            self.send(&Frame::new(b'S', |_| ()), Expected::Ready, Audience::Rowhouse);
        }
    }

    /// Keeps the origin from counting idle time, until [`Protocol::tidy_up`] or the next `Sync`.
    pub fn stop_idle_timeouts(&mut self) {
        // Otherwise it is not counting.
        if self.replies.unsynced == Unsynced::Nothing && self.is_authenticated() {
            self.send_unanswered(&Frame::new(b'H', |_| ()));
            self.replies.are_timeouts_stopped = true;
        }
    }

    /// Undoes what was only for the time of a statement. Call it before waiting for the client.
    pub fn tidy_up(&mut self) {
        if self.has_released && self.is_idle() && self.is_fit_for_query() {
            self.end_release();
        }
        if self.replies.are_timeouts_stopped {
            self.keep_alive();
        }
    }

    /// Has the origin describe a statement, unless it has done so under the analysis with this id.
    pub fn describe(&mut self, name: &[u8], prepared: &Prepared, analysis: u64) -> Described {
        let is_awaited = !self.replies.is_quiet();
        let known = prepared.description(analysis).filter(|it| is_awaited || it.get().is_some());
        known.unwrap_or_else(|| {
            self.send_unsent(name);
            let described = self.send_describe(name);
            *prepared.described.lock() = Some((analysis, described.clone()));
            described
        })
    }

    /// Has the origin parse and describe the `Query` or `Parse` that is first in the inbox, without
    /// running it. Either of those replaces the unnamed statement, so nothing of the client's is
    /// lost.
    pub fn describe_first(&mut self) -> Result<Described, Malformed> {
        let first = self.inbox[0].clone();
        let parse = match first.tag() {
            b'Q' => Parse { text: first.text()?, ..Parse::default() }.frame(),
            _ => first,
        };
        self.statements.remove(b"");
        self.send(&parse, Expected::Parse(Bytes::new()), Audience::ClientIfError);
        Ok(self.send_describe(b""))
    }

    /// Says whether the origin has refused to describe the execution that is first in the inbox.
    /// The client then has that error, and the execution is over.
    pub fn take_refusal(&mut self) -> bool {
        let is_refused = self.replies.is_skipping;
        // Other messages are skipped up to the client's `Sync`, but a simple query has none.
        if is_refused && self.inbox[0].tag() == b'Q' {
            self.replies.is_skipping = false;
            self.inbox.pop_front();
            self.say_ready();
        }
        is_refused
    }
}
