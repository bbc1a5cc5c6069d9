//! The library's `query`.
//!
//! It runs on Rowhouse's own connections, whose role may be strong. So it takes only what has been
//! parsed whole, and can therefore do nothing but read the tables that it names.

use std::sync::Arc;

use rowhouse_origin::{Lookup, Origin};
use rowhouse_proto::pb;
use rowhouse_sql::{Arguments, Plan, Statement};
use rowhouse_types::{Error, Loading, Result, Row, TableName, error};

use super::Shapes;
use crate::cache::{Cache, Schemas};
use crate::cache_groups::{CacheGroups, Found};
use crate::metrics::Metrics;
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
        let plan = Plan::new(shape, schemas, self.origin.dialect()).map_err(refusal)?;
        known.note_plan(&plan);
        let reply = |rows: Vec<Row>, from_memory| pb::QueryReply {
            columns: plan.labels().map(str::to_owned).collect(),
            rows: rows.into_iter().map(Row::into_bytes).collect(),
            from_memory,
        };

        let query = plan.bind(&statement.literals(), Arguments::Values(&parameters));
        let request = query.and_then(|query| {
            Ok(BoundQuery {
                query,
                versions: versions
                    .ok_or("its tables are being adopted, or the node has no lease")?,
                max_staleness: None,
            })
        });
        let (reason, lookup) = match self.find(request).await {
            Ok(rows) => {
                known.count_hit();
                self.metrics.library.hits.inc();
                return Ok(reply(rows, true));
            }
            Err(miss) => miss,
        };
        known.count_pass(reason);
        self.metrics.library.misses.inc();
        let from_origin = self.loads.limited(async {
            let timer = self.metrics.origin_seconds.start_timer();
            let rows = self.origin.query(&text, &parameters).await;
            known.count_time(std::time::Duration::from_secs_f64(timer.stop_and_record()));
            rows
        });
        let load = async {
            drop(self.loads.load_missing(lookup?).await);
            Some(())
        };
        tokio::join!(from_origin, load).0.map(|rows| reply(rows, false))
    }

    /// The answer from memory. Or else why there is none, with the sets that a query of one table
    /// lacks.
    async fn find(
        &self,
        request: Result<BoundQuery, &'static str>,
    ) -> Result<Vec<Row>, (&'static str, Option<Lookup>)> {
        let request = request.map_err(|reason| (reason, None))?;
        let attempt = self.groups.attempt(&request);
        let lookup = match attempt.found {
            Found::Rows(rows) => return Ok(rows),
            Found::Unsure(reason) => return Err((reason, None)),
            Found::Missing(_) => attempt.lookup(&request),
        };
        let is_grouped = self
            .cache
            .holder
            .with_groups(|groups| request.query.tables.iter().any(|it| groups.has(it)));
        let rows = if is_grouped { self.groups.seek(request, attempt).await } else { None };
        rows.ok_or(("its sets were not held", lookup))
    }
}

fn refusal(reason: impl std::fmt::Display) -> Error {
    error!(
        Invalid,
        "this query is refused: {reason}. It takes a SELECT of joined tables with plain conditions and \
         aggregates; send any other statement to the database or the SQL port"
    )
}
