//! Cached views: the condition that picks a view's rows, and whether a view covers a query.

use std::cmp::Ordering;
use std::sync::Arc;

use rowhouse_store::groups::{Condition, Part, Tables};
use rowhouse_types::{Dialect, Result, Row, Schema, TableName, ValueRef, error};
use smallvec::smallvec;

use super::expression::{EQUAL, GREATER, LESS, Op, Orders};
use super::scope::Place;
use super::term::{Budget, Form, Term};
use super::{Arguments, Plan, Query, Select};
use crate::Statement;

/// The `where` of a cached view: conditions on table zero, all of which its rows meet.
#[derive(Debug)]
pub struct Restriction(Vec<Term>);

/// What groups are laid out over. The function gives a table's schema and version.
pub struct Layout<F>(pub Dialect, pub F);

impl<F: Fn(&TableName) -> Result<(Arc<Schema>, u64)>> Tables<Restriction> for Layout<F> {
    fn table(&self, name: &TableName) -> Result<(Arc<Schema>, u64)> {
        self.1(name)
    }

    fn condition(&self, schema: &Arc<Schema>, text: &str) -> Result<Restriction> {
        let wrong = |reason: &dyn std::fmt::Display| {
            error!(
                Invalid,
                "the `where` of {} cannot be tested in memory: {reason}; compare its columns with plain values",
                schema.name
            )
        };
        let text = format!(
            "select 1 from \"{}\" where ({text}\n)",
            schema.name.parts().1.replace('"', "\"\"")
        );
        let statement = Statement::read(&text);
        let parsed =
            statement.as_ref().and_then(|it| Some((Select::parse(&it.tokens)?, it.literals())));
        let (select, literals) = parsed.ok_or_else(|| wrong(&"it is not a plain condition"))?;
        let plan =
            Plan::resolve(&select, vec![schema.clone()], &[], self.0).map_err(|it| wrong(&it))?;
        let query =
            plan.bind(&literals, Arguments::Values(&Row::trusted(&[]))).map_err(|it| wrong(&it))?;
        Ok(Restriction(query.conditions))
    }
}

impl Condition for Restriction {
    fn holds(&self, row: &Row) -> Option<bool> {
        Term::all_hold(&self.0, &[smallvec![Some(row.clone())]], &mut Budget::default()).ok()
    }

    fn columns(&self) -> Vec<u16> {
        self.0.iter().flat_map(Term::places).map(|place| place.column).collect()
    }
}

impl Query {
    /// Whether a part has every column and every row of one of its tables that could matter.
    pub(super) fn is_covered(&self, table: usize, part: &Part<Restriction>) -> bool {
        if (0..part.schema.columns.len() as u16).any(|column| !part.has_column(column)) {
            let outer = self.outer.iter().flat_map(|(_, on)| on);
            let terms = self
                .results()
                .chain(&self.conditions)
                .chain(outer)
                .chain(self.grouping.iter().flatten());
            if terms
                .flat_map(Term::places)
                .any(|it| it.table == table && !part.has_column(it.column))
            {
                return false;
            }
        }
        let on = self.outer.iter().find(|(outer, _)| *outer == table);
        let own = on
            .map_or(&self.conditions, |(_, on)| on)
            .iter()
            .filter(|term| term.tables() == 1 << table);
        let needed = part.condition().map_or(&[][..], |restriction| &restriction.0);
        needed.iter().all(|needed| own.clone().any(|given| implies(&on_table_zero(given), needed)))
    }
}

fn on_table_zero(term: &Term) -> Term {
    let form = match &term.form {
        Form::Column(place) => Form::Column(Place { table: 0, ..*place }),
        Form::Call(op, arguments) => Form::Call(*op, arguments.iter().map(on_table_zero).collect()),
        values => values.clone(),
    };
    Term { form, of: term.of, has_equality: term.has_equality, has_order: term.has_order }
}

/// Whether `needed` is plainly true of any row of which `given` is.
fn implies(given: &Term, needed: &Term) -> bool {
    let Some((place, orders, values)) = comparison(given).filter(|_| given != needed) else {
        return given == needed;
    };
    let is_own = needed.places().iter().all(|it| it.column == place.column);
    let holds_for = |value: ValueRef<'_>| {
        let row = (0..place.column).map(|_| ValueRef::Null).chain([value]).collect();
        Term::all_hold([needed], &[smallvec![Some(row)]], &mut Budget::default()) == Ok(true)
    };
    // A range that runs the same way, and starts no sooner.
    let is_within = |value: ValueRef<'_>| {
        let Some((_, wide, bounds)) = comparison(needed) else { return false };
        let way = orders & !EQUAL;
        let starts_later =
            |bound: ValueRef<'_>| match place.of.test(value, bound).filter(|_| !bound.is_null()) {
                Some(Ordering::Equal) => orders & !wide == 0,
                Some(Ordering::Less) => way == LESS,
                Some(Ordering::Greater) => way == GREATER,
                None => false,
            };
        way != LESS | GREATER && wide & way != 0 && bounds.values().any(starts_later)
    };
    let is_enough = |value| if orders == EQUAL { holds_for(value) } else { is_within(value) };
    is_own && values.values().filter(|value| !value.is_null()).all(is_enough)
}

/// A column, compared with some values.
fn comparison(term: &Term) -> Option<(Place, Orders, &Row)> {
    let Form::Call(Op::Compare(orders), operands) = &term.form else { return None };
    let Form::Values(values) = &operands[1].form else { return None };
    Some((operands[0].place()?, *orders, values))
}
