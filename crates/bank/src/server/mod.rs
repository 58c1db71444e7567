//! The bank over HTTP.

mod problem;
mod routes;

use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::mail;
use crate::service::Bank;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

/// Serves until it is told to stop, and then lets the requests that are under way finish.
pub(crate) async fn run(bank: Bank, port: u16) -> Result<()> {
    let stop_requested = stop_requested()?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .await
        .map_err(|error| anyhow!("cannot listen on port {port}: {error}; try `serve PORT`"))?;
    println!("Serving {} on http://{}", bank.db.name(), listener.local_addr()?);

    let mailer = mail::start(&bank.db, |it| {
        tracing::info!(id = %it.id(), "receipt for {}", it.payload());
    })?;
    let (stop, stopped) = oneshot::channel::<()>();
    let server = axum::serve(listener, routes::router(bank))
        .with_graceful_shutdown(async { stopped.await.unwrap_or_default() });
    let server = tokio::spawn(server.into_future());

    stop_requested.await;
    drop(stop);
    // Bounded, because a client that never finishes its request would keep the server up.
    match timeout(REQUEST_TIMEOUT + Duration::from_secs(5), server).await {
        Ok(served) => served??,
        Err(_) => tracing::warn!("stopping with clients still connected"),
    }
    mailer.shutdown().await;
    Ok(())
}

/// Listens for Ctrl-C and SIGTERM from now on.
#[cfg(unix)]
fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Listens for Ctrl-C from now on.
#[cfg(windows)]
fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move { interrupt.recv().await.unwrap_or_default() })
}
