//! The SQL port: PostgreSQL's wire protocol, with answers from memory where they are certainly the
//! same as PostgreSQL's, and all else passed on.
//!
//! Each client has a connection of its own to the origin, which authenticates it (`login`). A
//! statement then goes through these steps:
//!
//! 1. The `session` moves bytes between the two sockets and the `protocol`, a pure state machine
//!    that knows which replies the origin still has to send.
//! 2. `classify` says whether the statement may write, and whether it may be cached. It uses the
//!    session's `settings`, and the `analysis` of the statement's shape under them.
//! 3. `dispatch` looks for a cacheable statement in `memory`: among the holder's `sets`, or the
//!    kept `results`. It passes anything else on.
//! 4. A result that is asked for twice is kept (`keeping`). What it depends on comes from one of the
//!    shape's `readings`, which `asking` gets from PostgreSQL.
//! 5. If a statement may have written, the session holds back the reply that shows the commit until
//!    every holder has the change (`acknowledge`).
//!
//! `counting` keeps the figures of all this. In the `comparing` mode a hit is passed on too, and checked
//! against the origin's answer. A session in another database is only copied through a `tunnel`.

mod acknowledge;
mod analysis;
mod aside;
mod asking;
mod classify;
mod clock;
mod comparing;
mod counting;
mod describe;
mod dispatch;
mod explain;
mod keeping;
mod login;
mod memory;
mod observing;
mod pasted;
mod pipe;
mod protocol;
mod readings;
mod results;
mod rules;
mod session;
mod sets;
mod settings;
mod startup;
mod stopping;
mod tunnel;

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::StreamExt;
use rowhouse_origin::Wire;
use rowhouse_runtime::cores::Cores;
use rowhouse_runtime::net::{Incoming, Network};
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::Result;
use tokio::sync::Semaphore;

use self::analysis::Analyses;
use self::clock::OriginClock;
use self::comparing::VERDICTS_MAX;
use self::keeping::Sightings;
pub(crate) use self::pasted::Explainer;
use self::readings::Readings;
use self::rules::KnownRules;
pub(crate) use self::sets::SetLoads;
use self::settings::SharedSettings;
use self::startup::AccessRules;
use crate::api::Options;
use crate::cache::Cache;
use crate::cache_groups::CacheGroups;
use crate::cluster::Cluster;
use crate::metrics::Metrics;
use crate::query::Shapes;
use crate::read::Loads;
use crate::rpc::{self, SqlTls};

/// The most clients that are being told at once that there is no room for them.
const REFUSALS_MAX: usize = 1024;

/// How many recent executions are remembered, to tell which have come before.
const SIGHTINGS_MAX: usize = 200_000;

/// The same for the values that joins have named. They only inform `rowhouse advise`.
const NAMED_VALUES_MAX: usize = 20_000;

/// A port that is bound, and is not yet served.
pub(crate) struct Listener {
    address: SocketAddr,
    incoming: Incoming,
    wire: Arc<dyn Wire>,
    access: AccessRules,
    starts_comparing: bool,
}

/// What all of a node's SQL sessions share.
struct Port {
    wire: Arc<dyn Wire>,
    access: AccessRules,
    cluster: Arc<Cluster>,
    cache: Arc<Cache>,
    groups: Arc<CacheGroups>,
    shapes: Arc<Shapes>,
    metrics: Arc<Metrics>,
    set_loads: Arc<SetLoads>,
    loads: Arc<Loads>,
    tasks: Tasks,
    analyses: Analyses,
    readings: Readings,
    sightings: Sightings,
    named_values: Sightings,
    /// Whether the node was started with a config that sets `compare`, which the cluster may not have yet.
    starts_comparing: bool,
    /// A permit for each mismatch that may wait for its verdict.
    verdicts: Arc<Semaphore>,
    clock: OriginClock,
    rules: KnownRules,
    settings: SharedSettings,
}

/// The parts of the node that the port uses.
pub(crate) struct Dependencies {
    pub cluster: Arc<Cluster>,
    pub cache: Arc<Cache>,
    pub groups: Arc<CacheGroups>,
    pub shapes: Arc<Shapes>,
    pub metrics: Arc<Metrics>,
    pub set_loads: Arc<SetLoads>,
    pub loads: Arc<Loads>,
    pub cores: Arc<Cores>,
}

impl Listener {
    /// `None` if no port is asked for, or the origin has no `wire`.
    pub async fn bind(
        options: &Options,
        network: &dyn Network,
        tls: Option<SqlTls>,
        wire: Option<Arc<dyn Wire>>,
    ) -> Result<Option<Self>> {
        let Some(address) = options.sql_listen else { return Ok(None) };
        let Some(wire) = wire else {
            tracing::info!(
                "the SQL port is off: it passes queries on to PostgreSQL, and the origin is SQLite"
            );
            return Ok(None);
        };
        let is_remote = !address.ip().is_loopback();
        let needs_tls = is_remote && !options.insecure;
        let access =
            AccessRules { is_remote, tls, needs_tls, connections_max: options.max_connections };
        let incoming = rpc::listen(network, address, "--sql-listen").await?;
        let starts_comparing = options.config.as_ref().is_some_and(|config| config.compare);
        Ok(Some(Self { address, incoming, wire, access, starts_comparing }))
    }

    /// Returns what explains queries for the console, and the task that serves the port.
    pub fn serve(
        self,
        dependencies: Dependencies,
        tasks: Tasks,
    ) -> (Explainer, impl Future<Output = ()> + use<>) {
        let Self { address, incoming, wire, access, starts_comparing } = self;
        let Dependencies { cluster, cache, groups, shapes, metrics, set_loads, loads, cores } =
            dependencies;
        tracing::info!(%address, tls = access.tls.is_some(), "serving SQL");
        let port = Arc::new(Port {
            wire,
            access,
            cluster,
            cache,
            groups,
            shapes,
            metrics,
            set_loads,
            loads,
            tasks,
            analyses: Analyses::new(),
            readings: Readings::default(),
            sightings: Sightings::new(SIGHTINGS_MAX),
            named_values: Sightings::new(NAMED_VALUES_MAX),
            starts_comparing,
            verdicts: Semaphore::new(VERDICTS_MAX).into(),
            clock: OriginClock::default(),
            rules: KnownRules::default(),
            settings: SharedSettings::default(),
        });
        (Explainer::new(port.clone()), port.accept(incoming, cores))
    }
}

impl Port {
    async fn accept(self: Arc<Self>, mut incoming: Incoming, cores: Arc<Cores>) {
        let room = Arc::new(Semaphore::new(self.access.connections_max));
        let refusals = Arc::new(Semaphore::new(REFUSALS_MAX));
        while let Some(accepted) = incoming.next().await {
            // A client that finds no room is told so, unless too many are being told already.
            let permit = room
                .clone()
                .try_acquire_owned()
                .map(Ok)
                .or_else(|_| refusals.clone().try_acquire_owned().map(Err));
            if let (Ok(socket), Ok(permit)) = (accepted, permit) {
                cores.spawn(&self.tasks, startup::greet(self.clone(), socket, permit));
            }
        }
    }
}
