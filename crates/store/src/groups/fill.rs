//! What a control value reaches along the constraints, and so what a fill must load.
//!
//! Sets are found from the top, a round at a time, since a row names the sets below it. They are
//! then kept from the bottom, a zone at a time, so that every constraint holds after each step.

use std::collections::{BTreeMap, BTreeSet};

use rowhouse_types::Row;

use super::{Condition, Groups, SetId, ValueId};

/// Sets as the origin has given them, which are not held yet.
pub type Staged = BTreeMap<SetId, Vec<Row>>;

/// Why a value cannot be held.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Runaway {
    /// It brings in more than this many rows.
    Rows(usize),
    /// One of its rows is too large, has no key, or is not surely in or out of a view.
    Unfit,
}

#[derive(Default)]
pub(super) struct Trace {
    /// The sets that are held or staged.
    pub reached: BTreeSet<SetId>,
    pub missing: BTreeSet<SetId>,
}

impl<C: Condition> Groups<C> {
    /// The sets to load in a value's next round. There are none once it has all that it reaches.
    pub fn next_round(&self, value: ValueId, staged: &Staged) -> Result<BTreeSet<SetId>, Runaway> {
        Ok(self.trace(value, staged)?.missing)
    }

    /// Divides the sets of one group's fill into steps: a zone each, from the bottom.
    pub fn steps(&self, group: usize, mut staged: Staged) -> Vec<Staged> {
        let zones = self.active[group].zones.iter().rev();
        zones
            .map(|zone| staged.extract_if(.., |set, _| zone.contains(&set.part)).collect())
            .collect()
    }

    /// Holds sets that are true at the holder's position. They go at the next sweep unless a value
    /// has claimed them by then.
    pub fn keep(&mut self, step: &Staged) {
        for (set, rows) in step {
            self.parts[set.part].keep(set, rows);
            self.orphans.insert(set.clone());
        }
    }

    /// Follows the constraints from a value's own set, through sets that are held or staged. It
    /// cannot see past a set that is missing, which is why a fill takes several rounds.
    pub(super) fn trace(&self, value: ValueId, staged: &Staged) -> Result<Trace, Runaway> {
        let Some((group, root)) = self.control.root(value) else { return Ok(Trace::default()) };
        let (group, mut trace) = (&self.active[group], Trace::default());
        let (mut queue, mut seen) = (vec![root.clone()], BTreeSet::new());
        while let Some(set) = queue.pop() {
            if trace.reached.contains(&set) {
                continue;
            }
            let part = &self.parts[set.part];
            let rows: Vec<Row> = match (part.rows(&set), staged.get(&set)) {
                (Some(held), _) => held.cloned().collect(),
                (None, Some(loaded)) => {
                    let admitted: Option<Vec<_>> =
                        loaded.iter().map(|row| part.admit(row)).collect();
                    admitted.ok_or(Runaway::Unfit)?.into_iter().flatten().collect()
                }
                (None, None) => {
                    trace.missing.insert(set);
                    continue;
                }
            };
            for row in rows.iter().filter(|row| seen.insert((set.part, part.schema.key_of(row)))) {
                for &((_, from), (to_part, to)) in
                    group.links.iter().filter(|link| link.0.0 == set.part)
                {
                    // NULL names no set.
                    let key = self.parts[to_part]
                        .schema
                        .key_from(&[to], [row.value(from.into())].into_iter());
                    queue.extend(key.map(|key| SetId { part: to_part, column: Some(to), key }));
                }
            }
            if seen.len() > group.max_rows {
                return Err(Runaway::Rows(group.max_rows));
            }
            trace.reached.insert(set);
        }
        Ok(trace)
    }
}
