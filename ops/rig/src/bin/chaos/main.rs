//! The simulator's workload and checkers, against real processes and a real PostgreSQL.
//!
//! `ops/chaos` builds and runs this. `docs/testing.md` is the manual.

mod audit;
mod clients;
mod faults;
mod network;
mod origin;
mod ports;

use std::collections::BTreeMap;
use std::ops::Range;
use std::process::ExitCode;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anstream::{eprintln, println};
use clap::Parser;
use rand::random_range;
use rand::seq::SliceRandom;
use rowhouse_history::{Mix, Needs, TABLES, Tally, Workload, check};
use rowhouse_rig::Node;
use tokio::time::sleep;

use self::clients::ClientThread;
use self::faults::{FAULTS, Fault, Site};
use self::network::Router;
use self::origin::Origin;
use self::ports::SqlPorts;

/// The nodes' default.
const MAX_STALENESS: Duration = Duration::from_secs(2);
const RECOVERY_BOUND: Duration = Duration::from_secs(30);

/// Each client's near cache.
const CLIENTS: [usize; 3] = [1 << 20, 1 << 20, 0];

const MIX: Mix = Mix {
    joins: 20,
    tables: TABLES.len(),
    rows: 8,
    reads: 200,
    sql_reads: 100,
    view: false,
    writes: 10,
    bursts: 2,
    transactions: 10,
    sql_writes: 4,
    outside_writes: 10,
};

/// Runs a real cluster through partitions, kills and freezes, and checks its five promises.
#[derive(Parser)]
#[command(name = "ops/chaos", bin_name = "ops/chaos")]
struct Arguments {
    /// For how many seconds faults go on
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u64).range(1..=7200))]
    seconds: u64,
    /// For how many more they may, until enough work has been done under them
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(..=600))]
    overtime: u64,
    /// How many nodes there are
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=9))]
    nodes: u8,
    /// Strike with this fault alone
    #[arg(long, value_name = "FAULT")]
    only: Option<Fault>,
}

fn clock() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    // Before the runtime, so that its threads are in the namespace too.
    let (router, here) = match Router::new() {
        Ok(network) => network,
        Err(cause) => {
            eprintln!("error: cannot make a network namespace ({cause}); run ops/chaos as root");
            return ExitCode::from(2);
        }
    };
    match tokio::runtime::Runtime::new().unwrap().block_on(run(arguments, router, here)) {
        true => ExitCode::SUCCESS,
        false => ExitCode::FAILURE,
    }
}

async fn run(arguments: Arguments, router: Router, here: network::Machine) -> bool {
    let workload = Arc::new(Workload::new(MIX, clock));
    let origin = Origin::start(here.ip, workload.clone()).await;
    let (nodes, clients, stopping) = Default::default();
    let mut site = Site { router, here, nodes, clients, origin, is_origin_down: false, stopping };
    start_cluster(&mut site, arguments.nodes, &workload).await;
    let spans = torment(&mut site, &arguments, &workload).await;

    let healed = clock();
    workload.stop();
    let obstacle = || site.clients.iter().find_map(|client| client.recovery.obstacle());
    while obstacle().is_some() && clock() < healed + RECOVERY_BOUND {
        sleep(Duration::from_millis(20)).await;
    }
    let (obstacle, recovery) = (obstacle(), clock() - healed);
    let (operations, commits) = site.origin.history(&workload).await;
    let tally = Tally::of(&operations, &commits, &spans);
    println!("{} commits in the origin; under faults: {tally}", commits.len());
    let failure = check(&operations, &commits, MAX_STALENESS).err().map(|it| it.to_string());
    let stuck = obstacle.map(|obstacle| format!("the cluster did not recover in time: {obstacle}"));
    let Some(failure) = failure.or(stuck).or(tally.shortfall(Needs::of(&MIX))) else {
        println!("passed, and recovered in {recovery:.1?}");
        return true;
    };
    for (number, (_, node)) in site.nodes.iter().enumerate() {
        eprintln!("--- the log of node-{number}\n{}", node.log());
    }
    println!("FAILED: {failure}");
    false
}

async fn start_cluster(site: &mut Site, size: u8, workload: &Arc<Workload>) {
    let (origin, mut seeds) = (format!("--origin={}", site.origin.url()), Vec::new());
    for _ in 0..size {
        let (machine, join) = (site.router.add_machine(), format!("--join={}", seeds.join(",")));
        let mut node =
            Node::new(&["--insecure", &origin, &join][..if seeds.is_empty() { 2 } else { 3 }]);
        node.address = format!("{}:{}", machine.ip, node.port);
        seeds.push(node.address.clone());
        site.nodes.push((machine, node));
        site.heal().await;
    }
    let ports = site.nodes.iter().map(|(machine, node)| (machine.ip, node.sql_port()).into());
    let ports = Arc::new(SqlPorts::new(ports.collect(), &site.origin.server.log_path()));
    for (number, near_cache_bytes) in CLIENTS.into_iter().enumerate() {
        let (machine, seeds) = (site.router.add_machine(), seeds.join(","));
        site.clients.push(ClientThread::start(
            &machine,
            number,
            near_cache_bytes,
            seeds,
            ports.clone(),
            workload.clone(),
        ));
    }
}

/// Strikes with one or two faults at a time, and heals them. Each comes in its turn. Returns the times
/// when they were on.
async fn torment(
    site: &mut Site,
    arguments: &Arguments,
    workload: &Workload,
) -> Vec<Range<Duration>> {
    let end = clock() + Duration::from_secs(arguments.seconds);
    let last_end = end + Duration::from_secs(arguments.overtime);
    let (mut fired, mut deck, mut spans) = (BTreeMap::<_, u64>::new(), Vec::new(), Vec::new());
    let millis = |range| Duration::from_millis(random_range(range));
    while clock() < end || clock() < last_end && lacks_work(site, workload, &spans).await {
        sleep(millis(500..3000)).await;
        if deck.is_empty() {
            deck.extend(
                FAULTS.into_iter().filter(|it| arguments.only.is_none_or(|only| only == *it)),
            );
            deck.shuffle(&mut rand::rng());
        }
        let lasts = millis(200..5000);
        // A failover takes a while, and what the clients do meanwhile counts.
        let struck = clock();
        for fault in deck.split_off(deck.len().saturating_sub(random_range(1..=2))) {
            let victim = site.strike(fault, lasts);
            println!(
                "{:7.3} s  {fault:?} for {lasts:.1?}, with node-{victim} picked",
                clock().as_secs_f64()
            );
            *fired.entry(fault).or_default() += 1;
        }
        sleep(lasts).await;
        spans.push(struck..clock());
        site.heal().await;
    }
    println!("fired: {fired:?}");
    spans
}

async fn lacks_work(site: &Site, workload: &Workload, spans: &[Range<Duration>]) -> bool {
    let (operations, commits) = site.origin.history(workload).await;
    let shortfall = Tally::of(&operations, &commits, spans).shortfall(Needs::of(&MIX));
    shortfall
        .inspect(|it| println!("{:7.3} s  going on, for {it}", clock().as_secs_f64()))
        .is_some()
}
