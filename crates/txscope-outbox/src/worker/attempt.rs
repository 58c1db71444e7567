//! One attempt to deliver one message.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{AbortHandle, Abortable};
use scopeguard::ScopeGuard;
use tracing::Instrument;
use txscope_core::{Error, Propagation};
use txscope_durable::internal::InScope;

use super::desk::{Desk, Ending, Failed};
use super::handler::{Fault, Handler, Removal};
use super::report;
use crate::message::{Message, MessageId};
use crate::table::{Claimed, Setback};

/// The task for a message, unless this worker has run past its lease and is still at it.
pub(super) fn task(
    desk: &Arc<Desk>,
    topic: usize,
    Claimed { id, attempts: attempt, json, .. }: Claimed,
) -> Option<impl Future<Output = ()> + Send + use<>> {
    let name = Arc::clone(&desk.handlers.get(topic)?.topic);
    let (abort, registration) = AbortHandle::new_pair();
    let mut in_hand = desk.in_hand.lock();
    if in_hand.running.contains_key(&id) {
        return None;
    }
    in_hand.running.insert(id, abort);
    drop(in_hand);

    let span = tracing::info_span!(target: "txscope", "message", topic = &*name, %id, attempt);
    let message = Message { id, topic: Arc::clone(&name), attempt, payload: json };
    let desk = scopeguard::guard(Arc::clone(desk), move |desk| {
        // That is no fault of the message's, so the attempt is not counted.
        let fault = Fault::new("the worker stopped before the handler had ended");
        desk.end(id, failed(id, name, attempt.saturating_sub(1), Some(Duration::ZERO), fault));
    });
    Some(async move {
        let Some(handler) = desk.handlers.get(topic) else { return };
        let ending = Abortable::new(deliver(&desk, handler, message), registration);
        if let Ok(ending) = ending.instrument(span).await {
            ScopeGuard::into_inner(desk).end(id, ending);
        }
    })
}

fn failed(
    id: MessageId,
    topic: Arc<str>,
    attempts: u32,
    pause: Option<Duration>,
    Fault { error, reason, .. }: Fault,
) -> Ending {
    Ending::Failed(Failed { topic, reason, setback: Setback { id, attempts, pause, error } })
}

async fn deliver(desk: &Desk, handler: &Handler, message: Message<Vec<u8>>) -> Ending {
    let (Message { id, attempt, .. }, topic) = (&message, Arc::clone(&handler.topic));
    let (id, attempt, timeout) = (*id, *attempt, desk.settings.timeout);
    if attempt > desk.settings.max_attempts {
        let fault = Fault::new("no attempt is left: the last one's worker died, or lost its lease");
        return failed(id, topic, attempt - 1, None, fault);
    }
    let handle = async {
        let ended = desk.inside().within(timeout, (handler.call)(message)).await;
        ended.unwrap_or_else(|| Err(Fault::new(format!("the handler did not end in {timeout:?}"))))
    };
    let result = match handler.removal {
        Removal::AfterHandler => handle.await.map(|()| Ending::Delivered),
        Removal::InItsTransaction => Box::pin(in_transaction(desk, id, handle)).await,
    };
    report::count_attempt(desk.db.name(), &topic, result.is_ok());
    result.unwrap_or_else(|fault| {
        let pause = desk.settings.pause_after(attempt).filter(|_| !fault.is_final);
        failed(id, topic, attempt, pause, fault)
    })
}

/// The row is deleted first. Its lock then keeps every other worker away, however long this takes.
async fn in_transaction(
    desk: &Desk,
    id: MessageId,
    handle: impl Future<Output = Result<(), Fault>>,
) -> Result<Ending, Fault> {
    let table = desk.table().await.map_err(Error::from)?;
    let body = async {
        let mut scope = InScope(desk.inside().0);
        if !table.take_out(&mut scope, desk.holder, id).await.map_err(Error::from)? {
            report::overtaken(desk.db.name(), 1);
            return Ok(true);
        }
        handle.await?;
        Ok::<_, Fault>(desk.db.status().is_some_and(|status| !status.is_rollback_only()))
    };
    let definition = desk.settings.definition.propagation(Propagation::Required).read_only(false);
    match desk.db.run(definition, body).await? {
        true => Ok(Ending::Settled),
        false => Err(Fault::new("the handler had its transaction rolled back")),
    }
}
