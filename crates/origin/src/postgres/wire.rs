//! Connections to the server for the SQL port's clients, who log in themselves.

use async_trait::async_trait;
use rowhouse_pgconn::{Handshake, Session};
use rowhouse_types::objects::{ObjectIds, Objects};
use rowhouse_types::resolution::{Names, Resolution};
use rowhouse_types::selection::SelectionLoad;
use rowhouse_types::{Result, Row};

use super::{Postgres, migrations, objects, reach, resolution, selections};
use crate::{SessionRules, Wire};

#[async_trait]
impl Wire for Postgres {
    fn database(&self) -> &str {
        self.server.connector.config().database()
    }

    async fn dial(&self, startup: &[u8], may_identify: bool) -> Result<Handshake> {
        self.server.connector.relay(startup, may_identify).await
    }

    async fn log_in(&self) -> Result<Session> {
        self.server.connector.log_in(&[]).await
    }

    async fn cancel(&self, request: &[u8]) -> Result<()> {
        self.server.connector.cancel(request).await
    }

    async fn resolve_names(
        &self,
        role: &str,
        search_path: &[String],
        names: &Names,
    ) -> Result<Resolution> {
        self.run(async |connection| {
            resolution::resolve_names(connection, role, search_path, names).await
        })
        .await
    }

    async fn look_up(&self, ids: &ObjectIds) -> Result<Objects> {
        self.run(async |connection| objects::look_up(connection, ids).await).await
    }

    async fn load_selections(&self, load: &SelectionLoad) -> Result<Vec<Row>> {
        self.read(async |connection| selections::load(connection, load).await).await
    }

    async fn clock(&self) -> Result<i64> {
        let sql = "select (extract(epoch from clock_timestamp() - '2000-01-01Z') * 1e6)::bigint";
        Ok(self.run(async |connection| connection.one(sql, &[]).await).await?.get(0))
    }

    async fn session_rules(&self) -> Result<SessionRules> {
        let sql = format!(
            "select bool_and(has_function_privilege('public', oid, 'execute'))
                and has_schema_privilege('public', 'pg_catalog', 'usage')
                and not exists (select from pg_trigger t join pg_proc f on f.oid = t.tgfoid
                    where t.tgdeferrable and not t.tgisinternal and f.prosrc ~* 'current_query'),
                not exists (select from pg_event_trigger where evtevent = 'login'),
                not exists (select from pg_proc where oid >= 16384 and prosrc ~* 'deallocate'),
                not {}
            from pg_proc where pronamespace = 'pg_catalog'::regnamespace and proname in (
                'current_setting', 'pg_current_xact_id_if_assigned', 'pg_logical_emit_message')",
            migrations::may_use_plpgsql("'public'")
        );
        let found = self.run(async |connection| connection.one(&sql, &[]).await).await?;
        let [allows_tags, starts_alike, keeps_statements, lacks_plpgsql] =
            [0, 1, 2, 3].map(|it| found.get(it));
        Ok(SessionRules { allows_tags, starts_alike, keeps_statements, lacks_plpgsql })
    }

    async fn is_beyond_caches(&self, words: &[String]) -> Result<bool> {
        self.run(async |connection| reach::is_beyond_caches(connection, words).await).await
    }
}
