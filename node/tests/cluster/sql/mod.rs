//! The SQL port. The right answer is always the one that PostgreSQL gives directly.

mod access;
mod caching;
mod comparing;
mod connections;
mod footprints;
mod freshness;
mod insight;
mod meaning;
mod protocol;
mod refusals;
mod tags;

use rowhouse_rig::differential;

const TABLES: &str = "
    create table item (id int primary key, shelf int, name text, at timestamptz, price numeric);
    insert into item select n, n % 3, 'item ' || n, '2024-05-01 10:00Z', n * 1.50 from generate_series(1, 9) n;
    create table shelf (id int primary key, label text);
    insert into shelf values (0, 'low'), (1, 'mid'), (2, 'top');";

const ONE: &str = "select * from item where id = 1";
const JOIN: &str = "select label, count(*), sum(price) from item join shelf s on s.id = shelf group by 1 order by 1";

#[tokio::test(flavor = "multi_thread")]
async fn random_queries_get_postgresqls_bytes_and_are_mostly_hits() {
    let summary = differential::run(1, 8000).await;
    // A busy machine is slower to adopt tables and to keep results. The long run asks for half.
    assert!(
        3 * summary.hits > summary.queries
            && summary.rows > 2000
            && 4 * summary.grouped_hits > summary.grouped
            && 3 * summary.traced_hits > summary.traced,
        "{summary}"
    );
}
