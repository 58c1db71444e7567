//! The gate's decisions, with no lock or clock in them.

use std::hash::Hash;

use futures::channel::oneshot;

use super::holders::Holders;
use super::queue::{Queue, QueuePlace};
use super::slots::{Depth, Slots};

/// Between calls, no waiter may take any of the free slots.
#[derive(Debug)]
pub(super) struct State<Id> {
    slots: Slots,
    holders: Holders<Id>,
    queue: Queue<Waiter<Id>>,
}

/// What a ticket stands for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Grant<Id> {
    /// `None` is a statement outside a transaction.
    holder: Option<Id>,
    depth: Depth,
    slot: Depth,
}

/// Gives the grant, or is cancelled if the wait could never end.
pub(super) type Admission<Id> = oneshot::Receiver<Grant<Id>>;

#[derive(Debug)]
pub(super) enum Arrival<Id> {
    Admitted(Grant<Id>),
    Queued(QueuePlace, Admission<Id>),
}

#[derive(Debug)]
struct Waiter<Id> {
    holder: Option<Id>,
    held: Vec<Id>,
    admit: oneshot::Sender<Grant<Id>>,
}

enum Decision {
    Admit { place: QueuePlace, slot: Depth },
    Refuse(QueuePlace),
}

impl<Id: Copy + Eq + Hash> State<Id> {
    pub(super) fn new(size: usize, overflow: usize) -> Self {
        Self { slots: Slots::new(size, overflow), holders: Holders::new(), queue: Queue::new() }
    }

    pub(super) fn max(&self) -> usize {
        self.slots.max()
    }

    pub(super) fn in_use(&self) -> usize {
        self.slots.in_use()
    }

    pub(super) fn waiting(&self) -> usize {
        self.queue.len()
    }

    /// The caller is served as if it were `further` in.
    pub(super) fn arrive(
        &mut self,
        holder: Option<Id>,
        suspended: impl Iterator<Item = Id>,
        further: Depth,
    ) -> Arrival<Id> {
        let held: Vec<_> = suspended.filter(|id| self.holders.has_ticket(*id)).collect();
        let depth = Depth(held.len().saturating_add(further.0));
        if let Some(slot) = self.slots.first_free().filter(|slot| *slot <= depth) {
            let grant = Grant { holder, depth, slot };
            self.enter(grant);
            return Arrival::Admitted(grant);
        }
        let (admit, verdict) = oneshot::channel();
        self.holders.add_waiter(&held);
        let place = self.queue.push(depth, Waiter { holder, held, admit });
        self.dispatch();
        Arrival::Queued(place, verdict)
    }

    /// Forgets a caller that has stopped waiting, also if it had just been admitted.
    pub(super) fn withdraw(&mut self, place: QueuePlace, mut verdict: Admission<Id>) {
        self.dequeue(place);
        if let Ok(Some(grant)) = verdict.try_recv() {
            self.leave(grant);
        }
    }

    pub(super) fn leave(&mut self, grant: Grant<Id>) {
        self.slots.free(grant.slot);
        self.holders.remove_ticket(grant.holder, grant.depth);
        self.dispatch();
    }

    fn enter(&mut self, grant: Grant<Id>) {
        self.slots.take(grant.slot);
        self.holders.add_ticket(grant.holder, grant.depth);
    }

    fn dequeue(&mut self, place: QueuePlace) -> Option<Waiter<Id>> {
        self.queue.remove(place).inspect(|waiter| self.holders.remove_waiter(&waiter.held))
    }

    fn dispatch(&mut self) {
        while let Some(decision) = self.decide() {
            match decision {
                Decision::Admit { place, slot } => self.admit(place, slot),
                Decision::Refuse(place) => drop(self.dequeue(place)),
            }
        }
    }

    fn admit(&mut self, place: QueuePlace, slot: Depth) {
        let Some(Waiter { holder, admit, .. }) = self.dequeue(place) else { return };
        let grant = Grant { holder, depth: place.depth, slot };
        if admit.send(grant).is_ok() {
            self.enter(grant);
        }
    }

    fn decide(&self) -> Option<Decision> {
        let (deepest, free) = (self.queue.deepest()?, self.slots.first_free());
        if let Some(slot) = free.filter(|slot| *slot <= deepest) {
            // One inner caller at work is enough: the others can take their turns on its slot. With
            // none, a newcomer might suspend too, and leave no slot for anyone to finish on.
            let is_stuck = slot == Depth::ROOT && !self.holders.has_inner_at_work();
            let place = self.queue.oldest(if is_stuck { deepest } else { slot })?;
            return Some(Decision::Admit { place, slot });
        }
        if self.holders.stalled() < self.slots.in_use() {
            return None;
        }
        // Deadlock. The newest waiter gets what was being kept back, or else gives way.
        let place = self.queue.newest(Depth::ROOT.deeper())?;
        Some(free.map_or(Decision::Refuse(place), |slot| Decision::Admit { place, slot }))
    }
}
