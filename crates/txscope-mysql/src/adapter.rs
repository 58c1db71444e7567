//! For txscope's ORM adapters. It is no part of the public API.

use std::sync::Arc;

use mysql_async::{Conn, Row, Value};
use txscope_core::Error;
use txscope_dialect::rows::Sink;

use crate::MySql;
pub use crate::connector::MySqlConnector;
use crate::statement::Sql;

/// Runs a statement as the handle's own methods do. Returns how many rows it matched.
pub async fn run(
    db: &MySql,
    text: String,
    values: Vec<Value>,
    rows: Arc<dyn Sink<Row>>,
) -> Result<u64, Error> {
    let read = |conn: &Conn, _| conn.affected_rows();
    let sql = Sql { sink: Some(rows), ..Sql::new(text, Some(values.into()), read) };
    db.0.submit(sql, |_| {}).await
}
