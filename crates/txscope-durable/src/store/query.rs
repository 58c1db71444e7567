//! Running one statement, and reading its values.

use std::time::Duration;

use txscope_core::driver::{Damage, Failure, Mode, Value};
use txscope_core::internal::{Internals, Part};
use txscope_core::{DataSource, Error, ErrorKind};

pub(crate) type Rows = Vec<Vec<Value>>;

/// Somewhere to run txscope's own SQL.
pub trait Query: Send {
    /// Runs one statement, and returns its rows.
    fn query(
        &mut self,
        sql: &str,
        parameters: &[Value],
    ) -> impl Future<Output = Result<Rows, Failure>> + Send;
}

/// In its transaction.
impl Query for Part {
    async fn query(&mut self, sql: &str, parameters: &[Value]) -> Result<Rows, Failure> {
        self.own_sql()?.query(Mode::Transaction, sql, parameters).await
    }
}

/// As a statement of the data source's current scope.
#[derive(Debug)]
pub struct InScope<'a>(pub &'a DataSource);

impl Query for InScope<'_> {
    async fn query(&mut self, sql: &str, parameters: &[Value]) -> Result<Rows, Failure> {
        let rows = Internals(self.0).query(sql.to_owned(), parameters.to_vec()).await;
        rows.map_err(|error| Failure::new(error, Damage::Statement))
    }
}

/// A number has none.
pub fn bytes(value: &Value) -> &[u8] {
    match value {
        Value::Integer(_) => &[],
        Value::Text(text) => text.as_bytes(),
        Value::Bytes(bytes) => bytes,
    }
}

/// What is not UTF-8 reads as empty.
pub fn text(value: &Value) -> &str {
    str::from_utf8(bytes(value)).unwrap_or_default()
}

pub(super) fn text_of(value: impl ToString) -> Value {
    Value::Text(value.to_string())
}

/// What to add to a clock of whole seconds, so that at least `time` passes.
pub(crate) fn seconds(time: Duration) -> i64 {
    i64::from(u32::try_from(time.as_secs()).unwrap_or(u32::MAX)) + 1
}

pub(super) fn unreadable(table: &str) -> Failure {
    let message = format!("`{table}` has a row that txscope did not write");
    Failure::new(Error::new(ErrorKind::Config, message), Damage::Statement)
}
