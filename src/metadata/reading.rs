//! Reads the catalog back from its `.sql` files, which only a rebuild of the index does.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use uuid::Uuid;

use super::reconcile::list;
use super::{LIVE, files, names, sql};
use crate::error::Result;
use crate::format::{Time, Xattrs, check_container_name};
use crate::store;

/// A live database or table, as its `.sql` file has it.
pub(crate) struct Described {
    pub uuid: Uuid,
    /// `None` for a database.
    pub database: Option<Uuid>,
    pub name: Vec<u8>,
    pub definition: Xattrs,
    pub is_detached: bool,
    /// When the file was last written or renamed.
    pub changed: Time,
}

/// Each database, and then its tables. Files that do not parse are passed over.
pub(crate) fn read_catalog(root: &Path) -> Result<Vec<Described>> {
    let mut all = Vec::new();
    for database in read_directory(&root.join(LIVE), None)? {
        let tables =
            read_directory(&root.join(store::directory_of(database.uuid)), Some(database.uuid))?;
        all.push(database);
        all.extend(tables);
    }
    Ok(all)
}

fn read_directory(directory: &Path, database: Option<Uuid>) -> Result<Vec<Described>> {
    let read = |path: &Path| {
        let name = names::unescape(path.file_name()?.as_bytes().strip_suffix(b".sql")?);
        let metadata = path.symlink_metadata().ok().filter(fs::Metadata::is_file)?;
        let (is_table, uuid, definition) = sql::parse(&fs::read(path).ok()?)?;
        let is_sound =
            is_table == database.is_some() && !uuid.is_nil() && check_container_name(&name).is_ok();
        is_sound.then(|| Described {
            uuid,
            database,
            name,
            definition,
            is_detached: is_table && files::with_suffix(path, ".detached").exists(),
            changed: Time::from_parts(metadata.ctime(), metadata.ctime_nsec()),
        })
    };
    Ok(list(directory)?.iter().filter_map(|path| read(path)).collect())
}
