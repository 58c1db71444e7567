//! Entering a scope.
//!
//! The steps are inlined into one function, so that the scope is built once and not copied from
//! step to step.

use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use tracing::Span;

use super::context::{current_context, with_context};
use super::leave::EnteredScope;
use super::report;
use super::transition::Transition;
use super::tree::{Deadline, Frame, Registry, Sandbox, Scope, TxScope};
use crate::driver::{FOREVER, Options};
use crate::io::{Caller, DataSource, Seat};
use crate::model::{Error, HookFuture, Isolation, Label, Problem, TxDefinition, decision};
use crate::state::{Current, Entry, Place, Purpose, ScopeKind, entry};

/// A request for a scope. Every front end comes down to one.
#[derive(Clone)]
pub(crate) struct ScopeRequest {
    pub(crate) source: DataSource,
    pub(crate) definition: TxDefinition,
    pub(crate) location: &'static Location<'static>,
    /// The deadline of the first attempt, which later attempts keep.
    pub(crate) deadline: Option<Box<Deadline>>,
}

type Entered = Result<EnteredScope, Error>;
pub(crate) type Entering = Transition<Entered>;

impl ScopeRequest {
    #[track_caller]
    #[inline]
    pub(crate) fn new(source: &DataSource, definition: TxDefinition) -> Self {
        Self { source: source.local(), definition, location: Location::caller(), deadline: None }
    }

    /// Enters the scope under the current context, and runs its begin hooks. Before them, `began`
    /// is shown the scope, unless it is in another's transaction. A refusal marks nothing.
    pub(crate) fn enter(&mut self, began: &mut dyn FnMut(&Scope)) -> Result<Entering, Error> {
        self.source.settings().rules.apply(&mut self.definition);
        let outer = &current_context();
        let parent = match outer.find(&self.source) {
            Some(parent) if *parent.source() == self.source => Some(parent),
            None if self.source.0.members.is_empty() => None,
            found => self.coordinate(outer, found)?,
        };
        let limit = self.source.settings().max_depth;
        let active = parent.filter(|it| it.has_transaction());
        let current = active.map_or(Current::Inactive, |_| Current::Active);
        let entry = entry(self.definition.propagation.unwrap_or_default(), current);
        let must_be_outermost = self.definition.outermost == Some(true);
        let refusal = match (entry, active) {
            _ if outer.depth() >= limit => Problem::TooDeep(limit),
            (_, Some(it)) if must_be_outermost => Problem::NotOutermost(it.tx().frame.label),
            (Entry::Join, Some(parent)) => return self.join(outer, parent),
            (Entry::Savepoint, Some(parent)) => return self.nest(outer, parent),
            (Entry::Begin | Entry::Without, _) => return self.begin(outer, parent, entry, began),
            _ if parent.is_some_and(|it| !it.lock().is_running(it.place())) => Problem::Completed,
            (_, Some(it)) => Problem::Never(it.tx().frame.label),
            (_, None) => Problem::Mandatory,
        };
        Err(self.refuse(refusal))
    }

    /// The short way into the commonest scope: one that joins, and asks nothing of its transaction.
    /// If it gives none, nothing has happened, and [`enter`](Self::enter) decides.
    #[inline(always)]
    pub(crate) fn join_at_once(&self) -> Option<EnteredScope> {
        let entry = entry(self.definition.propagation.unwrap_or_default(), Current::Active);
        (entry == Entry::Join).then_some(())?;
        let entered = with_context(|outer| {
            let (parent, settings) = (outer.find(&self.source)?, self.source.settings());
            let is_plain = self.definition.asks_nothing() && settings.rules.is_empty();
            let will_do = *parent.source() == self.source && parent.has_transaction();
            let is_unbounded = parent.frame().deadline.is_none();
            (is_plain && will_do && is_unbounded && outer.depth() < settings.max_depth)
                .then_some(())?;
            let place = parent.lock().join(parent.place())?;
            Some(EnteredScope::new(parent.inside(self.frame(outer, place, None))))
        })?;
        decision!(entered.scope, "join");
        Some(entered)
    }

    /// Finds the parent where a coordinator is involved. Under one, a member's scope is the
    /// coordinator's. A member's own transaction has begun as no branch, so it can only be suspended.
    #[inline(never)]
    fn coordinate<'a>(
        &mut self,
        outer: &'a Registry,
        found: Option<&'a Scope>,
    ) -> Result<Option<&'a Scope>, Error> {
        if let Some(parent) = found {
            self.source = parent.source().clone();
            self.source.settings().rules.apply(&mut self.definition);
            return Ok(found);
        }
        let entry = entry(self.definition.propagation.unwrap_or_default(), Current::Active);
        let would_share = matches!(entry, Entry::Join | Entry::Savepoint);
        let mut scopes = self.source.0.members.iter().filter_map(|member| outer.find(member));
        let parent = scopes.clone().max_by_key(|it| (it.has_transaction(), it.frame().depth));
        match scopes
            .find(|it| it.tx().sandbox != Sandbox::Outside || would_share && it.has_transaction())
        {
            Some(own) => Err(self.refuse(Problem::InsideMember(own.tx().frame.label))),
            None => Ok(parent),
        }
    }

    /// Begins a test's transaction, which the application inside cannot see.
    pub(crate) fn enter_sandbox(self) -> Entered {
        let (outer, source) = (current_context(), &self.source);
        let around = source.0.members.iter().chain([source]).find_map(|it| outer.find(it));
        around.map_or(Ok(()), |_| Err(Problem::SandboxInScope))?;
        source.admit(outer.is_finishing())?;
        let frame = self.frame(&outer, Place::root(ScopeKind::Owner), None);
        let host = TxScope { sandbox: Sandbox::Host, ..TxScope::new(frame, source, None) };
        Ok(EnteredScope::new(Scope::of(Arc::new(host))))
    }

    #[inline]
    pub(crate) fn label(&self) -> Label {
        Label { name: self.definition.name, location: self.location }
    }

    #[cold]
    fn refuse(&self, error: impl Into<Error>) -> Error {
        error.into().in_scope(self.label())
    }

    #[inline(always)]
    fn frame(&self, outer: &Registry, place: Place, deadline: Option<Deadline>) -> Frame {
        let (depth, others) = (outer.depth().saturating_add(1), outer.under(&self.source));
        Frame { label: self.label(), place, depth, deadline, has_timer: true, others }
    }

    #[inline]
    fn deadline(&self, default: Option<Duration>) -> Option<Deadline> {
        let timeout = self.definition.timeout.or(default)?;
        let at = || self.source.runtime().now() + timeout.min(FOREVER);
        Some(self.deadline.as_deref().copied().unwrap_or_else(|| Deadline { at: at(), timeout }))
    }

    /// Checks that `parent`'s transaction will do, and returns the deadline within it.
    #[inline(always)]
    fn share(&self, parent: &Scope) -> Result<Option<Deadline>, Error> {
        let (asked, tx) = (Options::from(self.definition), parent.tx());
        if asked.isolation() > tx.isolation {
            let problem = Problem::WeakerIsolation(asked.isolation(), tx.isolation, tx.frame.label);
            return Err(self.refuse(problem));
        }
        if asked.is_deferrable() && !tx.options.is_deferrable() {
            return Err(self.refuse(Problem::NotDeferrable(tx.frame.label)));
        }
        let Some(outer) = parent.frame().deadline else { return Ok(self.deadline(None)) };
        parent.check_deadline()?;
        Ok(Some(self.deadline(None).map_or(outer, |own| own.min(outer))))
    }

    #[inline(always)]
    fn join(&self, outer: &Registry, parent: &Scope) -> Result<Entering, Error> {
        let deadline = self.share(parent)?;
        let place = parent.lock().join(parent.place());
        let frame = self.frame(outer, place.ok_or_else(|| parent.ended())?, deadline);
        Ok(Transition::ready(Ok(open_inner(frame, parent))))
    }

    #[inline(always)]
    fn nest(&self, outer: &Registry, parent: &Scope) -> Result<Entering, Error> {
        let deadline = self.share(parent)?;
        let place = parent.lock().nest_at_once(parent.place());
        if let Some(place) = place {
            let frame = self.frame(outer, place, deadline);
            return Ok(Transition::ready(Ok(open_inner(frame, parent))));
        }
        let (mut frame, parent) = (self.frame(outer, *parent.place(), deadline), parent.clone());
        Ok(Transition::stoppable(async move {
            frame.place = savepoint(&parent, ScopeKind::Savepoint, deadline).await?;
            Ok(open_inner(frame, &parent))
        }))
    }

    #[inline(always)]
    fn begin(
        &self,
        outer: &Registry,
        parent: Option<&Scope>,
        entry: Entry,
        began: &mut dyn FnMut(&Scope),
    ) -> Result<Entering, Error> {
        parent.map_or(Ok(()), Scope::check_live)?;
        let (source, options) = (&self.source, Options::from(self.definition));
        let is_owner = entry == Entry::Begin;
        let isolation = match is_owner || options.needs_transaction() {
            true => source.0.driver.accept(options).map_err(|error| self.refuse(error))?,
            false => Isolation::Default,
        };
        let deadline = self.deadline(source.settings().default_timeout.filter(|_| is_owner));
        let place = Place::root(if is_owner { ScopeKind::Owner } else { ScopeKind::Empty });
        if let Some(parent) = parent.filter(|it| is_owner && it.tx().sandbox != Sandbox::Outside) {
            // The sandbox's seam: in it, a transaction is a savepoint in the nearest one around it.
            let (request, outer, parent) = (self.clone(), outer.clone(), parent.clone());
            return Ok(Transition::stoppable(async move {
                let place = savepoint(parent.with_connection(), place.kind, deadline).await?;
                prepare(request.open(&outer, Some(&parent), place, deadline, isolation)?).await
            }));
        }
        let entered = self.open(outer, parent, place, deadline, isolation)?;
        began(&entered.scope);
        Ok(prepare(entered))
    }

    #[inline(always)]
    fn open(
        &self,
        outer: &Registry,
        parent: Option<&Scope>,
        place: Place,
        deadline: Option<Deadline>,
        isolation: Isolation,
    ) -> Entered {
        let (source, options) = (&self.source, Options::from(self.definition));
        source.admit(parent.is_some() || outer.is_finishing())?;
        let is_owner = place.kind == ScopeKind::Owner;
        let span = || report::span(source, self.label(), options, isolation);
        // Unlike `Arc::new`, this builds it where it is to stay.
        let entered = EnteredScope::new(Scope::of(Arc::new_cyclic(|_| TxScope {
            options,
            isolation,
            span: if is_owner { span() } else { Span::none() },
            began: (is_owner && source.0.observer.is_some()).then(|| source.runtime().now()),
            suspends: parent.is_some_and(Scope::has_transaction),
            ..TxScope::new(self.frame(outer, place, deadline), source, parent)
        })));
        report::begun(&entered.scope);
        Ok(entered)
    }
}

#[inline(always)]
fn open_inner(mut frame: Frame, parent: &Scope) -> EnteredScope {
    frame.has_timer = frame.deadline.is_some() && frame.deadline != parent.frame().deadline;
    let what = if frame.place.kind == ScopeKind::Savepoint { "savepoint" } else { "join" };
    let scope = parent.inside(frame);
    decision!(scope, "{what}");
    EnteredScope::new(scope)
}

/// Waits for `parent`'s turn, and opens a scope under a new savepoint.
async fn savepoint(parent: &Scope, kind: ScopeKind, by: Option<Deadline>) -> Result<Place, Error> {
    let (mut seat, runtime) = (Seat::new(parent, Purpose::Savepoint), parent.source().runtime());
    let turn = seat.take_turn(|it, _| it.nest(parent.place(), kind));
    let time_left = by.map(|it| it.at.saturating_duration_since(runtime.now()));
    let place = runtime.within(time_left, turn).await;
    place.unwrap_or_else(|| Err(parent.error(Problem::NestedTimedOut)))
}

/// Runs an Owner's begin hooks, if there are any. If one fails, the scope has been left.
#[inline(always)]
fn prepare(mut entered: EnteredScope) -> Entering {
    if entered.scope.kind() != ScopeKind::Owner || entered.scope.source().0.begin_hooks.is_empty() {
        return Transition::ready(Ok(entered));
    }
    Transition::stoppable(async move {
        let scope = entered.scope.clone();
        for hook in &scope.source().0.begin_hooks {
            let (hook, source) = (Arc::clone(hook), scope.source().clone());
            let hook = HookFuture::new(async move { hook(source).await });
            if let Err(end) = entered.run_hook(hook).await {
                return Err(entered.leave(end).await.err().unwrap_or_else(|| scope.ended()));
            }
        }
        Ok(entered)
    })
}
