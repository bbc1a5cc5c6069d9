//! What is known of the footprints of a shape's results.
//!
//! A *reading* comes from PostgreSQL's tree of a sample of the shape (`asking`). Shapes that differ
//! only in the lengths of their `IN` lists have samples of one *form*, and share its readings. A form
//! has several if its tree depends on a literal, as with `ORDER BY 1`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use rowhouse_footprint::{Effort, Reading, Refusal};
use rowhouse_sql::{Assignment, Slot};
use rowhouse_types::clock::Time;

use super::Port;
use super::analysis::{Analysis, new_id};
use super::protocol::Prepared;
use crate::cache::holder::Versions;
use crate::metrics::CountSet;

const FORMS_BYTES_MAX: u64 = 32 << 20;

/// The most samples of one analysis, and the most readings of one form.
const VARIANTS_MAX: usize = 16;
const READINGS_MAX: usize = 8;

/// The pause between questions about one form starts at the first of these and doubles up to the
/// second. After a refusal that nothing but a migration will lift, it is the third.
const PAUSE_MIN: Duration = Duration::from_millis(20);
const PAUSE_MAX: Duration = Duration::from_secs(10);
const REFUSAL_LIFE: Duration = Duration::from_secs(600);

/// What a reading may spend on loads before any hit has paid for them, and the most that it can save up.
const FIRST_CREDIT: Duration = Duration::from_millis(250);
const CREDIT_MAX: Duration = Duration::from_secs(10);

/// A miss earns this part of its cost, so that a reading with no credit is tried again in the end.
const MISS_SHARE: u32 = 16;

/// The first results of a reading are mostly its popular ones. They get fine footprints even of quiet
/// tables, so that the first write to such a table does not drop them all.
const FULL_EFFORTS: u32 = 32;

/// The most prefixes of custom settings that are followed, and the longest value.
const PREFIXES_MAX: usize = 64;
const SETTING_BYTES_MAX: usize = 4096;

/// The environment's id, when the statement's names were last redefined, and the sample's form and types.
type FormKey = (u64, u64, String, Vec<u32>);

pub(super) struct Readings {
    forms: Cache<FormKey, Arc<Mutex<Form>>, Size>,
    /// Such as `app`, if a reading has used `app.tenant`.
    custom_prefixes: RwLock<BTreeSet<String>>,
}

/// A shape with one list of parameters' types, and one kind of each literal.
pub(super) struct Variant {
    pub types: Vec<u32>,
    kinds: String,
    pub slots: Vec<Slot>,
    form: Arc<Mutex<Form>>,
}

#[derive(Default)]
struct Form {
    readings: Vec<Arc<KnownReading>>,
    /// Why the last question gave no reading, and whether that will last.
    refusal: Option<(Refusal, bool)>,
    has_run: bool,
    pause: Duration,
    pause_end: Time,
}

pub(super) struct KnownReading {
    pub id: u64,
    pub reading: Reading,
    /// The definitions, and the tables behind any views and functions.
    pub tables: Versions,
    pub counts: CountSet,
    /// The shortest `ttl` of those tables.
    pub ttl: Option<Duration>,
    /// Whether it rests on a function's body, whose names a session's temporary tables could hide.
    pub has_bodies: bool,
    /// In microseconds, what its hits have saved less what its loads have cost.
    credit: AtomicI64,
    efforts: AtomicU32,
}

#[derive(Clone)]
struct Size;

impl Weighter<FormKey, Arc<Mutex<Form>>> for Size {
    fn weight(&self, (_, _, form, _): &FormKey, _: &Arc<Mutex<Form>>) -> u64 {
        8192 + 32 * form.len() as u64
    }
}

impl Default for Readings {
    fn default() -> Self {
        Self {
            forms: Cache::with_weighter(1024, FORMS_BYTES_MAX, Size),
            custom_prefixes: RwLock::default(),
        }
    }
}

impl Readings {
    /// Whether this only gives a value to one of an application's own settings.
    pub fn is_custom(&self, Assignment { name, value, .. }: &Assignment) -> bool {
        name.len() + value.len() <= SETTING_BYTES_MAX
            && name
                .split_once('.')
                .is_some_and(|(prefix, _)| self.custom_prefixes.read().contains(prefix))
    }

    pub fn note_custom(&self, names: &[String]) {
        let mut prefixes = self.custom_prefixes.write();
        let room = PREFIXES_MAX - prefixes.len();
        prefixes.extend(
            names.iter().filter_map(|it| Some(it.split_once('.')?.0.to_owned())).take(room),
        );
    }
}

impl Port {
    /// The variant of an execution whose parameters have these types.
    pub(super) fn variant(
        &self,
        analysis: &Analysis,
        prepared: &Prepared,
        literals: &[&str],
        types: &[u32],
    ) -> Arc<Variant> {
        let (template, mut variants) = (&prepared.known.shape.template, analysis.variants.lock());
        let is_same =
            |it: &&Arc<Variant>| it.types == types && it.kinds.chars().eq(template.kinds(literals));
        if let Some(variant) = variants.iter().find(is_same) {
            return variant.clone();
        }
        let sample = template.sample(literals, types);
        let key = (analysis.environment, analysis.redefined, sample.form, sample.types);
        let Ok(form) = self
            .readings
            .forms
            .get_or_insert_with(&key, || Ok::<_, std::convert::Infallible>(Arc::default()));
        let (types, kinds) = (types.to_vec(), template.kinds(literals).collect());
        variants.truncate(VARIANTS_MAX - 1);
        variants.insert(0, Arc::new(Variant { types, kinds, slots: sample.slots, form }));
        variants[0].clone()
    }
}

impl Variant {
    /// The reading for an execution with these literals. Its tables may have changed since it was made.
    pub fn reading(&self, literals: &[&str]) -> Option<Arc<KnownReading>> {
        self.form.lock().readings.iter().find(|it| it.reading.fits(&self.slots, literals)).cloned()
    }

    pub fn refusal(&self) -> Option<Refusal> {
        self.form.lock().refusal.as_ref().map(|(refusal, _)| refusal.clone())
    }

    /// Whether PostgreSQL's tree has lately shown that its results cannot be kept.
    pub fn is_refused(&self) -> bool {
        let form = self.form.lock();
        matches!(form.refusal, Some((_, true))) && Time::now() < form.pause_end
    }

    /// Notes that it is being passed on. A form that is run only once is never asked about.
    pub fn note_run(&self) {
        self.form.lock().has_run = true;
    }

    pub fn is_question_due(&self) -> bool {
        let form = self.form.lock();
        form.has_run && form.pause_end <= Time::now()
    }

    /// Keeps others from asking for a while.
    pub fn begin_question(&self) {
        let mut form = self.form.lock();
        form.pause = (form.pause * 2).clamp(PAUSE_MIN, PAUSE_MAX);
        form.pause_end = Time::now() + form.pause;
    }

    pub fn add(&self, known: KnownReading, literals: &[&str]) {
        let mut form = self.form.lock();
        let count = form.readings.len();
        form.readings.retain(|it| !it.reading.fits(&self.slots, literals));
        // Only a form whose readings keep pushing each other out must be asked about ever less often.
        if form.readings.len() < READINGS_MAX || form.readings.len() < count {
            (form.pause, form.pause_end) = Default::default();
        }
        form.readings.insert(0, Arc::new(known));
        form.readings.truncate(READINGS_MAX);
        form.refusal = None;
    }

    pub fn refuse(&self, refusal: Refusal, is_lasting: bool) {
        let mut form = self.form.lock();
        form.refusal = Some((refusal, is_lasting));
        if is_lasting {
            form.pause_end = Time::now() + REFUSAL_LIFE;
        }
    }
}

impl KnownReading {
    pub fn new(
        reading: Reading,
        tables: Versions,
        counts: CountSet,
        ttl: Option<Duration>,
        has_bodies: bool,
    ) -> Self {
        let (credit, efforts) = (AtomicI64::new(micros(FIRST_CREDIT)), AtomicU32::new(0));
        Self { id: new_id(), reading, tables, counts, ttl, has_bodies, credit, efforts }
    }

    /// How much the footprint of its next result may cost.
    pub fn next_effort(&self) -> Effort {
        match self.efforts.load(Relaxed) {
            _ if self.credit.load(Relaxed) <= 0 => Effort::Nothing,
            FULL_EFFORTS.. => Effort::Thrifty,
            _ => Effort::Full,
        }
    }

    /// Counts a result that has never been kept before.
    pub fn count_new(&self) {
        _ = self.efforts.fetch_update(Relaxed, Relaxed, |count| count.checked_add(1));
    }

    pub fn count_hit(&self, saved: Duration) {
        if self.credit.load(Relaxed) < micros(CREDIT_MAX) {
            self.credit.fetch_add(micros(saved), Relaxed);
        }
    }

    pub fn count_miss(&self, cost: Duration) {
        self.count_hit(cost / MISS_SHARE);
    }

    pub fn count_load(&self, cost: Duration) {
        self.credit.fetch_sub(micros(cost), Relaxed);
    }
}

fn micros(duration: Duration) -> i64 {
    duration.as_micros() as i64
}
