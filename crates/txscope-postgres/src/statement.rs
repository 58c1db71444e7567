//! Running a user's statement.

use std::sync::Arc;

use tokio_postgres::Client;
use tokio_postgres::types::Type;
use txscope_core::driver::{Cancel, Damage, Failure, Mode};
use txscope_dialect::postgres::{
    Outdated, Study, is_plain_read, questions, study, study_in_any_syntax,
};
use txscope_dialect::{Effect, Writes, client_error, left_open};

use crate::ask::ask;
use crate::collect::{Collect, Reply};
use crate::errors::{classify, was_not_sent};
use crate::loan::{Followed, PostgresLoan};
use crate::origin::{Origin, Prepared};
use crate::params::{Encoded, Encoder, Parameters};
use crate::wire::{Status, Watch};

/// A statement with parameters. They can be encoded only once the server has named their types,
/// so it runs twice: to be prepared, and then, after [`bind`](Self::bind), for its answer.
pub(crate) struct PreparedQuery<A> {
    pub(crate) sql: String,
    /// The parameters' types, where they are not left to the server.
    pub(crate) types: Vec<Type>,
    pub(crate) bound: Option<Bound>,
    pub(crate) collect: A,
}

pub(crate) struct Bound {
    pub(crate) study: Study,
    pub(crate) prepared: Prepared,
    pub(crate) parameters: Vec<Encoded>,
    /// Names the connection on which it was prepared.
    connection: Arc<dyn Cancel>,
}

/// What it takes to explain a statement's failure.
#[derive(Clone, Copy)]
pub(crate) struct Sent {
    pub(crate) study: Study,
    was_cached: bool,
    was_used: bool,
}

impl Bound {
    pub(crate) fn new(study: Study, prepared: Prepared, loan: &PostgresLoan) -> Self {
        Self { study, prepared, parameters: Vec::new(), connection: Arc::clone(&loan.canceller) }
    }

    pub(crate) fn sent_on(&self, loan: &PostgresLoan) -> Sent {
        Sent { study: self.study, was_cached: self.prepared.was_cached, was_used: loan.is_used }
    }

    pub(crate) async fn run<A: Collect>(&self, client: &Client, how: &A) -> Reply<A::Answer> {
        how.run(client, &self.prepared.statement, &self.parameters).await
    }
}

impl<A: Collect> PreparedQuery<A> {
    pub(crate) fn new(sql: impl Into<String>, collect: A) -> Self {
        Self { sql: sql.into(), types: Vec::new(), bound: None, collect }
    }

    /// Takes it, if it has been prepared on this connection.
    pub(crate) fn take_bound(&mut self, loan: &PostgresLoan) -> Option<Bound> {
        self.bound.take().filter(|bound| Arc::ptr_eq(&bound.connection, &loan.canceller))
    }

    /// The types that the server has given its parameters.
    pub(crate) fn parameter_types(&self) -> &[Type] {
        self.bound.as_ref().map_or(&[], |bound| bound.prepared.statement.params())
    }

    pub(crate) fn bind(&mut self, parameters: Parameters<'_>) {
        if let Some(bound) = &mut self.bound {
            bound.parameters = Encoder::new(&bound.prepared.statement).encode(parameters);
        }
    }

    pub(crate) fn bind_encoded(&mut self, parameters: Vec<Encoded>) {
        if let Some(bound) = &mut self.bound {
            bound.parameters = parameters;
        }
    }

    pub(crate) async fn prepare(
        &mut self,
        loan: &mut PostgresLoan,
        mode: Mode,
    ) -> Result<(), Failure> {
        let study = loan.admit(&self.sql, mode).await?;
        let prepared = if loan.origin.state().caches(study) {
            if let Err(failure) = loan.origin.learn_context(study).await {
                return Err(Box::pin(loan.examine_own(failure, mode)).await);
            }
            Some(loan.origin.prepare(&self.sql, &self.types, study).await)
        } else {
            None
        };
        let is_fit = |it: &Result<_, _>| !matches!(it, Ok(it) if self.is_risky(it, loan, mode));
        let prepared = match prepared.filter(is_fit) {
            Some(prepared) => prepared,
            None => {
                let client = loan.origin.client();
                let statement = Box::pin(client.prepare_typed(&self.sql, &self.types)).await;
                statement.map(|statement| Prepared { statement, was_cached: false })
            }
        };
        match prepared {
            Ok(prepared) => self.bound = Some(Bound::new(study, prepared, loan)),
            Err(error) => return Err(Box::pin(loan.explain_unprepared(error, mode)).await),
        }
        Ok(())
    }

    /// Behind a pooler, a change of columns shows only as the statement runs. By then a write
    /// outside a transaction could be neither undone nor repeated.
    pub(crate) fn is_risky(&self, prepared: &Prepared, loan: &PostgresLoan, mode: Mode) -> bool {
        (mode == Mode::Autocommit && prepared.was_cached)
            && !prepared.statement.columns().is_empty()
            && loan.origin.is_pooled()
            && !is_plain_read(self.sql.as_bytes())
    }

    /// `None` means that it must be prepared first: it has not been on this connection, or the
    /// cached statement was outdated.
    pub(crate) async fn execute(
        &mut self,
        loan: &mut PostgresLoan,
        mode: Mode,
    ) -> Result<Option<A::Answer>, Failure> {
        let Some(bound) = self.take_bound(loan) else { return Ok(None) };
        let sent = bound.sent_on(loan);
        let follow_up = loan.note_statement(sent.study, mode);
        let call = bound.run(loan.origin.client(), &self.collect);
        match loan.followed(call, follow_up).await {
            (Ok(Ok(answer)), followed) => {
                loan.finish(sent.study, followed, mode).await.map(|()| Some(answer))
            }
            (Ok(Err(error)), followed) => {
                Err(Box::pin(loan.explain(error, sent.study, followed, mode)).await)
            }
            (Err(error), followed) => {
                Box::pin(self.explain_unstarted(loan, sent, error, followed, mode)).await?;
                Ok(None)
            }
        }
    }

    /// Explains an error from before it started, unless preparing it anew may mend that.
    pub(crate) async fn explain_unstarted(
        &mut self,
        loan: &mut PostgresLoan,
        Sent { study, was_cached, was_used }: Sent,
        error: tokio_postgres::Error,
        followed: Followed,
        mode: Mode,
    ) -> Result<(), Failure> {
        // A parameter's type may have changed since the statement was cached.
        let is_misfit = was_cached && was_not_sent(&error);
        // Behind a pooler, a statement's first use takes its description to be new.
        if !was_cached && loan.origin.is_pooled() {
            loan.origin.forget(&self.sql, &self.types);
        }
        let failure = loan.explain(error, study, followed, mode).await;
        let outdated = Outdated::of(&failure).filter(|_| was_cached);
        match outdated {
            Some(how) => loan.origin.state().note_outdated(how),
            None if is_misfit && failure.damage() == Damage::Statement => {
                loan.origin.forget(&self.sql, &self.types);
                loan.is_used = was_used;
                return Ok(());
            }
            None => return Err(failure),
        }
        match (outdated, mode) {
            (Some(Outdated::Changed), Mode::Autocommit) => Ok(()),
            // The server has aborted the transaction, so it must start again elsewhere.
            _ if !was_used => Err(failure.at_least(Damage::Stale)),
            _ => Err(failure),
        }
    }

    /// Executes it, or else prepares it and answers `None`.
    pub(crate) async fn advance(
        &mut self,
        loan: &mut PostgresLoan,
        mode: Mode,
    ) -> Result<Option<A::Answer>, Failure> {
        loan.take_back(mode).await?;
        let answer = self.execute(loan, mode).await?;
        if answer.is_none() {
            self.prepare(loan, mode).await?;
        }
        Ok(answer)
    }
}

/// Statements with no parameters, as one simple query.
pub(crate) struct SimpleQuery(pub(crate) String);

impl SimpleQuery {
    pub(crate) async fn perform(
        &mut self,
        loan: &mut PostgresLoan,
        mode: Mode,
    ) -> Result<Option<()>, Failure> {
        loan.take_back(mode).await?;
        let study = loan.admit(&self.0, mode).await?;
        // A simple query cannot carry deferred commands.
        if let (Origin::Own(own), Mode::Transaction) = (&loan.origin, mode) {
            own.flush(Watch::Replies).await.map_err(|failure| own.with_farewell(failure))?;
        }
        let follow_up = loan.note_statement(study, mode);
        match loan.followed(loan.origin.client().batch_execute(&self.0), follow_up).await {
            (Ok(()), followed) => loan.finish(study, followed, mode).await.map(Some),
            (Err(error), followed) => Err(loan.explain(error, study, followed, mode).await),
        }
    }
}

impl PostgresLoan {
    /// Reads `sql` as the session will, and refuses what the handle cannot run.
    async fn admit(&self, sql: &str, mode: Mode) -> Result<Study, Failure> {
        let sql = sql.as_bytes();
        let study = match &self.origin {
            Origin::Own(own) => {
                let syntax = own.wire.protocol().syntax;
                study(sql, syntax)
            }
            Origin::Guest(guest) => match study_in_any_syntax(sql) {
                Some(study) => study,
                None => {
                    let [syntax] = Box::pin(ask(&guest.client, questions::SYNTAX)).await?;
                    study(sql, questions::syntax(syntax.as_bytes()))
                }
            },
        };
        self.policy.admit(study.reading, mode)?;
        study.admit()
    }

    /// Checks on a statement that the server has run.
    async fn finish(
        &mut self,
        study: Study,
        followed: Followed,
        mode: Mode,
    ) -> Result<(), Failure> {
        if mode == Mode::Autocommit {
            self.conclude(followed);
        } else if let Err(failure) = self.absorb(followed) {
            return Err(Box::pin(self.examine(failure, mode)).await);
        }
        match (&self.origin, mode) {
            (Origin::Own(own), Mode::Transaction) => own.check_not_ended(),
            (Origin::Own(own), Mode::Autocommit) if own.wire.protocol().status != Status::Idle => {
                Err(left_open())
            }
            (Origin::Guest(guest), Mode::Autocommit) => {
                if study.reading.effect == Effect::Controls {
                    Box::pin(guest.check_native_use(mode)).await?;
                }
                if guest.is_interrupted() {
                    let standbys = Box::pin(ask(&guest.client, questions::STANDBYS)).await;
                    questions::check_replicated(standbys)?;
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Explains the error of a statement that was sent.
    pub(crate) async fn explain(
        &mut self,
        error: tokio_postgres::Error,
        study: Study,
        followed: Followed,
        mode: Mode,
    ) -> Failure {
        // A script or a procedure may have committed some of its work before it failed.
        let is_atomic = mode == Mode::Transaction || study.reading.effect <= Effect::Script;
        let writes = if is_atomic { self.writes } else { Writes::Refused };
        let failure = self.examine(classify(error, writes), mode).await;
        if mode == Mode::Autocommit {
            self.conclude(followed);
        } else if let Err(later) = self.absorb(followed)
            && failure.damage() == Damage::Statement
        {
            return self.examine_own(later, mode).await;
        }
        let is_interrupted = match &self.origin {
            Origin::Own(own) => own.wire.protocol().is_interrupted,
            Origin::Guest(guest) => guest.is_interrupted(),
        };
        if is_interrupted && !is_atomic { failure.at_least(Damage::Connection) } else { failure }
    }

    /// Explains the error of a statement that could not be prepared.
    async fn explain_unprepared(&mut self, error: tokio_postgres::Error, mode: Mode) -> Failure {
        let is_clients = error.as_db_error().is_none() && !was_not_sent(&error);
        // The server's description of more parameters than the protocol can count is garbled.
        if is_clients && self.origin.answers().await {
            let message = format!("{error}; a statement can have at most {} parameters", u16::MAX);
            return client_error(message);
        }
        let failure = classify(error, self.writes);
        // tokio-postgres looks types up with prepared statements of its own.
        let is_gone = Outdated::of(&failure) == Some(Outdated::Gone);
        let failure = self.examine(failure, mode).await;
        let was_used = std::mem::replace(&mut self.is_used, true);
        if is_gone {
            self.origin.state().note_outdated(Outdated::Gone);
        }
        if is_gone && !was_used { failure.at_least(Damage::Stale) } else { failure }
    }

    /// Examines the failure of a question of the driver's, of which no savepoint knows.
    async fn examine_own(&self, failure: Failure, mode: Mode) -> Failure {
        self.examine(failure, mode).await.at_least(Damage::Transaction)
    }

    async fn examine(&self, failure: Failure, mode: Mode) -> Failure {
        let failure = self.origin.judge(failure).await;
        match &self.origin {
            Origin::Own(own) => own.examine(failure, mode).await,
            Origin::Guest(_) => failure,
        }
    }
}
