//! Copies sets to the nodes that should have them: a table's further `copies`, the new owners after
//! a join, and the heirs of a node that leaves.
//!
//! A node that is offered sets loads them from the node that offers, just as it would from the
//! origin: it notes changes from before it asks, and keeps the result after a fresh mark.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_origin::Lookup;
use rowhouse_proto::{Columns, Key, NodeId, Result, Row, TableName, error, routing};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::context::Context;
use crate::holder::Purpose;
use crate::preload;
use crate::serve::NodeRequest;

const COPY_PERIOD: Duration = Duration::from_millis(50);
const BALANCE_PERIOD: Duration = Duration::from_millis(250);
const CALL_TIMEOUT: Duration = Duration::from_secs(3);

/// A node that has just joined refuses offers until it has a lease.
const OFFER_TRIES: usize = 10;

/// Past this many waiting sets, a load gets no further copies.
const WAITING_SETS_MAX: usize = 1 << 16;
const OFFER_SETS: usize = 2048;

/// Some sets of one version of a table, by name.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Sets {
    table: TableName,
    version: u64,
    columns: Columns,
    keys: Vec<Key>,
}

/// Sets that have been loaded and are still to be copied.
#[derive(Default)]
pub(crate) struct Copies(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    lookups: BTreeMap<(TableName, Columns), Lookup>,
    sets: usize,
}

/// The nodes among which sets are shared out.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Owners(Vec<NodeId>);

impl Owners {
    pub fn now(context: &Context) -> Self {
        Self(context.members().alive.into_iter().collect())
    }

    pub fn of(&self, key: &Key, copies: usize) -> Vec<NodeId> {
        routing::owners(routing::hash(key.as_bytes()), &self.0, copies)
    }
}

/// How many nodes should hold each of a table's sets.
pub(crate) fn copies(context: &Context, table: &TableName) -> usize {
    context.groups.catalog().state().settings.table(table).copies.count()
}

/// Notes sets that a caller's miss has loaded.
pub(crate) fn loaded(context: &Context, lookup: &Lookup) {
    if copies(context, &lookup.schema.name) > 1 {
        let mut waiting = context.copies.0.lock();
        if waiting.sets < WAITING_SETS_MAX {
            waiting.sets += lookup.keys.len();
            let name = (lookup.schema.name.clone(), lookup.columns.clone());
            match waiting.lookups.get_mut(&name).filter(|all| all.schema == lookup.schema) {
                Some(all) => all.keys.extend_from_slice(&lookup.keys),
                None => drop(waiting.lookups.insert(name, lookup.clone())),
            }
        }
    }
}

pub(crate) async fn keep_copies(context: Arc<Context>) {
    loop {
        sleep(COPY_PERIOD).await;
        let waiting = std::mem::take(&mut *context.copies.0.lock());
        for lookup in waiting.lookups.into_values() {
            offer(&context, &lookup, &Owners::default(), &Owners::now(&context)).await;
        }
    }
}

/// Moves sets whenever the live members, or a table's `copies`, have changed.
pub(crate) async fn keep_balanced(context: Arc<Context>) {
    let (mut balanced, mut settings) = (Owners::default(), 0);
    loop {
        sleep(BALANCE_PERIOD).await;
        let (owners, version) =
            (Owners::now(&context), context.groups.catalog().state().settings.version);
        // A node that leaves moves its own sets. A second pass would drop those that the first has offered.
        if (&owners, version) != (&balanced, settings)
            && owners.0.contains(&context.identity.node)
            && *context.ready.borrow()
            && !*context.is_draining.borrow()
        {
            let before = if version == settings { balanced } else { Owners::default() };
            rebalance(&context, &before, &owners).await;
            (balanced, settings) = (owners, version);
        }
    }
}

/// Offers each set to its new owners, and then drops it unless this node is one.
pub(crate) async fn rebalance(context: &Context, before: &Owners, after: &Owners) {
    let mut walk = context.holder.walk();
    while let Some(slice) = context.holder.next_slice(&mut walk) {
        let keys = slice.sets.into_iter().map(|(key, _)| key).collect();
        let mut lookup = Lookup { schema: slice.schema, columns: slice.columns, keys };
        if !offer(context, &lookup, before, after).await {
            return;
        }
        let copies = copies(context, &lookup.schema.name);
        lookup.keys.retain(|key| !after.of(key, copies).contains(&context.identity.node));
        context.holder.discard(&lookup);
        tokio::task::yield_now().await;
    }
}

/// Says whether every new owner took its sets.
async fn offer(context: &Context, lookup: &Lookup, before: &Owners, after: &Owners) -> bool {
    let (table, me) = (&lookup.schema.name, context.identity.node);
    let version = context.holder.version(table);
    let Some(version) =
        version.filter(|_| context.holder.schema(table).as_ref() == Some(&lookup.schema))
    else {
        return false;
    };
    let (copies, mut shares) = (copies(context, table), BTreeMap::<NodeId, Vec<Key>>::new());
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
            let sets = Sets {
                table: table.clone(),
                version,
                columns: lookup.columns.clone(),
                keys: keys.to_vec(),
            };
            let (request, mut tries) = (NodeRequest::Offer(me, sets), 1);
            while context.peers.call::<()>(node, None, &request, CALL_TIMEOUT).await.is_err() {
                if tries == OFFER_TRIES || !context.gossip.alive().contains_key(&node) {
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
pub(crate) async fn accept(context: &Arc<Context>, from: NodeId, sets: Sets) -> Result<()> {
    let schema = context
        .holder
        .schema(&sets.table)
        .filter(|_| context.holder.version(&sets.table) == Some(sets.version));
    let schema = schema
        .ok_or_else(|| error!(Unavailable, "this node cannot keep rows of {} yet", sets.table))?;
    let mut lookup = Lookup { schema, columns: sets.columns.clone(), keys: sets.keys };
    // A ttl runs from the load, and another node's clock means nothing here.
    if context.groups.catalog().state().settings.source(&sets.table).ttl.is_some() {
        return preload::load_missing(context, lookup).await;
    }
    context.holder.retain_missing(&mut lookup);
    if lookup.keys.is_empty() {
        return Ok(());
    }
    let request = NodeRequest::Export(Sets { keys: lookup.keys.clone(), ..sets });
    let ticket = context.holder.begin_load(&Arc::new(lookup), Purpose::Store);
    let rows: Vec<Option<Vec<Row>>> =
        context.peers.call(from, None, &request, CALL_TIMEOUT).await?;
    ticket.finish(rows, Vec::new(), || context.asks.soon());
    Ok(())
}

/// The fresh mark puts this node at or past wherever the asker was when it asked.
pub(crate) async fn export(context: &Context, sets: &Sets) -> Result<Vec<Option<Vec<Row>>>> {
    match context.asks.fresh_mark(CALL_TIMEOUT).await {
        true => Ok(context.holder.export(&sets.table, sets.version, &sets.columns, &sets.keys)),
        false => Err(error!(Unavailable, "this node has no fresh mark")),
    }
}
