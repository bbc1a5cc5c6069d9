//! Deals with a client's messages in order: answers each execution from memory, or passes it on.

use std::sync::Arc;

use bytes::Bytes;
use rowhouse_sql::wire::{self, Frame, Object, Parse};
use rowhouse_sql::{Kind, Statement};

use super::analysis::Analysis;
use super::appraisal::Appraisal;
use super::execution::{Execution, Front, put_completion};
use super::memory::{Hit, Miss, Read, Watch};
use super::replies::{Audience, Owed, Unsynced};
use super::session::{Failure, Session};
use super::statements::{Described, Prepared};

impl Session {
    /// Deals with the first message or execution in the inbox. False if that must wait.
    pub(super) async fn step(&mut self) -> Result<bool, Failure> {
        let frame = self.inbox[0].clone();
        let tag = frame.tag();
        if self.replies.status == 0 && !matches!(tag, b'p' | b'X') {
            return Ok(false);
        }
        self.replies.is_skipping &= tag != b'S';
        if self.replies.is_skipping && tag != b'X' || self.answer_alone(&frame)? {
            self.inbox.pop_front();
            return Ok(true);
        }
        let prepared = match Execution::find(&self.inbox)? {
            Front::Incomplete => return Ok(false),
            Front::Execution(execution) => return self.execute(&execution).await.map(|()| true),
            Front::Other if tag == b'P' => Some(self.read_text().await?),
            Front::Other if tag == b'B' => self.statements.get(&frame.bind()?.statement),
            Front::Other => None,
        };
        let appraisal = self.appraise_any(prepared.as_deref()).await?;
        if self.replies.is_skipping {
            return Ok(true);
        }
        match tag {
            b'B' => {
                let reason = appraisal
                    .cacheable
                    .as_ref()
                    .err()
                    .map_or("it uses a named portal, or is run in steps", |it| it);
                // Whatever it does is counted from here, since its portal is not followed.
                self.will_run(prepared.as_deref(), appraisal.kind, reason);
                self.replies.unsynced = Unsynced::Work;
            }
            b'E' if self.replies.has_set => self.replies.is_unsettled = true,
            _ => {}
        }
        self.pass_message(prepared.as_ref(), &mut None)?;
        if let (b'P', Some(prepared), Ok(analysis)) = (tag, &prepared, &appraisal.cacheable) {
            self.describe(frame.parse()?.name, prepared, analysis);
        }
        Ok(true)
    }

    async fn execute(&mut self, execution: &Execution) -> Result<(), Failure> {
        let is_fresh = execution.is_simple || execution.has_parse;
        let prepared = if is_fresh {
            Some(self.read_text().await?)
        } else {
            self.statements.get(&execution.bind.statement)
        };
        let Appraisal { kind, cacheable } = self.appraise_any(prepared.as_deref()).await?;

        let (mut reason, mut remedy) =
            (cacheable.as_ref().err().cloned().unwrap_or_default(), None);
        let read = prepared.as_ref().zip(cacheable.as_ref().ok());
        let read = read.map(|(prepared, analysis)| Read {
            prepared,
            analysis,
            bind: &execution.bind,
            is_fresh,
        });
        if let Some(read) = &read {
            let sample = self.port.context.metrics.sample();
            let is_of_group = read.analysis.is_grouped && read.analysis.plan.is_ok();
            if is_of_group && !Box::pin(self.vet(read)).await? {
                return Ok(());
            }
            match self.find(execution, read).await? {
                Ok(hit) => {
                    let metrics = &self.port.context.metrics;
                    metrics.count_hit(&metrics.sql, sample);
                    return self.answer(execution, read.prepared, hit);
                }
                Err(miss) => (reason, remedy) = (miss.reason.into(), Some(miss.remedy)),
            }
        }
        if self.replies.is_skipping {
            return Ok(());
        }
        if execution.has_parse {
            self.pass_message(prepared.as_ref(), &mut None)?;
        }
        let mut watch = read.zip(remedy).map(|(read, remedy)| {
            let described = match execution.is_simple {
                true => Described::default(),
                false => self.describe(&execution.bind.statement, read.prepared, read.analysis),
            };
            self.port.watch(&read, remedy, described)
        });
        self.will_run(prepared.as_deref(), kind, &reason);
        let unsynced = self.replies.unsynced;
        for _ in usize::from(execution.has_parse)..execution.length {
            self.pass_message(None, &mut watch)?;
        }
        if kind == Kind::Begin && !execution.is_simple && unsynced < Unsynced::Work {
            self.replies.unsynced = Unsynced::Preparations;
        }
        Ok(())
    }

    /// A hit waits for the replies ahead of it. A miss need not, so a pipeline of them stays one.
    async fn find(
        &mut self,
        execution: &Execution,
        read: &Read<'_>,
    ) -> Result<Result<Hit, Miss>, Failure> {
        let (prepared, passed) = (read.prepared, |reason| Ok(Err(Miss::for_good(reason))));
        if prepared.literals.has_strings && prepared.parsed_under != self.replies.reported.changes {
            return passed("its literals were read under settings that have since changed");
        }

        let is_being_described =
            prepared.description(read.analysis.id).is_some_and(|it| it.get().is_none());
        let mut found = self.port.look(read);
        let may_hit = found.as_ref().err().is_none_or(|miss| miss.lead.is_some());
        if may_hit || is_being_described && !self.replies.is_quiet() {
            let was_quiet = self.replies.is_quiet();
            if !self.settle().await? {
                return passed(
                    "it came in one batch with a statement that was passed on, or after an error",
                );
            }
            if !was_quiet {
                let is_known = read.is_fresh || self.statements.get(&read.bind.statement).is_some();
                found = if is_known && !self.replies.is_unsettled {
                    self.port.look(read)
                } else {
                    Err(Miss::for_good("its session was changing"))
                };
            }
        }
        if let Err(miss @ Miss { lead: Some(_), .. }) = found {
            found = Box::pin(self.port.look_further(read, miss, self.max_staleness())).await;
        }
        match found {
            Ok(hit) if !execution.takes_all_of(&hit) => {
                passed("it has more rows than its row limit")
            }
            found => Ok(found),
        }
    }

    fn answer(
        &mut self,
        execution: &Execution,
        prepared: &Arc<Prepared>,
        hit: Hit,
    ) -> Result<(), Failure> {
        prepared.known.count_hit();

        execution.put_replies(&hit, &mut self.client.output);
        let first = self.inbox.drain(..execution.length).next();
        if execution.is_simple || execution.has_parse {
            self.statements.replace_unnamed(
                first.filter(|_| execution.has_parse).map(|parse| (parse, prepared.clone())),
            );
        }
        self.statements.has_leftover_portal = self.replies.status == b'T';
        self.spent_portal =
            (!execution.is_simple).then(|| (hit.description, execution.bind.clone()));
        if execution.is_simple {
            self.say_ready();
        }
        Ok(())
    }

    pub(super) fn say_ready(&mut self) {
        wire::put(&mut self.client.output, b'Z', |out| out.push(self.replies.status));
        self.spent_portal.take_if(|_| self.replies.status == b'I');
    }

    /// Reads the `Query` or `Parse` that is first in the inbox, and replaces one of Rowhouse's own.
    async fn read_text(&mut self) -> Result<Arc<Prepared>, Failure> {
        let frame = self.inbox[0].clone();
        let parse = if frame.tag() == b'Q' {
            Parse { text: frame.text()?, ..Parse::default() }
        } else {
            frame.parse()?
        };
        let statement = self.replies.reported.readable(parse.text).and_then(Statement::read);
        if let Some(statement) = &statement
            && let Some(text) = self.substitute(statement).await?
        {
            self.inbox[0] = if frame.tag() == b'Q' {
                Frame::query(&text)
            } else {
                Parse { text: text.as_bytes(), ..parse.clone() }.frame()
            };
        }
        let (shapes, settings) = (&self.port.context.shapes, self.replies.reported.changes);
        Ok(Arc::new(Prepared::new(shapes, parse.text, statement.as_ref(), parse.types, settings)))
    }

    async fn appraise_any(&mut self, prepared: Option<&Prepared>) -> Result<Appraisal, Failure> {
        match prepared {
            Some(prepared) => self.appraise(prepared).await,
            None => Ok(Appraisal::passed(Kind::Write, "")),
        }
    }

    fn will_run(&mut self, prepared: Option<&Prepared>, kind: Kind, reason: &str) {
        self.replies.will_run(kind);
        if kind == Kind::End {
            self.spent_portal = None;
        }
        if let Some(prepared) = prepared {
            prepared.known.count_pass(reason);
            if kind == Kind::Query {
                self.port.context.metrics.sql.misses.inc();
            }
            self.statements.will_run(prepared);
        }
    }

    /// Has the origin describe a statement, unless it has under this analysis.
    pub(super) fn describe(
        &mut self,
        name: &[u8],
        prepared: &Prepared,
        analysis: &Analysis,
    ) -> Described {
        let is_awaited = !self.replies.is_quiet();
        prepared
            .description(analysis.id)
            .filter(|it| is_awaited || it.get().is_some())
            .unwrap_or_else(|| {
                let described = Described::default();
                *prepared.described.lock() = Some((analysis.id, described.clone()));
                self.send_unsent(name);
                self.send(
                    &Object::Statement(name).frame(b'D'),
                    Owed::Description(Some(described.clone())),
                    Audience::ClientIfError,
                );
                described
            })
    }

    /// Lets the origin have a statement that only Rowhouse has seen.
    fn send_unsent(&mut self, name: &[u8]) {
        if let Some(parse) = self.statements.unsent.take_if(|_| name.is_empty()) {
            self.send(&parse, Owed::Parse(Bytes::new()), Audience::ClientIfError);
        }
    }

    /// Answers a message that is about nothing that the origin has, and says whether it was one.
    fn answer_alone(&mut self, frame: &Frame) -> Result<bool, Failure> {
        if !self.replies.is_quiet()
            || self.replies.unsynced != Unsynced::Nothing
            || self.replies.is_lost
        {
            return Ok(false);
        }
        match (frame.tag(), &self.spent_portal) {
            (b'S', _) => self.say_ready(),
            (b'H', _) => {}
            (b'E', Some(_)) if frame.execution()?.0.is_empty() => {
                put_completion(0, &mut self.client.output)
            }
            (b'D', Some((description, bind))) if frame.object()? == Object::Portal(b"") => {
                description.put_fields(bind, &mut self.client.output)
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Passes on the first message in the inbox.
    fn pass_message(
        &mut self,
        prepared: Option<&Arc<Prepared>>,
        watch: &mut Option<Box<Watch>>,
    ) -> Result<(), Failure> {
        let Some(frame) = self.inbox.pop_front() else { return Ok(()) };
        let owed = match frame.tag() {
            b'S' => Owed::Ready,
            b'Q' => {
                (self.spent_portal, self.statements.has_leftover) = (None, false);
                self.statements.remove(b"");
                Owed::Query(watch.take())
            }
            b'F' => {
                self.replies.will_run(Kind::Write);
                Owed::Query(None)
            }
            b'P' => {
                let name = Bytes::copy_from_slice(frame.parse()?.name);
                prepared
                    .into_iter()
                    .for_each(|prepared| self.statements.insert(&name, prepared.clone()));
                Owed::Parse(name)
            }
            b'B' => {
                let bind = frame.bind()?;
                self.spent_portal.take_if(|_| bind.portal.is_empty());
                self.send_unsent(&bind.statement);
                Owed::Completion
            }
            b'D' => {
                if let Object::Statement(name) = frame.object()? {
                    self.send_unsent(name);
                }
                Owed::Description(None)
            }
            b'C' => {
                match frame.object()? {
                    Object::Statement(name) => _ = self.statements.remove(name),
                    Object::Portal(name) => drop(self.spent_portal.take_if(|_| name.is_empty())),
                }
                Owed::Completion
            }
            b'E' => {
                self.replies.unsynced = Unsynced::Work;
                Owed::Execution(watch.take())
            }
            b'c' | b'f' => Owed::CopyEnd,
            _ => {
                self.send_unanswered(&frame);
                return Ok(());
            }
        };
        self.send(&frame, owed, Audience::Client);
        Ok(())
    }
}
