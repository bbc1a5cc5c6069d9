//! Says whether a session's statement may write, and whether it may be answered from memory.

use std::borrow::Cow;
use std::sync::Arc;

use rowhouse_sql::{Kind, Verdict};

use super::analysis::Analysis;
use super::memory::Miss;
use super::protocol::Prepared;
use super::session::{Failure, Session};
use super::settings::{KnownSettings, Settings};

pub(super) struct Classification {
    /// [`Kind::Query`] only if its names show that it does not write.
    pub kind: Kind,
    /// The analysis under which it may be answered from memory, or else why it may not.
    pub cacheable: Result<Arc<Analysis>, Miss>,
}

impl Classification {
    pub fn passed(kind: Kind, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, cacheable: Err(Miss::uncacheable(reason)) }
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
        let unready =
            |kind, reason| Ok(Classification { kind, cacheable: Err(Miss::unready(reason)) });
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
            return unready(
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
        let (aside, port) = self.aside();
        let Some(analysis) = aside.wait(port.analyse(&prepared.known, environment, *id)).await
        else {
            return unready(Kind::Write, "the origin did not answer when it was to be analysed");
        };
        let kind = match analysis.verdict {
            Verdict::MayWrite(_) => Kind::Write,
            Verdict::Sets => return passed(Kind::Setting, "it changes a setting"),
            _ => Kind::Query,
        };
        let objection = analysis.verdict.reason().filter(|_| !analysis.is_worth_parsing);
        let of_session = preferences
            .objection
            .or(self.protocol.is_on_standby().then_some("its server is a standby"));
        let (aside, port) = self.aside();
        match (objection, of_session) {
            (Some(reason), _) => Ok(Classification::passed(kind, reason.to_owned())),
            (_, Some(reason)) => passed(kind, reason),
            _ if !aside.wait(port.cache.is_fresh_enough(preferences.max_staleness)).await => {
                unready(kind, "no mark came in time for rowhouse.max_staleness")
            }
            _ if !self.is_current(&settings) => {
                unready(kind, "the definitions or the settings have just changed")
            }
            _ => Ok(Classification { kind, cacheable: Ok(analysis) }),
        }
    }
}
