//! The driver.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use sqlx::Pool;
use tokio::runtime::Handle;
use txscope_core::driver::{
    Cancel, Damage, Description, Driver, Failure, Mode, Options, OwnSql, Request, SavepointName,
    TwoPhase,
};
use txscope_core::{Error, Isolation, PoolStatus};
use txscope_dialect::{Dialect, parse_isolation};
use txscope_pool::background::run_on;
use txscope_pool::{DefaultIsolation, ForeignPool, Gate, Limits, cannot_connect};

use crate::errors::from_sqlx;
use crate::kill::SqlxKiller;
use crate::loan::{SqlxLoan, Use};
use crate::own_sql::Own;
use crate::protocol::{Backend, open};
use crate::session::{Session, Supply};

/// The driver behind [`Sqlx`](crate::Sqlx).
pub struct SqlxDriver<DB: Backend> {
    pub(crate) supply: Arc<Supply<DB>>,
    gate: Gate,
    isolation: DefaultIsolation,
}

impl<DB: Backend> SqlxDriver<DB> {
    pub(crate) fn new(pool: Pool<DB>, limits: Limits) -> Result<Self, Error> {
        let max = usize::try_from(pool.options().get_max_connections()).unwrap_or(usize::MAX);
        let timeout = Some(pool.options().get_acquire_timeout());
        let foreign = ForeignPool { max, size_setting: "max_connections", timeout };
        let (gate, isolation) =
            (Gate::within(foreign, &limits)?, DefaultIsolation::new(DB::DIALECT));
        Ok(Self {
            supply: Arc::new(Supply { pool, limits, memory: DB::Memory::default() }),
            gate,
            isolation,
        })
    }

    /// The engine steps over only a few stale connections, so any that have been changed are stepped
    /// over here.
    async fn take_for(&self, request: &Request) -> Result<Session<DB>, Error> {
        for _ in 0..self.supply.pool.size() {
            if !DB::may_refuse(&self.supply.memory) {
                break;
            }
            let mut session = self.take().await?;
            let level = self.isolation.of(request);
            let begin = request.holder().map(|holder| DB::DIALECT.begin(holder.options(), level));
            if open(&mut session, begin).await.is_ok() {
                return Ok(session);
            }
        }
        self.take().await
    }

    async fn take(&self) -> Result<Session<DB>, Error> {
        let (supply, background) = (Arc::clone(&self.supply), self.supply.limits.background);
        let take = async move {
            loop {
                match supply.pool.acquire().await {
                    // The gate keeps the builder's own time.
                    Err(sqlx::Error::PoolTimedOut) if supply.outwaits_pool() => {}
                    taken => break taken.map(|it| Session::new(it, supply)),
                }
            }
        };
        // sqlx needs tokio's timers and reactor, which a caller on another executor has not.
        let taken = match Handle::try_current() {
            Ok(_) => take.await,
            Err(_) => {
                run_on(background.handle(), take).await.unwrap_or(Err(sqlx::Error::WorkerCrashed))
            }
        };
        let mut session = taken.map_err(|error| match error {
            sqlx::Error::PoolTimedOut => from_sqlx(error),
            _ => cannot_connect(&"the pool", error),
        })?;
        if !self.isolation.is_known() {
            self.isolation.learn(parse_isolation(&DB::isolation(&mut session).await?)?);
        }
        Ok(session)
    }
}

#[async_trait]
impl<DB: Backend> Driver for SqlxDriver<DB> {
    type Connection = SqlxLoan<DB>;

    fn describe(&self) -> Description {
        DB::describe(&self.supply.pool)
    }

    fn accept(&self, options: Options) -> Result<Isolation, Error> {
        self.isolation.accept(options)
    }

    async fn acquire(&self, request: &Request) -> Result<SqlxLoan<DB>, Error> {
        let (mut session, ticket) = self.gate.admit(request, self.take_for(request)).await?;
        DB::assign(&mut session, request);
        let (supply, target) = (Arc::clone(&self.supply), Arc::clone(&session.target));
        let canceller = Arc::new(SqlxKiller { supply, target });
        Ok(SqlxLoan {
            session: Some(session),
            last_use: Use::Nothing,
            level: self.isolation.of(request),
            canceller,
            _ticket: ticket,
        })
    }

    fn release(&self, link: SqlxLoan<DB>) {
        link.session.into_iter().for_each(Session::release);
    }

    fn canceller(&self, link: &SqlxLoan<DB>) -> Arc<dyn Cancel> {
        Arc::clone(&link.canceller)
    }

    async fn begin(&self, link: &mut SqlxLoan<DB>, options: Options) -> Result<(), Failure> {
        let begin = DB::DIALECT.begin(options, link.level);
        open(link.session()?, Some(begin)).await
    }

    async fn commit(&self, link: &mut SqlxLoan<DB>) -> Result<(), Failure> {
        link.commit(None).await
    }

    async fn rollback(&self, link: &mut SqlxLoan<DB>) -> Result<(), Failure> {
        let session = link.session()?;
        DB::rollback(session).await?;
        session.restore().await;
        Ok(())
    }

    async fn create_savepoint(
        &self,
        link: &mut SqlxLoan<DB>,
        name: SavepointName,
    ) -> Result<(), Failure> {
        link.session()?.command(format!("SAVEPOINT {name}")).await
    }

    async fn rollback_to_savepoint(
        &self,
        link: &mut SqlxLoan<DB>,
        name: SavepointName,
    ) -> Result<(), Failure> {
        DB::rollback_to(link.session()?, name).await
    }

    async fn release_savepoint(
        &self,
        link: &mut SqlxLoan<DB>,
        name: SavepointName,
    ) -> Result<(), Failure> {
        match DB::DIALECT {
            // The next savepoint at this depth has the same name, and replaces it.
            Dialect::MySql => Ok(()),
            _ => link.session()?.command(format!("RELEASE SAVEPOINT {name}")).await,
        }
    }

    async fn lend(&self, link: &mut SqlxLoan<DB>, _: Mode) -> Result<(), Failure> {
        open(link.session()?, None).await
    }

    async fn reclaim(&self, link: &mut SqlxLoan<DB>, mode: Mode) -> Result<(), Failure> {
        match link.settle().await {
            // Outside a transaction, the only question is whether the connection is of any use.
            Err(failure) if mode == Mode::Autocommit && failure.damage() < Damage::Stale => Ok(()),
            settled => settled,
        }
    }

    fn own_sql<'a>(&self, link: &'a mut SqlxLoan<DB>) -> Option<Box<dyn OwnSql + 'a>> {
        Some(Box::new(Own(link)))
    }

    fn two_phase<'a>(&self, link: &'a mut SqlxLoan<DB>) -> Option<Box<dyn TwoPhase + 'a>> {
        DB::two_phase(link.session.as_mut()?, link.level)
    }

    fn pool_status(&self) -> PoolStatus {
        self.gate.status(self.supply.pool.num_idle())
    }
}

impl<DB: Backend> fmt::Debug for SqlxDriver<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqlxDriver").finish_non_exhaustive()
    }
}
