//! Sends misses to the origin, a few loads at a time. Misses that wait together share one load.
//!
//! A load answers its callers at once. The holder keeps its result a little later, when a mark has
//! made that safe (see `cache/holder/pending.rs`).

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use indexmap::IndexSet;
use parking_lot::Mutex;
use rowhouse_origin::Lookup;
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::{Columns, ErrorKind, Result, Row, TableName, error, point};
use tokio::sync::{Semaphore, oneshot};

use crate::cache::Cache;
use crate::cache::holder::{NearFill, Purpose};
use crate::source::{Source, TableLimit};

/// The most loads that one node has at the origin. This is what protects the origin when leases
/// run out and every read becomes a miss.
const LOADS_MAX: usize = 8;

/// The most of those that are of one table, so that a locked or slow one leaves room for others.
const TABLE_LOADS_MAX: usize = 4;

/// A load takes no further miss once it has this many keys.
const LOAD_KEYS: usize = 512;

/// Sets that nobody is waiting for are loaded this many at a time: single rows, or larger sets.
const PRELOAD_ROWS: usize = 1024;
const PRELOAD_SETS: usize = 128;

pub(crate) struct Loads {
    cache: Arc<Cache>,
    source: Arc<Source>,
    tasks: Tasks,
    /// A queue exists just while a task is waiting to take misses from it.
    queues: Mutex<BTreeMap<(TableName, Columns), VecDeque<Miss>>>,
    permits: Semaphore,
    table_permits: TableLimit,
}

struct Miss {
    lookup: Lookup,
    near_fill: Option<NearFill>,
    reply: oneshot::Sender<Result<Vec<Vec<Row>>>>,
}

impl Loads {
    pub fn new(cache: Arc<Cache>, source: Arc<Source>, tasks: Tasks) -> Self {
        let (queues, table_permits) = Default::default();
        Self { cache, source, tasks, queues, permits: Semaphore::new(LOADS_MAX), table_permits }
    }

    /// Runs some other read of the origin, under the same limit as loads.
    pub async fn limited<T>(&self, read: impl Future<Output = T>) -> T {
        let _permit = self.permits.acquire().await;
        read.await
    }

    /// The same, for a read of one table.
    pub async fn limited_for<T>(&self, table: &TableName, read: impl Future<Output = T>) -> T {
        let _permit = self.table_permits.acquire(table, TABLE_LOADS_MAX).await;
        self.limited(read).await
    }

    /// Loads the sets that are not held, for as long as there is room for them.
    pub async fn load_missing(self: &Arc<Self>, mut lookup: Lookup) -> Result<()> {
        let holder = &self.cache.holder;
        holder.retain_missing(&mut lookup);
        let Lookup { schema, columns, keys } = lookup;
        for keys in keys.chunks(if columns == schema.key { PRELOAD_ROWS } else { PRELOAD_SETS }) {
            if holder.is_full(&schema.name) || holder.schema(&schema.name).is_none() {
                break;
            }
            let lookup =
                Lookup { schema: schema.clone(), columns: columns.clone(), keys: keys.to_vec() };
            self.load(lookup, None).await?;
        }
        Ok(())
    }

    /// The sets, from a load that starts after this call. The holder keeps them if it can.
    pub async fn load(
        self: &Arc<Self>,
        lookup: Lookup,
        near_fill: Option<NearFill>,
    ) -> Result<Vec<Vec<Row>>> {
        let (reply, replied) = oneshot::channel();
        let name = (lookup.schema.name.clone(), lookup.columns.clone());
        let is_first = {
            let mut queues = self.queues.lock();
            let queue = queues.entry(name.clone()).or_default();
            queue.push_back(Miss { lookup, near_fill, reply });
            queue.len() == 1
        };
        if is_first {
            self.clone().start(name);
        }
        replied.await.unwrap_or_else(|_| Err(error!(Unavailable, "the node is stopping")))
    }

    /// Starts a task that takes one load's worth of misses from a queue, once it has its permits.
    fn start(self: Arc<Self>, name: (TableName, Columns)) {
        self.tasks.clone().spawn(async move {
            let _table_permit = self.table_permits.acquire(&name.0, TABLE_LOADS_MAX).await;
            let _permit = self.permits.acquire().await;
            let (misses, has_more) = self.take(&name);
            if has_more {
                self.clone().start(name);
            }
            // One caller's bad key or huge set must not fail the others.
            for miss in self.run(misses).await {
                self.run(vec![miss]).await;
            }
        });
    }

    /// Takes the misses for one load, and says whether any are left.
    fn take(&self, name: &(TableName, Columns)) -> (Vec<Miss>, bool) {
        let mut queues = self.queues.lock();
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
    async fn run(&self, mut misses: Vec<Miss>) -> Vec<Miss> {
        let Some(Miss { lookup: Lookup { schema, columns, .. }, .. }) = misses.first() else {
            return misses;
        };
        let keys: IndexSet<_> = misses.iter().flat_map(|miss| &miss.lookup.keys).cloned().collect();
        let (schema, columns) = (schema.clone(), columns.clone());
        let lookup = Arc::new(Lookup { schema, columns, keys: keys.iter().cloned().collect() });
        let guard = self.cache.holder.begin_load(&lookup, Purpose::Store);
        point!(LoadBegun);
        let sets = match self.source.load(&lookup).await {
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
            let near_fills = misses.iter_mut().filter_map(|miss| miss.near_fill.take()).collect();
            guard.finish(sets.iter().cloned().map(Some).collect(), near_fills, || {
                self.cache.marks.request_soon()
            });
        }
        for Miss { lookup, reply, .. } in misses {
            let places = lookup.keys.iter().filter_map(|key| keys.get_index_of(key));
            let answer = sets.as_ref().map(|sets| places.map(|at| sets[at].clone()).collect());
            drop(reply.send(answer.map_err(Clone::clone)));
        }
        Vec::new()
    }
}
