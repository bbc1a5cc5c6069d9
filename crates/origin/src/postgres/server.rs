//! Which running server is the origin just now.
//!
//! After a failover, connections to the old primary need not close: it may have vanished, or have been
//! cut off. So each connection notes when its server started. Once a new connection finds another
//! server, the older ones are given up, the change stream among them.

use parking_lot::Mutex;
use rowhouse_pgconn::{Config, Connector};

pub(super) struct Server {
    pub connector: Connector,
    /// When the server started that the latest connection has reached.
    started: Mutex<String>,
}

impl Server {
    pub fn new(config: Config) -> Self {
        Self { connector: Connector::new(config), started: Mutex::default() }
    }

    pub fn note_started(&self, started: &str) {
        started.clone_into(&mut self.started.lock());
    }

    pub fn is_started_at(&self, started: &str) -> bool {
        *self.started.lock() == started
    }
}
