//! All the machines of a run, the network between them and the origin, moved on a step at a time.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rand::seq::{IteratorRandom, SliceRandom};
use rowhouse_history::{TABLES, Workload};
use tokio::sync::watch;

use crate::clients::ClientMachine;
use crate::network::Network;
use crate::nodes::{self, NodeMachine};
use crate::origin::Server;
use crate::plan::{Fault, Host, Kind, Plan, Target, add_group, random_config};
use crate::process::Process;
use crate::staleness::Values;
use crate::troubles::{Strike, Troubles};
use crate::{clock, hooks, traps};

/// A message takes one or two of these at least.
pub const STEP: Duration = Duration::from_millis(3);

pub struct World<'a> {
    plan: &'a Plan,
    network: Network,
    pub origin: Server,
    pub workload: Arc<Workload>,
    pub nodes: Vec<NodeMachine>,
    pub clients: Vec<ClientMachine>,
    /// The outside writer and operators' commands, which no fault strikes.
    bystanders: Vec<Process>,
    pub troubles: Troubles,
    /// Every fault that has struck.
    pub strikes: Vec<Strike>,
    pub staleness: Values,
    is_healed: watch::Sender<bool>,
}

impl<'a> World<'a> {
    /// Starts the origin and the nodes.
    pub fn new(plan: &'a Plan, seed: u64) -> Self {
        let (origin, nodes, clients, bystanders, troubles, strikes, is_healed) = Default::default();
        let network = Network::new(seed, STEP, plan.latency);
        let workload = Workload::new(plan.workload, clock::reading).into();
        let mut world = Self {
            plan,
            network,
            origin,
            workload,
            nodes,
            clients,
            bystanders,
            troubles,
            strikes,
            staleness: Values::new(plan),
            is_healed,
        };
        for table in &TABLES[..plan.workload.tables] {
            world.origin.database().tables.create(table, 3);
        }
        (0..plan.nodes).for_each(|_| world.add_node());
        world
    }

    pub fn start_clients(&mut self) {
        for number in 0..self.plan.clients.len() {
            let (kernel, is_healed) =
                (self.network.plug_in(Host::Client(number)), self.is_healed.subscribe());
            self.clients.push(ClientMachine::new(
                number,
                self.plan,
                kernel,
                self.origin.clone(),
                self.workload.clone(),
                is_healed,
            ));
        }
        let (workload, line) = (self.workload.clone(), self.origin.line(None));
        let mut is_healed = self.is_healed.subscribe();
        self.bystanders.push(Process::spawn("outside", async move {
            loop {
                while let Some(edits) = workload.next_outside_write().await {
                    line.write_outside(edits)
                        .await
                        .expect("an outside writer waits for the origin");
                }
                drop(is_healed.wait_for(|is_healed| *is_healed).await);
                drop(is_healed.wait_for(|is_healed| !*is_healed).await);
            }
        }));
    }

    /// Ends the workload. Each client then sets out to prove that the cluster has recovered.
    pub fn stop_work(&self) {
        self.workload.stop();
        self.is_healed.send_replace(true);
    }

    /// Starts the workload again, once every client has given its proof.
    pub fn resume_work(&self) {
        self.clients.iter().for_each(|client| client.recovery.reset());
        self.workload.resume();
        self.is_healed.send_replace(false);
    }

    pub fn step(&mut self) {
        if self.troubles.expire() {
            self.apply_troubles();
        }
        let nodes = (0..self.nodes.len()).map(Host::Node);
        let mut hosts: Vec<_> = nodes.chain((0..self.clients.len()).map(Host::Client)).collect();
        hosts.shuffle(&mut rand::rng());
        for host in hosts {
            let may_start = !self.troubles.is_down(host);
            let process = match host {
                Host::Node(number) => self.nodes[number].supervise(may_start),
                Host::Client(number) => self.clients[number].supervise(may_start),
            };
            if let Some(process) = process {
                process.step(self.troubles.local(STEP, host), self.troubles.is_frozen(host));
            }
            traps::take_sprung().iter().for_each(|fault| self.strike(fault, Some(host)));
        }
        self.bystanders.retain(|process| !process.has_exited());
        self.bystanders.iter_mut().for_each(|process| process.step(STEP, false));
        hooks::set_clock(clock::elapsed());
        self.origin.step();
        self.network.step();
        clock::advance(STEP);
    }

    /// Starts a fault. `at_point` is the node that has reached its point.
    pub fn strike(&mut self, fault: &Fault, at_point: Option<Host>) {
        let Fault { kind, point, lasts, .. } = *fault;
        let targets = fault.hosts.iter().flat_map(|target| self.find(*target));
        let mut hosts: BTreeSet<_> =
            targets.chain(at_point.filter(|_| kind.needs_hosts())).collect();
        match kind {
            Kind::Join => {
                hosts.insert(Host::Node(self.nodes.len()));
                self.add_node();
            }
            Kind::Reconfigure => {
                let mut config = random_config(&mut rand::rng(), self.plan.workload.tables);
                if !self.plan.config.groups.is_empty() {
                    add_group(&mut config, &mut rand::rng(), self.plan.workload.tables);
                }
                let apply = move |client: rowhouse_client::Client| async move {
                    client.apply(&config).await.map(drop)
                };
                self.bystanders.push(self.clients[0].command(apply));
            }
            Kind::MaxStaleness => {
                let (values, config) = (self.staleness.clone(), self.plan.config.clone());
                let to = fault.to.expect("the plan has been checked");
                let apply = move |client| values.apply(client, config, to);
                self.bystanders.push(self.clients[0].command(apply));
            }
            Kind::OriginRestart => self.origin.database().crash(),
            Kind::OriginResend => drop(self.origin.database().log.end_reader()),
            Kind::SlotLoss => self.origin.database().log.drop_slot(),
            Kind::Rewrite => {
                let table = rand::random_range(0..self.plan.workload.tables);
                self.origin.line(None).send(move |database| database.rewrite(table).map(Ok));
            }
            Kind::Redefinition => {
                self.origin.line(None).send(|database| database.redefine_view().map(Ok));
            }
            _ => hosts
                .iter()
                .for_each(|host| self.strike_host(kind, *host, fault.hosts == [Target::Nodes])),
        }
        tracing::warn!(%kind, ?hosts, ?point, ?lasts, "fault");
        let strike =
            Strike { kind, point, hosts, start: clock::elapsed(), end: clock::elapsed() + lasts };
        self.strikes.push(strike.clone());
        self.troubles.add(strike);
        self.apply_troubles();
    }

    /// The node that has most lately come to lead a table's log, or with `None` the catalog.
    fn leader(&self, role: Option<String>) -> Option<usize> {
        let since = |node: &usize| self.nodes[*node].status().leads.get(&role).copied();
        (0..self.nodes.len()).filter(|node| since(node).is_some()).max_by_key(since)
    }

    /// While nobody has a role, any node stands in.
    fn find(&self, target: Target) -> Vec<Host> {
        let all = || (0..self.nodes.len()).filter(|node| !self.nodes[*node].status().has_left);
        let or_any = |leader: Option<usize>| leader.or_else(|| all().choose(&mut rand::rng()));
        let feed = or_any(self.leader(None));
        let followers = all().filter(|node| Some(*node) != feed);
        let nodes: Vec<usize> = match target {
            Target::Host(Host::Node(node)) => all().filter(|running| *running == node).collect(),
            Target::Host(client) => return vec![client],
            Target::Feed => feed.into_iter().collect(),
            Target::LogLeader => {
                or_any(self.leader(Some(format!("public.{}", TABLES[0])))).into_iter().collect()
            }
            Target::Follower => followers.choose(&mut rand::rng()).into_iter().collect(),
            Target::Followers => followers.collect(),
            Target::Nodes => all().collect(),
        };
        nodes.into_iter().map(Host::Node).collect()
    }

    fn strike_host(&mut self, kind: Kind, host: Host, is_every_node: bool) {
        match (kind, host) {
            (Kind::Crash | Kind::PowerCut, Host::Node(node)) => self.nodes[node].kill(),
            (Kind::Stop, Host::Node(node)) => self.nodes[node].stop(),
            (Kind::Wipe, Host::Node(node)) => self.nodes[node].wipe(is_every_node && node == 0),
            (Kind::Crash | Kind::PowerCut | Kind::Stop | Kind::Wipe, Host::Client(client)) => {
                self.clients[client].kill();
            }
            (Kind::Leave, Host::Node(node)) => {
                let address = nodes::address(node).to_string();
                let remove = move |client: rowhouse_client::Client| async move {
                    client.remove_node(&address).await
                };
                self.bystanders.push(self.clients[0].command(remove));
            }
            _ => {}
        }
    }

    fn add_node(&mut self) {
        let number = self.nodes.len();
        let kernel = self.network.plug_in(Host::Node(number));
        self.nodes.push(NodeMachine::new(number, self.plan, kernel, self.origin.clone()));
    }

    fn apply_troubles(&mut self) {
        self.network.set_links(|first, second| self.troubles.link(first, second));
        self.origin.database().trouble = self.troubles.origin(self.nodes.len());
        for (number, node) in self.nodes.iter().enumerate() {
            node.set_disk_health(self.troubles.disk(Host::Node(number)));
        }
    }
}
