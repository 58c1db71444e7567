//! Finishing the branches that their owners have left. Any number of processes may do so at once,
//! since all of them follow what the home says.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::channel::oneshot;
use futures::future::{join_all, select};
use futures::{StreamExt, stream};
use txscope_core::driver::{BranchId, Failure, Finish, Resolution};
use txscope_core::internal::Internals;
use txscope_core::{Error, ErrorKind};

use super::audit::Audit;
use super::members::{Member, Members};
use super::report::{Recovery, Unsettled};
use crate::ids::AttemptId;
use crate::resolve::RETENTION;
use crate::store::Verdict;

/// How many attempts are finished side by side, so that one whose owner stalls holds up no other.
const WIDTH: usize = 4;
/// How often a fence is tried that deadlocks, as rivals' do on MySQL when the owner rolls back.
const FENCES: usize = 5;

type Branch<'a> = (&'a Member, BranchId);

impl Members {
    pub(super) async fn recover(&self) -> Recovery {
        let (report, reached) = self.finish_all().await;
        self.audit(report, reached).await
    }

    async fn audit(&self, mut report: Recovery, reached: Vec<&Member>) -> Recovery {
        let earlier = report.errors.len();
        Audit { members: self, reached, report: &mut report }.run().await;
        report.publish_audit(&self.name, earlier);
        report
    }

    /// Also returns the members that have answered.
    pub(super) async fn finish_all(&self) -> (Recovery, Vec<&Member>) {
        let (mut report, mut reached) = (Recovery::default(), Vec::new());
        let mut attempts = BTreeMap::<_, Vec<Branch<'_>>>::new();
        let lists = join_all(self.others.iter().map(Member::list)).await;
        for (member, listed) in self.others.iter().zip(lists) {
            let Ok(listed) = listed.map_err(|it| report.note_error(member, it)) else { continue };
            reached.push(member);
            for id in listed {
                match self.attempt_on(member, &id) {
                    Some(attempt) if self.committing.lock().contains(&attempt) => {}
                    Some(attempt) => attempts.entry(attempt).or_default().push((member, id)),
                    None => report.in_doubt.extend(self.orphan(member, id)),
                }
            }
        }
        let work =
            Vec::from_iter(attempts.into_iter().map(|(id, branches)| self.settle(id, branches)));
        for finished in stream::iter(work).buffer_unordered(WIDTH).concat().await {
            match finished {
                Ok(Some(Resolution::Commit)) => report.committed += 1,
                Ok(Some(Resolution::Rollback)) => report.rolled_back += 1,
                Ok(None) => {}
                Err(branch) => report.in_doubt.push(branch),
            }
        }
        report.publish_branches(&self.name);
        (report, reached)
    }

    /// Another home's branch is never touched. If it is this old, nobody may be left to finish it.
    fn orphan(&self, member: &Member, id: BranchId) -> Option<Unsettled> {
        let attempt = AttemptId::of_any_home(&id)
            .filter(|it| self.holds(member, &id) && it.age() > self.retention.max(RETENTION))?;
        let message = "another home decides it, and has not; start a coordinator on that home";
        Some(Unsettled::new(member, attempt, id, Error::new(ErrorKind::Config, message)))
    }

    /// Says for each branch what was done to it. That is `None` if another got there first.
    async fn settle(
        &self,
        attempt: AttemptId,
        branches: Vec<Branch<'_>>,
    ) -> Vec<Result<Option<Resolution>, Unsettled>> {
        let how = self.fence(attempt).await.map_err(|failure| {
            let message = "the home cannot say whether its transaction has committed";
            Error::new(failure.error().kind(), message).caused_by(failure.into())
        });
        let mut results = Vec::new();
        for (member, id) in branches {
            let finished = async {
                let how = how.clone()?;
                Ok((member.finish(&id, how, None).await? == Finish::Done).then_some(how))
            };
            results.push(finished.await.map_err(|why| Unsettled::new(member, attempt, id, why)));
        }
        results
    }

    async fn fence(&self, attempt: AttemptId) -> Result<Resolution, Failure> {
        let mut tries = 1;
        loop {
            match self.home.tables().fence(attempt, None).await {
                Ok(Verdict::Committed) => return Ok(Resolution::Commit),
                Ok(Verdict::Aborted) => return Ok(Resolution::Rollback),
                Err(it) if it.error().kind() == ErrorKind::Conflict && tries < FENCES => tries += 1,
                Err(failure) => return Err(failure),
            }
        }
    }

    /// A PREPARE can land after any scan, so recovery runs until the returned sender is dropped.
    pub(super) fn recover_every(self: &Arc<Self>, interval: Duration) -> oneshot::Sender<()> {
        let ((running, stopped), members) = (oneshot::channel(), Arc::clone(self));
        let repeat = async move {
            let pause = || Internals(&members.home.source).runtime().sleep(interval);
            loop {
                pause().await;
                let (report, reached) = members.finish_all().await;
                // A backlog can keep the audit busy for long, and branches hold locks meanwhile.
                let meanwhile = async {
                    loop {
                        pause().await;
                        members.finish_all().await;
                    }
                };
                select(pin!(members.audit(report, reached)), pin!(meanwhile)).await;
            }
        };
        let task = async move { drop(select(stopped, pin!(repeat)).await) };
        Internals(&self.home.source).runtime().spawn(Box::pin(task));
        running
    }
}
