//! Which members vote in which Raft groups. These are pure functions of the catalog and the gossip.
//!
//! A placement is a list of voters, of which the first should lead. It is only a goal: Raft itself
//! makes each move safely, so a placement that rests on wrong gossip costs only work.
//!
//! Moving a voter means copying a log, so placement starts from where the logs are.
//! [`Members::rebalance`] makes three passes:
//!
//! 1. Each log drops its former members, is topped up, and swaps its lost voters for live ones.
//! 2. Votes move from the busiest nodes to the least busy.
//! 3. Leadership moves likewise, but only among each log's own voters.
//!
//! Work moves only to a node that has at least two fewer. Each move therefore narrows a gap, so the
//! passes end, and two nodes never hand one log back and forth. A member that is dead but not yet
//! lost keeps its votes, so that a restart moves nothing.

use std::collections::BTreeSet;

use rowhouse_types::NodeId;

/// A Raft group has this many voters once the cluster has as many members.
pub const VOTERS: usize = 3;

/// The cluster, as placement sees it.
#[derive(Debug, Clone, Default)]
pub struct Members {
    /// Every member that is not leaving.
    pub all: BTreeSet<NodeId>,
    /// The members that seem alive. Only they are given work, but a dead one keeps what it has.
    pub alive: BTreeSet<NodeId>,
    /// The members that have been dead for so long that any other would be a better voter.
    pub lost: BTreeSet<NodeId>,
}

impl Members {
    /// Returns `voters` without former members, topped up with the live members that vote in the
    /// fewest of the `others`. A lost voter is replaced only if a live member is left over.
    pub fn fill(&self, voters: &[NodeId], others: &[Vec<NodeId>]) -> Vec<NodeId> {
        let mut voters: Vec<_> = voters.iter().copied().filter(|v| self.all.contains(v)).collect();
        let mut spare: Vec<_> = self.alive.iter().filter(|node| !voters.contains(node)).collect();
        spare.sort_by_key(|node| votes(others, **node));
        let mut spare = spare.into_iter().copied();
        voters.extend(spare.by_ref().take(VOTERS.saturating_sub(voters.len())));
        while let Some(lost) = voters.iter().position(|voter| self.lost.contains(voter))
            && let Some(heir) = spare.next()
        {
            voters.remove(lost);
            voters.push(heir);
        }
        voters
    }

    /// The voters for a new log, its leader first.
    pub fn place_new(&self, others: &[Vec<NodeId>]) -> Vec<NodeId> {
        let mut voters = self.fill(&[], others);
        voters.sort_by_key(|node| leads(others, *node));
        voters
    }

    /// Evens out the logs' voters and leaders over the live members, moving few of them.
    pub fn rebalance(&self, logs: &mut [Vec<NodeId>]) {
        for index in 0..logs.len() {
            logs[index] = self.fill(&logs[index], logs);
        }
        while let Some((index, from, to)) =
            self.next_move(logs, votes, |log, from, to| log.contains(&from) && !log.contains(&to))
        {
            logs[index].retain(|voter| *voter != from);
            logs[index].push(to);
        }
        while let Some((index, _, to)) = self
            .next_move(logs, leads, |log, from, to| log.first() == Some(&from) && log.contains(&to))
        {
            logs[index].sort_by_key(|voter| *voter != to);
        }
    }

    /// Finds a log in which work can move from one live node to another whose load is lower by at
    /// least two. Returns the log's index, the node that gives and the node that takes.
    fn next_move(
        &self,
        logs: &[Vec<NodeId>],
        load: fn(&[Vec<NodeId>], NodeId) -> usize,
        can_move: fn(&[NodeId], NodeId, NodeId) -> bool,
    ) -> Option<(usize, NodeId, NodeId)> {
        let mut loads: Vec<_> = self.alive.iter().map(|&node| (load(logs, node), node)).collect();
        loads.sort_unstable();
        loads.iter().rev().find_map(|&(more, from)| {
            loads.iter().take_while(|(less, _)| less + 1 < more).find_map(|&(_, to)| {
                Some((logs.iter().position(|log| can_move(log, from, to))?, from, to))
            })
        })
    }
}

fn votes(logs: &[Vec<NodeId>], node: NodeId) -> usize {
    logs.iter().filter(|log| log.contains(&node)).count()
}

fn leads(logs: &[Vec<NodeId>], node: NodeId) -> usize {
    logs.iter().filter(|log| log.first() == Some(&node)).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn members(count: u64) -> Members {
        let all: BTreeSet<_> = (0..count).map(NodeId).collect();
        Members { alive: all.clone(), all, lost: BTreeSet::new() }
    }

    fn spread(members: &Members, load: impl Fn(NodeId) -> usize) -> usize {
        let loads = || members.all.iter().map(|&node| load(node));
        loads().max().unwrap() - loads().min().unwrap()
    }

    #[test]
    fn a_growing_cluster_spreads_its_logs_and_then_leaves_them_alone() {
        for tables in [1, 3, 11, 40] {
            let mut logs = vec![vec![NodeId(0)]; tables];
            for count in 2..=7 {
                let members = members(count);
                members.rebalance(&mut logs);
                let distinct = |log: &Vec<_>| log.iter().collect::<BTreeSet<_>>().len();
                assert!(logs.iter().all(|log| distinct(log) == VOTERS.min(count as usize)));
                assert!(spread(&members, |node| votes(&logs, node)) <= 1, "{logs:?}");
                assert!(spread(&members, |node| leads(&logs, node)) <= 2, "{logs:?}");
                let settled = logs.clone();
                members.rebalance(&mut logs);
                assert_eq!(logs, settled);
            }
        }
    }

    #[test]
    fn new_logs_take_turns_to_be_led() {
        let mut logs = Vec::new();
        (0..6).for_each(|_| logs.push(members(3).place_new(&logs)));
        assert_eq!([0, 1, 2].map(|node| leads(&logs, NodeId(node))), [2, 2, 2]);
    }

    #[test]
    fn a_dead_member_keeps_its_votes_until_it_is_lost_and_there_is_an_heir() {
        let mut members = members(4);
        members.alive.remove(&NodeId(0));
        let mut logs = vec![vec![NodeId(0), NodeId(1), NodeId(2)]];
        members.rebalance(&mut logs);
        assert!(logs[0].contains(&NodeId(0)));
        assert!(!members.place_new(&logs).contains(&NodeId(0)));

        members.lost.insert(NodeId(0));
        assert_eq!(members.fill(&logs[0], &[]), [1, 2, 3].map(NodeId));
        members.alive.remove(&NodeId(3));
        assert_eq!(members.fill(&logs[0], &[]), logs[0], "a lost voter is better than none");
    }
}
