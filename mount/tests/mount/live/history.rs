//! Commits, captures and transactions in a live table.

use std::fs::File;
use std::io::Write;

use super::{live_table, set_writes};
use crate::support::{Mode, assert_errno, contents, map_shared, open_to_append, open_to_edit};

in_both_modes!(
    each_writers_close_is_a_commit,
    whatever_takes_the_present_captures_the_open_files_first,
    a_capture_is_one_instant_across_files,
    a_transaction_is_private_and_loses_to_an_open_writer,
    open_readers_follow_a_transaction_and_a_restore,
    a_restore_refuses_to_pass_over_a_running_database,
    undrop_brings_back_what_open_files_had,
    the_commit_before_a_drop_or_a_rename_has_what_an_open_file_had,
    removing_its_own_journal_captures_nothing,
);

fn each_writers_close_is_a_commit(mode: Mode) {
    let mount = live_table(mode, &[]);
    let mut logger =
        File::options().append(true).create(true).open(mount.path("db/t/log")).unwrap();
    logger.write_all(b"1\n").unwrap();
    let latest = || mount.read(".snapshots/latest/db/t/log");
    assert_eq!(latest(), "");
    let changed = mount.sh("echo 2 >> db/t/log; stat -c '%y %z' db/t/log");
    assert_eq!(latest(), "1\n2\n");
    let ts = mount.ts();
    drop(logger);
    assert_eq!(mount.ts(), ts);
    mount.remount(true);
    assert_eq!(mount.sh("stat -c '%y %z' db/t/log"), changed);
}

fn whatever_takes_the_present_captures_the_open_files_first(mode: Mode) {
    let mount = live_table(mode, &[]);
    mount.sh("touch db/t/f; mkdir db/parts");
    let mut part = File::create(mount.path("db/parts/draft")).unwrap();
    part.write_all(b"half").unwrap();
    let (mut file, mut text) = (open_to_append(&mount.path("db/t/f")), String::new());
    for script in [
        "mkdir .snapshots/a; cat .snapshots/a/db/t/f",
        "atomicfs snapshot . b > /dev/null; cat .snapshots/b/db/t/f",
        "cd ..; atomicfs at mnt latest -- cat mnt/db/t/f",
        "atomicfs clone db/t db/u > /dev/null; cat db/u/f",
        "mkdir .txn/x; cat .txn/x/db/t/f",
        "cd ..; atomicfs run mnt -- cat mnt/db/t/f",
    ] {
        file.write_all(b"row").unwrap();
        text += "row";
        assert_eq!(mount.sh(script), text, "{script}");
    }
    assert_eq!(mount.dump(".snapshots/a/db"), "parts t/f:row");
    let ts = mount.ts();
    mount.sh("mkdir .snapshots/nothing-new");
    file.write_all(b"row").unwrap();
    let log = mount.json(&["log", "db/t"]);
    assert_eq!((mount.ts(), log.last().unwrap()["action"].as_str()), (ts, Some("capture")));
    assert_eq!(mount.json(&["diff", "db/t", "nothing-new"])[0]["change"], "modified");
}

/// The writer adds a line to `a` and then to `b`, so `b` is never ahead, nor more than one behind.
fn a_capture_is_one_instant_across_files(mode: Mode) {
    let mount = live_table(mode, &[]);
    let counts = mount.sh("mkdir db/u; setfattr -n user.atomicfs.settings.writes -v live db/u
        while [ ! -e ../stop ]; do echo >&3; echo >&4; done 3> db/t/a 4> db/u/b &
        until [ -s db/u/b ]; do sleep 0.01; done
        for n in $(seq 40); do mkdir .snapshots/p$n; done; touch ../stop; wait
        for n in $(seq 40); do echo $(stat -c %s .snapshots/p$n/db/{t/a,u/b}); done");
    let sizes = |line: &str| Vec::from_iter(line.split(' ').map(|it| it.parse::<u64>().unwrap()));
    let pins = Vec::from_iter(counts.lines().map(sizes));
    assert!(pins.iter().all(|it| it[0] == it[1] || it[0] == it[1] + 1), "{counts}");
    assert!(pins[0][1] > 0 && pins[39][0] > pins[0][0], "{counts}");
    mount.check();
}

fn a_transaction_is_private_and_loses_to_an_open_writer(mode: Mode) {
    let mount = live_table(mode, &[]);
    mount.sh("printf old | tee db/t/f > db/t/g");
    let writer = open_to_edit(&mount.path("db/t/f"));
    map_shared(&writer)[..1].copy_from_slice(b"O");
    let [loser, winner] = ["loser", "winner"].map(|name| mount.begin(name));
    mount.write(format!("{loser}/db/t/f"), "new");
    mount.write(format!("{winner}/db/t/g"), "new");
    assert_eq!(mount.dump("db/t"), "f:Old g:old");
    assert_errno(mount.commit(&loser), libc::ECANCELED);
    mount.commit(&winner).unwrap();
    assert_eq!(mount.dump("db/t"), "f:Old g:new");
}

fn open_readers_follow_a_transaction_and_a_restore(mode: Mode) {
    let mount = live_table(mode, &[]);
    mount.sh("printf old > db/t/f; mkdir .snapshots/first");
    let reader = File::open(mount.path("db/t/f")).unwrap();
    for (script, text) in [
        ("true", "old"),
        ("atomicfs run mnt -- sh -c 'printf new > mnt/db/t/f'", "new"),
        (
            "atomicfs run mnt -- sh -c 'printf large > mnt/db/t/f; cd mnt/db/t; mkdir $(seq 300)'",
            "large",
        ),
        ("printf r >> mnt/db/t/f", "larger"),
        ("atomicfs restore mnt/db/t --to first", "old"),
        ("rm mnt/db/t/f", "old"),
    ] {
        mount.beside(script);
        assert_eq!(contents(&reader), text, "{script}");
    }
}

fn a_restore_refuses_to_pass_over_a_running_database(mode: Mode) {
    let mount = live_table(mode, &[]);
    mount.sh("mkdir db/atomic; printf old > db/atomic/f; mkdir .snapshots/then db/later");
    set_writes(&mount, "db/later", "live").unwrap();
    let refused = |path, name: &str| {
        let output = mount.try_run(&["restore", path, "--to", "then"]);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(&format!("{name:?} is open")), "{said}");
    };

    // Its table would be dropped.
    let writer = open_to_edit(&mount.path("db/later/f"));
    refused("db", "db/later/f");
    mount.run(&["restore", "db/t", "--to", "then"]);
    drop(writer);

    // Its bytes are shown to everyone, and are in no commit.
    let mut writer = open_to_edit(&mount.path("db/atomic/f"));
    writer.write_all(b"O").and_then(|()| writer.sync_all()).unwrap();
    for path in ["db/atomic/f", "db/atomic", "."] {
        refused(path, "db/atomic/f");
    }
    drop(writer);
    mount.run(&["restore", ".", "--to", "then"]);
    assert_eq!(mount.dump("db"), "atomic/f:old t");
}

fn undrop_brings_back_what_open_files_had(mode: Mode) {
    let mount = live_table(mode, &[]);
    mount.sh("mkdir db/t/empty db/parts");
    for (number, (removal, dropped)) in [
        ("rm -rf db/t", "db/t"),
        ("rm -r db/t/closed db/t/log db/t", "db/t"),
        ("rm -r db/t/empty db/t", "db/t"),
        ("rm -r db/parts/closed db", "db"),
    ]
    .into_iter()
    .enumerate()
    {
        mount.sh("touch db/t/closed db/parts/closed; : > db/t/log");
        let mut log = open_to_append(&mount.path("db/t/log"));
        write!(log, "row {number}").unwrap();
        mount.sh(removal);
        drop(log);
        mount.sh(&format!("cd ..; atomicfs undrop mnt/{dropped} > /dev/null"));
        assert_eq!(mount.read("db/t/log"), format!("row {number}"), "{removal}");
    }
}

fn the_commit_before_a_drop_or_a_rename_has_what_an_open_file_had(mode: Mode) {
    for loss in ["mv db/t/other db/t/log", "rmdir db/t", "atomicfs drop db"] {
        let mount = live_table(mode, &[]);
        mount.sh("touch db/t/log db/t/other");
        let mut log = open_to_append(&mount.path("db/t/log"));
        log.write_all(b"row").unwrap();
        mount.sh(loss);
        assert_eq!(mount.read(format!(".snapshots/{}/db/t/log", mount.ts() - 1)), "row", "{loss}");
    }
}

fn removing_its_own_journal_captures_nothing(mode: Mode) {
    let mount = live_table(mode, &[]);
    mount.sh("sqlite3 db/t/app.db 'create table t(n); insert into t values (1); insert into t values (2)'");
    let log = mount.json(&["log", "db/t"]);
    let count = |action: &str| log.iter().filter(|it| it["action"] == action).count();
    assert_eq!((count("remove"), count("capture")), (3, 0));
}
