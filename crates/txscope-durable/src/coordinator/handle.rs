//! What users hold.

use std::fmt;
use std::ops::Deref;

use txscope_core::driver::Source;
use txscope_core::{DataSource, Error, ErrorKind};

use super::driver::CoordinatorDriver;
use super::report::Recovery;

/// A data source whose transactions commit on several databases, or on none. Cheap to clone.
///
/// It has no statements of its own. Inside its scopes, those of its home and its members are part of
/// its transaction, and so are their scopes. The methods that open scopes are [`DataSource`]'s.
///
/// ```
/// # use txscope_core::*; async fn pay(_: &DataSource) -> Result<(), Error> { Ok(()) }
/// # async fn example(orders: &DataSource, billing: &DataSource) -> Result<(), Error> {
/// use txscope_durable::Coordinator;
///
/// let shop = Coordinator::builder("shop", orders).member("billing", billing).start().await?;
/// shop.transaction(async {
///     pay(orders).await?;
///     pay(billing).await
/// })
/// .await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Coordinator(pub(super) Source<CoordinatorDriver>);

impl Coordinator {
    /// Finishes the branches that crashed processes have left, checks for mixed outcomes, and
    /// deletes old rows. It also runs at start and on a timer, so call it only for its report.
    ///
    /// ```
    /// # async fn example(shop: &txscope_durable::Coordinator) -> Result<(), txscope_core::Error> {
    /// let is_healthy = shop.recover().await?.is_settled();
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Only if the coordinator is closed. A database that cannot be asked is in the report.
    pub async fn recover(&self) -> Result<Recovery, Error> {
        let driver = self.0.driver();
        if driver.running.lock().is_none() {
            return Err(Error::new(ErrorKind::Connection, "the coordinator is closed"));
        }
        Ok(Box::pin(driver.members.recover()).await)
    }
}

impl Deref for Coordinator {
    type Target = DataSource;

    fn deref(&self) -> &DataSource {
        &self.0
    }
}

impl fmt::Debug for Coordinator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Coordinator").field(&self.0).finish()
    }
}
