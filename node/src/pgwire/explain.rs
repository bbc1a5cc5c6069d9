//! The statements that are Rowhouse's own. Each becomes one that the origin can run, so that it
//! behaves as any other does in a transaction or a pipeline.

use std::sync::Arc;

use rowhouse_sql::wire::Bind;
use rowhouse_sql::{Arguments, Environment, Plan, Statement, quote};

use super::memory::{Miss, OnMiss, Read};
use super::protocol::Prepared;
use super::session::{Failure, Session};
use crate::metrics::Cause;

/// Where a query would be answered from, and why.
pub(crate) struct Explanation {
    pub source: String,
    pub reason: String,
    /// Whether the node is still finding out, so that it may soon say otherwise.
    pub is_provisional: bool,
}

impl Explanation {
    fn new(source: impl Into<String>, reason: impl Into<String>) -> Self {
        Self { source: source.into(), reason: reason.into(), is_provisional: false }
    }
}

impl From<Miss> for Explanation {
    fn from(Miss { reason, cause, .. }: Miss) -> Self {
        let reason = if reason.is_empty() { "it is not a query".into() } else { reason };
        Self { is_provisional: cause == Cause::Unready, ..Self::new("origin", reason) }
    }
}

impl Session {
    /// What to send in place of `EXPLAIN ROWHOUSE`, or of a `SET` of Rowhouse's with a bad value.
    pub(super) async fn substitute(
        &mut self,
        statement: &Statement<'_>,
    ) -> Result<Option<String>, Failure> {
        if let Some(complaint) = statement
            .rowhouse_setting()
            .and_then(|(name, value)| Environment::complaint(name, &value))
        {
            return Ok(Some(format!(
                "do $$ begin raise invalid_parameter_value using message = {}; end $$",
                quote(complaint)
            )));
        }
        let Some(explained) = statement.explained() else { return Ok(None) };
        let (shapes, settings) = (&self.port.shapes, self.protocol.setting_changes());
        let prepared = Prepared::new(shapes, &[], Some(&explained), Vec::new(), settings);
        let parameters = prepared.known.shape.parameters;
        let Explanation { source, reason, .. } = Box::pin(self.explain(Arc::new(prepared))).await?;
        // The client may go on to bind the query's parameters.
        let uses: String = (1..=parameters)
            .map(|number| format!(" or ${number}::pg_catalog.text is null"))
            .collect();
        Ok(Some(format!(
            "select {} as answered_from, {} as reason where true{uses}",
            quote(&source),
            quote(&reason)
        )))
    }

    pub(super) async fn explain(
        &mut self,
        prepared: Arc<Prepared>,
    ) -> Result<Explanation, Failure> {
        let analysis = match self.classify(&prepared).await?.cacheable {
            Ok(analysis) => analysis,
            Err(miss) => return Ok(miss.into()),
        };
        let read = Read {
            prepared: &prepared,
            analysis: &analysis,
            bind: &Bind::default(),
            has_text: true,
        };
        match &analysis.plan {
            Ok(plan) if analysis.is_grouped => self.explain_group(&read, plan).await,
            Ok(_) => self.explain_sets(&read).await,
            Err(unsure) => self.explain_result(&read, unsure).await,
        }
    }

    async fn explain_group(
        &mut self,
        read: &Read<'_>,
        plan: &Plan,
    ) -> Result<Explanation, Failure> {
        let Read { prepared, analysis, bind, .. } = *read;
        let (source, reason) = match plan.bind(&prepared.literals, Arguments::Wire(bind, &[])) {
            Ok(query) => self.port.groups.explain(&analysis.request(query), true).await,
            Err(_) if prepared.known.shape.parameters > 0 => (
                "group".into(),
                "a cache group may have its sets; which ones depends on its parameters".into(),
            ),
            Err(unsure) => (
                "result".into(),
                format!("it is not answered from its cache group because {unsure}"),
            ),
        };
        // No fill will ever bring such a query's sets.
        if source == "origin" && plan.outline().named.is_empty() {
            return self.explain_result(read, "it names no key or set with =, IN or = ANY").await;
        }
        Ok(Explanation::new(source, reason))
    }

    async fn explain_sets(&mut self, read: &Read<'_>) -> Result<Explanation, Failure> {
        let state = match self.look(read).map(|hit| hit.unsure()) {
            Err(miss @ Miss { on_miss: OnMiss::Nothing, .. }) => return Ok(miss.into()),
            _ if read.prepared.known.shape.parameters > 0 => "which ones depends on its parameters",
            Ok(None) => "they are held",
            Ok(Some(unsure)) | Err(Miss { on_miss: OnMiss::Keep(_, unsure), .. }) => {
                return self.explain_result(read, unsure).await;
            }
            Err(_) => "they are loaded as it is run",
        };
        let table = &read.analysis.tables.tables[1].0;
        Ok(Explanation::new("sets", format!("it names sets of {table}; {state}")))
    }

    async fn explain_result(
        &mut self,
        read: &Read<'_>,
        unsure: &str,
    ) -> Result<Explanation, Failure> {
        let literals = read.prepared.literals.values();
        let variant = self.port.variant(read.analysis, read.prepared, &literals, &[]);
        variant.note_run();
        let mut found = self.look(read);
        if self.drain_replies().await? {
            found = self.find_out(read, found).await?;
        }
        let state = match found {
            Ok(_) => "its result is held",
            Err(miss) if miss.on_miss.has_reading() => {
                "its result is kept once it has been run twice"
            }
            Err(miss) => return Ok(miss.into()),
        };
        let known = variant.reading(&literals).or_else(|| read.analysis.whole.clone());
        let footprint = known.and_then(|known| {
            let settings = known.reading.settings().iter().map(|name| self.protocol.custom(name));
            let settings = settings.collect::<Option<Vec<_>>>()?;
            let (execution, now) = (
                self.execution(read, &variant, &literals, &settings),
                self.port.origin_time(self.idle_at),
            );
            let times = known.reading.times(&execution, now, false)?;
            let narrower = if read.prepared.known.shape.parameters > 0 {
                ", which its parameters may narrow"
            } else {
                ""
            };
            Some(format!("; its footprint{narrower}:\n{}", known.reading.bind(&execution, &times)))
        });
        Ok(Explanation::new(
            "result",
            format!(
                "{state}; it is not answered from sets because {unsure}{}",
                footprint.unwrap_or_default()
            ),
        ))
    }
}
