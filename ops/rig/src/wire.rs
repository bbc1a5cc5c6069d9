//! A PostgreSQL client that keeps every message as it came, for comparing byte for byte.

use std::io::{Read, Write};
use std::net::TcpStream;

use bytes::BytesMut;
use rowhouse_sql::wire::{self, Bind, Frame, Object, Parse};

use crate::{EVENTUALLY, text};

pub struct Wire {
    pub socket: TcpStream,
    input: BytesMut,
    /// What cancels its queries.
    pub key: Vec<u8>,
}

impl Wire {
    /// A socket on which nothing has been said.
    pub fn open(port: u16) -> Self {
        let socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(EVENTUALLY)).unwrap();
        Self { socket, input: BytesMut::new(), key: Vec::new() }
    }

    /// Logs in as a role that needs no password.
    pub fn connect(port: u16, role: &str) -> Self {
        Self::connect_to(port, role, "postgres")
    }

    pub fn connect_to(port: u16, role: &str, database: &str) -> Self {
        let mut wire = Self::open(port);
        wire.send_untagged(format!("\0\x03\0\0user\0{role}\0database\0{database}\0\0").as_bytes());
        let key = wire.until(b'Z').into_iter().find(|frame| frame.tag() == b'K');
        Self { key: key.unwrap().body().to_vec(), ..wire }
    }

    pub fn send_untagged(&mut self, body: &[u8]) {
        self.socket.write_all(&Frame::new(0, |out| out.extend(body)).bytes()[1..]).unwrap();
    }

    pub fn send(&mut self, frames: &[Frame]) {
        self.socket
            .write_all(&frames.iter().map(Frame::bytes).collect::<Vec<_>>().concat())
            .unwrap();
    }

    /// `None` once the connection has closed.
    pub fn receive(&mut self) -> Option<Frame> {
        loop {
            if let frame @ Some(_) = Frame::take(&mut self.input, usize::MAX).unwrap() {
                return frame;
            }
            let mut buffer = [0; 16 << 10];
            match self.socket.read(&mut buffer) {
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionReset => return None,
                Ok(0) => return None,
                count => self.input.extend(&buffer[..count.unwrap()]),
            }
        }
    }

    /// The replies up to and including the next with this tag.
    pub fn until(&mut self, tag: u8) -> Vec<Frame> {
        let mut replies = Vec::<Frame>::new();
        while replies.last().is_none_or(|last| last.tag() != tag) {
            replies.push(self.receive().unwrap_or_else(|| panic!("closed after {replies:?}")));
        }
        replies
    }

    /// Sends some messages, and takes the replies up to each `ReadyForQuery` that they call for.
    pub fn ask(&mut self, frames: &[Frame]) -> Vec<Frame> {
        self.send(frames);
        let ends = frames.iter().filter(|frame| matches!(frame.tag(), b'S' | b'Q'));
        ends.flat_map(|_| self.until(b'Z')).collect()
    }

    /// A simple query's rows, as `a,b;c,d`, or else its SQLSTATE after an exclamation mark.
    pub fn text(&mut self, sql: &str) -> String {
        summary(&self.ask(&[Frame::query(sql)]))
    }

    /// All that comes before the connection closes, as [`Wire::text`] gives it.
    pub fn last_words(&mut self) -> String {
        summary(&std::iter::from_fn(|| self.receive()).collect::<Vec<_>>())
    }

    /// Runs statements that must succeed.
    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        let replies = self.ask(&[Frame::query(sql)]);
        assert!(replies.iter().all(|reply| reply.tag() != b'E'), "{sql}: {replies:?}");
    }
}

/// As [`Wire::text`] gives.
pub fn summary(replies: &[Frame]) -> String {
    let line = |reply: &Frame| match reply.tag() {
        b'D' => {
            let cells = wire::cells(reply).unwrap().into_iter();
            Some(cells.map(|cell| text(cell.unwrap_or(b"NULL"))).collect::<Vec<_>>().join(","))
        }
        b'E' => Some(format!("!{}", text(wire::error_field(reply, b'C').unwrap()))),
        _ => None,
    };
    replies.iter().filter_map(line).collect::<Vec<_>>().join(";")
}

pub fn parse(name: &str, sql: &str, types: &[u32]) -> Frame {
    Parse { name: name.as_bytes(), text: sql.as_bytes(), types: types.to_vec() }.frame()
}

/// Binds the unnamed portal, with text for everything.
pub fn bind(statement: &str, values: &[&str]) -> Bind {
    let values = values.iter().map(|value| Some((*value).to_owned().into())).collect();
    Bind { statement: statement.to_owned().into(), values, ..Bind::default() }
}

/// With zero there is no limit.
pub fn execute(portal: &str, rows_max: u32) -> Frame {
    Frame::new(b'E', |out| out.extend([portal.as_bytes(), &[0], &rows_max.to_be_bytes()].concat()))
}

/// `Bind`, `Describe` and `Execute`.
pub fn portal(bind: &Bind) -> [Frame; 3] {
    [bind.frame(), Object::Portal(b"").frame(b'D'), execute("", 0)]
}

/// A message with no body, such as `S` for `Sync`.
pub fn bare(tag: u8) -> Frame {
    Frame::new(tag, |_| ())
}
