//! Starts a node's parts, and stops them.

use std::io::ErrorKind::ResourceBusy;
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rowhouse_membership::{Gossip, Transport, UdpTransport};
use rowhouse_origin::Origin;
use rowhouse_proto::net::{Network, Tcp};
use rowhouse_proto::tasks::Tasks;
use rowhouse_proto::{Error, Result, error};
use rowhouse_raft::{Disk, Groups, Peers, SledDisk};

use crate::admission::Admission;
use crate::context::Context;
use crate::holder::Holder;
use crate::identity::{Identity, unbindable, unusable};
use crate::loaders::CodeLoaders;
use crate::{Options, configure, feed, follow, preload, reaper, serve, steward};

/// A running node. Dropping it stops it too, but [`Node::stop`] also waits until it has.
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
    /// `None` for the origin that the options name.
    pub origin: Option<Arc<dyn Origin>>,
}

impl Node {
    /// Founds, joins or rejoins a cluster. It returns once the node is listening.
    pub async fn start(options: Options) -> Result<Self> {
        options.check()?;
        let disk = Arc::new(open_disk(&options)?);
        let seams =
            Seams { network: Arc::new(Tcp), gossip: Box::new(UdpTransport), disk, origin: None };
        Self::start_with(options, seams).await
    }

    /// Boxed, so that the node is compiled in this crate and not again in each that uses it.
    #[doc(hidden)]
    #[inline(never)]
    pub fn start_with(options: Options, seams: Seams) -> BoxFuture<'static, Result<Self>> {
        Box::pin(Self::assemble(options, seams))
    }

    async fn assemble(options: Options, seams: Seams) -> Result<Self> {
        let Seams { network, gossip, disk, origin } = seams;
        let (listen, address) = (options.listen, options.address());
        let incoming =
            network.listen(listen).await.map_err(|e| unbindable(listen, "--listen", e))?;
        let http = serve::bind_http(options.http_listen).await?;

        let admission = Admission { options: &options, network: &network, origin };
        let (identity, origin) = admission.admit(Identity::read(&disk)?).await?;
        let code_loaders = CodeLoaders::new(&options.loaders)?;
        if let Some(config) = &options.config {
            for warning in configure::check_tables(config, &*origin, &code_loaders.tables).await? {
                tracing::warn!(%warning, "the config names a table that is not there yet");
            }
        }
        identity.save(&*disk).await?;

        let tasks = Tasks::default();
        let peers = Peers::new(identity.cluster, identity.node, network, tasks.clone());
        let groups = Groups::open(disk.clone(), peers.clone()).await.map_err(unusable)?;
        let mut known = identity.seeds.clone();
        known.extend(groups.catalog().state().members.clone());
        peers.learn(known.clone());
        let (me, seeds) = ((identity.node, address), known.into_iter().map(|(_, seed)| seed));
        let gossip =
            Gossip::start(&*gossip, identity.cluster, me, identity.run, listen, seeds).await?;

        let holder = Holder::new(options.memory_bytes);
        let (asks, schemas, loads, running, reservations, is_configured, followers, ready) =
            Default::default();
        let context = Arc::new(Context {
            identity,
            address,
            tasks,
            origin,
            peers,
            groups,
            gossip,
            holder,
            asks,
            schemas,
            loads,
            running,
            reservations,
            code_loaders,
            is_configured,
            followers,
            ready,
        });
        let node = Self { context: context.clone(), has_panicked: Arc::default() };
        claim_and_found(&context, options.take_over).await?;

        serve::start(&context, incoming, http);
        node.keep_running(steward::run(context.clone()));
        node.keep_running(reaper::run(context.clone()));
        node.keep_running(follow::run(context.clone()));
        node.keep_running(feed::run(context.clone()));
        node.keep_running(preload::keep_indexes(context.clone()));
        node.keep_running(configure::on_start(context.clone(), disk, options.config));
        let Identity { cluster, node: id, origin_shown: origin, .. } = &context.identity;
        tracing::info!(%address, node = %id, %cluster, origin, "started");
        if !listen.ip().is_loopback() {
            tracing::warn!(%listen, "anyone who can reach this address can read and write the origin");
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

    /// Waits until the node cannot go on, which a failing disk causes, and says why.
    pub async fn failed(&self) -> Error {
        loop {
            if let Some(cause) = self.context.groups.failure() {
                return unusable(cause);
            }
            if self.has_panicked.load(Relaxed) {
                return error!(Internal, "a part of the node has panicked; start the node again");
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }

    /// Stops the node. It stays a member, and rejoins when it is started again.
    pub async fn stop(self) {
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

fn open_disk(options: &Options) -> Result<SledDisk> {
    let folder = options.data_dir();
    let shown = folder.display();
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder).map_err(|cause| {
        error!(
            Invalid,
            "cannot create the data directory {shown}: {cause}; choose another with --data-dir"
        )
    })?;
    SledDisk::open(&folder.join("state")).map_err(|cause| match cause.kind() {
        ResourceBusy => error!(
            Unavailable,
            "the data directory {shown} is in use by another node; give each its own --data-dir"
        ),
        _ => unusable(format_args!("{shown}: {cause}")),
    })
}

/// On the first node, claims the origin and starts the catalog. After a crash part of the way
/// through, it is all done again.
async fn claim_and_found(context: &Context, take_over: bool) -> Result<()> {
    let (identity, catalog) = (&context.identity, context.groups.catalog());
    let founding_wait = identity.founding_wait.filter(|_| catalog.voters().is_empty());
    if founding_wait.is_none() && !take_over {
        return Ok(());
    }
    let earlier = context.origin.claim(identity.claim(), take_over).await?;
    let other = earlier.filter(|claim| claim.cluster != identity.cluster);
    let wait = founding_wait.max(other.map(|claim| claim.max_staleness)).unwrap_or_default();
    if !wait.is_zero() {
        tracing::info!(?wait, "took the origin over; waiting out the other cluster's leases");
        tokio::time::sleep(wait).await;
    }
    match founding_wait {
        Some(_) => catalog.found(&[identity.node]).await,
        None => Ok(()),
    }
}
