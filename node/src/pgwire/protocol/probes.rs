//! Rowhouse's own questions to the origin's session. The client sees nothing of them.
//!
//! Each is asked only while the session is quiet. They use statements and portals with names of their
//! own, and so leave the client's unnamed ones alone. Inside a transaction each has a savepoint, so that
//! the transaction goes on even if the question is refused, is cancelled or takes too long.

use bytes::Bytes;
use rowhouse_sql::wire::{Bind, Frame, Object, Parse};
use rowhouse_sql::{Assignment, Environment, Sample, migration};

use super::replies::{Audience, Expected};
use super::{Observer, Protocol};

const OWN_NAME: &[u8] = b"rowhouse settings";
pub(super) const SAMPLE_NAME: &[u8] = b"rowhouse sample";

const SAVEPOINT: &str = "savepoint \"rowhouse question\"";
const UNDO: &str = "rollback to savepoint \"rowhouse question\"";
const FORGET: &str = "release savepoint \"rowhouse question\"";

impl<O: Observer> Protocol<O> {
    /// Asks for the session's role, search path and settings.
    pub fn query_settings(&mut self, text: &str) {
        self.guarded(|this| this.run_own(text, Vec::new()));
        self.note_settings_known();
    }

    /// Asks for a digest of the settings that it had when they were last found out, unless it may have
    /// others by now. Says whether it has asked.
    pub fn query_digest(&mut self, role: &str, watched: &str) -> bool {
        let may_ask = !self.replies.may_have_new_settings;
        if may_ask {
            let values = [role, watched].map(|it| Some(it.to_owned().into())).into();
            self.guarded(|this| this.run_own(Environment::DIGEST_QUERY, values));
        }
        may_ask
    }

    /// Notes that the session's settings have been found out.
    pub fn note_settings_known(&mut self) {
        (self.replies.may_have_changed, self.replies.may_have_new_settings) = (false, false);
        self.replies.custom.forget();
    }

    /// Asks for the values of some custom settings.
    pub fn query_custom(&mut self, names: &[String]) {
        let calls: Vec<_> = (1..=names.len())
            .map(|at| format!("pg_catalog.current_setting(${at}, true)"))
            .collect();
        let values = names.iter().map(|name| Some(name.clone().into())).collect();
        self.guarded(|this| this.run_own(&format!("select {}", calls.join(", ")), values));
    }

    /// The value of a custom setting, if it is known.
    pub fn custom(&self, name: &str) -> Option<Option<String>> {
        self.replies.custom.get(name)
    }

    pub fn learn_custom(&mut self, name: &str, value: Option<String>) {
        self.replies.custom.learn(name, value);
    }

    /// Follows assignments to custom settings that are about to be sent. Says whether it could.
    pub fn assign_custom(&mut self, assignments: Vec<Assignment>) -> bool {
        let is_in_block = self.replies.is_settled() && self.replies.is_in_block;
        let custom = &mut self.replies.custom;
        let has_room = custom.has_room();
        assignments.into_iter().filter(|_| has_room).for_each(|it| custom.assign(it, is_in_block));
        has_room
    }

    /// Has the origin parse a query and send its tree, if need be under another search path. Nothing
    /// is run.
    pub fn query_tree(&mut self, text: &str, types: &[u32], search_path: Option<&str>) {
        let parse = Parse { name: SAMPLE_NAME, text: text.as_bytes(), types: types.to_vec() };
        self.guarded(|this| {
            this.run_own(Sample::PREPARATION, vec![search_path.map(|path| path.to_owned().into())]);
            let parsed = Expected::Parse(Bytes::from_static(SAMPLE_NAME));
            this.send(&parse.frame(), parsed, Audience::Rowhouse);
            let close = Object::Statement(SAMPLE_NAME).frame(b'C');
            this.send(&close, Expected::Completion, Audience::Rowhouse);
            // It is undone before the `Sync` too, or that would report the search path to the client.
            if this.replies.is_in_block {
                this.run_own(UNDO, Vec::new());
            }
        });
    }

    /// The row, the tree or the error that the last question has been given.
    pub fn take_own_reply(&mut self) -> Option<Frame> {
        self.replies.own_reply.take()
    }

    /// Sends a release, unless the origin would not run it. Says whether it has. This one may come
    /// in the middle of the client's batch.
    pub fn release_tables(&mut self, release: &migration::Release) -> bool {
        let is_in_the_way = release.must_be_outside_transaction && self.replies.is_in_block;
        let may_send =
            self.is_fit_for_query() && !is_in_the_way && !self.tagger.rules.lacks_plpgsql;
        if may_send {
            self.run_for(Audience::ClientIfError, &release.statement, Vec::new());
        }
        may_send
    }

    /// Has the released tables given back when the session is next idle.
    pub fn note_released(&mut self) {
        self.has_released = true;
    }

    pub(super) fn end_release(&mut self) {
        self.has_released = false;
        self.run_own(&migration::end_of_release(), Vec::new());
        self.flush_replies();
    }

    /// Inside a transaction, undoes whatever `ask` does, an error included.
    fn guarded(&mut self, ask: impl FnOnce(&mut Self)) {
        if !self.replies.is_in_block {
            return ask(self);
        }
        self.run_own(SAVEPOINT, Vec::new());
        ask(self);
        // After an error, the origin skips all up to here.
        self.flush_replies();
        // A question that has failed leaves its portal behind, and the next needs that name.
        self.send(&Object::Portal(OWN_NAME).frame(b'C'), Expected::Completion, Audience::Rowhouse);
        self.run_own(UNDO, Vec::new());
        self.run_own(FORGET, Vec::new());
    }

    fn run_own(&mut self, text: &str, values: Vec<Option<Bytes>>) {
        self.run_for(Audience::Rowhouse, text, values);
    }

    fn run_for(&mut self, audience: Audience, text: &str, values: Vec<Option<Bytes>>) {
        let (name, close) = (Bytes::from_static(OWN_NAME), Object::Statement(OWN_NAME).frame(b'C'));
        let parse = Parse { name: OWN_NAME, text: text.as_bytes(), types: Vec::new() };
        let bind =
            Bind { portal: name.clone(), statement: name.clone(), values, ..Bind::default() };
        for (frame, expected) in [
            (close.clone(), Expected::Completion),
            (parse.frame(), Expected::Parse(name)),
            (bind.frame(), Expected::Completion),
            (Frame::execute(OWN_NAME), Expected::Execution(None)),
            (Object::Portal(OWN_NAME).frame(b'C'), Expected::Completion),
            (close, Expected::Completion),
        ] {
            self.send(&frame, expected, audience);
        }
        self.replies.own_reply = None;
    }
}
