//! What every start does, whether or not the last daemon stopped cleanly.
//!
//! The index needs nothing: SQLite recovers it. Each other step can be cut short and run again.

mod directory;

pub(crate) use directory::claim;

use crate::catalog::{Caller, State};
use crate::error::Result;
use crate::metadata;
use crate::txn::Branch;

impl State {
    pub fn recover(&mut self) -> Result<()> {
        self.new_id()?;
        self.mend_mirror()?;
        self.transactions.ended = self.index.staged_sets()?;
        for saved in self.index.saved_drafts()? {
            let version = saved.version;
            let (author, path) =
                (saved.author.clone(), self.draft_path(Branch::LIVE, saved.file, &saved.names)?);
            match self.recover_draft(saved) {
                // One draft whose bytes are gone must not keep the whole catalog shut.
                Err(error @ (crate::Error::Damaged(_) | crate::Error::Stale)) => {
                    self.refuse(author, "recover", path, libc::EIO, error.to_string());
                    self.write(|index| index.forget_draft(version))?;
                }
                other => other?,
            }
        }
        self.env.reclaim.ring();
        Ok(())
    }

    pub fn mend_mirror(&mut self) -> Result<()> {
        for path in metadata::reconcile(&self.index, &self.env.store)? {
            self.report_unexplained(&path);
        }
        self.mirror_is_behind = false;
        Ok(())
    }

    pub fn report_unexplained(&mut self, path: &std::path::Path) {
        let path = path.as_os_str().as_encoded_bytes().to_vec();
        let reason = "nothing in the index explains this file, so it is left alone".to_owned();
        self.refuse(Caller::current().author(), "check", Some(path), libc::EEXIST, reason);
    }
}
