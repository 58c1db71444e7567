//! The state against its model, over every short sequence of events and many long ones.

use fastrand::Rng;

use super::model::{Event, Model, Reply};
use super::subject::Subject;
use crate::driver::Damage;
use crate::model::{Ending, Outcome};
use crate::state::Hold;

const SHORT: usize = 4;
const LONG: usize = 80;
const SEEDS: u64 = 5000;

/// Whether the engine aborts on an error.
type Policy = bool;

/// What can happen next.
fn choices(model: &Model) -> Vec<Event> {
    use Event::*;
    let mut events = vec![Prepare];
    for at in 0..model.scopes.len() {
        events.extend([Join(at), Nest(at), Mark(at), Hook(at), Savepoint(at)]);
        events.extend([Start(at, Hold::Owned), Start(at, Hold::Borrowed)]);
        events.extend([Leave(at, Ending::Success), Leave(at, Ending::Failure)]);
        events.extend((0..model.savepoints).flat_map(|id| [RollBack(at, id), Release(at, id)]));
    }
    for (id, flight) in model.flights.iter().enumerate() {
        events.push(Abandon(id));
        if !flight.has_landed && flight.is_sent {
            let damages = [Damage::Statement, Damage::Savepoint, Damage::Transaction].map(Some);
            events.extend(damages.into_iter().chain([None]).map(|damage| Answer(id, damage)));
        } else if !flight.has_landed {
            events.push(Send(id));
            events.extend(flight.is_abandoned.then_some(Answer(id, None)));
        }
    }
    events
}

struct Pair {
    model: Model,
    subject: Subject,
    history: Vec<Event>,
    policy: Policy,
    committed: Option<Vec<usize>>,
}

impl Pair {
    fn new(policy: Policy) -> Self {
        let (model, subject) = (Model::new(policy), Subject::new(policy));
        Self { model, subject, history: Vec::new(), policy, committed: None }
    }

    fn apply(&mut self, event: Event) -> Reply {
        self.history.push(event);
        let (model, subject, context) =
            (&mut self.model, &mut self.subject, (self.policy, &self.history));
        let reply = model.apply(event);
        assert_eq!(subject.apply(event), reply, "{context:?}");
        assert_eq!(subject.state.outcome(), model.outcome, "{context:?}");
        for (at, place) in subject.places.iter().enumerate() {
            assert_eq!(
                subject.state.is_running(place),
                model.scopes[at].is_running,
                "{at} {context:?}"
            );
            if model.outcome.is_none() {
                let is_rollback_only = subject.state.is_rollback_only(place);
                assert_eq!(is_rollback_only, model.is_rollback_only(at), "{at} {context:?}");
            }
        }
        if model.outcome.is_some() {
            assert_eq!(subject.fates, model.fates(), "{context:?}");
        }
        if model.outcome == Some(Outcome::Committed) && self.committed.is_none() {
            assert_eq!(self.committed.insert(model.rows()), &subject.rows, "{context:?}");
        }
        reply
    }

    /// Ends whatever is open as well as it can end, to see what the events have come to.
    fn wind_up(&mut self) {
        for id in 0..self.model.flights.len() {
            let flight = self.model.flights[id];
            let events =
                [(!flight.is_sent).then_some(Event::Send(id)), Some(Event::Answer(id, None))];
            events
                .into_iter()
                .flatten()
                .filter(|_| !flight.has_landed)
                .for_each(|it| _ = self.apply(it));
        }
        for at in (0..self.model.scopes.len()).rev() {
            self.apply(Event::Leave(at, Ending::Success));
        }
    }
}

/// Returns how many sequences it has tried.
fn explore(policy: Policy, prefix: &mut Vec<Event>, left: usize) -> usize {
    let mut pair = Pair::new(policy);
    prefix.iter().for_each(|event| _ = pair.apply(*event));
    let next = if left == 0 { Vec::new() } else { choices(&pair.model) };
    pair.wind_up();
    let longer = next.into_iter().map(|event| {
        prefix.push(event);
        let count = explore(policy, prefix, left - 1);
        prefix.pop();
        count
    });
    1 + longer.sum::<usize>()
}

#[test]
fn every_short_sequence_agrees_with_the_model() {
    let in_a_savepoint = vec![Event::Nest(0), Event::Start(1, Hold::Owned), Event::Send(0)];
    assert!(explore(false, &mut Vec::new(), SHORT + 1) > 200_000);
    assert!(explore(true, &mut Vec::new(), SHORT) > 10_000);
    assert!(explore(false, &mut in_a_savepoint.clone(), SHORT - 1) > 10_000);
}

#[test]
fn seeded_long_sequences_agree_with_the_model() {
    let mut commits = 0;
    for seed in 0..SEEDS {
        let mut rng = Rng::with_seed(seed);
        let (mut pair, calm) = (Pair::new(rng.bool()), rng.u8(2..40));
        while pair.history.len() < LONG {
            let event = rng.choice(choices(&pair.model)).unwrap();
            // Most events that spoil the transaction are passed over, or few would go far.
            let odds = match event {
                Event::Prepare | Event::Leave(0, _) | Event::Mark(0) => 40,
                Event::Mark(_) | Event::Abandon(_) | Event::Answer(_, Some(_)) => calm,
                Event::Join(_) | Event::Start(_, Hold::Borrowed) => calm / 2,
                Event::Send(_) | Event::Start(..) => 1,
                Event::Answer(..) => 2,
                _ => 3,
            };
            if rng.u8(..odds) == 0 {
                pair.apply(event);
            }
        }
        pair.wind_up();
        commits += usize::from(pair.committed.is_some_and(|rows| !rows.is_empty()));
    }
    assert!(commits > 250, "only {commits} sequences have stored anything");
}
