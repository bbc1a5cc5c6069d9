//! Each connection string is tried with `psql` too, so libpq itself says what must happen.

use std::os::unix::fs::PermissionsExt;

use rowhouse_pgconn::{Config, Connector, Environment};
use rowhouse_scratch::{Certificates, Postgres, free_ports, program};
use rowhouse_types::ErrorKind;

const WHO: &str = "select concat_ws(' ', current_user, case when ssl then 'tls' else 'plain' end) \
    from pg_stat_ssl where pid = pg_backend_pid()";

struct Trial {
    server: Postgres,
    files: Certificates,
    variables: Vec<(&'static str, String)>,
}

impl Trial {
    async fn new(settings: &str, sql: &str) -> Self {
        let (server, files) = (Postgres::start_with(settings), Certificates::default());
        server.connect().await.batch_execute(sql).await.unwrap();
        let variables = vec![("HOME", files.path(""))];
        Self { server, files, variables }
    }

    /// Who Rowhouse logs in as and how, or else its error. In the text, `PORT` is the server's port and
    /// `~/` is the folder of the certificates.
    async fn outcome(&self, text: &str) -> (String, Result<String, rowhouse_types::Error>) {
        let text = text
            .replace("PORT", &self.server.port().to_string())
            .replace("~/", &self.files.path(""));
        let environment = self
            .variables
            .iter()
            .fold(Environment::default(), |all, (name, value)| all.with(name, value));
        let ask = async {
            let connector = Connector::new(Config::parse(&text, &environment)?);
            let (client, driver) = connector.log_in(&[]).await?.into_client().await?;
            tokio::spawn(driver);
            Ok(client.query_one(WHO, &[]).await.unwrap().get(0))
        };
        let outcome = ask.await;
        (text, outcome)
    }

    /// `expected` is the role and the kind of connection, or else words of the error.
    async fn check(&self, text: &str, expected: &str) {
        let (text, outcome) = self.outcome(text).await;
        let libpq = program("psql")
            .args(["-XAtwc", WHO, &text])
            .envs(self.variables.clone())
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&[libpq.stdout, libpq.stderr].concat()).into_owned();
        match outcome {
            Ok(who) => assert_eq!((&*who, said.trim()), (expected, expected), "{text}"),
            Err(error) => assert!(
                error.message().contains(expected) && !libpq.status.success(),
                "{text}: {error}, and psql says {said}"
            ),
        }
    }

    async fn check_all(&self, start: &str, cases: &[(&str, &str)]) {
        for (more, expected) in cases {
            self.check(
                &format!("host=127.0.0.1 port=PORT dbname=postgres {start} {more}"),
                expected,
            )
            .await;
        }
    }
}

#[tokio::test]
async fn each_sslmode_gives_the_connection_that_libpq_gets() {
    let trial =
        Trial::new("", "create role tls login; create role plain login; create role any_ login")
            .await;
    trial
        .check_all("user=any_", &[("", "any_ plain"), ("sslmode=require", "does not offer TLS")])
        .await;
    trial.files.issue("db", "x", "root", &["subjectAltName=IP:127.0.0.1,DNS:*.db.test"]);
    trial.files.self_signed("other", "other");
    trial.server.use_tls(&trial.files, "db");
    trial.server.add_rule("hostnossl all tls all reject\nhostssl all plain all reject");
    let cases = [
        ("user=any_", "any_ tls"),
        ("user=any_ sslmode=allow", "any_ plain"),
        ("user=any_ ssl_max_protocol_version=TLSv1.2", "any_ tls"),
        ("user=tls sslmode=allow", "tls tls"),
        ("user=tls sslmode=disable", "pg_hba.conf"),
        ("user=plain sslmode=prefer", "plain plain"),
        ("user=plain sslmode=require", "pg_hba.conf"),
        ("user=any_ sslmode=prefer sslrootcert=~/other.crt", "any_ plain"),
        ("user=tls sslmode=require", "tls tls"),
        ("user=tls sslmode=require sslrootcert=~/other.crt", "not signed by a trusted authority"),
        ("user=tls sslmode=verify-ca", "no root certificate"),
        ("user=tls sslmode=verify-full sslrootcert=~/root.crt", "tls tls"),
    ];
    trial.check_all("", &cases).await;
    let by_name = [
        ("host=one.db.test sslmode=verify-full", "tls tls"),
        ("host=x sslmode=verify-full", "and not for x"),
        ("host=x sslmode=verify-ca", "tls tls"),
    ];
    trial.check_all("user=tls hostaddr=127.0.0.1 sslrootcert=~/root.crt", &by_name).await;

    let (_, public) = trial.outcome("host=127.0.0.1 port=PORT user=tls sslrootcert=system").await;
    assert!(public.unwrap_err().message().contains("not signed by a trusted authority"));
}

#[tokio::test]
async fn the_certificates_that_the_manual_describes_are_verified_as_libpq_does() {
    let trial = Trial::new("", "").await;
    let files = &trial.files;
    files.self_signed("own", "db.test");
    files.issue("bare", "db.test", "root", &[]);
    files.issue("middle", "middle", "root", &["basicConstraints=critical,CA:TRUE"]);
    files.issue("deep", "db.test", "middle", &[]);
    files.issue("forged", "db.test", "bare", &[]);
    files.issue("named", "db.test", "root", &["subjectAltName=DNS:other.test"]);
    files.issue(
        "client",
        "db.test",
        "root",
        &["basicConstraints=CA:TRUE", "extendedKeyUsage=clientAuth"],
    );
    for (name, root, expected) in [
        ("own", "own", "postgres tls"),
        ("own", "root", "not signed"),
        ("bare", "root", "postgres tls"),
        ("bare", "own", "not signed"),
        ("deep", "root", "postgres tls"),
        ("forged", "root", "certificate"),
        ("named", "root", "and not for db.test"),
        ("client", "root", "InvalidPurpose"),
    ] {
        trial.server.use_tls(files, name);
        let start = format!(
            "user=postgres host=db.test hostaddr=127.0.0.1 sslmode=verify-full sslrootcert=~/{root}.crt"
        );
        trial
            .check_all(&start, &[("", expected), ("ssl_max_protocol_version=TLSv1.2", expected)])
            .await;
    }
}

#[tokio::test]
async fn a_role_logs_in_by_a_password_from_any_source_or_by_a_certificate() {
    let sql = "create role ann login password '\u{fb01}ve\u{a0}words'; create role bob login";
    let mut trial = Trial::new("", sql).await;
    trial.files.issue("db", "x", "root", &["subjectAltName=IP:127.0.0.1"]);
    trial.files.issue("bob", "bob", "root", &[]);
    trial.server.use_tls(&trial.files, "db");
    trial.server.add_rule("host all ann all scram-sha-256\nhostssl all bob all cert");
    let passwords = trial.files.path(".pgpass");
    std::fs::write(trial.files.path("passwords"), "127.0.0.1:*:postgres:ann:five words\n").unwrap();
    std::fs::set_permissions(trial.files.path("passwords"), PermissionsExt::from_mode(0o600))
        .unwrap();
    let cases = [
        ("user=ann", "asks for a password"),
        ("user=ann password=wrong", "password authentication failed"),
        ("user=ann password='\u{fb01}ve\u{a0}words' channel_binding=require", "ann tls"),
        ("user=ann passfile=~/passwords channel_binding=disable", "ann tls"),
        ("user=ann passfile=~/passwords sslmode=disable", "ann plain"),
        (
            "user=ann passfile=~/passwords sslmode=disable channel_binding=require",
            "cannot be bound",
        ),
        ("user=postgres channel_binding=require", "cannot be bound"),
        ("user=bob sslmode=require", "valid client certificate"),
        ("user=bob sslcert=~/bob.crt sslkey=~/bob.key", "bob tls"),
        ("user=bob sslmode=require sslcert=~/bob.crt sslkey=~/db.key", "is not the key of"),
    ];
    trial.check_all("", &cases).await;

    std::fs::rename(trial.files.path("passwords"), passwords).unwrap();
    let service = format!("[shop]\nhost=127.0.0.1\nport={}\n", trial.server.port());
    std::fs::write(trial.files.path(".pg_service.conf"), service).unwrap();
    trial.variables.extend([("PGUSER", "ann".into()), ("PGSERVICE", "shop".into())]);
    trial.check("postgres:///postgres", "ann tls").await;
    let (_, weaker) =
        trial.outcome("dbname=postgres user=postgres require_auth=scram-sha-256").await;
    assert!(weaker.unwrap_err().message().contains("require_auth rules out"));
}

#[tokio::test]
async fn of_several_hosts_the_primary_is_found_and_a_standby_is_never_taken() {
    let trial = Trial::new("", "").await;
    let (standby, nobody) = (trial.server.standby(free_ports(1)), free_ports(1));
    let hosts =
        |ports: String| format!("host=127.0.0.1,127.0.0.1,127.0.0.1 port={ports} user=postgres");
    trial
        .check(
            &hosts(format!("{nobody},{},PORT target_session_attrs=read-write", standby.port())),
            "postgres plain",
        )
        .await;

    let (_, refusal) = trial.outcome(&hosts(format!("{nobody},{0},{0}", standby.port()))).await;
    let refusal = refusal.unwrap_err();
    assert!(
        refusal.kind() == ErrorKind::Unavailable && refusal.message().contains("a standby"),
        "{refusal}"
    );
}
