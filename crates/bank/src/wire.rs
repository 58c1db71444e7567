//! A transfer between two banks, each with a database of its own.
//!
//! Each keeps an account for the other, so a wire is an ordinary transfer in each. Their service
//! knows nothing of the coordinator: its scopes join that one's transaction.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Result, ensure};
use txscope::durable::Coordinator;
use txscope::{DataSource, Listener};

use crate::model::{AccountId, BankError, Transfer};
use crate::service::Bank;

const CENTS: i64 = 100;
const PLENTY: i64 = 1_000_000_000;

/// `before_commit` is called as the body of the transaction ends.
pub(crate) async fn run(home: &Bank, partner: &Bank, before_commit: impl FnOnce()) -> Result<()> {
    let debit = leg(home, "Ada, who wires", "The partner bank").await?;
    let credit = leg(partner, "The home bank", "Ben, who is wired to").await?;
    let show = async |when: &str| {
        let (sent, received) =
            (home.account(debit.to).await?.balance, partner.account(credit.to).await?.balance);
        println!("{when}: Ada has sent {sent} cents, and Ben has received {received}");
        anyhow::Ok(sent == received)
    };

    show("Before recovery").await?;
    let banks =
        Coordinator::builder("wire", &home.db).member("partner", &partner.db).start().await?;
    ensure!(show("After recovery").await?, "the banks disagree: {:?}", banks.recover().await?);
    banks
        .transaction(async {
            home.transfer(debit).await?;
            partner.transfer(credit).await?;
            before_commit();
            Ok::<_, BankError>(())
        })
        .await?;
    ensure!(show("After the wire").await?, "the banks disagree: {:?}", banks.recover().await?);
    Ok(banks.close().await?)
}

/// One bank's half of a wire.
async fn leg(bank: &Bank, payer: &str, payee: &str) -> Result<Transfer> {
    Ok(Transfer {
        from: account(bank, payer, PLENTY).await?,
        to: account(bank, payee, 0).await?,
        cents: CENTS,
    })
}

/// Finds the account of an earlier run, or opens it.
async fn account(bank: &Bank, owner: &str, deposit: i64) -> Result<AccountId> {
    Ok(match bank.accounts().await?.iter().find(|it| it.owner == owner) {
        Some(account) => account.id,
        None => bank.open_account(owner, deposit).await?.id,
    })
}

/// Stops the program when the home next gives a connection back. At the end of a wire, that is
/// between its COMMIT and the partner's.
#[derive(Clone, Default)]
pub(crate) struct Pause(Arc<Mutex<Option<Duration>>>);

impl Pause {
    pub(crate) fn arm(&self, length: Option<Duration>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = length;
    }
}

impl Listener for Pause {
    fn release(&self, _: &DataSource) {
        if let Some(length) = self.0.lock().unwrap_or_else(PoisonError::into_inner).take() {
            let id = std::process::id();
            println!("The home has committed, and the partner has not. Now: kill -9 {id}");
            std::thread::sleep(length);
        }
    }
}
