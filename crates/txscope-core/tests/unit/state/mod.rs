//! `TxState` alone, with no executor. These are unit tests, since the type is private.

mod following;
mod model;
mod queue;
mod records;
mod sequences;
mod subject;

use std::panic::Location;

use crate::driver::{Damage, Failure};
use crate::model::{Error, ErrorKind, Label};
use crate::state::{Flight, Hold, Place, ScopeKind, TxState};

const ROOT: Place = Place::root(ScopeKind::Owner);

fn label() -> Label {
    Label { name: None, location: Location::caller() }
}

fn failure(damage: Damage) -> Failure {
    Failure::new(Error::new(ErrorKind::Database, format!("{damage:?}")), damage)
}

/// Starts a statement, and sends all that goes ahead of it.
fn send(state: &mut TxState, place: &Place, hold: Hold) -> Flight {
    let flight = state.take_off(place, None, hold).unwrap();
    assert!((0..10).any(|_| matches!(state.next_command(flight), Ok(None))));
    flight
}
