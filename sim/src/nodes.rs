//! The nodes' machines. Each has a supervisor, which starts its node again whenever it may.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse::{Node, Options, Seams};
use tokio::sync::Notify;

use crate::clock;
use crate::disk::{Health, SimDisk};
use crate::network::{self, Kernel};
use crate::origin::Server;
use crate::plan::{Host, Plan};
use crate::process::Process;

const PORT: u16 = 7400;
const SQL_PORT: u16 = 7401;
const RESTART_PAUSE: Duration = Duration::from_millis(200);
const REPORT_PERIOD: Duration = Duration::from_millis(50);

pub struct NodeMachine {
    number: usize,
    kernel: Kernel,
    origin: Server,
    options: Options,
    /// The other nodes' addresses.
    seeds: Vec<String>,
    /// For Raft's state, and for saved rows.
    disks: [SimDisk; 2],
    process: Option<Process>,
    starts_at: Duration,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    status: Mutex<Status>,
    stop: Notify,
}

/// What the node's process last said. Faults are aimed by it, but no promise is judged by it.
#[derive(Clone, Default)]
pub struct Status {
    pub is_ready: bool,
    pub has_left: bool,
    /// The tables whose logs it leads, and with `None` the catalog, each with since when.
    pub leads: BTreeMap<Option<String>, Duration>,
    pub last_error: Option<String>,
}

pub fn address(node: usize) -> SocketAddr {
    SocketAddr::new(network::ip(Host::Node(node)), PORT)
}

pub fn sql_address(node: usize) -> SocketAddr {
    SocketAddr::new(network::ip(Host::Node(node)), SQL_PORT)
}

impl NodeMachine {
    /// The first node founds the cluster.
    pub fn new(number: usize, plan: &Plan, kernel: Kernel, origin: Server) -> Self {
        let others = (0..plan.all_nodes()).filter(|other| *other != number);
        let seeds: Vec<_> = others.map(|other| address(other).to_string()).collect();
        let mut options = Options::default();
        options.listen = (Ipv4Addr::UNSPECIFIED, PORT).into();
        (options.advertise, options.memory_bytes) = (Some(address(number)), plan.memory_bytes);
        // The simulated origin asks for no password, and the simulated network goes by ports alone.
        (options.sql_listen, options.insecure) =
            (Some((Ipv4Addr::LOCALHOST, SQL_PORT).into()), true);
        options.origin = Some("sqlite:/simulated".to_owned());
        match number {
            0 => options.config = Some(plan.config.clone()),
            _ => options.join = seeds.clone(),
        }
        let (disks, process, starts_at, shared) = Default::default();
        Self { number, kernel, origin, options, seeds, disks, process, starts_at, shared }
    }

    pub fn status(&self) -> Status {
        self.shared.status.lock().clone()
    }

    /// The running process. With `may_start`, one is started if it is time to.
    pub fn supervise(&mut self, may_start: bool) -> Option<&mut Process> {
        if self.process.as_ref().is_some_and(Process::has_exited) {
            self.kill();
            self.starts_at = clock::elapsed() + RESTART_PAUSE;
        }
        if self.process.is_none()
            && may_start
            && clock::elapsed() >= self.starts_at
            && !self.status().has_left
        {
            let [disk, rows] = self.disks.clone().map(Arc::new);
            let seams = Seams {
                cores: Default::default(),
                network: Arc::new(self.kernel.clone()),
                gossip: Box::new(self.kernel.clone()),
                disk,
                rows,
                origin: Some(Arc::new(self.origin.line(Some(self.number)))),
            };
            let main = main(self.options.clone(), seams, self.shared.clone());
            self.process = Some(Process::spawn(&Host::Node(self.number).to_string(), main));
        }
        self.process.as_mut()
    }

    pub fn kill(&mut self) {
        self.process = None;
        self.disks.iter().for_each(SimDisk::crash);
        let status = Status { is_ready: false, leads: BTreeMap::new(), ..self.status() };
        self.shared = Arc::new(Shared { status: status.into(), stop: Notify::new() });
    }

    /// As SIGTERM does.
    pub fn stop(&self) {
        if self.process.is_some() {
            self.shared.stop.notify_one();
        }
    }

    /// The node will join as a new one or, if no other is left, found a cluster that takes over.
    pub fn wipe(&mut self, founds: bool) {
        self.kill();
        self.disks = Default::default();
        self.options.take_over = founds;
        self.options.join = if founds { Vec::new() } else { self.seeds.clone() };
    }

    pub fn set_disk_health(&self, health: Health) {
        self.disks.iter().for_each(|disk| disk.set_health(health));
    }
}

async fn main(options: Options, seams: Seams, shared: Arc<Shared>) {
    let run = async {
        let node = Node::start_with(options, seams).await?;
        tokio::select! {
            biased;
            () = shared.stop.notified() => {}
            finished = node.finished() => return finished.map(|()| shared.status.lock().has_left = true),
            never = report(&node, &shared.status) => match never {},
        }
        node.stop().await;
        Ok(())
    };
    if let Err(error) = run.await {
        tracing::warn!(%error, "the node has exited");
        shared.status.lock().last_error = Some(error.to_string());
    }
}

async fn report(node: &Node, status: &Mutex<Status>) -> std::convert::Infallible {
    use futures_util::FutureExt;
    loop {
        {
            let status = &mut *status.lock();
            let since = |role| {
                status.leads.get(&role).map_or((role.clone(), clock::elapsed()), |at| (role, *at))
            };
            status.leads = node.leads().into_iter().map(since).collect();
            status.is_ready = node.ready().now_or_never().is_some();
        }
        tokio::time::sleep(REPORT_PERIOD).await;
    }
}
