//! The coordinator as a driver, so that the one engine runs its scopes.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::channel::oneshot;
use parking_lot::Mutex;
use txscope_core::driver::{
    Cancel, Command, Description, Driver, Failure, Holder, Mode, Options, Request, SavepointName,
};
use txscope_core::internal::{Compound, Internals, Part};
use txscope_core::{Error, Isolation, PoolStatus};

use super::branches::Branches;
use super::members::Members;
use super::protocol::Plan;

pub(super) struct CoordinatorDriver {
    pub(super) members: Arc<Members>,
    /// Dropping it stops recovery. `None` once it is closed.
    pub(super) running: Mutex<Option<oneshot::Sender<()>>>,
}

pub(super) struct Coordinated {
    branches: Branches,
    plan: Plan,
}

#[async_trait]
impl Compound for Coordinated {
    async fn enlist(&mut self, member: usize) -> Result<(), Failure> {
        self.branches.enlist(member).await
    }

    fn slot(&mut self, member: usize) -> Option<&mut Option<Part>> {
        self.branches.shares.get_mut(member).map(|share| &mut share.part)
    }

    async fn vote(&mut self, limit: Option<Duration>) -> Result<(), Failure> {
        self.branches.vote(limit).await.map(|plan| self.plan = plan)
    }
}

#[async_trait]
impl Driver for CoordinatorDriver {
    type Connection = Coordinated;

    fn describe(&self) -> Description {
        Description::new("other_sql")
    }

    /// The weakest that any member gives.
    fn accept(&self, options: Options) -> Result<Isolation, Error> {
        let mut levels = self.members.all().map(|member| Internals(&member.source).accept(options));
        levels.try_fold(Isolation::Serializable, |weakest, level| Ok(weakest.min(level?)))
    }

    async fn acquire(&self, request: &Request) -> Result<Coordinated, Error> {
        let options = request.holder().map(Holder::options).unwrap_or_default();
        let branches = Branches::new(&self.members, options, Internals::member_requests(request));
        Ok(Coordinated { branches, plan: Plan::default() })
    }

    /// Each part has gone back to its own pool as it ended.
    fn release(&self, _: Coordinated) {}

    fn canceller(&self, it: &Coordinated) -> Arc<dyn Cancel> {
        Arc::clone(&it.branches.cancellers) as _
    }

    /// Each member begins when it is first used.
    async fn begin(&self, _: &mut Coordinated, _: Options) -> Result<(), Failure> {
        Ok(())
    }

    async fn commit(&self, it: &mut Coordinated) -> Result<(), Failure> {
        it.branches.commit(it.plan).await
    }

    async fn rollback(&self, it: &mut Coordinated) -> Result<(), Failure> {
        it.branches.undo().await
    }

    async fn create_savepoint(
        &self,
        it: &mut Coordinated,
        name: SavepointName,
    ) -> Result<(), Failure> {
        it.branches.create_savepoint(name);
        Ok(())
    }

    async fn rollback_to_savepoint(
        &self,
        it: &mut Coordinated,
        name: SavepointName,
    ) -> Result<(), Failure> {
        it.branches.unwind(name, Command::RollbackTo(name)).await
    }

    async fn release_savepoint(
        &self,
        it: &mut Coordinated,
        name: SavepointName,
    ) -> Result<(), Failure> {
        it.branches.unwind(name, Command::Release(name)).await
    }

    async fn reclaim(&self, it: &mut Coordinated, mode: Mode) -> Result<(), Failure> {
        it.branches.current()?.send(Command::Reclaim(mode)).await
    }

    fn is_working(&self, it: &Coordinated) -> bool {
        it.branches.shares.iter().filter_map(|share| share.part.as_ref()).any(Part::is_working)
    }

    fn pool_status(&self) -> PoolStatus {
        let mut sum = PoolStatus::default();
        for pool in self.members.all().map(|member| member.source.pool_status()) {
            sum.max = sum.max.saturating_add(pool.max);
            (sum.in_use, sum.idle) = (sum.in_use + pool.in_use, sum.idle + pool.idle);
            sum.waiting += pool.waiting;
        }
        sum
    }

    /// The members are their owner's to close.
    async fn close(&self) {
        self.running.lock().take();
    }
}
