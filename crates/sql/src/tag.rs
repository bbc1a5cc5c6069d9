//! The statement that the SQL port adds to a transaction just before it commits.

use rowhouse_types::Xid;

/// What a transaction that has written says of itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tag {
    /// The id under which the change stream will have it.
    pub xid: Xid,
    /// Whether its commit is flushed, and so streamed, before it returns.
    pub is_synchronous: bool,
}

impl Tag {
    /// It does nothing, and gives no row, in a transaction that has not written. Any other it puts
    /// in the change stream, even if that has written no published table.
    pub const QUERY: &str = "select pg_catalog.pg_current_xact_id_if_assigned(), \
        pg_catalog.current_setting('synchronous_commit'), \
        pg_catalog.pg_logical_emit_message(true, 'rowhouse', ''::pg_catalog.text) \
        where pg_catalog.pg_current_xact_id_if_assigned() is not null";

    /// Reads the cells of the row that [`Tag::QUERY`] gives.
    pub fn read(cells: &[Option<&[u8]>]) -> Option<Self> {
        let [Some(id), Some(synchronous_commit), _] = cells else { return None };
        let id: u64 = str::from_utf8(id).ok()?.parse().ok()?;
        Some(Self { xid: id as Xid, is_synchronous: synchronous_commit != b"off" })
    }
}
