//! Receipts. The service sends them through the outbox, so each transfer that commits gets one,
//! even if the process dies first.

use txscope::outbox::{Message, Outbox, Worker};
use txscope::{DataSource, Error};

use crate::model::Transfer;

pub(crate) const RECEIPTS: &str = "bank.receipt";

/// Hands each receipt to `post`, which stands for a mail service. The id lets that drop a repeat.
pub(crate) fn start(
    db: &DataSource,
    post: impl Fn(Message<Transfer>) + Send + Sync + 'static,
) -> Result<Worker, Error> {
    let handler = move |receipt| {
        post(receipt);
        std::future::ready(())
    };
    Outbox::new(db).worker().handle(RECEIPTS, handler).try_start()
}
