//! A table's locks. The order of the table's log is the order of the queue.
//!
//! Two locks that conflict are never held at once. No grant is stored: it is worked out from the
//! queue, so every replica, and so every new leader, finds the same one.
//!
//! A request is granted when no earlier one in the queue conflicts with it, *whether or not that
//! one is granted*. Looking only at the holders would let readers starve a writer:
//!
//! 1. Commit A holds a row shared. Commit B wants it exclusively, and waits.
//! 2. Commit C wants it shared. That does not conflict with A, so C would be granted.
//! 3. A leaves, but D has joined C by then, and so on. B never gets the row.
//!
//! Locks are only ever added at the back, so one that has been granted stays granted until it is
//! released. A commit asks each table once, for all that it needs there, and takes the tables in
//! the order of their names. So no two commits can each be waiting for the other.
//!
//! [`Grant::Unrivalled`] is only advice: it tells a coordinator that it would probably delay nobody
//! by keeping a lock on the whole table from one write batch to the next.

use std::collections::BTreeMap;

use rowhouse_types::{CommitId, ConnectionId, NodeId, Result, cramped, error};
use serde::{Deserialize, Serialize};

/// Each request holds an origin connection, so a healthy cluster stays far below this.
const QUEUE_MAX: usize = 1024;

/// A node has a table to itself once this many locks in a row have been for its batches.
const UNRIVALLED_LOCKS: u32 = 32;

/// Whom a lock keeps out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Mode {
    /// It keeps out exclusive locks only. A commit takes it on what it has read.
    Shared,
    /// It keeps out every other lock. A commit takes it on what it writes.
    Exclusive,
}

/// All that one commit needs of one table.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wanted {
    /// A lock on every row, present or not.
    pub table: Option<Mode>,
    /// Locks on rows, by the hashes of their keys. A collision costs only a wait.
    pub rows: BTreeMap<u64, Mode>,
    /// Whether it is for a write batch, and not a transaction.
    pub is_batch: bool,
}

/// One commit's place in a table's queue.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    /// A random id for one acquisition of locks. It is not the id in the commit's receipt.
    pub owner: CommitId,
    /// The node that runs the commit. The log's leader asks it whether the commit is still under
    /// way.
    pub coordinator: NodeId,
    /// The commit's connection to the origin. Anyone but the coordinator must end it before
    /// releasing the lock, or the commit could still go through without its lock.
    pub connection: ConnectionId,
    /// What it locks.
    pub wanted: Wanted,
}

/// How a lock in the queue stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Grant {
    /// An earlier one conflicts with it.
    Waiting,
    /// It is held.
    Granted,
    /// It is held, and lately only its coordinator's batches have wanted the table.
    Unrivalled,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Locks {
    queue: Vec<Lock>,
    /// The coordinator whose write batches took the latest locks, and how many in a row they took.
    /// It is `None` if the latest lock was a transaction's.
    streak: Option<(NodeId, u32)>,
}

impl Wanted {
    /// Adds a lock on one row, or on the whole table.
    pub fn add(&mut self, row: Option<u64>, mode: Mode) {
        let held = match row {
            Some(row) => self.rows.entry(row).or_insert(mode),
            None => self.table.get_or_insert(mode),
        };
        *held = mode.max(*held);
    }

    /// The strongest mode that it asks for, on any row or on the whole table.
    pub fn strongest(&self) -> Option<Mode> {
        self.rows.values().copied().chain(self.table).max()
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        let clash = |a: Option<&Mode>, b: Option<&Mode>| {
            a.zip(b).is_some_and(|(a, b)| *a.max(b) == Mode::Exclusive)
        };
        let covers = |a: &Self, b: &Self| {
            a.table.is_some() && clash(a.table.as_ref(), b.strongest().as_ref())
        };
        covers(self, other)
            || covers(other, self)
            || self.rows.iter().any(|(row, mode)| clash(Some(mode), other.rows.get(row)))
    }
}

impl Locks {
    /// Puts a lock at the back of the queue. If its owner is already queued, the request is a
    /// repeat and changes nothing.
    pub fn lock(&mut self, lock: Lock) -> Result<()> {
        if self.queue.iter().any(|queued| queued.owner == lock.owner) {
            return Ok(());
        }
        if self.queue.len() >= QUEUE_MAX {
            return Err(error!(
                Unavailable,
                "{QUEUE_MAX} writers are already queued for the table"
            ));
        }
        let before = self.streak.filter(|(node, _)| *node == lock.coordinator).map_or(0, |it| it.1);
        self.streak = lock.wanted.is_batch.then_some((lock.coordinator, before.saturating_add(1)));
        self.queue.push(lock);
        Ok(())
    }

    pub fn unlock(&mut self, owner: CommitId) {
        self.queue.retain(|lock| lock.owner != owner);
    }

    /// How a commit's lock stands, or `None` if it is not in the queue.
    pub fn grant(&self, owner: CommitId) -> Option<Grant> {
        let place = self.queue.iter().position(|lock| lock.owner == owner)?;
        let Lock { wanted, coordinator, .. } = &self.queue[place];
        let is_own = |(node, count)| node == *coordinator && count >= cramped!(UNRIVALLED_LOCKS, 2);
        Some(if self.queue[..place].iter().any(|earlier| wanted.conflicts_with(&earlier.wanted)) {
            Grant::Waiting
        } else if self.streak.is_some_and(is_own) && self.queue.iter().all(|it| it.wanted.is_batch)
        {
            Grant::Unrivalled
        } else {
            Grant::Granted
        })
    }

    pub fn queue(&self) -> &[Lock] {
        &self.queue
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::Mode::{Exclusive, Shared};
    use super::*;

    const ROWS: u64 = 4;

    fn lock(owner: u128, parts: &[(Option<u64>, Mode)]) -> Lock {
        let mut wanted = Wanted::default();
        parts.iter().for_each(|&(row, mode)| wanted.add(row, mode));
        let connection = ConnectionId(String::new());
        Lock { owner: CommitId(owner), coordinator: NodeId(1), connection, wanted }
    }

    fn granted(locks: &Locks) -> Vec<u128> {
        let owners = locks.queue.iter().map(|lock| lock.owner);
        owners
            .filter(|&owner| locks.grant(owner) > Some(Grant::Waiting))
            .map(|owner| owner.0)
            .collect()
    }

    #[test]
    fn a_reader_does_not_overtake_a_waiting_writer() {
        let mut locks = Locks::default();
        for (owner, row, mode) in
            [(1, 7, Shared), (2, 7, Exclusive), (3, 7, Shared), (4, 8, Exclusive)]
        {
            locks.lock(lock(owner, &[(Some(row), mode)])).unwrap();
        }
        assert_eq!(granted(&locks), [1, 4]);
        locks.unlock(CommitId(1));
        assert_eq!(granted(&locks), [2, 4]);
        locks.unlock(CommitId(2));
        assert_eq!(granted(&locks), [3, 4]);
    }

    #[test]
    fn a_repeated_request_keeps_its_place_and_a_full_queue_refuses() {
        let mut locks = Locks::default();
        for owner in (0..QUEUE_MAX as u128).chain([0]) {
            locks.lock(lock(owner, &[(None, Exclusive)])).unwrap();
        }
        assert_eq!(granted(&locks), [0]);
        assert!(locks.lock(lock(u128::MAX, &[])).is_err());
    }

    #[test]
    fn a_node_is_unrivalled_after_a_run_of_batches_until_any_other_lock_comes() {
        let mut locks = Locks::default();
        let mut take = |owner: u32, is_batch| {
            let mut lock = lock(owner.into(), &[(Some(7), Exclusive)]);
            lock.wanted.is_batch = is_batch;
            locks.lock(lock).unwrap();
            let grant = locks.grant(CommitId(owner.into()));
            locks.unlock(CommitId(owner.into()));
            grant.unwrap()
        };
        assert!((1..UNRIVALLED_LOCKS).all(|owner| take(owner, true) == Grant::Granted));
        let grants = [take(100, true), take(101, false), take(102, true)];
        assert_eq!(grants, [Grant::Unrivalled, Grant::Granted, Grant::Granted]);
    }

    fn any_parts() -> impl Strategy<Value = Vec<(Option<u64>, Mode)>> {
        let mode = prop_oneof![Just(Shared), Just(Exclusive)];
        prop::collection::vec((prop::option::weighted(0.8, 0..ROWS), mode), 0..4)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn two_requests_conflict_just_when_they_do_on_some_row(a in any_parts(), b in any_parts()) {
            let on = |parts: &[(Option<u64>, Mode)], row| {
                parts.iter().filter(|(r, _)| r.is_none_or(|r| r == row)).map(|(_, mode)| *mode).max()
            };
            let naive = (0..ROWS).any(|row| {
                on(&a, row).zip(on(&b, row)).is_some_and(|modes| modes != (Shared, Shared))
            });
            prop_assert_eq!(lock(1, &a).wanted.conflicts_with(&lock(2, &b).wanted), naive);
        }
    }
}
