//! What depends on the passing of time, with a clock that the tests drive.

mod history;
mod readers;

use std::time::Duration;

use super::Catalog;
use super::CatalogExt;
use crate::error::{Error, Result};
use crate::ledger::Options;
use crate::namespace::DropOptions;
use crate::node::{Caller, Node};

const MINUTE: Duration = Duration::from_secs(60);

struct Fixture {
    catalog: Catalog,
    me: Caller,
    directory: tempfile::TempDir,
}

impl Fixture {
    /// A catalog with the table `db/t`, the default `retain` of 8 minutes, and no history beyond.
    fn new() -> Self {
        Self::with(Options { history: Some(Duration::ZERO), ..Options::default() })
    }

    fn with(options: Options) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let catalog = Catalog::open(directory.path(), options).unwrap();
        let it = Self { catalog, me: Caller::current(), directory };
        it.mkdir("", "db");
        it.mkdir("db", "t");
        it
    }

    fn find(&self, path: &str) -> Result<Node> {
        let mut names = path.split('/').filter(|name| !name.is_empty());
        names.try_fold(Node::ROOT, |node, name| {
            Ok(self.catalog.lookup(&self.me, node, name.as_ref())?.node)
        })
    }

    fn mkdir(&self, parent: &str, name: &str) {
        self.catalog
            .create_directory(&self.me, self.find(parent).unwrap(), name.as_ref(), 0o755)
            .unwrap();
    }

    fn rmdir(&self, parent: &str, name: &str) -> Result<Node> {
        self.catalog.remove_directory(&self.me, self.find(parent)?, name.as_ref())
    }

    fn draft(&self, name: &str) -> crate::Handle {
        let (_, handle) = self
            .catalog
            .create_file(&self.me, self.find("db/t").unwrap(), Some(name.as_ref()), 0o644)
            .unwrap();
        handle.write_at(name.as_bytes(), 0).unwrap();
        handle
    }

    fn unlink(&self, name: &str) {
        self.catalog.remove_file(&self.me, self.find("db/t").unwrap(), name.as_ref()).unwrap();
    }

    fn wait(&self, span: Duration) {
        self.catalog.engine.env().clock.advance(span);
        self.catalog.reclaim().unwrap();
    }

    fn blobs(&self) -> usize {
        let list = |path| std::fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
        let files = list(self.directory.path().join("store")).flat_map(list).flat_map(list);
        files.filter(|path| path.extension().is_none()).count()
    }
}

#[test]
fn history_goes_when_retain_has_passed_since_it_was_superseded() {
    let it = Fixture::new();
    it.draft("a").close().unwrap();
    it.wait(60 * MINUTE);
    it.unlink("a");
    it.wait(7 * MINUTE);
    assert_eq!(it.blobs(), 1);
    it.wait(2 * MINUTE);
    assert_eq!(it.blobs(), 0);
    assert!(matches!(it.find(".snapshots/3"), Err(Error::Expired(_))));
}

#[test]
fn a_lookup_renews_a_view_for_retain() {
    let it = Fixture::new();
    it.draft("a").close().unwrap();
    it.unlink("a");
    for _ in 0..5 {
        it.wait(7 * MINUTE);
        it.find(".snapshots/3/db/t/a").unwrap();
    }
    let table = it.find(".snapshots/3/db/t").unwrap();
    it.wait(9 * MINUTE);
    assert!(matches!(it.catalog.lookup(&it.me, table, "a".as_ref()), Err(Error::Stale)));
    assert!(matches!(it.catalog.open_directory(&it.me, table), Err(Error::Stale)));
    assert_eq!(it.blobs(), 0);
}

#[test]
fn a_time_whose_commit_has_expired_does_not_give_an_older_pin() {
    let it = Fixture::new();
    it.mkdir(".snapshots", "old");
    let now = || format!(".snapshots/{}", it.catalog.engine.env().clock.now());
    let while_pinned = now();
    it.draft("a").close().unwrap();
    let after = now();
    it.unlink("a");
    it.wait(9 * MINUTE);
    it.find(&while_pinned).unwrap();
    assert!(matches!(it.find(&after), Err(Error::Expired(_))));
}

#[test]
fn pruning_is_forgotten_after_a_minute() {
    let it = Fixture::new();
    it.draft("a").close().unwrap();
    it.draft("b").close().unwrap();
    it.unlink("a");
    it.wait(MINUTE / 2);
    assert!(matches!(it.rmdir("db", "t"), Err(Error::Pruning)));
    it.wait(MINUTE / 2);
    it.rmdir("db", "t").unwrap();
}

#[test]
fn a_removal_that_outlasts_retain_can_still_be_undone() {
    let it = Fixture::new();
    let names: Vec<_> = (0..20).map(|n| n.to_string()).collect();
    for name in &names {
        it.draft(name).close().unwrap();
    }
    for name in &names {
        it.unlink(name);
        it.wait(MINUTE * 3 / 4);
    }
    it.rmdir("db", "t").unwrap();
    it.wait(7 * MINUTE);
    it.catalog.undrop(&it.me, "db".as_ref(), Some("t".as_ref()), None).unwrap();
    it.wait(60 * MINUTE);
    assert!(names.iter().all(|name| it.find(&format!("db/t/{name}")).is_ok()));
    assert_eq!(it.blobs(), 20);
}

#[test]
fn a_purge_does_not_wait_for_an_earlier_removal_to_be_forgotten() {
    let it = Fixture::new();
    it.draft("a").close().unwrap();
    it.unlink("a");
    let options = DropOptions { purge: true, force: false };
    let other = Caller::new(0, 0, 1, 0, "other");
    let uuid = it.catalog.drop(&other, it.find("db").unwrap(), "t".as_ref(), options).unwrap()[0];
    it.wait(Duration::from_secs(2));
    assert_eq!(it.catalog.awaited_by(uuid).unwrap(), None);
}

#[test]
fn unfinished_files_are_kept_for_seven_days_even_past_their_table() {
    let it = Fixture::new();
    drop(it.draft("a"));
    let uuid = it
        .catalog
        .drop(&it.me, it.find("db").unwrap(), "t".as_ref(), DropOptions::default())
        .unwrap()[0];
    it.wait(6 * 24 * 60 * MINUTE);
    assert_eq!(it.catalog.awaited_by(uuid).unwrap(), None);
    assert_eq!((it.catalog.summary().unwrap().unfinished, it.blobs()), (1, 1));
    it.wait(25 * 60 * MINUTE);
    assert_eq!((it.catalog.summary().unwrap().unfinished, it.blobs()), (0, 0));
}

#[test]
fn a_failed_deletion_holds_up_no_other_and_is_tried_again() {
    let it = Fixture::new();
    it.draft("a").close().unwrap();
    let stuck = std::fs::read_dir(it.directory.path().join("data/db/t"))
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    std::fs::remove_file(&stuck).unwrap();
    std::fs::create_dir(&stuck).unwrap();
    it.draft("b").close().unwrap();
    it.unlink("a");
    it.unlink("b");
    it.wait(9 * MINUTE);
    assert_eq!((it.blobs(), it.catalog.summary().unwrap().unused_files), (1, 1));
    std::fs::remove_dir(&stuck).unwrap();
    it.wait(MINUTE);
    assert_eq!(it.catalog.summary().unwrap().unused_files, 0);
}
