//! Takes files from outside the data directory into a transaction without copying them.
//!
//! The file gets a second name, as a blob. Its old name is removed only when the transaction is on
//! disk, and a restart finishes that. So there is no moment at which an interruption loses it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use crate::branches::Named;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::format::{Action, Body, Content, Extent, Subject};
use crate::ids::{BlobId, FileId, TxnId};
use crate::index::Growth;
use crate::node::{Caller, Node};
use crate::store::or_absent;
use crate::sys;

const BATCH: u32 = 128;

/// See [`Catalog::adopt`](crate::Catalog::adopt).
pub(crate) fn adopt(
    engine: &Engine,
    caller: &Caller,
    (source, identity): (&Path, (u64, u64)),
    directory: Node,
    name: &OsStr,
) -> Result<bool> {
    let store = &engine.env().store;
    if ![0, engine.env().owner.0].contains(&caller.uid) {
        return Err(Error::NotPermitted("only the daemon's own user can move files in"));
    }
    if !directory.is_in_transaction() {
        return Err(Error::Invalid("files can be moved in only within a transaction"));
    }
    let Ok(file) =
        File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(source)
    else {
        return Ok(false);
    };
    let metadata = file.metadata()?;
    let is_safe =
        metadata.is_file() && (metadata.dev(), metadata.ino()) == identity && metadata.nlink() == 1;
    let may_be_written =
        || !store.abilities().shows_writers || sys::has_writers(&file).unwrap_or(true);
    if !is_safe || metadata.len() == 0 || may_be_written() {
        return Ok(false);
    }

    let mut state = engine.lock();
    let place = state.place(directory)?;
    let (home, link) = (place.home()?, state.free_link(&place, name.as_bytes())?);
    let (id, blob) = (state.new_id()?, state.new_id()?);
    state.write(|index| {
        index
            .add_blob(blob, home)
            .and_then(|()| index.add_adopted(place.branch.id, blob, source.as_os_str().as_bytes()))
    })?;
    if store.link_in(&file, blob, home).is_err() {
        return Ok(false);
    }

    let content =
        Content { extents: vec![Extent::plain(blob, metadata.len())], blocks: metadata.blocks() };
    let mut edit = state.edit(place.branch, Action::Create, Subject::Name(link.clone()));
    let record = place.new_record(
        caller,
        Body::File { version: FileId::first_version(id), content },
        0o600,
        edit.now,
    );
    edit.bind(&link, None, Some(Named::of(id, &record)));
    edit.create(id, record);
    edit.growths.push(Growth {
        blob,
        start: 0,
        end: metadata.len(),
        blocks: metadata.blocks(),
        checksums: None,
    });
    state.commit(caller.author(), edit).map(|()| true)
}

/// Removes the old names of what an ended transaction adopted, if it committed.
pub(crate) fn release_adopted(engine: &Engine, set: TxnId) -> Result<()> {
    loop {
        // Every commit comes here, and a step would first pause for the committer's own last turn.
        let (files, committed) = engine.lock().index().adopted(set, BATCH)?;
        if files.is_empty() && !committed {
            return Ok(());
        }
        if committed {
            engine.sync()?;
            for (blob, source) in &files {
                let source = Path::new(OsStr::from_bytes(source));
                if let Err(error) = remove_old_name(engine, *blob, source) {
                    tracing::warn!(%error, ?source, "an imported file could not be removed, and must not be changed");
                }
            }
        }
        engine.step(|state| {
            state.write(|index| index.forget_adopted(set, files.last().map(|(blob, _)| *blob)))
        })?;
    }
}

fn remove_old_name(engine: &Engine, blob: BlobId, source: &Path) -> Result<()> {
    let Some(row) = engine.step(|state| state.index().blob(blob))? else { return Ok(()) };
    if engine.env().store.is_same_file(blob, row.home, source) {
        or_absent(fs::remove_file(source))?;
    }
    Ok(())
}
