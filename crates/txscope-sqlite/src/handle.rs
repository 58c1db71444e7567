//! What users hold.

use std::ops::Deref;
use std::sync::Arc;

use rusqlite::ToSql;
use txscope_core::driver::{Lent, Source};
use txscope_core::{BoxError, DataSource, Error, ErrorKind};
use txscope_dialect::rows;
use txscope_pool::{Assemble, OwnPool, Pools};

use crate::connector::SqliteConnector;
use crate::driver::SqliteDriver;
use crate::params::{Copies, ParamSet};
use crate::row::Row;
use crate::statement::Sql;
use crate::worker::Worker;

/// An SQLite database, by default in WAL mode and with foreign keys on. Cheap to clone.
///
/// Statements run in the current transaction of this data source, and autocommit if there is none.
/// Dropping one half-way stops it, and loses the work since the nearest savepoint, or the whole
/// transaction if it cannot be stopped for certain. The methods that open scopes are
/// [`DataSource`]'s.
///
/// SQLite has one writer. A transaction that is not read-only becomes the writer at its first
/// statement. Others wait, and get `Conflict` once one writer has kept them for the `busy_timeout`,
/// which is 5 seconds unless `after_connect` sets it. A write under a suspended writer is
/// `Unsupported`. In memory there is no WAL, so there a read under a suspended writer, and a write
/// under a suspended reader, are too.
///
/// Parameters are written `?`, or by number as `?1` or `$1`. Named ones take their values in the
/// order in which they first appear.
///
/// ```no_run
/// # async fn example(db: txscope_sqlite::Sqlite) -> Result<(), txscope_core::BoxError> {
/// db.transaction(async {
///     db.execute("UPDATE account SET cents = cents - 70 WHERE id = 1", &[]).await?;
///     db.execute("UPDATE account SET cents = cents + 70 WHERE id = 2", &[]).await
/// })
/// .await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Sqlite(pub(crate) Source<SqliteDriver>);

/// What [`Sqlite::builder`] gives.
pub type Builder = txscope_pool::Builder<OwnPool<SqliteConnector>>;

impl Sqlite {
    /// Opens a file, which is created if need be, or `sqlite::memory:`, with the default settings.
    ///
    /// ```no_run
    /// # use txscope_sqlite::Sqlite;
    /// # async fn example() -> Result<(), txscope_core::Error> {
    /// let db = Sqlite::connect("shop.db").await?;
    /// # Ok(()) }
    /// ```
    pub async fn connect(url: impl AsRef<str>) -> Result<Self, Error> {
        Self::builder(url).connect().await
    }

    /// Starts from a URL or a path.
    ///
    /// ```no_run
    /// # use txscope_sqlite::Sqlite;
    /// # async fn example() -> Result<(), txscope_core::Error> {
    /// let db = Sqlite::builder("shop.db").pool_size(20).connect().await?;
    /// # Ok(()) }
    /// ```
    pub fn builder(url: impl AsRef<str>) -> Builder {
        OwnPool::new(url.as_ref()).into()
    }

    /// Runs a statement, and returns how many rows it changed.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_sqlite::Sqlite) -> Result<(), txscope_core::BoxError> {
    /// let removed = db.execute("DELETE FROM member WHERE name = ?", &[&"Ada"]).await?;
    /// # Ok(()) }
    /// ```
    pub async fn execute(&self, sql: &str, params: &[&(dyn ToSql + Sync)]) -> Result<u64, Error> {
        Ok(self.0.submit(Sql::new(sql, params), |_| {}).await?.changes)
    }

    /// Runs a statement once for each of `rows`, all or nothing, and returns how many rows they
    /// changed. It is a `Nested` scope: a savepoint in a transaction, and outside one a transaction.
    ///
    /// `rows` is read as it is run, up to 10,000 rows or about 1 MiB to a visit to the connection's
    /// thread.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_sqlite::Sqlite) -> Result<(), txscope_core::BoxError> {
    /// let members = [(1, "Ada"), (2, "Grace")];
    /// db.execute_many("INSERT INTO member (id, name) VALUES (?, ?)", members).await?;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn execute_many(
        &self,
        sql: &str,
        rows: impl IntoIterator<Item: ParamSet>,
    ) -> impl Future<Output = Result<u64, Error>> {
        let mut rows = rows.into_iter().fuse();
        self.0.atomically(async move {
            let mut total = 0;
            while let Some(mut batch) = rows.next().map(|first| Copies::of(&first)) {
                batch.fill(&mut rows);
                total += self.0.submit(Sql::repeated(sql, batch), |_| {}).await?.changes;
            }
            Ok(total)
        })
    }

    /// Runs a statement, and returns all its rows.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_sqlite::Sqlite) -> Result<(), txscope_core::BoxError> {
    /// for row in db.query("SELECT name FROM member", &[]).await? {
    ///     let name: String = row.get(0)?;
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn query(
        &self,
        sql: &str,
        params: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>, Error> {
        Ok(self.0.submit(Sql::new(sql, params), |_| {}).await?.rows)
    }

    /// Runs a statement, and returns what `read` makes of each row. Any error of `read` becomes an
    /// [`Error`], so it can use `?` on the row's `try_get`.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_sqlite::Sqlite) -> Result<(), txscope_core::BoxError> {
    /// struct Member {
    ///     id: i64,
    ///     name: String,
    /// }
    /// let all = db.query_map("SELECT id, name FROM member", &[], |row| {
    ///     Ok(Member { id: row.try_get(0)?, name: row.try_get("name")? })
    /// });
    /// let members: Vec<Member> = all.await?;
    /// # Ok(()) }
    /// ```
    pub async fn query_map<T>(
        &self,
        sql: &str,
        params: &[&(dyn ToSql + Sync)],
        read: impl FnMut(Row) -> Result<T, BoxError>,
    ) -> Result<Vec<T>, Error> {
        rows::map(self.query(sql, params).await?, read)
    }

    /// Runs a statement that gives exactly one row.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_sqlite::Sqlite) -> Result<(), txscope_core::BoxError> {
    /// match db.query_one("SELECT name FROM member WHERE id = ?", &[&7_i64]).await {
    ///     Ok(row) => println!("{row:?}"),
    ///     Err(error) if error.is_not_found() => println!("there is no such member"),
    ///     Err(error) => return Err(error.into()),
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn query_one(&self, sql: &str, params: &[&(dyn ToSql + Sync)]) -> Result<Row, Error> {
        rows::one(self.query(sql, params).await?)
    }

    /// Runs a statement that gives one row or none.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_sqlite::Sqlite) -> Result<(), txscope_core::BoxError> {
    /// let found = db.query_opt("SELECT 1 FROM member WHERE id = ?", &[&7_i64]).await?;
    /// let is_member = found.is_some();
    /// # Ok(()) }
    /// ```
    pub async fn query_opt(
        &self,
        sql: &str,
        params: &[&(dyn ToSql + Sync)],
    ) -> Result<Option<Row>, Error> {
        rows::optional(self.query(sql, params).await?)
    }

    /// Runs statements that are separated by semicolons and have no parameters.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_sqlite::Sqlite) -> Result<(), txscope_core::BoxError> {
    /// db.batch_execute("DELETE FROM credit; DELETE FROM member").await?;
    /// # Ok(()) }
    /// ```
    pub async fn batch_execute(&self, sql: &str) -> Result<(), Error> {
        self.0.submit(Sql::script(sql), |_| {}).await.map(drop)
    }

    /// The native connection, for blobs, backups and the rest. In a transaction it is that
    /// transaction's, and other statements get `Busy` until it is dropped.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_sqlite::Sqlite) -> Result<(), txscope_core::BoxError> {
    /// let native = db.connection().await?;
    /// let exists = native.call(|connection| connection.table_exists(None, "member")).await?;
    /// # Ok(()) }
    /// ```
    pub async fn connection(&self) -> Result<Connection, Error> {
        let mut loan = self.0.lend().await?;
        Ok(Connection { worker: loan.connection()?.worker.share(), _loan: loan })
    }

    /// Opens a plain connection to the same database, for a tool that runs transactions of its own,
    /// such as one for migrations. It is outside the pool and any transaction, has had no
    /// `after_connect`, and its calls block.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_sqlite::Sqlite) -> Result<(), txscope_core::BoxError> {
    /// let mut connection = db.dedicated_connection().await?;
    /// let migration = connection.transaction()?;
    /// migration.execute_batch("ALTER TABLE member ADD email TEXT")?;
    /// migration.commit()?;
    /// # Ok(()) }
    /// ```
    pub async fn dedicated_connection(&self) -> Result<rusqlite::Connection, Error> {
        self.0.driver().0.connector().open_plain().await
    }
}

impl Assemble for SqliteConnector {
    type Driver = SqliteDriver;
    type Handle = Sqlite;

    fn driver(pools: Pools<Self>) -> Result<SqliteDriver, Error> {
        if pools.has_replicas() {
            return Err(Error::new(
                ErrorKind::Unsupported,
                "SQLite has no replicas; leave `replica` out",
            ));
        }
        Ok(SqliteDriver(Arc::new(pools)))
    }

    fn handle(source: Source<SqliteDriver>) -> Sqlite {
        Sqlite(source)
    }
}

impl Deref for Sqlite {
    type Target = DataSource;

    fn deref(&self) -> &DataSource {
        &self.0
    }
}

/// A connection on loan, from [`Sqlite::connection`]. Use it through [`Worker::call`].
///
/// In a transaction, a COMMIT on it is turned into a rollback, and fails the transaction.
/// Parameters are bound by rusqlite, for which `?2` is a number but `$2` only a name.
#[derive(Debug)]
pub struct Connection {
    worker: Worker,
    _loan: Lent<SqliteDriver>,
}

impl Deref for Connection {
    type Target = Worker;

    fn deref(&self) -> &Worker {
        &self.worker
    }
}
