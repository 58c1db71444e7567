//! Checking decisions against markers, and deleting those that agree.
//!
//! A decision's markers are looked for at once, and again after the retention time. Then they go, and
//! last the decision. Rivals do the same meanwhile, so a disagreement counts only if it is still
//! there after the other side has been read.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use txscope_core::driver::{BranchId, Failure};
use txscope_core::internal::Internals;
use txscope_core::{Error, ErrorKind};

use super::members::{Member, Members};
use super::report::{Recovery, Unsettled};
use crate::ids::AttemptId;
use crate::store::{BATCH, Decision, MAX_BATCHES, Stage};

/// The pause before a second look, in case a server has just been between two steps of a commit.
const SECOND_LOOK: Duration = Duration::from_millis(100);
const LOST: &str = "its transaction has committed, but this branch is neither committed nor \
    prepared: it was rolled back by hand, or lost in a failover; MariaDB may list it again after a \
    restart";
const STRAY: &str = "this branch is committed, but its transaction is not: it was committed by \
    hand, or the home has lost the decision";

/// A failure, and whose it is.
type Halt<'a> = (&'a Member, Failure);

/// Rivals can deadlock over a batch. One of them goes on with it.
fn or_left_to_rival(count: Result<usize, Halt<'_>>) -> Result<usize, Halt<'_>> {
    count.or_else(|it| if it.1.error().kind() == ErrorKind::Conflict { Ok(0) } else { Err(it) })
}

pub(super) struct Audit<'a> {
    pub(super) members: &'a Members,
    /// The members that have answered in this run, and are no replicas.
    pub(super) reached: Vec<&'a Member>,
    pub(super) report: &'a mut Recovery,
}

impl<'a> Audit<'a> {
    pub(super) async fn run(mut self) {
        if let Err((member, failure)) = self.check().await {
            self.report.note_error(member, failure);
        }
    }

    async fn check(&mut self) -> Result<(), Halt<'a>> {
        let (home, mut unmarked) = (&self.members.home, BTreeSet::new());
        for stage in [Stage::Decided, Stage::Seen, Stage::Confirmed] {
            let mut skip = 0;
            for _ in 0..MAX_BATCHES {
                let batch = home.tables().ready(stage, skip).await.map_err(|it| (home, it))?;
                skip += batch.len()
                    - or_left_to_rival(self.advance(stage, &batch, &mut unmarked).await)?;
                if batch.len() < BATCH {
                    break;
                }
            }
        }
        for member in self.reached.clone() {
            self.find_lost(member, self.on(member, &unmarked)).await?;
            self.find_strays(member).await?;
        }
        let expired = home.tables().expire_outcomes().await.map_err(|it| (home, it));
        self.report.cleaned = or_left_to_rival(expired)?;
        Ok(())
    }

    /// Moves on the decisions whose branches have all committed, and returns how many they are.
    async fn advance(
        &self,
        stage: Stage,
        batch: &[Decision],
        unmarked: &mut BTreeSet<BranchId>,
    ) -> Result<usize, Halt<'a>> {
        let mut ready = Vec::from_iter(batch.iter().filter(|it| self.can_check(it)));
        let (markers, mut missing) =
            (BTreeSet::from_iter(ready.iter().flat_map(|it| it.branches.clone())), BTreeSet::new());
        for member in &self.reached {
            let (tables, ids) = (member.tables(), self.on(member, &markers));
            if stage == Stage::Confirmed {
                tables.unmark(&ids).await.map_err(|it| (*member, it))?;
            } else {
                let seen = tables.marked(&ids).await.map_err(|it| (*member, it))?;
                missing.extend(ids.into_iter().filter(|id| !seen.contains(id)));
            }
        }
        ready.retain(|it| !it.branches.iter().any(|id| missing.contains(id)));
        unmarked.append(&mut missing);
        let (next, keep) = match stage {
            Stage::Decided => (Stage::Seen, self.members.retention),
            Stage::Seen => (Stage::Confirmed, Duration::ZERO),
            Stage::Confirmed | Stage::Settled => (Stage::Settled, self.members.retention),
        };
        let (home, attempts) =
            (&self.members.home, Vec::from_iter(ready.iter().map(|it| it.attempt)));
        home.tables().advance(&attempts, [stage, next], keep).await.map_err(|it| (home, it))?;
        Ok(attempts.len())
    }

    /// Whether all its branches are on databases that this run can ask. Another coordinator may
    /// share the home, and the home may be a copy of the one that made the decision.
    fn can_check(&self, decision: &Decision) -> bool {
        let is_known = |id| self.reached.iter().any(|it| self.members.attempt_on(it, id).is_some());
        decision.branches.iter().all(is_known)
    }

    fn on(&self, member: &Member, ids: &BTreeSet<BranchId>) -> Vec<BranchId> {
        ids.iter().filter(|id| self.members.attempt_on(member, id).is_some()).cloned().collect()
    }

    /// Reports those of `suspects` that should have committed, and are nowhere.
    async fn find_lost(
        &mut self,
        member: &'a Member,
        mut suspects: Vec<BranchId>,
    ) -> Result<(), Halt<'a>> {
        for pause in [Duration::ZERO, SECOND_LOOK] {
            if suspects.is_empty() {
                return Ok(());
            }
            Internals(&member.source).runtime().sleep(pause).await;
            // In the order in which a branch moves, so that it cannot slip between the two.
            let prepared = member.list().await.map_err(|it| (member, it))?;
            let marked = member.tables().marked(&suspects).await.map_err(|it| (member, it))?;
            suspects.retain(|id| !prepared.contains(id) && !marked.contains(id));
        }
        for (id, attempt, stage) in self.stages(member, suspects).await? {
            if matches!(stage, Some(Stage::Decided | Stage::Seen)) {
                self.mixed(member, attempt, id, LOST);
            }
        }
        Ok(())
    }

    /// Reports the markers that have no decision. It reads only the oldest, which they soon are.
    async fn find_strays(&mut self, member: &'a Member) -> Result<(), Halt<'a>> {
        let (tables, mut last) = (member.tables(), None);
        for _ in 0..MAX_BATCHES {
            let batch = tables
                .markers(self.members.home_id(), last.as_ref())
                .await
                .map_err(|it| (member, it))?;
            last = batch.get(BATCH - 1).cloned();
            let staged = self.stages(member, batch).await?;
            last.take_if(|_| staged.iter().any(|it| it.2 == Some(Stage::Seen)));
            let with = |wanted| {
                Vec::from_iter(staged.iter().filter(|it| it.2 == wanted).map(|it| it.0.clone()))
            };
            // A member that has gone back in time, as in a failover, has these again.
            tables.unmark(&with(Some(Stage::Settled))).await.map_err(|it| (member, it))?;
            let strays = tables.marked(&with(None)).await.map_err(|it| (member, it))?;
            for (id, attempt, _) in staged.into_iter().filter(|it| strays.contains(&it.0)) {
                self.mixed(member, attempt, id, STRAY);
            }
            if last.is_none() {
                break;
            }
        }
        Ok(())
    }

    /// Each of a member's branches with its attempt, and the stage of its decision if it has one.
    async fn stages(
        &self,
        member: &Member,
        ids: Vec<BranchId>,
    ) -> Result<Vec<(BranchId, AttemptId, Option<Stage>)>, Halt<'a>> {
        let known = |id| Some((self.members.attempt_on(member, &id)?, id));
        let (attempts, ids): (Vec<_>, Vec<_>) = ids.into_iter().filter_map(known).unzip();
        let home = &self.members.home;
        let decisions = home.tables().decisions(&attempts).await.map_err(|it| (home, it))?;
        let stages = BTreeMap::from_iter(decisions.into_iter().map(|it| (it.attempt, it.stage)));
        Ok(ids
            .into_iter()
            .zip(attempts)
            .map(|(id, it)| (id, it, stages.get(&it).copied()))
            .collect())
    }

    fn mixed(&mut self, member: &Member, attempt: AttemptId, id: BranchId, why: &'static str) {
        let reason = Error::new(ErrorKind::CommitUnknown, why);
        self.report.mixed.push(Unsettled::new(member, attempt, id, reason));
    }
}
