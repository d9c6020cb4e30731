//! One line of what `scrub` and `fsck` say.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::error::Result;
use crate::format::Ts;
use crate::report::Line;

#[derive(Clone, Default)]
pub(crate) struct Finding {
    pub problem: &'static str,
    /// In the data directory.
    pub file: Option<PathBuf>,
    /// In the mount.
    pub path: Option<Vec<u8>>,
    pub reach: Option<Reach>,
    pub detail: String,
    pub repaired: bool,
}

/// The views that show a damaged part.
#[derive(Clone, Default)]
pub(crate) struct Reach {
    pub live: bool,
    pub snapshots: Vec<String>,
    pub commits: Option<(Ts, Ts)>,
}

impl Finding {
    pub fn new(
        problem: &'static str,
        file: impl Into<PathBuf>,
        detail: impl std::fmt::Display,
    ) -> Self {
        Self { problem, file: Some(file.into()), detail: format!("{detail}"), ..Self::default() }
    }

    pub fn repaired(self) -> Self {
        Self { repaired: true, ..self }
    }

    pub fn write(&self, out: &mut dyn Write) -> Result<()> {
        let reach = self.reach.as_ref();
        let commits = reach.and_then(|reach| reach.commits);
        Line::default()
            .with("problem", self.problem)
            .name("path", self.path.as_deref())
            .with("live", reach.map(|reach| reach.live))
            .with("snapshots", reach.map(|reach| &reach.snapshots))
            .with("first_ts", commits.map(|(first, _)| first.0))
            .with("last_ts", commits.map(|(_, last)| last.0))
            .name("file", self.file.as_ref().map(|file| file.as_os_str().as_bytes()))
            .with("detail", &self.detail)
            .with("repaired", self.repaired)
            .write(out)
    }
}
