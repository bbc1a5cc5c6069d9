//! A report on the cache groups, and advice on further ones.

use rowhouse_proto::pb;
use rowhouse_proto::pb::call::Request;
use rowhouse_proto::pb::event::Kind;
use rowhouse_types::Result;
use serde::Serialize;

use crate::Client;
use crate::client::unexpected;

/// One cache group, over the nodes that are alive.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct GroupStatus {
    /// Its name in the config.
    pub name: String,
    /// The tables of each atomic zone, from the top.
    pub zones: Vec<Vec<String>>,
    /// The columns by which a query can enter it, and the tables that are held whole.
    pub entry_points: Vec<String>,
    /// How many values its control tables have.
    pub values: u64,
    /// How many of those are waiting for rows.
    pub filling: u64,
    /// How many rows its tables have. One that two nodes hold counts twice.
    pub rows: u64,
    /// How many queries it has answered.
    pub hits: u64,
    /// The ten values with the most hits.
    pub hottest: Vec<ControlValue>,
    /// Why it holds nothing, or why a value was lately given up. For people.
    pub problem: Option<String>,
}

/// A value of a fill column.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ControlValue {
    /// The fill column, written as `table.column`.
    pub column: String,
    /// The column's value, as text.
    pub value: String,
    /// How many queries have entered by what it brought in.
    pub hits: u64,
}

impl Client {
    /// Every cache group, by name.
    pub async fn groups(&self) -> Result<Vec<GroupStatus>> {
        match self.call(Request::Groups(pb::GroupsRequest {})).await? {
            Kind::Groups(reply) => Ok(reply.groups.into_iter().map(status).collect()),
            _ => Err(unexpected()),
        }
    }

    /// The cluster's config as TOML, with further groups that are proposed from the origin's
    /// foreign keys and from the joins that have been run. It changes nothing.
    pub async fn advise(&self) -> Result<String> {
        match self.call(Request::Advise(pb::AdviseRequest {})).await? {
            Kind::Config(reply) => Ok(reply.toml),
            _ => Err(unexpected()),
        }
    }
}

fn status(group: pb::GroupStatus) -> GroupStatus {
    let names = |zone: &[pb::GroupTable]| zone.iter().map(|table| table.name.clone()).collect();
    let value = |pb::ControlValue { column, value, hits }| ControlValue { column, value, hits };
    GroupStatus {
        name: group.name,
        zones: group.tables.chunk_by(|a, b| a.zone == b.zone).map(names).collect(),
        entry_points: group.entry_points,
        values: group.values,
        filling: group.filling,
        rows: group.tables.iter().map(|table| table.rows).sum(),
        hits: group.hits,
        hottest: group.hottest.into_iter().map(value).collect(),
        problem: (!group.problem.is_empty()).then_some(group.problem),
    }
}
