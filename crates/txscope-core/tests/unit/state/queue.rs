//! Who gets the connection, when some of those who wait for it are never polled again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Poll, Wake, Waker};

use fastrand::Rng;

use super::{ROOT, failure, send};
use crate::driver::Damage;
use crate::model::{Ending, Problem};
use crate::state::{Flight, Hold, Landing, Place, Purpose, ScopeKind, Ticket, TxState};

#[derive(Default)]
struct Bell(AtomicBool);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

struct Waiter {
    place: Place,
    purpose: Purpose,
    seat: Option<Ticket>,
    bell: Arc<Bell>,
    turn: Option<Poll<Result<Ticket, Problem>>>,
}

/// A transaction whose connection is taken, and those who ask for it.
struct Line {
    state: TxState,
    waiters: Vec<Waiter>,
    flight: Option<Flight>,
    served: Vec<usize>,
    wakes: usize,
}

impl Line {
    fn new(waiters: usize) -> Self {
        Self::at(|_| ROOT, waiters)
    }

    fn at(open: fn(&mut TxState) -> Place, waiters: usize) -> Self {
        let mut state = TxState::new(false);
        let place = open(&mut state);
        let flight = Some(send(&mut state, &place, Hold::Owned));
        let mut line = Self { state, waiters: Vec::new(), flight, served: Vec::new(), wakes: 0 };
        (0..waiters).for_each(|_| _ = line.arrive(place, Purpose::Statement));
        line
    }

    fn arrive(&mut self, place: Place, purpose: Purpose) -> usize {
        self.waiters.push(Waiter { place, purpose, seat: None, bell: Arc::default(), turn: None });
        self.poll(self.waiters.len() - 1);
        self.waiters.len() - 1
    }

    fn poll(&mut self, id: usize) {
        let Waiter { place, purpose, seat, bell, turn } = &mut self.waiters[id];
        bell.0.store(false, SeqCst);
        *turn = match self.state.poll_turn(place, *purpose, seat, &Waker::from(bell.clone())) {
            Poll::Pending => None,
            Poll::Ready(Ok(ticket)) if *purpose != Purpose::End => {
                self.flight = Some(self.state.take_off(place, Some(ticket), Hold::Owned).unwrap());
                self.served.push(id);
                Some(Poll::Ready(Ok(ticket)))
            }
            other => Some(other),
        };
        self.unlock();
    }

    fn unlock(&mut self) {
        let effects = self.state.take_effects();
        self.wakes += effects.due.len();
        effects.perform();
    }

    fn land(&mut self, landing: Landing) {
        self.flight.take().into_iter().for_each(|flight| self.state.land(flight, landing));
        self.unlock();
    }

    fn nudge(&mut self) -> bool {
        let goes_on = self.state.nudge();
        self.unlock();
        goes_on
    }

    fn give_up(&mut self, id: usize) {
        let waiter = &mut self.waiters[id];
        self.state.leave_queue(&waiter.place, waiter.seat.take());
        waiter.turn = Some(Poll::Pending);
        self.unlock();
    }

    fn woken(&self) -> Vec<usize> {
        let is_woken = |it: &Waiter| it.turn.is_none() && it.bell.0.load(SeqCst);
        (0..self.waiters.len()).filter(|id| is_woken(&self.waiters[*id])).collect()
    }

    /// Polls those that are woken and alive, round by round in the order that `arrange` gives,
    /// and lands each statement, until nothing more happens without a nudge.
    fn run(&mut self, is_alive: impl Fn(usize) -> bool, mut arrange: impl FnMut(&mut [usize])) {
        for _ in 0..1000 {
            self.land(Landing::Done);
            let mut round: Vec<_> = self.woken().into_iter().filter(|id| is_alive(*id)).collect();
            if round.is_empty() {
                return;
            }
            arrange(&mut round);
            round.into_iter().for_each(|id| self.poll(id));
        }
        panic!("they wake each other for ever");
    }
}

#[test]
fn waiters_that_are_polled_are_served_in_order_with_one_wake_each() {
    let mut line = Line::new(100);
    line.run(|_| true, <[usize]>::reverse);
    assert_eq!((line.served.clone(), line.wakes), ((0..100).collect(), 100));
    assert_eq!(line.state.turns_given(&ROOT), 100);
}

#[test]
fn polling_all_of_them_in_any_order_changes_nothing() {
    for seed in 0..200 {
        let (mut line, mut rng) = (Line::new(6), Rng::with_seed(seed));
        for _ in 0..6 {
            line.land(Landing::Done);
            let mut round: Vec<_> = (0..6).filter(|id| !line.served.contains(id)).collect();
            rng.shuffle(&mut round);
            round.into_iter().for_each(|id| line.poll(id));
        }
        assert_eq!(line.served, [0, 1, 2, 3, 4, 5]);
    }
}

#[test]
fn whichever_of_them_are_dead_the_rest_are_served_in_order() {
    for alive in 0..1_u32 << 8 {
        let (mut line, is_alive) =
            (Line::at(|it| it.nest_at_once(&ROOT).unwrap(), 8), |id: usize| alive >> id & 1 == 1);
        for _ in 0..24 {
            line.run(is_alive, <[usize]>::reverse);
            line.nudge();
        }
        assert_eq!(line.served, (0..8).filter(|id| is_alive(*id)).collect::<Vec<_>>());
        // The dead have been woken, and are served if they come back.
        line.run(|_| true, |_| {});
        assert_eq!((line.served.len(), line.nudge()), (8, false));
    }
}

#[test]
fn newcomers_pass_the_dead_in_order_with_no_nudge_and_without_waking_them_all() {
    let mut line = Line::new(1000);
    line.land(Landing::Done);
    (0..50).for_each(|_| _ = line.arrive(ROOT, Purpose::Statement));
    line.run(|id| id >= 1000, <[usize]>::reverse);
    assert_eq!(line.served, (1000..1050).collect::<Vec<_>>());
    assert_eq!((line.woken(), line.wakes), (vec![0], 1 + 2 + 49 * 3));
}

#[test]
fn a_nudge_wakes_more_only_once_the_offer_has_stood_for_a_whole_interval() {
    let mut line = Line::new(100);
    let queue = line.state.queue().unwrap();
    assert_eq!([queue.start_nudging(), queue.start_nudging()], [true, false]);
    assert!(line.nudge() && line.nudge() && line.woken().is_empty());
    line.land(Landing::Done);
    let woken = [(); 4].map(|()| (line.nudge(), line.woken().len()));
    assert_eq!(woken, [(true, 1), (true, 4), (true, 8), (true, 16)]);
}

#[test]
fn a_slow_waiter_on_another_thread_is_overtaken_only_so_often() {
    let mut line = Line::new(1);
    let overtakes = |line: &mut Line| {
        line.land(Landing::Done);
        let id = line.arrive(ROOT, Purpose::Statement);
        (0..2).for_each(|_| line.poll(id));
        let has_overtaken = line.served.contains(&id);
        // It comes too late, but it does come.
        has_overtaken.then(|| line.poll(0)).is_some()
    };
    assert_eq!([(); 4].map(|()| overtakes(&mut line)), [true, true, true, false]);

    // If it has died meanwhile, the one that has stood back is not left waiting.
    line.nudge();
    line.poll(4);
    assert_eq!(line.woken(), [0]);
    line.nudge();
    line.run(|id| id > 0, |_| {});
    assert!(line.served.contains(&4) && overtakes(&mut line));
}

#[test]
fn one_that_gives_up_passes_the_offer_on() {
    let mut line = Line::new(2);
    line.land(Landing::Done);
    assert!(line.state.nest_at_once(&ROOT).is_none());
    line.give_up(0);
    assert_eq!(line.woken(), [1]);

    let (claimant, next) =
        (line.arrive(ROOT, Purpose::Statement), line.arrive(ROOT, Purpose::Statement));
    assert_eq!(line.woken(), [1, claimant]);
    line.give_up(claimant);
    assert_eq!(line.woken(), [1, next]);
}

#[test]
fn a_statement_that_is_only_prepared_keeps_its_place_unless_it_is_abandoned() {
    for is_abandoned in [false, true] {
        let mut line = Line::new(1);
        let flight = line.flight.unwrap();
        is_abandoned.then(|| line.state.abandon(flight, Problem::Abandoned));
        line.land(Landing::Prepared);
        assert_eq!(line.woken().is_empty(), !is_abandoned);
        let turn =
            line.state.poll_turn(&ROOT, Purpose::Recover, &mut Some(flight.ticket), Waker::noop());
        assert!(matches!(turn, Poll::Ready(Ok(_))));
    }
}

#[test]
fn a_nested_scope_shuts_out_the_rest_and_its_own_waiters_go_with_it() {
    let mut line = Line::new(0);
    line.land(Landing::Done);
    let nested = line.state.nest(&ROOT, ScopeKind::Savepoint).unwrap();
    let outer = line.arrive(ROOT, Purpose::Statement);
    let [first, second] = [(); 2].map(|()| line.arrive(nested, Purpose::Statement));
    assert_eq!((line.served.clone(), line.woken()), (vec![first], vec![]));

    line.state.depart(&nested, Ending::Interrupted);
    line.state.close(&nested, Ending::Interrupted);
    line.unlock();
    assert_eq!(line.woken(), [second]);
    line.run(|_| true, |_| {});
    assert!(matches!(line.waiters[second].turn, Some(Poll::Ready(Err(Problem::Completed)))));
    assert_eq!(line.served, [first, outer]);
}

#[test]
fn nobody_waits_for_a_transaction_that_is_lost_or_ending() {
    let mut line = Line::new(3);
    line.state.refuse(&ROOT, &failure(Damage::Transaction));
    line.unlock();
    line.woken().into_iter().for_each(|id| line.poll(id));
    assert!(
        line.waiters
            .iter()
            .all(|it| matches!(it.turn, Some(Poll::Ready(Err(Problem::RollbackOnly(_))))))
    );

    let mut line = Line::new(3);
    line.state.depart(&ROOT, Ending::Success);
    line.unlock();
    assert_eq!(line.woken(), [0, 1, 2]);
}

#[test]
fn a_scope_that_ends_waits_for_a_statement_but_not_for_a_loan() {
    let mut line = Line::new(1);
    let ender = line.arrive(ROOT, Purpose::End);
    assert!(line.waiters[ender].turn.is_none() && line.state.is_unsettled(&ROOT));
    line.state.set_hold(line.flight.unwrap(), Hold::Lent);
    line.unlock();
    assert_eq!(line.woken(), [0, ender]);
    [ender, 0].into_iter().for_each(|id| line.poll(id));
    assert!(matches!(line.waiters[0].turn, Some(Poll::Ready(Err(Problem::ConnectionHeld)))));
    assert!(matches!(line.waiters[ender].turn, Some(Poll::Ready(Ok(_)))) && !line.nudge());

    let mut line = Line::new(0);
    let ender = line.arrive(ROOT, Purpose::End);
    assert!(line.nudge());
    line.give_up(ender);
    assert!(!line.nudge());
}
