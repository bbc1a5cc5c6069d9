//! Reads one execution's literals and parameters as values of the types that they meet.

use std::cell::{Cell, RefCell};

use rowhouse_types::{Kind, Row, Value, ValueRef};

use super::expression::{Operand, Source};
use crate::lexer::Class;
use crate::statement::Literals;
use crate::types::{Type, array_elements, read_array};
use crate::wire::Bind;

/// A parameter is copied at each use, up to this many bytes in all.
const COPIED_BYTES_MAX: usize = 4 << 20;

/// The parameters of one execution.
#[derive(Debug, Clone, Copy)]
pub enum Arguments<'a> {
    /// Arguments from the SQL port, with their types as PostgreSQL has described them.
    Wire(&'a Bind, &'a [u32]),
    /// Arguments from the library. PostgreSQL is given each as text.
    Values(&'a Row),
}

pub(super) struct Reader<'a> {
    arguments: Arguments<'a>,
    literals: Vec<&'a str>,
    /// What each parameter has first been read as. PostgreSQL checks even one that is not used.
    read_as: RefCell<Vec<Option<Type>>>,
    room: Cell<usize>,
}

impl<'a> Reader<'a> {
    pub fn new(literals: &'a Literals, arguments: Arguments<'a>, outputs: usize) -> Option<Self> {
        let count = match arguments {
            Arguments::Wire(bind, types) => (bind.values.len() == types.len()
                && bind.has_formats_for(outputs))
            .then_some(types.len())?,
            Arguments::Values(values) => values.values().count(),
        };
        let (read_as, room) = (vec![None; count].into(), COPIED_BYTES_MAX.into());
        Some(Self { arguments, literals: literals.values(), read_as, room })
    }

    /// Notes a use of a parameter, and returns the type that it was first read as.
    fn note_use(&self, index: usize, of: Type) -> Option<Type> {
        let first = *self.read_as.borrow_mut().get_mut(index)?.get_or_insert(of);
        let bytes = match self.arguments {
            Arguments::Wire(bind, _) => bind.values[index].as_ref().map_or(0, |it| it.len()),
            Arguments::Values(values) => match values.value(index) {
                ValueRef::Bytes(bytes) => bytes.len(),
                other => other.as_str().map_or(0, str::len),
            },
        };
        self.room.set(self.room.get().checked_sub(bytes)?);
        Some(first)
    }

    pub fn has_read_all(&self) -> bool {
        !self.read_as.borrow().contains(&None)
    }

    /// The number that a bare integer literal gives.
    pub fn ordinal(&self, operand: &Operand) -> Option<usize> {
        match operand {
            Operand {
                source: Source::Literal(index, Class::Integer),
                cast: None,
                is_negated: false,
                ..
            } => self.literals.get(*index)?.parse().ok(),
            _ => None,
        }
    }

    /// An operand's type and values. One with no type of its own is read as `context`.
    pub fn read(&self, operand: &Operand, context: Type) -> Option<(Type, Vec<Value>)> {
        let has_type = match operand.source {
            Source::Literal(_, class) => class != Class::String,
            _ => matches!(
                (operand.source, self.arguments),
                (Source::Parameter(_), Arguments::Wire(..))
            ),
        };
        (has_type || operand.cast.is_some() || !operand.is_negated).then_some(())?;
        let (given, mut values) = self.source(operand, operand.cast.unwrap_or(context))?;
        let mut of = operand.cast.unwrap_or(given);
        for value in &mut values {
            let taken = std::mem::replace(value, Value::Null);
            *value = if operand.cast.is_some() { of.take(given, taken)? } else { taken };
            match &mut *value {
                _ if !operand.is_negated => {}
                Value::Int(number) => *value = of.take(of, Value::Int(number.checked_neg()?))?,
                Value::Decimal(text) if !text.starts_with('-') => text.insert(0, '-'),
                _ => return None,
            }
        }
        // A number's type goes by its size, once it has its sign.
        if let (Source::Literal(_, Class::Integer | Class::Number), None) =
            (operand.source, operand.cast)
        {
            match values[0] {
                Value::Int(number) if i32::try_from(number).is_ok() => of = Type::Int(4),
                Value::Decimal(ref text) if text.parse::<i64>().is_ok() => return None,
                _ => {}
            }
        }
        Some((of, values))
    }

    /// An operand as SQLite has it, if it surely converts nothing when it meets a column of `kind`.
    pub fn read_loosely(&self, operand: &Operand, kind: Option<Kind>) -> Option<Value> {
        let value = match (operand.source, self.arguments) {
            _ if operand.cast.is_some() || operand.is_array => return None,
            (Source::Parameter(index), Arguments::Values(values)) => {
                self.note_use(index, Type::Loose)?;
                values.value(index).into()
            }
            (Source::Literal(index, Class::String), _) => {
                Value::Text((*self.literals.get(index)?).to_owned())
            }
            (Source::Literal(index, Class::Integer | Class::Number), _) => {
                let text = self.literals.get(index)?;
                text.parse().map(Value::Int).or_else(|_| text.parse().map(Value::Float)).ok()?
            }
            (Source::Bool(flag), _) => Value::Bool(flag),
            (Source::Null, _) => Value::Null,
            _ => return None,
        };
        let looks_numeric = |text: &str| text.trim().parse::<f64>().is_ok();
        match (value, operand.is_negated) {
            (Value::Int(number), true) => number.checked_neg().map(Value::Int),
            (Value::Float(number), true) => Some(Value::Float(-number)),
            (Value::Bool(flag), false) => Some(Value::Int(flag.into())),
            (Value::Float(number), _) if number.is_nan() => None,
            (Value::Decimal(_), _) | (_, true) => None,
            (Value::Text(text), _) => match kind {
                None | Some(Kind::Text) => Some(Value::Text(text)),
                Some(kind) => {
                    (kind == Kind::Other && !looks_numeric(&text)).then_some(Value::Text(text))
                }
            },
            (other, _) => Some(other),
        }
    }

    /// An operand's type and values, before any cast.
    fn source(&self, operand: &Operand, context: Type) -> Option<(Type, Vec<Value>)> {
        match (operand.source, operand.is_array) {
            (Source::Parameter(index), _) => self.parameter(index, operand.is_array, context),
            (Source::Literal(index, Class::String), is_array) => {
                spelled(self.literals.get(index)?, context, is_array)
            }
            (_, true) | (Source::Literal(_, Class::Other), _) => None,
            (Source::Literal(index, _), _) => {
                let text = self.literals.get(index)?;
                spelled(text, Type::Int(8), false).or_else(|| spelled(text, Type::Numeric, false))
            }
            (Source::Bool(flag), _) => Some((Type::Bool, vec![Value::Bool(flag)])),
            (Source::Null, _) => Some((context, vec![Value::Null])),
        }
    }

    fn parameter(&self, index: usize, is_array: bool, context: Type) -> Option<(Type, Vec<Value>)> {
        let first_context = self.note_use(index, context)?;
        let (bind, types) = match self.arguments {
            Arguments::Wire(bind, types) => (bind, types),
            // PostgreSQL gives it one type for all of its uses.
            Arguments::Values(_) if first_context != context => return None,
            Arguments::Values(values) => {
                return match values.value(index) {
                    ValueRef::Null => (!is_array).then(|| (context, vec![Value::Null])),
                    value => spelled(&value.to_string(), context, is_array),
                };
            }
        };
        let (of, bytes, is_binary) = (
            Type::with_oid(types[index]),
            bind.values[index].as_deref(),
            bind.is_binary_value(index),
        );
        if is_array {
            let element = Type::element_of(types[index])?;
            return Some((element.1, read_array(element, bytes?, is_binary)?));
        }
        match bytes {
            None => Some((of, vec![Value::Null])),
            Some(bytes) if is_binary => Some((of, vec![of.read_binary(bytes)?])),
            Some(bytes) => spelled(str::from_utf8(bytes).ok()?, of, false),
        }
    }
}

/// Text as a value of a type, or as an array of them.
fn spelled(text: &str, of: Type, is_array: bool) -> Option<(Type, Vec<Value>)> {
    if !is_array {
        return Some((of, vec![of.read_text(text)?]));
    }
    let read = |text: Option<String>| text.map_or(Some(Value::Null), |text| of.read_text(&text));
    Some((of, array_elements(text)?.into_iter().map(read).collect::<Option<_>>()?))
}
