//! Connects to PostgreSQL as libpq does, so that whatever works for `psql` works for `--origin`.
//!
//! This crate is internal. A connection is made in these steps:
//!
//! 1. `conninfo` reads a URL or a string of keys and values, and `environment` fills in what that
//!    leaves out. The result is a [`Config`].
//! 2. The [`Connector`] tries the hosts until it finds the primary. For each, `socket` opens a
//!    connection and `tls` encrypts it.
//! 3. `handshake` sends the startup message and answers the server's request for a password.
//! 4. `client` hands the session to tokio-postgres, if that is wanted.
//!
//! The crates that do parts of this each lack some of what hosted databases need, and none lets a
//! replication connection or a relayed session share the result.
//!
//! An error is `Unavailable` if waiting may mend it, as when the server is down or starting.

mod client;
mod config;
mod connector;
mod conninfo;
mod environment;
mod handshake;
mod socket;
mod tls;

pub use config::Config;
pub use connector::{Connector, Session, UNREACHABLE};
pub use conninfo::is_conninfo;
pub use environment::Environment;
pub use handshake::{Handshake, Message, Request, pooled, receive};
