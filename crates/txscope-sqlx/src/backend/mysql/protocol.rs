//! Transactions and statements.

use std::fmt::{self, Write};

use async_trait::async_trait;
use sqlx::mysql::{MySqlArguments, MySqlDatabaseError};
use sqlx::{AssertSqlSafe, Connection, Executor, MySql, MySqlConnection, MySqlPool, SqlStr};
use txscope_core::Isolation;
use txscope_core::driver::{Description, Failure, Mode, Runtime, SavepointName, TwoPhase};
use txscope_dialect::mysql::{
    self, Examined, Monitor, Remedy, SERVER_RUN, Sight, Trail, WriteWatch,
};
use txscope_dialect::{Dialect, Effect};

use super::client::{FIRST_SAVEPOINT, arm, before_keeping, end, not_kept, parts, send, tidy};
use super::two_phase::Branches;
use crate::client::Client;
use crate::errors::classify;
use crate::identity::Identity;
use crate::protocol::{Protocol, Repeat};
use crate::session::Session;

fn remedy(error: &sqlx::Error) -> Option<Remedy> {
    Remedy::of(error.as_database_error()?.try_downcast_ref::<MySqlDatabaseError>()?.number())
}

#[async_trait]
impl Protocol for MySql {
    const DIALECT: Dialect = Dialect::MySql;

    type Examined = Examined;

    fn describe(pool: &MySqlPool) -> Description {
        let options = pool.connect_options();
        Description::new("mysql")
            .namespace(options.get_database().map(str::to_owned))
            .server(options.get_host().to_owned(), Some(options.get_port()))
    }

    async fn isolation(session: &mut Session<Self>) -> Result<String, Failure> {
        let sql = "SHOW VARIABLES WHERE Variable_name IN ('transaction_isolation', 'tx_isolation')";
        session.ask(sql).await.map(|[_, level]| level)
    }

    async fn open(session: &mut Session<Self>, begin: Option<String>) -> Result<Identity, Failure> {
        let is_transaction = begin.is_some();
        let begin = begin.map(|begin| format!("; SET autocommit=0; {begin}; {FIRST_SAVEPOINT}"));
        // Only a statement with a table clears the warnings of the session's last user.
        let sql = format!(
            "ROLLBACK AND NO CHAIN NO RELEASE; SELECT CONNECTION_ID(), CONCAT_WS('/', {SERVER_RUN}) \
             FROM (SELECT 1) AS t; {}{}",
            session.state.monitor.session.baseline(),
            begin.unwrap_or_default()
        );
        let [id, server] = send(session, &sql).await.check()?.first();
        let identity = Identity::new(&id, server, String::new())?;
        if !session.state.monitor.session.settings().autocommits {
            session.owed = Some("SET autocommit=0");
            if !is_transaction {
                send(session, "SET autocommit=1").await.check()?;
            }
        } else if is_transaction {
            session.owed = Some("SET autocommit=1");
        }
        Ok(identity)
    }

    fn watch_writes(session: &mut Session<Self>) {
        session.state.monitor.writes = WriteWatch::start();
    }

    async fn has_written(session: &mut Session<Self>) -> Result<bool, Failure> {
        let (monitor, mut channel) = parts(session);
        monitor.has_written(&mut channel).await
    }

    fn two_phase(session: &mut Session<Self>, level: Isolation) -> Option<Box<dyn TwoPhase + '_>> {
        Some(Box::new(Branches(session, level)))
    }

    async fn commit(session: &mut Session<Self>, last: Option<&str>) -> Result<(), Failure> {
        let ending = session.state.monitor.session.commit(&before_keeping(last.as_slice()));
        end(session, ending).await.map(drop).map_err(not_kept)
    }

    async fn rollback(session: &mut Session<Self>) -> Result<(), Failure> {
        let (monitor, mut channel) = parts(session);
        monitor.session.leave_branch(&mut channel).await?;
        let ending = monitor.session.rollback();
        Monitor::check_undone(&end(session, ending).await?)
    }

    async fn rollback_to(session: &mut Session<Self>, name: SavepointName) -> Result<(), Failure> {
        let sql = format!("ROLLBACK TO SAVEPOINT {name}; SHOW WARNINGS");
        let warnings = send(session, &sql).await.check()?;
        let (monitor, mut channel) = parts(session);
        monitor.check_undone_to_savepoint(&mut channel, &warnings).await
    }

    async fn before(
        session: &mut Session<Self>,
        sql: &str,
        mode: Mode,
    ) -> Result<Examined, Failure> {
        let (monitor, mut channel) = parts(session);
        let statement = monitor.examine(&mut channel, sql.as_bytes()).await?;
        let guard = monitor.guard_for(&channel, &statement).filter(|_| mode == Mode::Transaction);
        session.policy().admit(statement.reading, mode)?;
        if let Some(sight) = guard {
            arm(session, sight).await?;
        }
        let (monitor, mut channel) = parts(session);
        monitor.before(&mut channel, &statement).await?;
        monitor.note(&statement);
        Ok(statement)
    }

    async fn after(
        session: &mut Session<Self>,
        statement: &Examined,
        mode: Mode,
        failure: Option<Failure>,
    ) -> Result<(), Failure> {
        let trail =
            Trail { failure, was_interrupted: session.is_interrupted(), ..Trail::default() };
        let (monitor, mut channel) = parts(session);
        let outcome = monitor.judge(&mut channel, statement, mode, trail).await;
        tidy(session, outcome).await
    }

    fn spare(arguments: &MySqlArguments) -> Option<MySqlArguments> {
        Some(arguments.clone())
    }

    async fn mend(
        session: &mut Session<Self>,
        (sql, statement): (&SqlStr, &Examined),
        error: &sqlx::Error,
        (_, repeats): (Mode, usize),
    ) -> Option<Repeat> {
        let remedy = remedy(error)?;
        // A procedure can meet the same errors, when it has done some of its work.
        if statement.reading.effect == Effect::Opaque {
            session.native_mut().prepare(sql.clone()).await.err()?;
        }
        match (remedy, repeats.checked_sub(1)) {
            (Remedy::SendAsText, _) => return Some(Repeat::AsText),
            (_, None) => session.native_mut().clear_cached_statements().await.ok()?,
            (Remedy::Prepare, Some(_)) => return None,
            (Remedy::MakeRoom, Some(round)) => {
                let pause = *Remedy::PAUSES.get(round)?;
                session.clear_idle_statements().await;
                session.background().sleep(pause).await;
            }
        }
        Some(Repeat::Prepared)
    }

    fn unsendable(session: &Session<Self>, arguments: &MySqlArguments) -> Option<Failure> {
        let limit = session.state.monitor.session.settings().max_packet?;
        // sqlx shows their size only by printing them, a byte at a time, in the first list.
        let mut bytes = FirstList { items: 1, limit };
        let _ = write!(bytes, "{arguments:?}");
        (bytes.items >= limit).then(|| mysql::oversized(limit))
    }

    async fn lend(session: &mut Session<Self>, mode: Mode) -> Result<(), Failure> {
        if mode == Mode::Transaction {
            arm(session, Sight::Blind).await?;
        }
        session.state.monitor.lose_sight();
        Ok(())
    }

    async fn reclaim(session: &mut Session<Self>, _: Mode) -> Result<(), Failure> {
        let (monitor, mut channel) = parts(session);
        let outcome = monitor.reclaim(&mut channel).await;
        tidy(session, outcome).await
    }

    async fn kill(side: &mut MySqlConnection, identity: &Identity) -> sqlx::Result<bool> {
        kill(side, identity, "CONNECTION").await
    }

    async fn interrupt(side: &mut MySqlConnection, identity: &Identity) -> sqlx::Result<bool> {
        kill(side, identity, "QUERY").await
    }
}

async fn kill(side: &mut MySqlConnection, identity: &Identity, what: &str) -> sqlx::Result<bool> {
    const NO_SUCH_SESSION: i64 = 1094;
    let sql = format!("SELECT CONCAT_WS('/', {SERVER_RUN})");
    // After a restart or behind a balancer, the same id is someone else's session.
    if MySql::text(&side.fetch_one(AssertSqlSafe(sql)).await?, 0) != identity.server {
        return Ok(false);
    }
    match side.execute(AssertSqlSafe(format!("KILL {what} {}", identity.id))).await {
        Err(error) if classify(&error).error().vendor_code() == Some(NO_SUCH_SESSION) => Ok(false),
        killed => killed.map(|_| true),
    }
}

/// Counts the items of the first list that is written to it, up to a limit.
struct FirstList {
    items: usize,
    limit: usize,
}

impl Write for FirstList {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.items += usize::from(text.starts_with(','));
        if text.contains(']') || self.items >= self.limit { Err(fmt::Error) } else { Ok(()) }
    }
}
