//! Turns one opening of the change stream into marks, and adopts tables as they are wanted.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use rowhouse_origin::{Batch, ChangeStream, Followed, Opened};
use rowhouse_proto::{
    Adoption, Cursor, ErrorKind, Position, Result, TableName, invariant, planted, point,
};
use rowhouse_raft::catalog::{Caching, FeedCommand, Table};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use super::Feed;
use super::followers::{Asks, News};
use super::scribe::Scribe;
use crate::loaders;
use crate::marks::CachedTable;

const REGISTER_WAIT: Duration = Duration::from_secs(5);

/// The most tables that are adopted at once. Each uses one of the connections that loads need.
const ADOPTIONS_MAX: usize = 4;

/// The ask for a write comes just behind its changes. While asks are this close together, changes
/// wait a moment for one, so that the origin has one mark to vouch for and not two.
const BUSY_ASKS: Duration = Duration::from_millis(20);
const ASK_WAIT: Duration = Duration::from_millis(1);

/// A stream that fails this often at one place is given up for a new epoch.
const OPENINGS_MAX: u32 = 8;

struct Reader<'a> {
    feed: &'a Feed,
    scribe: &'a Scribe,
    stream: Box<dyn ChangeStream>,
    position: Position,
    followed: Followed,
    /// The version of the catalog's settings that `followed` reflects.
    settings: u64,
    /// The tables whose adoption is under way, and the tasks that carry it out.
    adopting: BTreeSet<TableName>,
    adoptions: FuturesUnordered<BoxFuture<'static, (TableName, u64, Result<Adoption>)>>,
    turns: std::sync::Arc<Semaphore>,
}

/// How many times in a row the stream has been opened at one cursor.
#[derive(Default)]
pub(super) struct Stuck {
    cursor: Cursor,
    openings: u32,
}

/// Opens the stream and reads it until it fails.
pub(super) async fn read(feed: &Feed, stuck: &mut Stuck) -> Result<Infallible> {
    // Opening ends the other reader's connection, which a deposed feed must not keep doing.
    feed.confirm_leadership().await?;
    let (context, catalog) = (&feed.context, feed.context.groups.catalog());
    let resume = catalog.state().cursor.clone();
    let resume = resume.filter(|cursor| *cursor != stuck.cursor || stuck.openings < OPENINGS_MAX);
    let Opened { stream, cursor } =
        context.origin.stream(context.identity.cluster, resume.as_ref()).await?;
    point!(FeedOpened);
    if resume.as_ref() != Some(&cursor) && !(resume.is_some() && planted!(SkipEpoch)) {
        feed.record(FeedCommand::Epoch(cursor.clone())).await?;
        if catalog.state().epoch > 1 {
            tracing::warn!(
                "the origin has restarted or lost its stream; dropping every cached row"
            );
        }
    }

    let openings = if cursor == stuck.cursor && resume.is_some() { stuck.openings + 1 } else { 1 };
    *stuck = Stuck { cursor: cursor.clone(), openings };

    let position = Position { epoch: catalog.state().epoch, offset: cursor.offset };
    let scribe = Scribe::new(position, cursor);
    let (followed, adopting, adoptions) = Default::default();
    let turns = Semaphore::new(ADOPTIONS_MAX).into();
    let mut reader = Reader {
        feed,
        scribe: &scribe,
        stream,
        position,
        followed,
        settings: 0,
        adopting,
        adoptions,
        turns,
    };
    let news = News { tables: Some(reader.follow_catalog()), changes: None };
    feed.followers.publish(position, news, &Asks::new());
    reader.start_adopting_all();
    tokio::select! {
        biased;
        failure = reader.run() => failure,
        failure = scribe.run(feed) => failure,
    }
}

impl Reader<'_> {
    async fn run(&mut self) -> Result<Infallible> {
        let (followers, mut busy_until) = (&self.feed.followers, Instant::now());
        loop {
            followers.take_wanted().into_iter().for_each(|name| self.start_adopting(name));
            let is_adopted = tokio::select! {
                biased;
                Some((name, settings, adoption)) = self.adoptions.next() => self.finish_adopting(name, settings, adoption).await?,
                () = followers.work.notified() => false,
                ready = self.stream.ready() => {
                    ready?;
                    if Instant::now() < busy_until {
                        drop(timeout(ASK_WAIT, followers.work.notified()).await);
                    }
                    false
                }
            };
            let asks = followers.take_asks();
            if !asks.is_empty() {
                busy_until = Instant::now() + BUSY_ASKS;
            }
            if let Err(error) = self.mark(&asks, is_adopted).await {
                followers.return_asks(asks);
                return Err(error);
            }
            self.stream.forget(self.scribe.checkpoint()).await?;
        }
    }

    /// Reads a batch and publishes it. The asks are answered if it is fresh for them, and a quorum
    /// has confirmed, since they came, that this node leads.
    async fn mark(&mut self, asks: &Asks, is_adopted: bool) -> Result<()> {
        let is_asked = !asks.is_empty();
        let leads = async {
            is_asked
                && (rowhouse_proto::switched_off!(QuorumCheck)
                    || self.feed.confirm_leadership().await.is_ok())
        };
        // A new adoption takes effect at an offset that only a barrier is sure to pass.
        let (batch, leads) =
            tokio::join!(self.stream.read(&self.followed, is_asked || is_adopted), leads);
        let Batch { mut changes, cursor, fresh, outdated } = batch?;
        point!(FeedRead);
        invariant!(cursor.offset >= self.position.offset, "the stream has gone backwards");
        let outdated =
            if rowhouse_proto::switched_off!(DefinitionCheck) { vec![] } else { outdated };

        let is_reconfigured =
            self.feed.context.groups.catalog().state().settings.version != self.settings;
        let tables_changed = is_adopted || is_reconfigured || !outdated.is_empty();
        for name in outdated {
            tracing::info!(table = %name, "its definition has changed; dropping its rows");
            self.feed.record(FeedCommand::Suspend(name.clone(), None)).await?;
        }
        let tables = tables_changed.then(|| self.follow_catalog());
        if tables_changed {
            self.start_adopting_all();
        }
        changes.retain(|c| self.followed.get(&c.table).is_some_and(|table| c.offset > table.since));
        self.position = self.position.at(cursor.offset);
        self.scribe.note(&changes, cursor);

        let news = News { tables, changes: Some(changes) };
        self.feed.followers.publish(
            self.position,
            news,
            if fresh && leads { asks } else { const { &Asks::new() } },
        );
        if leads && !fresh {
            self.feed.followers.return_asks(asks.clone());
        }
        Ok(())
    }

    /// Follows the tables that the catalog has as adopted, and describes them for a mark.
    fn follow_catalog(&mut self) -> Vec<CachedTable> {
        self.followed.clear();
        let mut cached = Vec::new();
        let catalog = self.feed.context.groups.catalog().state();
        self.settings = catalog.settings.version;
        for (name, table) in &catalog.tables {
            if let Caching::Adopted { adoption, version, last } = &table.caching {
                let last = self.scribe.follow(&adoption.schema, *version, *last);
                let (schema, version, since) = (adoption.schema.clone(), *version, adoption.since);
                cached.push(CachedTable {
                    fingerprint: adoption.fingerprint,
                    schema,
                    version,
                    since,
                    ttl: catalog.settings.source(name).ttl,
                    last,
                });
                self.followed.insert(name.clone(), adoption.clone());
            }
        }
        cached
    }

    fn start_adopting_all(&mut self) {
        let catalog = self.feed.context.groups.catalog();
        let is_pending = |table: &&Table| table.caching == Caching::Pending;
        let pending: Vec<_> = catalog
            .state()
            .tables
            .iter()
            .filter(|(_, table)| is_pending(table))
            .map(|(name, _)| name.clone())
            .collect();
        pending.into_iter().for_each(|name| self.start_adopting(name));
    }

    fn start_adopting(&mut self, name: TableName) {
        if self.followed.contains_key(&name) || !self.adopting.insert(name.clone()) {
            return;
        }
        // A task of its own, so that it moves on while the reader is waiting for the stream.
        let (context, turns, table) = (self.feed.context.clone(), self.turns.clone(), name.clone());
        let settings = context.groups.catalog().state().settings.version;
        let (mut done, adopted) = tokio::sync::oneshot::channel();
        self.feed.context.tasks.spawn(async move {
            let adopt = async {
                context.register(&table, Instant::now() + REGISTER_WAIT).await?;
                let _turn = turns.acquire().await;
                loaders::adopt(&context, &table).await
            };
            tokio::select! {
                biased;
                () = done.closed() => {}
                adoption = adopt => drop(done.send(adoption)),
            }
        });
        let stopped = |_| Err(rowhouse_proto::error!(Unavailable, "the node is stopping"));
        self.adoptions
            .push(Box::pin(async move { (name, settings, adopted.await.unwrap_or_else(stopped)) }));
    }

    /// Says whether the table is now followed.
    async fn finish_adopting(
        &mut self,
        name: TableName,
        settings: u64,
        adoption: Result<Adoption>,
    ) -> Result<bool> {
        self.adopting.remove(&name);
        let catalog = self.feed.context.groups.catalog();
        let known = catalog.state().tables.get(&name).map(|table| table.caching.clone());
        let is_outdated = catalog.state().settings.version != settings;
        match adoption {
            _ if is_outdated => self.start_adopting(name),
            Ok(mut adoption) if known.is_some() => {
                point!(FeedAdopting);
                // Changes that were read while it was not followed are gone.
                adoption.since = adoption.since.max(self.position.offset);
                self.feed.record(FeedCommand::Adopt(name.clone(), adoption, settings)).await?;
                self.follow_catalog();
                tracing::info!(table = %name, "adopted");
                return Ok(true);
            }
            Err(error) if error.kind() == ErrorKind::UnknownTable => {
                self.feed.record(FeedCommand::Retire(name)).await?;
            }
            Err(error) if known != Some(Caching::Refused(error.to_string())) => {
                tracing::warn!(table = %name, reason = %error, "not cached; its reads go to the origin");
                self.feed.record(FeedCommand::Suspend(name, Some(error.to_string()))).await?;
            }
            _ => {}
        }
        Ok(false)
    }
}
