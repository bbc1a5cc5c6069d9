//! Connections to the server for the SQL port's clients, who log in themselves.

use std::io;

use async_trait::async_trait;
use rowhouse_runtime::net::Socket;
use rowhouse_types::objects::{ObjectIds, Objects};
use rowhouse_types::resolution::{Names, Resolution};
use rowhouse_types::selection::SelectionLoad;
use rowhouse_types::{Result, Row};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::Config;

use super::connection::{CONNECT_TIMEOUT, KEEP_ALIVE};
use super::{Postgres, objects, reach, resolution, selections};
use crate::address::{database, host_and_port};
use crate::{SessionRules, Wire};

#[async_trait]
impl Wire for Postgres {
    fn database(&self) -> &str {
        database(&self.config)
    }

    async fn dial(&self) -> io::Result<Box<dyn Socket>> {
        dial(&self.config).await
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
        let sql = "select bool_and(has_function_privilege('public', oid, 'execute'))
                and has_schema_privilege('public', 'pg_catalog', 'usage')
                and not exists (select from pg_trigger t join pg_proc f on f.oid = t.tgfoid
                    where t.tgdeferrable and not t.tgisinternal and f.prosrc ~* 'current_query'),
                not exists (select from pg_event_trigger where evtevent = 'login'),
                not exists (select from pg_proc where oid >= 16384 and prosrc ~* 'deallocate')
            from pg_proc where pronamespace = 'pg_catalog'::regnamespace and proname in (
                'current_setting', 'pg_current_xact_id_if_assigned', 'pg_logical_emit_message')";
        let found = self.run(async |connection| connection.one(sql, &[]).await).await?;
        let [allows_tags, starts_alike, keeps_statements] = [0, 1, 2].map(|it| found.get(it));
        Ok(SessionRules { allows_tags, starts_alike, keeps_statements })
    }

    async fn is_beyond_caches(&self, words: &[String]) -> Result<bool> {
        self.run(async |connection| reach::is_beyond_caches(connection, words).await).await
    }
}

/// A connection on which nothing has been said.
pub(super) async fn dial(config: &Config) -> io::Result<Box<dyn Socket>> {
    let (host, port) = host_and_port(config);
    if host.starts_with('/') {
        return Ok(Box::new(UnixStream::connect(format!("{host}/.s.PGSQL.{port}")).await?));
    }
    let socket = tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect((host, port))).await??;
    socket.set_nodelay(true)?;
    // A client's own keep-alives reach only as far as the node.
    SockRef::from(&socket)
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE).with_interval(KEEP_ALIVE))?;
    Ok(Box::new(socket))
}
