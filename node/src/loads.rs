//! Sends misses to the origin, a few loads at a time. Misses that wait together share one.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use indexmap::IndexSet;
use parking_lot::Mutex;
use rowhouse_origin::Lookup;
use rowhouse_proto::{Columns, ErrorKind, Result, Row, TableName, error, point};
use tokio::sync::{Semaphore, oneshot};

use crate::context::Context;
use crate::holder::{Purpose, Taker};
use crate::loaders;
use crate::turns::Turns;

/// The most loads that one node has at the origin. This is what protects the origin when leases
/// run out and every read becomes a miss.
const LOADS_MAX: usize = 8;

/// The most of those that are of one table, so that a locked or slow one leaves room for others.
const TABLE_LOADS_MAX: usize = 4;

/// A load takes no further miss once it has this many keys.
const LOAD_KEYS: usize = 512;

pub(crate) struct Loads {
    /// A queue exists just while a task is waiting to take misses from it.
    queues: Mutex<BTreeMap<(TableName, Columns), VecDeque<Miss>>>,
    turns: Semaphore,
    table_turns: Turns,
}

struct Miss {
    lookup: Lookup,
    taker: Option<Taker>,
    reply: oneshot::Sender<Result<Vec<Vec<Row>>>>,
}

impl Default for Loads {
    fn default() -> Self {
        Self {
            queues: Mutex::default(),
            turns: Semaphore::new(LOADS_MAX),
            table_turns: Turns::default(),
        }
    }
}

impl Loads {
    /// Runs other reads of the origin under the same cap as loads.
    pub async fn in_turn<T>(&self, read: impl Future<Output = T>) -> T {
        let _turn = self.turns.acquire().await;
        read.await
    }
}

/// The sets, from a load that starts after this call. The holder keeps them if it can.
pub(crate) async fn load(
    context: &Arc<Context>,
    lookup: Lookup,
    taker: Option<Taker>,
) -> Result<Vec<Vec<Row>>> {
    let (reply, replied) = oneshot::channel();
    let name = (lookup.schema.name.clone(), lookup.columns.clone());
    let is_first = {
        let mut queues = context.loads.queues.lock();
        let queue = queues.entry(name.clone()).or_default();
        queue.push_back(Miss { lookup, taker, reply });
        queue.len() == 1
    };
    if is_first {
        start(context.clone(), name);
    }
    replied.await.unwrap_or_else(|_| Err(error!(Unavailable, "the node is stopping")))
}

fn start(context: Arc<Context>, name: (TableName, Columns)) {
    context.clone().tasks.spawn(async move {
        let _table_turn = context.loads.table_turns.take(&name.0, TABLE_LOADS_MAX).await;
        let _turn = context.loads.turns.acquire().await;
        let (misses, has_more) = take(&context.loads, &name);
        if has_more {
            start(context.clone(), name);
        }
        // One caller's bad key or huge set must not fail the others.
        for miss in run(&context, misses).await {
            run(&context, vec![miss]).await;
        }
    });
}

fn take(loads: &Loads, name: &(TableName, Columns)) -> (Vec<Miss>, bool) {
    let mut queues = loads.queues.lock();
    let mut queue = queues.remove(name).unwrap_or_default();
    queue.retain(|miss| !miss.reply.is_closed());
    let (mut misses, mut keys) = (Vec::<Miss>::new(), 0);
    while keys < LOAD_KEYS
        && let Some(miss) = queue.pop_front_if(|next| {
            misses.first().is_none_or(|first| first.lookup.schema == next.lookup.schema)
        })
    {
        keys += miss.lookup.keys.len();
        misses.push(miss);
    }
    let has_more = !queue.is_empty();
    if has_more {
        queues.insert(name.clone(), queue);
    }
    (misses, has_more)
}

/// Answers the misses with one load, or returns them if one may have spoiled it for the rest.
async fn run(context: &Context, mut misses: Vec<Miss>) -> Vec<Miss> {
    let Some(Miss { lookup: Lookup { schema, columns, .. }, .. }) = misses.first() else {
        return misses;
    };
    let keys: IndexSet<_> = misses.iter().flat_map(|miss| &miss.lookup.keys).cloned().collect();
    let (schema, columns) = (schema.clone(), columns.clone());
    let lookup = Arc::new(Lookup { schema, columns, keys: keys.iter().cloned().collect() });
    let ticket = context.holder.begin_load(&lookup, Purpose::Store);
    point!(LoadBegun);
    let sets = match loaders::load(context, &lookup).await {
        Err(error)
            if misses.len() > 1
                && matches!(error.kind(), ErrorKind::Invalid | ErrorKind::TooLarge) =>
        {
            return misses;
        }
        result => result,
    };
    if let Ok(sets) = &sets {
        point!(LoadFetched);
        let takers = misses.iter_mut().filter_map(|miss| miss.taker.take()).collect();
        ticket.finish(sets.iter().cloned().map(Some).collect(), takers, || context.asks.soon());
    }
    for Miss { lookup, reply, .. } in misses {
        let places = lookup.keys.iter().filter_map(|key| keys.get_index_of(key));
        let answer = sets.as_ref().map(|sets| places.map(|at| sets[at].clone()).collect());
        drop(reply.send(answer.map_err(Clone::clone)));
    }
    Vec::new()
}
