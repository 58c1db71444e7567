//! Storing how attempts have ended, as many at a time as have ended meanwhile.

use std::convert::Infallible;
use std::mem::take;

use super::desk::{Desk, Failed};
use super::report;
use super::settings::PAUSE;
use crate::message::MessageId;

/// Only a delivery is tried again. The others come back in any case, when their leases end.
pub(super) async fn settle_all(desk: &Desk) -> Infallible {
    loop {
        desk.ended.notified().await;
        let (failed, interrupted, delivered) = {
            let it = &mut *desk.in_hand.lock();
            (take(&mut it.failed), take(&mut it.interrupted), take(&mut it.delivered))
        };
        let mut settled = failed.len() + interrupted.len();
        let is_removed = delivered.is_empty() || remove(desk, &delivered).await;
        if !failed.is_empty() {
            put_back(desk, failed).await;
        }
        if !interrupted.is_empty() {
            release(desk, &interrupted).await;
        }
        if is_removed {
            settled += delivered.len();
        }
        desk.in_hand.lock().unsettled -= settled;
        desk.bell.sound.notify_one();
        if !is_removed {
            desk.in_hand.lock().delivered.extend(delivered);
            desk.inside().runtime().sleep(PAUSE).await;
            desk.ended.notify_one();
        }
    }
}

async fn remove(desk: &Desk, ids: &[MessageId]) -> bool {
    let removed = async { desk.table().await?.remove(desk.holder, ids).await }.await;
    match &removed {
        Ok(count) => report::overtaken(desk.db.name(), ids.len().saturating_sub(*count)),
        Err(failure) => report::trouble(desk.db.name(), "delete delivered messages", failure),
    }
    removed.is_ok()
}

async fn release(desk: &Desk, ids: &[MessageId]) {
    match async { desk.table().await?.release(desk.holder, ids).await }.await {
        Ok(count) => report::overtaken(desk.db.name(), ids.len().saturating_sub(count)),
        Err(failure) => report::trouble(desk.db.name(), "give messages back", &failure),
    }
}

async fn put_back(desk: &Desk, failed: Vec<Failed>) {
    let source = desk.db.name();
    let (notes, setbacks): (Vec<_>, Vec<_>) =
        failed.into_iter().map(|it| ((it.topic, it.reason), it.setback)).unzip();
    match async { desk.table().await?.put_back(desk.holder, &setbacks).await }.await {
        Ok(were_held) => {
            report::overtaken(source, were_held.iter().filter(|it| !**it).count());
            let all = notes.iter().zip(&setbacks).zip(were_held);
            for (((topic, reason), setback), _) in all.filter(|(_, was_held)| *was_held) {
                report::setback(source, topic, reason, setback);
            }
        }
        Err(failure) => report::trouble(source, "record failures", &failure),
    }
}
