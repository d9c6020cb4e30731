//! What every start does, whether or not the last daemon stopped cleanly.
//!
//! SQLite recovers the index. Each other step can be cut short and run again.

use std::path::Path;
use std::sync::Arc;

use crate::branches::Branches;
use crate::check::{Aside, strays};
use crate::engine::{Engine, Seam};
use crate::error::{Error, Result};
use crate::format::{INDEX_FILE_NAME, SavedDraft};
use crate::heuristics::STRAY_SLACK;
use crate::index::{Counter, Index, IndexWriter};
use crate::ledger::{Alarm, DataDirectory, Env, Ledger, Options};
use crate::namespace::Namespace;
use crate::node::Branch;
use crate::parts::Parts;
use crate::reclaim::count_expendable_files;
use crate::store::{Reserve, page_cache_number};

/// Checking an index of up to this size delays a start by some tens of milliseconds.
const QUICK_CHECK_BYTES: u64 = 16 << 20;

/// Whether the last owner's unsynced writes may be gone: `None` if it left none.
pub(crate) fn was_cut_off(root: &Path, index: &Index) -> Result<Option<bool>> {
    Ok(index.counter(Counter::Cache)?.map(|last| last != page_cache_number(root)))
}

/// Refuses an index whose pages are damaged. A large one is checked only after a power cut.
fn check_index(root: &Path, index: &Index) -> Result<()> {
    let is_small =
        root.join(INDEX_FILE_NAME).metadata().is_ok_and(|it| it.len() <= QUICK_CHECK_BYTES);
    if is_small || was_cut_off(root, index)? == Some(true) {
        index.check_pages(false)?;
    }
    index.find_unfolded()
}

/// Ends the drafts that the last daemon left. Those that are promised commit, however they were left.
pub(crate) fn recover_drafts(
    state: &mut Namespace,
    is_power_cut: bool,
    is_promised: impl Fn(&Index, &SavedDraft) -> bool,
) -> Result<()> {
    for saved in state.index().saved_drafts()? {
        let (version, author) = (saved.version, saved.author.clone());
        let path = state.draft_path(Branch::LIVE, saved.file, &saved.names)?;
        let stranded = state.drafts().stranded_count();
        // One draft that cannot be ended must not keep the whole catalog shut.
        let is_promised = is_promised(state.index(), &saved);
        match state.recover_draft(saved, is_power_cut, is_promised) {
            Err(error @ (Error::Damaged(_) | Error::Stale)) => {
                state.refuse(author, "recover", path, libc::EIO, error.to_string());
                state.write(|index| index.forget_draft(version))?;
            }
            Err(error) if error.is_for_space() && state.drafts().stranded_count() > stranded => {
                let reason = format!("{error}; the next mount recovers this draft");
                state.refuse(author, "recover", path, error.errno(), reason);
            }
            Err(_) if state.index().unfinished(version.as_unfinished())?.is_some() => {}
            other => other?,
        }
    }
    Ok(())
}

/// Opens a data directory, and has `recover` go through a [`Recovery`]. It starts no thread.
pub(crate) fn open(
    directory: DataDirectory,
    options: Options,
    seam: Arc<dyn Seam>,
    recover: impl FnOnce(&mut Namespace) -> Result<()>,
) -> Result<Engine> {
    let reserve = Reserve::open(&directory.path)?;
    let index = IndexWriter::open(&directory.path)?;
    // If this start fails, the next must not take what a power cut lost for a deleted WAL.
    index.keep_wal_on_close(directory.had_wal)?;
    index.begin_batching(&directory.path)?;
    check_index(&directory.path, &index)?;
    let ledger = Ledger::new(directory, options, reserve, index, Arc::clone(&seam) as _)?;
    let mut state = Namespace::new(Parts::new(Branches::new(ledger), Arc::clone(&seam) as _));
    recover(&mut state).and_then(|()| state.migrate()).inspect_err(|_| state.note_failed_sync())?;
    state.index().keep_wal_on_close(false)?;
    Ok(Engine::new(state, seam))
}

/// The steps that a single host and a member have in common.
pub(crate) struct Recovery {
    /// See [`was_cut_off`].
    pub cut_off: Option<bool>,
    cache: Option<u64>,
    aside: Aside,
}

impl Recovery {
    /// Notes in the index that the data directory is open.
    pub fn begin(state: &mut Namespace) -> Result<Self> {
        let root = state.env().store.root().to_owned();
        let cut_off = was_cut_off(&root, state.index())?;
        let (cache, retain) = (Some(page_cache_number(&root)), Some(state.env().retain.as_secs()));
        let history = Some(state.env().history.as_secs());
        state.write(|index| {
            if cut_off.is_none() {
                index.set_counter(Counter::Cache, cache)?;
            }
            index.set_counter(Counter::JournalBytes, None)?;
            index.set_counter(Counter::HistorySecs, history)?;
            index.set_counter(Counter::RetainSecs, retain)
        })?;
        // SQLite has just made its WAL, whose name must outlast a power cut too.
        state.env().durability.sync_paths([Path::new("")])?;
        Ok(Self { cut_off, cache, aside: Aside::new(&root) })
    }

    /// Clears away the stored files whose rows were lost with the end of the index's WAL.
    pub fn put_strays_aside(&self, state: &mut Namespace) -> Result<()> {
        let since = state.head().time.minus(STRAY_SLACK);
        let found = strays(state.index(), state.env().store.root(), Some(since))?;
        found.iter().try_for_each(|path| self.put_aside(state, path))
    }

    /// Comes once the newest commit is settled. `end_drafts` runs when all else is in order.
    pub fn finish(
        self,
        state: &mut Namespace,
        is_power_cut: bool,
        end_drafts: impl FnOnce(&mut Namespace) -> Result<()>,
    ) -> Result<()> {
        state.reload_head()?;
        match state.recover_mirror(self.cache.filter(|_| !is_power_cut)) {
            Err(error) if error.is_for_space() => state.note_mirror_is_behind(),
            Ok(lost) if is_power_cut => {
                lost.iter().try_for_each(|path| self.put_aside(state, path))?;
            }
            unexplained => unexplained?.iter().for_each(|path| state.report_unexplained(path)),
        }
        let ended = state.index().staged_sets()?;
        state.transactions_mut().add_ended(ended);
        end_drafts(state)?;
        if is_power_cut {
            state.write(|index| index.set_counter(Counter::Cache, self.cache))?;
        }
        count_expendable_files(state)?;
        let Env { reclaim, checksum, drain, .. } = &**state.env();
        [reclaim, checksum, drain].into_iter().for_each(Alarm::ring);
        Ok(())
    }

    /// Clears away something that the catalog made just before a power cut, and has no row for.
    fn put_aside(&self, state: &mut Namespace, path: &Path) -> Result<()> {
        let is_empty = path.symlink_metadata().is_ok_and(|it| it.is_file() && it.len() == 0);
        if std::fs::remove_dir(path).is_ok() || (is_empty && std::fs::remove_file(path).is_ok()) {
            return Ok(());
        }
        match self.aside.take(path) {
            Ok(to) => {
                let reason =
                    format!("its commit was lost to a power cut, so it is now {}", to.display());
                state.report_file(path, "recover", libc::EIO, reason);
            }
            Err(error) if error.is_for_space() => state.report_unexplained(path),
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
