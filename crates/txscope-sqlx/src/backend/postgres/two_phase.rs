//! Two-phase commit.

use async_trait::async_trait;
use sqlx::Postgres;
use txscope_core::Isolation;
use txscope_core::driver::{BranchId, Failure, Finish, Options, Resolution, TwoPhase};
use txscope_dialect::Dialect;
use txscope_dialect::postgres::branches;

use super::client::{ask_all, end, judge};
use crate::protocol::open;
use crate::session::Session;

/// A session, and the level that its transaction begins with.
pub(super) struct Branches<'a>(pub(super) &'a mut Session<Postgres>, pub(super) Isolation);

#[async_trait]
impl TwoPhase for Branches<'_> {
    async fn check(&mut self) -> Result<(), Failure> {
        open(self.0, None).await?;
        self.0.ask(branches::CHECK).await.and_then(|[max]| branches::check(&max))
    }

    async fn begin(&mut self, options: Options, _: &BranchId) -> Result<(), Failure> {
        open(self.0, Some(Dialect::Postgres.begin(options, self.1))).await
    }

    async fn prepare(&mut self, id: &BranchId, last: &[&str]) -> Result<(), Failure> {
        if let Err(failure) = end(self.0, &branches::prepare(id, last), 2 + last.len()).await {
            return Err(branches::prepare_failure(judge(self.0, failure).await));
        }
        self.0.restore().await;
        Ok(())
    }

    async fn finish(&mut self, id: &BranchId, how: Resolution) -> Result<Finish, Failure> {
        open(self.0, None).await?;
        branches::finished(self.0.command(branches::finish(id, how)).await)
    }

    async fn list(&mut self) -> Result<Vec<BranchId>, Failure> {
        open(self.0, None).await?;
        branches::listed(&ask_all(self.0, branches::LIST).await?)
    }
}
