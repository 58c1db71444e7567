//! The databases of one coordinator.

use std::collections::HashSet;
use std::time::Duration;

use parking_lot::Mutex;
use txscope_core::driver::{BranchId, Damage, Failure, Finish, Request, Resolution};
use txscope_core::internal::{Internals, Part};
use txscope_core::{DataSource, Error, ErrorKind};

use crate::ids::{AttemptId, DatabaseId};
use crate::store::{Access, Catalog, Errand, Priority, Tables};

/// The pauses while another connection has a branch, as its owner does for a moment.
const PAUSES: [u64; 4] = [5, 25, 100, 400];

#[derive(Debug)]
pub(super) struct Member {
    pub(super) name: String,
    pub(super) source: DataSource,
    /// The last part of its branches' names: its database's id, a dot, and its name.
    pub(super) qualifier: String,
    catalog: Catalog,
    before_prepare: Vec<String>,
}

impl Member {
    /// Checks that it can keep the decisions.
    pub(super) async fn home(source: &DataSource) -> Result<Self, Failure> {
        let home = Self::open(source.name(), source).await?;
        home.tables().probe_outcomes().await?;
        Ok(home)
    }

    /// Checks that it can have branches. It keeps outcomes too if it `resolves` as a sole writer.
    pub(super) async fn other(
        name: &str,
        source: &DataSource,
        resolves: bool,
    ) -> Result<Self, Failure> {
        Errand::routine(source, Access::Bare).check().await?;
        let member = Self::open(name, source).await?;
        member.tables().probe_markers().await?;
        if resolves {
            member.tables().probe_outcomes().await?;
        }
        Ok(Self { before_prepare: member.tables().before_prepare().await?, ..member })
    }

    async fn open(name: &str, source: &DataSource) -> Result<Self, Failure> {
        let tables = Tables::open(source).await?;
        tables.check_flush().await?;
        let (qualifier, catalog) =
            (format!("{}.{name}", tables.catalog.id), tables.catalog.clone());
        Ok(Self {
            name: name.to_owned(),
            source: source.clone(),
            qualifier,
            catalog,
            before_prepare: Vec::new(),
        })
    }

    /// Prepares the branch on `part`, with its marker.
    pub(super) async fn prepare(&self, part: &mut Part, id: &BranchId) -> Result<(), Failure> {
        let marker = self.tables().mark(id);
        let last = Vec::from_iter(self.before_prepare.iter().chain([&marker]).map(String::as_str));
        part.two_phase()?.prepare(id, &last).await
    }

    pub(super) fn tables(&self) -> Tables<'_> {
        Tables { source: &self.source, catalog: &self.catalog }
    }

    pub(super) async fn list(&self) -> Result<Vec<BranchId>, Failure> {
        Errand::new(&self.source, Access::Bare, Priority::Urgent(None)).list().await
    }

    /// Ends a branch from a connection that is not its own.
    pub(super) async fn finish(
        &self,
        id: &BranchId,
        how: Resolution,
        around: Option<&Request>,
    ) -> Result<Finish, Failure> {
        let mut pauses = PAUSES.into_iter().map(Duration::from_millis);
        loop {
            let errand = Errand::new(&self.source, Access::Bare, Priority::Urgent(around));
            match (errand.finish(id, how).await?, pauses.next()) {
                (Finish::Held, Some(pause)) => Internals(&self.source).runtime().sleep(pause).await,
                (Finish::Held, None) => {
                    let message = "another connection still has the branch";
                    return Err(Failure::new(
                        Error::new(ErrorKind::Busy, message),
                        Damage::Statement,
                    ));
                }
                (finish, _) => return Ok(finish),
            }
        }
    }
}

#[derive(Debug)]
pub(super) struct Members {
    pub(super) name: String,
    pub(super) home: Member,
    pub(super) others: Vec<Member>,
    pub(super) retention: Duration,
    pub(super) resolves_commits: bool,
    /// The attempts that this process is committing, which its own recovery leaves alone.
    pub(super) committing: Mutex<HashSet<AttemptId>>,
}

impl Members {
    /// In the engine's order.
    pub(super) fn all(&self) -> impl Iterator<Item = &Member> {
        std::iter::once(&self.home).chain(&self.others)
    }

    pub(super) fn home_id(&self) -> DatabaseId {
        self.home.catalog.id
    }

    /// The member that a branch with this qualifier is on. One that has been renamed is known by its
    /// database.
    fn owner_of(&self, qualifier: &str) -> Option<&Member> {
        let database = DatabaseId::parse(qualifier.split_once('.')?.0)?;
        let mut there = self.others.iter().filter(|member| member.catalog.id == database);
        there.clone().find(|member| member.qualifier == qualifier).or_else(|| there.next())
    }

    /// MySQL lists the branches of all databases on its server, and only some are `member`'s.
    pub(super) fn holds(&self, member: &Member, id: &BranchId) -> bool {
        self.owner_of(id.branch()).is_some_and(|owner| owner.name == member.name)
    }

    /// The attempt of a branch that this home decides and `member` holds.
    pub(super) fn attempt_on(&self, member: &Member, id: &BranchId) -> Option<AttemptId> {
        AttemptId::of(id, self.home_id()).filter(|_| self.holds(member, id))
    }
}
