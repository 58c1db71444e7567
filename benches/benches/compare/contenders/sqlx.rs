use std::sync::Arc;

use anyhow::Result;
use sqlx::pool::PoolOptions;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{Acquire, MySql, Pool, Postgres, Sqlite};
use txscope::async_trait;
use xtask::Engine;

use super::{POOL_SIZE, Tuning};
use crate::work::{Contender, Database, Inner, Sql};

/// One pool, but on SQLite, where writers share one connection.
struct Sqlx<DB: sqlx::Database> {
    writers: Pool<DB>,
    readers: Pool<DB>,
}

fn options<DB: sqlx::Database>(size: u16, tuning: Tuning) -> PoolOptions<DB> {
    PoolOptions::new().max_connections(size.into()).test_before_acquire(tuning == Tuning::Default)
}

async fn connect<DB: sqlx::Database>(url: &str, tuning: Tuning) -> Result<Sqlx<DB>> {
    let pool = options(POOL_SIZE, tuning).connect(url).await?;
    Ok(Sqlx { writers: pool.clone(), readers: pool })
}

pub(super) async fn postgres(url: &str, tuning: Tuning) -> Result<Arc<dyn Contender>> {
    Ok(Arc::new(connect::<Postgres>(url, tuning).await?))
}

pub(super) async fn mysql(url: &str, tuning: Tuning) -> Result<Arc<dyn Contender>> {
    Ok(Arc::new(connect::<MySql>(url, tuning).await?))
}

pub(super) async fn sqlite(path: &str, sync: &str) -> Result<Arc<dyn Contender>> {
    let file = SqliteConnectOptions::new().filename(path).synchronous(sync.parse()?);
    let pool = |size| options::<Sqlite>(size, Tuning::Fastest).connect_with(file.clone());
    Ok(Arc::new(Sqlx { writers: pool(1).await?, readers: pool(POOL_SIZE).await? }))
}

macro_rules! contender {
    ($type:ty, $database:expr, $read_only:literal) => {
        #[async_trait]
        impl Contender for Sqlx<$type> {
            async fn transaction(&self, id: i64, statements: &[Sql], inner: Inner) -> Result<()> {
                let query = |sql: Sql| sqlx::query(sql.text($database)).bind(id);
                let mut tx = self.writers.begin().await?;
                for sql in statements {
                    query(*sql).fetch_all(&mut *tx).await?;
                }
                match inner {
                    Inner::Nothing => {}
                    Inner::Savepoint => {
                        let mut nested = tx.begin().await?;
                        query(Sql::Teller).fetch_all(&mut *nested).await?;
                        nested.commit().await?;
                    }
                    Inner::OwnTransaction => {
                        self.transaction(id, &[Sql::Teller], Inner::Nothing).await?;
                    }
                }
                Ok(tx.commit().await?)
            }

            async fn autocommit(&self, id: i64, sql: Sql) -> Result<()> {
                sqlx::query(sql.text($database)).bind(id).fetch_all(&self.readers).await?;
                Ok(())
            }

            async fn read_only(&self, id: i64) -> Result<()> {
                let mut tx = self.readers.begin_with($read_only).await?;
                sqlx::query(Sql::Balance.text($database)).bind(id).fetch_all(&mut *tx).await?;
                Ok(tx.commit().await?)
            }
        }
    };
}

contender!(Postgres, Engine::Postgres, "BEGIN READ ONLY");
contender!(MySql, Engine::MariaDb, "START TRANSACTION READ ONLY");
contender!(Sqlite, Database::Sqlite, "BEGIN");
