//! Reads from the client library that memory cannot answer at once, and the loading of sets ahead
//! of them.
//!
//! A plain hit never comes here: the server has the holder answer it directly.

mod loads;
mod miss;
mod preload;
mod rebalance;
mod scan;
mod watch;

pub(crate) use self::loads::Loads;
pub(crate) use self::miss::{Misses, Read};
pub(crate) use self::preload::Preloader;
pub(crate) use self::rebalance::Copies;
pub(crate) use self::scan::Scans;
pub(crate) use self::watch::Watches;
