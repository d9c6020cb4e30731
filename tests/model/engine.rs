//! The engine, as a subject of the model's operations.

use std::cell::Cell;
use std::time::Duration;

use atomicfs_engine::{
    Caller, Catalog, Entry, Error, Node, Options, Purpose, Result, Uuid, WriteMode,
};
use tempfile::TempDir;

use super::calls::Calls;
use super::driver::{History, Subject};
use super::reference::{Contents, Data, Op};

pub struct Engine {
    pub catalog: Option<Catalog>,
    pub history: History,
    pub me: Caller,
    pub dropped: Vec<Uuid>,
    pub directory: TempDir,
}

thread_local! {
    /// The default of every catalog that the running test opens.
    pub static WRITES: Cell<WriteMode> = const { Cell::new(WriteMode::Atomic) };
}

pub fn options(history: History) -> Options {
    let mut options = Options::default();
    options.writes = WRITES.get();
    options.strict_rmdir = true;
    options.retain = Some(Duration::from_secs(if history == History::Kept { 3600 } else { 0 }));
    options
}

/// Copies a data directory as it is at this instant, into a new one under `parent`.
pub fn copy(from: &std::path::Path, parent: &std::path::Path) -> TempDir {
    fn fill(from: &std::path::Path, to: &std::path::Path) {
        for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
            let (kind, target) = (entry.file_type().unwrap(), to.join(entry.file_name()));
            if kind.is_dir() {
                std::fs::create_dir(&target).unwrap();
                fill(&entry.path(), &target);
            } else if kind.is_symlink() {
                std::os::unix::fs::symlink(entry.path().read_link().unwrap(), target).unwrap();
            } else if entry.file_name() != "reserve" {
                std::fs::copy(entry.path(), target).unwrap();
            }
        }
    }
    let directory = tempfile::tempdir_in(parent).unwrap();
    fill(from, directory.path());
    directory
}

/// Fails unless `fsck` finds that everything agrees, and returns what it said.
#[track_caller]
pub fn fsck(directory: &TempDir, repair: bool, context: &str) -> String {
    let mut said = Vec::new();
    let agrees = atomicfs_engine::fsck(directory.path(), repair, &mut said, &mut |_| {});
    let said = String::from_utf8(said).unwrap();
    assert!(matches!(agrees, Ok(true)), "{context}: {agrees:?}\n{said}");
    said
}

/// Reclaiming a table takes away names that the model still counts.
pub fn without_link_counts(mut contents: Contents) -> Contents {
    contents
        .values_mut()
        .filter(|item| item.data != Data::Directory)
        .for_each(|item| item.nlink = 0);
    contents
}

impl Engine {
    pub fn new(history: History) -> Self {
        Self::open(tempfile::tempdir().unwrap(), history)
    }

    #[track_caller]
    pub fn open(directory: TempDir, history: History) -> Self {
        let catalog = Some(Catalog::open(directory.path(), options(history)).unwrap());
        Self { catalog, history, me: Caller::current(), dropped: Vec::new(), directory }
    }

    pub fn close(self) -> TempDir {
        self.directory
    }

    /// Everything in the view at `top`. It changes nothing.
    pub fn view(&self, top: &[String]) -> Contents {
        self.calls().view(top).unwrap()
    }

    pub fn catalog(&self) -> &Catalog {
        self.catalog.as_ref().unwrap()
    }

    fn calls(&self) -> Calls<'_> {
        Calls { catalog: self.catalog(), me: &self.me, root: Node::ROOT }
    }

    pub fn find(&self, path: &[String]) -> Result<Entry> {
        self.calls().find(path)
    }

    pub fn try_apply(&mut self, op: &Op) -> Result<()> {
        // Another process drops, so that an UNDROP does not undo this one's removals.
        let other = Caller::new(0, 0, 1, 0, "other");
        let me = if matches!(op, Op::Drop(_)) { &other } else { &self.me };
        Calls { catalog: self.catalog.as_ref().unwrap(), me, root: Node::ROOT }
            .apply(op, &mut self.dropped)
    }
}

impl Subject for Engine {
    fn apply(&mut self, op: &Op) -> Result<(), i32> {
        self.try_apply(op).map_err(|error| error.errno())
    }

    fn ts(&mut self) -> u64 {
        self.catalog().ts()
    }

    fn contents(&mut self, top: &[String]) -> Contents {
        // Half of the time, a large commit is then read before it has been folded in.
        if self.catalog().ts().is_multiple_of(2) {
            self.catalog().reclaim().unwrap();
        }
        self.view(top)
    }

    fn commit(&mut self, top: &[String]) -> bool {
        match self.catalog().commit(&self.me, self.find(top).unwrap().node, Purpose::Any) {
            Err(Error::Conflict(_)) => false,
            other => other.map(|_| true).unwrap(),
        }
    }

    fn is_live(&self) -> bool {
        WRITES.get() == WriteMode::Live
    }

    fn restart(&mut self, _: bool) {
        self.catalog = None;
        fsck(&self.directory, false, "before a restart");
        self.catalog = Some(Catalog::open(self.directory.path(), options(self.history)).unwrap());
        assert_eq!(
            self.catalog().summary().unwrap().errors,
            0,
            "recovery found something unexplained"
        );
    }
}
