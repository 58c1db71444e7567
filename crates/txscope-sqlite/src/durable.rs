//! txscope's own SQL.

use async_trait::async_trait;
use rusqlite::ToSql;
use rusqlite::types::Value as Native;
use txscope_core::driver::{Failure, Mode, OwnSql, Value};
use txscope_dialect::sqlite;

use crate::loan::SqliteLoan;
use crate::row::Row;
use crate::statement::Sql;

pub(crate) struct Durable<'a>(pub(crate) &'a mut SqliteLoan);

fn parameter(value: &Value) -> &(dyn ToSql + Sync) {
    match value {
        Value::Integer(number) => number,
        Value::Text(text) => text,
        Value::Bytes(bytes) => bytes,
    }
}

fn values(row: Row) -> Vec<Value> {
    let value = |value| match value {
        Native::Integer(number) => Value::Integer(number),
        Native::Text(text) => Value::Text(text),
        Native::Blob(bytes) => Value::Bytes(bytes),
        Native::Null | Native::Real(_) => Value::Bytes(Vec::new()),
    };
    row.values.into_iter().map(value).collect()
}

#[async_trait]
impl OwnSql for Durable<'_> {
    async fn query(
        &mut self,
        mode: Mode,
        sql: &str,
        parameters: &[Value],
    ) -> Result<Vec<Vec<Value>>, Failure> {
        let mut query = Sql::new(sql, &Vec::from_iter(parameters.iter().map(parameter)));
        let answer = query.perform(self.0, mode).await?.unwrap_or_default();
        Ok(answer.rows.into_iter().map(values).collect())
    }

    async fn commit_after(&mut self, last: &str) -> Result<(), Failure> {
        let connection = self.0.connection()?;
        connection.command(last.to_owned()).await.map_err(sqlite::commit_failure)?;
        connection.commit().await
    }

    fn watch_writes(&mut self) {
        self.0.has_only_read = true;
    }

    async fn has_written(&mut self) -> Result<bool, Failure> {
        Ok(!self.0.has_only_read)
    }
}
