//! One connection to the file, used from a blocking thread, and what its errors mean to a caller.

use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use parking_lot::Mutex;
use rowhouse_types::{Error, ErrorKind, Result, error};
use rusqlite::{ErrorCode, OpenFlags, Transaction, TransactionBehavior};

/// A connection waits for another's lock in this many pauses of a millisecond.
const BUSY_PAUSES: i32 = 5000;

/// An error that `?` makes from SQLite's and from Rowhouse's alike.
pub(super) struct Failure(Error);

pub(super) type Fallible<T> = Result<T, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Self {
        let (code, message) = match &error {
            rusqlite::Error::SqlInputError { error, msg, .. } => (Some(error.code), msg.clone()),
            other => (other.sqlite_error_code(), other.to_string()),
        };
        let kind = match code {
            Some(ErrorCode::ConstraintViolation) => ErrorKind::Rejected,
            Some(ErrorCode::TooBig) => ErrorKind::TooLarge,
            Some(ErrorCode::Unknown) if message.starts_with("no such table") => {
                ErrorKind::UnknownTable
            }
            None if matches!(error, rusqlite::Error::MultipleStatement) => ErrorKind::Invalid,
            Some(ErrorCode::Unknown | ErrorCode::TypeMismatch) => ErrorKind::Invalid,
            Some(ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => {
                return Self(error!(Denied, "{message}; let nodes write the file and its folder"));
            }
            Some(ErrorCode::NotADatabase) => {
                return Self(error!(
                    Invalid,
                    "the origin is not a SQLite database; check --origin"
                ));
            }
            _ => return Self(error!(Unavailable, "the origin says: {message}")),
        };
        Self(Error::new(kind, message))
    }
}

/// Opens connections to one file.
#[derive(Clone)]
pub(super) struct Opener {
    path: PathBuf,
}

impl Opener {
    pub fn new(path: &Path, create: bool) -> Result<Self> {
        let opener = Self { path: path.to_owned() };
        if create && !path.exists() {
            tracing::info!(?path, "creating an empty SQLite database");
            let mut options = std::fs::File::options();
            options
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(path)
                .map_err(|cause| opener.unreachable(cause))?;
        }
        Ok(opener)
    }

    /// A string that differs for a copy of the file, and for another file put in its place.
    pub fn file_identity(&self) -> Result<String> {
        let file = self.path.metadata().map_err(|cause| self.unreachable(cause))?;
        Ok(format!("{}/{}", file.dev(), file.ino()))
    }

    pub async fn open(&self) -> Result<Connection> {
        let file = self.file_identity()?;
        let opener = self.clone();
        let connection = blocking(move || {
            let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
            let mut connection = rusqlite::Connection::open_with_flags(&opener.path, flags)
                .map_err(|cause| opener.unreachable(cause))?;
            connection.busy_handler(Some(|pauses| {
                std::thread::sleep(Duration::from_millis(1));
                pauses < BUSY_PAUSES
            }))?;
            connection.set_prepared_statement_cache_capacity(128);
            // Otherwise the name of a dropped column would be read as a string.
            connection.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_DQS_DML, false)?;
            connection.execute_batch("pragma foreign_keys = on; pragma synchronous = full")?;
            Ok(connection)
        });
        Ok(Connection { inner: Arc::new(Mutex::new(connection.await?)), file })
    }

    fn unreachable(&self, cause: impl std::fmt::Display) -> Error {
        error!(
            Unavailable,
            "cannot open the SQLite origin {}: {cause}; check the path. Nodes share this file, so \
             for nodes on several machines use PostgreSQL",
            self.path.display()
        )
    }
}

impl Manager for Opener {
    type Type = Connection;
    type Error = Error;

    async fn create(&self) -> Result<Connection> {
        self.open().await
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Error> {
        match self.file_identity()? == connection.file {
            true => Ok(()),
            false => Err(RecycleError::message("the file has been replaced")),
        }
    }
}

pub(super) struct Connection {
    inner: Arc<Mutex<rusqlite::Connection>>,
    /// The file's identity when it was opened.
    pub file: String,
}

impl Connection {
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut rusqlite::Connection) -> Fallible<T> + Send + 'static,
    ) -> Result<T> {
        let inner = self.inner.clone();
        blocking(move || work(&mut inner.lock())).await
    }

    /// Runs `work` in a transaction, which commits if it succeeds.
    pub async fn transact<T: Send + 'static>(
        &self,
        behavior: TransactionBehavior,
        work: impl FnOnce(&Transaction<'_>) -> Fallible<T> + Send + 'static,
    ) -> Result<T> {
        self.run(move |connection| {
            let transaction = connection.transaction_with_behavior(behavior)?;
            let result = work(&transaction)?;
            transaction.commit()?;
            Ok(result)
        })
        .await
    }
}

#[allow(clippy::disallowed_methods, reason = "the simulator has an origin of its own")]
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Fallible<T> + Send + 'static,
) -> Result<T> {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result.map_err(|Failure(error)| error),
        Err(cause) => Err(error!(Unavailable, "a SQLite call did not finish: {cause}")),
    }
}
