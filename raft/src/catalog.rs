//! The catalog's state machine: members, tables, where their logs live, and the feed's place.
//!
//! # One feed at a time
//!
//! A feed that has been replaced may not know it yet, and could move the cursor back or adopt a
//! table on outdated terms. So each feed takes a number with [`Command::StartFeed`], and only the
//! commands that carry the latest number are applied.
//!
//! # Moving a table log
//!
//! The catalog and a table log are separate Raft groups, so they cannot change in one step. The
//! catalog says where the log should be ([`Table::placement`]), the log's leader moves it, and then
//! reports the result ([`Table::voters`]). Those two lists are not enough to find the log:
//!
//! 1. The log is on A, B and C, and is placed on A, B and D. Its leader makes D a voter.
//! 2. Before that is reported, the log is placed on A, B and E.
//! 3. D is now in neither list, though it votes and may even lead.
//!
//! So [`Table::passing`] keeps every node of an earlier placement until the log has settled.
//!
//! # Replacing a table log
//!
//! A new log knows nothing of the old one's locks, and could grant a row to one commit while
//! another still writes it. So it is marked [`Table::awaits_fence`] until every writer's connection
//! to the origin has been ended.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use rowhouse_types::codec::WIRE;
use rowhouse_types::{Adoption, Cursor, NodeId, Result, TableName, error};
use serde::{Deserialize, Serialize};

use crate::machine::Machine;
use crate::settings::{CodeTable, Configured, Settings};
use crate::{RaftGroupId, Route, Staleness};

/// The most nodes in a cluster.
pub const MEMBERS_MAX: usize = 128;

/// This many of the nodes that have left are remembered. An older one could join again.
const DEPARTED_MAX: usize = 1024;

/// The most tables in use at once.
pub const TABLES_MAX: usize = 1024;

/// This many of the tables that have been retired are remembered. An older one would come back
/// unfenced, which matters only to a node that has been frozen in a commit to it all that time.
const RETIRED_MAX: usize = 1024;

/// What the whole cluster agrees on.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Catalog {
    /// Every member and its address.
    pub members: BTreeMap<NodeId, SocketAddr>,
    /// The members that are handing their work to the others.
    pub leaving: BTreeSet<NodeId>,
    /// Counts the members that have been removed or replaced while they may have had a lease.
    pub removals: u64,
    /// How many of those are known to have no lease left.
    pub lapsed_removals: u64,
    /// Every table that has been used.
    pub tables: BTreeMap<TableName, Table>,
    /// What users have configured.
    pub settings: Settings,
    /// How many feeds have started. Only the latest may change the catalog.
    pub feed: u64,
    /// The current epoch.
    pub epoch: u64,
    /// Where a new feed resumes. The origin forgets nothing after it.
    pub cursor: Option<Cursor>,
    /// The nodes that have left, oldest first.
    departed: VecDeque<NodeId>,
    last_log: RaftGroupId,
    last_version: u64,
    /// `None` while the cluster is at wire version 1, whose snapshots have no place for it.
    #[serde(skip)]
    upgraded: Option<Upgraded>,
}

/// What the catalog has from wire version 2 on.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Upgraded {
    wire_version: u8,
    /// The tables whose logs were dropped while a writer may have held a lock, oldest first.
    retired: VecDeque<TableName>,
    staleness: Option<Staleness>,
}

/// One table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    /// The Raft group that is its log.
    pub log: RaftGroupId,
    /// The log's first voters, any of whom may start it.
    pub founders: Vec<NodeId>,
    /// The voters that the log should have. The first should lead.
    pub placement: Vec<NodeId>,
    /// The voters that its leader last reported.
    pub voters: Vec<NodeId>,
    /// The nodes of the log's earlier placements, since it last had the voters that it should. Raft
    /// may have made any of them a voter.
    pub passing: Vec<NodeId>,
    /// Set on a log that replaces another, until no writer can hold a lock of the old one.
    pub awaits_fence: bool,
    /// Whether holders may keep its rows.
    pub caching: Caching,
}

/// Whether a table is cached.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Caching {
    /// The feed has yet to adopt it.
    Pending,
    /// The feed could not adopt it, for this reason. It tries again when the table is read.
    Refused(String),
    /// Its changes are streamed.
    Adopted {
        /// The schema, fingerprint and offset with which the origin adopted it.
        adoption: Adoption,
        /// Differs for every adoption of every table. Rows kept under another are void.
        version: u64,
        /// The offset of its last change up to the catalog's cursor, or of its adoption.
        last: u64,
    },
}

/// An entry of the catalog's log. Each but `StartFeed` is safe to repeat.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Command {
    /// Adds a member or moves it. Whichever member had the address is gone. A node that has
    /// left is denied.
    Join(NodeId, SocketAddr),
    /// Starts a member leaving, unless it is the last.
    Leave(NodeId),
    /// Forgets a member that has no votes left.
    Remove(NodeId, Leased),
    /// Gives the table of a log that has lost its quorum a new one, with these voters.
    Replace(RaftGroupId, Vec<NodeId>),
    /// Says that every writer's connection has been ended since this log replaced another.
    Fenced(RaftGroupId),
    /// Gives a table a log with these voters, unless it has one.
    Register(TableName, Vec<NodeId>),
    /// Says where logs should live.
    Place(Vec<(RaftGroupId, Vec<NodeId>)>),
    /// Reports a log's voters.
    Settle(RaftGroupId, Vec<NodeId>),
    /// Replaces the config.
    Configure(Configured),
    /// Says which loaders a node has in code.
    Provide(NodeId, Vec<CodeTable>),
    /// Starts a feed, whose number is the output.
    StartFeed,
    /// A command from the feed with this number. It is refused if a later feed has started.
    Feed(u64, FeedCommand),
    /// Says that these nodes read this wire version. It is agreed if they are still all the members.
    Upgrade(u8, Vec<NodeId>),
    /// Begins a change of `max_staleness`. From wire version 2.
    SetStaleness {
        /// The value that the cluster was founded with, which the catalog does not have at first.
        founding: Duration,
        /// The new value.
        wanted: Duration,
    },
}

/// Whether a member may still be answering from memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Leased {
    /// It has given up its lease.
    No,
    /// It has not been heard to give up its lease.
    Perhaps,
}

/// What only the current feed may record.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum FeedCommand {
    /// Starts an epoch here. Every table must be adopted again.
    Epoch(Cursor),
    /// Starts caching a table, unless the settings are no longer of this version.
    Adopt(TableName, Adoption, u64),
    /// Stops caching a table, for a reason or until it is adopted again.
    Suspend(TableName, Option<String>),
    /// Drops a table that the origin no longer has, and its log.
    Retire(TableName),
    /// Moves the cursor, and gives the last changes up to it of the tables that have any.
    Checkpoint(Cursor, Vec<(TableName, u64)>),
    /// Says that the leases of this many removed members have run out.
    Lapsed(u64),
    /// Ends the change of `max_staleness` that has this revision. From wire version 2.
    SettleStaleness(u64),
}

impl Table {
    /// How to find its log's leader.
    pub fn route(&self) -> Route {
        Route { group: self.log, candidates: self.involved() }
    }

    /// Every node that may vote in its log, the likeliest leader first.
    pub fn involved(&self) -> Vec<NodeId> {
        let mut nodes = self.placement.clone();
        for node in self.voters.iter().chain(&self.passing) {
            nodes.extend((!nodes.contains(node)).then_some(node));
        }
        nodes
    }

    /// Whether some majority that its log needs may be among the nodes that are gone.
    pub fn may_be_stranded(&self, is_gone: impl Fn(&NodeId) -> bool) -> bool {
        let gone = self.involved().into_iter().filter(is_gone).count();
        2 * gone >= self.voters.len().min(self.placement.len())
    }

    fn place(&mut self, placement: Vec<NodeId>) {
        self.passing = self.involved();
        self.passing.retain(|node| !self.voters.contains(node));
        self.placement = placement;
    }

    fn settle(&mut self, voters: Vec<NodeId>) {
        if voters.len() == self.placement.len()
            && voters.iter().all(|it| self.placement.contains(it))
        {
            self.passing.clear();
        }
        self.voters = voters;
    }
}

impl Catalog {
    /// The newest wire version that every member reads. It never falls.
    pub fn wire_version(&self) -> u8 {
        self.upgraded.as_ref().map_or(WIRE.oldest, |upgraded| upgraded.wire_version)
    }

    /// How long leases last, or `None` if that is still as the cluster was founded.
    pub fn staleness(&self) -> Option<Staleness> {
        self.upgraded.as_ref()?.staleness
    }

    /// Whether this was once a table's log, and never will be again.
    pub fn has_retired(&self, log: RaftGroupId) -> bool {
        log <= self.last_log && self.tables.values().all(|table| table.log != log)
    }

    fn join(&mut self, node: NodeId, address: SocketAddr) -> Result<()> {
        if self.departed.contains(&node) {
            let remedy = "to join again, start it with --join and an empty --data-dir";
            return Err(error!(Denied, "this node has left its cluster; {remedy}"));
        }
        self.members.remove(&node);
        self.removals += self.members.extract_if(.., |_, at| *at == address).count() as u64;
        if self.members.len() >= MEMBERS_MAX {
            return Err(error!(TooLarge, "a cluster may have {MEMBERS_MAX} nodes at most"));
        }
        self.members.insert(node, address);
        self.forget_former_members();
        Ok(())
    }

    fn leave(&mut self, node: NodeId) -> Result<()> {
        if self.members.keys().all(|member| *member == node || self.leaving.contains(member)) {
            return Err(error!(
                Invalid,
                "the last node cannot leave; stop it, and run rowhouse uninstall"
            ));
        }
        self.leaving.extend(self.members.contains_key(&node).then_some(node));
        Ok(())
    }

    fn remove(&mut self, node: NodeId, leased: Leased) {
        if self.members.remove(&node).is_some() {
            self.removals += u64::from(leased == Leased::Perhaps);
            self.departed.push_back(node);
            self.departed.drain(..self.departed.len().saturating_sub(DEPARTED_MAX));
            self.forget_former_members();
        }
    }

    fn forget_former_members(&mut self) {
        self.leaving.retain(|node| self.members.contains_key(node));
        let mut provided = self.settings.provided.clone();
        provided.retain(|provider, _| self.members.contains_key(provider));
        if provided.len() < self.settings.provided.len() {
            self.change_settings(|settings| settings.provided = provided);
        }
    }

    fn replace(&mut self, log: RaftGroupId, founders: Vec<NodeId>) -> Result<()> {
        let Some((name, _)) = self.tables.extract_if(.., |_, table| table.log == log).next() else {
            return Ok(());
        };
        // The feed looks for tables to adopt when the settings change.
        self.settings.version += 1;
        self.register(name, founders)?;
        self.edit_log(self.last_log, |table| table.awaits_fence = true);
        Ok(())
    }

    fn register(&mut self, name: TableName, founders: Vec<NodeId>) -> Result<()> {
        if self.tables.contains_key(&name) {
            return Ok(());
        }
        if self.tables.len() >= TABLES_MAX {
            return Err(error!(
                TooLarge,
                "a cluster may use {TABLES_MAX} tables at most; drop one that it uses"
            ));
        }
        self.last_log.0 += 1;
        let (placement, voters) = (founders.clone(), founders.clone());
        let awaits_fence = self.upgraded.as_mut().is_some_and(|Upgraded { retired, .. }| {
            let place = retired.iter().position(|retired| *retired == name);
            place.and_then(|place| retired.remove(place)).is_some()
        });
        let table = Table {
            log: self.last_log,
            founders,
            placement,
            voters,
            passing: Vec::new(),
            awaits_fence,
            caching: Caching::Pending,
        };
        self.tables.insert(name, table);
        Ok(())
    }

    /// The table may only have been renamed. If it comes back, whoever was granted a lock in its old
    /// log must be ended before the new one grants any.
    fn retire(&mut self, name: TableName) {
        if self.tables.remove(&name).is_some()
            && let Some(Upgraded { retired, .. }) = &mut self.upgraded
        {
            retired.push_back(name);
            retired.drain(..retired.len().saturating_sub(RETIRED_MAX));
        }
    }

    fn upgrade(&mut self, version: u8, readers: &[NodeId]) {
        if version > self.wire_version() && self.members.keys().all(|it| readers.contains(it)) {
            self.upgraded.get_or_insert_default().wire_version = version;
        }
    }

    fn set_staleness(&mut self, founding: Duration, wanted: Duration) -> Result<()> {
        let Some(Upgraded { staleness, .. }) = &mut self.upgraded else {
            return Err(error!(Invalid, "some nodes run an older release; upgrade them first"));
        };
        staleness.get_or_insert(Staleness::founding(founding)).want(wanted);
        // A node that catches up with the settings must then have this too.
        self.settings.version += 1;
        Ok(())
    }

    /// A table whose rows would now come from elsewhere must be adopted again.
    fn change_settings(&mut self, change: impl FnOnce(&mut Settings)) {
        let old = self.settings.clone();
        change(&mut self.settings);
        self.settings.version += 1;
        for (name, table) in &mut self.tables {
            if old.source(name) != self.settings.source(name) {
                table.caching = Caching::Pending;
            }
        }
    }

    fn edit_log(&mut self, log: RaftGroupId, edit: impl FnOnce(&mut Table)) {
        if let Some(table) = self.tables.values_mut().find(|table| table.log == log) {
            edit(table);
        }
    }

    fn set_caching(&mut self, name: &TableName, caching: Caching) {
        if let Some(table) = self.tables.get_mut(name) {
            table.caching = caching;
        }
    }

    fn apply_feed(&mut self, command: FeedCommand) {
        match command {
            FeedCommand::Epoch(cursor) => {
                (self.epoch, self.cursor) = (self.epoch + 1, Some(cursor));
                self.tables.values_mut().for_each(|table| table.caching = Caching::Pending);
            }
            FeedCommand::Adopt(_, _, settings) if settings != self.settings.version => {}
            FeedCommand::Adopt(name, adoption, _) => {
                self.last_version += 1;
                let (version, last) = (self.last_version, adoption.since);
                self.set_caching(&name, Caching::Adopted { adoption, version, last });
            }
            FeedCommand::Suspend(name, reason) => {
                self.set_caching(&name, reason.map_or(Caching::Pending, Caching::Refused));
            }
            FeedCommand::Lapsed(removals) => self.lapsed_removals = removals,
            FeedCommand::SettleStaleness(revision) => {
                if let Some(Upgraded { staleness: Some(staleness), .. }) = &mut self.upgraded {
                    staleness.settle(revision);
                }
            }
            FeedCommand::Retire(name) => self.retire(name),
            FeedCommand::Checkpoint(cursor, lasts) => {
                self.cursor = Some(cursor);
                for (name, offset) in lasts {
                    let caching = self.tables.get_mut(&name).map(|table| &mut table.caching);
                    if let Some(Caching::Adopted { last, .. }) = caching {
                        *last = offset.max(*last);
                    }
                }
            }
        }
    }
}

impl Machine for Catalog {
    type Command = Command;
    /// The number of the current feed.
    type Output = Result<u64>;

    fn apply(&mut self, command: Command) -> Result<u64> {
        match command {
            Command::Join(node, address) => self.join(node, address)?,
            Command::Leave(node) => self.leave(node)?,
            Command::Remove(node, leased) => self.remove(node, leased),
            Command::Replace(log, founders) => self.replace(log, founders)?,
            Command::Register(name, founders) => self.register(name, founders)?,
            Command::Place(placements) => {
                for (log, placement) in placements {
                    self.edit_log(log, |table| table.place(placement));
                }
            }
            Command::Settle(log, voters) => self.edit_log(log, |table| table.settle(voters)),
            Command::Fenced(log) => self.edit_log(log, |table| table.awaits_fence = false),
            Command::Configure(configured) => {
                self.change_settings(|settings| settings.configured = configured)
            }
            Command::Provide(node, tables) => {
                self.change_settings(|settings| drop(settings.provided.insert(node, tables)))
            }
            Command::StartFeed => self.feed += 1,
            Command::Feed(feed, command) if feed == self.feed => self.apply_feed(command),
            Command::Feed(..) => return Err(error!(Unavailable, "a later feed has started")),
            Command::Upgrade(version, readers) => self.upgrade(version, &readers),
            Command::SetStaleness { founding, wanted } => self.set_staleness(founding, wanted)?,
        }
        Ok(self.feed)
    }

    fn version_of(command: &Command) -> u8 {
        match command {
            Command::Upgrade(version, _) => *version,
            Command::SetStaleness { .. } | Command::Feed(_, FeedCommand::SettleStaleness(_)) => 2,
            _ => WIRE.oldest,
        }
    }

    fn save(&self) -> Bytes {
        match &self.upgraded {
            Some(upgraded) => WIRE.encode_as(upgraded.wire_version, &(self, upgraded)),
            None => WIRE.encode(self),
        }
    }

    fn restore(state: &[u8]) -> Result<Self> {
        if WIRE.version_of(state)? == 1 {
            return WIRE.decode(state);
        }
        WIRE.decode(state).map(|(catalog, upgraded)| Self { upgraded: Some(upgraded), ..catalog })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replaced_feed_changes_nothing() {
        let mut catalog = Catalog::default();
        let old = catalog.apply(Command::StartFeed).unwrap();
        catalog.apply(Command::StartFeed).unwrap();
        assert!(catalog.apply(Command::Feed(old, FeedCommand::Epoch(Cursor::default()))).is_err());
        assert_eq!(catalog.epoch, 0);
    }

    #[test]
    fn a_new_node_at_an_old_address_replaces_the_member_there() {
        let (mut catalog, address) = (Catalog::default(), "127.0.0.1:7400".parse().unwrap());
        for node in [1, 2] {
            catalog.apply(Command::Join(NodeId(node), address)).unwrap();
        }
        assert_eq!(catalog.members, [(NodeId(2), address)].into());
    }

    #[test]
    fn a_table_past_the_limit_is_refused() {
        let mut catalog = Catalog::default();
        let mut register = |number: usize| {
            catalog.apply(Command::Register(TableName::new("a", &number.to_string()), Vec::new()))
        };
        assert!((0..TABLES_MAX).all(|number| register(number).is_ok()) && register(0).is_ok());
        assert!(register(TABLES_MAX).unwrap_err().message().contains("1024 tables at most"));
    }

    #[test]
    fn a_version_is_agreed_only_by_all_members_and_outlasts_a_snapshot() {
        let mut catalog = Catalog::default();
        for node in [1, 2] {
            let address = ([127, 0, 0, 1], node as u16).into();
            catalog.apply(Command::Join(NodeId(node), address)).unwrap();
        }
        catalog.apply(Command::Upgrade(2, vec![NodeId(1)])).unwrap();
        assert_eq!((catalog.wire_version(), catalog.save()[0]), (1, 1));
        catalog.apply(Command::Upgrade(2, vec![NodeId(1), NodeId(2)])).unwrap();
        let restored = Catalog::restore(&catalog.save()).unwrap();
        assert_eq!((restored.wire_version(), restored.members.len()), (2, 2));
    }

    #[test]
    fn max_staleness_changes_only_from_wire_version_2_and_outlasts_a_snapshot() {
        let (mut catalog, [founding, wanted]) =
            (Catalog::default(), [2, 5].map(Duration::from_secs));
        assert!(catalog.apply(Command::SetStaleness { founding, wanted }).is_err());
        catalog.apply(Command::Upgrade(2, Vec::new())).unwrap();
        catalog.apply(Command::SetStaleness { founding, wanted }).unwrap();
        let restored = Catalog::restore(&catalog.save()).unwrap().staleness().unwrap();
        assert_eq!((restored.granted, restored.longest), (founding, wanted));
    }

    #[test]
    fn a_table_that_comes_back_gets_a_new_log_and_a_fence() {
        let (mut catalog, name) = (Catalog::default(), TableName::new("a", "b"));
        catalog.apply(Command::Upgrade(2, Vec::new())).unwrap();
        let register = Command::Register(name.clone(), vec![NodeId(1)]);
        let retire = Command::Feed(0, FeedCommand::Retire(name.clone()));
        for command in [register.clone(), register.clone(), retire, register] {
            catalog.apply(command).unwrap();
        }
        assert_eq!(catalog.tables[&name].log, RaftGroupId(2));
        assert!(catalog.tables[&name].awaits_fence);
        assert_eq!(
            [1, 2, 3].map(|log| catalog.has_retired(RaftGroupId(log))),
            [true, false, false]
        );
    }
}
