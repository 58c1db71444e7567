//! Two-phase commit: XA.
//!
//! MariaDB keeps a prepared branch on its connection. If another commits it just as that closes,
//! it is told `OK`, and the branch is neither committed nor listed until the server restarts. So
//! the owner holds a named lock, and others wait until that has been free for a while.

use std::time::Duration;

use txscope_core::driver::{BranchId, Damage, Failure, Finish, Resolution, Runtime};
use txscope_core::{ErrorKind, Isolation};

use super::answer::{Answer, Ask, CLEAR_WARNINGS};
use super::codes::has_code;
use super::ending::Ending;
use super::server::Flavor;
use super::session::{Branch, SessionRecord, xid};
use crate::dialect::isolation_clause;
use crate::failures::{cannot_prepare, explained, on_replica};

/// How long a closing connection is given to let go of its branch, once its lock is free.
const LETTING_GO: Duration = Duration::from_millis(100);
const NO_SUCH_BRANCH: &[i64] = &[1397];
/// The branch has been rolled back: for no stated reason, for a timeout, or for a deadlock.
const ROLLED_BACK: &[i64] = &[1402, 1613, 1614];

impl SessionRecord {
    fn is_mariadb(&self) -> bool {
        self.settings().version.flavor == Flavor::MariaDb
    }

    /// Fails if the server could not keep a prepared branch.
    pub async fn check_xa(&mut self, connection: &mut impl Ask) -> Result<(), Failure> {
        let sql = "SHOW VARIABLES LIKE 'wsrep_on'";
        let [_, wsrep] = self.send(connection, sql).await.check()?.first();
        let oldest = if self.is_mariadb() { 100_502 } else { 50_707 };
        let refusal = match self.settings().version.number {
            _ if wsrep == "ON" => "Galera has no XA transactions",
            number if number < oldest => {
                "this server rolls a prepared transaction back when its connection closes; use \
                 MariaDB 10.5.2, MySQL 5.7.7 or later"
            }
            _ => return Ok(()),
        };
        Err(cannot_prepare(ErrorKind::Unsupported, refusal))
    }

    /// The SQL that begins a branch at `level`, which is left to the session if it is `Default`.
    pub fn begin_branch(&mut self, id: &BranchId, level: Isolation) -> String {
        self.branch = Some(Branch::Active(id.clone()));
        match isolation_clause(level) {
            clause if clause.is_empty() => format!("XA START {}", xid(id)),
            clause => format!("SET TRANSACTION{clause}; XA START {}", xid(id)),
        }
    }

    /// Runs the statements `before`, and prepares the branch.
    pub async fn prepare(
        &mut self,
        connection: &mut impl Ask,
        id: &BranchId,
        before: &[&str],
    ) -> Result<(), Failure> {
        let lock = self.is_mariadb().then(|| format!("DO GET_LOCK('{id}', 0)"));
        let verbs = ["END", "PREPARE"].map(|verb| format!("XA {verb} {}", xid(id)));
        let own = lock.iter().chain(&verbs).map(String::as_str);
        let ending = Ending::keeping(&Vec::from_iter(before.iter().copied().chain(own)), "");
        let prepared = ending.check(&mut self.send(connection, &ending.sql).await);
        match prepared {
            Ok(()) => self.branch = Some(Branch::Prepared),
            Err(_) if lock.is_some() => self.spoil(),
            Err(_) => {}
        }
        prepared
    }

    /// Must come before [`rollback`](Self::rollback). A branch that the server has given up refuses
    /// it, and can be rolled back all the same.
    pub async fn leave_branch(&mut self, connection: &mut impl Ask) -> Result<(), Failure> {
        let Some(Branch::Active(id)) = &self.branch else { return Ok(()) };
        let sql = format!("{CLEAR_WARNINGS}; XA END {}", xid(id));
        let failure = self.send(connection, &sql).await.failure;
        failure.filter(|it| it.damage() >= Damage::Stale).map_or(Ok(()), Err)
    }

    /// The SQL that ends a branch which this session has prepared, if it has.
    pub fn finish_own(&self, id: &BranchId, how: Resolution) -> Option<Ending> {
        let unlock =
            if self.is_mariadb() { format!("; DO RELEASE_LOCK('{id}')") } else { "".into() };
        let ending = || Ending::undoing(&[&finish(id, how)], &(unlock + &self.survey()));
        matches!(self.branch, Some(Branch::Prepared)).then(ending)
    }

    /// Ends another session's branch. This one must have `autocommit` on.
    pub async fn finish_other(
        &mut self,
        connection: &mut impl Ask,
        (id, how): (&BranchId, Resolution),
        runtime: &dyn Runtime,
    ) -> Result<Finish, Failure> {
        if self.is_mariadb() {
            let sql = format!("SELECT IS_FREE_LOCK('{id}')");
            if self.send(connection, &sql).await.check()?.first() != ["1"] {
                return Ok(Finish::Held);
            }
            runtime.sleep(LETTING_GO).await;
        }
        match finished(self.send(connection, &finish(id, how)).await.check(), how)? {
            Finish::Missing if self.list(connection).await?.contains(id) => Ok(Finish::Held),
            finish => Ok(finish),
        }
    }

    /// The prepared branches of the whole server.
    pub async fn list(&mut self, connection: &mut impl Ask) -> Result<Vec<BranchId>, Failure> {
        let answer = self.send(connection, "SELECT 'read_only', @@read_only; XA RECOVER").await;
        let answer = answer.check().map_err(|failure| match has_code(&failure, &[1227, 1401]) {
            true => explained(failure, ErrorKind::Config, "grant this user XA_RECOVER_ADMIN"),
            false => failure,
        })?;
        if answer.labelled("read_only").any(|it| it != ["0"] && it != ["OFF"]) {
            return Err(on_replica());
        }
        let id = |row: &[String]| {
            let [length, _, text] = row else { return None };
            let (transaction, branch) = text.split_at_checked(length.parse().ok()?)?;
            BranchId::new(transaction, branch)
        };
        // The format that a name has unless it gives another.
        Ok(answer.labelled("1").filter_map(id).collect())
    }
}

fn finish(id: &BranchId, how: Resolution) -> String {
    match how {
        Resolution::Commit => format!("XA COMMIT {}", xid(id)),
        Resolution::Rollback => format!("XA ROLLBACK {}", xid(id)),
    }
}

/// Reads the answer to XA COMMIT or XA ROLLBACK.
pub fn finished(answer: Result<Answer, Failure>, how: Resolution) -> Result<Finish, Failure> {
    match answer {
        Ok(_) => Ok(Finish::Done),
        Err(it) if has_code(&it, NO_SUCH_BRANCH) => Ok(Finish::Missing),
        Err(it) if how == Resolution::Rollback && has_code(&it, ROLLED_BACK) => Ok(Finish::Done),
        Err(failure) => Err(failure),
    }
}
