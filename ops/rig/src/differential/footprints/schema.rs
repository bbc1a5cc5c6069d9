//! Random tables, indexes, views and policies, and random writes to them.

use rand::RngExt;
use rand::rngs::StdRng;

use super::queries::{TABLES, Writer};
use super::{Domain, fill, pick};

/// The reader and its judge take these roles, to which policies apply.
pub const ROLES: &str =
    "create role member; create role reader in role member; create role judge in role member";

const ROWS: usize = 24;

/// The columns that can be written, but for `id`.
const WRITTEN: [&str; 10] = ["a", "b", "s", "n", "f", "t", "e", "ci", "big", "spare"];

const FUNCTIONS: &str = "
    create function fp.twice(int) returns int language sql immutable return $1 * 2;
    create function fp.a_of(wanted int) returns int language sql stable
        as 'select max(a) from fp.f0 where id = wanted';
    create function fp.with_b(int) returns setof int language sql
        begin atomic select id from fp.f1 where b = $1; end;
    create function fp.tenant() returns int language sql stable
        as $$ select current_setting('app.tenant')::int $$";

const POLICIES: [&str; 5] = [
    "b = current_setting('app.tenant')::int",
    "b is distinct from fp.tenant()",
    "f or a = nullif(current_setting('app.tenant', true), '')::int",
    "exists (select from fp.f0 o where o.id = TABLE.a and o.f)",
    "t is null or t < now()",
];

pub struct Schema {
    /// The statements that make it.
    pub statements: Vec<String>,
    pub views: Vec<String>,
}

impl Schema {
    pub fn random(rng: &mut StdRng) -> Self {
        let mut statements = vec!["drop schema if exists fp cascade; create schema fp".to_owned()];
        let collation = pick(rng, &["\"C\"", "\"default\"", "\"en-x-icu\""]);
        statements.extend(TABLES.map(|name| table(rng, name, collation)));
        statements.push(FUNCTIONS.to_owned());
        for name in TABLES[1..].iter().filter(|_| rng.random_ratio(1, 2)).collect::<Vec<_>>() {
            let policy = pick(rng, &POLICIES).replace("TABLE", name);
            statements.push(format!("alter table {name} enable row level security; create policy p on {name} using ({policy})"));
        }
        let mut views = Vec::new();
        while views.len() < 2 {
            let mut writer = Writer::new(rng, views.len());
            let (text, domains) = (writer.view(), writer.domains);
            let text = fill(&text, |at| domains[at].literal(&domains[at].value(rng)));
            let option = pick(rng, &["", "", "with (security_barrier)", "with (security_invoker)"]);
            statements.push(format!("create view fp.v{} {option} as {text}", views.len()));
            views.push(text);
        }
        statements.push(
            "grant usage on schema fp to member; grant select on all tables in schema fp to member"
                .into(),
        );
        for name in TABLES {
            statements.extend((0..ROWS).map(|_| insert(rng, name)));
        }
        statements.extend(rng.random_ratio(2, 3).then(|| format!("analyze {}", TABLES.join(", "))));
        Self { statements, views }
    }

    /// One statement, or now and then a transaction of several. It may well fail.
    pub fn write(rng: &mut StdRng) -> String {
        let (name, changed) = (pick(rng, &TABLES), pick(rng, &WRITTEN));
        let rows = format!("{} = {}", pick(rng, &["id", "id", "id", "a"]), Domain::Id.value(rng));
        match rng.random_range(0..100) {
            0 => format!(
                "truncate {name}; {}",
                (0..ROWS).map(|_| insert(rng, name) + ";").collect::<String>()
            ),
            1..10 => format!("{}; {}", Self::write(rng), Self::write(rng)),
            10..22 => format!("delete from {name} where {rows}"),
            22..45 => insert(rng, name),
            45..52 => format!("update {name} set id = {} where {rows}", rng.random_range(0..ROWS)),
            _ => format!("update {name} set {changed} = {} where {rows}", cell(rng, changed)),
        }
    }
}

fn table(rng: &mut StdRng, name: &str, collation: &str) -> String {
    let columns = format!(
        "id int not null, a int, b {}, s {} collate {collation}, n numeric(5, 2), f bool, t timestamptz, e mood, \
         ci text collate folded, big text, spare int",
        pick(rng, &["int", "smallint"]),
        pick(rng, &["text", "varchar(9)"]),
    );
    let generated = "g int generated always as (a + b) stored";
    let create = match rng.random_range(0..8) {
        0 => format!(
            "create table {name} ({columns}, g int); alter table {name} replica identity full"
        ),
        1 => format!(
            "create table {name} ({columns}, {generated}, unique (id));
             alter table {name} replica identity using index {}_id_key",
            &name["fp.".len()..]
        ),
        2 => format!(
            "create table {name} ({columns}, {generated}, primary key (id)) partition by range (id);
             create table {name}_low partition of {name} for values from (minvalue) to (6);
             create table {name}_rest partition of {name} default"
        ),
        3 => format!(
            "create table {name} ({columns}, g int, primary key (id)); alter table {name} replica identity full"
        ),
        _ => format!("create table {name} ({columns}, {generated}, primary key (id))"),
    };
    let index =
        pick(rng, &["(a)", "(a) where f", "(b, id) where s is not null", "(t)", "(lower(s))"]);
    format!(
        "{create}; alter table {name} alter big set storage external; create index on {name} {index}"
    )
}

fn insert(rng: &mut StdRng, name: &str) -> String {
    let (id, cells) = (rng.random_range(0..ROWS), WRITTEN.map(|column| cell(rng, column)));
    format!(
        "insert into {name} (id, {}) values ({id}, {}) on conflict do nothing",
        WRITTEN.join(", "),
        cells.join(", ")
    )
}

fn cell(rng: &mut StdRng, column: &str) -> String {
    let domain = match column {
        _ if rng.random_ratio(1, 7) => return "null".to_owned(),
        "big" => {
            return format!(
                "repeat('x', {}) || '{}'",
                pick(rng, &[1, 3000]),
                pick(rng, &["b", "z"])
            );
        }
        "s" | "ci" => Domain::Text,
        "n" => Domain::Numeric,
        "f" => Domain::Bool,
        "t" => Domain::Time,
        "e" => Domain::Mood,
        _ => Domain::Id,
    };
    domain.literal(&domain.value(rng))
}
