//! What users hold.

use std::ops::Deref;

use futures::future::BoxFuture;
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row, Socket};
use txscope_core::driver::{Lent, Source};
use txscope_core::{BoxError, DataSource, Error, ErrorKind};
use txscope_dialect::rows;
use txscope_pool::{Assemble, Limits, OwnPool, Pools, Setup};

use crate::collect::{AllRows, Collect, Count};
use crate::connector::PostgresConnector;
use crate::driver::{PostgresDriver, Supply};
use crate::many;
use crate::notifications::Notifications;
use crate::params::{ParamSet, Parameters};
use crate::pipelined::PipelinedQuery;
use crate::statement::{PreparedQuery, SimpleQuery};
use crate::users_pool::UsersPool;

/// A PostgreSQL database. Cheap to clone.
///
/// Statements run in the current transaction of this data source, and autocommit if there is none.
/// Those that a transaction awaits together, as with `try_join!`, are sent together and in order.
/// Dropping one half-way stops it on the server, and loses the work since the nearest savepoint, or
/// the whole transaction if it cannot be stopped for certain. Only a plain read that was sent behind
/// another statement is left to finish, and loses nothing. The methods that open scopes are
/// [`DataSource`]'s.
///
/// ```no_run
/// # async fn example(db: txscope_postgres::Postgres) -> Result<(), txscope_core::BoxError> {
/// db.transaction(async {
///     db.execute("UPDATE account SET cents = cents - 70 WHERE id = 1", &[]).await?;
///     db.execute("UPDATE account SET cents = cents + 70 WHERE id = 2", &[]).await
/// })
/// .await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Postgres(pub(crate) Source<PostgresDriver>);

/// What [`Postgres::builder`] gives.
pub type Builder = txscope_pool::Builder<OwnPool<PostgresConnector>>;

/// What [`Postgres::from_pool`] gives.
pub type FromPoolBuilder = txscope_pool::Builder<UsersPool>;

impl Postgres {
    /// Connects with the default settings.
    ///
    /// ```no_run
    /// # use txscope_postgres::Postgres;
    /// # async fn example() -> Result<(), txscope_core::Error> {
    /// let db = Postgres::connect("postgres://ann@localhost/shop").await?;
    /// # Ok(()) }
    /// ```
    pub async fn connect(url: impl AsRef<str>) -> Result<Self, Error> {
        Self::builder(url).connect().await
    }

    /// Starts from a URL or a `key=value` string.
    ///
    /// ```no_run
    /// # use txscope_postgres::Postgres;
    /// # async fn example() -> Result<(), txscope_core::Error> {
    /// let db = Postgres::builder("postgres://ann@localhost/shop").pool_size(20).connect().await?;
    /// # Ok(()) }
    /// ```
    pub fn builder(url: impl AsRef<str>) -> Builder {
        OwnPool::new(url.as_ref()).into()
    }

    /// Starts from a pool that you already have. `tls` is the connector that you gave it, such as
    /// `NoTls`, and is needed to cancel statements.
    ///
    /// A transaction costs one round trip more than on txscope's own pool, and each savepoint two.
    /// Its sockets are out of reach, so one whose native connection another task still holds can
    /// be cancelled but not closed: it keeps its locks until that task lets go.
    ///
    /// ```no_run
    /// # use txscope_postgres::Postgres;
    /// # async fn example(pool: deadpool_postgres::Pool) -> Result<(), txscope_core::Error> {
    /// let db = Postgres::from_pool(pool, tokio_postgres::NoTls).connect().await?;
    /// # Ok(()) }
    /// ```
    pub fn from_pool<T>(pool: deadpool_postgres::Pool, tls: T) -> FromPoolBuilder
    where
        T: MakeTlsConnect<Socket, Stream: Send, TlsConnect: Send> + Clone + Send + Sync + 'static,
        <T::TlsConnect as TlsConnect<Socket>>::Future: Send,
    {
        UsersPool::new(pool, tls).into()
    }

    /// Runs a statement, and returns how many rows it changed.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_postgres::Postgres) -> Result<(), txscope_core::BoxError> {
    /// let removed = db.execute("DELETE FROM member WHERE name = $1", &[&"Ada"]).await?;
    /// # Ok(()) }
    /// ```
    pub async fn execute(&self, sql: &str, params: &[&(dyn ToSql + Sync)]) -> Result<u64, Error> {
        self.send(sql, params, Count).await
    }

    /// Runs a statement once for each of `rows`, all or nothing, and returns how many rows they
    /// changed. It is a `Nested` scope: a savepoint in a transaction, and outside one a transaction.
    ///
    /// `rows` is read as it is sent, up to 10,000 rows or about 1 MiB to a round trip.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_postgres::Postgres) -> Result<(), txscope_core::BoxError> {
    /// let members = [(1_i64, "Ada"), (2, "Grace")];
    /// db.execute_many("INSERT INTO member (id, name) VALUES ($1, $2)", members).await?;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn execute_many(
        &self,
        sql: &str,
        rows: impl IntoIterator<Item: ParamSet, IntoIter: Send>,
    ) -> impl Future<Output = Result<u64, Error>> {
        self.0.atomically(many::execute(&self.0, sql, rows.into_iter().fuse()))
    }

    /// Runs a statement, and returns all its rows.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_postgres::Postgres) -> Result<(), txscope_core::BoxError> {
    /// for row in db.query("SELECT name FROM member", &[]).await? {
    ///     let name: String = row.try_get(0)?;
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn query(
        &self,
        sql: &str,
        params: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>, Error> {
        self.send(sql, params, AllRows).await
    }

    /// Runs a statement, and returns what `read` makes of each row. Any error of `read` becomes an
    /// [`Error`], so it can use `?` on the row's `try_get`.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_postgres::Postgres) -> Result<(), txscope_core::BoxError> {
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
    /// # async fn example(db: txscope_postgres::Postgres) -> Result<(), txscope_core::BoxError> {
    /// match db.query_one("SELECT name FROM member WHERE id = $1", &[&7_i64]).await {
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
    /// # async fn example(db: txscope_postgres::Postgres) -> Result<(), txscope_core::BoxError> {
    /// let found = db.query_opt("SELECT 1 FROM member WHERE id = $1", &[&7_i64]).await?;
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
    /// # async fn example(db: txscope_postgres::Postgres) -> Result<(), txscope_core::BoxError> {
    /// db.batch_execute("DELETE FROM credit; DELETE FROM member").await?;
    /// # Ok(()) }
    /// ```
    pub async fn batch_execute(&self, sql: &str) -> Result<(), Error> {
        self.0.submit(SimpleQuery(sql.to_owned()), |_| {}).await
    }

    /// The native client, for COPY, row streams and the rest. In a transaction it is that
    /// transaction's, and other statements get `Busy` until it is dropped.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_postgres::Postgres) -> Result<(), txscope_core::BoxError> {
    /// let client = db.connection().await?;
    /// let export = client.copy_out("COPY member TO STDOUT").await?;
    /// # Ok(()) }
    /// ```
    pub async fn connection(&self) -> Result<Connection, Error> {
        self.0.lend().await.map(Connection)
    }

    /// Opens a plain client as the pool would, for a tool that runs transactions of its own, such
    /// as one for migrations. It is outside the pool and any transaction. Dropping it closes it.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_postgres::Postgres) -> Result<(), txscope_core::BoxError> {
    /// let mut client = db.dedicated_connection().await?;
    /// let migration = client.transaction().await?;
    /// migration.batch_execute("ALTER TABLE member ADD email text").await?;
    /// migration.commit().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// `Connection` if no server answers, and `Unsupported` on a pool that you bring.
    pub async fn dedicated_connection(&self) -> Result<Client, Error> {
        let Supply::Own(pools) = &self.0.driver().0 else {
            let message = "a pool that you bring hides its settings; take a connection from it";
            return Err(Error::new(ErrorKind::Unsupported, message));
        };
        Ok(pools.dedicated().await?.into_client().await?)
    }

    /// Listens to `channels` on a connection of its own, outside the pool and any transaction.
    /// Whatever is committed after this returns is in the stream, or marked there as missed.
    ///
    /// ```no_run
    /// # async fn example(db: txscope_postgres::Postgres) -> Result<(), txscope_core::Error> {
    /// let mut notifications = db.notifications(["prices"]).await?;
    /// while let Some(item) = notifications.recv().await {
    ///     match item {
    ///         Ok(notification) => println!("{} has changed", notification.payload()),
    ///         Err(_missed) => println!("anything may have changed"),
    ///     }
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// `Config` for a name that is empty or over 63 bytes, and `Connection` if no server answers.
    /// `Unsupported` on a pool that you bring, behind a pooler in transaction mode, and on a standby.
    pub async fn notifications(
        &self,
        channels: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Notifications, Error> {
        let started = Notifications::start(self.0.driver(), channels.into_iter())?;
        started.await
    }

    fn send<'a, A: Collect + Copy>(
        &'a self,
        sql: &str,
        params: Parameters<'a>,
        collect: A,
    ) -> BoxFuture<'a, Result<A::Answer, Error>> {
        match self.0.driver().0 {
            Supply::Own(_) => {
                self.0.pipeline(PipelinedQuery::new(sql, collect), |it| it.query.bind(params))
            }
            Supply::Adopted(_) => {
                self.0.submit(PreparedQuery::new(sql, collect), |query| query.bind(params))
            }
        }
    }
}

impl Assemble for PostgresConnector {
    type Driver = PostgresDriver;
    type Handle = Postgres;

    fn driver(pools: Pools<Self>) -> Result<PostgresDriver, Error> {
        Ok(PostgresDriver(Supply::Own(pools)))
    }

    fn handle(source: Source<PostgresDriver>) -> Postgres {
        Postgres(source)
    }
}

impl Setup for UsersPool {
    type Driver = PostgresDriver;
    type Handle = Postgres;

    fn start(self, limits: Limits) -> Result<PostgresDriver, Error> {
        Ok(PostgresDriver(Supply::Adopted(self.adopt(limits)?)))
    }

    fn handle(source: Source<PostgresDriver>) -> Postgres {
        Postgres(source)
    }
}

impl Deref for Postgres {
    type Target = DataSource;

    fn deref(&self) -> &DataSource {
        &self.0
    }
}

/// A [`tokio_postgres::Client`] on loan, from [`Postgres::connection`].
///
/// The engine learns of errors on it too. SQL that ends the transaction or uses savepoints fails
/// the transaction.
#[derive(Debug)]
pub struct Connection(Lent<PostgresDriver>);

impl Deref for Connection {
    type Target = Client;

    fn deref(&self) -> &Client {
        self.0.origin.client()
    }
}
