//! Rounds that try footprints: small tables whose rows link to each other, and queries of every kind
//! that PostgreSQL answers and Rowhouse keeps.
//!
//! Every table, view and subquery has the columns in [`COLUMNS`], so any can stand for another. Their
//! values are few, so that most writes bear on some query. No answer depends on the plan.

mod queries;
mod schema;

use rand::RngExt;
use rand::rngs::StdRng;
use rowhouse_sql::wire::Frame;

use self::queries::Writer;
pub use self::schema::{ROLES, Schema};
use super::pick;
use super::queries::Query;
use super::types::literal;
use crate::wire::{bare, bind, parse, portal};

const COLUMNS: [&str; 8] = ["id", "a", "b", "s", "n", "f", "t", "e"];

/// Stands in a query's text for each of its values.
const HOLE: char = '¤';

/// How many lists of values each query is run with.
const VARIANTS: usize = 2;

/// What a value is drawn from.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Domain {
    Id,
    Ids,
    /// A `LIMIT` or an `OFFSET`.
    Amount,
    Text,
    Pattern,
    Numeric,
    Bool,
    Mood,
    Time,
    /// A time that is new at each execution, as if from the caller's clock.
    Clock,
}

/// A query, with the values that it is run with.
pub struct Template {
    text: String,
    domains: Vec<Domain>,
    variants: Vec<Vec<String>>,
    has_parameters: bool,
}

impl Domain {
    fn value(self, rng: &mut StdRng) -> String {
        match self {
            Self::Id => rng.random_range(-1..12).to_string(),
            Self::Ids => {
                let ids = (0..rng.random_range(0..4))
                    .map(|_| pick(rng, &["1", "2", "3", "5", "8", "NULL"]));
                format!("{{{}}}", ids.collect::<Vec<_>>().join(","))
            }
            Self::Amount => rng.random_range(0..5).to_string(),
            Self::Text => {
                pick(rng, &["ab", "Ab", "AB", "b", "ba", "é", "É", "\u{212a}", "k", "", "a%"])
                    .to_owned()
            }
            Self::Pattern => {
                pick(rng, &["a%", "%b", "%B%", "_", "_b", "%", "k", "é", "a\\%", "%z"]).to_owned()
            }
            Self::Numeric => pick(rng, &["0", "1", "1.5", "2.00", "3.25", "7"]).to_owned(),
            Self::Bool => pick(rng, &["true", "false"]).to_owned(),
            Self::Mood => pick(rng, &["sad", "ok", "glad"]).to_owned(),
            // These are never near the present, which would pass them between the two answers.
            Self::Time => match rng.random_range(0..12) {
                0 => "infinity".to_owned(),
                1..6 => format!("2001-01-0{} 00:00:00+00", rng.random_range(1..4)),
                _ => format!("2090-01-01 00:0{}:00+00", rng.random_range(1..4)),
            },
            Self::Clock => {
                let minute = pick(rng, &[1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 2, 3]);
                let micros =
                    if rng.random_ratio(1, 20) { 0 } else { rng.random_range(0..1_000_000) };
                format!("2090-01-01 00:0{minute}:00.{micros:06}+00")
            }
        }
    }

    fn literal(self, value: &str) -> String {
        match self {
            Self::Id | Self::Amount | Self::Numeric | Self::Bool => value.to_owned(),
            _ => literal(value),
        }
    }
}

impl Template {
    pub fn random(rng: &mut StdRng, schema: &Schema) -> Self {
        let mut writer = Writer::new(rng, schema.views.len());
        let (text, domains) = (writer.query(), writer.domains);
        let variants =
            (0..VARIANTS).map(|_| domains.iter().map(|it| it.value(rng)).collect()).collect();
        Self { text, domains, variants, has_parameters: rng.random() }
    }

    pub fn execution(&self, rng: &mut StdRng) -> Query {
        let mut values = pick(rng, &self.variants);
        for (value, domain) in
            values.iter_mut().zip(&self.domains).filter(|(_, it)| **it == Domain::Clock)
        {
            *value = domain.value(rng);
        }
        let frames = if self.has_parameters {
            let text = fill(&self.text, |at| format!("${}", at + 1));
            let types: Vec<_> = self
                .domains
                .iter()
                .map(|it| if *it == Domain::Numeric { 1700 } else { 0 })
                .collect();
            let values: Vec<_> = values.iter().map(String::as_str).collect();
            [&[parse("", &text, &types)][..], &portal(&bind("", &values)), &[bare(b'S')]].concat()
        } else {
            vec![Frame::query(&fill(&self.text, |at| self.domains[at].literal(&values[at])))]
        };
        Query { preparation: Vec::new(), frames, is_ordered: false }
    }
}

/// Each hole has its number in it, since the parts of a text are not made in the order that they stand in.
fn fill(text: &str, mut value: impl FnMut(usize) -> String) -> String {
    let part = |(place, part): (usize, &str)| match place % 2 {
        0 => part.to_owned(),
        _ => value(part.parse().unwrap()),
    };
    text.split(HOLE).enumerate().map(part).collect()
}
