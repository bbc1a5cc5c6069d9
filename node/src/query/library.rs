//! The library's `query`.
//!
//! It runs on Rowhouse's own connections, whose role may be strong. So it takes only what has been
//! parsed whole, and can therefore do nothing but read the tables that it names.

use std::sync::Arc;

use rowhouse_origin::{Lookup, Origin};
use rowhouse_proto::pb;
use rowhouse_sql::{Arguments, Plan, Statement};
use rowhouse_types::{Error, Loading, Result, Row, TableName, error};

use super::{Purpose, Shapes};
use crate::cache::{Cache, Schemas};
use crate::cache_groups::{CacheGroups, Found};
use crate::metrics::{Cause, Metrics};
use crate::read::Loads;
use crate::rpc::{BoundQuery, Rights};

pub(crate) struct Queries {
    pub cache: Arc<Cache>,
    pub schemas: Arc<Schemas>,
    pub loads: Arc<Loads>,
    pub groups: Arc<CacheGroups>,
    pub shapes: Arc<Shapes>,
    pub origin: Arc<dyn Origin>,
    pub metrics: Arc<Metrics>,
}

/// Why a query has no answer in memory.
struct Miss {
    reason: &'static str,
    cause: Cause,
    /// The sets that a query of one table lacks.
    lookup: Option<Lookup>,
}

impl Queries {
    pub async fn run(&self, rights: &Rights, request: &pb::QueryRequest) -> Result<pb::QueryReply> {
        let parameters = Row::checked(&request.parameters)?;
        let statement = Statement::read(&request.sql)
            .ok_or_else(|| refusal("it is over 64 KiB, or is not plainly written"))?;
        let known = self.shapes.get(Some(&statement));
        let shape = &known.shape;
        let tables = shape
            .tables()
            .ok_or_else(|| refusal("it has more than query takes, or is not a SELECT"))?;
        shape.objection.as_ref().map_or(Ok(()), |objection| Err(refusal(objection)))?;
        let text = statement.plain_text(self.origin.dialect()).ok_or_else(|| {
            refusal("it has a string with escapes, or a clause that the origin lacks")
        })?;
        let given = parameters.values().count();
        if given != shape.parameters {
            return Err(error!(
                Invalid,
                "the query has {} parameters, but {given} values were given", shape.parameters
            ));
        }

        let (mut schemas, mut versions) = (Vec::new(), Some(Vec::new()));
        for (schema, table) in tables {
            let name = TableName::new(schema.unwrap_or("public"), table);
            self.metrics.count_refusal(rights.read(name.as_str()))?;
            if schema.is_none() && table.starts_with("pg_") {
                return Err(refusal(format!(
                    "{name} could be a system table, unless its schema is given"
                )));
            }
            let schema = self.schemas.current(&name).await?;
            if schema.loading != Loading::Stored {
                return Err(refusal(format!("{name} has a loader")));
            }
            versions = versions
                .zip(self.cache.holder.version_of(&schema))
                .map(|(all, version)| [all, vec![version]].concat());
            schemas.push(schema);
        }
        let tables = self.metrics.reads.of(schemas.iter().map(|schema| &schema.name));
        known.note_tables(&tables);
        let plan = Plan::new(shape, schemas, self.origin.dialect()).map_err(refusal)?;
        known.note_plan(&plan);
        let reply = |rows: Vec<Row>, from_memory| pb::QueryReply {
            columns: plan.labels().map(str::to_owned).collect(),
            rows: rows.into_iter().map(Row::into_bytes).collect(),
            from_memory,
        };

        let query = plan.bind(&statement.literals(), Arguments::Values(&parameters));
        let found = match (query, versions) {
            (Ok(query), Some(versions)) => {
                self.find(BoundQuery { query, versions, max_staleness: None }).await
            }
            (Ok(_), None) => Err(Miss {
                reason: "its tables are being adopted, or the node has no lease",
                cause: Cause::Unready,
                lookup: None,
            }),
            (Err(reason), _) => Err(Miss { reason, cause: Cause::Uncacheable, lookup: None }),
        };
        let Miss { reason, cause, lookup } = match found {
            Ok(rows) => {
                known.count_hit(&tables);
                self.metrics.library.hits.inc();
                return Ok(reply(rows, true));
            }
            Err(miss) => miss,
        };
        // The library keeps no results, so only a group can answer its joins.
        if plan.schemas.len() > 1 && cause == Cause::Cold {
            known.count_groupable();
        }
        let pass = known.count_pass(tables, Purpose::Miss(cause), reason);
        self.metrics.library.misses.inc();
        let from_origin = self.loads.limited(async {
            let timer = self.metrics.origin_seconds.start_timer();
            let rows = self.origin.query(&text, &parameters).await;
            let time = std::time::Duration::from_secs_f64(timer.stop_and_record());
            pass.finish(time);
            self.metrics.reads.count_stand_in(time);
            rows
        });
        let load = async {
            drop(self.loads.load_missing(lookup?).await);
            Some(())
        };
        tokio::join!(from_origin, load).0.map(|rows| reply(rows, false))
    }

    async fn find(&self, request: BoundQuery) -> Result<Vec<Row>, Miss> {
        let attempt = self.groups.attempt(&request);
        let lookup = match attempt.found {
            Found::Rows(rows) => return Ok(rows),
            Found::Unsure(reason) => {
                return Err(Miss { reason, cause: Cause::Uncacheable, lookup: None });
            }
            Found::Missing(_) => attempt.lookup(&request),
        };
        let is_grouped = self
            .cache
            .holder
            .with_groups(|groups| request.query.tables.iter().any(|it| groups.has(it)));
        let rows = if is_grouped { self.groups.seek(request, attempt).await } else { None };
        rows.ok_or_else(|| {
            let cause =
                lookup.as_ref().map_or(Cause::Cold, |it| self.cache.holder.cause_of_miss(it));
            Miss { reason: "its sets were not held", cause, lookup }
        })
    }
}

fn refusal(reason: impl std::fmt::Display) -> Error {
    error!(
        Invalid,
        "this query is refused: {reason}. It takes a SELECT of joined tables with plain conditions and \
         aggregates; send any other statement to the database or the SQL port"
    )
}
