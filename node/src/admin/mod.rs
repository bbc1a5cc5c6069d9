//! What an operator asks of a node: its config, its status, checks of its health, and its leaving.

mod advise;
mod config;
mod config_check;
mod departure;
mod doctor;
mod recovery;
pub(crate) mod status;
mod verify;

pub(crate) use self::config::Configurator;
pub(crate) use self::config_check::check as check_config;
pub(crate) use self::departure::Departure;
pub(crate) use self::doctor::Doctor;
pub use self::recovery::recover;
pub(crate) use self::verify::Verifier;
