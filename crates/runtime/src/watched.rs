//! A value that is read from some files, and read again when they change.
//!
//! The files are compared by their contents, since a secret that is mounted or copied into place may
//! keep its size and its date. A change is taken up only once the files have stood still for a moment,
//! so a certificate and its key may be replaced one after the other.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use rowhouse_config::toml_file;
use rowhouse_types::Result;
use tokio::sync::watch;

/// How long changed files must stay the same before they are read.
const SETTLE_WAIT: Duration = Duration::from_millis(200);

/// A hash of each file, or `None` for one that cannot be read.
type Contents = Vec<Option<Vec<u8>>>;

type Reader<T> = Box<dyn Fn(Option<&T>) -> Result<T> + Send + Sync>;

/// The value that some files last held in a usable form.
pub struct Watched<T> {
    /// What the log calls it.
    name: &'static str,
    files: Vec<PathBuf>,
    read: Reader<T>,
    value: watch::Sender<Arc<T>>,
    seen: Mutex<Seen>,
}

struct Seen {
    contents: Contents,
    is_refused: bool,
}

impl<T> Watched<T> {
    /// Reads the value for the first time. At each later time, `read` is given the one that is in use,
    /// so that it can refuse a worse one.
    pub fn new(
        name: &'static str,
        files: Vec<PathBuf>,
        read: impl Fn(Option<&T>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<Self> {
        let seen = Mutex::new(Seen { contents: contents(&files), is_refused: false });
        let value = watch::Sender::new(Arc::new(read(None)?));
        Ok(Self { name, files, read: Box::new(read), value, seen })
    }

    /// The value that is in use.
    pub fn get(&self) -> Arc<T> {
        self.value.borrow().clone()
    }

    /// Follows the value.
    pub fn subscribe(&self) -> watch::Receiver<Arc<T>> {
        self.value.subscribe()
    }

    /// Takes up the files if they have changed. Files that are refused are logged once, and are tried
    /// again at each call, because a certificate can become valid by the passing of time.
    pub async fn refresh(&self) {
        let found = contents(&self.files);
        let is_new = self.seen.lock().contents != found;
        if is_new {
            tokio::time::sleep(SETTLE_WAIT).await;
        } else if !self.seen.lock().is_refused {
            return;
        }
        let value = (self.read)(Some(&self.get()));
        if contents(&self.files) != found {
            return;
        }
        *self.seen.lock() = Seen { contents: found, is_refused: value.is_err() };
        match value {
            Ok(value) => {
                self.value.send_replace(Arc::new(value));
                tracing::info!("reloaded the {}", self.name);
            }
            Err(error) if is_new => {
                tracing::warn!(%error, "cannot reload the {}; what was loaded before stays in use", self.name);
            }
            Err(_) => {}
        }
    }
}

fn contents(files: &[PathBuf]) -> Contents {
    let hash = |text: String| digest(&SHA256, text.as_bytes()).as_ref().to_vec();
    files.iter().map(|file| toml_file::read(file).ok().map(hash)).collect()
}
