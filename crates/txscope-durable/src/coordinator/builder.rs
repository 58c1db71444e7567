//! Starting a coordinator.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use txscope_core::driver::{BranchId, Failure, Settings, Source};
use txscope_core::internal::Internals;
use txscope_core::{DataSource, Error, ErrorKind, Listener};

use super::driver::CoordinatorDriver;
use super::handle::Coordinator;
use super::members::{Member, Members};
use crate::resolve::RETENTION;

/// With a database's id and a dot, it fits XA's 64 bytes.
const MAX_NAME: usize = 47;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

type Edit = Box<dyn FnOnce(Settings) -> Settings + Send + Sync>;

/// Sets up a [`Coordinator`]. What is not set here is as on its home.
///
/// ```
/// # use txscope_core::*; use txscope_durable::*; use std::time::Duration;
/// # async fn example(orders: &DataSource, billing: &DataSource) -> Result<(), Error> {
/// let builder = Coordinator::builder("shop", orders).member("billing", billing);
/// let shop = builder.default_timeout(Duration::from_secs(5)).start().await?;
/// # Ok(()) }
/// ```
#[must_use = "call `start` to make the coordinator"]
pub struct CoordinatorBuilder {
    name: String,
    home: DataSource,
    members: Vec<(String, DataSource)>,
    edits: Vec<Edit>,
    resolves_commits: bool,
    recovery_interval: Duration,
    retention: Duration,
}

impl Coordinator {
    /// Starts from the database that keeps the decisions. That one never prepares, so it may be
    /// SQLite. The name is for logs and metrics.
    pub fn builder(name: impl Into<String>, home: &DataSource) -> CoordinatorBuilder {
        CoordinatorBuilder {
            name: name.into(),
            home: home.clone(),
            members: Vec::new(),
            edits: Vec::new(),
            resolves_commits: false,
            recovery_interval: Duration::from_secs(5),
            retention: RETENTION,
        }
    }
}

impl CoordinatorBuilder {
    /// Adds a database that can prepare. Its name, of up to 47 ASCII letters, digits, dots, dashes
    /// and underscores, is for people, and can be changed at any time.
    pub fn member(mut self, name: impl Into<String>, source: &DataSource) -> Self {
        self.members.push((name.into(), source.clone()));
        self
    }

    /// The timeout of a transaction that sets none. The default is the home's, or else 30 seconds.
    /// There is always one, since no server can see a deadlock across two.
    pub fn default_timeout(mut self, timeout: Duration) -> Self {
        self.edits.push(Box::new(move |settings| settings.default_timeout(timeout)));
        self
    }

    /// Adds an observer of its transactions. Those of its databases hear only of connections.
    pub fn listener(mut self, listener: impl Listener) -> Self {
        self.edits.push(Box::new(move |settings| settings.listener(listener)));
        self
    }

    /// Resolves the lost COMMIT of a sole writer too, as if each database had `resolve_commits`.
    /// That of several writers always is.
    pub fn resolve_commits(self, resolves_commits: bool) -> Self {
        Self { resolves_commits, ..self }
    }

    /// The pause between two runs of recovery. The default is 5 seconds.
    pub fn recovery_interval(self, recovery_interval: Duration) -> Self {
        Self { recovery_interval, ..self }
    }

    /// How long a decision is watched once all its branches have committed. It is deleted after twice
    /// that. The default is 10 minutes. Make it longer than a failover takes, and than twice the
    /// `commit_timeout`.
    pub fn retention(self, retention: Duration) -> Self {
        Self { retention, ..self }
    }

    /// Checks each database, finishes the branches that it finds, and keeps recovery running until the coordinator is closed
    /// or dropped.
    ///
    /// # Errors
    ///
    /// Names the database, and the table, setting or privilege that it lacks.
    pub async fn start(self) -> Result<Coordinator, Error> {
        self.check().map_err(|message| Error::new(ErrorKind::Config, message))?;
        let sources = Vec::from_iter(self.members.iter().map(|(_, source)| source.clone()));
        let settings =
            Internals(&self.home).coordinating::<CoordinatorDriver>(&sources, DEFAULT_TIMEOUT);
        let settings = self.edits.into_iter().fold(settings.name(&self.name), |it, edit| edit(it));
        settings.check()?;

        let home = Member::home(&self.home).await.map_err(|it| unfit("the home", it))?;
        let mut others = Vec::new();
        for (name, source) in &self.members {
            let member = Member::other(name, source, self.resolves_commits).await;
            others.push(member.map_err(|it| unfit(&format!("member `{name}`"), it))?);
        }
        let members = Arc::new(Members {
            home,
            others,
            name: self.name,
            retention: self.retention,
            resolves_commits: self.resolves_commits,
            committing: Mutex::default(),
        });
        Box::pin(members.finish_all()).await;
        let running = Mutex::new(Some(members.recover_every(self.recovery_interval)));
        Ok(Coordinator(Source::new(CoordinatorDriver { members, running }, settings)))
    }

    fn check(&self) -> Result<(), String> {
        let limits = [("recovery_interval", self.recovery_interval), ("retention", self.retention)];
        if let Some((name, _)) = limits.iter().find(|(_, limit)| limit.is_zero()) {
            return Err(format!("`{name}` must be more than zero"));
        }
        let mut all = self.members.iter().map(|(_, source)| source).chain([&self.home]);
        if all.any(|source| !Internals(source).members().is_empty()) {
            return Err(
                "a coordinator cannot be part of another; give this one its databases".into()
            );
        }
        for (at, (name, source)) in self.members.iter().enumerate() {
            let mut earlier = self.members.iter().take(at);
            if name.len() > MAX_NAME || BranchId::new(name, name).is_none() {
                return Err(format!(
                    "the name of member {} must be 1 to {MAX_NAME} ASCII letters, digits, dots, \
                     dashes or underscores",
                    at + 1
                ));
            }
            if *source == self.home || earlier.any(|it| it.0 == *name || it.1 == *source) {
                return Err(format!("member `{name}` repeats a name or a data source"));
            }
        }
        Ok(())
    }
}

fn unfit(who: &str, failure: Failure) -> Error {
    Error::new(failure.error().kind(), format!("{who} cannot take part")).caused_by(failure.into())
}

impl fmt::Debug for CoordinatorBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CoordinatorBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}
