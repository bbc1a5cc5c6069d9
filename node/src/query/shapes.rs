//! The shapes of the statements that a node has seen, and how each has fared.
//!
//! A statement's *shape* is its text without its literals, so `where id = 1` and `where id = 2`
//! have the same. All that depends only on the text is worked out once for each shape.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use rowhouse_sql::{Kind, Plan, Shape, Statement};

use super::usage::{ShapeUsage, keep_most_run};
use crate::metrics::{Cause, Cost, CountSet, Counts, Tally, UsualTime};

/// Past this, the shapes that are used least are forgotten, with their counts.
const BYTES_MAX: u64 = 32 << 20;

/// A report has this many characters of each shape at most.
const REPORTED_CHARACTERS: usize = 2000;

const FREQUENT_PASSES: u64 = 32;

static LAST_ID: AtomicU64 = AtomicU64::new(0);

pub(crate) struct Shapes {
    all: Cache<String, Arc<KnownShape>, Size>,
    unreadable: Arc<KnownShape>,
}

pub(crate) struct KnownShape {
    pub id: u64,
    pub shape: Shape,
    /// Set while it is known to call no function that could meet another's commit.
    pub calls_meet_nobody: AtomicBool,
    counts: Counts,
    usual: UsualTime,
    /// Its tally is in `counts`, and its tables are in `tables`.
    usage: Mutex<ShapeUsage>,
    /// Those of the tables that it was last found to read.
    tables: Mutex<Option<CountSet>>,
}

/// Why a statement is passed on.
pub(crate) enum Purpose {
    Miss(Cause),
    /// It would have been a hit, and the two answers are to be compared.
    Comparison,
}

/// One statement that has been passed on, and is yet to be timed.
pub(crate) struct Pass {
    known: Arc<KnownShape>,
    tables: CountSet,
    purpose: Purpose,
}

#[derive(Clone)]
struct Size;

impl Weighter<String, Arc<KnownShape>> for Size {
    /// Its names and its plan take several times what its text does.
    fn weight(&self, text: &String, _: &Arc<KnownShape>) -> u64 {
        1536 + 8 * text.len() as u64
    }
}

impl Default for Shapes {
    fn default() -> Self {
        Self {
            all: Cache::with_weighter(1024, BYTES_MAX, Size),
            unreadable: KnownShape::new(Shape::unreadable()),
        }
    }
}

impl Shapes {
    pub fn get(&self, statement: Option<&Statement<'_>>) -> Arc<KnownShape> {
        let Some(statement) = statement else { return self.unreadable.clone() };
        self.all.get(&statement.shape).unwrap_or_else(|| {
            let known = KnownShape::new(Shape::new(statement));
            self.all.insert(statement.shape.clone(), known.clone());
            known
        })
    }

    /// Those that have been run most on this node.
    pub fn usage(&self) -> Vec<(String, ShapeUsage)> {
        let all = self.all.iter().chain([("(not analysed)".to_owned(), self.unreadable.clone())]);
        let shortened = |text: String| text.chars().take(REPORTED_CHARACTERS).collect();
        keep_most_run(all.map(|(text, known)| (shortened(text), known.usage())))
    }
}

impl KnownShape {
    fn new(shape: Shape) -> Arc<Self> {
        let (calls_meet_nobody, counts, usual, usage, tables) = Default::default();
        let id = LAST_ID.fetch_add(1, Relaxed);
        Arc::new(Self { id, shape, calls_meet_nobody, counts, usual, usage, tables })
    }

    pub fn note_plan(&self, plan: &Plan) {
        self.usage.lock().outline.get_or_insert_with(|| plan.outline());
    }

    pub fn note_tables(&self, tables: &CountSet) {
        *self.tables.lock() = Some(tables.clone());
    }

    pub fn tables(&self) -> Option<CountSet> {
        self.tables.lock().clone()
    }

    /// Whether it has been passed on often enough to be part of an application's routine.
    pub fn is_frequent(&self) -> bool {
        self.usage.lock().passes >= FREQUENT_PASSES
    }

    #[inline]
    pub fn count_hit(&self, tables: &CountSet) {
        self.counts.count_hits(1, &self.usual);
        tables.iter().for_each(|counts| counts.count_hits(1, &self.usual));
    }

    /// `reason` is for people.
    pub fn count_pass(self: &Arc<Self>, tables: CountSet, purpose: Purpose, reason: &str) -> Pass {
        let mut usage = self.usage.lock();
        usage.passes += 1;
        if !matches!(purpose, Purpose::Comparison) {
            reason.clone_into(&mut usage.reason);
        }
        if matches!(purpose, Purpose::Miss(Cause::Uncacheable)) {
            reason.clone_into(&mut usage.obstacle);
        }
        drop(usage);
        let pass = Pass { known: self.clone(), tables, purpose };
        pass.add(Cost::ONE);
        pass
    }

    /// Counts a miss that a cache group of its tables would have answered.
    pub fn count_groupable(&self) {
        self.usage.lock().groupable.add(Cost { count: 1, time: self.usual.get() });
    }

    /// `difference` says how the two answers differed, and has none of their values.
    pub fn count_difference(&self, tables: &CountSet, difference: String) {
        self.usage.lock().difference = difference;
        self.edit(tables, |tally| tally.differences += 1);
    }

    fn edit(&self, tables: &CountSet, edit: impl Fn(&mut Tally)) {
        tables.iter().chain([&self.counts]).for_each(|counts| counts.edit(&edit));
    }

    fn usage(&self) -> ShapeUsage {
        let tables = self.tables().map(|it| it.tables()).unwrap_or_default();
        ShapeUsage { tally: self.counts.tally(), tables, ..self.usage.lock().clone() }
    }
}

impl Pass {
    /// Notes what the origin took over it.
    pub fn finish(self, time: Duration) {
        self.known.usual.note(time);
        self.add(Cost { count: 0, time });
    }

    /// A statement that is not a query is no miss.
    fn add(&self, cost: Cost) {
        if self.known.shape.kind == Kind::Query {
            self.known.edit(&self.tables, |tally| match &self.purpose {
                Purpose::Miss(cause) => tally.add_misses(cause, cost),
                Purpose::Comparison => tally.compared.add(cost),
            });
        }
    }
}
