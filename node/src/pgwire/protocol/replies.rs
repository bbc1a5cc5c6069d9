//! The replies that the origin still has to send, the state that it is in, and when a reply must
//! wait.
//!
//! PostgreSQL answers messages in order. So every message that is sent to it leaves an [`Expected`]
//! in a queue here, and each reply is matched with the oldest. After an error it skips everything
//! up to the next `Sync`, and the queue does the same.

use std::collections::VecDeque;

use bytes::Bytes;
use rowhouse_sql::Kind;
use rowhouse_sql::wire::{self, Description, Frame};

use super::Observer;
use super::custom::Custom;
use super::probes::SAMPLE_NAME;
use super::recipe::Recipe;
use super::statements::{Described, Prepared};
use super::writes::{Wait, Writes};

/// The reply to one message.
pub(super) enum Expected<O> {
    /// For the statement with this name.
    Parse(Bytes),
    /// For a `Bind` or a `Close`.
    Completion,
    Description(Option<Described>),
    Execution(Option<O>),
    /// For the tag of a transaction.
    Tag,
    /// All of a simple query's, up to `ReadyForQuery`.
    Query(Option<O>),
    Ready,
    /// No reply: the client has ended a `COPY` here.
    CopyEnd,
}

/// Who gets a reply.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Audience {
    Client,
    /// Rowhouse added the message before one of the client's, which would have failed the same way.
    ClientIfError,
    /// The message is part of a simple query of the client's, which has been sent in the extended
    /// protocol. The client gets what a simple query would have given.
    SimpleClient,
    Rowhouse,
}

/// What has been sent since the last `Sync`.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Unsynced {
    Nothing,
    /// Only messages after which an extra `Sync` would change nothing.
    Preparations,
    Work,
}

pub(super) struct Replies<O> {
    expected: VecDeque<(Expected<O>, Audience)>,
    pub unsynced: Unsynced,
    /// From the last `ReadyForQuery`: `I`, `T` or `E`. Zero until the client is authenticated.
    pub status: u8,
    /// Since the session was last idle: what it may have written, and whether it changed a setting.
    pub writes: Writes,
    pub has_set: bool,
    /// Set when the session's role, search path or settings may have changed.
    pub may_have_changed: bool,
    /// Set when it may have settings that it had not before, as it has once it loads an extension.
    pub may_have_new_settings: bool,
    /// Set when the client must hear nothing more until every holder has caught up.
    pub wait: Option<Wait>,
    /// Whether all since the last `Sync` is one implicit transaction of plain statements, and all
    /// earlier writes have been waited for.
    pub is_plain_batch: bool,
    /// Whether a `Flush` has stopped the origin's idle timeouts, and nothing has started them again.
    pub are_timeouts_stopped: bool,
    /// How many errors the origin has sent.
    pub errors: u64,
    /// After an error, the client's messages are dropped up to its next `Sync`.
    pub is_skipping: bool,
    /// Whether a reply has come that was not expected. Nothing is then answered from memory again.
    pub is_lost: bool,
    /// The statements whose `Parse` has failed or been skipped.
    pub unprepared: Vec<Bytes>,
    /// The row, the tree or the error that Rowhouse's own question got.
    pub own_reply: Option<Frame>,
    pub reported: Reported,
    /// The process id and the secret by which the session's statements can be cancelled.
    pub backend_key: Vec<u8>,
    pub recipe: Recipe,
    pub custom: Custom,
    /// The observers whose executions have succeeded.
    pub finished: Vec<O>,
    /// The end of a simple query's statement, which PostgreSQL would send only after the commit.
    pub completion: Option<Frame>,
    pub is_in_block: bool,
    /// Whether the client has learned nothing since an error, which has waited already.
    has_only_failed: bool,
    is_copying: bool,
    types: Vec<u32>,
}

/// What the origin has reported of its settings.
#[derive(Default)]
pub(super) struct Reported {
    /// How many times one has changed that bears on how a literal is read.
    pub changes: u64,
    pub is_standby: bool,
    has_standard_strings: bool,
    is_utf8: bool,
}

impl Reported {
    /// The text, if the origin reads it as the `sql` crate does.
    pub fn readable<'a>(&self, text: &'a [u8]) -> Option<&'a str> {
        let is_plain = (self.has_standard_strings || !text.contains(&b'\\'))
            && (self.is_utf8 || text.is_ascii());
        str::from_utf8(text).ok().filter(|_| is_plain)
    }

    fn note(&mut self, name: &[u8], value: &[u8]) {
        match name {
            b"standard_conforming_strings" => self.has_standard_strings = value == b"on",
            b"client_encoding" => self.is_utf8 = value == b"UTF8",
            b"in_hot_standby" => self.is_standby = value == b"on",
            _ => {}
        }
        self.changes += u64::from(!matches!(
            name,
            b"application_name" | b"is_superuser" | b"session_authorization"
        ));
    }
}

impl<O: Observer> Replies<O> {
    /// Authentication ends as a `Sync` does.
    pub fn new(recipe: Recipe) -> Self {
        Self {
            backend_key: Vec::new(),
            expected: [(Expected::Ready, Audience::Client)].into(),
            unsynced: Unsynced::Nothing,
            status: 0,
            writes: Writes::default(),
            has_set: false,
            may_have_changed: false,
            may_have_new_settings: false,
            wait: None,
            is_plain_batch: false,
            are_timeouts_stopped: false,
            errors: 0,
            is_skipping: false,
            is_lost: false,
            unprepared: Vec::new(),
            own_reply: None,
            reported: Reported::default(),
            recipe,
            custom: Custom::default(),
            finished: Vec::new(),
            completion: None,
            is_in_block: false,
            has_only_failed: false,
            is_copying: false,
            types: Vec::new(),
        }
    }

    pub fn is_quiet(&self) -> bool {
        self.expected.is_empty()
    }

    /// Whether the state of the session's transaction is known: it has no statement yet to end.
    pub fn is_settled(&self) -> bool {
        let prepares = |(expected, _): &(Expected<O>, _)| {
            matches!(expected, Expected::Parse(_) | Expected::Completion | Expected::Description(_))
        };
        self.unsynced < Unsynced::Work && !self.is_lost && self.expected.iter().all(prepares)
    }

    pub fn expect(&mut self, expected: Expected<O>, audience: Audience) {
        match expected {
            Expected::Ready if self.is_copying => return,
            Expected::CopyEnd if std::mem::take(&mut self.is_copying) || self.is_quiet() => return,
            Expected::Ready | Expected::Query(_) => {
                (self.unsynced, self.is_plain_batch) = (Unsynced::Nothing, false);
                self.are_timeouts_stopped = false;
            }
            _ if self.unsynced == Unsynced::Nothing => self.unsynced = Unsynced::Preparations,
            _ => {}
        }
        self.expected.push_back((expected, audience));
    }

    /// Notes that a statement of this kind is about to be sent, to be run.
    pub fn will_run(&mut self, prepared: Option<&Prepared>, kind: Kind) {
        let known = prepared.map(|prepared| &prepared.known);
        self.is_plain_batch |= self.is_settled() && !self.is_in_block && !self.writes.is_any();
        self.is_plain_batch &= known.is_some_and(|known| known.shape.is_plain);
        if kind == Kind::Write {
            self.writes.add(known);
        }
        if kind == Kind::Write || kind == Kind::End && self.has_set {
            self.recipe.give_up();
        }
        let is_ordinary = known.is_some_and(|it| {
            it.shape.is_cursor || it.shape.is_plain && !it.shape.mentions("set_config")
        });
        self.may_have_new_settings |= matches!(kind, Kind::Write | Kind::Setting) && !is_ordinary;
        if kind == Kind::End {
            self.custom.note_end();
        }
        self.has_set |= matches!(kind, Kind::Write | Kind::Setting);
        self.may_have_changed |=
            matches!(kind, Kind::Write | Kind::Setting) || kind == Kind::End && self.has_set;
        if kind != Kind::Begin {
            self.unsynced = Unsynced::Work;
        }
    }

    /// Takes in a reply, and says whether the client gets it.
    pub fn take(&mut self, frame: &Frame) -> bool {
        let audience = self.expected.front().map_or(Audience::Client, |(_, audience)| *audience);
        match frame.tag() {
            b'S' => {
                frame
                    .setting()
                    .into_iter()
                    .for_each(|(name, value)| self.reported.note(name, value));
                self.recipe.add_report(frame);
                self.may_have_changed = true;
                return true;
            }
            b'K' => {
                self.backend_key = frame.body().to_vec();
                return true;
            }
            // A listener will read what it is told of.
            b'A' => {
                self.wait = Some(Wait::FOR_ANYTHING);
                return true;
            }
            b'E' => return self.take_error(frame, audience),
            b'Z' => self.take_ready(frame),
            b'G' => self.begin_copy(),
            b'C' | b'I' | b's' => self.take_end(frame),
            _ => self.take_part(frame, audience),
        }
        match (audience, frame.tag()) {
            (Audience::SimpleClient, b'C') => self.completion = Some(frame.clone()),
            (Audience::SimpleClient, b'1' | b'2' | b'n') => {}
            (Audience::SimpleClient | Audience::Client, _) => return true,
            _ => {}
        }
        self.is_lost
    }

    fn take_part(&mut self, frame: &Frame, audience: Audience) {
        match (frame.tag(), self.expected.front_mut().map(|(expected, _)| expected)) {
            (b'1', Some(Expected::Parse(_))) | (b'2' | b'3', Some(Expected::Completion)) => {
                drop(self.expected.pop_front())
            }
            (b't', Some(Expected::Description(_))) => {
                self.types = frame.types().unwrap_or_default()
            }
            (b'T' | b'n', Some(Expected::Description(described))) => {
                if let (Some(described), Ok(fields)) = (described, frame.fields()) {
                    described.get_or_init(|| {
                        Description { types: std::mem::take(&mut self.types), fields }.into()
                    });
                }
                self.expected.pop_front();
            }
            (b'1' | b'2' | b'3' | b't' | b'n', _) => self.is_lost = true,
            (b'D', Some(Expected::Tag)) => self.writes.note_tag_row(frame),
            (b'N', Some(Expected::Parse(name)))
                if audience == Audience::Rowhouse && name == SAMPLE_NAME =>
            {
                self.own_reply = Some(frame.clone())
            }
            (b'D', _) if audience == Audience::Rowhouse => self.own_reply = Some(frame.clone()),
            (_, Some(Expected::Execution(Some(observer)) | Expected::Query(Some(observer)))) => {
                observer.see(frame)
            }
            _ => {}
        }
    }

    /// The end of one statement, which a client can take as its acknowledgement.
    fn take_end(&mut self, frame: &Frame) {
        if self.expected.pop_front_if(|(expected, _)| matches!(expected, Expected::Tag)).is_some() {
            return;
        }
        let tag = frame.text().unwrap_or_default();
        match tag {
            b"BEGIN" | b"START TRANSACTION" => self.is_in_block = true,
            b"COMMIT" | b"ROLLBACK" | b"PREPARE TRANSACTION" => self.is_in_block = false,
            _ => {}
        }
        self.has_only_failed &= tag == b"ROLLBACK";
        if tag == b"ROLLBACK" {
            self.writes.void_tag();
        }
        // A tag that follows its statement is ahead of the commit.
        if self.has_left_a_write() && (!self.writes.is_tagged() || tag == b"COMMIT") {
            self.wait_for_writes();
        }
        match self.expected.front_mut() {
            Some((Expected::Execution(observer) | Expected::Query(observer), _)) => {
                observer.iter_mut().for_each(|observer| observer.see(frame));
                self.finished.extend(observer.take());
                self.expected
                    .pop_front_if(|(expected, _)| matches!(expected, Expected::Execution(_)));
            }
            _ => self.is_lost = true,
        }
    }

    fn take_error(&mut self, frame: &Frame, audience: Audience) -> bool {
        (self.has_only_failed, self.is_copying) = (self.writes.is_any(), false);
        (self.completion, self.is_plain_batch, self.errors) = (None, false, self.errors + 1);
        if self.has_set {
            self.recipe.give_up();
        }
        self.custom.forget();
        // A duplicate key tells of another's commit, and a procedure may commit before it fails.
        self.writes.void_tag();
        self.wait_for_writes();
        let observer = self.expected.iter_mut().find_map(|(expected, _)| match expected {
            Expected::Execution(observer) | Expected::Query(observer) => Some(observer),
            _ => None,
        });
        self.finished.extend(observer.and_then(|it| it.take_if(|it| it.ends_with(frame))));
        let is_client_sync = |(expected, audience): &(Expected<O>, Audience)| {
            matches!(expected, Expected::Ready) && *audience == Audience::Client
        };
        if self
            .expected
            .front()
            .is_some_and(|(expected, _)| !matches!(expected, Expected::Ready | Expected::Query(_)))
        {
            while let Some((expected, _)) =
                self.expected.pop_front_if(|(expected, _)| !matches!(expected, Expected::Ready))
            {
                if let Expected::Parse(name) = expected {
                    self.unprepared.push(name);
                }
            }
            if self.is_quiet() {
                self.unsynced = Unsynced::Work;
            }
            self.is_skipping |= audience != Audience::Rowhouse
                && !self.expected.front().is_some_and(is_client_sync);
        }
        if audience == Audience::Rowhouse {
            self.own_reply = Some(frame.clone());
        }
        audience != Audience::Rowhouse || wire::error_field(frame, b'V') != Some(b"ERROR")
    }

    fn take_ready(&mut self, frame: &Frame) {
        let was_expected = self
            .expected
            .pop_front_if(|(expected, _)| matches!(expected, Expected::Ready | Expected::Query(_)))
            .is_some();
        self.is_lost |= !was_expected;
        // The end of a `COPY` that had failed already.
        while self
            .expected
            .pop_front_if(|(expected, _)| matches!(expected, Expected::CopyEnd))
            .is_some()
        {}
        self.status = frame.body().first().copied().unwrap_or(b'E');
        self.is_in_block = self.status != b'I';
        if self.is_lost {
            self.wait = Some(Wait::FOR_ANYTHING);
        } else if self.has_left_a_write() {
            self.wait_for_writes();
        }
        if !self.is_in_block && self.is_quiet() {
            self.may_have_changed |= self.has_set;
            self.custom.note_idle();
            (self.writes, self.has_set) = Default::default();
        }
    }

    /// Even a transaction that is rolled back has seen others' commits, which the session must not
    /// lose sight of when it is answered from memory again.
    fn has_left_a_write(&self) -> bool {
        self.writes.is_any() && !self.is_in_block && !self.has_only_failed
    }

    fn wait_for_writes(&mut self) {
        self.wait = match (self.wait.take(), self.writes.take_wait()) {
            (Some(earlier), Some(later)) if !earlier.is_within(&later) => Some(Wait::FOR_ANYTHING),
            (earlier, later) => later.or(earlier),
        };
    }

    /// While it takes a `COPY`, the origin ignores any `Sync`.
    fn begin_copy(&mut self) {
        let end =
            self.expected.iter().position(|(expected, _)| matches!(expected, Expected::CopyEnd));
        let after = self.expected.split_off(end.map_or(self.expected.len(), |end| end + 1));
        self.expected
            .retain(|(expected, _)| !matches!(expected, Expected::Ready | Expected::CopyEnd));
        self.expected.extend(after);
        self.is_copying = end.is_none();
        if self.is_copying && matches!(self.expected.front(), Some((Expected::Execution(_), _))) {
            self.unsynced = Unsynced::Work;
        }
    }
}
