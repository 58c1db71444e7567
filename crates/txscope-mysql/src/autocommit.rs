//! When to leave `autocommit=0` on a connection between transactions.
//!
//! Left off, it saves the next transaction its START TRANSACTION, but costs the next statement
//! outside one a round trip to turn it on. So it is a bet that a transaction comes next, and each
//! lost bet doubles the run of transactions that the next one waits for. The pool keeps the two
//! kinds of use on different connections, so bets are lost only where it has none to spare.

#[derive(Debug)]
pub(crate) struct Bet {
    /// Transactions since the last statement outside one.
    run: u32,
    /// The run after which autocommit is left off.
    threshold: u32,
}

impl Default for Bet {
    fn default() -> Self {
        Self { run: 0, threshold: 1 }
    }
}

impl Bet {
    /// Notes the end of a transaction, and returns whether to leave autocommit off.
    pub(crate) fn after_transaction(&mut self) -> bool {
        self.run = self.run.saturating_add(1);
        self.run >= self.threshold
    }

    /// Notes a statement outside a transaction.
    pub(crate) fn before_statement(&mut self) {
        let saved = self.run.checked_sub(self.threshold);
        self.threshold = match saved {
            None => self.threshold,
            Some(0) => self.threshold.saturating_mul(2),
            // It has saved at least as much as it now costs, and made up for every lost bet.
            Some(saved) if saved > self.threshold.ilog2() => 1,
            Some(_) => self.threshold,
        };
        self.run = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::Bet;

    /// Round trips beyond those of a client that always sends START TRANSACTION.
    fn excess(workload: impl Iterator<Item = char>) -> i64 {
        let (mut bet, mut is_off, mut excess) = (Bet::default(), false, 0);
        for work in workload {
            if work == 'T' {
                excess -= i64::from(is_off);
                is_off = bet.after_transaction();
            } else {
                bet.before_statement();
                excess += i64::from(std::mem::take(&mut is_off));
            }
        }
        excess
    }

    #[test]
    fn a_run_of_transactions_saves_a_trip_each() {
        assert_eq!(excess("T".chars().cycle().take(1000)), -999);
    }

    #[test]
    fn no_repeating_workload_loses_more_than_its_first_few_bets() {
        for length in 1..=12 {
            for bits in 0..1_u32 << length {
                let pattern = (0..length).map(|at| if bits >> at & 1 == 1 { 'T' } else { 'S' });
                let lost = excess(pattern.cycle().take(length * 100));
                assert!(lost <= 5, "{bits:0length$b} loses {lost}");
            }
        }
    }
}
