//! Has PostgreSQL check and describe a query of a cache group, without running it.
//!
//! Any other query is answered from sets only after it has been passed on once. A group is to
//! answer queries that have never been run, and parsing one reads no rows.

use std::sync::Arc;

use bytes::Bytes;
use rowhouse_sql::wire::{Frame, Object, Parse};

use super::memory::Read;
use super::replies::{Audience, Owed};
use super::session::{Failure, Session};
use super::statements::Described;

impl Session {
    /// The query is first in the inbox. Returns `false` if PostgreSQL refuses it. The client has then
    /// been given that error, which is the one that it would have got anyway.
    pub(super) async fn vet(&mut self, read: &Read<'_>) -> Result<bool, Failure> {
        let Read { prepared, analysis, bind, is_fresh } = *read;
        let own = prepared.description(analysis.id).and_then(|it| it.get().cloned());
        let is_known = match is_fresh {
            true => analysis.description(&prepared.declared).is_some(),
            false => own.is_some() && analysis.has_run(),
        };
        let is_simple = self.inbox[0].tag() == b'Q';
        if is_known || is_simple && prepared.known.shape.parameters > 0 || !self.settle().await? {
            return Ok(true);
        }
        let described = match is_fresh {
            true => self.parse_unnamed(is_simple)?,
            false if self.statements.get(&bind.statement).is_some() => {
                self.describe(&bind.statement, prepared, analysis)
            }
            false => return Ok(true),
        };
        self.settle().await?;
        if let Some(description) = described.get() {
            analysis.note_run(
                if is_fresh { &prepared.declared } else { &description.types },
                description,
            );
        }
        let is_refused = self.replies.is_skipping;
        // Other messages are skipped up to the client's `Sync`, but a simple query has none.
        if is_refused && is_simple {
            self.replies.is_skipping = false;
            self.inbox.pop_front();
            self.say_ready();
        }
        Ok(!is_refused)
    }

    /// Either kind of fresh query replaces the unnamed statement, so nothing of the client's is lost.
    fn parse_unnamed(&mut self, is_simple: bool) -> Result<Described, Failure> {
        let (first, described): (Frame, Described) = (self.inbox[0].clone(), Arc::default());
        let parse = if is_simple {
            Parse { text: first.text()?, ..Parse::default() }.frame()
        } else {
            first
        };
        self.statements.remove(b"");
        self.send(&parse, Owed::Parse(Bytes::new()), Audience::ClientIfError);
        let describe = Object::Statement(b"").frame(b'D');
        self.send(&describe, Owed::Description(Some(described.clone())), Audience::ClientIfError);
        Ok(described)
    }
}
