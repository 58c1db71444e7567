//! Opening and checking connections.

use std::fmt;
use std::sync::Arc;

use mysql_async::prelude::Queryable;
use mysql_async::{ChangeUserOpts, Conn};
use txscope_core::driver::{Description, Position};
use txscope_core::{Error, Isolation};
use txscope_dialect::Dialect;
use txscope_dialect::mysql::refuses_bulk;
use txscope_pool::{
    Connector, Hosts, Limits, Login, Pooled, Profile, Role, bad_url, cannot_connect,
};
use txscope_url::{Endpoint, MySqlUrl};

use crate::connection::{Cluster, MySqlConnection};
use crate::dial::Dialer;
use crate::gtid::Reach;
use crate::kill::Killer;

const AUTOCOMMIT: &str = "SET autocommit=1";

pub(crate) type MySqlLoan = Pooled<MySqlConnector>;

/// Connects to the servers of one connection string.
pub struct MySqlConnector {
    endpoint: Endpoint,
    dialers: Vec<Arc<Dialer>>,
    limits: Limits,
}

impl MySqlConnector {
    pub(crate) fn describe(&self) -> Description {
        txscope_pool::describe("mysql", &self.endpoint)
    }
}

impl Connector for MySqlConnector {
    type Connection = MySqlConnection;
    type Native = Conn;

    const DIALECT: Dialect = Dialect::MySql;

    fn new(url: &str, login: Login, limits: &Limits) -> Result<Self, Error> {
        let url: MySqlUrl = url.parse().map_err(bad_url)?;
        let dialer = |address| Dialer::new(&url, address, &login, limits.statement_cache);
        let dialers = url.endpoint.addresses.iter().map(|it| dialer(it).map(Arc::new));
        let dialers = dialers.collect::<Result<_, _>>()?;
        Ok(Self { endpoint: url.endpoint, dialers, limits: limits.clone() })
    }

    fn hosts(&self) -> Hosts {
        Hosts::of(&self.endpoint, None)
    }

    async fn connect(&self, host: usize) -> Result<MySqlConnection, Error> {
        let dialer = self.dialers.get(host);
        let dialer = dialer.ok_or_else(|| cannot_connect(&host, "there is no such host"))?;
        let mut conn = dialer.connect().await?;
        // The server may have been started with it off.
        conn.query_drop(AUTOCOMMIT).await.map_err(|error| cannot_connect(&"the server", error))?;
        let killer = Killer::new(&mut conn, Arc::clone(dialer), self.limits.background).await;
        let mut link = MySqlConnection::new(conn, killer, &self.limits);
        link.has_bulk = takes_bulk(&mut link).await;
        let [_, wsrep] = link.ask("SHOW VARIABLES LIKE 'wsrep_on'").await?;
        if wsrep == "ON" {
            let [log] = link.ask("SELECT @@log_bin + 0").await?;
            link.cluster = if log == "0" { Cluster::GaleraWithoutLog } else { Cluster::Galera };
        }
        Ok(link)
    }

    async fn settle(link: &mut MySqlConnection) -> Result<(), Error> {
        Ok(link.settle().await?)
    }

    /// One keeps `autocommit` off for transactions and another on for statements, and neither
    /// spends a round trip on switching.
    fn prefers_same_use(link: &MySqlConnection) -> bool {
        !link.is_changed()
    }

    fn needs_reset(link: &MySqlConnection) -> bool {
        link.is_changed() && link.policy.resets()
    }

    /// Logs in again. COM_RESET_CONNECTION would keep the database and the role.
    async fn reset(link: &mut MySqlConnection) -> Result<(), Error> {
        let reset = link.channel.conn.change_user(ChangeUserOpts::default()).await;
        reset.map_err(|error| link.channel.classify(error))?;
        link.cache.restart();
        Ok(link.send(AUTOCOMMIT).await.map(drop)?)
    }

    async fn probe(link: &mut MySqlConnection) -> Result<Profile, Error> {
        if link.cluster != Cluster::None && !is_ready(link).await? {
            return Err(cannot_connect(&"a Galera node", "it is not ready"));
        }
        let sql = "SELECT @@read_only, @@innodb_read_only";
        let is_writable = link.ask::<2>(sql).await?.iter().all(|it| matches!(&**it, "0" | "OFF"));
        let role = if is_writable { Role::Writable } else { Role::ReadOnly };
        match link.monitor.session.settings().isolation {
            Isolation::Default => Err(cannot_connect(&"the server", "it names no isolation level")),
            isolation => Ok(Profile { role, isolation }),
        }
    }

    fn is_clean(link: &MySqlConnection) -> bool {
        link.is_clean()
    }

    fn native(link: &mut MySqlConnection) -> Option<&mut Conn> {
        link.cache.expose();
        Some(&mut link.channel.conn)
    }

    async fn replayed(link: &mut MySqlConnection) -> Option<Position> {
        link.position(Reach::Replayed).await.ok()
    }

    async fn close(link: MySqlConnection) {
        let _ = link.channel.conn.disconnect().await;
    }
}

/// Without the bulk command, mysql_async sends the rows singly and gives only the last one's count.
/// It does not say which it has done, but the command refuses a statement that changes no rows.
async fn takes_bulk(link: &mut MySqlConnection) -> bool {
    let conn = &mut link.channel.conn;
    if conn.server_version() < (10, 2, 0) {
        return false;
    }
    let Ok(statement) = link.cache.prepare(conn, b"DO ?").await else { return false };
    let refusal = conn.exec_batch(statement, [(0,)]).await.err();
    link.cache.clear(conn).await.is_ok()
        && refusal.is_some_and(|error| refuses_bulk(&link.channel.classify(error)))
}

/// A Galera node that is told to reject queries still calls itself ready.
async fn is_ready(link: &mut MySqlConnection) -> Result<bool, Error> {
    let [_, ready] = link.ask("SHOW STATUS LIKE 'wsrep_ready'").await?;
    let [_, rejects] = link.ask("SHOW VARIABLES LIKE 'wsrep_reject_queries'").await?;
    Ok(ready == "ON" && !rejects.starts_with("ALL"))
}

impl fmt::Debug for MySqlConnector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MySqlConnector").finish_non_exhaustive()
    }
}
