//! Two-phase commit.

use async_trait::async_trait;
use sqlx::MySql;
use txscope_core::Isolation;
use txscope_core::driver::{BranchId, Failure, Finish, Options, Resolution, TwoPhase};
use txscope_dialect::mysql;

use super::client::{before_keeping, end, not_kept, parts};
use crate::protocol::open;
use crate::session::Session;

/// A session, and the level that its transaction begins with.
pub(super) struct Branches<'a>(pub(super) &'a mut Session<MySql>, pub(super) Isolation);

#[async_trait]
impl TwoPhase for Branches<'_> {
    async fn check(&mut self) -> Result<(), Failure> {
        open(self.0, None).await?;
        let (monitor, mut channel) = parts(self.0);
        monitor.session.check_xa(&mut channel).await
    }

    async fn begin(&mut self, _: Options, id: &BranchId) -> Result<(), Failure> {
        let begin = self.0.state.monitor.session.begin_branch(id, self.1);
        open(self.0, Some(begin)).await
    }

    async fn prepare(&mut self, id: &BranchId, last: &[&str]) -> Result<(), Failure> {
        let (monitor, mut channel) = parts(self.0);
        let before = before_keeping(last);
        monitor.session.prepare(&mut channel, id, &before).await.map_err(not_kept)
    }

    async fn finish(&mut self, id: &BranchId, how: Resolution) -> Result<Finish, Failure> {
        let finish = match self.0.state.monitor.session.finish_own(id, how) {
            Some(ending) => mysql::finished(end(self.0, ending).await, how)?,
            None => {
                open(self.0, None).await?;
                let runtime = self.0.background();
                let (monitor, mut channel) = parts(self.0);
                monitor.session.finish_other(&mut channel, (id, how), &runtime).await?
            }
        };
        self.0.restore().await;
        Ok(finish)
    }

    async fn list(&mut self) -> Result<Vec<BranchId>, Failure> {
        open(self.0, None).await?;
        let (monitor, mut channel) = parts(self.0);
        let listed = monitor.session.list(&mut channel).await?;
        self.0.restore().await;
        Ok(listed)
    }
}
