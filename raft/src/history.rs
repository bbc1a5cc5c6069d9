//! A table's recent changes, from which a node that has missed some marks catches up.

use std::collections::VecDeque;

use rowhouse_proto::{Change, Position};
use serde::{Deserialize, Serialize};

/// The oldest commits are dropped past this size. A node that needs them resets the table.
const BYTES_MAX: usize = 4 << 20;

/// What one transaction did to the table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commit {
    /// Where it committed.
    pub position: Position,
    /// In the order in which they were made.
    pub changes: Vec<Change>,
}

/// Every commit after one position and up to a later one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Append {
    /// Where the table last changed, or was adopted, before these commits.
    pub previous: Position,
    /// In order.
    pub commits: Vec<Commit>,
}

/// Every commit after `floor`, with no gaps.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct History {
    floor: Position,
    commits: VecDeque<Commit>,
    bytes: usize,
}

impl Commit {
    /// Roughly its size, the same on every platform so that replicas trim alike.
    pub fn bytes(&self) -> usize {
        let payload = |change: &Change| change.size() - size_of::<Change>();
        64 + self.changes.iter().map(|change| 64 + payload(change)).sum::<usize>()
    }
}

impl History {
    /// Ignores repeats, which a new feed sends. After a gap the history starts again, so that it
    /// never claims to be complete when it is not.
    pub(crate) fn append(&mut self, append: Append) {
        if append.previous > self.last() {
            *self = Self { floor: append.previous, ..Self::default() };
        }
        for commit in append.commits {
            if commit.position > self.last() {
                self.bytes += commit.bytes();
                self.commits.push_back(commit);
            }
        }
        while self.bytes > BYTES_MAX
            && let Some(oldest) = self.commits.pop_front()
        {
            self.bytes -= oldest.bytes();
            self.floor = oldest.position;
        }
    }

    /// How far the history goes.
    pub fn last(&self) -> Position {
        self.commits.back().map_or(self.floor, |commit| commit.position)
    }

    /// The commits after one position, ending with one at exactly `through`.
    ///
    /// Two feeds can cut SQLite's changes into commits differently. Only a commit at `through`
    /// shows that these lead to the same state as the mark that named it.
    pub(crate) fn between(&self, after: Position, through: Position) -> Option<Vec<Commit>> {
        let wanted = self.commits.iter().filter(|c| after < c.position && c.position <= through);
        let commits: Vec<Commit> = wanted.cloned().collect();
        (self.floor <= after && commits.last()?.position == through).then_some(commits)
    }
}

#[cfg(test)]
mod tests {
    use rowhouse_proto::{Row, ValueRef};

    use super::*;

    fn at(offset: u64) -> Position {
        Position { epoch: 1, offset }
    }

    fn append(history: &mut History, previous: u64, offsets: &[u64], change: &Change) {
        let commit = |&offset| Commit { position: at(offset), changes: vec![change.clone()] };
        history.append(Append {
            previous: at(previous),
            commits: offsets.iter().map(commit).collect(),
        });
    }

    fn between(history: &History, after: u64, through: u64) -> Option<Vec<u64>> {
        Some(history.between(at(after), at(through))?.iter().map(|c| c.position.offset).collect())
    }

    #[test]
    fn repeats_are_ignored() {
        let mut history = History::default();
        append(&mut history, 1, &[3, 5], &Change::Reset);
        append(&mut history, 1, &[3, 5, 8], &Change::Reset);
        assert_eq!(between(&history, 2, 8), Some(vec![3, 5, 8]));
        assert_eq!(between(&history, 4, 5), Some(vec![5]));
        assert_eq!(between(&history, 2, 9), None);
    }

    #[test]
    fn nothing_is_given_across_a_gap() {
        let mut history = History::default();
        append(&mut history, 1, &[3], &Change::Reset);
        append(&mut history, 5, &[8], &Change::Reset);
        assert_eq!(between(&history, 3, 8), None);
        assert_eq!(between(&history, 5, 8), Some(vec![8]));
    }

    #[test]
    fn the_oldest_commits_make_room() {
        let mut history = History::default();
        let large = Change::Put(Row::from_iter([ValueRef::Bytes(&vec![0; BYTES_MAX * 2 / 5])]));
        append(&mut history, 1, &[2, 3, 4], &large);
        assert_eq!(between(&history, 1, 4), None);
        assert_eq!(between(&history, 2, 4), Some(vec![3, 4]));
    }
}
