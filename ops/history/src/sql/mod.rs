//! Reads through the nodes' SQL ports, with a real driver, each recorded with how it was answered.
//!
//! A reply does not show whether it came from memory, so the origin is asked whether it ran the
//! statement. If it did not, the statement's form tells sets from a kept result.

mod statement;

use std::collections::BTreeMap;
use std::error::Error as _;
use std::io;
use std::time::Duration;

use futures_util::future::join_all;
use rand::seq::IndexedRandom;
use rand::{random_range, random_ratio};
use rowhouse_client::{Error, ErrorKind};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config, NoTls, SimpleQueryMessage};

use self::statement::Statement;
use crate::{Edits, Kind, Outcome, Route, Workload};

/// Every read of the workload has this in its text, and nothing that Rowhouse adds to a session does.
pub const READ_COLUMNS: &str = "id, shelf, stamp from";

/// Each client keeps this many sessions open, each with a node of its own choice.
const SESSIONS: u32 = 2;

/// A session then makes way for one with another node.
const SESSION_READS_MAX: usize = 100;

/// For a session's start, and for each of its reads.
const TIMEOUT: Duration = Duration::from_secs(1);

/// A client's way to the nodes' SQL ports.
pub trait Ports: Sync {
    /// The role, any password and the database, as a connection string has them.
    const LOGIN: &str;

    /// A connection to a port.
    type Socket: AsyncRead + AsyncWrite + Unpin + Send;

    /// How many nodes there are, or may come to be.
    fn nodes(&self) -> usize;

    /// Connects to a node's port.
    fn dial(&self, node: usize) -> impl Future<Output = io::Result<Self::Socket>> + Send;

    /// By the origin's own count, how many statements with [`READ_COLUMNS`] it has begun to run for
    /// the session with this `application_name`.
    fn runs(&self, session: &str) -> u64;
}

struct Session<'a, P> {
    workload: &'a Workload,
    ports: &'a P,
    /// The client's number.
    number: usize,
    node: usize,
    name: String,
    kind: Kind,
    protocol: Protocol,
    client: Client,
    /// By their texts, of which the workload has a few dozen at most.
    prepared: BTreeMap<String, tokio_postgres::Statement>,
}

/// How a session sends its statements.
#[derive(Clone, Copy)]
enum Protocol {
    /// As simple queries, with their values as literals.
    Simple,
    /// Parsed, bound and run in one batch.
    Unnamed,
    /// Prepared once.
    Named,
}

impl Workload {
    /// Reads through several nodes' SQL ports at once, until [`Workload::stop`].
    pub async fn run_sql_reads(&self, number: usize, ports: &impl Ports) {
        let keep_open = |place: u32| async move {
            let mut node = (number * SESSIONS as usize + place as usize) % ports.nodes();
            while self.pause(self.mix.sql_reads).await {
                self.hold_session(number, ports, node).await;
                node = random_range(0..ports.nodes());
            }
        };
        join_all((0..SESSIONS).map(keep_open)).await;
    }

    /// Returns when the session is over, or if it cannot be opened.
    async fn hold_session<P: Ports>(&self, number: usize, ports: &P, node: usize) {
        let mut config: Config = P::LOGIN.parse().expect("the login is well formed");
        let name = format!("reader-{}", self.new_serial());
        config.application_name(&name);
        let kind = if random_ratio(1, 8) { Kind::StrictSqlRead } else { Kind::SqlRead };
        if kind == Kind::StrictSqlRead {
            config.options("-c rowhouse.max_staleness=0");
        }
        let open = async { config.connect_raw(ports.dial(node).await.ok()?, NoTls).await.ok() };
        let Ok(Some((client, driver))) = timeout(TIMEOUT, open).await else { return };
        let protocols = [Protocol::Simple, Protocol::Unnamed, Protocol::Named];
        let protocol = *protocols.choose(&mut rand::rng()).expect("there is a choice");
        let prepared = BTreeMap::new();
        let session =
            Session { workload: self, ports, number, node, name, kind, protocol, client, prepared };
        // A driver that has ended fails the read that is under way, which must still be recorded.
        let drive = async {
            drop(driver.await);
            std::future::pending().await
        };
        tokio::select! {
            biased;
            () = session.run() => {}
            () = drive => {}
        }
    }
}

impl<P: Ports> Session<'_, P> {
    /// It mostly repeats its last statement, since only one that is repeated has its result kept.
    /// When a write is acknowledged, it reads that row at once.
    async fn run(mut self) {
        let (workload, mut acknowledged) = (self.workload, self.workload.acknowledged.subscribe());
        let mut statement = Statement::about(workload, workload.any_row());
        for _ in 0..SESSION_READS_MAX {
            let pause = workload.pause(workload.mix.sql_reads.div_ceil(SESSIONS));
            let row = tokio::select! {
                biased;
                _ = acknowledged.changed() => *acknowledged.borrow_and_update(),
                _ = pause => random_ratio(1, 5).then(|| workload.any_row()),
            };
            if let Some(row) = row.filter(|row| !statement.shows(*row) || random_ratio(1, 2)) {
                statement = Statement::about(workload, row);
            }
            if workload.is_stopped() || !self.read(&statement).await {
                return;
            }
        }
    }

    /// Says whether it was answered.
    async fn read(&mut self, statement: &Statement) -> bool {
        let (text, values) = statement.spell(self.workload.new_serial());
        let runs = self.ports.runs(&self.name);
        let call = self.workload.begin(self.number, self.kind, Edits::new());
        let rows = match timeout(TIMEOUT, self.query(text, &values)).await {
            Ok(rows) => rows.map_err(failure),
            Err(_) => Err(Error::new(ErrorKind::Unavailable, "no reply")),
        };
        let is_answered = rows.is_ok();
        let outcome = rows.map(|rows| {
            statement.seen(&rows).into_iter().for_each(|seen| call.saw(seen));
            let is_relayed = self.ports.runs(&self.name) > runs;
            let route = if is_relayed { Route::Relayed } else { statement.route_of_a_hit() };
            Outcome::Served { node: self.node, route }
        });
        call.end(outcome);
        is_answered
    }

    async fn query(
        &mut self,
        mut text: String,
        values: &[i64],
    ) -> Result<Vec<Vec<i64>>, tokio_postgres::Error> {
        let parameters = values.iter().map(|value| value as &(dyn ToSql + Sync));
        let rows = match self.protocol {
            Protocol::Simple => {
                for (number, value) in (1..).zip(values) {
                    text = text.replace(&format!("${number}"), &value.to_string());
                }
                let messages = self.client.simple_query(&text).await?;
                return Ok(messages.iter().filter_map(integers).collect());
            }
            Protocol::Unnamed => {
                let typed: Vec<_> = parameters.map(|value| (value, Type::INT8)).collect();
                self.client.query_typed(&text, &typed).await?
            }
            Protocol::Named => {
                let parameters: Vec<_> = parameters.collect();
                if !self.prepared.contains_key(&text) {
                    self.prepared.insert(text.clone(), self.client.prepare(&text).await?);
                }
                self.client.query(&self.prepared[&text], &parameters).await?
            }
        };
        Ok(rows.iter().map(|row| (0..row.len()).map(|place| row.get(place)).collect()).collect())
    }
}

/// The values of a message that is a row.
fn integers(message: &SimpleQueryMessage) -> Option<Vec<i64>> {
    let SimpleQueryMessage::Row(row) = message else { return None };
    let integer = |place| row.get(place).and_then(|text| text.parse().ok());
    Some((0..row.len()).map(|place| integer(place).expect("every value is an integer")).collect())
}

/// A fault can break a connection, stop the origin (class 57), or leave a read in a deadlock with
/// the rewrite of a table. Any other error fails the run.
fn failure(error: tokio_postgres::Error) -> Error {
    let is_explained = match error.code() {
        Some(code) => code.code().starts_with("57") || code.code() == "40P01",
        None => error.is_closed() || error.source().is_some_and(|cause| cause.is::<io::Error>()),
    };
    let kind = if is_explained { ErrorKind::Unavailable } else { ErrorKind::Internal };
    Error::new(kind, error.source().map_or(error.to_string(), |cause| format!("{error}: {cause}")))
}
