//! Bounded pools of connections, which never take back one that is in the middle of something.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::{self, Manager, Object, PoolError};
use rowhouse_types::{Error, Result, error};

use crate::meter::{Meter, Running};

/// The most connections that one node opens for loads and housekeeping.
pub(crate) const READERS: usize = 10;

/// The most connections that one node opens for transactions.
pub(crate) const WRITERS: usize = 16;

/// How long a caller waits for a connection, opening it included.
const WAIT: Duration = Duration::from_secs(5);

pub(crate) struct Pool<M: Manager> {
    pool: managed::Pool<M>,
    /// Counts the loans, and how long they last.
    pub meter: Arc<Meter>,
}

/// A connection on loan. Unless [`Loan::idle`] is set when it is dropped, it is closed, which
/// makes every use safe to cancel.
pub(crate) struct Loan<M: Manager> {
    object: Option<Object<M>>,
    pub idle: bool,
    _running: Running,
}

impl<M: Manager<Error = Error>> Pool<M> {
    pub fn new(manager: M, size: usize) -> Self {
        let pool = managed::Pool::builder(manager).max_size(size).build();
        let pool = pool.expect("building fails only for a pool with timeouts of its own");
        Self { pool, meter: Arc::default() }
    }

    pub async fn get(&self) -> Result<Loan<M>> {
        match tokio::time::timeout(WAIT, self.pool.get()).await {
            Ok(Ok(object)) => {
                Ok(Loan { object: Some(object), idle: false, _running: self.meter.start() })
            }
            Ok(Err(PoolError::Backend(error))) => Err(error),
            Ok(Err(_)) | Err(_) => Err(error!(
                Unavailable,
                "no connection to the origin came free in {WAIT:?}; it is down or overloaded"
            )),
        }
    }

    pub fn manager(&self) -> &M {
        self.pool.manager()
    }
}

impl<M: Manager> Deref for Loan<M> {
    type Target = M::Type;

    fn deref(&self) -> &M::Type {
        self.object.as_ref().expect("taken only on drop")
    }
}

impl<M: Manager> DerefMut for Loan<M> {
    fn deref_mut(&mut self) -> &mut M::Type {
        self.object.as_mut().expect("taken only on drop")
    }
}

impl<M: Manager> Drop for Loan<M> {
    fn drop(&mut self) {
        if !self.idle {
            drop(self.object.take().map(Object::take));
        }
    }
}
