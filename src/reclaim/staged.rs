//! Clears up after transactions: folds a large commit in, and discards sets that have ended.

use super::{BATCH, Reclaimer};
use crate::error::Result;
use crate::txn::release_adopted;

impl Reclaimer {
    pub(super) fn clear_transactions(&self) -> Result<()> {
        let engine = &self.engine;
        engine.finish_folding()?;
        engine.step(|state| state.expire_transactions());
        for set in engine.step(|state| state.transactions().ended().to_vec()) {
            release_adopted(engine, set)?;
            while engine.step(|state| state.write(|index| index.discard_staged(set, BATCH)))? {
                if self.is_stopping() {
                    return Ok(());
                }
            }
            engine.step(|state| state.transactions_mut().forget_ended(set));
        }
        Ok(())
    }
}
