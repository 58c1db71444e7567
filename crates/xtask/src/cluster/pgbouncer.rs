use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;

use crate::engine::{PASSWORD, USER};
use crate::port::{Port, retry_if_taken};
use crate::sandbox::Sandbox;
use crate::{Engine, Package, Server, process};

/// PgBouncer, which hands out its server connections in turn.
#[derive(Debug)]
pub struct PgBouncer {
    sandbox: Sandbox,
    port: Port,
}

impl PgBouncer {
    /// Starts one in transaction mode that keeps no prepared statements, and opens at most
    /// `pool_size` connections to `server`.
    pub fn start(server: &Server, pool_size: usize) -> Result<Self> {
        Self::start_in("transaction", server, pool_size, 0)
    }

    /// Starts one that keeps prepared statements for each client, if its version can.
    pub fn start_keeping_statements(server: &Server, pool_size: usize) -> Result<Self> {
        Self::start_in("transaction", server, pool_size, 100)
    }

    /// Whether its version can keep prepared statements.
    pub fn can_keep_statements() -> Result<bool> {
        let mut command = Command::new(Package::PgBouncer.file("pgbouncer")?);
        Ok(tracks_statements(&process::run(command.arg("--version"), "")?))
    }

    /// Starts one that keeps a connection for each client instead.
    pub fn start_in_session_mode(server: &Server, pool_size: usize) -> Result<Self> {
        Self::start_in("session", server, pool_size, 0)
    }

    fn start_in(mode: &str, server: &Server, pool_size: usize, kept: usize) -> Result<Self> {
        ensure!(server.engine() == Engine::Postgres, "PgBouncer needs a PostgreSQL server");
        ensure!(pool_size > 0, "PgBouncer needs a pool of at least one connection");
        retry_if_taken(|| Self::launch(mode, server.port(), pool_size, kept))
            .context("cannot start PgBouncer")
    }

    /// The URL of the `txscope` user and database, through the pooler.
    pub fn url(&self) -> String {
        Engine::Postgres.url(self.port())
    }

    /// The TCP port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// The pooler's log.
    pub fn log(&self) -> String {
        self.sandbox.log()
    }

    fn launch(mode: &str, server_port: u16, pool_size: usize, kept: usize) -> Result<Self> {
        let program = Package::PgBouncer.file("pgbouncer")?;
        let pooler = Self { sandbox: Sandbox::new(Signal::KILL)?, port: Port::reserve()? };
        let (sandbox, port) = (&pooler.sandbox, pooler.port());
        let users = sandbox.write("users", format!("\"{USER}\" \"{PASSWORD}\"\n"))?;
        let mut config = format!(
            "[databases]\n\
             * = host=127.0.0.1 port={server_port}\n\
             [pgbouncer]\n\
             listen_addr = 127.0.0.1\n\
             listen_port = {port}\n\
             unix_socket_dir =\n\
             auth_type = scram-sha-256\n\
             auth_file = {}\n\
             admin_users = {USER}\n\
             pool_mode = {mode}\n\
             default_pool_size = {pool_size}\n\
             max_client_conn = 500\n\
             server_round_robin = 1\n\
             server_login_retry = 1\n",
            users.display()
        );
        if Self::can_keep_statements()? {
            config += &format!("max_prepared_statements = {kept}\n");
        }
        let mut command = sandbox.command(&program);
        command.arg(sandbox.write("pgbouncer.ini", config)?);
        // Its own word, rather than a connection to what might be someone else's port.
        sandbox.launch(command, || {
            ensure!(
                sandbox.log().contains(&format!("listening on 127.0.0.1:{port}")),
                "no listener"
            );
            Ok(())
        })?;
        Ok(pooler)
    }
}

/// Statement tracking came with 1.21. Earlier versions refuse the setting that turns it off.
fn tracks_statements(version: &str) -> bool {
    let mut numbers = version.split([' ', '.', '\n']).filter_map(|part| part.parse::<u32>().ok());
    (numbers.next(), numbers.next()) >= (Some(1), Some(21))
}
