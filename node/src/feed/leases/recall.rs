//! Keeps writes going while the change stream lags or is down, by taking the leases back.
//!
//! When a request has waited too long for its commits to be read, the feed *recalls* every lease.
//! Once the holders have given theirs up, nobody answers from memory, so any write may be confirmed
//! unread. Two races must be closed.
//!
//! The first is with a read that is under way:
//!
//! 1. The reader takes a node's request for a lease, and notes where the origin's log ends.
//! 2. A write commits, and is confirmed unread.
//! 3. The reader's mark, which lacks the write, comes with the lease.
//!
//! So a mark answers no request if a write has been confirmed unread since the request was taken.
//! If that read was quick, the stream has caught up and the recall ends. Writes wait for their
//! marks again, and the next read brings the leases.
//!
//! The second is with another feed, which this one need not have heard of, and whose leases it
//! cannot recall. So a write is confirmed unread only after a quorum has said that this node leads.

use std::collections::VecDeque;
use std::time::Duration;

use rowhouse_origin::Coverage;
use rowhouse_types::clock::Time;
use rowhouse_types::planted;

use super::{Action, Leases, Recipient, Requests};
use crate::rpc::marks::FromFeed;

/// How long a request waits for its commits to be read, unless renewals usually take half as long.
const PATIENCE_MIN: Duration = Duration::from_millis(70);

/// The time that a renewal usually takes is the median of this many.
const RENEWALS_TIMED: usize = 7;

pub(super) struct Recall {
    state: State,
    /// The serial of the last recall that was sent, and when the leases from before it end.
    last_sent: Option<(u64, Time)>,
    /// Counts the times that requests have been confirmed unread.
    confirmations: u64,
    /// The last arrival for which leadership has been or is being checked.
    checked: u64,
    renewal_times: VecDeque<Duration>,
    patience: Duration,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// Leases may be granted.
    None,
    /// No lease has been granted since the recall with this serial, or with zero, ever.
    InForce(u64),
}

impl Recall {
    pub fn new() -> Self {
        Self {
            state: State::None,
            last_sent: None,
            confirmations: 0,
            checked: 0,
            renewal_times: [Duration::ZERO; RENEWALS_TIMED].into(),
            patience: PATIENCE_MIN,
        }
    }

    pub fn confirmations(&self) -> u64 {
        self.confirmations
    }

    /// A node that was not linked may have missed a recall that writes are still waiting for.
    pub fn serial_for_new_link(&self, now: Time) -> Option<u64> {
        self.last_sent.filter(|(_, until)| now < *until).map(|(serial, _)| serial)
    }

    /// Notes that a read is fresh for some requests, and says whether its mark may answer them.
    pub fn may_answer(&mut self, requests: &Requests, max_staleness: Duration, now: Time) -> bool {
        let (taken, confirmations) = requests.taken;
        let took = now.since(taken);
        if requests.coverage == Coverage::All {
            self.time_renewal(took, max_staleness);
        }
        let has_every_write = confirmations == self.confirmations || planted!(SkipLeaseRefusal);
        if has_every_write || took <= self.patience {
            self.state = State::None;
        }
        has_every_write
    }

    /// A distant origin, or a huge one, is not a lagging one.
    fn time_renewal(&mut self, took: Duration, max_staleness: Duration) {
        self.renewal_times.pop_front();
        self.renewal_times.push_back(took);
        let mut times = Vec::from(self.renewal_times.clone());
        let (_, usual, _) = times.select_nth_unstable(RENEWALS_TIMED / 2);
        self.patience = (2 * *usual).clamp(PATIENCE_MIN, PATIENCE_MIN.max(max_staleness / 4));
    }
}

impl Leases {
    /// Starts a recall if a request has waited too long, and otherwise says when one will have.
    pub(super) fn recall_if_late(&mut self, now: Time) -> Option<Time> {
        let oldest = self.links.values().filter_map(|it| it.unconfirmed.unread_since()).min()?;
        if self.recall.state == State::None {
            let due = oldest + self.recall.patience;
            if self.position.is_none() && self.inherited.is_over(now) {
                self.recall.state = State::InForce(0);
            } else if now < due || !self.is_upgraded {
                return self.is_upgraded.then_some(due);
            } else {
                self.send_recall(now);
            }
        }
        if std::mem::replace(&mut self.recall.checked, self.arrivals) < self.arrivals {
            self.actions.push(Action::CheckLeadership(self.arrivals));
        }
        None
    }

    /// Lets the recall stand in for the marks of the requests up to an arrival.
    pub(super) fn confirm_unread(&mut self, arrival: u64) {
        let State::InForce(serial) = self.recall.state else { return };
        for link in self.links.values_mut() {
            self.recall.confirmations += u64::from(link.unconfirmed.note_recall(arrival, serial));
        }
    }

    fn send_recall(&mut self, now: Time) {
        self.serial += 1;
        self.grants.sent_to(|_| true, self.serial);
        self.recall.state = State::InForce(self.serial);
        (self.recall.last_sent, self.recall.checked) =
            (Some((self.serial, now + self.staleness.longest)), 0);
        let to =
            self.links.keys().map(|&holder| Recipient { holder, request: 0, is_awaited: true });
        self.actions.push(Action::Send(FromFeed::Recall(self.serial), to.collect()));
    }
}
