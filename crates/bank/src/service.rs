//! The rules of the bank, and where its transactions begin and end.

use std::collections::BTreeSet;

use txscope::outbox::Outbox;
use txscope::{DataSource, transactional};

use crate::db::Db;
use crate::mail::RECEIPTS;
use crate::model::{
    Account, AccountId, AuditEntry, BankError, Books, MAX_BATCH, MAX_OWNER_CHARS, Refusal, Result,
    Transfer,
};
use crate::repository::{Accounts, AuditLog};

#[derive(Clone)]
pub(crate) struct Bank {
    pub(crate) db: DataSource,
    accounts: Accounts,
    audit_log: AuditLog,
}

#[transactional(on = self.db)]
impl Bank {
    pub(crate) fn new(db: Db) -> Self {
        Self { db: (*db).clone(), accounts: Accounts(db.clone()), audit_log: AuditLog(db) }
    }

    pub(crate) async fn open_account(&self, owner: &str, deposit: i64) -> Result<Account> {
        let is_printable = !owner.trim().is_empty() && !owner.contains(char::is_control);
        if !is_printable || owner.chars().count() > MAX_OWNER_CHARS {
            return Err(Refusal::BadOwner.into());
        }
        if deposit < 0 {
            return Err(Refusal::NegativeDeposit.into());
        }
        self.account(self.accounts.insert(owner, deposit).await?).await
    }

    /// Moves all of the money or none of it. The request is audited either way.
    pub(crate) async fn transfer(&self, transfer: Transfer) -> Result<()> {
        self.audit(&format!("transfer {transfer}")).await?;
        self.move_money(transfer).await
    }

    /// Commits together all the transfers that the bank does not refuse.
    pub(crate) async fn batch(&self, transfers: &[Transfer]) -> Result<Vec<Result<(), Refusal>>> {
        if !(1..=MAX_BATCH).contains(&transfers.len()) {
            return Err(Refusal::BadBatchSize.into());
        }
        self.audit(&format!("batch of {}", transfers.len())).await?;

        // In the order of their ids, as in `move_money`.
        for id in transfers.iter().flat_map(|it| [it.from, it.to]).collect::<BTreeSet<_>>() {
            self.accounts.lock(id).await?;
        }
        let mut outcomes = Vec::new();
        for &transfer in transfers {
            outcomes.push(match self.batch_item(transfer).await {
                Ok(()) => Ok(()),
                Err(BankError::Refused(refusal)) => Err(refusal),
                Err(error) => return Err(error),
            });
        }
        Ok(outcomes)
    }

    /// Runs under a savepoint, so that a refusal undoes this item alone.
    #[transactional(propagation = Nested)]
    async fn batch_item(&self, transfer: Transfer) -> Result<()> {
        self.move_money(transfer).await
    }

    /// Commits on its own, so that the entry stays if the caller rolls back.
    ///
    /// Call it before the caller's first statement: from then on the caller is SQLite's one writer.
    #[transactional(propagation = RequiresNew)]
    async fn audit(&self, request: &str) -> Result<()> {
        Ok(self.audit_log.append(request).await?)
    }

    /// May fail between its two writes, so it refuses to run without a transaction.
    #[transactional(propagation = Mandatory)]
    async fn move_money(&self, transfer: Transfer) -> Result<()> {
        let Transfer { from, to, cents } = transfer;
        if cents <= 0 {
            return Err(Refusal::NotPositive.into());
        }
        if from == to {
            return Err(Refusal::SameAccount.into());
        }
        // Everyone locks the lower id first, so no two transfers can deadlock.
        let mut changes = [(from, -cents), (to, cents)];
        changes.sort();
        for (id, change) in changes {
            let balance = self.accounts.lock(id).await?.ok_or(Refusal::NoSuchAccount(id))?;
            let balance = balance.checked_add(change).ok_or(Refusal::Overflow(id))?;
            if balance < 0 {
                return Err(Refusal::InsufficientFunds(id).into());
            }
            self.accounts.set_balance(id, balance).await?;
        }
        Outbox::new(&self.db).send(RECEIPTS, &transfer).await?;
        Ok(())
    }
}

#[transactional(on = self.db, read_only)]
impl Bank {
    pub(crate) async fn account(&self, id: AccountId) -> Result<Account> {
        Ok(self.accounts.find(id).await?.ok_or(Refusal::NoSuchAccount(id))?)
    }

    pub(crate) async fn accounts(&self) -> Result<Vec<Account>> {
        Ok(self.accounts.all().await?)
    }

    pub(crate) async fn latest_requests(&self, count: u8) -> Result<Vec<AuditEntry>> {
        Ok(self.audit_log.latest(count).await?)
    }

    pub(crate) async fn books(&self) -> Result<Books> {
        let accounts = self.accounts().await?;
        Ok(Books {
            deposits: accounts.iter().map(|it| i128::from(it.deposit)).sum(),
            balances: accounts.iter().map(|it| i128::from(it.balance)).sum(),
        })
    }
}
