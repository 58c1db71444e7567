//! Running a user's query, and finding out what it did to the transaction.

use futures::TryStreamExt;
use sqlx::error::BoxDynError;
use sqlx::{Arguments, AssertSqlSafe, Database, Either, Execute, Executor, SqlSafeStr, SqlStr};
use txscope_core::driver::{Damage, Failure, Mode};

use crate::errors::{Original, Refusal, classify, is_wrong_argument_count};
use crate::protocol::{Backend, Repeat, open};
use crate::session::Session;

/// The result of one statement, or one row.
pub(crate) type Fetched<DB> = Either<<DB as Database>::QueryResult, <DB as Database>::Row>;

/// A query taken apart, since sqlx shows its text only by consuming it.
pub(crate) struct Query<DB: Backend> {
    sql: SqlStr,
    statement: Option<DB::Statement>,
    arguments: Option<DB::Arguments>,
    persistent: bool,
    /// Why its arguments could not be encoded. The engine must hear of that as of any failure.
    refusal: Option<sqlx::Error>,
}

impl<DB: Backend> Query<DB> {
    pub(crate) fn new<'q>(mut query: impl Execute<'q, DB>) -> Self {
        // In the order that sqlx's own executors ask, on which the answers depend.
        let statement = query.statement().cloned();
        let (arguments, refusal) = match query.take_arguments() {
            Ok(arguments) => (arguments, None),
            Err(error) => (None, Some(sqlx::Error::Encode(error))),
        };
        let persistent = query.persistent();
        // A text that is shared is cheap to send again.
        Self { sql: query.sql().clone(), statement, arguments, persistent, refusal }
    }

    pub(crate) fn own(sql: &str, arguments: DB::Arguments) -> Self {
        let sql = AssertSqlSafe(sql).into_sql_str();
        Self { sql, statement: None, arguments: Some(arguments), persistent: true, refusal: None }
    }

    /// Runs to the end of the answer, and gives `keep` each step. If it fails with
    /// [`Damage::Stale`], the query is still whole.
    pub(crate) async fn run<F: Future<Output = ()> + Send>(
        &mut self,
        session: &mut Session<DB>,
        mode: Mode,
        mut keep: impl FnMut(Fetched<DB>) -> F + Send,
    ) -> Result<(), Refusal> {
        if let Some(error) = self.refusal.take() {
            let failure = classify(&error);
            return Err(Refusal {
                original: Some(Original(failure.error().kind(), error)),
                failure,
            });
        }
        open(session, None).await?;
        let statement = DB::before(session, self.sql.as_str(), mode).await?;
        if self.arguments.is_some() {
            self.persistent &= DB::ready_cache(session, &statement).await?;
        }
        let mut repeats = 0;
        let error = loop {
            let mut spare = self.arguments.as_ref().and_then(DB::spare);
            let sent = async {
                let mut steps = DB::executor(session.native_mut()).fetch_many(&mut *self);
                while let Some(step) = steps.try_next().await? {
                    // It has run, so nothing may send it again.
                    spare = None;
                    keep(step).await;
                }
                Ok(())
            };
            let (error, spare) = match (sent.await, spare) {
                (Err(error), Some(spare)) => (error, spare),
                (sent, _) => break sent.err(),
            };
            if matches!(error, sqlx::Error::Io(_))
                && let Some(failure) = DB::unsendable(session, &spare)
            {
                return Err(lose(session, failure, mode).into());
            }
            match DB::mend(session, (&self.sql, &statement), &error, (mode, repeats)).await {
                Some(Repeat::Prepared) => self.arguments = Some(spare),
                Some(Repeat::AsText) if spare.len() == 0 => self.statement = None,
                Some(Repeat::Elsewhere) => {
                    self.arguments = Some(spare);
                    let failure = classify(&error).at_least(Damage::Stale);
                    let original = Some(Original(failure.error().kind(), error));
                    return Err(Refusal { failure, original });
                }
                _ => break Some(error),
            }
            repeats += 1;
        };
        finish(session, &statement, mode, error).await
    }
}

/// Says what a statement did that has ended, with or without an `error`.
pub(crate) async fn finish<DB: Backend>(
    session: &mut Session<DB>,
    statement: &DB::Examined,
    mode: Mode,
    error: Option<sqlx::Error>,
) -> Result<(), Refusal> {
    let failure = error.as_ref().map(|error| DB::classify(session, error));
    let is_hung = error.as_ref().is_some_and(is_wrong_argument_count);
    let original = error.map(|it| Original(classify(&it).error().kind(), it));
    let outcome = match failure {
        // sqlx has taken the arguments, so the statement cannot go to another connection.
        Some(failure) if is_hung || failure.damage() == Damage::Stale => {
            Err(lose(session, failure, mode))
        }
        failure => DB::after(session, statement, mode, failure).await,
    };
    if mode == Mode::Autocommit && !outcome.as_ref().is_err_and(|it| it.damage() >= Damage::Stale) {
        session.restore().await;
    }
    outcome.map_err(|failure| Refusal { failure, original })
}

/// The failure of a statement that did not run, but has cost its connection.
fn lose<DB: Backend>(session: &mut Session<DB>, failure: Failure, mode: Mode) -> Failure {
    session.is_spoiled = true;
    let damage = match mode {
        Mode::Transaction => Damage::Connection,
        Mode::Autocommit => Damage::Statement,
    };
    Failure::new(failure.into(), damage)
}

impl<DB: Backend> Execute<'_, DB> for &mut Query<DB> {
    fn sql(self) -> SqlStr {
        self.sql.clone()
    }

    fn statement(&self) -> Option<&DB::Statement> {
        self.statement.as_ref()
    }

    fn take_arguments(&mut self) -> Result<Option<DB::Arguments>, BoxDynError> {
        Ok(self.arguments.take())
    }

    fn persistent(&self) -> bool {
        self.persistent
    }
}
