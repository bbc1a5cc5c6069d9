//! Faults that wait for a node to reach a named point.

use std::cell::RefCell;
use std::time::Duration;

use rowhouse_types::simulation::Point;

use crate::plan::{Fault, Kind};
use crate::world::STEP;

#[derive(Default)]
struct Traps {
    armed: Vec<Fault>,
    sprung: Vec<Fault>,
}

thread_local! {
    static TRAPS: RefCell<Traps> = RefCell::default();
}

pub fn arm(fault: Fault) {
    TRAPS.with_borrow_mut(|traps| traps.armed.push(fault));
}

pub fn disarm_all() {
    TRAPS.with_borrow_mut(|traps| traps.armed.clear());
}

/// The faults that the process which has just been stepped has set off.
pub fn take_sprung() -> Vec<Fault> {
    TRAPS.with_borrow_mut(|traps| std::mem::take(&mut traps.sprung))
}

/// Holds the task at its point until the step is over, so that the fault strikes it there.
pub fn at_point(point: Point) -> Option<Duration> {
    TRAPS.with_borrow_mut(|traps| {
        let is_here = |fault: &mut Fault| fault.point == Some(point);
        let sprung: Vec<_> = traps.armed.extract_if(.., is_here).collect();
        let wait = |fault: &Fault| if fault.kind == Kind::Stall { fault.lasts } else { 2 * STEP };
        let wait = sprung.iter().map(wait).max();
        traps.sprung.extend(sprung);
        wait
    })
}
