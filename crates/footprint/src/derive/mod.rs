//! Derives a [`Reading`] from PostgreSQL's tree of a query. This is done once for each shape.
//!
//! 1. `tree` reads the text, and `inventory` checks that the query only reads.
//! 2. `blocks`, `expressions` and `calls` turn the tree into a `query`.
//! 3. `demand` finds the columns that matter, and `filter` the rows.
//! 4. `order` decides how to find those rows, with `page` for an `ORDER BY ... LIMIT`.

mod blocks;
mod calls;
mod constants;
mod demand;
mod expressions;
mod filter;
mod inventory;
mod order;
mod page;
mod query;
mod tree;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rowhouse_sql::{Sample, Source};
use rowhouse_types::Schema;
use rowhouse_types::objects::Objects;

use self::blocks::{Lowering, Needs};
use self::constants::{TEXT, VARCHAR};
use self::demand::Demand;
pub(crate) use self::demand::{Clock, Moment};
pub(crate) use self::filter::{Atom, Filter, Operand};
pub use self::inventory::body_query;
pub(crate) use self::order::{Arm, Use};
pub(crate) use self::query::{Column, Given, ItemId, Quantifier, Shift};
use self::tree::Node;
pub use self::tree::Tree;

/// Why a query's result cannot be kept.
pub type Refusal = Cow<'static, str>;

/// What PostgreSQL has said of a query.
pub struct Evidence<'a> {
    /// The text that it has parsed.
    pub sample: &'a Sample,
    /// The literals of the execution that the sample was made from.
    pub literals: &'a [&'a str],
    /// The sample's tree.
    pub tree: &'a Tree,
    /// By oid, the tree of each SQL function's [`body_query`].
    pub bodies: &'a BTreeMap<u32, Tree>,
    /// All that those trees name.
    pub objects: &'a Objects,
    /// The schema of each table among the objects.
    pub schemas: &'a [Arc<Schema>],
}

/// What the results of all queries with one sample depend on.
#[derive(Debug, Default)]
pub struct Reading {
    pub(crate) uses: Vec<Use>,
    pub(crate) clocks: Vec<Clock>,
    /// The slots that are only ever compared with a column's time.
    pub(crate) clock_slots: BTreeSet<usize>,
    /// The slots whose values stay text, and so cannot mean the present time.
    pub(crate) text_slots: BTreeSet<usize>,
    /// The slots whose literals must be just these.
    pub(crate) fixed: Vec<(usize, String)>,
    pub(crate) settings: Vec<String>,
    /// Whether it uses today's date.
    pub(crate) has_date: bool,
}

impl Reading {
    /// Derives it from trees that have passed [`Tree::check`].
    pub fn new(evidence: &Evidence<'_>) -> Result<Self, Refusal> {
        let mut lowering = Lowering::new(evidence);
        lowering.block(&evidence.tree.0)?;
        let Lowering { query, needs: Needs { settings, has_date, mut fixed }, .. } = lowering;
        let demand = Demand::of(&query)?;

        // A literal that has become no constant, as in `ORDER BY 1`, has shaped the tree itself.
        let constants = evidence.tree.0.descendants().filter(|node| node.tag == "CONST");
        let locations: BTreeSet<usize> =
            constants.filter_map(|it| it.number("location").ok()).collect();
        let slots = &evidence.sample.slots;
        fixed.extend((0..slots.len()).filter(|at| {
            let own = [Some(slots[*at].location), slots[*at].sign_location];
            slots[*at].may_shape_tree && !own.iter().flatten().any(|it| locations.contains(it))
        }));
        let text_slots = text_slots(evidence);
        let literal = |slot: usize| match slots[slot].sources[0] {
            Source::Literal(at) | Source::Escaped(at) => {
                Some((slot, evidence.literals[at].to_owned()))
            }
            Source::Parameter(_) => None,
        };
        let slot_of = |clock: &Clock| match clock.time {
            Moment::Slot { slot, .. } => Some(slot).filter(|it| !demand.plain_slots.contains(it)),
            Moment::Now(_) => None,
        };
        let mut clock_slots: BTreeSet<_> = demand.clocks.iter().filter_map(slot_of).collect();
        // A parameter has a slot for each place where it is used.
        let others = (0..slots.len()).filter(|slot| !clock_slots.contains(slot));
        let taken: Vec<_> = others.flat_map(|slot| &slots[slot].sources).collect();
        clock_slots.retain(|slot| !taken.contains(&&slots[*slot].sources[0]));

        let (uses, fixed) =
            (order::uses(&query, &demand), fixed.into_iter().filter_map(literal).collect());
        Ok(Self { uses, clocks: demand.clocks, clock_slots, text_slots, fixed, settings, has_date })
    }

    /// The reading of a query that depends on all of these tables, and on nothing else.
    pub fn of_whole_tables(schemas: Vec<Arc<Schema>>) -> Self {
        let whole = |(item, schema)| {
            let (columns, kept, arms, page, table_rows) = Default::default();
            Use { item, schema, columns, kept, arms, page, table_rows }
        };
        Self { uses: schemas.into_iter().enumerate().map(whole).collect(), ..Self::default() }
    }

    /// The custom settings that it reads.
    pub fn settings(&self) -> &[String] {
        &self.settings
    }

    /// Whether it reads the origin's clock.
    pub fn has_now(&self) -> bool {
        self.has_date || self.clocks.iter().any(|clock| matches!(clock.time, Moment::Now(_)))
    }
}

fn text_slots(Evidence { tree, sample, .. }: &Evidence<'_>) -> BTreeSet<usize> {
    let location = |node: &Node| node.number::<usize>("location").ok();
    let is_text = |node: &&Node| {
        ["consttype", "paramtype"].iter().any(|it| matches!(node.number(it), Ok(TEXT | VARCHAR)))
    };
    let mut locations: BTreeSet<_> =
        tree.0.descendants().filter(is_text).filter_map(location).collect();
    for conversion in tree.0.descendants().filter(|node| node.tag == "COERCEVIAIO") {
        conversion
            .children()
            .into_iter()
            .filter_map(location)
            .for_each(|it| _ = locations.remove(&it));
    }
    (0..sample.slots.len())
        .filter(|slot| locations.contains(&sample.slots[*slot].location))
        .collect()
}
