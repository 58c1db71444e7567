//! A connection in the user's hands.

use std::fmt;
use std::ops::{Deref, DerefMut};

use scopeguard::ScopeGuard;

use crate::driver::{Driver, Mode};
use crate::io::{AnyConnection, AutocommitLease, Lease, TypedConnection};
use crate::model::Error;
use crate::scope::Scope;
use crate::state::Hold;

pub(super) enum Lender {
    Transaction(Lease<Scope>),
    Pool(AutocommitLease),
}

impl Lender {
    fn connection(&mut self) -> Option<&mut Option<Box<dyn AnyConnection>>> {
        match self {
            Self::Transaction(lease) => lease.slot(),
            Self::Pool(lease) => Some(&mut lease.connection),
        }
    }
}

type Loan<D> = (Box<TypedConnection<D>>, Lender);

/// A connection in the user's hands. Dropping this gives it back.
pub struct Lent<D: Driver>(ScopeGuard<Loan<D>, fn(Loan<D>)>);

impl<D: Driver> Lent<D> {
    pub(super) fn new(mut lender: Lender) -> Result<Self, Error> {
        let typed = TypedConnection::of(lender.connection().and_then(Option::take))?;
        Ok(Self(scopeguard::guard((typed, lender), |(typed, mut lender)| {
            if let Some(slot) = lender.connection() {
                *slot = Some(typed);
            }
        })))
    }

    /// Whether the connection is in a transaction.
    pub fn mode(&self) -> Mode {
        match self.0.1 {
            Lender::Transaction(_) => Mode::Transaction,
            Lender::Pool(_) => Mode::Autocommit,
        }
    }

    /// Says whether the borrower is waiting for the server. While it is, other statements of the
    /// transaction wait their turn, and do not get [`Busy`](crate::ErrorKind::Busy).
    pub fn set_working(&mut self, is_working: bool) {
        if let Lender::Transaction(lease) = &self.0.1 {
            lease.set_hold(if is_working { Hold::Borrowed } else { Hold::Lent });
        }
    }

    /// Has other work of the transaction ask for the connection, and not get
    /// [`Busy`](crate::ErrorKind::Busy). While any waits, `give_back` is called again and again. It
    /// may drop this loan, and returns whether it has.
    pub fn until_wanted(&mut self, give_back: impl Fn() -> bool + Send + Sync + 'static) {
        if let Lender::Transaction(lease) = &self.0.1 {
            lease.lend_until_wanted(give_back);
        }
    }
}

impl<D: Driver> Deref for Lent<D> {
    type Target = D::Connection;

    fn deref(&self) -> &D::Connection {
        &self.0.0.connection
    }
}

impl<D: Driver> DerefMut for Lent<D> {
    fn deref_mut(&mut self) -> &mut D::Connection {
        &mut self.0.0.connection
    }
}

impl<D: Driver> fmt::Debug for Lent<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lent").field("mode", &self.mode()).finish_non_exhaustive()
    }
}
