//! What a worker's tasks share: the messages that it has in hand.

use std::collections::HashMap;
use std::sync::Arc;

use futures::future::AbortHandle;
use parking_lot::Mutex;
use tokio::sync::Notify;
use txscope_core::DataSource;
use txscope_core::driver::Failure;
use txscope_core::internal::Internals;
use txscope_durable::internal::home;

use super::handler::Handler;
use super::settings::Settings;
use crate::bell::Bell;
use crate::message::MessageId;
use crate::table::{Findings, Holder, Setback, Table};

pub(super) struct Desk {
    pub(super) db: DataSource,
    pub(super) settings: Settings,
    pub(super) handlers: Vec<Handler>,
    pub(super) holder: Holder,
    pub(super) bell: Arc<Bell>,
    pub(super) findings: Mutex<Findings>,
    pub(super) in_hand: Mutex<InHand>,
    /// There is something to settle.
    pub(super) ended: Notify,
}

#[derive(Default)]
pub(super) struct InHand {
    pub(super) running: HashMap<MessageId, AbortHandle>,
    pub(super) delivered: Vec<MessageId>,
    pub(super) failed: Vec<Failed>,
    pub(super) interrupted: Vec<MessageId>,
    /// Those three lists, and what has been taken from them and is being stored.
    pub(super) unsettled: usize,
    pub(super) is_stopping: bool,
}

pub(super) struct Failed {
    pub(super) topic: Arc<str>,
    pub(super) reason: String,
    pub(super) setback: Setback,
}

/// How an attempt has ended.
pub(super) enum Ending {
    Delivered,
    /// Its row is gone, or is another worker's.
    Settled,
    Failed(Failed),
    /// The worker has stopped first, which is no fault of the message's.
    Interrupted,
}

impl Desk {
    pub(super) fn new(db: DataSource, settings: Settings, handlers: Vec<Handler>) -> Self {
        let bell = Bell::new(handlers.iter().map(|it| Arc::clone(&it.topic)));
        let (findings, in_hand, ended) = Default::default();
        Self { db, settings, handlers, holder: Holder::new(), bell, findings, in_hand, ended }
    }

    pub(super) fn inside(&self) -> Internals<'_> {
        Internals(home(&self.db))
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.in_hand.lock().is_stopping
    }

    pub(super) fn is_closing(&self) -> bool {
        Internals(&self.db).is_closing() || self.inside().is_closing()
    }

    pub(super) async fn table(&self) -> Result<Table<'_>, Failure> {
        let findings = *self.findings.lock();
        Table::open(home(&self.db), findings).await
    }

    /// How many more messages it may claim. It takes none while it cannot settle those that it has.
    pub(super) fn room(&self) -> usize {
        let (in_hand, most) = (self.in_hand.lock(), self.settings.concurrency);
        let taken = in_hand.running.len() + in_hand.unsettled.saturating_sub(most);
        if in_hand.is_stopping { 0 } else { most.saturating_sub(taken) }
    }

    pub(super) fn end(&self, id: MessageId, ending: Ending) {
        let mut in_hand = self.in_hand.lock();
        in_hand.running.remove(&id);
        in_hand.unsettled += usize::from(!matches!(ending, Ending::Settled));
        match ending {
            Ending::Delivered => in_hand.delivered.push(id),
            Ending::Failed(failed) => in_hand.failed.push(failed),
            Ending::Interrupted => in_hand.interrupted.push(id),
            Ending::Settled => {}
        }
        drop(in_hand);
        self.ended.notify_one();
        self.bell.sound.notify_one();
    }

    /// Only the task that claims may wait here, since the bell wakes one.
    pub(super) async fn until(&self, holds: impl Fn(&InHand) -> bool) {
        while !holds(&self.in_hand.lock()) {
            self.bell.sound.notified().await;
        }
    }
}
