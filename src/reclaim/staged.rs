//! Clears up after transactions: folds a large commit in, and discards sets that have ended.

use super::{BATCH, Reclaimer};
use crate::catalog::{Shared, State};
use crate::error::Result;

impl Shared {
    /// Returns when no commit is left as a layer over the index, or when the catalog is closing.
    pub fn finish_folding(&self) -> Result<()> {
        let fold = |state: &mut State| {
            if state.index.unfolded().is_some() {
                state.write(|index| index.fold(BATCH))
            } else {
                Ok(false)
            }
        };
        while !self.env.reclaim.is_stopped() && self.step(fold)? {}
        Ok(())
    }
}

impl Reclaimer {
    pub(super) fn clear_transactions(&self) -> Result<()> {
        let shared = &self.shared;
        shared.finish_folding()?;
        shared.step(State::expire_transactions);
        for set in shared.step(|state| state.transactions.ended.clone()) {
            shared.release_adopted(set)?;
            while shared.step(|state| state.write(|index| index.discard_staged(set, BATCH)))? {
                if self.is_stopping() {
                    return Ok(());
                }
            }
            shared.step(|state| state.transactions.ended.retain(|other| *other != set));
        }
        Ok(())
    }
}
