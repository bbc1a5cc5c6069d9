//! What the names in a SQL statement stand for, as PostgreSQL's system catalogs tell it.

use xxhash_rust::xxh3::Xxh3;

use crate::{Change, Key, RowBuilder, TableName, ValueRef};

/// The pseudo-table that stands for all that names can mean: schemas, relations, functions, types
/// and roles. It holds no rows. A change to one of its keys says that the names with that [`NameHash`]
/// may mean something else, and it is adopted anew when any name may.
pub const DEFINITIONS: &str = "_rowhouse.definitions";

/// The first key of the advisory lock that a session holds on a table which it is migrating. The second
/// is the table's oid.
pub const MIGRATION_LOCK: i32 = 1_919_907_689;

/// Stands for a name among the [`DEFINITIONS`]. Names that share one only drop each other's results.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NameHash(u16);

impl NameHash {
    /// Only the ASCII bytes count, since those are the same in every encoding. An array type's name is
    /// its element's with underscores in front, so those do not count either.
    pub fn of(name: &[u8]) -> Self {
        let mut hasher = Xxh3::new();
        let counted = name.iter().skip_while(|byte| **byte == b'_').filter(|byte| byte.is_ascii());
        counted.for_each(|byte| hasher.update(&[*byte]));
        Self(hasher.digest() as u16)
    }

    /// The change that says that it has been redefined.
    pub fn redefinition(self) -> Change {
        let mut key = RowBuilder::default();
        key.push(ValueRef::Int(self.0.into()));
        Change::Remove(Key::trusted(key.as_bytes()))
    }

    /// What a change to the definitions is about. `None` if it may be about any name.
    pub fn redefined_by(change: &Change) -> Option<Self> {
        let Change::Remove(key) = change else { return None };
        key.values().next()?.as_int()?.try_into().ok().map(Self)
    }
}

/// The names that a statement may use. There may be more than it does use, but never fewer.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Names {
    /// The names of relations, each with its schema if that is given.
    pub relations: Vec<(Option<String>, String)>,
    /// The names that are called, or that follow a dot, since `t.f` can mean `f(t)`.
    pub functions: Vec<String>,
    /// The operators that are written, and those that keywords stand for.
    pub operators: Vec<String>,
    /// The types that values are cast to.
    pub types: Vec<String>,
    /// Those of the types that could be a table's row type, which a call or a field cannot name.
    pub row_types: Vec<String>,
    /// The names that come before a dot.
    pub qualifiers: Vec<String>,
}

/// What some [`Names`] mean to one role with one search path, from one snapshot.
#[derive(Debug, Clone, Default)]
pub struct Resolution {
    /// The fingerprint of [`DEFINITIONS`].
    pub definitions: u64,
    /// The relations that were found.
    pub relations: Vec<Relation>,
    /// Every overload of the functions that were found.
    pub functions: Vec<Function>,
    /// An operator or a cast that runs a user's code, and so could do anything.
    pub user_code: Option<String>,
    /// An operator that is not built in, and whose result depends on more than its arguments, or
    /// one that an extension's kind of index may answer roughly.
    pub stable_operator: Option<String>,
    /// A type whose values are checked or looked up by rules that are not known, such as a domain.
    pub user_type: Option<String>,
    /// Whether a user has defined a function with a common one's name, or has restricted one that
    /// an aggregate or an operator needs. Only running a query then shows what it does.
    pub has_overrides: bool,
}

/// A table, a view or the like.
#[derive(Debug, Clone)]
pub struct Relation {
    /// The relation's name, with its schema.
    pub name: TableName,
    /// PostgreSQL's id for it.
    pub oid: u32,
    /// Why names alone cannot show a query of it to be cacheable, to follow its name in a sentence.
    pub obstacle: Option<String>,
    /// Whether it is a view. The definitions cover all that a view is.
    pub is_view: bool,
    /// Whether its changes can be streamed, so that a result may depend on it despite an obstacle.
    pub is_streamable: bool,
    /// Whether reading it can run a user's code, as a view or a policy can.
    pub runs_user_code: bool,
    /// Its columns, in order.
    pub columns: Vec<Attribute>,
}

/// A column. A domain counts as its base type.
#[derive(Debug, Clone, Default)]
pub struct Attribute {
    /// The column's name, as the system catalogs have it.
    pub name: String,
    /// Its `attnum`.
    pub number: i16,
    /// Its type's id.
    pub type_oid: u32,
    /// The name of its type, spelled as in [`crate::Column`].
    pub type_name: String,
    /// Whether its type is an enum.
    pub is_enum: bool,
    /// Whether the role may select it.
    pub is_readable: bool,
}

/// One overload of a function or an aggregate.
#[derive(Debug, Clone)]
pub struct Function {
    /// The function's name, without its schema.
    pub name: String,
    /// Whether PostgreSQL came with it.
    pub is_built_in: bool,
    /// Whether it is built in, in C, or an extension's and immutable. Only then is its volatility
    /// believed.
    pub is_native: bool,
    /// The volatility that it is declared to have.
    pub volatility: Volatility,
    /// Whether its body seems to write or lock rows, or to call a function that could. It may then
    /// meet another's commit, even when it changes nothing.
    pub meets_others: bool,
}

/// What a function's result may depend on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Volatility {
    /// The result depends only on the arguments.
    Immutable,
    /// The result may also depend on settings, the time and the database.
    Stable,
    /// The result may depend on anything, and the call may have effects.
    Volatile,
}
