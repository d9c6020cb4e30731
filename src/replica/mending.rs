//! Mends stored files from a replica.

use std::fs::File;
use std::io::Write;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use uuid::Uuid;

use super::objects::Replica;
use super::source::{Asked, Source, UsedBlob, ask};
use super::upload::bytes_in;
use super::writer::Writer;
use crate::error::{AtPath, Error, Result};
use crate::format::Sum;
use crate::ids::BlobId;
use crate::index::Pieces;
use crate::report::Line;
use crate::store::{self, Store, checksum};

/// Opens a blob's file to read and write it, and makes it if it is missing.
pub(super) fn open_to_mend(store: &Store, id: BlobId, home: Uuid) -> Result<File> {
    let path = store.root().join(store.locate(id, home)?);
    let open = || {
        File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(&path)
    };
    open().or_else(|_| store.create_directory(home).and_then(|()| open().at(&path)))
}

/// Writes over the ranges of a blob's file that differ from the replica's. It does so in place, so that those
/// who have the file open get the mended bytes too.
pub(super) fn mend_blob(
    replica: &Arc<Replica>,
    pieces: &Pieces,
    store: &Store,
    (id, home): (BlobId, Uuid),
) -> Result<File> {
    let all = pieces.of(id)?;
    let len = all
        .last()
        .ok_or_else(|| Error::Replica("the replica does not have it".to_owned()))?
        .after
        .len;
    let file = open_to_mend(store, id, home)?;
    // Root may be mending for the daemon's user.
    let owner = store.root().metadata()?;
    if file.metadata()?.uid() != owner.uid() {
        std::os::unix::fs::fchown(&file, Some(owner.uid()), Some(owner.gid()))?;
    }
    let old_len = file.metadata()?.len();
    // In order, so that a file which is too short never seems whole before it is.
    let damaged = all.into_iter().filter(|it| {
        (it.place.is_some() || it.before.len < old_len) && bytes_in(&file, it).is_none()
    });
    replica.in_parallel(
        damaged,
        |it, piece| Ok((piece, it.read(&piece)?)),
        |(piece, bytes)| {
            file.write_all_at(&bytes, piece.before.len)?;
            Ok(ControlFlow::Continue(()))
        },
    )?;
    if file.metadata()?.len() < len {
        file.set_len(len)?;
    }
    file.sync_all()?;
    File::open(store.root().join(store::directory_of(home)))?.sync_all()?;
    Ok(file)
}

impl Writer {
    pub(super) fn mend_files(
        &self,
        source: &dyn Source,
        files: &[String],
        out: &mut dyn Write,
    ) -> Result<()> {
        let mut mended = Vec::new();
        for file in files {
            let id = Path::new(file).file_name().and_then(|it| store::blob_named(it.as_bytes()));
            let result = id
                .ok_or(Error::NotFound)
                .and_then(|id| self.mend(source, id).map(|()| mended.push(id)));
            Line::default()
                .with("file", file)
                .with("problem", result.err().map(|it| it.to_string()))
                .write(out)?;
        }
        ask::<()>(source, Asked::Mended(mended)).map(drop)
    }

    fn mend(&self, source: &dyn Source, id: BlobId) -> Result<()> {
        let blob = ask::<Option<UsedBlob>>(source, Asked::Blob(id))?.0.ok_or(Error::Stale)?;
        let file = mend_blob(&self.replica, &self.pieces, &self.store, (id, blob.home))?;
        let is_whole = file.metadata()?.len() >= blob.len
            && checksum::read(&file, Sum::default(), blob.sum.len)? == blob.sum;
        is_whole
            .then_some(())
            .ok_or_else(|| Error::Replica("the replica does not have all of it".to_owned()))
    }
}
