//! The timer of a running scope.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;

use super::tree::Scope;
use crate::io::Caller;
use crate::state::ScopeKind;

/// Warns of a transaction that stays open too long, and is ready at the scope's deadline.
///
/// Its first poll sets it, so a body that never waits pays for no timer.
#[derive(Default)]
pub(crate) enum Alarm {
    #[default]
    Unset,
    Warning(BoxFuture<'static, ()>),
    Deadline(BoxFuture<'static, ()>),
    Off,
}

impl Alarm {
    #[inline]
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>, scope: &Scope) -> Poll<()> {
        if matches!(self, Self::Off) { Poll::Pending } else { self.poll_timer(cx, scope) }
    }

    fn poll_timer(&mut self, cx: &mut Context<'_>, scope: &Scope) -> Poll<()> {
        loop {
            *self = match self {
                Self::Off => return Poll::Pending,
                Self::Unset => Self::set(scope, warning(scope)),
                Self::Deadline(timer) => return timer.poll_unpin(cx),
                Self::Warning(timer) => {
                    ready!(timer.poll_unpin(cx));
                    let open_for = warning(scope).unwrap_or_default();
                    let (parent, label) = (&scope.tx().span, scope.label());
                    tracing::warn!(
                        target: "txscope", parent: parent, scope = %label, ?open_for,
                        "a transaction is still open; it may be holding a connection and locks"
                    );
                    Self::set(scope, None)
                }
            };
        }
    }

    fn set(scope: &Scope, warning: Option<Duration>) -> Self {
        let left = scope.time_left().filter(|_| scope.frame().has_timer);
        match (warning, left) {
            (Some(warning), _) if left.is_none_or(|left| warning < left) => {
                Self::Warning(scope.source().runtime().sleep(warning))
            }
            (_, Some(left)) => Self::Deadline(scope.source().runtime().sleep(left)),
            _ => Self::Off,
        }
    }
}

fn warning(scope: &Scope) -> Option<Duration> {
    scope.source().settings().warn_after.filter(|_| scope.kind() == ScopeKind::Owner)
}
