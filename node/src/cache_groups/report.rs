//! The report behind `rowhouse groups`.

use std::collections::{BTreeMap, BTreeSet};

use rowhouse_config::group::{Constraint, Design};
use rowhouse_proto::pb;
use rowhouse_store::groups::Usage;
use rowhouse_types::clock::Time;
use rowhouse_types::{ColumnName, TableName};
use serde::{Deserialize, Serialize};

use super::{CacheGroups, REFUSAL_LIFE};
use crate::rpc::NodeRequest;

const HOTTEST: usize = 10;

/// What one node says of the groups, by their names.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Share {
    usage: BTreeMap<String, Usage>,
    problems: BTreeMap<String, String>,
}

impl CacheGroups {
    pub fn share(&self) -> Share {
        let troubles = self.troubles.lock().clone().into_iter();
        let recent = troubles.filter(|(_, (_, at))| Time::now().since(*at) < 2 * REFUSAL_LIFE);
        self.cache.holder.with_groups(|groups| {
            let lasting = groups
                .designs()
                .keys()
                .filter_map(|name| Some((name.clone(), groups.problem(name)?.to_string())));
            let problems =
                recent.map(|(name, (trouble, _))| (name, trouble)).chain(lasting).collect();
            Share { usage: groups.usage(HOTTEST), problems }
        })
    }

    pub async fn report(&self) -> pb::GroupsReply {
        let shares = self.cluster.gather(&NodeRequest::Groups, || self.share()).await;
        let designs = self.cluster.catalog().state().settings.configured.groups.clone();
        let group = |(name, design): (&String, &Design)| {
            let usages = || shares.values().filter_map(|share| share.usage.get(name));
            let table = |(zone, table): (u32, &TableName)| pb::GroupTable {
                name: table.short().to_owned(),
                zone,
                rows: usages().filter_map(|usage| usage.rows.get(table)).sum(),
            };
            let tables = (0..)
                .zip(&design.zones)
                .flat_map(|(zone, tables)| tables.iter().map(move |it| (zone, it)));
            let mut hits = BTreeMap::<_, u64>::new();
            usages()
                .flat_map(|usage| &usage.hottest)
                .for_each(|(value, count)| *hits.entry(value).or_default() += count);
            let hot = hits.into_iter().map(|(it, hits)| pb::ControlValue {
                column: it.column.to_string(),
                value: it.key.to_string(),
                hits,
            });
            let mut hottest: Vec<_> = hot.collect();
            hottest.sort_by_key(|value| std::cmp::Reverse(value.hits));
            hottest.truncate(HOTTEST);
            pb::GroupStatus {
                name: name.clone(),
                problem: shares
                    .values()
                    .find_map(|share| share.problems.get(name))
                    .cloned()
                    .unwrap_or_default(),
                fill: design.fills.iter().map(ToString::to_string).collect(),
                constraints: design.constraints.iter().map(constraint).collect(),
                tables: tables.map(table).collect(),
                entry_points: self.entry_points(design),
                values: usages().map(|usage| usage.values).sum(),
                filling: usages().map(|usage| usage.filling).sum(),
                hits: usages().map(|usage| usage.hits).sum(),
                hottest,
            }
        };
        pb::GroupsReply { groups: designs.iter().map(group).collect() }
    }

    fn entry_points(&self, design: &Design) -> Vec<String> {
        let targets = design.constraints.iter().map(|constraint| &constraint.to);
        let mut points: BTreeSet<_> =
            design.fills.iter().chain(targets).map(ToString::to_string).collect();
        for (table, config) in &design.tables {
            points.extend(config.whole.then(|| table.short().to_owned()));
            let schema = self.cache.holder.schema(table);
            let uniques = schema.iter().flat_map(|it| {
                (0..)
                    .zip(&it.columns)
                    .filter(|(at, column)| column.is_unique || it.key[..] == [*at])
            });
            points.extend(uniques.map(|(_, it)| {
                ColumnName { table: table.clone(), column: it.name.clone() }.to_string()
            }));
        }
        points.into_iter().collect()
    }
}

fn constraint(Constraint { from, to }: &Constraint) -> pb::GroupConstraint {
    pb::GroupConstraint {
        from_table: from.table.short().to_owned(),
        from_column: from.column.clone(),
        to_table: to.table.short().to_owned(),
        to_column: to.column.clone(),
    }
}
