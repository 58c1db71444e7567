//! A connection for txscope's own work. No scope, hook or listener of the user's has a part in it.

use std::time::Duration;

use txscope_core::driver::{
    BranchId, Command, Damage, Failure, Finish, Mode, Options, Request, Resolution, Value,
};
use txscope_core::internal::{Internals, Part};
use txscope_core::{DataSource, Error, ErrorKind, Isolation, TxDefinition};

use super::dialect::Dialect;
use super::query::{Query, Rows};

/// How many dead connections are stepped over for txscope's own work.
pub(crate) const MAX_STALE: u8 = 3;

/// What an errand's transaction may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Access {
    Read,
    Write,
    /// No transaction.
    Bare,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Priority<'a> {
    /// Each call has the `commit_timeout`.
    Routine,
    /// Each call has the `cleanup_timeout`. The request is that of a transaction which waits for it.
    Urgent(Option<&'a Request>),
}

/// Dropping it closes the connection. A call that fails has ended the errand.
#[derive(Debug)]
pub struct Errand<'a> {
    source: &'a DataSource,
    access: Access,
    priority: Priority<'a>,
    /// `None` until the first call.
    part: Option<Part>,
}

#[derive(Clone, Copy)]
enum Call<'a> {
    Query(&'a str, &'a [Value]),
    Check,
    List,
    Finish(&'a BranchId, Resolution),
    Commit,
}

/// Each call fills the field that it has an answer for.
#[derive(Default)]
struct Reply {
    rows: Rows,
    branches: Vec<BranchId>,
    finish: Option<Finish>,
}

impl<'a> Errand<'a> {
    pub(crate) fn new(source: &'a DataSource, access: Access, priority: Priority<'a>) -> Self {
        Self { source, access, priority, part: None }
    }

    pub(crate) fn routine(source: &'a DataSource, access: Access) -> Self {
        Self::new(source, access, Priority::Routine)
    }

    /// Fails if the server cannot keep prepared branches.
    pub(crate) async fn check(mut self) -> Result<(), Failure> {
        self.call(Call::Check).await?;
        self.list().await.map(drop)
    }

    pub(crate) async fn list(mut self) -> Result<Vec<BranchId>, Failure> {
        let reply = self.call(Call::List).await?;
        self.leave().await;
        Ok(reply.branches)
    }

    pub(crate) async fn finish(
        mut self,
        id: &BranchId,
        how: Resolution,
    ) -> Result<Finish, Failure> {
        let reply = self.call(Call::Finish(id, how)).await?;
        self.leave().await;
        Ok(reply.finish.unwrap_or(Finish::Held))
    }

    /// Ends it. What it has written is then on the disk.
    pub async fn commit(mut self) -> Result<(), Failure> {
        if self.access == Access::Write && self.part.is_some() {
            self.call(Call::Commit).await?;
            self.part.take().iter_mut().for_each(Part::release);
        }
        self.leave().await;
        Ok(())
    }

    /// Ends it, and undoes what it has written.
    pub(crate) async fn leave(&mut self) {
        let Some(mut part) = self.part.take() else { return };
        if self.access == Access::Bare
            || bounded(self.source, self.limit(), part.send(Command::Rollback)).await.is_ok()
        {
            part.release();
        }
    }

    fn limit(&self) -> Duration {
        match self.priority {
            Priority::Routine => Internals(self.source).commit_timeout(),
            Priority::Urgent(_) => Internals(self.source).cleanup_timeout(),
        }
    }

    /// At any stricter level, a fence could miss the row that it has waited for.
    fn options(&self) -> Option<Options> {
        let definition = TxDefinition::new().isolation(Isolation::ReadCommitted).primary(true);
        let definition = definition.read_only(self.access == Access::Read);
        (self.access != Access::Bare).then(|| definition.into())
    }

    async fn call(&mut self, call: Call<'_>) -> Result<Reply, Failure> {
        let mut retries = if self.part.is_none() { MAX_STALE } else { 0 };
        loop {
            let failure = match self.try_call(call).await {
                Ok(reply) => return Ok(reply),
                Err(failure) => failure,
            };
            if failure.damage() >= Damage::Stale {
                self.part = None;
            }
            self.leave().await;
            // All of txscope's own work is safe to repeat.
            if retries == 0
                || failure.error().kind() != ErrorKind::Connection
                || failure.damage() < Damage::Stale
            {
                return Err(failure);
            }
            retries -= 1;
        }
    }

    async fn try_call(&mut self, call: Call<'_>) -> Result<Reply, Failure> {
        let (source, limit, options) = (self.source, self.limit(), self.options());
        let (begin, part) = match self.part.take() {
            Some(part) => (None, part),
            None => {
                (options, self.acquire().await.map_err(|it| Failure::new(it, Damage::Statement))?)
            }
        };
        let part = self.part.insert(part);
        let mode = if options.is_some() { Mode::Transaction } else { Mode::Autocommit };
        let work = async {
            if let Some(options) = begin {
                part.send(Command::Begin(options)).await?;
            }
            let mut reply = Reply::default();
            match call {
                Call::Query(sql, values) => {
                    reply.rows = part.own_sql()?.query(mode, sql, values).await?
                }
                Call::Check => part.two_phase()?.check().await?,
                Call::List => reply.branches = part.two_phase()?.list().await?,
                Call::Finish(id, how) => {
                    reply.finish = Some(part.two_phase()?.finish(id, how).await?)
                }
                Call::Commit => commit_flushed(part).await?,
            }
            Ok(reply)
        };
        bounded(source, limit, work).await
    }

    async fn acquire(&mut self) -> Result<Part, Error> {
        let around = if let Priority::Urgent(around) = self.priority { around } else { None };
        Part::acquire_for(self.source, self.options(), around.unwrap_or(&Request::default())).await
    }
}

impl Query for Errand<'_> {
    async fn query(&mut self, sql: &str, parameters: &[Value]) -> Result<Rows, Failure> {
        self.call(Call::Query(sql, parameters)).await.map(|reply| reply.rows)
    }
}

/// Commits, and waits for the disk whatever the session is set to do.
async fn commit_flushed(part: &mut Part) -> Result<(), Failure> {
    match Dialect::of(part.source()).ok().and_then(Dialect::flush_commit) {
        // As a condition, so that it gives no row.
        Some(flush) => part.own_sql()?.commit_after(&format!("SELECT WHERE {flush} = ''")).await,
        None => part.send(Command::Commit).await,
    }
}

/// Gives up a call after `limit`. Its connection must then be closed.
pub(crate) async fn bounded<T>(
    source: &DataSource,
    limit: Duration,
    call: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    Internals(source).within(limit, call).await.unwrap_or_else(|| {
        let message = format!("`{}` did not answer in {limit:?}", source.name());
        Err(Failure::new(Error::new(ErrorKind::Timeout, message), Damage::Connection))
    })
}
