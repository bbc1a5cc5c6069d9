//! Decides, for each of a client's executions in turn, whether to answer it from memory or pass it
//! on.

use std::sync::Arc;
use std::time::Duration;

use rowhouse_sql::wire::{Frame, Parse};
use rowhouse_sql::{Kind, Statement};
use tokio::time::Instant;

use super::classify::Classification;
use super::comparing::Comparison;
use super::memory::{Hit, Lack, Miss, OnMiss, Read};
use super::observing::{Observation, RowsFor};
use super::protocol::{Described, Execution, Next, Prepared, Protocol};
use super::session::{Failure, Session};

/// How long a read waits for the mark that lets its result be served. It is then passed on.
const RESULT_WAIT: Duration = Duration::from_millis(50);

impl Session {
    /// Deals with the first message or execution in the inbox. Returns false if that must wait.
    pub(super) async fn step(&mut self) -> Result<bool, Failure> {
        if self.protocol.is_idle() {
            self.idle_at = Instant::now();
        }
        match self.protocol.next()? {
            Next::Wait => return Ok(false),
            Next::Handled => {}
            Next::Execution(execution) => self.execute(&execution).await?,
            Next::Message(frame) => self.forward(&frame).await?,
        }
        Ok(true)
    }

    /// Passes on a message that is not part of an execution which could be answered from memory.
    async fn forward(&mut self, frame: &Frame) -> Result<(), Failure> {
        let prepared = match frame.tag() {
            b'P' => Some(self.read_text().await?),
            b'B' => self.protocol.statement(&frame.bind()?.statement),
            _ => None,
        };
        let Classification { kind, cacheable } = self.classify_any(prepared.as_deref()).await?;
        if self.protocol.is_skipping() {
            return Ok(());
        }
        if frame.tag() == b'B' {
            if !self.make_way(prepared.as_deref()).await? {
                return Ok(());
            }
            let in_steps = Miss::uncacheable("it uses a named portal, or is run in steps");
            let miss = cacheable.as_ref().err().unwrap_or(&in_steps);
            let pass = self.count_miss(prepared.as_deref(), None, kind, miss);
            self.stopwatch.start(pass);
        }
        self.protocol.forward_message(prepared.as_ref(), kind)?;
        // With its description at hand, the statement's first execution can already be a hit.
        if let (b'P', Some(prepared), Ok(analysis)) = (frame.tag(), &prepared, &cacheable) {
            self.protocol.describe(frame.parse()?.name, prepared, analysis.id);
        }
        Ok(())
    }

    async fn execute(&mut self, execution: &Execution) -> Result<(), Failure> {
        let has_text = execution.is_simple || execution.has_parse;
        let prepared = match has_text {
            true => Some(self.read_text().await?),
            false => self.protocol.statement(&execution.bind.statement),
        };
        let Classification { kind, cacheable } = self.classify_any(prepared.as_deref()).await?;
        let (prepared, analysis) = match (&prepared, cacheable) {
            (Some(prepared), Ok(analysis)) => (prepared, analysis),
            (_, cacheable) => {
                let miss = cacheable.err().unwrap_or_else(|| Miss::uncacheable(""));
                return self.pass_on(execution, prepared.as_ref(), kind, &miss).await;
            }
        };
        let read = Read { prepared, analysis: &analysis, bind: &execution.bind, has_text };
        let (sample, comparing_from) = (self.port.metrics.sample(), self.comparing_from());
        let is_of_group = analysis.is_grouped && analysis.plan.is_ok();
        if is_of_group && !Box::pin(self.describe_unrun(&read)).await? {
            return Ok(());
        }
        match (self.find(execution, &read).await?, comparing_from) {
            (Ok(hit), None) => {
                self.count_hit(&read, &hit, sample);
                self.protocol.answer(execution, prepared, hit.description, &hit.rows);
                self.schedule_keep_alive();
                Ok(())
            }
            (Ok(hit), Some(before)) => {
                let comparison = Comparison::new(&read, hit, before);
                self.count_comparison(&read, comparison.tables.clone());
                self.observe(execution, &read, Kind::Query, RowsFor::Comparing(comparison))
            }
            (Err(_), _) if self.protocol.is_skipping() => Ok(()),
            (Err(miss), _) => {
                let kind = if miss.on_miss.has_reading() { Kind::Query } else { kind };
                let pass = self.count_miss(Some(prepared), Some(&read), kind, &miss);
                let recording = Box::pin(self.prepare_for(&read, miss.on_miss)).await;
                self.stopwatch.start(pass);
                let rows = recording.map_or(RowsFor::Nothing, |it| RowsFor::Keeping(it.into()));
                self.observe(execution, &read, kind, rows)
            }
        }
    }

    /// Passes on an execution that cannot be answered from memory.
    async fn pass_on(
        &mut self,
        execution: &Execution,
        prepared: Option<&Arc<Prepared>>,
        mut kind: Kind,
        miss: &Miss,
    ) -> Result<(), Failure> {
        let known = prepared.map(Arc::as_ref);
        if self.protocol.is_skipping() || !self.make_way(known).await? {
            return Ok(());
        }
        let pass = self.count_miss(known, None, kind, miss);
        self.stopwatch.start(pass);
        if kind == Kind::Setting && known.is_some_and(|it| self.follow_custom(it, &execution.bind))
        {
            kind = Kind::Harmless;
        }
        Ok(self.protocol.forward_execution(execution, prepared, kind, |_| None)?)
    }

    /// Passes on a read, and has its replies followed.
    fn observe(
        &mut self,
        execution: &Execution,
        read: &Read<'_>,
        kind: Kind,
        rows: RowsFor,
    ) -> Result<(), Failure> {
        let observe = |protocol: &mut Protocol<_>| {
            // In a failed transaction, the error must be that of the client's own message.
            protocol.is_fit_for_query().then_some(())?;
            // A simple query's replies have its description anyway.
            let described = match execution.is_simple {
                true => Described::default(),
                false => protocol.describe(&read.bind.statement, read.prepared, read.analysis.id),
            };
            Some(Observation::new(read, rows, described))
        };
        Ok(self.protocol.forward_execution(execution, Some(read.prepared), kind, observe)?)
    }

    /// Takes the tables that a migration is about to alter out of the publication, which could make it
    /// fail. Returns false if the client has cancelled meanwhile, and has been given that error.
    async fn make_way(&mut self, prepared: Option<&Prepared>) -> Result<bool, Failure> {
        let Some(release) = prepared.and_then(|prepared| prepared.release.as_deref()) else {
            return Ok(true);
        };
        // After a failed statement, the migration will fail too, unless it begins with a rollback.
        Box::pin(self.drain_replies()).await?;
        if !self.protocol.release_tables(release) {
            return Ok(!self.protocol.is_skipping());
        }
        Box::pin(self.drain_replies()).await?;
        self.protocol.note_released();
        Ok(!self.protocol.take_refusal())
    }

    /// Looks for an execution's answer in memory. A hit must wait for the replies ahead of it, and
    /// is looked for again after them, since they may have changed something. A miss need not wait,
    /// so a pipeline of misses stays a pipeline.
    async fn find(
        &mut self,
        execution: &Execution,
        read: &Read<'_>,
    ) -> Result<Result<Hit, Miss>, Failure> {
        let (prepared, passed) = (read.prepared, |reason| Ok(Err(Miss::uncacheable(reason))));
        if prepared.literals.has_strings && prepared.parsed_under != self.protocol.setting_changes()
        {
            return passed("its literals were read under settings that have since changed");
        }

        let is_being_described =
            prepared.description(read.analysis.id).is_some_and(|it| it.get().is_none());
        let (mut found, was_quiet) = (self.look(read), self.protocol.is_quiet());
        let may_hit = found
            .as_ref()
            .err()
            .is_none_or(|miss| miss.fallback.is_some() || matches!(miss.on_miss, OnMiss::Find(_)));
        if may_hit || is_being_described && !was_quiet {
            if !self.drain_replies().await? {
                return passed(
                    "it came in one batch with a statement that was passed on, or after an error",
                );
            }
            if !was_quiet {
                let is_known =
                    read.has_text || self.protocol.statement(&read.bind.statement).is_some();
                found = match is_known && !self.protocol.settings_may_have_changed() {
                    true => self.look(read),
                    false => Err(Miss::unready("its session was changing")),
                };
            }
        }
        if matches!(found, Err(Miss { on_miss: OnMiss::Find(_), .. })) {
            found = Box::pin(self.find_out(read, found)).await?;
        }
        if let Err(miss @ Miss { fallback: Some(_), .. }) = found {
            let max_staleness = self.max_staleness();
            let (aside, port) = self.aside();
            found = aside.wait(Box::pin(port.look_further(read, miss, max_staleness))).await;
        }
        match found {
            Ok(hit) if !execution.takes_all_of(&hit.rows) => {
                passed("it has more rows than its row limit")
            }
            found => Ok(found),
        }
    }

    /// Finds out whatever a miss lacks, and looks again. The session must be quiet.
    pub(super) async fn find_out(
        &mut self,
        read: &Read<'_>,
        mut found: Result<Hit, Miss>,
    ) -> Result<Result<Hit, Miss>, Failure> {
        let mut tried = Vec::new();
        while let Err(Miss { on_miss: OnMiss::Find(lack), .. }) = &found
            && !tried.contains(&std::mem::discriminant(lack))
        {
            tried.push(std::mem::discriminant(lack));
            let (aside, port) = self.aside();
            match lack {
                Lack::Reading(variant) => self.ask(read.prepared, variant).await?,
                Lack::Settings(known) => self.ask_custom(known.reading.settings()).await?,
                Lack::Clock => aside.wait(port.read_origin_time()).await,
                Lack::Mark => _ = aside.wait(port.cache.marks.fresh_mark(RESULT_WAIT)).await,
            }
            found = match self.protocol.is_fit_for_query()
                && !self.protocol.settings_may_have_changed()
            {
                true => self.look(read),
                false => Err(Miss::unready("its session was changing")),
            };
        }
        Ok(found)
    }

    /// Reads the `Query` or `Parse` that is first in the inbox. If it is a statement of Rowhouse's
    /// own, it is replaced with one that the origin can run.
    async fn read_text(&mut self) -> Result<Arc<Prepared>, Failure> {
        let frame = self.protocol.inbox()[0].clone();
        let parse = match frame.tag() {
            b'Q' => Parse { text: frame.text()?, ..Parse::default() },
            _ => frame.parse()?,
        };
        let statement = self.protocol.readable(parse.text).and_then(Statement::read);
        if let Some(statement) = &statement
            && let Some(text) = self.substitute(statement).await?
        {
            self.protocol.replace_first(match frame.tag() {
                b'Q' => Frame::query(&text),
                _ => Parse { text: text.as_bytes(), ..parse.clone() }.frame(),
            });
        }
        let (shapes, settings) = (&self.port.shapes, self.protocol.setting_changes());
        Ok(Arc::new(Prepared::new(shapes, parse.text, statement.as_ref(), parse.types, settings)))
    }

    /// A statement that is not known may write. For one that may, this also finds out whether its
    /// transaction may be tagged.
    async fn classify_any(
        &mut self,
        prepared: Option<&Prepared>,
    ) -> Result<Classification, Failure> {
        let classification = match prepared {
            Some(prepared) => self.classify(prepared).await?,
            None => Classification::passed(Kind::Write, ""),
        };
        if classification.kind == Kind::Write || self.protocol.has_written() {
            let (aside, port) = self.aside();
            let rules = aside.wait(port.session_rules()).await;
            self.protocol.set_rules(rules);
        }
        Ok(classification)
    }
}
