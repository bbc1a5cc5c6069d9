//! Starts a node's parts, and stops them.

use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rowhouse_config::file as config_file;
use rowhouse_membership::{Gossip, Sealed, Transport, UdpTransport};
use rowhouse_origin::Origin;
use rowhouse_raft::{Disk, Peers, Replicas};
use rowhouse_runtime::cores::Cores;
use rowhouse_runtime::net::{Network, Tcp};
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::{Result, error};

use super::parts::{Foundation, Parts};
use super::{grpc, http};
use crate::api::Options;
use crate::cache::warm;
use crate::cluster::data_dir::{self, unusable};
use crate::cluster::joining::Joining;
use crate::cluster::{Cluster, Identity, Lifecycle, claiming, placement};
use crate::rpc::{self, Security};
use crate::source::CodeLoaders;
use crate::{admin, pgwire};

/// A running node. Dropping it stops it too, as a crash would; [`Node::stop`] is gentler.
pub struct Node {
    parts: Arc<Parts>,
    has_panicked: Arc<AtomicBool>,
}

const FAILURE_CHECK_PERIOD: Duration = Duration::from_millis(500);

/// What the simulator replaces. This is not part of the stable interface.
#[allow(missing_docs)]
pub struct Seams {
    pub network: Arc<dyn Network>,
    /// For a node with no token. One that has a token seals its gossip, over UDP.
    pub gossip: Box<dyn Transport>,
    pub disk: Arc<dyn Disk>,
    pub rows: Arc<dyn Disk>,
    pub cores: Cores,
    /// `None` for the origin that the options name.
    pub origin: Option<Arc<dyn Origin>>,
}

impl Node {
    /// Founds, joins or rejoins a cluster. It returns once the node is listening.
    pub async fn start(options: Options) -> Result<Self> {
        options.check()?;
        // Before anything is created.
        Security::new(&options, Arc::new(Tcp))?;
        let folder = options.data_dir();
        let disk = Arc::new(data_dir::open_state(&folder, !options.join.is_empty())?);
        let rows = Arc::new(data_dir::open_rows(&folder)?);
        let seams = Seams {
            network: Arc::new(Tcp),
            gossip: Box::new(UdpTransport),
            disk,
            rows,
            cores: Cores::start().map_err(|cause| {
                error!(Unavailable, "cannot start a thread: {cause}; raise the process's limits")
            })?,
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
        let Seams { network, gossip, disk, rows, cores, origin } = seams;
        let (listen, address) = (options.listen, options.address());
        let security = Security::new(&options, network.clone())?;
        let dialer = &security.dialer();
        let gossip = match security.has_token() {
            true => Box::new(Sealed::new(security.tokens.subscribe())),
            false => gossip,
        };
        let bind = async || rpc::listen(&*dialer.network, listen, "--listen").await;
        // The port is tried now, but not kept. Nodes that start together would greet each other
        // there, and each wait for an answer that the other cannot give yet.
        drop(bind().await?);
        let mut http = http::bind(&*network, options.http_listen).await?;

        let is_waiting = &tokio::sync::Notify::new();
        let joining = Joining { options: &options, is_waiting, dialer, origin };
        let (identity, origin) = tokio::select! {
            biased;
            identified = joining.identify(Identity::read(&disk)?) => identified?,
            never = http::say_starting(&mut http, is_waiting) => match never {},
        };
        let scope =
            options.config.as_ref().map(config_file::scope).transpose()?.unwrap_or_default();
        let code_loaders = CodeLoaders::new(&options.loaders)?;
        if let Some(config) = &options.config {
            for warning in admin::check_config(config, &*origin, &code_loaders.tables).await? {
                tracing::warn!(%warning, "the config names a table that is not there yet");
            }
        }
        let incoming = bind().await?;
        let sql = pgwire::Listener::bind(
            &options,
            &*network,
            security.sql.clone(),
            origin.clone().wire(),
        )
        .await?;
        identity.save(&*disk).await?;

        let tasks = Tasks::default();
        let peers = Peers::new(identity.cluster, identity.node, dialer.clone(), tasks.clone());
        let raft = Replicas::open(disk.clone(), peers.clone()).await.map_err(unusable)?;
        let mut known = identity.seeds.clone();
        known.extend(raft.catalog().state().members.clone());
        peers.learn(known.clone());
        // When every node has a new address, only the names in `--join` lead to the others.
        let seeds = known.iter().map(|(_, seed)| seed.to_string()).chain(options.join.clone());
        let (me, seeds) = ((identity.node, address), seeds.collect());
        let gossip =
            Gossip::start(&*gossip, identity.cluster, me, identity.run, listen, seeds).await?;

        let cluster = Cluster {
            identity,
            address,
            peers,
            raft,
            gossip,
            lifecycle: Lifecycle::start(),
            lease_micros: 0.into(),
        };
        let (memory_bytes, serves_sql) = (options.memory_bytes, sql.is_some());
        let parts = Arc::new(Parts::wire(Foundation {
            cluster,
            origin,
            code_loaders,
            scope,
            security,
            tasks,
            cores,
            memory_bytes,
            serves_sql,
        }));
        let node = Self { parts: parts.clone(), has_panicked: Arc::default() };
        claiming::claim(&parts.cluster, &*parts.origin, options.take_over).await?;

        grpc::start(&parts, incoming, options.max_connections);
        if let Some(http) = http {
            parts.tasks.spawn(http.serve(parts.clone()));
        }
        if let Some(sql) = sql {
            let (explainer, serving) = sql.serve(parts.for_sql_port(), parts.tasks.clone());
            parts.explainer.get_or_init(|| explainer);
            node.keep_running(serving);
        }
        node.start_upkeep(rows);
        node.keep_running(parts.configurator.clone().on_start(disk, options.config));
        let Identity { cluster, node: id, origin_shown: origin, .. } = &parts.cluster.identity;
        tracing::info!(%address, node = %id, %cluster, origin, "started");
        if options.token_file.is_some() && !parts.security.has_token() {
            tracing::warn!(
                "the --token-file has no token, so every caller is let in; \
                 put one there from `rowhouse token`, and restart the node"
            );
        }
        if parts.security.is_exposed {
            tracing::warn!(
                "with --insecure, whoever can reach this node or see its traffic may read and write the origin"
            );
        }
        Ok(node)
    }

    /// Where clients and other nodes reach this one.
    pub fn address(&self) -> SocketAddr {
        self.parts.cluster.address
    }

    /// Waits until the node is a member and has caught up, as `/ready` reports.
    pub async fn ready(&self) {
        self.parts.cluster.lifecycle.until_ready().await;
    }

    /// What the node takes itself to lead: tables' logs, and with `None` the catalog. This is for
    /// the simulator, and is not part of the stable interface.
    #[doc(hidden)]
    pub fn leads(&self) -> Vec<Option<String>> {
        let raft = &self.parts.cluster.raft;
        let catalog = raft.catalog().state();
        let leads = |log| raft.log(log).is_some_and(|log| log.leading_term().is_some());
        let tables = catalog.tables.iter().filter(|(_, table)| leads(table.log));
        let feed = raft.catalog().leading_term().map(|_| None);
        feed.into_iter().chain(tables.map(|(name, _)| Some(name.to_string()))).collect()
    }

    /// Waits until the node has left its cluster or cannot go on, as when its disk fails. It
    /// should then be dropped.
    pub async fn finished(&self) -> Result<()> {
        loop {
            if *self.parts.cluster.lifecycle.has_left.borrow() {
                return Ok(());
            }
            if let Some(cause) = self.parts.cluster.raft.failure() {
                return Err(unusable(cause));
            }
            if self.has_panicked.load(Relaxed) {
                return Err(error!(
                    Internal,
                    "a part of the node has panicked; start the node again"
                ));
            }
            tokio::time::sleep_until(self.parts.cluster.lifecycle.next_round(FAILURE_CHECK_PERIOD))
                .await;
        }
    }

    /// Lets SQL transactions finish, hands over what the node leads, gives up its lease, and stops it.
    /// It stays a member, and rejoins warm when it is started again.
    pub async fn stop(self) {
        self.parts.departure.drain().await;
        if self.parts.origin.clone().wire().is_some() && self.parts.departure.is_last().await {
            tracing::warn!(
                "this is the last node to stop, so the replication slot now holds WAL in the origin; \
                 start the nodes again soon, or run `rowhouse uninstall` to drop the slot"
            );
        }
        self.parts.tasks.stop();
        self.parts.tasks.stopped().await;
        self.parts.cluster.raft.close().await;
    }

    /// Starts the loops that run for as long as the node does.
    fn start_upkeep(&self, rows: Arc<dyn Disk>) {
        let (parts, cache) = (&self.parts, self.parts.cache.clone());
        let is_leased = move || cache.holder.is_leased();
        self.keep_running(placement::run(
            parts.cluster.clone(),
            parts.origin.clone(),
            parts.tasks.clone(),
            is_leased,
        ));
        self.keep_running(parts.cluster.clone().keep_beating());
        self.keep_running(parts.locks.clone().release_abandoned());
        self.keep_running(parts.configurator.clone().keep_limits());
        self.keep_running(restore_and_follow(parts.clone(), rows));
        self.keep_running(parts.copies.clone().keep_copies());
        self.keep_running(parts.copies.clone().keep_balanced());
        self.keep_running(parts.departure.clone().leave_when_told());
        self.keep_running(parts.feed.clone().run());
        self.keep_running(parts.preloader.clone().keep_indexes());
        self.keep_running(parts.groups.clone().tend());
        self.keep_running(parts.history.clone().record());
        let own = parts.clone();
        self.keep_running(async move { own.security.keep_current(&own.cluster.peers).await });
    }

    /// Starts a task that the node cannot do without.
    fn keep_running(&self, task: impl Future<Output = ()> + Send + 'static) {
        let has_panicked = self.has_panicked.clone();
        self.parts.tasks.spawn(async move {
            has_panicked.fetch_or(AssertUnwindSafe(task).catch_unwind().await.is_err(), Relaxed);
        });
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.parts.tasks.stop();
    }
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Node").field("address", &self.address()).finish_non_exhaustive()
    }
}

/// Replays the saved rows, and only then follows the feed.
async fn restore_and_follow(parts: Arc<Parts>, rows: Arc<dyn Disk>) {
    match warm::restore(&parts.cluster, &parts.cache.holder, &rows).await {
        Ok((replayed, restored)) => {
            let saver =
                warm::Saver::new(parts.cluster.clone(), parts.cache.clone(), rows, replayed);
            parts.tasks.spawn(saver.run());
            parts.tasks.spawn(parts.preloader.clone().reload(restored));
        }
        Err(error) => tracing::warn!(%error, "cannot save cached rows, so a restart will be cold"),
    }
    parts.feed_link.run().await;
}
