//! Moves the cluster to a newer wire version once every member reads it.
//!
//! Each node gossips the newest version that it reads. Until the catalog records an agreement, all
//! write the older one, so releases can be mixed and any node can be rolled back.

use rowhouse_proto::pb::Finding;
use rowhouse_raft::catalog::Command;
use rowhouse_types::{Result, codec};
use tokio::time::Instant;

use super::Cluster;

/// On the catalog's leader, proposes the newest version that all members read, if that is news.
pub(crate) async fn agree(cluster: &Cluster, deadline: Instant) -> Result<()> {
    let (agreed, members) = {
        let catalog = cluster.catalog().state();
        (catalog.wire_version(), catalog.members.keys().copied().collect::<Vec<_>>())
    };
    // A member that is not heard from may come back as an older release.
    let readable = cluster.gossip.wire_versions();
    let common = members.iter().map(|node| readable.get(node).copied().unwrap_or(agreed)).min();
    let Some(version) = common.filter(|version| *version > agreed) else { return Ok(()) };
    cluster.raft.propose(Command::Upgrade(version, members), deadline).await?;
    if cluster.catalog().state().wire_version() == version {
        tracing::info!(version, "every member reads a newer wire version; the cluster now uses it");
    }
    Ok(())
}

/// A warning for each member that keeps the cluster on an older version than this node reads.
pub(crate) fn findings(cluster: &Cluster) -> Vec<Finding> {
    let (readable, members) =
        (cluster.gossip.wire_versions(), cluster.catalog().state().members.clone());
    let is_behind = |node: &_| readable.get(node).is_some_and(|it| *it < codec::WIRE.newest);
    let warning = |(_, address)| {
        Finding::warning(
            format!("{address} runs an older release than {}", cluster.address),
            "upgrade it; until then the cluster does without what the newer release adds",
        )
    };
    members.into_iter().filter(|(node, _)| is_behind(node)).map(warning).collect()
}
