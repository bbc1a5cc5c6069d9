//! Reads and writes of one table.

use std::cell::Cell;

use bytes::Bytes;
use rowhouse_proto::pb;
use rowhouse_proto::pb::{Action, Freshness};
use rowhouse_types::{ErrorKind, Result, RowBuilder, TableName, routing};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout_at};

use crate::link::{SILENCE_MAX, Subject};
use crate::read::Read;
use crate::read_batches::BatchedRead;
use crate::{
    Answer, Client, IntoKey, IntoRecord, Position, Query, Record, Row, Source, Warmed, Watch, bulk,
    commit, key, query, record,
};

/// A handle for one table, from [`Client::table`]. Clones are cheap.
///
/// Once a write through any client has returned, no read that starts later sees older data. A
/// change made straight in the database shows within the cluster's `max_staleness`.
#[derive(Debug, Clone)]
pub struct Table {
    client: Client,
    name: TableName,
    freshness: Freshness,
}

enum Look {
    Near(Option<Row>),
    Far(Option<BatchedRead>),
}

impl Table {
    pub(crate) fn new(client: Client, name: TableName) -> Self {
        Self { client, name, freshness: Freshness::Plain }
    }

    /// The table's name with its schema, such as `public.track`.
    pub fn name(&self) -> &str {
        self.name.as_str()
    }

    /// A handle whose reads see every commit made before they start, even straight in the
    /// database. Each costs a round trip to the origin, which concurrent ones share.
    #[must_use]
    pub fn strict(&self) -> Self {
        Self { freshness: Freshness::Strict, ..self.clone() }
    }

    /// The row with this primary key, if there is one.
    ///
    /// ```no_run
    /// # async fn example(client: rowhouse_client::Client) -> rowhouse_client::Result<()> {
    /// if let Some(row) = client.table("playlist_track")?.get((1, 3402)).await? {
    ///     println!("{:?}", row.get("track_id"));
    /// }
    /// # Ok(())
    /// # }
    /// ```
    #[inline]
    pub async fn get(&self, key: impl IntoKey) -> Result<Option<Row>> {
        self.get_sourced(key).await.map(|answer| answer.value)
    }

    /// As [`Table::get`], and says who answered.
    #[inline]
    pub async fn get_sourced(&self, key: impl IntoKey) -> Result<Answer<Option<Row>>> {
        // A loop of hits must yield now and then, or it would starve the tasks that confirm
        // updates, and so delay other clients' writes.
        if is_time_to_yield() {
            tokio::task::coop::consume_budget().await;
        }
        let (mut encoded, mut hash) = (RowBuilder::default(), 0);
        key.push_values(|value| {
            encoded.push(value);
            hash = routing::hash_next(hash, value);
        });
        let batched = match self.look(encoded.as_bytes(), hash) {
            Look::Near(value) => return Ok(Answer { value, source: Source::Near }),
            Look::Far(batched) => batched,
        };
        let deadline = self.client.deadline();
        if let Some(batched) = batched
            && let Some(value) = self.await_batch(batched, deadline).await
        {
            return Ok(Answer { value, source: Source::Node });
        }
        // Boxed, so that no hit pays for the size of a miss's future.
        Box::pin(self.read_row(Bytes::copy_from_slice(encoded.as_bytes()), deadline)).await
    }

    /// As [`Table::get`], then [`Row::decode`].
    pub async fn get_as<T: DeserializeOwned>(&self, key: impl IntoKey) -> Result<Option<T>> {
        self.get(key).await?.map(|row| row.decode()).transpose()
    }

    /// The rows with these keys, in the same order, all as the database held them at one moment.
    /// It takes 10,000 keys at most.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item: IntoKey>,
    ) -> Result<Vec<Option<Row>>> {
        Ok(self.get_many_sourced(keys).await?.value)
    }

    /// As [`Table::get_many`], and says who answered.
    pub async fn get_many_sourced(
        &self,
        keys: impl IntoIterator<Item: IntoKey>,
    ) -> Result<Answer<Vec<Option<Row>>>> {
        let keys: Vec<Bytes> = keys.into_iter().map(|key| key::encode(&key)).collect();
        if keys.is_empty() {
            return Ok(Answer { value: Vec::new(), source: Source::Near });
        }
        let sets = self.read(Vec::new()).sets(&keys).await?;
        let row = |mut set: Vec<_>| set.pop().map(|cells| Row::new(sets.schema.clone(), cells));
        Ok(Answer { value: sets.rows.into_iter().map(row).collect(), source: sets.source })
    }

    /// Every row that the query matches, as the database held them at one moment. The whole set
    /// is cached, and stays so as rows join, change and leave it. One over 8 MiB is streamed from
    /// the database each time.
    ///
    /// ```no_run
    /// # async fn example(client: rowhouse_client::Client) -> rowhouse_client::Result<()> {
    /// let tracks = client.table("track")?.get_all(("album_id", 1)).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn get_all(&self, query: impl Into<Query>) -> Result<Vec<Row>> {
        Ok(self.get_all_sourced(query).await?.value)
    }

    /// As [`Table::get_all`], and says who answered.
    pub async fn get_all_sourced(&self, query: impl Into<Query>) -> Result<Answer<Vec<Row>>> {
        let query = query.into();
        let (columns, values) = query.set()?;
        let (schema, rows, source) =
            match self.read(columns.clone()).sets(std::slice::from_ref(&values)).await {
                Ok(mut sets) => (sets.schema, sets.rows.remove(0), sets.source),
                Err(error) if error.kind() == ErrorKind::TooLarge => {
                    let (schema, rows) =
                        bulk::scan(&self.client, &self.name, columns, values).await?;
                    (schema, rows, Source::Origin)
                }
                Err(error) => return Err(error),
            };
        Ok(Answer { value: query.arrange(&schema, rows)?, source })
    }

    /// Loads every row into the nodes' memory, or as many as fit, and reports as it goes.
    pub async fn warm(&self, progress: impl FnMut(Warmed)) -> Result<Warmed> {
        bulk::warm(&self.client, &self.name, progress).await
    }

    /// Inserts a row. It fails with [`ErrorKind::Rejected`] if the key
    /// is taken.
    pub async fn insert(&self, row: impl IntoRecord) -> Result<()> {
        self.write(row.into_record()?.into_write(&self.name, Action::Insert)).await.map(drop)
    }

    /// Inserts a row, or replaces the one with its key. Columns that are left out take their
    /// defaults, and values for generated columns are ignored.
    pub async fn put(&self, row: impl IntoRecord) -> Result<()> {
        self.write(row.into_record()?.into_write(&self.name, Action::Put)).await.map(drop)
    }

    /// Changes some columns of a row, given those and its key. It fails with
    /// [`ErrorKind::NotFound`] if there is no such row.
    pub async fn update(&self, columns: impl IntoRecord) -> Result<()> {
        self.write(columns.into_record()?.into_write(&self.name, Action::Update)).await.map(drop)
    }

    /// Removes the row with this key, and says whether there was one.
    pub async fn remove(&self, key: impl IntoKey) -> Result<bool> {
        Ok(self.write(record::removal(&self.name, Vec::new(), key::encode(&key))).await? > 0)
    }

    /// Removes the rows whose columns equal those of `filter`, and returns how many there were.
    pub async fn remove_all(&self, filter: Record) -> Result<u64> {
        let (columns, values) = query::set_of(&filter)?;
        self.write(record::removal(&self.name, columns, values)).await
    }

    /// Follows the table's changes from now on, whoever makes them.
    ///
    /// ```no_run
    /// # async fn example(client: rowhouse_client::Client) -> rowhouse_client::Result<()> {
    /// let mut watch = client.table("track")?.watch().await?;
    /// loop {
    ///     println!("{:?}", watch.next().await?);
    /// }
    /// # }
    /// ```
    pub async fn watch(&self) -> Result<Watch> {
        Watch::start(self.client.clone(), self.name.clone(), None).await
    }

    /// Follows the table's changes from just after a position that an earlier watch gave.
    pub async fn watch_after(&self, position: Position) -> Result<Watch> {
        Watch::start(self.client.clone(), self.name.clone(), Some(position)).await
    }

    /// Drops every copy of one row, on all nodes and clients. The table is untouched.
    pub async fn invalidate(&self, key: impl IntoKey) -> Result<()> {
        self.drop_copies(Some(key::encode(&key))).await
    }

    /// Drops every copy of every row, on all nodes and clients. The table is untouched.
    pub async fn invalidate_all(&self) -> Result<()> {
        self.drop_copies(None).await
    }

    /// The whole of the hit path.
    #[inline]
    fn look(&self, key: &[u8], hash: u64) -> Look {
        let cluster = self.client.cluster();
        match routing::owner(hash, &cluster.routes.load()) {
            Some((_, link)) if self.freshness == Freshness::Plain => {
                match cluster.options.near_cache_bytes {
                    0 => Look::Far(link.read_in_batch(&self.name, key)),
                    _ => link.near.row(&self.name, key).map_or(Look::Far(None), Look::Near),
                }
            }
            _ => Look::Far(None),
        }
    }

    /// Waits for a batched read. A node that leaves one unanswered loses its link, so a caller who is
    /// patient enough needs no timer of its own.
    #[inline]
    async fn await_batch(&self, batched: BatchedRead, deadline: Instant) -> Option<Option<Row>> {
        match self.client.timeout() >= 2 * SILENCE_MAX {
            true => batched.await.ok(),
            false => Box::pin(timeout_at(deadline, batched)).await.ok()?.ok(),
        }
    }

    async fn read_row(&self, key: Bytes, deadline: Instant) -> Result<Answer<Option<Row>>> {
        let mut sets = Read { deadline, ..self.read(Vec::new()) }.sets(&[key]).await?;
        let cells = sets.rows.pop().and_then(|mut set| set.pop());
        Ok(Answer { value: cells.map(|cells| Row::new(sets.schema, cells)), source: sets.source })
    }

    fn read(&self, columns: Vec<String>) -> Read<'_> {
        Read::new(&self.client, Subject { table: self.name.clone(), columns }, self.freshness)
    }

    async fn write(&self, write: pb::Write) -> Result<u64> {
        let request = pb::CommitRequest { writes: vec![write], ..Default::default() };
        commit::commit(self.client.cluster(), request, None, self.client.deadline()).await
    }

    async fn drop_copies(&self, key: Option<Bytes>) -> Result<()> {
        let request = pb::InvalidateRequest { table: self.name().to_owned(), key };
        self.client.call(pb::call::Request::Invalidate(request)).await.map(drop)
    }
}

/// True at every eighth call. Tokio's budget is 128, so a loop yields after about 1,000 hits.
#[inline]
fn is_time_to_yield() -> bool {
    thread_local!(static CALLS: Cell<u8> = const { Cell::new(0) });
    CALLS.replace(CALLS.get().wrapping_add(1)).is_multiple_of(8)
}
