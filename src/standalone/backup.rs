//! `backup/`: what rebuilds the index if it is lost.
//!
//! `<n>.db` is a copy of the index, and `<n>.journal` is every step since. When the journal has
//! outgrown the index, a new copy and journal take their place. Only `fsck --repair` and replicas read them, so
//! a failure here fails nothing else: it stops the journal, and asks for a new copy.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::journal::Journal;
use super::{Standalone, journal};
use crate::engine::Engine;
use crate::error::{AtPath, Error, Result};
use crate::faults;
use crate::format::{BACKUP_DIRECTORY, INDEX_FILE_NAME, Step, Time, Ts};
use crate::index::{Counter, Index, IndexWriter};
use crate::ledger::Ledger;
use crate::store::{or_absent, rename_durably};

pub(super) const COPY: &str = "db";
pub(super) const JOURNAL: &str = "journal";

/// A journal may always grow to this.
pub(super) const MIN_JOURNAL_BYTES: u64 = 8 << 20;
const RETRY: Duration = Duration::from_secs(5);

pub(super) fn path_of(root: &Path, number: u64, kind: &str) -> PathBuf {
    root.join(BACKUP_DIRECTORY).join(format!("{number}.{kind}"))
}

/// The numbers that the files of one kind have, in order.
pub(super) fn numbers(root: &Path, kind: &str) -> Vec<u64> {
    let entries = fs::read_dir(root.join(BACKUP_DIRECTORY)).into_iter().flatten().flatten();
    let number = |entry: fs::DirEntry| {
        entry.file_name().to_str()?.strip_suffix(kind)?.strip_suffix('.')?.parse().ok()
    };
    let mut numbers: Vec<u64> = entries.filter_map(number).collect();
    numbers.sort_unstable();
    numbers
}

pub(crate) fn has_backup(root: &Path) -> bool {
    !numbers(root, COPY).is_empty() || numbers(root, JOURNAL).contains(&0)
}

pub(super) fn index_bytes(root: &Path) -> u64 {
    root.join(INDEX_FILE_NAME).metadata().map_or(0, |it| it.len())
}

/// The newest journal's number and length, if it ends where the index was closed.
fn clean_end(root: &Path, index: &Index) -> Result<Option<(u64, u64)>> {
    let end = index.counter(Counter::Backup)?.zip(index.counter(Counter::JournalBytes)?);
    Ok(end.filter(|&(number, bytes)| {
        numbers(root, JOURNAL).last() == Some(&number)
            && path_of(root, number, JOURNAL).metadata().is_ok_and(|it| it.len() == bytes)
    }))
}

/// Refuses an index that has no write-ahead log and is older than the backup, as it is once that
/// has been deleted, or an old `index.db` put back.
pub(crate) fn require_not_ahead(root: &Path, index: &Index) -> Result<()> {
    if clean_end(root, index)?.is_some() {
        return Ok(());
    }
    // A journal is empty just after its copy has been made. A damaged copy proves nothing.
    let end_of_copy = |number| Index::newest_commit_in(&path_of(root, number, COPY)).ok();
    let copied = numbers(root, COPY).into_iter().rev().find_map(end_of_copy);
    let (head, mut last) = (index.newest_commit()?.ts, copied.unwrap_or(Ts::ZERO));
    for number in numbers(root, JOURNAL) {
        for step in journal::read(&path_of(root, number, JOURNAL))? {
            if let Step::Commit { ts, .. } = step? {
                last = ts;
            }
        }
    }
    if last > head {
        let problem =
            format!("it ends at commit {}, but there has been a commit {}", head.0, last.0);
        return Err(Error::IndexDamaged(problem));
    }
    Ok(())
}

impl Standalone {
    pub fn run_backups(&self, engine: &Engine) {
        let (env, mut has_warned) = (engine.env(), false);
        while env.backup.wait(&env.clock, Time::EPOCH) {
            match self.copy_index(engine) {
                Ok(()) => has_warned = false,
                // A copy of that would replace the one that can mend it.
                Err(error @ Error::IndexDamaged(_)) => {
                    return engine.lock().note_own_failure("backup", &error);
                }
                Err(error) => {
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!(%error, "the index could not be copied, which will be tried again");
                    }
                    env.backup.set(env.clock.now().plus(RETRY));
                }
            }
        }
    }

    pub fn copy_index(&self, engine: &Engine) -> Result<()> {
        let (root, env) = (engine.env().store.root(), engine.env());
        if env.reserve.is_disk_full() || env.reserve.free_bytes() / 2 < index_bytes(root) {
            return Err(Error::DiskFull);
        }
        let (source, temporary) = (engine.connect()?, root.join(BACKUP_DIRECTORY).join("new"));
        let copied = source.transaction(|| {
            let number = engine.step(|state| {
                state.flush()?;
                // The first read fixes the state that is copied.
                source.newest_commit()?;
                let mut journal = self.journal.lock();
                if !journal.is_empty() {
                    *journal = Journal::open(root, journal.number + 1, 0);
                }
                journal.needs_copy = true;
                journal.file().ok_or(Error::DiskFull).map(|_| journal.number)
            })?;
            faults::step("copy the index")?;
            Ok(source.copy_to(&temporary, || !env.backup.is_stopped())?.then_some(number))
        });
        let checked = copied.and_then(|number| {
            let Some(number) = number else { return Ok(None) };
            IndexWriter::open_scratch(&temporary)?.check_pages(false)?;
            rename_durably(&temporary, &path_of(root, number, COPY)).map(|()| Some(number))
        });
        let _ = fs::remove_file(&temporary);
        let Some(number) = checked? else { return Ok(()) };
        if self.journal.lock().copied() {
            env.backup.ring();
        }
        for kind in [COPY, JOURNAL] {
            for old in numbers(root, kind).into_iter().filter(|old| *old < number) {
                let path = path_of(root, old, kind);
                faults::step("delete a backup")
                    .and_then(|()| or_absent(fs::remove_file(&path)))
                    .at(path)?;
            }
        }
        Ok(())
    }

    /// Goes on with the last journal if nothing can be missing from it, and else begins another.
    pub(super) fn open_journal(&self, ledger: &Ledger) -> Result<()> {
        let root = ledger.env().store.root();
        let (copies, journals) = (numbers(root, COPY), numbers(root, JOURNAL));
        let end = clean_end(root, ledger.index())?;
        // Journal 0 follows the empty catalog, which needs no copy.
        let first = u64::from(ledger.head().ts != Ts::ZERO);
        let next = copies.last().max(journals.last()).map_or(first, |newest| newest + 1);
        let (number, bytes) = end.unwrap_or((next, 0));
        let mut journal = self.journal.lock();
        *journal = Journal::open(root, number, bytes);
        journal.needs_copy |= number != 0 && !copies.contains(&number);
        if journal.needs_copy {
            ledger.env().backup.ring();
        }
        Ok(())
    }
}
