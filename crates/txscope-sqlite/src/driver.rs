//! The driver.

use std::sync::Arc;

use async_trait::async_trait;
use txscope_core::driver::{
    Cancel, Damage, Description, Driver, Failure, Mode, Options, OwnSql, Request, SavepointName,
    Statement,
};
use txscope_core::{Error, Isolation, PoolStatus};
use txscope_pool::Pools;

use crate::connector::SqliteConnector;
use crate::durable::Durable;
use crate::loan::SqliteLoan;
use crate::statement::{Answer, Sql};

/// The driver behind [`Sqlite`](crate::Sqlite).
#[derive(Debug)]
pub struct SqliteDriver(pub(crate) Arc<Pools<SqliteConnector>>);

#[async_trait]
impl Driver for SqliteDriver {
    type Connection = SqliteLoan;

    fn describe(&self) -> Description {
        self.0.connector().describe()
    }

    fn accept(&self, options: Options) -> Result<Isolation, Error> {
        self.0.isolation().accept(options)
    }

    async fn acquire(&self, request: &Request) -> Result<SqliteLoan, Error> {
        SqliteLoan::new(&self.0, request).await
    }

    fn release(&self, loan: SqliteLoan) {
        loan.release();
    }

    fn canceller(&self, loan: &SqliteLoan) -> Arc<dyn Cancel> {
        loan.canceller()
    }

    async fn begin(&self, loan: &mut SqliteLoan, options: Options) -> Result<(), Failure> {
        if loan.connection()?.may_write() {
            loan.take_turn().await.map_err(|error| Failure::new(error, Damage::Transaction))?;
        }
        loan.connection().map(|connection| connection.begin(options))
    }

    async fn commit(&self, loan: &mut SqliteLoan) -> Result<(), Failure> {
        loan.connection()?.commit().await
    }

    async fn rollback(&self, loan: &mut SqliteLoan) -> Result<(), Failure> {
        loan.connection()?.rollback().await
    }

    async fn create_savepoint(
        &self,
        loan: &mut SqliteLoan,
        name: SavepointName,
    ) -> Result<(), Failure> {
        loan.connection().map(|connection| connection.defer(format!("SAVEPOINT {name}")))
    }

    async fn release_savepoint(
        &self,
        loan: &mut SqliteLoan,
        name: SavepointName,
    ) -> Result<(), Failure> {
        loan.connection().map(|connection| connection.defer(format!("RELEASE {name}")))
    }

    async fn rollback_to_savepoint(
        &self,
        loan: &mut SqliteLoan,
        name: SavepointName,
    ) -> Result<(), Failure> {
        loan.connection()?.command(format!("ROLLBACK TO {name}")).await
    }

    async fn lend(&self, loan: &mut SqliteLoan, mode: Mode) -> Result<(), Failure> {
        loan.lend(mode).await
    }

    async fn reclaim(&self, loan: &mut SqliteLoan, mode: Mode) -> Result<(), Failure> {
        loan.connection()?.reclaim(mode).await
    }

    fn is_working(&self, loan: &SqliteLoan) -> bool {
        loan.is_working()
    }

    fn own_sql<'a>(&self, loan: &'a mut SqliteLoan) -> Option<Box<dyn OwnSql + 'a>> {
        Some(Box::new(Durable(loan)))
    }

    fn pool_status(&self) -> PoolStatus {
        self.0.status()
    }

    async fn close(&self) {
        self.0.close().await;
    }
}

impl Statement<SqliteDriver> for Sql {
    type Output = Option<Answer>;

    fn run(
        &mut self,
        loan: &mut SqliteLoan,
        mode: Mode,
    ) -> impl Future<Output = Result<Self::Output, Failure>> + Send {
        self.perform(loan, mode)
    }
}
