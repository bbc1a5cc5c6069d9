//! Tokens and certificates: the flags that give them, and the commands that make them.

use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use rowhouse_client::{Config, TokenConfig};
use rowhouse_config::toml_file;
use rowhouse_runtime::tls;
use rowhouse_runtime::token::{Token, Tokens};

const AUTHORITY_KEY: &str = "ca.key";
const DAY: Duration = Duration::from_secs(86_400);
const AUTHORITY_DAYS: u32 = 20 * 365;
/// Some browsers refuse a certificate that lasts longer.
const CERTIFICATE_DAYS: u32 = 820;

#[derive(clap::Args)]
pub struct Credentials {
    /// A file with the token, which a node reads again when it changes [default: the variable ROWHOUSE_TOKEN]
    #[arg(long, env = "ROWHOUSE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// Use TLS, with a folder that `rowhouse certificates` has made
    #[arg(long, env = "ROWHOUSE_TLS", value_name = "DIR")]
    pub tls: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct NewToken {
    /// Make a token with fewer rights, and print its entry for the config under this name
    name: Option<String>,

    /// It may only read
    #[arg(long, requires = "name")]
    read_only: bool,

    /// It may use only these tables, with commas between them
    #[arg(long, requires = "name", value_name = "TABLE", value_delimiter = ',')]
    tables: Option<Vec<String>>,
}

#[derive(clap::Args)]
pub struct Certificates {
    /// Where to put them. If it has an authority already, that signs new ones
    folder: PathBuf,

    /// The names and addresses by which SQL clients and browsers reach the nodes
    hosts: Vec<String>,
}

impl Credentials {
    /// The token that a command shows. It is the first, so that a node's own file will do.
    pub fn token(&self) -> rowhouse_client::Result<Option<String>> {
        let tokens = Tokens::new(&self.tokens()?.unwrap_or_default())?;
        Ok(tokens.first().map(|token| token.expose().to_owned()))
    }

    /// The token's file, unless it is one that can be read only once, such as a pipe.
    pub fn lasting_token_file(&self) -> Option<PathBuf> {
        self.token_file.clone().filter(|file| file.is_file())
    }

    /// The tokens, one on each line. No flag takes a token itself, since other users can see a process's
    /// arguments.
    pub fn tokens(&self) -> rowhouse_client::Result<Option<String>> {
        match &self.token_file {
            Some(file) => toml_file::read(file).map(Some),
            None => {
                Ok(std::env::var_os("ROWHOUSE_TOKEN").map(|it| it.to_string_lossy().into_owned()))
            }
        }
    }
}

/// The token goes to standard output, alone.
pub fn token(NewToken { name, read_only, tables }: NewToken) -> Result<()> {
    let token =
        Token::new(&hex::encode(rand::random::<[u8; 32]>()))?.context("a token cannot be empty")?;
    if let Some(name) = name {
        let (mut config, mut rights) = (Config::default(), TokenConfig::default());
        (rights.sha256, rights.read_only, rights.tables) = (token.sha256(), read_only, tables);
        config.tokens.insert(name, rights);
        let toml = Config::parse(&config.to_toml())?.to_toml();
        writeln!(
            std::io::stderr(),
            "# Add this to the config, and run rowhouse apply:\n{}",
            &toml[toml.find("[tokens").unwrap_or_default()..]
        )?;
    }
    Ok(writeln!(std::io::stdout(), "{}", token.expose())?)
}

pub fn certificates(Certificates { folder, hosts }: Certificates) -> Result<()> {
    let is_host = |host: &&String| {
        !host.is_empty()
            && host.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._*".contains(&it))
            || host.parse::<std::net::IpAddr>().is_ok()
    };
    if let Some(wrong) = hosts.iter().find(|host| !is_host(host)) {
        anyhow::bail!(
            "{wrong:?} is not a host; give each name or IP address as a word of its own, with no port"
        );
    }
    let (authority, issuer) = authority(&folder)?;
    let own = [tls::NODE_NAME, "localhost", "127.0.0.1", "::1"].map(str::to_owned);
    for (role, names, uses) in [
        ("node", [&own[..], &hosts].concat(), vec![ServerAuth, ClientAuth]),
        ("client", Vec::new(), vec![ClientAuth]),
    ] {
        let (mut params, key) =
            (params(&format!("Rowhouse {role}"), names, CERTIFICATE_DAYS)?, KeyPair::generate()?);
        (params.extended_key_usages, params.use_authority_key_identifier_extension) = (uses, true);
        let certificate = params.signed_by(&key, &issuer)?.pem();
        for (name, text) in [
            (tls::AUTHORITY, &authority),
            (tls::CERTIFICATE, &certificate),
            (tls::KEY, &key.serialize_pem()),
        ] {
            write_private(&folder.join(role).join(name), text)?;
        }
    }
    let folder = folder.components().as_path().display();
    Ok(writeln!(
        std::io::stdout(),
        "{folder}/node    copy to every node, for --tls\n\
         {folder}/client  copy to clients, for --tls; without --mutual-tls they need only ca.crt\n\
         {folder}/ca.key  keep it off the nodes, and run this again within {CERTIFICATE_DAYS} days to renew"
    )?)
}

/// The folder's authority, which is made if it has none.
fn authority(folder: &Path) -> Result<(String, Issuer<'static, KeyPair>)> {
    let (certificate, key) = (folder.join(tls::AUTHORITY), folder.join(AUTHORITY_KEY));
    let mut params = params("Rowhouse cluster", Vec::new(), AUTHORITY_DAYS)?;
    (params.is_ca, params.key_usages) =
        (IsCa::Ca(BasicConstraints::Constrained(0)), vec![KeyUsagePurpose::KeyCertSign]);
    if !key.exists() {
        let is_unused = !certificate.exists() && !folder.join("node").exists();
        ensure!(
            is_unused,
            "{} has certificates but no {AUTHORITY_KEY}; put that back, or give an empty folder",
            folder.display()
        );
        let pair = KeyPair::generate()?;
        write_private(&certificate, &params.self_signed(&pair)?.pem())?;
        write_private(&key, &pair.serialize_pem())?;
    }
    let pair = KeyPair::from_pem(&toml_file::read(&key)?)
        .ok()
        .with_context(|| format!("{} holds no key", key.display()))?;
    Ok((toml_file::read(&certificate)?, Issuer::new(params, pair)))
}

/// It is valid from yesterday, since clocks differ.
fn params(subject: &str, names: Vec<String>, days: u32) -> Result<CertificateParams> {
    #[allow(clippy::disallowed_methods, reason = "certificates are dated by the wall clock")]
    let (mut params, now) = (CertificateParams::new(names)?, SystemTime::now());
    (params.not_before, params.not_after) = ((now - DAY).into(), (now + days * DAY).into());
    params.distinguished_name.push(DnType::CommonName, subject);
    Ok(params)
}

fn write_private(path: &Path, text: &str) -> Result<()> {
    let write = || {
        DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
        File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(path)?
            .write_all(text.as_bytes())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
