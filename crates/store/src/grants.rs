//! The grantor's side of leases: which holders may still be answering from before which update.
//!
//! An update is *settled* once no holder can answer from before it, and only then may the write
//! that caused it be acknowledged. A holder stops holding an update back when it confirms it, or
//! when the lease that it had *as the update was sent* ends. Waiting for its latest lease could
//! take for ever:
//!
//! 1. A holder has a lease until time 2. Update 5 is sent to it.
//! 2. It renews until time 4, then 6, and so on, but never confirms update 5.
//! 3. Each of those leases travels behind update 5, so the holder cannot use one without having
//!    applied the update. From time 2 it cannot answer from before update 5, whatever it does.
//!
//! So each update is recorded with the end of the lease that was current then, and a holder can
//! delay a write by one lease at most.

use std::collections::{BTreeMap, VecDeque};

use rowhouse_types::clock::Time;
use rowhouse_types::invariant;

/// A silent holder's updates are merged past this many, so that it costs bounded memory.
const SEPARATE_UPDATES_MAX: usize = 64;

/// The leases that the feed has granted to nodes, or a node to near caches.
///
/// The grantor numbers its updates with rising serials, from one. Updates and grants must reach
/// each holder in the order in which they are recorded here. A holder then cannot use a lease
/// without having applied every update sent before it, so an update stops mattering when the
/// lease that was current at its sending ends.
#[derive(Debug)]
pub struct Grants<H> {
    holders: BTreeMap<H, Grant>,
}

#[derive(Debug, Default)]
struct Grant {
    ends: Time,
    unconfirmed: VecDeque<Sent>,
}

/// The updates from `first` to `last`, which one holder has not confirmed.
#[derive(Debug)]
struct Sent {
    first: u64,
    last: u64,
    /// When the lease that the holder had as they were sent ends. They then hold nothing back.
    void_at: Time,
}

impl<H> Default for Grants<H> {
    fn default() -> Self {
        Self { holders: BTreeMap::new() }
    }
}

impl<H: Ord> Grants<H> {
    /// Records that `holder` may answer until `ends`, on the grantor's clock.
    pub fn grant(&mut self, holder: H, ends: Time) {
        let grant = self.holders.entry(holder).or_default();
        grant.ends = grant.ends.max(ends);
    }

    /// Records that `holder` may answer until `ends` on a lease from an earlier grantor, and so from
    /// before every update. `latest` is the last one so far.
    pub fn inherit(&mut self, holder: H, ends: Time, latest: u64) {
        let grant = self.holders.entry(holder).or_default();
        grant.ends = grant.ends.max(ends);
        grant.unconfirmed.push_front(Sent { first: 1, last: latest.max(1), void_at: ends });
    }

    /// Whether `holder` had a lease at the last [`Grants::settled`], or has been given one since.
    pub fn contains(&self, holder: &H) -> bool {
        self.holders.contains_key(holder)
    }

    /// Records that `holder` needs an update. This must be called even if it cannot be reached.
    pub fn sent(&mut self, holder: &H, serial: u64) {
        if let Some(grant) = self.holders.get_mut(holder) {
            grant.sent(serial);
        }
    }

    /// Does as [`Grants::sent`] for every holder that an update concerns.
    pub fn sent_to(&mut self, concerns: impl Fn(&H) -> bool, serial: u64) {
        let concerned = self.holders.iter_mut().filter(|(holder, _)| concerns(holder));
        concerned.for_each(|(_, grant)| grant.sent(serial));
    }

    /// Records that `holder` has applied every update up to `serial`.
    pub fn applied(&mut self, holder: &H, serial: u64) {
        if let Some(grant) = self.holders.get_mut(holder) {
            grant.unconfirmed.retain(|sent| sent.last > serial);
        }
    }

    /// Records that `holder` has stopped answering for good.
    pub fn release(&mut self, holder: &H) {
        self.holders.remove(holder);
    }

    /// Returns the last update, up to `latest`, that no holder can answer from before. Also returns
    /// the time at which that may next rise even if no holder says anything.
    pub fn settled(&mut self, latest: u64, now: Time) -> (u64, Option<Time>) {
        self.holders.retain(|_, grant| {
            grant.unconfirmed.retain(|sent| now < sent.void_at);
            now < grant.ends
        });
        let oldest = || self.holders.values().filter_map(|grant| grant.unconfirmed.front());
        let settled = oldest().map(|sent| sent.first - 1).fold(latest, Ord::min);
        (settled, oldest().map(|sent| sent.void_at).min())
    }

    /// As the last [`Grants::settled`] would have been without one holder.
    pub fn settled_but_for(&self, holder: &H, latest: u64) -> u64 {
        let others = self.holders.iter().filter(|(other, _)| *other != holder);
        let oldest = others.filter_map(|(_, grant)| grant.unconfirmed.front());
        oldest.map(|sent| sent.first - 1).fold(latest, Ord::min)
    }
}

impl Grant {
    fn sent(&mut self, serial: u64) {
        // `settled` looks only at the front of the queue.
        invariant!(self.unconfirmed.back().is_none_or(|newest| newest.first <= serial));
        let crowded = self.unconfirmed.len() >= SEPARATE_UPDATES_MAX;
        match self.unconfirmed.back_mut() {
            Some(newest) if crowded && newest.void_at == self.ends => newest.last = serial,
            _ => {
                self.unconfirmed.push_back(Sent { first: serial, last: serial, void_at: self.ends })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn second(count: u64) -> Time {
        Time::default() + Duration::from_secs(count)
    }

    #[test]
    fn an_update_settles_when_every_holder_has_applied_it() {
        let mut grants = Grants::default();
        grants.grant('a', second(2));
        grants.grant('b', second(3));
        grants.sent_to(|_| true, 5);
        grants.applied(&'a', 5);
        assert_eq!(grants.settled(6, second(1)), (4, Some(second(3))));
        grants.applied(&'b', 5);
        assert_eq!(grants.settled(6, second(1)), (6, None));
    }

    #[test]
    fn a_holder_that_renews_but_never_confirms_delays_an_update_by_one_lease() {
        let mut grants = Grants::default();
        grants.grant('a', second(2));
        grants.sent(&'a', 5);
        grants.grant('a', second(4));
        assert_eq!(grants.settled(5, second(1)).0, 4);
        assert_eq!(grants.settled(5, second(2)).0, 5);
    }

    #[test]
    fn an_inherited_lease_holds_back_updates_from_before_those_that_are_queued() {
        let mut grants = Grants::default();
        grants.grant('a', second(3));
        grants.sent(&'a', 5);
        grants.inherit('a', second(2), 5);
        assert_eq!(grants.settled(5, second(1)), (0, Some(second(2))));
        assert_eq!(grants.settled(5, second(2)).0, 4);
    }

    #[test]
    fn a_holder_with_no_lease_delays_nothing() {
        let mut grants = Grants::default();
        grants.grant('a', second(2));
        grants.release(&'a');
        grants.sent(&'a', 5);
        assert_eq!(grants.settled(5, second(1)), (5, None));
    }

    #[test]
    fn many_unconfirmed_updates_are_merged_but_not_forgotten() {
        let mut grants = Grants::default();
        grants.grant('a', second(2));
        (1..=1000).for_each(|serial| grants.sent(&'a', serial));
        assert_eq!(grants.holders[&'a'].unconfirmed.len(), SEPARATE_UPDATES_MAX);
        grants.applied(&'a', 999);
        assert!(grants.settled(1000, second(1)).0 < 1000);
    }
}
