//! What to keep of the server's answer.

use std::pin::pin;
use std::sync::Arc;

use futures::TryStreamExt;
use tokio_postgres::{Client, Error, Row, RowStream, Statement};
use txscope_dialect::rows::Sink;

use crate::params::Encoded;

/// The outer error is from before the statement started.
pub(crate) type Reply<T> = Result<Result<T, Error>, Error>;

pub(crate) trait Collect: Send + Sync + 'static {
    type Answer: Send + 'static;

    fn collect(&self, rows: RowStream) -> impl Future<Output = Result<Self::Answer, Error>> + Send;

    /// Runs a statement. The first poll hands it to the connection.
    fn run(
        &self,
        client: &Client,
        statement: &Statement,
        parameters: &[Encoded],
    ) -> impl Future<Output = Reply<Self::Answer>> + Send {
        async move { Ok(self.collect(client.query_raw(statement, parameters).await?).await) }
    }
}

/// How many rows the statement changed.
#[derive(Clone, Copy)]
pub(crate) struct Count;

impl Collect for Count {
    type Answer = u64;

    async fn collect(&self, rows: RowStream) -> Result<u64, Error> {
        count(rows, drop).await
    }
}

#[derive(Clone, Copy)]
pub(crate) struct AllRows;

impl Collect for AllRows {
    type Answer = Vec<Row>;

    async fn collect(&self, rows: RowStream) -> Result<Vec<Row>, Error> {
        rows.try_collect().await
    }
}

/// Passes each row on, and counts as [`Count`] does.
pub(crate) struct EachRow(pub(crate) Arc<dyn Sink<Row>>);

impl Collect for EachRow {
    type Answer = u64;

    async fn collect(&self, rows: RowStream) -> Result<u64, Error> {
        self.0.start();
        count(rows, |row| self.0.put(row)).await
    }
}

async fn count(rows: RowStream, keep: impl Fn(Row)) -> Result<u64, Error> {
    let mut rows = pin!(rows);
    while let Some(row) = rows.try_next().await? {
        keep(row);
    }
    Ok(rows.rows_affected().unwrap_or_default())
}
