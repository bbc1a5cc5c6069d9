//! Runs the golden scripts in `scripts/`. `UPDATE_GOLDENFILES=1` records their output anew.
//!
//! A script plays the client, the origin, and the session that decides what is a hit. Each starts
//! with a session that has been authenticated and is idle.

use std::error::Error;
use std::fmt::Write;

use rowhouse_sql::{Statement, Tag, wire};

use super::*;
use crate::cache::Told;
use crate::query::Shapes;

#[derive(goldenscript::Command)]
enum Command {
    /// The client sends these messages. `Query:TEXT` and `Parse:TEXT` have a statement.
    Client(Vec<String>),
    /// The origin sends these. `CommandComplete:TAG` has a tag, `ReadyForQuery:STATUS` a status,
    /// and `DataRow:A,B` may have cells.
    Origin(Vec<String>),
    /// The session answers the first execution from memory, with one row.
    Hit,
    /// The session passes on the first execution or message.
    Forward(#[arg(key = "may_write", optional)] bool),
    /// The session learns that its role may tag transactions.
    AllowTags,
    FlushReplies,
    QuerySettings,
}

const FROM_CLIENT: [(u8, &str); 7] = [
    (b'Q', "Query"),
    (b'P', "Parse"),
    (b'B', "Bind"),
    (b'D', "Describe"),
    (b'E', "Execute"),
    (b'C', "Close"),
    (b'S', "Sync"),
];

const FROM_ORIGIN: [(u8, &str); 11] = [
    (b'1', "ParseComplete"),
    (b'2', "BindComplete"),
    (b'3', "CloseComplete"),
    (b'T', "RowDescription"),
    (b'n', "NoData"),
    (b'D', "DataRow"),
    (b'C', "CommandComplete"),
    (b'E', "ErrorResponse"),
    (b'A', "Notification"),
    (b'N', "Notice"),
    (b'Z', "ReadyForQuery"),
];

impl Observer for () {
    fn see(&mut self, _: &Frame) {}
}

struct Script {
    protocol: Protocol<()>,
    shapes: Shapes,
}

impl Script {
    fn new() -> Self {
        let mut protocol = Protocol::new(&[]);
        protocol.receive_from_origin(&mut encode(&["ReadyForQuery:I"], from_origin)).unwrap();
        protocol.to_client.clear();
        Self { protocol, shapes: Shapes::default() }
    }

    /// The statement that the first message parses or binds.
    fn statement(&self) -> Option<Arc<Prepared>> {
        let first = &self.protocol.inbox()[0];
        let text = match first.tag() {
            b'Q' => first.text().unwrap(),
            b'P' => first.parse().unwrap().text,
            _ => return self.protocol.statement(b""),
        };
        let statement = Statement::read(str::from_utf8(text).unwrap());
        let prepared = Prepared::new(&self.shapes, text, statement.as_ref(), Vec::new(), 0);
        prepared.known.calls_meet_nobody.store(true, std::sync::atomic::Ordering::Relaxed);
        Some(Arc::new(prepared))
    }

    fn decide(&mut self, command: &Command) -> Result<(), Box<dyn Error>> {
        let prepared = self.statement();
        let kind = match (command, &prepared) {
            (Command::Forward(true), _) | (_, None) => Kind::Write,
            (_, Some(prepared)) => prepared.known.shape.kind,
        };
        match (self.protocol.next()?, command) {
            (Next::Execution(execution), Command::Hit) => {
                let description = Description { types: Vec::new(), fields: Vec::new() };
                let row = Bytes::copy_from_slice(from_origin("DataRow", "").bytes());
                let (prepared, rows) =
                    (prepared.ok_or("no statement")?, Rows { messages: row, count: 1 });
                self.protocol.answer(&execution, &prepared, description.into(), &rows);
            }
            (Next::Execution(execution), _) => {
                self.protocol.forward_execution(&execution, prepared.as_ref(), kind, |_| None)?
            }
            (Next::Message(_), Command::Forward(_)) => {
                self.protocol.forward_message(prepared.as_ref(), kind)?
            }
            _ => return Err("there is no such decision to make".into()),
        }
        Ok(())
    }
}

impl goldenscript::Runner for Script {
    type Command = Command;

    fn run(
        &mut self,
        command: &Command,
        _: &goldenscript::Context,
    ) -> Result<String, Box<dyn Error>> {
        let (protocol, mut output) = (&mut self.protocol, String::new());
        match command {
            Command::Client(messages) => {
                protocol.receive_from_client(&mut encode(messages, from_client))?
            }
            Command::Origin(messages) => {
                let effects = protocol.receive_from_origin(&mut encode(messages, from_origin))?;
                match effects.wait.map(|wait| wait.told) {
                    Some(Told::Anything) => writeln!(output, "WAIT for every holder")?,
                    Some(told) => writeln!(output, "WAIT for every holder to have {told:?}")?,
                    None => {}
                }
            }
            Command::AllowTags => {
                protocol.set_rules(SessionRules { allows_tags: true, ..SessionRules::default() })
            }
            Command::FlushReplies if protocol.flush_replies() => {}
            Command::FlushReplies => writeln!(output, "the replies cannot be flushed")?,
            Command::QuerySettings => protocol.query_settings("select 'settings'"),
            Command::Hit | Command::Forward(_) => self.decide(command)?,
        }
        while matches!(self.protocol.next()?, Next::Handled) {}
        show("origin", &mut self.protocol.to_origin, &FROM_CLIENT, &mut output)?;
        show("client", &mut self.protocol.to_client, &FROM_ORIGIN, &mut output)?;
        Ok(output)
    }
}

fn encode(messages: &[impl AsRef<str>], frame: fn(&str, &str) -> Frame) -> BytesMut {
    let mut bytes = BytesMut::new();
    for message in messages.iter().map(AsRef::as_ref) {
        let (name, text) = message.split_once(':').unwrap_or((message, ""));
        bytes.extend_from_slice(frame(name, text).bytes());
    }
    bytes
}

fn from_client(name: &str, text: &str) -> Frame {
    match name {
        "Query" => Frame::query(text),
        "Parse" => Parse { text: text.as_bytes(), ..Parse::default() }.frame(),
        "Bind" => Bind::default().frame(),
        "Execute" => Frame::execute(b""),
        "Sync" => Frame::new(b'S', |_| ()),
        _ => panic!("scripts have no client message {name}"),
    }
}

fn from_origin(name: &str, text: &str) -> Frame {
    let (tag, _) = FROM_ORIGIN.iter().find(|(_, known)| *known == name).expect(name);
    Frame::new(*tag, |body| match tag {
        b'C' => wire::put_string(body, text.as_bytes()),
        b'E' => body.extend(b"VERROR\0\0"),
        b'T' | b'D' if text.is_empty() => body.extend([0, 0]),
        b'D' => {
            body.extend((text.split(',').count() as u16).to_be_bytes());
            for cell in text.split(',') {
                body.extend((cell.len() as u32).to_be_bytes().iter().chain(cell.as_bytes()));
            }
        }
        _ => body.extend(text.as_bytes()),
    })
}

/// Takes the bytes that are to be sent one way, and names their messages.
fn show(
    to: &str,
    bytes: &mut Vec<u8>,
    names: &[(u8, &str)],
    output: &mut String,
) -> std::fmt::Result {
    let mut bytes = BytesMut::from(&std::mem::take(bytes)[..]);
    let name = |frame: Frame| {
        let (_, name) = names.iter().find(|(tag, _)| *tag == frame.tag()).unwrap();
        let detail = match *name {
            "Query" | "CommandComplete" => frame.text().unwrap(),
            "Parse" if frame.parse().unwrap().text == Tag::QUERY.as_bytes() => b"the tag",
            "Parse" => frame.parse().unwrap().text,
            "ReadyForQuery" => frame.body(),
            _ => return name.to_string(),
        };
        format!("{name}({})", String::from_utf8_lossy(detail))
    };
    let frames = std::iter::from_fn(|| Frame::take(&mut bytes, usize::MAX).unwrap());
    let messages: Vec<_> = frames.map(name).collect();
    if messages.is_empty() { Ok(()) } else { writeln!(output, "to {to}: {}", messages.join(" ")) }
}

test_each_file::test_each_path! { in "node/src/pgwire/protocol/scripts" as scripts => run }

fn run(script: &std::path::Path) {
    goldenscript::run(&mut Script::new(), script).unwrap();
}
