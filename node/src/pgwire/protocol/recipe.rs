//! All that a session's settings have been made from, for as long as that is known: its startup
//! message, its `SET` statements, and what the origin has reported.

use bytes::BufMut;
use rowhouse_sql::wire::{Bind, Frame};

use super::Prepared;

/// A longer recipe is given up.
const BYTES_MAX: usize = 4096;

pub(super) struct Recipe(Option<Vec<u8>>);

impl Recipe {
    pub fn new(startup: &[u8]) -> Self {
        let mut recipe = Self(Some(Vec::with_capacity(1024)));
        recipe.add(0, startup);
        recipe
    }

    pub fn bytes(&self) -> Option<&[u8]> {
        self.0.as_deref()
    }

    pub fn add_report(&mut self, report: &Frame) {
        self.add(report.tag(), report.body());
    }

    /// Notes a statement that changes settings, and does nothing else.
    pub fn add_statement(&mut self, prepared: &Prepared, bind: &Bind) {
        if self.0.is_some() {
            let mut step = prepared.known.id.to_be_bytes().to_vec();
            step.put_u16(prepared.declared.len() as u16);
            prepared.declared.iter().for_each(|oid| step.put_u32(*oid));
            bind.put_arguments(&mut step);
            step.extend(prepared.literals.as_bytes());
            self.add(b'E', &step);
        }
    }

    /// Notes that something else may have changed a setting, or undone a change.
    pub fn give_up(&mut self) {
        self.0 = None;
    }

    fn add(&mut self, tag: u8, step: &[u8]) {
        self.0.take_if(|bytes| bytes.len() + step.len() > BYTES_MAX);
        if let Some(bytes) = &mut self.0 {
            rowhouse_sql::wire::put(bytes, tag, |body| body.extend(step));
        }
    }
}
