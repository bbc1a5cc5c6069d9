//! Copies sets to the nodes that should have them: a table's further `copies`, the new owners after
//! a join, and the heirs of a node that leaves.
//!
//! The node that has the sets *offers* their names, and the other then fetches them. To the
//! receiver this is a load like any other, with a node in place of the origin: it notes changes
//! from before it asks, and keeps the result after a fresh mark. For that to be right, the giver
//! must not be behind the receiver, so it waits for a fresh mark of its own before it answers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_origin::Lookup;
use rowhouse_types::{Columns, Key, NodeId, Result, Row, TableName, error};
use tokio::time::sleep;

use super::Loads;
use crate::cache::Cache;
use crate::cache::holder::Purpose;
use crate::cluster::{Cluster, Owners};
use crate::rpc::{NodeRequest, SetNames};

const COPY_PERIOD: Duration = Duration::from_millis(50);
const BALANCE_PERIOD: Duration = Duration::from_millis(250);
const CALL_TIMEOUT: Duration = Duration::from_secs(3);

/// A node that has just joined refuses offers until it has a lease.
const OFFER_TRIES: usize = 10;

/// Past this many waiting sets, a load gets no further copies.
const WAITING_SETS_MAX: usize = 1 << 16;
const OFFER_SETS: usize = 2048;

pub(crate) struct Copies {
    cluster: Arc<Cluster>,
    cache: Arc<Cache>,
    loads: Arc<Loads>,
    waiting: Mutex<Waiting>,
    has_waiting: tokio::sync::Notify,
}

/// Sets that have been loaded and are still to be copied.
#[derive(Default)]
struct Waiting {
    lookups: BTreeMap<(TableName, Columns), Lookup>,
    sets: usize,
}

impl Copies {
    pub fn new(cluster: Arc<Cluster>, cache: Arc<Cache>, loads: Arc<Loads>) -> Self {
        Self { cluster, cache, loads, waiting: Mutex::default(), has_waiting: Default::default() }
    }

    /// Notes sets that a caller's miss has loaded.
    pub fn note_loaded(&self, lookup: &Lookup) {
        if self.cluster.copies_of(&lookup.schema.name) > 1 {
            let mut waiting = self.waiting.lock();
            if waiting.sets < WAITING_SETS_MAX {
                self.has_waiting.notify_one();
                waiting.sets += lookup.keys.len();
                let name = (lookup.schema.name.clone(), lookup.columns.clone());
                match waiting.lookups.get_mut(&name).filter(|all| all.schema == lookup.schema) {
                    Some(all) => all.keys.extend_from_slice(&lookup.keys),
                    None => drop(waiting.lookups.insert(name, lookup.clone())),
                }
            }
        }
    }

    /// Offers the sets that misses have loaded to their other owners.
    pub async fn keep_copies(self: Arc<Self>) {
        loop {
            self.has_waiting.notified().await;
            sleep(COPY_PERIOD).await;
            let waiting = std::mem::take(&mut *self.waiting.lock());
            for lookup in waiting.lookups.into_values() {
                self.offer(&lookup, &Owners::default(), &self.cluster.owners()).await;
            }
        }
    }

    /// Moves sets whenever the live members, or a table's `copies`, have changed.
    pub async fn keep_balanced(self: Arc<Self>) {
        let (mut balanced, mut settings) = (Owners::default(), 0);
        loop {
            tokio::time::sleep_until(self.cluster.lifecycle.next_round(BALANCE_PERIOD)).await;
            let (owners, version) =
                (self.cluster.owners(), self.cluster.catalog().state().settings.version);
            // A node that leaves moves its own sets. A second pass would drop those that the first
            // has offered.
            if (&owners, version) != (&balanced, settings)
                && owners.contains(self.cluster.me())
                && *self.cluster.lifecycle.is_ready.borrow()
                && !*self.cluster.lifecycle.is_draining.borrow()
            {
                let before = if version == settings { balanced } else { Owners::default() };
                self.rebalance(&before, &owners).await;
                (balanced, settings) = (owners, version);
            }
        }
    }

    /// Offers each set to its new owners, and then drops it unless this node is one.
    pub async fn rebalance(&self, before: &Owners, after: &Owners) {
        let mut walk = self.cache.holder.walk();
        while let Some(slice) = self.cache.holder.next_slice(&mut walk) {
            let keys = slice.sets.into_iter().map(|(key, _)| key).collect();
            let mut lookup = Lookup { schema: slice.schema, columns: slice.columns, keys };
            if !self.offer(&lookup, before, after).await {
                return;
            }
            let copies = self.cluster.copies_of(&lookup.schema.name);
            lookup.keys.retain(|key| !after.of(key, copies).contains(&self.cluster.me()));
            self.cache.holder.discard(&lookup);
            tokio::task::yield_now().await;
        }
    }

    /// Says whether every new owner took its sets.
    async fn offer(&self, lookup: &Lookup, before: &Owners, after: &Owners) -> bool {
        let (table, me) = (&lookup.schema.name, self.cluster.me());
        let version = self.cache.holder.version(table);
        let Some(version) =
            version.filter(|_| self.cache.holder.schema(table).as_ref() == Some(&lookup.schema))
        else {
            return false;
        };
        let (copies, mut shares) =
            (self.cluster.copies_of(table), BTreeMap::<NodeId, Vec<Key>>::new());
        for key in &lookup.keys {
            let had = before.of(key, copies);
            for node in
                after.of(key, copies).into_iter().filter(|node| *node != me && !had.contains(node))
            {
                shares.entry(node).or_default().push(key.clone());
            }
        }
        for (node, keys) in shares {
            for keys in keys.chunks(OFFER_SETS) {
                let sets = SetNames {
                    table: table.clone(),
                    version,
                    columns: lookup.columns.clone(),
                    keys: keys.to_vec(),
                };
                let (request, mut tries) = (NodeRequest::Offer(me, sets), 1);
                while self.cluster.call::<()>(node, &request, CALL_TIMEOUT).await.is_err() {
                    if tries == OFFER_TRIES || !self.cluster.gossip.alive().contains_key(&node) {
                        return false;
                    }
                    tries += 1;
                    sleep(BALANCE_PERIOD).await;
                }
            }
        }
        true
    }

    /// Takes the sets that another node offers, if they are not held already.
    pub async fn accept(&self, from: NodeId, sets: SetNames) -> Result<()> {
        let schema = self
            .cache
            .holder
            .schema(&sets.table)
            .filter(|_| self.cache.holder.version(&sets.table) == Some(sets.version));
        let schema = schema.ok_or_else(|| {
            error!(Unavailable, "this node cannot keep rows of {} yet", sets.table)
        })?;
        let mut lookup = Lookup { schema, columns: sets.columns.clone(), keys: sets.keys };
        // A ttl runs from the load, and another node's clock means nothing here.
        if self.cluster.catalog().state().settings.source(&sets.table).ttl.is_some() {
            return self.loads.load_missing(lookup).await;
        }
        self.cache.holder.retain_missing(&mut lookup);
        if lookup.keys.is_empty() {
            return Ok(());
        }
        let request = NodeRequest::Export(SetNames { keys: lookup.keys.clone(), ..sets });
        let guard = self.cache.holder.begin_load(&Arc::new(lookup), Purpose::Store);
        let rows: Vec<Option<Vec<Row>>> = self.cluster.call(from, &request, CALL_TIMEOUT).await?;
        guard.finish(rows, Vec::new(), || self.cache.marks.request_soon());
        Ok(())
    }

    /// Gives another node the sets that it asks for. The fresh mark puts this node at or past
    /// wherever that one was when it asked.
    pub async fn export(&self, sets: &SetNames) -> Result<Vec<Option<Vec<Row>>>> {
        match self.cache.marks.fresh_mark(CALL_TIMEOUT).await {
            true => {
                Ok(self.cache.holder.export(&sets.table, sets.version, &sets.columns, &sets.keys))
            }
            false => Err(error!(Unavailable, "this node has no fresh mark")),
        }
    }
}
