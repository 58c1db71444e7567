//! Each driver's two-phase calls, and a coordinator as a data source like any other.

use txscope::durable::Coordinator;
use txscope::test::conformance::{self, StatementError, Subject, Writers};
use txscope::{BoxError, DataSource, Error};
use xtask::fixtures::{Fixture, Kind, NEVER, Native, Site, connect, on};

use crate::rig::{Driver, Rig};
use crate::support::{Tuning, connect, each_member};

each_member!(the_driver_conforms);
on!([postgres, mariadb] a_coordinator_conforms);

/// Rows are written through `odd` and `even`, which may be the same.
#[derive(Clone)]
struct Split {
    source: DataSource,
    odd: Rig,
    even: Rig,
}

impl Split {
    fn each(&self) -> impl Iterator<Item = &Rig> {
        [&self.odd].into_iter().chain((self.odd.table != self.even.table).then_some(&self.even))
    }
}

impl Subject for Split {
    type Native = Native;

    fn data_source(&self) -> &DataSource {
        &self.source
    }

    fn writers(&self) -> Writers {
        Writers::Many
    }

    fn statement_error(&self) -> StatementError {
        self.odd.kind.pick(StatementError::AbortsTransaction, StatementError::LosesStatement)
    }

    async fn insert(&self, row: i64) -> Result<(), Error> {
        if row % 2 == 0 { &self.even } else { &self.odd }.insert(row).await
    }

    async fn rows(&self) -> Result<Vec<i64>, Error> {
        let mut rows = Vec::new();
        for rig in self.each() {
            rows.extend(rig.numbers(&format!("SELECT id FROM {}", rig.table)).await?);
        }
        rows.sort();
        Ok(rows)
    }

    async fn slow_statement(&self) -> Result<(), Error> {
        self.odd.slow_read().await
    }

    async fn connection(&self) -> Result<Native, Error> {
        self.odd.own().connection().await
    }

    async fn insert_native(&self, native: &mut Native, row: i64) -> Result<(), BoxError> {
        native.run(&self.odd.insert_sql(row)).await
    }

    async fn committed(&self) -> Result<Vec<i64>, BoxError> {
        let mut rows = Vec::new();
        for rig in self.each() {
            rows.extend(rig.stored().await);
        }
        rows.sort();
        Ok(rows)
    }

    async fn clear(&self) -> Result<(), BoxError> {
        for rig in self.each() {
            rig.observer().run(&format!("DELETE FROM {}", rig.table)).await?;
        }
        Ok(())
    }
}

async fn the_driver_conforms(driver: Driver) {
    let site = Site::new(driver.kind()).await;
    let rig = connect(&site, driver, &site.url, Tuning::PLAIN).await;
    let subject = Split { source: rig.db.clone(), odd: rig.clone(), even: rig.clone() };
    let report = conformance::run_two_phase(&subject, |row| rig.insert_sql(row)).await.unwrap();
    assert_eq!(report.cases, 9);
}

/// Spring's programs, with their rows spread over both databases.
async fn a_coordinator_conforms(kind: Kind) {
    let mut rigs = Vec::new();
    for kind in [Kind::Postgres, kind] {
        let site = Site::new(kind).await;
        if let Some(sql) = kind.engine().separate_gaps(&site.table, "id") {
            site.observer.run(&sql).await.unwrap();
        }
        let db = connect!(kind, &site.url).unwrap();
        rigs.push(Rig::over(crate::rig::Handle::Own(db), Fixture::clone(&site)));
    }
    let [even, odd] = <[Rig; 2]>::try_from(rigs).ok().unwrap();
    let builder = Coordinator::builder("shop", &even.db).member("odd", &odd.db);
    let coordinator = builder.recovery_interval(NEVER).start().await.unwrap();
    let subject = Split { source: DataSource::clone(&coordinator), odd, even };
    assert_eq!(conformance::run(&subject).await.unwrap().as_recorded, 1996);
    assert!(coordinator.recover().await.unwrap().is_settled());
}
