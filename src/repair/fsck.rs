//! `fsck`: holds the index, the store and the metadata against each other, with nothing mounted.

use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use super::rebuild::{begin_again, rebuild};
use crate::check::{Aside, Finding, Scrub, strays};
use crate::cluster::{is_member, recover_member};
use crate::error::{Error, Result};
use crate::format::INDEX_FILE_NAME;
use crate::index::{BlobRow, Index};
use crate::ledger::{DataDirectory, Options, lock_existing_directory};
use crate::standalone::{Standalone, has_backup, require_not_ahead};
use crate::store::Store;
use crate::store::Stores;
use crate::{metadata, recovery};

type Report<'a> = &'a mut dyn FnMut(Finding) -> Result<()>;

/// Checks a data directory that nobody has open, reading every stored byte, and writes a line for
/// each thing that is wrong. Returns whether everything agrees in the end.
///
/// Without `repair` it changes nothing. With it, an index that is lost or damaged is rebuilt, and
/// what is in the way is moved into `aside/`. Damaged parts are left as they are.
pub fn fsck(
    path: &Path,
    repair: bool,
    out: &mut dyn Write,
    progress: &mut dyn FnMut(&Scrub),
) -> Result<bool> {
    Stores(path).require_all_present()?;
    if repair {
        mend(lock_existing_directory(path)?, &mut |finding| finding.repaired().write(out))?;
    }
    let mut agrees = true;
    inspect(&lock_existing_directory(path)?, progress, &mut |finding| {
        agrees = false;
        finding.write(out)
    })?;
    Ok(agrees)
}

/// Tells what is wrong with the index from a failure to look.
fn verdict<T>(result: Result<T>) -> Result<Result<T, Finding>> {
    match result {
        Err(Error::IndexDamaged(detail) | Error::Index(detail)) => {
            Ok(Err(Finding::new("index", INDEX_FILE_NAME, detail)))
        }
        other => other.map(Ok),
    }
}

fn open(directory: &DataDirectory) -> Result<Index> {
    Index::check_header(&directory.path)?;
    let index = Index::open_to_inspect(&directory.path)?;
    index.check_pages(true)?;
    if !directory.had_wal {
        require_not_ahead(&directory.path, &index)?;
    }
    Ok(index)
}

fn within<'a>(root: &Path, path: &'a Path) -> &'a Path {
    path.strip_prefix(root).unwrap_or(path)
}

fn inspect(
    directory: &DataDirectory,
    progress: &mut dyn FnMut(&Scrub),
    report: Report,
) -> Result<()> {
    let root = &directory.path;
    let index = match verdict(open(directory).and_then(|index| index.check_rows().map(|()| index)))?
    {
        Ok(index) => index,
        Err(finding) => return report(finding),
    };
    if recovery::was_cut_off(root, &index)? == Some(true) {
        let detail =
            "it was open when the power was cut, or when it was copied; a mount recovers it";
        return report(Finding::new("unrecovered", INDEX_FILE_NAME, detail));
    }
    for (path, detail) in metadata::differences(&index, root)? {
        report(Finding::new("metadata", within(root, &path), detail))?;
    }
    for path in strays(&index, root, None)? {
        report(Finding::new("stray", within(root, &path), "nothing in the index explains it"))?;
    }
    // A member's cached files are checked when they are used.
    let is_member = is_member(root);
    let elsewhere = |row: &BlobRow| (is_member && row.object.is_some()).then_some(Ok(()));
    let (store, mut scrub) = (Store::new(root)?, Scrub::default());
    while !scrub.is_done() {
        scrub.step(&index, &store, &elsewhere, report)?;
        progress(&scrub);
    }
    Ok(())
}

fn mend(directory: DataDirectory, report: Report) -> Result<()> {
    let (root, aside) = (directory.path.clone(), Aside::new(&directory.path));
    let damage = match verdict(open(&directory))? {
        Err(finding) => Some(finding),
        Ok(index) => match verdict(index.check_rows())? {
            // With nothing to rebuild from, an index that mostly reads is the best there is.
            Err(_) if !has_backup(&root) && !is_member(&root) => return Ok(()),
            rows => rows.err(),
        },
    };
    if let Some(finding) = damage {
        let unknown =
            if is_member(&root) { begin_again(&root, &aside)? } else { rebuild(&root, &aside)? };
        std::iter::once(finding).chain(unknown).try_for_each(&mut *report)?;
    }
    let mut moved = |problem, path: &Path, detail: &str| {
        let is_there = path.symlink_metadata().is_ok();
        let detail = if is_there {
            format!("{detail}; moved to {}", aside.take(path)?.display())
        } else {
            detail.to_owned()
        };
        report(Finding::new(problem, within(&root, path), detail))
    };
    // Recovery would write over these.
    let differences = metadata::differences(&Index::open_to_inspect(&root)?, &root)?;
    differences.iter().rev().try_for_each(|(path, detail)| moved("metadata", path, detail))?;
    let (directory, standalone) =
        (DataDirectory { had_wal: true, ..directory }, Arc::new(Standalone::default()));
    let engine = if is_member(&root) {
        // Nothing commits here, so a member needs no cluster.
        recovery::open(directory, Options::default(), Arc::clone(&standalone) as _, recover_member)?
    } else {
        standalone.open(directory, Options::default())?
    };
    engine.lock().reconcile()?;
    let found = strays(engine.lock().index(), &root, None)?;
    found.iter().try_for_each(|path| moved("stray", path, "nothing in the index explains it"))?;
    if !has_backup(&root) && !is_member(&root) {
        standalone.copy_index(&engine)?;
    }
    Ok(())
}
