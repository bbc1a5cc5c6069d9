//! One client's session: moves messages each way, and holds a write's reply until it has spread.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use rowhouse_proto::net::Socket;
use rowhouse_proto::planted;
use rowhouse_sql::wire::{self, CLIENT_TAGS, Description, Frame, Malformed};

use super::Port;
use super::appraisal::Probed;
use super::pipe::{BACKLOG_BYTES, Pipe};
use super::replies::{Audience, Owed, Replies, Unsynced};
use super::startup::PROTOCOL_VIOLATION;
use super::statements::Statements;

/// The largest message from a client, before it is authenticated and after.
const STRANGER_BYTES_MAX: usize = 64 << 10;
const CLIENT_BYTES_MAX: usize = 256 << 20;

/// How long a client is given to take what is left for it, once its session is over.
const FAREWELL_WAIT: Duration = Duration::from_secs(60);

pub(super) struct Session {
    pub port: Arc<Port>,
    pub client: Pipe,
    server: Pipe,
    /// The client's whole messages that have not been dealt with.
    pub inbox: VecDeque<Frame>,
    pub replies: Replies,
    pub statements: Statements,
    pub probed: Probed,
    /// Set while the unnamed portal is one that was run to its end from memory.
    pub spent_portal: Option<(Arc<Description>, wire::Bind)>,
}

/// Why a session cannot go on.
pub(super) enum Failure {
    Malformed(Malformed),
    Client(io::Error),
    /// The origin has closed its connection, and all that it sent has been taken in.
    Closed,
}

impl From<Malformed> for Failure {
    fn from(malformed: Malformed) -> Self {
        Self::Malformed(malformed)
    }
}

impl Session {
    pub fn new(port: Arc<Port>, client: Box<dyn Socket>, server: Box<dyn Socket>) -> Self {
        let (inbox, statements, probed, spent_portal) = Default::default();
        let (client, server, replies) = (Pipe::new(client), Pipe::new(server), Replies::new());
        Self { port, client, server, inbox, replies, statements, probed, spent_portal }
    }

    pub async fn run(mut self) -> io::Result<()> {
        match self.relay().await {
            Ok(()) | Err(Failure::Closed) => {}
            Err(Failure::Client(error)) => return Err(error),
            Err(Failure::Malformed(malformed)) => {
                wire::put_fatal(
                    &mut self.client.output,
                    PROTOCOL_VIOLATION,
                    &malformed.to_string(),
                );
            }
        }
        drop(self.server);
        // A client that loses its connection will read to find out whether it has committed.
        if self.replies.has_written {
            self.port.context.asks.spread(self.port.context.max_staleness()).await;
        }
        tokio::time::timeout(FAREWELL_WAIT, self.client.finish()).await?
    }

    /// Sends the origin a message, whose reply is then owed.
    pub fn send(&mut self, frame: &Frame, owed: Owed, audience: Audience) {
        // If this batch fails, a later one must not find a statement that the client has replaced.
        if std::mem::take(&mut self.statements.has_leftover) {
            self.send(
                &wire::Object::Statement(b"").frame(b'C'),
                Owed::Completion,
                Audience::ClientIfError,
            );
        }
        if std::mem::take(&mut self.statements.has_leftover_portal) {
            self.send(
                &wire::Object::Portal(b"").frame(b'C'),
                Owed::Completion,
                Audience::ClientIfError,
            );
        }
        self.replies.expect(owed, audience);
        self.send_unanswered(frame);
    }

    pub fn send_unanswered(&mut self, frame: &Frame) {
        self.server.output.extend(frame.bytes());
    }

    /// Waits until the origin owes nothing, and says whether the session is then fit for a query.
    /// It does not wait where that would take a `Sync` that changes what the client's messages do.
    pub async fn settle(&mut self) -> Result<bool, Failure> {
        match self.replies.unsynced {
            Unsynced::Nothing => {}
            Unsynced::Preparations => {
                self.send(&Frame::new(b'S', |_| ()), Owed::Ready, Audience::Rowhouse)
            }
            Unsynced::Work => return Ok(false),
        }
        while !self.replies.is_quiet() && !self.replies.is_lost {
            self.exchange(false).await?;
        }
        Ok(!self.replies.is_skipping && !self.replies.is_lost && self.replies.status != b'E')
    }

    async fn relay(&mut self) -> Result<(), Failure> {
        loop {
            let malformed = self.take_messages();
            let mut is_starved = true;
            while !self.inbox.is_empty() {
                is_starved = self.client.has_room() && self.server.has_room();
                if !is_starved || !self.step().await? {
                    break;
                }
            }
            if is_starved && (malformed.is_err() || self.client.has_ended) {
                return self.wind_down(malformed).await;
            }
            self.exchange(is_starved).await?;
        }
    }

    /// The client has no more to say, but what it has asked for is still seen through.
    async fn wind_down(&mut self, malformed: Result<(), Malformed>) -> Result<(), Failure> {
        std::mem::take(&mut self.inbox).iter().for_each(|frame| self.send_unanswered(frame));
        malformed?;
        while !self.server.output.is_empty() {
            self.exchange(false).await?;
        }
        drop(self.server.finish().await);
        loop {
            self.exchange(false).await?;
        }
    }

    fn take_messages(&mut self) -> Result<(), Malformed> {
        let bytes_max =
            if self.replies.status == 0 { STRANGER_BYTES_MAX } else { CLIENT_BYTES_MAX };
        while let Some(&tag) = self.client.input.first() {
            if !CLIENT_TAGS.contains(&tag) {
                return Err(Malformed::UnknownTag(tag));
            }
            let Some(frame) = Frame::take(&mut self.client.input, bytes_max)? else { break };
            self.inbox.push_back(frame);
        }
        Ok(())
    }

    /// Writes what it can, and waits for something to happen on either socket.
    async fn exchange(&mut self, wants_messages: bool) -> Result<(), Failure> {
        if self.server.has_ended {
            return Err(Failure::Closed);
        }
        // A stranger's queries wait in the inbox, and must not pile up there.
        let is_crowded = self.replies.status == 0
            && self.inbox.iter().map(|it| it.bytes().len()).sum::<usize>() > BACKLOG_BYTES;
        let (Self { client, server, .. }, wants_messages) =
            (&mut *self, wants_messages && !is_crowded);
        let was_stuck = (
            !client.has_room(),
            !server.has_room() || client.has_ended && !server.output.is_empty(),
        );
        std::future::poll_fn(|poller| {
            // The origin may have said why before it closed, so its input is read to the end.
            if let Poll::Ready(Err(_)) = server.poll_send(poller) {
                server.discard_output();
            }
            _ = client.poll_send(poller).map_err(Failure::Client)?;
            let mut has_news =
                was_stuck.0 && client.has_room() || was_stuck.1 && server.output.is_empty();
            has_news |= client.has_room() && server.poll_receive(poller).is_ready();
            has_news |=
                wants_messages && !client.has_ended && client.poll_receive(poller).is_ready();
            if has_news { Poll::Ready(Ok::<_, Failure>(())) } else { Poll::Pending }
        })
        .await?;
        self.take_replies().await
    }

    async fn take_replies(&mut self) -> Result<(), Failure> {
        while let Some(frame) =
            Frame::take(&mut self.server.input, usize::MAX).map_err(|_| Failure::Closed)?
        {
            if self.replies.take(&frame) {
                self.client.output.extend(frame.bytes());
            }
        }
        self.replies.finished.drain(..).for_each(|watch| self.port.learn(*watch));
        self.replies.unprepared.drain(..).for_each(|name| _ = self.statements.remove(&name));
        // Nothing is written to the client until this returns.
        if std::mem::take(&mut self.replies.must_spread) && !planted!(SkipSqlWait) {
            self.port.context.asks.spread(self.port.context.max_staleness()).await;
        }
        Ok(())
    }
}
