//! A table's recent changes, for watchers and for nodes that have missed some marks.
//!
//! The history has *every* commit after its floor, so it either answers in full or says that it
//! cannot. The feed appends behind its marks, and so may never append a change that nodes have
//! seen:
//!
//! 1. The feed sends out a mark with a commit at offset 40, but its append does not reach the log.
//! 2. The commit at 50 is appended, so the history would go from 30 straight to 50.
//! 3. A node that is at 30 would catch up from it, and keep for good a row that changed at 40.
//!
//! So each [`Append`] names the change that comes before it. If the history does not reach that
//! far, it starts again with that position as its floor. A watcher from before the floor is told
//! that it has missed commits, and a node drops its rows of the table. Trimming raises the floor in
//! the same way.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rowhouse_types::{Change, Position, Schema, cramped};
use serde::{Deserialize, Serialize};

/// The oldest commits are dropped past this size. A node that needs them resets the table.
const BYTES_MAX: usize = 4 << 20;

/// One answer to a watcher ends with the commit that takes it past this size.
const PAGE_BYTES: usize = 512 << 10;

/// What one transaction did to the table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commit {
    /// Where it committed.
    pub position: Position,
    /// Its changes, in the order in which they were made.
    pub changes: Vec<Change>,
}

/// Every commit after one position and up to a later one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Append {
    /// The schema of the commits' rows.
    pub schema: Arc<Schema>,
    /// Where the table last changed, or was adopted, before these commits.
    pub previous: Position,
    /// The commits, oldest first.
    pub commits: Vec<Commit>,
}

/// What a watcher is told when it asks for the commits after a position.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Following {
    /// The history has no later commit yet.
    Nothing,
    /// The history no longer has the commits up to this position. The watcher goes on from there.
    MissedUpTo(Position),
    /// The next commits, and the schema of their rows. More may follow.
    Commits(Arc<Schema>, Vec<Commit>),
}

/// Every commit after `floor`, with no gaps.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct History {
    schema: Option<Arc<Schema>>,
    floor: Position,
    commits: VecDeque<Commit>,
    /// The commits that repeat changes of earlier ones, each with the position from which its
    /// changes start. They arise with SQLite, where a new feed reads all that has changed since its
    /// checkpoint as one commit, though the old feed may have appended part of that.
    overlaps: BTreeMap<Position, Position>,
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
        let is_reshaped = self.schema.as_ref() != Some(&append.schema);
        if append.previous > self.last() || is_reshaped && append.previous == self.last() {
            *self = Self { schema: Some(append.schema), floor: append.previous, ..Self::default() };
        } else if is_reshaped {
            // The append is from a feed that has been replaced, and the table has been altered
            // since.
            return;
        }
        let mut previous = append.previous;
        for commit in append.commits {
            let previous = std::mem::replace(&mut previous, commit.position);
            if commit.position > self.last() {
                if previous < self.last() {
                    self.overlaps.insert(commit.position, previous);
                }
                self.bytes += commit.bytes();
                self.commits.push_back(commit);
            }
        }
        while self.bytes > cramped!(BYTES_MAX, 2048)
            && let Some(oldest) = self.commits.pop_front()
        {
            self.bytes -= oldest.bytes();
            self.floor = oldest.position;
            self.overlaps.remove(&oldest.position);
        }
    }

    /// A commit without what it repeats, for a watcher that has seen the commits up to `seen`.
    fn without_repeats(&self, commit: &Commit, seen: Position) -> Commit {
        let mut commit = commit.clone();
        let (Some(schema), Some(&from)) = (&self.schema, self.overlaps.get(&commit.position))
        else {
            return commit;
        };
        let known = || {
            self.commits
                .iter()
                .filter(|known| from < known.position && known.position < commit.position)
        };
        // A watcher that began between two commits has seen a state that the history lacks.
        if known().next_back().is_none_or(|last| last.position < seen) {
            return commit;
        }
        let latest: BTreeMap<_, _> = known()
            .flat_map(|known| &known.changes)
            .map(|change| (change.key(schema), change))
            .collect();
        let is_exact = |change: &Change| matches!(change, Change::Put(_) | Change::Remove(_));
        commit
            .changes
            .retain(|change| !is_exact(change) || latest.get(&change.key(schema)) != Some(&change));
        commit
    }

    /// How far the history goes.
    pub fn last(&self) -> Position {
        self.commits.back().map_or(self.floor, |commit| commit.position)
    }

    /// One page of the commits after a position, for a watcher.
    pub(crate) fn following(&self, after: Position) -> Following {
        let mut bytes = 0;
        let start = self.commits.partition_point(|commit| commit.position <= after);
        let page = self.commits.range(start..).take_while(|commit| {
            let before = bytes;
            bytes += commit.bytes();
            before < PAGE_BYTES
        });
        match &self.schema {
            _ if after < self.floor => Following::MissedUpTo(self.floor),
            Some(schema) if after < self.last() => Following::Commits(
                schema.clone(),
                page.map(|commit| self.without_repeats(commit, after)).collect(),
            ),
            _ => Following::Nothing,
        }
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
    use rowhouse_types::{Row, TableName, ValueRef};

    use super::*;

    fn at(offset: u64) -> Position {
        Position { epoch: 1, offset }
    }

    fn append(history: &mut History, previous: u64, offsets: &[u64], change: &Change) {
        let commit = |&offset| Commit { position: at(offset), changes: vec![change.clone()] };
        history.append(Append {
            schema: Arc::new(Schema::new(TableName::new("s", "t"), Vec::new(), &[])),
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
    fn a_commit_that_overlaps_the_history_loses_what_it_repeats_only_for_watchers() {
        let (mut history, remove) =
            (History::default(), Change::Remove(rowhouse_types::Key::trusted(b"")));
        append(&mut history, 1, &[3], &remove);
        append(&mut history, 1, &[5], &remove);
        append(&mut history, 5, &[6], &remove);
        let sizes = |commits: Vec<Commit>| {
            commits.iter().map(|commit| commit.changes.len()).collect::<Vec<_>>()
        };
        for (after, expected) in [(1, &[1, 0, 1][..]), (4, &[1, 1])] {
            let Following::Commits(_, commits) = history.following(at(after)) else { panic!() };
            assert_eq!(sizes(commits), expected);
        }
        assert_eq!(sizes(history.between(at(4), at(5)).unwrap()), [1]);
    }

    #[test]
    fn nothing_is_given_across_a_gap() {
        let mut history = History::default();
        append(&mut history, 1, &[3], &Change::Reset);
        append(&mut history, 5, &[8], &Change::Reset);
        assert_eq!(between(&history, 3, 8), None);
        assert_eq!(history.following(at(3)), Following::MissedUpTo(at(5)));
        assert_eq!(history.following(at(8)), Following::Nothing);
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
