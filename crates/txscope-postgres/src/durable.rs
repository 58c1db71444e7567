//! txscope's own SQL, and two-phase commit.

use async_trait::async_trait;
use tokio_postgres::Row;
use txscope_core::driver::{
    BranchId, Failure, Finish, Mode, Options, OwnSql, Resolution, TwoPhase, Value,
};
use txscope_dialect::postgres::{Study, branches};

use crate::ask::{ask, ask_all};
use crate::collect::AllRows;
use crate::loan::PostgresLoan;
use crate::params::Encoded;
use crate::statement::PreparedQuery;

pub(crate) struct Durable<'a>(pub(crate) &'a mut PostgresLoan);

fn parameter(value: &Value) -> Encoded {
    Encoded::binary(Some(match value {
        Value::Integer(number) => number.to_be_bytes().to_vec(),
        Value::Text(text) => text.clone().into_bytes(),
        Value::Bytes(bytes) => bytes.clone(),
    }))
}

fn values(row: &Row) -> Vec<Value> {
    let value = |at| {
        let plain =
            row.try_get(at).map(Value::Integer).or_else(|_| row.try_get(at).map(Value::Text));
        plain.unwrap_or_else(|_| Value::Bytes(row.try_get(at).unwrap_or_default()))
    };
    (0..row.len()).map(value).collect()
}

#[async_trait]
impl OwnSql for Durable<'_> {
    async fn query(
        &mut self,
        mode: Mode,
        sql: &str,
        parameters: &[Value],
    ) -> Result<Vec<Vec<Value>>, Failure> {
        let mut query = PreparedQuery::new(sql, AllRows);
        loop {
            match query.advance(self.0, mode).await? {
                Some(rows) => return Ok(rows.iter().map(values).collect()),
                None => query.bind_encoded(parameters.iter().map(parameter).collect()),
            }
        }
    }

    async fn commit_after(&mut self, last: &str) -> Result<(), Failure> {
        self.0.commit(Some(last)).await
    }

    async fn has_written(&mut self) -> Result<bool, Failure> {
        self.0.take_back(Mode::Transaction).await?;
        if self.0.has_written {
            return Ok(true);
        }
        ask(self.0.origin.client(), branches::HAS_WRITTEN).await.map(|[answer]| answer != "f")
    }
}

#[async_trait]
impl TwoPhase for Durable<'_> {
    async fn check(&mut self) -> Result<(), Failure> {
        ask(self.0.origin.client(), branches::CHECK).await.and_then(|[max]| branches::check(&max))
    }

    async fn begin(&mut self, options: Options, _: &BranchId) -> Result<(), Failure> {
        self.0.begin(options).await
    }

    /// The session is checked now, since a pooler takes it away with the transaction.
    async fn prepare(&mut self, id: &BranchId, last: &[&str]) -> Result<(), Failure> {
        let (loan, sql) = (&mut *self.0, branches::prepare(id, last));
        loan.take_back(Mode::Transaction).await?;
        let follow_up = loan.origin.state().follow_loan(Study::default());
        let (prepared, followed) = loan.followed(loan.origin.command(&sql), follow_up).await;
        loan.conclude(followed);
        loan.judged(prepared).await.map_err(branches::prepare_failure)
    }

    async fn finish(&mut self, id: &BranchId, how: Resolution) -> Result<Finish, Failure> {
        branches::finished(self.0.origin.command(&branches::finish(id, how)).await)
    }

    async fn list(&mut self) -> Result<Vec<BranchId>, Failure> {
        branches::listed(&ask_all(self.0.origin.client(), branches::LIST).await?)
    }
}
