//! A whole transaction is one closure, and so one visit to a thread. Writers share one connection,
//! since SQLite's own wait for its lock would sleep.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use deadpool::Runtime;
use deadpool::managed::{self, Metrics, RecycleResult};
use deadpool_sync::SyncWrapper;
use txscope::async_trait;
use txscope::sqlite::rusqlite::{self, Connection};

use super::POOL_SIZE;
use crate::work::{Contender, Database, Inner, Sql};

type Pool = managed::Pool<Unchecked>;

/// As deadpool-sqlite's manager, but for the query with which that checks each connection.
struct Unchecked(String);

impl managed::Manager for Unchecked {
    type Type = SyncWrapper<Connection>;
    type Error = rusqlite::Error;

    async fn create(&self) -> rusqlite::Result<Self::Type> {
        let path = self.0.clone();
        SyncWrapper::new(Runtime::Tokio1, || Connection::open(path)).await
    }

    async fn recycle(&self, _: &mut Self::Type, _: &Metrics) -> RecycleResult<Self::Error> {
        Ok(())
    }
}

struct Rusqlite {
    writer: Pool,
    readers: Pool,
}

pub(super) async fn connect(path: &str, sync: &'static str) -> Result<Arc<dyn Contender>> {
    let pool = |size| Pool::builder(Unchecked(path.to_owned())).max_size(size).build();
    let both = Rusqlite { writer: pool(1)?, readers: pool(POOL_SIZE.into())? };
    visit(&both.writer, move |it| it.pragma_update(None, "synchronous", sync)).await?;
    Ok(Arc::new(both))
}

async fn visit(
    pool: &Pool,
    work: impl FnOnce(&Connection) -> rusqlite::Result<()> + Send + 'static,
) -> Result<()> {
    let connection = pool.get().await?;
    Ok(connection.interact(|it| work(it)).await.map_err(|error| anyhow!("{error}"))??)
}

fn command(connection: &Connection, sql: &str) -> rusqlite::Result<()> {
    connection.prepare_cached(sql)?.execute([]).map(drop)
}

fn run(connection: &Connection, id: i64, sql: Sql, count: usize) -> rusqlite::Result<()> {
    let mut statement = connection.prepare_cached(sql.text(Database::Sqlite))?;
    (0..count).try_for_each(|_| {
        statement.query_map([id], |row| row.get::<_, i64>(0))?.try_for_each(|row| row.map(drop))
    })
}

#[async_trait]
impl Contender for Rusqlite {
    async fn transaction(&self, id: i64, statements: &[Sql], inner: Inner) -> Result<()> {
        let statements = statements.to_vec();
        visit(&self.writer, move |it| {
            command(it, "BEGIN IMMEDIATE")?;
            statements.chunk_by(Sql::eq).try_for_each(|same| run(it, id, same[0], same.len()))?;
            if inner == Inner::Savepoint {
                command(it, "SAVEPOINT nested").and(run(it, id, Sql::Teller, 1))?;
            }
            command(it, "COMMIT")
        })
        .await
    }

    async fn autocommit(&self, id: i64, sql: Sql) -> Result<()> {
        visit(&self.readers, move |it| run(it, id, sql, 1)).await
    }

    async fn read_only(&self, id: i64) -> Result<()> {
        visit(&self.readers, move |it| {
            command(it, "BEGIN").and(run(it, id, Sql::Balance, 1)).and(command(it, "COMMIT"))
        })
        .await
    }
}
