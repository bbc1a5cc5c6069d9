//! The one place where a node's parts are made and handed to each other.
//!
//! Only the server sees them all, because it has to route every kind of call. They are made in the
//! order of their folders, each from those before it.

use std::sync::{Arc, OnceLock};

use rowhouse_origin::Origin;
use rowhouse_runtime::cores::Cores;
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::scope::Scope;

use super::authentication::Authenticator;
use crate::admin::{Configurator, Departure, Doctor, History, OriginChecks, Verifier};
use crate::cache::holder::Holder;
use crate::cache::{Cache, FeedLink, Schemas};
use crate::cache_groups::CacheGroups;
use crate::cluster::Cluster;
use crate::feed::Feed;
use crate::metrics::Metrics;
use crate::pgwire;
use crate::query::{Queries, Shapes, Usage};
use crate::read::{Copies, Loads, Misses, Preloader, Scans, Watches};
use crate::rpc::Security;
use crate::source::{CodeLoaders, Source};
use crate::write::{Coordinator, Locks};

/// What a node has opened or been given before its parts are made.
pub(super) struct Foundation {
    pub cluster: Cluster,
    pub origin: Arc<dyn Origin>,
    pub code_loaders: CodeLoaders,
    pub scope: Scope,
    pub security: Security,
    pub tasks: Tasks,
    pub cores: Cores,
    pub memory_bytes: usize,
    pub serves_sql: bool,
}

pub(super) struct Parts {
    pub tasks: Tasks,
    pub cores: Arc<Cores>,
    pub metrics: Arc<Metrics>,
    pub security: Security,
    pub origin: Arc<dyn Origin>,
    pub cluster: Arc<Cluster>,
    pub feed: Arc<Feed>,
    pub cache: Arc<Cache>,
    pub feed_link: FeedLink,
    pub copies: Arc<Copies>,
    pub misses: Misses,
    pub scans: Arc<Scans>,
    pub preloader: Arc<Preloader>,
    pub watches: Watches,
    pub locks: Arc<Locks>,
    pub coordinator: Coordinator,
    pub groups: Arc<CacheGroups>,
    pub shapes: Arc<Shapes>,
    pub queries: Queries,
    pub loads: Arc<Loads>,
    pub set_loads: Arc<pgwire::SetLoads>,
    pub configurator: Arc<Configurator>,
    pub departure: Arc<Departure>,
    pub history: Arc<History>,
    pub doctor: Doctor,
    /// Set once the SQL port is served.
    pub explainer: OnceLock<pgwire::Explainer>,
    pub verifier: Arc<Verifier>,
    pub authenticator: Authenticator,
}

impl Parts {
    pub fn wire(foundation: Foundation) -> Self {
        let Foundation {
            cluster,
            origin,
            code_loaders,
            scope,
            security,
            tasks,
            cores,
            memory_bytes,
            serves_sql,
        } = foundation;
        let (cluster, metrics) = (Arc::new(cluster), Arc::<Metrics>::default());
        let source = Arc::new(Source::new(
            origin.clone(),
            code_loaders,
            scope,
            cluster.clone(),
            metrics.clone(),
        ));
        let feed = Arc::new(Feed::new(cluster.clone(), source.clone(), tasks.clone()));

        let holder = Holder::new(memory_bytes, origin.dialect());
        let cache = Arc::new(Cache::new(holder, cluster.clone(), origin.clone(), metrics.clone()));
        let feed_link = FeedLink {
            cluster: cluster.clone(),
            cache: cache.clone(),
            feed: feed.clone(),
            metrics: metrics.clone(),
        };
        let schemas = Arc::new(Schemas::new(cluster.clone(), cache.clone(), source.clone()));

        let loads = Arc::new(Loads::new(cache.clone(), source.clone(), tasks.clone()));
        let copies = Arc::new(Copies::new(cluster.clone(), cache.clone(), loads.clone()));
        let misses = Misses {
            cache: cache.clone(),
            schemas: schemas.clone(),
            loads: loads.clone(),
            copies: copies.clone(),
            metrics: metrics.clone(),
        };
        let scans = Arc::new(Scans::new(schemas.clone(), origin.clone(), tasks.clone()));
        let preloader = Arc::new(Preloader {
            cluster: cluster.clone(),
            cache: cache.clone(),
            schemas: schemas.clone(),
            loads: loads.clone(),
            origin: origin.clone(),
        });
        let watches =
            Watches { cluster: cluster.clone(), cache: cache.clone(), schemas: schemas.clone() };

        let locks = Arc::new(Locks::new(cluster.clone(), origin.clone(), tasks.clone()));
        let coordinator = Coordinator::new(
            locks.clone(),
            source.clone(),
            cache.clone(),
            schemas.clone(),
            tasks.clone(),
        );

        let groups = Arc::new(CacheGroups::new(
            cluster.clone(),
            cache.clone(),
            source.clone(),
            loads.clone(),
            tasks.clone(),
            serves_sql,
        ));
        let shapes = Arc::<Shapes>::default();
        let queries = Queries {
            cache: cache.clone(),
            schemas,
            loads: loads.clone(),
            groups: groups.clone(),
            shapes: shapes.clone(),
            origin: origin.clone(),
            metrics: metrics.clone(),
        };
        let set_loads = Arc::new(pgwire::SetLoads::new(
            cache.clone(),
            loads.clone(),
            copies.clone(),
            tasks.clone(),
        ));

        let configurator = Arc::new(Configurator {
            cluster: cluster.clone(),
            cache: cache.clone(),
            source: source.clone(),
            groups: groups.clone(),
            has_token: security.has_token(),
        });
        let departure = Arc::new(Departure {
            cluster: cluster.clone(),
            cache: cache.clone(),
            copies: copies.clone(),
            locks: locks.clone(),
        });
        let history = Arc::new(History::new(cluster.clone(), origin.clone(), metrics.clone()));
        let doctor = Doctor {
            cluster: cluster.clone(),
            cache: cache.clone(),
            groups: groups.clone(),
            feed: feed.clone(),
            history: history.clone(),
            configurator: configurator.clone(),
            checks: OriginChecks::new(origin.clone()),
            is_exposed: security.is_exposed,
        };
        let verifier = Arc::new(Verifier {
            address: cluster.address,
            cache: cache.clone(),
            source,
            loads: loads.clone(),
        });
        let authenticator =
            Authenticator { own: security.tokens.clone(), cluster: cluster.clone() };
        Self {
            tasks,
            cores: cores.into(),
            metrics,
            security,
            origin,
            cluster,
            feed,
            cache,
            feed_link,
            copies,
            misses,
            scans,
            preloader,
            watches,
            locks,
            coordinator,
            groups,
            shapes,
            queries,
            loads,
            set_loads,
            configurator,
            departure,
            history,
            doctor,
            explainer: OnceLock::new(),
            verifier,
            authenticator,
        }
    }

    pub async fn usage(&self) -> Usage {
        Usage::gather(&self.cluster, &self.shapes, &self.metrics).await
    }

    pub fn for_sql_port(&self) -> pgwire::Dependencies {
        pgwire::Dependencies {
            cluster: self.cluster.clone(),
            cache: self.cache.clone(),
            groups: self.groups.clone(),
            shapes: self.shapes.clone(),
            metrics: self.metrics.clone(),
            set_loads: self.set_loads.clone(),
            loads: self.loads.clone(),
            cores: self.cores.clone(),
        }
    }
}
