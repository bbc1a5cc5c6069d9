//! Plants bugs, and looks for a seed with which the checkers catch each.

use std::collections::BTreeMap;
use std::ops::Range;

use anstream::println;
use parking_lot::Mutex;
use rowhouse_types::simulation::Bug;

use crate::Subject;
use crate::batch::{in_parallel, progress_bar, run_child};
use crate::plan::name;

/// Any change to the code can change what a seed does. So this many are tried, from the known one on.
/// The rarest catch, that of `skip-fsync`, comes with about one seed in thirty.
const SEEDS_TRIED: u64 = 160;

const HEADLINE_CHARACTERS_MAX: usize = 100;

/// A scenario in which many seeds catch a bug, and a seed that is known to.
/// `--plant-all --seeds 0..100` finds the seeds again.
fn known_catch(bug: Bug) -> (&'static str, u64) {
    match bug {
        Bug::SkipLeaseCheck => ("leader-partition", 0),
        Bug::SkipHolderWait => ("calm", 0),
        Bug::SkipSqlWait => ("calm", 0),
        Bug::SkipNearWait => ("slow-clock", 0),
        Bug::SkipInheritedWait => ("quick-failover", 0),
        Bug::SkipVisibilityWait => ("slow-standby", 0),
        Bug::SkipReplay => ("calm", 0),
        Bug::SkipCatchUp => ("frozen-holders", 0),
        Bug::SkipGroupChanges => ("joins", 0),
        Bug::SkipEpoch => ("origin-trouble", 0),
        Bug::SkipSpanCheck => ("calm", 1),
        Bug::SkipReadLocks => ("late-commit", 2),
        Bug::SkipFencing => ("late-commit", 5),
        Bug::SkipResolve => ("write-batches", 0),
        Bug::SkipFsync => ("repeated-crashes", 5),
        Bug::SkipResultCheck => ("kept-results", 0),
        Bug::SkipFootprintColumn => ("calm", 0),
        Bug::SkipJoinPartner => ("kept-results", 6),
        Bug::SkipFootprintRace => ("calm", 1),
        Bug::SkipBatchedWrite => ("write-batches", 0),
        Bug::SkipSnapshotCheck => ("calm", 0),
        Bug::SkipSignCheck => ("rewrites", 0),
        Bug::SkipCommitWait => ("calm", 0),
        Bug::SkipHolding => ("calm", 0),
        Bug::SkipRecall => ("lagging-stream", 0),
        Bug::SkipNearRecall => ("lagging-stream", 0),
        Bug::SkipLeaseRefusal => ("lagging-stream", 0),
        Bug::SkipRecallQuorum => ("deposed-feed", 0),
        Bug::SkipTag => ("sql-writes", 0),
        Bug::SkipReachCheck => ("sql-writes", 0),
        Bug::SkipOwnWait => ("slow-clock", 0),
        Bug::SkipSignals => ("rewrites", 17),
        Bug::SkipRedefinition => ("redefinitions", 0),
        Bug::SkipMissedRedefinition => ("redefinitions", 0),
        Bug::SkipOlderLeases => ("shorter-leases", 0),
        Bug::SkipLongerLeases => ("longer-leases", 0),
        Bug::SkipQuorumRecord => ("quick-failover", 1),
    }
}

/// Plants each bug in turn, and prints the first seed that catches it. Says whether all were caught.
pub fn in_subject(subject: &Subject, seeds: Range<u64>) -> bool {
    let mut caught = 0;
    for (bug, _) in Bug::ALL {
        let (bar, failures) = (progress_bar(seeds.end - seeds.start), Mutex::new(BTreeMap::new()));
        bar.set_message(name(bug));
        in_parallel(seeds.clone(), |seed| {
            let failure = catch(subject, *bug, seed);
            bar.inc(1);
            let mut failures = failures.lock();
            failures.extend(failure.map(|failure| (seed, failure)));
            failures.is_empty()
        });
        bar.finish_and_clear();
        let first = failures.into_inner().pop_first();
        caught += usize::from(first.is_some());
        println!("{:22} {}", name(bug), outcome(first));
    }
    conclude(caught)
}

/// As [`in_subject`], but with each bug in the scenario that is made for it.
pub fn in_own_scenarios(seeds: Option<Range<u64>>) -> bool {
    let caught = Mutex::new(0);
    in_parallel(Bug::ALL.iter(), |(bug, _)| {
        let (scenario, known) = known_catch(*bug);
        let subject = Subject { scenario: Some(scenario.to_owned()), plant: None };
        let mut seeds = seeds.clone().unwrap_or(known..known + SEEDS_TRIED);
        let first = seeds.find_map(|seed| Some((seed, catch(&subject, *bug, seed)?)));
        *caught.lock() += usize::from(first.is_some());
        println!("{:22} {scenario:20} {}", name(bug), outcome(first));
        true
    });
    conclude(caught.into_inner())
}

/// The failure that a bug causes. A seed that fails without the bug has not caught it, and neither
/// has one that only does too little work.
fn catch(subject: &Subject, bug: Bug, seed: u64) -> Option<String> {
    let report = run_child(&Subject { plant: Some(bug), ..subject.clone() }, seed);
    report.failure.filter(|_| !report.is_idle && run_child(subject, seed).failure.is_none())
}

fn outcome(first: Option<(u64, String)>) -> String {
    let Some((seed, failure)) = first else { return "NOT CAUGHT".to_owned() };
    let headline = failure.chars().take_while(|it| *it != '\n').take(HEADLINE_CHARACTERS_MAX);
    format!("caught by seed {seed}: {}", headline.collect::<String>())
}

fn conclude(caught: usize) -> bool {
    println!("{caught} of {} planted bugs caught", Bug::ALL.len());
    caught == Bug::ALL.len()
}
