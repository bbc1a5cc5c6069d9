//! The feed's record of leases, as a pure state machine: inputs in, actions out.
//!
//! It guarantees that when a node's request is *confirmed*, no node or near cache can answer from
//! before the commits that the request was for. A node acknowledges a write when a request that it
//! sent after the commit is confirmed, so this is what makes reads fresh.
//!
//! A request is confirmed once the marks with those commits have been sent, and every holder of
//! their tables has either applied them, or outlived the lease that it had as they were sent.
//! [`Grants`] keeps that count. If the marks are late, the leases are recalled instead (`recall`).
//!
//! A new feed must also allow for the leases that the last one granted, of which it has no record:
//!
//! 1. The old feed grants node A a lease, and dies.
//! 2. A is cut off, so it hears of no new feed and goes on answering from memory.
//! 3. Node B commits a write, and the new feed answers its request. Every node that is linked
//!    applies the mark.
//! 4. If the feed confirmed now, B would acknowledge the write while A still served the old row.
//!
//! So at first a feed assumes that every member has such an *inherited* lease. It confirms nothing
//! until each of them has linked and caught up, or those leases must have run out.
//!
//! The scripts in `scripts/` show these cases step by step.

mod inherited;
mod recall;
#[cfg(test)]
mod tests;
mod unconfirmed;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rowhouse_origin::Coverage;
use rowhouse_raft::Staleness;
use rowhouse_raft::catalog::{Catalog, TABLES_MAX};
use rowhouse_store::Grants;
use rowhouse_types::clock::Time;
use rowhouse_types::resolution::DEFINITIONS;
use rowhouse_types::{Position, TableChanges, TableName, Xid, invariant};

use self::inherited::Inherited;
use self::recall::Recall;
use self::unconfirmed::{RecentCommits, Unconfirmed};
use crate::rpc::marks::{Ask, CachedTable, FromFeed, HolderId, Mark, Need, ToFeed};

/// The requests that one fresh mark will answer.
#[derive(Debug, Default)]
pub(super) struct Requests {
    /// The number of each node's latest, and when it came.
    by_holder: BTreeMap<HolderId, (u64, Time)>,
    pub coverage: Coverage,
    /// The length of their leases, which is the shortest that was being granted when any of them came. So
    /// one that waits for its answer while `max_staleness` grows does not outlast a wait that began before.
    length: Option<Duration>,
    /// Whether any is more than a renewal.
    is_urgent: bool,
    /// When the reader took them, and [`Recall::confirmations`] then.
    taken: (Time, u64),
}

/// How long a commit that has been read confirms a request for it. No standby takes the place of a server
/// that has fallen silent in so short a time, and so none gives the same id to another commit.
const COMMIT_MEMORY: Duration = Duration::from_secs(2);

pub(super) enum Input {
    Message(HolderId, ToFeed),
    /// A node's link has closed. Its lease still stands, since it may be running on.
    Unlinked(HolderId),
    /// The reader has read this from the stream, and it is fresh for these requests.
    Read(News, Requests),
    /// The reader took these requests, and could not answer them.
    Unanswered(Requests),
    /// The stream has broken. A standby that is promoted may give the ids of its last commits again.
    Broken,
    /// A quorum has confirmed that this node leads, since [`Action::CheckLeadership`] gave this.
    Leads(u64),
    /// The catalog has this for the length of leases.
    Staleness(Staleness),
    /// Time has passed.
    Tick,
}

pub(super) enum Action {
    Send(FromFeed, Vec<Recipient>),
    /// There are requests or wanted tables for the reader to take.
    WakeReader,
    /// Some requests can be confirmed if this node still leads.
    CheckLeadership(u64),
}

pub(super) struct Recipient {
    pub holder: HolderId,
    /// The number of the request that the message answers, or zero.
    pub request: u64,
    /// If this is false, nobody waits for the node to get the message, so it may be put off.
    pub is_awaited: bool,
}

/// What a mark says. Most fields are as in [`Mark`].
pub(super) struct News {
    pub position: Position,
    pub tables: Option<Vec<CachedTable>>,
    pub changes: Option<Vec<TableChanges>>,
    /// The transactions that it has, if their requests may be confirmed on that ground alone.
    pub xids: Vec<Xid>,
}

pub(super) struct Leases {
    feed: u64,
    /// The length of a lease that comes with a plain [`FromFeed::Mark`].
    founding: Duration,
    staleness: Staleness,
    /// Set by the first message of wire version 2, which shows that every member reads that.
    is_upgraded: bool,
    inherited: Inherited,
    /// The serial of the last mark or recall.
    serial: u64,
    /// The position of the last mark. It is `None` until the stream has been opened.
    position: Option<Position>,
    /// The cached tables as of the last mark, for a node that links later.
    tables: BTreeMap<TableName, CachedTable>,
    links: BTreeMap<HolderId, Link>,
    grants: Grants<HolderId>,
    /// The tables that each holder may have something of. One that is missing may have any.
    holdings: BTreeMap<HolderId, BTreeSet<TableName>>,
    commits: RecentCommits,
    recall: Recall,
    /// Counts the requests that have come to be confirmed.
    arrivals: u64,
    /// What the reader has yet to take.
    requests: Requests,
    wanted_tables: BTreeSet<TableName>,
    next_tick: Option<Time>,
    actions: Vec<Action>,
}

#[derive(Default)]
struct Link {
    /// The node holds nothing any more, so a fresh mark grants it no lease.
    is_released: bool,
    unconfirmed: Unconfirmed,
}

impl Requests {
    pub fn is_empty(&self) -> bool {
        self.by_holder.is_empty()
    }

    fn shorten_to(&mut self, length: Option<Duration>) {
        self.length = self.length.into_iter().chain(length).min();
    }
}

impl Leases {
    /// `term` is the Raft term in which this node leads the catalog, and `founding` is the
    /// `max_staleness` that the cluster was founded with.
    pub fn new(feed: u64, term: u64, founding: Duration, catalog: &Catalog, now: Time) -> Self {
        let staleness = catalog.staleness().unwrap_or(Staleness::founding(founding));
        Self {
            feed,
            founding,
            staleness,
            is_upgraded: false,
            inherited: Inherited::new(feed, term, staleness.longest, catalog, now),
            serial: 0,
            position: None,
            tables: BTreeMap::new(),
            links: BTreeMap::new(),
            grants: Grants::default(),
            holdings: BTreeMap::new(),
            commits: RecentCommits::default(),
            recall: Recall::new(),
            arrivals: 0,
            requests: Requests::default(),
            wanted_tables: BTreeSet::new(),
            next_tick: None,
            actions: Vec::new(),
        }
    }

    pub fn step(&mut self, input: Input, now: Time) -> Vec<Action> {
        match input {
            Input::Message(holder, message) => self.hear(holder, message, now),
            Input::Unlinked(holder) => drop(self.links.remove(&holder)),
            Input::Read(news, answered) => self.publish(news, answered, now),
            Input::Unanswered(requests) => self.put_back(requests),
            Input::Leads(arrivals) => self.confirm_unread(arrivals),
            Input::Broken => self.commits = RecentCommits::default(),
            Input::Staleness(staleness) => self.staleness = staleness,
            Input::Tick => {}
        }
        let next_expiry = self.confirm(now);
        self.next_tick = next_expiry.into_iter().chain(self.recall_if_late(now)).min();
        std::mem::take(&mut self.actions)
    }

    /// When an [`Input::Tick`] is next due, if anything waits for one.
    pub fn next_tick(&self) -> Option<Time> {
        self.next_tick
    }

    /// Whether the only requests that the reader has yet to take are renewals.
    pub fn has_only_renewals(&self) -> bool {
        !self.requests.is_empty() && !self.requests.is_urgent
    }

    pub fn has_requests(&self) -> bool {
        !self.requests.is_empty()
    }

    /// Whether a request has come for each of these commits.
    pub fn are_awaited(&self, xids: &[Xid]) -> bool {
        xids.iter().all(|xid| self.links.values().any(|link| link.unconfirmed.awaits(*xid)))
    }

    /// How many requests have come to be confirmed.
    pub fn arrivals(&self) -> u64 {
        self.arrivals
    }

    pub fn take_requests(&mut self, now: Time) -> Requests {
        Requests { taken: (now, self.recall.confirmations()), ..std::mem::take(&mut self.requests) }
    }

    pub fn take_wanted_tables(&mut self) -> BTreeSet<TableName> {
        std::mem::take(&mut self.wanted_tables)
    }

    fn hear(&mut self, holder: HolderId, message: ToFeed, now: Time) {
        match message {
            ToFeed::Hello(_, is_sole_run) => self.link(holder, is_sole_run, now),
            ToFeed::Request(number) => {
                self.ask(holder, Ask { number, need: Need::Confirmation(Coverage::All) }, now)
            }
            ToFeed::Ask(ask) => {
                self.is_upgraded = true;
                self.ask(holder, ask, now)
            }
            ToFeed::Applied(serial) => self.grants.applied(&holder, serial),
            ToFeed::Holds(tables) => {
                let held = self.holdings.entry(holder).or_default();
                held.extend(tables);
                if held.len() > 2 * TABLES_MAX {
                    // It names only tables that are cached, and names one again if it comes back.
                    held.retain(|table| self.tables.contains_key(table));
                }
            }
            ToFeed::Silence(silence) => self.inherited.note_silence(holder.node, silence, now),
            ToFeed::Release => {
                self.links.entry(holder).and_modify(|link| link.is_released = true);
                self.grants.release(&holder);
            }
            ToFeed::Adopt(table) if self.wanted_tables.len() < TABLES_MAX => {
                self.wanted_tables.insert(table);
                self.actions.push(Action::WakeReader);
            }
            ToFeed::Adopt(_) => {}
        }
    }

    fn ask(&mut self, holder: HolderId, Ask { number, need }: Ask, now: Time) {
        let (coverage, to_confirm) = match need {
            Need::Renewal => (Coverage::All, None),
            Need::Mark(coverage) => (coverage, None),
            Need::Confirmation(coverage) => (coverage, Some(None)),
            Need::Commits(ref xids) => (Coverage::Arrived, Some(Some(xids.clone()))),
        };
        if let Some((link, xids)) = self.links.get_mut(&holder).zip(to_confirm) {
            self.arrivals += 1;
            link.unconfirmed.push(number, xids, (self.arrivals, now));
            link.unconfirmed.note_commits(&self.commits);
        }
        if coverage > Coverage::Arrived {
            let requests = &mut self.requests;
            requests.by_holder.insert(holder, (number, now));
            requests.coverage = requests.coverage.max(coverage);
            requests.shorten_to(Some(self.staleness.granted));
            requests.is_urgent |= !matches!(need, Need::Renewal);
        }
        self.actions.push(Action::WakeReader);
    }

    fn put_back(&mut self, mut earlier: Requests) {
        // A node's later request replaces its earlier one.
        earlier.by_holder.append(&mut self.requests.by_holder);
        earlier.shorten_to(self.requests.length);
        let coverage = earlier.coverage.max(self.requests.coverage);
        self.requests = Requests { coverage, is_urgent: true, ..earlier };
        self.actions.push(Action::WakeReader);
    }

    /// A node that links is told where the stream stands. It fetches the changes itself.
    fn link(&mut self, holder: HolderId, is_sole_run: bool, now: Time) {
        // A node that has just restarted cannot speak for the near caches of its earlier run.
        if let Some(until) = is_sole_run.then(|| self.inherited.hear(holder.node)).flatten() {
            self.grants.inherit(holder, until, self.serial);
        }
        self.links.insert(holder, Link::default());
        let (links, grants) = (&self.links, &self.grants);
        self.holdings
            .retain(|it, _| *it != holder && (links.contains_key(it) || grants.contains(it)));
        let to = || vec![Recipient { holder, request: 0, is_awaited: true }];
        // This goes first, since applying the mark would count as having applied the recall.
        if let Some(serial) = self.recall.serial_for_new_link(now) {
            self.actions.push(Action::Send(FromFeed::Recall(serial), to()));
        }
        if let Some(position) = self.position {
            let tables = Some(self.tables.values().cloned().collect());
            let mark =
                Mark { feed: self.feed, serial: self.serial, position, tables, changes: None };
            self.actions.push(Action::Send(FromFeed::Mark(mark), to()));
        }
    }

    fn publish(&mut self, news: News, mut answered: Requests, now: Time) {
        let News { position, tables, changes, xids } = news;
        invariant!(
            changes.iter().flatten().all(|changes| changes.offset <= position.offset),
            "a mark has a change from after its position"
        );
        if !answered.is_empty() && !self.recall.may_answer(&answered, self.staleness.granted, now) {
            self.put_back(std::mem::take(&mut answered));
        }
        let has_moved = self.position.replace(position) != Some(position);
        self.serial += 1;
        if let Some(tables) = &tables {
            self.tables = tables.iter().map(|it| (it.schema.name.clone(), it.clone())).collect();
        }
        self.commits.note(xids, self.serial, now + self.staleness.longest.min(COMMIT_MEMORY));
        // The changes to the definitions are in no log, so a node must not look for them there.
        for changes in changes.iter().flatten().filter(|it| it.table.as_str() != DEFINITIONS) {
            self.tables
                .entry(changes.table.clone())
                .and_modify(|table| table.last = changes.offset);
        }

        // A holder need not apply a mark that changes nothing of its before a write is
        // acknowledged.
        let is_for_all = tables.is_some() || changes.is_none();
        let concerns = |holder: &HolderId| {
            let held = self.holdings.get(holder);
            let is_held = |it: &TableChanges| held.is_none_or(|held| held.contains(&it.table));
            is_for_all || changes.iter().flatten().any(is_held)
        };
        self.grants.sent_to(concerns, self.serial);
        let has_leases = answered.coverage == Coverage::All;
        let length = answered.length.unwrap_or(self.founding);
        let mut to = Vec::with_capacity(self.links.len());
        for (holder, link) in &mut self.links {
            let (request, came) = answered.by_holder.get(holder).copied().unwrap_or_default();
            // The node counts its lease from before it sent the request, so its own ends sooner.
            if request > 0 && has_leases && !link.is_released {
                self.grants.grant(*holder, came + length);
            }
            link.unconfirmed.note_answer(request, self.serial);
            link.unconfirmed.note_commits(&self.commits);
            let is_awaited = request > 0 || has_leases || concerns(holder);
            if is_awaited || has_moved {
                to.push(Recipient { holder: *holder, request, is_awaited });
            }
        }
        let mark = Mark { feed: self.feed, serial: self.serial, position, tables, changes };
        let message = match has_leases || !self.is_upgraded {
            true if length == self.founding => FromFeed::Mark(mark),
            true => FromFeed::MarkWithLease(mark, length),
            false => FromFeed::MarkWithoutLease(mark),
        };
        self.actions.push(Action::Send(message, to));
    }

    /// Confirms every request whose mark no holder can now be behind. Returns when a lease that
    /// holds one back will expire.
    fn confirm(&mut self, now: Time) -> Option<Time> {
        self.commits.expire(now);
        let unknown_until = self.inherited.unknown_until(now);
        let (settled, next_expiry) = self.grants.settled(self.serial, now);
        for (&holder, link) in self.links.iter_mut().filter(|(_, it)| !it.unconfirmed.is_empty()) {
            link.unconfirmed.give_up_older(self.staleness.longest, now);
            let through = match self.is_upgraded {
                _ if unknown_until.is_some() => continue,
                true => self.grants.settled_but_for(&holder, self.serial),
                false => settled,
            };
            let Some((request, serial)) = link.unconfirmed.take_settled(through) else { continue };
            let message = match serial <= settled {
                true => FromFeed::Confirmed,
                false => FromFeed::ConfirmedOnceApplied(serial),
            };
            let to = vec![Recipient { holder, request, is_awaited: true }];
            self.actions.push(Action::Send(message, to));
        }
        let next_expiry = unknown_until.or(next_expiry);
        next_expiry.filter(|_| self.links.values().any(|link| !link.unconfirmed.is_empty()))
    }
}
