//! Reads sets from their owners, and makes sure that they are all of one moment.
//!
//! Owners apply each mark at slightly different times, so their answers cannot simply be combined:
//!
//! 1. A transaction moves money from row A to row B, at offset 50.
//! 2. A's owner has applied it, and answers with the new A. B's owner has not, and answers with the
//!    old B.
//! 3. The caller would see a total that never existed.
//!
//! So each answer from memory has a [`Span`]: the positions over which its sets are known not to
//! have changed. Here A's starts at 50 and B's ends before it. If all the spans share a position,
//! the answers are the origin's state at that position. If not, the owners are asked again for
//! answers no older than the latest start. After [`ROUNDS`] tries, one node reads every key from
//! one snapshot of the origin.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use rowhouse_proto::pb;
use rowhouse_proto::pb::Freshness;
use rowhouse_types::{Position, Result, Row, Schema, limits, planted, routing};
use tokio::time::Instant;

use crate::Client;
use crate::client::unexpected;
use crate::cluster::Cluster;
use crate::link::{Reply, Subject};

/// Owners are asked this many times for sets of one moment, before the origin is asked for all.
const ROUNDS: usize = 3;

/// Who answered a read. If several did, it is the one farthest from the caller.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Source {
    /// This client's near cache.
    Near,
    /// A node's memory.
    Node,
    /// The database.
    Origin,
}

/// What was read, and who answered.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Answer<T> {
    /// What was read.
    pub value: T,
    /// Who answered.
    pub source: Source,
}

/// The positions at which some sets are known to be true.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Span {
    pub since: u64,
    pub through: Position,
}

/// The sets that were asked for, in order.
pub(crate) struct Sets {
    pub schema: Arc<Schema>,
    pub rows: Vec<Vec<Row>>,
    pub source: Source,
    /// When the sets are true. It is `None` if the origin answered, since a snapshot has no
    /// position.
    pub span: Option<Span>,
}

pub(crate) struct Read<'a> {
    pub cluster: &'a Cluster,
    pub subject: Subject,
    pub freshness: Freshness,
    /// No answer from memory may be from before this.
    pub at_least: Option<Position>,
    pub deadline: Instant,
}

impl Span {
    /// The positions that are in both, if there are any.
    pub fn shared_with(self, other: Self) -> Option<Self> {
        let (since, through) = (self.since.max(other.since), self.through.min(other.through));
        let same_epoch = self.through.epoch == other.through.epoch;
        (same_epoch && since <= through.offset).then_some(Self { since, through })
    }
}

impl<'a> Read<'a> {
    pub fn new(client: &'a Client, subject: Subject, freshness: Freshness) -> Self {
        Self {
            cluster: client.cluster(),
            subject,
            freshness,
            at_least: None,
            deadline: client.deadline(),
        }
    }

    /// The table's schema. With plain freshness it may be the last that a transaction was given.
    pub async fn schema(&self) -> Result<Arc<Schema>> {
        let known = self.cluster.schemas.lock().get(&self.subject.table).cloned();
        match known.filter(|_| self.freshness == Freshness::Plain) {
            Some(schema) => Ok(schema),
            None => Ok(self.ask_node(&[], self.freshness, None).await?.schema),
        }
    }

    /// Reads the sets with these keys, all as of one moment. `keys` must not be empty.
    pub async fn sets(&self, keys: &[Bytes]) -> Result<Sets> {
        limits::check_read_keys(keys.len())?;
        if keys.len() == 1 {
            return self.ask_owner(keys, None).await;
        }
        let mut places = BTreeMap::<_, Vec<usize>>::new();
        let routes = self.cluster.routes.load_full();
        for (place, key) in keys.iter().enumerate() {
            let owner = routing::owner(routing::hash(key), &routes).map(|(node, _)| *node);
            places.entry(owner).or_default().push(place);
        }
        let keys_at = |places: &Vec<usize>| places.iter().map(|&at| keys[at].clone()).collect();
        let shares: Vec<Vec<Bytes>> = places.values().map(keys_at).collect();

        let (mut at_least, mut source) = (None, Source::Near);
        for _ in 0..ROUNDS {
            let parts =
                try_join_all(shares.iter().map(|keys| self.ask_owner(keys, at_least))).await?;
            source = parts.iter().map(|part| part.source).fold(source, Ord::max);
            let spans = || parts.iter().map(|part| part.span);
            let span = spans().reduce(|a, b| a?.shared_with(b?)).flatten();
            if parts.len() == 1 || span.is_some() || planted!(SkipSpanCheck) {
                let (schema, mut rows) = (parts[0].schema.clone(), vec![Vec::new(); keys.len()]);
                let found = parts.into_iter().flat_map(|part| part.rows);
                places.values().flatten().zip(found).for_each(|(&place, set)| rows[place] = set);
                return Ok(Sets { schema, rows, source, span });
            }
            // An owner that asked the origin holds its sets a moment later. One that is behind
            // the others catches up in a moment too.
            let starts = spans().flatten().map(|span| span.through.at(span.since));
            at_least = Some(starts.max().unwrap_or_default());
        }
        self.ask_node(keys, Freshness::Origin, None).await
    }

    /// Asks for sets that have one owner. The near cache is tried unless a position is named.
    async fn ask_owner(&self, keys: &[Bytes], at_least: Option<Position>) -> Result<Sets> {
        if self.freshness == Freshness::Plain
            && at_least.is_none()
            && self.cluster.options.near_cache_bytes > 0
            && let Some((_, link)) =
                routing::owner(routing::hash(&keys[0]), &self.cluster.routes.load())
            && let Some(sets) = link.near.sets(&self.subject.table, &self.subject.columns, keys)
            && sets.span.map(|span| span.through) >= self.at_least
        {
            return Ok(sets);
        }
        self.ask_node(keys, self.freshness, at_least.max(self.at_least)).await
    }

    async fn ask_node(
        &self,
        keys: &[Bytes],
        freshness: Freshness,
        at_least: Option<Position>,
    ) -> Result<Sets> {
        let request = || {
            let read = pb::ReadRequest {
                table: self.subject.table.as_str().to_owned(),
                keys: keys.to_vec(),
                columns: self.subject.columns.clone(),
                freshness: freshness.into(),
                keep: self.cluster.options.near_cache_bytes > 0,
                at_least: at_least.map(Into::into),
            };
            (pb::call::Request::Read(read), Some(self.subject.clone()))
        };
        let hash = keys.first().map_or(0, |key| routing::hash(key));
        match self.cluster.call(hash, self.deadline, request).await? {
            Reply::Read(schema, reply) if reply.sets.len() == keys.len() => {
                let span = reply.through.map(|at| Span { since: reply.since, through: at.into() });
                let rows = |set: pb::Set| set.rows.iter().map(|row| Row::trusted(row)).collect();
                let source = span.map_or(Source::Origin, |_| Source::Node);
                Ok(Sets { schema, rows: reply.sets.into_iter().map(rows).collect(), source, span })
            }
            _ => Err(unexpected()),
        }
    }
}
