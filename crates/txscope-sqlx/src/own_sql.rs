//! txscope's own SQL.

use std::future::ready;

use async_trait::async_trait;
use txscope_core::driver::{Failure, Mode, OwnSql, Value};
use txscope_dialect::client_error;

use crate::loan::SqlxLoan;
use crate::protocol::Backend;
use crate::query::{Fetched, Query};

pub(crate) struct Own<'a, DB: Backend>(pub(crate) &'a mut SqlxLoan<DB>);

#[async_trait]
impl<DB: Backend> OwnSql for Own<'_, DB> {
    async fn query(
        &mut self,
        mode: Mode,
        sql: &str,
        parameters: &[Value],
    ) -> Result<Vec<Vec<Value>>, Failure> {
        let mut query = Query::own(sql, DB::arguments(parameters).map_err(client_error)?);
        let mut rows = Vec::new();
        let keep = |step: Fetched<DB>| {
            rows.extend(step.right().as_ref().map(DB::values));
            ready(())
        };
        query.run(self.0.session()?, mode, keep).await.map_err(|refusal| refusal.failure)?;
        Ok(rows)
    }

    async fn commit_after(&mut self, last: &str) -> Result<(), Failure> {
        self.0.commit(Some(last)).await
    }

    fn watch_writes(&mut self) {
        self.0.session().into_iter().for_each(DB::watch_writes);
    }

    async fn has_written(&mut self) -> Result<bool, Failure> {
        DB::has_written(self.0.session()?).await
    }
}
