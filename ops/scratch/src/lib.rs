//! Scratch PostgreSQL servers for tests, on loopback, as root or not.
//!
//! This crate is internal. It panics when it cannot do its job, so that no test is skipped.

mod certificates;

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::unistd::{Uid, User};
use rowhouse_harness::launch;
use tempfile::TempDir;
use tokio_postgres::{Client, NoTls};

pub use self::certificates::Certificates;

/// How long a server is given to take in a change.
const CHANGE_WAIT: Duration = Duration::from_secs(20);

/// A server of its own, which stops and is deleted when this is dropped.
pub struct Postgres {
    folder: TempDir,
    port: u16,
    settings: String,
    /// PostgreSQL refuses to run as root.
    user: Option<User>,
}

impl Postgres {
    /// Starts a server that can be an origin.
    pub fn start() -> Self {
        Self::start_with("")
    }

    /// Starts a server with further settings, written as `-c name=value`.
    pub fn start_with(settings: &str) -> Self {
        Self::start_on(free_ports(1), settings).unwrap_or_else(|said| panic!("{said}"))
    }

    /// Like [`Self::start_with`], on a given port. If PostgreSQL fails, as it does when the port is
    /// taken, the error ends with its log.
    pub fn start_on(port: u16, settings: &str) -> Result<Self, String> {
        let mut server = Self::empty(port);
        server.settings += settings;
        let options = ["-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "-N"];
        server.try_run("initdb", &options)?;
        server.try_resume()?;
        Ok(server)
    }

    /// A folder for a server, with nothing in it.
    fn empty(port: u16) -> Self {
        let folder = tempfile::Builder::new().prefix("rowhouse-pg-").tempdir().unwrap();
        let user = Uid::effective().is_root().then(|| {
            let found =
                ["postgres", "nobody"].iter().find_map(|name| User::from_name(name).unwrap());
            found.expect("no user to run PostgreSQL as")
        });
        if let Some(user) = &user {
            std::os::unix::fs::chown(&folder, Some(user.uid.into()), Some(user.gid.into()))
                .unwrap();
        }
        let settings = "-c listen_addresses=127.0.0.1 -c unix_socket_directories= -c fsync=off \
            -c wal_level=logical -c max_connections=200 -c shared_buffers=32MB ";
        Self { folder, port, settings: settings.to_owned(), user }
    }

    /// Where it listens, on loopback.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The URL for the superuser.
    pub fn url(&self) -> String {
        self.url_for("postgres")
    }

    /// The URL for a role.
    pub fn url_for(&self, role: &str) -> String {
        format!("postgres://{role}@127.0.0.1:{}/postgres", self.port)
    }

    /// A connection as the superuser.
    pub async fn connect(&self) -> Client {
        let (client, driver) = tokio_postgres::connect(&self.url(), NoTls).await.unwrap();
        tokio::spawn(driver);
        client
    }

    /// What `pg_dump` prints for a role, without the lines that differ from run to run.
    pub fn dump(&self, role: &str, arguments: &[&str]) -> String {
        let mut command = program("pg_dump");
        let output = command.args(arguments).arg(self.url_for(role)).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let dump = String::from_utf8(output.stdout).unwrap();
        dump.split_inclusive('\n').filter(|line| !line.contains("restrict ")).collect()
    }

    /// The file that the server logs to, across restarts.
    pub fn log_path(&self) -> PathBuf {
        self.folder.path().join("server.log")
    }

    /// The folder that the server runs in, which only its user may write.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Puts some lines first in `pg_hba.conf`.
    pub fn add_rule(&self, rule: &str) {
        let path = self.folder.path().join("data/pg_hba.conf");
        let rules = format!("{rule}\n{}", std::fs::read_to_string(&path).unwrap());
        self.reload(|| std::fs::write(&path, rules).unwrap());
    }

    /// Turns TLS on, with the certificate and the key of this name. A client's certificate must be
    /// signed by the one called `root`.
    pub fn use_tls(&self, certificates: &Certificates, name: &str) {
        let files =
            [(name, "crt", "server.crt"), (name, "key", "server.key"), ("root", "crt", "root.crt")];
        for (name, kind, copy) in files {
            let copy = self.folder.path().join("data").join(copy);
            std::fs::copy(certificates.path(&format!("{name}.{kind}")), &copy).unwrap();
            std::os::unix::fs::chown(copy, self.user.as_ref().map(|user| user.uid.into()), None)
                .unwrap();
        }
        self.reload(|| {
            self.ask("alter system set ssl_ca_file = 'root.crt'");
            self.ask("alter system set ssl = on");
        });
    }

    /// Makes a change to the configuration, and waits until new sessions have it.
    fn reload(&self, change: impl FnOnce()) {
        let before = self.ask("select pg_conf_load_time()");
        change();
        self.run("pg_ctl", &["reload"]);
        self.until(&format!("select pg_conf_load_time() > '{before}'"));
    }

    /// Starts a synchronous standby, crashes the server, and promotes the standby in its place. That
    /// listens on `port`, and is moved to the server's own port if that is the same.
    pub fn fail_over(&mut self, port: u16) {
        let (source, spare) = (self.url(), if port == self.port { free_ports(1) } else { port });
        let standby = format!("standby-{}", std::fs::read_dir(self.folder.path()).unwrap().count());
        self.run(
            "pg_basebackup",
            &["-D", &standby, "-d", &source, "-R", "-c", "fast", "--no-sync"],
        );
        self.try_start(&standby, spare).unwrap_or_else(|said| panic!("{said}"));
        self.reload(|| _ = self.ask("alter system set synchronous_standby_names = walreceiver"));
        self.until("select bool_or(sync_state = 'sync') from pg_stat_replication");
        self.ask(
            "select pg_logical_emit_message(true, 'scratch', 'the standby has all before this')",
        );
        self.crash();

        // A running server cannot be moved, so `data` comes to lead to it. The old folder stays, empty.
        let data = self.folder.path().join("data");
        for entry in std::fs::read_dir(&data).unwrap().map(|entry| entry.unwrap().path()) {
            std::fs::remove_dir_all(&entry).or_else(|_| std::fs::remove_file(&entry)).unwrap();
        }
        std::fs::remove_dir_all(&data).unwrap();
        std::os::unix::fs::symlink(standby, data).unwrap();
        self.port = port;
        if port != spare {
            self.stop();
            self.resume();
        }
        self.run("pg_ctl", &["-w", "promote"]);
    }

    /// Starts a standby of this server.
    pub fn standby(&self, port: u16) -> Self {
        let mut standby = Self::empty(port);
        standby.settings.clone_from(&self.settings);
        standby.run("pg_basebackup", &["-d", &self.url(), "-R", "-c", "fast", "--no-sync"]);
        standby.resume();
        standby
    }

    /// What `psql` prints for a statement of the superuser's.
    fn ask(&self, sql: &str) -> String {
        let output = program("psql").args(["-XAtwc", sql, &self.url()]).output().unwrap();
        assert!(output.status.success(), "{sql}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    fn until(&self, sql: &str) {
        let deadline = Instant::now() + CHANGE_WAIT;
        while self.ask(sql) != "t" {
            assert!(Instant::now() < deadline, "not within {CHANGE_WAIT:?}: {sql}");
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Stops the server as a crash does.
    pub fn crash(&self) {
        self.run("pg_ctl", &["-w", "-m", "immediate", "stop"]);
    }

    /// Stops the server as an operator does, which waits for its replication connections.
    pub fn stop(&self) {
        self.run("pg_ctl", &["-w", "-t", "20", "-m", "fast", "stop"]);
    }

    /// Starts the server again.
    pub fn resume(&self) {
        self.try_resume().unwrap_or_else(|said| panic!("{said}"));
    }

    fn try_resume(&self) -> Result<(), String> {
        self.try_start("data", self.port)
    }

    fn try_start(&self, data: &str, port: u16) -> Result<(), String> {
        let settings = format!("-p {port} {}", self.settings);
        self.try_run("pg_ctl", &["-D", data, "-w", "-l", "server.log", "-o", &settings, "start"])
    }

    fn run(&self, program: &str, arguments: &[&str]) {
        self.try_run(program, arguments).unwrap_or_else(|said| panic!("{said}"));
    }

    fn try_run(&self, program: &str, arguments: &[&str]) -> Result<(), String> {
        let log = |name| std::fs::read_to_string(self.folder.path().join(name)).unwrap_or_default();
        match self.succeeds(program, arguments) {
            Ok(true) => Ok(()),
            Ok(false) => {
                Err(format!("{program} failed:\n{}{}", log("program.log"), log("server.log")))
            }
            Err(cause) => Err(format!(
                "cannot run PostgreSQL's {program}: {cause}; run ops/test, which installs it"
            )),
        }
    }

    fn succeeds(&self, program: &str, arguments: &[&str]) -> std::io::Result<bool> {
        let log = File::create(self.folder.path().join("program.log"))?;
        let mut command = self::program(program);
        command.current_dir(&self.folder).args(["-D", "data"]).args(arguments);
        if let Some(user) = &self.user {
            command.uid(user.uid.into()).gid(user.gid.into());
        }
        Ok(command.stdout(log.try_clone()?).stderr(log).status()?.success())
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // This fails for a server that a test has left stopped.
        drop(self.try_run("pg_ctl", &["-w", "-m", "immediate", "stop"]));
        if self.folder.path().join("standby").exists() {
            drop(self.try_run("pg_ctl", &["-D", "standby", "-w", "-m", "immediate", "stop"]));
        }
    }
}

/// One of PostgreSQL's programs, with none of the caller's settings of libpq.
pub fn program(name: &str) -> Command {
    let mut command = Command::new(locate(name));
    let own = std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PG"));
    own.for_each(|(name, _)| _ = command.env_remove(name));
    command
}

/// `PG_BIN` names the folder of another version's programs. Debian keeps its own off the `PATH`, in a
/// folder for each version.
fn locate(program: &str) -> PathBuf {
    if let Some(folder) = std::env::var_os("PG_BIN") {
        return PathBuf::from(folder).join(program);
    }
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let programs = versions.map(|version| version.path().join("bin").join(program));
    programs.filter(|path| path.exists()).max().unwrap_or_else(|| program.into())
}

/// The first of `count` free ports in a row, which this process is never given again.
pub fn free_ports(count: u16) -> u16 {
    launch::free_ports(count).expect("no loopback port is free")
}
