//! The types that random tables are made of, and values for them: plain, extreme and ill-spelled.

use rand::RngExt;
use rand::rngs::StdRng;

use super::pick;

pub const SETUP: &str = "
    create extension citext;
    create type mood as enum ('sad', 'ok', 'glad');
    create domain small as int check (value < 1000000);";

pub const COLLATIONS: &str =
    "create collation folded (provider = icu, locale = 'und-u-ks-level2', deterministic = false)";

/// For a server that was built without ICU, as conda-forge's version 16 is.
pub const STAND_IN_COLLATIONS: &str = r#"
    create collation folded from "POSIX";
    create collation pg_catalog."und-x-icu" from "POSIX";
    create collation pg_catalog."en-x-icu" from "POSIX""#;

pub struct Type {
    /// As a column is declared.
    pub declared: &'static str,
    /// As a value is cast.
    pub name: &'static str,
    /// Zero for one that a client would leave to the server.
    pub oid: u32,
    /// With `|` between them. The first four are distinct and fit a key.
    values: &'static str,
}

const fn of(declared: &'static str, name: &'static str, oid: u32, values: &'static str) -> Type {
    Type { declared, name, oid, values }
}

const WORDS: &str = "a|b|ab|é|B|a | a||it's|Z|a\\b|NULL|x,y|{|ß|10|9";
const NUMBERS: &str = "1|2.5|-3|0|1.0|1.500|-0.00|10000|0.0001|12345678.9|NaN|1e3|.5|007";
const FLOATS: &str =
    "1|2.5|-3|0|-0|0.1|1e15|1e23|123456789|1e-5|0.0001|NaN|Infinity|-Infinity|1e-30|100000|1000000";
const INSTANTS: &str = "2024-05-01 10:00:00|2024-05-01 10:00:00.5|1999-12-31 23:59:59.999999|2024-11-03 01:30:00\
    |2024-05-01 10:00:00+00|2024-05-01T15:30:00+05:30|2024-05-01|0001-01-01 00:00:00|infinity|0044-03-15 12:00:00 BC\
    |12345-01-01 00:00:00|2024-05-01 24:00:00|01/02/2024|1900-01-01 00:00:00Z";

/// A key is made of those before [`KEY_TYPES`]. Those before [`SORTED_TYPES`] can be compared.
pub const TYPES: &[Type] = &[
    of("int", "int4", 23, "1|2|3|-4|0|2147483647|-2147483648|+2| 3|2147483648|1.0"),
    of("int", "integer", 23, "1|2|3|4|5"),
    of("smallint", "int2", 21, "1|2|3|-4|32767|-32768|32768"),
    of("bigint", "bigint", 20, "1|2|3|-4|9223372036854775807|-9223372036854775808|3000000000"),
    of("text", "text", 25, WORDS),
    of("varchar(6)", "varchar", 1043, WORDS),
    of("char(4)", "bpchar", 1042, WORDS),
    of("text collate \"und-x-icu\"", "text", 25, WORDS),
    of("numeric", "numeric", 1700, NUMBERS),
    of("numeric(12,2)", "numeric", 1700, NUMBERS),
    of(
        "uuid",
        "uuid",
        2950,
        "00000000-0000-0000-0000-000000000001|ffffffff-0000-0000-0000-000000000001\
        |A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11|10000000000000000000000000000002|{a0eebc99-9c0b4ef8-bb6d6bb9-bd380a11}",
    ),
    of("bytea", "bytea", 17, "\\x00|\\xff01|\\x|\\x5c|abc|\\xFF01"),
    of(
        "date",
        "date",
        1082,
        "2024-05-01|2024-02-29|1999-12-31|0001-01-01|infinity|0044-03-15 BC|12345-01-01|01/02/2024|2023-02-29",
    ),
    of("timestamp", "timestamp", 1114, INSTANTS),
    of("timestamptz", "timestamptz", 1184, INSTANTS),
    of("small", "int", 0, "1|2|3|4|999999|1000000"),
    of("citext", "citext", 0, WORDS),
    of("text collate folded", "text", 25, WORDS),
    of("bool", "bool", 16, "t|f|true|false|yes|0"),
    of("real", "float4", 700, FLOATS),
    of("float8", "float8", 701, FLOATS),
    of("time", "time", 1083, "10:00:00|23:59:59.5|00:00:00|24:00:00|9:30"),
    of("interval", "interval", 1186, "1 day|24:00:00|1 mon -2 days|0|1 year 3 seconds"),
    of("mood", "mood", 0, "sad|ok|glad|sad|angry"),
    of("jsonb", "jsonb", 3802, "{\"b\": 1, \"a\": [1.50]}|null|\"é\"|[]"),
    of("inet", "inet", 869, "10.0.0.1|10.0.0.0/8|::1|10.0.0.1/32"),
    of("int[]", "int[]", 1007, "{1,2}|{}|{NULL}|{{1},{2}}|[0:0]={7}"),
    of("text[]", "text[]", 1009, "{a,\"b c\"}|{}|{NULL,\"NULL\"}|{é}"),
    of("money", "money", 790, "1|-2.50|0|1000000"),
    of("json", "json", 114, "{\"b\":1,  \"a\":2}|null|[1e3]|\"x\""),
];
/// Those that a cache group can link by.
pub const LINK_TYPES: [usize; 9] = [0, 1, 1, 2, 4, 5, 6, 9, 10];
pub const KEY_TYPES: usize = 18;
pub const SORTED_TYPES: usize = TYPES.len() - 1;

impl Type {
    /// Mostly one of the first few, so that queries find rows.
    pub fn value(&self, rng: &mut StdRng) -> String {
        let values: Vec<_> = self.values.split('|').collect();
        match (rng.random_range(0..10), self.name) {
            (0..2, "float8") => {
                format!("{:e}", rng.random_range(-1.0..1.0) * 2_f64.powi(rng.random_range(-40..70)))
            }
            (2, "float8") => {
                (rng.random::<u32>() as f64 * 2_f64.powi(rng.random_range(-30..20))).to_string()
            }
            (0..3, "float4") => {
                format!("{:e}", rng.random_range(-1.0..1.0) * 2_f32.powi(rng.random_range(-30..60)))
            }
            (0..2, "numeric") => format!(
                "{:.*}",
                rng.random_range(0..9),
                rng.random_range(-1.0..1.0) * 10_f64.powi(rng.random_range(-6..9))
            ),
            (0..7, _) => pick(rng, &values[..4]).to_owned(),
            _ => pick(rng, &values).to_owned(),
        }
    }
}

pub fn literal(value: &str) -> String {
    format!("'{}'", value.replace('\'', "''"))
}
