//! Says whether a session's statement may write, and whether it may be answered from memory.
//!
//! That depends on the session's role, search path and settings. Rowhouse does not try to follow
//! every way of changing those. It notes that they *may* have changed, and asks the origin's
//! session for them before the next statement that could be a hit.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_sql::wire::{self, Frame};
use rowhouse_sql::{Environment, Kind, Preferences, Verdict};
use rowhouse_types::clock::Time;

use super::analysis::Analysis;
use super::protocol::Prepared;
use super::session::{Failure, Session};

const QUERY_CANCELED: &[u8] = b"57014";

/// What is known of a session's role, search path and settings.
pub(super) enum KnownSettings {
    Unknown,
    Known(Arc<Settings>),
    /// The origin has refused the query for them, and is not asked again.
    Refused,
}

pub(super) struct Settings {
    environment: Environment,
    id: u64,
    preferences: Preferences,
    /// The version of the definitions under which the search path was resolved.
    definitions: Option<u64>,
    /// When they are asked for again. A reload of the server's configuration changes settings
    /// without a word, and a session that has only hits must not seem idle to the origin.
    expires: Time,
}

pub(super) struct Classification {
    /// [`Kind::Query`] only if it is known not to write.
    pub kind: Kind,
    /// The analysis under which it may be answered from memory, or else why it may not.
    pub cacheable: Result<Arc<Analysis>, Cow<'static, str>>,
}

impl Classification {
    pub fn passed(kind: Kind, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, cacheable: Err(reason.into()) }
    }
}

impl Session {
    pub(super) async fn classify(
        &mut self,
        prepared: &Prepared,
    ) -> Result<Classification, Failure> {
        let (shape, passed) = (&prepared.known.shape, |kind, reason: &'static str| {
            Ok(Classification::passed(kind, reason))
        });
        if shape.kind != Kind::Query {
            return Ok(Classification::passed(
                shape.kind,
                shape.objection.clone().unwrap_or_default(),
            ));
        }
        if self.protocol.has_written() {
            return passed(
                Kind::Write,
                "its transaction, or a statement ahead of it, may have written",
            );
        }
        // Such a query may change the settings, and asking for them would cost more than it does.
        if self.protocol.settings_may_have_changed()
            && let KnownSettings::Known(last) = &self.settings
            && let Some(reason) = self.port.known_effect(&prepared.known, last.id)
        {
            return Ok(Classification::passed(Kind::Write, reason));
        }
        let Some(settings) = self.current_settings().await? else {
            return passed(
                Kind::Write,
                "the session's settings could not be asked for at that point",
            );
        };
        let Settings { environment, id, preferences, .. } = &*settings;
        let is_temporary = |name: &String| name.starts_with("pg_temp");
        if preferences.temporary_names.iter().any(|name| shape.mentions(name))
            || shape.names.qualifiers.iter().any(is_temporary)
        {
            return passed(Kind::Write, "it may use one of the session's temporary objects");
        }
        let Some(analysis) = self.port.analyse(&prepared.known, environment, *id).await else {
            return passed(Kind::Write, "the origin did not answer when it was to be analysed");
        };
        Ok(match (&analysis.verdict, preferences.objection) {
            (Verdict::MayWrite(reason), _) => Classification::passed(Kind::Write, reason.clone()),
            (Verdict::Reads(reason), _) => Classification::passed(Kind::Query, reason.clone()),
            (_, Some(reason)) => Classification::passed(Kind::Query, reason),
            _ if !self.port.cache.is_fresh_enough(preferences.max_staleness).await => {
                Classification::passed(
                    Kind::Query,
                    "no mark came in time for rowhouse.max_staleness",
                )
            }
            _ if !self.is_current(&settings) => Classification::passed(
                Kind::Query,
                "the definitions or the settings have just changed",
            ),
            _ => Classification { kind: Kind::Query, cacheable: Ok(analysis) },
        })
    }

    /// The session's own bound on staleness, if it is known to have one.
    pub(super) fn max_staleness(&self) -> Option<Duration> {
        let KnownSettings::Known(known) = &self.settings else { return None };
        known.preferences.max_staleness
    }

    fn is_current(&self, settings: &Settings) -> bool {
        !self.protocol.settings_may_have_changed()
            && settings.definitions
                == self.port.cache.holder.version(&self.port.analyses.definitions)
    }

    /// The session's settings, which are asked for if they may have changed. `None` if they cannot
    /// be had now.
    async fn current_settings(&mut self) -> Result<Option<Arc<Settings>>, Failure> {
        let last = match &self.settings {
            KnownSettings::Known(known) if !self.protocol.settings_may_have_changed() => {
                Some(known.clone())
            }
            KnownSettings::Refused => return Ok(None),
            _ => None,
        };
        if last.as_ref().is_some_and(|last| self.is_current(last) && Time::now() < last.expires) {
            return Ok(last);
        }
        if !self.drain_replies().await? {
            return Ok(last);
        }
        Box::pin(self.query_settings()).await?;
        Ok(if let KnownSettings::Known(known) = &self.settings {
            Some(known.clone())
        } else {
            None
        })
    }

    async fn query_settings(&mut self) -> Result<(), Failure> {
        let definitions = self.port.cache.holder.version(&self.port.analyses.definitions);
        let (asked, max_staleness) = (Time::now(), self.port.cache.max_staleness);
        self.protocol.query_settings(Environment::query());
        self.drain_replies().await?;
        self.settings = match self.protocol.take_settings() {
            Some(error)
                if error.tag() == b'E'
                    && wire::error_field(&error, b'C') != Some(QUERY_CANCELED) =>
            {
                KnownSettings::Refused
            }
            row => row.as_ref().and_then(read).map_or(
                KnownSettings::Unknown,
                |(environment, preferences)| {
                    let id = self.port.analyses.id_of(&environment);
                    let expires = asked
                        + max_staleness.min(preferences.idle_timeout.unwrap_or(Duration::MAX) / 2);
                    KnownSettings::Known(Arc::new(Settings {
                        environment,
                        id,
                        preferences,
                        definitions,
                        expires,
                    }))
                },
            ),
        };
        Ok(())
    }
}

fn read(row: &Frame) -> Option<(Environment, Preferences)> {
    let cells = wire::cells(row)
        .ok()?
        .into_iter()
        .map(|cell| str::from_utf8(cell.unwrap_or_default()).ok());
    Environment::read(&cells.collect::<Option<Vec<_>>>()?)
}
