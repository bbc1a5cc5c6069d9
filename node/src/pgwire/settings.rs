//! Finds out a session's role, search path and settings, which decide what its statements mean.
//!
//! Rowhouse does not try to follow every way of changing those. It notes that they *may* have
//! changed, and asks the origin's session for them before the next statement that could be a hit.
//!
//! That query costs the origin about as much as a whole request of a web application, which often
//! opens a session for each. But such sessions are all made by one *recipe*: the same startup
//! message, and then the same few `SET` statements. So the answer is shared between sessions with
//! the same recipe that logged in under the same generation of the definitions.
//!
//! A change to a role's settings that has not reached this node yet could still mislead it:
//!
//! 1. Session A logs in, the role's search path is altered, and session B logs in.
//! 2. B is asked for its settings. If A took that answer, it would get hits from the wrong tables.
//!
//! So a session takes only an answer from before its login. That may be a little out of date, as
//! any hit may be. No result of the session's is served until a mark has shown that it was not.
//!
//! Even a plain write can change a setting, through a trigger. Asking again after each would cost more
//! than the writes do. So the session is first asked for a cheap *digest* of its settings, and the answer
//! is shared between sessions with the same digest too.

use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use rowhouse_sql::wire::{self, Bind, Frame};
use rowhouse_sql::{Assignment, Environment, Preferences};
use rowhouse_types::clock::Time;
use tokio::time::sleep;

use super::protocol::Prepared;
use super::session::{Failure, Session};
use crate::rpc::marks::ASKING_VERSION;

const QUERY_CANCELED: &[u8] = b"57014";
const RECIPES_MAX: usize = 1000;
const DIGEST_BYTES_MAX: usize = 8192;

/// What is known of a session's role, search path and settings.
pub(super) enum KnownSettings {
    Unknown,
    Known(Arc<Settings>),
    /// The origin has refused the query for them, and is not asked again.
    Refused,
}

#[derive(Clone)]
pub(super) struct Settings {
    pub environment: Environment,
    pub id: u64,
    pub preferences: Preferences,
    /// The generation of the definitions under which the search path was resolved.
    definitions: Option<u64>,
    /// When they were asked for, or when the session logged in if it has them from another.
    since: Time,
}

pub(super) struct SharedSettings {
    by_recipe: Cache<Vec<u8>, Arc<Settings>>,
    by_digest: Cache<Digest, Arc<Settings>>,
}

/// The definitions' generation, a role, the names of its settings, and the origin's row with their values.
type Digest = (u64, String, Arc<str>, Vec<u8>);

/// The moment just before a session was opened.
#[derive(Clone, Copy)]
pub(super) struct Login {
    pub time: Time,
    pub definitions: Option<u64>,
}

impl Default for SharedSettings {
    fn default() -> Self {
        Self { by_recipe: Cache::new(RECIPES_MAX), by_digest: Cache::new(RECIPES_MAX) }
    }
}

impl Session {
    /// The session's own bound on staleness, if it is known to have one.
    pub(super) fn max_staleness(&self) -> Option<Duration> {
        let KnownSettings::Known(known) = &self.settings else { return None };
        known.preferences.max_staleness
    }

    /// The origin has not seen a hit, and must not count its idle time from before that.
    pub(super) fn schedule_keep_alive(&mut self) {
        if let (KnownSettings::Known(known), None) = (&self.settings, &self.keep_alive)
            && let Some(idle_timeout) = known.preferences.idle_timeout
        {
            self.keep_alive = Some(Box::pin(sleep((known.since + idle_timeout / 2).wait())));
        }
    }

    pub(super) fn has_temporary_names(&self) -> bool {
        !matches!(&self.settings, KnownSettings::Known(known) if known.preferences.temporary_names.is_empty())
    }

    /// Follows a statement that only assigns to custom settings, which are no part of an environment.
    /// Says whether it is one.
    pub(super) fn follow_custom(&mut self, prepared: &Prepared, bind: &Bind) -> bool {
        let assignments = prepared.known.shape.assignments.of(&prepared.literals.values(), bind);
        let is_custom = |it: &Assignment| {
            self.port.readings.is_custom(it)
                && self.protocol.readable(it.value.as_bytes()).is_some()
        };
        // A binary parameter of another type than text is not the text that the setting gets.
        let are_texts = prepared.declared.iter().all(|oid| matches!(oid, 0 | 16 | 25 | 705 | 1043));
        assignments
            .filter(|all| are_texts && all.iter().all(is_custom))
            .is_some_and(|all| self.protocol.assign_custom(all))
    }

    pub(super) fn is_current(&self, settings: &Settings) -> bool {
        !self.protocol.settings_may_have_changed()
            && settings.definitions == self.port.definitions()
    }

    /// The session's settings, which are asked for if they may have changed. `None` if they cannot
    /// be had now.
    pub(super) async fn current_settings(&mut self) -> Result<Option<Arc<Settings>>, Failure> {
        let last = match &self.settings {
            KnownSettings::Known(known) if !self.protocol.settings_may_have_changed() => {
                Some(known.clone())
            }
            KnownSettings::Refused => return Ok(None),
            _ => None,
        };
        if last.as_ref().is_some_and(|last| self.is_current(last) && self.is_recent(last)) {
            return Ok(last);
        }
        if !self.drain_replies().await? {
            return Ok(last);
        }
        if let Some(shared) = self.shared_settings() {
            self.protocol.note_settings_known();
            self.settings = KnownSettings::Known(shared);
        } else {
            Box::pin(self.query_settings()).await?;
        }
        Ok(if let KnownSettings::Known(known) = &self.settings {
            Some(known.clone())
        } else {
            None
        })
    }

    /// Settings are asked for again now and then. A session may be late to hear of a reload of the
    /// server's configuration, and one that has only hits must not seem idle to the origin.
    fn is_recent(&self, settings: &Settings) -> bool {
        let idle_timeout = settings.preferences.idle_timeout.unwrap_or(Duration::MAX);
        Time::now() < settings.since + self.port.cache.max_staleness().min(idle_timeout / 2)
    }

    /// The session's recipe, if its settings follow from that under the present definitions.
    fn recipe(&self) -> Option<&[u8]> {
        let definitions = self.login.definitions?;
        self.protocol.recipe().filter(|_| Some(definitions) == self.port.definitions())
    }

    fn shared_settings(&self) -> Option<Arc<Settings>> {
        let shared = self.port.settings.by_recipe.get(self.recipe()?)?;
        let is_fit = shared.definitions == self.login.definitions && shared.since < self.login.time;
        let own =
            is_fit.then(|| Settings { since: self.login.time, ..Settings::clone(&shared) })?;
        self.is_recent(&own).then(|| Arc::new(own))
    }

    async fn query_digest(&mut self) -> Result<Option<Digest>, Failure> {
        let KnownSettings::Known(last) = &self.settings else { return Ok(None) };
        let (role, watched) = (last.environment.role.clone(), last.preferences.watched.clone());
        // A change of definitions may have taken away the right to read some settings.
        let definitions = last.definitions.filter(|_| last.definitions == self.port.definitions());
        let Some(definitions) = definitions.filter(|_| self.protocol.query_digest(&role, &watched))
        else {
            return Ok(None);
        };
        let row = self.own_reply().await?.filter(|reply| reply.tag() == b'D');
        let digest = row.as_ref().and_then(|row| *wire::cells(row).ok()?.first()?);
        Ok(digest
            .filter(|it| it.len() <= DIGEST_BYTES_MAX)
            .map(|it| (definitions, role, watched, it.to_vec())))
    }

    async fn query_settings(&mut self) -> Result<(), Failure> {
        let (definitions, since) = (self.port.definitions(), Time::now());
        let digest = self.query_digest().await?;
        if let Some(shared) =
            digest.as_ref().and_then(|digest| self.port.settings.by_digest.get(digest))
        {
            self.protocol.note_settings_known();
            self.settings =
                KnownSettings::Known(Arc::new(Settings { since, ..Settings::clone(&shared) }));
            return Ok(());
        }
        if !self.protocol.is_fit_for_query() {
            self.settings = KnownSettings::Unknown;
            return Ok(());
        }
        self.protocol.query_settings(Environment::query());
        let reply = self.own_reply().await?;
        let is_refusal =
            |it: &Frame| it.tag() == b'E' && wire::error_field(it, b'C') != Some(QUERY_CANCELED);
        let Some((environment, preferences)) = reply.as_ref().and_then(read) else {
            let is_refused = reply.as_ref().is_some_and(is_refusal);
            self.settings =
                if is_refused { KnownSettings::Refused } else { KnownSettings::Unknown };
            return Ok(());
        };
        let id = self.port.analyses.id_of(&environment);
        let settings = Arc::new(Settings { environment, id, preferences, definitions, since });
        if let Some(digest) =
            digest.filter(|it| Some(it.0) == definitions && it.2 == settings.preferences.watched)
        {
            self.port.settings.by_digest.insert(digest, settings.clone());
        }
        self.share(&settings).await;
        self.settings = KnownSettings::Known(settings);
        Ok(())
    }

    /// Lets later sessions with this one's recipe have its settings. An older release's feed would
    /// not report a change to a role's settings.
    async fn share(&mut self, settings: &Arc<Settings>) {
        let (port, Some(recipe)) = (self.port.clone(), self.recipe().map(<[u8]>::to_vec)) else {
            return;
        };
        let is_known = port
            .settings
            .by_recipe
            .peek(&recipe)
            .is_some_and(|it| it.definitions == settings.definitions);
        let is_upgraded = port.cluster.catalog().state().wire_version() >= ASKING_VERSION;
        if !is_known && is_upgraded && self.aside().0.wait(port.session_rules()).await.starts_alike
        {
            port.settings.by_recipe.insert(recipe, settings.clone());
        }
    }
}

fn read(row: &Frame) -> Option<(Environment, Preferences)> {
    let cells = wire::cells(Some(row).filter(|row| row.tag() == b'D')?).ok()?;
    let cells = cells.into_iter().map(|cell| str::from_utf8(cell.unwrap_or_default()).ok());
    Environment::read(&cells.collect::<Option<Vec<_>>>()?)
}
