//! What a coordinator must know of a server's settings.

use txscope_core::driver::{Damage, Failure, Value};
use txscope_core::{Error, ErrorKind};

use super::dialect::Dialect;
use super::errand::Access;
use super::query::text;
use super::tables::Tables;

impl Tables<'_> {
    /// Fails if a crash of the server alone can lose a commit, and warns if one of its machine can.
    /// Either would leave the databases in disagreement.
    pub(crate) async fn check_flush(self) -> Result<(), Failure> {
        let (setting, sql, needed) = match self.catalog.dialect {
            Dialect::Postgres => ("fsync", "SELECT current_setting('fsync')", ["on"; 2]),
            Dialect::MySql => (
                "innodb_flush_log_at_trx_commit",
                "SELECT CONCAT(@@innodb_flush_log_at_trx_commit)",
                ["1", "3"],
            ),
            Dialect::Sqlite => {
                ("synchronous", "SELECT synchronous || '' FROM pragma_synchronous", ["2", "3"])
            }
        };
        let (value, source) = (self.value(sql).await?, self.source.name());
        if (self.catalog.dialect, value.as_str()) == (Dialect::MySql, "0") {
            let message = format!("`{setting}` is 0, so a crash can lose a commit; set it to 1");
            return Err(Failure::new(Error::new(ErrorKind::Config, message), Damage::Statement));
        }
        if !needed.contains(&value.as_str()) {
            let [needed, _] = needed;
            tracing::warn!(target: "txscope", source, setting, value, needed, "a power failure could leave a coordinator's databases in disagreement");
        }
        Ok(())
    }

    /// The statements that a branch needs ahead of its marker.
    ///
    /// On Postgres only the role that has prepared a branch may finish it, so a transaction that has
    /// taken on another goes back to the pool's. Its deferred triggers run first, as its own role.
    pub(crate) async fn before_prepare(self) -> Result<Vec<String>, Failure> {
        if self.catalog.dialect != Dialect::Postgres {
            return Ok(Vec::new());
        }
        let role = Dialect::Postgres.quote(&self.value("SELECT current_user::text").await?);
        Ok(vec!["SET CONSTRAINTS ALL IMMEDIATE".to_owned(), format!("SET LOCAL ROLE {role}")])
    }

    async fn value(self, sql: &str) -> Result<String, Failure> {
        let values: Vec<Value> = self.run(Access::Read, sql, &[]).await?.concat();
        Ok(values.first().map(text).unwrap_or_default().to_owned())
    }
}
