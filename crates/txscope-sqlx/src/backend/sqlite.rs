//! SQLite.
//!
//! Two callbacks stand in for a server. The progress handler stops a statement, and the commit hook
//! turns every commit but the driver's into a rollback, so nothing escapes a transaction.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use async_trait::async_trait;
use futures::TryFutureExt;
use parking_lot::Mutex;
use sqlx::error::BoxDynError;
use sqlx::sqlite::{SqliteArguments, SqliteRow};
use sqlx::{Executor, Row, Sqlite, SqliteConnection, SqlitePool};
use tokio::sync::OnceCell;
use txscope_core::driver::{
    Damage, Description, Failure, Holder, HolderId, Mode, Request, SavepointName, Value,
};
use txscope_core::{Error, ErrorKind};
use txscope_dialect::sqlite::{self, Report, pragmas};
use txscope_dialect::{Dialect, Effect, Reading, Residue, client_error, left_open};
use txscope_pool::SessionPolicy;

use crate::client::{self, Client};
use crate::errors::{classify, sqlite_error};
use crate::identity::Identity;
use crate::protocol::Protocol;
use crate::session::Session;

/// How many of SQLite's instructions run between two looks at whether to stop.
const STOP_CHECK: i32 = 1000;
/// With no transaction, the savepoint begins one. So this never fails for the lack of one.
const ROLLBACK: &str = "SAVEPOINT txscope_guard; ROLLBACK";

type Writers = Arc<Mutex<HashSet<HolderId>>>;

/// What is known of the data source.
#[derive(Debug, Default)]
pub struct Memory {
    /// The transactions that have the write lock, or wait for it.
    writers: Writers,
    /// Present if the database is in memory, where it lasts only while some connection is open.
    anchor: Arc<OnceCell<Mutex<SqliteConnection>>>,
    /// Without a write-ahead log, a reader keeps a writer from committing.
    has_wal: AtomicBool,
}

/// What is known of one loan.
#[derive(Debug, Default)]
pub struct State {
    is_read_only: bool,
    /// False also if nobody has asked to know.
    has_only_read: bool,
    /// A suspended caller whose lock this connection can never get.
    suspended: Option<String>,
    commits: Arc<Commits>,
    _writer: Option<Writer>,
}

/// What the driver and the commit hook tell each other.
#[derive(Debug, Default)]
struct Commits {
    are_forbidden: AtomicBool,
    /// One has been let through since the user's statement began.
    has_passed: AtomicBool,
}

#[derive(Debug)]
struct Writer(Writers, HolderId);

impl Drop for Writer {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}

impl Client for Sqlite {
    const NO_OP: &'static str = "SELECT 1";

    type State = State;
    type Memory = Memory;

    fn state(_: &SessionPolicy) -> State {
        State::default()
    }

    fn executor(connection: &mut SqliteConnection) -> impl Executor<'_, Database = Self> {
        connection
    }

    fn text(row: &SqliteRow, column: usize) -> String {
        row.try_get_unchecked(column).unwrap_or_default()
    }

    fn arguments(values: &[Value]) -> Result<SqliteArguments, BoxDynError> {
        client::arguments::<Self>(values)
    }

    fn values(row: &SqliteRow) -> Vec<Value> {
        client::values::<Self>(row)
    }
}

#[async_trait]
impl Protocol for Sqlite {
    const DIALECT: Dialect = Dialect::Sqlite;

    type Examined = Reading;

    fn describe(pool: &SqlitePool) -> Description {
        let options = pool.connect_options();
        let file = options.get_filename().file_name();
        Description::new("sqlite").namespace(file.map(|name| name.to_string_lossy().into_owned()))
    }

    async fn isolation(session: &mut Session<Self>) -> Result<String, Failure> {
        let [_, _, file] = session.ask("PRAGMA database_list").await?;
        if file.is_empty() {
            let cell = Arc::clone(&session.memory().anchor);
            cell.get_or_try_init(|| anchor(session).map_ok(Mutex::new)).await?;
        }
        let [journal] = session.ask("PRAGMA journal_mode").await?;
        session.memory().has_wal.store(journal == "wal", SeqCst);
        Ok("serializable".to_owned())
    }

    fn assign(session: &mut Session<Self>, request: &Request) {
        let Memory { writers, anchor, has_wal } = session.memory();
        let reads = request.holder().is_some_and(|holder| holder.options().is_read_only());
        let is_writer = |holder: &&Holder| writers.lock().contains(&holder.id());
        let writer = request.suspended().iter().find(is_writer);
        let reader = request.suspended().first().filter(|_| !reads && !has_wal.load(SeqCst));
        let blocker = writer.or(reader);
        let is_read_only = reads || blocker.is_some();
        let _writer = request.holder().filter(|_| !is_read_only).map(|holder| {
            writers.lock().insert(holder.id());
            Writer(Arc::clone(writers), holder.id())
        });
        let suspended = blocker.filter(|_| !reads || anchor.get().is_some()).map(Holder::to_string);
        session.state = State { is_read_only, suspended, _writer, ..State::default() };
    }

    fn classify(session: &Session<Self>, error: &sqlx::Error) -> Failure {
        let suspended = session.state.suspended.as_deref();
        let own = error.as_database_error().and_then(|error| sqlite_error(error, suspended));
        own.unwrap_or_else(|| classify(error))
    }

    async fn open(session: &mut Session<Self>, begin: Option<String>) -> Result<Identity, Failure> {
        let (target, commits) = (Arc::clone(&session.target), Arc::clone(&session.state.commits));
        {
            let mut handle =
                session.native_mut().lock_handle().await.map_err(|it| classify(&it))?;
            let stop = Arc::clone(&target);
            handle.set_progress_handler(STOP_CHECK, move || !stop.is_interrupted.load(SeqCst));
            handle.set_commit_hook(move || {
                let may =
                    !commits.are_forbidden.load(SeqCst) && !target.is_interrupted.load(SeqCst);
                commits.has_passed.fetch_or(may, SeqCst);
                may
            });
        }
        let mut sql = Vec::new();
        let [query_only] = session.ask(format!("{ROLLBACK}; PRAGMA query_only")).await?;
        if session.state.is_read_only && query_only == "0" {
            session.owed = Some("PRAGMA query_only = 0");
            sql.push("PRAGMA query_only = 1");
        }
        if let Some(begin) = &begin {
            session.state.commits.are_forbidden.store(true, SeqCst);
            sql.push(if session.state.is_read_only { "BEGIN" } else { begin });
        }
        if !sql.is_empty() {
            session.command(sql.join("; ")).await?;
        }
        Ok(Identity::default())
    }

    fn watch_writes(session: &mut Session<Self>) {
        session.state.has_only_read = true;
    }

    async fn has_written(session: &mut Session<Self>) -> Result<bool, Failure> {
        Ok(!session.state.has_only_read)
    }

    async fn commit(session: &mut Session<Self>, last: Option<&str>) -> Result<(), Failure> {
        if let Some(last) = last {
            session.command(last).await.map_err(sqlite::commit_failure)?;
        }
        session.state.commits.are_forbidden.store(false, SeqCst);
        session.command("COMMIT").await.map_err(sqlite::commit_failure)
    }

    async fn rollback(session: &mut Session<Self>) -> Result<(), Failure> {
        session.command(ROLLBACK).await?;
        session.state.commits.are_forbidden.store(false, SeqCst);
        Ok(())
    }

    async fn rollback_to(session: &mut Session<Self>, name: SavepointName) -> Result<(), Failure> {
        session.command(format!("ROLLBACK TO {name}")).await
    }

    async fn before(
        session: &mut Session<Self>,
        sql: &str,
        mode: Mode,
    ) -> Result<Reading, Failure> {
        check_unblocked(session)?;
        session.state.commits.has_passed.store(false, SeqCst);
        let has_only_read = &mut session.state.has_only_read;
        *has_only_read = *has_only_read && sqlite::only_selects(sql.as_bytes());
        let reading = session.policy().admit(sqlite::read(sql.as_bytes()), mode)?;
        if reading.residue > Residue::None {
            sqlite::settings(sql.as_bytes()).try_for_each(|name| admit(session, &name, mode))?;
            session.is_spoiled |= session.policy().note_change();
        }
        Ok(reading)
    }

    async fn after(
        session: &mut Session<Self>,
        reading: &Reading,
        mode: Mode,
        failure: Option<Failure>,
    ) -> Result<(), Failure> {
        match (failure, mode) {
            (Some(failure), _) if failure.damage() >= Damage::Stale => Err(failure),
            // SQLite reports an interrupt even after the commit, and a script has several.
            (Some(failure), Mode::Autocommit) if session.is_interrupted() => {
                let may_be_stored = session.state.commits.has_passed.load(SeqCst);
                Err(if may_be_stored { failure.at_least(Damage::Connection) } else { failure })
            }
            (failure, Mode::Autocommit) if reading.effect == Effect::Controls => {
                let checked = check_closed(session).await;
                failure.map_or(checked, Err)
            }
            // Such errors as a full disk, and ON CONFLICT ROLLBACK, end the whole transaction.
            (Some(failure), Mode::Transaction) if session.command("BEGIN").await.is_ok() => {
                Err(failure.at_least(Damage::Transaction))
            }
            (failure, _) => failure.map_or(Ok(()), Err),
        }
    }

    async fn lend(session: &mut Session<Self>, mode: Mode) -> Result<(), Failure> {
        check_unblocked(session)?;
        session.state.has_only_read = false;
        // SQLite reports nothing of what is set on it.
        session.is_spoiled |= session.policy().resets();
        match mode {
            Mode::Transaction => session.command("SAVEPOINT txscope_guard").await,
            Mode::Autocommit => Ok(()),
        }
    }

    async fn reclaim(session: &mut Session<Self>, mode: Mode) -> Result<(), Failure> {
        if mode == Mode::Autocommit {
            return check_closed(session).await;
        }
        session.command("RELEASE txscope_guard").await.map_err(|failure| match failure.damage() {
            Damage::Statement => sqlite::rolled_back_natively(),
            _ => failure,
        })
    }
}

/// Opens a connection that keeps a database in memory alive while the pool's are closed.
async fn anchor(session: &mut Session<Sqlite>) -> Result<SqliteConnection, Failure> {
    let mut anchor = session.open_another().await.map_err(|error| classify(&error))?;
    // Connections that share a database share this setting too.
    let [own] = session.ask("PRAGMA cache_size").await?;
    let own: i32 = own.parse().map_err(client_error)?;
    let set = |size| format!("PRAGMA cache_size = {size}");
    client::send::<Sqlite>(&mut anchor, set(own ^ 1)).await.into_rows()?;
    let [seen] = session.ask(format!("PRAGMA cache_size; {}", set(own))).await?;
    if seen == own.to_string() {
        let message = "each connection of the pool has a database of its own, which would be lost \
                       when txscope closes one; use `sqlite::memory:` with its shared cache, or a file";
        return Err(Failure::new(Error::new(ErrorKind::Config, message), Damage::Statement));
    }
    Ok(anchor)
}

/// In memory, sqlx would wait without end for a table that a suspended caller has locked.
fn check_unblocked(session: &Session<Sqlite>) -> Result<(), Failure> {
    let blocker =
        session.state.suspended.as_ref().filter(|_| session.memory().anchor.get().is_some());
    let refusal =
        |blocker: &String| Error::new(ErrorKind::Unsupported, Report::blocked_by(blocker));
    blocker.map_or(Ok(()), |it| Err(Failure::new(refusal(it), Damage::Statement)))
}

/// Refuses a PRAGMA that would only seem to work. The code that follows would rely on it.
fn admit(session: &Session<Sqlite>, pragma: &str, mode: Mode) -> Result<(), Failure> {
    let may_be_ignored = pragma == "foreign_keys" || pragmas::is_doubtful(pragma);
    let message = match pragma {
        "query_only" if session.state.is_read_only => pragmas::KEEPS_READ_ONLY.to_owned(),
        _ if may_be_ignored && mode == Mode::Transaction => pragmas::ignored(pragma),
        _ => return Ok(()),
    };
    Err(Failure::new(Error::new(ErrorKind::Unsupported, message), Damage::Transaction))
}

/// Fails if SQL outside a transaction has left one open.
async fn check_closed(session: &mut Session<Sqlite>) -> Result<(), Failure> {
    let checked = session.command("BEGIN; ROLLBACK").await;
    session.is_spoiled |= checked.is_err();
    checked.map_err(
        |failure| if failure.damage() == Damage::Statement { left_open() } else { failure },
    )
}
