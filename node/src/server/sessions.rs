//! The client library's sessions, in plain frames or over gRPC.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use prost::Message;
use rowhouse_proto::pb;
use rowhouse_runtime::frames::Frames;
use rowhouse_runtime::net::{KEEP_ALIVE, Socket};
use rowhouse_runtime::outbox::Batches;
use rowhouse_runtime::tls::HANDSHAKE_TIMEOUT;
use rowhouse_types::clock::Time;
use rowhouse_types::limits::MESSAGE_BYTES;
use rowhouse_types::{Result, error};
use tokio::io::AsyncReadExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{MissedTickBehavior, interval, timeout};
use tonic::Streaming;

use super::calls::Calls;
use super::parts::Parts;
use crate::cache::holder::ClientStream;
use crate::rpc::Rights;

/// A session is not heard again after this much silence. A node that wakes from a long freeze
/// must not run a commit that was decided so long ago that its receipt has expired.
const SILENCE_MAX: Duration = Duration::from_secs(60);

/// A client renews its lease several times a second. One that says nothing and takes nothing for this many
/// times [`KEEP_ALIVE`] has gone. They are counted, so that a node which was itself frozen blames no client.
const SILENT_TICKS_MAX: u32 = 2;

const AUTHORIZATION_BYTES_MAX: usize = 16 << 10;

#[derive(Clone)]
pub(super) struct Sessions {
    parts: Arc<Parts>,
    /// A permit for each session that may be opened.
    room: Arc<Semaphore>,
    clients_max: usize,
}

pub(super) struct Session {
    calls: Calls,
    heard: Time,
    _place: OwnedSemaphorePermit,
}

impl Sessions {
    pub fn new(parts: Arc<Parts>, clients_max: usize) -> Self {
        Self { parts, room: Semaphore::new(clients_max).into(), clients_max }
    }

    /// A new session, and the events that are to be sent to its client.
    pub fn open(&self, rights: Rights) -> Result<(Session, Batches<pb::Event>)> {
        let _place = self.room.clone().try_acquire_owned().map_err(|_| {
            error!(
                TooLarge,
                "this node has {} clients, its limit; share one client, or raise --max-connections",
                self.clients_max
            )
        })?;
        let (client, events) = ClientStream::new();
        self.parts.cache.holder.attach(client.clone());
        let calls = Calls::new(self.parts.clone(), client, rights);
        Ok((Session { calls, heard: Time::now(), _place }, events))
    }

    /// Serves a connection whose client has sent the greeting of plain frames.
    pub async fn serve_framed(self, mut socket: Box<dyn Socket>) {
        let Ok(Ok(header)) = timeout(HANDSHAKE_TIMEOUT, read_header(&mut socket)).await else {
            return;
        };
        let rights = self.parts.authenticator.rights(Some(&header));
        match self.parts.metrics.count_refusal(rights).and_then(|rights| self.open(rights)) {
            Ok((session, events)) => session.serve_framed(Frames::new(socket, &[]), events).await,
            Err(refusal) => {
                let mut frames = Frames::new(socket, &pb::Error::from(refusal).encode_to_vec());
                drop(timeout(HANDSHAKE_TIMEOUT, frames.send()).await);
            }
        }
    }
}

async fn read_header(socket: &mut Box<dyn Socket>) -> io::Result<Vec<u8>> {
    let length = socket.read_u32().await? as usize;
    let mut header = vec![0; length.min(AUTHORIZATION_BYTES_MAX)];
    socket.read_exact(&mut header).await.map(|_| header)
}

impl Session {
    /// Serves a client until it goes, or its token is revoked.
    pub async fn serve_grpc(mut self, mut batches: Streaming<pb::Calls>) {
        let revoked = self.revoked();
        let listen = async {
            while let Ok(Some(batch)) = batches.message().await
                && self.hear(batch)
            {}
        };
        tokio::select! {
            biased;
            () = listen => {}
            () = revoked => {}
        }
    }

    /// As [`Session::serve_grpc`]. One task reads the calls and writes the events, so a hit wakes no other.
    async fn serve_framed(mut self, mut frames: Frames, mut events: Batches<pb::Event>) {
        // A task of its own, so that no call pays for looking at the timer and the catalog.
        let (client, revoked) = (self.calls.client.clone(), self.revoked());
        let (_watching, is_over) = tokio::sync::oneshot::channel::<()>();
        self.calls.parts.tasks.spawn(async move {
            tokio::select! {
                biased;
                _ = is_over => {}
                () = revoked => {}
                () = until_silent(&client) => {}
            }
            client.end();
        });
        drop(poll_fn(|poller| self.exchange(&mut frames, &mut events, poller)).await);
    }

    /// Ready when the session is over. Events that the socket has no room for then are lost with it.
    fn exchange(
        &mut self,
        frames: &mut Frames,
        events: &mut Batches<pb::Event>,
        poller: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        // What is left over goes first, or a client that never pauses could keep it from being sent.
        _ = frames.poll_send(poller)?;
        loop {
            // All the calls that have come are dealt with first, so that their replies share one write.
            events.stop_watching();
            let mut is_open = true;
            while is_open && let Poll::Ready(frame) = frames.poll_receive(MESSAGE_BYTES, poller) {
                let batch = frame.ok().and_then(|frame| pb::Calls::decode(frame).ok());
                is_open = batch.is_some_and(|batch| self.hear(batch));
            }
            while frames.has_room()
                && let Some(events) = events.take()
            {
                frames.put(&pb::Events { events });
            }
            let is_sent = frames.poll_send(poller)?.is_ready();
            match events.watch(poller.waker()) {
                _ if !is_open => return Poll::Ready(Ok(())),
                Some(true) if is_sent => {}
                Some(_) => return Poll::Pending,
                None => return Poll::Ready(Ok(())),
            }
        }
    }

    /// Says whether the session goes on.
    #[inline]
    fn hear(&mut self, batch: pb::Calls) -> bool {
        let now = Time::now();
        let is_timely = now.since(std::mem::replace(&mut self.heard, now)) <= SILENCE_MAX;
        batch.calls.into_iter().filter(|_| is_timely).for_each(|call| self.calls.dispatch(call));
        is_timely
    }

    fn revoked(&self) -> impl Future<Output = ()> + use<> {
        let (parts, rights) = (self.calls.parts.clone(), self.calls.rights.clone());
        async move { parts.authenticator.revoked(&rights).await }
    }
}

async fn until_silent(client: &ClientStream) {
    let (mut ticks, mut silent) = (interval(KEEP_ALIVE), 0);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks.tick().await;
    while silent < SILENT_TICKS_MAX {
        // On a slow link, the reply to a renewal can wait long behind others.
        let backlog = client.backlog_bytes();
        ticks.tick().await;
        let is_alive = client.silence() < KEEP_ALIVE || client.backlog_bytes() < backlog;
        silent = if is_alive { 0 } else { silent + 1 };
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.calls.client.end();
    }
}
