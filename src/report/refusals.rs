//! The reasons behind errnos: logged, and kept for the `errors` report.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::line::Line;
use crate::catalog::{Caller, Catalog, State};
use crate::error::{Error, Result};
use crate::index::At;
use crate::model::{Author, Time};
use crate::tree::{COMMIT_FILE, Hub, Node, Target, View, path_of};

const KEPT: usize = 1000;

#[derive(Default)]
pub(crate) struct Refusals {
    recent: VecDeque<Refusal>,
    pub total: u64,
}

struct Refusal {
    time: Time,
    author: Author,
    operation: &'static str,
    path: Option<Vec<u8>>,
    errno: i32,
    reason: String,
}

impl Refusals {
    pub(super) fn lines(&self) -> Vec<Line> {
        let line = |refusal: &Refusal| {
            Line::default()
                .time("time", refusal.time)
                .with("operation", refusal.operation)
                .name("path", refusal.path.as_deref())
                .with("errno", format!("{:?}", nix::errno::Errno::from_raw(refusal.errno)))
                .with("reason", &refusal.reason)
                .author(&refusal.author)
        };
        self.recent.iter().map(line).collect()
    }
}

impl Catalog {
    /// Logs why `operation` on `node`, or on `name` in it, failed, and keeps that for
    /// [`Report::Errors`](crate::Report::Errors). It passes over ordinary errors.
    #[doc(hidden)]
    pub fn explain(
        &self,
        caller: &Caller,
        operation: &'static str,
        node: Node,
        name: Option<&OsStr>,
        error: &Error,
    ) {
        if error.is_ordinary() {
            return;
        }
        let mut state = self.lock();
        let path = state.node_path(node).unwrap_or_default().unwrap_or_default();
        let path = join([path.as_slice(), name.unwrap_or_default().as_bytes()]);
        state.refuse(caller.author(), operation, Some(path), error.errno(), error.to_string());
    }
}

fn join<const N: usize>(parts: [&[u8]; N]) -> Vec<u8> {
    parts
        .into_iter()
        .map(|part| part.strip_suffix(b"/").unwrap_or(part))
        .filter(|part| !part.is_empty())
        .collect::<Vec<_>>()
        .join(&b'/')
}

impl State {
    /// Records the failure of something that nobody has asked for.
    pub fn note_own_failure(&mut self, operation: &'static str, error: &Error) {
        self.refuse(Caller::current().author(), operation, None, error.errno(), error.to_string());
    }

    pub fn refuse(
        &mut self,
        author: Author,
        operation: &'static str,
        path: Option<Vec<u8>>,
        errno: i32,
        reason: String,
    ) {
        // As `&str`, what users have put in names is escaped by whichever format the log has.
        let shown = &*String::from_utf8_lossy(path.as_deref().unwrap_or_default());
        let (Author { uid, pid, process }, why) = (&author, reason.as_str());
        let name = nix::errno::Errno::from_raw(errno);
        tracing::warn!(operation, path = shown, errno = ?name,
            reason = why,
            process = &**process,
            pid,
            uid,
            "refused"
        );
        let time = self.now();
        let refusals = &mut self.refusals;
        if refusals.recent.len() == KEPT {
            refusals.recent.pop_front();
        }
        refusals.recent.push_back(Refusal { time, author, operation, path, errno, reason });
        refusals.total += 1;
    }

    /// One path that leads, or led, to a node.
    pub(super) fn node_path(&self, node: Node) -> Result<Option<Vec<u8>>> {
        let in_snapshot = |shown: &str, ts, id| {
            let path = path_of(self.index.tree(At::Commit(ts)), id)?;
            Ok(path.map(|path| join([Hub::Snapshots.name().as_bytes(), shown.as_bytes(), &path])))
        };
        match node.0 {
            Target::Live { branch, id, .. } => self.draft_path(
                branch,
                id,
                &self.drafts.of(branch, id).map(|draft| draft.names()).unwrap_or_default(),
            ),
            Target::Departed(_) => Ok(None),
            Target::CommitFile(branch) => Ok(self
                .transactions
                .path_of(branch)
                .map(|path| [path, COMMIT_FILE.into()].concat())),
            Target::Frozen { id, created, .. } => {
                // Every snapshot that has this version shares the node.
                in_snapshot("*", self.index.commit_from(created)?.unwrap_or(self.head).ts, id)
            }
            Target::Directory { view: View::Snapshot { ts, .. }, id } => {
                in_snapshot(&ts.0.to_string(), ts, id)
            }
            Target::Directory { view, id } => path_of(self.index.tree(self.point_of(view)?), id),
            Target::Hub(hub) => Ok(Some(hub.name().into())),
            Target::Latest => Ok(Some(join([Hub::Snapshots.name().as_bytes(), b"latest"]))),
            Target::Unfinished(id) => Ok(self
                .index
                .unfinished(id)?
                .map(|file| join([Hub::Unfinished.name().as_bytes(), &file.name()]))),
        }
    }
}
