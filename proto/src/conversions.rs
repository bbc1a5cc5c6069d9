//! Conversions between Rowhouse's own types and the public contract's messages.

use prost::Message;
use tonic::Code;

use crate::pb;
use rowhouse_types::{
    Action, Change, Column, Equality, Error, ErrorKind, Key, Kind, Position, Result, Row, Schema,
    TableName,
};

macro_rules! same_variants {
    ($name:ident: $($variant:ident),+ $(; otherwise $other:ident)?) => {
        impl From<$name> for pb::$name {
            fn from(value: $name) -> Self {
                match value { $($name::$variant => Self::$variant,)+ $(_ => Self::$other)? }
            }
        }

        impl From<pb::$name> for $name {
            fn from(value: pb::$name) -> Self {
                match value { $(pb::$name::$variant => Self::$variant),+ }
            }
        }
    };
}

same_variants!(Kind: Other, Int, Text, Float, Bool, Decimal, Bytes);
same_variants!(Equality: Opaque, Exact, Padded, Uuid, Spelled);
same_variants!(ErrorKind: Internal, Invalid, UnknownTable, NotFound, Rejected, Denied, TooLarge,
    Conflict, Unavailable, OutcomeUnknown; otherwise Internal);

impl From<Position> for pb::Position {
    fn from(Position { epoch, offset }: Position) -> Self {
        Self { epoch, offset }
    }
}

impl From<pb::Position> for Position {
    fn from(pb::Position { epoch, offset }: pb::Position) -> Self {
        Self { epoch, offset }
    }
}

impl From<Error> for pb::Error {
    fn from(error: Error) -> Self {
        let kind = pb::ErrorKind::from(error.kind()).into();
        Self { kind, message: error.message().to_owned() }
    }
}

impl From<pb::Error> for Error {
    fn from(error: pb::Error) -> Self {
        Self::new(error.kind().into(), error.message)
    }
}

impl pb::Error {
    /// The status that a unary call fails with.
    pub fn into_status(self) -> tonic::Status {
        use pb::ErrorKind;
        let code = match self.kind() {
            ErrorKind::Invalid => Code::InvalidArgument,
            ErrorKind::UnknownTable | ErrorKind::NotFound => Code::NotFound,
            ErrorKind::Rejected => Code::FailedPrecondition,
            ErrorKind::Denied => Code::PermissionDenied,
            ErrorKind::TooLarge => Code::ResourceExhausted,
            ErrorKind::Conflict => Code::Aborted,
            ErrorKind::Unavailable => Code::Unavailable,
            ErrorKind::OutcomeUnknown => Code::Unknown,
            ErrorKind::Internal => Code::Internal,
        };
        let details = self.encode_to_vec().into();
        tonic::Status::with_details(code, self.message, details)
    }
}

impl TryFrom<pb::Action> for Action {
    type Error = Error;

    fn try_from(action: pb::Action) -> Result<Self> {
        match action {
            pb::Action::Insert => Ok(Self::Insert),
            pb::Action::Put => Ok(Self::Put),
            pb::Action::Update => Ok(Self::Update),
            pb::Action::Remove => Ok(Self::Remove),
            pb::Action::Unspecified => {
                Err(rowhouse_types::error!(Invalid, "a write needs an action"))
            }
        }
    }
}

impl pb::Finding {
    /// A problem that stops Rowhouse, or a part of it, from working.
    pub fn fault(problem: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { is_fault: true, problem: problem.into(), remedy: remedy.into(), ..Self::default() }
    }

    /// A problem that does not.
    pub fn warning(problem: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { is_fault: false, ..Self::fault(problem, remedy) }
    }

    /// Advice, or something that cannot be helped with the way round it.
    pub fn note(problem: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { is_note: true, ..Self::warning(problem, remedy) }
    }
}

/// An error's message is its cause, and after a semicolon its remedy.
impl From<Error> for pb::Finding {
    fn from(error: Error) -> Self {
        let parts = error.message().split_once("; ");
        let (problem, remedy) =
            parts.unwrap_or((error.message(), "see the origin's log, and the nodes'"));
        Self::fault(problem, remedy)
    }
}

impl From<&Schema> for pb::Schema {
    fn from(schema: &Schema) -> Self {
        let column = |column: &Column| pb::Column {
            name: column.name.clone(),
            kind: pb::Kind::from(column.kind).into(),
            equality: pb::Equality::from(column.equality).into(),
            type_name: column.type_name.clone(),
        };
        Self {
            table: schema.name.as_str().to_owned(),
            columns: schema.columns.iter().map(column).collect(),
            key: schema.key.iter().map(|&index| index.into()).collect(),
        }
    }
}

impl TryFrom<pb::Schema> for Schema {
    type Error = Error;

    fn try_from(schema: pb::Schema) -> Result<Self> {
        if schema.key.iter().any(|&index| index as usize >= schema.columns.len()) {
            return Err(rowhouse_types::error!(
                Internal,
                "a node sent a key that is not among the columns"
            ));
        }
        let column = |column: &pb::Column| {
            let (kind, equality) = (column.kind().into(), column.equality().into());
            Column::new(&column.name, kind, equality, &column.type_name)
        };
        Ok(Self {
            name: TableName::parse(&schema.table)?,
            columns: schema.columns.iter().map(column).collect(),
            key: schema.key.iter().map(|&index| index as u16).collect(),
            loading: rowhouse_types::Loading::Stored,
        })
    }
}

impl From<&Change> for pb::Change {
    fn from(change: &Change) -> Self {
        use pb::change::Kind;
        let kind = match change {
            Change::Put(row) => Kind::Put(row.clone().into_bytes()),
            Change::Remove(key) => Kind::Remove(key.to_bytes()),
            Change::Partial { row, unknown } => Kind::Partial(pb::PartialRow {
                row: row.clone().into_bytes(),
                unknown: unknown.iter().map(|&index| index.into()).collect(),
            }),
            Change::Reset => Kind::Reset(pb::Done {}),
        };
        Self { kind: Some(kind) }
    }
}

impl From<pb::Change> for Change {
    fn from(change: pb::Change) -> Self {
        use pb::change::Kind;
        match change.kind {
            Some(Kind::Put(row)) => Self::Put(Row::trusted(&row)),
            Some(Kind::Remove(key)) => Self::Remove(Key::trusted(&key)),
            Some(Kind::Partial(partial)) => Self::Partial {
                row: Row::trusted(&partial.row),
                unknown: partial.unknown.iter().map(|&index| index as u16).collect(),
            },
            // A kind from a later release is safe to take as a reset.
            Some(Kind::Reset(_)) | None => Self::Reset,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_error_comes_back_from_its_status() {
        let kinds: Vec<_> =
            (0..).map_while(|number| pb::ErrorKind::try_from(number).ok()).collect();
        assert!(kinds.contains(&pb::ErrorKind::OutcomeUnknown));
        for kind in kinds {
            let error = Error::new(kind.into(), "a cause; a remedy");
            assert_eq!(Error::from(pb::Error::from(error.clone()).into_status()), error);
        }
    }
}
