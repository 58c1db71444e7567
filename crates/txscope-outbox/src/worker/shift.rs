//! A worker's own task, from its start to its end.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{AbortHandle, BoxFuture, Either, join3, select};
use txscope_core::driver::Failure;
use txscope_core::internal::Internals;
use txscope_core::{DataSource, TxContext};

use super::desk::Desk;
use super::settings::PAUSE;
use super::settle::settle_all;
use super::{attempt, report};
use crate::table::Due;

/// The most messages in one claim.
const BATCH: usize = 500;
/// The backlog is counted this often, or up to 20 times less, to keep to a hundredth of the time.
const CENSUS: Duration = Duration::from_secs(15);

/// Where a worker's tasks run: on the tokio runtime that started it, or else on the driver's.
#[derive(Clone)]
pub(super) struct Spawner {
    tokio: Option<tokio::runtime::Handle>,
    db: DataSource,
    context: TxContext,
}

impl Spawner {
    pub(super) fn current(db: &DataSource) -> Self {
        let tokio = tokio::runtime::Handle::try_current().ok();
        Self { tokio, db: db.clone(), context: TxContext::detached() }
    }

    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let task: BoxFuture<'static, ()> = Box::pin(self.context.scope(task));
        match &self.tokio {
            Some(tokio) => drop(tokio.spawn(task)),
            None => Internals(&self.db).runtime().spawn(task),
        }
    }
}

/// Works until `stop`, or until the data source closes.
pub(super) async fn run(desk: Arc<Desk>, spawner: Spawner, stop: impl Future) {
    let inside = desk.inside();
    let shift = async {
        let mut work = pin!(async {
            claim_all(&desk, &spawner).await;
            desk.until(|it| it.running.is_empty()).await;
        });
        let is_done = match select(&mut work, pin!(stop)).await {
            Either::Left(_) => true,
            Either::Right(_) => inside.within(desk.settings.grace, &mut work).await.is_some(),
        };
        desk.in_hand.lock().running.values().for_each(AbortHandle::abort);
        let settled = async {
            // A claim that is under way may have taken effect, and must be heard to be undone.
            if !is_done {
                work.await;
            }
            desk.until(|it| it.unsettled == 0).await;
        };
        if inside.within(inside.cleanup_timeout(), settled).await.is_none() {
            let in_hand = desk.in_hand.lock();
            report::left_behind(desk.db.name(), in_hand.running.len() + in_hand.unsettled);
        }
    };
    select(pin!(shift), pin!(join3(settle_all(&desk), renew_all(&desk), count_all(&desk)))).await;
}

async fn claim_all(desk: &Arc<Desk>, spawner: &Spawner) {
    let (inside, every) = (desk.inside(), desk.settings.poll_interval);
    let now = || inside.runtime().now();
    let (mut polled, mut until_poll, mut topic) = (now(), Duration::ZERO, 0);
    while !desk.is_stopping() && !desk.is_closing() {
        let (left, room) = (until_poll.saturating_sub(now() - polled), desk.room());
        let result = if left.is_zero() {
            let result = poll(desk).await;
            (polled, until_poll) = (now(), every);
            result
        } else if room > 0
            && let Some((next, from)) = desk.bell.answer(topic)
        {
            topic = next;
            claim(desk, spawner, (topic, from), room.min(BATCH)).await
        } else {
            // A closed data source says nothing, and is noticed here.
            inside.within(left.min(PAUSE), desk.bell.sound.notified()).await;
            Ok(())
        };
        if let Err(failure) = result {
            report::trouble(desk.db.name(), "claim messages", &failure);
            until_poll = until_poll.min(now() - polled + PAUSE);
        }
    }
}

/// Finds what no bell has told of: other processes' messages, and those that have since come due.
async fn poll(desk: &Desk) -> Result<(), Failure> {
    let mut table = desk.table().await?;
    desk.bell.database.get_or_init(|| table.database());
    let topics = Vec::from_iter(desk.handlers.iter().map(|it| Arc::clone(&it.topic)));
    for (topic, first) in table.survey(&topics).await?.into_iter().enumerate() {
        first.into_iter().for_each(|due| desk.bell.ring(topic, due));
    }
    *desk.findings.lock() = table.findings;
    Ok(())
}

async fn claim(
    desk: &Arc<Desk>,
    spawner: &Spawner,
    (topic, from): (usize, Due),
    limit: usize,
) -> Result<(), Failure> {
    let Some(handler) = desk.handlers.get(topic) else { return Ok(()) };
    let (table, lease) = (desk.table().await?, desk.settings.lease);
    let claimed = table.claim(desk.holder, lease, (&handler.topic, from), limit).await?;
    // It goes on from there. What commits behind that point is rung for, or found by the next poll.
    let reached = claimed.iter().map(|it| it.due).max().filter(|_| claimed.len() == limit);
    reached.into_iter().for_each(|due| desk.bell.ring(topic, due));
    let tasks = claimed.into_iter().filter_map(|it| attempt::task(desk, topic, it));
    // A task that is dropped gives its message back.
    tasks.filter(|_| !desk.is_stopping()).for_each(|task| spawner.spawn(task));
    Ok(())
}

/// A lease outlasts one renewal that fails.
async fn renew_all(desk: &Desk) -> Infallible {
    let lease = desk.settings.lease;
    loop {
        desk.inside().runtime().sleep(lease / 3).await;
        let ids = Vec::from_iter(desk.in_hand.lock().running.keys().copied());
        let renew = async { desk.table().await?.renew(desk.holder, lease, &ids).await };
        if !ids.is_empty()
            && let Err(failure) = renew.await
        {
            report::trouble(desk.db.name(), "renew leases", &failure);
        }
    }
}

async fn count_all(desk: &Desk) -> Infallible {
    let (runtime, mut earlier) = (desk.inside().runtime(), Vec::new());
    loop {
        let started = runtime.now();
        match async { desk.table().await?.census().await }.await {
            Ok(backlog) => {
                report::backlog(desk.db.name(), &earlier, &backlog);
                earlier = backlog;
            }
            Err(failure) => report::trouble(desk.db.name(), "count the backlog", &failure),
        }
        let pause = (runtime.now() - started).saturating_mul(100);
        runtime.sleep(pause.clamp(CENSUS, 20 * CENSUS)).await;
    }
}
