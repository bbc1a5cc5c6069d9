//! Three nodes go through a partition and then a crash, while clients work.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use rowhouse::{Node, Options, Seams};
use rowhouse_client::Source;
use turmoil::Sim;
use xxhash_rust::xxh3::xxh3_64;

use crate::disk::SimDisk;
use crate::history::{Event, Moments, Operation};
use crate::hooks;
use crate::network::{SimGossip, SimNetwork};
use crate::workload::Workload;

const NODES: [&str; 3] = ["node-0", "node-1", "node-2"];

/// Each client, and the size of its near cache. The last one's is always full.
const CLIENTS: [(&str, usize); 4] =
    [("client-0", 1 << 20), ("client-1", 1 << 20), ("client-2", 0), ("client-3", 2000)];

const PORT: u16 = 7400;
const MAX_STALENESS: Duration = Duration::from_secs(2);
const CLIENTS_START: Duration = Duration::from_secs(2);

/// From here to the end, every fault has long been healed.
const CALM: Duration = Duration::from_secs(27);
const END: Duration = Duration::from_secs(30);

enum Fault {
    /// Cuts a node and a client off from all the others. The origin still hears everyone.
    Partition(&'static str),
    Heal,
    Crash(&'static str),
    Restart(&'static str),
}

pub struct Summary {
    reads: usize,
    hits: usize,
    writes: usize,
    hash: u64,
}

pub fn run(seed: u64) -> Result<Summary, String> {
    hooks::install(seed);
    let mut sim = turmoil::Builder::new()
        .rng_seed(seed)
        .epoch(UNIX_EPOCH + hooks::START)
        .simulation_duration(2 * END)
        .max_message_latency(Duration::from_millis(rand::random_range(1..15)))
        .tcp_capacity(1 << 16)
        .udp_capacity(1 << 12)
        .enable_random_order()
        .build();
    let workload = Rc::new(Workload::new(END));
    add_hosts(&mut sim, &workload);

    let mut faults = plan_faults().into_iter().peekable();
    loop {
        hooks::set_elapsed(sim.elapsed());
        if let Some((_, fault)) = faults.next_if(|(time, _)| *time <= sim.elapsed()) {
            inject(&mut sim, fault);
        }
        if sim.step().map_err(|error| format!("a host failed: {error}"))? {
            break;
        }
    }

    let (history, commits) = (workload.history.take(), workload.origin.commits());
    Moments::new(&commits).check(&history, MAX_STALENESS)?;
    let calm = Summary::of(history.iter().filter(|operation| operation.start >= CALM));
    if calm.writes < 20 || calm.hits < calm.reads / 2 {
        return Err(format!("the cluster did not recover: at the end, {calm}"));
    }
    Ok(Summary {
        hash: xxh3_64(format!("{history:?}{commits:?}").as_bytes()),
        ..Summary::of(history.iter())
    })
}

fn add_hosts(sim: &mut Sim<'_>, workload: &Rc<Workload>) {
    let addresses = NODES.map(|name| SocketAddr::new(sim.lookup(name), PORT));
    let gossip = SimGossip::default();
    for (name, address) in NODES.into_iter().zip(addresses) {
        let mut options = Options::default();
        (options.listen, options.advertise) = ((Ipv4Addr::UNSPECIFIED, PORT).into(), Some(address));
        options.origin = Some("sqlite:/simulated".to_owned());
        options.config.get_or_insert_default().max_staleness = Some(MAX_STALENESS);
        options.config.get_or_insert_default().table("b").copies =
            rowhouse_client::Copies::Count(2);
        options.join.extend((address != addresses[0]).then(|| addresses[0].to_string()));
        let (disk, gossip, origin) = (SimDisk::default(), gossip.clone(), workload.origin.clone());
        let rows = SimDisk::default();
        sim.host(name, move || {
            let seams = Seams {
                network: Arc::new(SimNetwork),
                gossip: Box::new(gossip.clone()),
                disk: Arc::new(disk.after_crash()),
                rows: Arc::new(rows.after_crash()),
                origin: Some(Arc::new(origin.clone())),
            };
            let options = options.clone();
            async move { Ok(Node::start_with(options, seams).await?.finished().await?) }
        });
    }
    for (index, (name, near_cache_bytes)) in CLIENTS.into_iter().enumerate() {
        let (workload, seed) = (workload.clone(), addresses[index % NODES.len()].to_string());
        sim.client(name, async move {
            tokio::time::sleep(CLIENTS_START).await;
            workload.client(name, &seed, near_cache_bytes).await
        });
    }
    let workload = workload.clone();
    sim.client("outside", async move { workload.outside_writer().await });
}

fn plan_faults() -> [(Duration, Fault); 4] {
    let any_node = || NODES[rand::random_range(0..NODES.len())];
    let millis = |range| Duration::from_millis(rand::random_range(range));
    // The first node is the first feed, and so the one that it matters most to cut off.
    let (isolated, crashed) = (if rand::random() { NODES[0] } else { any_node() }, any_node());
    let (partition, crash) = (millis(4000..6000), millis(13_000..15_000));
    [
        (partition, Fault::Partition(isolated)),
        (partition + millis(500..6000), Fault::Heal),
        (crash, Fault::Crash(crashed)),
        (crash + millis(10..4000), Fault::Restart(crashed)),
    ]
}

fn inject(sim: &mut Sim<'_>, fault: Fault) {
    let hosts = || NODES.into_iter().chain(CLIENTS.map(|(name, _)| name));
    let pairs = hosts().flat_map(|a| hosts().map(move |b| (a, b))).filter(|(a, b)| a < b);
    match fault {
        Fault::Partition(node) => {
            let is_isolated = |host| host == node || host == CLIENTS[0].0;
            pairs
                .filter(|&(a, b)| is_isolated(a) != is_isolated(b))
                .for_each(|(a, b)| sim.partition(a, b));
        }
        Fault::Heal => pairs.for_each(|(a, b)| sim.repair(a, b)),
        Fault::Crash(node) => sim.crash(node),
        Fault::Restart(node) => sim.bounce(node),
    }
}

impl Summary {
    fn of<'a>(operations: impl Iterator<Item = &'a Operation>) -> Self {
        let mut summary = Self { reads: 0, hits: 0, writes: 0, hash: 0 };
        for operation in operations {
            match &operation.event {
                Event::Read { source, .. } => {
                    summary.reads += 1;
                    summary.hits += usize::from(*source != Source::Origin);
                }
                Event::Write { outcome, .. } | Event::Transaction { outcome, .. } => {
                    summary.writes += usize::from(outcome.is_ok())
                }
            }
        }
        summary
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { reads, hits, writes, hash } = self;
        write!(f, "{reads} reads, {hits} of them hits, {writes} commits; hash {hash:016x}")
    }
}
