//! The rig's programs, when their reader has gone.

use std::process::Command;

#[test]
fn the_exit_code_is_still_the_verdict_when_the_output_is_closed() {
    for (program, argument, code) in [
        (env!("CARGO_BIN_EXE_differential"), "--queries=0", 0),
        (env!("CARGO_BIN_EXE_endurance"), "nothing", 2),
    ] {
        let closed = || std::io::pipe().unwrap().1;
        let status = Command::new(program).arg(argument).stdout(closed()).stderr(closed()).status();
        assert_eq!(status.unwrap().code(), Some(code), "{program}");
    }
}
