//! Queries in SQL.

use std::sync::Arc;

use rowhouse_proto::pb;
use rowhouse_proto::pb::call::Request;
use rowhouse_proto::pb::event::Kind;
use rowhouse_types::{Column, Equality, Result, Schema, TableName, Value, routing};

use crate::client::unexpected;
use crate::link::Reply;
use crate::{Answer, Client, Row, Source};

impl Client {
    /// Runs a `SELECT` of one table, or of several that are joined, with `$1`, `$2` and so on for
    /// its parameters. The answer is what the database held at one moment. It comes from memory if
    /// cache groups hold all that it needs, even if it has never been asked before.
    ///
    /// It takes joins, conditions, `DISTINCT`, `GROUP BY` with `count`, `sum`, `min`, `max` and
    /// `avg`, `HAVING`, `ORDER BY`, `LIMIT` and `OFFSET`. Subqueries and most functions are refused
    /// as [`Invalid`](crate::ErrorKind::Invalid); `docs/cache-groups.md` has the details.
    ///
    /// ```no_run
    /// # async fn example(client: rowhouse_client::Client) -> rowhouse_client::Result<()> {
    /// let sql = "select title, count(*) from album join track using (album_id)
    ///            where artist_id = $1 group by title";
    /// for row in client.query(sql, &[1.into()]).await? {
    ///     let (title, tracks): (&str, i64) = row.decode()?;
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn query(&self, sql: &str, parameters: &[Value]) -> Result<Vec<Row>> {
        Ok(self.query_sourced(sql, parameters).await?.value)
    }

    /// As [`Client::query`], and says who answered.
    pub async fn query_sourced(&self, sql: &str, parameters: &[Value]) -> Result<Answer<Vec<Row>>> {
        // The first parameter is often a control value, and its owner then needs no other node.
        let hash = parameters
            .first()
            .map_or_else(rand::random, |first| routing::hash_next(0, first.as_ref()));
        let parameters =
            rowhouse_types::Row::from_iter(parameters.iter().map(Value::as_ref)).into_bytes();
        let request = Request::Query(pb::QueryRequest { sql: sql.to_owned(), parameters });
        let reply = self.cluster().call(hash, self.deadline(), || (request.clone(), None)).await?;
        let Reply::Other(Kind::Query(reply)) = reply else { return Err(unexpected()) };
        let column =
            |name: &String| Column::new(name, rowhouse_types::Kind::Other, Equality::Opaque, "");
        let columns = reply.columns.iter().map(column).collect();
        let schema = Arc::new(Schema::new(TableName::new("query", "result"), columns, &[]));
        let row =
            |cells: &bytes::Bytes| Row::new(schema.clone(), rowhouse_types::Row::trusted(cells));
        let source = if reply.from_memory { Source::Node } else { Source::Origin };
        Ok(Answer { value: reply.rows.iter().map(row).collect(), source })
    }
}
