//! Feeds each of our parsers mutations of good input. None may panic, and what one accepts must
//! come back the same when it is written and read again. `scripts/soak` runs far more rounds.

#[path = "../tests/mutation/mod.rs"]
mod mutation;

use std::borrow::Cow;

pub(crate) use self::mutation::fuzz;
use crate::api::Catalog;
use crate::error::Error;
use crate::format::{ChangeSet, Step, Ts, check_container_name, decode, encode};
use crate::ids::FileId;
use crate::index::{At, IndexWriter};
use crate::ledger::Options;
use crate::metadata::{names, sql};
use crate::namespace::{DropOptions, XattrMode};
use crate::node::{AttrChange, Caller, Node};
use crate::standalone::{frame, read_frame, repeat};

#[test]
fn sql_files() {
    let good = "ATTACH TABLE _ UUID '0a1b2c3d-0000-4000-8000-123456789abc'\nSCHEMA 'a String\\n\\'é'\nCOMMENT '\\x1B'\nSETTINGS a = '1', b_2 = '\\\\'\n";
    fuzz(
        &[good.as_bytes(), b"ATTACH DATABASE _ UUID 'ffffffff-ffff-ffff-ffff-ffffffffffff'\n"],
        200_000,
        |input| {
            let Some((is_table, uuid, xattrs)) = sql::parse(input) else { return false };
            let text = sql::render(
                if is_table { "TABLE" } else { "DATABASE" },
                uuid,
                &sql::Definition::of(&xattrs),
            );
            assert_eq!(sql::parse(text.as_bytes()), Some((is_table, uuid, xattrs)));
            true
        },
    );
}

#[test]
fn names() {
    let long = "é.".repeat(66);
    fuzz(&[b"a.b%2E%25%~", long.as_bytes(), b"0000000000000400"], 200_000, |name| {
        let escaped = names::escape(name, usize::MAX);
        assert!(!escaped.contains(&b'.') && names::unescape(&escaped) == name);
        assert!(names::unescape(name).len() <= name.len());
        assert!(names::file_name(name, ".sql.detached").len() <= 255);
        if let Some(id) = crate::store::blob_named(name) {
            assert_eq!(format!("{:016x}", id.0).as_bytes(), name);
        }
        check_container_name(name).is_ok()
    });
}

/// A catalog that has had every kind of change.
pub(crate) fn busy_catalog() -> (Catalog, tempfile::TempDir) {
    let (directory, me) = (tempfile::tempdir().unwrap(), &Caller::current());
    let catalog = Catalog::open(directory.path(), Options::default()).unwrap();
    let mkdir = |parent, name: &str| {
        catalog.create_directory(me, parent, name.as_ref(), 0o755).unwrap().node
    };
    let database = mkdir(Node::ROOT, "d");
    let table = mkdir(database, "t");
    let (file, handle) =
        catalog.create_file(me, mkdir(table, "sub"), Some("a".as_ref()), 0o644).unwrap();
    handle.write_at(b"bytes", 0).and_then(|()| handle.close()).unwrap();
    catalog.link(me, file.node, table, "b".as_ref()).unwrap();
    catalog
        .set_attr(me, file.node, &AttrChange { size: Some(9), ..AttrChange::default() })
        .unwrap();
    catalog.set_xattr(me, table, sql::COMMENT.as_ref(), Some(b"c"), XattrMode::Any).unwrap();
    catalog
        .pin(me, &catalog.snapshot("latest".as_ref()).unwrap(), "nightly".as_ref(), None)
        .unwrap();
    catalog.drop(me, database, "t".as_ref(), DropOptions::default()).unwrap();
    catalog.undrop(me, "d".as_ref(), Some("t".as_ref()), None).unwrap();
    (catalog, directory)
}

#[test]
fn moments_and_durations() {
    use std::os::unix::ffi::OsStrExt;
    let (catalog, _directory) = busy_catalog();
    let good = [
        "3",
        "latest",
        "nightly",
        "0s",
        "1h30m",
        "7304484d",
        "20261220T101500Z",
        "2026-12-20T11:15:00.5+01:00",
        "18446744073709551615",
    ];
    fuzz(&good.map(str::as_bytes), 100_000, |input| {
        let when = std::ffi::OsStr::from_bytes(input);
        let found = catalog.snapshot(when);
        assert!(matches!(found, Ok(_) | Err(Error::Expired(_))), "{:?}", found.err());
        // No name can be taken for a moment.
        assert!(
            found.is_err()
                || input == b"nightly"
                || crate::ledger::check_snapshot_name(when).is_err()
        );
        found.is_ok_and(|snapshot| snapshot.ts() <= catalog.ts())
    });
}

#[test]
fn change_sets_and_journals() {
    let (catalog, _directory) = busy_catalog();
    let mut sets = Vec::new();
    catalog
        .lock()
        .index()
        .each_commit(|_, set| encode(&set).map(|bytes| sets.push(bytes)))
        .unwrap();
    let scratch = tempfile::tempdir().unwrap();
    let index = IndexWriter::create_new(scratch.path(), &decode(&sets[0]).unwrap()).unwrap();
    for (ts, good) in (0..).map(Ts).zip(&sets).skip(1) {
        let step = |set| Step::Commit { ts, set: Cow::Owned(set), rebasing: None };
        fuzz(&[good], 5000, |input| {
            let Ok(set) = decode::<ChangeSet>(input) else { return false };
            let root = index.tree(At::Live).require(FileId::ROOT).unwrap().value;
            let undone = index.transaction(|| {
                repeat(&index, &step(set.clone()))
                    .and_then(|()| index.check_rows())
                    .and(Err::<(), _>(Error::Stale))
            });
            assert!(
                undone.is_err()
                    && index.tree(At::Live).require(FileId::ROOT).unwrap().value == root
            );
            true
        });
        let framed = frame(&step(decode(good).unwrap())).unwrap();
        fuzz(&[&framed], 5000, |mut input| {
            let is_intact = input.starts_with(&framed);
            assert_eq!(read_frame(&mut input).unwrap().is_some(), is_intact);
            is_intact
        });
        index.transaction(|| repeat(&index, &step(decode(good).unwrap()))).unwrap();
    }
    index.check_rows().unwrap();
}
