//! Just enough of PostgreSQL's wire protocol for the SQL port to pass the workload's statements on.
//!
//! It knows `begin`, `commit`, `commit and chain`, `insert into TABLE values (ID, SHELF, STAMP)`,
//! the workload's reads, and the port's own statements. It sends no errors: if the origin fails,
//! the connection ends.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Context;
use async_trait::async_trait;
use bytes::{BufMut, Bytes, BytesMut};
use rowhouse_history::{Cells, Edits, READ_COLUMNS, RowId, TABLES};
use rowhouse_origin::{SessionRules, Wire};
use rowhouse_pgconn::Handshake;
use rowhouse_sql::wire::{self, Bind, Frame, Object};
use rowhouse_sql::{Environment, Sample, Tag};
use rowhouse_types::objects::{ObjectIds, Objects};
use rowhouse_types::resolution::{Names, Resolution};
use rowhouse_types::selection::SelectionLoad;
use rowhouse_types::{Result, Row, TableName, error};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use super::database::Xid;
use super::select::Select;
use super::tables::BIGINT_OID;
use super::{Line, settings, tree};

pub const DATABASE: &str = "simulated";
pub const LOGIN: &str = "user=reader dbname=simulated";

/// What PostgreSQL reports at the start of a session, as far as the port looks at it.
const REPORTED: [[&str; 2]; 2] =
    [["client_encoding", "UTF8"], ["standard_conforming_strings", "on"]];

struct Backend {
    line: Line,
    /// From the startup message.
    settings: BTreeMap<String, String>,
    edits: Edits,
    /// The id of the transaction, once its tag has asked for it.
    xid: Option<Xid>,
    is_in_block: bool,
    /// Whether the next statement that is parsed has its tree sent.
    sends_tree: bool,
    /// The texts of the prepared statements, and of the portals, by their names.
    statements: BTreeMap<Bytes, String>,
    portals: BTreeMap<Bytes, (String, Bind)>,
    output: Vec<u8>,
}

#[async_trait]
impl Wire for Line {
    fn database(&self) -> &str {
        DATABASE
    }

    async fn dial(&self, startup: &[u8], _: bool) -> Result<Handshake> {
        let (ours, theirs) = tokio::io::duplex(1 << 16);
        let (settings, edits, xid, is_in_block, sends_tree, statements, portals, output) =
            Default::default();
        let line = self.clone();
        let backend = Backend {
            line,
            settings,
            edits,
            xid,
            is_in_block,
            sends_tree,
            statements,
            portals,
            output,
        };
        tokio::spawn(backend.serve(ours));
        Handshake::begin(Box::new(theirs), startup)
            .await
            .map_err(|cause| error!(Unavailable, "{cause}"))
    }

    /// Only a stopping node cancels, and a cancellation may always come too late.
    async fn cancel(&self, _: &[u8]) -> Result<()> {
        Ok(())
    }

    async fn resolve_names(&self, _: &str, _: &[String], names: &Names) -> Result<Resolution> {
        let names = names.relations.iter().map(|(_, name)| TableName::new("public", name));
        let names: Vec<_> = names.collect();
        self.ask(move |database| {
            let tables = names.iter().filter_map(|name| database.tables.index_of(name).ok());
            let tables: BTreeSet<_> = tables.collect();
            let relations = tables.into_iter().map(|it| database.tables.relation(it)).collect();
            let definitions = database.tables.view_version;
            Ok(Resolution { definitions, relations, ..Default::default() })
        })
        .await
    }

    async fn look_up(&self, ids: &ObjectIds) -> Result<Objects> {
        let ids = ids.clone();
        self.ask(move |database| Ok(tree::look_up(&ids, &database.tables))).await
    }

    async fn load_selections(&self, load: &SelectionLoad) -> Result<Vec<Row>> {
        let load = load.clone();
        let rows = self.ask(move |database| database.tables.load_selections(&load)).await;
        // A large load takes a while to arrive, so that writes overtake it.
        if rand::random_ratio(1, 2) {
            tokio::time::sleep(Duration::from_millis(rand::random_range(0..400))).await;
        }
        rows
    }

    async fn clock(&self) -> Result<i64> {
        panic!("no simulated client's query reads the clock")
    }

    async fn session_rules(&self) -> Result<SessionRules> {
        let rules = SessionRules {
            allows_tags: true,
            starts_alike: true,
            keeps_statements: true,
            lacks_plpgsql: false,
        };
        self.ask(move |_| Ok(rules)).await
    }

    async fn is_beyond_caches(&self, words: &[String]) -> Result<bool> {
        let tables: BTreeSet<_> = words.iter().map(|word| TableName::new("public", word)).collect();
        self.ask(move |database| Ok(database.published.is_disjoint(&tables))).await
    }
}

impl Backend {
    async fn serve(mut self, mut socket: DuplexStream) -> anyhow::Result<()> {
        let mut startup = vec![0; socket.read_u32().await? as usize - 4];
        socket.read_exact(&mut startup).await?;
        self.greet(str::from_utf8(&startup[4..])?);
        let mut input = BytesMut::new();
        loop {
            // Each reply goes by itself, and a moment after the last, as it can from a real server.
            let mut replies = BytesMut::from(&std::mem::take(&mut self.output)[..]);
            while let Some(reply) = Frame::take(&mut replies, usize::MAX)? {
                socket.write_all(reply.bytes()).await?;
                if reply.tag() != b'D' {
                    tokio::time::sleep(Duration::from_millis(rand::random_range(0..3))).await;
                }
            }
            match Frame::take(&mut input, usize::MAX)? {
                Some(frame) if frame.tag() == b'X' => return Ok(()),
                Some(frame) => self.answer(&frame).await?,
                None => {
                    anyhow::ensure!(socket.read_buf(&mut input).await? > 0, "the node has gone")
                }
            }
        }
    }

    /// `parameters` are the startup message's names and values, each ended by a zero.
    fn greet(&mut self, parameters: &str) {
        for pair in parameters.split('\0').collect::<Vec<_>>().chunks_exact(2) {
            let option = pair[1].strip_prefix("-c ").and_then(|option| option.split_once('='));
            let (name, value) = option.unwrap_or((pair[0], pair[1]));
            self.settings.insert(name.to_owned(), value.to_owned());
        }
        wire::put(&mut self.output, b'R', |out| out.extend([0; 4]));
        for setting in REPORTED {
            wire::put(&mut self.output, b'S', |out| {
                setting.iter().for_each(|text| wire::put_string(out, text.as_bytes()))
            });
        }
        self.say_ready();
    }

    /// A message that PostgreSQL would refuse is a mistake of the port's, so it causes a panic.
    async fn answer(&mut self, frame: &Frame) -> anyhow::Result<()> {
        match frame.tag() {
            b'Q' => {
                self.statements.remove(&b""[..]);
                let mut statements = str::from_utf8(frame.text()?)?.split("; ").peekable();
                while let Some(statement) = statements.next() {
                    if statement.contains(READ_COLUMNS) {
                        self.describe(statement, &Bind::default());
                    }
                    self.run(statement, &Bind::default()).await?;
                    // The last statement of a simple query commits before it says that it is done.
                    if statements.peek().is_none() {
                        self.end_implicit().await?;
                    }
                }
                self.say_ready();
            }
            b'P' => {
                let parse = frame.parse()?;
                let text = String::from_utf8(parse.text.to_vec())?;
                if std::mem::take(&mut self.sends_tree) {
                    let tree = tree::print(&text, &self.line.server.database().tables);
                    wire::put(&mut self.output, b'N', |out| {
                        out.extend(format!("D{tree}\0\0").bytes())
                    });
                }
                self.statements.insert(Bytes::copy_from_slice(parse.name), text);
                wire::put(&mut self.output, b'1', |_| ());
            }
            b'B' => {
                let bind = frame.bind()?;
                let text = self.statements[&bind.statement].clone();
                self.portals.insert(bind.portal.clone(), (text, bind));
                wire::put(&mut self.output, b'2', |_| ());
            }
            b'D' => {
                let (text, bind) = match frame.object()? {
                    Object::Statement(name) => {
                        let text = self.statements[name].clone();
                        let count = (1..).take_while(|it| text.contains(&format!("${it}"))).count();
                        wire::put(&mut self.output, b't', |out| {
                            out.put_u16(count as u16);
                            (0..count).for_each(|_| out.put_u32(BIGINT_OID));
                        });
                        (text, Bind::default())
                    }
                    Object::Portal(name) => self.portals[name].clone(),
                };
                self.describe(&text, &bind);
            }
            b'E' => {
                let (text, bind) = self.portals[frame.execution()?.0].clone();
                self.run(&text, &bind).await?;
            }
            b'C' => {
                match frame.object()? {
                    Object::Statement(name) => drop(self.statements.remove(name)),
                    Object::Portal(name) => drop(self.portals.remove(name)),
                }
                wire::put(&mut self.output, b'3', |_| ());
            }
            b'H' => {}
            b'S' => {
                self.end_implicit().await?;
                self.say_ready();
            }
            tag => panic!("no simulated client sends {tag}"),
        }
        Ok(())
    }

    fn describe(&mut self, statement: &str, bind: &Bind) {
        if !statement.contains(READ_COLUMNS) {
            return wire::put(&mut self.output, b'n', |_| ());
        }
        let tables = &self.line.server.database().tables;
        Select::read(statement).describe(tables, bind, &mut self.output);
    }

    async fn run(&mut self, statement: &str, bind: &Bind) -> anyhow::Result<()> {
        let words = statement.split([' ', ',', '(', ')']);
        let tag = match words.filter(|it| !it.is_empty()).collect::<Vec<_>>()[..] {
            _ if statement == Environment::query() => {
                // It reads no rows, but it too needs an origin that answers.
                self.line.ask(|_| Ok(())).await?;
                let cells = settings::answer(&self.settings).into_iter();
                put_row(&mut self.output, cells.map(String::into_bytes).collect());
                "SELECT 1".to_owned()
            }
            _ if statement == Environment::DIGEST_QUERY => {
                self.line.ask(|_| Ok(())).await?;
                put_row(&mut self.output, vec![settings::answer(&self.settings).join("|").into()]);
                "SELECT 1".to_owned()
            }
            _ if statement == Sample::PREPARATION => {
                self.sends_tree = true;
                "SELECT 1".to_owned()
            }
            _ if statement == Tag::QUERY => format!("SELECT {}", self.tag().await?),
            ["select", ..] => format!("SELECT {}", self.select(statement, bind).await?),
            ["savepoint" | "rollback" | "release", ..] => {
                statement.split(' ').next().unwrap_or_default().to_uppercase()
            }
            ["begin"] => {
                self.is_in_block = true;
                "BEGIN".to_owned()
            }
            ["commit", ref chain @ ..] => {
                self.is_in_block = false;
                self.end_implicit().await?;
                self.is_in_block = !chain.is_empty();
                "COMMIT".to_owned()
            }
            ["insert", "into", table, "values", id, shelf, stamp] => {
                let table =
                    TABLES.iter().position(|name| *name == table).context("no such table")?;
                let row = RowId { table, id: id.parse()? };
                self.edits
                    .insert(row, Some(Cells { shelf: shelf.parse()?, stamp: stamp.parse()? }));
                "INSERT 0 1".to_owned()
            }
            _ => panic!("no simulated client says {statement}"),
        };
        wire::put(&mut self.output, b'C', |out| wire::put_string(out, tag.as_bytes()));
        Ok(())
    }

    /// Returns how many rows it has sent.
    async fn select(&mut self, statement: &str, bind: &Bind) -> anyhow::Result<usize> {
        let session = self.settings.get("application_name").context("it has no name")?.clone();
        let (select, values) = (Select::read(statement), Select::values(bind));
        let run = self.line.ask(move |database| {
            *database.runs.entry(session.clone()).or_default() += 1;
            Ok(select.run(&database.tables, &values))
        });
        let rows = run.await?;
        for row in &rows {
            put_row(&mut self.output, Select::spell(row, bind));
        }
        Ok(rows.len())
    }

    /// Returns how many rows it has sent. Now and then the commit is said to be asynchronous.
    async fn tag(&mut self) -> Result<usize> {
        if self.edits.is_empty() {
            return Ok(0);
        }
        let xid = *self.xid.insert(self.line.ask(|database| Ok(database.new_xid())).await?);
        let synchronous_commit = if rand::random_ratio(1, 10) { "off" } else { "on" };
        put_row(&mut self.output, vec![xid.to_string().into(), synchronous_commit.into(), vec![]]);
        Ok(1)
    }

    async fn end_implicit(&mut self) -> Result<()> {
        if !self.is_in_block && !self.edits.is_empty() {
            self.line.commit(std::mem::take(&mut self.edits), self.xid.take()).await?;
        }
        Ok(())
    }

    fn say_ready(&mut self) {
        wire::put(&mut self.output, b'Z', |out| {
            out.push(if self.is_in_block { b'T' } else { b'I' })
        });
    }
}

fn put_row(out: &mut Vec<u8>, cells: Vec<Vec<u8>>) {
    wire::put(out, b'D', |out| {
        out.put_u16(cells.len() as u16);
        for cell in cells {
            out.put_u32(cell.len() as u32);
            out.extend(cell);
        }
    });
}
