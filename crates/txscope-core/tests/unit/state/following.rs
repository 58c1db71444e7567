//! Several statements in one flight.

use std::task::{Poll, Waker};

use super::{ROOT, failure, send};
use crate::driver::Damage;
use crate::model::Problem;
use crate::state::{Flight, Hold, Landing, Place, Purpose, ScopeKind, Tenure, Ticket, TxState};

fn open() -> (TxState, Flight) {
    let mut state = TxState::new(false);
    state.flights().set_tenure(Tenure::Fresh);
    let flight = send(&mut state, &ROOT, Hold::Owned);
    state.open_flight(flight);
    (state, flight)
}

fn ask(state: &mut TxState, place: &Place, purpose: Purpose) -> Poll<Result<Ticket, Problem>> {
    state.poll_turn(place, purpose, &mut None, Waker::noop())
}

fn may_follow(state: &mut TxState) -> bool {
    state.flights().admits(Purpose::Follow)
}

#[test]
fn a_statement_follows_only_a_flight_that_has_opened() {
    let mut state = TxState::new(false);
    let flight = state.take_off(&ROOT, None, Hold::Owned).unwrap();
    state.open_flight(flight);
    assert!(!may_follow(&mut state), "it has sent nothing");
    state.next_command(flight).unwrap();
    assert!(!may_follow(&mut state));
    state.open_flight(flight);
    assert!(matches!(ask(&mut state, &ROOT, Purpose::Follow), Poll::Ready(Ok(_))));
    assert!(state.take_off(&ROOT, None, Hold::Owned).is_none());
}

#[test]
fn nothing_passes_a_waiter_that_needs_the_connection_to_itself() {
    use Purpose::{OwnedStatement, Recover, Savepoint, Statement};
    for purpose in [OwnedStatement, Statement, Savepoint, Recover] {
        let (mut state, _) = open();
        assert!(ask(&mut state, &ROOT, purpose).is_pending());
        assert!(!may_follow(&mut state), "{purpose:?}");
    }
}

#[test]
fn a_waiter_further_out_stops_nobody_inside() {
    let mut state = TxState::new(false);
    let nested = state.nest(&ROOT, ScopeKind::Savepoint).unwrap();
    let flight = send(&mut state, &nested, Hold::Owned);
    state.open_flight(flight);
    assert!(ask(&mut state, &ROOT, Purpose::Follow).is_pending());
    assert!(matches!(ask(&mut state, &nested, Purpose::Follow), Poll::Ready(Ok(_))));
}

#[test]
fn each_answer_is_counted_and_ties_the_transaction_to_its_connection() {
    let (mut state, flight) = open();
    assert_eq!(state.flights().answers(flight), Some(0));
    assert!(state.answer(flight) && state.answer(flight));
    let flights = state.flights();
    assert_eq!((flights.answers(flight), flights.tenure()), (Some(2), Tenure::Used));
}

#[test]
fn an_abandoned_flight_takes_no_statement_and_gives_no_answer() {
    let (mut state, flight) = open();
    state.abandon(flight, Problem::Abandoned);
    state.open_flight(flight);
    assert!(!may_follow(&mut state) && !state.answer(flight));
    assert_eq!(state.flights().answers(flight), None);
}

#[test]
fn one_that_is_sent_back_keeps_its_place_and_hears_of_the_failure() {
    for has_failed in [false, true] {
        let (mut state, flight) = open();
        let Poll::Ready(Ok(ticket)) = ask(&mut state, &ROOT, Purpose::Follow) else { panic!() };
        state.send_back(flight, ticket);
        has_failed.then(|| state.fail(flight, &failure(Damage::Savepoint)));
        state.land(flight, Landing::Done);
        assert!(ask(&mut state, &ROOT, Purpose::Follow).is_pending(), "a newcomer went first");
        let turn = state.poll_turn(&ROOT, Purpose::Follow, &mut Some(ticket), Waker::noop());
        match (turn, has_failed) {
            (Poll::Ready(Ok(_)), false) | (Poll::Ready(Err(Problem::RollbackOnly(_))), true) => {}
            _ => panic!("the wrong turn, where has_failed is {has_failed}"),
        }
    }
}

#[test]
fn nudging_goes_on_while_answers_are_awaited() {
    let (mut state, flight) = open();
    assert!(state.start_nudging() && !state.start_nudging() && state.nudge());
    state.land(flight, Landing::Done);
    assert!(!state.nudge() && state.start_nudging());
}
