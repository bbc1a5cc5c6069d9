//! Turns the misses that have cost the origin most into advice, each piece with the most that it could save.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rowhouse_proto::pb::Finding;

use super::Advice;
use crate::metrics::{Cause, Cost};
use crate::query::{ShapeUsage, Usage};

/// Advice is given only about this many misses or more, which have had this part of the time of all misses.
const MISSES_MIN: u64 = 20;
const SHARE_MIN: u32 = 100;

const FINDINGS_MAX: usize = 10;
const SHOWN_CHARACTERS: usize = 200;

/// What to do about a query that cannot be cached, by some words of the reason. The first match holds.
const REMEDIES: [(&str, &str); 7] = [
    ("may have written", "read before the transaction's first write, or after its commit"),
    ("rowhouse.cache", "if that is not meant, reset rowhouse.cache in those sessions"),
    ("READ COMMITTED", "run those reads at READ COMMITTED, if they need no single snapshot"),
    ("is not cached", "see rowhouse status for what the table lacks"),
    ("result can change", "work that value out in the application, and pass it as a parameter"),
    ("it calls", "if the function only reads, write it as one query in SQL; else nothing is wrong"),
    ("", "change the query, and check it with EXPLAIN ROWHOUSE; if it must stay, nothing is wrong"),
];

pub(super) fn findings(usage: &Usage, groups: &[Advice]) -> Vec<Finding> {
    let all = uncacheable(usage).chain(dropped(usage)).chain(evicted(usage));
    let mut all: Vec<_> = all.chain(groups.iter().map(ungrouped)).collect();
    let missed = usage.total.missed().time;
    all.retain(|(cost, _)| cost.count >= MISSES_MIN && cost.time * SHARE_MIN >= missed);
    all.sort_by_key(|(cost, _)| Reverse(cost.time));
    let saving = |(cost, finding): (Cost, _)| Finding {
        saves_micros: cost.time.as_micros() as u64,
        ..finding
    };
    let ranked = all.into_iter().take(FINDINGS_MAX).map(saving);
    differing(usage).take(FINDINGS_MAX).chain(ranked).collect()
}

fn ungrouped(Advice { name, gain, .. }: &Advice) -> (Cost, Finding) {
    let problem = format!("a cache group {name} would have answered {} more joins", gain.count);
    (*gain, Finding::note(problem, "run rowhouse advise, and apply the config that it prints"))
}

fn differing(usage: &Usage) -> impl Iterator<Item = Finding> {
    usage.shapes.iter().filter(|(_, it)| it.tally.differences > 0).map(|(shape, usage)| {
        let (count, last) = (usage.tally.differences, &usage.difference);
        Finding::warning(
            format!("{count} answers to {} have differed; the last time, {last}", shown(shape)),
            "if the query has a LIMIT or an aggregate whose order is open, give it an ORDER BY; \
             otherwise run rowhouse verify, then rowhouse invalidate for its tables",
        )
    })
}

/// One finding for each reason. A query of no table, such as a health check, is left alone.
fn uncacheable(usage: &Usage) -> impl Iterator<Item = (Cost, Finding)> {
    let own = |usage: &ShapeUsage| usage.tally.of(&Cause::Uncacheable);
    let mut shapes: Vec<_> = usage.shapes.iter().filter(|(_, it)| !it.tables.is_empty()).collect();
    shapes.sort_by_key(|(_, usage)| Reverse(own(usage).time));
    let mut reasons = BTreeMap::<&str, (Cost, &str)>::new();
    for (shape, usage) in shapes.into_iter().filter(|(_, it)| !it.obstacle.is_empty()) {
        reasons.entry(&usage.obstacle).or_insert((Cost::default(), shape)).0.add(own(usage));
    }
    reasons.into_iter().map(|(reason, (cost, worst))| {
        let general = REMEDIES.iter().find(|(words, _)| reason.contains(words)).map(|it| it.1);
        let (reason, remedy) =
            reason.split_once("; ").unwrap_or((reason, general.unwrap_or_default()));
        let problem =
            format!("{} queries such as {} were passed on: {reason}", cost.count, shown(worst));
        (cost, Finding::note(problem, remedy))
    })
}

fn dropped(usage: &Usage) -> impl Iterator<Item = (Cost, Finding)> {
    usage.total.dropped_by.iter().map(|(table, cost)| {
        let time = |usage: &ShapeUsage| usage.tally.dropped_by.get(table).map(|it| it.time);
        let worst = usage.shapes.iter().filter_map(|(text, it)| Some((time(it)?, text))).max();
        let example = worst.map(|(_, text)| format!(", most of all for {}", shown(text)));
        let problem = format!(
            "writes to {} have caused {} misses{}",
            table.short(),
            cost.count,
            example.unwrap_or_default()
        );
        let remedy = "see the query's footprint with EXPLAIN ROWHOUSE, and narrow it with = or IN or by \
                      reading fewer columns; a join can go in a cache group, which follows writes";
        (*cost, Finding::note(problem, remedy))
    })
}

fn evicted(usage: &Usage) -> Option<(Cost, Finding)> {
    let (table, _) = usage.tables.iter().max_by_key(|(_, it)| it.of(&Cause::Evicted).time)?;
    let cost = usage.total.of(&Cause::Evicted);
    let problem = format!(
        "{} reads missed answers that had been evicted, most of all those of {}",
        cost.count,
        table.short()
    );
    Some((cost, Finding::note(problem, "raise --memory, or that table's max_rows, ttl or idle")))
}

fn shown(shape: &str) -> String {
    let start: String = shape.chars().take(SHOWN_CHARACTERS).collect();
    format!("`{start}{}`", if start.len() < shape.len() { "…" } else { "" })
}
