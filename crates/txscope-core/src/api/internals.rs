//! What txscope's other crates need of a data source, and users do not.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use super::settings::Settings;
use crate::driver::{Driver, Options, Request, Runtime, Value};
use crate::io::{BeginHook, Committer, Compound, DataSource, View};
use crate::model::{Error, Isolation};
use crate::scope::TxStatus;

/// A data source, seen from inside.
#[derive(Clone, Copy, Debug)]
pub struct Internals<'a>(pub &'a DataSource);

impl<'a> Internals<'a> {
    /// Its `db.system.name`.
    pub fn system(self) -> &'static str {
        self.0.0.description.system
    }

    /// The data sources that it coordinates, its home first.
    pub fn members(self) -> &'a [DataSource] {
        &self.0.0.members
    }

    /// See [`Driver::accept`].
    pub fn accept(self, options: Options) -> Result<Isolation, Error> {
        self.0.0.driver.accept(options)
    }

    /// See [`Settings::commit_timeout`].
    pub fn commit_timeout(self) -> Duration {
        self.0.settings().commit_timeout
    }

    /// See [`Settings::cleanup_timeout`].
    pub fn cleanup_timeout(self) -> Duration {
        self.0.settings().cleanup_timeout
    }

    /// Whether it has a [`Committer`].
    pub fn resolves_commits(self) -> bool {
        self.0.0.committer.is_some()
    }

    /// Whether `close` has been called.
    pub fn is_closing(self) -> bool {
        self.0.0.work.is_closing()
    }

    /// Counts a statement that was refused unsent, of which `abort_on_error` must hear.
    pub fn refuse(TxStatus(scope): &TxStatus, error: &Error) {
        scope.refuse(error);
    }

    /// Its clock and executor.
    pub fn runtime(self) -> &'a dyn Runtime {
        self.0.runtime()
    }

    /// Gives `future` at most `limit`. The output is `None` if time ran out.
    pub async fn within<F: Future>(self, limit: Duration, future: F) -> Option<F::Output> {
        self.0.runtime().within(limit, future).await
    }

    /// Runs txscope's own SQL as a statement of the current scope.
    pub async fn query(self, sql: String, values: Vec<Value>) -> Result<Vec<Vec<Value>>, Error> {
        (self.0.0.query)(self.0, sql, values).await
    }

    /// Its one value of another crate's. `None` if that is of another type.
    pub fn notes<T: Any + Default + Send + Sync>(self) -> Option<&'a T> {
        self.0.0.notes.get_or_init(|| Box::new(T::default())).downcast_ref()
    }

    /// What a coordinator is to ask of each member.
    pub fn member_requests(request: &Request) -> &[Request] {
        &request.members
    }

    /// Has `committer` do each commit.
    pub fn commit_through(settings: Settings, committer: Option<Committer>) -> Settings {
        Settings { committer: committer.map(|it| Arc::new(it) as _), ..settings }
    }

    /// The settings of a coordinator with the driver `D`, over this home and `others`. They are the
    /// home's, with the begin hooks of all.
    pub fn coordinating<D: Driver<Connection: Compound>>(
        self,
        others: &[DataSource],
        default_timeout: Duration,
    ) -> Settings {
        let members: Vec<_> = [self.0].into_iter().chain(others).cloned().collect();
        let mut engine = self.0.settings().clone();
        engine.abort_on_error = members.iter().any(|it| it.settings().abort_on_error);
        engine.default_timeout.get_or_insert(default_timeout);
        // A branch may be tried on two connections, and the coordinator keeps that time itself.
        let longest = members.iter().map(|it| it.settings().cleanup_timeout).max();
        engine.cleanup_timeout = longest.unwrap_or_default().saturating_mul(3);
        let mut begin_hooks = Vec::<BeginHook>::new();
        for member in &members {
            for hook in member.0.begin_hooks.iter().cloned() {
                let member = member.clone();
                begin_hooks.push(Arc::new(move |_| hook(member.clone())));
            }
        }
        let view: View = |connection| Ok(connection.native::<D>()?);
        let (runtime, view) = (Arc::clone(&self.0.0.runtime), Some(Arc::new(view) as _));
        Settings { engine, begin_hooks, runtime, members, view, ..Settings::new() }
    }
}
