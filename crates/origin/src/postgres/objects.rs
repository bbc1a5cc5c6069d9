//! Looks up the objects that a query's tree names by their oids.

use rowhouse_types::objects::{
    Body, Function, ObjectIds, Objects, Operator, Table, TableColumn, Type,
};
use rowhouse_types::{Result, TableName};
use tokio_postgres::Row;

use super::connection::Connection;
use super::fingerprint::parts_of_types;
use super::install::SCHEMA;
use super::publication::FIT;
use super::resolution::{IS_USER_CODE, MAY_BE_ROUGH, volatility};

/// Why the changes to the relation `c`, in the schema `n`, cannot be streamed. It is NULL if they
/// may be, though adoption can still find otherwise.
pub(super) fn obstacle() -> String {
    format!(
        "case when c.oid < 16384 or n.nspname like 'pg\\_%' or n.nspname = '{SCHEMA}'
                then 'is a system or temporary table'
            when c.relkind not in ('r', 'p') then 'is not a table'
            when c.relkind = 'r' and c.relpersistence = 'p' and c.relreplident <> 'f'
                    and not exists (select from pg_index
                        where indrelid = c.oid and (indisprimary or indisreplident))
                then 'has no primary key; run ALTER TABLE ' || c.oid::regclass::text
                    || ' REPLICA IDENTITY FULL'
            when c.relkind = 'r' and not ({FIT}) then 'is unlogged, or its key is not streamed'
        end"
    )
}

fn tables_sql() -> String {
    format!(
        "select c.oid, n.nspname::text, c.relname::text, {} as obstacle,
            nullif(c.reltuples, -1)::float8 as rows, a.attnum, a.attname::text,
            (select typtype = 'e' from pg_type where oid = a.atttypid) as is_enum,
            (select max(case when n_distinct < 0 then -n_distinct * c.reltuples else n_distinct end)
             from pg_stats
             where schemaname = n.nspname and tablename = c.relname and attname = a.attname
            )::float8 as distinct_values,
            case when a.attgenerated <> '' and c.relkind = 'r' then (
                select array(select id[1]::int2
                    from regexp_matches(adbin::text, ':varattno (-?[0-9]+)', 'g') as found(id))
                from pg_attrdef d where adrelid = c.oid and adnum = a.attnum
                    and not exists (select from pg_depend
                        where classid = d.tableoid and objid = d.oid and refclassid <> c.tableoid))
            end as inputs
        from pg_class c join pg_namespace n on n.oid = c.relnamespace
        left join pg_attribute a on a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped
        where c.oid = any ($1)",
        obstacle()
    )
}

/// `to_json` and its like convert a user's type by that type's own cast, if it has one. A body that
/// is stored as a tree is spelled here for a search path with only `pg_catalog`. No body is given
/// whose meaning depends on its arguments' types, or whose result a user's cast could convert unseen.
fn functions_sql() -> String {
    format!(
        "select p.oid, p.proname::text, p.provolatile::text,
            not ({IS_USER_CODE} or p.proname ~ 'json' and p.provolatile = 's' and exists (
                select from pg_cast k join pg_proc p on p.oid = k.castfunc
                where k.oid >= 16384 and k.casttarget in ('json'::regtype, 'jsonb'::regtype)
                    and {IS_USER_CODE})) as is_native,
            case when p.oid >= 16384 and l.lanname = 'sql' and p.prokind = 'f' and not p.prosecdef
                and 'search_path=' = all (select left(line, 12) from unnest(p.proconfig) as line)
                and not exists (select from pg_type where oid = any (p.proargtypes) and typtype = 'p')
                and not exists (select from pg_cast k, pg_type t
                    where k.oid >= 16384 and k.castcontext <> 'e' and t.oid = p.prorettype
                        and (k.casttarget = t.oid or t.typtype in ('c', 'p'))
                        and exists (select from pg_proc p where p.oid = k.castfunc and {IS_USER_CODE}))
            then coalesce(pg_get_function_sqlbody(p.oid), p.prosrc) end as body,
            case when p.prosqlbody is not null then 'pg_catalog'
                else substr(p.proconfig[1], 13) end as search_path, p.proconfig is not null as sets_path,
            array(select unnest(p.proargtypes)) as types, p.prorettype,
            array(select coalesce(name, '') from unnest(p.proargnames, p.proargmodes) as argument(name, mode)
                where coalesce(mode in ('i', 'b', 'v'), true)) as names
        from pg_proc p join pg_language l on l.oid = p.prolang where p.oid = any ($1)"
    )
}

fn types_sql() -> String {
    format!(
        "select own.oid, own.typname::text, own.typtype = 'e', found.*
        from pg_type own, lateral ({}
            select bool_or(t.typtype = 'd' or t.typname ~ '^(reg|aclitem)' and t.oid < 16384
                    or exists (select from pg_range where rngtypid = t.oid and t.oid >= 16384)),
                bool_or(t.typcategory = 'D')
            from reached join pg_type t using (oid)) as found
        where own.oid = any ($1)",
        parts_of_types("select own.oid")
    )
}

pub(super) async fn look_up(connection: &mut Connection, ids: &ObjectIds) -> Result<Objects> {
    let operators_sql = format!(
        "select o.oid, o.oprname::text, o.oprcode::oid, o.oprleft, o.oprright, {MAY_BE_ROUGH}
         from pg_operator o where o.oid = any ($1)"
    );
    let (mut objects, mut functions) = (Objects::default(), ids.functions.clone());
    for row in select(connection, &operators_sql, ids.operators.iter()).await? {
        let (oid, function) = (row.get(0), row.get(2));
        let (sides, may_be_rough) = ([row.get(3), row.get(4)], row.get(5));
        let is_built_in = is_built_in(oid);
        let operator = Operator { name: row.get(1), is_built_in, function, sides, may_be_rough };
        objects.operators.insert(oid, operator);
        functions.insert(function);
    }
    let mut types = ids.types.clone();
    for row in select(connection, &functions_sql(), functions.iter()).await? {
        let function = function(&row);
        types.extend(function.body.iter().map(|body| body.result));
        objects.functions.insert(row.get("oid"), function);
    }
    for row in select(connection, &types_sql(), types.iter()).await? {
        let (is_enum, has_checks, has_time) = (row.get(2), row.get(3), row.get(4));
        objects.types.insert(row.get(0), Type { name: row.get(1), is_enum, has_checks, has_time });
    }
    for row in select(connection, &tables_sql(), ids.tables.iter()).await? {
        let table = objects.tables.entry(row.get("oid")).or_insert_with(|| Table {
            name: TableName::new(row.get("nspname"), row.get("relname")),
            obstacle: row.get("obstacle"),
            rows: row.get("rows"),
            columns: Default::default(),
        });
        if let Some(number) = row.get("attnum") {
            let (is_enum, distinct) = (row.get("is_enum"), row.get("distinct_values"));
            let (name, inputs) = (row.get("attname"), row.get("inputs"));
            table.columns.insert(number, TableColumn { name, is_enum, distinct, inputs });
        }
    }
    if !ids.settings.is_empty() {
        let sql = "select own from unnest($1::text[]) as own where own ~ '^[a-z_][a-z0-9_]*[.][a-z0-9_.]+$'
            and split_part(own, '.', 1) <> all (
                select split_part(lower(name), '.', 1) from pg_settings union all select 'rowhouse')";
        let found = connection.rows(sql, &[&Vec::from_iter(&ids.settings)]).await?;
        objects.custom_settings = found.iter().map(|row| row.get(0)).collect();
    }
    Ok(objects)
}

async fn select(
    connection: &mut Connection,
    sql: &str,
    oids: impl Iterator<Item = &u32>,
) -> Result<Vec<Row>> {
    let oids: Vec<_> = oids.collect();
    if oids.is_empty() { Ok(Vec::new()) } else { connection.rows(sql, &[&oids]).await }
}

fn function(row: &Row) -> Function {
    let names = row.get::<_, Vec<String>>("names").into_iter();
    let names = names.chain(std::iter::repeat(String::new()));
    let body = row.get::<_, Option<String>>("body").map(|text| Body {
        text,
        arguments: row.get::<_, Vec<u32>>("types").into_iter().zip(names).collect(),
        result: row.get("prorettype"),
        search_path: row.get("search_path"),
        sets_path: row.get("sets_path"),
    });
    Function {
        name: row.get("proname"),
        is_built_in: is_built_in(row.get("oid")),
        is_native: row.get("is_native"),
        volatility: volatility(row.get("provolatile")),
        body,
    }
}

fn is_built_in(oid: u32) -> bool {
    oid < 16384
}
