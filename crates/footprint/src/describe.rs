//! Says in words what a footprint is, for `EXPLAIN ROWHOUSE`.

use std::fmt;

use rowhouse_types::selection::{Comparison, Condition, Test};
use rowhouse_types::{Schema, ValueRef};

use crate::bind::{BoundArm, Footprint, Part, Values};
use crate::derive::{Filter, Moment};

/// One line for each use of a table, and one for each thing besides.
impl fmt::Display for Footprint<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines: Vec<_> = self.parts.iter().map(|part| self.part(part)).collect();
        for (clock, _) in
            self.reading.clocks.iter().zip(&self.times.clocks).filter(|(_, time)| time.is_some())
        {
            let time =
                if matches!(clock.time, Moment::Now(_)) { "the time" } else { "the caller's time" };
            lines.push(format!("{time}, when it passes {}", self.name(clock.column)));
        }
        lines.extend(self.reading.has_date.then(|| "today's date".to_owned()));
        lines.extend(self.reading.settings.iter().map(|name| format!("the setting {name}")));
        f.write_str(&lines.join("\n"))
    }
}

impl Footprint<'_> {
    fn part(&self, Part { of, arms, page_rows }: &Part<'_>) -> String {
        let Some(columns) = &of.columns else { return format!("all of {}", of.schema.name) };
        let arms =
            arms.iter().zip(&of.arms).map(|(arm, own)| self.arm(&of.schema, arm, &own.filter));
        let arms = arms.collect::<Option<Vec<_>>>();
        let rows =
            arms.map_or("in all rows".to_owned(), |arms| format!("where {}", arms.join(", or ")));
        let page = of.page.as_ref().zip(*page_rows).map(|(page, count)| {
            let order: Vec<_> = page.order.iter().map(|key| key.column).collect();
            format!(", the first {count} by {}", of.schema.list(&order))
        });
        format!(
            "{} ({}) {rows}{}",
            of.schema.name,
            of.schema.list(columns),
            page.unwrap_or_default()
        )
    }

    /// `None` if it is of all rows.
    fn arm(&self, schema: &Schema, arm: &BoundArm, filter: &Filter) -> Option<String> {
        let source = arm.source.as_ref().map(|(test, values)| match values {
            Values::Given(values) => spell_test(schema, test, values.iter().map(|it| it.as_ref())),
            Values::Rows(column) => {
                format!("{} = {}", schema.list(&[test.column]), self.name(*column))
            }
        });
        // The edge of a window is no value of the user's.
        let condition = match (&arm.strict, &arm.condition) {
            (Some(_), _) => {
                let mut columns: Vec<_> =
                    filter.leaves().iter().filter_map(|it| Some(it.column()?.index)).collect();
                columns.dedup();
                Some(format!(
                    "a condition on {} can hold at about this time",
                    schema.list(&columns)
                ))
            }
            (None, condition) => {
                Some(spell(schema, condition)).filter(|_| *condition != Condition::ALWAYS)
            }
        };
        Some(source.into_iter().chain(condition).collect::<Vec<_>>().join(" and "))
            .filter(|it| !it.is_empty())
    }

    fn name(&self, column: crate::derive::Column) -> String {
        let schemas =
            self.parts.iter().filter(|part| part.of.item == column.item).map(|it| &it.of.schema);
        schemas.map(|it| format!("{}.{}", it.name.parts().1, it.list(&[column.index]))).collect()
    }
}

fn spell(schema: &Schema, condition: &Condition) -> String {
    let each = |parts: &[Condition]| parts.iter().map(|it| spell(schema, it)).collect::<Vec<_>>();
    match condition {
        Condition::All(parts) => each(parts).join(" and "),
        Condition::Any(parts) => format!("({})", each(parts).join(" or ")),
        Condition::IsNull(column) => format!("{} is null", schema.list(&[*column])),
        Condition::IsNotNull(column) => format!("{} is not null", schema.list(&[*column])),
        Condition::Passes(test, values) => spell_test(schema, test, values.values()),
    }
}

fn spell_test<'a>(
    schema: &Schema,
    test: &Test,
    values: impl Iterator<Item = ValueRef<'a>>,
) -> String {
    let value = |value: ValueRef<'_>| match value {
        ValueRef::Text(text) => format!("'{}'", text.replace('\'', "''")),
        other => other.to_string(),
    };
    let values = match &values.map(value).collect::<Vec<_>>()[..] {
        [one] => one.clone(),
        all => format!("any ({})", all.join(", ")),
    };
    let column = schema.list(&[test.column]);
    let column = test.case.map_or(column.clone(), |case| format!("{}({column})", case.name()));
    let symbol = match test.comparison {
        Comparison::Like => "like",
        Comparison::ILike => "ilike",
        other => other.symbol(),
    };
    format!("{column} {symbol} {values}")
}
