//! A statement that travels with those that are awaited beside it.

use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use txscope_core::driver::{Failure, Mode, Pipelined, Readiness, Statement};
use txscope_dialect::client_error;
use txscope_dialect::postgres::{Study, is_plain_read};

use crate::collect::{Collect, Reply};
use crate::driver::PostgresDriver;
use crate::errors::was_not_sent;
use crate::loan::PostgresLoan;
use crate::origin::Origin;
use crate::statement::{Bound, PreparedQuery, Sent};

pub(crate) struct PipelinedQuery<A: Collect> {
    pub(crate) query: PreparedQuery<A>,
    needs: Needs,
    stage: Stage<A::Answer>,
}

/// What it must have the connection to itself for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Needs {
    Nothing,
    Preparing,
    Running,
}

enum Stage<T> {
    Unsent,
    Flying(Sent, BoxFuture<'static, Reply<T>>),
    Failed(Sent, Trouble),
}

enum Trouble {
    Unstarted(tokio_postgres::Error),
    Started(tokio_postgres::Error),
    Known(Failure),
}

impl<A: Collect> PipelinedQuery<A> {
    pub(crate) fn new(sql: &str, collect: A) -> Self {
        let query = PreparedQuery::new(sql, collect);
        Self { query, needs: Needs::Nothing, stage: Stage::Unsent }
    }

    /// Finds it prepared, if it is an ordinary statement and nothing must be asked first.
    fn look_up(&self, loan: &mut PostgresLoan, mode: Mode) -> Option<Bound> {
        let Origin::Own(own) = &loan.origin else { return None };
        let is_known = !own.is_lent() && own.state.question(Study::default()).is_none();
        let (prepared, study) = is_known.then(|| loan.origin.cached(&self.query.sql, &[]))??;
        let will_do = study.may_be_followed() && !self.query.is_risky(&prepared, loan, mode);
        will_do.then(|| Bound::new(study, prepared, loan))
    }
}

impl<A: Collect + Copy> Statement<PostgresDriver> for PipelinedQuery<A> {
    type Output = Option<A::Answer>;

    async fn run(&mut self, loan: &mut PostgresLoan, mode: Mode) -> Result<Self::Output, Failure> {
        if self.needs == Needs::Nothing && self.query.bound.is_none() {
            self.query.bound = self.look_up(loan, mode);
            if self.query.bound.is_some() {
                return Ok(None);
            }
        }
        let answer = self.query.advance(loan, mode).await;
        if self.needs == Needs::Preparing {
            self.needs = Needs::Nothing;
        }
        answer
    }
}

impl<A: Collect + Copy> Pipelined<PostgresDriver> for PipelinedQuery<A> {
    type Answer = A::Answer;

    fn readiness(&self) -> Readiness {
        match (self.needs, &self.query.bound) {
            (Needs::Nothing, None) => Readiness::Unknown,
            (Needs::Nothing, Some(bound)) if bound.study.may_be_followed() => Readiness::Ready,
            _ => Readiness::Alone,
        }
    }

    fn send(&mut self, loan: &mut PostgresLoan) -> bool {
        let client = match &loan.origin {
            Origin::Own(own) if !own.is_lent() => Arc::clone(&own.client),
            _ => {
                self.needs = Needs::Running;
                return false;
            }
        };
        let Some(bound) = self.query.take_bound(loan) else {
            self.query.bound = self.look_up(loan, Mode::Transaction);
            self.needs = if self.query.bound.is_some() { Needs::Nothing } else { Needs::Preparing };
            return false;
        };
        let (sent, collect) = (bound.sent_on(loan), self.query.collect);
        let mut reply = async move { bound.run(&client, &collect).await }.boxed();
        match reply.poll_unpin(&mut Context::from_waker(Waker::noop())) {
            // Alone, this costs only the statement, and a misfit of the cache's is mended.
            Poll::Ready(Err(error)) if was_not_sent(&error) => {
                self.needs = Needs::Running;
                return false;
            }
            Poll::Ready(early) => reply = ready(early).boxed(),
            Poll::Pending => {}
        }
        loan.note(sent.study);
        self.stage = Stage::Flying(sent, reply);
        true
    }

    fn poll_answer(
        &mut self,
        loan: &mut PostgresLoan,
        cx: &mut Context<'_>,
    ) -> Poll<Option<A::Answer>> {
        let Stage::Flying(sent, reply) = &mut self.stage else { return Poll::Ready(None) };
        let (sent, reply) = (*sent, ready!(reply.poll_unpin(cx)));
        let trouble = match (reply, loan.absorb(None).and(loan.origin.check_not_ended())) {
            (Ok(Ok(answer)), Ok(())) => {
                self.stage = Stage::Unsent;
                return Poll::Ready(Some(answer));
            }
            (Ok(Ok(_)), Err(failure)) => Trouble::Known(failure),
            (Ok(Err(error)), _) => Trouble::Started(error),
            (Err(error), _) => Trouble::Unstarted(error),
        };
        self.stage = Stage::Failed(sent, trouble);
        Poll::Ready(None)
    }

    async fn explain(&mut self, loan: &mut PostgresLoan) -> Failure {
        let (mode, unsent) = (Mode::Transaction, || client_error("the statement was not sent"));
        let Stage::Failed(sent, trouble) = std::mem::replace(&mut self.stage, Stage::Unsent) else {
            return unsent();
        };
        match trouble {
            Trouble::Known(failure) => failure,
            Trouble::Started(error) => loan.explain(error, sent.study, None, mode).await,
            Trouble::Unstarted(error) => {
                let explained = self.query.explain_unstarted(loan, sent, error, None, mode).await;
                explained.err().unwrap_or_else(unsent)
            }
        }
    }

    fn only_reads(&self) -> bool {
        is_plain_read(self.query.sql.as_bytes())
    }
}
