//! What the model leaves out: hooks' phases, values, causes, and the connection's own record.

use std::sync::Arc;
use std::task::{Poll, Waker};

use super::{ROOT, failure, label, send};
use crate::driver::{Command, Damage, SavepointName};
use crate::model::{
    Audience, Ending, Hook, HookFuture, Objection, Outcome, Problem, Synchronization,
};
use crate::state::{Departure, Hold, Landing, Place, Purpose, ScopeKind, Tenure, TxState, Verdict};

struct Follower;

impl Synchronization for Follower {}

fn new() -> TxState {
    TxState::new(false)
}

fn count(audience: Audience) -> usize {
    audience.0.map_or(0, |all| all.len())
}

fn nest(state: &mut TxState) -> Place {
    state.nest(&ROOT, ScopeKind::Savepoint).unwrap()
}

/// Returns how many synchronizations hear of it.
fn undo(state: &mut TxState, nested: &Place) -> usize {
    state.depart(nested, Ending::Failure);
    count(state.close(nested, Ending::Failure).unwrap().1)
}

fn before_commit(state: &mut TxState, place: &Place) {
    state.add_hook(place, Hook::BeforeCommit(HookFuture::new(async {})));
}

fn follow(state: &mut TxState, place: &Place) {
    state.add_hook(place, Hook::Synchronization(Arc::new(Follower)));
}

/// How many hooks run before the scope has departed, and how many then hear of that.
fn depart(state: &mut TxState, place: &Place) -> (usize, usize) {
    let mut hooks = 0..10;
    loop {
        match (state.depart(place, Ending::Success), hooks.next().unwrap()) {
            (Departure::BeforeCommit(_), _) => {}
            (Departure::Departed(told), hooks) => return (hooks, count(told)),
            (Departure::Repeated, _) => panic!("it has departed already"),
        }
    }
}

#[test]
fn before_commit_hooks_run_at_the_owners_end_unless_their_work_is_undone() {
    let mut state = new();
    follow(&mut state, &ROOT);
    for is_kept in [true, false] {
        let nested = nest(&mut state);
        before_commit(&mut state, &nested);
        follow(&mut state, &nested);
        if is_kept {
            assert_eq!(depart(&mut state, &nested), (0, 0));
            state.close(&nested, Ending::Success);
        } else {
            assert_eq!(undo(&mut state, &nested), 3);
            follow(&mut state, &nested);
        }
    }
    assert_eq!(count(state.audience(&ROOT)), 2);
    assert_eq!(depart(&mut state, &ROOT), (3, 2));
    state.finish(&ROOT, Outcome::Committed);
    assert_eq!(count(state.audience(&ROOT)), 0);
}

#[test]
fn they_do_not_run_for_work_that_will_not_be_kept() {
    let mut state = new();
    before_commit(&mut state, &ROOT);
    assert!(matches!(state.depart(&ROOT, Ending::Failure), Departure::Departed(_)));

    let mut state = new();
    before_commit(&mut state, &ROOT);
    state.set_rollback_only(&ROOT, label());
    assert_eq!(depart(&mut state, &ROOT), (0, 0));
    assert!(matches!(state.decide(&ROOT, Ending::Success), Verdict::Undo));
}

#[test]
fn a_mark_from_one_of_them_is_not_quiet() {
    let mut state = new();
    (0..2).for_each(|_| before_commit(&mut state, &ROOT));
    state.depart(&ROOT, Ending::Success);
    let nested = nest(&mut state);
    state.set_rollback_only(&nested, label());
    assert!(matches!(state.close(&nested, Ending::Success), Some((Verdict::Undo, _))));
    state.set_rollback_only(&ROOT, label());
    assert_eq!(depart(&mut state, &ROOT), (0, 0));
    assert!(matches!(
        state.decide(&ROOT, Ending::Success),
        Verdict::UndoUnexpectedly(Objection::Hook)
    ));
}

#[test]
fn the_first_value_of_a_type_is_kept_until_the_end() {
    let mut state = new();
    assert_eq!(
        [1, 2].map(|it| state.ledger(&ROOT).unwrap().keep(&Arc::new(it))),
        [None, Some(Arc::new(1))]
    );
    assert_eq!(
        (state.ledger(&ROOT).unwrap().value::<i32>(), state.ledger(&ROOT).unwrap().value::<u8>()),
        (Some(Arc::new(1)), None)
    );
    assert_eq!(state.finish(&ROOT, Outcome::Unknown).unwrap().values.len(), 1);
    assert_eq!(
        (
            state.ledger(&ROOT).unwrap().keep(&Arc::new(3)),
            state.ledger(&ROOT).unwrap().value::<i32>()
        ),
        (None, None)
    );
}

#[test]
fn an_owner_that_is_a_savepoint_has_its_own_hooks_and_marks() {
    let mut state = new();
    follow(&mut state, &ROOT);
    let failed = state.join(&ROOT).unwrap();
    assert_eq!(state.part(&failed, &label(), Ending::Failure, None), Some(true));

    let guest = state.nest(&ROOT, ScopeKind::Owner).unwrap();
    let joined = state.join(&guest).unwrap();
    (0..2).for_each(|_| follow(&mut state, &joined));
    assert_eq!(state.part(&joined, &label(), Ending::Success, None), Some(false));
    assert_eq!(depart(&mut state, &guest), (2, 2));
    assert_eq!(count(state.close(&guest, Ending::Failure).unwrap().1), 0);
    assert_eq!(state.finish(&guest, Outcome::RolledBack).unwrap().hooks.len(), 2);
    assert_eq!((state.outcome(), count(state.audience(&ROOT))), (None, 1));

    let bare = state.nest(&ROOT, ScopeKind::Owner).unwrap();
    state.finish(&bare, Outcome::Committed);
    assert!(state.add_hook(&bare, Hook::Synchronization(Arc::new(Follower))).is_some());
}

#[test]
fn an_error_that_was_gone_on_past_is_the_cause_only_while_someone_holds_it() {
    let by_undoing = |state: &mut TxState, nested: &Place| _ = undo(state, nested);
    let by_working = |state: &mut TxState, nested: &Place| {
        let flight = send(state, nested, Hold::Owned);
        state.succeed(flight);
    };
    for go_on in [by_undoing, by_working] {
        let (mut state, failure) = (new(), failure(Damage::Statement));
        let cause = |state: &TxState| state.harm().unwrap().cause().map(|it| it.to_string());
        let nested = nest(&mut state);
        state.refuse(&nested, &failure.clone());
        go_on(&mut state, &nested);
        assert_eq!(cause(&state).as_deref(), Some("Statement"));
        drop(failure);
        assert!(cause(&state).is_some(), "it was dropped under the lock");
        state.take_effects();
        assert_eq!(cause(&state), None);
    }
}

#[test]
fn a_mark_blames_only_an_error_from_inside_its_scope() {
    for fails_inside in [false, true] {
        let mut state = new();
        state.refuse(&ROOT, &failure(Damage::Statement));
        let joined = state.join(&ROOT).unwrap();
        fails_inside.then(|| state.refuse(&joined, &failure(Damage::Statement)));
        state.part(&joined, &label(), Ending::Failure, None);
        state.refuse(&ROOT, &failure(Damage::Statement));
        assert_eq!(state.harm().unwrap().cause().is_some(), fails_inside);
        let Verdict::UndoUnexpectedly(Objection::Marked { cause, .. }) =
            state.decide(&ROOT, Ending::Success)
        else {
            panic!("the mark is lost");
        };
        assert_eq!(cause.is_some(), fails_inside);
    }
}

#[test]
fn a_statement_that_is_dropped_in_the_queue_counts_only_where_every_error_does() {
    for abort_on_error in [false, true] {
        let mut state = TxState::new(abort_on_error);
        state.withdraw(&ROOT);
        assert_eq!(state.is_rollback_only(&ROOT), abort_on_error);
    }
}

#[test]
fn only_work_that_has_escaped_makes_a_savepoints_outcome_unknown() {
    for (damage, outcome) in
        [(Damage::Connection, Outcome::RolledBack), (Damage::Escaped, Outcome::Unknown)]
    {
        let mut state = new();
        let nested = nest(&mut state);
        state.refuse(&nested, &failure(damage));
        undo(&mut state, &nested);
        assert_eq!(state.savepoint_outcome(&nested), outcome);
    }
}

#[test]
fn a_rollback_is_owed_only_for_a_savepoint_that_was_sent_in_a_transaction_that_goes_on() {
    let undone = |has_statement: bool| {
        let mut state = new();
        let nested = nest(&mut state);
        let flight = has_statement.then(|| send(&mut state, &nested, Hold::Owned));
        flight.into_iter().for_each(|flight| state.land(flight, Landing::Done));
        undo(&mut state, &nested);
        state
    };
    assert!(undone(true).owes_rollback() && !undone(false).owes_rollback());
    let changes: [fn(&mut TxState); 3] = [
        |it| it.refuse(&ROOT, &failure(Damage::Transaction)),
        |it| _ = it.depart(&ROOT, Ending::Failure),
        TxState::reconnect,
    ];
    for change in changes {
        let mut state = undone(true);
        change(&mut state);
        assert!(!state.owes_rollback());
    }
    assert_eq!(undone(true).take_rollback(), Some(Command::RollbackTo(SavepointName(1))));
}

#[test]
fn a_scope_that_is_gone_waits_for_its_own_statement_and_rollback_but_not_for_later_ones() {
    let must_wait = |state: &mut TxState, place| {
        matches!(state.poll_turn(place, Purpose::End, &mut None, Waker::noop()), Poll::Pending)
    };
    let mut state = new();
    let gone = nest(&mut state);
    let abandoned = send(&mut state, &gone, Hold::Owned);
    undo(&mut state, &gone);
    assert!(must_wait(&mut state, &gone));
    state.land(abandoned, Landing::Done);

    let later = nest(&mut state);
    let statement = send(&mut state, &later, Hold::Owned);
    assert!(!must_wait(&mut state, &gone) && !state.flights().is_held(Hold::Cleanup));
    state.set_hold(statement, Hold::Cleanup);
    assert!(must_wait(&mut state, &gone) && state.flights().is_held(Hold::Cleanup));
    undo(&mut state, &later);
    assert!(!state.is_rollback_only(&ROOT));
}

#[test]
fn a_connection_is_fresh_until_a_statement_has_run_and_once_gone_stays_so() {
    let mut state = new();
    assert!(state.flights().set_tenure(Tenure::Fresh));
    for (landing, tenure) in [(Landing::Prepared, Tenure::Fresh), (Landing::Done, Tenure::Used)] {
        let flight = send(&mut state, &ROOT, Hold::Owned);
        state.land(flight, landing);
        assert_eq!((state.flights().tenure(), state.is_unsettled(&ROOT)), (tenure, false));
    }
    let flight = send(&mut state, &ROOT, Hold::Lent);
    assert!(state.flights().set_tenure(Tenure::Gone) && !state.flights().set_tenure(Tenure::Fresh));
    assert!(!state.succeed(flight));
    state.land(flight, Landing::Returned);
    assert!(state.take_off(&ROOT, None, Hold::Owned).is_none() && !state.is_unsettled(&ROOT));
}

#[test]
fn native_use_is_checked_once_and_is_abandoned_with_its_scope() {
    for (ending, is_abandoned) in [(Ending::Failure, false), (Ending::Interrupted, true)] {
        let mut state = new();
        let joined = state.join(&ROOT).unwrap();
        let flight = send(&mut state, &joined, Hold::Lent);
        let refused = state.poll_turn(&ROOT, Purpose::Statement, &mut None, Waker::noop());
        assert!(matches!(refused, Poll::Ready(Err(Problem::ConnectionHeld))));
        state.land(flight, Landing::Returned);
        state.part(&joined, &label(), ending, None);
        state.depart(&ROOT, Ending::Success);
        assert!(state.is_unsettled(&ROOT));
        let unchecked =
            [(); 2].map(|()| state.flights().take_unchecked().map(|it| it.is_abandoned));
        assert_eq!(unchecked, [Some(is_abandoned), None]);
    }
}
