//! A pool's idle connections, and which of them a caller gets.
//!
//! The gate does the waiting. A connection is opened only for a caller that it has admitted, so that
//! bounds their number too. deadpool would do, but for the choice: it can only give the first or last.

use parking_lot::Mutex;
use txscope_core::driver::Mode;
use txscope_core::{Error, ErrorKind};

use crate::Connector;
use crate::manager::{Entry, Manager};

/// After this many changes between the two kinds of use, a pool's only connection gets a companion.
const SWITCHES: u32 = 4;

/// Boxed, since every acquisition moves it many times.
pub(crate) type Stocked<C> = Box<Entry<C>>;

pub(crate) struct Stock<C: Connector> {
    pub(crate) manager: Manager<C>,
    /// The latest is last, and is taken first so that the surplus goes idle. `None` once closed.
    idle: Mutex<Option<Vec<Stocked<C>>>>,
}

impl<C: Connector> Stock<C> {
    pub(crate) fn new(manager: Manager<C>) -> Self {
        Self { manager, idle: Mutex::new(Some(Vec::new())) }
    }

    /// Gives a connection for this kind of use. `is_alone` says whether nobody else has one.
    pub(crate) async fn take(
        &self,
        mode: Mode,
        is_alone: impl Fn() -> bool,
    ) -> Result<Stocked<C>, Error> {
        loop {
            let Some(mut entry) = self.choose(mode)? else {
                return Box::pin(self.open(mode)).await;
            };
            if !self.manager.recycle(&mut entry).await {
                continue;
            }
            let is_switch = !entry.suits(mode);
            entry.switches = entry.switches.saturating_add(is_switch.into());
            let has_room = || self.manager.plan.tuning.size > 1 && self.count() == 0 && is_alone();
            if is_switch && entry.switches == SWITCHES && has_room() {
                self.put(entry);
                match Box::pin(self.open(mode)).await {
                    Ok(companion) => return Ok(companion),
                    Err(_) => continue,
                }
            }
            entry.used_for = Some(mode);
            return Ok(entry);
        }
    }

    fn choose(&self, mode: Mode) -> Result<Option<Stocked<C>>, Error> {
        let closed = || Error::new(ErrorKind::Connection, "the data source is closed");
        let mut idle = self.idle.lock();
        let idle = idle.as_mut().ok_or_else(closed)?;
        Ok(match idle.iter().rposition(|entry| entry.suits(mode)) {
            Some(at) => Some(idle.remove(at)),
            None => idle.pop(),
        })
    }

    async fn open(&self, mode: Mode) -> Result<Stocked<C>, Error> {
        let mut entry = Box::new(self.manager.open_best().await?);
        entry.used_for = Some(mode);
        Ok(entry)
    }

    pub(crate) fn put(&self, entry: Stocked<C>) {
        if let Some(idle) = &mut *self.idle.lock() {
            idle.push(entry);
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.idle.lock().as_ref().map_or(0, Vec::len)
    }

    /// Takes out those that `is_spent`, which sees the oldest first. `None` once it is closed.
    pub(crate) fn remove(
        &self,
        mut is_spent: impl FnMut(&Entry<C>) -> bool,
    ) -> Option<Vec<Stocked<C>>> {
        Some(self.idle.lock().as_mut()?.extract_if(.., |entry| is_spent(entry)).collect())
    }

    /// Takes no connection back from now on, and gives up those that it has.
    pub(crate) fn close(&self) -> Vec<Stocked<C>> {
        self.idle.lock().take().unwrap_or_default()
    }
}
