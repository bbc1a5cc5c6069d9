//! Fingerprints what the stream does not report about a table.
//!
//! A fingerprint is stored with a table's rows, and one that differs drops them. So a new component
//! must add nothing for an ordinary table, or an upgrade would empty the cache.

use std::sync::LazyLock;

use xxhash_rust::xxh3::Xxh3;

use super::publication::{PUBLICATION, PUBLISHES_ALL, PUBLISHES_WHOLE_ROWS, membership};

/// The types that spell a value by looking up an object's name, which may change at any time.
const NAMING_TYPES: [&str; 12] = [
    "aclitem",
    "regclass",
    "regcollation",
    "regconfig",
    "regdictionary",
    "regnamespace",
    "regoper",
    "regoperator",
    "regproc",
    "regprocedure",
    "regrole",
    "regtype",
];

/// Defines `reached` as every type that is part of a value in the tables whose oids pass a test.
pub(super) fn reached_types(test: &str) -> String {
    parts_of_types(&format!(
        "select atttypid from pg_attribute where attrelid {test} and attnum > 0"
    ))
}

/// Defines `reached` as the types that a query selects, and every type that is part of those.
pub(super) fn parts_of_types(query: &str) -> String {
    format!(
        "with recursive reached(oid) as (
    {query}
    union
    select part.oid from reached join pg_type t using (oid), lateral (
        values (t.typbasetype), (t.typelem)
        union all select rngsubtype from pg_range where t.typtype = 'r' and rngtypid = t.oid
        union all select rngtypid from pg_range where t.typtype = 'm' and rngmultitypid = t.oid
        union all select atttypid from pg_attribute where attrelid = t.typrelid and attnum > 0
    ) as part(oid))"
    )
}

/// An array with a hash for each table in `$1`, or NULL for one that is gone.
///
/// Catalog rows enter by their `xmin`, so a change that is made and then undone still shows.
/// Nothing here locks a user's table, so no migration can stall it.
pub(super) static PART_HASHES: LazyLock<String> = LazyLock::new(|| {
    let watched = NAMING_TYPES.iter().chain(&["money"]).map(|name| format!("{name},_{name}"));
    let watched = watched.collect::<Vec<_>>().join(",");
    let (reached, membership) = (reached_types("= c.oid"), membership());
    format!(
        "array(
    select (
        select hashtextextended(concat_ws('|', c.xmin, c.relfilenode,
            (select xmin from pg_namespace where oid = c.relnamespace),
            has_table_privilege(c.oid, 'select'), row_security_active(c.oid),
            (select concat(sum(a.xmin::text::bigint), case
                 when bool_or(a.atttypid >= 16384 or a.atttypid = any ('{{{watched}}}'::regtype[])) then (
                 -- A stored value is respelled when a type that is part of it is altered.
                 {reached}
                 select concat('/', sum(hashtext(concat_ws('/', t.oid,
                     case when t.oid = 'money'::regtype then current_setting('lc_monetary') end,
                     case when t.oid >= 16384 then concat_ws('/', t.xmin,
                         (select xmin from pg_namespace where oid = t.typnamespace),
                         (select xmin from pg_proc where oid = t.typoutput),
                         (select sum(xmin::text::bigint) from pg_enum where enumtypid = t.oid),
                         (select sum(xmin::text::bigint) from pg_attribute
                          where attrelid = t.typrelid and attnum > 0)) end))))
                 from reached join pg_type t using (oid)) end)
             from pg_attribute a where a.attrelid = c.oid and a.attnum > 0),
            (select sum(indexrelid::bigint + xmin::text::bigint)
             from pg_index where indrelid = c.oid and indisunique),
            (select sum(inhrelid::bigint + xmin::text::bigint + inhdetachpending::int)
             from pg_inherits where inhparent = c.oid),
            coalesce((select concat(p.xmin, '/', r.xmin,
                 case when not ({PUBLISHES_ALL} and {PUBLISHES_WHOLE_ROWS}) then '/partly' end)
             from pg_publication_rel r join pg_publication p on p.oid = r.prpubid
             where r.prrelid = c.oid and p.pubname = '{PUBLICATION}'),
             -- A table that has no entry of its own may be published with its schema or its parent.
             (select p.xmin || '/' || {membership} from pg_publication p
              where p.pubname = '{PUBLICATION}' and c.relkind = 'r')),
            case when not ({IS_HEAP}) then c.relam end), 0)
        from pg_class c where c.oid = part)
    from unnest($1::oid[]) with ordinality parts(part, n) order by n)"
    )
});

/// Whether the table `c` keeps its rows in the heap, if it has any. The heap's oid is fixed.
pub(super) const IS_HEAP: &str = "c.relam in (0, 2)";

/// The name of a type in the table `c` whose spelling no fingerprint can track, or NULL.
pub(super) fn naming_type() -> String {
    format!(
        "({} select oid::regtype::text from reached
          where oid = any ('{{{}}}'::regtype[]) limit 1)",
        reached_types("= c.oid"),
        NAMING_TYPES.join(",")
    )
}

/// A table's fingerprint, from the hashes of its parts.
pub(super) fn fingerprint(part_hashes: &[Option<i64>]) -> u64 {
    let mut hasher = Xxh3::new();
    part_hashes.iter().for_each(|hash| hasher.update(&hash.unwrap_or(0).to_le_bytes()));
    hasher.digest()
}
