//! How a worker hears that a topic has messages: from a commit in its process, or from its own poll.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use txscope_durable::internal::DatabaseId;

use crate::table::Due;

/// They are found by database, since senders and workers often have a pool each.
static BELLS: RwLock<Vec<Weak<Bell>>> = RwLock::new(Vec::new());

/// Tells this process's workers of a message that is due from `due`.
pub(crate) fn ring_all(database: DatabaseId, topic: &str, due: Due) {
    for bell in BELLS.read().iter().filter_map(Weak::upgrade) {
        if let Some(&topic) = bell.topics.get(topic)
            && bell.database.get() == Some(&database)
        {
            bell.ring(topic, due);
        }
    }
}

/// One worker's. A topic is known by its place among that worker's handlers.
pub(crate) struct Bell {
    topics: HashMap<Arc<str>, usize>,
    /// It is set before the first poll, which finds whatever was committed earlier.
    pub(crate) database: OnceLock<DatabaseId>,
    /// For each topic that may have messages, the earliest time at which one came due.
    rung: Mutex<BTreeMap<usize, Due>>,
    pub(crate) sound: Notify,
}

impl Bell {
    pub(crate) fn new(topics: impl Iterator<Item = Arc<str>>) -> Arc<Self> {
        let bell = Arc::new(Self {
            topics: topics.zip(0..).collect(),
            database: OnceLock::new(),
            rung: Mutex::default(),
            sound: Notify::new(),
        });
        let mut all = BELLS.write();
        all.retain(|it| it.strong_count() > 0);
        all.push(Arc::downgrade(&bell));
        bell
    }

    pub(crate) fn ring(&self, topic: usize, due: Due) {
        self.rung.lock().entry(topic).and_modify(|it| *it = due.min(*it)).or_insert(due);
        self.sound.notify_one();
    }

    /// Takes the next topic after `last` that has rung, so that each gets its turn.
    pub(crate) fn answer(&self, last: usize) -> Option<(usize, Due)> {
        let mut rung = self.rung.lock();
        let next = *rung.range(last + 1..).next().or(rung.first_key_value())?.0;
        rung.remove_entry(&next)
    }
}
