//! The optional parts of a driver, call by call.

use std::time::Duration;

use futures::future::LocalBoxFuture;
use txscope_core::Error;
use txscope_core::driver::{
    BranchId, Command, Damage, Failure, Finish, Mode, Options, Request, Resolution, Value,
};
use txscope_core::internal::Part;

use super::cases::{Stored, judge};
use super::check::{Check, bounded, equal, sleep};
use super::{Failures, Report, StatementError, Subject};

pub(super) async fn run(
    db: &impl Subject,
    insert: &dyn Fn(i64) -> String,
    report: &mut Report,
    failures: &mut Failures,
) {
    let suite = Suite { db, insert };
    macro_rules! cases {
        ($($case:ident),+ $(,)?) => {
            [$((stringify!($case), Box::pin(suite.$case()) as LocalBoxFuture<'_, _>),)+]
        };
    }
    let cases = cases![
        the_server_can_prepare,
        prepared_work_is_seen_only_once_it_is_committed,
        a_prepared_branch_can_be_rolled_back,
        a_prepared_branch_outlives_its_connection,
        a_branch_whose_last_statement_fails_is_not_prepared,
        a_branch_is_prepared_only_if_it_could_commit,
        a_branch_can_end_in_one_phase,
        a_commit_stands_or_falls_with_its_last_statement,
        only_a_writer_has_written,
    ];
    for (name, case) in cases {
        match bounded(db, judge(db, case)).await {
            Ok(()) => report.cases += 1,
            Err(problem) => failures.add(name, problem),
        }
    }
}

struct Suite<'a, S> {
    db: &'a S,
    insert: &'a dyn Fn(i64) -> String,
}

/// A branch on its connection.
struct Branch(Part, BranchId);

impl Branch {
    async fn run(&mut self, sql: &str) -> Result<Vec<Vec<Value>>, Error> {
        Ok(self.0.own_sql()?.query(Mode::Transaction, sql, &[]).await?)
    }

    async fn prepare(&mut self, last: &str) -> Result<(), Failure> {
        self.0.two_phase()?.prepare(&self.1, &[last]).await
    }

    async fn finish(mut self, how: Resolution) -> Result<Finish, Error> {
        let finish = self.0.two_phase()?.finish(&self.1, how).await?;
        self.0.release();
        Ok(finish)
    }

    async fn end(mut self, command: Command) -> Result<(), Error> {
        Ok(self.0.send(command).await.map(|()| self.0.release())?)
    }
}

impl<S: Subject> Suite<'_, S> {
    async fn connect(&self, options: Option<Options>) -> Result<Part, Error> {
        Part::acquire_for(self.db.data_source(), options, &Request::default()).await
    }

    /// Begins one with the longest name that there can be, and inserts `rows`.
    async fn branch(&self, rows: &[i64]) -> Check<Branch> {
        let name = format!("{:-<64x}", fastrand::u64(..));
        let id = BranchId::new(&name, &name).ok_or("the name is refused")?;
        let mut branch = Branch(self.connect(Some(Options::default())).await?, id);
        let begin = async { branch.0.two_phase()?.begin(Options::default(), &branch.1).await };
        begin.await.map_err(Error::from)?;
        branch.0.own_sql().map_err(Error::from)?.watch_writes();
        for row in rows {
            branch.run(&(self.insert)(*row)).await?;
        }
        Ok(branch)
    }

    /// One that has inserted `row` and the next.
    async fn prepared(&self, row: i64) -> Check<Branch> {
        let mut branch = self.branch(&[row]).await?;
        branch.prepare(&(self.insert)(row + 1)).await.map_err(Error::from)?;
        Ok(branch)
    }

    async fn is_listed(&self, id: &BranchId) -> Result<bool, Error> {
        let mut part = self.connect(None).await?;
        let listed = part.two_phase()?.list().await?;
        part.release();
        Ok(listed.contains(id))
    }

    async fn finish_elsewhere(&self, id: &BranchId, how: Resolution) -> Result<Finish, Error> {
        loop {
            match Branch(self.connect(None).await?, id.clone()).finish(how).await? {
                Finish::Held => sleep(self.db, Duration::from_millis(20)).await,
                finish => return Ok(finish),
            }
        }
    }

    /// Checks that a call has failed in a way that leaves the connection, and rolls back.
    async fn refused(&self, result: Result<(), Failure>, branch: Branch) -> Check {
        equal(result.map_err(|failure| failure.damage() < Damage::Stale), Err::<(), _>(true))?;
        let id = branch.1.clone();
        branch.end(Command::Rollback).await?;
        equal(self.is_listed(&id).await?, false)
    }

    async fn the_server_can_prepare(&self) -> Stored {
        let mut part = self.connect(None).await?;
        async { part.two_phase()?.check().await }.await.map_err(Error::from)?;
        Ok(&[])
    }

    async fn prepared_work_is_seen_only_once_it_is_committed(&self) -> Stored {
        let branch = self.prepared(1).await?;
        let id = branch.1.clone();
        equal((self.is_listed(&id).await?, self.db.committed().await?), (true, vec![]))?;
        equal(branch.finish(Resolution::Commit).await?, Finish::Done)?;
        equal(self.is_listed(&id).await?, false)?;
        Ok(&[1, 2])
    }

    async fn a_prepared_branch_can_be_rolled_back(&self) -> Stored {
        let branch = self.prepared(1).await?;
        let id = branch.1.clone();
        equal(branch.finish(Resolution::Rollback).await?, Finish::Done)?;
        equal(self.is_listed(&id).await?, false)?;
        Ok(&[])
    }

    async fn a_prepared_branch_outlives_its_connection(&self) -> Stored {
        for (row, how) in [(1, Resolution::Commit), (3, Resolution::Rollback)] {
            let Branch(part, id) = self.prepared(row).await?;
            drop(part);
            equal(self.is_listed(&id).await?, true)?;
            equal(self.finish_elsewhere(&id, how).await?, Finish::Done)?;
            equal(self.finish_elsewhere(&id, how).await?, Finish::Missing)?;
        }
        Ok(&[1, 2])
    }

    async fn a_branch_whose_last_statement_fails_is_not_prepared(&self) -> Stored {
        let mut branch = self.branch(&[1]).await?;
        self.refused(branch.prepare(&(self.insert)(1)).await, branch).await?;
        Ok(&[])
    }

    async fn a_branch_is_prepared_only_if_it_could_commit(&self) -> Stored {
        let mut branch = self.branch(&[1]).await?;
        equal(branch.run(&(self.insert)(1)).await.is_err(), true)?;
        let prepared = branch.prepare(&(self.insert)(2)).await;
        if self.db.statement_error() == StatementError::AbortsTransaction {
            return self.refused(prepared, branch).await.map(|()| &[][..]);
        }
        prepared.map_err(Error::from)?;
        equal(branch.finish(Resolution::Commit).await?, Finish::Done)?;
        Ok(&[1, 2])
    }

    async fn a_branch_can_end_in_one_phase(&self) -> Stored {
        self.branch(&[1]).await?.end(Command::Commit).await?;
        self.branch(&[2]).await?.end(Command::Rollback).await?;
        self.branch(&[]).await?.end(Command::Commit).await?;
        self.branch(&[]).await?.end(Command::Rollback).await?;
        Ok(&[1])
    }

    async fn a_commit_stands_or_falls_with_its_last_statement(&self) -> Stored {
        let commit = async |branch: &mut Branch, last| {
            branch.0.own_sql()?.commit_after(&(self.insert)(last)).await
        };
        let mut branch = self.branch(&[1]).await?;
        commit(&mut branch, 2).await.map_err(Error::from)?;
        branch.0.release();
        let mut branch = self.branch(&[3]).await?;
        self.refused(commit(&mut branch, 1).await, branch).await?;
        Ok(&[1, 2])
    }

    async fn only_a_writer_has_written(&self) -> Stored {
        let has_written =
            async |branch: &mut Branch| Ok::<_, Error>(branch.0.own_sql()?.has_written().await?);
        let mut branch = self.branch(&[]).await?;
        equal(branch.run("SELECT 5000000000").await?, [[Value::Integer(5_000_000_000)]])?;
        equal(has_written(&mut branch).await?, false)?;
        branch.run(&(self.insert)(1)).await?;
        equal(has_written(&mut branch).await?, true)?;
        branch.end(Command::Rollback).await?;
        Ok(&[])
    }
}
