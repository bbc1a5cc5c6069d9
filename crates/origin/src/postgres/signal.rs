//! The event triggers that put a signal in the change stream for each change of definitions. They
//! only save the feed a query (see [`crate::Checks`]), and only a superuser may install them.

use rowhouse_types::Result;

use super::connection::Connection;
use super::install::SCHEMA;
use super::messages::SIGNAL;

/// Whether both triggers are there, and fire in every session.
pub(super) const IS_INSTALLED: &str = "(
    select count(*) = 2 and coalesce(current_setting('event_triggers', true), 'on') = 'on'
    from pg_event_trigger
    where evtname in ('rowhouse_signal', 'rowhouse_signal_early') and evtenabled = 'A')";

/// Installs the triggers, if this role may and they have never been. One that an administrator has
/// dropped or disabled stays so. `ALTER TABLE` is signalled at its start too, because a concurrent
/// detach commits its first step and may never reach its end.
pub(super) async fn install(connection: &mut Connection) -> Result<()> {
    let sql = format!(
        "select current_setting('is_superuser') = 'on' and to_regproc('{SCHEMA}.signal') is null"
    );
    if !connection.one(&sql, &[]).await?.get::<_, bool>(0) {
        return Ok(());
    }
    let script = format!(
        "create function {SCHEMA}.signal() returns event_trigger language plpgsql
         security definer set search_path = pg_catalog, pg_temp as $$
         begin perform pg_logical_emit_message(true, 'rowhouse', '{SIGNAL}'::text); end $$;
         create event trigger rowhouse_signal on ddl_command_end execute function {SCHEMA}.signal();
         create event trigger rowhouse_signal_early on ddl_command_start when tag in ('ALTER TABLE')
             execute function {SCHEMA}.signal();
         alter event trigger rowhouse_signal enable always;
         alter event trigger rowhouse_signal_early enable always;"
    );
    connection.script(&script).await
}
