//! What is in `store/` that the index does not explain, and the place where such things are put.

use std::fs;
use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use uuid::Uuid;

use crate::engine::Engine;
use crate::error::{AtPath, Result};
use crate::format::{ASIDE_DIRECTORY, Role, Time};
use crate::index::{At, Index};
use crate::store::{Found, survey};
use crate::{faults, metadata, runtime};

/// The role of the table or database with this UUID, while it has a record.
fn role_of(index: &Index, uuid: Uuid) -> Result<Option<Role>> {
    let Some(id) = index.container(uuid)? else { return Ok(None) };
    Ok(index.tree(At::Live).record(id)?.and_then(|row| row.value.role()))
}

fn is_explained(index: &Index, path: &Path, found: &Found) -> Result<bool> {
    let is_going =
        |uuid: Uuid| Ok::<_, crate::Error>(!uuid.is_nil() && role_of(index, uuid)?.is_none());
    Ok(match *found {
        Found::Outside => false,
        Found::Directory(uuid) => uuid.is_nil() || index.container(uuid)?.is_some(),
        Found::Inside(uuid) => metadata::is_mirror_file(path) && is_going(uuid)?,
        // While it moves out of a table that is being reclaimed, a blob has two names.
        Found::Blob(uuid, id) => match index.blob(id)? {
            Some(blob) => blob.home == uuid || is_going(uuid)? || is_going(blob.home)?,
            None => false,
        },
    })
}

/// Finds them. With `since`, it finds those changed since then.
pub(crate) fn strays(index: &Index, root: &Path, since: Option<Time>) -> Result<Vec<PathBuf>> {
    find(index, root, since, || true, |_| Ok(false))
}

/// Finds them while the catalog is in use. It gives up if that is closed.
pub(crate) fn strays_in_use(engine: &Engine) -> Result<Vec<PathBuf>> {
    let go_on = || !engine.env().reclaim.is_stopped();
    // The newest files' rows have not been flushed.
    find(&engine.connect()?, engine.env().store.root(), None, go_on, |ask| {
        engine.step(|state| ask(state.index()))
    })
}

fn find(
    index: &Index,
    root: &Path,
    since: Option<Time>,
    go_on: impl Fn() -> bool,
    ask_again: impl Fn(&dyn Fn(&Index) -> Result<bool>) -> Result<bool>,
) -> Result<Vec<PathBuf>> {
    // This also passes over what the reclaimer has deleted, row and all, since it was listed.
    let is_recent = |path: &Path| {
        path.symlink_metadata()
            .is_ok_and(|it| Some(Time::from_parts(it.ctime(), it.ctime_nsec())) >= since)
    };
    let mut strays = Vec::new();
    survey(root, |path, found| {
        let ask = |index: &Index| is_explained(index, path, &found);
        let is_explained = ask(index)? || ask_again(&ask)?;
        if !is_explained && is_recent(path) {
            strays.push(path.to_owned());
        }
        let goes_in = match found {
            // What a database's directory holds is metadata.
            Found::Directory(uuid) => {
                is_explained
                    && is_recent(path)
                    && !matches!(role_of(index, uuid)?, Some(Role::Database(_)))
            }
            _ => true,
        };
        Ok(if goes_in && go_on() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    strays.sort();
    Ok(strays)
}

/// `aside/<time>/`, where things keep the paths that they had. Nothing ever deletes them.
pub(crate) struct Aside {
    root: PathBuf,
    directory: PathBuf,
}

impl Aside {
    pub fn new(root: &Path) -> Self {
        let time = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S%.3fZ").to_string();
        Self { root: root.to_owned(), directory: Path::new(ASIDE_DIRECTORY).join(time) }
    }

    /// Moves something there, and returns its new path within the data directory.
    pub fn take(&self, path: &Path) -> Result<PathBuf> {
        let mut to = self.directory.join(path.strip_prefix(&self.root).unwrap_or(path));
        while self.root.join(&to).symlink_metadata().is_ok() {
            to.set_file_name(runtime::new_uuid().to_string());
        }
        let target = self.root.join(&to);
        faults::step("move aside")?;
        target.parent().map_or(Ok(()), fs::create_dir_all).at(&target)?;
        fs::rename(path, &target).at(path).map(|()| to)
    }
}
