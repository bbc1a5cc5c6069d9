//! One run: the cluster starts, faults strike and heal, it must recover, and its history is judged.
//!
//! Only what is done while a fault is on counts as work. Some plans leave room for none, as when the
//! only node is down throughout. Such a run goes into *overtime*, under mild faults.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_history::{Commit, Operation, Tally, Violation, check_changing};
use rowhouse_types::simulation::{Bug, Hooks};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

use crate::plan::{Host, Plan, mild_fault, name};
use crate::troubles::Strike;
use crate::world::World;
use crate::{clock, hooks, traps};

const START_BOUND: Duration = Duration::from_secs(10);

/// From the end of the last fault until every client has proved that all is well again. Most of it
/// is for a connection that lost a segment, which lasts until its keep-alive fails.
pub const RECOVERY_BOUND: Duration = Duration::from_secs(15);

/// The workload goes on for this long after the faults, and for the longer time in all.
const AFTERMATH: Duration = Duration::from_millis(600);
const WORK_MIN: Duration = Duration::from_secs(2);

/// How long after the last fault's start the points that nobody has reached are given up on.
const TRAP_WAIT: Duration = Duration::from_millis(500);

const LEADER_PERIOD: Duration = Duration::from_millis(30);

/// The first panic in this process. Tokio would swallow that of a task which nobody awaits.
static PANIC: Mutex<Option<String>> = Mutex::new(None);

/// What a run comes to. A batch adds these up.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub failure: Option<String>,
    /// Whether the failure is only that too little was done.
    pub is_idle: bool,
    pub nodes: usize,
    /// Of what was done while faults were on.
    pub tally: Tally,
    /// How often each kind of fault, and each point, struck.
    pub fired: BTreeMap<String, u64>,
    pub simulated: Duration,
    pub recovery: Duration,
    pub overtime: Duration,
    pub hash: u64,
}

/// All that happened, for the timeline.
pub struct Run {
    pub report: Report,
    pub hosts: Vec<Host>,
    pub operations: Vec<Operation>,
    /// Those of them that show a broken promise.
    pub conflicting: Vec<Operation>,
    pub commits: Vec<Commit>,
    pub strikes: Vec<Strike>,
    pub terms: Terms,
}

/// When each node's leadership of a table's log, or with `None` of the catalog, began and ended.
pub type Terms = BTreeMap<(usize, Option<String>, Duration), Duration>;

struct Runner<'a> {
    plan: &'a Plan,
    world: World<'a>,
    terms: Terms,
    sampled: Duration,
    /// When the workload was running.
    shifts: Vec<Range<Duration>>,
    overtime: Duration,
}

/// A process may do this once, because Tokio numbers tasks across runs and drops a crashed node's
/// in an order that depends on it.
pub fn run(plan: Plan, seed: u64, bug: Option<Bug>) -> Run {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        PANIC.lock().get_or_insert_with(|| panic.to_string());
        print(panic);
    }));
    // On a new thread, whose generators and hashers have not yet been seeded.
    let thread = std::thread::spawn(move || {
        hooks::install(seed);
        Hooks { at_point: traps::at_point, bug, is_cramped: plan.cramped }.install();
        let world = World::new(&plan, seed);
        let (terms, sampled, shifts, overtime) = Default::default();
        let mut runner = Runner { plan: &plan, world, terms, sampled, shifts, overtime };
        let recovery = runner.play();
        runner.judge(recovery)
    });
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Runner<'_> {
    /// Returns how long the slowest recovery took.
    fn play(&mut self) -> Result<Duration, String> {
        if !self.plan.early {
            self.wait(START_BOUND, "start", unready_node)?;
        }
        self.world.start_clients();
        self.shifts.push(clock::elapsed()..Duration::MAX);
        self.strike_as_planned()?;
        let recovery = self.recover()?;
        if self.shortfall().is_none() || self.plan.overtime.is_zero() || self.violation().is_some()
        {
            return Ok(recovery);
        }
        self.work_overtime()?;
        Ok(recovery.max(self.recover()?))
    }

    fn strike_as_planned(&mut self) -> Result<(), String> {
        let (start, mut faults) = (clock::elapsed(), Vec::from_iter(&self.plan.faults));
        faults.sort_by_key(|fault| fault.at);
        for fault in faults {
            self.step_until(start + fault.at)?;
            match fault.point {
                Some(_) => traps::arm(fault.clone()),
                None => self.world.strike(fault, None),
            }
        }
        self.step_until((clock::elapsed() + TRAP_WAIT).max(start + WORK_MIN))?;
        // Points that belong to a failover are reached while a fault lasts, or just after it.
        self.step_until_healed()?;
        self.step_until(clock::elapsed() + AFTERMATH)?;
        traps::disarm_all();
        self.step_until_healed()
    }

    /// A plan that has no faults gets none here either.
    fn work_overtime(&mut self) -> Result<(), String> {
        self.world.resume_work();
        let start = clock::elapsed();
        self.shifts.push(start..Duration::MAX);
        while self.overtime < self.plan.overtime
            && let Some(shortfall) = self.shortfall()
        {
            tracing::info!(shortfall, "overtime");
            let fault = mild_fault(&mut rand::rng(), self.plan.clients.len());
            if !self.plan.faults.is_empty() {
                self.world.strike(&fault, None);
            }
            self.step_until(clock::elapsed() + fault.lasts)?;
            self.overtime = clock::elapsed() - start;
        }
        self.step_until_healed()
    }

    /// Ends the workload a little after the last fault, and returns how long the recovery took.
    fn recover(&mut self) -> Result<Duration, String> {
        let healed = self.world.strikes.iter().map(|strike| strike.end).max();
        let healed = healed.unwrap_or_default().max(clock::elapsed().saturating_sub(AFTERMATH));
        self.step_until(healed + AFTERMATH)?;
        self.world.stop_work();
        self.shifts.last_mut().expect("the workload has run").end = clock::elapsed();
        self.wait(RECOVERY_BOUND - AFTERMATH, "recover", obstacle)?;
        Ok(clock::elapsed() - healed)
    }

    /// What was done while a fault was on or, in a plan that has none, while the workload ran.
    fn tally(&self) -> Tally {
        let spans = match self.plan.faults.is_empty() {
            true => self.shifts.clone(),
            false => self.world.strikes.iter().map(|strike| strike.start..strike.end).collect(),
        };
        Tally::of(&self.world.workload.history(), &self.world.origin.database().commits, &spans)
    }

    fn shortfall(&self) -> Option<String> {
        self.tally().shortfall(self.plan.needs())
    }

    fn violation(&self) -> Option<Violation> {
        let (operations, database) = (self.world.workload.history(), self.world.origin.database());
        check_changing(&operations, &database.commits, &|time| self.world.staleness.bound_at(time))
            .err()
    }

    fn judge(self, recovery: Result<Duration, String>) -> Run {
        let (violation, tally, shortfall) = (self.violation(), self.tally(), self.shortfall());
        let Self { plan, world, terms, overtime, .. } = self;
        let operations = world.workload.history();
        let commits = std::mem::take(&mut world.origin.database().commits);
        let mut fired = BTreeMap::new();
        for strike in &world.strikes {
            for name in
                [Some(name(&strike.kind)), strike.point.as_ref().map(name)].into_iter().flatten()
            {
                *fired.entry(name).or_default() += 1;
            }
        }
        let failure = violation.as_ref().map(ToString::to_string).or(recovery.clone().err());
        let report = Report {
            is_idle: failure.is_none() && shortfall.is_some(),
            failure: failure.or(shortfall),
            nodes: plan.nodes,
            tally,
            fired,
            simulated: clock::elapsed(),
            recovery: recovery.unwrap_or_default(),
            overtime,
            hash: hash(&operations, &commits, &terms),
        };
        let nodes = (0..world.nodes.len()).map(Host::Node);
        let hosts = nodes.chain((0..world.clients.len()).map(Host::Client)).collect();
        let (conflicting, strikes) =
            (violation.map_or_else(Vec::new, |it| it.operations), world.strikes.clone());
        // The process is about to end, and taking the world down would only take time.
        std::mem::forget(world);
        Run { report, hosts, operations, conflicting, commits, strikes, terms }
    }

    fn step(&mut self) -> Result<(), String> {
        self.world.step();
        if clock::elapsed() >= self.sampled + LEADER_PERIOD {
            self.sampled = clock::elapsed();
            for (number, node) in self.world.nodes.iter().enumerate() {
                let leads = node.status().leads.into_iter();
                self.terms.extend(leads.map(|(role, since)| ((number, role, since), self.sampled)));
            }
        }
        PANIC.lock().clone().map_or(Ok(()), |panic| Err(format!("a task {panic}")))
    }

    fn step_until(&mut self, time: Duration) -> Result<(), String> {
        while clock::elapsed() < time {
            self.step()?;
        }
        Ok(())
    }

    fn step_until_healed(&mut self) -> Result<(), String> {
        while !self.world.troubles.is_empty() {
            self.step()?;
        }
        Ok(())
    }

    fn wait(
        &mut self,
        bound: Duration,
        goal: &str,
        obstacle: fn(&World<'_>) -> Option<String>,
    ) -> Result<(), String> {
        let (deadline, mut logged) = (clock::elapsed() + bound, String::new());
        while let Some(obstacle) = obstacle(&self.world) {
            if logged != obstacle {
                tracing::info!(obstacle, "waiting");
                logged.clone_from(&obstacle);
            }
            if clock::elapsed() > deadline {
                return Err(format!("the cluster did not {goal} in time: {obstacle}"));
            }
            self.step_until(clock::elapsed() + LEADER_PERIOD)?;
        }
        Ok(())
    }
}

fn unready_node(world: &World<'_>) -> Option<String> {
    let mut statuses = world.nodes.iter().map(|node| node.status()).enumerate();
    let (number, status) = statuses.find(|(_, status)| !status.is_ready && !status.has_left)?;
    let error = status.last_error.map(|error| format!(", and last exited with: {error}"));
    Some(format!("{} is not ready{}", Host::Node(number), error.unwrap_or_default()))
}

fn obstacle(world: &World<'_>) -> Option<String> {
    let of_client = world.clients.iter().enumerate().find_map(|(number, client)| {
        Some(format!("for {}, {}", Host::Client(number), client.recovery.obstacle()?))
    });
    let is_locked = !world.origin.database().running().is_empty();
    unready_node(world)
        .or(of_client)
        .or(is_locked.then(|| "a lock is left in the origin".to_owned()))
}

fn hash(operations: &[Operation], commits: &[Commit], terms: &Terms) -> u64 {
    let mut hasher = Xxh3::new();
    for Operation { client, start, end, kind, seen, edits, outcome, .. } in operations {
        (client, start, end, kind, seen, edits, format!("{outcome:?}")).hash(&mut hasher);
    }
    (commits, terms, clock::elapsed()).hash(&mut hasher);
    hasher.finish()
}
