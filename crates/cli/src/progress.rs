//! Shows how far a long command has got.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

/// The line is redrawn this often, so that its clock runs on through a slow step.
const TICK: Duration = Duration::from_millis(250);

/// One line on standard error, which is erased when this is dropped. Nothing is written unless
/// standard error is a terminal.
pub struct Progress(ProgressBar);

impl Progress {
    /// Shows what is being done, and for how long it has gone on.
    pub fn start(doing: &str) -> Self {
        let bar = ProgressBar::no_length()
            .with_style(style("{spinner} {msg}, {elapsed}"))
            .with_message(super::output::printable(doing));
        if !bar.is_hidden() {
            bar.tick();
            bar.enable_steady_tick(TICK);
        }
        Self(bar)
    }

    /// Whether anybody can see it.
    pub fn is_shown(&self) -> bool {
        !self.0.is_hidden()
    }

    /// Adds a bar for `total` things of about equal cost, which `unit` names in the plural.
    pub fn count(&self, done: u64, total: u64, unit: &'static str) {
        let is_first = self.0.length().is_none();
        // A total is only what was there at the start.
        self.0.update(|state| {
            state.set_len(total.max(done));
            state.set_pos(done);
        });
        if is_first {
            self.0.set_style(style(
                "{spinner} {msg} {wide_bar} {human_pos} of {human_len} {prefix}, {eta} left",
            ));
            self.0.set_prefix(unit);
        }
    }

    /// Begins the next of `total` steps, whose lengths may differ.
    pub fn step(&self, doing: &str, total: u64) {
        self.0.update(|state| {
            state.set_len(total);
            state.set_pos(state.pos() + 1);
        });
        self.0.set_style(style("{spinner} step {pos} of {len}: {msg}, {elapsed} in all"));
        self.0.set_message(doing.to_owned());
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the template is sound").tick_chars(r"|/-\ ")
}
