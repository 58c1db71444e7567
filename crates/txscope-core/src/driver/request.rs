//! What the engine asks of a driver.

use std::fmt;

use super::position::Position;
use crate::model::{Isolation, Label, TxDefinition};

/// The part of a definition that concerns the database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    isolation: Isolation,
    read_only: bool,
    deferrable: bool,
    primary: bool,
}

impl Options {
    /// The level that was asked for.
    pub fn isolation(self) -> Isolation {
        self.isolation
    }

    /// Whether the server must refuse writes.
    pub fn is_read_only(self) -> bool {
        self.read_only
    }

    /// Whether the transaction waits for a snapshot that cannot conflict.
    pub fn is_deferrable(self) -> bool {
        self.deferrable
    }

    /// Whether a replica may run the transaction.
    pub fn allows_replica(self) -> bool {
        self.read_only && !self.primary
    }

    /// Whether a statement that autocommits would ignore any of these.
    pub(crate) fn needs_transaction(self) -> bool {
        self.isolation != Isolation::Default || self.read_only || self.deferrable
    }

    pub(crate) fn definition(self) -> TxDefinition {
        TxDefinition::new()
            .isolation(self.isolation)
            .read_only(self.read_only)
            .deferrable(self.deferrable)
            .primary(self.primary)
    }
}

impl From<TxDefinition> for Options {
    #[inline]
    fn from(definition: TxDefinition) -> Self {
        Self {
            isolation: definition.isolation.unwrap_or_default(),
            read_only: definition.read_only.unwrap_or_default(),
            deferrable: definition.deferrable.unwrap_or_default(),
            primary: definition.primary.unwrap_or_default(),
        }
    }
}

/// Whether a connection is being used inside a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The engine has begun a transaction on it.
    Transaction,
    /// Each statement commits by itself.
    Autocommit,
}

/// Why a connection is wanted.
#[derive(Clone, Debug, Default)]
pub struct Request {
    pub(crate) holder: Option<Holder>,
    pub(crate) suspended: Vec<Holder>,
    pub(crate) position: Option<Position>,
    pub(crate) depth: usize,
    /// For a coordinator: what to ask of each of its data sources.
    pub(crate) members: Vec<Request>,
}

impl Request {
    /// The transaction that will hold the connection, or `None` for a statement outside one.
    pub fn holder(&self) -> Option<&Holder> {
        self.holder.as_ref()
    }

    /// The caller's suspended transactions that hold a connection, innermost first.
    ///
    /// None of them gives its connection or its locks back before this request is served.
    pub fn suspended(&self) -> &[Holder] {
        &self.suspended
    }

    /// The position that a replica must have reached to serve this request.
    pub fn position(&self) -> Option<&Position> {
        self.position.as_ref()
    }

    /// How much further into a pool's overflow it may reach than its suspended transactions allow.
    #[doc(hidden)]
    pub fn depth(&self) -> usize {
        self.depth
    }

    /// Likewise for a caller that holds `depth` connections of other pools. If it only waited, two
    /// full pools could wait for each other.
    #[doc(hidden)]
    pub fn set_depth(&mut self, depth: usize) {
        self.depth = depth;
    }
}

/// A transaction that has or wants a connection. It prints as its scope's name and location.
#[derive(Clone, Copy, Debug)]
pub struct Holder {
    pub(crate) id: HolderId,
    pub(crate) options: Options,
    pub(crate) isolation: Isolation,
    pub(crate) label: Label,
}

impl Holder {
    /// Tells it from every other open transaction.
    pub fn id(&self) -> HolderId {
        self.id
    }

    /// Its options.
    pub fn options(&self) -> Options {
        self.options
    }

    /// The level that [`accept`](crate::driver::Driver::accept) promised it.
    pub fn isolation(&self) -> Isolation {
        self.isolation
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.label.fmt(f)
    }
}

/// The identity of an open transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HolderId(pub(crate) usize);
