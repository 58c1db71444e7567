//! A connection on loan: its transaction, its native use, and what both do to its session.

use std::fmt;
use std::sync::Arc;

use txscope_core::driver::{Cancel, Damage, Failure, Mode, Options};
use txscope_core::{Error, ErrorKind, Isolation};
use txscope_dialect::postgres::{FollowUp, Mark, Study};
use txscope_dialect::{Dialect, Residue, Writes};
use txscope_pool::SessionPolicy;

use crate::ask::ask_all;
use crate::origin::Origin;

/// A follow-up, and what the server made of it.
pub(crate) type Followed = Option<(FollowUp, Result<Vec<String>, Failure>)>;

/// A connection on loan.
pub struct PostgresLoan {
    pub(crate) origin: Origin,
    pub(crate) policy: SessionPolicy,
    pub(crate) writes: Writes,
    /// The level that its transaction begins with.
    pub(crate) level: Isolation,
    /// It also tells this connection from any other.
    pub(crate) canceller: Arc<dyn Cancel>,
    /// Something of the borrower's has run, so a transaction cannot start again elsewhere.
    pub(crate) is_used: bool,
    /// A statement has run whose text says that it writes.
    pub(crate) has_written: bool,
}

impl PostgresLoan {
    /// Runs `call`, which makes one request, with `follow_up` behind it.
    pub(crate) async fn followed<T>(
        &self,
        call: impl Future<Output = T>,
        follow_up: Option<FollowUp>,
    ) -> (T, Followed) {
        let Some(follow_up) = follow_up else { return (call.await, None) };
        let (output, answer) = Box::pin(self.origin.followed(call, follow_up.sql())).await;
        (output, Some((follow_up, answer)))
    }

    /// Takes in what the server has said of the session. It fails if the follow-up did.
    pub(crate) fn absorb(&mut self, followed: Followed) -> Result<(), Failure> {
        let (has_shifted, state) = (self.origin.take_shift(), self.origin.state());
        if has_shifted {
            state.lose_context();
        }
        let Some((follow_up, answer)) = followed else { return Ok(()) };
        state.absorb(&follow_up, answer.as_deref().ok());
        answer.map(drop)
    }

    /// As [`absorb`](Self::absorb), after the last request of the loan. A follow-up that failed
    /// takes nothing from that request's outcome.
    pub(crate) fn conclude(&mut self, followed: Followed) {
        let _ = self.absorb(followed);
        self.origin.state().note_end();
    }

    /// A borrower's statement is about to be sent. Returns what must follow it.
    pub(crate) fn note_statement(&mut self, study: Study, mode: Mode) -> Option<FollowUp> {
        self.note(study);
        match mode {
            Mode::Transaction => self.origin.state().follow_statement(study),
            Mode::Autocommit => self.origin.state().follow_loan(study),
        }
    }

    pub(crate) fn note(&mut self, study: Study) {
        if study.reading.residue > Residue::None {
            self.policy.note_change();
        }
        self.is_used = true;
        self.has_written |= study.has(Mark::Writes);
        self.origin.state().note(study);
    }

    pub(crate) async fn judged(&self, result: Result<(), Failure>) -> Result<(), Failure> {
        match result {
            Ok(()) => Ok(()),
            Err(failure) => Err(Box::pin(self.origin.judge(failure)).await),
        }
    }

    pub(crate) async fn begin(&self, options: Options) -> Result<(), Failure> {
        // The level is always spelled, since a borrower can change the session's default.
        let sql = Dialect::Postgres.begin(options, self.level);
        match &self.origin {
            Origin::Own(own) => own.begin(sql),
            Origin::Guest(guest) => guest.begin(&sql).await?,
        }
        Ok(())
    }

    /// Commits, behind the statement `last`.
    pub(crate) async fn commit(&mut self, last: Option<&str>) -> Result<(), Failure> {
        self.take_back(Mode::Transaction).await.map_err(|it| match it.damage() {
            // COMMIT has not been sent.
            Damage::Connection => Failure::new(it.into(), Damage::Stale),
            _ => it,
        })?;
        let follow_up = self.origin.state().follow_loan(Study::default());
        let (committed, followed) = self.followed(self.origin.commit(last), follow_up).await;
        self.conclude(followed);
        self.judged(committed).await
    }

    pub(crate) async fn rollback(&mut self) -> Result<(), Failure> {
        if let Origin::Own(own) = &self.origin {
            own.check_can_undo()?;
        }
        let follow_up = self.origin.state().follow_loan(Study::default());
        let (undone, followed) = self.followed(self.origin.rollback(), follow_up).await;
        self.conclude(followed);
        undone
    }

    pub(crate) async fn rollback_to(&mut self, sql: &str) -> Result<(), Failure> {
        self.origin.state().note_undo();
        let undone = match &self.origin {
            Origin::Own(own) => own.rollback_to(sql).await,
            Origin::Guest(guest) => guest.command(sql).await,
        };
        self.judged(undone).await
    }

    pub(crate) async fn lend(&mut self, mode: Mode) -> Result<(), Failure> {
        self.take_back(mode).await?;
        let lent = match &self.origin {
            Origin::Own(own) => {
                if mode == Mode::Autocommit
                    && self.policy.resets()
                    && own.wire.protocol().is_pooled()
                {
                    return Err(needs_transaction());
                }
                own.lend(mode).await
            }
            Origin::Guest(guest) => guest.lend(mode).await,
        };
        self.note(Study::default());
        self.judged(lent).await
    }

    /// Learns what the user has done with one of the driver's own connections, if they have had it.
    /// It fails with `Busy`, and loses nothing, while a row stream of theirs is still open.
    pub(crate) async fn take_back(&mut self, mode: Mode) -> Result<(), Failure> {
        let Origin::Own(own) = &self.origin else { return Ok(()) };
        if !own.is_lent() {
            return Ok(());
        }
        let study = Box::pin(own.take_back()).await?;
        let checked = own.check_native_use(mode);
        self.note_native(study);
        self.judged(checked).await
    }

    fn note_native(&mut self, study: Study) {
        self.note(study);
        if self.origin.take_shift() || study.has(Mark::ShiftsContext) {
            self.origin.state().lose_context();
        }
    }

    pub(crate) async fn reclaim(&mut self, mode: Mode) -> Result<(), Failure> {
        match &mut self.origin {
            Origin::Own(own) => {
                own.has_stream = mode == Mode::Autocommit && own.wire.has_reader().await;
                if own.has_stream {
                    return Ok(());
                }
                match self.take_back(mode).await {
                    // Whatever comes next finds the stream, and can be told so.
                    Err(busy)
                        if (busy.damage(), mode) == (Damage::Statement, Mode::Transaction) => {}
                    taken => taken?,
                }
            }
            Origin::Guest(guest) => {
                let checked = guest.check_native_use(mode).await;
                self.note_native(Study::unseen());
                checked?;
            }
        }
        if mode == Mode::Autocommit {
            let followed = match self.origin.state().owed_check() {
                Some(check) => {
                    let answer = ask_all(self.origin.client(), check.sql()).await;
                    Some((check, answer))
                }
                None => None,
            };
            self.conclude(followed);
        }
        Ok(())
    }
}

fn needs_transaction() -> Failure {
    let message = "behind a pooler, each call on the native connection may reach another of the \
                   server's sessions, where `reset_sessions` could not follow it; call \
                   `connection()` inside a transaction";
    Failure::new(Error::new(ErrorKind::Unsupported, message), Damage::Statement)
}

impl fmt::Debug for PostgresLoan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresLoan").finish_non_exhaustive()
    }
}
