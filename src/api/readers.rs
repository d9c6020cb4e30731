//! The calls with which a mount reads the live tree while another thread has the commit lock.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::Catalog;
use crate::engine::Listing;
use crate::error::Result;
use crate::node::{Caller, Entry, Node};
use crate::parts::Handle;

/// Each `try_` call gives what the documented call would, or `None` if that needs the commit lock. It is
/// always `None` for what the end of a draft could change.
#[easy_ext::ext(CatalogReaders)]
pub impl Catalog {
    /// See [`Catalog::lookup`].
    fn try_lookup(&self, directory: Node, name: &OsStr) -> Option<Result<Entry>> {
        self.engine.try_lookup(directory, name.as_bytes())
    }

    /// See [`Catalog::entry`].
    fn try_entry(&self, node: Node) -> Option<Entry> {
        self.engine.try_entry(node)
    }

    /// See [`Catalog::open_file`]. The handle is for reading.
    fn try_open_file(&self, caller: &Caller, node: Node) -> Option<Handle> {
        self.engine.try_open(caller, node)
    }

    /// See [`Catalog::open_directory`].
    fn try_open_directory(&self, caller: &Caller, node: Node) -> Option<Listing> {
        Listing::try_open(&self.engine, caller, node)
    }

    /// Whether a call that needs the commit lock would have to wait for it.
    fn is_locked(&self) -> bool {
        self.engine.is_locked()
    }

    /// Returns when this thread could have taken the commit lock. Long work then gives way for a moment.
    fn await_lock(&self) {
        drop(self.lock());
    }
}
