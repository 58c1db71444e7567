//! txscope's own SQL, and two-phase commit.

use async_trait::async_trait;
use mysql_async::{Params, Row};
use txscope_core::driver::{
    BranchId, Failure, Finish, Mode, Options, OwnSql, Resolution, TwoPhase, Value,
};
use txscope_dialect::mysql::{self, WriteWatch};

use crate::connection::MySqlConnection;
use crate::connector::MySqlLoan;
use crate::statement::Sql;

pub(crate) struct Durable<'a>(pub(crate) &'a mut MySqlLoan);

fn parameter(value: &Value) -> mysql_async::Value {
    match value {
        Value::Integer(number) => number.into(),
        Value::Text(text) => text.into(),
        Value::Bytes(bytes) => bytes.into(),
    }
}

fn values(row: Row) -> Vec<Value> {
    let value = |value| match value {
        Some(mysql_async::Value::Int(number)) => Value::Integer(number),
        Some(mysql_async::Value::Bytes(bytes)) => Value::Bytes(bytes),
        _ => Value::Bytes(Vec::new()),
    };
    row.unwrap_raw().into_iter().map(value).collect()
}

#[async_trait]
impl OwnSql for Durable<'_> {
    async fn query(
        &mut self,
        mode: Mode,
        sql: &str,
        parameters: &[Value],
    ) -> Result<Vec<Vec<Value>>, Failure> {
        let params = Some(Params::from(Vec::from_iter(parameters.iter().map(parameter))));
        let mut query = Sql::new(sql.to_owned(), params, |_, rows| rows);
        Ok(query.perform(self.0, mode).await?.into_iter().flatten().map(values).collect())
    }

    async fn commit_after(&mut self, last: &str) -> Result<(), Failure> {
        self.0.commit(&[last]).await
    }

    fn watch_writes(&mut self) {
        self.0.monitor.writes = WriteWatch::start();
    }

    async fn has_written(&mut self) -> Result<bool, Failure> {
        let MySqlConnection { monitor, channel, .. } = &mut **self.0;
        monitor.has_written(channel).await
    }
}

#[async_trait]
impl TwoPhase for Durable<'_> {
    async fn check(&mut self) -> Result<(), Failure> {
        let MySqlConnection { monitor, channel, .. } = &mut **self.0;
        monitor.session.check_xa(channel).await
    }

    async fn begin(&mut self, options: Options, id: &BranchId) -> Result<(), Failure> {
        self.0.begin(options, Some(id));
        Ok(())
    }

    async fn prepare(&mut self, id: &BranchId, last: &[&str]) -> Result<(), Failure> {
        self.0.flush().await?;
        let MySqlConnection { monitor, channel, .. } = &mut **self.0;
        monitor.session.prepare(channel, id, last).await
    }

    async fn finish(&mut self, id: &BranchId, how: Resolution) -> Result<Finish, Failure> {
        if let Some(ending) = self.0.monitor.session.finish_own(id, how) {
            return mysql::finished(self.0.end(ending).await, how);
        }
        self.0.prepare(Mode::Autocommit, None).await?;
        let MySqlConnection { monitor, channel, background, .. } = &mut **self.0;
        monitor.session.finish_other(channel, (id, how), background).await
    }

    async fn list(&mut self) -> Result<Vec<BranchId>, Failure> {
        let MySqlConnection { monitor, channel, .. } = &mut **self.0;
        monitor.session.list(channel).await
    }
}
