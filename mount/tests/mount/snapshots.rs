//! `.snapshots`: views by number, by time and by name.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};

use libc::{EINVAL, ENOENT, EROFS, ESTALE};

use crate::support::{Background, Mode, Mount, assert_errno, map_shared, open_to_edit, wait_until};

in_both_modes!(
    every_commit_is_a_view_with_the_names_of_its_time,
    a_time_finds_the_last_commit_before_it,
    the_listing_shows_the_newest_latest_and_names,
    nothing_changes_a_snapshots_bytes,
    every_write_is_refused,
    a_pin_holds_only_what_it_sees,
    an_open_directory_holds_a_view_and_an_expired_one_gives_errors,
    backups_see_stable_inodes_and_times,
);

fn every_commit_is_a_view_with_the_names_of_its_time(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    mount.sh("mkdir a; mkdir a/t; echo 1 > a/t/p; mv a/t a/u; mv a b; echo 2 > b/u/p; rmdir b/u");
    let views = mount.sh("for ts in $(seq 0 7); do echo $(cd .snapshots/$ts; find . -mindepth 1 -empty; grep -r . .); done");
    assert_eq!(views, "\n./a\n./a/t\n./a/t/p:1\n./a/u/p:1\n./b/u/p:1\n./b/u/p:2\n./b\n");
    assert_errno(fs::metadata(mount.path(".snapshots/8")), ENOENT);
    assert!(
        mount.report("errors")[0]["reason"]
            .as_str()
            .unwrap()
            .contains("is in the future; history runs from commit 0")
    );
}

fn a_time_finds_the_last_commit_before_it(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.write("db/t/part", "first");
    let between = jiff::Timestamp::now();
    mount.write("db/t/part", "second");
    let at = |time: &str| fs::read_to_string(mount.path(format!(".snapshots/{time}/db/t/part")));
    assert_eq!(at(&between.to_string()).unwrap(), "first");
    let committed = mount.report("commits").pop().unwrap()["time"].as_str().unwrap().to_owned();
    assert_eq!(at(&committed).unwrap(), "second");

    let next_second = jiff::Timestamp::from_second(jiff::Timestamp::now().as_second() + 1).unwrap();
    wait_until("that second has come", || jiff::Timestamp::now() > next_second);
    mount.write("db/t/part", "third");
    assert_eq!(at(&next_second.strftime("%Y%m%dT%H%M%SZ").to_string()).unwrap(), "second");
    assert_errno(at("20991231T000000Z"), ENOENT);
    assert_errno(at("19991231T000000Z"), ENOENT);
}

fn the_listing_shows_the_newest_latest_and_names(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir .snapshots/nightly");
    assert_eq!(mount.json(&["snapshot", ".", "weekly"])[0]["ts"], 2);
    for n in 3..50 {
        mount.write("db/t/part", n.to_string());
        assert_eq!((mount.ts(), mount.read(".snapshots/latest/db/t/part")), (n, n.to_string()));
    }
    assert_eq!(mount.list(".snapshots"), ["49", "latest", "nightly", "weekly"]);
    assert!(
        mount.stat(".snapshots/nightly").is_dir() && mount.stat(".snapshots/latest").is_symlink()
    );
    for name in ["999", "20991231T000000Z", "2026-01-01", "5m", "a:b"] {
        assert_errno(fs::create_dir(mount.path(".snapshots").join(name)), EINVAL);
    }
    mount.refused(&["snapshot", ".", "7"], "cannot read as a number");
    mount.refused(&["snapshot", ".", "nightly"], "the name is taken");
    assert_errno(fs::remove_dir(mount.path(".snapshots/49")), EROFS);
}

fn nothing_changes_a_snapshots_bytes(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    let names = [
        "written",
        "overwritten",
        "truncated",
        "grown",
        "appended",
        "punched",
        "renamed",
        "removed",
        "mapped",
        "premapped",
    ];
    let original: Vec<u8> = (0..20_000).map(|n| b'a' + u8::try_from(n % 23).unwrap()).collect();
    for name in names {
        mount.write(format!("db/t/{name}"), &original);
    }
    let mut early = map_shared(&open_to_edit(&mount.path("db/t/premapped")));
    mount.sh("mkdir .snapshots/then");
    let open: Vec<_> = names
        .iter()
        .map(|name| File::open(mount.path(".snapshots/then/db/t").join(name)).unwrap())
        .collect();
    let check = |after: &str| {
        for (name, file) in names.iter().zip(&open) {
            let mut bytes = vec![0; 30_000];
            let len = file.read_at(&mut bytes, 0).unwrap();
            let reopened = fs::read(mount.path(".snapshots/then/db/t").join(name)).unwrap();
            assert!(bytes[..len] == original && reopened == original, "{name} after {after}");
        }
    };

    early.fill(b'!');
    early.flush().unwrap();
    drop(early);
    map_shared(&open_to_edit(&mount.path("db/t/mapped"))).fill(b'!');
    open_to_edit(&mount.path("db/t/written")).write_all_at(b"!", 5).unwrap();
    nix::unistd::truncate(&mount.path("db/t/truncated"), 10).unwrap();
    mount.sh("cd db/t; echo ! > overwritten; truncate -s 1M grown; echo ! >> appended; fallocate -p -l 8192 punched; mv renamed other; rm removed");
    assert_eq!(
        mount.sh("cd db/t; head -qc 6 mapped premapped written; stat -c %s truncated"),
        "!!!!!!!!!!!!abcde!10\n"
    );
    check("the changes");
    mount.sh("rmdir db");
    mount.let_the_reclaimer_run();
    check("the drop");
}

fn every_write_is_refused(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("echo rows > db/t/part; mkdir db/t/dir .snapshots/pin");
    let before = mount.ts();
    for view in [".snapshots/pin", ".snapshots/latest"] {
        let path = |name: &str| mount.path(view).join(name);
        let (part, new) = (path("db/t/part"), path("db/t/new"));
        let attempts = [
            File::options().append(true).open(&part).map(drop),
            File::create(&part).map(drop),
            File::create(&new).map(drop),
            nix::unistd::truncate(&part, 0).map_err(Into::into),
            fs::set_permissions(&part, fs::Permissions::from_mode(0o600)),
            xattr::set(&part, "user.k", b"v"),
            fs::remove_file(&part),
            fs::remove_dir(path("db/t/dir")),
            fs::remove_dir(path("db")),
            fs::create_dir(path("db2")),
            fs::hard_link(&part, &new),
            std::os::unix::fs::symlink("x", &new),
            fs::rename(&part, mount.path("db/t/out")),
            fs::rename(mount.path("db/t/part"), &new),
        ];
        for attempt in attempts {
            assert_errno(attempt, EROFS);
        }
    }
    assert_eq!(mount.ts(), before);
}

fn a_pin_holds_only_what_it_sees(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    for len in 1..=30 {
        mount.write("db/t/part", "x".repeat(len));
        if len % 10 == 5 {
            fs::create_dir(mount.path(format!(".snapshots/at{len}"))).unwrap();
        }
    }
    mount.remount(false);
    wait_until("the versions between the pins are gone", || {
        mount.stored_sizes() == [5, 15, 25, 30]
    });
    assert_eq!(mount.read(".snapshots/at15/db/t/part").len(), 15);
    fs::remove_dir(mount.path(".snapshots/at15")).unwrap();
    wait_until("the unpinned version is gone", || mount.stored_sizes() == [5, 25, 30]);
    assert_errno(fs::metadata(mount.path(".snapshots/at15")), ENOENT);
}

fn an_open_directory_holds_a_view_and_an_expired_one_gives_errors(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.sh("echo a > db/t/a; echo b > db/t/b");
    let view = mount.path(".snapshots/4/db/t");
    let open = File::open(&view).unwrap();
    let script = "cd .snapshots/4/db/t; cat a > /dev/null; echo ready; cat > /dev/null; ! ls 2>&1; ! cat a 2>&1; ! cat b 2>&1";
    let inside = Background::start(&mut mount.shell(script));
    mount.sh("rm db/t/*");
    mount.let_the_reclaimer_run();
    assert_eq!(mount.sh("cat .snapshots/4/db/t/*"), "a\nb\n");
    assert_errno(fs::metadata(mount.path(".snapshots/3")), ENOENT);

    drop(open);
    assert_errno(fs::read_dir(&view), ENOENT);
    assert_eq!(
        inside
            .finish()
            .matches(
                &*std::io::Error::from_raw_os_error(ESTALE)
                    .to_string()
                    .replace(" (os error 116)", "")
            )
            .count(),
        3
    );
    wait_until("its versions are gone", || mount.stored_sizes().is_empty());
}

fn backups_see_stable_inodes_and_times(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh(
        "seq 5000 > db/t/same; ln db/t/same db/t/link; echo 1 > db/t/changed; mkdir .snapshots/one",
    );
    mount.sh("echo 2 > db/t/changed; mv db/t db/u; mv db/u db/t; mkdir .snapshots/two");
    let identity = |path: &str| {
        let stat = mount.stat(path);
        (stat.ino(), stat.ctime(), stat.ctime_nsec(), stat.mtime(), stat.mtime_nsec())
    };
    let same = identity(".snapshots/one/db/t/same");
    mount.remount(true);
    for path in
        [".snapshots/one/db/t/same", ".snapshots/two/db/t/same", ".snapshots/latest/db/t/link"]
    {
        assert_eq!(identity(path), same, "{path}");
    }
    assert_ne!(
        identity(".snapshots/one/db/t/changed").0,
        identity(".snapshots/two/db/t/changed").0
    );
    assert_ne!(identity("db/t/same").0, same.0);
    assert_eq!(mount.stat(".snapshots/one/db/t/same").blocks(), 48);
    let directories =
        mount.sh("stat -Lc %i . db/t .snapshots/{one,two,latest}/{,db/t} | sort -u | wc -l");
    assert_eq!(directories, "8\n");
    assert_eq!(mount.sh("cp .snapshots/two/db/t/same db/t/same; cp .snapshots/one/db/t/changed db/t/; cat db/t/changed"), "1\n");
}
