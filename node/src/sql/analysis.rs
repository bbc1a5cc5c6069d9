//! What a shape means in one environment: which tables it reads, and whether it can be cached.
//!
//! An analysis is *vouched for* while the holder has the versions of its tables, and of the
//! definitions, that it had when the analysis was made. Nothing is answered from memory otherwise.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use rowhouse_proto::clock::Time;
use rowhouse_proto::group::Designs;
use rowhouse_proto::survey::{DEFINITIONS, Survey};
use rowhouse_proto::{Loading, TableName};
use rowhouse_raft::catalog::Caching;
use rowhouse_sql::wire::Description;
use rowhouse_sql::{Environment, Plan, Unsure, Verdict, judge};
use tokio::sync::Semaphore;

use super::Port;
use super::shapes::Known;
use crate::holder::Standing;

const ANALYSES_MAX: usize = 10_000;
const ENVIRONMENTS_MAX: usize = 10_000;

/// The most lists of declared types whose descriptions one analysis keeps.
const DESCRIPTIONS_MAX: usize = 16;

/// The most surveys at the origin at once, and how long a statement waits for its own.
const SURVEYS_MAX: usize = 2;
const SURVEY_WAIT: Duration = Duration::from_secs(2);

/// An analysis that found the definitions changing is made again after this.
const DOUBT_LIFE: Duration = Duration::from_millis(200);

static LAST_ID: AtomicU64 = AtomicU64::new(0);

pub(super) struct Analyses {
    environments: Cache<Environment, u64>,
    /// By the ids of the shape and of the environment.
    all: Cache<(u64, u64), Arc<Analysis>>,
    surveys: Semaphore,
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
    /// For each list of declared types with which the origin has taken the shape, how it described it.
    descriptions: Mutex<Vec<(Vec<u32>, Arc<Description>)>>,
}

impl Analyses {
    pub fn new() -> Self {
        Self {
            environments: Cache::new(ENVIRONMENTS_MAX),
            all: Cache::new(ANALYSES_MAX),
            surveys: Semaphore::new(SURVEYS_MAX),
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
        known: &Known,
        environment: &Environment,
        id: u64,
    ) -> Option<Arc<Analysis>> {
        let current = || self.analyses.all.get(&(known.id, id)).filter(|it| !it.is_outdated(self));
        if let found @ Some(_) = current() {
            return found;
        }
        let make = async {
            let _turn = self.analyses.surveys.acquire().await;
            match current() {
                None => self.make_analysis(known, environment).await,
                found => found,
            }
        };
        let analysis = tokio::time::timeout(SURVEY_WAIT, Box::pin(make)).await.ok()??;
        self.analyses.all.insert((known.id, id), analysis.clone());
        Some(analysis)
    }

    async fn make_analysis(
        &self,
        known: &Known,
        environment: &Environment,
    ) -> Option<Arc<Analysis>> {
        // Taken first, so that the survey is of these versions or of later ones, which will outdate it.
        let (before, made) = (self.context.holder.cached_tables(), Time::now());
        let survey =
            self.wire.survey(&environment.role, &environment.search_path, &known.shape.names).await;
        let survey = survey
            .inspect_err(|error| tracing::warn!(%error, "cannot analyse a statement"))
            .ok()?;
        let mut verdict = judge(&known.shape, &survey);
        let mut tables = vec![self.analyses.definitions.clone()];
        tables.extend(survey.relations.iter().map(|relation| relation.name.clone()));
        // Even a query that is passed on needs the definitions, since a new one may make it a write.
        let needed = if verdict == Verdict::Cacheable { &tables[..] } else { &tables[..1] };
        for name in needed.iter().filter(|name| !before.contains_key(*name)) {
            self.context.asks.want(name.clone());
        }
        if verdict == Verdict::Cacheable {
            verdict = self.obstacle(&survey).map_or(verdict, Verdict::Reads);
        }
        let mut life = None;
        // A change that is undone before the next mark leaves the definitions' version as it was.
        if verdict == Verdict::Cacheable
            && before.get(&tables[0]).is_some_and(|it| it.fingerprint != survey.definitions)
        {
            (verdict, life) = (
                Verdict::Reads("the database's definitions are changing".into()),
                Some(DOUBT_LIFE),
            );
        }
        let designs = self.context.holder.with_groups(|groups| groups.designs().clone());
        let is_grouped =
            designs.values().any(|design| tables.iter().any(|it| design.tables.contains_key(it)));
        let schema_of = |name: &TableName| before.get(name).map(|table| table.schema.clone());
        let plan = Plan::for_port(&known.shape, &survey, environment, schema_of)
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
        // Nothing would say so if a table that is not cached got a key, or a role got the right to it.
        let life = life.or(versions.contains(&None).then_some(self.context.max_staleness()));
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
    fn obstacle(&self, survey: &Survey) -> Option<String> {
        let catalog = self.context.groups.catalog().state();
        survey.relations.iter().find_map(|relation| {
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
    /// Whether the tables stand as they did when it was made.
    pub fn is_vouched_by(&self, standings: &[Standing]) -> bool {
        self.versions.iter().copied().eq(standings.iter().map(|standing| Some(standing.version)))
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
        let holder = &port.context.holder;
        let has_moved = |(name, version): (&TableName, &Option<u64>)| match holder.version(name) {
            None => {
                version.is_some()
                    && (holder.is_leased()
                        || self.made + port.context.max_staleness() <= Time::now())
            }
            current => current != *version,
        };
        self.expires.is_some_and(|expires| expires <= Time::now())
            || !holder.with_groups(|groups| Arc::ptr_eq(groups.designs(), &self.designs))
            || self.tables.iter().zip(&self.versions).any(has_moved)
    }
}
