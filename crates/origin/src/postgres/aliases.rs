//! Finds the other tables through which a table's rows can be read and written.

use rowhouse_types::{Result, TableName};

use super::connection::Connection;
use super::dialect::table;
use crate::Alias;

/// For each table in `$1`, itself and then its ancestors, as far as they have primary keys. It also
/// runs on writers' connections, where the search path is not pinned.
const ANCESTORS: &str = "
    with recursive line(place, oid, is_own) as (
        select place, pg_catalog.to_regclass(name)::pg_catalog.oid, true
        from pg_catalog.unnest($1::pg_catalog.text[]) with ordinality given(name, place)
        union
        select place, inhparent, false
        from line join pg_catalog.pg_inherits on inhrelid operator(pg_catalog.=) line.oid)
    select place, is_own, n.nspname, c.relname, c.relkind operator(pg_catalog.=) 'p',
        pg_catalog.pg_get_constraintdef(k.oid)
    from line
    join pg_catalog.pg_class c on c.oid operator(pg_catalog.=) line.oid
    join pg_catalog.pg_namespace n on n.oid operator(pg_catalog.=) c.relnamespace
    join pg_catalog.pg_constraint k on (k.conrelid, k.contype) operator(pg_catalog.=) (c.oid, 'p')
    order by place, is_own desc, c.oid";

pub(super) async fn aliases(
    connection: &mut Connection,
    tables: &[TableName],
) -> Result<Vec<Vec<Alias>>> {
    let names: Vec<_> = tables.iter().map(table).collect();
    let (mut aliases, mut own_key) = (vec![Vec::new(); tables.len()], String::new());
    for row in connection.rows(ANCESTORS, &[&names]).await? {
        let (is_partitioned, key): (bool, String) = (row.get(4), row.get(5));
        if row.get("is_own") {
            own_key = key;
            continue;
        }
        aliases[row.get::<_, i64>("place") as usize - 1].push(Alias {
            table: TableName::new(row.get("nspname"), row.get("relname")),
            has_same_key: is_partitioned && key == own_key,
        });
    }
    Ok(aliases)
}
