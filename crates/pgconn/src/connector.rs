//! Finds the primary among the hosts, and opens connections to it, with TLS or without.
//!
//! A standby is never taken, whatever `target_session_attrs` says: what is read from one may be
//! older than the change stream. The host that was last the primary is tried first, so an old
//! primary that comes back does not draw a running node away from the new one.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use rowhouse_runtime::net::Socket;
use rowhouse_types::{Error, ErrorKind, Result, error};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::config::{Config, Host};
use crate::handshake::{Handshake, LOGIN_BYTES_MAX, Request, broken, receive};
use crate::tls::{Encrypted, Mode, Tls};

/// How every error of a connection that could not be made begins.
pub const UNREACHABLE: &str = "cannot connect to the origin";

/// Opens connections to one database.
pub struct Connector {
    config: Config,
    tls: Tls,
    /// The index of the host to try first.
    first: AtomicUsize,
    /// Whether that host is believed to be the primary.
    is_primary_known: AtomicBool,
}

/// A session of the config's own role, which is ready for a query.
pub struct Session {
    /// The connection.
    pub socket: Box<dyn Socket>,
    /// What the server has said, from its acceptance of the login up to `ReadyForQuery`.
    pub welcome: Vec<u8>,
}

/// One way to open a connection.
#[derive(Clone, Copy)]
struct Attempt<'a> {
    host: &'a Host,
    wants_tls: bool,
    /// Whether it is for Rowhouse itself, and not for a client whose session is relayed.
    is_own: bool,
    may_identify: bool,
}

enum Link {
    Plain(Box<dyn Socket>),
    Encrypted(Encrypted),
}

impl Connector {
    /// Nothing is connected yet.
    pub fn new(config: Config) -> Self {
        let (tls, first, is_primary_known) = Default::default();
        Self { config, tls, first, is_primary_known }
    }

    /// What it connects to.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Logs in to the primary. `parameters` go in the startup message. Its `options` are added to
    /// the config's, and the config's `application_name` gives way to one that is among them.
    pub async fn log_in(&self, parameters: &[(&str, &str)]) -> Result<Session> {
        let (startup, hosts) = (self.startup(parameters)?, &self.config.hosts);
        let (first, mut failures) = (self.first.load(Relaxed), Vec::new());
        for index in (first..hosts.len()).chain(0..first) {
            match self.in_time(self.log_in_at(&hosts[index], &startup)).await {
                Ok(session) => {
                    self.first.store(index, Relaxed);
                    self.is_primary_known.store(true, Relaxed);
                    return Ok(session);
                }
                Err(failure) => failures.push((&hosts[index], failure)),
            }
            // The caller may give up before the hosts run out, and must not meet this one first again.
            self.doubt_primary();
            _ = self.first.compare_exchange(index, (index + 1) % hosts.len(), Relaxed, Relaxed);
        }
        // If all have failed, the last primary is still the likeliest to come back.
        if !self.is_primary_known.load(Relaxed) {
            self.first.store(first, Relaxed);
        }
        Err(self.unreachable(&failures))
    }

    /// Has the primary looked for again before the next session is relayed. Call it when a connection
    /// has been lost.
    pub fn doubt_primary(&self) {
        self.is_primary_known.store(false, Relaxed);
    }

    /// Sends a client's startup message to the primary, and waits for the answer. The config's
    /// certificate is offered only if `may_identify`.
    pub async fn relay(&self, startup: &[u8], may_identify: bool) -> Result<Handshake> {
        let has_choice = self.config.hosts.len() > 1;
        let greet = async || {
            if has_choice && !self.is_primary_known.load(Relaxed) {
                self.log_in(&[]).await?.close().await;
            }
            let attempt = Attempt { may_identify, ..self.attempt_at_first() };
            let greeted = self.in_time(self.greet(attempt, startup)).await;
            greeted.map_err(|failure| self.unreachable(&[(attempt.host, failure)]))
        };
        match greet().await {
            Err(_) if has_choice && self.is_primary_known.swap(false, Relaxed) => greet().await,
            greeted => greeted,
        }
    }

    /// Sends a client's cancel request to the primary, and waits until that has acted on it.
    pub async fn cancel(&self, request: &[u8]) -> Result<()> {
        self.in_time(async {
            let mut socket = match self.open(self.attempt_at_first()).await? {
                Link::Plain(socket) | Link::Encrypted(Encrypted { socket, .. }) => socket,
            };
            socket.write_all(request).await.map_err(broken)?;
            socket.flush().await.map_err(broken)?;
            // The server sends no reply, and closes the connection.
            _ = socket.read_u8().await;
            Ok(())
        })
        .await
    }

    fn startup(&self, parameters: &[(&str, &str)]) -> Result<BytesMut> {
        let config = &self.config;
        let given = |name| parameters.iter().find(|it| it.0 == name).map(|it| it.1);
        let options = [&config.options, given("options").unwrap_or_default()].join(" ");
        let name = given("application_name").or(config.application_name.as_deref());
        let mut all = vec![("user", &*config.user), ("database", &config.database)];
        all.extend([("client_encoding", given("client_encoding").unwrap_or("UTF8"))]);
        all.extend([("application_name", name.unwrap_or("rowhouse"))]);
        all.extend(Some(("options", options.trim())).filter(|(_, it)| !it.is_empty()));
        all.extend(given("replication").map(|kind| ("replication", kind)));
        let mut startup = BytesMut::new();
        frontend::startup_message(all, &mut startup)
            .map_err(|cause| error!(Invalid, "the origin's parameters cannot be sent: {cause}"))?;
        Ok(startup)
    }

    async fn log_in_at(&self, host: &Host, startup: &[u8]) -> Result<Session> {
        let attempt = Attempt { host, is_own: true, ..self.attempt_at_first() };
        let mut handshake = self.greet(attempt, startup).await?;
        self.config.demands.check(handshake.request())?;
        let password = match handshake.request() {
            Request::Nothing | Request::Refusal | Request::Other => String::new(),
            _ => self.config.password_for(host)?.ok_or_else(|| {
                error!(
                    Denied,
                    "the server asks for a password; give it in --origin, in PGPASSWORD or in a \
                     password file"
                )
            })?,
        };
        handshake.answer(&self.config.user, password.as_bytes()).await?;

        let Handshake { mut socket, mut message, .. } = handshake;
        let mut welcome = Vec::new();
        loop {
            welcome.extend(message.bytes());
            match (message.tag(), &message.body()[..]) {
                (b'E', _) => return Err(message.refusal()),
                (b'S', b"in_hot_standby\0on\0") => {
                    return Err(error!(
                        Unavailable,
                        "it is a standby; point --origin at the primary"
                    ));
                }
                (b'S', b"default_transaction_read_only\0on\0") if self.config.needs_read_write => {
                    return Err(error!(
                        Unavailable,
                        "it is read-only; point --origin at the primary"
                    ));
                }
                (b'Z', _) => return Ok(Session { socket, welcome }),
                _ => {}
            }
            let room = LOGIN_BYTES_MAX.saturating_sub(welcome.len());
            message = receive(&mut socket, room).await.map_err(broken)?;
        }
    }

    /// With `sslmode=prefer` or `allow`, a server that will not have one kind of connection is tried
    /// with the other. If that fails too, the first failure is the one to report.
    async fn greet(&self, attempt: Attempt<'_>, startup: &[u8]) -> Result<Handshake> {
        let is_turned_away = |greeted: &Result<Handshake>| match greeted {
            Ok(it) => it.request() == Request::Refusal && it.message.field(b'C') == "28000",
            Err(failure) => failure.kind() != ErrorKind::Unavailable,
        };
        let first = self.greet_once(attempt, startup).await;
        let has_choice = matches!(self.config.tls.mode, Mode::Allow | Mode::Prefer);
        if !has_choice || attempt.host.is_unix() || !is_turned_away(&first) {
            return first;
        }
        let second =
            self.greet_once(Attempt { wants_tls: !attempt.wants_tls, ..attempt }, startup).await;
        if second.is_err() || is_turned_away(&second) { first } else { second }
    }

    async fn greet_once(&self, attempt: Attempt<'_>, startup: &[u8]) -> Result<Handshake> {
        let begun = match self.open(attempt).await? {
            Link::Plain(socket) => Handshake::begin(socket, startup).await,
            Link::Encrypted(link) => Handshake::begin_encrypted(link, startup).await,
        };
        Ok(Handshake { binding: self.config.demands.binding, ..begun.map_err(broken)? })
    }

    async fn open(&self, attempt: Attempt<'_>) -> Result<Link> {
        let (Attempt { host, wants_tls, is_own, may_identify }, config) = (attempt, &self.config);
        let mut socket = config.socket.open(host, config.timeout, is_own).await.map_err(broken)?;
        if !wants_tls || host.is_unix() {
            return Ok(Link::Plain(socket));
        }
        if !config.tls.is_direct {
            let mut request = BytesMut::new();
            frontend::ssl_request(&mut request);
            socket.write_all(&request).await.map_err(broken)?;
            match socket.read_u8().await.map_err(broken)? {
                b'S' => {}
                b'N' if config.tls.mode < Mode::Require => return Ok(Link::Plain(socket)),
                b'N' => {
                    return Err(error!(
                        Denied,
                        "the server does not offer TLS; turn ssl on there, or use sslmode=prefer"
                    ));
                }
                _ => {
                    return Err(error!(
                        Unavailable,
                        "the server does not answer as PostgreSQL does"
                    ));
                }
            }
        }
        self.tls.start(&config.tls, host, socket, may_identify).await.map(Link::Encrypted)
    }

    fn attempt_at_first(&self) -> Attempt<'_> {
        let host = &self.config.hosts[self.first.load(Relaxed)];
        let wants_tls = self.config.tls.mode >= Mode::Prefer;
        Attempt { host, wants_tls, is_own: false, may_identify: true }
    }

    async fn in_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let limit = self.config.timeout;
        let late = |_| error!(Unavailable, "no answer in {limit:?}");
        tokio::time::timeout(limit, Box::pin(work)).await.map_err(late)?
    }

    /// One error for the failures of all hosts. Waiting may help if it may at any of them.
    fn unreachable(&self, failures: &[(&Host, Error)]) -> Error {
        let (mut causes, mut remedy) = (Vec::new(), None);
        for (host, failure) in failures {
            let own = failure.message().rsplit_once("; ");
            let cause = own.map_or(failure.message(), |(cause, _)| cause);
            remedy = remedy.or(own.map(|(_, remedy)| remedy));
            causes.push(if self.config.hosts.len() > 1 {
                format!("{host}: {cause}")
            } else {
                cause.into()
            });
        }
        let kinds = || failures.iter().map(|(_, failure)| failure.kind());
        let kind = kinds().find(|kind| *kind == ErrorKind::Unavailable).or(kinds().next());
        let remedy = remedy.unwrap_or("check --origin, and that the server is running");
        let message = format!("{UNREACHABLE} {}: {}; {remedy}", self.config, causes.join(", "));
        Error::new(kind.unwrap_or(ErrorKind::Unavailable), message)
    }
}

impl Session {
    /// Ends the session in good order, so that the server logs no complaint.
    pub async fn close(mut self) {
        let mut farewell = BytesMut::new();
        frontend::terminate(&mut farewell);
        _ = self.socket.write_all(&farewell).await;
        _ = self.socket.shutdown().await;
    }
}
