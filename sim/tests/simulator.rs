//! The simulator's binary, run as a user runs it.

use std::process::Command;

/// Runs the simulator, checks its exit code, and returns what it printed.
#[track_caller]
fn run(code: i32, arguments: &str) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rowhouse-sim"));
    let output = command.args(shlex::split(arguments).unwrap()).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(code), "rowhouse-sim {arguments}\n{text}");
    text
}

fn hash(arguments: &str) -> String {
    run(0, arguments).split_whitespace().last().unwrap().to_owned()
}

#[test]
fn a_seed_gives_the_same_run_in_two_processes() {
    let hashes = [1, 2].map(|seed| [(); 2].map(|()| hash(&format!("--seed {seed}"))));
    assert!(hashes.iter().all(|[first, again]| first == again), "{hashes:?}");
    assert_ne!(hashes[0], hashes[1]);
}

#[test]
fn the_promises_hold_on_a_fixed_batch_of_seeds() {
    let report = run(0, "--seeds 0..16");
    assert!(report.ends_with("16 passed, 0 failed\n"), "{report}");
    let crashes = report.lines().find_map(|line| line.strip_prefix("crash ")).unwrap();
    assert!(crashes.split_whitespace().next().unwrap().parse::<u64>().unwrap() > 0, "{report}");
}

#[test]
fn every_scenario_passes() {
    let list = run(0, "--list");
    let lines = list.lines().skip(1).take_while(|line| !line.is_empty());
    let names: Vec<_> = lines.map(|line| line.split_whitespace().next().unwrap()).collect();
    assert!(names.contains(&"leader-partition"), "{list}");
    for name in names {
        run(0, &format!("--scenario {name}"));
    }
}

#[test]
fn the_checkers_catch_every_planted_bug() {
    let (list, report) = (run(0, "--list"), run(0, "--plant-all"));
    let bugs: Vec<_> = list.split_whitespace().filter(|word| word.starts_with("skip-")).collect();
    assert!(bugs.contains(&"skip-result-check") && bugs.contains(&"skip-batched-write"), "{list}");
    for bug in bugs {
        let line = report.lines().find(|line| line.starts_with(&format!("{bug} ")));
        assert!(line.is_some_and(|line| line.contains("caught by seed")), "{report}");
    }
}

#[test]
fn a_failure_shows_its_operations_and_a_command_that_replays_it() {
    let report = run(1, "--scenario calm --plant skip-holder-wait --seeds 5..6");
    let (failure, _) = report.split_once("\n\n").unwrap();
    assert!(failure.starts_with("seed 5 FAILED: promise 1 (fresh)"), "{failure}");
    assert!(failure.contains(": acknowledged\n") && failure.contains(", read saw ["), "{failure}");
    let replay =
        failure.lines().find_map(|line| line.strip_prefix("replay it with: rowhouse-sim "));
    assert_eq!(run(1, replay.unwrap()).trim_end(), failure);
}

#[test]
fn a_printed_plan_replays_its_seed() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, run(0, "--seed 7 --plan")).unwrap();
    assert_eq!(hash(&format!("--seed 7 --scenario {:?}", file.path())), hash("--seed 7"));
}

#[test]
fn a_run_that_does_too_little_or_does_not_recover_fails() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (scenario, complaint) in [
        (
            "overtime = '2s'\n[workload]\nreads = 0\nsql_reads = 0\nwrites = 0\nbursts = 0\n\
             transactions = 0\nsql_writes = 0",
            "fewer than 50 reads",
        ),
        // The clients are busy before and after the fault, but that does not count.
        (
            "overtime = '0s'\n[[faults]]\nkind = 'crash'\nhosts = ['nodes']\nat = '2s'\nlasts = '2s'",
            "the run had",
        ),
        ("memory_bytes = 0", "no row is cached"),
        ("[[faults]]\nkind = 'wipe'\nhosts = ['followers']\nat = '1s'", "did not recover in time"),
    ] {
        std::fs::write(&file, scenario).unwrap();
        let report = run(1, &format!("--scenario {:?}", file.path()));
        assert!(report.contains(complaint), "{report}");
    }
}

#[test]
fn the_timeline_has_nodes_faults_leaders_and_operations_and_keeps_text_as_text() {
    let folder = tempfile::tempdir().unwrap();
    let (scenario, page) = (folder.path().join("<b>.toml"), folder.path().join("run.html"));
    std::fs::write(&scenario, run(0, "--scenario leader-partition --plan")).unwrap();
    run(1, &format!("--scenario {scenario:?} --plant skip-holder-wait --html {page:?}"));
    let page = std::fs::read_to_string(page).unwrap();
    for part in
        ["node-2", "s, partition<", "leads public.a", "near cache<", "\"conflict\"", "&lt;b&gt;"]
    {
        assert!(page.contains(part), "{part}");
    }
    assert!(!page.contains("<b>"));
}

#[test]
fn bad_arguments_are_refused_with_a_remedy() {
    for (arguments, remedy) in [
        ("--seeds 5..5", "write it like 0..100"),
        ("--scenario nowhere", "see --list"),
        ("--plant weeds", "see --list"),
        ("--html /nowhere/run.html", "cannot write /nowhere/run.html"),
    ] {
        assert!(run(2, arguments).contains(remedy), "{arguments}");
    }
}

#[test]
fn the_exit_code_is_still_the_verdict_when_the_output_is_closed() {
    for (code, arguments) in [
        (0, "--list"),
        (0, "--scenario calm --log info"),
        (0, "--scenario calm --seeds 0..1"),
        // These would take hours, were they not given up at the first failure that nobody reads.
        (1, "--scenario calm --plant skip-holder-wait --seeds 0..100000"),
        (2, "--scenario nowhere"),
    ] {
        let closed = || std::io::pipe().unwrap().1;
        let mut command = Command::new(env!("CARGO_BIN_EXE_rowhouse-sim"));
        let status = command.args(arguments.split(' ')).stdout(closed()).stderr(closed()).status();
        assert_eq!(status.unwrap().code(), Some(code), "{arguments}");
    }
}
