//! The data directory that each released format has left must open, whole.

use std::fs;
use std::path::Path;

use crate::support::{BINARY, Mode, Mount, require_root, require_tool, success};

in_both_modes!(every_format_opens_whole, every_format_can_be_rebuilt_from_its_backup);

const NEWEST: u32 = 2;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

fn unpacked(mode: Mode, directory: &Path, format: u32) -> Option<(Mount, String)> {
    let mount = (require_root() && require_tool("getfattr")).then(|| Mount::prepare(mode, &[]))?;
    mount.beside(&format!("tar -xf {:?}", directory.join(format!("format-{format}.tar.gz"))));
    Some((mount, fs::read_to_string(directory.join(format!("format-{format}.txt"))).unwrap()))
}

#[track_caller]
fn assert_shows(mount: &Mount, expected: &str) {
    let found = mount.sh(&format!("'{ROOT}/tests/fixtures/describe'"));
    for (found, expected) in found.lines().zip(expected.lines()) {
        assert_eq!(found, expected);
    }
    assert_eq!(found.len(), expected.len());
}

fn assert_opens_whole(mode: Mode, directory: &Path, format: u32) {
    let Some((mount, expected)) = unpacked(mode, directory, format) else { return };
    mount.mount();
    assert_shows(&mount, &expected);
    mount.sh("atomicfs undrop shop/emptied; atomicfs undrop gone; atomicfs attach shop/hidden; echo third >> shop/orders/hard");
    let parts =
        mount.sh("cat shop/emptied/part gone/table/part shop/hidden/part shop/orders/{log,synced}");
    assert_eq!(parts, "shop/emptied\ngone/table\nshop/hidden\nfirst\nsecond\nthird\nkept\n");
    if format >= 2 {
        let edited = mount.sh("head -c 4 .snapshots/captured/shop/live/edited; head -c 4 shop/live/edited; cat shop/live/log");
        assert_eq!(edited, "ab2\nabc\none\ntwo\n");
    }
    mount.check();
}

fn every_format_opens_whole(mode: Mode) {
    for format in 1..=NEWEST {
        assert_opens_whole(mode, &Path::new(ROOT).join("tests/fixtures"), format);
    }
}

fn every_format_can_be_rebuilt_from_its_backup(mode: Mode) {
    let fixtures = Path::new(ROOT).join("tests/fixtures");
    for (mount, _) in (1..=NEWEST).filter_map(|format| unpacked(mode, &fixtures, format)) {
        mount.beside("rm data/index.db");
        success(&mount.fsck(&["--repair"]));
        mount.mount();
        let found = mount.sh("cat shop/orders/last .snapshots/first/shop/orders/day=1/deep/small; ls .snapshots/second/shop/many | wc -l");
        assert_eq!(found, "last\nsmall\n200\n");
    }
}

#[test]
fn the_script_builds_a_fixture_that_opens() {
    Mode::Served.run(|mode| {
        let mount = Mount::prepare(mode, &[]);
        if require_root() {
            let binaries = Path::new(BINARY).parent().unwrap();
            mount.beside(&format!(
                "ATOMICFS_BIN={binaries:?} timeout 200 '{ROOT}/scripts/fixture' $PWD"
            ));
            assert_opens_whole(mode, mount.directory.path(), NEWEST);
        }
    });
}
