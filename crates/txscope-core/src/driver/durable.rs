//! The optional parts of a driver, which the feature `durable` needs.

use std::fmt;

use async_trait::async_trait;

use super::failure::Failure;
use super::request::{Mode, Options};

/// A connection that runs txscope's own SQL, which is written for the `db.system.name` of its
/// [`Description`](crate::driver::Description): `postgresql`, `mysql` or `sqlite`.
#[async_trait]
pub trait OwnSql: Send {
    /// Runs one statement as a user's would be run, and returns its rows.
    async fn query(
        &mut self,
        mode: Mode,
        sql: &str,
        parameters: &[Value],
    ) -> Result<Vec<Vec<Value>>, Failure>;

    /// Runs the statement `last` and then commits, as [`commit`](crate::driver::Driver::commit)
    /// does. If `last` fails, nothing may be committed. One round trip should carry both.
    async fn commit_after(&mut self, last: &str) -> Result<(), Failure>;

    /// Says that [`has_written`](Self::has_written) may be asked of the transaction that has just
    /// begun.
    fn watch_writes(&mut self) {}

    /// Whether the transaction has changed anything. When in doubt, say that it has.
    async fn has_written(&mut self) -> Result<bool, Failure> {
        Ok(true)
    }
}

/// A parameter or a column of [`OwnSql`]. NULL reads as no bytes, and text may read as bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Value {
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
}

/// A connection that can commit in two phases.
///
/// A branch is a transaction that may be prepared. Until then it takes every call that another
/// takes, `commit` and `rollback` included.
#[async_trait]
pub trait TwoPhase: Send {
    /// Fails, with the setting to change, if the server could not prepare a branch and keep it.
    async fn check(&mut self) -> Result<(), Failure>;

    /// Begins a branch, in place of [`begin`](crate::driver::Driver::begin).
    async fn begin(&mut self, options: Options, id: &BranchId) -> Result<(), Failure>;

    /// Runs the statements `last` and prepares the branch. `Ok` must mean that the work outlives
    /// this connection and a crash of the server. Then only [`finish`](Self::finish) follows.
    ///
    /// A failure of less than [`Damage::Stale`](crate::driver::Damage::Stale) must mean that nothing
    /// is prepared. `rollback` follows it.
    async fn prepare(&mut self, id: &BranchId, last: &[&str]) -> Result<(), Failure>;

    /// Ends a branch that this connection has just prepared, or else, outside any transaction, one
    /// that another has.
    async fn finish(&mut self, id: &BranchId, how: Resolution) -> Result<Finish, Failure>;

    /// The prepared branches that this connection could finish, without those whose name is no
    /// [`BranchId`]. It must fail on a replica, whose list would be behind.
    async fn list(&mut self) -> Result<Vec<BranchId>, Failure>;
}

/// What is to become of a prepared branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Resolution {
    Commit,
    Rollback,
}

/// What a server has said to [`TwoPhase::finish`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finish {
    /// It has done it.
    Done,
    /// It has no such branch, which follows both a commit and a rollback.
    Missing,
    /// Another connection has the branch. Ask later.
    Held,
}

/// The name of a branch, which is safe between quotes in SQL. It prints as `transaction:branch`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BranchId {
    transaction: String,
    branch: String,
}

impl BranchId {
    /// Each part must be 1 to 64 ASCII letters, digits, dots, dashes or underscores, as fits XA.
    pub fn new(transaction: &str, branch: &str) -> Option<Self> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        let fits = |part: &str| (1..=64).contains(&part.len()) && part.bytes().all(is_plain);
        (fits(transaction) && fits(branch))
            .then(|| Self { transaction: transaction.to_owned(), branch: branch.to_owned() })
    }

    /// Reads one as it prints.
    pub fn parse(text: &str) -> Option<Self> {
        text.split_once(':').and_then(|(transaction, branch)| Self::new(transaction, branch))
    }

    /// What all branches of a transaction share.
    pub fn transaction(&self) -> &str {
        &self.transaction
    }

    /// What tells this one from the others.
    pub fn branch(&self) -> &str {
        &self.branch
    }
}

impl fmt::Display for BranchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.transaction, self.branch)
    }
}
