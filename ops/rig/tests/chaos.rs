//! The `chaos` command's arguments. A real run needs namespaces, so `.ci/run` makes that.

use std::process::Command;

#[test]
fn a_cluster_of_no_nodes_is_refused_before_anything_starts() {
    let output = Command::new(env!("CARGO_BIN_EXE_chaos")).arg("--nodes=0").output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(rowhouse_rig::text(&output.stderr).contains("0 is not in 1..=9"), "{output:?}");
}
