//! The driver's own SQL.

use sqlx::error::BoxDynError;
use sqlx::mysql::{MySqlArguments, MySqlRow};
use sqlx::{Connection, Executor, MySql, MySqlConnection, Row};
use txscope_core::driver::{Damage, Failure, Value};
use txscope_dialect::mysql::{self, Answer, Ask, Ending, Monitor, Scrutiny, Sight, Wear};
use txscope_pool::SessionPolicy;

use crate::client::{self, Client};
use crate::identity::Identity;
use crate::session::Session;

/// No flag shows a transaction that has ended inside a statement which reported success. This
/// would be gone, and COMMIT is sent only behind its release.
pub(super) const FIRST_SAVEPOINT: &str = "SAVEPOINT txscope_begun";

#[derive(Debug)]
pub struct State {
    pub(super) monitor: Monitor,
    /// The session's context when sqlx's statements were prepared.
    context: u64,
}

impl Client for MySql {
    const NO_OP: &'static str = "DO 0";

    type State = State;
    type Memory = ();

    fn state(policy: &SessionPolicy) -> State {
        State { monitor: Monitor::new(Scrutiny::new(policy.resets())), context: 0 }
    }

    fn remember((): &(), _: &Identity, state: State) -> bool {
        !state.monitor.session.is_in_branch()
    }

    fn around_bare_rollback(state: &State) -> Option<[String; 2]> {
        let set = |completion| format!("SET completion_type = '{completion}'");
        state.monitor.session.settings().completion.map(|own| ["NO_CHAIN", own].map(set))
    }

    fn executor(connection: &mut MySqlConnection) -> impl Executor<'_, Database = Self> {
        connection
    }

    fn text(row: &MySqlRow, column: usize) -> String {
        row.try_get_unchecked(column).unwrap_or_default()
    }

    fn arguments(values: &[Value]) -> Result<MySqlArguments, BoxDynError> {
        client::arguments::<Self>(values)
    }

    fn values(row: &MySqlRow) -> Vec<Value> {
        client::values::<Self>(row)
    }
}

pub(super) struct Channel<'a>(&'a mut MySqlConnection);

impl Ask for Channel<'_> {
    async fn ask(&mut self, sql: &str) -> Answer {
        let client::Answer { rows, completed, failure } =
            client::send::<MySql>(self.0, sql.to_owned()).await;
        let texts = |row: &MySqlRow| (0..row.len()).map(|at| MySql::text(row, at)).collect();
        Answer { rows: rows.iter().map(texts).collect(), completed, failure }
    }

    fn is_in_transaction(&self) -> Option<bool> {
        None
    }
}

pub(super) fn parts(session: &mut Session<MySql>) -> (&mut Monitor, Channel<'_>) {
    let (connection, state) = session.parts();
    (&mut state.monitor, Channel(connection))
}

pub(super) async fn send(session: &mut Session<MySql>, sql: &str) -> Answer {
    let (monitor, mut channel) = parts(session);
    monitor.session.send(&mut channel, sql).await
}

pub(super) async fn arm(session: &mut Session<MySql>, sight: Sight) -> Result<(), Failure> {
    let sent = send(session, &Monitor::guard_sql()).await.check();
    sent.map_err(|failure| failure.at_least(Damage::Transaction))?;
    session.state.monitor.arm(sight);
    Ok(())
}

/// Acts on what is known of the session. Nothing can be noted on it for its next borrower.
pub(super) async fn tidy(
    session: &mut Session<MySql>,
    outcome: Result<(), Failure>,
) -> Result<(), Failure> {
    if outcome.as_ref().is_err_and(|failure| failure.damage() == Damage::Connection) {
        return outcome;
    }
    let (connection, State { monitor, context }) = session.parts();
    let mut is_known = monitor.session.refresh(&mut Channel(connection)).await.is_ok();
    if std::mem::replace(context, monitor.session.context()) != monitor.session.context() {
        is_known &= connection.clear_cached_statements().await.is_ok();
    }
    session.is_spoiled |= match session.state.monitor.session.wear() {
        Wear::None => !is_known,
        Wear::Changed => session.policy().note_change() || !is_known,
        Wear::Spoiled => true,
    };
    outcome
}

/// Ends the transaction, and puts `autocommit` back in the same round trip.
pub(super) async fn end(
    session: &mut Session<MySql>,
    mut ending: Ending,
) -> Result<Answer, Failure> {
    ending.sql.extend(session.owed.into_iter().flat_map(|owed| ["; ", owed]));
    let (monitor, mut channel) = parts(session);
    let answer = monitor.session.end(&mut channel, &ending).await?;
    session.owed = None;
    session.is_spoiled |= session.state.monitor.session.wear() == Wear::Spoiled;
    if !session.is_spoiled {
        tidy(session, Ok(())).await?;
    }
    Ok(answer)
}

/// The statements that go ahead of COMMIT or PREPARE.
pub(super) fn before_keeping<'a>(last: &[&'a str]) -> Vec<&'a str> {
    [&["RELEASE SAVEPOINT txscope_begun"], last].concat()
}

/// Reads their failure. Whatever can commit has had a guard of its own.
pub(super) fn not_kept(failure: Failure) -> Failure {
    if mysql::is_lost_savepoint(&failure) { mysql::unseen_conflict() } else { failure }
}
