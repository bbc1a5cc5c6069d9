//! Explains a query that an operator has pasted into the console, as `EXPLAIN ROWHOUSE` would.
//!
//! It opens a session of the node's own role that has no client. PostgreSQL may be asked to parse the query
//! there, but never to run it.

use std::sync::Arc;
use std::time::Duration;

use rowhouse_runtime::net::Rewound;
use rowhouse_sql::Statement;
use rowhouse_types::clock::Time;
use rowhouse_types::{Result, error};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::Port;
use super::explain::Explanation;
use super::protocol::Prepared;
use super::session::{Failure, Session};
use super::settings::Login;
use super::startup::{Opened, Route};
use super::stopping::Stopping;

/// How long a query is given in all, its wait for those ahead of it included.
const EXPLAIN_WAIT: Duration = Duration::from_secs(10);

/// While the query's tables are being adopted, it is tried again this often, for this long.
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const RETRY_WAIT: Duration = Duration::from_secs(2);

pub(crate) struct Explainer {
    port: Arc<Port>,
    /// Keeps it to one connection to the origin.
    turn: Mutex<()>,
}

impl Explainer {
    pub(super) fn new(port: Arc<Port>) -> Self {
        Self { port, turn: Mutex::default() }
    }

    pub async fn explain(&self, text: &str) -> Result<Explanation> {
        let statement =
            Statement::read(text).filter(|_| !text.trim().is_empty()).ok_or_else(|| {
                error!(
                    Invalid,
                    "this is not SQL that Rowhouse reads; paste one query of up to 64 KiB"
                )
            })?;
        let statement = statement.explained().unwrap_or(statement);
        let explain = async {
            let _turn = self.turn.lock().await;
            let explained = self.open().await?.explain_patiently(&statement).await;
            explained.map_err(|_| error!(Unavailable, "the origin closed the session; try again"))
        };
        let late = |_| error!(Unavailable, "the origin is too slow to answer; try again");
        timeout(EXPLAIN_WAIT, Box::pin(explain)).await.map_err(late)?
    }

    async fn open(&self) -> Result<Session> {
        let rowhouse_pgconn::Session { socket, welcome } = self.port.wire.log_in().await?;
        let opened = Opened {
            client: Box::new(tokio::io::empty()),
            server: Box::new(Rewound::new(welcome, socket)),
            startup: Vec::new(),
            greeting: Vec::new(),
            // With no definitions, it neither takes the settings of a client's session nor gives its own.
            login: Login { time: Time::now(), definitions: None },
            stopping: Stopping::new(&self.port.cluster.lifecycle),
            route: Route::Cached,
        };
        Ok(Session::new(self.port.clone(), opened))
    }
}

impl Session {
    async fn explain_patiently(
        mut self,
        statement: &Statement<'_>,
    ) -> Result<Explanation, Failure> {
        self.drain_replies().await?;
        let (shapes, settings) = (&self.port.shapes, self.protocol.setting_changes());
        let prepared = Arc::new(Prepared::new(shapes, &[], Some(statement), Vec::new(), settings));
        let deadline = Instant::now() + RETRY_WAIT;
        loop {
            let explanation = self.explain(prepared.clone()).await?;
            if !explanation.is_provisional || deadline <= Instant::now() {
                self.hang_up().await;
                return Ok(explanation);
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}
