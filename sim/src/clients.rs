//! The clients' machines. Each runs the workload, and then proves that the cluster has recovered.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_client::{Client, Result, Source};
use rowhouse_history::{Cells, Ports, Recovery, RowId, Workload};
use rowhouse_runtime::net::{Network, Socket};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::network::Kernel;
use crate::origin::{LOGIN, Server};
use crate::plan::{AMPLE_BYTES, Host, Plan};
use crate::process::Process;
use crate::{nodes, sql_client};

const CALL_TIMEOUT: Duration = Duration::from_secs(3);
/// Long enough for a write to be acknowledged with no quorum, when its leases have run out.
const SQL_TIMEOUT: Duration = Duration::from_secs(5);
const CONNECT_PAUSE: Duration = Duration::from_millis(100);

pub struct ClientMachine {
    number: usize,
    dialer: Dialer,
    workload: Arc<Workload>,
    pub recovery: Arc<Recovery>,
    /// True while the workload is stopped, because the faults are over.
    is_healed: watch::Receiver<bool>,
    process: Option<Process>,
}

#[derive(Clone)]
struct Dialer {
    kernel: Kernel,
    /// Only for its count of the SQL reads that have reached it.
    origin: Server,
    nodes: usize,
    near_cache_bytes: usize,
}

impl ClientMachine {
    pub fn new(
        number: usize,
        plan: &Plan,
        kernel: Kernel,
        origin: Server,
        workload: Arc<Workload>,
        is_healed: watch::Receiver<bool>,
    ) -> Self {
        let near_cache_bytes = plan.clients[number];
        let farthest = if near_cache_bytes >= AMPLE_BYTES { Source::Near } else { Source::Node };
        let recovery =
            Recovery::new(plan.shortest_staleness(), plan.has_room().then_some(farthest)).into();
        let dialer = Dialer { kernel, origin, nodes: plan.all_nodes(), near_cache_bytes };
        Self { number, dialer, workload, recovery, is_healed, process: None }
    }

    /// The running process. With `may_start`, one is started if there is none.
    pub fn supervise(&mut self, may_start: bool) -> Option<&mut Process> {
        if self.process.is_none() && may_start {
            let (number, dialer, mut is_healed) =
                (self.number, self.dialer.clone(), self.is_healed.clone());
            let (workload, recovery) = (self.workload.clone(), self.recovery.clone());
            let main = async move {
                let client = dialer.clone().connect().await;
                loop {
                    tokio::join!(
                        workload.run(number, &client),
                        workload.run_sql_reads(number, &dialer),
                        workload.run_sql_writes(number, |row, cells| dialer.put(row, cells))
                    );
                    drop(is_healed.wait_for(|is_healed| *is_healed).await);
                    recovery.prove(&workload, number, &client).await;
                    drop(is_healed.wait_for(|is_healed| !*is_healed).await);
                }
            };
            self.process = Some(Process::spawn(&Host::Client(number).to_string(), main));
        }
        self.process.as_mut()
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// An operator's command, run on this machine. Under faults it may fail, which breaks no promise.
    pub fn command<F: Future<Output = Result<()>> + Send>(
        &self,
        command: impl FnOnce(Client) -> F + Send + 'static,
    ) -> Process {
        let dialer = Dialer { near_cache_bytes: 0, ..self.dialer.clone() };
        Process::spawn("operator", async move {
            let client = dialer.connect().await;
            if let Err(error) = command(client.clone()).await {
                tracing::info!(%error, "a command has failed");
            }
            client.close().await;
        })
    }
}

impl Ports for Dialer {
    const LOGIN: &str = LOGIN;
    type Socket = Box<dyn Socket>;

    fn nodes(&self) -> usize {
        self.nodes
    }

    async fn dial(&self, node: usize) -> io::Result<Self::Socket> {
        self.kernel.dial(&nodes::sql_address(node).to_string()).await
    }

    fn runs(&self, session: &str) -> u64 {
        self.origin.database().runs.get(session).copied().unwrap_or_default()
    }
}

impl Dialer {
    /// Says whether the write was acknowledged.
    async fn put(&self, row: RowId, cells: Cells) -> bool {
        let port = nodes::sql_address(rand::random_range(0..self.nodes));
        matches!(
            timeout(SQL_TIMEOUT, sql_client::put(&self.kernel, port, row, cells)).await,
            Ok(Ok(()))
        )
    }

    async fn connect(self) -> Client {
        let seeds: Vec<_> = (0..self.nodes).map(|node| nodes::address(node).to_string()).collect();
        let builder = Client::builder().network(Arc::new(self.kernel)).timeout(CALL_TIMEOUT);
        let builder = builder.near_cache_bytes(self.near_cache_bytes);
        loop {
            match builder.clone().connect(&seeds.join(",")).await {
                Ok(client) => return client,
                Err(_) => tokio::time::sleep(CONNECT_PAUSE).await,
            }
        }
    }
}
