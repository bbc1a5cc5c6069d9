//! A plan for one row by its primary key, which is bound once for its statement.
//!
//! It is the commonest query of all, and nothing about it depends on an execution but the key. So a hit needs
//! no [`Query`](super::Query), no join and no sort. Whatever is unusual about an execution leaves it to those.

use std::cmp::Ordering;

use rowhouse_store::Table;
use rowhouse_types::clock::Time;
use smallvec::SmallVec;

use super::expression::{EQUAL, Expr, Op, Operand};
use super::operands::{Arguments, Reader};
use super::scope::Place;
use super::write::put_row;
use super::{Plan, Rows};
use crate::statement::Literals;
use crate::types::Type;
use crate::wire::{Bind, Description};

#[derive(Debug)]
pub(super) struct ByKey {
    /// Each column of the key, in order, with what it is said to equal.
    key: Vec<(Place, Operand)>,
    outputs: Vec<Place>,
}

impl ByKey {
    /// `None` unless the plan gives plain columns of one table, and has no condition but its key.
    pub fn of(plan: &Plan) -> Option<Self> {
        let [schema] = &plan.schemas[..] else { return None };
        let column =
            |it: &Expr<Place>| if let Expr::Column(place) = it { Some(*place) } else { None };
        let equality = |of: &u16| {
            plan.conditions.iter().find_map(|condition| match condition {
                Expr::Call(Op::Compare(EQUAL), sides) => match &sides[..] {
                    [Expr::Column(place), Expr::Value(operand)]
                        if place.column == *of && place.has_equality && !operand.is_array =>
                    {
                        place.of.is_comparable().then(|| (*place, operand.clone()))
                    }
                    _ => None,
                },
                _ => None,
            })
        };
        let is_plain = !schema.is_keyless()
            && plan.conditions.len() == schema.key.len()
            && !plan.is_distinct
            && plan.outer.is_empty()
            && plan.grouping.is_empty()
            && plan.having.is_empty()
            && plan.offset.is_none()
            && plan
                .order
                .iter()
                .all(|sort| column(&sort.key).is_some_and(|it| it.of.is_comparable()));
        is_plain.then_some(())?;
        Some(Self {
            key: schema.key.iter().map(equality).collect::<Option<_>>()?,
            outputs: plan.outputs.iter().map(|(_, it)| column(it)).collect::<Option<_>>()?,
        })
    }
}

impl Plan {
    /// Whether [`Plan::read_by_key`] may answer it.
    #[inline]
    pub fn is_by_key(&self) -> bool {
        self.port.as_ref().is_some_and(|port| port.by_key.is_some())
    }

    /// One execution's answer, if it is a read by key whose set `table` holds.
    pub fn read_by_key(
        &self,
        (literals, bind, description): (&Literals, &Bind, &Description),
        table: &Table,
        now: Time,
    ) -> Option<Rows> {
        let (port, schema) = (self.port.as_ref()?, table.schema());
        let ByKey { key, outputs } = port.by_key.as_ref()?;
        let reader =
            Reader::new(literals, Arguments::Wire(bind, &description.types), outputs.len())?;
        let mut given = SmallVec::<[_; 2]>::new();
        for (place, operand) in key {
            let (of, mut values) = reader.read(operand, place.of)?;
            given.push(place.of.widest().take(of, values.pop()?)?);
        }
        if let Some(limit) = &self.limit {
            let count = reader.read(limit, Type::Int(8))?.1.pop()?.as_ref().as_int()?;
            (count > 0).then_some(())?;
        }
        let types = outputs.iter().map(|place| place.of);
        (reader.has_read_all() && self.is_described_by(types, description)).then_some(())?;

        let name = schema.key_from(&schema.key, given.iter().map(|it| it.as_ref())).ok()?;
        let Some(row) = table.row(name.as_bytes(), now)? else { return Some(Rows::default()) };
        let values: SmallVec<[_; 16]> = row.values().collect();
        let value = |place: &Place| values.get(usize::from(place.column)).copied();
        for ((place, _), given) in key.iter().zip(&given) {
            (place.of.test(value(place)?, given.as_ref())? == Ordering::Equal).then_some(())?;
        }
        (values.len() == schema.columns.len()).then_some(())?;
        let cells = outputs.iter().map(|place| (place.of, values[usize::from(place.column)]));
        let mut messages = Vec::with_capacity(32 + 2 * row.bytes().len());
        put_row(cells, port.spelling, bind, &mut messages)?;
        Some(Rows { messages: messages.into(), count: 1 })
    }
}
