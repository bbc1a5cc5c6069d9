//! The report behind `rowhouse status`.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use rowhouse_proto::{NodeId, pb};
use rowhouse_raft::GroupId;
use rowhouse_raft::catalog::Caching;

use crate::context::Context;
use crate::serve::NodeRequest;

const PEER_TIMEOUT: Duration = Duration::from_millis(500);

/// A log that has just been made or handed over has a leader within this many short pauses.
const LEADER_PAUSES: usize = 10;

/// The logs that this node takes itself to lead, each with its term.
pub(crate) fn leading(context: &Context) -> Vec<(GroupId, u64)> {
    let logs = context.groups.logs().into_iter();
    logs.filter_map(|(group, log)| Some((group, log.leading_term()?))).collect()
}

pub(crate) async fn report(context: &Context) -> pb::StatusReply {
    let catalog = context.groups.catalog().state().clone();
    let mut leaders = leaders(context).await;
    for _ in 0..LEADER_PAUSES {
        if catalog.tables.values().all(|table| leaders.contains_key(&table.log)) {
            break;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
        leaders.extend(self::leaders(context).await);
    }

    let alive = context.gossip.alive();
    let address = |node: &NodeId| catalog.members.get(node).map(ToString::to_string);
    let mut members: Vec<_> = catalog.members.iter().collect();
    members.sort_by_key(|(_, address)| **address);
    let nodes = members.iter().map(|(node, address)| pb::NodeStatus {
        address: address.to_string(),
        alive: alive.contains_key(node),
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
    let feed = context.groups.catalog().leader().filter(|node| alive.contains_key(node));
    let feed = feed.as_ref().and_then(address).unwrap_or_default();
    pb::StatusReply { nodes: nodes.collect(), tables: tables.collect(), feed }
}

/// Asks every live node. Where two claim a log, the later term is right.
async fn leaders(context: &Context) -> BTreeMap<GroupId, NodeId> {
    let ask = async |node: NodeId| {
        let led = match node == context.identity.node {
            true => Ok(leading(context)),
            false => context.peers.call(node, None, &NodeRequest::Leading, PEER_TIMEOUT).await,
        };
        led.unwrap_or_default().into_iter().map(move |(group, term)| (group, term, node))
    };
    let mut claims: Vec<_> =
        join_all(context.gossip.alive().into_keys().map(ask)).await.into_iter().flatten().collect();
    claims.sort_unstable();
    claims.into_iter().map(|(group, _, node)| (group, node)).collect()
}
