//! The query worker: picks a query's plan when it is run.
//!
//! The *local* plan evaluates it over one holder's sets at one mark: this node's, or else
//! another's. The *mixed* plan first loads the few sets that are missing. With neither, the caller
//! runs the *remote* plan, which is the whole query at the origin.

use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use rowhouse_origin::Lookup;
use rowhouse_sql::{Missing, Unsure};
use rowhouse_store::groups::Named;
use rowhouse_types::clock::Time;
use rowhouse_types::{NodeId, Row};
use tokio::time::timeout;

use super::{CacheGroups, NOTES_MAX, REFUSAL_LIFE};
use crate::cache::MARK_WAIT;
use crate::rpc::{BoundQuery, NodeRequest};

/// A query that names no control value is put to this many other nodes at most.
const NODES_MAX: usize = 8;
/// How long another node is given. It may spend [`MARK_WAIT`] of that on a mixed plan.
const NODE_WAIT: Duration = Duration::from_millis(400);

/// What came of a query on this node.
pub(crate) struct Attempt {
    pub found: Found,
    named: Vec<Named>,
    /// Whether every value that it names is held here, with all that it reaches.
    is_filled: bool,
    anchored: usize,
}

pub(crate) enum Found {
    Rows(Vec<Row>),
    Missing(Missing),
    Unsure(Unsure),
}

impl Attempt {
    /// The sets that a query of one table lacks, unless a group will load them.
    pub fn lookup(&self, request: &BoundQuery) -> Option<Lookup> {
        let Found::Missing(Missing { schema, columns, keys, .. }) = &self.found else {
            return None;
        };
        let lookup =
            || Lookup { schema: schema.clone(), columns: columns.clone(), keys: keys.clone() };
        (request.query.tables.len() == 1 && self.named.is_empty()).then(lookup)
    }
}

impl CacheGroups {
    /// The local plan on this node. A value that the query names is noted, unless it has yet to be
    /// looked for with [`CacheGroups::seek`].
    pub fn attempt(&self, request: &BoundQuery) -> Attempt {
        let attempt = self.evaluate(request);
        if !attempt.is_filled && !matches!(attempt.found, Found::Missing(_)) {
            self.note_named(attempt.named.clone());
        }
        attempt
    }

    /// After an attempt that lacked sets: the mixed plan here, or either plan on another node.
    pub async fn seek(&self, request: BoundQuery, attempt: Attempt) -> Option<Vec<Row>> {
        let (named, others) = (attempt.named.clone(), self.others(&attempt));
        let answer = match self.complete(&request, attempt).await {
            None => self.first_answer(others, &NodeRequest::Evaluate(Box::new(request))).await,
            answer => answer,
        };
        if answer.as_ref().is_none_or(|(_, is_filled)| !is_filled) {
            self.note_named(named);
        }
        answer.map(|(rows, _)| rows)
    }

    /// Answers another node's query, and says whether the values that it names are all held here.
    pub async fn serve(&self, request: &BoundQuery) -> Option<(Vec<Row>, bool)> {
        self.cache.is_fresh_enough(request.max_staleness).await.then_some(())?;
        self.complete(request, self.evaluate(request)).await
    }

    /// Where a query would be answered from, and how. It loads nothing and counts nothing. With
    /// `is_first_node` it is put to the other nodes too.
    pub async fn explain(&self, request: &BoundQuery, is_first_node: bool) -> (String, String) {
        let (query, at) = (&request.query, self.cluster.address);
        let probed = self.cache.holder.with_memory(&query.tables, &request.versions, |memory| {
            let (named, probe) = (query.named(memory), query.probe(memory));
            let is_filled = named.iter().all(|value| memory.groups.is_filled(value));
            let state = |value: &Named| match memory.groups.is_filled(value) {
                true => {
                    format!("probe: {} = {} is in group {}; ", value.column, value.key, value.group)
                }
                false => format!(
                    "probe: {} = {} is not filled in group {}; ",
                    value.column, value.key, value.group
                ),
            };
            let probes: String = named.iter().map(state).collect();
            (
                probe.map(|probe| (probe.describe(query, memory), probe.rows)),
                probes,
                named,
                is_filled,
            )
        });
        let Some((probed, probes, named, is_filled)) = probed else {
            return (
                "origin".into(),
                "its tables are being adopted, or the node has no lease".into(),
            );
        };
        let (source, steps) = match probed {
            Err(unsure) => return ("origin".into(), format!("{probes}{unsure}")),
            Ok((steps, Ok(joined))) => match query.arrange(joined) {
                Ok(_) => ("group", steps),
                Err(unsure) => ("origin", format!("{steps}; but {unsure}")),
            },
            Ok((steps, Err(missing))) if is_filled && self.may_load(&missing) => ("mixed", steps),
            Ok((steps, Err(missing))) => {
                let attempt =
                    Attempt { found: Found::Missing(missing), named, is_filled, anchored: 0 };
                let question = NodeRequest::Explain(Box::new(request.clone()));
                if is_first_node
                    && let Some(answer) = self.first_answer(self.others(&attempt), &question).await
                {
                    return answer;
                }
                ("origin", steps)
            }
        };
        (source.into(), format!("on {at}, {probes}{steps}"))
    }

    fn evaluate(&self, BoundQuery { query, versions, .. }: &BoundQuery) -> Attempt {
        let probed = self.cache.holder.with_memory(&query.tables, versions, |memory| {
            let named =
                if memory.groups.parts().is_empty() { Vec::new() } else { query.named(memory) };
            let is_filled = named.iter().all(|value| memory.groups.is_filled(value));
            (query.probe(memory), named, is_filled, memory.groups.generation())
        });
        let (probe, named, is_filled, generation) =
            probed.unwrap_or((Err("the node has no lease"), Vec::new(), true, 0));
        let anchored = probe.as_ref().map_or(0, |probe| probe.anchored());
        let found = probe.and_then(|probe| match probe.rows {
            Err(missing) => Ok(Found::Missing(missing)),
            Ok(joined) => {
                let rows = query.arrange(joined)?;
                if !probe.entries.is_empty() {
                    let hits = &mut self.notes.lock().hits;
                    hits.extend((hits.len() < NOTES_MAX).then_some((generation, probe.entries)));
                }
                Ok(Found::Rows(rows))
            }
        });
        Attempt { found: found.unwrap_or_else(Found::Unsure), named, is_filled, anchored }
    }

    /// The mixed plan, for as long as it is the cheaper. While a value is being filled it is not.
    async fn complete(
        &self,
        request: &BoundQuery,
        mut attempt: Attempt,
    ) -> Option<(Vec<Row>, bool)> {
        let work = async {
            loop {
                let Missing { schema, columns, keys, .. } = match attempt.found {
                    Found::Rows(rows) => return Some((rows, attempt.is_filled)),
                    Found::Missing(missing) if attempt.is_filled && self.may_load(&missing) => {
                        missing
                    }
                    _ => return None,
                };
                let (name, before) = ((schema.name.clone(), columns.clone()), attempt.anchored);
                let loaded = self.loads.load(Lookup { schema, columns, keys }, None).await;
                self.cache.marks.full_mark(MARK_WAIT).await.then_some(())?;
                attempt = self.evaluate(request);
                if loaded.is_err()
                    || matches!(attempt.found, Found::Missing(_)) && attempt.anchored <= before
                {
                    self.unfit.lock().insert(name, Time::now() + REFUSAL_LIFE);
                    return None;
                }
            }
        };
        timeout(MARK_WAIT, work).await.ok()?
    }

    fn may_load(&self, missing: &Missing) -> bool {
        let unfit = self.unfit.lock();
        let until = unfit.get(&(missing.schema.name.clone(), missing.columns.clone()));
        missing.is_cheaper && until.is_none_or(|until| *until <= Time::now())
    }

    /// The other nodes that may hold what a query lacks here.
    fn others(&self, attempt: &Attempt) -> Vec<NodeId> {
        let Found::Missing(missing) = &attempt.found else { return Vec::new() };
        let mut nodes = match (attempt.named.first(), missing.keys.first()) {
            (Some(value), _) => self.cluster.owners().of(&value.key, 1),
            (None, Some(key)) => self.cluster.owners().of(key, NODES_MAX),
            (None, None) => Vec::new(),
        };
        nodes.retain(|node| *node != self.cluster.me());
        nodes
    }

    /// The first answer that any of the nodes has.
    async fn first_answer<T: serde::de::DeserializeOwned>(
        &self,
        nodes: Vec<NodeId>,
        request: &NodeRequest,
    ) -> Option<T> {
        let call = |node| self.cluster.call::<Option<T>>(node, request, NODE_WAIT);
        let mut answers: FuturesUnordered<_> = nodes.into_iter().map(call).collect();
        loop {
            if let Ok(answer @ Some(_)) = answers.next().await? {
                return answer;
            }
        }
    }

    fn note_named(&self, values: Vec<Named>) {
        let named = &mut self.notes.lock().named;
        if !values.is_empty() && named.len() < NOTES_MAX && named.insert(values) {
            self.cache.holder.groups_changed.notify_one();
        }
    }
}
