//! Goes through `store/`, and says what each thing in it looks like.

use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use uuid::Uuid;

use super::{DIRECTORY, blob_named, directory_of};
use crate::error::{AtPath, Result};
use crate::ids::BlobId;

pub(crate) enum Found {
    /// A store directory. Breaking passes over what it holds.
    Directory(Uuid),
    Blob(Uuid, BlobId),
    /// Something else in that store directory.
    Inside(Uuid),
    /// Something that is in no store directory.
    Outside,
}

fn list(directory: &Path) -> Result<impl Iterator<Item = Result<PathBuf>>> {
    let entries = match fs::read_dir(directory) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        entries => Some(entries.at(directory)?),
    };
    Ok(entries.into_iter().flatten().map(move |entry| Ok(entry.at(directory)?.path())))
}

fn name_of(path: &Path) -> &[u8] {
    path.file_name().unwrap_or_default().as_bytes()
}

pub(crate) fn survey(
    root: &Path,
    mut visit: impl FnMut(&Path, Found) -> Result<ControlFlow<()>>,
) -> Result<()> {
    for shard in list(&root.join(DIRECTORY))? {
        let shard = shard?;
        if !shard.is_dir() {
            let _ = visit(&shard, Found::Outside)?;
            continue;
        }
        for directory in list(&shard)? {
            let directory = directory?;
            // The directory that a table is leaving counts as its own.
            let name = name_of(&directory);
            let uuid = Uuid::try_parse_ascii(name.strip_suffix(b".old").unwrap_or(name)).ok();
            let Some(uuid) = uuid.filter(|&uuid| {
                root.join(directory_of(uuid)) == directory.with_extension("")
                    && !directory.is_file()
            }) else {
                let _ = visit(&directory, Found::Outside)?;
                continue;
            };
            if visit(&directory, Found::Directory(uuid))?.is_break() {
                continue;
            }
            for path in list(&directory)? {
                let path = path?;
                let found = blob_named(name_of(&path))
                    .map_or(Found::Inside(uuid), |id| Found::Blob(uuid, id));
                if visit(&path, found)?.is_break() {
                    break;
                }
            }
        }
    }
    Ok(())
}
