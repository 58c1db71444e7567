//! What is known of one connection's session, from what was sent and what the server answered.

use std::borrow::Cow;
use std::sync::Arc;

use super::checks::Check;
use super::codes::Outdated;
use super::context::{Context, SchemaVersion};
use super::study::{Mark, Study};
use crate::reading::Residue;

/// Moves when any table or type of the database changes, at once if this session has changed it.
const CATALOG_WRITES: &str = "SELECT sum(pg_stat_get_tuples_inserted(t) + \
    pg_stat_get_tuples_updated(t) + pg_stat_get_tuples_deleted(t) + \
    pg_stat_get_xact_tuples_inserted(t) + pg_stat_get_xact_tuples_updated(t) + \
    pg_stat_get_xact_tuples_deleted(t)) FROM unnest('{pg_attribute,pg_type}'::regclass[]) t";

/// A question that travels behind a request, and so costs no round trip.
#[derive(Clone, Debug)]
pub enum FollowUp {
    /// The request may have changed the [`Context`].
    Context,
    /// The request is the last of a loan, in a data source that resets its sessions.
    Check(Arc<Check>),
}

impl FollowUp {
    /// Its SQL, for a simple query.
    pub fn sql(&self) -> &str {
        match self {
            Self::Context => Context::QUESTION,
            Self::Check(check) => &check.sql,
        }
    }
}

/// Says when a connection's prepared statements are of no more use, and when the connection is not.
#[derive(Debug, Default)]
pub struct SessionState {
    /// `None` if the connection caches nothing.
    schema: Option<SchemaVersion>,
    /// The version under which its statements were prepared, unless it has outdated them itself.
    prepared_under: Option<u64>,
    /// The context that it began with.
    home: Option<Context>,
    context: Option<Context>,
    /// The context in which a loan last found it.
    given: Option<Context>,
    /// What the open transaction has done, which its end may undo or publish.
    pending: Study,
    /// SQL that nobody saw may have changed the schema.
    has_run_unseen: bool,
    catalog_writes: Option<String>,
    check: Option<Arc<Check>>,
    /// A borrower has used it since it last passed its check.
    is_unchecked: bool,
    is_spoiled: bool,
}

impl SessionState {
    /// For a new connection. One that caches no statements is given no `schema`.
    pub fn new(schema: Option<SchemaVersion>) -> Self {
        let mut state = Self::default();
        // The other users of a pool may have prepared statements on it at any time.
        (state.prepared_under, state.schema) = (schema.as_ref().map(|_| 0), schema);
        state
    }

    /// Has every loan end with `check`.
    pub fn keep_to(&mut self, check: Check) {
        self.check = Some(Arc::new(check));
    }

    /// Whether a statement may be taken from the cache, and kept in it.
    pub fn caches(&self, study: Study) -> bool {
        self.schema.is_some() && !study.has(Mark::BorrowsColumns)
    }

    /// What the server must be asked before the cache is used for a statement, if anything.
    pub fn question(&self, study: Study) -> Option<String> {
        if self.schema.is_none() || study.has(Mark::IgnoresContext) {
            None
        } else if self.has_run_unseen {
            Some(format!("{}; {CATALOG_WRITES}", Context::QUESTION))
        } else {
            self.context.is_none().then(|| Context::QUESTION.to_owned())
        }
    }

    /// The context, if it is known.
    pub fn context(&self) -> Option<Context> {
        self.context
    }

    /// Takes the answer to a [`question`](Self::question), or the values of [`Context::columns`].
    pub fn learn(&mut self, answer: &[String]) {
        let (settings, writes) = answer.split_at(Context::SETTINGS.len().min(answer.len()));
        if let [writes] = writes {
            self.has_run_unseen = false;
            if self.catalog_writes.replace(writes.clone()).as_ref() != Some(writes) {
                self.note(Mark::ChangesTemporary.into());
            }
        }
        let context = Context::of(settings);
        if self.context.is_some_and(|known| known != context) {
            self.lose_context();
        }
        self.context = Some(context);
        self.home.get_or_insert(context);
        if !self.pending.has(Mark::ShiftsContext) {
            self.given = Some(context);
        }
    }

    /// The context may have changed.
    pub fn lose_context(&mut self) {
        (self.context, self.pending) = (None, self.pending.or(Mark::ShiftsContext));
    }

    /// Forgets a context that this loan has left, on a connection that its pool may reset.
    pub fn leave_to_others(&mut self) {
        self.context.take_if(|context| Some(*context) != self.given);
    }

    /// The same statement as `sql`, in a text that only this context has.
    pub fn cache_key<'a>(&self, sql: &'a str) -> Cow<'a, str> {
        match self.context.filter(|context| Some(*context) != self.home) {
            Some(Context(hash)) => format!("{sql}\n-- context {hash:x}").into(),
            None => sql.into(),
        }
    }

    /// Likewise for a pooler, which lets all its clients share one statement for each text.
    pub fn shared_text(&self, sql: &str) -> String {
        let (context, version) = (self.context.map_or(0, |it| it.0), self.prepared_under);
        format!("{sql}\n-- context {context:x}.{}", version.unwrap_or_default())
    }

    /// Whether the cache must be emptied now.
    pub fn take_outdated(&mut self) -> bool {
        let version = self.schema.as_ref().map(SchemaVersion::get);
        std::mem::replace(&mut self.prepared_under, version) != version
    }

    /// A borrower's SQL is sent, or has been.
    pub fn note(&mut self, study: Study) {
        self.is_unchecked = true;
        self.has_run_unseen |= study.has(Mark::HidesSql);
        self.outdate(study);
        if study.reading.outdates_statements || study.has(Mark::ChangesTemporary) {
            self.pending = self.pending.or(study);
        }
        // It may have set a custom setting whose name the catalog does not have.
        let may_elude = study.reading.residue >= Residue::State || study.has(Mark::HidesSql);
        self.is_spoiled |= may_elude && self.check.as_ref().is_some_and(|it| !it.restores)
            || study.has(Mark::Deallocates)
            || study.reading.effect.spoils_session();
    }

    fn outdate(&mut self, study: Study) {
        if study.has(Mark::ChangesTemporary) || study.has(Mark::Deallocates) {
            self.prepared_under = None;
        }
        if let (Some(schema), true) = (&self.schema, study.reading.outdates_statements) {
            schema.advance();
        }
    }

    /// The server has refused a cached statement.
    pub fn note_outdated(&mut self, how: Outdated) {
        self.prepared_under = None;
        match how {
            Outdated::Changed => {
                self.schema.iter().for_each(SchemaVersion::advance);
                self.lose_context();
            }
            // The client library's own statements may be gone too, and it cannot be told.
            Outdated::Gone => self.spoil(),
        }
    }

    /// What to send behind a statement in a transaction.
    pub fn follow_statement(&self, study: Study) -> Option<FollowUp> {
        (self.schema.is_some() && study.has(Mark::ShiftsContext)).then_some(FollowUp::Context)
    }

    /// What to send behind the last request of a loan: COMMIT, ROLLBACK, or a statement outside a
    /// transaction, which is `study`.
    pub fn follow_loan(&self, study: Study) -> Option<FollowUp> {
        self.owed_check().or_else(|| self.follow_statement(study.or(self.pending)))
    }

    /// The check that the session must pass before another borrower has it.
    pub fn owed_check(&self) -> Option<FollowUp> {
        self.check.as_ref().filter(|_| self.is_unchecked).cloned().map(FollowUp::Check)
    }

    /// Takes the answer to a follow-up, which is `None` if it failed.
    pub fn absorb(&mut self, follow_up: &FollowUp, answer: Option<&[String]>) {
        match (follow_up, answer) {
            (FollowUp::Context, Some(answer)) => {
                // With nothing to compare it to, it may be new, and end with the transaction.
                if self.context.is_none() {
                    self.lose_context();
                }
                self.learn(answer);
            }
            (FollowUp::Context, None) => self.lose_context(),
            (FollowUp::Check(check), Some(answer)) if check.expected == answer => {
                (self.is_unchecked, self.context) = (false, self.home);
            }
            (FollowUp::Check(_), _) => self.spoil(),
        }
    }

    /// The transaction has gone back to a savepoint.
    pub fn note_undo(&mut self) {
        if self.pending.has(Mark::ShiftsContext) {
            self.context = None;
        }
        if self.pending.reading.outdates_statements || self.pending.has(Mark::ChangesTemporary) {
            self.prepared_under = None;
        }
    }

    /// The transaction has ended. Others may have prepared statements while its DDL was unseen.
    pub fn note_end(&mut self) {
        let done = std::mem::take(&mut self.pending);
        self.outdate(done);
    }

    /// The session may differ from the others', so it is not used again.
    pub fn spoil(&mut self) {
        self.is_spoiled = true;
    }

    /// Whether it has failed a check, or has been spoiled in another way.
    pub fn is_spoiled(&self) -> bool {
        self.is_spoiled
    }

    /// Whether another borrower may have the session.
    pub fn is_reusable(&self) -> bool {
        !self.is_spoiled && (self.check.is_none() || !self.is_unchecked)
    }
}

/// A connection that is lost may still have committed.
impl Drop for SessionState {
    fn drop(&mut self) {
        self.note_end();
    }
}
