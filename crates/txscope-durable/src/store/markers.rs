//! `txscope_marker`: a row in each branch. A server that no longer has a branch does not say how it
//! ended, but the marker is visible only if it committed.

use std::collections::BTreeSet;

use txscope_core::driver::{BranchId, Failure, Value};

use super::errand::Access;
use super::query::{Query, text, text_of};
use super::tables::{BATCH, Tables};
use crate::ids::{AttemptId, DatabaseId};

const SELECT: &str = "SELECT id FROM {schema}.txscope_marker";

impl Tables<'_> {
    /// The last statement of a branch.
    pub(crate) fn mark(self, branch: impl std::fmt::Display) -> String {
        self.catalog.sql(&format!("INSERT INTO {{schema}}.txscope_marker (id) VALUES ('{branch}')"))
    }

    /// Those of `branches` whose marker is visible.
    pub(crate) async fn marked(self, branches: &[BranchId]) -> Result<BTreeSet<BranchId>, Failure> {
        self.run_on(ids(branches), Access::Read, [SELECT, "TRUE"], &[])
            .await
            .map(|rows| read(&rows))
    }

    /// A batch of the markers whose decisions are with `home`, from behind `after`.
    pub(crate) async fn markers(
        self,
        home: DatabaseId,
        after: Option<&BranchId>,
    ) -> Result<Vec<BranchId>, Failure> {
        let sql = format!("{SELECT} WHERE id > ? AND id < ? ORDER BY id LIMIT {BATCH}");
        let first = after.map_or_else(|| home.as_home(), BranchId::to_string);
        let range = [first, home.as_home() + "~"].map(Value::Text);
        Ok(read(&self.run(Access::Read, &sql, &range).await?).into_iter().collect())
    }

    pub(crate) async fn unmark(self, branches: &[BranchId]) -> Result<(), Failure> {
        let sql = self.delete_from("txscope_marker");
        self.run_on(ids(branches), Access::Write, [&sql, "TRUE"], &[]).await.map(drop)
    }

    /// Fails unless this user may do all that a member's does. It changes nothing.
    pub(crate) async fn probe_markers(self) -> Result<(), Failure> {
        let (mut errand, id) = (self.errand(Access::Write), AttemptId::new());
        errand.query(&self.mark(id), &[]).await?;
        let delete = self.catalog.sql("DELETE FROM {schema}.txscope_marker WHERE id = ?");
        errand.query(&delete, &[text_of(id)]).await?;
        errand.leave().await;
        Ok(())
    }
}

fn ids(branches: &[BranchId]) -> Vec<Value> {
    branches.iter().map(text_of).collect()
}

fn read(rows: &[Vec<Value>]) -> BTreeSet<BranchId> {
    rows.iter().flatten().filter_map(|id| BranchId::parse(text(id))).collect()
}
