//! One transaction's connections, which the engine takes for one.

use std::sync::Arc;

use async_trait::async_trait;
use futures::future::join_all;
use parking_lot::Mutex;
use txscope_core::driver::{
    BranchId, Cancel, Command, Damage, Failure, Holder, Options, Request, SavepointName,
};
use txscope_core::internal::Part;
use txscope_core::{Error, ErrorKind};

use super::members::{Member, Members};
use crate::ids::AttemptId;

/// How far a branch has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Progress {
    #[default]
    Open,
    /// PREPARE was sent, and may yet take effect.
    Asked,
    Prepared,
}

/// One member's share of a transaction.
pub(super) struct Share {
    /// `None` until it is used, and once it has ended.
    pub(super) part: Option<Part>,
    pub(super) request: Request,
    /// `None` if it can never be prepared: on the home, and in a read-only transaction.
    pub(super) id: Option<BranchId>,
    pub(super) progress: Progress,
    /// How many of the transaction's savepoints it has.
    depth: usize,
}

impl Share {
    pub(super) fn part(&mut self) -> Result<&mut Part, Failure> {
        self.part.as_mut().ok_or_else(gone)
    }

    pub(super) fn release(&mut self) {
        self.part.take().iter_mut().for_each(Part::release);
    }

    /// Takes a connection while the transaction has `held` others, and begins on it.
    pub(super) async fn begin(
        &mut self,
        member: &Member,
        held: usize,
    ) -> Result<&mut Part, Failure> {
        self.request.set_depth(held);
        let acquired = Part::acquire(&member.source, &self.request).await;
        let mut part = acquired.map_err(|error| Failure::new(error, Damage::Transaction))?;
        let options = self.request.holder().map(Holder::options).unwrap_or_default();
        match &self.id {
            Some(id) => part.two_phase()?.begin(options, id).await?,
            None => part.send(Command::Begin(options)).await?,
        }
        if !options.is_read_only() {
            part.own_sql()?.watch_writes();
        }
        self.depth = 0;
        Ok(self.part.insert(part))
    }
}

fn gone() -> Failure {
    Failure::new(Error::new(ErrorKind::Connection, "the connection is gone"), Damage::Connection)
}

pub(super) struct Branches {
    pub(super) members: Arc<Members>,
    pub(super) attempt: AttemptId,
    pub(super) options: Options,
    /// In the order of [`Members::all`].
    pub(super) shares: Vec<Share>,
    pub(super) cancellers: Arc<Cancellers>,
    /// A member is told of these only when it is next used.
    savepoints: Vec<SavepointName>,
}

impl Branches {
    pub(super) fn new(members: &Arc<Members>, options: Options, requests: &[Request]) -> Self {
        let attempt = AttemptId::new();
        let ids = members.others.iter().map(|member| {
            attempt.branch(members.home_id(), &member.qualifier).filter(|_| !options.is_read_only())
        });
        let share = |(id, request): (_, &Request)| Share {
            part: None,
            request: request.clone(),
            id,
            progress: Progress::Open,
            depth: 0,
        };
        let shares = std::iter::once(None).chain(ids).zip(requests).map(share).collect();
        let (members, cancellers) = (Arc::clone(members), Arc::default());
        Self { members, attempt, options, shares, cancellers, savepoints: Vec::new() }
    }

    pub(super) async fn enlist(&mut self, at: usize) -> Result<(), Failure> {
        self.cancellers.0.lock().current = None;
        let held = self.shares.iter().filter(|share| share.part.is_some()).count();
        let (member, share) = self.members.all().zip(&mut self.shares).nth(at).ok_or_else(gone)?;
        if share.part.is_none() {
            self.cancellers.set(at, None);
            self.cancellers.set(at, share.begin(member, held).await?.canceller());
        }
        for name in self.savepoints.iter().skip(share.depth) {
            share.part()?.send(Command::Create(*name)).await?;
            share.depth += 1;
        }
        self.cancellers.0.lock().current = Some(at);
        Ok(())
    }

    pub(super) fn create_savepoint(&mut self, name: SavepointName) {
        self.savepoints.push(name);
    }

    /// Rolls back to a savepoint or releases it, wherever it was made.
    pub(super) async fn unwind(
        &mut self,
        name: SavepointName,
        command: Command,
    ) -> Result<(), Failure> {
        let below = self.savepoints.iter().rposition(|it| *it == name).ok_or_else(gone)?;
        let depth = below + usize::from(matches!(command, Command::RollbackTo(_)));
        self.savepoints.truncate(depth);
        let concerned = self.shares.iter_mut().filter(|it| it.part.is_some() && it.depth > below);
        let sent = concerned.map(|share| async move {
            share.depth = depth;
            share.part()?.send(command).await
        });
        worst(join_all(sent).await)
    }

    /// The part that has had the last statement.
    pub(super) fn current(&mut self) -> Result<&mut Part, Failure> {
        let current = self.cancellers.0.lock().current;
        current.and_then(|at| self.shares.get_mut(at)).ok_or_else(gone)?.part()
    }
}

impl Drop for Branches {
    fn drop(&mut self) {
        self.members.committing.lock().remove(&self.attempt);
    }
}

/// The failure with the most damage, if there is any.
pub(super) fn worst(results: impl IntoIterator<Item = Result<(), Failure>>) -> Result<(), Failure> {
    results.into_iter().filter_map(Result::err).max_by_key(Failure::damage).map_or(Ok(()), Err)
}

#[derive(Default)]
pub(super) struct Cancellers(Mutex<Reach>);

#[derive(Default)]
struct Reach {
    each: Vec<(usize, Arc<dyn Cancel>)>,
    current: Option<usize>,
}

impl Cancellers {
    fn set(&self, at: usize, canceller: Option<Arc<dyn Cancel>>) {
        let each = &mut self.0.lock().each;
        each.retain(|(member, _)| *member != at);
        each.extend(canceller.map(|it| (at, it)));
    }

    /// Must come before any connection goes back to its pool, where another may take it.
    pub(super) fn clear(&self) {
        *self.0.lock() = Reach::default();
    }
}

#[async_trait]
impl Cancel for Cancellers {
    async fn cancel(&self) {
        let each = self.0.lock().each.clone();
        join_all(each.iter().map(|(_, canceller)| canceller.cancel())).await;
    }

    async fn interrupt(&self) -> bool {
        let current = {
            let Reach { each, current } = &*self.0.lock();
            each.iter().find(|(at, _)| Some(*at) == *current).map(|(_, it)| Arc::clone(it))
        };
        match current {
            Some(canceller) => canceller.interrupt().await,
            // Its statement has yet to start, and the engine will ask again.
            None => true,
        }
    }
}
