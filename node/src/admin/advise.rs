//! `rowhouse advise`: proposes groups from the joins that have been run, and from foreign keys.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use rowhouse_config::Config;
use rowhouse_config::file as config_file;
use rowhouse_config::group::{Constraint, Design, GroupConfig};
use rowhouse_origin::ForeignKey;
use rowhouse_proto::pb;
use rowhouse_sql::Outline;
use rowhouse_types::{ColumnName, ErrorKind, Result, TableName};

use super::Configurator;
use crate::cache_groups;
use crate::query::Shapes;

/// Foreign keys alone make a table the top of a group if one of its rows has, on average, no more
/// rows than this below it. A table with more is taken for a list that others look values up in.
const ROWS_BELOW_MAX: u64 = 100;
const PROPOSALS_MAX: usize = 16;

struct Proposal {
    fill: ColumnName,
    constraints: Vec<Constraint>,
    /// How many queries it would have served.
    calls: u64,
}

impl Configurator {
    pub async fn advise(&self, shapes: &Shapes) -> Result<pb::ConfigReply> {
        let (current, mut keys) =
            (self.report().await?.toml, self.source.origin.foreign_keys().await?);
        keys.retain(|key| key.child.table != key.parent.table);
        let (mut config, mut toml) = (Config::parse(&current)?, current);
        let mut proposals = from_queries(shapes.outlines(&self.cluster).await);
        let observed: Vec<_> =
            proposals.iter().map(|proposal| proposal.fill.table.clone()).collect();
        proposals
            .extend(from_keys(&keys).into_iter().filter(|it| !observed.contains(&it.fill.table)));

        let taken: Vec<_> =
            config_file::groups(&config)?.into_values().flat_map(|design| design.fills).collect();
        for proposal in proposals.iter().filter(|it| !taken.contains(&it.fill)).take(PROPOSALS_MAX)
        {
            let names = [proposal.fill.table.short().to_owned(), proposal.fill.to_string()];
            let Some(name) = names.into_iter().find(|name| !config.groups.contains_key(name))
            else {
                continue;
            };
            let Some(group) = self.fitted(&config, proposal).await? else { continue };
            let (mut alone, basis) = (
                Config::default(),
                match proposal.calls {
                    0 => "foreign keys".to_owned(),
                    calls => format!("{calls} queries that were run"),
                },
            );
            alone.groups.insert(name, group);
            let text = alone.to_toml();
            let section = text.find("[groups").map_or("", |start| &text[start..]);
            write!(toml, "\n# Proposed from {basis}.\n{section}")
                .expect("writing to memory cannot fail");
            config.groups.extend(alone.groups);
        }
        Ok(pb::ConfigReply { toml })
    }

    /// The proposal, with only those of its constraints that `apply` would take. `None` if that is
    /// none.
    async fn fitted(&self, config: &Config, proposal: &Proposal) -> Result<Option<GroupConfig>> {
        let (mut group, code) =
            (GroupConfig::default(), self.cluster.catalog().state().settings.code_tables());
        group.fill.push((*proposal.fill.to_string()).into());
        for constraint in &proposal.constraints {
            group.constraints.push(constraint.to_string());
            let mut trial = config.clone();
            trial.groups.insert(String::new(), group.clone());
            let checked = match (config_file::groups(&trial), Design::new(&group)) {
                (Ok(_), Ok(design)) => {
                    cache_groups::check(&design, &*self.source.origin, &code).await.map(|()| true)
                }
                _ => Ok(false),
            };
            match checked {
                Ok(true) => {}
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                _ => drop(group.constraints.pop()),
            }
        }
        Ok(Some(group).filter(|group| !group.constraints.is_empty()))
    }
}

/// A group for each column that joins start from, with their joins as its constraints.
fn from_queries(mut outlines: Vec<(Outline, u64)>) -> Vec<Proposal> {
    outlines.sort_by_key(|(_, calls)| std::cmp::Reverse(*calls));
    let mut proposals = Vec::<Proposal>::new();
    for (Outline { named, joins }, calls) in outlines {
        let is_known = |column: &&ColumnName| proposals.iter().any(|it| it.fill == **column);
        let is_joined = |column: &&ColumnName| joins.iter().flatten().any(|it| it == *column);
        let fill = named.iter().find(is_known).or(named.iter().find(is_joined)).or(named.first());
        let Some(fill) = fill.filter(|_| !joins.is_empty()) else { continue };
        let both_ways = joins.iter().flat_map(|[a, b]| [(a, b), (b, a)]);
        let constraints = tree(&fill.table, &both_ways.collect::<Vec<_>>(), &[]);
        match proposals.iter_mut().find(|it| it.fill == *fill) {
            None => proposals.push(Proposal { fill: fill.clone(), constraints, calls }),
            Some(known) => {
                known.calls += calls;
                let new: Vec<_> =
                    constraints.into_iter().filter(|it| !known.constraints.contains(it)).collect();
                known.constraints.extend(new);
            }
        }
    }
    proposals
}

/// A group for each table that has few rows below each of its own, and is not itself below such a
/// table. It has all that is below, and then all that those rows refer to.
fn from_keys(keys: &[ForeignKey]) -> Vec<Proposal> {
    let down: Vec<_> = keys.iter().map(|key| (&key.parent, &key.child)).collect();
    let up: Vec<_> = keys.iter().map(|key| (&key.child, &key.parent)).collect();
    let counts = keys
        .iter()
        .flat_map(|key| [(&key.child.table, key.child_rows), (&key.parent.table, key.parent_rows)]);
    let rows: BTreeMap<_, _> = counts.collect();
    let tops: BTreeMap<_, _> = keys.iter().map(|key| (&key.parent.table, &key.parent)).collect();
    let below = |table: &TableName| {
        tree(table, &down, &[]).into_iter().map(|it| it.to.table).collect::<BTreeSet<_>>()
    };
    let is_small = |table: &&TableName| {
        below(table).iter().map(|it| rows[it]).sum::<u64>() <= ROWS_BELOW_MAX * rows[*table]
    };
    let small: BTreeMap<_, _> =
        tops.keys().copied().filter(is_small).map(|table| (table, below(table))).collect();
    let is_top = |table: &&TableName| {
        small.iter().all(|(other, under)| !under.contains(*table) || small[*table].contains(*other))
    };
    let propose = |table: &TableName| Proposal {
        fill: tops[table].clone(),
        constraints: tree(table, &down, &up),
        calls: 0,
    };
    small.keys().copied().filter(is_top).map(propose).collect()
}

/// Constraints that reach each table once from the top: by `first` as far as they go, then by
/// `then`.
fn tree<'a>(
    top: &'a TableName,
    first: &[(&'a ColumnName, &'a ColumnName)],
    then: &[(&'a ColumnName, &'a ColumnName)],
) -> Vec<Constraint> {
    let (mut reached, mut constraints) = (vec![top], Vec::new());
    for edges in [first, then] {
        let mut next = 0;
        while let Some(&table) = reached.get(next) {
            for (from, to) in edges.iter().filter(|(from, _)| from.table == *table) {
                if !reached.contains(&&to.table) {
                    reached.push(&to.table);
                    constraints.push(Constraint { from: (*from).clone(), to: (*to).clone() });
                }
            }
            next += 1;
        }
    }
    constraints
}
