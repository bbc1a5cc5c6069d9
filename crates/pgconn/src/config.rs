//! A connection's parameters, checked and with their defaults.

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rowhouse_types::{Error, Result, error};

use crate::conninfo::{self, Parameters};
use crate::environment::{self, Environment};
use crate::handshake::{Binding, Demands, METHODS};
use crate::socket::SocketOptions;
use crate::tls::{Mode, Roots, TlsOptions};

const DEFAULT_PORT: u16 = 5432;
const HOSTS_MAX: usize = 16;

/// How long one host is given, from the lookup of its name to the end of the login.
/// `connect_timeout` can only shorten it.
const CONNECT_TIMEOUT_MAX: Duration = Duration::from_secs(4);

/// Where distributions keep the server's socket, and where PostgreSQL itself does.
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

/// Where a database is, and how to log in to it. It displays without its password.
#[derive(Clone)]
pub struct Config {
    pub(crate) hosts: Vec<Host>,
    pub(crate) user: String,
    pub(crate) database: String,
    password: Option<String>,
    password_file: Option<PathBuf>,
    /// Whether the connection string itself has the password.
    spells_password: bool,
    pub(crate) options: String,
    pub(crate) application_name: Option<String>,
    pub(crate) needs_read_write: bool,
    pub(crate) timeout: Duration,
    pub(crate) socket: SocketOptions,
    pub(crate) tls: TlsOptions,
    pub(crate) demands: Demands,
}

/// One of the servers to try.
#[derive(Clone)]
pub(crate) struct Host {
    /// A host name, an address, or the folder of a Unix socket.
    pub name: String,
    /// Where to connect to, in place of looking the name up.
    pub address: Option<IpAddr>,
    pub port: u16,
}

/// Typed access to the parameters.
struct Given(Parameters);

impl Config {
    /// Reads a URL or a string of keys and values. What that leaves out comes from the environment.
    pub fn parse(text: &str, environment: &Environment) -> Result<Self> {
        let parameters = conninfo::parse(text)?;
        let spells_password = parameters.contains_key("password");
        let given = Given(environment.complete(parameters)?);
        let user = given.text("user").or_else(|| Some(environment::own_user()?.name));
        let user = user.ok_or_else(|| error!(Invalid, "the origin names no user; add one"))?;
        given.choice("gssencmode", &[("disable", ()), ("prefer", ())])?;
        let targets = [("any", false), ("primary", false), ("read-write", true)];
        let timeout = given.number("connect_timeout")?.map(|it| Duration::from_secs(it.into()));
        Ok(Self {
            hosts: given.hosts()?,
            database: given.text("dbname").unwrap_or_else(|| user.clone()),
            user,
            password: given.text("password"),
            password_file: given.file("passfile", environment, ".pgpass"),
            spells_password,
            options: given.text("options").unwrap_or_default(),
            application_name: given
                .text("application_name")
                .or_else(|| given.text("fallback_application_name")),
            needs_read_write: given.choice("target_session_attrs", &targets)?.unwrap_or_default(),
            timeout: timeout.unwrap_or(Duration::MAX).min(CONNECT_TIMEOUT_MAX),
            socket: given.socket_options()?,
            tls: given.tls_options(environment)?,
            demands: given.demands()?,
        })
    }

    /// The name of the database.
    pub fn database(&self) -> &str {
        &self.database
    }

    /// The name of the role that logs in.
    pub fn user(&self) -> &str {
        &self.user
    }

    /// Whether the connection string has the password in it, and so must be kept secret.
    pub fn spells_password(&self) -> bool {
        self.spells_password
    }

    /// The same role and database, behind a port on loopback that needs no TLS.
    pub fn through(&self, port: u16) -> Result<Self> {
        let plain = Self::parse("sslmode=disable user=any", &Environment::default())?;
        Ok(Self {
            hosts: vec![Host { name: "127.0.0.1".into(), address: None, port }],
            password: self.password_for(&self.hosts[0]).unwrap_or_default(),
            tls: plain.tls,
            demands: plain.demands,
            ..self.clone()
        })
    }

    pub(crate) fn password_for(&self, host: &Host) -> Result<Option<String>> {
        let (None, Some(file)) = (&self.password, &self.password_file) else {
            return Ok(self.password.clone());
        };
        let name = if SOCKET_FOLDERS.contains(&&*host.name) { "localhost" } else { &host.name };
        environment::find_password(file, [name, &host.port.to_string(), &self.database, &self.user])
    }
}

impl Host {
    pub fn is_unix(&self) -> bool {
        self.address.is_none() && self.name.starts_with('/')
    }
}

impl Given {
    fn text(&self, key: &str) -> Option<String> {
        self.0.get(key).cloned()
    }

    fn file(&self, key: &str, environment: &Environment, default: &str) -> Option<PathBuf> {
        self.text(key).map(PathBuf::from).or_else(|| environment.in_home(default))
    }

    fn list(&self, key: &str) -> Vec<&str> {
        self.0.get(key).into_iter().flat_map(|list| list.split(',')).map(str::trim).collect()
    }

    /// Zero and less stand for the default.
    fn number(&self, key: &str) -> Result<Option<u32>> {
        let Some(text) = self.0.get(key) else { return Ok(None) };
        let number: i32 = text.trim().parse().map_err(|_| must_be(key, "a whole number"))?;
        Ok(u32::try_from(number).ok().filter(|number| *number > 0))
    }

    fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let Some(text) = self.0.get(key) else { return Ok(None) };
        let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
        let words = || choices.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", ");
        chosen.map(|it| Some(it.1)).ok_or_else(|| must_be(key, &format!("one of: {}", words())))
    }

    fn switch(&self, key: &str) -> Result<Option<bool>> {
        self.choice(key, &[("0", false), ("1", true)])
    }

    fn hosts(&self) -> Result<Vec<Host>> {
        let [names, addresses, ports] = ["host", "hostaddr", "port"].map(|key| self.list(key));
        let count = names.len().max(addresses.len()).max(1);
        let fits = |list: &[&str]| list.is_empty() || list.len() == count;
        if !fits(&names) || !fits(&addresses) || !fits(&ports) && ports.len() > 1 {
            return Err(error!(
                Invalid,
                "the origin's lists of hosts, addresses and ports differ in length; give one of \
                 each for every server, or a single port for all"
            ));
        }
        if count > HOSTS_MAX {
            return Err(error!(TooLarge, "the origin has {count} hosts; give {HOSTS_MAX} at most"));
        }
        let host = |index: usize| {
            let item = |list: &[&str], index| {
                list.get(index).filter(|it: &&&str| !it.is_empty()).map(ToString::to_string)
            };
            let address = item(&addresses, index).map(|text| text.parse::<IpAddr>()).transpose();
            let address = address.map_err(|_| must_be("hostaddr", "an IP address"))?;
            let port = item(&ports, if ports.len() == 1 { 0 } else { index });
            let port = port.map_or(Ok(DEFAULT_PORT), |text| text.parse());
            let port = port.map_err(|_| must_be("port", "a number up to 65535"))?;
            let name = item(&names, index).or(address.map(|it| it.to_string()));
            let folder = || SOCKET_FOLDERS[usize::from(!Path::new(SOCKET_FOLDERS[0]).is_dir())];
            Ok(Host { name: name.unwrap_or_else(|| folder().to_owned()), address, port })
        };
        (0..count).map(host).collect()
    }

    fn socket_options(&self) -> Result<SocketOptions> {
        let seconds =
            |key| Ok::<_, Error>(self.number(key)?.map(|it| Duration::from_secs(it.into())));
        Ok(SocketOptions {
            has_keepalives: self.switch("keepalives")?.unwrap_or(true),
            idle: seconds("keepalives_idle")?,
            interval: seconds("keepalives_interval")?,
            probes: self.number("keepalives_count")?.or(self.number("keepalives_retries")?),
            user_timeout: self
                .number("tcp_user_timeout")?
                .map(|it| Duration::from_millis(it.into())),
            peer: self.text("requirepeer"),
        })
    }

    fn tls_options(&self, environment: &Environment) -> Result<TlsOptions> {
        let file = |key, name| self.file(key, environment, &format!(".postgresql/{name}"));
        let roots = match self.text("sslrootcert").as_deref() {
            Some("system") => Roots::System,
            _ => Roots::File(file("sslrootcert", "root.crt").unwrap_or_default()),
        };
        let modes = [
            ("disable", Mode::Disable),
            ("allow", Mode::Allow),
            ("prefer", Mode::Prefer),
            ("require", Mode::Require),
            ("verify-ca", Mode::VerifyCa),
            ("verify-full", Mode::VerifyFull),
        ];
        let mode = match (self.choice("sslmode", &modes)?, &roots) {
            (None | Some(Mode::VerifyFull), Roots::System) => Mode::VerifyFull,
            // Anyone can get a certificate for some name from a public authority.
            (Some(_), Roots::System) => {
                return Err(must_be("sslmode", "verify-full, with sslrootcert=system"));
            }
            (Some(mode), _) => mode,
            (None, _) if self.switch("requiressl")? == Some(true) => Mode::Require,
            (None, _) => Mode::Prefer,
        };
        let is_direct = self.choice("sslnegotiation", &[("postgres", false), ("direct", true)])?;
        if is_direct == Some(true) && mode < Mode::Require {
            return Err(must_be("sslmode", "require or stricter, with sslnegotiation=direct"));
        }
        let versions = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
        let oldest = self.choice("ssl_min_protocol_version", &versions)?.unwrap_or(2);
        let newest = self.choice("ssl_max_protocol_version", &versions[oldest.max(2)..])?;
        let sendings = [("disable", false), ("allow", true), ("require", true)];
        let sends_certificate = self.choice("sslcertmode", &sendings)?.unwrap_or(true);
        let identity = file("sslcert", "postgresql.crt").zip(file("sslkey", "postgresql.key"));
        Ok(TlsOptions {
            mode,
            is_direct: is_direct.unwrap_or_default(),
            sends_name: self.switch("sslsni")?.unwrap_or(true),
            minor_versions: oldest..=newest.unwrap_or(3),
            roots,
            revocations: file("sslcrl", "root.crl"),
            revocations_folder: self.text("sslcrldir").map(Into::into),
            identity: identity.filter(|_| sends_certificate),
        })
    }

    fn demands(&self) -> Result<Demands> {
        let bindings = [
            ("disable", Binding::Never),
            ("prefer", Binding::IfOffered),
            ("require", Binding::Always),
        ];
        let binding = self.choice("channel_binding", &bindings)?.unwrap_or(Binding::IfOffered);
        let listed = self.list("require_auth");
        let are_excluded = listed.iter().all(|method| method.starts_with('!'));
        let listed: Vec<_> = listed.iter().map(|it| &it[usize::from(are_excluded)..]).collect();
        if !listed.iter().all(|method| METHODS.contains(method)) {
            let all = METHODS.join(", ");
            return Err(must_be(
                "require_auth",
                &format!("some of {all}, with ! before all or none"),
            ));
        }
        let methods =
            METHODS.into_iter().filter(|it| listed.contains(it) != are_excluded).collect();
        Ok(Demands { binding, methods })
    }
}

fn must_be(key: &str, allowed: &str) -> Error {
    error!(Invalid, "the origin's {key} cannot be used; it must be {allowed}")
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.name, self.port)
    }
}

/// Data directories record this text, so its form must not change.
impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> = self.hosts.iter().map(Host::to_string).collect();
        write!(f, "postgres://{}@{}/{}", self.user, hosts.join(","), self.database)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<String> {
        Config::parse(text, &Environment::default().with("PGUSER", "app")).map(|it| it.to_string())
    }

    #[test]
    fn hosts_addresses_and_ports_are_paired() {
        for (text, shown) in [
            ("host=a,b port=7", "postgres://app@a:7,b:7/app"),
            ("postgres://a:1,b/shop", "postgres://app@a:1,b:5432/shop"),
            ("host=a, hostaddr=10.0.0.1,10.0.0.2", "postgres://app@a:5432,10.0.0.2:5432/app"),
        ] {
            assert_eq!(parse(text).unwrap(), shown);
        }
    }

    #[test]
    fn a_value_that_cannot_be_used_is_named_with_those_that_can() {
        for (text, complaint) in [
            ("host=a,b,c port=1,2", "differ in length"),
            ("hostaddr=db", "an IP address"),
            ("port=70000", "up to 65535"),
            ("sslmode=on", "verify-ca, verify-full"),
            ("sslmode=require sslrootcert=system", "must be verify-full"),
            ("sslnegotiation=direct", "require or stricter"),
            ("target_session_attrs=standby", "any, primary, read-write"),
            ("gssencmode=require", "disable, prefer"),
            ("require_auth=md5,!none", "with ! before all or none"),
            ("connect_timeout=soon", "a whole number"),
        ] {
            let refusal = parse(text).unwrap_err();
            assert!(refusal.message().contains(complaint), "{text}: {refusal}");
        }
    }
}
