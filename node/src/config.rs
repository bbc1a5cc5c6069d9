//! The settings of a whole cluster, and the TOML file that gives them.

use std::io::Read;
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use rowhouse_proto::{Result, error};
use serde::{Deserialize, Deserializer};

const FILE_BYTES_MAX: u64 = 1 << 20;
const MAX_STALENESS_DEFAULT: Duration = Duration::from_secs(2);
const MAX_STALENESS_RANGE: RangeInclusive<Duration> =
    Duration::from_millis(250)..=Duration::from_secs(30);

/// The settings of a whole cluster.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// How long a change made straight in the database may take to show: 2 s unless set, and
    /// from 250 ms to 30 s. It is fixed when the cluster is founded.
    #[serde(default, deserialize_with = "max_staleness")]
    pub max_staleness: Option<Duration>,
}

impl Config {
    /// Reads a TOML file, in UTF-8 or, with a byte-order mark, UTF-16.
    pub fn read(path: &Path) -> Result<Self> {
        let file = path.display();
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|opened| opened.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes))
            .map_err(|cause| error!(Invalid, "cannot read the config {file}: {cause}"))?;
        if bytes.len() as u64 > FILE_BYTES_MAX {
            return Err(error!(TooLarge, "{file} is over 1 MiB, the limit for a config"));
        }
        let (text, _, malformed) = encoding_rs::UTF_8.decode(&bytes);
        if malformed {
            return Err(error!(Invalid, "{file} is neither UTF-8 nor UTF-16; save it as UTF-8"));
        }
        toml::from_str(&text).map_err(|cause| error!(Invalid, "{file}: {cause}"))
    }

    /// The `max_staleness` for a new cluster.
    pub(crate) fn founding_staleness(&self) -> Result<Duration> {
        check_staleness(self.max_staleness.unwrap_or(MAX_STALENESS_DEFAULT))
    }

    /// Fails if this asks for another `max_staleness` than the cluster has.
    pub(crate) fn check_against(&self, fixed: Duration) -> Result<()> {
        match self.max_staleness {
            Some(asked) if asked != fixed => Err(error!(
                Invalid,
                "max_staleness is {asked:?} in the config, but this cluster was founded with \
                 {fixed:?}; remove the key, or found a new cluster with --take-over"
            )),
            _ => Ok(()),
        }
    }
}

fn check_staleness(bound: Duration) -> Result<Duration> {
    match MAX_STALENESS_RANGE.contains(&bound) {
        true => Ok(bound),
        false => Err(error!(Invalid, "max_staleness must be from 250ms to 30s, not {bound:?}")),
    }
}

fn max_staleness<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    use serde::de::Error;
    let bound =
        humantime::parse_duration(&String::deserialize(deserializer)?).map_err(D::Error::custom)?;
    check_staleness(bound).map(Some).map_err(D::Error::custom)
}
