//! Has PostgreSQL check and describe a query of a cache group, without running it.
//!
//! Any other query is answered from sets only after it has been passed on once. A group is to
//! answer queries that have never been run, and parsing one reads no rows.

use super::memory::Read;
use super::session::{Failure, Session};

impl Session {
    /// The query is first in the inbox. Returns `false` if PostgreSQL refuses it. The client has
    /// then been given that error, which is the one that it would have got anyway.
    pub(super) async fn describe_unrun(&mut self, read: &Read<'_>) -> Result<bool, Failure> {
        let Read { prepared, analysis, bind, has_text } = *read;
        let own = prepared.description(analysis.id).and_then(|it| it.get().cloned());
        let is_known = match has_text {
            true => analysis.description(&prepared.declared).is_some(),
            false => own.is_some() && analysis.has_run(),
        };
        let is_simple = self.protocol.inbox()[0].tag() == b'Q';
        if is_known
            || is_simple && prepared.known.shape.parameters > 0
            || !self.drain_replies().await?
        {
            return Ok(true);
        }
        let described = match has_text {
            true => self.protocol.describe_first()?,
            false if self.protocol.statement(&bind.statement).is_some() => {
                self.protocol.describe(&bind.statement, prepared, analysis.id)
            }
            false => return Ok(true),
        };
        self.drain_replies().await?;
        if let Some(description) = described.get() {
            analysis.note_run(
                if has_text { &prepared.declared } else { &description.types },
                description,
            );
        }
        Ok(!self.protocol.take_refusal())
    }
}
