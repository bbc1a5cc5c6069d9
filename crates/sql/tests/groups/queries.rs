//! Random queries that mostly follow a group's constraints.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rowhouse_config::group::Design;

use crate::origin::{LINKS, TABLES, VALUES};
use crate::pick;

pub const VIEWS: [&str; 3] = ["b > 2", "s is not null and a <= 4", "n < 2 or a = 1"];

/// `#` is a table's alias.
const CONDITIONS: [&str; 12] = [
    "#.b > 2",
    "#.b >= 4",
    "#.b in (3, 5)",
    "#.b > 1",
    "#.s is not null and #.a < 4",
    "#.a is null",
    "#.s like 'x%'",
    "(#.n < 2 or #.a = 1)",
    "#.a <> #.b",
    "not #.n between 0 and 2",
    "#.s = 'x'",
    "#.n = 2.5",
];

pub fn random(rng: &mut StdRng, design: &Design) -> String {
    let (fill, mut from) = (&design.fills[0], String::new());
    let (first, entry) = match rng.random_ratio(3, 4) {
        true => (fill.table.short(), &*fill.column),
        false => (pick(rng, &TABLES), pick(rng, &LINKS)),
    };
    let (mut tables, mut conditions) =
        (vec![first], vec![format!("x0.{entry} = {}", rng.random_range(0..VALUES))]);
    for joined in 1..rng.random_range(1..5) {
        let earlier = rng.random_range(0..joined);
        let onward = design
            .constraints
            .iter()
            .filter(|it| it.from.table.short() == tables[earlier])
            .choose(rng);
        let (table, to, by) = match onward.filter(|_| rng.random_ratio(9, 10)) {
            Some(constraint) => {
                (constraint.to.table.short(), &*constraint.to.column, &*constraint.from.column)
            }
            None => (pick(rng, &TABLES), pick(rng, &LINKS), pick(rng, &LINKS)),
        };
        let mut on = format!("x{joined}.{to} = x{earlier}.{by}");
        if rng.random_ratio(1, 3) {
            on += &format!(
                " and {}",
                pick(rng, &CONDITIONS)
                    .replace('#', &format!("x{}", pick(rng, &[joined, joined, earlier])))
            );
        }
        match rng.random_range(0..6) {
            0 => {
                from += &format!(" cross join {table} x{joined}");
                conditions.push(on);
            }
            1 if joined == 1 => from += &format!(" right join {table} x1 on {on}"),
            2 | 3 => from += &format!(" left join {table} x{joined} on {on}"),
            _ => from += &format!(" join {table} as x{joined} on {on}"),
        }
        tables.push(table);
    }
    let alias = |rng: &mut StdRng| format!("x{}", rng.random_range(0..tables.len()));
    conditions.extend(
        (0..rng.random_range(0..2)).map(|_| pick(rng, &CONDITIONS).replace('#', &alias(rng))),
    );
    let [p, q] =
        [(); 2].map(|()| format!("{}.{}", alias(rng), pick(rng, &["id", "a", "b", "n", "s"])));
    let r = format!("{}.{}", alias(rng), pick(rng, &["a", "n"]));
    let (outputs, end) = match rng.random_range(0..7) {
        0 => ("*".to_owned(), String::new()),
        1 => (format!("distinct {p}, {q}"), pick(rng, &["", " order by 2 desc, 1"]).to_owned()),
        2 => {
            (format!("count(*), count({p}), min({q}), max({q}), sum({r}), avg({r})"), String::new())
        }
        3 => (
            format!("{p}, count(distinct {q}), sum({r} * 2 - x0.id)"),
            format!(" group by {p} having count(*) < 3"),
        ),
        4 => (
            format!("{p} as label, coalesce(sum({r}), 0) total"),
            " group by 1 order by total, label desc limit 2".to_owned(),
        ),
        5 => (
            format!("{p}, {q}, {r} / 2"),
            " order by 1 nulls last, 2, 3 limit 3 offset 1".to_owned(),
        ),
        _ => (format!("{p}, {q}"), String::new()),
    };
    format!("select {outputs} from {first} x0{from} where {}{end}", conditions.join(" and "))
}
