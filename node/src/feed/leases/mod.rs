//! The feed's record of leases, as a pure state machine: inputs in, actions out.
//!
//! It guarantees that when a node's request is *confirmed*, no node or near cache can answer from
//! before the mark that answered the request. A node acknowledges a write when a request that it
//! sent after the commit is confirmed, so this is what makes reads fresh.
//!
//! A request is confirmed once every holder has either applied that mark, or outlived the lease
//! that it had when the mark was sent. [`Grants`] keeps that count.
//!
//! A new feed must also allow for the leases that the last one granted, of which it has no record:
//!
//! 1. The old feed grants node A a lease, and dies.
//! 2. A is cut off, so it hears of no new feed and goes on answering from memory.
//! 3. Node B commits a write, and the new feed answers its request. Every node that is linked
//!    applies the mark.
//! 4. If the feed confirmed now, B would acknowledge the write while A still served the old row.
//!
//! So for its first `max_staleness` a feed assumes that every member has such an *inherited* lease.
//! It confirms nothing until each of them has linked and caught up, or the time has passed.
//!
//! The scripts in `scripts/` show these cases step by step.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use rowhouse_raft::catalog::{Catalog, TABLES_MAX};
use rowhouse_store::Grants;
use rowhouse_types::clock::Time;
use rowhouse_types::{NodeId, Position, TableChanges, TableName, invariant, planted};

use crate::rpc::marks::{CachedTable, HolderId, Mark, ToFeed};

/// The number of each node's latest request for a mark, and when it came.
pub(super) type Requests = BTreeMap<HolderId, (u64, Time)>;

pub(super) enum Input<'a> {
    Message(HolderId, ToFeed),
    /// A node's link has closed. Its lease still stands, since it may be running on.
    Unlinked(HolderId),
    /// The reader has read this from the stream, and it is fresh for these requests.
    Read(News, &'a Requests),
    /// The reader took these requests, and could not answer them.
    Unanswered(Requests),
    /// Time has passed.
    Tick,
}

/// Each node that a message goes to comes with the number of the request that it answers, or zero.
pub(super) enum Action {
    SendMark(Mark, Vec<(HolderId, u64)>),
    Confirm(Vec<(HolderId, u64)>),
    /// There are requests or wanted tables for the reader to take.
    WakeReader,
}

/// What a mark says. The fields are as in [`Mark`].
pub(super) struct News {
    pub position: Position,
    pub tables: Option<Vec<CachedTable>>,
    pub changes: Option<Vec<TableChanges>>,
}

pub(super) struct Leases {
    feed: u64,
    max_staleness: Duration,
    /// Until this time, a lease that an earlier feed granted may be live.
    inherited_until: Time,
    /// The members that may have an inherited lease, and have not linked to this feed yet.
    unheard: BTreeSet<NodeId>,
    /// Whether a node that is no longer a member may have one. It will never link.
    has_removed_members: bool,
    /// The serial of the last mark, and its position, which is `None` until the stream has been
    /// opened.
    serial: u64,
    position: Option<Position>,
    /// The cached tables as of the last mark, for a node that links later.
    tables: BTreeMap<TableName, CachedTable>,
    links: BTreeMap<HolderId, Link>,
    grants: Grants<HolderId>,
    /// What the reader has yet to take.
    requests: Requests,
    wanted_tables: BTreeSet<TableName>,
    next_expiry: Option<Time>,
}

#[derive(Default)]
struct Link {
    /// The node holds nothing any more, so a fresh mark grants it no lease.
    is_released: bool,
    /// The requests that have been answered but not confirmed: the serial of the mark, and the
    /// number.
    unconfirmed: VecDeque<(u64, u64)>,
}

impl Leases {
    pub fn new(feed: u64, max_staleness: Duration, catalog: &Catalog, now: Time) -> Self {
        let inherits = feed > 1 && !planted!(SkipInheritedWait);
        Self {
            feed,
            max_staleness,
            inherited_until: if inherits { now + max_staleness } else { Time::default() },
            unheard: catalog.members.keys().copied().collect(),
            has_removed_members: catalog.removals > catalog.lapsed_removals,
            serial: 0,
            position: None,
            tables: BTreeMap::new(),
            links: BTreeMap::new(),
            grants: Grants::default(),
            requests: Requests::new(),
            wanted_tables: BTreeSet::new(),
            next_expiry: None,
        }
    }

    pub fn step(&mut self, input: Input<'_>, now: Time) -> Vec<Action> {
        match input {
            Input::Message(holder, message) => Vec::from_iter(self.hear(holder, message, now)),
            Input::Unlinked(holder) => {
                self.links.remove(&holder);
                Vec::new()
            }
            Input::Read(news, answered) => {
                let mark = self.publish(news, answered);
                [mark].into_iter().chain(self.confirm(now)).collect()
            }
            Input::Unanswered(mut requests) => {
                // A node's later request replaces its earlier one.
                requests.append(&mut self.requests);
                self.requests = requests;
                vec![Action::WakeReader]
            }
            Input::Tick => Vec::from_iter(self.confirm(now)),
        }
    }

    /// When a lease that holds a confirmation back will expire. An [`Input::Tick`] is due then.
    pub fn next_expiry(&self) -> Option<Time> {
        self.next_expiry
    }

    pub fn take_requests(&mut self) -> Requests {
        std::mem::take(&mut self.requests)
    }

    pub fn take_wanted_tables(&mut self) -> BTreeSet<TableName> {
        std::mem::take(&mut self.wanted_tables)
    }

    fn hear(&mut self, holder: HolderId, message: ToFeed, now: Time) -> Option<Action> {
        match message {
            ToFeed::Hello(_, is_sole_run) => self.link(holder, is_sole_run),
            ToFeed::Request(number) => {
                self.requests.insert(holder, (number, now));
                Some(Action::WakeReader)
            }
            ToFeed::Applied(serial) => {
                self.grants.applied(&holder, serial);
                self.confirm(now)
            }
            ToFeed::Release => {
                self.links.entry(holder).and_modify(|link| link.is_released = true);
                self.grants.release(&holder);
                self.confirm(now)
            }
            ToFeed::Adopt(table) => (self.wanted_tables.len() < TABLES_MAX).then(|| {
                self.wanted_tables.insert(table);
                Action::WakeReader
            }),
        }
    }

    /// A node that links is told where the stream stands. It fetches the changes itself.
    fn link(&mut self, holder: HolderId, is_sole_run: bool) -> Option<Action> {
        // A node that has just restarted cannot speak for the near caches of its earlier run.
        if is_sole_run && self.unheard.remove(&holder.node) {
            self.grants.inherit(holder, self.inherited_until, self.serial);
        }
        self.links.insert(holder, Link::default());
        let (position, tables) = (self.position?, Some(self.tables.values().cloned().collect()));
        let mark = Mark { feed: self.feed, serial: self.serial, position, tables, changes: None };
        Some(Action::SendMark(mark, vec![(holder, 0)]))
    }

    fn publish(&mut self, News { position, tables, changes }: News, answered: &Requests) -> Action {
        invariant!(
            changes.iter().flatten().all(|changes| changes.offset <= position.offset),
            "a mark has a change from after its position"
        );
        (self.serial, self.position) = (self.serial + 1, Some(position));
        if let Some(tables) = &tables {
            self.tables = tables.iter().map(|it| (it.schema.name.clone(), it.clone())).collect();
        }
        for changes in changes.iter().flatten() {
            self.tables
                .entry(changes.table.clone())
                .and_modify(|table| table.last = changes.offset);
        }
        // A mark that changes nothing need not be applied before a write is acknowledged.
        if tables.is_some() || changes.as_ref().is_none_or(|changes| !changes.is_empty()) {
            self.grants.sent_to_all(self.serial);
        }
        let mut to = Vec::with_capacity(self.links.len());
        for (holder, link) in &mut self.links {
            let Some(&(request, came)) = answered.get(holder) else {
                to.push((*holder, 0));
                continue;
            };
            // The node counts its lease from before it sent the request, so its own ends sooner.
            if !link.is_released {
                self.grants.grant(*holder, came + self.max_staleness);
            }
            link.unconfirmed.push_back((self.serial, request));
            to.push((*holder, request));
        }
        Action::SendMark(
            Mark { feed: self.feed, serial: self.serial, position, tables, changes },
            to,
        )
    }

    /// Confirms every request whose mark no holder can now be behind.
    fn confirm(&mut self, now: Time) -> Option<Action> {
        let has_unknown_holders = self.has_removed_members || !self.unheard.is_empty();
        let (settled, next_expiry) = match now < self.inherited_until && has_unknown_holders {
            true => (0, Some(self.inherited_until)),
            false => self.grants.settled(self.serial, now),
        };
        self.next_expiry = next_expiry;
        let latest_settled = |(holder, link): (&HolderId, &mut Link)| {
            let count = link.unconfirmed.partition_point(|(serial, _)| *serial <= settled);
            link.unconfirmed.drain(..count).next_back().map(|(_, request)| (*holder, request))
        };
        let to: Vec<_> = self.links.iter_mut().filter_map(latest_settled).collect();
        (!to.is_empty()).then_some(Action::Confirm(to))
    }
}
