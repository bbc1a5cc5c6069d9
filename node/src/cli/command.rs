//! The commands that the shell and the command line share.

use rowhouse_client::{Answer, Client, Record, Result, Row, Status, Value};
use rowhouse_proto::error;

use super::words::{self, Word, Words};

const USAGE: [&str; 8] = [
    "get [--strict] TABLE KEY...",
    "put TABLE {json}",
    "update TABLE {json}",
    "remove TABLE KEY...",
    "invalidate TABLE [KEY...]",
    "status",
    "help",
    "quit",
];

pub enum Command {
    Get { table: String, key: Vec<Value>, strict: bool },
    Put { table: String, row: Record },
    Update { table: String, row: Record },
    Remove { table: String, key: Vec<Value> },
    Invalidate { table: String, key: Vec<Value> },
    Status,
    Help,
}

pub enum Outcome {
    Row(Answer<Option<Row>>),
    Removed(u64),
    Status(Status),
    Usage(&'static [&'static str]),
    Done,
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
        let strict = name == "get" && words.flag("--strict");
        let table = words.next()?.as_ref().map(Word::table);
        let key = |words: Words<'_>, count_min| match words.all()? {
            words if words.len() < count_min => Err(misused()),
            words => Ok(words.iter().map(Word::value).collect()),
        };
        Ok(match (name.as_str(), table) {
            ("get", Some(table)) => Self::Get { table, key: key(words, 1)?, strict },
            ("put", Some(table)) => Self::Put { table, row: words::record(words.rest())? },
            ("update", Some(table)) => Self::Update { table, row: words::record(words.rest())? },
            ("remove", Some(table)) => Self::Remove { table, key: key(words, 1)? },
            ("invalidate", Some(table)) => Self::Invalidate { table, key: key(words, 0)? },
            ("status", None) => Self::Status,
            ("help", _) => Self::Help,
            _ => return Err(misused()),
        })
    }

    pub async fn run(self, client: &Client) -> Result<Outcome> {
        match self {
            Self::Get { table, key, strict } => {
                let table = client.table(&table)?;
                let table = if strict { table.strict() } else { table };
                return table.get_sourced(key).await.map(Outcome::Row);
            }
            Self::Put { table, row } => client.table(&table)?.put(row).await?,
            Self::Update { table, row } => client.table(&table)?.update(row).await?,
            Self::Remove { table, key } => {
                return Ok(Outcome::Removed(client.table(&table)?.remove(key).await?.into()));
            }
            Self::Invalidate { table, key } if key.is_empty() => {
                client.table(&table)?.invalidate_all().await?;
            }
            Self::Invalidate { table, key } => client.table(&table)?.invalidate(key).await?,
            Self::Status => return client.status().await.map(Outcome::Status),
            Self::Help => return Ok(Outcome::Usage(&USAGE)),
        }
        Ok(Outcome::Done)
    }
}
