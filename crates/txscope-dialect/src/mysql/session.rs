//! What is known of one session, and how far it has come from what its pool gave.

use txscope_core::driver::{BranchId, Damage, Failure};

use super::answer::{Answer, Ask, CLEAR_WARNINGS, WARNINGS};
use super::counters::{self, Counters};
use super::ending::Ending;
use super::settings::{self, Settings};
use super::statements::Examined;
use crate::reading::{Effect, Residue};

const RELEASE_LOCKS: &str = "SELECT 'locks', RELEASE_ALL_LOCKS()";

/// Which changes to a session must be found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scrutiny {
    /// Those that would break what the next borrower's transaction is promised.
    Promises,
    /// All, since the session is to be restored.
    Everything,
}

impl Scrutiny {
    /// For a data source that does or does not reset its sessions.
    pub fn new(resets: bool) -> Self {
        if resets { Self::Everything } else { Self::Promises }
    }
}

/// How a session differs from what its pool gave, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wear {
    /// Not at all.
    None,
    /// It has state of a borrower's.
    Changed,
    /// It would harm the next borrower, or its state is unknown. It must be closed.
    Spoiled,
}

/// The one record of a session. All of the driver's own SQL goes through [`send`](Self::send).
#[derive(Debug)]
pub struct SessionRecord {
    scrutiny: Scrutiny,
    wear: Wear,
    /// The first settings that were read.
    home: Option<Settings>,
    settings: Settings,
    /// Counts the changes of context. A prepared statement is good for one.
    context: u64,
    /// A statement has changed the settings since they were read.
    is_stale: bool,
    /// A stored function has run since then, and might have.
    is_doubtful: bool,
    /// Since the counters were read, the user has sent SQL that was not seen.
    is_unseen: bool,
    counters: Option<Counters>,
    /// The driver's own SET statements since the counters were read.
    own_sets: u64,
    pub(super) branch: Option<Branch>,
}

impl SessionRecord {
    /// Of a session that has yet to be [surveyed](Self::baseline).
    pub fn new(scrutiny: Scrutiny) -> Self {
        Self {
            scrutiny,
            wear: Wear::None,
            home: None,
            settings: Settings::default(),
            context: 0,
            is_stale: true,
            is_doubtful: false,
            is_unseen: false,
            counters: None,
            own_sets: 0,
            branch: None,
        }
    }

    /// The SQL that a new record must be sent first, to learn what the pool gave.
    pub fn baseline(&self) -> String {
        match self.scrutiny {
            Scrutiny::Promises => settings::QUERY.to_owned(),
            Scrutiny::Everything => format!("{}; {}", settings::QUERY, counters::QUERY),
        }
    }

    /// The settings as they were last read.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// A number that changes whenever the prepared statements must go.
    pub fn context(&self) -> u64 {
        self.context
    }

    /// How far it has come.
    pub fn wear(&self) -> Wear {
        self.wear
    }

    /// Whether the isolation level that was last read may no longer hold.
    pub fn is_doubtful(&self) -> bool {
        self.is_doubtful
    }

    /// Keeps the connection from being used again.
    pub fn spoil(&mut self) {
        self.wear = Wear::Spoiled;
    }

    /// Notes that code which cannot be seen has had the connection.
    pub(super) fn lose_sight(&mut self) {
        self.is_stale = true;
    }

    /// Notes that a statement has run whose text was not read.
    pub(super) fn miss_text(&mut self) {
        (self.is_doubtful, self.is_unseen) = (true, true);
    }

    /// Notes what the text of a statement says, as it is sent.
    pub fn note(&mut self, statement: &Examined) {
        self.is_stale |= statement.reading.outdates_statements;
        self.is_doubtful |= statement.calls_routine || statement.reading.effect == Effect::Opaque;
        if statement.reading.effect.spoils_session() {
            self.spoil();
        } else if statement.reading.residue != Residue::None {
            self.wear = self.wear.max(Wear::Changed);
        }
    }

    /// Reads the settings again, if they have changed.
    pub async fn refresh(&mut self, connection: &mut impl Ask) -> Result<(), Failure> {
        if self.is_stale {
            Box::pin(self.send(connection, settings::QUERY)).await.check()?;
        }
        Ok(())
    }

    /// Runs the driver's own SQL, and learns from any settings and counters in its answer.
    pub async fn send(&mut self, connection: &mut impl Ask, sql: &str) -> Answer {
        let answer = connection.ask(sql).await;
        let sets =
            |sql: &str| sql.split(';').filter(|it| it.trim_start().starts_with("SET ")).count();
        // To set up the search takes longer than all the rest of a COMMIT.
        let halves = (sql.len() >= counters::QUERY.len()).then(|| sql.split_once(counters::QUERY));
        let (before, after) = halves.flatten().unwrap_or((sql, ""));
        self.own_sets += sets(before) as u64;
        if let Some(settings) = Settings::read(&answer) {
            self.take_settings(settings);
        }
        if let Some(counters) = Counters::read(&answer) {
            self.take_counters(counters);
        } else if self.scrutiny == Scrutiny::Everything && before.len() < sql.len() {
            self.spoil();
        }
        self.own_sets += sets(after) as u64;
        if answer.labelled("locks").any(|freed| freed != ["0"]) {
            self.wear = self.wear.max(Wear::Changed);
        }
        answer
    }

    /// Like [`send`](Self::send), for SQL that begins with a statement that cannot fail. An error
    /// that comes first was waiting in rows that the user never read, and is returned apart.
    pub(super) async fn send_after_user(
        &mut self,
        connection: &mut impl Ask,
        sql: &str,
    ) -> (Answer, Option<Failure>) {
        match self.send(connection, sql).await {
            Answer { completed: 0, failure: Some(unread), .. }
                if unread.damage() < Damage::Stale =>
            {
                (self.send(connection, sql).await, Some(unread))
            }
            answer => (answer, None),
        }
    }

    fn take_settings(&mut self, settings: Settings) {
        let is_first = self.home.is_none();
        let home = self.home.get_or_insert_with(|| settings.clone());
        if settings.characteristics != home.characteristics {
            self.wear = Wear::Spoiled;
        } else if settings.context != home.context {
            self.wear = self.wear.max(Wear::Changed);
        }
        self.context += u64::from(!is_first && settings.context != self.settings.context);
        (self.settings, self.is_stale, self.is_doubtful) = (settings, false, false);
    }

    fn take_counters(&mut self, counters: Counters) {
        let own_sets = std::mem::take(&mut self.own_sets);
        let ran = self.counters.as_ref().map(|before| counters.since(before));
        let lingers = |ran: &Counters| {
            ran.count(counters::SET) != own_sets || ran.has_any(counters::LINGERING)
        };
        if ran.as_ref().unwrap_or(&counters).has_any(counters::LOCKING) {
            self.spoil();
        } else if self.scrutiny == Scrutiny::Everything && ran.as_ref().is_some_and(lingers) {
            self.wear = self.wear.max(Wear::Changed);
        }
        // It may have prepared a statement in another context, and then put the old one back.
        let has_set = ran.as_ref().is_some_and(|ran| ran.count(counters::SET) != own_sets);
        let has_moved = has_set || ran.as_ref().unwrap_or(&counters).count(counters::USE) > 0;
        self.context += u64::from(std::mem::take(&mut self.is_unseen) && has_moved);
        self.counters = Some(counters);
    }

    pub(super) fn counters(&self) -> Counters {
        self.counters.clone().unwrap_or_default()
    }

    /// Whether the session must be looked at before it goes back to its pool.
    pub(super) fn must_be_audited(&self) -> bool {
        self.is_doubtful && self.scrutiny == Scrutiny::Everything
    }

    /// The SQL that looks at everything, as a borrower leaves.
    pub(super) fn audit(&self) -> String {
        let survey = format!("{}; {}", settings::QUERY, counters::QUERY);
        match self.scrutiny {
            Scrutiny::Promises => survey,
            Scrutiny::Everything => format!("{survey}; {RELEASE_LOCKS}"),
        }
    }

    /// The SQL that commits behind the statements `before`, and asks what must be asked.
    pub fn commit(&self, before: &[&str]) -> Ending {
        let own = match &self.branch {
            Some(Branch::Active(id)) => {
                vec![format!("XA END {}", xid(id)), format!("XA COMMIT {} ONE PHASE", xid(id))]
            }
            _ => vec![self.verb("COMMIT")],
        };
        let vital = before.iter().copied().chain(own.iter().map(String::as_str));
        Ending::keeping(&Vec::from_iter(vital), &self.survey())
    }

    /// Likewise for a rollback. Its answer is for [`Monitor::check_undone`](super::Monitor::check_undone).
    pub fn rollback(&self) -> Ending {
        let rest = format!("; {WARNINGS}{}", self.survey());
        match &self.branch {
            Some(Branch::Active(id)) => {
                Ending::undoing(&[&format!("XA ROLLBACK {}", xid(id))], &rest)
            }
            _ => Ending::undoing(&[CLEAR_WARNINGS, &self.verb("ROLLBACK")], &rest),
        }
    }

    /// Sends `ending`. It fails unless the transaction has ended.
    pub async fn end(
        &mut self,
        connection: &mut impl Ask,
        ending: &Ending,
    ) -> Result<Answer, Failure> {
        let mut answer = self.send(connection, &ending.sql).await;
        ending.check(&mut answer)?;
        self.branch = None;
        // The transaction has ended, whatever became of the rest.
        if answer.failure.take().is_some() {
            self.spoil();
        }
        Ok(answer)
    }

    /// Whether its transaction is an XA branch.
    pub fn is_in_branch(&self) -> bool {
        self.branch.is_some()
    }

    fn verb(&self, verb: &str) -> String {
        let may_chain = self.is_stale || self.is_doubtful || self.settings.completion.is_some();
        [verb, if may_chain { " AND NO CHAIN NO RELEASE" } else { "" }].concat()
    }

    /// What follows the end of a transaction.
    pub(super) fn survey(&self) -> String {
        match self.scrutiny {
            Scrutiny::Everything => format!("; {}", self.audit()),
            Scrutiny::Promises if self.is_stale || self.is_doubtful => {
                format!("; {}", settings::QUERY)
            }
            Scrutiny::Promises => String::new(),
        }
    }
}

/// An XA branch that a session has begun and not ended.
#[derive(Debug)]
pub(super) enum Branch {
    Active(BranchId),
    Prepared,
}

pub(super) fn xid(id: &BranchId) -> String {
    format!("'{}','{}'", id.transaction(), id.branch())
}
