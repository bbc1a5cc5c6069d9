//! Works out, for each use of a table, a condition that its rows must meet to matter.
//!
//! The guarantee is this: in any database, deleting the rows that fail a table's [`Filter`] leaves the
//! query's answer as it is. The rules that keep it are:
//!
//! - A `WHERE`, a policy and the `ON` of an inner join narrow every table under them. The `ON` of an
//!   outer join narrows only its nullable side, and that of a full join narrows nothing.
//! - Deleting a row from a nullable side can *add* a row with NULLs in its place. So there only tests
//!   that NULL fails count, and `IS NULL` does not.
//! - A condition goes on into a subquery only if the rows that fail it have no bearing on the others.
//!   They have under a `LIMIT`, a window, `DISTINCT ON`, grouping sets and recursion.
//! - `x IN (subquery)` narrows either side by the other, but not under a `NOT`, where one NULL
//!   anywhere in the subquery changes the answer.

use std::collections::BTreeMap;

use rowhouse_types::Value;
use rowhouse_types::selection::{Case, Comparison, Scalar, Test};

use super::demand::Demand;
use super::query::{Block, Column, Compare, Expr, Given, Item, ItemId, Quantifier, Query, Shift};

/// The default collation, `C` and `POSIX`, under which text is equal only if its bytes are.
const DEFAULT_COLLATION: u32 = 100;
const EXACT_COLLATIONS: [u32; 3] = [DEFAULT_COLLATION, 950, 951];

/// A condition with no `NOT`. It is true wherever the condition that it was made from is.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Filter {
    /// Stands for a part that is not understood, and so counts as met.
    Unknown,
    All(Vec<Filter>),
    Any(Vec<Filter>),
    /// Whether the column is NULL is as given.
    Null(Column, bool),
    Atom(Atom),
}

/// A comparison with a column on its left. A NULL in that column never passes.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Atom {
    pub column: Column,
    pub scalar: Scalar,
    pub comparison: Comparison,
    pub quantifier: Quantifier,
    pub case: Option<Case>,
    pub is_case_of_both: bool,
    pub collation: u32,
    pub operand: Operand,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Operand {
    Given(Vec<Given>, Scalar),
    /// The values in another table's column. Such an atom is a *link*.
    Rows(Column),
    Now(Shift),
}

/// The filter of each table that is used.
pub(super) fn of_tables(query: &Query<'_>, demand: &Demand) -> BTreeMap<ItemId, Filter> {
    let mut filters = BTreeMap::<ItemId, Vec<Filter>>::new();
    for (item, block) in demand.items.iter().filter_map(|&it| Some((it, query.block(it)?))) {
        let outer =
            Filter::all(filters.remove(&item).filter(|_| block.is_open).unwrap_or_default());
        let mut add = |item, filter| filters.entry(item).or_default().push(filter);
        for &branch in &block.branches {
            add(branch, outer.moved(&|column| Some(Column { item: branch, ..column })));
        }
        let outer = outer.moved(&|column| block.plain_output(column.index));
        let quals = block.quals.iter().map(|it| (query.filter(&it.expr, true), &it.scope));
        for (filter, scope) in quals.chain([(outer, &block.members)]) {
            scope.iter().for_each(|it| add(it.item, filter.on(it.item, it.is_nullable)));
        }
        let mut waiting: Vec<_> = block.quals.iter().map(|qual| &qual.expr).collect();
        while let Some(expr) = waiting.pop() {
            match expr {
                Expr::And(parts) | Expr::Or(parts) => waiting.extend(parts),
                Expr::In(item, test) => add(*item, query.filter(test, true).on(*item, false)),
                _ => {}
            }
        }
    }
    let tables = demand.items.iter().filter(|it| matches!(query.items[**it], Item::Table(..)));
    let own = |&item: &ItemId| {
        (item, query.checked(&Filter::all(filters.remove(&item).unwrap_or_default())))
    };
    tables.map(own).collect()
}

impl Block {
    fn plain_output(&self, index: u16) -> Option<Column> {
        if let Expr::Column(column) = self.outputs.get(usize::from(index))? {
            Some(*column)
        } else {
            None
        }
    }
}

impl Query<'_> {
    /// What holds wherever `expr` has this outcome.
    pub(super) fn filter(&self, expr: &Expr, outcome: bool) -> Filter {
        let each = |parts: &[Expr]| parts.iter().map(|it| self.filter(it, outcome)).collect();
        match (expr, outcome) {
            (Expr::And(parts), true) | (Expr::Or(parts), false) => Filter::all(each(parts)),
            (Expr::Or(parts), true) | (Expr::And(parts), false) => Filter::any(each(parts)),
            (Expr::Not(part), _) => self.filter(part, !outcome),
            (Expr::IsNull(part), _) if let Expr::Column(column) = **part => {
                Filter::Null(column, outcome)
            }
            (Expr::Column(_), _) => {
                let sides = [expr.clone(), Expr::Given(Given::Constant(Value::Bool(outcome)))];
                let (comparison, quantifier) = (Comparison::Equal, Quantifier::One);
                let scalars = [Scalar::Bool; 2];
                self.comparison(
                    &Compare { comparison, quantifier, scalars, collation: 0, sides },
                    true,
                )
            }
            (Expr::Compare(compare), _) => self.comparison(compare, outcome),
            (Expr::Exists(item), true) => self.implied(*item),
            (Expr::In(item, test), true) => {
                Filter::all(vec![self.filter(test, true), self.implied(*item)])
            }
            _ => Filter::Unknown,
        }
    }

    /// What holds of the outer query's columns if a subquery has a row.
    fn implied(&self, item: ItemId) -> Filter {
        let quals =
            self.block(item).filter(|it| !it.is_aggregated).into_iter().flat_map(|it| &it.quals);
        let required = quals.filter(|qual| qual.is_required).map(|it| self.filter(&it.expr, true));
        Filter::all(required.chain([Filter::Unknown]).collect())
    }

    fn comparison(&self, compare: &Compare, outcome: bool) -> Filter {
        let (comparison, quantifier) = match (outcome, compare.quantifier) {
            (true, same) => (Some(compare.comparison), same),
            (false, Quantifier::One) => (compare.comparison.negated(), Quantifier::One),
            (false, Quantifier::Any) => (compare.comparison.negated(), Quantifier::All),
            (false, Quantifier::All) => (compare.comparison.negated(), Quantifier::Any),
        };
        let swapped =
            comparison.and_then(Comparison::swapped).filter(|_| quantifier == Quantifier::One);
        let atom = |(side, comparison): (usize, Option<Comparison>)| {
            self.atom(compare, side, comparison?, quantifier)
        };
        let mut atoms: Vec<_> =
            [(0, comparison), (1, swapped)].into_iter().filter_map(atom).collect();
        // A value that has come through a subquery may have become NULL on its way.
        let is_indirect = |side| !std::ptr::eq(self.origin(side), side);
        if atoms.is_empty() || compare.sides.iter().any(is_indirect) {
            atoms.push(Filter::Unknown);
        }
        Filter::all(atoms)
    }

    fn atom(
        &self,
        compare: &Compare,
        side: usize,
        comparison: Comparison,
        quantifier: Quantifier,
    ) -> Option<Filter> {
        let (left, right) = (&compare.sides[side], &compare.sides[1 - side]);
        let (case, collation, left) = match left {
            Expr::Fold(case, collation, inner) if *collation == compare.collation => {
                (Some(*case), *collation, &**inner)
            }
            other => (None, compare.collation, other),
        };
        let (is_case_of_both, right) = match right {
            Expr::Fold(own, DEFAULT_COLLATION, inner) if Some(*own) == case => (true, &**inner),
            other => (false, other),
        };
        let Expr::Column(column) = *left else { return None };
        let (scalar, other) = (compare.scalars[side], compare.scalars[1 - side]);
        let given = |expr: &Expr| if let Expr::Given(it) = expr { Some(it.clone()) } else { None };
        let is_equality =
            (comparison, quantifier, case) == (Comparison::Equal, Quantifier::One, None);
        let operand = match self.origin(right) {
            Expr::Given(given) => Operand::Given(vec![given.clone()], other),
            Expr::Array(parts) => {
                Operand::Given(parts.iter().map(given).collect::<Option<_>>()?, other)
            }
            Expr::Now(shift) if comparison.is_range() => Operand::Now(*shift),
            Expr::Column(partner)
                if is_equality && self.scalar(*partner) == Some(scalar) && scalar == other =>
            {
                Operand::Rows(*partner)
            }
            _ => return None,
        };
        let atom = Atom {
            column,
            scalar,
            comparison,
            quantifier,
            case,
            is_case_of_both,
            collation,
            operand,
        };
        Some(Filter::Atom(atom))
    }

    /// A table's filter with only those tests that a holder can repeat.
    pub(super) fn checked(&self, filter: &Filter) -> Filter {
        filter.keeping(&|leaf| match leaf {
            Filter::Null(column, _) => self.stored(*column).is_some_and(|it| !it.generated),
            Filter::Atom(atom) => self.can_test(atom).unwrap_or(false),
            _ => false,
        })
    }

    pub(super) fn stored(&self, column: Column) -> Option<&rowhouse_types::Column> {
        let Item::Table(_, schema) = &self.items[column.item] else { return None };
        Some(schema.column(column.index))
    }

    fn can_test(&self, atom: &Atom) -> Option<bool> {
        let (own, column) = (self.scalar(atom.column)?, self.stored(atom.column)?);
        let collation = if column.collation == 0 { DEFAULT_COLLATION } else { column.collation };
        let is_own_collation = atom.collation == collation;
        let is_known = match (atom.scalar, atom.comparison) {
            (Scalar::Label, comparison) => !comparison.is_range(),
            (Scalar::Text, Comparison::NotEqual) if atom.case.is_some() => false,
            (Scalar::Text, comparison) if comparison.is_range() => {
                is_own_collation && column.sorts_by_bytes && atom.case.is_none()
            }
            (Scalar::Text, _) => {
                is_own_collation
                    || !atom.test().is_folded() && EXACT_COLLATIONS.contains(&atom.collation)
            }
            _ => true,
        };
        let is_own_link = atom.link().is_some_and(|partner| partner.item == atom.column.item);
        let is_same_type =
            own == atom.scalar || (own, atom.scalar) == (Scalar::Int, Scalar::Numeric);
        Some(is_known && is_same_type && !is_own_link)
    }
}

impl Atom {
    pub fn test(&self) -> Test {
        let Self { scalar, comparison, case, is_case_of_both, .. } = *self;
        Test { column: self.column.index, scalar, comparison, case, is_case_of_both }
    }

    /// The other table's column, if this is a link.
    pub fn link(&self) -> Option<Column> {
        if let Operand::Rows(partner) = self.operand { Some(partner) } else { None }
    }
}

impl Filter {
    pub fn all(parts: Vec<Self>) -> Self {
        let mut flat = Vec::new();
        for part in parts.into_iter().flat_map(Self::into_parts) {
            if part != Self::Unknown || !flat.contains(&part) {
                flat.push(part);
            }
        }
        if flat.len() == 1 { flat.remove(0) } else { Self::All(flat) }
    }

    fn any(parts: Vec<Self>) -> Self {
        if parts.contains(&Self::Unknown) { Self::Unknown } else { Self::Any(parts) }
    }

    /// The parts that must all be met.
    pub fn into_parts(self) -> Vec<Self> {
        if let Self::All(parts) = self { parts } else { vec![self] }
    }

    /// The parts that are not made of others.
    pub fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::All(parts) | Self::Any(parts) => parts.iter().flat_map(Self::leaves).collect(),
            leaf => vec![leaf],
        }
    }

    pub fn column(&self) -> Option<Column> {
        match self {
            Self::Null(column, _) | Self::Atom(Atom { column, .. }) => Some(*column),
            _ => None,
        }
    }

    pub fn without_links(&self) -> Self {
        self.keeping(&|leaf| !matches!(leaf, Self::Atom(atom) if atom.link().is_some()))
    }

    /// What it says of one item.
    pub fn on(&self, item: ItemId, is_nullable: bool) -> Self {
        self.keeping(&|leaf| {
            leaf.column().is_some_and(|column| column.item == item)
                && !(is_nullable && matches!(leaf, Self::Null(_, true)))
        })
    }

    /// The same tests, of other columns.
    fn moved(&self, place: &dyn Fn(Column) -> Option<Column>) -> Self {
        self.map(&|leaf| match (leaf, leaf.column().and_then(place)) {
            (Self::Null(_, is_null), Some(column)) => Self::Null(column, *is_null),
            (Self::Atom(atom), Some(column)) => Self::Atom(Atom { column, ..atom.clone() }),
            _ => Self::Unknown,
        })
    }

    fn keeping(&self, is_kept: &dyn Fn(&Self) -> bool) -> Self {
        self.map(&|leaf| if is_kept(leaf) { leaf.clone() } else { Self::Unknown })
    }

    fn map(&self, change: &dyn Fn(&Self) -> Self) -> Self {
        match self {
            Self::All(parts) => Self::all(parts.iter().map(|it| it.map(change)).collect()),
            Self::Any(parts) => Self::any(parts.iter().map(|it| it.map(change)).collect()),
            leaf => change(leaf),
        }
    }
}
