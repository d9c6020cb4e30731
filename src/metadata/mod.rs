//! `metadata/`, `metadata_dropped/` and `data/`: the catalog as plain files.
//!
//! These mirror the index. A commit changes them right after the index, and recovery brings them
//! back in line if it did not get that far. No request reads them.

mod files;
pub(crate) mod names;
mod reading;
mod reconcile;
mod settings;
pub(crate) mod sql;

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use uuid::Uuid;

use self::names::file_name;
pub(crate) use self::reading::{Described, read_catalog};
pub(crate) use self::reconcile::{differences, reconcile, reconcile_tables};
pub use self::settings::{KNOWN_SETTINGS, SortKey, WriteMode, check_setting};
pub(crate) use self::settings::{Limits, Settings};
use crate::error::{AtPath, Result};
use crate::format::{Dropped, Presence, Role};
use crate::ids::FileId;
use crate::index::Tree;
use crate::store;
use crate::store::{Store, or_absent};

const LIVE: &str = "metadata";
const DROPPED: &str = "metadata_dropped";
const LINKS: &str = "data";

/// The files that stand for one table or database. Paths are relative to the data directory.
#[derive(Debug, PartialEq)]
pub(crate) struct Mirror {
    uuid: Uuid,
    pub is_table: bool,
    sql_path: PathBuf,
    sql: String,
    /// A live database's directory of links to its tables.
    links: Option<PathBuf>,
    /// Symbolic links, and the empty file that marks a detached table.
    marks: Vec<(PathBuf, Option<PathBuf>)>,
}

/// What the files were, if there were any, and what they should be.
pub(crate) type Changed = (Option<Mirror>, Mirror);

/// Whether a file in a store directory is of a kind that a database's has.
pub(crate) fn is_mirror_file(path: &Path) -> bool {
    path.extension().is_some_and(|end| ["sql", "detached", "tmp"].iter().any(|it| end == *it))
}

fn dropped_path(dropped: &Dropped) -> PathBuf {
    let name = [names::dropped_name(dropped).as_slice(), b".sql"].concat();
    Path::new(DROPPED).join(OsString::from_vec(name))
}

impl Mirror {
    /// What the index says that the files of `id` should be.
    pub fn of(tree: Tree, id: FileId) -> Result<Option<Self>> {
        let Some(record) = tree.record(id)?.map(|row| row.value) else { return Ok(None) };
        let Some(container) = record.container() else { return Ok(None) };
        let is_table = matches!(record.role(), Some(Role::Table(_)));
        let (uuid, store) = (container.uuid, store::directory_of(container.uuid));
        let kind = if is_table { "TABLE" } else { "DATABASE" };
        let sql = sql::render(kind, uuid, &sql::Definition::of(&tree.xattrs(id)?));
        let mut mirror =
            Self { uuid, is_table, sql_path: PathBuf::new(), sql, links: None, marks: vec![] };

        let Some(link) = tree.link(id)? else {
            let Some(row) = tree.index().dropped(id)? else { return Ok(None) };
            return Ok(Some(Self { sql_path: dropped_path(&row.dropped), ..mirror }));
        };
        let name = |suffix| file_name(&link.name, suffix);
        if let Some(database) = tree.require(link.parent)?.value.container() {
            let directory = store::directory_of(database.uuid);
            mirror.sql_path = directory.join(name(".sql"));
            if container.presence == Presence::Detached {
                mirror.marks.push((directory.join(name(".sql.detached")), None));
            }
            if let Some(database) = tree.link(link.parent)? {
                let path = Path::new(LINKS).join(file_name(&database.name, "")).join(name(""));
                mirror.marks.push((path, Some(Path::new("../..").join(store))));
            }
        } else {
            mirror.sql_path = Path::new(LIVE).join(name(".sql"));
            mirror.links = Some(Path::new(LINKS).join(name("")));
            mirror.marks.push((Path::new(LIVE).join(name("")), Some(Path::new("..").join(store))));
        }
        Ok(Some(mirror))
    }
}

/// Changes the files of each table or database from what they were to what they should be.
pub(crate) fn update(store: &Store, changes: &[Changed]) -> Result<()> {
    let root = store.root();
    let (mut sql_moves, mut link_moves) = (Vec::new(), Vec::new());
    for (old, new) in changes {
        let Some(old) = old else {
            store.create_directory(new.uuid)?;
            continue;
        };
        for (path, _) in &old.marks {
            files::remove(&root.join(path))?;
        }
        sql_moves.push((root.join(&old.sql_path), root.join(&new.sql_path)));
    }
    for (old, new) in changes {
        match (old.as_ref().and_then(|old| old.links.as_ref()), &new.links) {
            (Some(old), Some(new)) => link_moves.push((root.join(old), root.join(new))),
            (Some(old), None) => or_absent(fs::remove_dir(root.join(old))).at(old)?,
            (None, _) => {}
        }
    }
    files::move_all(sql_moves)?;
    files::move_all(link_moves)?;
    for (old, new) in changes {
        match old {
            None => files::create(&root.join(&new.sql_path), &new.sql)?,
            Some(old) if old.sql != new.sql => files::replace(&root.join(&new.sql_path), &new.sql)?,
            Some(_) => {}
        }
        if let Some(links) = &new.links {
            fs::create_dir_all(root.join(links)).at(links)?;
        }
    }
    let mut marks = changes.iter().flat_map(|(_, new)| &new.marks);
    marks.try_for_each(|(path, target)| files::mark(&root.join(path), target.as_deref()))
}

/// Removes a dropped table's or database's `.sql` file: the last step of reclaiming it.
/// Returns where it was.
pub(crate) fn remove_dropped(store: &Store, dropped: &Dropped) -> Result<PathBuf> {
    let path = store.root().join(dropped_path(dropped));
    files::remove(&path).map(|()| path)
}
