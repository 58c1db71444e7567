//! The driver.

use std::sync::Arc;

use async_trait::async_trait;
use txscope_core::driver::{
    Cancel, Description, Driver, Failure, Mode, Options, OwnSql, Position, Request, SavepointName,
    Statement, TwoPhase,
};
use txscope_core::{Error, Isolation, PoolStatus};
use txscope_pool::Pools;

use crate::connector::{MySqlConnector, MySqlLoan};
use crate::durable::Durable;
use crate::gtid::Reach;
use crate::statement::Sql;

/// The driver behind [`MySql`](crate::MySql).
#[derive(Debug)]
pub struct MySqlDriver(pub(crate) Pools<MySqlConnector>);

#[async_trait]
impl Driver for MySqlDriver {
    type Connection = MySqlLoan;

    fn describe(&self) -> Description {
        self.0.connector().describe()
    }

    fn accept(&self, options: Options) -> Result<Isolation, Error> {
        self.0.isolation().accept(options)
    }

    async fn acquire(&self, request: &Request) -> Result<MySqlLoan, Error> {
        let mut link = self.0.acquire(request).await?;
        (link.channel.writes, link.channel.is_untried) = (link.writes(), true);
        link.level = self.0.isolation().of(request);
        Ok(link)
    }

    fn release(&self, link: MySqlLoan) {
        if link.is_changed() {
            link.policy.note_change();
        }
        link.release();
    }

    fn canceller(&self, link: &MySqlLoan) -> Arc<dyn Cancel> {
        Arc::clone(&link.canceller) as _
    }

    async fn begin(&self, link: &mut MySqlLoan, options: Options) -> Result<(), Failure> {
        link.begin(options, None);
        Ok(())
    }

    async fn commit(&self, link: &mut MySqlLoan) -> Result<(), Failure> {
        link.commit(&[]).await
    }

    async fn rollback(&self, link: &mut MySqlLoan) -> Result<(), Failure> {
        link.rollback().await
    }

    async fn create_savepoint(
        &self,
        link: &mut MySqlLoan,
        name: SavepointName,
    ) -> Result<(), Failure> {
        link.savepoint(format!("SAVEPOINT {name}"));
        Ok(())
    }

    /// Sends nothing: the next savepoint at this depth has the same name, and replaces it.
    async fn release_savepoint(&self, _: &mut MySqlLoan, _: SavepointName) -> Result<(), Failure> {
        Ok(())
    }

    async fn rollback_to_savepoint(
        &self,
        link: &mut MySqlLoan,
        name: SavepointName,
    ) -> Result<(), Failure> {
        link.rollback_to(format!("ROLLBACK TO SAVEPOINT {name}")).await
    }

    async fn lend(&self, link: &mut MySqlLoan, mode: Mode) -> Result<(), Failure> {
        link.lend(mode).await
    }

    async fn reclaim(&self, link: &mut MySqlLoan, mode: Mode) -> Result<(), Failure> {
        link.reclaim(mode).await
    }

    async fn position(&self, link: &mut MySqlLoan) -> Result<Position, Failure> {
        link.position(Reach::Written).await
    }

    fn own_sql<'a>(&self, link: &'a mut MySqlLoan) -> Option<Box<dyn OwnSql + 'a>> {
        Some(Box::new(Durable(link)))
    }

    fn two_phase<'a>(&self, link: &'a mut MySqlLoan) -> Option<Box<dyn TwoPhase + 'a>> {
        Some(Box::new(Durable(link)))
    }

    fn pool_status(&self) -> PoolStatus {
        self.0.status()
    }

    async fn close(&self) {
        self.0.close().await;
    }
}

impl<A: Send> Statement<MySqlDriver> for Sql<A> {
    type Output = Option<A>;

    fn run(
        &mut self,
        loan: &mut MySqlLoan,
        mode: Mode,
    ) -> impl Future<Output = Result<Option<A>, Failure>> + Send {
        self.perform(loan, mode)
    }
}
