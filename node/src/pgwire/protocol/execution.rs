//! Finds the messages of one execution at the front of a client's inbox, and writes its replies.

use std::collections::VecDeque;
use std::io::Write;

use rowhouse_sql::Rows;
use rowhouse_sql::wire::{self, Bind, Description, Frame, Malformed, Object};

/// A simple query, or `[Parse] [Describe] Bind [Describe] Execute` on the unnamed portal.
#[derive(Default)]
pub(in crate::pgwire) struct Execution {
    /// How many messages it is.
    pub length: usize,
    pub is_simple: bool,
    /// Whether it begins with a `Parse` of the unnamed statement.
    pub has_parse: bool,
    describes_statement: bool,
    describes_portal: bool,
    pub bind: Bind,
    rows_max: Option<usize>,
}

pub(super) enum Front {
    Execution(Execution),
    /// More messages could make it one. The origin would not reply before they came either.
    Incomplete,
    Other,
}

impl Execution {
    pub(super) fn find(inbox: &VecDeque<Frame>) -> Result<Front, Malformed> {
        let mut execution = Self::default();
        let (mut described, mut is_bound) = (None, false);
        for frame in inbox {
            execution.length += 1;
            match (frame.tag(), execution.length) {
                (b'Q', 1) => {
                    return Ok(Front::Execution(Self {
                        is_simple: true,
                        describes_portal: true,
                        ..execution
                    }));
                }
                (b'P', 1) if frame.parse()?.name.is_empty() => execution.has_parse = true,
                (b'D', 2..) => match frame.object()? {
                    Object::Statement(name) if !is_bound && described.replace(name).is_none() => {
                        execution.describes_statement = true
                    }
                    Object::Portal(b"") if is_bound && !execution.describes_portal => {
                        execution.describes_portal = true
                    }
                    _ => return Ok(Front::Other),
                },
                (b'B', _) if !is_bound => {
                    (execution.bind, is_bound) = (frame.bind()?, true);
                    let Bind { portal, statement, .. } = &execution.bind;
                    let is_other_statement = execution.has_parse && !statement.is_empty()
                        || described.is_some_and(|name| name != statement);
                    if !portal.is_empty() || is_other_statement {
                        return Ok(Front::Other);
                    }
                }
                (b'E', _) if is_bound => {
                    let (portal, rows_max) = frame.execution()?;
                    return Ok(if portal.is_empty() {
                        Front::Execution(Self { rows_max, ..execution })
                    } else {
                        Front::Other
                    });
                }
                _ => return Ok(Front::Other),
            }
        }
        Ok(Front::Incomplete)
    }

    /// Whether the origin would send every row, and keep none for a later `Execute`.
    pub fn takes_all_of(&self, rows: &Rows) -> bool {
        self.rows_max.is_none_or(|rows_max| rows.count <= rows_max)
    }

    /// All that the origin would send for it, but for `ReadyForQuery`.
    pub fn put_replies(&self, description: &Description, rows: &Rows, out: &mut Vec<u8>) {
        if self.has_parse {
            wire::put(out, b'1', |_| ());
        }
        if self.describes_statement {
            description.put_types(out);
            description.put_fields(&Bind::default(), out);
        }
        if !self.is_simple {
            wire::put(out, b'2', |_| ());
        }
        if self.describes_portal {
            description.put_fields(&self.bind, out);
        }
        out.extend(&rows.messages[..]);
        // At its limit, PostgreSQL does not look whether there is another row.
        match self.rows_max == Some(rows.count) {
            true => wire::put(out, b's', |_| ()),
            false => put_completion(rows.count, out),
        }
    }
}

pub(super) fn put_completion(rows: usize, out: &mut Vec<u8>) {
    wire::put(out, b'C', |out| write!(out, "SELECT {rows}\0"))
        .expect("writing to memory cannot fail");
}
