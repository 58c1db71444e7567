//! The driver, over either kind of pool.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use txscope_core::driver::{
    Cancel, Damage, Description, Driver, Failure, Mode, Options, OwnSql, Position, Request,
    Runtime, SavepointName, Statement, TwoPhase,
};
use txscope_core::{Error, Isolation, PoolStatus};
use txscope_dialect::Writes;
use txscope_dialect::postgres::questions;
use txscope_pool::{DefaultIsolation, Limits, Pools};

use crate::ask;
use crate::collect::Collect;
use crate::connector::PostgresConnector;
use crate::durable::Durable;
use crate::loan::PostgresLoan;
use crate::origin::Origin;
use crate::statement::{PreparedQuery, SimpleQuery};
use crate::users_pool::Adopted;

/// The driver behind [`Postgres`](crate::Postgres).
pub struct PostgresDriver(pub(crate) Supply);

pub(crate) enum Supply {
    Own(Pools<PostgresConnector>),
    Adopted(Adopted),
}

impl PostgresDriver {
    fn isolation(&self) -> &DefaultIsolation {
        match &self.0 {
            Supply::Own(pools) => pools.isolation(),
            Supply::Adopted(pool) => &pool.isolation,
        }
    }

    fn limits(&self) -> &Limits {
        match &self.0 {
            Supply::Own(pools) => &pools.connector().limits,
            Supply::Adopted(pool) => &pool.limits,
        }
    }
}

#[async_trait]
impl Driver for PostgresDriver {
    type Connection = PostgresLoan;

    fn describe(&self) -> Description {
        match &self.0 {
            Supply::Own(pools) => pools.connector().describe(),
            Supply::Adopted(_) => Description::new("postgresql"),
        }
    }

    fn accept(&self, options: Options) -> Result<Isolation, Error> {
        self.isolation().accept(options)
    }

    async fn acquire(&self, request: &Request) -> Result<PostgresLoan, Error> {
        let (writes, canceller, origin) = match &self.0 {
            Supply::Own(pools) => {
                let mut own = pools.acquire(request).await?;
                let writes = own.writes();
                own.start_loan(writes);
                (writes, Arc::clone(&own.canceller), Origin::Own(own))
            }
            Supply::Adopted(pool) => {
                let guest = Box::pin(pool.acquire(request)).await?;
                (Writes::Refused, Arc::clone(&guest.canceller) as _, Origin::Guest(guest))
            }
        };
        let (policy, level) = (self.limits().sessions.clone(), self.isolation().of(request));
        Ok(PostgresLoan {
            origin,
            policy,
            writes,
            level,
            canceller,
            is_used: false,
            has_written: false,
        })
    }

    fn release(&self, loan: PostgresLoan) {
        match (loan.origin, &self.0) {
            (Origin::Own(own), _) if own.has_stream => {
                self.limits().background.spawn(Box::pin(own.detach().serve_stream()));
            }
            (Origin::Own(own), _) => own.release(),
            (Origin::Guest(guest), Supply::Adopted(pool)) => pool.release(guest),
            (Origin::Guest(_), Supply::Own(_)) => {}
        }
    }

    fn canceller(&self, loan: &PostgresLoan) -> Arc<dyn Cancel> {
        Arc::clone(&loan.canceller)
    }

    async fn begin(&self, loan: &mut PostgresLoan, options: Options) -> Result<(), Failure> {
        loan.begin(options).await
    }

    async fn commit(&self, loan: &mut PostgresLoan) -> Result<(), Failure> {
        loan.commit(None).await
    }

    async fn rollback(&self, loan: &mut PostgresLoan) -> Result<(), Failure> {
        loan.rollback().await
    }

    async fn create_savepoint(
        &self,
        loan: &mut PostgresLoan,
        name: SavepointName,
    ) -> Result<(), Failure> {
        loan.origin.soon(format!("SAVEPOINT {name}")).await
    }

    async fn release_savepoint(
        &self,
        loan: &mut PostgresLoan,
        name: SavepointName,
    ) -> Result<(), Failure> {
        loan.origin.soon(format!("RELEASE SAVEPOINT {name}")).await
    }

    async fn rollback_to_savepoint(
        &self,
        loan: &mut PostgresLoan,
        name: SavepointName,
    ) -> Result<(), Failure> {
        loan.rollback_to(&format!("ROLLBACK TO SAVEPOINT {name}")).await
    }

    async fn lend(&self, loan: &mut PostgresLoan, mode: Mode) -> Result<(), Failure> {
        loan.lend(mode).await
    }

    async fn reclaim(&self, loan: &mut PostgresLoan, mode: Mode) -> Result<(), Failure> {
        loan.reclaim(mode).await
    }

    fn is_working(&self, loan: &PostgresLoan) -> bool {
        matches!(&loan.origin, Origin::Own(own) if !own.wire.protocol().is_settled())
    }

    async fn position(&self, loan: &mut PostgresLoan) -> Result<Position, Failure> {
        let read = ask::position(loan.origin.client(), questions::WRITTEN).await;
        // Outside a transaction, an error loses only its statement.
        read.map_err(|failure| match failure.damage() {
            Damage::Savepoint => Failure::new(failure.into(), Damage::Statement),
            _ => failure,
        })
    }

    fn own_sql<'a>(&self, loan: &'a mut PostgresLoan) -> Option<Box<dyn OwnSql + 'a>> {
        Some(Box::new(Durable(loan)))
    }

    fn two_phase<'a>(&self, loan: &'a mut PostgresLoan) -> Option<Box<dyn TwoPhase + 'a>> {
        Some(Box::new(Durable(loan)))
    }

    fn pool_status(&self) -> PoolStatus {
        match &self.0 {
            Supply::Own(pools) => pools.status(),
            Supply::Adopted(pool) => pool.status(),
        }
    }

    async fn close(&self) {
        // A pool that the user brought is theirs to close.
        if let Supply::Own(pools) = &self.0 {
            pools.close().await;
        }
    }
}

impl<A: Collect> Statement<PostgresDriver> for PreparedQuery<A> {
    type Output = Option<A::Answer>;

    fn run(
        &mut self,
        loan: &mut PostgresLoan,
        mode: Mode,
    ) -> impl Future<Output = Result<Self::Output, Failure>> + Send {
        self.advance(loan, mode)
    }
}

impl Statement<PostgresDriver> for SimpleQuery {
    type Output = Option<()>;

    fn run(
        &mut self,
        loan: &mut PostgresLoan,
        mode: Mode,
    ) -> impl Future<Output = Result<Self::Output, Failure>> + Send {
        self.perform(loan, mode)
    }
}

impl fmt::Debug for PostgresDriver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresDriver").finish_non_exhaustive()
    }
}
