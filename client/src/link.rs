//! A client's link to one node: one session, the requests in flight on it, and the part
//! of the near cache that it feeds.
//!
//! The node acknowledges a write once every near cache has confirmed its update, given up its
//! lease, or outlived it. So the client must act before it speaks:
//!
//! 1. An update for a row arrives.
//! 2. If the client confirmed it first, the node could acknowledge the write at once.
//! 3. The writer could then read the old row from this near cache.
//!
//! So `Applied` is sent only after the update is in the near cache, and `Release` only after the
//! near cache has been emptied. When the session ends for any reason, updates may have been lost,
//! so its near cache is never used again.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::fast::FixedState;
use futures_util::StreamExt;
use parking_lot::Mutex;
use prost::Message;
use rowhouse_proto::pb;
use rowhouse_proto::pb::cache_client::CacheClient;
use rowhouse_proto::pb::call::Request;
use rowhouse_proto::pb::event::Kind;
use rowhouse_runtime::net;
use rowhouse_runtime::outbox::{self, Outbox};
use rowhouse_types::clock::Time;
use rowhouse_types::{Error, NodeId, Result, Schema, TableName, error, limits};
use tokio::sync::oneshot;
use tokio::time::{MissedTickBehavior, interval, timeout};

use crate::client::unexpected;
use crate::cluster::Options;
use crate::near::{Editor, Near};
use crate::read_batches::{BatchedRead, ReadBatches};
use crate::transport::{GREETING_WAIT, Transport};

/// Leases are renewed at least this often. A renewal also shows that the node is alive.
const RENEWAL_PERIOD_MAX: Duration = Duration::from_millis(300);

/// A node that says nothing for this long is given up on.
pub(crate) const SILENCE_MAX: Duration = Duration::from_millis(1500);

/// Renewals have this id, since there is one at a time. Other calls count up from it.
const RENEWAL_ID: u64 = 1;

pub(crate) struct Link {
    pub near: Near,
    /// The gRPC client, for calls that have a stream of their own. It connects at its first use.
    pub grpc: CacheClient<tonic::transport::Channel>,
    calls: Outbox<pb::Call>,
    waiting: Arc<Mutex<Waiting>>,
}

#[derive(Default)]
struct Waiting {
    last_id: u64,
    read_batches: ReadBatches,
    /// The callers that await a reply, by call id. The hash is fixed, so that a simulation wakes
    /// them in the same order each time.
    callers: std::collections::HashMap<u64, Caller, FixedState>,
}

struct Caller {
    reply: oneshot::Sender<Result<Reply>>,
    subject: Option<Subject>,
}

/// The table and the columns whose sets a read asks for.
#[derive(Clone)]
pub(crate) struct Subject {
    pub table: TableName,
    /// The columns that name the sets. It is empty for the primary key.
    pub columns: Vec<String>,
}

pub(crate) enum Reply {
    Read(Arc<Schema>, pb::ReadReply),
    Other(Kind),
}

/// The link failed before the reply came.
pub(crate) enum Lost {
    /// The call never left this client, so it is safe to send again.
    Unsent,
    /// The node may have acted on the call.
    InFlight,
}

impl Lost {
    pub fn error(self) -> Error {
        error!(Unavailable, "lost the connection to a node")
    }
}

/// The receiving half of a link.
pub(crate) struct Session {
    pub link: Arc<Link>,
    pub greeting: pb::Renewal,
    transport: Transport,
    /// The last schema that the node sent for each table.
    schemas: HashMap<String, Arc<Schema>>,
    /// When the renewal that is in flight was asked for.
    renewing: Option<Time>,
    /// When the last renewal that has been answered was asked for.
    renewed: Time,
}

impl Link {
    /// Connects, and waits for the first renewal, which says who the node is.
    pub async fn open(options: &Options, address: &str) -> Result<Session> {
        let channel = net::connect_lazily(&options.dialer.network, address);
        let mut client = CacheClient::new(channel).max_decoding_message_size(limits::MESSAGE_BYTES);
        let (calls, batches) = outbox::channel();
        let waiting = Arc::new(Mutex::new(Waiting { last_id: RENEWAL_ID, ..Waiting::default() }));
        let batches = batches.map({
            let waiting = waiting.clone();
            move |mut calls: Vec<pb::Call>| {
                let Waiting { last_id, read_batches, .. } = &mut *waiting.lock();
                calls.retain(|call| call.request.is_some());
                read_batches.send(last_id, &mut calls);
                pb::Calls { calls }
            }
        });
        let link = Arc::new(Self { near: Near::default(), grpc: client.clone(), calls, waiting });
        let greet = async {
            let renewing = Some(link.renew());
            let transport = Transport::open(&options.dialer, address, &mut client, batches).await?;
            let (greeting, schemas, renewed) = Default::default();
            let mut session = Session { link, greeting, transport, schemas, renewing, renewed };
            session.greeting = session.receive().await?.ok_or_else(unexpected)?;
            Ok(session)
        };
        let greeted = timeout(net::CONNECT_TIMEOUT + GREETING_WAIT, greet).await;
        let greeted = greeted.unwrap_or_else(|_| Err(error!(Unavailable, "no answer")));
        greeted.map_err(|cause: Error| Error::new(cause.kind(), format!("{address}: {cause}")))
    }

    pub async fn call(
        &self,
        (request, subject): (Request, Option<Subject>),
    ) -> Result<Result<Reply>, Lost> {
        let bytes = request.encoded_len();
        if bytes > limits::CALL_BYTES {
            return Ok(Err(limits::call_too_large()));
        }
        let (reply, replied) = oneshot::channel();
        let id = {
            let mut waiting = self.waiting.lock();
            waiting.last_id += 1;
            let id = waiting.last_id;
            waiting.callers.insert(id, Caller { reply, subject });
            id
        };
        if self.calls.push(pb::Call { id, request: Some(request) }, bytes).is_err() {
            self.waiting.lock().callers.remove(&id);
            return Err(Lost::Unsent);
        }
        replied.await.map_err(|_| Lost::InFlight)
    }

    pub fn read_in_batch(&self, table: &TableName, key: &[u8]) -> Option<BatchedRead> {
        let read_batches = &mut self.waiting.lock().read_batches;
        match read_batches.unsent_keys() {
            // The empty call only wakes the sender, which drops it and sends every batched read
            // that has gathered by then.
            0 => self.calls.push(pb::Call::default(), 0).ok()?,
            1 => self.calls.note_shared(),
            _ => {}
        }
        read_batches.add(table, key)
    }

    /// Stops answering from the near cache for good, tells the node so, and ends the session.
    pub fn release(&self) {
        self.near.revoke();
        self.tell(0, Request::Release(pb::Done {}));
        self.calls.close();
    }

    /// Asks for a lease, and returns the time from which it will run.
    fn renew(&self) -> Time {
        let asked = Time::now();
        self.tell(RENEWAL_ID, Request::Renew(pb::Renew { takes_recalls: true }));
        asked
    }

    /// Makes a call whose reply is of no use.
    pub fn tell(&self, id: u64, request: Request) {
        let call = pb::Call { id, request: Some(request) };
        let bytes = call.encoded_len();
        self.calls.push_or_close(call, bytes);
    }
}

fn renewal_period(renewal: &pb::Renewal) -> Duration {
    Duration::from_micros(renewal.period_micros.max(1000)).min(RENEWAL_PERIOD_MAX)
}

fn ticker(period: Duration) -> tokio::time::Interval {
    let mut ticks = interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks
}

impl Session {
    pub fn node(&self) -> NodeId {
        NodeId(self.greeting.node)
    }

    /// Handles events until the session fails, and says why it did.
    pub async fn run(mut self, on_renewal: impl Fn(&pb::Renewal)) -> Error {
        // Silence is counted in ticks, so that a client which was itself frozen blames no node.
        let (mut ticks, mut silence) = (ticker(renewal_period(&self.greeting)), Duration::ZERO);
        loop {
            let period = ticks.period();
            let handled = tokio::select! {
                biased;
                _ = ticks.tick() => self.tick(period, &mut silence).map(|()| None),
                received = self.receive() => received.inspect(|_| silence = Duration::ZERO),
            };
            match handled {
                Ok(Some(renewal)) => {
                    on_renewal(&renewal);
                    // The period follows the cluster's `max_staleness`.
                    if renewal_period(&renewal) != period {
                        ticks = ticker(renewal_period(&renewal));
                    }
                }
                Ok(None) => {}
                Err(error) => return error,
            }
        }
    }

    /// Fails if the node has been silent for too long. Otherwise asks for a lease, unless a request
    /// is already in flight.
    fn tick(&mut self, period: Duration, silence: &mut Duration) -> Result<()> {
        if *silence >= SILENCE_MAX {
            return Err(error!(Unavailable, "no answer in {SILENCE_MAX:?}"));
        }
        *silence += period;
        self.renewing.get_or_insert_with(|| self.link.renew());
        Ok(())
    }

    /// Handles one batch of events in order, and returns the renewal in it, if any.
    async fn receive(&mut self) -> Result<Option<pb::Renewal>> {
        let events = self.transport.receive().await?.events;
        let link = self.link.clone();
        let mut near = link.near.editor();
        let (mut replies, mut renewed, mut applied) =
            (Vec::with_capacity(events.len()), None, None);
        for event in events {
            let (caller, batch) = {
                let mut waiting = link.waiting.lock();
                (waiting.callers.remove(&event.id), waiting.read_batches.take(event.id))
            };
            let reply = match event.kind {
                Some(Kind::Read(mut sets)) => {
                    let subject = caller.as_ref().and_then(|caller| caller.subject.as_ref());
                    let Subject { table, columns } = subject.ok_or_else(unexpected)?;
                    Ok(Reply::Read(
                        self.take_in(&mut near, table.as_str(), columns, &mut sets)?,
                        sets,
                    ))
                }
                Some(Kind::Peek(mut reply)) => {
                    let batch = batch.ok_or_else(unexpected)?;
                    self.define(&mut near, batch.table.as_str(), reply.schema.take())?;
                    if let Some(schema) = self.schemas.get(batch.table.as_str()) {
                        batch.answer(schema, &reply);
                    }
                    continue;
                }
                Some(Kind::Error(error)) => Err(error.into()),
                Some(Kind::Fill(pb::Fill { table, columns, sets })) => {
                    self.take_in(&mut near, &table, &columns, &mut sets.unwrap_or_default())?;
                    continue;
                }
                Some(Kind::Update(update)) => {
                    applied = Some(update.serial);
                    near.apply(update);
                    continue;
                }
                Some(Kind::Renewal(renewal)) => {
                    self.renewed = self.renewing.take().ok_or_else(unexpected)?;
                    near.renew(self.renewed, &renewal);
                    renewed = Some(renewal);
                    continue;
                }
                Some(other) => Ok(Reply::Other(other)),
                None => Err(unexpected()),
            };
            replies.extend(caller.map(|caller| (caller.reply, reply)));
        }
        drop(near);
        if let Some(serial) = applied {
            link.tell(0, Request::Applied(serial));
        }
        // A caller that has stopped waiting has no use for its reply.
        replies.into_iter().for_each(|(caller, reply)| drop(caller.send(reply)));
        Ok(renewed)
    }

    /// Notes a reply's schema and keeps what may be kept. Returns the schema of its rows.
    fn take_in(
        &mut self,
        near: &mut Editor<'_>,
        table: &str,
        columns: &[String],
        reply: &mut pb::ReadReply,
    ) -> Result<Arc<Schema>> {
        self.define(near, table, reply.schema.take())?;
        let schema = self.schemas.get(table).ok_or_else(unexpected)?;
        near.keep(schema, columns, reply, self.renewed)?;
        Ok(schema.clone())
    }

    fn define(
        &mut self,
        near: &mut Editor<'_>,
        table: &str,
        sent: Option<Box<pb::Schema>>,
    ) -> Result<()> {
        if let Some(schema) = sent {
            let schema = Arc::new(Schema::try_from(*schema)?);
            near.define(schema.clone());
            self.schemas.insert(table.to_owned(), schema);
        }
        Ok(())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.link.release();
        self.transport.finish();
        let mut waiting = self.link.waiting.lock();
        (waiting.callers, waiting.read_batches) = Default::default();
    }
}
