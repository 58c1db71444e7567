//! Transactions and statements.

use async_trait::async_trait;
use sqlx::postgres::{PgArguments, PgDatabaseError};
use sqlx::{Connection, PgConnection, PgPool, Postgres, SqlStr};
use txscope_core::Isolation;
use txscope_core::driver::{Damage, Description, Failure, Mode, SavepointName, TwoPhase};
use txscope_dialect::postgres::{
    self, Context, Mark, Outdated, SessionState, Study, Survey, branches, questions, sqlstate,
};
use txscope_dialect::{Dialect, Effect, Residue, connection_lost, transaction_ended};

use super::client::{ask_all, end, judge, values};
use super::memory::{Memory, State};
use super::signal::{CAN_WATCH_SOCKET, IDENTITY, Signal, WATCH_SOCKET};
use super::two_phase::Branches;
use crate::client::Client;
use crate::errors::classify;
use crate::identity::Identity;
use crate::protocol::{Protocol, Repeat};
use crate::session::Session;

#[async_trait]
impl Protocol for Postgres {
    const DIALECT: Dialect = Dialect::Postgres;

    type Examined = Study;

    fn describe(pool: &PgPool) -> Description {
        let options = pool.connect_options();
        Description::new("postgresql")
            .namespace(options.get_database().map(str::to_owned))
            .server(options.get_host().to_owned(), Some(options.get_port()))
    }

    async fn isolation(session: &mut Session<Self>) -> Result<String, Failure> {
        let [_, _, level] = session.ask(questions::PROFILE).await?;
        let can_watch = session.ask(CAN_WATCH_SOCKET).await.is_ok_and(|[set]| !set.is_empty());
        session.memory().can_watch_socket.get_or_init(|| can_watch);
        Ok(level)
    }

    fn may_refuse(memory: &Memory) -> bool {
        memory.owed_check().is_some()
    }

    async fn open(session: &mut Session<Self>, begin: Option<String>) -> Result<Identity, Failure> {
        let begin = match (begin, session.memory().can_watch_socket.get()) {
            (Some(begin), Some(true)) => format!("{begin}; {WATCH_SOCKET}"),
            (begin, _) => begin.unwrap_or_default(),
        };
        // The last borrower's check rides along, where it had no request to follow.
        let owed = session.memory().owed_check();
        let ridden = owed.as_ref().map_or("", |check| check.sql());
        let (identity, context, answer) = identify(session, ridden, &begin).await?;
        let known = session.memory().take(&identity);
        let is_new = known.is_none();
        session.state = known.unwrap_or_default();
        if is_new {
            session.state.session = SessionState::new(Some(session.memory().schema.clone()));
        }
        let state = &mut session.state;
        state.session.learn(&context);
        state.cached_in = state.cached_in.or(state.session.context());
        if let Some(check) = state.session.owed_check().filter(|check| check.sql() == ridden) {
            state.session.absorb(&check, Some(&answer));
        }
        let is_unknown = is_new && session.policy().resets();
        if !is_unknown && session.state.session.owed_check().is_none() {
            return unless_changed(session, identity);
        }
        // These must not take the transaction's snapshot.
        if !begin.is_empty() {
            session.command("ROLLBACK").await?;
        }
        if is_unknown {
            let survey = Survey::new(&ask_all(session, Survey::catalog_question()).await?);
            let answer = ask_all(session, survey.sql()).await?;
            session.state.session.keep_to(survey.expecting(answer));
        }
        check_now(session).await;
        let (identity, ..) = identify(session, "", &begin).await?;
        unless_changed(session, identity)
    }

    async fn has_written(session: &mut Session<Self>) -> Result<bool, Failure> {
        Ok(session.state.has_written || session.ask(branches::HAS_WRITTEN).await? != ["f"])
    }

    fn two_phase(session: &mut Session<Self>, level: Isolation) -> Option<Box<dyn TwoPhase + '_>> {
        Some(Box::new(Branches(session, level)))
    }

    async fn commit(session: &mut Session<Self>, last: Option<&str>) -> Result<(), Failure> {
        match end(session, &postgres::guarded_commit(last), 2 + last.iter().count()).await {
            Ok(()) => Ok(()),
            Err(failure) => Err(postgres::guarded_commit_failure(judge(session, failure).await)),
        }
    }

    async fn rollback(session: &mut Session<Self>) -> Result<(), Failure> {
        end(session, "ROLLBACK", 1).await
    }

    async fn rollback_to(session: &mut Session<Self>, name: SavepointName) -> Result<(), Failure> {
        session.state.session.note_undo();
        session.command(format!("ROLLBACK TO SAVEPOINT {name}")).await
    }

    async fn before(session: &mut Session<Self>, sql: &str, mode: Mode) -> Result<Study, Failure> {
        let study = match postgres::study_in_any_syntax(sql.as_bytes()) {
            Some(study) => study,
            None => {
                let [syntax] = session.ask(questions::SYNTAX).await?;
                postgres::study(sql.as_bytes(), questions::syntax(syntax.as_bytes()))
            }
        };
        session.policy().admit(study.reading, mode)?;
        study.admit()
    }

    /// sqlx knows statements by their text alone, and types by their name.
    async fn ready_cache(session: &mut Session<Self>, study: &Study) -> Result<bool, Failure> {
        if let Some(question) = session.state.session.question(*study) {
            let answer = ask_all(session, question).await?;
            session.state.session.learn(&answer);
        }
        let (connection, State { session: state, cached_in, .. }) = session.parts();
        let has_moved = !study.has(Mark::IgnoresContext)
            && std::mem::replace(cached_in, state.context()) != state.context();
        if state.take_outdated() || has_moved {
            connection.clear_cached_statements().await.map_err(|error| classify(&error))?;
        }
        Ok(state.caches(*study))
    }

    /// The server itself keeps a procedure from ending a transaction that was begun by name.
    async fn after(
        session: &mut Session<Self>,
        study: &Study,
        mode: Mode,
        failure: Option<Failure>,
    ) -> Result<(), Failure> {
        note(session, *study);
        let is_atomic = mode == Mode::Transaction || study.reading.effect <= Effect::Script;
        let mut outcome = match failure {
            // It may have committed some of its work.
            Some(failure) if session.is_interrupted() && !is_atomic => {
                Err(failure.at_least(Damage::Connection))
            }
            Some(failure) => Err(judge(session, failure).await),
            None if is_atomic => Ok(()),
            None => questions::check_idle(session.ask(questions::IS_IDLE).await),
        };
        if mode == Mode::Autocommit {
            session.is_spoiled |= !is_atomic && outcome.is_err();
            if session.is_interrupted() && outcome.is_ok() {
                outcome = questions::check_replicated(session.ask(questions::STANDBYS).await);
            }
            // sqlx sends nothing behind a statement, so only one that calls code is checked at once.
            let is_lost = outcome.as_ref().is_err_and(|it| it.damage() >= Damage::Stale);
            if study.has(Mark::Calls) && !is_lost {
                check_now(session).await;
            }
            session.state.session.note_end();
        }
        outcome
    }

    fn spare(arguments: &PgArguments) -> Option<PgArguments> {
        Some(arguments.clone())
    }

    async fn mend(
        session: &mut Session<Self>,
        (_, study): (&SqlStr, &Study),
        error: &sqlx::Error,
        (mode, repeats): (Mode, usize),
    ) -> Option<Repeat> {
        // sqlx does not say whether the statement had started. An error from code that it ran names
        // that code, and one from binding names at most a parameter.
        let place = error.as_database_error()?.try_downcast_ref::<PgDatabaseError>()?.r#where();
        let has_run = place.is_some_and(|place| !place.contains('$') || place.contains('\n'))
            || study.reading.effect > Effect::Plain;
        let how = Outdated::of(&classify(error)).filter(|_| !has_run && repeats == 0)?;
        if how == Outdated::Gone && mode == Mode::Autocommit {
            // sqlx has repeated that one itself.
            return None;
        }
        session.state.session.note_outdated(how);
        match mode {
            Mode::Autocommit => {
                Self::ready_cache(session, study).await.ok().map(|_| Repeat::Prepared)
            }
            Mode::Transaction => (!session.state.is_used).then_some(Repeat::Elsewhere),
        }
    }

    async fn lend(session: &mut Session<Self>, mode: Mode) -> Result<(), Failure> {
        note(session, Study::unseen());
        match mode {
            Mode::Transaction => session.command("SAVEPOINT txscope_guard").await,
            Mode::Autocommit => Ok(()),
        }
    }

    async fn reclaim(session: &mut Session<Self>, mode: Mode) -> Result<(), Failure> {
        if mode == Mode::Autocommit {
            return questions::check_idle(session.ask(questions::IS_IDLE).await);
        }
        let Err(failure) = session.command("RELEASE SAVEPOINT txscope_guard").await else {
            return Ok(());
        };
        let is_gone = |failure: &Failure| {
            let code = failure.error().sqlstate();
            matches!(code, Some(sqlstate::NO_TRANSACTION | sqlstate::NO_SUCH_SAVEPOINT))
        };
        if failure.damage() >= Damage::Stale {
            return Err(failure);
        }
        // Only the transaction that was watched has the guard to go back to.
        Err(match session.command("ROLLBACK TO SAVEPOINT txscope_guard").await {
            Ok(()) => failure.at_least(Damage::Savepoint),
            Err(last) if is_gone(&last) => transaction_ended(),
            Err(last) => last.at_least(Damage::Connection),
        })
    }

    async fn kill(side: &mut PgConnection, identity: &Identity) -> sqlx::Result<bool> {
        Signal::Terminate.send(side, identity).await
    }

    async fn interrupt(side: &mut PgConnection, identity: &Identity) -> sqlx::Result<bool> {
        Signal::Cancel.send(side, identity).await
    }
}

/// Returns the session's identity, its context and the answer to `question`, and runs `begin`. The
/// questions have a transaction of their own, so that the user's has no snapshot yet.
async fn identify(
    session: &mut Session<Postgres>,
    question: &str,
    begin: &str,
) -> Result<(Identity, Vec<String>, Vec<String>), Failure> {
    let context = Context::columns();
    let sql = format!("BEGIN; SELECT {IDENTITY}; SELECT {context}; {question}; ROLLBACK; {begin}");
    let rows = session.send(sql).await.into_rows()?;
    let [identity, context, answer @ ..] = &*rows else {
        return Err(connection_lost("its answers are out of step"));
    };
    let [id, server, since] = std::array::from_fn(|at| Postgres::text(identity, at));
    let context = values(std::slice::from_ref(context));
    Ok((Identity::new(&id, server, since)?, context, values(answer)))
}

fn unless_changed(session: &Session<Postgres>, identity: Identity) -> Result<Identity, Failure> {
    if session.state.session.is_spoiled() {
        return Err(connection_lost("its last borrower had changed its session, so it was closed"));
    }
    Ok(identity)
}

fn note(session: &mut Session<Postgres>, study: Study) {
    if study.reading.residue > Residue::None {
        session.policy().note_change();
    }
    session.state.is_used = true;
    session.state.has_written |= study.has(Mark::Writes);
    session.state.session.note(study);
    if study.has(Mark::ShiftsContext) {
        session.state.session.lose_context();
    }
}

/// Runs the check that the session owes, in a round trip of its own.
async fn check_now(session: &mut Session<Postgres>) {
    let state = &session.state.session;
    if let Some(check) = state.owed_check().filter(|_| !state.is_spoiled()) {
        let answer = ask_all(session, check.sql()).await;
        session.state.session.absorb(&check, answer.as_deref().ok());
    }
}
