//! Small histories, each with the promise that it breaks, or none.

use std::time::Duration;

use rowhouse_client::{Error, ErrorKind, Source};

use super::Promise::{self, Bounded, Fresh, NothingLost, Serializable, Whole};
use super::check;
use crate::{Cells, Commit, Edits, Kind, Operation, Outcome, Route, RowId, Seen};

/// Rows by id, with their stamps. Zero stands for an absent row, and all are on one shelf.
type Stamps<'a> = &'a [(i64, i64)];

fn edits(stamps: Stamps<'_>) -> Edits {
    let cells = |stamp| (stamp != 0).then_some(Cells { shelf: 0, stamp });
    stamps.iter().map(|&(id, stamp)| (RowId { table: 0, id }, cells(stamp))).collect()
}

fn commit(second: u64, stamps: Stamps<'_>) -> Commit {
    let time = Duration::from_secs(second);
    Commit {
        earliest: time,
        latest: time,
        is_outside: false,
        is_batched: false,
        edits: edits(stamps),
    }
}

fn outside(second: u64, stamps: Stamps<'_>) -> Commit {
    Commit { is_outside: true, ..commit(second, stamps) }
}

fn transaction([start, end]: [u64; 2], seen: Stamps<'_>, put: Stamps<'_>) -> Operation {
    Operation {
        client: 0,
        start: Duration::from_secs(start),
        sealed: Duration::from_secs(start),
        end: Duration::from_secs(end),
        kind: Kind::Transaction,
        seen: edits(seen).into_iter().map(|(row, cells)| Seen::Row(row, cells)).collect(),
        edits: edits(put),
        outcome: Outcome::Done,
    }
}

fn write(times: [u64; 2], put: Stamps<'_>) -> Operation {
    Operation { kind: Kind::Write, ..transaction(times, &[], put) }
}

fn read(second: u64, seen: Stamps<'_>) -> Operation {
    let outcome = Outcome::Answered(Source::Near);
    Operation { kind: Kind::Read, outcome, ..transaction([second; 2], seen, &[]) }
}

fn sql_read(route: Route, second: u64, seen: Stamps<'_>) -> Operation {
    let outcome = Outcome::Served { node: 0, route };
    Operation { kind: Kind::SqlRead, outcome, ..read(second, seen) }
}

fn of_shelf(operation: Operation, members: Stamps<'_>) -> Operation {
    let rows = edits(members).into_iter().map(|(row, cells)| (row, cells.unwrap())).collect();
    Operation { seen: vec![Seen::Shelf { table: 0, shelf: 0, rows }], ..operation }
}

fn failed(kind: ErrorKind, operation: Operation) -> Operation {
    Operation { outcome: Outcome::Failed(Error::new(kind, "")), ..operation }
}

/// Rows 1 and 2 start with the stamps 1 and 2, and `max_staleness` is 5 s.
#[track_caller]
fn expect(broken: Option<Promise>, commits: &[Commit], operations: &[Operation]) {
    let commits = [&[outside(0, &[(1, 1), (2, 2)])], commits].concat();
    let verdict = check(operations, &commits, Duration::from_secs(5));
    assert_eq!(verdict.clone().err().map(|it| it.promise), broken.map(Some), "{verdict:?}");
}

#[test]
fn a_read_may_miss_a_write_only_until_it_is_acknowledged() {
    let (commits, written) = ([commit(10, &[(1, 3)])], write([9, 12], &[(1, 3)]));
    expect(None, &commits, &[written.clone(), read(11, &[(1, 3)]), read(12, &[(1, 1)])]);
    expect(Some(Fresh), &commits, &[written, read(13, &[(1, 1)])]);
}

#[test]
fn an_acknowledgement_covers_every_commit_before_its_own() {
    let commits = [outside(9, &[(2, 4)]), commit(10, &[(1, 3)])];
    expect(Some(Fresh), &commits, &[write([9, 10], &[(1, 3)]), read(11, &[(2, 2)])]);
}

#[test]
fn an_outside_write_shows_in_time_and_at_once_to_a_strict_read() {
    let commits = [outside(10, &[(1, 3)])];
    expect(None, &commits, &[read(15, &[(1, 1)])]);
    expect(Some(Bounded), &commits, &[read(16, &[(1, 1)])]);
    expect(Some(Bounded), &commits, &[Operation { kind: Kind::StrictRead, ..read(11, &[(1, 1)]) }]);
}

#[test]
fn a_hit_in_the_sql_port_is_fresh_bounded_and_whole() {
    for route in [Route::Sets, Route::KeptResult] {
        let (old, written) =
            (|second| sql_read(route, second, &[(1, 1)]), write([9, 12], &[(1, 3)]));
        expect(None, &[commit(10, &[(1, 3)])], &[written.clone(), old(11)]);
        expect(Some(Fresh), &[commit(10, &[(1, 3)])], &[written, old(13)]);
        let commits = [outside(10, &[(1, 3), (2, 4)])];
        expect(None, &commits, &[old(15)]);
        expect(Some(Bounded), &commits, &[old(16)]);
        expect(Some(Bounded), &commits, &[Operation { kind: Kind::StrictSqlRead, ..old(11) }]);
        expect(Some(Whole), &commits, &[sql_read(route, 11, &[(1, 3), (2, 2)])]);
    }
}

#[test]
fn a_relayed_read_sees_every_earlier_commit() {
    let commits = [outside(10, &[(1, 3)])];
    expect(None, &commits, &[sql_read(Route::Relayed, 11, &[(1, 3)])]);
    expect(Some(Bounded), &commits, &[sql_read(Route::Relayed, 11, &[(1, 1)])]);
}

#[test]
fn each_write_of_a_batch_is_committed() {
    let writes = [write([9, 12], &[(1, 3)]), write([9, 12], &[(2, 4)])];
    let batch = [&[(1, 3)], &[(2, 4)]].map(|put| Commit { is_batched: true, ..commit(10, put) });
    expect(None, &batch, &writes);
    expect(Some(NothingLost), &batch[..1], &writes);
}

#[test]
fn a_commit_whose_time_is_unsure_is_given_the_benefit_of_the_doubt() {
    let commits = [Commit { latest: Duration::from_secs(12), ..outside(10, &[(1, 3)]) }];
    expect(None, &commits, &[read(10, &[(1, 3)]), read(17, &[(1, 1)])]);
}

#[test]
fn an_answer_is_of_one_moment_that_has_come() {
    let commits = [outside(10, &[(1, 3), (2, 4)])];
    expect(Some(Whole), &commits, &[read(11, &[(1, 3), (2, 2)])]);
    expect(Some(Whole), &commits, &[read(9, &[(1, 3)])]);
    expect(None, &commits, &[of_shelf(read(11, &[]), &[(1, 3), (2, 4)])]);
    expect(Some(Whole), &commits, &[of_shelf(read(11, &[]), &[(1, 3)])]);
    expect(Some(Whole), &commits, &[of_shelf(read(11, &[]), &[(1, 3), (2, 4), (9, 9)])]);
}

#[test]
fn a_lost_update_and_write_skew_are_not_serializable() {
    let first = transaction([9, 12], &[(1, 1), (2, 2)], &[(1, 3)]);
    for put in [&[(1, 4)], &[(2, 4)]] {
        let commits = [commit(10, &[(1, 3)]), commit(11, put)];
        let second = |seen| [first.clone(), transaction([9, 12], seen, put)];
        expect(None, &commits, &second(&[(1, 3)]));
        expect(Some(Serializable), &commits, &second(&[(1, 1)]));
    }
}

#[test]
fn only_an_outside_writer_may_slip_a_row_in_during_a_transaction() {
    let counted = of_shelf(transaction([9, 12], &[], &[(4, 4)]), &[(1, 1), (2, 2)]);
    let after = |first: Commit| [first, commit(11, &[(4, 4)])];
    let alone = std::slice::from_ref(&counted);
    expect(None, &after(outside(10, &[(3, 3)])), alone);
    let asked_later = Operation { sealed: Duration::from_secs(11), ..counted.clone() };
    expect(Some(Serializable), &after(outside(10, &[(3, 3)])), &[asked_later]);
    expect(Some(Serializable), &after(outside(10, &[(1, 3)])), alone);
    expect(
        Some(Serializable),
        &after(commit(10, &[(3, 3)])),
        &[write([9, 12], &[(3, 3)]), counted],
    );
}

#[test]
fn a_transaction_that_only_reads_is_in_real_time_order() {
    let commits = [outside(10, &[(1, 3), (2, 4)])];
    expect(None, &commits, &[transaction([9, 11], &[(1, 1), (2, 2)], &[])]);
    expect(Some(Serializable), &commits, &[transaction([11, 12], &[(1, 1)], &[])]);
    let skewed = transaction([9, 11], &[(1, 1), (2, 4)], &[]);
    expect(None, &commits, &[failed(ErrorKind::Conflict, skewed.clone())]);
    expect(Some(Serializable), &commits, &[skewed]);
}

#[test]
fn a_commit_is_all_of_its_transaction_and_nothing_else() {
    let both = [transaction([9, 11], &[], &[(1, 3), (2, 4)])];
    expect(Some(Serializable), &[commit(10, &[(1, 3)])], &both);
    expect(Some(Serializable), &[commit(10, &[(1, 3), (2, 0)])], &[write([9, 11], &[(1, 3)])]);
}

#[test]
fn a_write_is_committed_as_its_outcome_says() {
    for put in [&[(1, 3)], &[(1, 0)]] {
        let (once, written) = ([commit(10, put)], write([9, 12], put));
        let (unknown, refused) = (ErrorKind::OutcomeUnknown, ErrorKind::Unavailable);
        expect(Some(NothingLost), &[], std::slice::from_ref(&written));
        expect(
            Some(NothingLost),
            &[commit(10, put), commit(11, put)],
            std::slice::from_ref(&written),
        );
        expect(Some(NothingLost), &once, &[failed(refused, written.clone())]);
        expect(Some(NothingLost), &once, &[write([8, 9], put)]);
        expect(None, &once, &[failed(unknown, write([8, 9], put))]);
        expect(None, &[], &[failed(unknown, written)]);
    }
}

#[test]
fn a_refusal_must_be_true() {
    let missing =
        |id| Operation { kind: Kind::Write, ..transaction([9, 10], &[(id, 0)], &[(id, 3)]) };
    expect(None, &[], &[failed(ErrorKind::NotFound, missing(3))]);
    expect(Some(Serializable), &[], &[failed(ErrorKind::NotFound, missing(1))]);
}

#[test]
fn an_internal_error_fails_the_run() {
    let verdict = check(&[failed(ErrorKind::Internal, read(1, &[]))], &[], Duration::ZERO);
    assert!(verdict.unwrap_err().to_string().contains("no fault explains"));
}
