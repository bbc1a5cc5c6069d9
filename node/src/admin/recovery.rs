//! Makes a new cluster of one survivor, when a majority of the old one is gone for good.
//!
//! The origin has every row, so only the config is worth carrying over. The new cluster takes the
//! origin over, which is safe even if the others turn out to be alive: they lose their leases.

use std::sync::Arc;

use rowhouse_origin::Address;
use rowhouse_raft::{Disk, Peers, Replicas, Staleness};
use rowhouse_runtime::net::{Dialer, Tcp};
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::{ClusterId, NodeId, Result, error};

use crate::api::Options;
use crate::cluster::Identity;
use crate::cluster::data_dir::{self, unusable};
use crate::cluster::joining::origin_url;

/// Turns a stopped node's data directory into that of a new cluster's first node.
#[doc(hidden)]
pub async fn recover(options: &Options) -> Result<()> {
    let folder = options.data_dir();
    let no_node =
        || error!(Invalid, "{} holds no node; give a survivor's --data-dir", folder.display());
    if !folder.join("state").exists() {
        return Err(no_node());
    }
    let disk: Arc<dyn Disk> = Arc::new(data_dir::open_state(&folder, false)?);
    let old = Identity::read(&disk)?.ok_or_else(no_node)?;
    let address =
        Address::parse(origin_url(options, old.origin_url.as_deref(), &old.origin_shown)?)?;
    let origin = address.open(false)?;
    let claim = origin.inspect().await?.claim;
    if claim.is_some_and(|claim| claim.cluster != old.cluster) && old.recovered_config.is_none() {
        let remedy = "join that one, with --join and an empty --data-dir";
        return Err(error!(Denied, "another cluster caches the origin already; {remedy}"));
    }

    let (tasks, unused) = (Tasks::default(), Dialer { network: Arc::new(Tcp), token: None });
    let raft =
        Replicas::open(disk.clone(), Peers::new(old.cluster, old.node, unused, tasks.clone()))
            .await?;
    let config = raft.catalog().state().settings.configured.to_config().to_toml();
    let staleness =
        raft.catalog().state().staleness().unwrap_or(Staleness::founding(old.max_staleness));
    // The survivor's catalog may be behind the claim. An unfinished recovery has replaced them both.
    let unfinished = old.founding_wait.filter(|_| old.recovered_config.is_some());
    let waits = [Some(staleness.longest), claim.map(|claim| claim.max_staleness), unfinished];
    raft.close().await;
    tasks.stop();
    drop((raft, disk));

    let identity = Identity {
        cluster: ClusterId(rand::random()),
        node: NodeId(rand::random()),
        max_staleness: staleness.wanted,
        founding_wait: waits.into_iter().flatten().max(),
        seeds: Vec::new(),
        recovered_config: Some(old.recovered_config.clone().unwrap_or(config)),
        ..old
    };
    data_dir::set_state_aside(&folder).map_err(unusable)?;
    identity.save(&data_dir::open_state(&folder, false)?).await?;
    origin.claim(identity.claim(), true).await.map(drop)
}
