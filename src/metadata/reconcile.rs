//! Brings the mirror back in line with the index, whatever state it is in.
//!
//! A `.sql` file is known by the UUID inside it. One that the index does not explain is reported
//! and kept, and is moved aside only if its name is needed.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::{Changed, DROPPED, LINKS, LIVE, Mirror, dropped_path, files, sql};
use crate::error::{AtPath, Result};
use crate::index::{At, Index};
use crate::store::Store;
use crate::{runtime, store};

/// What there should be, and what there is.
struct Survey {
    wanted: Vec<Mirror>,
    sql_files: Vec<PathBuf>,
    marks: Vec<PathBuf>,
}

/// Returns the files that nothing explains.
pub(crate) fn reconcile(index: &Index, store: &Store) -> Result<Vec<PathBuf>> {
    let root = store.root();
    for directory in [store::DIRECTORY, LIVE, DROPPED, LINKS] {
        fs::create_dir_all(root.join(directory)).at(directory)?;
    }
    let Survey { wanted, sql_files, marks } = survey(index, root)?;
    let mut unexplained = mend_sql_files(index, store, &wanted, sql_files)?;
    unexplained.extend(mend_links(root, &wanted, marks)?);
    Ok(unexplained)
}

/// Like [`reconcile`], for tables whose files are somewhere between what they were and should be.
pub(crate) fn reconcile_tables(
    index: &Index,
    store: &Store,
    changed: Vec<Changed>,
) -> Result<Vec<PathBuf>> {
    let (root, mut sql_files, mut marks) = (store.root(), BTreeSet::new(), BTreeSet::new());
    for mirror in changed.iter().flat_map(|(old, new)| old.iter().chain([new])) {
        let path = root.join(&mirror.sql_path);
        sql_files.extend([files::with_suffix(&path, files::TEMPORARY), path]);
        marks.extend(mirror.marks.iter().map(|(path, _)| root.join(path)));
    }
    let present = |paths: BTreeSet<PathBuf>| {
        paths.into_iter().filter(|path| path.symlink_metadata().is_ok()).collect()
    };
    let wanted: Vec<_> = changed.into_iter().map(|(_, new)| new).collect();
    let mut unexplained = mend_sql_files(index, store, &wanted, present(sql_files))?;
    unexplained.extend(mend_marks(root, &wanted, present(marks))?);
    Ok(unexplained)
}

/// Each path at which the mirror is not as the index says, and how. It changes nothing.
pub(crate) fn differences(index: &Index, root: &Path) -> Result<BTreeMap<PathBuf, &'static str>> {
    let Survey { wanted, sql_files, marks } = survey(index, root)?;
    let there = sql_files.into_iter().chain(marks).chain(list(&root.join(LINKS))?);
    let mut found: BTreeMap<_, _> =
        there.map(|path| (path, "nothing in the index explains it")).collect();
    let mut expect = |path: &Path, is_right: &dyn Fn(&Path) -> bool| {
        let path = root.join(path);
        found.remove(&path);
        if path.symlink_metadata().is_err() {
            found.insert(path, "it is missing");
        } else if !is_right(&path) {
            found.insert(path, "it is not what the index says");
        }
    };
    for mirror in &wanted {
        expect(&store::directory_of(mirror.uuid), &Path::is_dir);
        expect(&mirror.sql_path, &|path| {
            fs::read(path).is_ok_and(|text| text == mirror.sql.as_bytes())
        });
        mirror.links.iter().for_each(|links| expect(links, &Path::is_dir));
        for (path, target) in &mirror.marks {
            expect(path, &|path| fs::read_link(path).ok() == *target);
        }
    }
    Ok(found)
}

fn survey(index: &Index, root: &Path) -> Result<Survey> {
    let mut wanted = Vec::new();
    index.each_container(|id| {
        Mirror::of(index.tree(At::Live), id).map(|mirror| wanted.extend(mirror))
    })?;
    let mut directories = vec![PathBuf::from(LIVE), PathBuf::from(DROPPED)];
    let mut settled = HashSet::new();
    for row in index.all_dropped()? {
        if row.dropped.table_name.is_none() {
            directories.push(store::directory_of(row.dropped.uuid));
        }
        if row.reclaiming {
            settled.insert(root.join(dropped_path(&row.dropped)));
        }
    }
    // What is being reclaimed is the reclaimer's to remove, and must not be made again.
    wanted.retain(|mirror| !settled.contains(&root.join(&mirror.sql_path)));
    for mirror in &wanted {
        if mirror.links.is_some() {
            directories.push(store::directory_of(mirror.uuid));
        }
    }
    let mut found = Vec::new();
    for directory in directories {
        found.extend(
            list(&root.join(directory))?.into_iter().filter(|path| !settled.contains(path)),
        );
    }
    let (sql_files, mut marks): (Vec<_>, Vec<_>) = found.into_iter().partition(|path| {
        [b".sql".as_slice(), files::TEMPORARY.as_bytes()]
            .iter()
            .any(|suffix| path.as_os_str().as_bytes().ends_with(suffix))
            && !path.is_symlink()
    });
    for directory in list(&root.join(LINKS))? {
        marks.extend(list(&directory).unwrap_or_default());
    }
    Ok(Survey { wanted, sql_files, marks })
}

pub(super) fn list(directory: &Path) -> Result<Vec<PathBuf>> {
    match fs::read_dir(directory) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => {
            entries.and_then(|all| all.map(|entry| Ok(entry?.path())).collect()).at(directory)
        }
    }
}

/// What is wrong goes first, and so goes even if there is no room for what is right.
fn mend_sql_files(
    index: &Index,
    store: &Store,
    wanted: &[Mirror],
    found: Vec<PathBuf>,
) -> Result<Vec<PathBuf>> {
    let root = store.root();
    let mut missing: HashMap<PathBuf, &str> =
        wanted.iter().map(|mirror| (root.join(&mirror.sql_path), mirror.sql.as_str())).collect();
    let mut unexplained = Vec::new();
    for path in found {
        let text = fs::read(&path).at(&path)?;
        if missing.get(&path).is_some_and(|sql| sql.as_bytes() == text) {
            missing.remove(&path);
            continue;
        }
        let known = match sql::uuid_of(&text) {
            Some(uuid) => index.container(uuid)?.is_some(),
            // A crash can leave a file whose bytes were never written.
            None => text.is_empty() || path.extension().is_some_and(|end| end == "tmp"),
        };
        if known {
            // The index holds all that it said, so it is written anew where it belongs.
            files::remove(&path)?;
        } else if missing.contains_key(&path) || path.extension().is_some_and(|end| end == "tmp") {
            let aside = path.with_file_name(format!("unexplained.{}", runtime::new_uuid()));
            files::rename_new(&path, &aside)?;
            unexplained.push(aside);
        } else {
            unexplained.push(path);
        }
    }
    wanted.iter().try_for_each(|mirror| store.create_directory(mirror.uuid))?;
    missing.iter().try_for_each(|(path, sql)| files::create(path, sql))?;
    Ok(unexplained)
}

fn mend_marks(root: &Path, wanted: &[Mirror], found: Vec<PathBuf>) -> Result<Vec<PathBuf>> {
    let mut missing: HashMap<PathBuf, Option<&Path>> = (wanted.iter())
        .flat_map(|mirror| &mirror.marks)
        .map(|(path, target)| (root.join(path), target.as_deref()))
        .collect();
    let mut unexplained = Vec::new();
    for path in found {
        let target = fs::read_link(&path).ok();
        if missing.get(&path) == Some(&target.as_deref()) {
            missing.remove(&path);
        } else if target.is_some() || path.extension().is_some_and(|end| end == "detached") {
            files::remove(&path)?;
        } else {
            missing.remove(&path);
            unexplained.push(path);
        }
    }
    missing.iter().try_for_each(|(path, target)| files::mark(path, *target))?;
    Ok(unexplained)
}

/// Mends all marks, and the directories of `data/` that hold some of them.
fn mend_links(root: &Path, wanted: &[Mirror], marks: Vec<PathBuf>) -> Result<Vec<PathBuf>> {
    let links: HashSet<_> =
        wanted.iter().filter_map(|m| Some(root.join(m.links.as_ref()?))).collect();
    links.iter().try_for_each(|path| fs::create_dir_all(path).at(path))?;
    let mut unexplained = mend_marks(root, wanted, marks)?;
    for path in list(&root.join(LINKS))? {
        if !links.contains(&path) && fs::remove_dir(&path).is_err() {
            unexplained.push(path);
        }
    }
    Ok(unexplained)
}
