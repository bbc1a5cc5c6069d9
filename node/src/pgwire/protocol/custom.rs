//! The values of a session's custom settings, such as `app.tenant`, as far as they are known.
//!
//! An application with row security sets its tenant in every transaction. Following those statements
//! saves asking the origin each time. Wherever a value is in doubt it is forgotten, and is asked for
//! when it is next needed.

use std::collections::BTreeMap;

use rowhouse_sql::Assignment;

/// A session that assigns more than this many in one transaction is followed no further in it.
const NAMES_MAX: usize = 64;

#[derive(Default)]
pub(super) struct Custom {
    /// A value is `None` if the setting has never had one.
    values: BTreeMap<String, Option<String>>,
    /// Those that have been assigned since the session was last idle, and whether any of those
    /// assignments was local.
    assigned: BTreeMap<String, bool>,
}

impl Custom {
    pub fn get(&self, name: &str) -> Option<Option<String>> {
        self.values.get(name).cloned()
    }

    pub fn has_room(&self) -> bool {
        self.assigned.len() < NAMES_MAX
    }

    pub fn learn(&mut self, name: &str, value: Option<String>) {
        if self.values.len() > 2 * NAMES_MAX {
            self.forget();
        }
        self.values.insert(name.to_owned(), value);
    }

    /// Notes an assignment that is about to be sent. A local one outside a transaction block ends at a
    /// point that is not followed.
    pub fn assign(&mut self, Assignment { name, value, is_local }: Assignment, is_in_block: bool) {
        match is_local && !is_in_block {
            true => drop(self.values.remove(&name)),
            false => self.learn(&name, Some(value)),
        }
        *self.assigned.entry(name).or_default() |= is_local;
    }

    /// Notes a statement that may end the transaction, or undo part of it.
    pub fn note_end(&mut self) {
        self.values.retain(|name, _| !self.assigned.contains_key(name));
    }

    pub fn note_idle(&mut self) {
        for (name, _) in
            std::mem::take(&mut self.assigned).into_iter().filter(|(_, is_local)| *is_local)
        {
            self.values.remove(&name);
        }
    }

    pub fn forget(&mut self) {
        self.values.clear();
    }
}
