//! Borrowing a connection for one statement outside any transaction.

use std::pin::pin;

use futures::channel::oneshot;

use super::connection::{self, GRACE, Limit, MAX_STALE};
use super::erased::AnyConnection;
use super::read_your_writes::ReadYourWrites;
use super::source::DataSource;
use crate::driver::{Command, Damage, Driver, Failure, Mode, Request, Statement};
use crate::model::{Error, Label, Problem};

/// A connection with no transaction on it. Unless it is known to be at rest, dropping this
/// discards it.
pub(crate) struct AutocommitLease {
    source: DataSource,
    client: Option<ReadYourWrites>,
    pub(crate) request: Request,
    pub(crate) label: Option<Label>,
    /// The bound on work that might wait for a lock of a suspended transaction.
    pub(crate) limit: Option<Limit>,
    pub(crate) connection: Option<Box<dyn AnyConnection>>,
    /// Set while the user has the connection. Dropping the sender stops its watchdog.
    loan: Option<Option<oneshot::Sender<()>>>,
}

impl AutocommitLease {
    /// `continues` says that it is part of earlier work, and so may start while closing.
    pub(crate) fn new(
        source: &DataSource,
        client: Option<ReadYourWrites>,
        continues: bool,
    ) -> Result<Self, Error> {
        let (source, request) = (source.local(), Request::default());
        source.admit(continues)?;
        Ok(Self { source, client, request, label: None, limit: None, connection: None, loan: None })
    }

    pub(crate) async fn perform<D: Driver, S: Statement<D>>(
        &mut self,
        statement: &mut S,
    ) -> Result<S::Output, Error> {
        let mut stale = 0;
        let failure = loop {
            let connection = match connection::acquire::<D>(&self.source, &self.request).await {
                Ok(acquired) => &mut **self.connection.insert(acquired),
                Err(error) => break Failure::new(error, Damage::Statement),
            };
            let limit = Limit::of(&self.source, self.limit);
            match run(&self.source, connection, limit, statement).await {
                Ok(output) => return Ok(output),
                Err(failure) if failure.damage == Damage::Stale && stale < MAX_STALE => stale += 1,
                Err(failure) => break failure,
            }
            self.connection = None;
        };
        let error = match failure.damage {
            Damage::Connection => Problem::StatementInDoubt(failure.error).into(),
            Damage::Stale | Damage::Escaped => failure.error,
            // A script that fails has committed its earlier statements.
            _ => {
                self.release().await;
                failure.error
            }
        };
        Err(self.label.into_iter().fold(error, Error::in_scope))
    }

    pub(crate) async fn release(&mut self) {
        if let Some(connection) = self.connection.take() {
            connection.release_committed(&self.source, self.client.as_ref()).await;
        }
    }

    /// Marks the connection as being in the user's hands.
    pub(crate) fn lend(&mut self) {
        self.loan = Some(self.limit.zip(self.connection.as_ref()).map(|(limit, lent)| {
            let canceller = lent.canceller();
            connection::watch(&self.source, limit.time, move || Some(canceller))
        }));
    }
}

/// Past its limit a statement is stopped and read to its end, which tells whether it committed.
async fn run<D: Driver, S: Statement<D>>(
    source: &DataSource,
    connection: &mut dyn AnyConnection,
    limit: Option<Limit>,
    statement: &mut S,
) -> Result<S::Output, Failure> {
    let limit = limit.map(|limit| (limit, connection.canceller()));
    let mut work = pin!(statement.run(connection.native::<D>()?, Mode::Autocommit));
    let Some((limit, canceller)) = limit else { return work.await };
    if let Some(answer) = source.runtime().within(limit.time, work.as_mut()).await {
        return answer;
    }
    let stopped = Error::from(limit.problem());
    match Box::pin(connection::interrupt(source, canceller, work)).await {
        Some(Err(failure)) if failure.damage <= Damage::Stale => {
            Err(Failure::new(stopped.caused_by(failure.error), Damage::Statement))
        }
        answer => answer.unwrap_or(Err(Failure::new(stopped, Damage::Connection))),
    }
}

impl Drop for AutocommitLease {
    fn drop(&mut self) {
        if let Some(mut connection) = self.connection.take() {
            // Whatever was done may have been a write, and there is no time to ask for its position.
            let _ = self.client.as_ref().map(ReadYourWrites::wrote);
            // With a watchdog, a cancellation may be on its way.
            if matches!(self.loan, Some(None)) {
                let source = self.source.clone();
                self.source.spawn(async move {
                    let check = connection.send(Command::Reclaim(Mode::Autocommit));
                    match source.runtime().within(GRACE, check).await {
                        Some(Ok(())) => connection.release(),
                        _ => connection.discard(&source),
                    }
                });
            } else {
                connection.discard(&self.source);
            }
        }
        self.source.finish();
    }
}
