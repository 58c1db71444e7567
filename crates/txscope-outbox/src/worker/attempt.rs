//! One attempt to deliver one message.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures::FutureExt;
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
    let message = Message { id, topic: name, attempt, payload: json };
    let desk = scopeguard::guard(Arc::clone(desk), move |desk| desk.end(id, Ending::Interrupted));
    Some(async move {
        let Some(handler) = desk.handlers.get(topic) else { return };
        let ending = Abortable::new(deliver(&desk, handler, message), registration);
        if let Ok(ending) = ending.instrument(span).await {
            ScopeGuard::into_inner(desk).end(id, ending);
        }
    })
}

async fn deliver(desk: &Desk, handler: &Handler, message: Message<Vec<u8>>) -> Ending {
    let (id, attempt, settings) = (message.id, message.attempt, &desk.settings);
    let failed = |attempts, pause, Fault { error, reason, .. }| {
        let setback = Setback { id, attempt, attempts, pause, error };
        Ending::Failed(Failed { topic: Arc::clone(&handler.topic), reason, setback })
    };
    if attempt > settings.max_attempts {
        let fault = Fault::new("no attempt is left: the last one's worker died, or lost its lease");
        return failed(attempt - 1, None, fault);
    }
    let mut has_begun = false;
    let handle = async {
        has_begun = true;
        (handler.call)(message).await
    };
    let work = async {
        match handler.removal {
            Removal::AfterHandler => handle.await.map(|()| Ending::Delivered),
            Removal::InItsTransaction => Box::pin(in_transaction(desk, id, handle)).await,
        }
    };
    // Both guards are outermost, so that they cover the handler's hooks and destructors too.
    let ended = AssertUnwindSafe(desk.inside().within(settings.timeout, work)).catch_unwind().await;
    let result = match ended {
        Ok(Some(result)) => result,
        Ok(None) => Err(Fault::new(format!("the handler did not end in {:?}", settings.timeout))),
        Err(panic) => Err(Fault::panic(&*panic)),
    };
    if has_begun {
        report::count_attempt(desk.db.name(), &handler.topic, result.is_ok());
    }
    result.unwrap_or_else(|fault| {
        let attempts = attempt.saturating_sub(u32::from(!has_begun));
        failed(attempts, settings.pause_after(attempts).filter(|_| !fault.is_final), fault)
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
