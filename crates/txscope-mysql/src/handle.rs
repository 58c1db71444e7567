//! What users hold.

use std::ops::Deref;

use mysql_async::{Conn, Params, Row};
use txscope_core::driver::Source;
use txscope_core::{BoxError, DataSource, Error};
use txscope_dialect::rows;
use txscope_pool::{Assemble, OwnPool, Pools};

use crate::Connection;
use crate::connector::MySqlConnector;
use crate::driver::MySqlDriver;
use crate::many;
use crate::row::MappedRow;
use crate::statement::Sql;

/// A MySQL or MariaDB database. Cheap to clone.
///
/// Statements run in the current transaction of this data source, and autocommit if there is none.
/// Dropping one half-way stops it on the server, and loses the work since the nearest savepoint, or
/// the whole transaction if it cannot be stopped for certain. Parameters are a tuple, `()` for
/// none, or [`mysql_async::params!`]. The methods that open scopes are [`DataSource`]'s.
///
/// ```no_run
/// # async fn example(db: txscope_mysql::MySql) -> Result<(), txscope_core::BoxError> {
/// db.transaction(async {
///     db.execute("UPDATE account SET cents = cents - 70 WHERE id = 1", ()).await?;
///     db.execute("UPDATE account SET cents = cents + 70 WHERE id = 2", ()).await
/// })
/// .await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct MySql(pub(crate) Source<MySqlDriver>);

/// What [`MySql::builder`] gives.
pub type Builder = txscope_pool::Builder<OwnPool<MySqlConnector>>;

impl MySql {
    /// Connects with the default settings.
    ///
    /// ```no_run
    /// # use txscope_mysql::MySql;
    /// # async fn example() -> Result<(), txscope_core::Error> {
    /// let db = MySql::connect("mysql://ann@localhost/shop").await?;
    /// # Ok(()) }
    /// ```
    pub async fn connect(url: impl AsRef<str>) -> Result<Self, Error> {
        Self::builder(url).connect().await
    }

    /// Starts from a URL.
    ///
    /// ```no_run
    /// # use txscope_mysql::MySql;
    /// # async fn example() -> Result<(), txscope_core::Error> {
    /// let db = MySql::builder("mysql://ann@localhost/shop").pool_size(20).connect().await?;
    /// # Ok(()) }
    /// ```
    pub fn builder(url: impl AsRef<str>) -> Builder {
        OwnPool::new(url.as_ref()).into()
    }

    /// Runs a statement, and returns how many rows it matched.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_mysql::MySql) -> Result<(), txscope_core::BoxError> {
    /// let removed = db.execute("DELETE FROM member WHERE name = ?", ("Ada",)).await?;
    /// # Ok(()) }
    /// ```
    pub async fn execute(&self, sql: &str, params: impl Into<Params>) -> Result<u64, Error> {
        self.send(sql, Some(params.into()), |conn, _| conn.affected_rows()).await
    }

    /// Runs a statement once for each of `rows`, all or nothing, and returns how many rows they
    /// matched. It is a `Nested` scope: a savepoint in a transaction, and outside one a transaction.
    ///
    /// `rows` is read as it is sent. MariaDB takes up to 10,000 rows or about 1 MiB in a round trip,
    /// unless the statement has a subquery or is an INSERT that computes with its parameters. MySQL
    /// takes 1,000 for a plain `INSERT INTO .. VALUES (?, ..)`. Any other costs a trip for each row.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_mysql::MySql) -> Result<(), txscope_core::BoxError> {
    /// let members = [(1, "Ada"), (2, "Grace")];
    /// db.execute_many("INSERT INTO member (id, name) VALUES (?, ?)", members).await?;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn execute_many(
        &self,
        sql: &str,
        rows: impl IntoIterator<Item: Into<Params>>,
    ) -> impl Future<Output = Result<u64, Error>> {
        self.0.atomically(many::execute(&self.0, sql, rows.into_iter().fuse().map(Into::into)))
    }

    /// Runs an INSERT, and returns the first `AUTO_INCREMENT` value that it made.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_mysql::MySql) -> Result<(), txscope_core::BoxError> {
    /// let id = db.insert("INSERT INTO member (name) VALUES (?)", ("Ada",)).await?;
    /// # Ok(()) }
    /// ```
    pub async fn insert(&self, sql: &str, params: impl Into<Params>) -> Result<Option<u64>, Error> {
        self.send(sql, Some(params.into()), |conn, _| conn.last_insert_id()).await
    }

    /// Runs a statement, and returns all rows of its first result.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_mysql::MySql) -> Result<(), txscope_core::BoxError> {
    /// for row in db.query("SELECT name FROM member", ()).await? {
    ///     let name: Option<String> = row.get(0);
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn query(&self, sql: &str, params: impl Into<Params>) -> Result<Vec<Row>, Error> {
        self.send(sql, Some(params.into()), |_, rows| rows).await
    }

    /// Runs a statement, and returns what `read` makes of each row. Any error of `read` becomes an
    /// [`Error`], so it can use `?` on the row's `try_get`.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_mysql::MySql) -> Result<(), txscope_core::BoxError> {
    /// struct Member {
    ///     id: i64,
    ///     name: String,
    /// }
    /// let all = db.query_map("SELECT id, name FROM member", (), |row| {
    ///     Ok(Member { id: row.try_get(0)?, name: row.try_get("name")? })
    /// });
    /// let members: Vec<Member> = all.await?;
    /// # Ok(()) }
    /// ```
    pub async fn query_map<T>(
        &self,
        sql: &str,
        params: impl Into<Params>,
        read: impl FnMut(MappedRow) -> Result<T, BoxError>,
    ) -> Result<Vec<T>, Error> {
        rows::map(self.query(sql, params).await?.into_iter().map(MappedRow), read)
    }

    /// Runs a statement that gives exactly one row.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_mysql::MySql) -> Result<(), txscope_core::BoxError> {
    /// match db.query_one("SELECT name FROM member WHERE id = ?", (7_i64,)).await {
    ///     Ok(row) => println!("{row:?}"),
    ///     Err(error) if error.is_not_found() => println!("there is no such member"),
    ///     Err(error) => return Err(error.into()),
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn query_one(&self, sql: &str, params: impl Into<Params>) -> Result<Row, Error> {
        rows::one(self.query(sql, params).await?)
    }

    /// Runs a statement that gives one row or none.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_mysql::MySql) -> Result<(), txscope_core::BoxError> {
    /// let found = db.query_opt("SELECT 1 FROM member WHERE id = ?", (7_i64,)).await?;
    /// let is_member = found.is_some();
    /// # Ok(()) }
    /// ```
    pub async fn query_opt(
        &self,
        sql: &str,
        params: impl Into<Params>,
    ) -> Result<Option<Row>, Error> {
        rows::optional(self.query(sql, params).await?)
    }

    /// Runs statements that are separated by semicolons and have no parameters.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_mysql::MySql) -> Result<(), txscope_core::BoxError> {
    /// db.batch_execute("DELETE FROM credit; DELETE FROM member").await?;
    /// # Ok(()) }
    /// ```
    pub async fn batch_execute(&self, sql: &str) -> Result<(), Error> {
        self.send(sql, None, |_, _| ()).await
    }

    /// The native connection, for row streams, bulk statements and the rest. In a transaction it
    /// is that transaction's, and other statements get `Busy` until it is dropped.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_mysql::MySql) -> Result<(), txscope_core::BoxError> {
    /// use mysql_async::prelude::Queryable;
    ///
    /// let names = [("Ada",), ("Bob",)];
    /// db.connection().await?.exec_batch("INSERT INTO member (name) VALUES (?)", names).await?;
    /// # Ok(()) }
    /// ```
    pub async fn connection(&self) -> Result<Connection, Error> {
        self.0.lend().await.map(Connection)
    }

    /// Opens a plain connection as the pool would, for a tool that runs transactions of its own,
    /// such as one for migrations. It is outside the pool and any transaction. A tool that wants a
    /// `mysql_async::Pool` can make one from its `opts()`.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_mysql::MySql) -> Result<(), txscope_core::BoxError> {
    /// let pool = mysql_async::Pool::new(db.dedicated_connection().await?.opts().clone());
    /// # Ok(()) }
    /// ```
    pub async fn dedicated_connection(&self) -> Result<Conn, Error> {
        Ok(self.0.driver().0.dedicated().await?.channel.conn)
    }

    fn send<A: Send + 'static>(
        &self,
        text: &str,
        params: Option<Params>,
        read: fn(&Conn, Vec<Row>) -> A,
    ) -> impl Future<Output = Result<A, Error>> {
        self.0.submit(Sql::new(text.to_owned(), params, read), |_| {})
    }
}

impl Assemble for MySqlConnector {
    type Driver = MySqlDriver;
    type Handle = MySql;

    fn driver(pools: Pools<Self>) -> Result<MySqlDriver, Error> {
        Ok(MySqlDriver(pools))
    }

    fn handle(source: Source<MySqlDriver>) -> MySql {
        MySql(source)
    }
}

impl Deref for MySql {
    type Target = DataSource;

    fn deref(&self) -> &DataSource {
        &self.0
    }
}
