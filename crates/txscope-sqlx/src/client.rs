//! Running the driver's own SQL on one of sqlx's connections.

use futures::StreamExt;
use sqlx::database::HasStatementCache;
use sqlx::error::BoxDynError;
use sqlx::{
    Arguments, AssertSqlSafe, ColumnIndex, Database, Decode, Either, Encode, Executor, Row,
    SqlSafeStr, Type,
};
use txscope_core::driver::{Failure, Value};
use txscope_pool::SessionPolicy;

use crate::errors::classify;
use crate::identity::Identity;

/// What sqlx's `Database` leaves out.
pub trait Client: Database<Statement: Clone> + HasStatementCache {
    /// A statement that does nothing.
    const NO_OP: &'static str;

    /// What the driver knows of a connection, for one loan.
    type State: Send + Unpin;

    /// What it knows of the data source, and of the connections that it has given back.
    type Memory: Default + Send + Sync;

    fn state(policy: &SessionPolicy) -> Self::State;

    /// Ends a loan, and returns whether the pool may have the connection back.
    fn remember(_memory: &Self::Memory, _identity: &Identity, _state: Self::State) -> bool {
        true
    }

    /// What to send before and after sqlx's own ROLLBACK, where that would do more than roll back.
    fn around_bare_rollback(_state: &Self::State) -> Option<[String; 2]> {
        None
    }

    /// `Database` does not promise that its connection is an executor.
    fn executor(connection: &mut Self::Connection) -> impl Executor<'_, Database = Self>;

    /// A value of a row that came as text. A missing one reads as empty.
    fn text(row: &Self::Row, column: usize) -> String;

    /// [`arguments`], whose bounds `Database` does not promise.
    fn arguments(values: &[Value]) -> Result<Self::Arguments, BoxDynError>;

    /// Likewise [`values`].
    fn values(row: &Self::Row) -> Vec<Value>;
}

/// The parameters of txscope's own SQL.
pub(crate) fn arguments<DB: Database>(values: &[Value]) -> Result<DB::Arguments, BoxDynError>
where
    for<'a> i64: Encode<'a, DB> + Type<DB>,
    for<'a> String: Encode<'a, DB> + Type<DB>,
    for<'a> Vec<u8>: Encode<'a, DB> + Type<DB>,
{
    let mut arguments = DB::Arguments::default();
    for value in values {
        match value {
            Value::Integer(number) => arguments.add(number)?,
            Value::Text(text) => arguments.add(text)?,
            Value::Bytes(bytes) => arguments.add(bytes)?,
        }
    }
    Ok(arguments)
}

/// A row of txscope's own SQL.
pub(crate) fn values<DB: Database>(row: &DB::Row) -> Vec<Value>
where
    usize: ColumnIndex<DB::Row>,
    for<'a> i64: Decode<'a, DB> + Type<DB>,
    for<'a> Vec<u8>: Decode<'a, DB>,
{
    let value = |at| match row.try_get(at) {
        Ok(Some(number)) => Value::Integer(number),
        _ => Value::Bytes(row.try_get_unchecked(at).unwrap_or_default()),
    };
    (0..row.len()).map(value).collect()
}

/// What the server said to the driver's own statements, up to the first that failed.
pub(crate) struct Answer<DB: Client> {
    pub(crate) rows: Vec<DB::Row>,
    #[cfg_attr(not(any(feature = "mysql", feature = "postgres")), expect(dead_code))]
    pub(crate) completed: usize,
    pub(crate) failure: Option<Failure>,
}

impl<DB: Client> Answer<DB> {
    pub(crate) fn into_rows(self) -> Result<Vec<DB::Row>, Failure> {
        self.failure.map_or(Ok(self.rows), Err)
    }
}

pub(crate) async fn send<DB: Client>(connection: &mut DB::Connection, sql: String) -> Answer<DB> {
    let (mut rows, mut completed) = (Vec::new(), 0);
    let mut steps = DB::executor(connection).fetch_many(AssertSqlSafe(sql).into_sql_str());
    let failure = loop {
        match steps.next().await {
            None => break None,
            Some(Ok(Either::Left(_))) => completed += 1,
            Some(Ok(Either::Right(row))) => rows.push(row),
            Some(Err(error)) => {
                let failure = classify(&error);
                let kept = failure.error().clone().with_source(error);
                break Some(Failure::new(kept, failure.damage()));
            }
        }
    };
    Answer { rows, completed, failure }
}
