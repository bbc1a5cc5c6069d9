//! One fault of a plan: what goes wrong, where and when.

use std::fmt;
use std::time::Duration;

use rowhouse_types::described;
use rowhouse_types::simulation::Point;
use serde::{Deserialize, Serialize};

use super::name;

described! {
    /// What goes wrong.
    Kind {
        /// The hosts are cut off from all the others.
        Partition,
        /// The nodes are cut off from the other nodes, but not from clients.
        Split,
        /// What the hosts send to the others is lost.
        Mute,
        /// What the others send to the hosts is lost.
        Deaf,
        /// The hosts are cut off and let back, over and over.
        Flapping,
        /// The hosts cannot reach each other, but can reach the rest.
        BrokenLink,
        /// Messages between the hosts and the others all arrive, but only at the end.
        Hold,
        /// Messages between the hosts and the others take up to 400 ms.
        Delay,
        /// Of the messages between the hosts and the others, 3% are lost.
        Loss,
        /// The hosts' processes are killed, which loses unsynced writes, and started at the end.
        Crash,
        /// As a crash, but nobody hears their connections close, not even the origin.
        PowerCut,
        /// The nodes are stopped gently, and started at the end.
        Stop,
        /// As a crash, and the nodes' disks are lost. With all of them, a new cluster takes over.
        Wipe,
        /// The hosts' processes are frozen.
        Pause,
        /// Only the task that has reached the point is held up.
        Stall,
        /// The hosts' clocks run 2.4% slow, and all the others' 2.4% fast.
        ClockDrift,
        /// The nodes' syncs take up to a second.
        SlowDisk,
        /// The nodes' writes fail, which stops them.
        FullDisk,
        /// A new node joins.
        Join,
        /// The nodes are told to leave the cluster.
        Leave,
        /// The tables get new settings.
        Reconfigure,
        /// Messages between the nodes and the origin all arrive, but only at the end.
        OriginCut,
        /// The origin answers nothing.
        OriginStall,
        /// The origin crashes, and comes back with offsets that it has used before.
        OriginRestart,
        /// The stream breaks, so the origin sends all since the checkpoint again.
        OriginResend,
        /// The origin loses its replication slot.
        SlotLoss,
        /// Connections break just before or just after the origin commits.
        LostReply,
        /// The origin streams commits up to 400 ms before snapshots see them.
        LateVisibility,
        /// The change stream is up to 600 ms late, though the origin answers at once.
        StreamLag,
        /// A table is altered, which changes every row and streams nothing.
        Rewrite,
        /// The workload's view is defined anew, and shows another row.
        Redefinition,
        /// The plan's config is applied, with the fault's `to` as its `max_staleness`.
        MaxStaleness,
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fault {
    pub kind: Kind,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<Target>,
    /// With this, the fault waits from `at` until a node reaches the point. It strikes that node
    /// and the `hosts`.
    pub point: Option<Point>,
    /// From the start of the clients.
    #[serde(with = "humantime_serde")]
    pub at: Duration,
    #[serde(default, with = "humantime_serde")]
    pub lasts: Duration,
    /// The new value, for a change of `max_staleness`.
    #[serde(default, with = "humantime_serde")]
    pub to: Option<Duration>,
}

/// A machine.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Host {
    Node(usize),
    Client(usize),
}

/// Some hosts. Who has a role is decided when the fault strikes.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Target {
    Host(Host),
    Feed,
    /// Of the first table's log.
    LogLeader,
    /// Any one node but the feed.
    Follower,
    /// Every node but the feed.
    Followers,
    Nodes,
}

const ROLES: [(Target, &str); 5] = [
    (Target::Feed, "feed"),
    (Target::LogLeader, "log-leader"),
    (Target::Follower, "follower"),
    (Target::Followers, "followers"),
    (Target::Nodes, "nodes"),
];

impl Kind {
    /// Whether it means nothing without a host.
    pub fn needs_hosts(self) -> bool {
        self < Self::Join || matches!(self, Self::Leave | Self::OriginCut)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&name(self))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(number) => write!(f, "node-{number}"),
            Self::Client(number) => write!(f, "client-{number}"),
        }
    }
}

impl From<Target> for String {
    fn from(target: Target) -> Self {
        match target {
            Target::Host(host) => host.to_string(),
            _ => ROLES.iter().filter(|(role, _)| *role == target).map(|(_, name)| *name).collect(),
        }
    }
}

impl TryFrom<String> for Target {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let number = |prefix| text.strip_prefix(prefix)?.parse().ok();
        let host = number("node-").map(Host::Node).or_else(|| number("client-").map(Host::Client));
        let role = ROLES.iter().find(|(_, name)| *name == text).map(|(role, _)| *role);
        host.map(Self::Host).or(role).ok_or_else(|| {
            let roles = ROLES.map(|(_, name)| name).join(", ");
            format!("no host is called {text:?}; write node-0, client-0 or one of {roles}")
        })
    }
}
