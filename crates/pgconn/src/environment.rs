//! Where libpq looks for what a connection string leaves out: a service file, the `PG*` variables
//! and a password file.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use nix::unistd::{Uid, User};
use rowhouse_config::toml_file;
use rowhouse_types::{Result, error};

use crate::conninfo::Parameters;

/// Every parameter that is known, with the variable that gives its default.
const PARAMETERS: [(&str, &str); 43] = [
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("client_encoding", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("fallback_application_name", ""),
    ("gssdelegation", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("gsslib", ""),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("keepalives", ""),
    ("keepalives_count", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    // This is tokio-postgres's name for `keepalives_count`.
    ("keepalives_retries", ""),
    ("krbsrvname", ""),
    ("load_balance_hosts", ""),
    ("max_protocol_version", ""),
    ("min_protocol_version", ""),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("requiressl", "PGREQUIRESSL"),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcompression", ""),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("tcp_user_timeout", ""),
    ("user", "PGUSER"),
];

/// Where Debian's libpq looks for the system's service file.
const SYSTEM_FOLDER: &str = "/etc/postgresql-common";

/// A process's variables.
#[derive(Clone, Default)]
pub struct Environment(BTreeMap<String, String>);

impl Environment {
    /// Those of this process.
    pub fn current() -> Self {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        };
        Self(std::env::vars_os().filter_map(text).collect())
    }

    /// The same, with one more variable.
    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.0.insert(name.to_owned(), value.to_owned());
        self
    }

    /// Adds the service's parameters, and then the variables', wherever none is given yet.
    pub(crate) fn complete(&self, mut parameters: Parameters) -> Result<Parameters> {
        parameters.keys().try_for_each(|key| check_key(key, "the origin"))?;
        if let Some(name) = parameters.get("service").map(String::as_str).or(self.get("PGSERVICE"))
        {
            for (key, value) in self.service(name)? {
                parameters.entry(key).or_insert(value);
            }
        }
        for (key, variable) in PARAMETERS {
            if let Some(value) = self.get(variable) {
                parameters.entry(key.to_owned()).or_insert_with(|| value.to_owned());
            }
        }
        parameters.retain(|_, value| !value.is_empty());
        Ok(parameters)
    }

    /// A file in the user's home folder.
    pub(crate) fn in_home(&self, path: &str) -> Option<PathBuf> {
        let home = self.get("HOME").map(PathBuf::from).or_else(|| Some(own_user()?.dir))?;
        Some(home.join(path))
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    fn service(&self, name: &str) -> Result<Parameters> {
        let own = match self.get("PGSERVICEFILE") {
            Some(file) => Some(file.into()),
            None => self.in_home(".pg_service.conf").filter(|file| file.exists()),
        };
        let shared = Path::new(self.get("PGSYSCONFDIR").unwrap_or(SYSTEM_FOLDER));
        let shared = Some(shared.join("pg_service.conf")).filter(|file| file.exists());
        for file in own.iter().chain(&shared) {
            if let Some(parameters) = find_service(file, name)? {
                return Ok(parameters);
            }
        }
        Err(error!(
            Invalid,
            "no service file has a section [{name}]; add one to ~/.pg_service.conf, or name the \
             file in PGSERVICEFILE"
        ))
    }
}

/// The user whom this process runs as.
pub(crate) fn own_user() -> Option<User> {
    User::from_uid(Uid::effective()).ok().flatten()
}

fn check_key(key: &str, place: &str) -> Result<()> {
    match key {
        _ if PARAMETERS.iter().any(|(known, _)| *known == key) => Ok(()),
        "sslpassword" => Err(error!(
            Invalid,
            "{place} has sslpassword, but Rowhouse cannot read an encrypted key; decrypt the key \
             with `openssl pkey`, and remove sslpassword"
        )),
        _ => {
            // Anything that does not look like a name may be a piece of a password.
            let is_name = key.bytes().all(|it| it.is_ascii_alphabetic() || it == b'_');
            let key = if is_name { key } else { "with an odd name" };
            Err(error!(Invalid, "{place} has an unknown parameter {key}; remove or correct it"))
        }
    }
}

fn find_service(file: &Path, name: &str) -> Result<Option<Parameters>> {
    let text = toml_file::read(file)?.replace("\r\n", "\n");
    let mut lines = (1..).zip(text.split(['\n', '\r']).map(str::trim));
    let header = format!("[{name}]");
    if !lines.any(|(_, line)| line.starts_with(&header)) {
        return Ok(None);
    }
    let mut parameters = Parameters::new();
    for (number, line) in lines.take_while(|(_, line)| !line.starts_with('[')) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let place = format!("{}, line {number},", file.display());
        let (key, value) = line
            .split_once('=')
            .ok_or_else(|| error!(Invalid, "{place} has no =; write key=value"))?;
        check_key(key.trim_end(), &place)?;
        parameters.entry(key.trim_end().to_owned()).or_insert_with(|| value.trim_start().into());
    }
    Ok(Some(parameters))
}

/// The password on the first line whose host, port, database and user fit. The file is read anew
/// each time, so that a password can be changed while a node runs.
pub(crate) fn find_password(file: &Path, wanted: [&str; 4]) -> Result<Option<String>> {
    let Ok(metadata) = file.metadata() else { return Ok(None) };
    if metadata.is_file() && metadata.permissions().mode() & 0o077 != 0 {
        let file = file.display();
        return Err(error!(
            Denied,
            "others can read the password file {file}; run chmod 600 {file}"
        ));
    }
    let password = |line: &str| {
        let mut rest = line;
        for wanted in wanted {
            let is_any = rest.starts_with("*:");
            let (field, after) = take_field(rest);
            rest = after.filter(|_| is_any || field == wanted)?;
        }
        Some(take_field(rest).0)
    };
    let text = toml_file::read(file)?;
    Ok(text.split(['\n', '\r']).filter(|line| !line.starts_with('#')).find_map(password))
}

/// The text up to the first colon that has no backslash before it, and what follows that colon.
fn take_field(text: &str) -> (String, Option<&str>) {
    let (mut field, mut characters) = (String::new(), text.chars());
    while let Some(character) = characters.next() {
        match character {
            ':' => return (field, Some(characters.as_str())),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    (field, None)
}

#[cfg(test)]
mod tests {
    use tempfile::NamedTempFile;

    use super::*;
    use crate::conninfo;

    fn file(text: &str) -> NamedTempFile {
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        file
    }

    #[test]
    fn the_string_outranks_the_service_which_outranks_the_variables() {
        let services =
            file("\u{feff}[a]\r\nport=9\r\n[b]\r\n# x\r\nhost=s\r\nuser = s\r\n[c]\r\nbad");
        let environment = Environment::default()
            .with("PGSERVICEFILE", services.path().to_str().unwrap())
            .with("PGUSER", "variable")
            .with("PGPORT", "7");
        let complete = |text| environment.complete(conninfo::parse(text).unwrap());
        let found = complete("service=b host=string").unwrap();
        assert_eq!(["host", "user", "port"].map(|key| &*found[key]), ["string", "s", "7"]);
        for (text, complaint) in [
            ("service=c", "line 8, has no ="),
            ("service=d", "no service file has a section [d]"),
            ("sslmod=require", "unknown parameter sslmod"),
        ] {
            let refusal = complete(text).unwrap_err();
            assert!(refusal.message().contains(complaint), "{refusal}");
        }
    }

    #[test]
    fn a_password_is_that_of_the_first_line_that_fits() {
        let passwords =
            file("#db:*:*:a:no\ndb:1:*:a:one\\:\\\\\r\n\\:\\:1:*:*:a:two:x\n*:*:*:a:any\n");
        let find = |host, port, user| find_password(passwords.path(), [host, port, "shop", user]);
        assert_eq!(find("db", "1", "a"), Ok(Some(r"one:\".into())));
        assert_eq!(find("::1", "1", "a"), Ok(Some("two".into())));
        assert_eq!(find("db", "2", "a"), Ok(Some("any".into())));
        assert_eq!(find("db", "1", "b"), Ok(None));
        std::fs::set_permissions(&passwords, PermissionsExt::from_mode(0o644)).unwrap();
        assert!(find("db", "1", "a").unwrap_err().message().contains("chmod 600"));
    }
}
