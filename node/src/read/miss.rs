//! A read that was not a plain hit: a miss, a strict read, or a key in another spelling.

use std::sync::Arc;

use rowhouse_origin::{Coverage, Lookup};
use rowhouse_proto::pb;
use rowhouse_proto::pb::Freshness;
use rowhouse_types::{Key, Result, Row, Schema, TableName, limits};
use tokio::time::{Instant, timeout_at};

use super::{Copies, Loads};
use crate::cache::holder::{ClientStream, NearFill};
use crate::cache::{Cache, MARK_WAIT, Schemas, may_be_outdated};
use crate::metrics::{Cause, Metrics};

pub(crate) struct Misses {
    pub cache: Arc<Cache>,
    pub schemas: Arc<Schemas>,
    pub loads: Arc<Loads>,
    pub copies: Arc<Copies>,
    pub metrics: Arc<Metrics>,
}

/// One call of one client.
pub(crate) struct Read<'a> {
    pub client: &'a Arc<ClientStream>,
    pub id: u64,
    pub request: pb::ReadRequest,
}

impl Misses {
    /// Sends the reply to the client, unless it fails.
    pub async fn read(&self, read: Read<'_>) -> Result<()> {
        let name = TableName::parse(&read.request.table)?;
        limits::check_read_keys(read.request.keys.len())?;
        if read.request.keys.is_empty() {
            let schema = match read.request.freshness() {
                Freshness::Plain => self.schemas.current(&name).await?,
                _ => self.schemas.fresh(&name).await?,
            };
            return read.client.answer_from_origin(read.id, &schema, Vec::new());
        }
        let use_memory = match read.request.freshness() {
            Freshness::Plain => true,
            Freshness::Strict if rowhouse_types::switched_off!(StrictMark) => true,
            Freshness::Strict => {
                self.cache.holder.is_leased() && self.cache.marks.fresh_mark(MARK_WAIT).await
            }
            Freshness::Origin => false,
        };
        let schema = match read.request.freshness() {
            Freshness::Strict if !use_memory => self.schemas.fresh(&name).await?,
            _ => self.schemas.current(&name).await?,
        };
        match self.answer(&read, schema.clone(), use_memory).await {
            Err(error) if may_be_outdated(error.kind()) => match self.schemas.fresh(&name).await? {
                fresh if fresh == schema => Err(error),
                fresh => self.answer(&read, fresh, false).await,
            },
            result => result,
        }
    }

    async fn answer(&self, read: &Read<'_>, schema: Arc<Schema>, use_memory: bool) -> Result<()> {
        let Read { client, id, request } = read;
        let columns = schema.indexes_of(&request.columns)?;
        let key = |key: &bytes::Bytes| schema.key_from(&columns, Row::checked(key)?.values());
        let keys = request.keys.iter().map(key).collect::<Result<_>>()?;
        let lookup = Lookup { schema: schema.clone(), columns, keys };
        if use_memory && self.answer_from_memory(read, &lookup).await {
            self.metrics.library.hits.inc();
            self.metrics.reads.count_library_hits(schema.name.as_str(), 1);
            return Ok(());
        }
        self.metrics.library.misses.inc();
        let cause = match request.freshness() {
            Freshness::Origin => Cause::Uncacheable,
            _ if use_memory => self.cache.holder.cause_of_miss(&lookup),
            _ => Cause::Unready,
        };
        client.check_room()?;
        let near_fill = request.keep.then(|| NearFill {
            client: Arc::clone(client),
            columns: request.columns.clone(),
            keys: lookup.keys.clone(),
        });
        let sets = self.loads.load(lookup.clone(), near_fill).await?;
        self.metrics.reads.count_library_miss(&schema.name, &cause);
        self.copies.note_loaded(&lookup);
        client.answer_from_origin(*id, &schema, sets)
    }

    /// Answers from memory, if need be after waiting for a load that is already under way. That
    /// load's own result will not do, since it may have begun before a write that this read must
    /// see. But once the holder has kept it, it has been brought up to date.
    async fn answer_from_memory(&self, read: &Read<'_>, lookup: &Lookup) -> bool {
        let holder = &self.cache.holder;
        let request = pb::ReadRequest {
            table: lookup.schema.name.as_str().to_owned(),
            keys: lookup.keys.iter().map(Key::to_bytes).collect(),
            columns: read.request.columns.clone(),
            ..read.request
        };
        let (mut changed, deadline) = (holder.changed.subscribe(), Instant::now() + MARK_WAIT);
        loop {
            let will_answer = holder.will_answer(lookup, request.at_least);
            if holder.answer(read.client, read.id, &request) {
                return true;
            }
            if !will_answer {
                return false;
            }
            self.cache.marks.request_now(Coverage::Rows);
            if timeout_at(deadline, changed.changed()).await.is_err() {
                return false;
            }
        }
    }
}
