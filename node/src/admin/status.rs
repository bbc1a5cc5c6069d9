//! The report behind `rowhouse status`.

use std::collections::BTreeMap;
use std::time::Duration;

use rowhouse_proto::pb;
use rowhouse_raft::RaftGroupId;
use rowhouse_raft::catalog::Caching;
use rowhouse_types::NodeId;
use rowhouse_types::resolution::DEFINITIONS;
use serde::{Deserialize, Serialize};

use crate::cache::holder::Holder;
use crate::cluster::{Cluster, GATHER_TIMEOUT};
use crate::feed::Feed;
use crate::rpc::NodeRequest;
use crate::rpc::marks::ASKING_VERSION;

/// A log that has just been made or handed over has a leader within this many short pauses.
const LEADER_PAUSES: usize = 10;

/// What one node says of itself.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Report {
    /// The logs that it takes itself to lead, each with its term.
    leading: Vec<(RaftGroupId, u64)>,
    sets: u64,
    bytes: u64,
}

impl Report {
    pub fn of(cluster: &Cluster, holder: &Holder) -> Self {
        let logs = cluster.raft.logs().into_iter();
        let leading = logs.filter_map(|(group, log)| Some((group, log.leading_term()?))).collect();
        Self { leading, sets: holder.set_count() as u64, bytes: holder.usage().sets as u64 }
    }
}

pub(crate) async fn report(cluster: &Cluster, holder: &Holder, own_feed: &Feed) -> pb::StatusReply {
    let mut catalog = cluster.catalog().state().clone();
    catalog.tables.remove(DEFINITIONS);
    let ask_all = || cluster.gather(&NodeRequest::Report, || Report::of(cluster, holder));
    let (mut reports, mut pauses) = (ask_all().await, 0);
    while pauses < LEADER_PAUSES
        && !catalog.tables.values().all(|table| leaders(&reports).contains_key(&table.log))
    {
        tokio::time::sleep(Duration::from_millis(20)).await;
        (reports, pauses) = (ask_all().await, pauses + 1);
    }
    let leaders = leaders(&reports);

    let alive = cluster.gossip.alive();
    let address = |node: &NodeId| catalog.members.get(node).map(ToString::to_string);
    let mut members: Vec<_> = catalog.members.iter().collect();
    members.sort_by_key(|(_, address)| **address);
    let nodes = members.iter().map(|(node, address)| pb::NodeStatus {
        address: address.to_string(),
        alive: alive.contains_key(node),
        leaving: catalog.leaving.contains(node),
        sets: reports.get(node).map_or(0, |report| report.sets),
        bytes: reports.get(node).map_or(0, |report| report.bytes),
    });
    let tables = catalog.tables.iter().map(|(name, table)| {
        let voters = members.iter().filter(|(node, _)| table.voters.contains(node));
        pb::TableStatus {
            name: name.as_str().to_owned(),
            leader: leaders.get(&table.log).and_then(address).unwrap_or_default(),
            voters: voters.map(|(_, address)| address.to_string()).collect(),
            uncached: match &table.caching {
                Caching::Adopted { .. } => String::new(),
                Caching::Pending => "it is waiting to be adopted".to_owned(),
                Caching::Refused(reason) => reason.clone(),
            },
        }
    });
    let feed = cluster.catalog().leader().filter(|node| alive.contains_key(node));
    let (nodes, tables) = (nodes.collect(), tables.collect());
    let feed_error = match feed.filter(|feed| *feed != cluster.me()) {
        Some(feed) if catalog.wire_version() >= ASKING_VERSION => {
            cluster.call(feed, &NodeRequest::FeedError, GATHER_TIMEOUT).await.unwrap_or_default()
        }
        _ => own_feed.error(),
    };
    let feed = feed.as_ref().and_then(address).unwrap_or_default();
    pb::StatusReply { nodes, tables, feed, feed_error: feed_error.unwrap_or_default() }
}

/// Where two nodes claim a log, the later term is right.
fn leaders(reports: &BTreeMap<NodeId, Report>) -> BTreeMap<RaftGroupId, NodeId> {
    let claims = reports
        .iter()
        .flat_map(|(node, report)| report.leading.iter().map(move |led| (*led, *node)));
    claims.collect::<BTreeMap<_, _>>().into_iter().map(|((group, _), node)| (group, node)).collect()
}
