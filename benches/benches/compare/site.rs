//! A database in one setting.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, fmt, io};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use txscope::sqlite::rusqlite::Connection;
use xtask::{Engine, Relay, Server};

use crate::work::{self, Database};

/// The argument with which this program is a relay.
pub(crate) const RELAY: &str = "--relay";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Setting {
    Loopback,
    /// Loopback, with one core for the client and another for the server. Left to the scheduler,
    /// they share a core part of the time, which changes what a round trip costs.
    Pinned,
    /// Through the relay, with 1 ms added to each round trip.
    Delayed,
    /// Loopback, with each commit flushed to disk.
    Synced,
}

impl Setting {
    pub(crate) const ALL: [Self; 4] = [Self::Loopback, Self::Pinned, Self::Delayed, Self::Synced];

    /// SQLite has no network, and a flush costs each library the same on any server.
    pub(crate) fn applies_to(self, database: Database) -> bool {
        match (self, database) {
            (Self::Loopback, _) | (Self::Synced, Database::Sqlite) => true,
            (_, Database::Sqlite) => false,
            (_, Database::Server(engine)) => self != Self::Synced || engine == Engine::Postgres,
        }
    }

    /// The value of SQLite's PRAGMA.
    pub(crate) fn synchronous(self) -> &'static str {
        if self == Self::Synced { "FULL" } else { "OFF" }
    }

    /// Runs `work` on a thread whose core, if this setting calls for one, all that it starts inherits.
    pub(crate) fn on_core<T: Send>(
        self,
        core: usize,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        let pinned = || {
            if self == Self::Pinned {
                let id = core_affinity::get_core_ids().and_then(|ids| ids.get(core).copied());
                ensure!(id.is_some_and(core_affinity::set_for_current), "cannot have core {core}");
            }
            work()
        };
        std::thread::scope(|scope| scope.spawn(pinned).join().expect("no panic"))
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Loopback => "local",
            Self::Pinned => "pinned",
            Self::Delayed => "+1 ms",
            Self::Synced => "fsync",
        })
    }
}

pub(crate) struct Site {
    pub(crate) url: String,
    store: Store,
    /// A process of its own, so that its CPU time is not the client's. It ends with its input.
    _relay: Option<Child>,
}

enum Store {
    Server(Box<Server>),
    File(TempDir),
}

impl Site {
    pub(crate) fn start(database: Database, setting: Setting) -> Result<Self> {
        let Database::Server(engine) = database else {
            let folder = TempDir::new()?;
            let url = folder.path().join("bench.db").to_string_lossy().into_owned();
            let site = Self { url, store: Store::File(folder), _relay: None };
            site.run(&format!("PRAGMA journal_mode = WAL; {}", work::schema(database)))?;
            return Ok(site);
        };
        let server = Server::builder(engine).setting("max_connections", 700);
        let server = if setting == Setting::Synced { server.durable() } else { server };
        let server = setting.on_core(0, || server.start())?;
        server.sql(&work::schema(database))?;
        let (mut url, mut relay) = (server.url(), None);
        if setting == Setting::Delayed {
            let mut command = Command::new(env::current_exe()?);
            command.args([RELAY, &url]).stdin(Stdio::piped()).stdout(Stdio::piped());
            let output = relay.insert(command.spawn()?).stdout.take().context("no output")?;
            url = BufReader::new(output).lines().next().context("no relay")??;
        }
        Ok(Self { url, store: Store::Server(Box::new(server)), _relay: relay })
    }

    fn run(&self, sql: &str) -> Result<()> {
        match &self.store {
            Store::Server(server) => server.sql(sql).map(drop),
            Store::File(_) => Ok(Connection::open(&self.url)?.execute_batch(sql)?),
        }
    }

    fn number(&self, sql: &str) -> Result<usize> {
        Ok(match &self.store {
            Store::Server(server) => server.sql(sql)?.trim().parse()?,
            Store::File(folder) => {
                let connection = Connection::open(folder.path().join("bench.db"))?;
                connection.query_one(sql, [], |row| row.get::<_, i64>(0))?.try_into()?
            }
        })
    }

    /// The cents in the accounts, and the rows in the history, which it then empties.
    pub(crate) fn audit(&self) -> Result<(usize, usize)> {
        let cents = self.number("SELECT sum(cents) FROM account")?;
        let rows = self.number("SELECT count(*) FROM history")?;
        self.run(match self.store {
            Store::Server(_) => "TRUNCATE history",
            Store::File(_) => "DELETE FROM history",
        })?;
        Ok((cents, rows))
    }
}

/// Prints its own URL, and relays until its input ends.
pub(crate) fn relay(url: &str) -> Result<()> {
    let engine = if url.starts_with("postgres") { Engine::Postgres } else { Engine::MySql };
    let relay = Relay::start(engine, url)?;
    relay.set_delay(Duration::from_millis(1));
    println!("{}", relay.url());
    io::copy(&mut io::stdin(), &mut io::sink())?;
    Ok(())
}
