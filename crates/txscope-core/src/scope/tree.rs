//! Scopes, and the context that they form. All of it is immutable: what changes is in the state.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use tracing::Span;

use crate::driver::{Damage, Failure, Holder, HolderId, Options, Request};
use crate::io::{Caller, DataSource, Limit, Locked, ReadYourWrites, TxCell, thread_local};
use crate::model::{Error, Isolation, Label, Problem};
use crate::state::{Place, ScopeKind};

/// One call's view of a transaction.
#[derive(Clone)]
pub(crate) struct Scope {
    tx: Arc<TxScope>,
    /// The frame of a scope that has joined or nested.
    inner: Option<Arc<Frame>>,
}

/// How many frames a thread keeps for its next scopes.
const SPARES: usize = 8;

thread_local! {
    static SPARE_FRAMES: RefCell<Vec<Arc<Frame>>> = const { RefCell::new(Vec::new()) };
}

/// What every scope has.
pub(crate) struct Frame {
    pub(super) label: Label,
    pub(super) place: Place,
    pub(super) depth: u16,
    pub(crate) deadline: Option<Deadline>,
    /// False if its deadline is that of a scope further out.
    pub(super) has_timer: bool,
    /// The rest of the context that it was entered in.
    pub(crate) others: Registry,
}

/// A scope that begins a transaction, or runs without one.
pub(crate) struct TxScope {
    pub(crate) frame: Frame,
    pub(super) source: DataSource,
    /// The enclosing scope of the same data source.
    pub(super) parent: Option<Scope>,
    pub(crate) options: Options,
    /// The level that the database gives, which may be stronger than the one asked for.
    pub(crate) isolation: Isolation,
    pub(crate) span: Span,
    /// Read only if a listener wants the duration.
    pub(super) began: Option<Instant>,
    /// It has told its parent's transaction that it is suspended, and owes it a resume.
    pub(super) suspends: bool,
    /// It is an attempt of `retry`.
    pub(crate) retries: AtomicBool,
    pub(crate) sandbox: Sandbox,
    /// The test's transaction, if this one is a savepoint in it. Its own cell is then unused.
    pub(super) host: Option<Arc<TxScope>>,
    pub(super) cell: TxCell,
}

/// How a scope stands to a test's transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sandbox {
    Outside,
    /// It is that transaction, which the application cannot see.
    Host,
    Inside,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Deadline {
    pub(super) at: Instant,
    pub(super) timeout: Duration,
}

impl TxScope {
    /// A scope under `parent`, with nothing else set.
    #[inline(always)]
    pub(super) fn new(frame: Frame, source: &DataSource, parent: Option<&Scope>) -> Self {
        let is_outside = parent.is_none_or(|it| it.tx().sandbox == Sandbox::Outside);
        let around = parent.filter(|_| !frame.place.is_root()).map(Scope::with_connection);
        Self {
            host: around.map(|it| Arc::clone(it.root())),
            cell: TxCell::new(source.settings().abort_on_error),
            sandbox: if is_outside { Sandbox::Outside } else { Sandbox::Inside },
            options: Options::default(),
            isolation: Isolation::Default,
            span: Span::none(),
            began: None,
            suspends: false,
            retries: AtomicBool::new(false),
            frame,
            source: source.clone(),
            parent: parent.cloned(),
        }
    }

    fn holder(&self) -> Holder {
        let id = HolderId(std::ptr::from_ref(self).addr());
        Holder { id, options: self.options, isolation: self.isolation, label: self.frame.label }
    }
}

impl Scope {
    #[inline]
    pub(crate) fn of(tx: Arc<TxScope>) -> Self {
        Self { tx, inner: None }
    }

    /// A scope inside this one's transaction. It allocates only if the thread has no spare frame.
    #[inline(always)]
    pub(super) fn inside(&self, frame: Frame) -> Self {
        let mut spare = SPARE_FRAMES.try_with(|it| it.borrow_mut().pop()).ok().flatten();
        match spare.as_mut().and_then(Arc::get_mut) {
            Some(spent) => *spent = frame,
            None => spare = Some(Arc::new(frame)),
        }
        Self { tx: Arc::clone(&self.tx), inner: spare }
    }

    /// Gives up its frame to the thread's spares, unless someone else still has the scope.
    #[inline]
    pub(super) fn recycle(&mut self) {
        let Some(mut frame) = self.inner.take() else { return };
        let Some(spent) = Arc::get_mut(&mut frame) else { return };
        (spent.others.top, spent.others.ambient) = (None, None);
        let _ = SPARE_FRAMES.try_with(|it| {
            let mut spares = it.borrow_mut();
            if spares.len() < SPARES {
                spares.push(frame);
            }
        });
    }

    #[inline]
    pub(crate) fn frame(&self) -> &Frame {
        self.inner.as_deref().unwrap_or(&self.tx.frame)
    }

    #[inline]
    pub(crate) fn tx(&self) -> &Arc<TxScope> {
        &self.tx
    }

    /// Its span, if it has one of its own.
    #[inline]
    pub(crate) fn span(&self) -> Option<&Span> {
        self.inner.is_none().then_some(&self.tx.span)
    }

    /// The scope that began the database's transaction.
    #[inline]
    fn root(&self) -> &Arc<TxScope> {
        self.tx().host.as_ref().unwrap_or(self.tx())
    }

    #[inline]
    pub(crate) fn kind(&self) -> ScopeKind {
        self.frame().place.kind
    }

    #[inline]
    pub(crate) fn has_transaction(&self) -> bool {
        self.kind() != ScopeKind::Empty && self.tx().sandbox != Sandbox::Host
    }

    /// Fails if no more work may start under this scope.
    #[inline]
    pub(crate) fn check_live(&self) -> Result<(), Error> {
        let is_running = self.lock().is_running(self.place());
        if is_running { self.check_deadline() } else { Err(self.error(Problem::Completed)) }
    }

    /// Notes a statement that has failed before it had a turn.
    pub(crate) fn refuse(&self, error: &Error) {
        self.lock().refuse(self.place(), &Failure::new(error.clone(), Damage::Statement));
    }

    #[cold]
    pub(super) fn timed_out(&self) -> Error {
        let timeout = self.frame().deadline.map(|it| it.timeout).unwrap_or_default();
        let suspended = self.suspended().next().map(|scope| scope.tx().frame.label);
        let fate = match self.has_transaction() {
            true => "its work is rolled back",
            false => "it has no transaction, so whatever it sent may stay",
        };
        self.error(Problem::TimedOut(timeout, fate, suspended))
    }

    /// The same scope in another context, for a manual one that is used away from where it began.
    pub(super) fn over(&self, outer: &Registry) -> Self {
        self.inside(Frame { others: outer.under(self.source()), has_timer: false, ..*self.frame() })
    }

    /// The innermost scope, from this one out, whose data source is wanted.
    #[inline(always)]
    fn find(&self, is_wanted: impl Fn(&DataSource) -> bool) -> Option<&Self> {
        let mut scope = self;
        while !is_wanted(scope.source()) {
            scope = scope.frame().others.top.as_ref()?;
        }
        Some(scope)
    }

    /// This scope, and those that were set aside for its transaction, innermost first.
    fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |scope| scope.tx().parent.as_ref())
    }

    /// The nearest scope that has a transaction. In a sandbox, all work is on its connection.
    pub(crate) fn with_connection(&self) -> &Self {
        self.lineage().find(|scope| scope.kind() != ScopeKind::Empty).unwrap_or(self)
    }

    /// The suspended transactions that hold a connection.
    fn suspended(&self) -> impl Iterator<Item = &Self> {
        let holds = |it: &&Self| it.tx().sandbox == Sandbox::Outside && it.lock().has_connection();
        self.lineage().skip(1).filter(holds)
    }

    /// Those whose connection is from `source`. Around a coordinator, not all are.
    pub(crate) fn suspended_on(&self, source: &DataSource) -> Vec<Holder> {
        let is_from = |it: &&Self| match it.source().position_of(source) {
            Some(member) => it.lock().has_used(member),
            None => it.source() == source,
        };
        self.suspended().filter(is_from).map(|scope| scope.tx().holder()).collect()
    }

    /// What to ask of `source`, which is its own data source or a member of that.
    #[inline]
    fn request_to(&self, source: &DataSource) -> Request {
        let root = self.root();
        let mut holder = root.holder();
        let client = root.frame.others.client(source);
        let position = client.filter(|_| holder.options.allows_replica()).map(|it| it.position());
        if matches!(position, Some(None)) {
            holder.options = holder.options.definition().primary(true).into();
        }
        let mut request =
            Request { holder: Some(holder), position: position.flatten(), ..Request::default() };
        if self.tx().parent.is_some() {
            request.suspended = self.suspended_on(source);
        }
        request
    }
}

impl Caller for Scope {
    #[inline]
    fn lock(&self) -> Locked<'_> {
        self.root().cell.lock()
    }

    #[inline]
    fn place(&self) -> &Place {
        &self.frame().place
    }

    #[inline]
    fn label(&self) -> Label {
        self.frame().label
    }

    #[inline]
    fn source(&self) -> &DataSource {
        &self.tx().source
    }

    #[inline]
    fn options(&self) -> Options {
        self.root().options
    }

    fn request(&self) -> Request {
        let mut request = self.request_to(self.source());
        for member in &self.source().0.members {
            request.members.push(self.request_to(member));
        }
        request
    }

    fn client(&self, source: &DataSource) -> Option<&ReadYourWrites> {
        self.frame().others.client(source).filter(|_| !self.options().is_read_only())
    }

    #[inline]
    fn suspension_limit(&self) -> Option<Limit> {
        let may_block = self.tx().parent.is_some() && self.frame().deadline.is_none();
        let suspended = may_block.then(|| self.suspended().next())??;
        let time = self.source().settings().suspension_timeout;
        Some(Limit { time, suspended: Some(suspended.tx().frame.label) })
    }

    #[inline]
    fn time_left(&self) -> Option<Duration> {
        let deadline = self.frame().deadline?;
        Some(deadline.at.saturating_duration_since(self.source().runtime().now()))
    }

    #[inline]
    fn check_deadline(&self) -> Result<(), Error> {
        if self.time_left() == Some(Duration::ZERO) { Err(self.timed_out()) } else { Ok(()) }
    }
}

/// Which scope is current for each data source. To suspend is to shadow an entry; to resume is to
/// drop the shadow.
///
/// The list runs through the scopes themselves, so entering one allocates nothing more.
#[derive(Clone, Default)]
pub(crate) struct Registry {
    pub(crate) top: Option<Scope>,
    pub(crate) ambient: Option<Arc<Ambient>>,
}

/// What a future inherits besides its scopes.
#[derive(Clone, Default)]
pub(crate) struct Ambient {
    pub(crate) default: Option<DataSource>,
    pub(super) clients: Vec<ReadYourWrites>,
    /// Set for hooks, which finish earlier work and so may go on while a data source closes.
    pub(super) finishing: bool,
}

impl Registry {
    pub(crate) const EMPTY: Self = Self { top: None, ambient: None };

    pub(super) fn edit(mut self, edit: impl FnOnce(&mut Ambient)) -> Self {
        edit(Arc::make_mut(self.ambient.get_or_insert_default()));
        self
    }

    /// Without the scopes, and without the clients, whose commits these would not be.
    pub(crate) fn detached(&self) -> Self {
        Self { ambient: self.ambient.clone(), ..Self::EMPTY }
            .edit(|ambient| ambient.clients.clear())
    }

    #[inline]
    pub(super) fn depth(&self) -> u16 {
        self.top.as_ref().map_or(0, |scope| scope.frame().depth)
    }

    /// The current scope of `source`, which may be that of a coordinator over it.
    #[inline]
    pub(crate) fn find(&self, source: &DataSource) -> Option<&Scope> {
        let top = self.top.as_ref()?;
        if top.source() == source {
            Some(top)
        } else if source.is_member() {
            top.find(|it| it == source || it.position_of(source).is_some())
        } else {
            top.find(|it| it == source)
        }
    }

    /// What lies under a new scope of `source`. Skipping the entry that it shadows keeps a
    /// look-up from growing with depth.
    #[inline(always)]
    pub(super) fn under(&self, source: &DataSource) -> Self {
        let shadowed = self.top.as_ref().filter(|top| top.source() == source);
        let next = shadowed.map_or(self, |top| &top.frame().others);
        Self { top: next.top.clone(), ambient: self.ambient.clone() }
    }

    pub(crate) fn client(&self, source: &DataSource) -> Option<&ReadYourWrites> {
        self.ambient.as_ref()?.clients.iter().rfind(|client| client.source == *source)
    }

    pub(crate) fn is_finishing(&self) -> bool {
        self.ambient.as_ref().is_some_and(|ambient| ambient.finishing)
    }
}
