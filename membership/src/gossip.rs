//! Who seems alive, and at what address, by chitchat's failure detector.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use chitchat::transport::Transport;
use chitchat::{ChitchatConfig, ChitchatHandle, ChitchatId, FailureDetectorConfig, NodeState};
use rowhouse_types::{ClusterId, NodeId, Result, codec, error, root_cause};
use tokio::sync::watch;

const PERIOD: Duration = Duration::from_millis(250);

/// A node seems dead once it has been silent for this many times its usual pause, which is at most a period.
const SILENT_PAUSES_MAX: f64 = 6.0;

/// The key under which a node tells the newest wire version that it reads. The first release has none.
const WIRE_VERSION: &str = "wire";

/// This node's part in the gossip. It stops when dropped.
pub struct Gossip {
    handle: ChitchatHandle,
    live: watch::Receiver<BTreeMap<ChitchatId, NodeState>>,
    me: (NodeId, SocketAddr),
}

impl Gossip {
    /// Starts gossiping on `listen` as `me`. `run` must be higher at each start of a node. A seed
    /// that is a host name is looked up again every minute.
    pub async fn start(
        transport: &dyn Transport,
        cluster: ClusterId,
        me: (NodeId, SocketAddr),
        run: u64,
        listen: SocketAddr,
        seeds: Vec<String>,
    ) -> Result<Self> {
        let config = ChitchatConfig {
            chitchat_id: ChitchatId {
                node_id: me.0.to_string().into(),
                generation_id: run,
                gossip_advertise_addr: me.1,
            },
            cluster_id: cluster.to_string(),
            gossip_interval: PERIOD,
            listen_addr: listen,
            seed_nodes: seeds,
            failure_detector_config: FailureDetectorConfig {
                phi_threshold: SILENT_PAUSES_MAX,
                initial_interval: PERIOD,
                max_interval: 10 * PERIOD,
                dead_node_grace_period: Duration::from_secs(3600),
                ..FailureDetectorConfig::default()
            },
            marked_for_deletion_grace_period: Duration::from_secs(3600),
            catchup_callback: None,
            extra_liveness_predicate: None,
        };
        let told = vec![(WIRE_VERSION.to_owned(), codec::WIRE.newest.to_string())];
        let handle = chitchat::spawn_chitchat(config, told, transport).await.map_err(|cause| {
            error!(
                Unavailable,
                "cannot gossip on UDP {listen}: {}; stop what is using it, or choose another \
                 --listen",
                root_cause(&*cause)
            )
        })?;
        let live = handle.with_chitchat(|chitchat| chitchat.live_nodes_watcher()).await;
        Ok(Self { handle, live, me })
    }

    /// The nodes that seem alive, this one included.
    pub fn alive(&self) -> BTreeMap<NodeId, SocketAddr> {
        let live = self.live.borrow();
        // Ids sort by node and then by run, so a node's latest address wins.
        let others = live.keys().filter_map(|id| Some((node_of(id)?, id.gossip_advertise_addr)));
        others.chain([self.me]).collect()
    }

    /// The newest wire version that each node which seems alive is known to read.
    pub fn wire_versions(&self) -> BTreeMap<NodeId, u8> {
        let live = self.live.borrow();
        let others = live.iter().filter_map(|(id, state)| {
            let told = state.get(WIRE_VERSION).and_then(|version| version.parse().ok());
            Some((node_of(id)?, told.unwrap_or(1)))
        });
        others.chain([(self.me.0, codec::WIRE.newest)]).collect()
    }
}

fn node_of(id: &ChitchatId) -> Option<NodeId> {
    u64::from_str_radix(&id.node_id, 16).ok().map(NodeId)
}

impl Drop for Gossip {
    fn drop(&mut self) {
        self.handle.abort();
    }
}
