//! Keeps a link to every member, and chooses the link for each try of a call.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rowhouse_proto::pb;
use rowhouse_runtime::net::Dialer;
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::{Error, ErrorKind, NodeId, Result, Schema, TableName, error, routing};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::link::{Link, Reply, Subject};

/// How often a member with no link is dialled.
const REDIAL_PERIOD: Duration = Duration::from_millis(250);

/// How long nodes are given to hear that a closing client has released its leases.
const FAREWELL_WAIT: Duration = Duration::from_millis(500);

pub(crate) type Routes = Vec<(NodeId, Arc<Link>)>;

#[derive(Clone)]
pub(crate) struct Options {
    pub dialer: Dialer,
    pub near_cache_bytes: usize,
}

pub(crate) struct Cluster {
    pub options: Options,
    /// The links that calls may use. Hits read this without a lock.
    pub routes: ArcSwap<Routes>,
    /// The last schema that a transaction has had for each table. It saves the next one a call.
    pub schemas: Mutex<BTreeMap<TableName, Arc<Schema>>>,
    seeds: Vec<String>,
    state: Mutex<State>,
    /// Ticks whenever `state` has changed.
    changed: watch::Sender<()>,
    tasks: Tasks,
}

#[derive(Default)]
struct State {
    members: BTreeMap<NodeId, String>,
    /// Each link, and whether its node hears from a majority.
    links: BTreeMap<NodeId, (Arc<Link>, bool)>,
    dialling: BTreeSet<String>,
    last_failure: Option<Error>,
    is_started: bool,
    closed: bool,
}

/// The pauses between a call's tries, which double and are jittered.
pub(crate) struct Backoff(Duration);

impl Backoff {
    const PAUSE_MIN: Duration = Duration::from_millis(5);
    pub const PAUSE_MAX: Duration = Duration::from_millis(200);

    pub fn new() -> Self {
        Self(Self::PAUSE_MIN)
    }

    pub async fn pause(&mut self) {
        sleep(self.0.mul_f64(rand::random_range(0.5..1.0))).await;
        self.0 = Self::PAUSE_MAX.min(self.0 * 2);
    }
}

impl Cluster {
    pub fn new(seeds: Vec<String>, options: Options) -> Arc<Self> {
        let (routes, schemas, state, changed, tasks) = Default::default();
        Arc::new(Self { options, routes, schemas, seeds, state, changed, tasks })
    }

    /// Dials the seeds and then the members that they name, so that the first call is routed well.
    pub async fn start(self: &Arc<Self>) -> Result<()> {
        for _seeds_then_members in 0..2 {
            self.dial_missing();
            self.until(|state| state.dialling.is_empty()).await;
            let state = self.state.lock();
            if let Some(failure) = state.last_failure.as_ref().filter(|_| state.links.is_empty()) {
                return Err(unreachable(failure));
            }
        }
        self.state.lock().is_started = true;
        let cluster = self.clone();
        self.tasks.spawn(async move {
            loop {
                sleep(REDIAL_PERIOD).await;
                cluster.dial_missing();
            }
        });
        Ok(())
    }

    /// The addresses of the members to which there is no route.
    pub fn unreached(&self) -> Vec<String> {
        let (state, routes) = (self.state.lock(), self.routes.load());
        let unrouted = state.members.iter().filter(|(id, _)| routes.iter().all(|it| it.0 != **id));
        unrouted.map(|(_, address)| address.clone()).collect()
    }

    /// Gives up every lease. Links end once their nodes have heard.
    pub fn close(&self) {
        self.tasks.stop();
        self.update(|state| {
            state.closed = true;
            state.links.values().for_each(|(link, _)| link.release());
        });
    }

    pub async fn closed(&self) {
        drop(timeout(FAREWELL_WAIT, self.until(|state| state.links.is_empty())).await);
    }

    /// The link for a try of a call: first the owner of `hash`, and after that the others in turn.
    pub fn route(&self, hash: u64, tries: usize) -> Result<Arc<Link>> {
        let routes = self.routes.load();
        let Some((owner, link)) = routing::owner(hash, &routes) else {
            let state = self.state.lock();
            return Err(match &state.last_failure {
                Some(failure) if !state.closed => unreachable(failure),
                _ => error!(Invalid, "this client has been closed; connect a new one"),
            });
        };
        let in_turn = routes.iter().cycle().skip_while(|(node, _)| node != owner).nth(tries);
        Ok(in_turn.map_or(link, |(_, link)| link).clone())
    }

    /// Makes a call that is safe to repeat, until some node gives a final answer.
    pub async fn call(
        &self,
        hash: u64,
        deadline: Instant,
        request: impl Fn() -> (pb::call::Request, Option<Subject>),
    ) -> Result<Reply> {
        let mut last_failure = None;
        let tries = async {
            let (mut backoff, mut tries) = (Backoff::new(), 0);
            loop {
                let reply = match self.route(hash, tries) {
                    Ok(link) => link.call(request()).await.unwrap_or_else(|lost| Err(lost.error())),
                    Err(error) => Err(error),
                };
                match reply {
                    Err(error) if error.kind() == ErrorKind::Unavailable => {
                        last_failure = Some(error)
                    }
                    reply => return reply,
                }
                tries += 1;
                backoff.pause().await;
            }
        };
        let reply = timeout_at(deadline, tries).await;
        reply.unwrap_or_else(|_| Err(last_failure.unwrap_or_else(late)))
    }

    fn dial_missing(self: &Arc<Self>) {
        let mut state = self.state.lock();
        let unlinked = state.members.iter().filter(|(node, _)| !state.links.contains_key(node));
        let seeds = self.seeds.iter().filter(|_| state.links.is_empty());
        let addresses: Vec<_> =
            unlinked.map(|(_, address)| address).chain(seeds).cloned().collect();
        for address in addresses {
            if state.dialling.insert(address.clone()) {
                // Not one of `tasks`: a link must outlive `close` to say farewell.
                tokio::spawn(self.clone().keep_link(address));
            }
        }
    }

    async fn keep_link(self: Arc<Self>, address: String) {
        let opened = Link::open(&self.options, &address).await;
        let mut accepted = None;
        self.update(|state| {
            state.dialling.remove(&address);
            match opened {
                Ok(session) if state.closed || state.links.contains_key(&session.node()) => {
                    session.link.release();
                }
                Ok(session) => {
                    state.links.insert(session.node(), (session.link.clone(), false));
                    state.hear(&session.greeting);
                    accepted = Some(session);
                }
                // While dialling several at once, a refusal says more than another's silence.
                Err(error)
                    if error.kind() == ErrorKind::Unavailable
                        && !state.is_started
                        && state.last_failure.is_some() => {}
                Err(error) => state.last_failure = Some(error),
            }
        });
        let Some(session) = accepted else { return };
        let node = session.node();
        let failure = session.run(|renewal| self.update(|state| state.hear(renewal))).await;
        tracing::debug!(address, %failure, "lost a node");
        self.update(|state| {
            state.links.remove(&node);
            state.last_failure = Some(error!(Unavailable, "{address}: {failure}"));
        });
    }

    /// Changes the state, and the routes with it.
    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        // A node that is cut off from the others can only pass reads on, so it is the last resort.
        let any_in_touch = state.links.values().any(|(_, in_touch)| *in_touch);
        let usable = state.links.iter().filter(|(_, (_, in_touch))| *in_touch == any_in_touch);
        let routes: Routes = usable
            .filter(|_| !state.closed)
            .map(|(node, (link, _))| (*node, link.clone()))
            .collect();
        let identity = |(_, link): &(NodeId, Arc<Link>)| Arc::as_ptr(link);
        if !routes.iter().map(identity).eq(self.routes.load().iter().map(identity)) {
            let share = self.options.near_cache_bytes / state.links.len().max(1);
            state.links.values().for_each(|(link, _)| link.near.set_budget(share));
            self.routes.store(Arc::new(routes));
        }
        self.changed.send_replace(());
    }

    async fn until(&self, holds: impl Fn(&State) -> bool) {
        let mut changed = self.changed.subscribe();
        while !holds(&self.state.lock()) && changed.changed().await.is_ok() {}
    }
}

impl State {
    fn hear(&mut self, renewal: &pb::Renewal) {
        if let Some((_, in_touch)) = self.links.get_mut(&NodeId(renewal.node)) {
            *in_touch = renewal.in_touch;
        }
        if renewal.in_touch {
            self.members.clear();
        }
        self.members.extend(renewal.members.iter().map(|m| (NodeId(m.id), m.address.clone())));
    }
}

/// A node that refuses the token, or the `Session` call, would do so again.
fn unreachable(failure: &Error) -> Error {
    if failure.kind() != ErrorKind::Unavailable {
        return failure.clone();
    }
    error!(
        Unavailable,
        "no node can be reached ({failure}); check the address, that a node is running, and that both ends have TLS or neither"
    )
}

fn late() -> Error {
    error!(Unavailable, "the cluster did not answer in time; retry, or allow a longer timeout")
}
