//! A commit, a rollback and a batch, each checked against the balances read back.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::mail;
use crate::model::{AccountId, BankError, Books, Transfer};
use crate::service::Bank;

pub(crate) async fn run(bank: Bank) -> Result<()> {
    println!("Opening three accounts on {}", bank.db.name());
    let ada = bank.open_account("Ada", 1000).await?.id;
    let ben = bank.open_account("Ben", 500).await?.id;
    let cy = bank.open_account("Cy", 0).await?.id;
    check_balances(&bank, [(ada, 1000), (ben, 500), (cy, 0)]).await?;

    println!("\nA transfer commits");
    let transfer = Transfer { from: ada, to: ben, cents: 300 };
    bank.transfer(transfer).await?;
    println!("  {transfer}: done");
    check_balances(&bank, [(ada, 700), (ben, 800), (cy, 0)]).await?;

    println!("\nA transfer credits Ada, fails to debit Ben, and is rolled back");
    let transfer = Transfer { from: ben, to: ada, cents: 9000 };
    match bank.transfer(transfer).await {
        Err(BankError::Refused(refusal)) => println!("  {transfer}: {refusal}"),
        Err(error) => return Err(error.into()),
        Ok(()) => bail!("the bank paid out money that Ben does not have"),
    }
    check_balances(&bank, [(ada, 700), (ben, 800), (cy, 0)]).await?;

    println!("\nA batch commits, and only its bad item is undone (Nested)");
    let batch = [
        Transfer { from: ada, to: cy, cents: 100 },
        Transfer { from: cy, to: ben, cents: 5000 },
        Transfer { from: ben, to: cy, cents: 50 },
    ];
    for (transfer, outcome) in batch.iter().zip(bank.batch(&batch).await?) {
        match outcome {
            Ok(()) => println!("  {transfer}: done"),
            Err(refusal) => println!("  {transfer}: {refusal}"),
        }
    }
    check_balances(&bank, [(ada, 600), (ben, 750), (cy, 150)]).await?;

    println!("\nThe audit log has every request, even the one that was rolled back (RequiresNew)");
    for entry in bank.latest_requests(3).await?.iter().rev() {
        println!("  {}", entry.request);
    }

    println!("\nEach transfer that was committed has a receipt, and no other (outbox)");
    show_receipts(&bank, [ada, ben, cy]).await?;

    let Books { deposits, balances } = bank.books().await?;
    ensure!(deposits == balances, "{deposits} cents were paid in, but the bank holds {balances}");
    println!("\nThe money adds up: {deposits} cents were paid in, and the bank holds {balances}");
    Ok(())
}

/// Delivers all that wait, and shows those of these accounts.
async fn show_receipts(bank: &Bank, accounts: [AccountId; 3]) -> Result<()> {
    let (post, mut letters) = mpsc::unbounded_channel();
    let mailer = mail::start(&bank.db, move |it| {
        if accounts.contains(&it.payload().from) {
            let _ = post.send(it.into_payload());
        }
    })?;
    for _ in 0..3 {
        match timeout(Duration::from_secs(10), letters.recv()).await {
            Ok(transfer) => {
                println!("  receipt for {}", transfer.context("the mailer has stopped")?)
            }
            Err(_) => {
                println!("  the rest are still on their way, or `bank serve` has delivered them");
                break;
            }
        }
    }
    mailer.shutdown().await;
    Ok(())
}

async fn check_balances(bank: &Bank, expected: [(AccountId, i64); 3]) -> Result<()> {
    let mut balances = Vec::new();
    for (id, cents) in expected {
        let account = bank.account(id).await?;
        ensure!(account.balance == cents, "account {id} has {}, not {cents}", account.balance);
        balances.push(format!("{} (account {id}) {}", account.owner, account.balance));
    }
    println!("  balances: {}", balances.join(", "));
    Ok(())
}
