//! A report on the statements that have come to the SQL port.

use rowhouse_proto::pb;
use rowhouse_proto::pb::event::Kind;
use rowhouse_types::Result;
use serde::Serialize;

use crate::Client;
use crate::client::unexpected;

/// How all statements that differ only in their values have fared, over the nodes that are alive.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct QueryUsage {
    /// The statement, with no values or comments. Its spelling may change between releases.
    pub shape: String,
    /// How often it has been run.
    pub calls: u64,
    /// How many of those were answered from memory.
    pub hits: u64,
    /// An estimate: each hit counts what the origin usually took when it was asked.
    pub saved_micros: u64,
    /// Why it was last passed on, for people. `None` if it never was.
    pub reason: Option<String>,
    /// How many of the calls would have been hits, and were passed on to be compared.
    pub compared: u64,
    /// How many of those the origin answered otherwise, with no write to explain that.
    pub differences: u64,
}

impl Client {
    /// The 1,000 shapes of SQL statement that have been run most, with the most run first.
    pub async fn queries(&self) -> Result<Vec<QueryUsage>> {
        let usage =
            |pb::QueryUsage { shape, calls, hits, saved_micros, reason, compared, differences }| {
                QueryUsage {
                    shape,
                    calls,
                    hits,
                    saved_micros,
                    reason: (!reason.is_empty()).then_some(reason),
                    compared,
                    differences,
                }
            };
        match self.call(pb::call::Request::Queries(pb::QueriesRequest {})).await? {
            Kind::Queries(reply) => Ok(reply.queries.into_iter().map(usage).collect()),
            _ => Err(unexpected()),
        }
    }
}
