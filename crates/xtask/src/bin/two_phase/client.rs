//! The other side of a [`Teller`].

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use txscope::Error;
use txscope::durable::Coordinator;
use xtask::fixtures::{ACCOUNTS, Db, Kind, Teller, connect};

/// Short, so that a run of minutes deletes what it has written.
pub(crate) const RETENTION: Duration = Duration::from_secs(15);

struct Books(Db, String);

impl Books {
    async fn open(url: &str, table: &str) -> Result<Self> {
        Ok(Self(connect!(Kind::of(url), url, .pool_size(8))?, table.to_owned()))
    }

    async fn post(&self, id: i64, sign: char) -> Result<(), Error> {
        let (Self(db, table), account) = (self, id % ACCOUNTS);
        db.execute(&format!(
            "UPDATE account SET cents = cents {sign} {} WHERE id = {account}",
            account + 1
        ))
        .await?;
        db.insert(table, id).await
    }
}

pub(crate) async fn serve(args: &[String]) -> Result<()> {
    let [recovery_ms, home, home_table, member, member_table] = args else {
        bail!("wrong arguments")
    };
    let books =
        Arc::new([Books::open(home, home_table).await?, Books::open(member, member_table).await?]);
    let builder = Coordinator::builder("teller", &books[0].0).member("member", &books[1].0);
    let builder = builder.recovery_interval(Duration::from_millis(recovery_ms.parse()?));
    let coordinator = builder.retention(RETENTION).start().await?;
    Teller::serve(|id| {
        let (books, coordinator) = (Arc::clone(&books), coordinator.clone());
        async move {
            let both = async {
                books[0].post(id, '-').await?;
                books[1].post(id, '+').await
            };
            coordinator.transaction(both).await
        }
    })
    .await
}
