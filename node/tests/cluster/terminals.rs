//! What the commands show and ask when a person runs them at a terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Stdio;
use std::sync::Arc;

use nix::pty::{Winsize, openpty};
use parking_lot::Mutex;
use rowhouse_client::Locking;
use rowhouse_rig::*;

/// The control sequence that erases the cursor's line.
const ERASE: &str = "\x1b[2K";

/// Written to the terminal behind all of a command's output.
const END: &str = "<end>";

/// A command whose input and errors are on a pseudo-terminal, and whose output is piped.
struct Terminal {
    process: Process,
    keyboard: File,
    device: File,
    screen: Arc<Mutex<Vec<u8>>>,
}

impl Terminal {
    fn run(arguments: &[&str]) -> Self {
        let size = Winsize { ws_row: 24, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 };
        let pty = openpty(&size, None).unwrap();
        let (keyboard, device) = (File::from(pty.master), File::from(pty.slave));
        let mut command = rowhouse(arguments);
        command.env("TERM", "xterm").stdout(Stdio::piped());
        command.stdin(device.try_clone().unwrap()).stderr(device.try_clone().unwrap());
        let screen = Arc::new(Mutex::new(Vec::new()));
        let (mut source, shown) = (keyboard.try_clone().unwrap(), screen.clone());
        std::thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(count @ 1..) = source.read(&mut bytes) {
                shown.lock().extend(&bytes[..count]);
            }
        });
        Self { process: Process(command.spawn().unwrap()), keyboard, device, screen }
    }

    async fn until_shown(&self, words: &str) {
        until(words, EVENTUALLY, async || text(&self.screen.lock()).contains(words)).await;
    }

    /// The exit code, the output, and all that was written to the terminal.
    async fn finish(mut self) -> (Option<i32>, String, String) {
        let child = &mut self.process.0;
        until("the command ends", EVENTUALLY, async || child.try_wait().unwrap().is_some()).await;
        let output = std::io::read_to_string(child.stdout.take().unwrap()).unwrap();
        let code = child.wait().unwrap().code();
        self.device.write_all(END.as_bytes()).unwrap();
        self.until_shown(END).await;
        (code, output, text(&self.screen.lock()).replace(END, ""))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn warm_and_verify_show_their_progress_on_a_terminal_and_nowhere_else() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let node = format!("--node={}", cluster.addresses());
    for (command, progress, result) in [
        (&["warm", "item", &node][..], "300 of 300 rows", "loaded 300 rows\n"),
        (
            &["verify", &node],
            " of 300 sets",
            "nodes: 1, sets compared: 300, skipped: 0, different: 0\n",
        ),
    ] {
        let (code, output, screen) = Terminal::run(command).finish().await;
        assert_eq!((code, &*output), (Some(0), result), "{screen:?}");
        assert!(screen.contains(progress) && screen.ends_with(ERASE), "{screen:?}");

        let piped = rowhouse(command).env("TERM", "xterm").output().unwrap();
        assert_eq!((&*text(&piped.stdout), &*text(&piped.stderr)), (result, ""));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_benchmark_counts_its_steps_and_erases_them_when_it_is_interrupted() {
    let terminal = Terminal::run(&["bench", "--quick"]);
    terminal.until_shown("step 2 of 9: reading from the origin").await;
    terminal.process.signal(nix::sys::signal::Signal::SIGINT);
    let (code, output, screen) = terminal.finish().await;
    assert_eq!((code, &*output), (Some(1), ""));
    assert!(screen.ends_with(&format!("{ERASE}error: interrupted\r\n")), "{screen:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_empty_config_is_applied_at_a_terminal_only_after_a_yes() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let (client, file) = (cluster.client().await, tempfile::NamedTempFile::new().unwrap());
    let apply = ["apply", file.path().to_str().unwrap(), "--node", &cluster.addresses()];
    let is_cleared = async || client.config().await.unwrap().tables.is_empty();
    cluster.configure(|config| config.table("item").locking = Locking::Table).await;
    for (keys, code) in [("\n", 1), ("no\n", 1), ("\x04", 1), ("Y\n", 0)] {
        let mut terminal = Terminal::run(&apply);
        terminal.until_shown("unset locking").await;
        terminal.until_shown("[y/N]").await;
        terminal.keyboard.write_all(keys.as_bytes()).unwrap();
        assert_eq!((terminal.finish().await.0, is_cleared().await), (Some(code), code == 0));
    }

    cluster.configure(|config| config.table("item").locking = Locking::Table).await;
    let (code, _, screen) =
        Terminal::run(&[&apply[..], &["--if-empty=clear"]].concat()).finish().await;
    assert_eq!((code, &*screen, is_cleared().await), (Some(0), "", true));
}
