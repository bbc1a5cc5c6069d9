//! What every origin must do. [`conformance_tests!`](crate::conformance_tests) makes a test of
//! each case for one origin.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use rowhouse_types::{
    Change, ClusterId, CommitId, ErrorKind, Key, Result, Row, Schema, TableName, Value,
};

use crate::{
    Action, Batch, Begin, ChangeStream, Claim, Coverage, Followed, Lookup, Origin, Receipt, Write,
    Written,
};

const CLAIM: Claim =
    Claim { cluster: ClusterId(1), max_staleness: Duration::from_secs(2), revision: 0 };

/// An empty database, and a way into it that bypasses Rowhouse.
#[async_trait]
pub trait Subject: Send + Sync {
    /// The origin, as a node would reach it.
    fn origin(&self) -> Arc<dyn Origin>;

    /// Creates `name (id integer primary key, shelf integer not null)`.
    async fn create(&self, name: &str);

    /// In one transaction, gives each of these rows its shelf, or deletes it.
    async fn write(&self, rows: &[(&str, i64, Option<i64>)]);

    /// Changes the table in a way that the stream does not report.
    async fn alter(&self, name: &str);
}

/// Makes a test of each case. `$subject` is a future that gives a [`Subject`].
#[macro_export]
macro_rules! conformance_tests {
    ($subject:expr) => {
        $crate::conformance_tests!($subject;
            a_second_cluster_is_refused_unless_it_takes_over,
            a_claim_never_goes_back_to_an_earlier_revision,
            a_load_gives_each_key_its_set,
            a_fresh_batch_holds_every_earlier_commit,
            a_commit_wakes_the_stream,
            a_stream_resumes_from_a_cursor,
            an_altered_table_is_outdated,
            an_invalidation_travels_in_the_stream,
            a_transaction_is_all_or_nothing,
            a_commit_is_decided_once,
            a_batch_leaves_a_receipt_for_each_commit,
            a_snapshot_does_not_move,
            what_a_writer_has_read_stays_until_it_ends,
            keys_are_listed_in_pages,
            uninstalling_leaves_the_users_tables
        );
    };
    ($subject:expr; $($case:ident),+) => {$(
        #[tokio::test]
        async fn $case() {
            $crate::conformance::Case::new(&$subject.await).await.$case().await;
        }
    )+};
}

/// A claimed origin with two adopted tables, `a` and `b`, and an open stream.
pub struct Case<'a> {
    subject: &'a dyn Subject,
    origin: Arc<dyn Origin>,
    stream: Box<dyn ChangeStream>,
    tables: Followed,
}

fn name(table: &str) -> TableName {
    TableName::new("public", table)
}

fn row(id: i64, shelf: i64) -> Row {
    [id, shelf].map(Value::Int).into_iter().collect()
}

fn key(value: i64) -> Key {
    Key::trusted(Row::from_iter([Value::Int(value)]).bytes())
}

#[allow(missing_docs, reason = "each case's name says what it checks")]
impl<'a> Case<'a> {
    pub async fn new(subject: &'a dyn Subject) -> Self {
        let origin = subject.origin();
        assert_eq!(origin.inspect().await.unwrap().claim, None);
        assert_eq!(origin.claim(CLAIM, false).await, Ok(None));
        subject.create("a").await;
        subject.create("b").await;
        let stream = origin.stream(CLAIM.cluster, None).await.unwrap().stream;
        let mut tables = Followed::new();
        for table in [name("a"), name("b")] {
            tables.insert(table.clone(), origin.adopt(&table).await.unwrap());
        }
        let mut case = Self { subject, origin, stream, tables };
        let adopted = case.read().await;
        assert!(case.tables.values().all(|table| table.since <= adopted.cursor.offset));
        assert_eq!(adopted.outdated, []);
        case
    }

    pub async fn a_second_cluster_is_refused_unless_it_takes_over(mut self) {
        let other = Claim { cluster: ClusterId(u64::MAX), ..CLAIM };
        assert_eq!(self.origin.claim(other, false).await.unwrap_err().kind(), ErrorKind::Denied);
        assert!(self.origin.stream(other.cluster, None).await.is_err());
        self.read().await;
        assert_eq!(self.origin.claim(other, true).await, Ok(Some(CLAIM)));
        assert_eq!(self.origin.inspect().await.unwrap().claim, Some(other));
        assert!(self.stream.read(&self.tables, Coverage::All).await.is_err());
    }

    pub async fn a_claim_never_goes_back_to_an_earlier_revision(mut self) {
        let later = Claim { max_staleness: Duration::from_secs(9), revision: 1, ..CLAIM };
        assert_eq!(self.origin.claim(later, false).await, Ok(Some(CLAIM)));
        assert_eq!(self.origin.claim(CLAIM, false).await, Ok(Some(later)));
        assert_eq!(self.origin.inspect().await.unwrap().claim, Some(later));
        assert_eq!(self.read().await.outdated, []);
    }

    pub async fn a_load_gives_each_key_its_set(self) {
        self.subject.write(&[("a", 1, Some(7)), ("a", 2, Some(7)), ("a", 3, Some(8))]).await;
        let by_key = self.load("a", 0, &[3, 9, 1, i64::MAX]).await;
        assert_eq!(by_key, [vec![row(3, 8)], vec![], vec![row(1, 7)], vec![]]);
        assert_eq!(self.load("a", 1, &[7, 6]).await, [vec![row(1, 7), row(2, 7)], vec![]]);
        let (pages, mut incoming) = tokio::sync::mpsc::channel(1);
        self.origin.scan(&self.lookup("a", 1, &[8]), pages).await.unwrap();
        assert_eq!((incoming.recv().await, incoming.recv().await), (Some(vec![row(3, 8)]), None));
        assert_eq!(self.origin.count(&self.schema("a")).await, Ok(3));
        assert_eq!(self.origin.describe(&name("a")).await.unwrap(), *self.schema("a"));
        let missing = self.origin.describe(&name("c")).await.unwrap_err();
        assert_eq!(missing.kind(), ErrorKind::UnknownTable);
    }

    pub async fn a_fresh_batch_holds_every_earlier_commit(mut self) {
        self.subject.create("other").await;
        self.readopt().await;
        self.subject.write(&[("a", 1, Some(7)), ("other", 1, Some(7)), ("b", 2, Some(8))]).await;
        let first = self.read().await;
        assert_eq!(changes(&first), [("a", Change::Put(row(1, 7))), ("b", Change::Put(row(2, 8)))]);
        assert_eq!(first.changes[0].offset, first.changes[1].offset);

        self.subject.write(&[("a", 1, Some(9)), ("b", 2, None)]).await;
        let second = self.read().await;
        assert_eq!(
            changes(&second),
            [("a", Change::Put(row(1, 9))), ("b", Change::Remove(key(2)))]
        );
        assert!(
            (first.cursor.offset + 1..=second.cursor.offset).contains(&second.changes[0].offset)
        );
    }

    pub async fn a_commit_wakes_the_stream(mut self) {
        self.subject.write(&[("a", 1, Some(7))]).await;
        self.stream.ready().await.unwrap();
        let batch = self.stream.read(&self.tables, Coverage::Arrived).await.unwrap();
        assert_eq!(changes(&batch), [("a", Change::Put(row(1, 7)))]);
    }

    pub async fn a_stream_resumes_from_a_cursor(mut self) {
        self.subject.write(&[("a", 1, Some(7))]).await;
        let mut cursor = self.read().await.cursor;
        self.stream.forget(cursor.offset).await.unwrap();
        self.subject.write(&[("a", 2, Some(7))]).await;
        self.read().await;

        let resumed = self.origin.stream(CLAIM.cluster, Some(&cursor)).await.unwrap();
        assert_eq!(resumed.cursor, cursor);
        self.stream = resumed.stream;
        assert_eq!(changes(&self.read().await), [("a", Change::Put(row(2, 7)))]);

        cursor.witness.push_str(" of another life");
        assert_ne!(self.origin.stream(CLAIM.cluster, Some(&cursor)).await.unwrap().cursor, cursor);
    }

    pub async fn an_altered_table_is_outdated(mut self) {
        self.subject.alter("a").await;
        assert!(self.read().await.outdated.contains(&name("a")));
        self.readopt().await;
        assert_eq!(self.read().await.outdated, []);
    }

    pub async fn an_invalidation_travels_in_the_stream(mut self) {
        let schema = self.schema("a");
        for key in [Some(key(1)), None] {
            self.origin.invalidate(&schema, key.as_ref()).await.unwrap();
            assert_eq!(
                changes(&self.read().await),
                [("a", Change::invalidate(&schema, key.as_ref()))]
            );
        }
    }

    pub async fn a_transaction_is_all_or_nothing(mut self) {
        use Action::{Insert, Put, Remove, Update};
        let first = [(Insert, "a", 1, 5), (Put, "b", 1, 5), (Put, "b", 1, 6), (Update, "a", 9, 0)];
        assert_eq!(self.commit(1, &first).await, Ok(vec![1, 1, 1, 0]));
        self.read().await;
        let refused = self.commit(2, &[(Update, "b", 1, 7), (Insert, "a", 1, 7)]).await;
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::Rejected);
        assert_eq!(changes(&self.read().await), []);
        assert_eq!(self.load("b", 0, &[1]).await, [[row(1, 6)]]);
        assert_eq!(
            self.commit(3, &[(Remove, "a", 1, 5), (Remove, "a", 1, 5)]).await,
            Ok(vec![1, 0])
        );
    }

    pub async fn a_commit_is_decided_once(self) {
        self.commit(1, &[(Action::Put, "a", 1, 5)]).await.unwrap();
        assert_eq!(self.origin.resolve(CommitId(2)).await, Ok(None));
        self.origin.expire_receipts().await.unwrap();
        for id in [1, 2] {
            let again = self.commit(id, &[(Action::Put, "a", 1, 6)]).await;
            assert_eq!(again.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
        }
        assert_eq!(self.origin.resolve(CommitId(1)).await, Ok(Some(42)));
        assert_eq!(self.origin.resolve(CommitId(2)).await, Ok(None));
        assert_eq!(self.load("a", 0, &[1]).await, [[row(1, 5)]]);
    }

    pub async fn a_batch_leaves_a_receipt_for_each_commit(self) {
        let (kind, length) = if self.origin.takes_batches(&name("a")).await.unwrap() {
            (Begin::Batch, 3)
        } else {
            (Begin::Write, 1)
        };
        let write = |(action, id): (Action, i64)| {
            let (columns, values) = ([0, 1][..].into(), vec![id.into(), 5.into()]);
            Write { schema: self.schema("a"), action, columns, values }
        };
        let writes = [(Action::Put, 1), (Action::Update, 2), (Action::Update, 1)].map(write);
        let receipts = [1, 2, 3].map(|id| Receipt { commit: CommitId(id.into()), removed: id });
        let mut writer = self.origin.writer().await.unwrap();
        let counts = writer.begin_with(kind, &writes.each_ref()[..length]).await.unwrap();
        assert_eq!(counts, [1, 0, 1][..length]);
        writer.commit(&receipts[..length]).await.unwrap();
        for Receipt { commit, removed } in &receipts[..length] {
            assert_eq!(self.origin.resolve(*commit).await, Ok(Some(*removed)));
        }
        assert_eq!(self.load("a", 0, &[1, 2]).await, [vec![row(1, 5)], vec![]]);
    }

    pub async fn a_snapshot_does_not_move(self) {
        self.subject.write(&[("a", 1, Some(7))]).await;
        let mut reader = self.origin.writer().await.unwrap();
        reader.begin(Begin::Snapshot).await.unwrap();
        for shelf in [8, 9] {
            assert_eq!(reader.read(&self.lookup("a", 0, &[1])).await.unwrap(), [[row(1, 7)]]);
            self.subject.write(&[("a", 1, Some(shelf))]).await;
        }
    }

    pub async fn what_a_writer_has_read_stays_until_it_ends(self) {
        self.subject.write(&[("a", 1, Some(7))]).await;
        let mut reader = self.origin.writer().await.unwrap();
        reader.begin(Begin::Write).await.unwrap();
        assert_eq!(reader.read(&self.lookup("a", 1, &[7])).await.unwrap(), [[row(1, 7)]]);
        let mut other = std::pin::pin!(self.commit(1, &[(Action::Update, "a", 1, 8)]));
        assert!(tokio::time::timeout(Duration::from_millis(300), &mut other).await.is_err());
        reader.rollback().await.unwrap();
        assert_eq!(other.await, Ok(vec![1]));
    }

    pub async fn keys_are_listed_in_pages(self) {
        self.subject
            .write(&[("a", 1, Some(10)), ("a", 2, Some(9)), ("a", 3, Some(9)), ("a", 4, Some(11))])
            .await;
        let (schema, shelf) = (self.schema("a"), |shelf| Row::from_iter([Value::Int(shelf)]));
        assert_eq!(self.origin.keys(&schema, &[1], None, 2).await.unwrap(), [shelf(9), shelf(10)]);
        assert_eq!(
            self.origin.keys(&schema, &[1], Some(&shelf(10)), 2).await.unwrap(),
            [shelf(11)]
        );
    }

    pub async fn uninstalling_leaves_the_users_tables(self) {
        assert_eq!(self.origin.is_installed().await, Ok(true));
        self.origin.uninstall().await.unwrap();
        assert_eq!(self.origin.inspect().await.unwrap().claim, None);
        self.subject.write(&[("a", 1, Some(7))]).await;
        assert_eq!(self.load("a", 0, &[1]).await, [[row(1, 7)]]);
    }

    fn schema(&self, table: &str) -> Arc<Schema> {
        self.tables[&name(table)].schema.clone()
    }

    async fn read(&mut self) -> Batch {
        let batch = self.stream.read(&self.tables, Coverage::All).await.unwrap();
        assert!(batch.fresh);
        batch
    }

    async fn readopt(&mut self) {
        for (name, adoption) in &mut self.tables {
            *adoption = self.origin.adopt(name).await.unwrap();
        }
        self.read().await;
    }

    fn lookup(&self, table: &str, column: u16, values: &[i64]) -> Lookup {
        let (columns, keys) = ([column][..].into(), values.iter().copied().map(key).collect());
        Lookup { schema: self.schema(table), columns, keys }
    }

    async fn load(&self, table: &str, column: u16, values: &[i64]) -> Vec<Vec<Row>> {
        let mut sets = self.origin.load(&self.lookup(table, column, values)).await.unwrap();
        sets.iter_mut().for_each(|set| set.sort_by_key(|row| row.value(0).as_int()));
        sets
    }

    /// Returns how many rows each write matched.
    async fn commit(&self, id: u128, writes: &[(Action, &str, i64, i64)]) -> Result<Vec<u64>> {
        let mut writer = self.origin.writer().await?;
        let result = async {
            writer.begin(Begin::Write).await?;
            let mut counts = Vec::new();
            for &(action, table, id, shelf) in writes {
                let (columns, values) = ([0, 1][..].into(), vec![id.into(), shelf.into()]);
                let write = Write { schema: self.schema(table), action, columns, values };
                match writer.write(&write, false).await? {
                    Written::Rows(count) => counts.push(count),
                    Written::TooEarly(error) => return Err(error),
                }
            }
            writer.commit(&[Receipt { commit: CommitId(id), removed: 42 }]).await.map(|_| counts)
        }
        .await;
        writer.rollback().await?;
        result
    }
}

/// Each change, after its table's name without the schema.
pub fn changes(batch: &Batch) -> Vec<(&str, Change)> {
    let tables =
        batch.changes.iter().map(|c| (c.table.as_str().trim_start_matches("public."), &c.changes));
    tables
        .flat_map(|(table, changes)| changes.iter().map(move |change| (table, change.clone())))
        .collect()
}
