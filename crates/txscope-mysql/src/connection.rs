//! Transactions on one connection.
//!
//! A transaction always runs with `autocommit=0`. It then needs no START TRANSACTION, and if the
//! server ends it, as after a deadlock, nothing that follows commits by itself.

use std::fmt;
use std::sync::Arc;

use mysql_async::Conn;
use txscope_core::Isolation;
use txscope_core::driver::{BranchId, Damage, Failure, Mode, Options, Position};
use txscope_dialect::mysql::{Answer, Ending, Examined, Flavor, Monitor, Scrutiny, Sight, Wear};
use txscope_dialect::{Dialect, client_error};
use txscope_pool::background::Background;
use txscope_pool::{Limits, SessionPolicy};

use crate::autocommit::Bet;
use crate::cache::Cache;
use crate::channel::Channel;
use crate::gtid::{self, Reach};
use crate::kill::Killer;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cluster {
    None,
    Galera,
    /// Without a binary log, two rollbacks in a row to savepoints from before InnoDB joined the
    /// transaction corrupt its write set, and every other node leaves the cluster. Taking a
    /// snapshot makes InnoDB join.
    GaleraWithoutLog,
}

/// One connection.
pub struct MySqlConnection {
    pub(crate) channel: Channel,
    pub(crate) monitor: Monitor,
    pub(crate) cache: Cache,
    pub(crate) canceller: Arc<Killer>,
    pub(crate) cluster: Cluster,
    /// Whether the server, and any proxy before it, takes the bulk command.
    pub(crate) has_bulk: bool,
    pub(crate) policy: SessionPolicy,
    pub(crate) background: Background,
    /// The level that its borrower's transaction is promised.
    pub(crate) level: Isolation,
    /// Commands that go, as one query, ahead of the next statement.
    deferred: Vec<String>,
    /// This transaction has had a START TRANSACTION, sent or deferred.
    is_started: bool,
    bet: Bet,
}

impl MySqlConnection {
    pub(crate) fn new(conn: Conn, canceller: Killer, limits: &Limits) -> Self {
        let capacity = conn.opts().stmt_cache_size();
        Self {
            channel: Channel::new(conn),
            monitor: Monitor::new(Scrutiny::Promises),
            cache: Cache::new(capacity),
            canceller: Arc::new(canceller),
            cluster: Cluster::None,
            has_bulk: false,
            policy: limits.sessions.clone(),
            background: limits.background,
            level: Isolation::Default,
            deferred: Vec::new(),
            is_started: false,
            bet: Bet::default(),
        }
    }

    pub(crate) fn is_clean(&self) -> bool {
        self.monitor.session.wear() != Wear::Spoiled
            && !self.channel.conn.is_disconnected()
            && !self.channel.has_transaction()
            && !self.monitor.session.is_in_branch()
    }

    pub(crate) fn is_changed(&self) -> bool {
        self.monitor.session.wear() == Wear::Changed
    }

    pub(crate) fn flavor(&self) -> Flavor {
        self.monitor.session.settings().version.flavor
    }

    /// Takes the session as it is now for the one that every borrower should get.
    pub(crate) async fn settle(&mut self) -> Result<(), Failure> {
        self.monitor = Monitor::new(Scrutiny::new(self.policy.resets()));
        self.send(&self.monitor.session.baseline()).await.map(drop)
    }

    /// Runs the driver's own statements.
    pub(crate) async fn send(&mut self, sql: &str) -> Result<Answer, Failure> {
        self.monitor.session.send(&mut self.channel, sql).await.check()
    }

    /// Runs one of the driver's own queries. A missing row reads as empty.
    pub(crate) async fn ask<const N: usize>(&mut self, sql: &str) -> Result<[String; N], Failure> {
        self.send(sql).await.map(Answer::first)
    }

    /// Reads a user's SQL in the session's mode, and leaves no statement that another has prepared.
    pub(crate) async fn examine(&mut self, sql: &[u8]) -> Result<Examined, Failure> {
        let statement = self.monitor.examine(&mut self.channel, sql).await?;
        let context = self.monitor.session.context();
        if !self.cache.is_for(context) {
            let renewed = Box::pin(self.cache.renew(&mut self.channel.conn, context)).await;
            renewed.map_err(|error| self.channel.classify(error))?;
        }
        Ok(statement)
    }

    pub(crate) fn begin(&mut self, options: Options, branch: Option<&BranchId>) {
        self.monitor.begin();
        if self.channel.autocommits() {
            self.defer("SET autocommit=0".to_owned());
        }
        self.is_started = false;
        // Naming the level costs a round trip, so the session's own is used if it is known to fit.
        let session = &self.monitor.session;
        let fits = options.isolation() == Isolation::Default
            && session.settings().isolation == self.level
            && !session.is_doubtful();
        let level = if fits { Isolation::Default } else { self.level };
        if let Some(id) = branch {
            let sql = self.monitor.session.begin_branch(id, level);
            self.defer(sql);
            self.is_started = true;
        } else if !fits || options.is_read_only() {
            self.start(options, level);
        }
    }

    fn start(&mut self, options: Options, level: Isolation) {
        let mut sql = Dialect::MySql.begin(options, level);
        if self.cluster == Cluster::GaleraWithoutLog && !options.is_read_only() {
            sql.push_str(" WITH CONSISTENT SNAPSHOT");
        }
        self.defer(sql);
        self.is_started = true;
    }

    /// Defers SQL that begins with a SAVEPOINT.
    pub(crate) fn savepoint(&mut self, sql: String) {
        let has_begun = self.is_started || self.channel.has_transaction();
        if self.cluster == Cluster::GaleraWithoutLog && !has_begun {
            self.start(Options::default(), Isolation::Default);
        }
        self.defer(sql);
    }

    fn defer(&mut self, command: String) {
        self.deferred.push(command);
    }

    /// Sends what must come before a user's code, and watches that if a `guard` is given.
    pub(crate) async fn prepare(
        &mut self,
        mode: Mode,
        guard: Option<Sight>,
    ) -> Result<(), Failure> {
        if mode == Mode::Autocommit {
            self.bet.before_statement();
            if !self.channel.autocommits() {
                self.defer("SET autocommit=1".to_owned());
            }
        }
        if guard.is_some() {
            self.savepoint(Monitor::guard_sql());
        }
        self.flush().await?;
        guard.into_iter().for_each(|sight| self.monitor.arm(sight));
        Ok(())
    }

    pub(crate) async fn flush(&mut self) -> Result<(), Failure> {
        if self.deferred.is_empty() {
            return Ok(());
        }
        let sql = std::mem::take(&mut self.deferred).join(";");
        self.send(&sql).await.map(drop).map_err(|failure| {
            // Part of it may have run, such as a SET TRANSACTION that the next one would inherit.
            self.monitor.session.spoil();
            self.stale_if_untried(failure).at_least(Damage::Transaction)
        })
    }

    pub(crate) fn stale_if_untried(&self, failure: Failure) -> Failure {
        match failure.damage() {
            Damage::Connection if self.channel.is_untried => {
                Failure::new(failure.into(), Damage::Stale)
            }
            _ => failure,
        }
    }

    pub(crate) async fn end(&mut self, mut ending: Ending) -> Result<Answer, Failure> {
        self.deferred.clear();
        if self.channel.is_untried {
            return Ok(Answer::default());
        }
        if !self.bet.after_transaction() {
            ending.sql.push_str("; SET autocommit=1");
        }
        self.monitor.session.end(&mut self.channel, &ending).await
    }

    /// Commits behind the statements `before`.
    pub(crate) async fn commit(&mut self, before: &[&str]) -> Result<(), Failure> {
        if self.monitor.session.is_in_branch() {
            // COMMIT has not been sent.
            self.flush().await.map_err(|it| Failure::new(it.into(), Damage::Stale))?;
        }
        self.end(self.monitor.session.commit(before)).await.map(drop)
    }

    pub(crate) async fn rollback(&mut self) -> Result<(), Failure> {
        if self.monitor.session.is_in_branch() {
            self.flush().await?;
            self.monitor.session.leave_branch(&mut self.channel).await?;
        }
        Monitor::check_undone(&self.end(self.monitor.session.rollback()).await?)
    }

    pub(crate) async fn rollback_to(&mut self, sql: String) -> Result<(), Failure> {
        self.defer(sql);
        self.flush().await?;
        if self.channel.conn.get_warnings() == 0 {
            return Ok(());
        }
        let warnings = self.send("SHOW WARNINGS").await?;
        self.monitor.check_undone_to_savepoint(&mut self.channel, &warnings).await
    }

    /// A server that has stopped numbering its transactions still shows its last position.
    pub(crate) async fn position(&mut self, reach: Reach) -> Result<Position, Failure> {
        let [text] = self
            .ask(match (self.flavor(), reach) {
                (Flavor::MariaDb, Reach::Written) => "SELECT IF(@@log_bin, @@gtid_binlog_pos, '')",
                (Flavor::MariaDb, Reach::Replayed) => "SELECT @@gtid_slave_pos",
                (Flavor::MySql, _) => "SELECT IF(@@gtid_mode = 'ON', @@global.gtid_executed, '')",
            })
            .await?;
        gtid::parse(&text, reach).ok_or_else(|| client_error("the server has no GTID position"))
    }
}

impl fmt::Debug for MySqlConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let id = self.channel.conn.id();
        f.debug_struct("MySqlConnection").field("id", &id).finish_non_exhaustive()
    }
}
