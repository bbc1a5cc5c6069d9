//! The state machine of one table's log: its locks and its recent changes.

use rowhouse_proto::{CommitId, Result};
use serde::{Deserialize, Serialize};

use crate::history::History;
use crate::locks::Locks;
use crate::machine::Machine;
use crate::{Append, Lock};

/// One table's replicated state.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct TableLog {
    locks: Locks,
    history: History,
}

/// An entry of a table log. Each is safe to repeat.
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

    /// Whether a commit's lock is granted, or `None` if it is not in the queue.
    pub(crate) fn is_granted(&self, owner: CommitId) -> Option<bool> {
        self.locks.is_granted(owner)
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
