//! Writes the text of a random query, with a hole for each value.

use rand::RngExt;
use rand::rngs::StdRng;

use super::{COLUMNS, Domain, HOLE, pick};

pub const TABLES: [&str; 3] = ["fp.f0", "fp.f1", "fp.f2"];
const INTEGERS: [&str; 3] = ["id", "a", "b"];
const RANGES: [&str; 4] = ["<", "<=", ">", ">="];

pub struct Writer<'a> {
    rng: &'a mut StdRng,
    pub domains: Vec<Domain>,
    /// The views and `WITH` queries that may be named.
    named: Vec<String>,
    /// The aliases that a condition may use, from the outermost. Each says whether it is a table's.
    scope: Vec<(String, bool)>,
    aliases: usize,
    /// How many more subqueries there may be.
    budget: usize,
}

impl<'a> Writer<'a> {
    pub fn new(rng: &'a mut StdRng, views: usize) -> Self {
        let (budget, named) =
            (pick(rng, &[0, 0, 1, 1, 2, 3]), (0..views).map(|at| format!("fp.v{at}")).collect());
        Self { rng, domains: Vec::new(), named, scope: Vec::new(), aliases: 0, budget }
    }

    pub fn view(&mut self) -> String {
        self.budget = self.budget.min(1);
        self.select(&COLUMNS)
    }

    pub fn query(&mut self) -> String {
        let with = match self.rng.random_range(0..16) {
            0 | 1 => format!(
                "with w as {} ({}) ",
                self.pick(&["", "materialized"]),
                self.select(&COLUMNS)
            ),
            2 => {
                let (table, id, columns) =
                    (self.pick(&TABLES), self.hole(Domain::Id), COLUMNS.join(", "));
                let step = format!(
                    "select p.{} from {table} p join w on p.id = w.a",
                    COLUMNS.join(", p.")
                );
                format!(
                    "with recursive w as (select {columns} from {table} where id = {id} union {step}) "
                )
            }
            _ => String::new(),
        };
        self.named.extend(std::iter::repeat_n("w".to_owned(), if with.is_empty() { 0 } else { 6 }));
        let mut columns: Vec<_> =
            COLUMNS.into_iter().filter(|_| self.rng.random_ratio(1, 4)).collect();
        columns.extend(columns.is_empty().then_some("id"));
        with + &match self.rng.random_range(0..12) {
            0 => format!("select jsonb_agg(x order by x::text) from ({}) x", self.select(&columns)),
            1 => format!("select count(*) from ({}) x", self.select(&columns)),
            _ => self.select(&columns),
        }
    }

    /// A query with these outputs.
    fn select(&mut self, columns: &[&str]) -> String {
        if self.rng.random_ratio(1, 8) && self.spend() {
            let operation = self.pick(&["union", "union all", "except", "intersect all"]);
            return format!("({}) {operation} ({})", self.select(columns), self.select(columns));
        }
        let outer = self.scope.len();
        let (from, own) = (self.from(), outer..self.scope.len());
        let rest = format!("from {from}{}", self.where_clause(outer));
        let (first, kind) = (self.scope[outer].0.clone(), self.rng.random_range(0..20));
        let ordinals = (1..=columns.len()).map(|at| at.to_string()).collect::<Vec<_>>().join(", ");
        let (key, mut outputs) = (format!("{first}.{}", self.pick(&INTEGERS)), Vec::new());
        for &column in columns {
            let alias = self.scope[self.rng.random_range(own.clone())].0.clone();
            let plain = format!("{alias}.{column}");
            let output = match (kind, column) {
                (0..4, "id") => key.clone(),
                (0..4, "a") => "count(*)::int".to_owned(),
                (0..4, "n") => format!("sum({plain})"),
                (0..4, "f") => format!("bool_or({plain})"),
                (0..4, _) => format!("max({plain})"),
                (4, "a" | "b") => {
                    format!("rank() over (partition by {key} order by {alias}.n)::int")
                }
                (_, "a" | "b") if self.rng.random_ratio(1, 4) => self.integer(&alias),
                _ => plain,
            };
            outputs.push(format!("{output} as {column}"));
        }
        let outputs = outputs.join(", ");
        let text = match kind {
            0 => format!("select {outputs} {rest} group by rollup ({key})"),
            1 => format!("select {outputs} {rest} group by {key} having count(*) > 1"),
            2 | 3 => format!("select {outputs} {rest} group by {key}"),
            5 => format!("select distinct {outputs} {rest}"),
            6 => format!("select distinct on ({key}) {outputs} {rest} order by {key}, {ordinals}"),
            7..14 => format!(
                "select {outputs} {rest} order by {}, {ordinals} {}",
                self.order(&first),
                self.limit()
            ),
            _ => format!("select {outputs} {rest}"),
        };
        self.scope.truncate(outer);
        text
    }

    fn order(&mut self, alias: &str) -> String {
        let key = |this: &mut Self| {
            let direction = this.pick(&["", "desc", "nulls first", "desc nulls last"]);
            format!(
                "{alias}.{} {direction}",
                this.pick(&["id", "id", "a", "s", "n", "f", "t", "t", "e"])
            )
        };
        (0..self.rng.random_range(1..3)).map(|_| key(self)).collect::<Vec<_>>().join(", ")
    }

    fn limit(&mut self) -> String {
        let limit = format!("limit {}", self.hole(Domain::Amount));
        if self.rng.random_ratio(1, 3) {
            format!("{limit} offset {}", self.hole(Domain::Amount))
        } else {
            limit
        }
    }

    /// Puts its aliases in scope.
    fn from(&mut self) -> String {
        let start = self.scope.len();
        let mut text = self.relation(false, start);
        for _ in 0..self.pick(&[0, 0, 0, 1, 1, 2]) {
            let kind = self.pick(&[
                "join",
                "join",
                "join",
                "left join",
                "left join",
                "right join",
                "full join",
            ]);
            let earlier = self.scope[self.rng.random_range(start..self.scope.len())].0.clone();
            let is_lateral = matches!(kind, "join" | "left join") && self.rng.random();
            let right = self.relation(is_lateral, start);
            let alias = self.scope.last().unwrap().0.clone();
            let mut on =
                format!("{alias}.{} = {earlier}.{}", self.pick(&INTEGERS), self.pick(&INTEGERS));
            if self.rng.random_ratio(1, 3) {
                on += &format!(" and {}", self.condition(start, 1));
            }
            text += &format!(" {kind} {right} on {on}");
        }
        text
    }

    /// The aliases from `siblings` on are hidden from it, unless it is lateral.
    fn relation(&mut self, is_lateral: bool, siblings: usize) -> String {
        let (text, is_table) = match self.rng.random_range(0..10) {
            0..3 if self.spend() => {
                let hidden =
                    self.scope.split_off(if is_lateral { self.scope.len() } else { siblings });
                let text = format!(
                    "{}({})",
                    if is_lateral { "lateral " } else { "" },
                    self.select(&COLUMNS)
                );
                self.scope.extend(hidden);
                (text, false)
            }
            choice if choice < self.named.len().min(6) && self.rng.random() => {
                (pick(self.rng, &self.named), false)
            }
            _ => (self.pick(&TABLES).to_owned(), true),
        };
        self.aliases += 1;
        self.scope.push((format!("x{}", self.aliases), is_table));
        format!("{text} x{}", self.aliases)
    }

    /// The aliases from `own` on are the query's own. It is mostly tied to one of the others.
    fn where_clause(&mut self, own: usize) -> String {
        let mut parts: Vec<_> =
            (0..self.pick(&[0, 1, 1, 1, 2])).map(|_| self.condition(own, 2)).collect();
        if own > 0 && self.rng.random_ratio(3, 4) {
            let (inner, outer) =
                (self.column(own, &INTEGERS), self.scope[self.rng.random_range(0..own)].0.clone());
            parts.push(format!("{inner} = {outer}.{}", self.pick(&INTEGERS)));
        }
        if parts.is_empty() { String::new() } else { format!(" where {}", parts.join(" and ")) }
    }

    fn condition(&mut self, own: usize, depth: usize) -> String {
        let (alias, is_table) = self.scope[self.rng.random_range(own..self.scope.len())].clone();
        let (integer, range) = (format!("{alias}.{}", self.pick(&INTEGERS)), self.pick(&RANGES));
        let not = self.pick(&["", "", "not "]);
        match self.rng.random_range(0..40) {
            0..5 if depth > 0 => {
                let (left, right) =
                    (self.condition(own, depth - 1), self.condition(own, depth - 1));
                format!("{not}({left} {} {right})", self.pick(&["or", "or", "and"]))
            }
            5..8 if self.spend() => format!("{not}exists ({})", self.select(&["id"])),
            8..11 if self.spend() => format!("{integer} {not}in ({})", {
                let column = self.pick(&INTEGERS);
                self.select(&[column])
            }),
            11 => format!("{integer} = {}", self.integer(&alias)),
            12 | 13 => {
                let list: Vec<_> =
                    (0..self.rng.random_range(1..5)).map(|_| self.hole(Domain::Id)).collect();
                format!("{integer} {not}in ({})", list.join(", "))
            }
            14 => format!(
                "{integer} {} ({})",
                self.pick(&["= any", "<> all", "> all"]),
                self.hole(Domain::Ids)
            ),
            15 => format!(
                "{integer} {not}between {} and {}",
                self.hole(Domain::Id),
                self.hole(Domain::Id)
            ),
            16 => format!("{} {range} {integer}", self.hole(Domain::Id)),
            17 | 18 => format!("{} is {not}null", self.column(own, &COLUMNS)),
            19 => format!(
                "{alias}.s {not}{} {}",
                self.pick(&["like", "ilike"]),
                self.hole(Domain::Pattern)
            ),
            20 => format!(
                "{alias}.s {} {}",
                self.pick(&["=", "=", "<>", range]),
                self.hole(Domain::Text)
            ),
            21 => format!("lower({alias}.s) = {}", self.hole(Domain::Text)),
            22 => format!("upper({alias}.s::text) like upper({})", self.hole(Domain::Pattern)),
            23 => format!("{not}{alias}.f"),
            24 => {
                format!("{alias}.e {} {}", self.pick(&["=", "<>", range]), self.hole(Domain::Mood))
            }
            25 => format!(
                "{} {} {}",
                self.column(own, &["n", "n", "a"]),
                self.pick(&["=", range]),
                self.hole(Domain::Numeric)
            ),
            26 => format!(
                "{alias}.t {range} {}",
                self.pick(&["now()", "current_date", "now() - interval '3 days'"])
            ),
            27 | 28 => format!("{alias}.t {range} {}", self.hole(Domain::Clock)),
            29 => format!("{alias}.t {} {}", self.pick(&["=", range]), self.hole(Domain::Time)),
            30 if is_table => format!("{alias}.big like '%b'"),
            31 if is_table => format!("{alias}.ci = {}", self.hole(Domain::Text)),
            32 if is_table => format!("{alias}.g = {}", self.hole(Domain::Id)),
            33 => format!("{integer} in (select fp.with_b({}))", self.hole(Domain::Id)),
            34 => format!("{alias}.s = {}", self.column(own, &["s"])),
            _ => format!("{integer} = {}", self.hole(Domain::Id)),
        }
    }

    /// An expression whose value is an integer.
    fn integer(&mut self, alias: &str) -> String {
        let is_table = self.scope.contains(&(alias.to_owned(), true));
        let column = format!("{alias}.{}", self.pick(&INTEGERS));
        match self.rng.random_range(0..9) {
            0 if self.spend() => format!("(select max(id) from ({}) m)", self.select(&["id"])),
            1 => {
                let (table, order) = (self.pick(&TABLES), self.order("l"));
                format!(
                    "(select l.b from {table} l where l.a = {column} order by {order}, 1 limit 1)"
                )
            }
            2 => format!("fp.twice({column})"),
            3 => format!("fp.a_of({column})"),
            4 => format!("coalesce({column}, 3)"),
            5 if is_table => format!("length({alias}.big) + ascii(right({alias}.big, 1))"),
            6 if is_table => format!("length(to_jsonb({alias})::text)"),
            _ => column,
        }
    }

    fn column(&mut self, own: usize, names: &[&'static str]) -> String {
        format!(
            "{}.{}",
            self.scope[self.rng.random_range(own..self.scope.len())].0.clone(),
            self.pick(names)
        )
    }

    fn hole(&mut self, domain: Domain) -> String {
        self.domains.push(domain);
        format!("{HOLE}{}{HOLE}", self.domains.len() - 1)
    }

    /// Takes a subquery from the budget, if one is left.
    fn spend(&mut self) -> bool {
        self.budget.checked_sub(1).map(|left| self.budget = left).is_some()
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        pick(self.rng, choices)
    }
}
