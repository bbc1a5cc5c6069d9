//! Starts a node's parts, and stops them.

use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rowhouse_membership::{Gossip, Sealed, Transport, UdpTransport};
use rowhouse_origin::Origin;
use rowhouse_proto::net::{Network, Tcp};
use rowhouse_proto::tasks::Tasks;
use rowhouse_proto::{Result, error};
use rowhouse_raft::{Disk, Groups, Peers};
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;

use crate::admission::Admission;
use crate::context::Context;
use crate::data_dir::{self, unusable};
use crate::holder::Holder;
use crate::identity::{Identity, unbindable};
use crate::loaders::CodeLoaders;
use crate::security::Security;
use crate::{
    Options, claiming, configure, departure, feed, follow, groups, preload, reaper, scan, serve,
    spread, sql, steward, warm,
};

/// A running node. Dropping it stops it too, as a crash would; [`Node::stop`] is gentler.
pub struct Node {
    context: Arc<Context>,
    has_panicked: Arc<AtomicBool>,
}

/// What the simulator replaces. This is not part of the stable interface.
#[allow(missing_docs)]
pub struct Seams {
    pub network: Arc<dyn Network>,
    pub gossip: Box<dyn Transport>,
    pub disk: Arc<dyn Disk>,
    pub rows: Arc<dyn Disk>,
    /// `None` for the origin that the options name.
    pub origin: Option<Arc<dyn Origin>>,
}

impl Node {
    /// Founds, joins or rejoins a cluster. It returns once the node is listening.
    pub async fn start(options: Options) -> Result<Self> {
        options.check()?;
        // Before anything is created.
        let token = Security::new(&options, Arc::new(Tcp))?.dialer.token;
        let folder = options.data_dir();
        let disk = Arc::new(data_dir::open_state(&folder, !options.join.is_empty())?);
        let rows = Arc::new(data_dir::open_rows(&folder)?);
        let seams = Seams {
            network: Arc::new(Tcp),
            gossip: token.map_or(Box::new(UdpTransport), |token| Box::new(Sealed::new(&token))),
            disk,
            rows,
            origin: None,
        };
        Self::start_with(options, seams).await
    }

    /// Boxed, so that the node is compiled in this crate and not again in each that uses it.
    #[doc(hidden)]
    #[inline(never)]
    pub fn start_with(options: Options, seams: Seams) -> BoxFuture<'static, Result<Self>> {
        Box::pin(Self::assemble(options, seams))
    }

    async fn assemble(options: Options, seams: Seams) -> Result<Self> {
        let Seams { network, gossip, disk, rows, origin } = seams;
        let (listen, address) = (options.listen, options.address());
        let security = Security::new(&options, network.clone())?;
        let dialer = &security.dialer;
        let bind = async || {
            dialer.network.listen(listen).await.map_err(|e| unbindable(listen, "--listen", e))
        };
        // The port is tried now, but not kept. Nodes that start together would greet each other there,
        // and each wait for an answer that the other cannot give yet.
        drop(bind().await?);
        let http = serve::bind_http(&*network, options.http_listen).await?;

        let admission = Admission { options: &options, dialer, origin };
        let (identity, origin) = admission.admit(Identity::read(&disk)?).await?;
        let code_loaders = CodeLoaders::new(&options.loaders)?;
        if let Some(config) = &options.config {
            for warning in configure::check(config, &*origin, &code_loaders.tables).await? {
                tracing::warn!(%warning, "the config names a table that is not there yet");
            }
        }
        let incoming = bind().await?;
        let sql = sql::Listener::bind(&options, &*network, origin.clone().wire()).await?;
        identity.save(&*disk).await?;

        let tasks = Tasks::default();
        let peers = Peers::new(identity.cluster, identity.node, dialer.clone(), tasks.clone());
        let groups = Groups::open(disk.clone(), peers.clone()).await.map_err(unusable)?;
        let mut known = identity.seeds.clone();
        known.extend(groups.catalog().state().members.clone());
        peers.learn(known.clone());
        // When every node has a new address, only the names in `--join` lead to the others.
        let seeds = known.iter().map(|(_, seed)| seed.to_string()).chain(options.join.clone());
        let (me, seeds) = ((identity.node, address), seeds.collect());
        let gossip =
            Gossip::start(&*gossip, identity.cluster, me, identity.run, listen, seeds).await?;

        let context = Arc::new(Context {
            security,
            identity,
            address,
            tasks,
            holder: Holder::new(options.memory_bytes, origin.dialect()),
            origin,
            peers,
            groups,
            gossip,
            code_loaders,
            serves_sql: sql.is_some(),
            scans: Semaphore::new(scan::SCANS_MAX),
            started: Instant::now(),
            is_saving: watch::Sender::new(true),
            asks: Default::default(),
            desk: Default::default(),
            metrics: Default::default(),
            schemas: Default::default(),
            shapes: Default::default(),
            loads: Default::default(),
            running: Default::default(),
            convoys: Default::default(),
            reservations: Default::default(),
            copies: Default::default(),
            followers: Default::default(),
            is_configured: Default::default(),
            is_draining: Default::default(),
            has_released: Default::default(),
            has_left: Default::default(),
            ready: Default::default(),
        });
        let node = Self { context: context.clone(), has_panicked: Arc::default() };
        claiming::claim(&context, options.take_over).await?;

        serve::start(&context, incoming, http, options.max_connections);
        sql.into_iter().for_each(|sql| node.keep_running(sql.serve(context.clone())));
        node.keep_running(steward::run(context.clone()));
        node.keep_running(reaper::run(context.clone()));
        node.keep_running(configure::keep_limits(context.clone()));
        node.keep_running(hold(context.clone(), rows));
        node.keep_running(spread::keep_copies(context.clone()));
        node.keep_running(spread::keep_balanced(context.clone()));
        node.keep_running(departure::leave_when_told(context.clone()));
        node.keep_running(feed::run(context.clone()));
        node.keep_running(preload::keep_indexes(context.clone()));
        node.keep_running(groups::tend(context.clone()));
        node.keep_running(configure::on_start(context.clone(), disk, options.config));
        let Identity { cluster, node: id, origin_shown: origin, .. } = &context.identity;
        tracing::info!(%address, node = %id, %cluster, origin, "started");
        if context.security.is_exposed {
            tracing::warn!(
                "with --insecure, whoever can reach this node or see its traffic may read and write the origin"
            );
        }
        Ok(node)
    }

    /// Where clients and other nodes reach this one.
    pub fn address(&self) -> SocketAddr {
        self.context.address
    }

    /// Waits until the node is a member and has caught up, as `/ready` reports.
    pub async fn ready(&self) {
        drop(self.context.ready.subscribe().wait_for(|ready| *ready).await);
    }

    /// What the node takes itself to lead: tables' logs, and with `None` the catalog. This is for
    /// the simulator, and is not part of the stable interface.
    #[doc(hidden)]
    pub fn leads(&self) -> Vec<Option<String>> {
        let groups = &self.context.groups;
        let catalog = groups.catalog().state();
        let leads = |log| groups.log(log).is_some_and(|log| log.leading_term().is_some());
        let tables = catalog.tables.iter().filter(|(_, table)| leads(table.log));
        let feed = groups.catalog().leading_term().map(|_| None);
        feed.into_iter().chain(tables.map(|(name, _)| Some(name.to_string()))).collect()
    }

    /// Waits until the node has left its cluster or cannot go on, as when its disk fails. It
    /// should then be dropped.
    pub async fn finished(&self) -> Result<()> {
        loop {
            if *self.context.has_left.borrow() {
                return Ok(());
            }
            if let Some(cause) = self.context.groups.failure() {
                return Err(unusable(cause));
            }
            if self.has_panicked.load(Relaxed) {
                return Err(error!(
                    Internal,
                    "a part of the node has panicked; start the node again"
                ));
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }

    /// Hands over what the node leads, gives up its lease, and stops it. It stays a member, and
    /// rejoins warm when it is started again.
    pub async fn stop(self) {
        departure::drain(&self.context).await;
        self.context.tasks.stop();
        self.context.tasks.stopped().await;
        self.context.groups.close().await;
    }

    /// Starts a task that the node cannot do without.
    fn keep_running(&self, task: impl Future<Output = ()> + Send + 'static) {
        let has_panicked = self.has_panicked.clone();
        self.context.tasks.spawn(async move {
            has_panicked.fetch_or(AssertUnwindSafe(task).catch_unwind().await.is_err(), Relaxed);
        });
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.context.tasks.stop();
        self.context.reservations.clear();
    }
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Node").field("address", &self.address()).finish_non_exhaustive()
    }
}

/// Replays the saved rows, and only then follows the feed.
async fn hold(context: Arc<Context>, rows: Arc<dyn Disk>) {
    match warm::restore(&context, &rows).await {
        Ok((replayed, restored)) => {
            context.tasks.spawn(warm::Saver::new(context.clone(), rows, replayed).run());
            context.tasks.spawn(warm::reload(context.clone(), restored));
        }
        Err(error) => tracing::warn!(%error, "cannot save cached rows, so a restart will be cold"),
    }
    follow::run(context).await;
}
