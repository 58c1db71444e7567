//! Opening connections.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags};
use txscope_core::driver::Description;
use txscope_core::{Error, ErrorKind, Isolation};
use txscope_dialect::Dialect;
use txscope_pool::{Connector, Hosts, Limits, Login, Profile, Role, bad_url, cannot_connect};
use txscope_url::{Location, OpenMode, SqliteUrl};

use crate::authorizer::Storage;
use crate::connection::SqliteConnection;
use crate::files;
use crate::worker::Worker;
use crate::writers::Writers;

/// Opens connections to one database.
pub struct SqliteConnector {
    path: PathBuf,
    mode: OpenMode,
    pub(crate) storage: Storage,
    pub(crate) limits: Limits,
    pub(crate) writers: Arc<Writers>,
    /// A database in memory lasts only while some connection to it is open.
    _anchor: Option<Mutex<Connection>>,
}

impl SqliteConnector {
    pub(crate) fn describe(&self) -> Description {
        let file = self.path.file_name().filter(|_| self.storage == Storage::File);
        Description::new("sqlite").namespace(file.map(|name| name.to_string_lossy().into_owned()))
    }

    pub(crate) async fn open_plain(&self) -> Result<Connection, Error> {
        self.open_and(Ok).await
    }

    /// Opens a connection and gives it to `finish`, both off the executor.
    async fn open_and<T: Send + 'static>(
        &self,
        finish: impl FnOnce(Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let (path, storage, mode) = (self.path.clone(), self.storage, self.mode);
        let opening = self.limits.background.handle().spawn_blocking(move || {
            let connection = open(&path, storage, mode)?;
            connection.execute_batch("PRAGMA foreign_keys = ON")?;
            finish(connection)
        });
        let name = self.path.display();
        let opened = opening.await.map_err(|error| cannot_connect(&name, error))?;
        opened.map_err(|error| cannot_connect(&name, error))
    }
}

impl Connector for SqliteConnector {
    type Connection = SqliteConnection;
    type Native = Worker;

    const DIALECT: Dialect = Dialect::Sqlite;

    fn new(url: &str, login: Login, limits: &Limits) -> Result<Self, Error> {
        if login.is_fetched() {
            let message = "SQLite has no passwords; leave `credentials` out";
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        let url: SqliteUrl = url.parse().map_err(bad_url)?;
        let (mode, writers) = (url.mode, Arc::new(Writers::new(limits)));
        let (storage, path) = match url.location {
            // Absolute, so that every connection opens the same file if the process moves.
            Location::File(path) => (Storage::File, std::path::absolute(&path).unwrap_or(path)),
            Location::Memory => {
                static NEXT: AtomicU64 = AtomicU64::new(0);
                (Storage::Memory, format!("/txscope-{}", NEXT.fetch_add(1, Relaxed)).into())
            }
        };
        let anchor = (storage == Storage::Memory).then(|| open(&path, storage, mode)).transpose();
        let _anchor = anchor.map_err(|error| cannot_connect(&"memory", error))?.map(Mutex::new);
        Ok(Self { path, mode, storage, limits: limits.clone(), writers, _anchor })
    }

    fn hosts(&self) -> Hosts {
        Hosts::LOCAL
    }

    async fn connect(&self, _: usize) -> Result<SqliteConnection, Error> {
        let Self { mode, storage, .. } = *self;
        let Limits { statement_cache, background, .. } = self.limits;
        let finish = move |connection: Connection| {
            connection.set_prepared_statement_cache_capacity(statement_cache);
            let worker = Worker::new(connection, storage, background)?;
            Ok(SqliteConnection::new(worker, storage, mode))
        };
        self.open_and(finish).await
    }

    async fn settle(connection: &mut SqliteConnection) -> Result<(), Error> {
        let settled = connection.settle().await;
        settled.map_err(|error| {
            let path = connection.worker.peek(|it| it.path().map(str::to_owned)).flatten();
            cannot_connect(&path.as_deref().unwrap_or("the database"), error)
        })
    }

    async fn probe(_: &mut SqliteConnection) -> Result<Profile, Error> {
        Ok(Profile { role: Role::Writable, isolation: Isolation::Serializable })
    }

    fn is_clean(connection: &SqliteConnection) -> bool {
        connection.worker.is_in_transaction() == Some(false)
    }

    fn native(connection: &mut SqliteConnection) -> Option<&mut Worker> {
        Some(&mut connection.worker)
    }

    async fn close(connection: SqliteConnection) {
        let _ = connection.worker.close().await;
    }
}

fn open(path: &Path, storage: Storage, mode: OpenMode) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_NO_MUTEX
        | match mode {
            OpenMode::ReadOnly => OpenFlags::SQLITE_OPEN_READ_ONLY,
            OpenMode::ReadWrite => OpenFlags::SQLITE_OPEN_READ_WRITE,
            OpenMode::Create => OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE,
        };
    if storage == Storage::File {
        return Connection::open_with_flags(path, flags);
    }
    let flags = flags | OpenFlags::SQLITE_OPEN_URI;
    let connection = Connection::open_with_flags_and_vfs(path, flags, c"memdb")?;
    files::install(&connection)?;
    Ok(connection)
}

impl fmt::Debug for SqliteConnector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqliteConnector").field("path", &self.path).finish_non_exhaustive()
    }
}
