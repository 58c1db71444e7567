use std::cell::Cell;
use std::collections::VecDeque;
use std::hash::{Hash, Hasher};

use super::slots::Depth;
use super::state::{Admission, Arrival, Grant, State};

thread_local!(static LOOKS: Cell<usize> = const { Cell::new(0) });

/// Counts how often it is looked at, which measures work without a clock.
#[derive(Clone, Copy, Debug, Eq)]
struct Id(usize);

impl PartialEq for Id {
    fn eq(&self, other: &Self) -> bool {
        LOOKS.set(LOOKS.get() + 1);
        self.0 == other.0
    }
}

impl Hash for Id {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        LOOKS.set(LOOKS.get() + 1);
        self.0.hash(hasher);
    }
}

#[derive(Debug)]
enum Caller {
    Waiting(Admission<Id>),
    Admitted(Grant<Id>),
    Refused,
}

impl Caller {
    fn new(state: &mut State<Id>, id: usize, suspended: &[usize]) -> Self {
        match state.arrive(Some(Id(id)), suspended.iter().copied().map(Id), Depth::ROOT) {
            Arrival::Admitted(grant) => Self::Admitted(grant),
            Arrival::Queued(_, verdict) => Self::Waiting(verdict),
        }
    }

    fn news(&mut self) -> &Self {
        if let Self::Waiting(verdict) = self {
            match verdict.try_recv() {
                Ok(Some(grant)) => *self = Self::Admitted(grant),
                Ok(None) => {}
                Err(_) => *self = Self::Refused,
            }
        }
        self
    }

    fn is_admitted(&mut self) -> bool {
        matches!(self.news(), Self::Admitted(_))
    }

    fn is_refused(&mut self) -> bool {
        matches!(self.news(), Self::Refused)
    }

    fn leave(mut self, state: &mut State<Id>) {
        match self.news() {
            Self::Admitted(grant) => state.leave(*grant),
            other => panic!("{other:?} has no ticket"),
        }
    }
}

/// Keeps 16 callers going under `suspended`, and counts those that end before `other` is admitted.
fn overtakings(
    state: &mut State<Id>,
    suspended: &[usize],
    other: impl FnOnce(&mut State<Id>) -> Caller,
) -> Option<usize> {
    let mut batch: VecDeque<_> = (100..116).map(|id| Caller::new(state, id, suspended)).collect();
    let mut other = other(state);
    assert!(!other.is_admitted());
    (116..700).position(|id| {
        batch.pop_front().unwrap().leave(state);
        batch.push_back(Caller::new(state, id, suspended));
        other.is_admitted()
    })
}

#[test]
fn a_batch_of_inner_callers_leaves_a_newcomer_its_turn() {
    for (size, overflow) in [(4, 2), (4, 0), (3, 0), (2, 1), (4, 8)] {
        let mut state = State::new(size, overflow);
        assert!(Caller::new(&mut state, 1, &[]).is_admitted());
        let count = overtakings(&mut state, &[1], |state| Caller::new(state, 2, &[]));
        assert!(count.is_some_and(|count| count <= 16), "{size} + {overflow}: {count:?}");
    }
}

#[test]
fn a_deep_batch_leaves_the_first_level_its_turn() {
    let mut state = State::new(3, 2);
    for (id, suspended) in [(1, &[][..]), (2, &[1]), (3, &[])] {
        assert!(Caller::new(&mut state, id, suspended).is_admitted());
    }
    let count = overtakings(&mut state, &[2, 1], |state| Caller::new(state, 4, &[3]));
    assert!(count.is_some_and(|count| count <= 16), "{count:?}");
}

#[test]
fn a_newcomer_is_passed_over_only_while_no_inner_caller_is_at_work() {
    let mut state = State::new(4, 0);
    let [_, _, third, fourth] = [1, 2, 3, 4].map(|id| Caller::new(&mut state, id, &[]));
    let mut newcomer = Caller::new(&mut state, 5, &[]);
    let [mut first, mut second] = [1, 2].map(|id| Caller::new(&mut state, id + 10, &[id]));
    third.leave(&mut state);
    assert!(first.is_admitted() && !newcomer.is_admitted());
    fourth.leave(&mut state);
    assert!(newcomer.is_admitted() && !second.is_admitted());
}

#[test]
fn only_the_wait_that_closes_a_deadlock_is_refused() {
    let mut state = State::new(2, 0);
    let [_, second] = [1, 2].map(|id| Caller::new(&mut state, id, &[]));
    let mut newcomer = Caller::new(&mut state, 3, &[]);
    let [mut older, mut newer] = [1, 2].map(|id| Caller::new(&mut state, id + 10, &[id]));
    assert!(newer.is_refused() && !older.is_refused() && !newcomer.is_refused());
    second.leave(&mut state);
    assert!(older.is_admitted() && !newcomer.is_admitted());
}

#[test]
fn a_caller_that_gives_up_leaves_nothing_behind() {
    let mut state = State::new(2, 0);
    let [_, second] = [1, 2].map(|id| Caller::new(&mut state, id, &[]));
    let queue =
        |state: &mut State<Id>, id, under| match state.arrive(id, [under].into_iter(), Depth::ROOT)
        {
            Arrival::Queued(place, verdict) => (place, verdict),
            Arrival::Admitted(_) => panic!("the pool is full"),
        };
    let (place, verdict) = queue(&mut state, Some(Id(11)), Id(1));
    state.withdraw(place, verdict);
    // With the first still counted as waiting, this would be refused as a deadlock.
    let (place, verdict) = queue(&mut state, None, Id(2));
    assert_eq!((state.in_use(), state.waiting()), (2, 1));

    second.leave(&mut state);
    assert_eq!((state.in_use(), state.waiting()), (2, 0));
    state.withdraw(place, verdict);
    assert_eq!((state.in_use(), state.waiting()), (1, 0));
}

/// Runs 30 tasks that each suspend down to a random depth, in a random order of steps.
/// Returns how many were refused.
fn crowd(seed: u64, size: usize, overflow: usize, deepest: usize) -> usize {
    struct Task {
        ids: Vec<usize>,
        callers: Vec<Caller>,
        to_go: usize,
    }
    let (mut random, mut state) = (fastrand::Rng::with_seed(seed), State::new(size, overflow));
    let task = |_| Task { ids: vec![], callers: vec![], to_go: random.usize(1..=deepest + 1) };
    let mut tasks: Vec<_> = (0..30).map(task).collect();
    let (mut refused, mut last_id) = (0, 0);
    while !tasks.is_empty() {
        random.shuffle(&mut tasks);
        let can_step = |task: &mut Task| {
            task.callers.last_mut().is_none_or(|it| it.is_admitted() || it.is_refused())
        };
        let at = tasks.iter_mut().position(can_step).unwrap_or_else(|| panic!("{seed} hangs"));
        let task = &mut tasks[at];
        if task.callers.pop_if(Caller::is_refused).is_some() {
            (refused, task.to_go) = (refused + 1, 0);
        } else if task.to_go > 0 {
            (last_id, task.to_go) = (last_id + 1, task.to_go - 1);
            task.callers.push(Caller::new(&mut state, last_id, &task.ids));
            task.ids.push(last_id);
        } else if let Some(caller) = task.callers.pop() {
            caller.leave(&mut state);
        } else {
            tasks.swap_remove(at);
        }
        assert!(state.in_use() <= size + overflow, "{seed}");
    }
    assert_eq!((state.in_use(), state.waiting()), (0, 0), "{seed}");
    refused
}

#[test]
fn a_crowd_within_the_overflow_is_never_refused() {
    for (overflow, deepest) in [(0, 0), (1, 1), (2, 1), (2, 2), (3, 2), (4, 3)] {
        for (size, seed) in (1..=4).cycle().zip(0..200) {
            assert_eq!(crowd(seed, size, overflow, deepest), 0, "{overflow}, seed {seed}");
        }
    }
}

#[test]
fn a_crowd_beyond_the_overflow_never_hangs() {
    for (overflow, deepest) in [(0, 1), (0, 3), (1, 2), (2, 4)] {
        let runs = (1..=4).cycle().zip(0..200);
        let refused: usize = runs.map(|(size, seed)| crowd(seed, size, overflow, deepest)).sum();
        assert!(refused > 0, "{overflow} was to be too little for {deepest}");
    }
}

#[test]
fn the_work_for_a_caller_does_not_grow_with_the_waiters_or_the_holders() {
    let looks_each = |count: usize| {
        let mut state = State::new(count / 10, 2);
        assert!(Caller::new(&mut state, 0, &[]).is_admitted());
        LOOKS.set(0);
        let callers: Vec<_> = (1..=count).map(|id| Caller::new(&mut state, id, &[0])).collect();
        callers.into_iter().for_each(|caller| caller.leave(&mut state));
        LOOKS.get() / count
    };
    let few = looks_each(1_000);
    for count in [10_000, 100_000] {
        let many = looks_each(count);
        assert!(many <= 2 * few, "{many} looks for each of {count}, and {few} for each of 1000");
    }
}
