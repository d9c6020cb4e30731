//! Opens files, and gives their handles what they need of the engine.

use std::ffi::OsStr;
use std::ops::Range;
use std::sync::Arc;

use super::Engine;
use crate::error::{Error, Later, Result};
use crate::format::Link;
use crate::ids::BlobId;
use crate::ledger::{Blobs, Env};
use crate::namespace::{Namespace, Version};
use crate::node::{Caller, Entry, Kind, Node, NodeExt, Process, Target};
use crate::parts::{
    Access, Closes, CommitLock, Draft, Handle, Parts, Readers, RemoteReader, Services,
};
use crate::store::Blob;

impl Engine {
    pub fn services(self: &Arc<Self>) -> Arc<dyn Services> {
        Arc::clone(self) as _
    }

    pub fn create_file(
        self: &Arc<Self>,
        caller: &Caller,
        directory: Node,
        name: Option<&OsStr>,
        permissions: u16,
    ) -> Result<(Entry, Handle)> {
        self.patiently(|| self.try_to_create(caller, directory, name, permissions))
    }

    fn try_to_create(
        self: &Arc<Self>,
        caller: &Caller,
        directory: Node,
        name: Option<&OsStr>,
        permissions: u16,
    ) -> Result<(Entry, Handle)> {
        let mut state = self.lock();
        if let (Some(name), Target::Live { branch, id, .. }) = (name, directory.0)
            && state.is_in_live_table(branch, id)?
        {
            drop(state);
            let empty = self.change(|state| {
                state.plan_create_node(caller, directory, name, (Kind::File, 0), permissions)
            })?;
            let handle = self.open_file(caller, empty.node, Access::Write)?;
            let entry = self.lock().entry(handle.node());
            return Ok((entry?, handle));
        }
        let created = state.create_file(self.services(), caller, (directory, name), permissions);
        drop(state);
        created.and_then(|(entry, handle)| Ok((entry?, handle)))
    }

    pub fn open_file(
        self: &Arc<Self>,
        caller: &Caller,
        node: Node,
        access: Access,
    ) -> Result<Handle> {
        if access != Access::Read {
            let reserve = || self.change(|state| state.plan_reserve(self.services(), caller, node));
            return self.patiently(|| {
                let _claimed =
                    (node.is_lasting() && self.seam.is_shared()).then(reserve).transpose()?;
                Handle::open_to_write(&self.services(), caller, node, access)
            });
        }
        if let Some(handle) = self.try_open(caller, node) {
            return Ok(handle);
        }
        let mut state = self.lock();
        let record = match node.0 {
            Target::Live { id, .. } if node.is_lasting() => {
                state.closes().require_unclaimed_file(&state, id)?;
                let record = state.record(node)?;
                return Ok(state.follow(self.services(), caller, id, record));
            }
            Target::Live { branch, .. } => {
                match state.require_present(branch).and_then(|()| state.version(node))? {
                    Version::Draft(draft) => {
                        state.require_meant(caller, &draft)?;
                        return Ok(state.join(self.services(), caller, draft, access));
                    }
                    Version::Current(row) => row.value,
                    Version::Superseded(record) => record,
                }
            }
            _ => state.record(node)?,
        };
        state.open_version(self.services(), caller, node, record)
    }
}

impl Services for Engine {
    fn env(&self) -> &Env {
        &self.env
    }

    fn closes(&self) -> &dyn Closes {
        &*self.seam
    }

    fn blobs(&self) -> &dyn Blobs {
        &*self.seam
    }

    fn lock(&self) -> CommitLock<'_, Parts> {
        self.lock().into_parts()
    }

    fn readers(&self) -> &Readers {
        &self.readers
    }

    fn sync(&self) -> Result<()> {
        self.sync()
    }

    fn await_closes(&self, synced: Option<&Arc<Draft>>) -> Result<()> {
        self.seam.await_closes(self, synced)
    }

    fn fetch(&self, blobs: &[BlobId]) -> Result<Vec<Arc<Blob>>> {
        let open = |state: &Namespace| blobs.iter().map(|id| state.open_blob(*id)).collect();
        match self.try_fetch(blobs).map_or_else(|| self.fetching(open), Ok) {
            Err(Error::Damaged(_)) if self.env.options.verify_reads => {
                let is_missing = |id: &&BlobId| self.lock().open_blob(**id).is_err();
                blobs.iter().filter(is_missing).try_for_each(|id| self.mend(*id))?;
                self.fetching(open)
            }
            other => other,
        }
    }

    fn verify(&self, blob: &Blob, range: Range<u64>) -> Result<()> {
        self.verify_range(blob.id, &blob.file, &range)
    }

    fn verify_whole(&self, blob: &Blob) -> Result<()> {
        self.verify_whole(blob.id, &blob.file)
    }

    fn check_cached(&self, blobs: &[BlobId]) -> Result<()> {
        self.fetching(|state| {
            blobs.iter().try_for_each(|id| match state.open_blob(*id) {
                Err(check @ Error::Later(Later::Check(_))) => Err(check),
                _ => Ok(()),
            })
        })
    }

    fn remote_reader(
        self: Arc<Self>,
        node: Node,
        process: Process,
    ) -> Option<Box<dyn RemoteReader>> {
        Arc::clone(&self.seam).remote_reader(self, node, process)
    }

    fn claim(&self, draft: &Arc<Draft>, link: &Link) -> Result<()> {
        self.change(|state| state.plan_claim(draft, link))
    }
}
