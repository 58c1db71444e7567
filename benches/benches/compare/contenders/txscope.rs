use std::iter::repeat_n;

use anyhow::Result;
use futures::future::try_join_all;
use txscope::mysql::MySql;
use txscope::postgres::Postgres;
use txscope::sqlite::Sqlite;
use txscope::{DataSource, Propagation, TxDefinition, async_trait};
use xtask::Engine;

use super::POOL_SIZE;
use crate::site::Setting;
use crate::work::{Contender, Database, INSERTS, Inner, JOINED, Sql};

pub(crate) enum Txscope {
    Postgres(Postgres),
    MySql(MySql),
    Sqlite(Sqlite),
}

impl Txscope {
    pub(crate) async fn connect(database: Database, setting: Setting, url: &str) -> Result<Self> {
        let size = POOL_SIZE.into();
        Ok(match database {
            Database::Server(Engine::Postgres) => {
                Self::Postgres(Postgres::builder(url).pool_size(size).connect().await?)
            }
            Database::Server(_) => {
                Self::MySql(MySql::builder(url).pool_size(size).connect().await?)
            }
            Database::Sqlite => {
                let sync = setting.synchronous();
                let builder = Sqlite::builder(url).pool_size(size).after_connect(move |worker| {
                    Box::pin(async move {
                        Ok(worker
                            .call(move |it| it.pragma_update(None, "synchronous", sync))
                            .await?)
                    })
                });
                Self::Sqlite(builder.connect().await?)
            }
        })
    }

    pub(crate) async fn insert(&self, id: i64, count: usize) -> Result<()> {
        let (sql, rows) = (Sql::History, repeat_n((id,), count));
        match self {
            Self::Postgres(db) => db.execute_many(sql.text(Engine::Postgres), rows).await?,
            Self::MySql(db) => db.execute_many(sql.text(Engine::MariaDb), rows).await?,
            Self::Sqlite(db) => db.execute_many(sql.text(Database::Sqlite), rows).await?,
        };
        Ok(())
    }

    fn source(&self) -> &DataSource {
        match self {
            Self::Postgres(db) => db,
            Self::MySql(db) => db,
            Self::Sqlite(db) => db,
        }
    }

    async fn run(&self, id: i64, sql: Sql) -> Result<()> {
        match self {
            Self::Postgres(db) => db.query(sql.text(Engine::Postgres), &[&id]).await.map(drop)?,
            Self::MySql(db) => db.query(sql.text(Engine::MariaDb), (id,)).await.map(drop)?,
            Self::Sqlite(db) => db.query(sql.text(Database::Sqlite), &[&id]).await.map(drop)?,
        }
        Ok(())
    }
}

#[async_trait]
impl Contender for Txscope {
    async fn transaction(&self, id: i64, statements: &[Sql], inner: Inner) -> Result<()> {
        let db = self.source();
        db.transaction(async {
            for sql in statements {
                self.run(id, *sql).await?;
            }
            let propagation = match inner {
                Inner::Nothing => return Ok(()),
                Inner::Savepoint => Propagation::Nested,
                Inner::OwnTransaction => Propagation::RequiresNew,
            };
            db.run(propagation.into(), self.run(id, Sql::Teller)).await
        })
        .await
    }

    async fn autocommit(&self, id: i64, sql: Sql) -> Result<()> {
        self.run(id, sql).await
    }

    async fn read_only(&self, id: i64) -> Result<()> {
        self.source().run(TxDefinition::new().read_only(true), self.run(id, Sql::Balance)).await
    }

    async fn joined(&self, id: i64) -> Result<()> {
        let all = try_join_all((0..JOINED).map(|_| self.run(id, Sql::Account)));
        self.source().transaction(all).await.map(drop)
    }

    async fn inserts(&self, id: i64) -> Result<()> {
        self.insert(id, INSERTS).await
    }
}
