//! Random tables, and random writes to them. A write may well fail, which is no matter.

use rand::RngExt;
use rand::rngs::StdRng;

use super::pick;
use super::types::{KEY_TYPES, SORTED_TYPES, TYPES, Type, literal};

pub struct Table {
    pub name: String,
    /// Indexes into [`TYPES`]. Column `n` is called `cn`.
    columns: Vec<usize>,
    /// How many of the first columns are its key.
    pub key: usize,
}

impl Table {
    /// With a `link` type, the key is two columns, and the first three are of that type.
    pub fn random(rng: &mut StdRng, name: String, link: Option<usize>) -> Self {
        if let Some(link) = link {
            let others = [
                pick(rng, &[0, 2, 3, 8, 9]),
                rng.random_range(0..SORTED_TYPES),
                rng.random_range(0..TYPES.len()),
            ];
            return Self { name, columns: [[link; 3], others].concat(), key: 2 };
        }
        let key = pick(rng, &[1, 1, 2, 2, 3]);
        let mut columns: Vec<_> = (0..key).map(|_| rng.random_range(0..KEY_TYPES)).collect();
        columns.extend((0..rng.random_range(2..6)).map(|_| rng.random_range(0..TYPES.len())));
        Self { name, columns, key }
    }

    pub fn of(&self, column: usize) -> &'static Type {
        &TYPES[self.columns[column]]
    }

    pub fn any_column(&self, rng: &mut StdRng) -> usize {
        rng.random_range(0..self.columns.len())
    }

    pub fn sorted_column(&self, rng: &mut StdRng) -> usize {
        Some(self.any_column(rng))
            .filter(|column| self.columns[*column] < SORTED_TYPES)
            .unwrap_or(0)
    }

    /// The key's columns, each after a prefix.
    pub fn key_list(&self, prefix: &str) -> String {
        (0..self.key).map(|column| format!("{prefix}c{column}")).collect::<Vec<_>>().join(", ")
    }

    pub fn create(&self) -> String {
        let columns: String =
            (0..self.columns.len()).map(|at| format!("c{at} {}, ", self.of(at).declared)).collect();
        format!("create table {} ({columns}primary key ({}))", self.name, self.key_list(""))
    }

    pub fn insert(&self, rng: &mut StdRng) -> String {
        let values: Vec<_> = (0..self.columns.len()).map(|column| self.cell(rng, column)).collect();
        format!("insert into {} values ({})", self.name, values.join(", "))
    }

    pub fn write(&self, rng: &mut StdRng) -> String {
        let (name, changed, chosen) = (&self.name, self.any_column(rng), self.sorted_column(rng));
        let condition = format!("c{chosen} = {}", self.cell(rng, chosen));
        match rng.random_range(0..10) {
            0 => format!("delete from {name} where {condition} and c0 = {}", self.cell(rng, 0)),
            1..4 => self.insert(rng),
            _ => format!(
                "update {name} set c{changed} = {} where {condition}",
                self.cell(rng, changed)
            ),
        }
    }

    pub fn alter(&mut self, rng: &mut StdRng) -> String {
        let (name, added) = (self.name.clone(), self.columns.len());
        if rng.random_ratio(1, 3) {
            let column = self.key;
            return format!(
                "alter table {name} alter c{column} type {} using {}",
                self.of(column).declared,
                self.cell(rng, column)
            );
        }
        self.columns.push(rng.random_range(0..TYPES.len()));
        format!("alter table {name} add c{added} {}", self.of(added).declared)
    }

    fn cell(&self, rng: &mut StdRng, column: usize) -> String {
        match column >= self.key && rng.random_ratio(1, 6) {
            true => "null".to_owned(),
            false => literal(&self.of(column).value(rng)),
        }
    }
}
