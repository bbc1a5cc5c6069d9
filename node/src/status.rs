//! The report behind `rowhouse status`.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use rowhouse_proto::survey::DEFINITIONS;
use rowhouse_proto::{NodeId, pb};
use rowhouse_raft::GroupId;
use rowhouse_raft::catalog::Caching;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::serve::NodeRequest;

const PEER_TIMEOUT: Duration = Duration::from_millis(500);

/// A log that has just been made or handed over has a leader within this many short pauses.
const LEADER_PAUSES: usize = 10;

/// What one node says of itself.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Report {
    /// The logs that it takes itself to lead, each with its term.
    leading: Vec<(GroupId, u64)>,
    sets: u64,
    bytes: u64,
}

impl Report {
    pub fn of(context: &Context) -> Self {
        let logs = context.groups.logs().into_iter();
        let leading = logs.filter_map(|(group, log)| Some((group, log.leading_term()?))).collect();
        Self {
            leading,
            sets: context.holder.set_count() as u64,
            bytes: context.holder.usage().0 as u64,
        }
    }
}

pub(crate) async fn report(context: &Context) -> pb::StatusReply {
    let mut catalog = context.groups.catalog().state().clone();
    catalog.tables.remove(DEFINITIONS);
    let ask_all = || gather(context, &NodeRequest::Report, || Report::of(context));
    let (mut reports, mut pauses) = (ask_all().await, 0);
    while pauses < LEADER_PAUSES
        && !catalog.tables.values().all(|table| leaders(&reports).contains_key(&table.log))
    {
        tokio::time::sleep(Duration::from_millis(20)).await;
        (reports, pauses) = (ask_all().await, pauses + 1);
    }
    let leaders = leaders(&reports);

    let alive = context.gossip.alive();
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
    let feed = context.groups.catalog().leader().filter(|node| alive.contains_key(node));
    let feed = feed.as_ref().and_then(address).unwrap_or_default();
    pb::StatusReply { nodes: nodes.collect(), tables: tables.collect(), feed }
}

/// Asks every live node. One that does not answer has nothing to say.
pub(crate) async fn gather<T: DeserializeOwned + Default>(
    context: &Context,
    request: &NodeRequest,
    own: impl Fn() -> T,
) -> BTreeMap<NodeId, T> {
    let (own, me) = (&own, context.identity.node);
    let ask = |node: NodeId| async move {
        match node == me {
            true => (node, own()),
            false => (
                node,
                context.peers.call(node, None, request, PEER_TIMEOUT).await.unwrap_or_default(),
            ),
        }
    };
    join_all(context.gossip.alive().into_keys().map(ask)).await.into_iter().collect()
}

/// Where two nodes claim a log, the later term is right.
fn leaders(reports: &BTreeMap<NodeId, Report>) -> BTreeMap<GroupId, NodeId> {
    let claims = reports
        .iter()
        .flat_map(|(node, report)| report.leading.iter().map(move |led| (*led, *node)));
    claims.collect::<BTreeMap<_, _>>().into_iter().map(|((group, _), node)| (group, node)).collect()
}
