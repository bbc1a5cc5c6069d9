//! Checks all of a group that can be checked without the origin.

use std::collections::BTreeMap;
use std::fmt;

use super::{GroupConfig, GroupTableConfig, zones};
use crate::config::{Fault, TableConfig};
use rowhouse_types::{ColumnName, Result, TableName, error};

const GROUPS_MAX: usize = 64;
const CONSTRAINTS_MAX: usize = 64;
const FILLS_MAX: usize = 16;
const LISTED_VALUES_MAX: usize = 10_000;
const ROWS_DEFAULT: usize = 10_000;
const ROWS_MAX: usize = 100_000;

/// Every cache group, by name.
pub type Designs = BTreeMap<String, Design>;

/// A cache group whose names have been parsed, and whose loading is sure to end.
#[derive(Debug, Clone, PartialEq)]
pub struct Design {
    /// The cache group's config, as it was given.
    pub config: GroupConfig,
    /// The column of each fill in the config, in the same order.
    pub fills: Vec<ColumnName>,
    /// Each constraint in the config, with its names parsed, in the same order.
    pub constraints: Vec<Constraint>,
    /// Every table that it has.
    pub tables: BTreeMap<TableName, GroupTableConfig>,
    /// Its atomic zones, from the top: no constraint leads to an earlier one.
    pub zones: Vec<Vec<TableName>>,
}

/// For each value of `from` among a group's rows, the set with that value in `to` is held.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Constraint {
    pub from: ColumnName,
    pub to: ColumnName,
}

/// What is wrong with one group, and the keys that lead to it from there.
type GroupFault = (Vec<String>, String);

pub(crate) fn check(
    groups: &BTreeMap<String, GroupConfig>,
    tables: &BTreeMap<TableName, TableConfig>,
) -> Result<Designs, Fault> {
    if groups.len() > GROUPS_MAX {
        return Err((vec!["groups".into()], format!("give {GROUPS_MAX} groups at most")));
    }
    let design = |(name, config): (&String, &GroupConfig)| {
        let design = Design::new(config).and_then(|design| design.fits(tables).map(|()| design));
        let place =
            |(keys, problem)| ([vec!["groups".into(), name.clone()], keys].concat(), problem);
        Ok((name.clone(), design.map_err(place)?))
    };
    groups.iter().map(design).collect()
}

impl Design {
    /// Checks one group.
    pub fn new(config: &GroupConfig) -> Result<Self, GroupFault> {
        check_sizes(config)?;
        let fills = config.fill.iter().map(|fill| ColumnName::parse(&fill.column));
        let fills: Vec<_> = fills.collect::<Result<_>>().map_err(|error| at("fill", error))?;
        let constraints = config.constraints.iter().map(|text| Constraint::parse(text));
        let constraints: Vec<_> =
            constraints.collect::<Result<_>>().map_err(|error| at("constraints", error))?;

        let mut tables = BTreeMap::new();
        for (written, table) in &config.tables {
            let fault = |problem| (vec!["tables".into(), written.clone()], problem);
            let name = TableName::parse(written).map_err(|error| fault(error.to_string()))?;
            if tables.insert(name.clone(), table.clone()).is_some() {
                return Err(fault(format!("{name} is given twice; merge the two")));
            }
        }
        let wholes = tables.iter().filter(|(_, table)| table.whole).map(|(name, _)| name);
        let roots: Vec<_> = fills.iter().map(|fill| &fill.table).chain(wholes).cloned().collect();
        if roots.is_empty() {
            return Err(at("fill", r#"give a column, like fill = ["artist.artist_id"]"#));
        }
        let reached = zones::reached(&constraints, &roots);
        let sources = constraints.iter().map(|constraint| ("constraints", &constraint.from.table));
        let mut named = sources.chain(tables.keys().map(|name| ("tables", name)));
        if let Some((key, stray)) = named.find(|(_, name)| !reached.contains(*name)) {
            let remedy = "add a constraint that leads to it, or remove it";
            return Err(at(key, format!("no fill column brings in rows of {stray}; {remedy}")));
        }
        let zones =
            zones::find(&constraints, &reached).map_err(|cycle| at("constraints", cycle))?;
        reached.into_iter().for_each(|name| _ = tables.entry(name).or_default());
        Ok(Self { config: config.clone(), fills, constraints, tables, zones })
    }

    /// The most rows that one value may bring in.
    pub fn max_rows(&self) -> usize {
        self.config.max_rows.unwrap_or(ROWS_DEFAULT)
    }

    fn fits(&self, tables: &BTreeMap<TableName, TableConfig>) -> Result<(), GroupFault> {
        let expires = |name: &&TableName| tables.get(*name).is_some_and(|it| it.ttl.is_some());
        self.tables.keys().find(expires).map_or(Ok(()), |name| {
            let remedy = "take it out of the group, or remove that";
            Err((Vec::new(), format!("{name} has a ttl, which a group does not keep to; {remedy}")))
        })
    }
}

fn check_sizes(config: &GroupConfig) -> Result<(), GroupFault> {
    let lists = config.fill.iter().flat_map(|fill| fill.values.iter().chain([&fill.pinned]));
    let (listed, rows) = (lists.map(Vec::len).sum(), config.max_rows.unwrap_or(1));
    for (key, count, most, what) in [
        ("fill", config.fill.len(), FILLS_MAX, "columns"),
        ("fill", listed, LISTED_VALUES_MAX, "values"),
        ("constraints", config.constraints.len(), CONSTRAINTS_MAX, "constraints"),
        ("tables", config.tables.len(), CONSTRAINTS_MAX, "tables"),
        ("max_rows", rows, ROWS_MAX, "rows"),
    ] {
        if count > most {
            return Err(at(key, format!("give {most} {what} at most")));
        }
    }
    let limits = [("max_rows", config.max_rows), ("max_values", config.max_values)];
    let zero = limits.into_iter().find(|(_, limit)| *limit == Some(0));
    zero.map_or(Ok(()), |(key, _)| Err(at(key, "it must be at least 1")))
}

fn at(key: &str, problem: impl ToString) -> GroupFault {
    (vec![key.to_owned()], problem.to_string())
}

impl Constraint {
    fn parse(text: &str) -> Result<Self> {
        let is_bare = |at: &usize| text[..*at].matches('"').count().is_multiple_of(2);
        let arrows: Vec<_> =
            text.match_indices("->").map(|(at, _)| at).filter(is_bare).take(2).collect();
        let [arrow] = arrows[..] else {
            return Err(error!(Invalid, "write {text:?} as TABLE.COLUMN -> TABLE.COLUMN"));
        };
        Ok(Self {
            from: ColumnName::parse(&text[..arrow])?,
            to: ColumnName::parse(&text[arrow + 2..])?,
        })
    }
}

impl fmt::Display for Constraint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} -> {}", self.from, self.to)
    }
}

#[cfg(test)]
mod tests {
    use crate::file::{groups, parse};

    fn zones(fill: &str, constraints: &[&str]) -> Result<String, String> {
        let text = format!("[groups.g]\nfill = [{fill}]\nconstraints = {constraints:?}");
        let config = parse("x", &text).map_err(|error| error.to_string())?;
        assert_eq!(parse("y", &config.to_toml()).unwrap().groups, config.groups);
        let names = |zone: &Vec<rowhouse_types::TableName>| {
            zone.iter().map(|it| it.short()).collect::<String>()
        };
        Ok(groups(&config).unwrap()["g"].zones.iter().map(names).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn a_homogeneous_cycle_is_one_zone() {
        let fill = "{ column = 'd.id', values = [1, '2'], pinned = [3] }";
        let constraints = ["f.id->c.film", "d.id -> f.by", "d.home -> p.zip", "p.zip -> d.home"];
        assert_eq!(zones(fill, &constraints).unwrap(), "dp f c");
        assert_eq!(zones("'a.id'", &["a.x -> a.x", "a.id -> \"b->\".id"]).unwrap(), "a \"b->\"");
    }

    #[test]
    fn a_heterogeneous_cycle_is_refused_with_its_path() {
        for (constraints, path) in [
            (&["a.boss -> a.id"][..], "a.boss -> a.id"),
            (&["a.x -> b.x", "b.y -> c.y", "c.y -> a.x"], "b.y -> c.y, c.y -> a.x, a.x -> b.x"),
            (
                &["a.x -> b.x", "b.x -> a.x", "a.y -> c.y", "c.y -> a.y"],
                "a.y -> c.y, c.y -> a.y, a.x -> b.x, b.x -> a.x",
            ),
        ] {
            let error = zones("'a.id'", constraints).unwrap_err();
            assert!(error.starts_with("x, line 3, at groups.g.constraints: "), "{error}");
            assert!(error.contains(&format!("({path})")), "{error}");
        }
    }

    #[test]
    fn a_mistake_is_named() {
        for (fill, constraint, expected) in [
            ("", "a.x -> b.x", "give a column"),
            ("'a'", "a.x -> b.x", "is not a column"),
            ("3", "a.x -> b.x", "a fill column is"),
            ("{ column = 'a.x', pined = [1] }", "a.x -> b.x", "unknown field `pined`"),
            ("'a.x'", "a.x -> b.x -> c.x", "as TABLE.COLUMN -> TABLE.COLUMN"),
            ("'a.x'", "b.x -> a.x", "no fill column brings in rows of public.b"),
        ] {
            let error = zones(fill, &[constraint]).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
