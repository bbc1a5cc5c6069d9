//! Looks for a read's answer among the kept results.
//!
//! A result's key has all that shapes it besides the rows: the analysis, the arguments, the custom
//! settings that it reads, and the window of time that it is for.

use std::sync::Arc;

use bytes::BufMut;
use rowhouse_footprint::{Execution, Times};
use rowhouse_sql::wire::{Bind, Description};
use rowhouse_sql::{Source, Unsure, Verdict, names_the_time};

use super::keeping::Candidate;
use super::memory::{Basis, Hit, Lack, Miss, OnMiss, Read};
use super::readings::{KnownReading, Variant};
use super::session::Session;
use crate::cache::holder::{Answer, KeptResult};
use crate::metrics::Cause;

/// A larger result, or one with larger arguments, is not kept.
pub(super) const RESULT_BYTES_MAX: usize = 1 << 20;

pub(super) const ADOPTING: &str = "its tables are being adopted, or the node has no lease";

/// Which kept result a hit was.
pub(super) struct KeptUnder {
    pub known: Arc<KnownReading>,
    pub key: Vec<u8>,
    pub times: Times,
    /// The request for a mark that it waited for.
    pub request: u64,
    /// Why sets would not do.
    pub unsure: Unsure,
}

/// One execution, with all that is needed to name its result.
struct Lookup<'a> {
    read: &'a Read<'a>,
    /// The description of a statement that was parsed earlier.
    own: Option<&'a Description>,
    literals: &'a [&'a str],
    variant: &'a Arc<Variant>,
    /// Why sets will not do.
    unsure: Unsure,
    /// Whether one of its values has a word such as `now`.
    may_name_the_time: bool,
}

impl Session {
    /// `own` is the description of a statement that was parsed earlier.
    pub(super) fn look_in_results(
        &self,
        read: &Read<'_>,
        own: Option<&Description>,
        unsure: Unsure,
    ) -> Result<Hit, Miss> {
        let Read { prepared, analysis, bind, .. } = *read;
        let values = || bind.values.iter().flatten();
        if prepared.literals.as_bytes().len() + values().map(|it| it.len()).sum::<usize>()
            > RESULT_BYTES_MAX
        {
            return Err(Miss::uncacheable("its arguments come to over 1 MiB"));
        }
        let may_name_the_time =
            prepared.literals.may_name_the_time || values().any(|it| names_the_time(it));
        let literals = prepared.literals.values();
        let variant = self.port.variant(
            analysis,
            prepared,
            &literals,
            own.map_or(&prepared.declared, |it| &it.types),
        );
        let lookup =
            Lookup { read, own, literals: &literals, variant: &variant, unsure, may_name_the_time };
        // A plan may have the value that an immutable function had under earlier settings.
        let is_as_parsed = prepared.parsed_under == self.protocol.setting_changes();
        let is_usable = |known: &Arc<KnownReading>| {
            !known.has_bodies || is_as_parsed && !self.has_temporary_names()
        };
        let known = variant.reading(&literals);
        if let Some(found) =
            known.clone().filter(is_usable).and_then(|known| self.look_under(&lookup, known))
        {
            return found;
        }
        if !self.port.cache.holder.is_leased() {
            return Err(Miss::unready(ADOPTING));
        }
        if variant.is_question_due() && known.as_ref().is_none_or(is_usable) {
            return Err(Miss::lacking(Lack::Reading(variant)));
        }
        variant.note_run();
        // A query that is taken for a write says why, since that costs more than being passed on.
        let own = analysis.verdict.reason().map(|reason| reason.to_owned().into());
        let reason = match analysis.verdict {
            Verdict::MayWrite(_) if variant.is_refused() => own,
            _ => variant.refusal().or(own),
        };
        analysis.whole.clone().and_then(|whole| self.look_under(&lookup, whole)).unwrap_or_else(
            || {
                self.port.sightings.is_repeated(&lookup.key(None));
                let cause = match () {
                    () if variant.is_refused() => Cause::Uncacheable,
                    () if variant.refusal().is_none() && reason.is_some() => Cause::Cold,
                    () => Cause::Unready,
                };
                Err(Miss::new(reason.unwrap_or(ADOPTING.into()), cause, OnMiss::Observe))
            },
        )
    }

    /// `None` if the reading is outdated.
    fn look_under(
        &self,
        lookup: &Lookup<'_>,
        known: Arc<KnownReading>,
    ) -> Option<Result<Hit, Miss>> {
        let (port, reading, holder) = (&self.port, &known.reading, &self.port.cache.holder);
        let lack = |lack| holder.has_all(&known.tables).then(|| Err(Miss::lacking(lack)));
        let settings = reading.settings().iter().map(|name| self.protocol.custom(name));
        // An assignment that is still on its way may yet be undone by an error.
        let are_certain = |settings: &Vec<_>| settings.is_empty() || self.protocol.is_quiet();
        let Some(settings) = settings.collect::<Option<Vec<_>>>().filter(are_certain) else {
            return lack(Lack::Settings(known.clone()));
        };
        if reading.has_now() && !port.has_origin_time() {
            return lack(Lack::Clock);
        }
        let now = reading.has_now().then(|| port.origin_time(self.idle_at)).flatten();
        let execution = self.execution(lookup.read, lookup.variant, lookup.literals, &settings);
        if lookup.may_name_the_time && reading.may_name_the_time(&execution) {
            let reason = "one of its values could mean the present time, as 'now' and 'today' do";
            return Some(Err(Miss::uncacheable(reason)));
        }
        // Before the result is looked for, so that the holder is then at that mark or a later one.
        let (answered, mut misses) = (port.cache.marks.answered(), Vec::new());
        let mut cause = Cause::Cold;
        for is_blind in [false, true].into_iter().take(1 + usize::from(reading.may_be_blind())) {
            let Some(times) = reading.times(&execution, now, is_blind) else { continue };
            let mut key = lookup.key(is_blind.then_some((&times, &execution)));
            let sighted = key.len();
            key.put_u64(known.id);
            times.windows().for_each(|window| key.put_i64(window));
            settings.iter().for_each(|value| put_text(&mut key, value.as_deref()));
            match holder.result(&known.tables, &key, &times, answered)? {
                KeptResult::Ready { answer: Answer { description, rows }, cost, request }
                    if lookup.own.is_none_or(|own| *own == *description) =>
                {
                    known.count_hit(cost);
                    let (known, unsure) = (known.clone(), lookup.unsure);
                    let basis = Basis::Result(KeptUnder { known, key, times, request, unsure });
                    return Some(Ok(Hit { description, rows, basis }));
                }
                KeptResult::Ready { .. } => misses.push((key, sighted, times, false)),
                KeptResult::Early => return Some(Err(Miss::lacking(Lack::Mark))),
                KeptResult::Absent { cause: own, is_known } => {
                    cause = if own == Cause::Cold { cause } else { own };
                    misses.push((key, sighted, times, !is_known));
                }
            }
        }
        let reason = match cause {
            _ if lookup.read.analysis.is_grouped => lookup.unsure,
            Cause::Changed(_) => "a write or the time had touched its footprint",
            Cause::Evicted => "its result had been evicted",
            _ => "its result was new",
        };
        let candidate = |(key, sighted, times, is_new)| {
            let (known, variant, settings) =
                (known.clone(), lookup.variant.clone(), settings.clone());
            Candidate { known, variant, settings, key, sighted, times, is_new }
        };
        Some(Err(Miss::new(
            reason,
            cause,
            OnMiss::Keep(misses.into_iter().map(candidate).collect(), lookup.unsure),
        )))
    }

    pub(super) fn execution<'a>(
        &self,
        read: &Read<'a>,
        variant: &'a Variant,
        literals: &'a [&'a str],
        settings: &'a [Option<String>],
    ) -> Execution<'a> {
        let (is_utc, is_utf8) = (read.analysis.is_utc, read.analysis.is_utf8);
        Execution { slots: &variant.slots, literals, bind: read.bind, settings, is_utc, is_utf8 }
    }
}

impl Lookup<'_> {
    /// The first part of the key. With `blind`, the caller's times are left out.
    fn key(&self, blind: Option<(&Times, &Execution<'_>)>) -> Vec<u8> {
        let Read { prepared, analysis, bind, .. } = self.read;
        let mut key = Vec::with_capacity(prepared.literals.as_bytes().len() + 128);
        key.put_u64(analysis.id);
        key.put_u8(u8::from(self.own.is_some()) + 2 * u8::from(blind.is_some()));
        key.put_u16(self.variant.types.len() as u16);
        self.variant.types.iter().for_each(|oid| key.put_u32(*oid));
        let Some((times, execution)) = blind else {
            bind.put_arguments(&mut key);
            key.extend(prepared.literals.as_bytes());
            return key;
        };
        let is_seen = |source| !times.is_blind_to(execution, source);
        let values = (0..)
            .zip(&bind.values)
            .map(|(at, it)| it.clone().filter(|_| is_seen(Source::Parameter(at))));
        Bind { values: values.collect(), ..Bind::clone(bind) }.put_arguments(&mut key);
        for (at, literal) in self.literals.iter().enumerate() {
            put_text(&mut key, Some(*literal).filter(|_| is_seen(Source::Literal(at))));
        }
        times.windows().for_each(|window| key.put_i64(window));
        key
    }
}

fn put_text(key: &mut Vec<u8>, text: Option<&str>) {
    key.put_i32(text.map_or(-1, |text| text.len() as i32));
    key.extend(text.unwrap_or_default().as_bytes());
}
