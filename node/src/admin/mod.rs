//! What an operator asks of a node: its config, its status, checks of its health, advice, and its leaving.

mod advise;
mod concerns;
mod config;
mod config_check;
mod departure;
mod doctor;
pub(crate) mod history;
mod origin_checks;
mod recovery;
mod savings;
pub(crate) mod status;
mod verify;

pub(crate) use self::advise::Advice;
pub(crate) use self::config::Configurator;
pub(crate) use self::config_check::check as check_config;
pub(crate) use self::departure::Departure;
pub(crate) use self::doctor::{Doctor, Symptoms};
pub(crate) use self::history::History;
pub(crate) use self::origin_checks::OriginChecks;
pub use self::recovery::recover;
pub(crate) use self::verify::Verifier;
