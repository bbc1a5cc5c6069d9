//! The way to the nodes' SQL ports, and PostgreSQL's own count of the reads that they pass on.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use rand::random_range;
use rowhouse_history::{Cells, Ports, READ_COLUMNS, RowId};
use tokio::net::TcpStream;
use tokio_postgres::{Config, NoTls};

use crate::origin;

const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct SqlPorts {
    addresses: Vec<SocketAddr>,
    log: Mutex<Log>,
}

/// PostgreSQL logs each statement of the clients' role before it runs it, after the session's name.
struct Log {
    file: BufReader<File>,
    /// As much of the last line as has been written.
    line: String,
    runs: BTreeMap<String, u64>,
}

impl SqlPorts {
    pub fn new(addresses: Vec<SocketAddr>, log: &Path) -> Self {
        let file = BufReader::new(File::open(log).unwrap());
        Self { addresses, log: Log { file, line: String::new(), runs: BTreeMap::new() }.into() }
    }

    /// Writes a row through any port, and says whether that was acknowledged.
    pub async fn put(&self, row: RowId, cells: Cells) -> bool {
        let write = async {
            let socket = self.dial(random_range(0..self.nodes())).await.ok()?;
            let mut config: Config = Self::LOGIN.parse().unwrap();
            config.application_name("outside");
            let (client, driver) = config.connect_raw(socket, NoTls).await.ok()?;
            tokio::spawn(driver);
            client.batch_execute(&origin::statement((row, Some(cells)))).await.ok()
        };
        tokio::time::timeout(WRITE_TIMEOUT, write).await == Ok(Some(()))
    }
}

impl Ports for SqlPorts {
    const LOGIN: &str = origin::CLIENT_LOGIN;
    type Socket = TcpStream;

    fn nodes(&self) -> usize {
        self.addresses.len()
    }

    async fn dial(&self, node: usize) -> io::Result<TcpStream> {
        let socket = TcpStream::connect(self.addresses[node]).await?;
        socket.set_nodelay(true).map(|()| socket)
    }

    fn runs(&self, session: &str) -> u64 {
        let Log { file, line, runs } = &mut *self.log.lock().unwrap();
        while file.read_line(line).unwrap() > 0 && line.ends_with('\n') {
            if let Some((name, statement)) = line.split_once(" LOG: ")
                && statement.contains(READ_COLUMNS)
            {
                *runs.entry(name.to_owned()).or_default() += 1;
            }
            line.clear();
        }
        runs.get(session).copied().unwrap_or_default()
    }
}
