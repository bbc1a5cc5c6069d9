//! Follows the definitions, and tells which names a change to them concerns.
//!
//! The definitions are followed like a table whose rows are names. Every full check takes one hash of
//! them all. When that has moved, each object is listed and compared with the last listing. The names
//! of those that differ are *redefined*, and so are those of the views, policies, functions and types
//! that use them. A statement then depends only on the words in it, and in the function bodies that
//! it calls.
//!
//! Some objects act on statements that do not name them, as a cast or a role's membership does. A
//! change to one of those outdates the definitions whole.

use std::collections::{BTreeSet, HashMap};
use std::sync::LazyLock;

use rowhouse_types::resolution::{DEFINITIONS, NameHash};
use rowhouse_types::{Adoption, Column, Equality, Kind, Result, Schema, TableName};

use super::adopt;
use super::connection::Connection;
use super::fingerprint::fingerprint;
use crate::Redefinition;

/// A change to more objects than this outdates the definitions whole.
const CHANGED_MAX: usize = 2000;

/// The oid of `pg_namespace`.
const SCHEMAS: u32 = 2615;

/// Whether a role differs from a new one in what it may read.
pub(super) const IS_SPECIAL_ROLE: &str = "(rolsuper or rolbypassrls or not rolinherit)";

/// Each of the users' definitions, as the object that it belongs to, that object's name, and a text
/// that differs after any change. One with no name can concern any statement.
///
/// Tables have their own fingerprints besides, so only their names count here. A view has none, so its
/// options and privileges count too. Temporary relations are each session's own affair. Every lease
/// pays for this, so it reads no column of the thousands of functions that are as transaction 1
/// installed them.
fn objects() -> String {
    let relation = |oid| format!("1259, {oid}, (select relname from pg_class where oid = {oid})");
    format!(
        "(select tableoid, oid, relname, concat_ws('/', relnamespace, relname, relrowsecurity, relreplident,
            case when relkind in ('v', 'c') then (select concat(c.xmin, '/', sum(a.xmin::text::bigint))
                from pg_attribute a where a.attrelid = c.oid) end)
        from pg_class c where oid >= 16384 and relpersistence <> 't' and relkind not in ('i', 'I', 't')
        union all select {}, concat(oid, '/', xmin) from pg_rewrite where oid >= 16384
        union all select {}, concat(oid, '/', xmin) from pg_policy
        union all select tableoid, oid, nspname, xmin::text from pg_namespace
            where nspname not like 'pg\\_%temp\\_%'
        union all select tableoid, oid, case when oid >= 16384 then proname end, xmin::text from pg_proc
            where xmin <> '1'
        union all select tableoid, oid, typname, xmin::text from pg_type
            where oid >= 16384 and typtype <> 'c' and typelem = 0
        union all select 1247, enumtypid, (select typname from pg_type where oid = enumtypid),
            concat(oid, '/', xmin) from pg_enum
        union all select tableoid, oid, rolname, rolname::text from (select 1260::oid as tableoid, * from pg_roles) r
        union all select 0, oid, null, concat_ws('/', rolsuper, rolinherit, rolbypassrls) from pg_roles
            where {IS_SPECIAL_ROLE}
        union all select 0, roleid, null, xmin::text from pg_auth_members
        union all select 0, oid, null, xmin::text from pg_operator where oid >= 16384
        union all select 0, oid, null, xmin::text from pg_cast where oid >= 16384
        union all select 0, oid, null, xmin::text from pg_collation where oid >= 16384
        union all select 0, oid, null, xmin::text from pg_am where oid >= 16384
        union all select 0, oid, null, xmin::text from pg_ts_dict
        union all select 0, oid, null, xmin::text from pg_ts_config
        union all select 0, 0, null, concat(xmin, '/', count(*)) from pg_ts_config_map group by xmin
        union all select 0, oid, null, datdba::text from pg_database where datname = current_database()
        ) as objects(class, id, name, state)",
        relation("ev_class"),
        relation("polrelid"),
    )
}

const OBJECT_HASH: &str = "hashtext(concat(id, '/', state))";

/// The hash of all definitions.
pub(super) static HASH: LazyLock<String> =
    LazyLock::new(|| format!("(select sum({OBJECT_HASH}) from {})", objects()));

/// A name as it is stored, which can be read whatever the database's encoding.
const NAME_BYTES: &str = "convert_to(name::text, getdatabaseencoding())";

/// The names of all that uses the objects whose classes and oids are in `$1` and `$2`, at any depth. A
/// name is NULL for something that a statement can use without naming it. What only a write runs, such
/// as a trigger or a default, is left out.
const USERS: &str = "
    with recursive users(class, id) as (
        select * from unnest($1::oid[], $2::oid[])
        union
        select used.* from users, lateral (
        select 'pg_type'::regclass::oid, reltype from pg_class
            where class = 'pg_class'::regclass and oid = id and relkind = 'c'
        union all
        select case when classid in ('pg_rewrite'::regclass, 'pg_policy'::regclass)
                then 'pg_class'::regclass::oid else classid end,
            case classid when 'pg_rewrite'::regclass then (select ev_class from pg_rewrite where oid = objid)
                when 'pg_policy'::regclass then (select polrelid from pg_policy where oid = objid)
                else objid end
        from pg_depend where (refclassid, refobjid) = (class, id) and class <> 'pg_namespace'::regclass
            and (classid <> 'pg_class'::regclass or class = 'pg_type'::regclass)
            and classid <> all ('{pg_attrdef, pg_constraint, pg_event_trigger, pg_extension, pg_publication_rel,
                pg_statistic_ext, pg_trigger}'::regclass[])) as used)
    select case class when 'pg_class'::regclass then (select relname from pg_class where oid = id)
        when 'pg_proc'::regclass then (select proname from pg_proc where oid = id)
        when 'pg_type'::regclass then (select typname from pg_type where oid = id) end as name
    from users where (class, id) not in (select * from unnest($1::oid[], $2::oid[]))";

/// The definitions as one stream has last seen them.
#[derive(Default)]
pub(super) struct Tracker {
    last: Option<Listing>,
}

struct Listing {
    /// The offset of the adoption that it goes on from.
    since: u64,
    fingerprint: u64,
    /// Each object's name and hash, by its class and its oid.
    objects: HashMap<(u32, u32), (Option<NameHash>, i64)>,
}

/// How the definitions differ from what the holders have been told.
pub(super) enum Difference {
    None,
    Names(Redefinition),
    Anything,
}

impl Tracker {
    /// `hash` is the [`HASH`] that has just been taken.
    pub async fn compare(
        &mut self,
        connection: &mut Connection,
        adoption: &Adoption,
        hash: Option<i64>,
    ) -> Result<Difference> {
        let (last, found) =
            (self.last.take().filter(|it| it.since == adoption.since), fingerprint(&[hash]));
        match last {
            Some(last) if last.fingerprint == found => {
                self.last = Some(last);
                Ok(Difference::None)
            }
            Some(last) => {
                connection.script("begin isolation level repeatable read").await?;
                let listing = Listing::read(connection, adoption).await?;
                let names = last.redefined_by(&listing, connection).await?;
                connection.script("commit").await?;
                let Some(names) = names else { return Ok(Difference::Anything) };
                let fingerprint = self.last.insert(listing).fingerprint;
                Ok(Difference::Names(Redefinition { names, fingerprint }))
            }
            None if found == adoption.fingerprint => {
                let listing = Listing::read(connection, adoption).await?;
                self.last = Some(listing).filter(|listing| listing.fingerprint == found);
                Ok(Difference::None)
            }
            None => Ok(Difference::Anything),
        }
    }
}

impl Listing {
    async fn read(connection: &mut Connection, adoption: &Adoption) -> Result<Self> {
        let sql = format!(
            "select class, id, {NAME_BYTES}, sum({OBJECT_HASH}) from {} group by class, id, name",
            objects()
        );
        let object = |row: &tokio_postgres::Row| {
            let name = row.get::<_, Option<&[u8]>>(2).map(NameHash::of);
            ((row.get(0), row.get(1)), (name, row.get(3)))
        };
        let objects: HashMap<_, _> = connection.rows(&sql, &[]).await?.iter().map(object).collect();
        let fingerprint = fingerprint(&[Some(objects.values().map(|(_, hash)| hash).sum())]);
        Ok(Self { since: adoption.since, fingerprint, objects })
    }

    /// The names that mean something else in a later listing. `None` if any may. The connection must
    /// still have that listing's snapshot.
    async fn redefined_by(
        &self,
        later: &Self,
        connection: &mut Connection,
    ) -> Result<Option<BTreeSet<NameHash>>> {
        let (mut names, mut classes, mut ids) = (Vec::new(), Vec::new(), Vec::new());
        for (one, other) in [(self, later), (later, self)] {
            for (key, object) in
                one.objects.iter().filter(|(key, it)| other.objects.get(key) != Some(it))
            {
                // A schema that is renamed or opened to a role can join the search path of any session.
                let is_altered_schema = key.0 == SCHEMAS && other.objects.contains_key(key);
                names.push(object.0.filter(|_| !is_altered_schema));
                classes.push(key.0);
                ids.push(key.1);
            }
        }
        if names.len() > 2 * CHANGED_MAX || names.contains(&None) {
            return Ok(None);
        }
        let sql = format!("select {NAME_BYTES} from ({USERS}) as users");
        let users = connection.rows(&sql, &[&classes, &ids]).await?;
        names.extend(users.iter().map(|row| row.get::<_, Option<&[u8]>>(0).map(NameHash::of)));
        Ok(names.into_iter().collect())
    }
}

pub(super) async fn adopt(connection: &mut Connection) -> Result<Adoption> {
    let hash = connection.one(&format!("select {}", *HASH), &[]).await?.get(0);
    let column = Column::new("none", Kind::Int, Equality::Exact, "integer");
    let schema = Schema::new(TableName::parse(DEFINITIONS)?, vec![column], &[0]);
    Ok(Adoption {
        fingerprint: fingerprint(&[hash]),
        ..adopt::unstreamed(connection, schema).await?
    })
}
