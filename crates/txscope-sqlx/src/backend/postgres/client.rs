//! The driver's own SQL.

use sqlx::error::BoxDynError;
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::{Connection, Executor, PgConnection, Postgres, Row};
use txscope_core::driver::{Failure, Value};
use txscope_dialect::postgres;
use txscope_pool::SessionPolicy;

use super::memory::{Memory, State};
use crate::client::{self, Client};
use crate::identity::Identity;
use crate::session::Session;

impl Client for Postgres {
    const NO_OP: &'static str = ";";

    type State = State;
    type Memory = Memory;

    fn state(_: &SessionPolicy) -> State {
        State::default()
    }

    fn remember(memory: &Memory, identity: &Identity, state: State) -> bool {
        let is_sound = !state.session.is_spoiled();
        if is_sound {
            memory.keep(identity, state);
        }
        is_sound
    }

    fn executor(connection: &mut PgConnection) -> impl Executor<'_, Database = Self> {
        connection
    }

    fn text(row: &PgRow, column: usize) -> String {
        row.try_get_unchecked(column).unwrap_or_default()
    }

    fn arguments(values: &[Value]) -> Result<PgArguments, BoxDynError> {
        client::arguments::<Self>(values)
    }

    fn values(row: &PgRow) -> Vec<Value> {
        client::values::<Self>(row)
    }
}

/// Every value of every row.
pub(super) fn values(rows: &[PgRow]) -> Vec<String> {
    rows.iter().flat_map(|row| (0..row.len()).map(|at| Postgres::text(row, at))).collect()
}

pub(super) async fn ask_all(
    session: &mut Session<Postgres>,
    sql: impl Into<String>,
) -> Result<Vec<String>, Failure> {
    Ok(values(&session.send(sql).await.into_rows()?))
}

/// Ends the transaction with `sql`, which is `count` statements, and runs the check that it owes in the same round trip.
pub(super) async fn end(
    session: &mut Session<Postgres>,
    sql: &str,
    count: usize,
) -> Result<(), Failure> {
    let check = session.state.session.owed_check();
    let answer = session.send(format!("{sql}; {}", check.as_ref().map_or("", |it| it.sql()))).await;
    session.state.session.note_end();
    let found = match answer.failure {
        Some(failure) if answer.completed < count => return Err(failure),
        // The transaction has ended, whatever became of the rest.
        Some(_) => None,
        None => Some(values(&answer.rows)),
    };
    match (check, found) {
        (Some(check), found) => session.state.session.absorb(&check, found.as_deref()),
        (None, found) => session.is_spoiled |= found.is_none(),
    }
    Ok(())
}

/// Finds out whether a failure has taken the connection with it.
pub(super) async fn judge(session: &mut Session<Postgres>, failure: Failure) -> Failure {
    if postgres::may_be_loss(&failure) && session.native_mut().ping().await.is_err() {
        return postgres::confirm_loss(failure);
    }
    failure
}
