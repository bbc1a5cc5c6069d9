//! A run's plan: the cluster, the workload and the faults. A seed makes one, or a scenario file
//! gives one. The seed then decides all the rest, such as timings and which rows are used.

mod fault;
mod random;
mod scenarios;

use std::time::Duration;

use anyhow::{Context, ensure};
use rowhouse_client::{Config, Locking};
use rowhouse_history::{Mix, Needs, TABLES};
use serde::{Deserialize, Serialize};

pub use self::fault::{Fault, Host, Kind, Target};
pub use self::random::{add_group, mild_fault, random_config};
pub use self::scenarios::SCENARIOS;

const NODES_MAX: usize = 9;
const CLIENTS_MAX: usize = 8;
const FAULTS_MAX: usize = 1000;
const TIME_MAX: Duration = Duration::from_secs(300);
const RATE_MAX: u32 = 1000;
const ROWS_MAX: i64 = 100;

/// A cache of this size holds every row. A smaller one is not expected to.
pub const AMPLE_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Plan {
    /// A line for `--list`.
    pub about: String,
    /// How many there are at the start.
    pub nodes: usize,
    pub memory_bytes: usize,
    /// The size of each client's near cache.
    pub clients: Vec<usize>,
    /// The most that a message takes on a sound network, beyond a step or two.
    #[serde(with = "humantime_serde")]
    pub latency: Duration,
    /// Whether logs, histories, batches and journals are so small that the run fills them.
    pub cramped: bool,
    /// Whether clients and faults start with the nodes, and not once those are ready.
    pub early: bool,
    /// If the faults leave too little work done, the run goes on under mild ones for this long at most.
    #[serde(with = "humantime_serde")]
    pub overtime: Duration,
    pub workload: Mix,
    pub config: Config,
    pub faults: Vec<Fault>,
}

impl Default for Plan {
    fn default() -> Self {
        Self {
            about: String::new(),
            nodes: 3,
            memory_bytes: AMPLE_BYTES,
            clients: vec![AMPLE_BYTES, AMPLE_BYTES, 0],
            latency: Duration::from_millis(4),
            cramped: false,
            early: false,
            overtime: Duration::from_secs(30),
            workload: Mix::default(),
            config: Config::default(),
            faults: Vec::new(),
        }
    }
}

impl Plan {
    pub fn max_staleness(&self) -> Duration {
        self.config.max_staleness.unwrap_or(Duration::from_secs(2))
    }

    /// The least `max_staleness` that the cluster may come to have.
    pub fn shortest_staleness(&self) -> Duration {
        self.faults.iter().filter_map(|fault| fault.to).fold(self.max_staleness(), Ord::min)
    }

    /// Whether the nodes can hold every row.
    pub fn has_room(&self) -> bool {
        self.memory_bytes >= AMPLE_BYTES
            && self.config.tables.values().all(|table| table.max_rows.is_none())
    }

    /// All that the workload asks for and the settings allow. A node with little memory has no room
    /// for a result, and writes to a table that locks as a whole are not batched.
    pub fn needs(&self) -> Needs {
        let (mut needs, tables) = (Needs::of(&self.workload), &TABLES[..self.workload.tables]);
        let locks_rows =
            |name: &&str| self.config.tables.get(*name).is_none_or(|it| it.locking == Locking::Row);
        needs.kept_results &= self.memory_bytes >= AMPLE_BYTES;
        needs.batched_writes &= tables.iter().any(locks_rows);
        needs
    }

    /// With those that join.
    pub fn all_nodes(&self) -> usize {
        self.nodes + self.faults.iter().filter(|fault| fault.kind == Kind::Join).count()
    }

    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("every part of a plan has a form in TOML")
    }

    fn check(&self) -> anyhow::Result<()> {
        let Mix {
            tables,
            rows,
            reads,
            joins,
            sql_reads,
            writes,
            bursts,
            transactions,
            sql_writes,
            outside_writes,
            view: _,
        } = self.workload;
        ensure!(
            self.nodes > 0 && self.nodes.max(self.all_nodes()) <= NODES_MAX,
            "nodes must be from 1 to {NODES_MAX}, with those that join"
        );
        ensure!(
            (1..=CLIENTS_MAX).contains(&self.clients.len()),
            "give from 1 to {CLIENTS_MAX} clients"
        );
        ensure!(self.latency <= Duration::from_secs(1), "latency must be at most 1s");
        ensure!((1..=TABLES.len()).contains(&tables), "tables must be from 1 to {}", TABLES.len());
        ensure!((1..=ROWS_MAX).contains(&rows), "rows must be from 1 to {ROWS_MAX}");
        ensure!(self.overtime <= TIME_MAX, "overtime must be at most {TIME_MAX:?}");
        let rates =
            [reads, joins, sql_reads, writes, bursts, transactions, sql_writes, outside_writes];
        ensure!(
            rates.iter().all(|rate| *rate <= RATE_MAX),
            "the workload's rates must be at most {RATE_MAX} a second"
        );
        ensure!(self.faults.len() <= FAULTS_MAX, "give {FAULTS_MAX} faults at most");
        rowhouse_config::file::groups(&self.config)?;
        for (number, Fault { kind, hosts, point, at, lasts, to }) in (1..).zip(&self.faults) {
            let has_hosts = point.is_some() || !hosts.is_empty();
            ensure!(
                *at.max(lasts) <= TIME_MAX,
                "fault {number}: its times must be at most {TIME_MAX:?}"
            );
            ensure!(
                point.is_some() || *kind != Kind::Stall,
                "fault {number}: a stall needs a point"
            );
            ensure!(
                has_hosts || !kind.needs_hosts(),
                "fault {number}: {kind} needs hosts, or a point"
            );
            ensure!(
                hosts.is_empty() || kind.needs_hosts(),
                "fault {number}: {kind} takes no hosts"
            );
            ensure!(
                to.is_some() == (*kind == Kind::MaxStaleness),
                "fault {number}: max-staleness needs `to`, and no other kind takes it"
            );
            let mut changed = Config::default();
            changed.max_staleness = *to;
            rowhouse_config::file::tables(&changed).with_context(|| format!("fault {number}"))?;
            for target in hosts {
                let Target::Host(host @ (Host::Node(index) | Host::Client(index))) = target else {
                    continue;
                };
                let count = if matches!(host, Host::Node(_)) {
                    self.all_nodes()
                } else {
                    self.clients.len()
                };
                ensure!(*index < count, "fault {number}: there is no {host}; they count from 0");
            }
        }
        Ok(())
    }
}

/// How a kind, a point or a bug is spelled.
pub fn name(value: &impl Serialize) -> String {
    let spelled = toml::Value::try_from(value).ok();
    spelled.as_ref().and_then(toml::Value::as_str).expect("it is a plain variant").to_owned()
}
