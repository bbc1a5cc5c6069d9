//! Makes a plan from a seed.
//!
//! Each plan draws its faults from a few kinds only. Faults that are rare together in an even mix
//! then meet often in some runs. Some plans also have a story: faults that are timed together, since
//! the races that they open are too narrow to come by chance.

use std::ops::Range;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt, SeedableRng};
use rowhouse_client::{Config, Copies, Locking};
use rowhouse_history::{Mix, TABLES};
use rowhouse_types::simulation::Point;

use super::{AMPLE_BYTES, Fault, Host, Kind, Plan, Target};

/// The most nodes at any time.
const NODES_MAX: usize = 7;

const MILD_FAULT_LASTS: Duration = Duration::from_secs(1);

/// How often each kind is drawn, where that is not once.
const WEIGHTS: [(Kind, u32); 11] = [
    (Kind::Crash, 5),
    (Kind::Pause, 5),
    (Kind::Partition, 2),
    (Kind::Hold, 3),
    (Kind::Stall, 3),
    (Kind::PowerCut, 2),
    (Kind::OriginCut, 2),
    (Kind::LateVisibility, 2),
    (Kind::StreamLag, 4),
    (Kind::Redefinition, 2),
    // These are added afterwards, to a plan with any other kinds.
    (Kind::MaxStaleness, 0),
];

impl Plan {
    pub fn random(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let tables = pick(rng, &[1, 2, 2, 3]);
        let mut config = random_config(rng, tables);
        config.max_staleness = Some(Duration::from_millis(pick(rng, &[400, 400, 750, 1000, 2000])));
        config.table(TABLES[0]).max_rows = rng.random_ratio(1, 8).then_some(3);
        let mut plan = Self {
            about: format!("The plan of seed {seed}."),
            nodes: pick(rng, &[1, 2, 3, 3, 3, 3, 3, 3, 3, 4, 4, 5, 5, 6, 7]),
            memory_bytes: pick(rng, &[AMPLE_BYTES, AMPLE_BYTES, AMPLE_BYTES, 3000]),
            clients: vec![AMPLE_BYTES, pick(rng, &[AMPLE_BYTES, 0, 6000])],
            latency: Duration::from_millis(pick(rng, &[0, 0, 4, 10, 25])),
            cramped: rng.random_ratio(1, 3),
            early: rng.random_ratio(1, 12),
            workload: Mix {
                tables,
                rows: pick(rng, &[2, 4, 8]),
                reads: pick(rng, &[40, 80, 120]),
                joins: 0,
                sql_reads: pick(rng, &[30, 60]),
                view: false,
                writes: pick(rng, &[2, 2, 4, 4, 8, 8, 30]),
                bursts: pick(rng, &[1, 1, 3]),
                transactions: pick(rng, &[1, 4, 10]),
                sql_writes: pick(rng, &[0, 1, 3]),
                outside_writes: pick(rng, &[0, 3, 8, 20]),
            },
            config,
            ..Self::default()
        };
        if rng.random_ratio(1, 3) {
            plan.clients.push(pick(rng, &[AMPLE_BYTES, 0]));
        }
        let weight =
            |(kind, _): &(Kind, &str)| WEIGHTS.iter().find(|it| it.0 == *kind).map_or(1, |it| it.1);
        let kinds: Vec<Kind> = (0..rng.random_range(2..=6))
            .map(|_| Kind::ALL.choose_weighted(rng, weight).expect("there are kinds").0)
            .collect();
        let window_ms = rng.random_range(1500..5000);
        match rng.random_range(0..10) {
            0 if plan.nodes >= 3 => plan.add_late_commit(rng),
            1 if plan.nodes >= 3 => plan.add_failover_with_straggler(rng),
            2 if plan.nodes >= 5 => plan.add_split_of_a_log(rng),
            _ => {}
        }
        for _ in 0..rng.random_range(if plan.faults.is_empty() { 3..=10 } else { 0..=3 }) {
            let (kind, at) = (pick(rng, &kinds), millis(rng, 300..window_ms));
            let fault = plan.random_fault(rng, kind, at);
            if plan.can_survive(&fault) {
                plan.faults.push(fault);
            }
        }
        plan.faults.sort_by_key(|fault| fault.at);
        plan.workload.view = kinds.contains(&Kind::Redefinition);
        if rng.random_ratio(1, 3) {
            plan.workload.joins = pick(rng, &[30, 60]);
            add_group(&mut plan.config, rng, plan.workload.tables);
        }
        if rng.random_ratio(1, 3) {
            plan.add_changes_of_staleness(rng);
        }
        plan
    }

    /// Each comes close to one of the other faults, which may find it half done.
    fn add_changes_of_staleness(&mut self, rng: &mut StdRng) {
        let times: Vec<_> = self.faults.iter().map(|fault| fault.at).collect();
        for _ in 0..rng.random_range(1..=3) {
            let near = times.choose(rng).copied().unwrap_or_default();
            self.faults.push(Fault {
                kind: Kind::MaxStaleness,
                hosts: Vec::new(),
                point: None,
                at: (near + millis(rng, 0..1500)).saturating_sub(Duration::from_millis(750)),
                lasts: Duration::ZERO,
                to: Some(Duration::from_millis(pick(rng, &[400, 400, 750, 2000, 4000]))),
            });
        }
        self.faults.sort_by_key(|fault| fault.at);
    }

    /// Twice, a coordinator is taken for dead with a commit still to land, and its client waits on.
    fn add_late_commit(&mut self, rng: &mut StdRng) {
        // With few rows there, the origin has little to lock, so only Rowhouse's locks protect reads.
        let (rows, transactions, writes) = (30, 15, 4);
        self.workload = Mix {
            tables: pick(rng, &[1, 2]),
            rows,
            transactions,
            writes,
            sql_writes: 0,
            outside_writes: 0,
            ..self.workload
        };
        self.config.tables.retain(|name, _| TABLES[..self.workload.tables].contains(&&**name));
        for start in [500..1000, 4000..5000] {
            let (point, at, lasts) =
                (Some(Point::CommitChecked), millis(rng, start), millis(rng, 2000..3000));
            for kind in [Kind::Split, pick(rng, &[Kind::Stall, Kind::OriginCut])] {
                self.faults.push(Fault { kind, hosts: Vec::new(), point, at, lasts, to: None });
            }
        }
    }

    /// The feed moves sooner than leases end, and some holder does not hear of it.
    fn add_failover_with_straggler(&mut self, rng: &mut StdRng) {
        self.config.max_staleness = Some(Duration::from_secs(pick(rng, &[2, 3, 4])));
        let (at, lasts) = (millis(rng, 500..1500), millis(rng, 2000..4000));
        let fault = |kind, hosts: &[Target]| Fault {
            kind,
            hosts: hosts.to_vec(),
            point: None,
            at,
            lasts,
            to: None,
        };
        let (client, cut) =
            (Target::Host(Host::Client(0)), pick(rng, &[Kind::Partition, Kind::Hold]));
        self.faults.extend(match rng.random() {
            true => vec![fault(cut, &[Target::Feed, client])],
            false => vec![
                fault(pick(rng, &[Kind::Stop, Kind::Crash]), &[Target::Feed]),
                fault(cut, &[client]),
            ],
        });
    }

    /// Two nodes are cut off for so long that a log which they both vote in is replaced.
    fn add_split_of_a_log(&mut self, rng: &mut StdRng) {
        self.config.replace_after = Some(Duration::from_secs(1));
        self.workload = Mix { tables: TABLES.len(), rows: 4, transactions: 12, ..self.workload };
        let (hosts, kind) =
            (vec![Target::LogLeader, Target::Follower], pick(rng, &[Kind::Split, Kind::Hold]));
        let (at, lasts) = (millis(rng, 500..1500), millis(rng, 2500..4000));
        self.faults.push(Fault { kind, hosts, point: None, at, lasts, to: None });
    }

    fn random_fault(&self, rng: &mut StdRng, kind: Kind, at: Duration) -> Fault {
        let lasts = pick(rng, &[20..300, 300..1500, 1500..3500]);
        let mut fault =
            Fault { kind, hosts: Vec::new(), point: None, at, lasts: millis(rng, lasts), to: None };
        let point_in = match kind {
            Kind::Stall => 1,
            Kind::Crash | Kind::Pause | Kind::PowerCut | Kind::OriginCut => 2,
            Kind::Partition | Kind::Split | Kind::Hold | Kind::OriginRestart | Kind::SlotLoss => 4,
            _ => 0,
        };
        if point_in > 0 && rng.random_ratio(1, point_in) {
            fault.point = Some(pick(rng, Point::ALL).0);
        } else if kind.needs_hosts() {
            fault.hosts = self.random_hosts(rng, kind);
        }
        fault
    }

    fn random_hosts(&self, rng: &mut StdRng, kind: Kind) -> Vec<Target> {
        let node = |rng: &mut StdRng| {
            let any = Target::Host(Host::Node(rng.random_range(0..self.nodes)));
            pick(rng, &[Target::Feed, Target::Feed, Target::LogLeader, any, any])
        };
        let (first, second) = (node(rng), node(rng));
        let client = Target::Host(Host::Client(rng.random_range(0..self.clients.len())));
        let (one, two) = (vec![first], vec![first, second]);
        let choices = match kind {
            Kind::Leave => vec![one],
            Kind::Wipe => vec![one.clone(), one.clone(), one, vec![Target::Nodes]],
            Kind::BrokenLink => vec![two, vec![first, Target::Follower], vec![first, client]],
            Kind::Crash | Kind::PowerCut | Kind::Stop | Kind::Pause => {
                let many = [Target::Nodes, Target::Followers].map(|many| vec![many]);
                [[one.clone(), one, two, vec![client]].as_slice(), &many].concat()
            }
            Kind::Split | Kind::SlowDisk | Kind::FullDisk | Kind::OriginCut => vec![one, two],
            _ => vec![one, two, vec![first, client], vec![first, client], vec![client]],
        };
        pick(rng, &choices)
    }

    /// Whether the cluster could come back from this too with no operator's help, which takes a
    /// majority of the catalog's voters with their disks.
    fn can_survive(&self, fault: &Fault) -> bool {
        let count = |kind| self.faults.iter().filter(|fault| fault.kind == kind).count();
        let staying = self.nodes - count(Kind::Leave);
        match fault.kind {
            Kind::Join => self.all_nodes() < NODES_MAX,
            Kind::Wipe if self.early || count(Kind::Wipe) > 0 => false,
            Kind::Wipe if fault.hosts == [Target::Nodes] => count(Kind::Leave) == 0,
            Kind::Wipe => staying >= 3,
            Kind::Leave => staying > if count(Kind::Wipe) > 0 { 3 } else { 1 },
            _ => true,
        }
    }
}

/// Settings for the first few tables. It leaves `max_staleness` alone, and limits no table's rows.
/// The first table locks by rows, so that every run can batch writes.
pub fn random_config(rng: &mut impl Rng, tables: usize) -> Config {
    let mut config = Config::default();
    config.replace_after = rng.random_ratio(1, 3).then_some(Duration::from_secs(1));
    for name in &TABLES[..tables] {
        let table = config.table(name);
        table.copies =
            pick(rng, &[Copies::Count(1), Copies::Count(1), Copies::Count(2), Copies::All]);
        let locks_rows = *name == TABLES[0] || rng.random();
        table.locking = if locks_rows { Locking::Row } else { Locking::Table };
        table.ttl = rng.random_ratio(1, 8).then_some(Duration::from_secs(2));
        table.indexes.extend(rng.random_ratio(1, 6).then(|| vec!["shelf".to_owned()]));
    }
    config
}

/// A fault for a run's overtime: one that a cluster of any size goes on working through.
pub fn mild_fault(rng: &mut impl Rng, clients: usize) -> Fault {
    use Kind::{ClockDrift, Delay, LateVisibility, LostReply, OriginResend, Pause};
    let kind = pick(rng, &[ClockDrift, Delay, LateVisibility, LostReply, OriginResend, Pause]);
    let client = Target::Host(Host::Client(rng.random_range(0..clients)));
    let hosts = Vec::from_iter(kind.needs_hosts().then_some(client));
    Fault { kind, hosts, point: None, at: Duration::ZERO, lasts: MILD_FAULT_LASTS, to: None }
}

/// Gives a config a cache group for the workload's joins, in place of any ttl.
pub fn add_group(config: &mut Config, rng: &mut impl Rng, tables: usize) {
    config.tables.values_mut().for_each(|table| table.ttl = None);
    config.groups.insert("shelves".to_owned(), rowhouse_history::random_group(rng, tables));
}

fn pick<T: Clone>(rng: &mut impl Rng, choices: &[T]) -> T {
    choices.choose(rng).expect("there is a choice").clone()
}

fn millis(rng: &mut StdRng, range: Range<u64>) -> Duration {
    Duration::from_millis(rng.random_range(range))
}
