//! The feed: the one reader of the origin's change stream. It runs on the catalog's leader.
//!
//! The `reader` turns the stream into marks, and `links` sends those straight to every node.
//! `leases` records who may answer from memory until when, and so decides when a write may be
//! acknowledged. `staleness` changes how long leases last.
//!
//! The `log_writer` copies the changes into the table logs just behind the marks, for nodes that
//! miss one. Nothing waits for that, because the origin has already made the changes durable, and
//! forgets none until the catalog's checkpoint has passed them.

mod leases;
mod links;
mod log_writer;
mod reader;
mod run;
mod staleness;

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use rowhouse_proto::peer::Frame;
use rowhouse_raft::catalog::Command;
use rowhouse_runtime::outbox::Batches;
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::{Result, error, point};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use self::links::Links;
use self::run::{FeedRun, RETRY_PAUSE_MIN};
use crate::cluster::Cluster;
use crate::source::Source;

/// How long a node that comes to link waits for a new leader's feed to start.
const START_WAIT: Duration = Duration::from_millis(500);

/// Every node has one, but it does nothing unless the node leads the catalog.
pub(crate) struct Feed {
    cluster: Arc<Cluster>,
    source: Arc<Source>,
    tasks: Tasks,
    /// Set while this node is the feed.
    links: watch::Sender<Option<Arc<Links>>>,
    error: Arc<Mutex<Option<String>>>,
}

impl Feed {
    pub fn new(cluster: Arc<Cluster>, source: Arc<Source>, tasks: Tasks) -> Self {
        Self { cluster, source, tasks, links: watch::Sender::default(), error: Arc::default() }
    }

    pub fn is_here(&self) -> bool {
        self.links.borrow().is_some()
    }

    /// Why the change stream cannot be read, with the remedy, if this node is the feed.
    pub fn error(&self) -> Option<String> {
        self.error.lock().clone().filter(|_| self.is_here())
    }

    /// Runs the feed whenever this node leads the catalog.
    pub async fn run(self: Arc<Self>) {
        let catalog = self.cluster.catalog();
        loop {
            catalog.until(|catalog| catalog.leading_term().is_some()).await;
            let Some(term) = catalog.leading_term() else { continue };
            let deposed = catalog.until(|catalog| catalog.leading_term() != Some(term));
            tokio::select! {
                biased;
                () = deposed => {}
                () = self.lead(term) => sleep(RETRY_PAUSE_MIN).await,
            }
            if let Some(links) = self.links.send_replace(None) {
                links.close();
            }
        }
    }

    /// Links a node to this node's feed, and returns what the feed will send it.
    pub async fn accept(&self, incoming: BoxStream<'static, Vec<Frame>>) -> Result<Batches<Frame>> {
        let mut current = self.links.subscribe();
        drop(timeout(START_WAIT, current.wait_for(Option::is_some)).await);
        let links = current.borrow().clone();
        let links = links.ok_or_else(|| error!(Unavailable, "this node is not the feed"))?;
        let cluster = self.cluster.clone();
        let is_member = move |node| cluster.catalog().state().members.contains_key(&node);
        Ok(links.open(&self.tasks, incoming, is_member))
    }

    /// Returns only if the feed cannot start. A leader that has just been handed the catalog may
    /// refuse its first proposal.
    async fn lead(&self, raft_term: u64) {
        let catalog = self.cluster.catalog();
        let number = match catalog.propose(&Command::StartFeed).await.flatten() {
            Ok(number) => number,
            Err(error) => return tracing::debug!(%error, "the feed could not start"),
        };
        tracing::info!(number, "this node is now the feed");
        point!(FeedStarted);
        let founding = self.cluster.identity.max_staleness;
        let links = Arc::new(Links::new(number, raft_term, founding, &catalog.state()));
        self.error.lock().take();
        self.links.send_replace(Some(links.clone()));
        let (cluster, source, tasks) =
            (self.cluster.clone(), self.source.clone(), self.tasks.clone());
        match (FeedRun {
            cluster,
            source,
            tasks,
            links,
            raft_term,
            number,
            error: self.error.clone(),
        })
        .run()
        .await {}
    }
}
