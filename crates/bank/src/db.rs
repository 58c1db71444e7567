//! One handle for the three drivers. An application with one database uses that driver's handle
//! and needs none of this.

use std::ops::Deref;

use txscope::mysql::{self, MySql, mysql_async};
use txscope::postgres::{self, Postgres};
use txscope::sqlite::{self, Sqlite};
use txscope::{BoxError, DataSource, Error, ErrorKind, Listener};
use txscope_url::Scheme;

/// A database of any kind. Its SQL marks parameters with `?`.
#[derive(Clone)]
pub(crate) enum Db {
    Postgres(Postgres),
    MySql(MySql),
    Sqlite(Sqlite),
}

impl Db {
    pub(crate) async fn connect(url: &str, listener: impl Listener) -> anyhow::Result<Self> {
        // In strict mode, a statement outside every scope is an error instead of an autocommit.
        macro_rules! connect {
            ($driver:ident) => {
                Self::$driver(
                    $driver::builder(url).strict(true).listener(listener).connect().await?,
                )
            };
        }
        Ok(match Scheme::of(url)? {
            Scheme::Postgres => connect!(Postgres),
            Scheme::MySql => connect!(MySql),
            Scheme::Sqlite => connect!(Sqlite),
        })
    }

    pub(crate) async fn execute(&self, sql: &str, params: &[Param<'_>]) -> Result<(), Error> {
        self.query(sql, params).await.map(drop)
    }

    /// Runs an INSERT, and returns the new row's `id`.
    pub(crate) async fn insert(&self, sql: &str, params: &[Param<'_>]) -> Result<i64, Error> {
        let id = if let Self::MySql(db) = self {
            db.insert(sql, for_mysql(params)).await?.and_then(|id| id.try_into().ok())
        } else {
            let rows = self.query(&format!("{sql} RETURNING id"), params).await?;
            rows.first().map(|row| row.get(0)).transpose()?
        };
        id.ok_or_else(|| Error::new(ErrorKind::Database, "the new row has no id"))
    }

    pub(crate) async fn query(&self, sql: &str, params: &[Param<'_>]) -> Result<Vec<Row>, Error> {
        Ok(match self {
            Self::Postgres(db) => {
                let params: Vec<_> = params.iter().map(Param::for_postgres).collect();
                db.query(&numbered(sql), &params).await?.into_iter().map(Row::Postgres).collect()
            }
            Self::MySql(db) => {
                db.query(sql, for_mysql(params)).await?.into_iter().map(Row::MySql).collect()
            }
            Self::Sqlite(db) => {
                let params: Vec<_> = params.iter().map(Param::for_sqlite).collect();
                db.query(sql, &params).await?.into_iter().map(Row::Sqlite).collect()
            }
        })
    }
}

impl Deref for Db {
    type Target = DataSource;

    fn deref(&self) -> &DataSource {
        match self {
            Self::Postgres(db) => db,
            Self::MySql(db) => db,
            Self::Sqlite(db) => db,
        }
    }
}

pub(crate) enum Param<'a> {
    Int(i64),
    Text(&'a str),
}

impl Param<'_> {
    fn for_postgres(&self) -> &(dyn postgres::ToSql + Sync) {
        match self {
            Self::Int(int) => int,
            Self::Text(text) => text,
        }
    }

    fn for_sqlite(&self) -> &(dyn sqlite::ToSql + Sync) {
        match self {
            Self::Int(int) => int,
            Self::Text(text) => text,
        }
    }
}

fn for_mysql(params: &[Param<'_>]) -> Vec<mysql_async::Value> {
    let value = |param: &Param<'_>| match *param {
        Param::Int(int) => int.into(),
        Param::Text(text) => text.into(),
    };
    params.iter().map(value).collect()
}

/// Turns each `?` into Postgres's `$1`, `$2` and so on.
fn numbered(sql: &str) -> String {
    let piece = |(n, text)| if n == 0 { String::from(text) } else { format!("${n}{text}") };
    sql.split('?').enumerate().map(piece).collect()
}

pub(crate) enum Row {
    Postgres(postgres::Row),
    MySql(mysql::Row),
    Sqlite(sqlite::Row),
}

impl Row {
    pub(crate) fn get<T>(&self, column: usize) -> Result<T, Error>
    where
        T: postgres::tokio_postgres::types::FromSqlOwned
            + mysql_async::prelude::FromValue
            + sqlite::rusqlite::types::FromSql,
    {
        let unreadable = |cause: BoxError| {
            Error::new(ErrorKind::Database, format!("cannot read column {column}: {cause}"))
        };
        match self {
            Self::Postgres(row) => row.try_get(column).map_err(|error| unreadable(error.into())),
            Self::MySql(row) => {
                let value =
                    row.get_opt(column).ok_or_else(|| unreadable("it is missing".into()))?;
                value.map_err(|error| unreadable(error.into()))
            }
            Self::Sqlite(row) => row.get(column),
        }
    }
}
