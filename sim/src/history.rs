//! What clients saw, judged against what the origin committed. Nothing here looks inside a node.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use rowhouse_client::{ErrorKind, Source};

use crate::origin::{Edits, RowId};

#[derive(Debug, Clone)]
pub struct Operation {
    pub client: String,
    pub start: Duration,
    pub end: Duration,
    pub event: Event,
}

#[derive(Debug, Clone)]
pub enum Event {
    Read {
        seen: Edits,
        strict: bool,
        source: Source,
    },
    /// Every shelf is written once, so it names its write.
    Write {
        row: RowId,
        shelf: i64,
        outcome: Result<(), ErrorKind>,
    },
    Transaction {
        seen: Edits,
        written: Vec<i64>,
        outcome: Result<(), ErrorKind>,
    },
}

/// The origin's states in order, each with the time at which it began. The first is empty.
pub struct Moments {
    states: Vec<(Duration, BTreeMap<RowId, i64>)>,
    /// For each shelf, the moments that wrote it.
    written: BTreeMap<i64, Vec<usize>>,
}

impl Moments {
    pub fn new(commits: &[(Duration, Edits)]) -> Self {
        let (mut states, mut written) = (vec![Default::default()], BTreeMap::<_, Vec<_>>::new());
        let mut rows = BTreeMap::new();
        for (time, edits) in commits {
            for (row, shelf) in edits {
                match shelf {
                    Some(shelf) => {
                        written.entry(*shelf).or_default().push(states.len());
                        rows.insert(row.clone(), *shelf)
                    }
                    None => rows.remove(row),
                };
            }
            states.push((*time, rows.clone()));
        }
        Self { states, written }
    }

    /// Says which promise was broken, and by which operation.
    pub fn check(&self, history: &[Operation], max_staleness: Duration) -> Result<(), String> {
        let acknowledged = self.check_writes(history)?;
        for operation in history {
            let (seen, strict) = match &operation.event {
                Event::Read { seen, strict, .. } => (seen, strict),
                Event::Transaction { seen, written, outcome: Ok(()) } if written.is_empty() => {
                    (seen, &true)
                }
                _ => continue,
            };
            let fits = |(_, rows): &(_, BTreeMap<RowId, i64>)| {
                seen.iter().all(|(row, shelf)| rows.get(row) == shelf.as_ref())
            };
            let begun = self.states.partition_point(|(time, _)| *time <= operation.end);
            let Some(moment) = self.states[..begun].iter().rposition(fits) else {
                return Err(format!(
                    "promise 3 (whole): the origin never held this\n  {operation}"
                ));
            };
            let earlier = acknowledged.iter().filter(|(write, _)| write.end < operation.start);
            if let Some((write, _)) = earlier.into_iter().find(|(_, written)| *written > moment) {
                return Err(format!(
                    "promise 1 (fresh): a read missed a write\n  {write}\n  {operation}"
                ));
            }
            let allowed = if *strict { Duration::ZERO } else { max_staleness };
            if let Some((replaced, _)) = self.states.get(moment + 1)
                && *replaced + allowed < operation.start
            {
                return Err(format!(
                    "promise 2 (bounded): this was replaced at {replaced:?}\n  {operation}"
                ));
            }
        }
        Ok(())
    }

    /// Returns the acknowledged writes, each with its moment.
    fn check_writes<'a>(
        &self,
        history: &'a [Operation],
    ) -> Result<Vec<(&'a Operation, usize)>, String> {
        let mut acknowledged = Vec::new();
        for operation in history {
            let (shelves, outcome) = match &operation.event {
                Event::Write { shelf, outcome, .. } => (std::slice::from_ref(shelf), outcome),
                Event::Transaction { written, outcome, .. } if !written.is_empty() => {
                    (&written[..], outcome)
                }
                _ => continue,
            };
            let moments = |shelf| self.written.get(shelf).map_or(&[][..], Vec::as_slice);
            let committed = moments(&shelves[0]);
            if shelves.iter().any(|shelf| moments(shelf) != committed) {
                return Err(format!(
                    "promise 4 (serializable): it did not commit as one\n  {operation}"
                ));
            }
            // An outside insert of a key that was read as absent can come just before the commit.
            if let (Event::Transaction { seen, .. }, [moment]) = (&operation.event, committed)
                && let before = &self.states[moment - 1].1
                && seen
                    .iter()
                    .any(|(row, shelf)| shelf.is_some() && before.get(row) != shelf.as_ref())
            {
                return Err(format!(
                    "promise 4 (serializable): a row had changed by its commit\n  {operation}"
                ));
            }
            match (outcome, committed) {
                (Ok(()), [moment]) => acknowledged.push((operation, *moment)),
                (Err(ErrorKind::OutcomeUnknown), [_]) | (Err(_), []) => {}
                (_, moments) => {
                    let times = moments.len();
                    return Err(format!(
                        "promise 5 (nothing lost): committed {times} times\n  {operation}"
                    ));
                }
            }
        }
        Ok(acknowledged)
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} to {:?}, {}: ", self.start, self.end, self.client)?;
        match &self.event {
            Event::Read { seen, strict, source } => {
                write!(f, "{} from {source:?}", if *strict { "strict read" } else { "read" })?;
                seen.iter()
                    .try_for_each(|((table, id), shelf)| write!(f, ", {table} {id} = {shelf:?}"))
            }
            Event::Write { row: (table, id), shelf, outcome } => {
                write!(f, "write {table} {id} = {shelf}, {outcome:?}")
            }
            Event::Transaction { seen, written, outcome } => {
                write!(f, "transaction that saw {seen:?} and wrote {written:?}, {outcome:?}")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rowhouse_proto::TableName;

    use super::*;

    fn row(id: i64) -> RowId {
        (TableName::new("s", "t"), id)
    }

    fn at(second: u64, event: Event) -> Operation {
        let time = Duration::from_secs(second);
        Operation { client: String::new(), start: time, end: time, event }
    }

    fn read(second: u64, shelves: [i64; 2]) -> Operation {
        let seen = (0..).zip(shelves).map(|(id, shelf)| (row(id), Some(shelf))).collect();
        at(second, Event::Read { seen, strict: false, source: Source::Near })
    }

    fn write(second: u64, shelf: i64, outcome: Result<(), ErrorKind>) -> Operation {
        at(second, Event::Write { row: row(0), shelf, outcome })
    }

    fn transaction(shelf: i64, written: Vec<i64>) -> Event {
        Event::Transaction { seen: [(row(0), Some(shelf))].into(), written, outcome: Ok(()) }
    }

    #[test]
    fn each_broken_promise_is_named() {
        let commit = |second, a, b| {
            (Duration::from_secs(second), [(row(0), Some(a)), (row(1), Some(b))].into())
        };
        let moments = Moments::new(&[commit(1, 10, 11), commit(5, 20, 21)]);
        for (history, broken) in [
            (vec![read(6, [10, 11]), write(6, 20, Ok(())), read(7, [20, 21])], None),
            (vec![write(5, 20, Ok(())), read(6, [10, 11])], Some("promise 1")),
            (vec![read(8, [10, 11])], Some("promise 2")),
            (vec![read(5, [20, 11])], Some("promise 3")),
            (vec![read(4, [20, 21])], Some("promise 3")),
            (vec![at(5, transaction(10, vec![20, 21]))], None),
            (vec![at(5, transaction(9, vec![20, 21]))], Some("promise 4")),
            (vec![at(5, transaction(10, vec![20, 30]))], Some("promise 4")),
            (vec![write(6, 30, Ok(()))], Some("promise 5")),
            (vec![write(6, 20, Err(ErrorKind::Unavailable))], Some("promise 5")),
        ] {
            let verdict = moments.check(&history, Duration::from_secs(2)).err();
            assert_eq!(verdict.as_deref().map(|verdict| &verdict[..9]), broken, "{history:?}");
        }
    }
}
