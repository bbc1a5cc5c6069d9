//! What a shape means in one environment: which tables it reads, and whether it can be cached.
//!
//! An *environment* is a session's role, search path and settings. The origin resolves the shape's
//! names under it, once, and the analysis is then shared by every session with the same
//! environment.
//!
//! Names can come to mean something else, as when a table is created earlier in the search path. So
//! the feed follows the *definitions*, a hash of all that names can mean, as if they were a table
//! with no rows. An analysis is *current* while the holder has the same versions of the definitions
//! and of its tables as when it was made, and nothing is answered from memory otherwise. That is
//! how leases and acknowledgements come to cover schema changes and privileges, just as they do
//! rows.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use rowhouse_config::group::Designs;
use rowhouse_raft::catalog::Caching;
use rowhouse_sql::wire::Description;
use rowhouse_sql::{Environment, Plan, Unsure, Verdict, judge};
use rowhouse_types::clock::Time;
use rowhouse_types::resolution::{DEFINITIONS, Resolution};
use rowhouse_types::{Loading, TableName};
use tokio::sync::Semaphore;

use super::Port;
use crate::cache::holder::TableStamp;
use crate::query::KnownShape;

const ANALYSES_MAX: usize = 10_000;
const ENVIRONMENTS_MAX: usize = 10_000;

/// The most lists of declared types whose descriptions one analysis keeps.
const DESCRIPTIONS_MAX: usize = 16;

/// The most name resolutions at the origin at once, and how long a statement waits for its own.
const RESOLUTIONS_MAX: usize = 2;
const RESOLUTION_WAIT: Duration = Duration::from_secs(2);

/// An analysis that found the definitions changing is made again after this.
const DOUBT_LIFE: Duration = Duration::from_millis(200);

static LAST_ID: AtomicU64 = AtomicU64::new(0);

pub(super) struct Analyses {
    environments: Cache<Environment, u64>,
    /// By the ids of the shape and of the environment.
    all: Cache<(u64, u64), Arc<Analysis>>,
    resolutions: Semaphore,
    pub definitions: TableName,
}

pub(super) struct Analysis {
    pub id: u64,
    pub verdict: Verdict,
    /// The definitions, and then the tables that it reads.
    pub tables: Vec<TableName>,
    /// Of each, when the analysis was made. `None` for one that was not cached.
    versions: Vec<Option<u64>>,
    pub plan: Result<Plan, Unsure>,
    /// Whether a cache group has one of its tables.
    pub is_grouped: bool,
    /// The groups that there were.
    designs: Arc<Designs>,
    made: Time,
    expires: Option<Time>,
    /// For each list of declared types with which the origin has taken the shape, how it described
    /// it.
    descriptions: Mutex<Vec<(Vec<u32>, Arc<Description>)>>,
}

impl Analyses {
    pub fn new() -> Self {
        Self {
            environments: Cache::new(ENVIRONMENTS_MAX),
            all: Cache::new(ANALYSES_MAX),
            resolutions: Semaphore::new(RESOLUTIONS_MAX),
            definitions: TableName::parse(DEFINITIONS).expect("it is well formed"),
        }
    }

    /// Equal environments mostly have the same id, and different ones never do.
    pub fn id_of(&self, environment: &Environment) -> u64 {
        self.environments.get(environment).unwrap_or_else(|| {
            let id = LAST_ID.fetch_add(1, Relaxed);
            self.environments.insert(environment.clone(), id);
            id
        })
    }
}

impl Port {
    /// `None` if the origin cannot be asked.
    pub(super) async fn analyse(
        &self,
        known: &KnownShape,
        environment: &Environment,
        id: u64,
    ) -> Option<Arc<Analysis>> {
        let current = || self.analyses.all.get(&(known.id, id)).filter(|it| !it.is_outdated(self));
        if let found @ Some(_) = current() {
            return found;
        }
        let make = async {
            let _permit = self.analyses.resolutions.acquire().await;
            match current() {
                None => self.make_analysis(known, environment).await,
                found => found,
            }
        };
        let analysis = tokio::time::timeout(RESOLUTION_WAIT, Box::pin(make)).await.ok()??;
        self.analyses.all.insert((known.id, id), analysis.clone());
        Some(analysis)
    }

    /// Why a shape may write, if it is known that it may in the environment with this id.
    pub(super) fn known_effect(&self, known: &KnownShape, id: u64) -> Option<String> {
        let analysis = self.analyses.all.get(&(known.id, id)).filter(|it| !it.is_outdated(self))?;
        if let Verdict::MayWrite(reason) = &analysis.verdict { Some(reason.clone()) } else { None }
    }

    async fn make_analysis(
        &self,
        known: &KnownShape,
        environment: &Environment,
    ) -> Option<Arc<Analysis>> {
        // Taken first, so that the resolution is of these versions or of later ones, which will
        // outdate it.
        let (before, made) = (self.cache.holder.cached_tables(), Time::now());
        let resolution = self
            .wire
            .resolve_names(&environment.role, &environment.search_path, &known.shape.names)
            .await;
        let resolution = resolution
            .inspect_err(|error| tracing::warn!(%error, "cannot analyse a statement"))
            .ok()?;
        let meets_others = resolution.functions.iter().any(|function| function.meets_others);
        known.calls_meet_nobody.store(!meets_others, Relaxed);
        let mut verdict = judge(&known.shape, &resolution);
        let mut tables = vec![self.analyses.definitions.clone()];
        tables.extend(resolution.relations.iter().map(|relation| relation.name.clone()));
        // Even a query that is passed on needs the definitions, since a new one may make it a
        // write.
        let needed = if verdict == Verdict::Cacheable { &tables[..] } else { &tables[..1] };
        for name in needed.iter().filter(|name| !before.contains_key(*name)) {
            self.cache.marks.want_table(name.clone());
        }
        if verdict == Verdict::Cacheable {
            verdict = self.obstacle(&resolution).map_or(verdict, Verdict::Reads);
        }
        let mut life = None;
        // A change that is undone before the next mark leaves the definitions' version as it was.
        if verdict == Verdict::Cacheable
            && before.get(&tables[0]).is_some_and(|it| it.fingerprint != resolution.definitions)
        {
            (verdict, life) = (
                Verdict::Reads("the database's definitions are changing".into()),
                Some(DOUBT_LIFE),
            );
        }
        let designs = self.cache.holder.with_groups(|groups| groups.designs().clone());
        let is_grouped =
            designs.values().any(|design| tables.iter().any(|it| design.tables.contains_key(it)));
        let schema_of = |name: &TableName| before.get(name).map(|table| table.schema.clone());
        let plan = Plan::for_port(&known.shape, &resolution, environment, schema_of)
            .map_err(|it| it.reason)
            .and_then(|plan| {
                known.note_plan(&plan);
                match () {
                    () if is_grouped => Ok(plan),
                    () if plan.schemas.len() > 1 => {
                        Err("it joins tables that are in no cache group")
                    }
                    () if plan.outline().named.is_empty() => {
                        Err("it names no key or set with =, IN or = ANY")
                    }
                    () => Ok(plan),
                }
            });
        let versions: Vec<_> =
            tables.iter().map(|name| before.get(name).map(|table| table.version)).collect();
        // Nothing would say so if a table that is not cached got a key, or a role got the right to
        // it.
        let life = life.or(versions.contains(&None).then_some(self.cache.max_staleness));
        let (id, expires) = (LAST_ID.fetch_add(1, Relaxed), life.map(|life| Time::now() + life));
        Some(Arc::new(Analysis {
            id,
            verdict,
            tables,
            versions,
            plan,
            is_grouped,
            designs,
            made,
            expires,
            descriptions: Mutex::default(),
        }))
    }

    /// Why the cluster does not follow one of the tables, if it has decided not to.
    fn obstacle(&self, resolution: &Resolution) -> Option<String> {
        let catalog = self.cluster.catalog().state();
        resolution.relations.iter().find_map(|relation| {
            match &catalog.tables.get(&relation.name)?.caching {
                Caching::Refused(reason) => {
                    Some(format!("{} is not cached: {reason}", relation.name))
                }
                Caching::Adopted { adoption, .. } if adoption.schema.loading != Loading::Stored => {
                    Some(format!("{} has a loader, so its changes are not streamed", relation.name))
                }
                _ => None,
            }
        })
    }
}

impl Analysis {
    /// Whether the tables have the versions that they had when it was made.
    pub fn is_current(&self, stamps: &[TableStamp]) -> bool {
        self.versions.iter().copied().eq(stamps.iter().map(|stamp| Some(stamp.version)))
    }

    pub fn description(&self, declared: &[u32]) -> Option<Arc<Description>> {
        self.descriptions
            .lock()
            .iter()
            .find(|(types, _)| types == declared)
            .map(|(_, it)| it.clone())
    }

    /// The versions of some of its tables.
    pub fn versions_of(&self, names: &[TableName]) -> Vec<u64> {
        let version = |name| self.versions[self.tables.iter().position(|table| table == name)?];
        names.iter().filter_map(version).collect()
    }

    /// Whether the origin has taken the shape with no error, and so finds it sound.
    pub fn has_run(&self) -> bool {
        !self.descriptions.lock().is_empty()
    }

    pub fn note_run(&self, declared: &[u32], description: &Arc<Description>) {
        let mut descriptions = self.descriptions.lock();
        if descriptions.len() < DESCRIPTIONS_MAX
            && descriptions.iter().all(|(types, _)| types != declared)
        {
            descriptions.push((declared.to_vec(), description.clone()));
        }
    }

    /// A table that has no version just now is being adopted, or the lease has run out. The
    /// analysis then still says whether the shape may write, for as long as a lease would last.
    fn is_outdated(&self, port: &Port) -> bool {
        let holder = &port.cache.holder;
        let has_moved = |(name, version): (&TableName, &Option<u64>)| match holder.version(name) {
            None => {
                version.is_some()
                    && (holder.is_leased() || self.made + port.cache.max_staleness <= Time::now())
            }
            current => current != *version,
        };
        self.expires.is_some_and(|expires| expires <= Time::now())
            || !holder.with_groups(|groups| Arc::ptr_eq(groups.designs(), &self.designs))
            || self.tables.iter().zip(&self.versions).any(has_moved)
    }
}
