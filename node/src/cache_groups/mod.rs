//! Cache groups on a node. `docs/cache-groups.md` says what they do, and the store's `groups`
//! module has their contents.
//!
//! The `worker` answers queries, here or on the node that owns their control value. It only takes
//! notes of what it found. The `daemon` acts on those, off the read path: it counts hits, has
//! values loaded by a `fill`, collects garbage, and hands values to their owners.

mod daemon;
mod fill;
mod report;
mod worker;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_config::group::{Design, Designs};
use rowhouse_origin::Origin;
use rowhouse_raft::catalog::Caching;
use rowhouse_raft::settings::CodeTable;
use rowhouse_runtime::tasks::Tasks;
use rowhouse_sql::Layout;
use rowhouse_store::groups::{Named, SetId};
use rowhouse_types::clock::Time;
use rowhouse_types::resolution::DEFINITIONS;
use rowhouse_types::{Columns, Result, TableName};
use tokio::time::timeout;

pub(crate) use self::worker::{Attempt, Found};
use crate::cache::Cache;
use crate::cluster::Cluster;
use crate::read::Loads;
use crate::source::Source;

/// Past this many notes of either kind, further ones are dropped until the daemon has taken them.
const NOTES_MAX: usize = 1 << 16;
const ADOPTION_WAIT: Duration = Duration::from_secs(3);
/// How long a value or a set that could not be held is left alone.
const REFUSAL_LIFE: Duration = Duration::from_secs(30);

pub(crate) struct CacheGroups {
    cluster: Arc<Cluster>,
    cache: Arc<Cache>,
    source: Arc<Source>,
    loads: Arc<Loads>,
    tasks: Tasks,
    /// Whether the node has a SQL port, whose queries need the definitions as well as the tables.
    serves_sql: bool,
    /// What queries have left for the daemon.
    notes: Mutex<Notes>,
    /// Why each group last gave a value up, and when.
    troubles: Mutex<BTreeMap<String, (String, Time)>>,
    /// Until when no mixed plan loads sets of these columns.
    unfit: Mutex<BTreeMap<(TableName, Columns), Time>>,
}

#[derive(Default)]
struct Notes {
    /// The entry points of each hit, with the groups' generation then.
    hits: Vec<(u64, Vec<SetId>)>,
    /// Values that queries have named together. They go to the owner of the first.
    named: BTreeSet<Vec<Named>>,
    /// Values that other nodes have sent here.
    wanted: Vec<Named>,
}

impl CacheGroups {
    pub fn new(
        cluster: Arc<Cluster>,
        cache: Arc<Cache>,
        source: Arc<Source>,
        loads: Arc<Loads>,
        tasks: Tasks,
        serves_sql: bool,
    ) -> Self {
        let (notes, troubles, unfit) = Default::default();
        Self { cluster, cache, source, loads, tasks, serves_sql, notes, troubles, unfit }
    }

    /// Takes values that another node thinks this one should hold.
    pub fn accept_values(&self, values: Vec<Named>) {
        let wanted = &mut self.notes.lock().wanted;
        wanted.extend(values.into_iter().take(NOTES_MAX - wanted.len()));
        self.cache.holder.groups_changed.notify_one();
    }

    /// Waits a moment for the groups' tables to be adopted, so that the next query can start a
    /// fill.
    pub async fn await_tables(&self) {
        let adopted = async {
            drop(self.cluster.raft.catch_up(tokio::time::Instant::now() + ADOPTION_WAIT).await);
            let mut changed = self.cache.holder.changed.subscribe();
            while self.want_tables() && changed.changed().await.is_ok() {}
        };
        drop(timeout(ADOPTION_WAIT, adopted).await);
    }

    /// Asks for the groups' tables that are not cached. Says whether any may still come to be.
    fn want_tables(&self) -> bool {
        let catalog = self.cluster.catalog();
        let designs = catalog.state().settings.configured.groups.clone();
        let has_definitions = self.serves_sql
            && self.source.origin.clone().wire().is_some_and(|wire| wire.has_definitions());
        let definitions =
            TableName::parse(DEFINITIONS).ok().filter(|_| has_definitions && !designs.is_empty());
        let names = designs.values().flat_map(|design| design.tables.keys()).chain(&definitions);
        let mut is_waiting = false;
        for name in names.filter(|name| self.cache.holder.version(name).is_none()) {
            self.cache.marks.want_table(name.clone());
            is_waiting |= !catalog
                .state()
                .tables
                .get(name)
                .is_some_and(|it| matches!(it.caching, Caching::Refused(_)));
        }
        is_waiting
    }
}

/// Fails if a group does not fit the origin's tables.
pub(crate) async fn check(design: &Design, origin: &dyn Origin, code: &[CodeTable]) -> Result<()> {
    let mut schemas = BTreeMap::new();
    for name in design.tables.keys() {
        let schema = match code.iter().find(|code| code.schema.name == *name) {
            Some(code) => code.schema.clone(),
            None => Arc::new(origin.describe(name).await?),
        };
        schemas.insert(name, schema);
    }
    let table = |name: &TableName| Ok((schemas[name].clone(), 0));
    rowhouse_store::groups::check(design, &Layout(origin.dialect(), table))
}

/// A line for each group that differs.
pub(crate) fn differences(old: &Designs, new: &Designs) -> Vec<String> {
    let gone = old
        .keys()
        .filter(|name| !new.contains_key(*name))
        .map(|name| format!("group {name}: remove it"));
    let changed =
        new.iter().filter(|(name, design)| old.get(*name) != Some(design)).map(|(name, design)| {
            let zone = |zone: &Vec<TableName>| {
                zone.iter().map(TableName::short).collect::<Vec<_>>().join(" + ")
            };
            let zones: Vec<_> = design.zones.iter().map(zone).collect();
            let verb = if old.contains_key(name) { "change" } else { "add" };
            format!("group {name}: {verb} it, with the zones {}", zones.join(", "))
        });
    gone.chain(changed).collect()
}
