//! What a new feed knows of the leases that earlier feeds have granted.
//!
//! At worst, one was granted just before this feed started. But an earlier feed granted a lease
//! only when a quorum had answered it, and each member reports how long it is since it took part in
//! an earlier leader's quorum. No quorum can have been only the one member that is missing, as a
//! dead feed is. So the leases end `max_staleness` after the latest report, and the time that the
//! election took counts toward that.

use std::collections::BTreeSet;
use std::time::Duration;

use rowhouse_raft::Catalog;
use rowhouse_types::clock::{GRANULARITY, Time};
use rowhouse_types::{NodeId, planted};

use crate::rpc::marks::Silence;

pub(super) struct Inherited {
    term: u64,
    max_staleness: Duration,
    /// Until this time, such a lease may be live.
    until: Time,
    /// The members that may have one, and have not linked to this feed yet.
    unheard: BTreeSet<NodeId>,
    /// Whether a node that is no longer a member may have one. It will never link.
    has_removed_members: bool,
    /// The members that have not reported their silence, and when the leases end that the others
    /// may have had a part in.
    unreported: BTreeSet<NodeId>,
    reported_until: Time,
}

impl Inherited {
    pub fn new(
        feed: u64,
        term: u64,
        max_staleness: Duration,
        catalog: &Catalog,
        now: Time,
    ) -> Self {
        let inherits = feed > 1 && !planted!(SkipInheritedWait);
        let members: BTreeSet<_> = catalog.members.keys().copied().collect();
        Self {
            term,
            max_staleness,
            until: if inherits { now + max_staleness } else { Time::default() },
            unheard: members.clone(),
            has_removed_members: catalog.removals > catalog.lapsed_removals,
            unreported: members,
            reported_until: Time::default(),
        }
    }

    /// Notes that a member has linked. The first time, it returns when its lease may end.
    pub fn hear(&mut self, node: NodeId) -> Option<Time> {
        self.unheard.remove(&node).then_some(self.until)
    }

    pub fn note_silence(&mut self, node: NodeId, silence: Silence, now: Time) {
        if silence.before_term < self.term || !self.unreported.remove(&node) {
            return;
        }
        let left = (self.max_staleness + GRANULARITY).saturating_sub(silence.length);
        self.reported_until = self.reported_until.max(now + left);
        if self.unreported.len() <= 1 && !self.has_removed_members {
            self.until = self.until.min(self.reported_until);
        }
    }

    /// Until when a holder that has not linked may have a lease, if one may now.
    pub fn unknown_until(&self, now: Time) -> Option<Time> {
        let has_unknown_holders = self.has_removed_members || !self.unheard.is_empty();
        (now < self.until && has_unknown_holders).then_some(self.until)
    }

    pub fn is_over(&self, now: Time) -> bool {
        self.until <= now
    }
}
