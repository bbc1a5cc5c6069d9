//! The statements that are Rowhouse's own. Each becomes one that the origin can run, so that it
//! behaves as any other does in a transaction or a pipeline.

use std::sync::Arc;

use rowhouse_sql::wire::Bind;
use rowhouse_sql::{Arguments, Environment, Statement};

use super::memory::{Hit, Miss, OnMiss, Read};
use super::protocol::Prepared;
use super::session::{Failure, Session};
use crate::rpc::BoundQuery;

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
        let prepared = Prepared::new(&self.port.shapes, &[], Some(&explained), Vec::new(), 0);
        let parameters = prepared.known.shape.parameters;
        let (source, reason) = Box::pin(self.explain(Arc::new(prepared))).await?;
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

    async fn explain(&mut self, prepared: Arc<Prepared>) -> Result<(String, String), Failure> {
        let analysis = match self.classify(&prepared).await?.cacheable {
            Ok(analysis) => analysis,
            Err(reason) => return Ok(("origin".into(), reason.into_owned())),
        };
        if let (Ok(plan), true) = (&analysis.plan, analysis.is_grouped) {
            return Ok(
                match plan.bind(&prepared.literals, Arguments::Wire(&Bind::default(), &[])) {
                    Ok(query) => {
                        let request = BoundQuery {
                            versions: analysis.versions_of(&query.tables),
                            query,
                            max_staleness: None,
                        };
                        self.port.groups.explain(&request, true).await
                    }
                    Err(_) if prepared.known.shape.parameters > 0 => (
                        "group".into(),
                        "a cache group may have its sets; which ones depends on its parameters"
                            .into(),
                    ),
                    Err(unsure) => (
                        "result".into(),
                        format!("it is not answered from its cache group because {unsure}"),
                    ),
                },
            );
        }
        let as_result = |unsure, state| {
            ("result", format!("{state}; it is not answered from sets because {unsure}"))
        };
        let from_sets =
            |state| ("sets", format!("it names sets of {}; {state}", analysis.tables[1]));
        let read = Read {
            prepared: &prepared,
            analysis: &analysis,
            bind: &Bind::default(),
            has_text: true,
        };
        let (source, reason) = match (self.port.look(&read), &analysis.plan) {
            (Err(Miss { reason, on_miss: OnMiss::Nothing, .. }), _) => {
                ("origin", reason.to_owned())
            }
            (_, Ok(_)) if prepared.known.shape.parameters > 0 => {
                from_sets("which ones depends on its parameters")
            }
            (Ok(Hit { unsure: None, .. }), _) => from_sets("they are held"),
            (Ok(Hit { unsure: Some(unsure), .. }), _) => as_result(unsure, "its result is held"),
            (Err(Miss { on_miss: OnMiss::Keep(.., unsure), .. }), _) => {
                as_result(unsure, "its result is kept once it has been run twice")
            }
            (Err(_), _) => from_sets("they are loaded as it is run"),
        };
        Ok((source.into(), reason))
    }
}

/// A literal that means the same under any settings and in any client encoding.
fn quote(text: &str) -> String {
    let spell = |character: char| match character {
        '\'' => "''".to_owned(),
        ' '..='~' if !matches!(character, '\\' | '$') => character.to_string(),
        _ => format!("\\U{:08x}", u32::from(character)),
    };
    format!("e'{}'", text.chars().map(spell).collect::<String>())
}
