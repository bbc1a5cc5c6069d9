//! The state machine of one table's log: its locks and its recent changes.
//!
//! The two halves are independent, and share a Raft group only because both belong to the table.
//! [`crate::locks`] and [`crate::history`] explain them. The scripts in `scripts/` show both step
//! by step.

#[cfg(test)]
mod tests;

use rowhouse_types::{CommitId, Result};
use serde::{Deserialize, Serialize};

use crate::history::History;
use crate::locks::Locks;
use crate::machine::Machine;
use crate::{Append, Grant, Lock};

/// One table's replicated state.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct TableLog {
    locks: Locks,
    history: History,
}

/// An entry of a table log. Each is safe to repeat, because a proposer that hears nothing cannot
/// tell whether its entry was committed, and so sends it again.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Command {
    Lock(Lock),
    Unlock(CommitId),
    Append(Append),
}

impl TableLog {
    /// Every lock that is held or waited for, oldest first.
    pub fn locks(&self) -> &[Lock] {
        self.locks.queue()
    }

    /// How a commit's lock stands, or `None` if it is not in the queue.
    pub(crate) fn grant(&self, owner: CommitId) -> Option<Grant> {
        self.locks.grant(owner)
    }

    pub(crate) fn history(&self) -> &History {
        &self.history
    }
}

impl Machine for TableLog {
    type Command = Command;
    type Output = Result<()>;

    fn apply(&mut self, command: Command) -> Result<()> {
        match command {
            Command::Lock(lock) => self.locks.lock(lock)?,
            Command::Unlock(owner) => self.locks.unlock(owner),
            Command::Append(append) => self.history.append(append),
        }
        Ok(())
    }
}
