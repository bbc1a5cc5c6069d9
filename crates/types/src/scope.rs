//! Which tables may be cached.

use crate::resolution::DEFINITIONS;
use crate::{Error, TableName, error};

/// The config's `only` and `exclude`. Each pattern is a table's name, in which `*` stands for any
/// run of characters within the schema's part or the table's.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Scope {
    /// If this is set, a table that fits none of these is not cached.
    pub only: Option<Vec<TableName>>,
    /// A table that fits one of these is not cached.
    pub exclude: Vec<TableName>,
}

impl Scope {
    /// Whether it leaves out no table.
    pub fn is_everything(&self) -> bool {
        *self == Self::default()
    }

    /// Whether a table may be cached, as far as its own name tells.
    pub fn admits(&self, table: &TableName) -> bool {
        table.as_str() == DEFINITIONS || self.admits_rows(std::slice::from_ref(table))
    }

    /// Whether rows may be streamed that go by all of these names, as a partition's go by its
    /// ancestors' too.
    pub fn admits_rows(&self, names: &[TableName]) -> bool {
        let is_listed = |only: &Vec<_>| names.iter().any(|name| fits_any(only, name));
        self.only.as_ref().is_none_or(is_listed) && !names.iter().any(|name| self.excludes(name))
    }

    /// Whether `exclude` has a table.
    pub fn excludes(&self, table: &TableName) -> bool {
        fits_any(&self.exclude, table)
    }

    /// The reason that is given for a table that is not admitted.
    pub fn refusal(table: &TableName) -> Error {
        error!(Invalid, "the config leaves {} out", table.short())
    }
}

fn fits_any(patterns: &[TableName], table: &TableName) -> bool {
    patterns.iter().any(|pattern| {
        let (pattern, table) = (pattern.parts(), table.parts());
        fits(&pattern.0, &table.0) && fits(&pattern.1, &table.1)
    })
}

fn fits(pattern: &str, name: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inside = name.strip_prefix(start).and_then(|name| name.strip_suffix(end));
    let after = |name, piece| str::split_once(name, piece).map(|(_, after)| after);
    inside.and_then(|inside| middle.split('*').try_fold(inside, after)).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(list: &str) -> Vec<TableName> {
        list.split(' ').map(|name| TableName::parse(name).unwrap()).collect()
    }

    #[test]
    fn a_table_must_be_listed_and_not_excluded() {
        let scope =
            Scope { only: Some(names("* shop_*.item")), exclude: names("log tmp_*_*x *.key") };
        assert!(
            names("item logs tmp_x shop_1.item _rowhouse.definitions")
                .iter()
                .all(|it| scope.admits(it))
        );
        assert!(
            !names("log tmp_a_bx key shop.item shop_1.other").iter().any(|it| scope.admits(it))
        );
        assert!(
            scope.admits_rows(&names("parts.item_1 item"))
                && !scope.admits_rows(&names("log_1 log"))
        );
    }
}
