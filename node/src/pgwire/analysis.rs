//! What a shape means in one environment: which tables it reads, and whether it can be cached.
//!
//! An *environment* is a session's role, search path and settings. The origin resolves the shape's
//! names under it, once, and the analysis is then shared by every session with the same
//! environment.
//!
//! Names can come to mean something else, as when a table is created earlier in the search path. So
//! the feed follows the *definitions*, a hash of all that names can mean, as if they were a table
//! whose rows are names. An analysis is *current* while the holder has the same versions of the
//! definitions and of its tables as when it was made, and none of its names has been redefined.
//! Nothing is answered from memory otherwise. That is how leases and acknowledgements come to cover
//! schema changes and privileges, just as they do rows.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use rowhouse_config::group::Designs;
use rowhouse_footprint::Reading;
use rowhouse_raft::catalog::Caching;
use rowhouse_sql::wire::Description;
use rowhouse_sql::{Environment, Plan, Query, Shape, Unsure, Verdict, is_worth_parsing, judge};
use rowhouse_types::clock::Time;
use rowhouse_types::resolution::{DEFINITIONS, Function, NameHash, Names, Resolution, Volatility};
use rowhouse_types::scope::Scope;
use rowhouse_types::{Loading, TableName};
use tokio::sync::Semaphore;

use super::Port;
use super::readings::{KnownReading, Variant};
use crate::cache::holder::{Reliance, Versions};
use crate::metrics::CountSet;
use crate::query::KnownShape;
use crate::rpc::BoundQuery;
use crate::rpc::marks::CachedTable;

const ANALYSES_MAX: usize = 10_000;
const ENVIRONMENTS_MAX: usize = 10_000;
const RESOLVED_MAX: usize = 1000;

/// The most lists of declared types whose descriptions one analysis keeps.
const DESCRIPTIONS_MAX: usize = 16;

/// The most name resolutions at the origin at once, and how long a statement waits for its own.
const RESOLUTIONS_MAX: usize = 2;
const RESOLUTION_WAIT: Duration = Duration::from_secs(2);

/// An analysis that found the definitions changing is made again after this.
const DOUBT_LIFE: Duration = Duration::from_millis(200);

/// One of a table that is not cached is made again after `max_staleness`, and then ever later, up to
/// this many times that.
const PATIENCE_MAX: u32 = 16;

/// A number that no other analysis, environment or reading has.
pub(super) fn new_id() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(1, Relaxed)
}

/// The names that a statement's meaning rests on: its own words, its role, and the schemas that are
/// searched.
pub(super) fn names_of(shape: &Shape, environment: &Environment) -> Box<[NameHash]> {
    let names = shape.words.iter().chain(&environment.search_path).chain([&environment.role]);
    names.map(|name| NameHash::of(name.as_bytes())).collect()
}

pub(super) struct Analyses {
    environments: Cache<Environment, u64>,
    /// By the ids of the shape and of the environment.
    all: Cache<(u64, u64), Arc<Analysis>>,
    /// What some names have meant in an environment, under some generation of the definitions and
    /// some versions. Many shapes have the same.
    resolved: Cache<(Names, u64, u64), (Arc<Resolution>, Versions)>,
    resolutions: Semaphore,
    pub definitions: TableName,
}

/// What a shape's names mean.
struct Resolved {
    resolution: Arc<Resolution>,
    tables: Versions,
    /// The tables that were cached before the origin was asked.
    before: BTreeMap<TableName, CachedTable>,
    /// Whether the definitions were not those of the holder.
    is_doubtful: bool,
}

pub(super) struct Analysis {
    pub id: u64,
    pub verdict: Verdict,
    /// Whether PostgreSQL's tree of it could give a reading, whatever the verdict.
    pub is_worth_parsing: bool,
    /// The definitions, and then the tables that it names.
    pub tables: Versions,
    pub counts: CountSet,
    /// The last generation of the definitions that had redefined any of its names.
    pub redefined: u64,
    /// The id of its environment, and how that reads values.
    pub environment: u64,
    pub is_utc: bool,
    pub is_utf8: bool,
    pub plan: Result<Plan, Unsure>,
    /// The plan that it would have if a cache group had its tables.
    pub ungrouped: Option<Box<Plan>>,
    /// Set once the plan has needed a large set, or could not answer from sets that were held. No more
    /// sets are then loaded for it, unless it is of a cache group.
    pub prefers_results: Arc<AtomicBool>,
    pub set_misses: AtomicU64,
    pub variants: Mutex<Vec<Arc<Variant>>>,
    /// If it is cacheable, the reading to use while there is no finer one.
    pub whole: Option<Arc<KnownReading>>,
    /// Whether a cache group has one of its tables.
    pub is_grouped: bool,
    /// The groups that there were.
    designs: Arc<Designs>,
    made: Time,
    expires: Option<Time>,
    /// How many times `max_staleness` it lasts, if one of its tables is not cached.
    patience: u32,
    /// For each list of declared types with which the origin has taken the shape, how it described
    /// it.
    descriptions: Mutex<Vec<(Vec<u32>, Arc<Description>)>>,
}

impl Analyses {
    pub fn new() -> Self {
        Self {
            environments: Cache::new(ENVIRONMENTS_MAX),
            all: Cache::new(ANALYSES_MAX),
            resolved: Cache::new(RESOLVED_MAX),
            resolutions: Semaphore::new(RESOLUTIONS_MAX),
            definitions: TableName::parse(DEFINITIONS).expect("it is well formed"),
        }
    }

    /// Equal environments mostly have the same id, and different ones never do.
    pub fn id_of(&self, environment: &Environment) -> u64 {
        self.environments.get(environment).unwrap_or_else(|| {
            let id = new_id();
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
                None => self.make_analysis(known, environment, id).await,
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
        let is_refused = || analysis.variants.lock().first().is_some_and(|it| it.is_refused());
        match &analysis.verdict {
            Verdict::MayWrite(reason) if !analysis.is_worth_parsing || is_refused() => {
                Some(reason.clone())
            }
            _ => None,
        }
    }

    async fn resolve(&self, shape: &Shape, environment: &Environment, id: u64) -> Option<Resolved> {
        // Taken first, so that the resolution is of these versions or of later ones, which will
        // outdate it.
        let (generation, before) =
            (self.cache.holder.generation(), self.cache.holder.cached_tables());
        let (names, key) = (&shape.names, (shape.names.clone(), id, generation));
        let versions = |resolution: &Resolution| {
            let tables =
                resolution.relations.iter().filter(|it| !it.is_view).map(|it| it.name.clone());
            // What a user's volatile function may do depends on those that it calls, which are not known.
            let is_opaque = |it: &Function| !it.is_native && it.volatility == Volatility::Volatile;
            let are_known = !resolution.functions.iter().any(is_opaque);
            let reliance =
                Reliance::new(are_known.then(|| names_of(shape, environment)), generation);
            Versions::among(
                &before,
                [self.analyses.definitions.clone()].into_iter().chain(tables),
                reliance,
            )
        };
        let resolution = match self.analyses.resolved.get(&key) {
            Some((resolution, then)) if then.tables == versions(&resolution).tables => resolution,
            _ => {
                let resolution = self
                    .wire
                    .resolve_names(&environment.role, &environment.search_path, names)
                    .await;
                Arc::new(
                    resolution
                        .inspect_err(|error| tracing::warn!(%error, "cannot analyse a statement"))
                        .ok()?,
                )
            }
        };
        let tables = versions(&resolution);
        // A change that is undone before the next mark leaves the definitions' version as it was.
        let is_doubtful = before
            .get(&self.analyses.definitions)
            .is_some_and(|it| it.fingerprint != resolution.definitions);
        if !is_doubtful && tables.missing().next().is_none() {
            self.analyses.resolved.insert(key, (resolution.clone(), tables.clone()));
        }
        Some(Resolved { resolution, tables, before, is_doubtful })
    }

    async fn make_analysis(
        &self,
        known: &KnownShape,
        environment: &Environment,
        id: u64,
    ) -> Option<Arc<Analysis>> {
        let made = Time::now();
        let Resolved { resolution, tables, before, is_doubtful } =
            self.resolve(&known.shape, environment, id).await?;
        let meets_others = resolution.functions.iter().any(|function| function.meets_others);
        known.calls_meet_nobody.store(!meets_others, Relaxed);
        let mut verdict = judge(&known.shape, &resolution);
        let obstacle = tables.names().find_map(|name| self.obstacle(name));
        // Even a query that is passed on needs the definitions, since a new one may make it a
        // write. A table that was refused is tried again only when somebody asks for it.
        let may_be_parsed = is_worth_parsing(&known.shape, &resolution);
        let is_needed = |name: &&TableName| {
            **name == self.analyses.definitions
                || self.admits(name)
                    && (verdict == Verdict::Cacheable || may_be_parsed && obstacle.is_some())
        };
        tables
            .missing()
            .filter(is_needed)
            .for_each(|name| self.cache.marks.want_table(name.clone()));
        let obstacle = obstacle
            .or_else(|| is_doubtful.then(|| "the database's definitions are changing".into()));
        let is_worth_parsing = obstacle.is_none() && may_be_parsed;
        if verdict == Verdict::Cacheable {
            verdict = obstacle.map_or(verdict, Verdict::Reads);
        }
        let designs = self.cache.holder.with_groups(|groups| groups.designs().clone());
        let is_grouped =
            designs.values().any(|design| tables.names().any(|it| design.tables.contains_key(it)));
        let schema_of = |name: &TableName| before.get(name).map(|table| table.schema.clone());
        let plan = match verdict {
            Verdict::Cacheable => Plan::for_port(&known.shape, &resolution, environment, schema_of)
                .map_err(|it| it.reason),
            _ => {
                Err("it uses a view, a policy, a user's function, the time or a table with no key")
            }
        };
        let mut ungrouped = None;
        let plan = plan.and_then(|plan| {
            known.note_plan(&plan);
            match () {
                () if is_grouped => Ok(plan),
                () if plan.schemas.len() > 1 => {
                    ungrouped = Some(Box::new(plan));
                    Err("it joins tables that are in no cache group")
                }
                () if plan.outline().named.is_empty() => {
                    Err("it names no key or set with =, IN or = ANY")
                }
                () => Ok(plan),
            }
        });
        let counts = self.metrics.reads.of(tables.names());
        known.note_tables(&counts);
        let cached =
            tables.names().skip(1).map(|name| before.get(name)).collect::<Option<Vec<_>>>();
        let whole = cached.filter(|_| verdict == Verdict::Cacheable).map(|cached| {
            let reading =
                Reading::of_whole_tables(cached.iter().map(|it| it.schema.clone()).collect());
            Arc::new(KnownReading::new(
                reading,
                tables.clone(),
                counts.clone(),
                cached.iter().filter_map(|it| it.ttl).min(),
                false,
            ))
        });
        // Nothing would say so if a table that is not cached got a key, or a role got the right to
        // it.
        let last = self
            .analyses
            .all
            .peek(&(known.id, id))
            .filter(|last| last.tables.tables == tables.tables && last.verdict == verdict);
        let patience = last
            .filter(|_| verdict != Verdict::Cacheable)
            .map_or(1, |last| (2 * last.patience).min(PATIENCE_MAX));
        let life = tables.missing().next().map(|_| self.cache.max_staleness() * patience);
        let life = if is_doubtful { Some(DOUBT_LIFE) } else { life };
        Some(Arc::new(Analysis {
            id: new_id(),
            verdict,
            is_worth_parsing,
            redefined: self.cache.holder.last_redefinition(&tables.reliance),
            tables,
            counts,
            environment: id,
            is_utc: environment.is_utc(),
            is_utf8: environment.is_utf8(),
            plan,
            ungrouped,
            prefers_results: Arc::default(),
            set_misses: AtomicU64::new(0),
            variants: Mutex::default(),
            whole,
            is_grouped,
            designs,
            made,
            expires: life.map(|life| Time::now() + life),
            patience,
            descriptions: Mutex::default(),
        }))
    }

    pub(super) fn admits(&self, name: &TableName) -> bool {
        self.cluster.catalog().state().settings.configured.scope.admits(name)
    }

    /// Why the cluster does not follow a table, if it has decided not to.
    pub(super) fn obstacle(&self, name: &TableName) -> Option<String> {
        if !self.admits(name) {
            return Some(format!("{name} is not cached: {}", Scope::refusal(name)));
        }
        match &self.cluster.catalog().state().tables.get(name)?.caching {
            _ if *name == self.analyses.definitions => None,
            Caching::Refused(reason) => Some(format!("{name} is not cached: {reason}")),
            Caching::Adopted { adoption, .. } if adoption.schema.loading != Loading::Stored => {
                Some(format!("{name} has a loader, so its changes are not streamed"))
            }
            _ => None,
        }
    }
}

impl Analysis {
    /// Whether its names alone show that it can be answered from memory.
    pub fn is_cacheable(&self) -> bool {
        self.verdict == Verdict::Cacheable
    }

    pub fn description(&self, declared: &[u32]) -> Option<Arc<Description>> {
        self.descriptions
            .lock()
            .iter()
            .find(|(types, _)| types == declared)
            .map(|(_, it)| it.clone())
    }

    /// A query of its plan, with the versions that its tables must have.
    pub fn request(&self, query: Query) -> BoundQuery {
        let versions = query.tables.iter().filter_map(|name| self.tables.of(name)).collect();
        BoundQuery { query, versions, max_staleness: None }
    }

    /// Whether the origin has taken the shape with no error, and so finds it sound.
    pub fn has_run(&self) -> bool {
        !self.descriptions.lock().is_empty()
    }

    /// Returns the description, or an equal one that results can share.
    pub fn note_run(&self, declared: &[u32], description: &Arc<Description>) -> Arc<Description> {
        let mut descriptions = self.descriptions.lock();
        if descriptions.len() < DESCRIPTIONS_MAX
            && descriptions.iter().all(|(types, _)| types != declared)
        {
            descriptions.push((declared.to_vec(), description.clone()));
        }
        descriptions
            .iter()
            .map(|(_, known)| known)
            .find(|it| *it == description)
            .unwrap_or(description)
            .clone()
    }

    /// A table that has no version just now is being adopted, or the lease has run out. The
    /// analysis then still says whether the shape may write, for as long as a lease would last.
    fn is_outdated(&self, port: &Port) -> bool {
        let holder = &port.cache.holder;
        let has_moved = |(name, version): &(TableName, Option<u64>)| match holder.version(name) {
            None => {
                version.is_some()
                    && (holder.is_leased() || self.made + port.cache.max_staleness() <= Time::now())
            }
            current => current != *version,
        };
        self.expires.is_some_and(|expires| expires <= Time::now())
            || !holder.with_groups(|groups| Arc::ptr_eq(groups.designs(), &self.designs))
            || self.tables.tables.iter().any(has_moved)
            || !holder.upholds(&self.tables.reliance)
    }
}
