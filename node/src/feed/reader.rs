//! Turns one opening of the change stream into marks, and adopts tables as nodes come to want them.
//!
//! A mark that comes with leases must really cover every earlier commit. So after the requests have
//! come, the stream is read up to where the origin's log ends. And a Raft quorum confirms that this
//! node still leads, which closes this race:
//!
//! 1. This node is cut off from the others, but not from the origin.
//! 2. The others elect a new feed, which waits out the old leases and then confirms writes.
//! 3. This node goes on renewing leases that the new feed knows nothing of, so a write could be
//!    acknowledged before their holders have it.
//!
//! A write is confirmed with no such round, if the stream is one that has a single reader. The
//! danger there is a lease that a later feed has granted. But this node checks that it leads after
//! it has opened the stream, so any later feed opens it later still, and ends this reader by doing
//! so. A commit that this node has read was therefore made before that, and every such lease covers
//! it.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use rowhouse_origin::{Batch, ChangeStream, Coverage, Followed, Opened, Redefinition};
use rowhouse_raft::catalog::{Caching, FeedCommand, Table};
use rowhouse_types::resolution::{DEFINITIONS, NameHash};
use rowhouse_types::{
    Adoption, Cursor, ErrorKind, Position, Result, TableChanges, TableName, invariant, planted,
    point,
};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::leases::{Input, News, Requests};
use super::log_writer::LogWriter;
use super::run::{FeedRun, RETRY_PAUSE_MIN};
use crate::rpc::marks::CachedTable;

const REGISTER_WAIT: Duration = Duration::from_secs(5);

/// The most tables that are adopted at once. Each uses one of the connections that loads need.
const ADOPTIONS_MAX: usize = 4;

/// While no write waits for them, changes are read at most this often, since each read costs the
/// origin a query.
const READ_PERIOD_MIN: Duration = Duration::from_millis(1);

/// A stream that fails this often at one place is given up for a new epoch.
const OPENINGS_MAX: u32 = 8;

/// An opening that takes longer than this is reported, with what is nearly always the cause.
const OPENING_PATIENCE: Duration = Duration::from_secs(5);
const SLOW_OPENING: &str = "the origin has not opened the stream yet, and makes a replication slot only \
    once the transactions that were then writing have ended; let those finish, or end them";

struct Reader<'a> {
    feed: &'a FeedRun,
    log_writer: &'a LogWriter,
    stream: Box<dyn ChangeStream>,
    position: Position,
    followed: Followed,
    /// The fingerprint of the definitions, if names have been redefined since they were adopted.
    redefined: Option<u64>,
    /// The version of the catalog's settings that `followed` reflects.
    settings: u64,
    /// The tables whose adoption is under way, and the tasks that carry it out.
    adopting: BTreeSet<TableName>,
    adoptions: FuturesUnordered<BoxFuture<'static, Adopted>>,
    adoption_permits: std::sync::Arc<Semaphore>,
}

/// The outcome of a table's adoption, with the version of the settings that it was begun under.
type Adopted = (TableName, u64, Result<Adoption>);

/// What has woken the reader.
enum Event {
    Adoption(Adopted),
    Request,
    Changes,
}

/// How many times in a row the stream has been opened at one cursor.
#[derive(Default)]
pub(super) struct Openings {
    cursor: Cursor,
    count: u32,
}

/// Opens the stream and reads it until it fails.
pub(super) async fn read(feed: &FeedRun, openings: &mut Openings) -> Result<Infallible> {
    // Opening ends the other reader's connection, which a deposed feed must not keep doing.
    feed.confirm_leadership().await?;
    let (cluster, catalog) = (&feed.cluster, feed.cluster.catalog());
    let resume = catalog.state().cursor.clone();
    let resume =
        resume.filter(|cursor| *cursor != openings.cursor || openings.count < OPENINGS_MAX);
    let mut opening = feed.source.origin.stream(cluster.identity.cluster, resume.as_ref());
    let opened = timeout(OPENING_PATIENCE, &mut opening).await;
    if opened.is_err() {
        feed.report(SLOW_OPENING);
    }
    let Opened { stream, cursor } = if let Ok(opened) = opened { opened? } else { opening.await? };
    point!(FeedOpened);
    feed.check_claimed_staleness().await?;
    feed.confirm_leadership().await?;
    if resume.as_ref() != Some(&cursor) && !(resume.is_some() && planted!(SkipEpoch)) {
        feed.record(FeedCommand::Epoch(cursor.clone())).await?;
        if catalog.state().epoch > 1 {
            tracing::warn!(
                "the origin has restarted, or its stream cannot be resumed; dropping every cached row"
            );
        }
    }

    let count = if cursor == openings.cursor && resume.is_some() { openings.count + 1 } else { 1 };
    *openings = Openings { cursor: cursor.clone(), count };

    let position = Position { epoch: catalog.state().epoch, offset: cursor.offset };
    let log_writer = LogWriter::new(position, cursor);
    let (followed, adopting, adoptions) = Default::default();
    let adoption_permits = Semaphore::new(ADOPTIONS_MAX).into();
    let mut reader = Reader {
        feed,
        log_writer: &log_writer,
        stream,
        position,
        followed,
        redefined: None,
        settings: 0,
        adopting,
        adoptions,
        adoption_permits,
    };
    let news =
        News { position, tables: Some(reader.follow_catalog()), changes: None, xids: vec![] };
    feed.links.publish(news, Requests::default());
    reader.start_adopting_all();
    tokio::select! {
        biased;
        failure = reader.run() => failure,
        failure = log_writer.run(feed) => failure,
    }
}

impl Reader<'_> {
    async fn run(&mut self) -> Result<Infallible> {
        let (links, mut last_read, mut arrivals) = (&self.feed.links, Instant::now(), 0);
        loop {
            links.take_wanted_tables().into_iter().for_each(|name| self.start_adopting(name));
            let event = tokio::select! {
                biased;
                Some(finished) = self.adoptions.next() => Event::Adoption(finished),
                () = links.work.notified() => Event::Request,
                ready = self.stream.ready() => ready.map(|()| Event::Changes)?,
            };
            let (mut is_adopted, has_changes) = (false, matches!(event, Event::Changes));
            match event {
                Event::Adoption(finished) => is_adopted = self.finish_adopting(finished).await?,
                Event::Changes if arrivals == links.arrivals() => {
                    drop(timeout_at(last_read + READ_PERIOD_MIN, links.work.notified()).await);
                }
                Event::Request => links.gather_renewals().await,
                Event::Changes => {}
            }
            let requests = links.take_requests();
            if has_changes || is_adopted || !requests.is_empty() {
                (last_read, arrivals) = (Instant::now(), links.arrivals());
                self.mark(requests, is_adopted).await?;
                self.stream.forget(self.log_writer.checkpoint()).await?;
            }
        }
    }

    /// Reads a batch and publishes it. The requests are put back unless its mark answers them.
    async fn mark(&mut self, requests: Requests, is_adopted: bool) -> Result<()> {
        let needs_quorum = requests.coverage == Coverage::All
            || !requests.is_empty() && !self.stream.is_exclusive();
        let leads = async {
            !needs_quorum
                || rowhouse_types::switched_off!(QuorumCheck)
                || self.feed.confirm_leadership().await.is_ok()
        };
        // A table can be used only once the stream has passed the offset at which it was adopted.
        let floor = if is_adopted { Coverage::Rows } else { Coverage::Arrived };
        let read = match requests.coverage.max(floor) {
            Coverage::Arrived => self.stream.read_arrived(&self.followed, &*self.feed.links),
            coverage => self.stream.read(&self.followed, coverage),
        };
        let (batch, leads) = tokio::join!(read, leads);
        let is_answered = leads && batch.as_ref().is_ok_and(|batch| batch.fresh);
        let news = match batch {
            Ok(batch) => self.take_in(batch, is_adopted).await,
            Err(error) => Err(error),
        };
        let answered = match (is_answered && news.is_ok()) || requests.is_empty() {
            true => requests,
            false => {
                self.feed.links.tell(Input::Unanswered(requests));
                Requests::default()
            }
        };
        self.feed.links.publish(news?, answered);
        if !leads {
            sleep(RETRY_PAUSE_MIN).await;
        }
        Ok(())
    }

    /// Moves past a batch, and returns what its mark is to say.
    async fn take_in(&mut self, batch: Batch, is_adopted: bool) -> Result<News> {
        let Batch { mut changes, mut xids, cursor, outdated, redefinition, .. } = batch;
        self.feed.report_recovery();
        self.redefined = redefinition.as_ref().map(|it| it.fingerprint).or(self.redefined);
        point!(FeedRead);
        invariant!(cursor.offset >= self.position.offset, "the stream has gone backwards");
        let outdated =
            if rowhouse_types::switched_off!(DefinitionCheck) { vec![] } else { outdated };

        let is_reconfigured = self.feed.cluster.catalog().state().settings.version != self.settings;
        let tables_changed =
            is_adopted || is_reconfigured || !outdated.is_empty() || redefinition.is_some();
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
        self.log_writer.note(&changes, cursor);
        // No log has these. A holder that misses them finds that the fingerprint has moved.
        if let Some(Redefinition { names, .. }) = redefinition {
            changes.push(TableChanges {
                table: TableName::parse(DEFINITIONS)?,
                offset: self.position.offset,
                changes: names.into_iter().map(NameHash::redefinition).collect(),
            });
        }

        xids.retain(|_| self.stream.is_exclusive());
        Ok(News { position: self.position, tables, changes: Some(changes), xids })
    }

    /// Follows the tables that the catalog has as adopted, and describes them for a mark.
    fn follow_catalog(&mut self) -> Vec<CachedTable> {
        self.followed.clear();
        let mut cached = Vec::new();
        let catalog = self.feed.cluster.catalog().state();
        self.settings = catalog.settings.version;
        for (name, table) in &catalog.tables {
            if let Caching::Adopted { adoption, version, last } = &table.caching {
                let last = self.log_writer.follow(&adoption.schema, *version, *last);
                let (schema, version, since) = (adoption.schema.clone(), *version, adoption.since);
                let redefined = self.redefined.filter(|_| name.as_str() == DEFINITIONS);
                cached.push(CachedTable {
                    fingerprint: redefined.unwrap_or(adoption.fingerprint),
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
        let catalog = self.feed.cluster.catalog();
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
        let (cluster, source) = (self.feed.cluster.clone(), self.feed.source.clone());
        let (adoption_permits, table) = (self.adoption_permits.clone(), name.clone());
        let settings = cluster.catalog().state().settings.version;
        let (mut done, adopted) = tokio::sync::oneshot::channel();
        self.feed.tasks.spawn(async move {
            let adopt = async {
                cluster.register(&table, Instant::now() + REGISTER_WAIT).await?;
                let _permit = adoption_permits.acquire().await;
                source.adopt(&table).await
            };
            tokio::select! {
                biased;
                () = done.closed() => {}
                adoption = adopt => drop(done.send(adoption)),
            }
        });
        let stopped = |_| Err(rowhouse_types::error!(Unavailable, "the node is stopping"));
        self.adoptions
            .push(Box::pin(async move { (name, settings, adopted.await.unwrap_or_else(stopped)) }));
    }

    /// Says whether the table is now followed.
    async fn finish_adopting(&mut self, (name, settings, adoption): Adopted) -> Result<bool> {
        self.adopting.remove(&name);
        let catalog = self.feed.cluster.catalog();
        let known = catalog.state().tables.get(&name).map(|table| table.caching.clone());
        let is_outdated = catalog.state().settings.version != settings;
        match adoption {
            _ if is_outdated => self.start_adopting(name),
            Ok(mut adoption) if known.is_some() => {
                point!(FeedAdopting);
                self.redefined.take_if(|_| name.as_str() == DEFINITIONS);
                // The table's changes up to here were dropped as they were read, so no earlier load
                // may be kept.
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
