//! Rowhouse as a guest of a production database, in which its role is no superuser.

mod availability;
mod logins;
mod migrations;
mod neighbours;
mod poolers;
mod probes;
mod reach;
mod redefinitions;
mod stopping;

use rowhouse_rig::text;
use rowhouse_scratch::program;

/// `guest` has all that a host would give, and owns `item`.
const GUEST: &str = "
    create role guest login replication password 'guest-secret';
    grant create on database postgres to guest; grant create on schema public to guest;
    create table item (id int primary key, v text); insert into item values (1, 'a'), (2, 'b');
    alter table item owner to guest;";

const ONE: &str = "select v from item where id = 1";

/// Whether the publication has a table.
fn is_published(table: &str) -> String {
    format!(
        "select exists (select from pg_publication_tables where pubname = 'rowhouse' and tablename = '{table}')"
    )
}

/// What `psql` prints for some statements, errors included.
fn psql(port: u16, options: &str, statements: &[&str]) -> String {
    let mut command = program("psql");
    command.args(["-XAtwq", &format!("host=127.0.0.1 port={port} dbname=postgres {options}")]);
    let output = command.args(statements.iter().flat_map(|sql| ["-c", sql])).output().unwrap();
    text(&[output.stdout, output.stderr].concat()).trim().to_owned()
}
