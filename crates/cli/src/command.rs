//! The commands that the shell and the command line share.

use rowhouse_client::{
    Answer, Applied, Client, GroupStatus, QueryUsage, Record, Result, Row, Status, Transaction,
    Value,
};
use rowhouse_types::error;

use super::words::{self, Word, Words};

const USAGE: [&str; 16] = [
    "get [--strict] TABLE KEY...",
    "get-all TABLE COLUMN=VALUE...",
    "query SQL",
    "put TABLE {json}",
    "update TABLE {json}",
    "remove TABLE KEY...",
    "remove-all TABLE COLUMN=VALUE...",
    "invalidate TABLE [KEY...]",
    "begin",
    "commit",
    "rollback",
    "status",
    "queries",
    "groups",
    "help",
    "quit",
];

pub enum Command {
    OnTable(String, Work),
    Begin,
    Commit,
    Rollback,
    Status,
    Queries,
    Groups,
    Advise,
    Config,
    Query(String, Vec<Value>),
    Help,
}

pub enum Work {
    Get { key: Vec<Value>, strict: bool },
    GetAll(Record),
    Put(Record),
    Update(Record),
    Remove(Vec<Value>),
    RemoveAll(Record),
    Invalidate(Vec<Value>),
}

pub enum Outcome {
    Row(Answer<Option<Row>>),
    Rows(Answer<Vec<Row>>),
    Removed(u64),
    Status(Status),
    Queries(Vec<QueryUsage>),
    Groups(Vec<GroupStatus>),
    Toml(String),
    Findings(Vec<rowhouse_client::Finding>),
    Verified(rowhouse_client::Verified),
    Applied { applied: Applied, dry_run: bool },
    Warmed(rowhouse_client::Warmed),
    Usage(&'static [&'static str]),
    Done,
}

impl Outcome {
    /// Whether a command that has run to its end has found nothing wrong.
    pub fn is_good(&self) -> bool {
        match self {
            Self::Findings(findings) => !findings.iter().any(|finding| finding.is_fault),
            Self::Verified(verified) => verified.different == 0,
            _ => true,
        }
    }
}

impl Command {
    pub fn parse(line: &str) -> Result<Self> {
        let mut words = Words::new(line);
        let name = words.next()?.map(|word| word.as_str().to_ascii_lowercase()).unwrap_or_default();
        let usage = USAGE.iter().find(|usage| usage.split(' ').next() == Some(&name));
        let usage = usage.ok_or_else(|| {
            let shown: String = name.chars().take(40).collect();
            error!(Invalid, "there is no command {shown:?}; try help")
        })?;
        let misused = || error!(Invalid, "write it as: {usage}");
        if name == "query" {
            return Some(words.rest())
                .filter(|sql| !sql.trim().is_empty())
                .map(|sql| Self::Query(sql.to_owned(), Vec::new()))
                .ok_or_else(misused);
        }
        let strict = name == "get" && words.flag("--strict");
        let Some(table) = words.next()?.as_ref().map(Word::table) else {
            return match name.as_str() {
                "begin" => Ok(Self::Begin),
                "commit" => Ok(Self::Commit),
                "rollback" => Ok(Self::Rollback),
                "status" => Ok(Self::Status),
                "queries" => Ok(Self::Queries),
                "groups" => Ok(Self::Groups),
                "help" => Ok(Self::Help),
                _ => Err(misused()),
            };
        };
        let key = |words: Words<'_>, count_min| match words.all()? {
            words if words.len() < count_min => Err(misused()),
            words => Ok(words.iter().map(Word::value).collect()),
        };
        let filter = |words: Words<'_>| words::filter(words.all()?.iter().map(Word::equality));
        let work = match name.as_str() {
            "get" => Work::Get { key: key(words, 1)?, strict },
            "get-all" => Work::GetAll(filter(words)?),
            "put" => Work::Put(words::record(words.rest())?),
            "update" => Work::Update(words::record(words.rest())?),
            "remove" => Work::Remove(key(words, 1)?),
            "remove-all" => Work::RemoveAll(filter(words)?),
            "invalidate" => Work::Invalidate(key(words, 0)?),
            _ => return Err(misused()),
        };
        Ok(Self::OnTable(table, work))
    }

    /// Whether it changes rows, and so waits for `commit` inside a transaction.
    pub fn is_write(&self) -> bool {
        use Work::{Put, Remove, RemoveAll, Update};
        matches!(self, Self::OnTable(_, Put(_) | Update(_) | Remove(_) | RemoveAll(_)))
    }

    /// `open` is the shell's transaction, if it has begun one.
    pub async fn run(self, client: &Client, open: &mut Option<Transaction>) -> Result<Outcome> {
        let none_open = || error!(Invalid, "no transaction is open; start one with begin");
        match self {
            Self::OnTable(table, work) => return work.run(client, open.as_ref(), &table).await,
            Self::Begin if open.is_some() => {
                return Err(error!(
                    Invalid,
                    "a transaction is open; commit it or roll it back first"
                ));
            }
            Self::Begin => *open = Some(client.begin()),
            Self::Commit => open.take().ok_or_else(none_open)?.commit().await?,
            // A commit that failed has ended its transaction, and a rollback may still follow it.
            Self::Rollback => *open = None,
            Self::Status => return client.status().await.map(Outcome::Status),
            Self::Queries => return client.queries().await.map(Outcome::Queries),
            Self::Groups => return client.groups().await.map(Outcome::Groups),
            Self::Config => {
                return client.config().await.map(|config| Outcome::Toml(config.to_toml()));
            }
            Self::Advise => return client.advise().await.map(Outcome::Toml),
            Self::Query(..) if open.is_some() => {
                return Err(error!(
                    Invalid,
                    "a query cannot be part of a transaction; use get and get-all there"
                ));
            }
            Self::Query(sql, parameters) => {
                return client.query_sourced(&sql, &parameters).await.map(Outcome::Rows);
            }
            Self::Help => return Ok(Outcome::Usage(&USAGE)),
        }
        Ok(Outcome::Done)
    }
}

impl Work {
    async fn run(self, client: &Client, open: Option<&Transaction>, name: &str) -> Result<Outcome> {
        let table = client.table(name)?;
        let table = if let Self::Get { strict: true, .. } = self { table.strict() } else { table };
        // A table's two kinds of handle have the same methods.
        macro_rules! call {
            ($method:ident($argument:expr)) => {
                match open {
                    Some(transaction) => transaction.table(name)?.$method($argument).await?,
                    None => table.$method($argument).await?,
                }
            };
        }
        match self {
            Self::Get { key, .. } => return Ok(Outcome::Row(call!(get_sourced(key)))),
            Self::GetAll(filter) => return Ok(Outcome::Rows(call!(get_all_sourced(filter)))),
            Self::Remove(key) => return Ok(Outcome::Removed(call!(remove(key)).into())),
            Self::RemoveAll(filter) => return Ok(Outcome::Removed(call!(remove_all(filter)))),
            Self::Put(row) => call!(put(row)),
            Self::Update(row) => call!(update(row)),
            Self::Invalidate(key) if key.is_empty() => table.invalidate_all().await?,
            Self::Invalidate(key) => table.invalidate(key).await?,
        }
        Ok(Outcome::Done)
    }
}
