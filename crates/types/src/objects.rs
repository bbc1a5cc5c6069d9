//! What PostgreSQL's system catalogs say of the objects that a query's tree names by their oids.

use std::collections::{BTreeMap, BTreeSet};

use crate::TableName;
use crate::resolution::Volatility;

/// The objects to look up.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct ObjectIds {
    pub tables: BTreeSet<u32>,
    pub functions: BTreeSet<u32>,
    pub operators: BTreeSet<u32>,
    pub types: BTreeSet<u32>,
    pub settings: BTreeSet<String>,
}

/// Those of them that exist, by oid. The functions include those behind the operators.
#[derive(Debug, Clone, Default)]
#[allow(missing_docs)]
pub struct Objects {
    pub tables: BTreeMap<u32, Table>,
    pub functions: BTreeMap<u32, Function>,
    pub operators: BTreeMap<u32, Operator>,
    pub types: BTreeMap<u32, Type>,
    /// Those of the settings that are an application's own, and not PostgreSQL's or an extension's.
    pub custom_settings: BTreeSet<String>,
}

/// A relation that holds rows.
#[derive(Debug, Clone)]
pub struct Table {
    /// Its name, with its schema.
    pub name: TableName,
    /// Why its changes cannot be streamed, to follow its name in a sentence.
    pub obstacle: Option<String>,
    /// The planner's estimate of how many rows it has, if there is one.
    pub rows: Option<f64>,
    /// Its columns, by their `attnum`.
    pub columns: BTreeMap<i16, TableColumn>,
}

/// One of a [`Table`]'s columns.
#[derive(Debug, Clone, Default)]
pub struct TableColumn {
    /// Its name.
    pub name: String,
    /// Whether its type is an enum.
    pub is_enum: bool,
    /// The planner's estimate of how many different values it has, if there is one.
    pub distinct: Option<f64>,
    /// If built-in functions generate it, the columns that they take.
    pub inputs: Option<Vec<i16>>,
}

/// A function or an aggregate.
#[derive(Debug, Clone)]
pub struct Function {
    /// Its name, without its schema.
    pub name: String,
    /// Whether PostgreSQL came with it.
    pub is_built_in: bool,
    /// As in [`crate::resolution::Function`].
    pub is_native: bool,
    /// The volatility that it is declared to have.
    pub volatility: Volatility,
    /// Set if it is written in SQL, and runs with its caller's rights and settings.
    pub body: Option<Body>,
}

/// What a SQL function does.
#[derive(Debug, Clone)]
pub struct Body {
    /// Its statements, or its `RETURN`.
    pub text: String,
    /// The type and the name of each argument. A name may be empty.
    pub arguments: Vec<(u32, String)>,
    /// The type that it returns.
    pub result: u32,
    /// The search path under which `text` is to be read, if that is not its caller's.
    pub search_path: Option<String>,
    /// Whether the functions that it calls run under another search path than its caller's.
    pub sets_path: bool,
}

/// An operator.
#[derive(Debug, Clone)]
pub struct Operator {
    /// Its name, without its schema.
    pub name: String,
    /// Whether PostgreSQL came with it.
    pub is_built_in: bool,
    /// The function that carries it out.
    pub function: u32,
    /// The types on its left and on its right.
    pub sides: [u32; 2],
    /// Whether an extension's kind of index may answer it, and so only roughly.
    pub may_be_rough: bool,
}

/// What reading a value of some type from text can depend on.
#[derive(Debug, Clone, Default)]
pub struct Type {
    /// Its name.
    pub name: String,
    /// Whether it is an enum.
    pub is_enum: bool,
    /// Whether some part of it is checked by a user's rules, as a domain is.
    pub has_checks: bool,
    /// Whether some part of it reads `now` as the present time.
    pub has_time: bool,
}
