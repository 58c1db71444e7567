//! The processes that send and deliver.

use std::time::Duration;

use anyhow::Result;
use txscope::outbox::{Message, Outbox};
use xtask::fixtures::{Kind, NESTED, OK, Teller, Told, connect, declined, is_declined};

pub(crate) const SENDER: &str = "--sender";
pub(crate) const WORKER: &str = "--worker";

/// Whether the handler of this number's message runs in the transaction that deletes it.
pub(crate) fn is_transactional(id: i64) -> bool {
    id % 2 == 0
}

/// For each order, stores its number and sends it. It also sends some that are rolled back.
pub(crate) async fn send(url: &str, table: &str) -> Result<()> {
    let (db, table) = (connect!(Kind::of(url), url, .pool_size(8))?, table.to_owned());
    Teller::serve(move |id| {
        let (db, table, outbox) = (db.clone(), table.clone(), Outbox::new(&db));
        async move {
            let topic = if is_transactional(id) { "once" } else { "plain" };
            let send_undone = async { outbox.send(topic, &-id).await.and(Err(declined())) };
            let body = async {
                db.insert(&table, id).await?;
                outbox.send(topic, &id).await?;
                match id % 11 {
                    0 => Err(declined()),
                    1 => Some(db.run(NESTED, send_undone).await)
                        .filter(|it| !is_declined(it))
                        .unwrap_or(OK),
                    _ => OK,
                }
            };
            db.transaction(body).await
        }
    })
    .await
}

/// Says of each message that it gets that it was committed. Some fail at first, after their work.
pub(crate) async fn work(url: &str) -> Result<()> {
    let db = connect!(Kind::of(url), url, .pool_size(6))?;
    let deliver = |message: Message<i64>| {
        println!("{} {:?}", message.payload(), Told::Committed);
        if message.payload() % 97 == 0 && message.attempt() == 1 { Err(declined()) } else { OK }
    };
    let worker =
        Outbox::new(&db)
            .worker()
            .lease(Duration::from_secs(2))
            .poll_interval(Duration::from_millis(20))
            .backoff(Duration::from_millis(20), Duration::from_millis(500))
            .max_attempts(1000)
            .handle("plain", move |message| async move { deliver(message) })
            .handle_in_transaction("once", move |message: Message<i64>| {
                let db = db.clone();
                async move {
                    db.insert("handled", *message.payload()).await.and_then(|()| deliver(message))
                }
            });
    println!("ready");
    let _worker = worker.try_start()?;
    tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await?;
    Ok(())
}
