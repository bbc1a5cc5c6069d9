//! Random cache groups over three tables, and random joins that mostly follow their constraints.
//!
//! In each table `c0` to `c2` are of the one type that is joined by, and `c3` is a number.

use rand::RngExt;
use rand::rngs::StdRng;
use rowhouse_client::GroupConfig;

use super::pick;
use super::queries::Writer;
use super::tables::Table;

pub struct Group {
    pub config: GroupConfig,
    /// The columns by which `t0` leads to `t1`, and `t1` to `t2`.
    links: [(usize, usize); 2],
}

impl Group {
    pub fn random(rng: &mut StdRng) -> Self {
        let (mut config, links) = (
            GroupConfig::default(),
            [(); 2].map(|()| (rng.random_range(0..3), rng.random_range(0..3))),
        );
        config.fill.push("t0.c0".into());
        let [first, second] = [0, 1]
            .map(|at| (format!("t{at}.c{}", links[at].0), format!("t{}.c{}", at + 1, links[at].1)));
        config.constraints.push(format!("{} -> {}", first.0, first.1));
        config
            .constraints
            .extend(rng.random_ratio(1, 3).then(|| format!("{} -> {}", first.1, first.0)));
        match rng.random_range(0..6) {
            // The last table is left to mixed plans.
            0 => {}
            1 => config.tables.entry("t2".into()).or_default().whole = true,
            choice => {
                config.constraints.push(format!("{} -> {}", second.0, second.1));
                config.tables.entry("t2".into()).or_default().filter =
                    (choice == 2).then(|| "c3 > 0".into());
            }
        }
        Self { config, links }
    }
}

impl Writer<'_> {
    /// Returns it with whether SQL fixes the order of its rows.
    pub(super) fn join(&mut self, tables: &[Table], group: &Group) -> (String, bool) {
        let count = pick(self.rng, &[1, 2, 2, 3, 3]);
        let entry = if self.rng.random_ratio(1, 8) {
            (count - 1, self.rng.random_range(0..3))
        } else {
            (0, 0)
        };
        let mut conditions =
            vec![format!("t{}.c{} = {}", entry.0, entry.1, self.value(tables[0].of(0)))];
        let mut from = "t0".to_owned();
        for table in 1..count {
            let ((by, to), before) = (group.links[table - 1], table - 1);
            let mut on = format!("t{table}.c{to} = t{before}.c{by}");
            if self.rng.random_ratio(1, 3) {
                on += &format!(" and {}", self.test(tables, table));
            }
            match self.rng.random_range(0..7) {
                0 if table == count - 1 => {
                    from += &format!(", t{table}");
                    conditions.push(on);
                }
                1 if table == 1 => from = format!("t1 right join t0 on {on}"),
                2 if table == 1 && by == to => {
                    from += &format!(" {} t1 using (c{to})", pick(self.rng, &["join", "left join"]))
                }
                3 | 4 => from += &format!(" left join t{table} on {on}"),
                _ => from += &format!(" join t{table} on {on}"),
            }
        }
        if self.rng.random_ratio(1, 3) {
            let table = self.rng.random_range(0..count);
            conditions.push(self.test(tables, table));
        }
        let mut column = |choices| {
            format!("t{}.c{}", self.rng.random_range(0..count), self.rng.random_range(choices))
        };
        let ([p, q], [m, n]) = ([column(0..5), column(0..6)], [column(3..4), column(3..4)]);
        let arithmetic = format!(
            "{m} {} {}",
            pick(self.rng, &["+", "-", "*", "/"]),
            pick(self.rng, &[&*n, "7", "0.30"])
        );
        let (outputs, end, is_ordered) = match self.rng.random_range(0..9) {
            0 => ("*".to_owned(), "", false),
            1 => (format!("distinct {p}"), " order by 1 desc", false),
            2 => (format!("count(*), count({q}), sum({m}), avg({n})"), "", true),
            3 => (format!("min({p}), max({m}), count(distinct {p})"), "", false),
            4 => (
                format!("{p}, count(*) as n, round(avg({m}), 2)"),
                " group by 1 having count(*) < 9",
                false,
            ),
            5 => (
                "t0.c0, t0.c1, t0.c4, coalesce(sum(t0.c3), 0) total".to_owned(),
                " group by t0.c0, t0.c1 order by total desc, 1, 2 limit 3 offset 1",
                true,
            ),
            6 => (format!("{q}, {arithmetic}"), "", false),
            7 => (format!("avg({arithmetic}), sum({arithmetic})"), "", true),
            _ => (format!("{p} a, {q} b"), "", false),
        };
        (
            format!("select {outputs} from {from} where {}{end}", conditions.join(" and ")),
            is_ordered,
        )
    }

    fn test(&mut self, tables: &[Table], table: usize) -> String {
        let column = self.rng.random_range(0..5);
        match self.rng.random_range(0..6) {
            0 => format!("t{table}.c{column} is {}null", pick(self.rng, &["", "not "])),
            1 => format!("t{table}.c3 {} t0.c3", pick(self.rng, &["<", "=", "<>"])),
            2 => format!("t{table}.c3 > {}", pick(self.rng, &[0, 1])),
            3 if tables[table].of(column).oid == 25 => {
                format!("t{table}.c{column} like '{}'", pick(self.rng, &["a%", "_", "%b%", "%"]))
            }
            _ => format!(
                "t{table}.c{column} {} {}",
                pick(self.rng, &["<>", ">=", "="]),
                self.value(tables[table].of(column))
            ),
        }
    }
}
