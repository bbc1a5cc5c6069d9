//! Three nodes and their PostgreSQL, on ports that the user can predict.

use std::ffi::OsStr;
use std::fs::Permissions;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;
use std::time::Duration;

use rowhouse_harness::launch::{Node, StartError, http_port, sql_port};
use rowhouse_scratch::Postgres;
use tempfile::TempDir;
use tokio::time::sleep;

const NODE_OFFSETS: [u16; 3] = [0, 10, 20];
const ORIGIN_OFFSET: u16 = 30;
const START_WAIT: Duration = Duration::from_secs(60);
/// People try Rowhouse on this server, so it is set up as a real one is, and not for quick tests.
const SETTINGS: &str = "-c fsync=on -c shared_buffers=128MB -c max_slot_wal_keep_size=1GB";

/// The cluster's ports, which all follow from that of the first node.
#[derive(Clone, Copy)]
pub struct Ports {
    first: u16,
}

impl Ports {
    pub const HIGHEST_FIRST: u16 = u16::MAX - ORIGIN_OFFSET;

    pub fn parse(first: &str) -> Option<Self> {
        let first = first.parse().ok()?;
        (1..=Self::HIGHEST_FIRST).contains(&first).then_some(Self { first })
    }

    /// A command whose environment leads `rowhouse` and `psql` to this cluster. It keeps the user's
    /// other settings, which is how the nodes come to require a `ROWHOUSE_TOKEN`.
    pub fn command(self, program: &OsStr) -> Command {
        let origin = format!("postgres://postgres@127.0.0.1:{}/postgres", self.origin());
        let mut command = Command::new(program);
        command.envs([
            ("ROWHOUSE_ORIGIN", origin),
            ("ROWHOUSE_NODE", format!("127.0.0.1:{}", self.first)),
            ("PGHOST", "127.0.0.1".to_owned()),
            ("PGPORT", sql_port(self.first).to_string()),
            ("PGUSER", "postgres".to_owned()),
        ]);
        command
    }

    fn origin(self) -> u16 {
        self.first + ORIGIN_OFFSET
    }
}

/// Dropping it kills the nodes, stops PostgreSQL and deletes the files, in the order of the fields.
pub struct Cluster {
    nodes: Vec<Node>,
    _origin: Postgres,
    folder: TempDir,
    ports: Ports,
}

impl Cluster {
    /// The error is a message for the user.
    pub async fn start(rowhouse: &OsStr, ports: Ports) -> Result<Self, String> {
        let folder = tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir();
        let folder = folder.map_err(|error| format!("Cannot make a scratch folder: {error}"))?;
        let origin = Postgres::start_on(ports.origin(), SETTINGS)
            .map_err(|said| did_not_start("PostgreSQL", &said))?;
        symlink(origin.log_path(), folder.path().join("origin.log"))
            .map_err(|error| format!("Cannot link to PostgreSQL's log: {error}"))?;
        let mut cluster = Self { nodes: Vec::new(), _origin: origin, folder, ports };
        for offset in NODE_OFFSETS {
            cluster.add_node(rowhouse, ports.first + offset).await?;
        }
        Ok(cluster)
    }

    async fn add_node(&mut self, rowhouse: &OsStr, port: u16) -> Result<(), String> {
        let (program, seed) = (self.ports.command(rowhouse), self.nodes.first());
        let data_dir = self.folder.path().join(port.to_string());
        let said = match Node::start(program, port, &data_dir, seed, START_WAIT).await {
            Ok(node) => {
                self.nodes.push(node);
                return Ok(());
            }
            Err(StartError::Spawn(error)) => format!("{}: {error}", rowhouse.display()),
            Err(StartError::NotReady { log }) => log,
        };
        Err(did_not_start("A node", &said))
    }

    /// Tells the user how to reach the cluster.
    pub fn directions(&self, rowhouse: &OsStr) -> String {
        let (first, origin) = (self.ports.first, self.ports.origin());
        let (sql, http) = (sql_port(first), http_port(first));
        let (rowhouse, folder) = (rowhouse.display(), self.folder.path().display());
        format!(
            "Three nodes are ready. Ctrl-C stops them, and deletes the database.
  through Rowhouse   psql -h 127.0.0.1 -p {sql} -U postgres
  around it          psql -h 127.0.0.1 -p {origin} -U postgres
  commands           {rowhouse} status --node 127.0.0.1:{first}
  console            http://127.0.0.1:{http}/
  logs               {folder}
"
        )
    }

    /// The user may kill a node or two to see what happens, and the rest must run on.
    pub async fn until_all_exit(&mut self) {
        while !self.nodes.is_empty() {
            sleep(Duration::from_millis(100)).await;
            self.nodes.retain_mut(|node| !node.has_exited());
        }
    }
}

fn did_not_start(who: &str, said: &str) -> String {
    let lines: Vec<&str> = said.lines().collect();
    let last_lines = lines[lines.len().saturating_sub(5)..].join("\n");
    format!(
        "{who} did not start; if a port is taken, set PORT and not --listen. It said:\n{last_lines}"
    )
}
