//! One database's tables, and what the statements on them share.

use txscope_core::DataSource;
use txscope_core::driver::{Failure, Value};
use txscope_core::internal::Internals;

use super::catalog::Catalog;
use super::dialect::Dialect;
use super::errand::{Access, Errand};
use super::query::{Query, Rows};

/// How many rows one statement reads or changes.
pub(crate) const BATCH: usize = 200;
/// How many batches one job takes on. The rest waits for the next run.
pub(crate) const MAX_BATCHES: usize = 1000;

/// The database that keeps a data source's keys and messages: a coordinator's home, or else itself.
pub fn home(source: &DataSource) -> &DataSource {
    Internals(source).members().first().unwrap_or(source)
}

/// A data source, and where its tables are.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Tables<'a> {
    pub source: &'a DataSource,
    pub catalog: &'a Catalog,
}

impl<'a> Tables<'a> {
    /// Learns the catalog on a connection of its own, unless it is known.
    pub(crate) async fn open(source: &'a DataSource) -> Result<Self, Failure> {
        let mut errand = Errand::routine(source, Access::Read);
        let catalog = Catalog::of(source, &mut errand).await;
        errand.leave().await;
        Ok(Self { source, catalog: catalog? })
    }

    /// Likewise, for work that needs the newest format.
    pub async fn up_to_date(source: &'a DataSource) -> Result<Self, Failure> {
        let mut errand = Errand::routine(source, Access::Read);
        let catalog = Catalog::up_to_date(source, &mut errand).await;
        errand.leave().await;
        Ok(Self { source, catalog: catalog? })
    }

    /// Looks anew. `None` means that they are not installed.
    pub(crate) async fn find(source: &'a DataSource) -> Result<Option<Self>, Failure> {
        let mut errand = Errand::routine(source, Access::Read);
        let catalog = Catalog::look(source, &mut errand).await;
        errand.leave().await;
        Ok(catalog?.map(|catalog| Self { source, catalog }))
    }

    /// Takes a connection only at its first call.
    pub fn errand(self, access: Access) -> Errand<'a> {
        Errand::routine(self.source, access)
    }

    /// Runs one statement in a transaction of its own.
    pub(super) async fn run(
        self,
        access: Access,
        template: &str,
        parameters: &[Value],
    ) -> Result<Rows, Failure> {
        let mut errand = self.errand(access);
        let rows = errand.query(&self.catalog.sql(template), parameters).await?;
        errand.commit().await.map(|()| rows)
    }

    /// Likewise, for each batch of `ids`, of which it takes those that meet `condition`.
    pub(super) async fn run_on(
        self,
        ids: impl IntoIterator<Item = Value>,
        access: Access,
        [statement, condition]: [&str; 2],
        parameters: &[Value],
    ) -> Result<Rows, Failure> {
        let (ids, mut rows) = (Vec::from_iter(ids), Rows::new());
        // IS TRUE keeps the condition from an index, through which each batch would scan all rows.
        let more = ", ?".repeat(BATCH - 1);
        let template = format!("{statement} WHERE ({condition}) IS TRUE AND id IN (?{more})");
        for batch in ids.chunks(BATCH) {
            // Padded, so that there is one statement to prepare and not one for each length.
            let padded = batch.iter().cycle().take(BATCH);
            let parameters = Vec::from_iter(parameters.iter().chain(padded).cloned());
            rows.extend(self.run(access, &template, &parameters).await?);
        }
        Ok(rows)
    }

    /// Names a table whose rows are to be changed by their ids. If MySQL scanned it, it would wait
    /// for the rows of open and prepared transactions.
    pub fn by_id(self, table: &str) -> String {
        let hint =
            if self.catalog.dialect == Dialect::MySql { " FORCE INDEX (PRIMARY)" } else { "" };
        format!("{{schema}}.{table}{hint}")
    }

    /// Likewise, as the start of a DELETE.
    pub fn delete_from(self, table: &str) -> String {
        match self.catalog.dialect {
            // Only the form for several tables takes a hint.
            Dialect::MySql => format!("DELETE {{schema}}.{table} FROM {}", self.by_id(table)),
            Dialect::Postgres | Dialect::Sqlite => format!("DELETE FROM {}", self.by_id(table)),
        }
    }
}
