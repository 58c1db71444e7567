use std::sync::Arc;

use anyhow::Result;
use deadpool_postgres::tokio_postgres::NoTls;
use deadpool_postgres::{GenericClient, Manager, Pool};
use futures::future::try_join_all;
use txscope::async_trait;
use xtask::Engine;

use super::{POOL_SIZE, Tuning};
use crate::work::{Contender, INSERTS, Inner, JOINED, Sql};

struct Deadpool(Pool, Tuning);

pub(super) fn connect(url: &str, tuning: Tuning) -> Result<Arc<dyn Contender>> {
    let pool =
        Pool::builder(Manager::new(url.parse()?, NoTls)).max_size(POOL_SIZE.into()).build()?;
    Ok(Arc::new(Deadpool(pool, tuning)))
}

impl Deadpool {
    async fn run(&self, client: &impl GenericClient, id: i64, sql: Sql) -> Result<()> {
        let text = sql.text(Engine::Postgres);
        match self.1 {
            Tuning::Default => client.query(text, &[&id]).await?,
            Tuning::Fastest => client.query(&client.prepare_cached(text).await?, &[&id]).await?,
        };
        Ok(())
    }

    async fn pipelined(&self, id: i64, sql: Sql, count: usize) -> Result<()> {
        let mut client = self.0.get().await?;
        let tx = client.transaction().await?;
        let statement = tx.prepare_cached(sql.text(Engine::Postgres)).await?;
        try_join_all((0..count).map(|_| tx.execute_raw(&statement, [id]))).await?;
        Ok(tx.commit().await?)
    }
}

#[async_trait]
impl Contender for Deadpool {
    async fn transaction(&self, id: i64, statements: &[Sql], inner: Inner) -> Result<()> {
        let mut client = self.0.get().await?;
        let mut tx = client.transaction().await?;
        for sql in statements {
            self.run(&tx, id, *sql).await?;
        }
        match inner {
            Inner::Nothing => {}
            // By hand no RELEASE is needed.
            Inner::Savepoint if self.1 == Tuning::Fastest => {
                tx.batch_execute("SAVEPOINT nested").await?;
                self.run(&tx, id, Sql::Teller).await?;
            }
            Inner::Savepoint => {
                let nested = tx.transaction().await?;
                self.run(&nested, id, Sql::Teller).await?;
                nested.commit().await?;
            }
            Inner::OwnTransaction => self.transaction(id, &[Sql::Teller], Inner::Nothing).await?,
        }
        Ok(tx.commit().await?)
    }

    async fn autocommit(&self, id: i64, sql: Sql) -> Result<()> {
        self.run(&self.0.get().await?, id, sql).await
    }

    async fn read_only(&self, id: i64) -> Result<()> {
        let mut client = self.0.get().await?;
        let tx = client.build_transaction().read_only(true).start().await?;
        self.run(&tx, id, Sql::Balance).await?;
        Ok(tx.commit().await?)
    }

    async fn joined(&self, id: i64) -> Result<()> {
        self.pipelined(id, Sql::Account, JOINED).await
    }

    async fn inserts(&self, id: i64) -> Result<()> {
        self.pipelined(id, Sql::History, INSERTS).await
    }
}
