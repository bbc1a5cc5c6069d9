//! Reads one execution's literals and parameters as values of the columns that they meet.

use std::cell::RefCell;

use rowhouse_proto::Value;

use super::plan::{Column, UNKNOWN_ORDER};
use super::{Operand, Plan, Query, Sort, Source, Unsure};
use crate::lexer::Class;
use crate::statement::Literals;
use crate::types::{Type, array_elements, read_array};
use crate::wire::Bind;

const UNKNOWN_VALUE: Unsure = "one of its values is of another type, or is not plainly spelled";

/// What fills a shape in one execution.
#[derive(Debug, Clone, Copy)]
pub struct Arguments<'a> {
    /// The statement's own values.
    pub literals: &'a Literals,
    /// Its parameters, and the formats of its results.
    pub bind: &'a Bind,
    /// The parameters' types, as PostgreSQL has described them.
    pub types: &'a [u32],
}

struct Reader<'a> {
    arguments: Arguments<'a>,
    literals: Vec<&'a str>,
    /// PostgreSQL checks even a parameter that the statement does not use.
    is_read: RefCell<Vec<bool>>,
}

impl Plan {
    /// The query of one execution.
    pub fn bind<'a>(&'a self, arguments: Arguments<'a>) -> Result<Query<'a>, Unsure> {
        let Arguments { literals, bind, types } = arguments;
        if bind.values.len() != types.len() || !bind.has_formats_for(self.outputs.len()) {
            return Err("it is not given what it needs");
        }
        let reader = Reader {
            arguments,
            literals: literals.values(),
            is_read: vec![false; types.len()].into(),
        };
        let filter = self.filter.map(&|column| Ok(*column), &|column: &Column, _, operands| {
            // An integer of any width can be compared with any other.
            let of = if let Type::Int(_) = column.of { Type::Int(8) } else { column.of };
            let mut values = Vec::new();
            for operand in operands {
                reader.read(operand, column.of, of, &mut values).ok_or(UNKNOWN_VALUE)?;
            }
            Ok(values)
        })?;
        let sort = |&Sort { key, is_descending, are_nulls_first }: &Sort<Result<Column, usize>>| -> Result<_, Unsure> {
            let output = |literal: usize| {
                self.outputs
                    .get(reader.literals.get(literal)?.parse::<usize>().ok()?.checked_sub(1)?)
            };
            let key = key.map_or_else(|literal| output(literal).copied(), Some);
            Ok(Sort {
                key: key.filter(|key: &Column| key.has_order).ok_or(UNKNOWN_ORDER)?,
                is_descending,
                are_nulls_first,
            })
        };
        let query = Query {
            plan: self,
            bind,
            filter,
            order: self.order.iter().map(sort).collect::<Result<_, _>>()?,
            limit: reader.count(self.limit.as_ref(), usize::MAX).ok_or(UNKNOWN_VALUE)?,
            offset: reader.count(self.offset.as_ref(), 0).ok_or(UNKNOWN_VALUE)?,
        };
        reader
            .is_read
            .into_inner()
            .into_iter()
            .all(|is_read| is_read)
            .then_some(query)
            .ok_or(UNKNOWN_VALUE)
    }
}

impl Reader<'_> {
    fn count(&self, operand: Option<&Operand>, default: usize) -> Option<usize> {
        let (Some(operand), mut values) = (operand, Vec::new()) else { return Some(default) };
        self.read(operand, Type::Int(8), Type::Int(8), &mut values)?;
        usize::try_from(values.pop()?.as_ref().as_int()?).ok()
    }

    /// Adds an operand's values, as type `wanted`. A string with no cast is read as `context`.
    fn read(
        &self,
        operand: &Operand,
        context: Type,
        wanted: Type,
        into: &mut Vec<Value>,
    ) -> Option<()> {
        let (given, values) = self.source(operand, operand.cast.unwrap_or(context))?;
        for value in values {
            let (of, value) = match operand.cast {
                Some(cast) => (cast, cast.take(given, value)?),
                None => (given, value),
            };
            let value = match value {
                _ if !operand.is_negated => value,
                Value::Int(number) => of.take(of, Value::Int(number.checked_neg()?))?,
                Value::Decimal(text) if !text.starts_with('-') => {
                    Value::Decimal(format!("-{text}"))
                }
                _ => return None,
            };
            into.push(wanted.take(of, value)?);
        }
        Some(())
    }

    /// An operand's type and values, before any cast.
    fn source(&self, operand: &Operand, context: Type) -> Option<(Type, Vec<Value>)> {
        let read = |of: Type, text: &str| Some((of, vec![of.read_text(text)?]));
        match (operand.source, operand.is_array) {
            (Source::Parameter(index), _) => self.parameter(index, operand.is_array),
            (Source::Literal(index, Class::String), true) => {
                let elements = array_elements(self.literals.get(index)?)?.into_iter();
                let read = |text: Option<String>| {
                    text.map_or(Some(Value::Null), |text| context.read_text(&text))
                };
                Some((context, elements.map(read).collect::<Option<_>>()?))
            }
            (_, true) | (Source::Literal(_, Class::Other), _) => None,
            (Source::Literal(index, Class::String), _) => read(context, self.literals.get(index)?),
            (Source::Literal(index, _), _) => {
                let text = self.literals.get(index)?;
                read(Type::Int(8), text).or_else(|| read(Type::Numeric, text))
            }
            (Source::Bool(flag), _) => Some((Type::Bool, vec![Value::Bool(flag)])),
            (Source::Null, _) => Some((context, vec![Value::Null])),
        }
    }

    fn parameter(&self, index: usize, is_array: bool) -> Option<(Type, Vec<Value>)> {
        let (Arguments { bind, types, .. }, is_binary) =
            (self.arguments, self.arguments.bind.is_binary_value(index));
        *self.is_read.borrow_mut().get_mut(index)? = true;
        let (of, bytes) = (Type::with_oid(types[index]), bind.values[index].as_deref());
        if is_array {
            let element = Type::element_of(types[index])?;
            return Some((element.1, read_array(element, bytes?, is_binary)?));
        }
        let value = match bytes {
            None => Value::Null,
            Some(bytes) if is_binary => of.read_binary(bytes)?,
            Some(bytes) => of.read_text(str::from_utf8(bytes).ok()?)?,
        };
        Some((of, vec![value]))
    }
}
