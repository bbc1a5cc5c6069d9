//! Switches off one safeguard in a real process, so that `ops/safeguards` can see its test fail.
//!
//! `ROWHOUSE_SWITCH_OFF` names a [`Safeguard`], as in `quorum-check`, or a [`Bug`] without its
//! `skip-`, as in `lease-check`.

use std::sync::LazyLock;

use serde::de::value::{Error, StrDeserializer};

use super::Bug;

const VARIABLE: &str = "ROWHOUSE_SWITCH_OFF";

/// A safeguard that only the tests of real clusters switch off. Those that the simulator switches
/// off too are [`Bug`]s.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Safeguard {
    /// A restarted node answers from its saved rows only once it has a lease.
    FirstLease,
    /// The feed grants a lease only when a quorum has confirmed that it leads.
    QuorumCheck,
    /// The feed drops what rests on a definition or a privilege that has changed.
    DefinitionCheck,
    /// Whatever tells of a commit, even an error, waits until every holder has it.
    AcknowledgementWait,
    /// A strict read waits for a fresh mark.
    StrictMark,
    /// A change reaches the sets that are named by other columns than the key.
    SetChanges,
    /// A commit fails if a set that it read has changed.
    ReadCheck,
    /// PostgreSQL locks the rows that a commit read, from the check to the commit.
    RowLocks,
    /// A commit to a partition also locks its rows under the names of its ancestors.
    AliasLocks,
    /// When a foreign key refuses one write of a commit, the others are undone.
    Rollback,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Switch {
    Bug(Bug),
    Safeguard(Safeguard),
}

static OFF: LazyLock<Option<Switch>> = LazyLock::new(|| {
    let name = std::env::var(VARIABLE).ok().filter(|name| !name.is_empty())?;
    let switch = Switch::named(&name).unwrap_or_else(|| panic!("{VARIABLE}: no safeguard {name}"));
    // `eprintln!` would panic if standard error is closed.
    let line = format!("warning: {VARIABLE} has switched off {name}, so answers may be wrong\n");
    drop(std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()));
    Some(switch)
});

impl Switch {
    fn named(name: &str) -> Option<Self> {
        fn variant<T: serde::de::DeserializeOwned>(name: &str) -> Option<T> {
            T::deserialize(StrDeserializer::<Error>::new(name)).ok()
        }
        let bug = variant(&format!("skip-{name}")).map(Self::Bug);
        bug.or_else(|| variant(name).map(Self::Safeguard))
    }
}

/// The bug that every thread starts with.
pub(super) fn bug() -> Option<Bug> {
    match *OFF {
        Some(Switch::Bug(bug)) => Some(bug),
        _ => None,
    }
}

impl Safeguard {
    /// What [`switched_off!`](crate::switched_off) asks.
    #[inline]
    pub fn is_off(self) -> bool {
        *OFF == Some(Switch::Safeguard(self))
    }
}

/// Whether a [`Safeguard`] is switched off.
#[macro_export]
macro_rules! switched_off {
    ($safeguard:ident) => {
        $crate::simulation::Safeguard::$safeguard.is_off()
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_a_safeguard_or_the_bug_that_skips_one() {
        assert_eq!(Switch::named("lease-check"), Some(Switch::Bug(Bug::SkipLeaseCheck)));
        assert_eq!(Switch::named("row-locks"), Some(Switch::Safeguard(Safeguard::RowLocks)));
        assert_eq!(Switch::named("lease"), None);
    }
}
