//! Reading without the commit lock.

use std::ffi::{OsStr, OsString};

use super::{Fixture, MINUTE};
use crate::api::CatalogReaders;
use crate::engine::Listing;
use crate::error::Error;
use crate::namespace::RenameMode;
use crate::node::{AttrChange, Entry};
use crate::parts::Access;
use crate::txn::Purpose;

#[test]
fn readers_are_answered_while_another_thread_has_the_lock() {
    let it = Fixture::new();
    it.draft("flushed").close().unwrap();
    it.catalog.sync().unwrap();
    it.draft("unflushed").close().unwrap();
    let (table, (done, is_done)) = (it.find("db/t").unwrap(), std::sync::mpsc::channel());

    std::thread::scope(|scope| {
        let state = it.catalog.lock();
        scope.spawn(|| {
            let part = it.find("db/t/flushed").unwrap();
            assert_eq!(it.catalog.entry(part).unwrap().attr.size, 7);
            assert!(it.find("db/t/unflushed").is_ok());
            assert!(matches!(it.find("db/t/absent"), Err(Error::NotFound)));
            let (handle, mut bytes) = (it.catalog.open_file(&it.me, part, Access::Read), [0; 7]);
            handle.unwrap().read_at(&mut bytes, 0).unwrap();
            let (mut listing, mut names) = (it.catalog.open_directory(&it.me, table).unwrap(), 0);
            let count = |_: &_, _: &_| {
                names += 1;
                true
            };
            listing.read(0, count).unwrap();
            drop(listing);
            done.send((bytes, names)).unwrap();
        });
        let found = is_done.recv_timeout(MINUTE);
        drop(state);
        assert_eq!(found, Ok((*b"flushed", 2)));
    });
}

#[test]
fn what_a_draft_could_change_is_left_to_the_lock() {
    let it = Fixture::new();
    it.draft("old").close().unwrap();
    it.draft("other").close().unwrap();
    let (table, old) = (it.find("db/t").unwrap(), it.find("db/t/old").unwrap());
    let is_answered = |name: &str| it.catalog.try_lookup(table, name.as_ref()).is_some();

    let drafts = [it.draft("new"), it.catalog.open_file(&it.me, old, Access::Write).unwrap()];
    assert_eq!(["new", "old", "other"].map(is_answered), [false, false, true]);
    assert!(it.catalog.try_entry(table).is_none() && it.catalog.try_entry(old).is_none());
    assert!(it.catalog.try_open_directory(&it.me, table).is_none());
    assert!(it.catalog.try_open_file(&it.me, old).is_none());

    for draft in drafts {
        draft.close().unwrap();
    }
    assert_eq!(["new", "old", "other"].map(is_answered), [true; 3]);
    assert_eq!(
        it.catalog.try_entry(table).unwrap().attr,
        it.catalog.lock().entry(table).unwrap().attr
    );
}

#[test]
fn a_handle_that_was_opened_without_the_lock_keeps_its_bytes() {
    let it = Fixture::new();
    it.draft("a").close().unwrap();
    let handle = it.catalog.try_open_file(&it.me, it.find("db/t/a").unwrap()).unwrap();
    it.unlink("a");
    it.wait(60 * MINUTE);
    assert_eq!((it.blobs(), it.catalog.summary().unwrap().handles), (1, 1));
    assert_eq!(handle.read_at(&mut [0; 4], 0).unwrap(), 1);
    drop(handle);
    it.wait(MINUTE);
    assert_eq!((it.blobs(), it.catalog.summary().unwrap().handles), (0, 0));
}

#[test]
fn a_long_listing_that_was_opened_without_the_lock_keeps_its_commit() {
    let it = Fixture::new();
    let names = Vec::from_iter((0..700).map(|number| format!("{number:03}")));
    for name in &names {
        it.draft(name).close().unwrap();
    }
    let mut listing = it.catalog.try_open_directory(&it.me, it.find("db/t").unwrap()).unwrap();
    it.unlink("650");
    it.draft("651x").close().unwrap();
    it.wait(60 * MINUTE);
    let mut listed = Vec::new();
    let note = |name: &OsStr, _: &_| {
        listed.push(name.to_str().unwrap().to_owned());
        true
    };
    listing.read(0, note).unwrap();
    assert_eq!(listed, names);
    drop(listing);
    it.wait(MINUTE);
    assert_eq!(it.blobs(), 700);
}

/// Batches fill up and are flushed, and large transactions are folded, between the comparisons.
#[test]
fn readers_find_what_the_holder_of_the_lock_finds() {
    let (it, mut dice) = (Fixture::new(), fastrand::Rng::with_seed(7));
    let (catalog, me, table) = (&it.catalog, &it.me, it.find("db/t").unwrap());
    let names = Vec::from_iter((0..12).map(|number| OsString::from(number.to_string())));
    let write = |directory, name: &OsStr| {
        let (_, handle) = catalog.create_file(me, directory, Some(name), 0o644)?;
        handle.write_at(b"x", 0).and_then(|()| handle.close())
    };
    let mut answered = 0;
    for step in 0..1200 {
        let [name, other] = [(); 2].map(|()| dice.choice(&names).unwrap().as_os_str());
        let node = catalog.lookup(me, table, name).map(|entry| entry.node);
        let mut change = AttrChange { permissions: Some(dice.u16(..0o777)), ..Default::default() };
        change.size = dice.bool().then(|| dice.u64(..9));
        // Many of these are refused, which is a case too.
        let _ = match dice.u8(..7) {
            _ if step % 400 == 200 => {
                let transaction = catalog.begin(me).unwrap();
                let inside = catalog.find(me, transaction.root(), "db/t").unwrap().node;
                let _ = catalog.remove_file(me, inside, name);
                (0..300).for_each(|n| write(inside, format!("{step}-{n}").as_ref()).unwrap());
                catalog.commit(me, transaction.root(), Purpose::Any).unwrap();
                Ok(())
            }
            0 | 1 => write(table, name),
            2 => catalog.remove_file(me, table, name),
            3 => catalog.rename(me, (table, name), (table, other), RenameMode::Replace).map(drop),
            4 => node.and_then(|node| catalog.link(me, node, table, other)).map(drop),
            5 => node.and_then(|node| catalog.set_attr(me, node, &change)).map(drop),
            _ => {
                if dice.u8(..20) == 0 {
                    catalog.sync()
                } else {
                    Ok(())
                }
            }
        };
        let locked = |name: &OsStr| {
            let found = catalog.lock().lookup(me, table, name.as_encoded_bytes());
            found.ok().map(|entry| (entry.node, entry.attr))
        };
        for name in &names {
            let Some(found) = catalog.try_lookup(table, name) else { continue };
            assert_eq!(found.ok().map(|it| (it.node, it.attr)), locked(name), "step {step}");
            answered += 1;
        }
        if let Some(mut listing) = catalog.try_open_directory(me, table).filter(|_| step % 10 == 0)
        {
            let mut ordinary = Listing::open(&catalog.engine, me, table).unwrap();
            let [one, other] = [&mut listing, &mut ordinary].map(|listing| {
                let mut found = Vec::new();
                let note = |name: &OsStr, entry: &Entry| {
                    found.push((name.to_owned(), entry.attr));
                    true
                };
                listing.read(0, note).map(|()| found).unwrap()
            });
            assert_eq!(one, other, "step {step}");
        }
    }
    assert!(answered > 1200 * names.len() / 2, "only {answered} lookups did without the lock");
}
