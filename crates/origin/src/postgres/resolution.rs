//! Looks up the names in a client's statement.
//!
//! The statement itself never reaches this connection, whose role may be far stronger than the
//! client's: even parsing one can run a user's code.

use rowhouse_types::resolution::{Attribute, Function, Names, Relation, Resolution, Volatility};
use rowhouse_types::{Result, TableName};
use tokio_postgres::Row;

use super::connection::Connection;
use super::definitions;
use super::dialect::type_name;
use super::fingerprint::{fingerprint, parts_of_types};
use super::objects::obstacle;

/// Whether the function `p` is a user's, in a language that can run SQL. An aggregate counts by
/// the functions that it is made of. An extension is believed when it says that one is immutable.
pub(super) const IS_USER_CODE: &str = "exists (
    select from pg_proc f join pg_language l on l.oid = f.prolang
    where f.oid >= 16384 and l.lanname not in ('c', 'internal') and f.oid = any (coalesce(
        (select array[aggtransfn, aggfinalfn]::oid[] from pg_aggregate where aggfnoid = p.oid),
        array[p.oid]))
    and not (f.provolatile = 'i' and exists (
        select from pg_depend where classid = 'pg_proc'::regclass and objid = f.oid and deptype = 'e')))";

/// Whether an extension's kind of index may answer the operator `o`. Such an index can follow a
/// setting that no session shows until its first scan has loaded the extension, as with
/// `hnsw.ef_search`. Comparisons and `LIKE` are taken to be exact.
pub(super) const MAY_BE_ROUGH: &str = "o.oprname !~ '^([<=>]|<>|[<>]=|!?~~?[*]?)$'
    and exists (select from pg_amop where amopopr = o.oid and amopmethod >= 16384)";

/// In `$1` is the role, in `$2` the search path, and in `$3` and `$4` the relations' names.
fn relations_sql() -> String {
    format!(
        "with found as (
            select distinct (
                select c.oid from unnest(case when schema is null then $2::text[] else array[schema] end)
                    with ordinality path(nspname, place)
                join pg_namespace n on n.nspname = path.nspname::name
                join pg_class c on c.relnamespace = n.oid and c.relname = name::name
                order by place limit 1) as oid
            from unnest($3::text[], $4::text[]) named(schema, name))
        select c.oid, n.nspname::text, c.relname::text,
            coalesce({0}, case when c.relrowsecurity then 'has row security'
                when not exists (select from pg_index
                    where indrelid = c.oid and (indisprimary or indisreplident))
                then 'has no primary key' end) as obstacle,
            c.relkind = 'v' as is_view, {0} is null as is_streamable,
            c.relkind = 'f' or c.oid >= 16384 and (c.relkind = 'v' or c.relrowsecurity) and exists (
                with recursive used(class, oid) as (
                    select 'pg_class'::regclass::oid, c.oid
                    union
                    select d.refclassid, d.refobjid from used, lateral (
                        select 'pg_rewrite'::regclass::oid, r.oid from pg_rewrite r where r.ev_class = used.oid
                        union all
                        select 'pg_policy'::regclass::oid, y.oid from pg_policy y where y.polrelid = used.oid
                    ) as rule(class, oid)
                    join pg_depend d on d.classid = rule.class and d.objid = rule.oid
                    where used.class = 'pg_class'::regclass)
                select from used
                left join pg_operator o on used.class = 'pg_operator'::regclass and o.oid = used.oid
                join pg_proc p on p.oid = case when used.class = 'pg_proc'::regclass then used.oid else o.oprcode end
                where {IS_USER_CODE}
                -- Nothing records a dependence on a built-in function, such as set_config.
                union all
                select from used, lateral (
                    select ev_action::text from pg_rewrite where ev_class = used.oid
                    union all select polqual::text from pg_policy where polrelid = used.oid) as rule(tree),
                    regexp_matches(tree, ':funcid ([0-9]+)', 'g') as found(id)
                join pg_proc p on p.oid = id[1]::oid
                where used.class = 'pg_class'::regclass and p.provolatile = 'v') as runs_user_code,
            a.attname::text, a.attnum, base.oid as type_oid, format_type(base.oid, -1) as type_name,
            base.typtype = 'e' as is_enum,
            coalesce((select has_schema_privilege(r.oid, n.oid, 'usage')
                    and has_column_privilege(r.oid, c.oid, a.attnum, 'select')
                from pg_roles r where r.rolname = $1::text::name), false) as is_readable
        from found join pg_class c using (oid)
        join pg_namespace n on n.oid = c.relnamespace
        left join pg_attribute a on a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped
        left join {1} on true
        order by c.oid, a.attnum",
        obstacle(),
        super::describe::BASE_TYPE
    )
}

/// In `$1` are the schemas that could be meant, and in `$2` the functions' names.
fn functions_sql() -> String {
    format!(
        "select distinct p.proname::text, p.oid < 16384, not {IS_USER_CODE}, p.provolatile::text,
            p.oid >= 16384 and p.provolatile = 'v' and (
                body ~ '\\m(insert|update|delete|merge|share|lock|execute|call)\\M|advisory'
                or exists (select from pg_proc other
                    where other.oid >= 16384 and other.oid <> p.oid and other.provolatile = 'v'
                        and strpos(body, lower(other.proname) || '(') > 0))
         from pg_proc p join pg_namespace n on n.oid = p.pronamespace,
            lower(concat(p.prosrc, pg_get_function_sqlbody(p.oid))) as body
         where p.proname = any ($2::text[]::name[]) and n.nspname = any ($1::text[]::name[])
         order by 1"
    )
}

/// Whether a statement could have a value of the type that the cast `k` converts. Any statement could
/// have a built-in one. Another must come from one of its relations, or from something that it names.
/// The parameters are those of [`rest_sql`].
fn may_have_source() -> String {
    let reached = parts_of_types(
        "select * from (
            select reltype from pg_class where oid = any ($5)
            union all select oid from pg_type where typname = any ($3::text[]::name[])
            union all select oprresult from pg_operator where oprname = any ($2::text[]::name[])
            union all select unnest(prorettype || coalesce(proallargtypes, proargtypes::oid[])) from pg_proc
            where proname = any ($6::text[]::name[])) as named",
    );
    format!(
        "exists (select from pg_type source where source.oid = k.castsource and (
            source.oid < 16384 or source.typtype in ('r', 'm') or array[source.oid, source.typelem]
                && array({reached} select oid from reached where oid >= 16384)
            or source.typelem between 1 and 16383))"
    )
}

/// In `$1` are the schemas that could be meant, in `$2` the operators, in `$3` the types, and in `$4`
/// those of them that could be a table's. In `$5` are the relations' oids, and in `$6` the functions.
fn rest_sql() -> String {
    let (hash, may_have_source) = (&*definitions::HASH, may_have_source());
    format!(
        "select {hash},
            coalesce(
                (select 'the operator ' || o.oid::regoperator::text from pg_operator o
                    join pg_namespace n on n.oid = o.oprnamespace join pg_proc p on p.oid = o.oprcode
                    where o.oid >= 16384 and o.oprname = any ($2::text[]::name[])
                        and n.nspname = any ($1::text[]::name[])
                        and (p.provolatile = 'v' or {IS_USER_CODE}) limit 1),
                (select 'the cast ' || p.proname from pg_cast k
                    join pg_proc p on p.oid = k.castfunc
                    where k.oid >= 16384 and (k.castcontext = 'i' or cardinality($3::text[]) > 0)
                        and case when {IS_USER_CODE} then {may_have_source} end limit 1)),
            (select t.typname::text from pg_type t join pg_namespace n on n.oid = t.typnamespace
                where t.typname = any ($3::text[]::name[]) and n.nspname = any ($1::text[]::name[])
                    and (t.typtype = 'd' or t.oid >= 16384 and t.typtype not in ('e', 'b', 'c')
                        or t.typname ~ '^_?(reg|aclitem)' and t.oid < 16384
                        or t.typname like '\\_%' and t.oid >= 16384
                        or t.typtype = 'c' and t.typname = any ($4::text[]::name[]))
                limit 1),
            (select o.oprname::text from pg_operator o
                join pg_namespace n on n.oid = o.oprnamespace join pg_proc p on p.oid = o.oprcode
                where o.oid >= 16384 and o.oprname = any ($2::text[]::name[])
                    and n.nspname = any ($1::text[]::name[]) and p.provolatile = 's'
                union all select o.oprname::text from pg_operator o
                where o.oprname = any ($2::text[]::name[]) and {MAY_BE_ROUGH}
                limit 1),
            exists (select from pg_proc p
                where p.proname in ('count', 'sum', 'min', 'max', 'avg', 'round') and p.oid >= 16384
                and not exists (select from pg_depend
                    where classid = 'pg_proc'::regclass and objid = p.oid and deptype = 'e'))
            or exists (select from pg_proc p
                where p.proacl is not null and p.oid < 16384 and (p.prokind = 'a' or p.proname = 'round'
                    or p.oid in (select oprcode from pg_operator union all select castfunc from pg_cast)))"
    )
}

pub(super) async fn resolve_names(
    connection: &mut Connection,
    role: &str,
    path: &[String],
    names: &Names,
) -> Result<Resolution> {
    let (schemas, tables): (Vec<_>, Vec<_>) = names.relations.iter().cloned().unzip();
    let reachable = [path, &names.qualifiers].concat();
    connection.script("begin isolation level repeatable read").await?;
    let columns = connection.rows(&relations_sql(), &[&role, &path, &schemas, &tables]).await?;
    let oids: Vec<u32> = columns.iter().map(|row| row.get("oid")).collect();
    let Names { operators, types, row_types, functions, .. } = names;
    let rest = connection
        .one(&rest_sql(), &[&reachable, operators, types, row_types, &oids, functions])
        .await?;
    let functions = connection.rows(&functions_sql(), &[&reachable, functions]).await?;
    connection.script("commit").await?;
    let is_same_relation = |a: &Row, b: &Row| a.get::<_, u32>("oid") == b.get::<_, u32>("oid");
    Ok(Resolution {
        definitions: fingerprint(&[rest.get(0)]),
        relations: columns.chunk_by(is_same_relation).map(relation).collect(),
        functions: functions.iter().map(function).collect(),
        user_code: rest.get(1),
        user_type: rest.get(2),
        stable_operator: rest.get(3),
        has_overrides: rest.get(4),
    })
}

fn relation(rows: &[Row]) -> Relation {
    let attribute = |row: &Row| {
        Some(Attribute {
            name: row.get::<_, Option<_>>("attname")?,
            number: row.get("attnum"),
            type_oid: row.get("type_oid"),
            type_name: type_name(row.get("type_name")).to_owned(),
            is_enum: row.get("is_enum"),
            is_readable: row.get("is_readable"),
        })
    };
    Relation {
        name: TableName::new(rows[0].get("nspname"), rows[0].get("relname")),
        oid: rows[0].get("oid"),
        obstacle: rows[0].get("obstacle"),
        is_view: rows[0].get("is_view"),
        is_streamable: rows[0].get("is_streamable"),
        runs_user_code: rows[0].get("runs_user_code"),
        columns: rows.iter().filter_map(attribute).collect(),
    }
}

fn function(row: &Row) -> Function {
    let (is_built_in, is_native, meets_others) = (row.get(1), row.get(2), row.get(4));
    let volatility = volatility(row.get(3));
    Function { name: row.get(0), is_built_in, is_native, volatility, meets_others }
}

pub(super) fn volatility(provolatile: &str) -> Volatility {
    match provolatile {
        "i" => Volatility::Immutable,
        "s" => Volatility::Stable,
        _ => Volatility::Volatile,
    }
}
