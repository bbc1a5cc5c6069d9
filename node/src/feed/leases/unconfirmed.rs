//! The requests that wait to be confirmed, and the commits that some of them name.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;
use rowhouse_types::clock::Time;
use rowhouse_types::{Xid, planted};

/// The most commits that are remembered. A request for an older one waits for a fresh mark.
const COMMITS_MAX: usize = 1 << 16;

/// One node's requests, oldest first. They are confirmed in that order.
#[derive(Default)]
pub(super) struct Unconfirmed(VecDeque<Request>);

struct Request {
    number: u64,
    /// Its place among all nodes' requests, and when it came.
    arrival: u64,
    came: Time,
    /// The commits that it is for, as far as they are unread. `None` if it is for a fresh mark.
    xids: Option<Vec<Xid>>,
    /// The last mark or recall that holders must apply for it, and whether that may still rise.
    serial: u64,
    is_read: bool,
}

/// The serial of the mark that had each recent commit. A commit is often read before the request
/// for it comes.
#[derive(Default)]
pub(super) struct RecentCommits {
    serials: HashMap<Xid, u64>,
    /// In the order of the stream, each with the time at which it is forgotten.
    order: VecDeque<(Xid, Time)>,
}

impl Unconfirmed {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn push(&mut self, number: u64, xids: Option<Vec<Xid>>, (arrival, came): (u64, Time)) {
        self.0.push_back(Request { number, arrival, came, xids, serial: 0, is_read: false });
    }

    /// Notes that a mark is fresh for the requests up to this number.
    pub fn note_answer(&mut self, number: u64, serial: u64) {
        for request in self.unread().take_while(|request| request.number <= number) {
            (request.serial, request.is_read) = (serial, true);
        }
    }

    pub fn note_commits(&mut self, commits: &RecentCommits) {
        for Request { xids, serial, is_read, .. } in self.unread() {
            let Some(xids) = xids else { continue };
            let read = xids.extract_if(.., |xid| commits.serials.contains_key(xid));
            *serial = read.map(|xid| commits.serials[&xid]).fold(*serial, Ord::max);
            *is_read = xids.is_empty() || planted!(SkipCommitWait);
        }
    }

    /// Lets a recall stand in for the marks of the requests up to this arrival. Says whether any
    /// needed that.
    pub fn note_recall(&mut self, arrival: u64, serial: u64) -> bool {
        let mut is_any = false;
        for request in self.unread().take_while(|request| request.arrival <= arrival) {
            (request.serial, request.is_read, is_any) = (serial, true, true);
        }
        is_any
    }

    pub fn awaits(&self, xid: Xid) -> bool {
        self.0.iter().any(|request| request.xids.iter().flatten().any(|it| *it == xid))
    }

    /// When the oldest request came whose commits have not all been read.
    pub fn unread_since(&self) -> Option<Time> {
        self.0.iter().find(|request| !request.is_read).map(|request| request.came)
    }

    /// Removes the requests that need no later serial. Returns the number of the last, and the
    /// highest serial that they need.
    pub fn take_settled(&mut self, settled: u64) -> Option<(u64, u64)> {
        let count = self.0.iter().take_while(|it| it.is_read && it.serial <= settled).count();
        let taken = self.0.drain(..count).map(|request| (request.number, request.serial));
        taken.reduce(|(_, earlier), (number, serial)| (number, serial.max(earlier)))
    }

    /// Forgets the requests that are older than any lease can be. Nobody waits for those.
    pub fn give_up_older(&mut self, max_staleness: Duration, now: Time) {
        while self.0.pop_front_if(|request| request.came + max_staleness < now).is_some() {}
    }

    fn unread(&mut self) -> impl Iterator<Item = &mut Request> {
        self.0.iter_mut().filter(|request| !request.is_read)
    }
}

impl RecentCommits {
    pub fn note(&mut self, xids: Vec<Xid>, serial: u64, until: Time) {
        for xid in xids {
            self.serials.insert(xid, serial);
            self.order.push_back((xid, until));
        }
    }

    /// Ids come round again, so none is remembered for long.
    pub fn expire(&mut self, now: Time) {
        while let Some(&(xid, until)) = self.order.front()
            && (until < now || self.order.len() > COMMITS_MAX)
        {
            self.serials.remove(&xid);
            self.order.pop_front();
        }
    }
}
