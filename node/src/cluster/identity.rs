//! Who a node is: the first record in its data directory.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_origin::Claim;
use rowhouse_raft::{Disk, Edit, Place, RaftGroupId, Shelf, Staleness, synced};
use rowhouse_types::{ClusterId, NodeId, Result};
use serde::{Deserialize, Serialize};

use super::data_dir::unusable;

const PLACE: Place = Place { shelf: Shelf::Identity, group: RaftGroupId::CATALOG, index: 0 };

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub cluster: ClusterId,
    pub node: NodeId,
    /// Counts the node's starts. Leases belong to one run.
    pub run: u64,
    /// The value that the cluster was founded with. The catalog has any later one.
    pub max_staleness: Duration,
    /// How long a lease from an earlier run of this node may last, as the origin said at this start.
    #[serde(skip)]
    pub earlier_leases: Duration,
    /// The origin's address, without any password.
    pub origin_shown: String,
    /// The origin's URL, unless it holds a password.
    pub origin_url: Option<String>,
    /// Set on the node that founds the cluster: how long an earlier cluster's leases may last.
    pub founding_wait: Option<Duration>,
    /// The members that it knew when it joined.
    pub seeds: Vec<(NodeId, SocketAddr)>,
    /// The hash of the last config that the node gave to the cluster at its start.
    pub config_hash: Option<u64>,
    /// The config of the cluster that this one was recovered from, until this one has it.
    pub recovered_config: Option<String>,
}

impl Identity {
    pub fn read(disk: &Arc<dyn Disk>) -> Result<Option<Self>> {
        disk.read(PLACE).map_err(unusable)
    }

    pub async fn save(&self, disk: &dyn Disk) -> Result<()> {
        disk.write(vec![Edit::put(PLACE, self)]).map_err(unusable)?;
        synced(disk).await.map_err(unusable)
    }

    /// The claim with which the cluster is founded.
    pub fn claim(&self) -> Claim {
        self.claim_for(Staleness::founding(self.max_staleness))
    }

    pub fn claim_for(&self, Staleness { longest, revision, .. }: Staleness) -> Claim {
        Claim { cluster: self.cluster, max_staleness: longest, revision }
    }
}
