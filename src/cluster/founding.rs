//! Makes a catalog a new cluster's: one that was on its own, or a member's whose log is lost.
//!
//! Either way all of its bytes are uploaded under a new UUID. Two clusters that shared objects would
//! delete each other's, and nothing can prove that the old one has stopped.

use std::fs::File;

use uuid::Uuid;

use super::Member;
use super::appending::TURN;
use super::checkpoints::{CHECKPOINT, Scratch};
use super::connection::{LOCKS, MEMBERS};
use super::joining::{CATALOG, FOUNDING, IDS, MARKER, identity_in_file};
use super::keeper::{Op, Session};
use super::log::{FIRST, HEAD, LOG, node_at};
use super::objects::SENTINEL;
use crate::check::checksum_all;
use crate::error::{AtPath, Error, Result};
use crate::format::{Checkpoint, Identity, Object, Sum, to_json};
use crate::ids::{BlobId, FIRST_ID};
use crate::index::{Counter, IndexWriter};
use crate::store::checksum;

/// Far more ids than the other hosts of a lost log can have been given since this one was.
const ID_GAP: u64 = 1 << 44;

/// A mistyped path must not put a catalog's nodes among those of another, or of another program.
fn require_own_place(session: &dyn Session, place: &str) -> Result<()> {
    let children = session.own_children()?;
    let problem = match children.iter().min() {
        // Another host has just founded it.
        _ if children.iter().any(|name| name == CATALOG) => return Ok(()),
        Some(name) => format!("has other nodes, such as {name:?}"),
        None if session.is_under(CATALOG)? && session.is_under(IDS)? => {
            "is inside another catalog".to_owned()
        }
        None => return Ok(()),
    };
    Err(Error::Cluster(format!(
        "there is no catalog at {place}, and that path {problem}; check it, or give a new catalog a \
         path of its own"
    )))
}

impl Member<'_> {
    /// Says whether it was the first to.
    pub(super) fn found(&self, session: &dyn Session, identity: Identity) -> Result<bool> {
        let json = to_json(&identity);
        require_own_place(session, &self.cluster.options.zookeeper)?;
        self.write_identity(FOUNDING, identity)?;
        self.cluster.objects.put_sentinel(&json)?;
        let mut next_id = self.lock().index().counter(Counter::NextId)?.unwrap_or(FIRST_ID);
        if let Some(old) = identity_in_file(&self.env().store.root().join(MARKER))? {
            self.carry_everything_over(old.id)?;
            next_id = next_id.max(self.lock().index().last_file()?.0) + ID_GAP;
        } else {
            self.upload_everything()?;
        }
        let position = self.cluster.position() + 1;
        let (_, object, pending) = self.upload_checkpoint(Some(position))?;
        let checkpoint = to_json(&Checkpoint { position, object, previous: position });
        let (first, at, ids) = (node_at(position), position.to_string(), next_id.to_string());
        let nodes = [
            (CATALOG, json.as_slice()),
            (CHECKPOINT, &checkpoint),
            (IDS, ids.as_bytes()),
            (HEAD, at.as_bytes()),
            (FIRST, at.as_bytes()),
            (TURN, b""),
            (MEMBERS, b""),
            (LOCKS, b""),
            (LOG, b""),
            (&first, b""),
        ];
        session.make_root()?;
        let ops = nodes.map(|(path, data)| Op::Create(path, data));
        if session.write(&ops, self.cluster.connection.timeout)?.is_err() {
            return self
                .cluster
                .objects
                .delete(&[pending.key(), SENTINEL].map(str::to_owned))
                .map(|()| false);
        }
        pending.mark_named();
        tracing::info!(id = %identity.id, "founded a cluster");
        self.cluster.counts.note_founding();
        Ok(true)
    }

    fn upload_everything(&self) -> Result<()> {
        // Any that rows name are an attempt's that failed, perhaps in another store.
        self.lock().write(IndexWriter::forget_objects)?;
        self.finish_folding()?;
        checksum_all(self)?;
        let mut after = BlobId::NONE;
        loop {
            let blobs = self.lock().index().unstored_blobs_after(after, 1024)?;
            let Some(last) = blobs.last() else { return self.sync() };
            after = *last;
            self.upload_blobs(&blobs)?;
        }
    }

    /// Copies the objects that this index names from the cluster `old`, under the same keys.
    fn carry_everything_over(&self, old: Uuid) -> Result<()> {
        if !self.cluster.objects.has(old, SENTINEL)? {
            return Err(Error::Cluster(
                "the object store does not hold this member's catalog".to_owned(),
            ));
        }
        let mut after = BlobId::NONE;
        while let Some(row) = self.step(|state| state.index().stored_blob_after(after))? {
            after = row.id;
            let is_whole =
                |file: &File| checksum::read(file, Sum::default(), row.len).ok() == Some(row.sum);
            let cached = self.env().store.peek(row.id, row.home).ok().filter(is_whole);
            row.stored().map_or(Ok(()), |blob| self.carry_over(old, &blob.object, cached))?;
        }
        for synced_copy in self.step(|state| state.index().synced_copies())? {
            synced_copy.objects().try_for_each(|object| self.carry_over(old, object, None))?;
        }
        Ok(())
    }

    fn carry_over(&self, old: Uuid, object: &Object, cached: Option<File>) -> Result<()> {
        let Scratch(path) = &self.scratch();
        let fetch = || {
            self.cluster.objects.get_from(old, object, &mut File::create(path).at(path)?)?;
            File::open(path).at(path)
        };
        match cached.map_or_else(fetch, Ok) {
            // The old cluster may have deleted it since this host last followed the log.
            Err(error @ Error::Damaged(_)) => {
                tracing::warn!(%error, "a part is lost; `scrub` names it");
            }
            file => self.cluster.objects.put_again(object, &file?)?,
        }
        Ok(())
    }
}
