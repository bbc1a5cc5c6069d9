//! Rowhouse's own statements run nothing that another role has put on the search path.

use rowhouse_origin::conformance::Subject;
use rowhouse_origin::{Action, Begin, Lookup, Write};
use rowhouse_types::resolution::{DEFINITIONS, Names};
use rowhouse_types::{ErrorKind, Row, TableName, Value};

use super::{PAIR, RECEIPT, server_with};
use crate::{CLAIM, Follower};

/// Gives nearly every built-in function, operator and type a twin in `public` that fails, and adds
/// overloads that fit better than the built-in ones. `public` comes first for the role `cache`.
const DECOYS: &str = "
    create role cache login superuser; alter role cache set search_path = public, pg_catalog;
    create role maker; grant create on schema public to maker; set role maker;
    create type mood as enum ('calm', 'keen');
    create table t (id int, m mood, code varchar, at date, primary key (id, m, code));
    create function decoy() returns bool language plpgsql as 'begin raise ''a decoy ran''; end';
    do $$
    declare body text := quote_literal('begin perform public.decoy(); end'); it record;
    begin
        for it in
            select proname, oidvectortypes(proargtypes) as takes, prorettype::regtype as gives from pg_proc
            where pronamespace = 'pg_catalog'::regnamespace and not exists (
                select from pg_type where oid = any (proargtypes || prorettype) and typtype = 'p'
                    and typname not in ('void', 'anyarray', 'anyenum'))
                and proname <> 'void_send' and prorettype not in ('anyarray'::regtype, 'anyenum'::regtype)
            union values ('concat', 'text', 'text'::regtype), ('concat', 'int', 'text'), ('concat', 'oid, text, xid', 'text'),
                ('num_nulls', 'int', 'int'), ('unnest', 'text[]', 'text'), ('unnest', 'oid[]', 'oid'),
                ('unnest', 'uuid[]', 'uuid'), ('json_build_object', 'text, text', 'json'), ('mood', 'text', 'mood'),
                ('same', 'varchar, varchar', 'bool'), ('same', 'mood, mood', 'bool')
        loop
            execute format('create function public.%I(%s) returns %s language plpgsql as %s',
                it.proname, it.takes, it.gives, body);
        end loop;
        for it in
            select oprname, oprleft::regtype as l, oprright::regtype as r, p.proname
            from pg_operator join pg_proc f on f.oid = oprcode join pg_proc p using (proname, proargtypes)
            where oprkind = 'b' and p.pronamespace = 'public'::regnamespace
            union values ('=', 'varchar'::regtype, 'varchar'::regtype, 'same'), ('=', 'mood', 'mood', 'same')
        loop
            execute format('create operator public.%s (function = public.%I, leftarg = %s, rightarg = %s)',
                it.oprname, it.proname, it.l, it.r);
        end loop;
    end $$;
    create cast (text as mood) with function public.mood(text);
    create domain public.text as pg_catalog.text check (decoy());
    create domain public.date as pg_catalog.date check (decoy());
    create domain public.uuid as pg_catalog.uuid check (decoy());
    create domain public.oid as pg_catalog.oid check (decoy());
    create domain public.bytea as pg_catalog.bytea check (decoy());
    reset role";

#[tokio::test]
async fn no_statement_of_rowhouses_runs_a_decoy() {
    let server = server_with("", DECOYS).await;
    let mut follower = Follower::new(server.origin_as("cache"), "t").await;
    let (origin, schema) = (follower.origin.clone(), follower.schema.clone());
    let values: Vec<Value> = vec![1.into(), "calm".into(), "a".into(), "2024-05-01".into()];
    let row: Row = values.iter().cloned().collect();
    let lookup = Lookup {
        schema: schema.clone(),
        columns: schema.key.clone(),
        keys: vec![schema.key_of(&row)],
    };

    let mut writer = origin.writer().await.unwrap();
    writer.begin(Begin::Write).await.unwrap();
    for (action, given) in
        [(Action::Insert, 4), (Action::Remove, 3), (Action::Put, 4), (Action::Update, 4)]
    {
        let (columns, values) = ((0..given).collect(), values[..given.into()].to_vec());
        writer
            .write(&Write { schema: schema.clone(), action, columns, values }, false)
            .await
            .unwrap();
    }
    assert_eq!(writer.read(&lookup).await.unwrap(), [[row.clone()]]);
    writer.aliases(std::slice::from_ref(&schema.name)).await.unwrap();
    writer.invalidate(&schema, None).await.unwrap();
    writer.commit(&[RECEIPT]).await.unwrap();

    assert_eq!(origin.load(&lookup).await.unwrap(), [[row]]);
    let keys = origin.keys(&schema, &schema.key, None, 5).await.unwrap();
    assert_eq!(origin.keys(&schema, &schema.key, keys.last(), 5).await.unwrap(), []);
    assert_eq!(origin.count(&schema).await, Ok(1));
    let query = "select id from public.t where code = 'a' and m = 'calm' and id + 1 > 0";
    assert_eq!(origin.query(query, &Row::trusted(&[])).await.unwrap().len(), 1);
    assert_eq!(origin.resolve(RECEIPT.commit).await, Ok(Some(0)));
    assert_eq!(origin.takes_batches(&schema.name).await, Ok(true));
    let names = Names { relations: vec![(None, "t".into())], ..Names::default() };
    origin
        .clone()
        .wire()
        .unwrap()
        .resolve_names("cache", &["public".into()], &names)
        .await
        .unwrap();
    origin.adopt(&TableName::parse(DEFINITIONS).unwrap()).await.unwrap();
    origin.examine(&Default::default()).await.unwrap();
    origin.foreign_keys().await.unwrap();
    origin.expire_receipts().await.unwrap();
    origin.end_every_writer().await.unwrap();
    assert!(!follower.changes().await.is_empty());
    origin.uninstall().await.unwrap();
}

#[tokio::test]
async fn an_extensions_type_is_compared_by_its_own_operators_wherever_they_are() {
    let sql = "create schema ext; create extension citext schema ext;
               create table t (name ext.citext primary key, n int not null);
               insert into t values ('ann', 1), ('Bob', 1), ('cy', 1), ('Al', 2)";
    let server = server_with("", sql).await;
    let follower = Follower::new(server.origin(), "t").await;
    let (origin, schema) = (&follower.origin, &follower.schema);
    assert!(follower.load("BOB").await.is_some());

    let (mut after, mut names) = (None, Vec::new());
    while let Some(key) = origin.keys(schema, &[1, 0], after.as_ref(), 1).await.unwrap().pop() {
        names.extend(key.values().skip(1).map(|name| name.to_string()));
        after = Some(key);
    }
    assert_eq!(names, ["ann", "Bob", "cy", "Al"]);

    let query = async || {
        origin.query("select n from public.t where name = 'BOB'", &Row::trusted(&[])).await
    };
    assert_eq!(query().await.unwrap().len(), 1);
    server
        .run(
            "create role maker; grant all on schema ext to maker; set role maker;
             create operator ext.= (function = pg_catalog.int4eq, leftarg = int, rightarg = int); reset role",
        )
        .await;
    assert!(query().await.unwrap_err().message().contains("ext.=(integer,integer)"));
}

#[tokio::test]
async fn a_trigger_finds_its_tables_on_the_roles_search_path() {
    let sql = format!(
        "{PAIR} create table audit (id int);
         create function note() returns trigger language plpgsql as 'begin insert into audit values (1); return null; end';
         create constraint trigger note after insert on t initially deferred for each row execute function note()"
    );
    let server = server_with("", &sql).await;
    let follower = Follower::new(server.origin(), "t").await;
    let mut writer = follower.inserting(1).await;
    writer.aliases(std::slice::from_ref(&follower.schema.name)).await.unwrap();
    writer.commit(&[RECEIPT]).await.unwrap();
    assert!(server.holds("true from audit").await);
}

#[tokio::test]
async fn a_schema_that_another_role_made_in_advance_is_not_used() {
    let sql = "create role maker; create schema _rowhouse authorization maker";
    let server = server_with("", sql).await;
    let refusal = server.origin().claim(CLAIM, false).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Denied);
    server.run(refusal.message().split_once("; run ").unwrap().1).await;
    server.origin().claim(CLAIM, false).await.unwrap();
}
