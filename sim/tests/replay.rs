//! The simulator's binary, run as a user runs it.

use std::process::Command;

fn run(arguments: &[&str]) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_rowhouse-sim")).args(arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn a_seed_gives_the_same_run_in_two_processes() {
    let hash = |seed| run(&["--seed", seed]).split_whitespace().last().map(str::to_owned);
    let runs = ["1", "1", "2"].map(|seed| std::thread::spawn(move || hash(seed)));
    let [first, again, other] = runs.map(|run| run.join().unwrap());
    assert_eq!(first, again);
    assert_ne!(first, other);
}

#[test]
fn the_promises_hold_on_a_fixed_batch_of_seeds() {
    assert!(run(&["--seeds", "3..5"]).ends_with("2 passed, 0 failed\n"));
}
