//! Tells, from the words of some statements alone, that they cannot have changed anything that is
//! cached. Their commit then needs nothing of the feed, which matters when that has stopped.
//!
//! It is asked after the commit. A table that is not published then has no holder, and a later
//! holder's loads will see the commit. Every word is taken for the name of anything, in any schema.

use rowhouse_types::Result;

use super::connection::Connection;
use super::publication::{PUBLICATION, membership};
use super::resolution::IS_USER_CODE;

/// The tables that the words in `$1` name, and those that their foreign keys cascade to.
const REACHED: &str = "reached(oid) as (
    select oid from pg_class
    where relname = any ($1::text[]::name[]) and relkind not in ('i', 'I', 'S', 'c')
    union
    select conrelid from reached join pg_constraint on confrelid = reached.oid
    where not (confdeltype in ('a', 'r') and confupdtype in ('a', 'r')))";

/// The objects that can call a function while the reached tables are written.
const CALLERS: &str = "callers(classid, objid) as (
    select tableoid, oid from pg_operator where oid >= 16384
    union all select tableoid, oid from pg_cast where oid >= 16384
    union all select tableoid, oid from pg_type where typtype = 'd'
    union all select tableoid, oid from pg_constraint
        where contypid <> 0 or conrelid in (table reached)
    union all select tableoid, oid from pg_attrdef where adrelid in (table reached)
    union all select 'pg_class'::regclass, indexrelid from pg_index where indrelid in (table reached))";

pub(super) async fn is_beyond_caches(
    connection: &mut Connection,
    words: &[String],
) -> Result<bool> {
    let membership = membership();
    let sql = format!(
        "with recursive {REACHED}, {CALLERS}
         select not exists (
            select from reached join pg_class c using (oid)
            where c.oid < 16384 or c.relkind <> 'r' or c.relhasrules or c.relrowsecurity
                or exists (select from pg_inherits where c.oid in (inhrelid, inhparent))
                or exists (select from pg_trigger where tgrelid = c.oid and not tgisinternal)
                or exists (select from pg_publication p
                    where p.pubname = '{PUBLICATION}' and {membership} is not null)
            union all
            select from pg_proc p where p.proname = any ($1::text[]::name[]) and (
                {IS_USER_CODE} or p.proname like '%to\\_xml%' or p.provolatile = 'v'
                    and p.proname not in ('clock_timestamp', 'gen_random_uuid', 'nextval', 'random'))
            union all
            select from callers join pg_depend d using (classid, objid)
            join pg_proc p on d.refclassid = p.tableoid and d.refobjid = p.oid
            where {IS_USER_CODE})"
    );
    Ok(connection.one(&sql, &[&words]).await?.get(0))
}
