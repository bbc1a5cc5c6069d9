//! One client's session: moves bytes between its two sockets and its [`Protocol`], and holds a
//! write's reply until every holder has the write.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use rowhouse_sql::wire::{self, Malformed};
use rowhouse_types::planted;
use tokio::time::{Instant, Sleep};

use super::Port;
use super::counting::Stopwatch;
use super::login::PROTOCOL_VIOLATION;
use super::observing::Observation;
use super::pipe::{BACKLOG_BYTES, Pipe, has_room};
use super::protocol::{Protocol, Wait};
use super::settings::{KnownSettings, Login};
use super::startup::Opened;
use super::stopping::{Stopping, put_farewell};

/// How long a client is given to take what is left for it, once its session is over.
pub(super) const FAREWELL_WAIT: Duration = Duration::from_secs(60);

/// How long a stopping node waits for the statements that it has cancelled.
const CANCEL_WAIT: Duration = Duration::from_secs(2);
const CANCEL_PERIOD: Duration = Duration::from_millis(200);

pub(super) struct Session {
    pub port: Arc<Port>,
    pub protocol: Protocol<Box<Observation>>,
    pub settings: KnownSettings,
    pub login: Login,
    /// The last moment at which its present transaction had not begun.
    pub idle_at: Instant,
    /// Set after a hit, if the origin ends sessions that seem idle. It is then shown that this one
    /// is not.
    pub keep_alive: Option<Pin<Box<Sleep>>>,
    pub stopwatch: Stopwatch,
    client: Pipe,
    pub origin: Pipe,
    stopping: Stopping,
}

/// Why a session cannot go on.
pub(super) enum Failure {
    Malformed(Malformed),
    Client(io::Error),
    /// The origin has closed its connection, and all that it sent has been taken in.
    Closed,
    /// The node is stopping.
    Stopped,
}

impl From<Malformed> for Failure {
    fn from(malformed: Malformed) -> Self {
        Self::Malformed(malformed)
    }
}

impl Session {
    pub fn new(port: Arc<Port>, opened: Opened) -> Self {
        let Opened { client, server, startup, greeting, login, stopping, .. } = opened;
        let (client, origin) = (Pipe::new(client), Pipe::new(server));
        let (mut protocol, settings) = (Protocol::new(&startup), KnownSettings::Unknown);
        protocol.to_client = greeting;
        Self {
            port,
            protocol,
            settings,
            login,
            idle_at: Instant::now(),
            keep_alive: None,
            stopwatch: Stopwatch::default(),
            client,
            origin,
            stopping,
        }
    }

    pub async fn run(mut self) -> io::Result<()> {
        match self.relay().await {
            Ok(()) | Err(Failure::Closed) => {}
            Err(Failure::Client(error)) => return Err(error),
            Err(Failure::Stopped) => Box::pin(self.stop()).await,
            Err(Failure::Malformed(malformed)) => {
                wire::put_fatal(
                    &mut self.protocol.to_client,
                    PROTOCOL_VIOLATION,
                    &malformed.to_string(),
                );
            }
        }
        drop(self.origin);
        // A client that loses its connection will read to find out whether it has committed.
        if self.protocol.has_written() {
            self.port.acknowledge(Wait::FOR_ANYTHING).await;
        }
        tokio::time::timeout(FAREWELL_WAIT, self.client.finish(&mut self.protocol.to_client))
            .await?
    }

    /// Ends a quiet session that has no client.
    pub async fn hang_up(mut self) {
        wire::put(&mut self.protocol.to_origin, b'X', |_| ());
        drop(self.origin.finish(&mut self.protocol.to_origin).await);
    }

    /// Ends the session because its node is stopping. PostgreSQL would not notice a closed socket until its
    /// statement had run, and perhaps committed. So a statement is cancelled, and the client is told how
    /// it ended.
    async fn stop(&mut self) {
        let (port, request) = (self.port.clone(), self.protocol.cancel_request());
        // A cancellation is ignored if it comes between two statements.
        let cancel = async {
            loop {
                drop(port.wire.cancel(&request).await);
                tokio::time::sleep(CANCEL_PERIOD).await;
            }
        };
        let settle = async {
            while self.protocol.awaits_replies() || self.protocol.is_lost() {
                self.exchange(false).await?;
            }
            Ok::<_, Failure>(())
        };
        let is_settled = tokio::select! {
            biased;
            settled = tokio::time::timeout(CANCEL_WAIT, settle) => matches!(settled, Ok(Ok(()))),
            never = cancel => never,
        };
        if !is_settled {
            // The wait may have been cut short while it held back a commit's reply.
            self.port.acknowledge(Wait::FOR_ANYTHING).await;
        }
        put_farewell(&mut self.protocol.to_client, is_settled);
    }

    /// Waits until the origin has no reply left to send, and says whether the session is then fit
    /// for a query. It returns false at once if the replies cannot be had without changing what the
    /// client's messages do.
    pub async fn drain_replies(&mut self) -> Result<bool, Failure> {
        if !self.protocol.flush_replies() {
            return Ok(false);
        }
        while self.protocol.awaits_replies() {
            self.exchange(false).await?;
        }
        Ok(self.protocol.is_fit_for_query())
    }

    async fn relay(&mut self) -> Result<(), Failure> {
        loop {
            let received = self.protocol.receive_from_client(&mut self.client.input);
            // More is read from the client only while both sides are keeping up.
            let mut wants_messages = true;
            while !self.protocol.inbox().is_empty() {
                wants_messages =
                    has_room(&self.protocol.to_client) && has_room(&self.protocol.to_origin);
                if !wants_messages || !self.step().await? {
                    break;
                }
            }
            if wants_messages && (received.is_err() || self.client.has_ended) {
                return self.wind_down(received).await;
            }
            self.protocol.tidy_up();
            self.exchange(wants_messages).await?;
        }
    }

    /// The client has no more to say, but what it has asked for is still seen through.
    async fn wind_down(&mut self, received: Result<(), Malformed>) -> Result<(), Failure> {
        self.protocol.forward_rest();
        received?;
        while !self.protocol.to_origin.is_empty() {
            self.exchange(false).await?;
        }
        drop(self.origin.finish(&mut self.protocol.to_origin).await);
        loop {
            self.exchange(false).await?;
        }
    }

    /// Writes what it can, waits for something to happen on either socket, and takes in any
    /// replies.
    async fn exchange(&mut self, wants_messages: bool) -> Result<(), Failure> {
        let Self { protocol, keep_alive, client, origin, stopping, .. } = self;
        if origin.has_ended {
            return Err(Failure::Closed);
        }
        // The queries of a client that is not yet authenticated wait in the inbox, and must not
        // pile up.
        let is_crowded = !protocol.is_authenticated()
            && protocol.inbox().iter().map(|it| it.bytes().len()).sum::<usize>() > BACKLOG_BYTES;
        let wants_messages = wants_messages && !is_crowded;
        let is_idle = !protocol.is_authenticated()
            || wants_messages
                && protocol.is_idle()
                && protocol.inbox().is_empty()
                && client.input.is_empty();
        let Protocol { to_client, to_origin, .. } = protocol;
        let was_client_stuck = !has_room(to_client);
        let was_origin_stuck = !has_room(to_origin) || client.has_ended && !to_origin.is_empty();
        std::future::poll_fn(|poller| {
            // The origin may have said why before it closed, so its input is read to the end.
            if let Poll::Ready(Err(_)) = origin.poll_send(to_origin, poller) {
                origin.discard(to_origin);
            }
            _ = client.poll_send(to_client, poller).map_err(Failure::Client)?;
            if stopping.is_due(is_idle, poller) {
                return Poll::Ready(Err(Failure::Stopped));
            }
            let mut has_news =
                was_client_stuck && has_room(to_client) || was_origin_stuck && to_origin.is_empty();
            has_news |= has_room(to_client) && origin.poll_receive(poller).is_ready();
            has_news |=
                wants_messages && !client.has_ended && client.poll_receive(poller).is_ready();
            has_news |= keep_alive.as_mut().is_some_and(|due| due.as_mut().poll(poller).is_ready());
            if has_news { Poll::Ready(Ok::<_, Failure>(())) } else { Poll::Pending }
        })
        .await?;
        if keep_alive.take_if(|due| due.is_elapsed()).is_some() {
            protocol.keep_alive();
        }

        let effects =
            protocol.receive_from_origin(&mut origin.input).map_err(|_| Failure::Closed)?;
        if protocol.is_quiet() {
            self.stopwatch.stop(&self.port.metrics);
        }
        let (aside, port) = self.aside();
        effects.finished.into_iter().for_each(|observation| port.learn(*observation));
        // Nothing is written to the client until this returns.
        if let Some(wait) = effects.wait.filter(|_| !planted!(SkipSqlWait)) {
            aside.wait(Box::pin(port.acknowledge(wait))).await;
        }
        Ok(())
    }
}
