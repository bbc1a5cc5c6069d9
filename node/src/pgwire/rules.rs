//! What the port may take for granted in its sessions. The origin is asked once for each generation of
//! the definitions, and nothing is taken for granted meanwhile.

use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_origin::SessionRules;
use rowhouse_types::clock::Time;
use tokio::time::timeout;

use super::Port;

/// How long the origin is given to answer, and how long after that nobody asks it again.
const ANSWER_WAIT: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct KnownRules(Mutex<State>);

#[derive(Default)]
struct State {
    /// The origin's answer, and the generation of the definitions under which it was asked.
    known: Option<(SessionRules, u64)>,
    pause_end: Time,
}

impl Port {
    pub(super) async fn session_rules(&self) -> SessionRules {
        let Some(version) = self.definitions() else {
            self.cache.marks.want_table(self.analyses.definitions.clone());
            return SessionRules::default();
        };
        {
            let mut state = self.rules.0.lock();
            match state.known {
                Some((rules, known)) if known == version => return rules,
                _ if Time::now() < state.pause_end => return SessionRules::default(),
                _ => state.pause_end = Time::now() + ANSWER_WAIT,
            }
        }
        let answer = Box::pin(timeout(ANSWER_WAIT, self.wire.session_rules())).await;
        let Ok(Ok(rules)) = answer else { return SessionRules::default() };
        *self.rules.0.lock() = State { known: Some((rules, version)), ..State::default() };
        rules
    }

    /// The generation of the definitions, if the node has a lease on them.
    pub(super) fn definitions(&self) -> Option<u64> {
        self.cache.holder.leased_generation(&self.analyses.definitions)
    }
}
