//! Ending a transaction on all its members.
//!
//! 1. Side by side, insert the decision in the home's transaction, and prepare the branches. A fence
//!    that overtakes the insert makes it fail, and any later one waits for the home.
//! 2. COMMIT the home. That is the decision.
//! 3. Commit the branches. Whatever fails now is left to recovery.

use std::time::Duration;

use futures::future::{join, join_all};
use txscope_core::driver::{Command, Damage, Failure, Finish, Resolution};
use txscope_core::internal::Internals;
use txscope_core::{Error, ErrorKind};

use super::branches::{Branches, Progress, Share, worst};
use super::members::{Member, Members};
use crate::ids::AttemptId;
use crate::resolve::{Attempt, commit_recorded, in_time, is_in_doubt};
use crate::stopwatch::Stopwatch;
use crate::store::{ABORTED_FOR, MAX_STALE, bounded};

/// Whose COMMIT decides.
#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Plan {
    /// Nothing was used.
    #[default]
    Nobody,
    /// The only writer, or else any reader.
    Sole(usize),
    /// The home, which was given the decision at this time.
    Home(Stopwatch),
}

impl Branches {
    /// Step 1, if there is more than one writer.
    pub(super) async fn vote(&mut self, limit: Option<Duration>) -> Result<Plan, Failure> {
        self.cancellers.clear();
        let home = &self.members.home.source.clone();
        let limit = limit.unwrap_or(Duration::MAX).min(Internals(home).commit_timeout());
        let failure = match Internals(home).within(limit, self.gather()).await {
            Some(Ok(plan)) => return Ok(plan),
            Some(Err(failure)) => failure,
            None => {
                self.shares.iter_mut().for_each(|share| share.part = None);
                let message = format!("the databases were not ready to commit in {limit:?}");
                Failure::new(Error::new(ErrorKind::Timeout, message), Damage::Transaction)
            }
        };
        // Whatever became of a PREPARE, there will be no decision.
        Err(match failure.error().kind() {
            ErrorKind::CommitUnknown => {
                let error = Error::new(
                    ErrorKind::Connection,
                    "a branch was not confirmed, so all is rolled back",
                );
                Failure::new(error.caused_by(failure.into()), Damage::Transaction)
            }
            _ => failure,
        })
    }

    async fn gather(&mut self) -> Result<Plan, Failure> {
        let used =
            Vec::from_iter((0..).zip(&self.shares).filter(|it| it.1.part.is_some()).map(|it| it.0));
        let writers = match used.len() < 2 || self.options.is_read_only() {
            true => Vec::new(),
            false => self.writers().await?,
        };
        if writers.len() < 2 {
            return Ok(writers.first().or(used.first()).map_or(Plan::Nobody, |at| Plan::Sole(*at)));
        }
        let members = &*self.members;
        members.committing.lock().insert(self.attempt);
        let mut shares = members.all().zip(&mut self.shares).enumerate();
        let Some((_, (_, home))) = shares.next() else { return Ok(Plan::Nobody) };
        let branches = Vec::from_iter(shares.filter(|(at, _)| writers.contains(at)).map(|it| it.1));
        let names =
            Vec::from_iter(branches.iter().flat_map(|it| &it.1.id).map(ToString::to_string));

        let (since, attempt) = (Stopwatch::start(&members.home.source), self.attempt);
        let is_ready = home.part.is_some();
        let decided = home.decide(members, attempt, &names, used.len());
        let prepared = join_all(branches.into_iter().map(|(member, share)| share.prepare(member)));
        let (decided, prepared) = match is_ready {
            true => join(decided, prepared).await,
            // No branch is to be prepared while the home's pool is waited for.
            false => (Ok(decided.await?), prepared.await),
        };
        worst(prepared.into_iter().chain([decided]))?;
        if since.read(&members.home.source) > ABORTED_FOR / 2 {
            let message = "the process was paused for so long that it may have missed a recovery";
            return Err(Failure::new(Error::new(ErrorKind::Timeout, message), Damage::Transaction));
        }
        Ok(Plan::Home(since))
    }

    async fn writers(&mut self) -> Result<Vec<usize>, Failure> {
        let used = self.shares.iter_mut().enumerate().filter(|(_, share)| share.part.is_some());
        let answers = join_all(used.map(|(at, share)| async move {
            let has_written = async { share.part()?.own_sql()?.has_written().await }.await;
            share.judge(has_written).map(|has_written| has_written.then_some(at))
        }));
        answers.await.into_iter().filter_map(Result::transpose).collect()
    }

    /// Steps 2 and 3. After a failure that is not in doubt, [`undo`](Self::undo) follows.
    pub(super) async fn commit(&mut self, plan: Plan) -> Result<(), Failure> {
        let members = &*self.members;
        let at = if let Plan::Sole(at) = plan { at } else { 0 };
        let Some((member, share)) = members.all().zip(&mut self.shares).nth(at) else {
            return Ok(());
        };
        let (source, Some(part)) = (&member.source, &mut share.part) else { return Ok(()) };
        let decided = match plan {
            Plan::Home(since) => match in_time(source, part.send(Command::Commit)).await {
                Err(lost) if is_in_doubt(&lost) => {
                    part.discard();
                    let (tables, keep) = (member.tables(), members.retention);
                    Attempt { tables, id: self.attempt, keep, since }
                        .resolve(&share.request, lost)
                        .await
                }
                known => known,
            },
            _ if members.resolves_commits || Internals(source).resolves_commits() => {
                commit_recorded(part, &share.request).await
            }
            _ => in_time(source, part.send(Command::Commit)).await,
        };
        match share.judge(decided) {
            // The engine would close every connection, and leave the branches prepared.
            Err(it) if it.damage() == Damage::Stale => {
                return Err(Failure::new(it.into(), Damage::Transaction));
            }
            decided => decided?,
        }
        share.release();
        let rest = members.all().zip(&mut self.shares);
        join_all(rest.map(|(member, share)| share.end(member, Resolution::Commit))).await;
        Ok(())
    }

    /// It fails only if some work stays.
    pub(super) async fn undo(&mut self) -> Result<(), Failure> {
        self.cancellers.clear();
        let all = self.members.all().zip(&mut self.shares);
        let ended =
            join_all(all.map(|(member, share)| share.end(member, Resolution::Rollback))).await;
        worst(ended).or_else(|it| if it.damage() == Damage::Escaped { Err(it) } else { Ok(()) })
    }
}

impl Share {
    /// Closes its connection if `result` says that it is of no more use.
    fn judge<T>(&mut self, result: Result<T, Failure>) -> Result<T, Failure> {
        if result.as_ref().is_err_and(|it| it.damage() >= Damage::Stale || is_in_doubt(it)) {
            self.part = None;
        }
        result
    }

    /// For the home, which begins now if it has not been used.
    async fn decide(
        &mut self,
        members: &Members,
        attempt: AttemptId,
        branches: &[String],
        held: usize,
    ) -> Result<(), Failure> {
        let mut retries = if self.part.is_none() { MAX_STALE } else { 0 };
        loop {
            let decided = async {
                if self.part.is_none() {
                    self.begin(&members.home, held).await?;
                }
                members
                    .home
                    .tables()
                    .decide(self.part()?, attempt, branches, members.retention)
                    .await
            };
            let decided = decided.await;
            match self.judge(decided) {
                Err(failure) if failure.damage() == Damage::Stale && retries > 0 => retries -= 1,
                decided => return decided,
            }
        }
    }

    async fn prepare(&mut self, member: &Member) -> Result<(), Failure> {
        let (Some(part), Some(id)) = (&mut self.part, &self.id) else { return Ok(()) };
        self.progress = Progress::Asked;
        let prepared = member.prepare(part, id).await;
        let prepared = self.judge(prepared);
        self.progress = match (&prepared, &self.part) {
            (Ok(()), _) => Progress::Prepared,
            (Err(_), Some(_)) => Progress::Open,
            (Err(_), None) => Progress::Asked,
        };
        prepared
    }

    /// Follows the decision. One that is still open at a commit has only read.
    async fn end(&mut self, member: &Member, how: Resolution) -> Result<(), Failure> {
        let (source, progress) = (&member.source, std::mem::take(&mut self.progress));
        let limit = Internals(source).cleanup_timeout();
        let ended = bounded(source, limit, self.end_here(progress, how)).await;
        match ended {
            Ok(()) => self.release(),
            // MariaDB lets nobody else finish a branch while its connection is open.
            Err(_) => self.part = None,
        }
        if let (Err(failure), Progress::Open, Resolution::Commit) = (&ended, progress, how) {
            let (member, error) = (&member.name, failure.error().kind());
            tracing::warn!(target: "txscope", member, ?error, "a database that had only read failed to commit");
        }
        let Some(id) = self.id.as_ref().filter(|_| progress != Progress::Open && ended.is_err())
        else {
            return ended;
        };
        let elsewhere = member.finish(id, how, Some(&self.request));
        if let Err(failure) = bounded(source, limit, elsewhere).await {
            let (member, error) = (&member.name, failure.error());
            tracing::warn!(target: "txscope", member, branch = %id, ?how, %error, "a branch is left to recovery");
        }
        Ok(())
    }

    async fn end_here(&mut self, progress: Progress, how: Resolution) -> Result<(), Failure> {
        match (progress, self.id.clone(), how) {
            (Progress::Open, ..) if self.part.is_none() => Ok(()),
            (Progress::Open, _, Resolution::Commit) => self.part()?.send(Command::Commit).await,
            (Progress::Open, ..) | (_, None, _) => self.part()?.send(Command::Rollback).await,
            (_, Some(id), _) => match self.part()?.two_phase()?.finish(&id, how).await? {
                // Another process's recovery got there first. The marker will show what it did.
                Finish::Done | Finish::Missing => Ok(()),
                Finish::Held => {
                    let error = Error::new(ErrorKind::Busy, "another connection has the branch");
                    Err(Failure::new(error, Damage::Statement))
                }
            },
        }
    }
}
