//! A pool's idle connections, and which of them a caller gets.
//!
//! The gate does the waiting. A connection is opened only for a caller that it has admitted, so that
//! bounds their number too. deadpool would do, but for the choice: it can only give the first or last.

use std::time::Duration;

use parking_lot::Mutex;
use txscope_core::driver::Mode;
use txscope_core::{Error, ErrorKind};

use crate::Connector;
use crate::manager::{Entry, Manager};

/// After this many changes between the two kinds of use, a pool's only connection gets a companion.
/// If that does not work out, it is tried again each time their number has doubled.
const SWITCHES: u32 = 4;
/// How long a caller, who could do without it, waits for the companion.
const PATIENCE: Duration = Duration::from_millis(200);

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
            if is_switch && entry.switches >= SWITCHES && entry.switches.is_power_of_two() {
                match self.set_aside(entry, &is_alone) {
                    Some(kept) => entry = kept,
                    None => {
                        let background = self.manager.plan.limits.background;
                        match Box::pin(background.within(PATIENCE, self.open(mode))).await {
                            Some(Ok(companion)) => return Ok(companion),
                            _ => continue,
                        }
                    }
                }
            }
            entry.used_for = Some(mode);
            return Ok(entry);
        }
    }

    /// Puts the pool's only connection back, so that its caller may open another. Any other is
    /// returned. It is one step, or two callers could each open one beyond the pool's size.
    fn set_aside(&self, entry: Stocked<C>, is_alone: impl Fn() -> bool) -> Option<Stocked<C>> {
        match &mut *self.idle.lock() {
            Some(idle) if idle.is_empty() && self.manager.plan.tuning.size > 1 && is_alone() => {
                idle.push(entry);
                None
            }
            _ => Some(entry),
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
