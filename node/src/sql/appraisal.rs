//! Says whether a session's statement may write, and whether it may be answered from memory.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rowhouse_proto::clock::Time;
use rowhouse_sql::wire::{self, Bind, Frame, Object, Parse};
use rowhouse_sql::{Environment, Kind, Preferences, Verdict};

use super::analysis::Analysis;
use super::replies::{Audience, Owed};
use super::session::{Failure, Session};
use super::statements::Prepared;

/// Of the statement and the portal with which Rowhouse asks a session for its environment.
const PROBE_NAME: &[u8] = b"rowhouse probe";

const QUERY_CANCELED: &[u8] = b"57014";

/// What is known of a session's environment.
#[derive(Default)]
pub(super) enum Probed {
    #[default]
    Unknown,
    Known(Arc<Surroundings>),
    /// The origin has refused the probe, and is not asked again.
    Refused,
}

pub(super) struct Surroundings {
    environment: Environment,
    id: u64,
    preferences: Preferences,
    /// The version of the definitions under which the search path was resolved.
    definitions: Option<u64>,
    /// A reload of the server's configuration changes settings without a word. And a session that
    /// has only hits must not seem idle to the origin.
    expires: Time,
}

pub(super) struct Appraisal {
    /// [`Kind::Query`] only if it is known not to write.
    pub kind: Kind,
    /// Or else why not.
    pub cacheable: Result<Arc<Analysis>, Cow<'static, str>>,
}

impl Appraisal {
    pub fn passed(kind: Kind, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, cacheable: Err(reason.into()) }
    }
}

impl Session {
    pub(super) async fn appraise(&mut self, prepared: &Prepared) -> Result<Appraisal, Failure> {
        let (shape, passed) = (&prepared.known.shape, |kind, reason: &'static str| {
            Ok(Appraisal::passed(kind, reason))
        });
        if shape.kind != Kind::Query {
            return Ok(Appraisal::passed(shape.kind, shape.objection.clone().unwrap_or_default()));
        }
        if self.replies.has_written {
            return passed(
                Kind::Write,
                "its transaction, or a statement ahead of it, may have written",
            );
        }
        let Some(surroundings) = self.surroundings().await? else {
            return passed(
                Kind::Write,
                "the session's settings could not be asked for at that point",
            );
        };
        let Surroundings { environment, id, preferences, .. } = &*surroundings;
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
            (Verdict::MayWrite(reason), _) => Appraisal::passed(Kind::Write, reason.clone()),
            (Verdict::Reads(reason), _) => Appraisal::passed(Kind::Query, reason.clone()),
            (_, Some(reason)) => Appraisal::passed(Kind::Query, reason),
            _ if !self.port.context.is_fresh_enough(preferences.max_staleness).await => {
                Appraisal::passed(Kind::Query, "no mark came in time for rowhouse.max_staleness")
            }
            _ if !self.is_current(&surroundings) => {
                Appraisal::passed(Kind::Query, "the definitions or the settings have just changed")
            }
            _ => Appraisal { kind: Kind::Query, cacheable: Ok(analysis) },
        })
    }

    /// The session's own bound on staleness, if it is known to have one.
    pub(super) fn max_staleness(&self) -> Option<Duration> {
        let Probed::Known(known) = &self.probed else { return None };
        known.preferences.max_staleness
    }

    fn is_current(&self, surroundings: &Surroundings) -> bool {
        !self.replies.is_unsettled
            && surroundings.definitions
                == self.port.context.holder.version(&self.port.analyses.definitions)
    }

    async fn surroundings(&mut self) -> Result<Option<Arc<Surroundings>>, Failure> {
        let last = match &self.probed {
            Probed::Known(known) if !self.replies.is_unsettled => Some(known.clone()),
            Probed::Refused => return Ok(None),
            _ => None,
        };
        if last.as_ref().is_some_and(|last| self.is_current(last) && Time::now() < last.expires) {
            return Ok(last);
        }
        if !self.settle().await? {
            return Ok(last);
        }
        Box::pin(self.probe()).await?;
        Ok(if let Probed::Known(known) = &self.probed { Some(known.clone()) } else { None })
    }

    /// Its own statement and portal leave the client's unnamed ones alone.
    async fn probe(&mut self) -> Result<(), Failure> {
        let (context, name) = (self.port.context.clone(), Bytes::from_static(PROBE_NAME));
        let definitions = context.holder.version(&self.port.analyses.definitions);
        let (close, asked) = (Object::Statement(PROBE_NAME).frame(b'C'), Time::now());
        let parse =
            Parse { name: PROBE_NAME, text: Environment::probe().as_bytes(), types: Vec::new() };
        let bind = Bind { portal: name.clone(), statement: name.clone(), ..Bind::default() };
        for (frame, owed) in [
            (close.clone(), Owed::Completion),
            (parse.frame(), Owed::Parse(name)),
            (bind.frame(), Owed::Completion),
            (Frame::execute(PROBE_NAME), Owed::Execution(None)),
            (Object::Portal(PROBE_NAME).frame(b'C'), Owed::Completion),
            (close, Owed::Completion),
        ] {
            self.send(&frame, owed, Audience::Rowhouse);
        }
        (self.replies.probed, self.replies.is_unsettled) = (None, false);
        self.settle().await?;
        self.probed = match self.replies.probed.take() {
            Some(error)
                if error.tag() == b'E'
                    && wire::error_field(&error, b'C') != Some(QUERY_CANCELED) =>
            {
                Probed::Refused
            }
            row => {
                row.as_ref().and_then(read).map_or(Probed::Unknown, |(environment, preferences)| {
                    let id = self.port.analyses.id_of(&environment);
                    let expires = asked
                        + context
                            .max_staleness()
                            .min(preferences.idle_timeout.unwrap_or(Duration::MAX) / 2);
                    Probed::Known(Arc::new(Surroundings {
                        environment,
                        id,
                        preferences,
                        definitions,
                        expires,
                    }))
                })
            }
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
