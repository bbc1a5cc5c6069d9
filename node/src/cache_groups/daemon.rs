//! Keeps the groups as they should be: filled, counted, within their memory, and on their owners.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_store::groups::{Named, Runaway, ValueId};
use rowhouse_types::clock::Time;
use rowhouse_types::{ErrorKind, NodeId};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::{CacheGroups, REFUSAL_LIFE};
use crate::cluster::Owners;
use crate::rpc::NodeRequest;

/// How often hits are counted, if nothing else is to be done.
const PERIOD: Duration = Duration::from_millis(100);
/// How often tables that are not cached are asked for again.
const TABLES_PERIOD: Duration = Duration::from_secs(1);
/// The most values in one fill.
const FILL_VALUES: usize = 64;
/// A value is given up once this many fills in a row have left it lacking.
const FILLS_MAX: u32 = 20;
/// A fill that the origin does not answer counts as this many failed fills.
const SLOW_FILL_WEIGHT: u32 = 4;
const REFUSALS_MAX: usize = 10_000;
/// The most messages with values that are on their way to other nodes, and how long each may take.
const SENDS_MAX: usize = 256;
const SEND_WAIT: Duration = Duration::from_secs(1);

const NO_ROOM: &str = "finds no room; raise --memory, or pin less";

struct Daemon {
    parent: Arc<CacheGroups>,
    /// The owners and the groups' generation, when values were last shared out, and when that is
    /// due again.
    shared: (Owners, u64, Instant),
    tables_due: Instant,
    /// Until when each value that was given up is not taken again.
    refused: BTreeMap<Named, Time>,
    fills: BTreeMap<ValueId, u32>,
    sends: Arc<Semaphore>,
}

/// The groups may take half of a node's memory. That is the high-water mark.
fn high_water(memory_bytes: usize) -> usize {
    memory_bytes / 2
}

/// Past this, even pinned values and whole tables go, so that other sets keep some room.
fn ceiling(memory_bytes: usize) -> usize {
    memory_bytes / 4 * 3
}

fn low_water(high: usize) -> usize {
    high - high / 5
}

impl CacheGroups {
    /// Runs the daemon, for as long as the node does.
    pub async fn tend(self: Arc<Self>) {
        // Until then the saved groups are being replayed, under the designs that they were saved
        // with.
        let mut marks = self.cache.holder.changed.subscribe();
        while !self.cache.holder.is_leased() && marks.changed().await.is_ok() {}
        let (mut catalog, now) = (self.cluster.catalog().subscribe(), Instant::now());
        let (refused, fills, sends) =
            (BTreeMap::new(), BTreeMap::new(), Semaphore::new(SENDS_MAX).into());
        let mut daemon = Daemon {
            parent: self.clone(),
            shared: (Owners::default(), 0, now),
            tables_due: now,
            refused,
            fills,
            sends,
        };
        loop {
            let designs = catalog.borrow_and_update().settings.configured.groups.clone();
            self.cache.holder.design_groups(&designs);
            if designs.is_empty() {
                self.cache.holder.share_memory();
                drop(catalog.changed().await);
            } else if !daemon.pass().await {
                let changed = self.cache.holder.groups_changed.notified();
                tokio::select! {
                    biased;
                    () = changed => {}
                    _ = timeout(PERIOD, catalog.changed()) => {}
                }
            }
        }
    }
}

impl Daemon {
    /// Says whether to go on at once.
    async fn pass(&mut self) -> bool {
        let parent = self.parent.clone();
        if self.tables_due <= Instant::now() {
            self.tables_due = Instant::now() + TABLES_PERIOD;
            parent.want_tables();
        }
        let owners = parent.cluster.owners();
        self.share_out(&owners);
        self.take_notes(&owners);
        for value in parent.cache.holder.with_groups(|groups| groups.unsettled()) {
            self.settle(value);
            tokio::task::coop::consume_budget().await;
        }
        parent.cache.holder.edit_groups(|groups| groups.sweep());
        let has_room = self.collect().await;
        let (generation, batch) = parent.cache.holder.with_groups(|groups| {
            let first = groups.incomplete().next();
            let same =
                groups.incomplete().filter(|(group, _)| Some(*group) == first.map(|it| it.0));
            (groups.generation(), same.take(FILL_VALUES).collect::<Vec<_>>())
        });
        let Some(&(group, _)) = batch.first().filter(|_| parent.cache.holder.is_leased()) else {
            return false;
        };
        let values: Vec<_> = batch.into_iter().map(|(_, value)| value).collect();
        if has_room {
            self.fill(generation, group, values).await;
        } else {
            values.into_iter().for_each(|value| self.refuse(value, NO_ROOM));
        }
        true
    }

    /// Halves a fill that is too large, until the value that makes it so is alone.
    async fn fill(&mut self, generation: u64, group: usize, values: Vec<ValueId>) {
        let (parent, mut batches) = (self.parent.clone(), vec![values]);
        while let Some(mut values) = batches.pop() {
            match parent.fill(generation, group, &values).await {
                Ok(runaways) => {
                    runaways.into_iter().for_each(|(value, runaway)| self.run_away(value, runaway));
                    self.finish(values);
                }
                Err(error) if error.kind() == ErrorKind::Unavailable => {
                    // With a lease the origin is up, so it is these loads that are slow.
                    let weight = if parent.cache.holder.is_leased() { SLOW_FILL_WEIGHT } else { 0 };
                    let reason = format!(
                        "cannot be loaded ({error}); index the columns that constraints lead to"
                    );
                    values.into_iter().for_each(|value| self.count_failure(value, weight, &reason));
                    return sleep(PERIOD).await;
                }
                Err(_) if values.len() > 1 => {
                    let half = values.split_off(values.len() / 2);
                    batches.extend([half, values]);
                }
                Err(error) => self.refuse(values[0], &format!("cannot be loaded: {error}")),
            }
        }
    }

    /// The control values come last, once all that they reach is held.
    fn finish(&mut self, values: Vec<ValueId>) {
        for value in values {
            match self.settle(value) {
                true => drop(self.fills.remove(&value)),
                false => self.count_failure(value, 1, "changes faster than it can be loaded"),
            }
        }
    }

    fn count_failure(&mut self, value: ValueId, weight: u32, reason: &str) {
        let count = self.fills.entry(value).or_default();
        *count += weight;
        if *count >= FILLS_MAX {
            self.refuse(value, reason);
        }
    }

    /// Says whether the value needs no fill.
    fn settle(&mut self, value: ValueId) -> bool {
        let settled = self.parent.cache.holder.edit_groups(|groups| groups.settle(value));
        settled.map_err(|runaway| self.run_away(value, runaway)).unwrap_or(true)
    }

    fn run_away(&mut self, value: ValueId, runaway: Runaway) {
        match runaway {
            Runaway::Rows(most) => self.refuse(
                value,
                &format!("brings in over {most} rows; raise max_rows, or remove a constraint"),
            ),
            Runaway::Unfit => {
                self.refuse(value, "brings in a row that cannot be held, such as one over 1 MiB")
            }
        }
    }

    fn refuse(&mut self, value: ValueId, reason: &str) {
        self.fills.remove(&value);
        let evicted = self.parent.cache.holder.edit_groups(|groups| {
            let (group, name) =
                groups.name_of(value).map(|(group, name)| (group.to_owned(), name.cloned()))?;
            groups.evict(value);
            Some((group, name))
        });
        let Some((group, name)) = evicted else { return };
        let subject = name
            .as_ref()
            .map_or("a whole table".to_owned(), |it| format!("{} = {}", it.column, it.key));
        let trouble = (format!("{subject} {reason}"), Time::now());
        if self.parent.troubles.lock().insert(group.clone(), trouble).is_none() {
            tracing::warn!(?group, "a cache group has given a value up; see rowhouse groups");
        }
        if self.refused.len() == REFUSALS_MAX {
            self.refused.pop_first();
        }
        self.refused.extend(name.map(|name| (name, Time::now() + REFUSAL_LIFE)));
    }

    fn take_notes(&mut self, owners: &Owners) {
        let notes = std::mem::take(&mut *self.parent.notes.lock());
        let shares = notes
            .named
            .into_iter()
            .filter_map(|values| Some((owners.of(&values[0].key, 1).pop()?, values)));
        self.send(shares.chain([(self.parent.cluster.me(), notes.wanted)]));
        for hits in notes.hits.chunks(256) {
            self.parent.cache.holder.edit_groups(|groups| {
                let current = groups.generation();
                hits.iter()
                    .filter(|(then, _)| *then == current)
                    .for_each(|(_, entries)| groups.credit(entries));
            });
        }
    }

    /// Loads what is pinned. When the owners have changed, it hands over the values of others.
    fn share_out(&mut self, owners: &Owners) {
        let (holder, me) = (&self.parent.cache.holder, self.parent.cluster.me());
        let (generation, (before, defined, due)) =
            (holder.with_groups(|groups| groups.generation()), &self.shared);
        if (owners, generation) == (before, *defined) && Instant::now() < *due {
            return;
        }
        let owned = |value: Named| Some((owners.of(&value.key, 1).pop()?, value));
        let (pinned, mut moved) = (holder.with_groups(|groups| groups.pinned()), Vec::new());
        if owners != before {
            moved = holder
                .with_groups(|groups| groups.values())
                .into_iter()
                .filter_map(owned)
                .collect();
            moved.retain(|(owner, _)| *owner != me);
        }
        holder.edit_groups(|groups| {
            groups.want_wholes();
            for (_, value) in &moved {
                groups.id_of(value).into_iter().for_each(|id| groups.evict(id));
            }
        });
        if generation != *defined {
            (self.refused, self.fills) = Default::default();
            self.parent.troubles.lock().clear();
        }
        let own = pinned.into_iter().filter_map(owned).filter(|(owner, _)| *owner == me);
        self.send(own.chain(moved).map(|(owner, value)| (owner, vec![value])));
        self.shared = (owners.clone(), generation, Instant::now() + REFUSAL_LIFE);
    }

    /// Has nodes start on values. A message that is lost costs a miss.
    fn send(&self, shares: impl Iterator<Item = (NodeId, Vec<Named>)>) {
        let mut by_node = BTreeMap::<_, Vec<_>>::new();
        shares.for_each(|(node, values)| by_node.entry(node).or_default().extend(values));
        let mut own = by_node.remove(&self.parent.cluster.me()).unwrap_or_default();
        own.retain(|value| self.refused.get(value).is_none_or(|until| *until <= Time::now()));
        if !own.is_empty() {
            self.parent.cache.holder.want_values(own);
        }
        for (node, values) in by_node {
            let (Ok(permit), cluster) =
                (self.sends.clone().try_acquire_owned(), self.parent.cluster.clone())
            else {
                return;
            };
            self.parent.tasks.spawn(async move {
                drop((
                    cluster.call::<()>(node, &NodeRequest::Fill(values), SEND_WAIT).await,
                    permit,
                ));
            });
        }
    }

    /// The garbage collector. It takes the lock for one value at a time, so readers hardly wait.
    /// Says whether there is room to fill.
    async fn collect(&mut self) -> bool {
        let parent = self.parent.clone();
        let (holder, memory) = (&parent.cache.holder, parent.cache.holder.share_memory());
        let (high, bytes) = (high_water(memory), || holder.with_groups(|groups| groups.bytes()));
        let mut evict = async |value| {
            self.fills.remove(&value);
            holder.edit_groups(|groups| {
                groups.evict(value);
                groups.sweep();
            });
            tokio::task::coop::consume_budget().await;
        };
        for value in holder.with_groups(|groups| groups.surplus(low_water)) {
            evict(value).await;
        }
        if bytes() > high {
            for value in holder.with_groups(|groups| groups.victims()) {
                if bytes() <= low_water(high) {
                    break;
                }
                evict(value).await;
            }
        }
        if bytes() > ceiling(memory) {
            for value in holder.with_groups(|groups| groups.by_size()) {
                if bytes() <= ceiling(memory) {
                    break;
                }
                self.refuse(value, NO_ROOM);
                holder.edit_groups(|groups| groups.sweep());
                tokio::task::coop::consume_budget().await;
            }
        }
        bytes() <= high
    }
}
