//! Finding out what a user's statement did, from what the server reports.

use std::time::Instant;

use txscope_core::driver::{Damage, Failure, Mode};

use super::answer::{Answer, Ask, WARNINGS};
use super::codes::{self, may_roll_back, unseen_conflict};
use super::counters::{self, Counters};
use super::guard::{Guard, Sight};
use super::rollback::{check_undone, recent_writes, with_warnings};
use super::server::Flavor;
use super::session::{Scrutiny, SessionRecord, Wear};
use super::statements::{Examined, examine};
use super::writes::WriteWatch;
use crate::failures::{client_error, left_open, transaction_ended};
use crate::meaning::Writes;
use crate::reading::Effect;

/// Refused inside a transaction, which it leaves as it was. Outside, a ROLLBACK takes it back.
const PROBE: &str = "SET TRANSACTION READ WRITE";

/// How the status flags showed the end of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// With a warning, as when MariaDB's DO loses a deadlock.
    Warned,
    /// As a COMMIT would.
    Silent,
}

/// What a driver saw as a statement ran.
#[derive(Debug, Default)]
pub struct Trail {
    /// Its error.
    pub failure: Option<Failure>,
    /// The first end of the transaction among its results.
    pub end: Option<End>,
    /// The server said that there were no warnings.
    pub is_quiet: bool,
    /// A KILL QUERY was sent.
    pub was_interrupted: bool,
}

/// Watches one connection's transactions and session.
#[derive(Debug)]
pub struct Monitor {
    /// What is known of the session.
    pub session: SessionRecord,
    /// What is known of the transaction's writes.
    pub writes: WriteWatch,
    guard: Option<Guard>,
    temporary: Temporary,
    /// The session has a temporary table without transactions, which no catalogue need show.
    has_plain_temporary: bool,
    began: Instant,
}

/// Whether this transaction has made or dropped a temporary table.
#[derive(Debug)]
enum Temporary {
    No,
    /// If the counters for that have moved since these.
    Perhaps(Counters),
    Yes,
}

impl Monitor {
    /// Of a session that nothing is known of yet.
    pub fn new(scrutiny: Scrutiny) -> Self {
        let session = SessionRecord::new(scrutiny);
        Self {
            session,
            writes: WriteWatch::default(),
            guard: None,
            temporary: Temporary::No,
            has_plain_temporary: false,
            began: Instant::now(),
        }
    }

    /// Notes that a transaction begins.
    pub fn begin(&mut self) {
        (self.guard, self.temporary, self.began) = (None, Temporary::No, Instant::now());
        self.writes = WriteWatch::default();
    }

    /// Reads `sql` in the session's own mode.
    pub async fn examine(
        &mut self,
        connection: &mut impl Ask,
        sql: &[u8],
    ) -> Result<Examined, Failure> {
        self.session.refresh(connection).await?;
        self.examine_as_known(sql)
    }

    /// Likewise, without asking for the mode, for a text that every mode reads alike.
    pub fn examine_as_known(&self, sql: &[u8]) -> Result<Examined, Failure> {
        let settings = self.session.settings();
        // The command takes a byte.
        self.check_size(sql.len() + 1)?;
        Ok(examine(sql, settings.version, settings.syntax))
    }

    /// Refuses a request that the server would answer by hanging up.
    pub fn check_size(&self, bytes: usize) -> Result<(), Failure> {
        let exceeded = self.session.settings().max_packet.filter(|limit| bytes >= *limit);
        exceeded.map_or(Ok(()), |limit| Err(codes::oversized(limit)))
    }

    /// Whether `statement`, in a transaction, needs a [guard](Self::arm), and of which kind.
    pub fn guard_for(&self, connection: &impl Ask, statement: &Examined) -> Option<Sight> {
        let effect = statement.reading.effect;
        let is_needed = match connection.is_in_transaction() {
            _ if effect == Effect::Opaque => true,
            // The flags would show its end.
            Some(true) => false,
            Some(false) => effect == Effect::Script && statement.muffles_errors,
            None => effect == Effect::Script || statement.muffles_errors,
        };
        is_needed.then_some(if statement.names_autocommit { Sight::Blind } else { Sight::Clear })
    }

    /// The SQL that comes before code that might end the transaction unseen.
    pub fn guard_sql() -> String {
        Guard::sql()
    }

    /// Begins to watch such code, once [`guard_sql`](Self::guard_sql) has been sent.
    pub fn arm(&mut self, sight: Sight) {
        if matches!(self.temporary, Temporary::No) {
            self.temporary = Temporary::Perhaps(self.session.counters());
        }
        self.writes = WriteWatch::default();
        self.guard = Some(Guard::new(&self.session, sight));
    }

    /// Stops watching, since the code was not sent after all.
    pub fn disarm(&mut self) {
        self.guard = None;
    }

    /// Notes that code which cannot be seen has had the connection.
    pub fn lose_sight(&mut self) {
        self.session.lose_sight();
        self.miss_text();
    }

    /// Notes a statement whose text cannot be read.
    pub fn miss_text(&mut self) {
        self.session.miss_text();
        self.guard.iter_mut().for_each(|guard| guard.sight = Sight::Blind);
    }

    /// Comes before a statement of the handle, once its transaction has begun on the server.
    pub async fn before(
        &mut self,
        connection: &mut impl Ask,
        statement: &Examined,
    ) -> Result<(), Failure> {
        self.writes.note((&mut self.session, connection), statement).await
    }

    /// Whether the transaction may have written.
    pub async fn has_written(&mut self, connection: &mut impl Ask) -> Result<bool, Failure> {
        self.writes.has_written(&mut self.session, connection).await
    }

    /// Notes a statement as it is sent.
    pub fn note(&mut self, statement: &Examined) {
        self.session.note(statement);
        self.has_plain_temporary |= statement.makes_plain_temporary;
        if statement.changes_temporary {
            self.temporary = Temporary::Yes;
        }
    }

    /// Notes an error of the watched code, and any writes that `warnings` say it left.
    pub fn note_failure(&mut self, failure: Failure, warnings: &Answer) {
        if let Some(guard) = &mut self.guard {
            guard.note(with_warnings(failure, warnings));
        }
    }

    /// Says what a statement did. It asks the server wherever `trail` leaves that open.
    pub async fn judge(
        &mut self,
        connection: &mut impl Ask,
        statement: &Examined,
        mode: Mode,
        mut trail: Trail,
    ) -> Result<(), Failure> {
        if let Some(failure) = trail.failure.take() {
            trail.failure = Some(self.confirm_loss(connection, failure, mode).await?);
        } else if trail.was_interrupted && statement.only_waits {
            trail.failure = Some(client_error("the statement was cut short"));
        }
        let may_hide_error = statement.muffles_errors && !trail.is_quiet && trail.failure.is_none();
        let hidden = |warnings: &Answer| warnings.shown_error(Writes::Refused);
        if let Some(mut guard) = self.guard.take() {
            trail.failure.into_iter().for_each(|failure| guard.note(failure));
            let warnings = Box::pin(guard.verify(&mut self.session, connection)).await?;
            return hidden(&warnings).filter(|_| may_hide_error).map_or(Ok(()), Err);
        }
        if may_hide_error {
            trail.failure = hidden(&self.warnings(connection).await?);
        }
        match (mode, trail.end, trail.failure) {
            (Mode::Autocommit, _, failure) => self.leave(connection, statement, failure).await,
            (_, None, None) => Ok(()),
            (_, None, Some(failure)) => Err(Box::pin(self.assess(connection, failure)).await),
            (_, Some(End::Silent), _) => Err(transaction_ended()),
            (_, Some(End::Warned), failure) => {
                let warnings = self.warnings(connection).await?;
                let cause = failure.or(hidden(&warnings)).filter(may_roll_back);
                // Only a script's last statement still has its warnings.
                let cause = cause.or(statement.muffles_errors.then(unseen_conflict));
                let failure = cause.unwrap_or_else(transaction_ended).at_least(Damage::Transaction);
                Err(with_warnings(failure, &warnings))
            }
        }
    }

    /// Says what the user did with a lent connection.
    pub async fn reclaim(&mut self, connection: &mut impl Ask) -> Result<(), Failure> {
        match self.guard.take() {
            Some(guard) => guard.verify(&mut self.session, connection).await.map(drop),
            None => self.check_closed(connection).await,
        }
    }

    /// Fails if the answer to [`SessionRecord::rollback`] says that writes were left.
    pub fn check_undone(answer: &Answer) -> Result<(), Failure> {
        check_undone(answer)
    }

    /// Likewise for the warnings of a rollback to a savepoint. There MariaDB also warns of a
    /// temporary table that was made or dropped, in the same words.
    pub async fn check_undone_to_savepoint(
        &mut self,
        connection: &mut impl Ask,
        warnings: &Answer,
    ) -> Result<(), Failure> {
        let Err(partial) = check_undone(warnings) else { return Ok(()) };
        let is_ambiguous = match &self.temporary {
            _ if self.session.settings().version.flavor != Flavor::MariaDb => false,
            _ if self.has_plain_temporary => false,
            Temporary::No => false,
            Temporary::Yes => true,
            Temporary::Perhaps(before) => {
                self.session.send(connection, counters::QUERY).await;
                self.session.counters().since(before).has_any(counters::TEMPORARY)
            }
        };
        if is_ambiguous {
            let written = self.session.send(connection, &recent_writes(self.began.elapsed())).await;
            if written.failure.is_none() && written.rows.is_empty() {
                return Ok(());
            }
        }
        Err(partial)
    }

    async fn warnings(&mut self, connection: &mut impl Ask) -> Result<Answer, Failure> {
        let answer = Box::pin(self.session.send(connection, WARNINGS)).await;
        answer.check().map_err(|failure| failure.at_least(Damage::Connection))
    }

    /// Fails unless the connection is still of use. An error's number does not tell: SIGNAL and
    /// remote tables raise the same ones.
    async fn confirm_loss(
        &mut self,
        connection: &mut impl Ask,
        failure: Failure,
        mode: Mode,
    ) -> Result<Failure, Failure> {
        if codes::is_unread(&failure) {
            self.session.spoil();
            let lost =
                if mode == Mode::Autocommit { Damage::Statement } else { Damage::Connection };
            return Err(Failure::new(failure.into(), lost));
        }
        match (failure.damage(), failure.error().vendor_code()) {
            (Damage::Connection, Some(_)) if self.warnings(connection).await.is_ok() => {
                Ok(codes::survived(failure))
            }
            (damage, _) if damage >= Damage::Stale => Err(failure),
            _ => Ok(failure),
        }
    }

    /// Asks how much of the transaction an error took. That depends on version and settings.
    async fn assess(&mut self, connection: &mut impl Ask, failure: Failure) -> Failure {
        let had_begun = connection.is_in_transaction();
        if had_begun == Some(false) && !may_roll_back(&failure) {
            return failure;
        }
        let sql =
            if had_begun.is_some() { WARNINGS.into() } else { format!("{WARNINGS}; {PROBE}") };
        let answer = self.session.send(connection, &sql).await;
        let is_gone = match &answer.failure {
            Some(refusal) if codes::is_inside_transaction(refusal) => false,
            Some(_) => return failure.at_least(Damage::Connection),
            None => had_begun != Some(false) && connection.is_in_transaction() != Some(true),
        };
        with_warnings(
            if is_gone { failure.at_least(Damage::Transaction) } else { failure },
            &answer,
        )
    }

    /// Ends a statement outside a transaction.
    async fn leave(
        &mut self,
        connection: &mut impl Ask,
        statement: &Examined,
        failure: Option<Failure>,
    ) -> Result<(), Failure> {
        let is_opaque = statement.reading.effect >= Effect::Opaque;
        // After an error there are no flags.
        let flag = connection.is_in_transaction().filter(|_| failure.is_none());
        let may_be_open = flag.unwrap_or(is_opaque);
        let is_worth_a_look =
            self.session.wear() != Wear::Spoiled && (is_opaque || self.session.must_be_audited());
        let checked = match flag {
            Some(true) => Err(left_open()),
            _ if may_be_open || is_worth_a_look => Box::pin(self.check_closed(connection)).await,
            _ => Ok(()),
        };
        failure.map_or(if may_be_open { checked } else { Ok(()) }, Err)
    }

    /// Fails if code that ran outside a transaction has left one open, and looks at the session.
    async fn check_closed(&mut self, connection: &mut impl Ask) -> Result<(), Failure> {
        let audit = self.session.audit();
        // The ROLLBACK also takes back a SET TRANSACTION of the user's.
        let sql = format!("DO 0; {PROBE}; ROLLBACK AND NO CHAIN NO RELEASE; {audit}");
        let (answer, _) = self.session.send_after_user(connection, &sql).await;
        let is_in_step = answer.labelled("settings").next().is_some();
        if answer.failure.is_some() || !is_in_step || !self.session.settings().autocommits {
            self.session.spoil();
        }
        match answer.failure {
            Some(refusal) if codes::is_inside_transaction(&refusal) => Err(left_open()),
            Some(failure) if !is_in_step => Err(failure.at_least(Damage::Connection)),
            _ => Ok(()),
        }
    }
}
