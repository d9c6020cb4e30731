//! The reasons behind errnos: logged, and kept for the `errors` report.

use std::collections::VecDeque;
use std::path::Path;

use super::Ledger;
use crate::error::Error;
use crate::format::{Author, Time};
use crate::node::Caller;

const KEPT: usize = 1000;

#[derive(Default)]
pub(super) struct Refusals {
    recent: VecDeque<Refusal>,
    total: u64,
}

pub(crate) struct Refusal {
    pub time: Time,
    pub author: Author,
    pub operation: &'static str,
    pub path: Option<Vec<u8>>,
    pub errno: i32,
    pub reason: String,
}

impl Ledger {
    /// The newest refusals, oldest first.
    pub fn refusals(&self) -> impl Iterator<Item = &Refusal> {
        self.refusals.recent.iter()
    }

    /// How many there have been since the start.
    pub fn refusal_count(&self) -> u64 {
        self.refusals.total
    }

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

    pub fn report_unexplained(&mut self, path: &Path) {
        let reason = "nothing in the index explains this file, so it is left alone".to_owned();
        self.report_file(path, "check", libc::EEXIST, reason);
    }

    pub fn report_file(
        &mut self,
        path: &Path,
        operation: &'static str,
        errno: i32,
        reason: String,
    ) {
        let path = path.as_os_str().as_encoded_bytes().to_vec();
        self.refuse(Caller::current().author(), operation, Some(path), errno, reason);
    }
}
