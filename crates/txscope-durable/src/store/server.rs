//! What a coordinator must know of a server's settings.

use txscope_core::driver::{Damage, Failure, Value};
use txscope_core::{Error, ErrorKind};

use super::dialect::Dialect;
use super::errand::Access;
use super::query::text;
use super::tables::Tables;

const INNODB_FLUSH: &str = "innodb_flush_log_at_trx_commit";

/// Each with the query for it, and the values that keep every commit.
fn flush_settings(
    dialect: Dialect,
) -> &'static [(&'static str, &'static str, &'static [&'static str])] {
    match dialect {
        Dialect::Postgres => &[("fsync", "SELECT current_setting('fsync')", &["on"])],
        Dialect::MySql => &[
            (INNODB_FLUSH, "SELECT CONCAT(@@innodb_flush_log_at_trx_commit)", &["1", "3"]),
            ("sync_binlog", "SELECT CONCAT(IF(@@log_bin, @@sync_binlog, 1))", &["1"]),
        ],
        // A database in memory has no other journal.
        Dialect::Sqlite => &[
            ("synchronous", "SELECT synchronous || '' FROM pragma_synchronous", &["2", "3"]),
            (
                "journal_mode",
                "SELECT * FROM pragma_journal_mode",
                &["wal", "delete", "truncate", "persist"],
            ),
        ],
    }
}

impl Tables<'_> {
    /// Fails if a crash of the server alone can lose a commit, and warns if one of its machine can.
    /// Either would leave the databases in disagreement.
    pub(crate) async fn check_flush(self) -> Result<(), Failure> {
        let (dialect, source) = (self.catalog.dialect, self.source.name());
        for (setting, sql, sound) in flush_settings(dialect) {
            let value = self.value(sql).await?;
            if (*setting, value.as_str()) == (INNODB_FLUSH, "0") {
                let message =
                    format!("`{setting}` is 0, so a crash can lose a commit; set it to 1");
                return Err(Failure::new(
                    Error::new(ErrorKind::Config, message),
                    Damage::Statement,
                ));
            }
            if !sound.contains(&value.as_str()) {
                let needed = sound.first();
                tracing::warn!(target: "txscope", source, setting, value, needed, "a crash could leave a coordinator's databases in disagreement");
            }
        }
        Ok(())
    }

    /// The statements that a branch needs ahead of its marker.
    ///
    /// On Postgres only the role that has prepared a branch may finish it, so a transaction that has
    /// taken on another goes back to the pool's. Its deferred triggers run first, as its own role.
    /// It also waits for any synchronous standby.
    pub(crate) async fn before_prepare(self) -> Result<Vec<String>, Failure> {
        if self.catalog.dialect != Dialect::Postgres {
            return Ok(Vec::new());
        }
        let role = Dialect::Postgres.quote(&self.value("SELECT current_user::text").await?);
        let level = self.value("SELECT current_setting('synchronous_commit')").await?;
        let level = ["remote_write", "remote_apply"].into_iter().find(|it| *it == level);
        Ok(vec![
            "SET CONSTRAINTS ALL IMMEDIATE".into(),
            format!("SET LOCAL ROLE {role}"),
            format!("SET LOCAL synchronous_commit = {}", level.unwrap_or("on")),
        ])
    }

    async fn value(self, sql: &str) -> Result<String, Failure> {
        let values: Vec<Value> = self.run(Access::Read, sql, &[]).await?.concat();
        Ok(values.first().map(text).unwrap_or_default().to_owned())
    }
}
