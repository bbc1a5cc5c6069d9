//! A session's prepared statements, as far as they are known. A statement that is not known is
//! passed on, and taken for one that may write.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use rowhouse_sql::wire::{Description, Frame};
use rowhouse_sql::{Deallocation, Kind, Literals, Statement, migration};

use crate::query::{KnownShape, Shapes};

/// Further statements of a session work, but are passed on as writes.
const STATEMENTS_MAX: usize = 10_000;

/// Where the origin's description of a statement goes, once it comes.
pub(in crate::pgwire) type Described = Arc<OnceLock<Arc<Description>>>;

/// The text of a simple query or of a `Parse`, once it has been read.
pub(in crate::pgwire) struct Prepared {
    pub known: Arc<KnownShape>,
    pub literals: Literals,
    /// The parameters' types, as the client gave them.
    pub declared: Vec<u32>,
    /// [`super::Protocol::setting_changes`] at the time when it was parsed.
    pub parsed_under: u64,
    /// Whether it could drop prepared statements that it does not name.
    may_deallocate: bool,
    /// What must be run ahead of it, if it is a migration that the publication could make fail.
    pub release: Option<Box<migration::Release>>,
    /// Its last description, and the id of the analysis that was current then.
    pub described: Mutex<Option<(u64, Described)>>,
}

#[derive(Default)]
pub(super) struct Statements {
    by_name: HashMap<Bytes, Arc<Prepared>>,
    /// The `Parse` of the unnamed statement, if only Rowhouse has seen it.
    pub unsent: Option<Frame>,
    /// Whether the origin has an unnamed statement that the client has since replaced or dropped.
    pub has_leftover: bool,
    /// The same for the unnamed portal.
    pub has_leftover_portal: bool,
}

impl Prepared {
    pub fn new(
        shapes: &Shapes,
        text: &[u8],
        statement: Option<&Statement<'_>>,
        declared: Vec<u32>,
        parsed_under: u64,
    ) -> Self {
        let known = shapes.get(statement);
        let is_written = |word: &&str| {
            text.windows(word.len()).any(|it| it.eq_ignore_ascii_case(word.as_bytes()))
        };
        let may_deallocate = match known.shape.deallocates {
            Deallocation::Unknown => ["deallocate", "discard"].iter().any(is_written),
            ref other => *other == Deallocation::Any,
        };
        let may_migrate = known.shape.kind == Kind::Write && !known.shape.is_plain;
        let release = may_migrate.then(|| migration::Release::of(text)).flatten();
        let literals = statement.map(Statement::literals).unwrap_or_default();
        Self {
            known,
            literals,
            declared,
            parsed_under,
            may_deallocate,
            release: release.map(Into::into),
            described: Mutex::default(),
        }
    }

    /// Its description, if the origin has given one under this analysis.
    pub fn description(&self, analysis: u64) -> Option<Described> {
        self.described
            .lock()
            .as_ref()
            .filter(|(id, _)| *id == analysis)
            .map(|(_, described)| described.clone())
    }
}

impl Statements {
    pub fn get(&self, name: &[u8]) -> Option<Arc<Prepared>> {
        self.by_name.get(name).cloned()
    }

    /// Notes a `Parse` that is being sent.
    pub fn insert(&mut self, name: &[u8], prepared: Arc<Prepared>) {
        // A name that is taken makes it fail, unless an earlier message has freed it unseen.
        let is_taken = self.remove(name) && !name.is_empty();
        if !is_taken && (name.is_empty() || self.by_name.len() < STATEMENTS_MAX) {
            self.by_name.insert(Bytes::copy_from_slice(name), prepared);
        }
    }

    /// Notes an unnamed `Parse`, or with `None` a simple query, that is answered from memory.
    pub fn replace_unnamed(&mut self, parse: Option<(Frame, Arc<Prepared>)>) {
        self.has_leftover |= self.unsent.is_none();
        self.remove(b"");
        if let Some((frame, prepared)) = parse {
            self.insert(b"", prepared);
            self.unsent = Some(frame);
        }
    }

    /// Says whether there was one.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        if name.is_empty() {
            self.unsent = None;
        }
        self.by_name.remove(name).is_some()
    }

    /// Forgets whatever running this may drop.
    pub fn will_run(&mut self, prepared: &Prepared) {
        if let Deallocation::Named(name) = &prepared.known.shape.deallocates {
            self.remove(name.as_bytes());
        }
        if prepared.may_deallocate {
            self.by_name.retain(|name, _| name.is_empty());
        }
    }
}
