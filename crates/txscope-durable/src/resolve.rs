//! Finding out what became of a COMMIT whose answer was lost.

use std::time::Duration;

use futures::FutureExt;
use txscope_core::driver::{Command, Damage, Failure, Request, Settings};
use txscope_core::internal::{Committer, Internals, Part};
use txscope_core::{DataSource, Error, ErrorKind};

use crate::ids::AttemptId;
use crate::stopwatch::Stopwatch;
use crate::store::{Catalog, Tables, Verdict, bounded, sweep_if_due};

/// How long the row of a commit is kept, unless a coordinator is told otherwise.
pub(crate) const RETENTION: Duration = Duration::from_secs(600);
/// How long a caller waits for a database that cannot be asked, at most.
const PATIENCE: Duration = Duration::from_secs(15);
const PAUSES: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(500)];

/// The builder's `resolve_commits`.
pub fn resolve_commits(settings: Settings, resolve: bool) -> Settings {
    let committer: Committer = |part, request| commit_recorded(part, request).boxed();
    Internals::commit_through(settings, resolve.then_some(committer))
}

/// Looks for the tables before any transaction can have changed its session. They may be installed
/// later.
pub async fn on_connect(source: &DataSource) -> Result<(), Error> {
    if !Internals(source).resolves_commits() {
        return Ok(());
    }
    let Some(tables) = Tables::find(source).await? else { return Ok(()) };
    // Any other failure may pass, as that of a server which is read-only for now.
    let is_denied = |it: &Error| it.sqlstate() == Some("42501") || it.vendor_code() == Some(1142);
    tables.probe_outcomes().await.err().map(Error::from).filter(is_denied).map_or(Ok(()), Err)
}

/// Gives a COMMIT the `commit_timeout` of its data source.
pub(crate) async fn in_time<T>(
    source: &DataSource,
    commit: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    bounded(source, Internals(source).commit_timeout(), commit).await
}

pub(crate) fn is_in_doubt(failure: &Failure) -> bool {
    failure.damage() == Damage::Connection || failure.error().kind() == ErrorKind::CommitUnknown
}

/// Commits along with a row that can be fenced.
pub(crate) async fn commit_recorded(part: &mut Part, request: &Request) -> Result<(), Failure> {
    let source = &part.source().clone();
    if request.holder().is_some_and(|holder| holder.options().is_read_only()) {
        return in_time(source, part.send(Command::Commit)).await;
    }
    let catalog = in_time(source, Catalog::of(source, part)).await.map_err(|failure| {
        // COMMIT has not been sent.
        let damage = if is_in_doubt(&failure) { Damage::Stale } else { Damage::Transaction };
        Failure::new(failure.into(), damage)
    })?;
    let keep = RETENTION.saturating_add(Internals(source).commit_timeout());
    let attempt = Attempt::new(Tables { source, catalog }, AttemptId::new(), keep);
    let record = attempt.tables.record(attempt.id, keep);
    sweep_if_due(source);
    match in_time(source, async { part.own_sql()?.commit_after(&record).await }).await {
        Err(failure) if is_in_doubt(&failure) => {
            part.discard();
            Box::pin(attempt.resolve(request, failure)).await
        }
        known => known,
    }
}

/// A transaction whose row is about to be written.
#[derive(Clone, Copy)]
pub(crate) struct Attempt<'a> {
    pub(crate) tables: Tables<'a>,
    pub(crate) id: AttemptId,
    /// The row is kept for at least this long after `since`.
    pub(crate) keep: Duration,
    pub(crate) since: Stopwatch,
}

impl<'a> Attempt<'a> {
    fn new(tables: Tables<'a>, id: AttemptId, keep: Duration) -> Self {
        Self { tables, id, keep, since: Stopwatch::start(tables.source) }
    }

    /// Answers for a COMMIT that was `lost`. Its connection must be closing, or the fence would
    /// wait for it.
    pub(crate) async fn resolve(self, request: &Request, lost: Failure) -> Result<(), Failure> {
        let (inside, id) = (Internals(self.tables.source), self.id);
        let mut obstacle = "it did not answer".to_owned();
        let asking = async {
            let [mut pause, longest] = PAUSES;
            loop {
                match self.tables.fence(id, Some(request)).await {
                    Ok(verdict) => return verdict,
                    Err(failure) => obstacle = failure.error().to_string(),
                }
                inside.runtime().sleep(pause).await;
                pause = longest.min(pause * 2);
            }
        };
        let verdict = inside.within(PATIENCE.min(inside.commit_timeout()), asking).await;
        tracing::debug!(target: "txscope", attempt = %id, ?verdict, "resolve a lost commit");
        let age = self.since.read(self.tables.source);
        let why = match verdict {
            Some(Verdict::Committed) => return Ok(()),
            Some(Verdict::Aborted) if age < self.keep / 2 => {
                let message = "COMMIT was not confirmed, and has been found not to have taken \
                               effect; the transaction is rolled back, and may be run again";
                let error = Error::new(ErrorKind::Connection, message).caused_by(lost.into());
                return Err(Failure::new(error.repeatable(), Damage::Transaction));
            }
            Some(Verdict::Aborted) => "is so old that its row may have been deleted".to_owned(),
            None => format!("could not be looked up ({obstacle})"),
        };
        let error = Error::new(ErrorKind::CommitUnknown, format!("attempt {id} {why}"));
        Err(Failure::new(error.caused_by(lost.into()), Damage::Connection))
    }
}
