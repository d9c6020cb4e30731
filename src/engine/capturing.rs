//! Captures the open files of live tables for whoever is about to take the newest commit.

use std::ffi::OsStr;

use super::Engine;
use crate::error::Result;
use crate::namespace::{Namespace, Plan};
use crate::node::{Caller, Node};

impl Engine {
    /// Lets UNDROP and history bring back what open live files had before a removal. A failure must not keep
    /// anything from being removed, since that is how a full disk is emptied.
    pub fn capture_before_removing(
        &self,
        caller: &Caller,
        (directory, name): (Node, &OsStr),
        is_replaced: bool,
    ) {
        let is_wanted = self
            .lock()
            .would_lose_live_bytes(caller, directory, name, is_replaced)
            .unwrap_or(false);
        if is_wanted && let Err(error) = self.capturing(caller, |_| Ok(())) {
            tracing::warn!(%error, "the open live files could not be captured before a removal");
        }
    }

    /// Commits the live files as they stand, and runs `then` before any other commit is made. Even one
    /// close in between could make the files disagree.
    pub fn capturing<T>(
        &self,
        caller: &Caller,
        then: impl Fn(&mut Namespace) -> Result<T>,
    ) -> Result<T> {
        let mut state = self.lock();
        if !state.has_changed_live_files() {
            return then(&mut state);
        }
        if !state.closes().is_shared() {
            return state.capture_all(caller.author()).and_then(|()| then(&mut state));
        }
        drop(state);
        let _alone = self.seam.hold_commits_back(self)?;
        let stills = self.lock().freeze_live_files()?;
        self.change(|state| {
            let commit = state.edit_of_stills(&stills)?.map(|edit| (caller.author(), edit));
            let finish = |state: &mut Namespace| {
                state.note_stills_committed(&stills).and_then(|()| then(state))
            };
            Ok(Plan::new().and(commit).then(finish))
        })
    }
}
