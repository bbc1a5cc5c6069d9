//! The messages that the protocol sends, and what each does to its state.

use std::sync::Arc;

use bytes::Bytes;
use rowhouse_sql::Kind;
use rowhouse_sql::wire::{self, Frame, Malformed, Object};

use super::execution::put_completion;
use super::replies::{Audience, Expected, Unsynced};
use super::{Described, Observer, Prepared, Protocol};

impl<O: Observer> Protocol<O> {
    /// Sends the origin a message, whose reply is then expected.
    pub(super) fn send(&mut self, frame: &Frame, expected: Expected<O>, audience: Audience) {
        // If this batch fails, a later one must not find a statement that the client has replaced.
        if std::mem::take(&mut self.statements.has_leftover) {
            self.close(Object::Statement(b""));
        }
        if std::mem::take(&mut self.statements.has_leftover_portal) {
            self.close(Object::Portal(b""));
        }
        self.replies.expect(expected, audience);
        self.send_unanswered(frame);
    }

    pub(super) fn send_unanswered(&mut self, frame: &Frame) {
        self.to_origin.extend(frame.bytes());
    }

    fn close(&mut self, object: Object<'_>) {
        self.send(&object.frame(b'C'), Expected::Completion, Audience::ClientIfError);
    }

    pub(super) fn send_describe(&mut self, name: &[u8]) -> Described {
        let described = Described::default();
        let expected = Expected::Description(Some(described.clone()));
        self.send(&Object::Statement(name).frame(b'D'), expected, Audience::ClientIfError);
        described
    }

    /// Lets the origin have the unnamed statement, if only Rowhouse has seen it.
    pub(super) fn send_unsent(&mut self, name: &[u8]) {
        if let Some(parse) = self.statements.unsent.take_if(|_| name.is_empty()) {
            self.send(&parse, Expected::Parse(Bytes::new()), Audience::ClientIfError);
        }
    }

    pub(super) fn say_ready(&mut self) {
        wire::put(&mut self.to_client, b'Z', |out| out.push(self.replies.status));
        self.spent_portal.take_if(|_| self.replies.status == b'I');
    }

    pub(super) fn will_run(&mut self, prepared: Option<&Arc<Prepared>>, kind: Kind) {
        self.guard_tag(prepared.map(Arc::as_ref), kind);
        self.replies.will_run(prepared.map(Arc::as_ref), kind);
        if kind == Kind::End {
            self.spent_portal = None;
        }
        prepared.into_iter().for_each(|prepared| self.statements.will_run(prepared));
    }

    /// Answers a message that the origin need not see, such as the `Sync` after a hit. Says whether
    /// it was one.
    pub(super) fn answer_alone(&mut self, frame: &Frame) -> Result<bool, Malformed> {
        if !self.replies.is_quiet()
            || self.replies.unsynced != Unsynced::Nothing
            || self.replies.is_lost
        {
            return Ok(false);
        }
        match (frame.tag(), &self.spent_portal) {
            (b'S', _) => self.say_ready(),
            (b'H', _) => {}
            (b'E', Some(_)) if frame.execution()?.0.is_empty() => {
                put_completion(0, &mut self.to_client)
            }
            (b'D', Some((description, bind))) if frame.object()? == Object::Portal(b"") => {
                description.put_fields(bind, &mut self.to_client)
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Passes on the first message in the inbox.
    pub(super) fn pass_message(
        &mut self,
        prepared: Option<&Arc<Prepared>>,
        observer: &mut Option<O>,
    ) -> Result<(), Malformed> {
        let Some(frame) = self.inbox.pop_front() else { return Ok(()) };
        let expected = match frame.tag() {
            b'S' => {
                self.tag_batch();
                Expected::Ready
            }
            b'Q' => {
                (self.spent_portal, self.statements.has_leftover) = (None, false);
                self.statements.remove(b"");
                Expected::Query(observer.take())
            }
            b'F' => {
                self.will_run(None, Kind::Write);
                Expected::Query(None)
            }
            b'P' => {
                let name = Bytes::copy_from_slice(frame.parse()?.name);
                prepared
                    .into_iter()
                    .for_each(|prepared| self.statements.insert(&name, prepared.clone()));
                Expected::Parse(name)
            }
            b'B' => {
                let (portal, statement) = frame.bind_names()?;
                self.spent_portal.take_if(|_| portal.is_empty());
                self.send_unsent(statement);
                Expected::Completion
            }
            b'D' => match frame.object()? {
                Object::Statement(name) => {
                    self.send_unsent(name);
                    Expected::Description(None)
                }
                Object::Portal(_) => Expected::Description(observer.as_ref().and_then(O::portal)),
            },
            b'C' => {
                match frame.object()? {
                    Object::Statement(name) => _ = self.statements.remove(name),
                    Object::Portal(name) => drop(self.spent_portal.take_if(|_| name.is_empty())),
                }
                Expected::Completion
            }
            b'E' => {
                self.replies.unsynced = Unsynced::Work;
                Expected::Execution(observer.take())
            }
            b'c' | b'f' => Expected::CopyEnd,
            _ => {
                self.send_unanswered(&frame);
                return Ok(());
            }
        };
        self.send(&frame, expected, Audience::Client);
        Ok(())
    }
}
