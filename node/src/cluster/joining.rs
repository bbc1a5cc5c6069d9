//! Decides, at start, which cluster and origin a node belongs to, and refuses any mismatch.
//!
//! A node with a saved identity *rejoins* its cluster. One without *joins* the cluster of the nodes
//! in `--join`, its *seeds*, or else *founds* one. In each case the origin is asked which cluster
//! has claimed it, because two clusters that cached one database would not see each other's locks
//! or leases.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use rowhouse_config::MAX_STALENESS_MAX;
use rowhouse_origin::{Address, Origin, claimed_by};
use rowhouse_pgconn::UNREACHABLE;
use rowhouse_proto::peer::Frame;
use rowhouse_proto::peer::peer_client::PeerClient;
use rowhouse_runtime::net::{self, Dialer};
use rowhouse_types::{ClusterId, Error, ErrorKind, NodeId, Result, codec, error};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::{Cluster, Identity, waiting};
use crate::api::Options;

/// How long a new node keeps trying its seeds, which may be starting at the same time.
const SEED_WAIT: Duration = Duration::from_secs(8);
const MAX_STALENESS_DEFAULT: Duration = Duration::from_secs(2);
const GREETING_TIMEOUT: Duration = Duration::from_secs(3);

/// What a member tells a node that asks to join.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Introduction {
    cluster: ClusterId,
    max_staleness: Duration,
    origin_shown: String,
    origin_url: Option<String>,
    origin_identity: String,
    members: Vec<(NodeId, SocketAddr)>,
    has_token: bool,
}

impl Introduction {
    pub async fn of(cluster: &Cluster, origin: &dyn Origin, has_token: bool) -> Result<Self> {
        let identity = &cluster.identity;
        let origin_identity = origin.inspect().await?.identity;
        let mut members = cluster.catalog().state().members.clone();
        // A node that has not joined yet knows of no member that could let the newcomer in.
        if !members.contains_key(&identity.node) {
            return Err(error!(Unavailable, "{} is not a member yet", cluster.address));
        }
        members.extend(cluster.gossip.alive());
        Ok(Self {
            cluster: identity.cluster,
            max_staleness: identity.max_staleness,
            origin_shown: identity.origin_shown.clone(),
            origin_url: identity.origin_url.clone(),
            origin_identity,
            members: members.into_iter().collect(),
            has_token,
        })
    }
}

/// Works out a starting node's identity and origin. It changes nothing.
pub(crate) struct Joining<'a> {
    pub options: &'a Options,
    /// It is told when the origin is found to be down.
    pub is_waiting: &'a tokio::sync::Notify,
    pub dialer: &'a Dialer,
    /// Stands in for whatever `options.origin` names.
    pub origin: Option<Arc<dyn Origin>>,
}

impl Joining<'_> {
    pub async fn identify(&self, saved: Option<Identity>) -> Result<(Identity, Arc<dyn Origin>)> {
        let url =
            self.options.origin.as_ref().or(saved.as_ref().and_then(|it| it.origin_url.as_ref()));
        if let Some(url) = url.filter(|_| self.options.wait_for_origin) {
            waiting::until_up(&Address::parse(url)?, self.is_waiting).await?;
        }
        match saved {
            Some(saved) => self.rejoin(saved).await,
            None if self.options.join.is_empty() => self.found().await,
            None => self.join().await,
        }
    }

    async fn found(&self) -> Result<(Identity, Arc<dyn Origin>)> {
        let max_staleness = self
            .options
            .config
            .as_ref()
            .and_then(|config| config.max_staleness)
            .unwrap_or(MAX_STALENESS_DEFAULT);
        let address = match &self.options.origin {
            Some(url) => Address::parse(url)?,
            None => Address::sqlite(&self.options.data_dir().join("origin.db"))?,
        };
        let origin = self.open(&address, true)?;
        let earlier = origin.inspect().await?.claim;
        if let Some(earlier) = earlier.filter(|_| !self.options.take_over) {
            return Err(claimed_by(earlier.cluster));
        }
        let identity = Identity {
            founding_wait: Some(earlier.map_or(Duration::ZERO, |claim| claim.max_staleness)),
            ..new_identity(ClusterId(rand::random()), max_staleness, &address)
        };
        Ok((identity, origin))
    }

    async fn join(&self) -> Result<(Identity, Arc<dyn Origin>)> {
        let cluster = loop {
            // A seed cannot introduce its cluster while the origin is down.
            match self.greet_until(Instant::now() + SEED_WAIT).await {
                Err(error)
                    if self.options.wait_for_origin && error.message().contains(UNREACHABLE) =>
                {
                    tracing::warn!(%error, "waiting for the origin");
                    self.is_waiting.notify_one();
                }
                greeted => break greeted?,
            }
        };
        let address = self.address(cluster.origin_url.as_deref(), &cluster.origin_shown)?;
        let origin = self.open(&address, false)?;
        let found = origin.inspect().await?;
        let is_claimed = found.claim.is_some_and(|claim| claim.cluster == cluster.cluster);
        if !is_claimed || found.identity != cluster.origin_identity {
            return Err(other_origin(&address, &cluster.origin_shown));
        }
        let identity = new_identity(cluster.cluster, cluster.max_staleness, &address);
        Ok((Identity { seeds: cluster.members, ..identity }, origin))
    }

    async fn rejoin(&self, mut saved: Identity) -> Result<(Identity, Arc<dyn Origin>)> {
        let address = self.address(saved.origin_url.as_deref(), &saved.origin_shown)?;
        let origin = self.open(&address, false)?;
        let found = origin.inspect().await?;
        let is_same_address = address.to_string() == saved.origin_shown;
        match found.claim {
            Some(claim) if claim.cluster == saved.cluster => {}
            // A database restored from before the cluster. The feed will claim it again.
            None if is_same_address => {}
            Some(claim) if is_same_address && !self.options.take_over => {
                return Err(error!(
                    Denied,
                    "another cluster ({}) has taken this origin over; join it with --join and an \
                     empty --data-dir",
                    claim.cluster
                ));
            }
            Some(_) if is_same_address => {}
            _ => return Err(other_origin(&address, &saved.origin_shown)),
        }
        // The seeds may be down too, and are not needed.
        if let Ok(cluster) = self.greet_until(Instant::now()).await {
            if cluster.cluster != saved.cluster {
                return Err(error!(
                    Invalid,
                    "the data directory belongs to cluster {}, but --join leads to cluster {}; \
                     correct --join, or use an empty --data-dir",
                    saved.cluster,
                    cluster.cluster
                ));
            }
            if found.identity != cluster.origin_identity {
                return Err(other_origin(&address, &cluster.origin_shown));
            }
            saved.seeds = cluster.members;
        }
        saved.run += 1;
        // This node's own catalog may be behind a lease that its last run had.
        let own_claim = found.claim.filter(|claim| claim.cluster == saved.cluster);
        saved.earlier_leases = own_claim.map_or(MAX_STALENESS_MAX, |claim| claim.max_staleness);
        (saved.origin_shown, saved.origin_url) =
            (address.to_string(), address.shareable().map(Into::into));
        Ok((saved, origin))
    }

    fn address(&self, known_url: Option<&str>, known_shown: &str) -> Result<Address> {
        Address::parse(origin_url(self.options, known_url, known_shown)?)
    }

    fn open(&self, address: &Address, create: bool) -> Result<Arc<dyn Origin>> {
        self.origin.clone().map_or_else(|| address.open(create), Ok)
    }

    /// Tries every seed at least once, and all together, so that silent ones hold nothing up.
    async fn greet_until(&self, deadline: Instant) -> Result<Introduction> {
        let own = [self.options.listen, self.options.address()].map(|own| own.to_string());
        let seeds: Vec<_> = self.options.join.iter().filter(|seed| !own.contains(seed)).collect();
        if seeds.is_empty() {
            let remedy = "name another node, or leave it out to found a cluster";
            return Err(error!(Invalid, "--join names only this node; {remedy}"));
        }
        loop {
            let greetings = seeds.iter().map(|seed| {
                timeout(GREETING_TIMEOUT, self.greet(seed)).map(move |greeted| {
                    greeted.unwrap_or_else(|_| Err(error!(Unavailable, "{seed}: no answer")))
                })
            });
            let (mut greetings, mut failures) =
                (FuturesUnordered::from_iter(greetings), Vec::new());
            while let Some(greeted) = greetings.next().await {
                match greeted {
                    Ok(introduction) => return Ok(introduction),
                    Err(error) if error.kind() == ErrorKind::Denied => return Err(error),
                    Err(error) => failures.push(error.to_string()),
                }
            }
            if Instant::now() >= deadline {
                return Err(error!(
                    Unavailable,
                    "cannot join a cluster ({}); check --join, and that a node is running there",
                    failures.join("; ")
                ));
            }
            sleep(Duration::from_millis(100)).await;
        }
    }

    async fn greet(&self, seed: &str) -> Result<Introduction> {
        let mut client = PeerClient::new(net::connect(&self.dialer.network, seed).await?);
        let reply =
            client.greet(self.dialer.request(Frame::default())).await.map_err(|status| {
                match Error::from(status) {
                    refusal if refusal.kind() == ErrorKind::Denied => {
                        error!(Denied, "{seed} refuses this node: {refusal}")
                    }
                    _ => error!(
                        Unavailable,
                        "{seed} does not answer as a node does, or differs in its TLS"
                    ),
                }
            })?;
        let introduction =
            codec::WIRE.decode::<Result<Introduction>>(&reply.into_inner().payload)??;
        match self.dialer.token.is_some() && !introduction.has_token {
            true => Err(error!(
                Denied,
                "{seed} has no token, but this node has; give every node the same ROWHOUSE_TOKEN"
            )),
            false => Ok(introduction),
        }
    }
}

/// The origin's URL: the one that the node was given, or else the one that is known.
pub(crate) fn origin_url<'a>(
    options: &'a Options,
    known: Option<&'a str>,
    shown: &str,
) -> Result<&'a str> {
    options.origin.as_deref().or(known).ok_or_else(|| {
        error!(
            Invalid,
            "the cluster caches {shown}, whose password is never stored or shared; give the full URL \
             with --origin"
        )
    })
}

fn new_identity(cluster: ClusterId, max_staleness: Duration, origin: &Address) -> Identity {
    Identity {
        cluster,
        node: NodeId(rand::random()),
        run: 1,
        max_staleness,
        earlier_leases: max_staleness,
        origin_shown: origin.to_string(),
        origin_url: origin.shareable().map(Into::into),
        founding_wait: None,
        seeds: Vec::new(),
        config_hash: None,
        recovered_config: None,
    }
}

fn other_origin(given: &Address, expected: &str) -> Error {
    error!(
        Invalid,
        "the origin {given} is not the database that this cluster caches, {expected}; give every \
         node the same --origin, or start another cluster in an empty --data-dir"
    )
}
