//! Rowhouse's own questions to the origin's session. The client sees nothing of them.
//!
//! Each is asked only while the session is quiet. They use statements and portals with names of their
//! own, and so leave the client's unnamed ones alone.

use bytes::Bytes;
use rowhouse_sql::wire::{Bind, Frame, Object, Parse};
use rowhouse_sql::{Assignment, Environment, Sample};

use super::replies::{Audience, Expected};
use super::{Observer, Protocol};

const OWN_NAME: &[u8] = b"rowhouse settings";
pub(super) const SAMPLE_NAME: &[u8] = b"rowhouse sample";

impl<O: Observer> Protocol<O> {
    /// Asks for the session's role, search path and settings.
    pub fn query_settings(&mut self, text: &str) {
        self.run_own(text, Vec::new());
        self.note_settings_known();
    }

    /// Asks for a digest of the settings that it had when they were last found out, unless it may have
    /// others by now. Says whether it has asked.
    pub fn query_digest(&mut self, role: &str, watched: &str) -> bool {
        let may_ask = !self.replies.may_have_new_settings;
        if may_ask {
            self.run_own(
                Environment::DIGEST_QUERY,
                [role, watched].map(|it| Some(it.to_owned().into())).into(),
            );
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
        self.run_own(&format!("select {}", calls.join(", ")), values);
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
    /// is run, and inside a transaction a savepoint undoes the rest, an error included.
    pub fn query_tree(&mut self, text: &str, types: &[u32], search_path: Option<&str>) {
        let (is_in_block, undo) =
            (self.replies.is_in_block, "rollback to savepoint \"rowhouse sample\"");
        if is_in_block {
            self.run_own("savepoint \"rowhouse sample\"", Vec::new());
        }
        self.run_own(Sample::PREPARATION, vec![search_path.map(|path| path.to_owned().into())]);
        let parse = Parse { name: SAMPLE_NAME, text: text.as_bytes(), types: types.to_vec() };
        self.send(
            &parse.frame(),
            Expected::Parse(Bytes::from_static(SAMPLE_NAME)),
            Audience::Rowhouse,
        );
        self.send(
            &Object::Statement(SAMPLE_NAME).frame(b'C'),
            Expected::Completion,
            Audience::Rowhouse,
        );
        // It is undone before the `Sync` too, or that would report the search path to the client.
        if is_in_block {
            self.run_own(undo, Vec::new());
            self.flush_replies();
            self.run_own(undo, Vec::new());
            self.run_own("release savepoint \"rowhouse sample\"", Vec::new());
        }
    }

    /// The row, the tree or the error that the last question has been given.
    pub fn take_own_reply(&mut self) -> Option<Frame> {
        self.replies.own_reply.take()
    }

    fn run_own(&mut self, text: &str, values: Vec<Option<Bytes>>) {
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
            self.send(&frame, expected, Audience::Rowhouse);
        }
        self.replies.own_reply = None;
    }
}
