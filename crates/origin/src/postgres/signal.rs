//! The event triggers that put a signal in the change stream for each change of definitions. They
//! only save the feed a query (see [`crate::Checks`]), and only a superuser may install them.

use rowhouse_types::Result;

use super::connection::Connection;
use super::install::SCHEMA;
use super::messages::SIGNAL;

/// Whether the triggers are there, and fire in every session.
pub(super) const IS_INSTALLED: &str = "(
    select count(*) = 3 and coalesce(current_setting('event_triggers', true), 'on') = 'on'
    from pg_event_trigger where starts_with(evtname, 'rowhouse_signal_') and evtenabled = 'A')";

/// Each trigger's name, and when it fires. `ALTER TABLE` is signalled at its start too, because a
/// concurrent detach commits its first step and may never reach its end.
const TRIGGERS: [(&str, &str); 3] = [
    ("rowhouse_signal_start", "ddl_command_start when tag in ('ALTER TABLE')"),
    ("rowhouse_signal_end", "ddl_command_end"),
    ("rowhouse_signal_drop", "sql_drop"),
];

/// Installs the triggers, if this role may and they have never been. One that an administrator has
/// dropped or disabled stays so. Temporary objects, which may come and go all the time, are left
/// out.
pub(super) async fn install(connection: &mut Connection) -> Result<()> {
    let sql = format!(
        "select current_setting('is_superuser') = 'on' and to_regproc('{SCHEMA}.signal') is null"
    );
    if !connection.one(&sql, &[]).await?.get::<_, bool>(0) {
        return Ok(());
    }
    let mut script = format!(
        "create function {SCHEMA}.signal() returns event_trigger language plpgsql
         security definer set search_path = pg_catalog, pg_temp as $$
         begin
             if tg_event = 'ddl_command_end' then
                 perform from pg_event_trigger_ddl_commands()
                 where schema_name is distinct from 'pg_temp';
                 if not found and tg_tag not like 'ALTER %' then return; end if;
             elsif tg_event = 'sql_drop' then
                 perform from pg_event_trigger_dropped_objects() where original and not is_temporary;
                 if not found then return; end if;
             end if;
             perform pg_logical_emit_message(true, 'rowhouse', '{SIGNAL}'::text);
         end $$;"
    );
    for (name, event) in TRIGGERS {
        script += &format!(
            "create event trigger {name} on {event} execute function {SCHEMA}.signal();
             alter event trigger {name} enable always;"
        );
    }
    connection.script(&script).await
}
