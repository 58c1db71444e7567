//! SQLite's PRAGMAs, parameters, files, errors and one writer.

mod answers;
mod files;
mod pragmas;
mod sessions;
mod statements;
mod waits;

use std::fmt::Debug;

use tempfile::TempDir;
use txscope::sqlite::{Builder, Sqlite, rusqlite};
use txscope::{BoxError, Error};

/// A database file, which can be read without txscope.
struct File(TempDir);

impl File {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// One that is in WAL mode and holds what `script` makes.
    fn with(script: &str) -> Self {
        let file = Self::new();
        file.open().execute_batch(&format!("PRAGMA journal_mode = WAL; {script}")).unwrap();
        file
    }

    fn path(&self) -> String {
        self.0.path().join("50% of a #1.db").to_string_lossy().into_owned()
    }

    fn builder(&self) -> Builder {
        Sqlite::builder(self.path())
    }

    async fn connect(&self) -> Sqlite {
        self.builder().connect().await.unwrap()
    }

    fn open(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.path()).unwrap()
    }

    /// The first column of a query, from a connection of its own.
    fn column<T: rusqlite::types::FromSql>(&self, sql: &str) -> Vec<T> {
        let connection = self.open();
        let mut statement = connection.prepare(sql).unwrap();
        statement.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    }

    fn numbers(&self, sql: &str) -> Vec<i64> {
        self.column(sql)
    }
}

/// Has each new connection run `script`.
fn after_connect(builder: Builder, script: &'static str) -> Builder {
    builder.after_connect(move |worker| {
        Box::pin(async move { Ok(worker.call(|it| it.execute_batch(script)).await?) })
    })
}

async fn number(db: &Sqlite, sql: &str) -> Result<i64, Error> {
    db.query_one(sql, &[]).await?.get(0)
}

/// The ways to send SQL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Route {
    Statement,
    Script,
    Native,
}

impl Route {
    const ALL: [Self; 3] = [Self::Statement, Self::Script, Self::Native];

    async fn send(self, db: &Sqlite, sql: &str) -> Result<(), BoxError> {
        let text = sql.to_owned();
        match self {
            Self::Statement => _ = db.execute(sql, &[]).await?,
            Self::Script => db.batch_execute(sql).await?,
            Self::Native => db.connection().await?.call(move |it| it.execute_batch(&text)).await?,
        }
        Ok(())
    }
}

#[track_caller]
fn is_refused<T: Debug>(result: Result<T, impl Into<BoxError>>, words: &str) {
    let error = result.map_err(Into::into).expect_err("it should have been refused").to_string();
    assert!(error.contains(words), "{error}");
}
