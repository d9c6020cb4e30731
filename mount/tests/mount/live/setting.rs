//! Which tables are live, and what happens to their files when that changes.

use std::fs::File;
use std::io::Write;

use super::{live_table, set_writes};
use crate::support::{Mode, Mount, assert_errno, contents};

in_both_modes!(
    a_table_wins_over_its_database_and_that_over_the_mount,
    it_cannot_change_under_an_open_file,
    nor_can_a_transaction_change_it_under_an_open_file,
    files_follow_a_change_although_the_kernel_has_them_cached,
    an_open_file_that_is_moved_stays_of_its_kind,
);

/// Whether a reader of a table's file `f` sees it rewritten.
fn is_live(mount: &Mount, table: &str) -> bool {
    mount.sh(&format!("cd {table}; [ -e f ] || touch f; exec 3< f; date +%N > f; cmp -s f - <&3 || echo atomic")).is_empty()
}

fn a_table_wins_over_its_database_and_that_over_the_mount(mode: Mode) {
    for (default, is_live_by_default) in [("live", true), ("atomic", false)] {
        let mount = Mount::new(mode, &["--writes", default]);
        mount.sh("mkdir -p {unset,live,atomic}/{unset,live,atomic}");
        for value in ["live", "atomic"] {
            for path in ["", "unset/", "live/", "atomic/"] {
                set_writes(&mount, &format!("{path}{value}"), value).unwrap();
            }
        }
        mount.remount(true);
        for (database, inherited) in
            [("unset", is_live_by_default), ("live", true), ("atomic", false)]
        {
            let found =
                ["unset", "live", "atomic"].map(|it| is_live(&mount, &format!("{database}/{it}")));
            assert_eq!(found, [inherited, true, false], "{database} under {default}");
            let is_it =
                |it: &serde_json::Value| it["database"] == database && it["table"] == "unset";
            let row = mount.report("tables").into_iter().find(is_it).unwrap();
            assert_eq!(row["writes"], if inherited { "live" } else { "atomic" });
        }
        assert_errno(set_writes(&mount, "unset/unset", "lively"), libc::EINVAL);
    }
}

fn it_cannot_change_under_an_open_file(mode: Mode) {
    let mount = live_table(mode, &[]);
    mount.sh("mkdir db/u; touch db/t/f db/u/g");
    let reader = File::open(mount.path("db/t/f")).unwrap();
    let writer = File::create(mount.path("db/u/new")).unwrap();
    assert_errno(set_writes(&mount, "db/t", "atomic"), libc::EBUSY);
    assert_errno(xattr::remove(mount.path("db/t"), "user.atomicfs.settings.writes"), libc::EBUSY);
    assert_errno(set_writes(&mount, "db", "live"), libc::EBUSY);
    let names = |row: &serde_json::Value| {
        ["\"db/t/f\" by", "\"db/u/new\" by"].map(|it| row["reason"].as_str().unwrap().contains(it))
    };
    let mut named = Vec::from_iter(mount.report("errors").iter().map(names));
    named.dedup();
    assert_eq!(named, [[true, false], [false, true]]);
    // Neither of these changes the mode of an open file.
    set_writes(&mount, "db/t", "live").and_then(|()| set_writes(&mount, "db", "atomic")).unwrap();
    drop((reader, writer));
    set_writes(&mount, "db/t", "atomic").unwrap();
}

fn nor_can_a_transaction_change_it_under_an_open_file(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("touch db/t/f; mkdir .snapshots/then");
    set_writes(&mount, "db/t", "live").unwrap();
    let reader = File::open(mount.path("db/t/f")).unwrap();
    mount.refused(&["restore", "db/t", "--to", "then"], "\"db/t/f\" by");
    drop(reader);
    mount.run(&["restore", "db/t", "--to", "then"]);
    assert!(!is_live(&mount, "db/t"));
}

fn files_follow_a_change_although_the_kernel_has_them_cached(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    for (round, value) in ["live", "atomic", "live", "atomic"].into_iter().enumerate() {
        mount.sh(&format!("echo {round} | tee db/t/f > db/t/g; cat db/t/*"));
        set_writes(&mount, "db/t", value).unwrap();
        assert_eq!(is_live(&mount, "db/t"), value == "live");
        assert_eq!(mount.sh("echo more >> db/t/g; cat db/t/g"), format!("{round}\nmore\n"));
    }
    assert_eq!(mount.report("errors").len(), 0);
}

fn an_open_file_that_is_moved_stays_of_its_kind(mode: Mode) {
    let mount = live_table(mode, &[]);
    mount.sh("mkdir db/u; printf old | tee db/t/f > db/u/g");
    let [mut live, mut part] = ["db/t/f", "db/u/g"].map(|it| File::create(mount.path(it)).unwrap());
    let reader = File::open(mount.path("db/t/f")).unwrap();
    mount.sh("mv db/t/f db/u; mv db/u/g db/t");
    live.write_all(b"new").and_then(|()| part.write_all(b"new")).unwrap();
    assert_eq!(
        (mount.dump("db"), contents(&reader)),
        ("t/g:old u/f:new".to_owned(), "new".to_owned())
    );
    drop((live, part, reader));
    mount.sh("mv db/t/g db/t/f");
    assert_eq!([is_live(&mount, "db/t"), is_live(&mount, "db/u")], [true, false]);
}
