//! A read that was not a plain hit: a miss, a strict read, or a key in another spelling.

use std::sync::Arc;
use std::time::Duration;

use rowhouse_origin::Lookup;
use rowhouse_proto::pb::Freshness;
use rowhouse_proto::{Key, Result, Row, Schema, TableName, limits, pb};
use tokio::time::{Instant, timeout_at};

use crate::context::Context;
use crate::holder::{Session, Taker};
use crate::{loads, schemas, spread};

/// How long a read waits for a mark before it asks the origin instead.
pub(crate) const MARK_WAIT: Duration = Duration::from_millis(250);

pub(crate) struct Read {
    pub context: Arc<Context>,
    pub session: Arc<Session>,
    pub id: u64,
    pub request: pb::ReadRequest,
}

impl Read {
    /// Replies to the session, unless it fails.
    pub async fn run(self) -> Result<()> {
        let context = &self.context;
        let name = TableName::parse(&self.request.table)?;
        limits::check_read_keys(self.request.keys.len())?;
        if self.request.keys.is_empty() {
            let schema = match self.request.freshness() {
                Freshness::Plain => schemas::current(context, &name).await?,
                _ => schemas::fresh(context, &name).await?,
            };
            return self.session.answer_from_origin(self.id, &schema, Vec::new());
        }
        let use_memory = match self.request.freshness() {
            Freshness::Plain => true,
            Freshness::Strict if rowhouse_proto::switched_off!(StrictMark) => true,
            Freshness::Strict => {
                context.holder.is_leased() && context.asks.fresh_mark(MARK_WAIT).await
            }
            Freshness::Origin => false,
        };
        let schema = match self.request.freshness() {
            Freshness::Strict if !use_memory => schemas::fresh(context, &name).await?,
            _ => schemas::current(context, &name).await?,
        };
        match self.answer(schema.clone(), use_memory).await {
            Err(error) if schemas::may_be_outdated(error.kind()) => {
                match schemas::fresh(context, &name).await? {
                    fresh if fresh == schema => Err(error),
                    fresh => self.answer(fresh, false).await,
                }
            }
            result => result,
        }
    }

    async fn answer(&self, schema: Arc<Schema>, use_memory: bool) -> Result<()> {
        let Self { context, session, id, request } = self;
        let columns = schema.indexes_of(&request.columns)?;
        let key = |key: &bytes::Bytes| schema.key_from(&columns, Row::checked(key)?.values());
        let keys = request.keys.iter().map(key).collect::<Result<_>>()?;
        let lookup = Lookup { schema: schema.clone(), columns, keys };
        if use_memory && self.answer_from_memory(&lookup).await {
            context.metrics.library.hits.inc();
            return Ok(());
        }
        context.metrics.library.misses.inc();
        session.check_room()?;
        let taker = request.keep.then(|| Taker {
            session: session.clone(),
            columns: request.columns.clone(),
            keys: lookup.keys.clone(),
        });
        let sets = loads::load(context, lookup.clone(), taker).await?;
        spread::loaded(context, &lookup);
        session.answer_from_origin(*id, &schema, sets)
    }

    /// A load that is already under way began too early to answer this read, but once the holder
    /// has kept its result, that can.
    async fn answer_from_memory(&self, lookup: &Lookup) -> bool {
        let holder = &self.context.holder;
        let request = pb::ReadRequest {
            table: lookup.schema.name.as_str().to_owned(),
            keys: lookup.keys.iter().map(Key::to_bytes).collect(),
            columns: self.request.columns.clone(),
            ..self.request
        };
        let (mut changed, deadline) = (holder.changed.subscribe(), Instant::now() + MARK_WAIT);
        loop {
            let will_answer = holder.will_answer(lookup, request.at_least);
            if holder.answer(&self.session, self.id, &request) {
                return true;
            }
            if !will_answer {
                return false;
            }
            self.context.asks.now();
            if timeout_at(deadline, changed.changed()).await.is_err() {
                return false;
            }
        }
    }
}
