use std::iter::repeat_n;
use std::sync::Arc;

use anyhow::{Context, Result};
use txscope::async_trait;
use txscope::mysql::mysql_async::prelude::Queryable;
use txscope::mysql::mysql_async::{
    Opts, OptsBuilder, Pool, PoolConstraints, PoolOpts, Row, TxOpts,
};
use xtask::Engine;

use super::{POOL_SIZE, Tuning};
use crate::work::{Contender, INSERTS, Inner, Sql};

pub(super) fn connect(url: &str, tuning: Tuning) -> Result<Arc<dyn Contender>> {
    Ok(Arc::new(pool(url, tuning)?))
}

pub(crate) fn tuned_mysql_pool(url: &str) -> Result<Pool> {
    pool(url, Tuning::Fastest)
}

fn pool(url: &str, tuning: Tuning) -> Result<Pool> {
    let size = PoolConstraints::new(POOL_SIZE.into(), POOL_SIZE.into()).context("a pool size")?;
    let pool =
        PoolOpts::new().with_constraints(size).with_reset_connection(tuning == Tuning::Default);
    // It would otherwise leave TCP, and the relay, for the server's Unix socket.
    let options = OptsBuilder::from_opts(Opts::from_url(url)?).pool_opts(pool).prefer_socket(false);
    Ok(Pool::new(options))
}

async fn run(connection: &mut impl Queryable, id: i64, sql: Sql) -> Result<()> {
    connection.exec::<Row, _, _>(sql.text(Engine::MariaDb), (id,)).await?;
    Ok(())
}

#[async_trait]
impl Contender for Pool {
    async fn transaction(&self, id: i64, statements: &[Sql], inner: Inner) -> Result<()> {
        let mut tx = self.start_transaction(TxOpts::default()).await?;
        for sql in statements {
            run(&mut tx, id, *sql).await?;
        }
        match inner {
            Inner::Nothing => {}
            // It has no savepoints of its own, and by hand no RELEASE is needed.
            Inner::Savepoint => {
                tx.query_drop("SAVEPOINT nested").await?;
                run(&mut tx, id, Sql::Teller).await?;
            }
            Inner::OwnTransaction => self.transaction(id, &[Sql::Teller], Inner::Nothing).await?,
        }
        Ok(tx.commit().await?)
    }

    async fn autocommit(&self, id: i64, sql: Sql) -> Result<()> {
        run(&mut self.get_conn().await?, id, sql).await
    }

    /// Its own option for this costs a round trip more.
    async fn read_only(&self, id: i64) -> Result<()> {
        let mut connection = self.get_conn().await?;
        connection.query_drop("START TRANSACTION READ ONLY").await?;
        run(&mut connection, id, Sql::Balance).await?;
        Ok(connection.query_drop("COMMIT").await?)
    }

    async fn inserts(&self, id: i64) -> Result<()> {
        let mut tx = self.start_transaction(TxOpts::default()).await?;
        let sql = Sql::History.text(Engine::MariaDb);
        if tx.server_version().0 >= 10 {
            tx.exec_batch(sql, repeat_n((id,), INSERTS)).await?;
        } else {
            // On MySQL that would be a round trip for each row.
            tx.exec_drop(sql.to_owned() + &",(?)".repeat(INSERTS - 1), vec![id; INSERTS]).await?;
        }
        Ok(tx.commit().await?)
    }
}
