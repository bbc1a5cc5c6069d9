//! `rowhouse advise`: proposes groups from the joins that have been run, and from foreign keys.
//!
//! A group costs memory and loads, and kept results already answer a join that is merely repeated. So the
//! joins are ranked by the time of the misses that a group would have answered.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rowhouse_config::Config;
use rowhouse_config::file as config_file;
use rowhouse_config::group::{Constraint, Design, GroupConfig};
use rowhouse_origin::ForeignKey;
use rowhouse_proto::pb;
use rowhouse_sql::Outline;
use rowhouse_types::{ColumnName, ErrorKind, Result, TableName};

use super::Configurator;
use crate::cache_groups;
use crate::metrics::{Cause, Cost};
use crate::query::{ShapeUsage, Usage};

/// Foreign keys alone make a table the top of a group if one of its rows has, on average, no more
/// rows than this below it. A table with more is taken for a list that others look values up in.
const ROWS_BELOW_MAX: u64 = 100;
const PROPOSALS_MAX: usize = 16;

/// Joins that have been run this often get a group only if it would have answered this part of them.
const TELLING_CALLS: u64 = 16;
const GAIN_SHARE_MIN: u64 = 20;

/// After this many reads, a table that none of them has joined gets no group from its foreign keys.
const TELLING_READS: u64 = 100;

/// A group that the config could have.
pub(crate) struct Advice {
    pub name: String,
    /// Its section of the config file.
    pub toml: String,
    /// What it is proposed from.
    pub basis: String,
    /// The misses that it would have answered.
    pub gain: Cost,
}

struct Proposal {
    fill: ColumnName,
    constraints: Vec<Constraint>,
    /// How many queries it would have served.
    calls: u64,
    /// How many of those could have been hits.
    telling: u64,
    gain: Cost,
}

impl Configurator {
    /// The config, with the proposed groups added.
    pub async fn advise(&self, usage: &Usage) -> Result<pb::ConfigReply> {
        let section = |it: Advice| format!("\n# Proposed from {}.\n{}", it.basis, it.toml);
        let sections: String = self.propose(usage).await?.into_iter().map(section).collect();
        Ok(pb::ConfigReply { toml: self.report().await?.toml + &sections })
    }

    /// The groups that are worth having, with the one that would save most first.
    pub async fn propose(&self, usage: &Usage) -> Result<Vec<Advice>> {
        let mut proposals = from_queries(usage);
        if usage.total.reads() < TELLING_READS {
            let mut keys = self.source.origin.foreign_keys().await?;
            keys.retain(|key| key.child.table != key.parent.table);
            let observed: Vec<_> = proposals.iter().map(|it| it.fill.table.clone()).collect();
            let unobserved = |it: &Proposal| !observed.contains(&it.fill.table);
            proposals.extend(from_keys(&keys).into_iter().filter(unobserved));
        }
        proposals.retain(|it| {
            it.telling < TELLING_CALLS || it.gain.count * GAIN_SHARE_MIN >= it.telling
        });
        proposals.sort_by_key(|it| Reverse(it.gain.time));

        let (mut config, mut advice) = (Config::parse(&self.report().await?.toml)?, Vec::new());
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
            let mut alone = Config::default();
            alone.groups.insert(name.clone(), group);
            let text = alone.to_toml();
            let toml = text.find("[groups").map_or("", |start| &text[start..]).to_owned();
            advice.push(Advice { name, toml, basis: proposal.basis(), gain: proposal.gain });
            config.groups.extend(alone.groups);
        }
        Ok(advice)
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

impl Proposal {
    fn basis(&self) -> String {
        match (self.calls, self.gain) {
            (0, _) => "foreign keys".to_owned(),
            (calls, Cost { time: Duration::ZERO, .. }) => format!("{calls} queries that were run"),
            (calls, Cost { count, time }) => format!(
                "{calls} queries that were run. It would have answered {count} more, which took {time:.1?}"
            ),
        }
    }
}

/// A group for each column that joins start from, with their joins as its constraints.
fn from_queries(usage: &Usage) -> Vec<Proposal> {
    let mut proposals = Vec::<Proposal>::new();
    for (_, usage) in &usage.shapes {
        let ShapeUsage { outline: Some(Outline { named, joins }), groupable: gain, .. } = usage
        else {
            continue;
        };
        // What came while the node was not ready says nothing about what a group would do.
        let (calls, gain) = (usage.calls(), *gain);
        let telling = calls.saturating_sub(usage.tally.of(&Cause::Unready).count);
        let is_known = |column: &&ColumnName| proposals.iter().any(|it| it.fill == **column);
        let is_joined = |column: &&ColumnName| joins.iter().flatten().any(|it| it == *column);
        let fill = named.iter().find(is_known).or(named.iter().find(is_joined)).or(named.first());
        let Some(fill) = fill.filter(|_| !joins.is_empty()) else { continue };
        let both_ways = joins.iter().flat_map(|[a, b]| [(a, b), (b, a)]);
        let constraints = tree(&fill.table, &both_ways.collect::<Vec<_>>(), &[]);
        match proposals.iter_mut().find(|it| it.fill == *fill) {
            None => {
                proposals.push(Proposal { fill: fill.clone(), constraints, calls, telling, gain })
            }
            Some(known) => {
                known.calls += calls;
                known.telling += telling;
                known.gain.add(gain);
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
        telling: 0,
        gain: Cost::default(),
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
