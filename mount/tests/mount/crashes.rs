//! Kills and power cuts of the real daemon, and syncs that fail.

use std::fs::{self, File};
use std::io::Write;

use fastrand::Rng;
use nix::sys::signal::Signal;

use crate::support::load::{self, Client, Promise};
use crate::support::{
    Background, Backing, Mode, Mount, assert_errno, count, require_tool, success, wait_until,
};

in_both_modes!(
    kills_under_load_lose_nothing_that_was_seen,
    kills_mend_the_metadata_of_a_large_catalog,
    a_lost_redo_log_is_noticed,
    only_its_writers_sync_makes_a_draft_commit,
    kills_lose_nothing_on_a_filesystem_without_exchange_or_xattrs,
    power_cuts_on_ext4_leave_a_whole_commit,
    power_cuts_on_xfs_leave_a_whole_commit,
    the_power_cut_test_fails_when_syncing_is_taken_out,
    commits_are_synced_in_time_without_being_asked,
    with_sync_always_nothing_that_was_seen_is_lost,
    a_synced_draft_that_is_still_open_survives_a_power_cut,
    a_torn_part_is_rolled_back_with_all_that_followed,
    a_kill_is_no_power_cut_even_in_another_container,
    a_failed_sync_is_reported_and_stays_failed,
);

/// Drops everything, and fails unless that leaves the store empty.
fn assert_nothing_leaks(mount: &Mount) {
    mount.sh(r"find .snapshots -mindepth 1 -maxdepth 1 -name 'c*' -exec rmdir {} +
        find .unfinished -type f -delete; for db in *; do atomicfs drop $db --sync; done");
    let left = || {
        mount.sh(&format!(
            "cd {:?}; find store/*/ metadata metadata_dropped data -mindepth 1 || true",
            mount.data
        ))
    };
    wait_until("the store is empty", || left().is_empty());
    mount.check();
}

fn kill_repeatedly(mount: &Mount, kills: u32) {
    let (mut clients, mut rng, mut steps) =
        (Client::several(&mount.mnt, 4, Promise::Seen), Rng::with_seed(9), 0);
    for kill in 0..kills {
        steps += load::run(&mut clients, rng.u64(1..800), || mount.signal_at_once(Signal::SIGKILL));
        mount.mount();
        load::check(&mut clients).unwrap_or_else(|problem| panic!("kill {kill}: {problem}"));
        assert!(mount.ts() < 1_000_000, "kill {kill} was taken for a power cut");
        if kill % 5 == 4 {
            mount.check();
        }
    }
    assert_nothing_leaks(mount);
    println!("{kills} kills in {steps} steps");
}

fn kills_under_load_lose_nothing_that_was_seen(mode: Mode) {
    kill_repeatedly(&Mount::new(mode, &["--retain", "0s"]), count(15, 500));
}

/// Too large for each start to compare all of `metadata/`.
fn kills_mend_the_metadata_of_a_large_catalog(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/{1..300}");
    for kill in 0..count(8, 50) {
        let script = "echo ready; while mkdir db/a$((++n))-$0 && mv -T db/a$n-$0 db/b$n-$0 && rmdir db/b$n-$0; do :; done 2> /dev/null";
        let (before, ddl) = (
            mount.ts(),
            Background::start(mount.shell(&format!("n=0; {script}")).arg(kill.to_string())),
        );
        wait_until("there has been some DDL", || mount.ts() > before + kill % 5);
        mount.signal_at_once(Signal::SIGKILL);
        ddl.finish();
        mount.mount();
        mount.check();
    }
}

fn only_its_writers_sync_makes_a_draft_commit(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let drafts = ["db/t/own", "db/t/other"].map(|path| File::create(mount.path(path)).unwrap());
    drafts.iter().try_for_each(|mut draft| draft.write_all(b"rows")).unwrap();
    File::open(mount.path("db/t/own")).unwrap().sync_all().unwrap();
    mount.sh("sync db/t/other");
    mount.remount(false);
    assert_eq!((mount.dump("db/t"), mount.list(".unfinished").len()), ("own:rows".to_owned(), 1));
}

fn a_lost_redo_log_is_noticed(mode: Mode) {
    let mount = Mount::with_table(mode, &["--sync", "1h"]);
    mount.sh("sync db; echo rows > db/t/part");
    mount.signal(Signal::SIGKILL);
    let said = mount.beside("rm data/index.db-redo; atomicfs mount data mnt 2>&1 || true");
    assert!(said.contains("there has been a commit 3") && said.contains("--repair"), "{said}");
    success(&mount.fsck(&["--repair"]));
    mount.mount();
    assert_eq!(mount.read("db/t/part"), "rows\n");
}

fn kills_lose_nothing_on_a_filesystem_without_exchange_or_xattrs(mode: Mode) {
    let Some(mount) = Mount::on(Backing::Bindfs, mode, &["--retain", "0s"]) else { return };
    let (one, other) = (mount.disk().join("one"), mount.disk().join("other"));
    mount.beside("touch disk/one disk/other");
    assert!(xattr::set(&one, "user.a", b"").is_err());
    let flag = nix::fcntl::RenameFlags::RENAME_EXCHANGE;
    assert_errno(mount.rename(one.to_str().unwrap(), other.to_str().unwrap(), flag), libc::EINVAL);

    mount.sh("mkdir -p db/t db/u; echo rows > db/t/part; setfattr -n user.tag -v kept db/t/part
        setfattr -n user.atomicfs.comment -v said db/t; atomicfs exchange db/t db/u");
    mount.umount();
    fs::remove_file(mount.data.join("index.db")).unwrap();
    success(&mount.fsck(&["--repair"]));
    mount.mount();
    assert_eq!(
        mount.sh("cat db/u/part; getfattr --only-values -d db/u/part db/u"),
        "rows\nkeptsaid"
    );
    let before = mount.ts();
    let mut clients = Client::several(&mount.mnt, 4, Promise::Seen);
    for kill in 0..count(4, 50) {
        load::run(&mut clients, 200, || mount.signal_at_once(Signal::SIGKILL));
        mount.mount();
        load::check(&mut clients).unwrap_or_else(|problem| panic!("kill {kill}: {problem}"));
    }
    assert!(mount.ts() < before + 1_000_000);
    assert_nothing_leaks(&mount);
}

/// Returns how many of the cuts made the daemon roll commits back.
fn cut_repeatedly(mount: &Mount, cuts: u32, restart: impl Fn()) -> Result<u32, String> {
    let (mut clients, mut rng) =
        (Client::several(&mount.mnt, 3, Promise::Synced), Rng::with_seed(7));
    let (mut steps, mut lost, mut rollbacks) = (0, 0, 0);
    for cut in 0..cuts {
        let (switch, first) = (mount.power_switch(cut % 3 > 0), mount.ts());
        let made = load::run(&mut clients, rng.u64(20..600), || drop(switch.finish()));
        mount.reboot();
        restart();
        lost += load::check(&mut clients).map_err(|problem| format!("cut {cut}: {problem}"))?;
        if mount.ts() < first + made * 2 {
            return Err(format!("cut {cut}: commit {} may have meant something else", mount.ts()));
        }
        rollbacks += u32::from(mount.read(".system/errors.jsonl").contains("were rolled back"));
        steps += made;
        mount.sh("find .unfinished -type f -delete");
        mount.umount();
        let checked = mount.fsck(&[]);
        if !checked.status.success() {
            return Err(format!("cut {cut}: {checked:?}"));
        }
        let _ = fs::remove_dir_all(mount.data.join("aside"));
        restart();
    }
    println!("{cuts} cuts lost {lost} of {steps} steps, and {rollbacks} needed a rollback");
    Ok(rollbacks)
}

fn power_cuts(backing: Backing, mode: Mode) {
    // With no history to keep, the reclaimer deletes bytes as early as it may.
    for retain in ["0s", "3s"] {
        let Some(mount) = Mount::on(backing, mode, &["--retain", retain]) else { return };
        let rollbacks = cut_repeatedly(&mount, count(4, 25), || mount.mount()).unwrap();
        assert!(rollbacks > 0 || retain == "0s", "no cut left the index ahead of its bytes");
        assert_nothing_leaks(&mount);
    }
}

fn power_cuts_on_ext4_leave_a_whole_commit(mode: Mode) {
    power_cuts(Backing::Ext4, mode);
}

fn power_cuts_on_xfs_leave_a_whole_commit(mode: Mode) {
    power_cuts(Backing::Xfs, mode);
}

fn the_power_cut_test_fails_when_syncing_is_taken_out(mode: Mode) {
    let Some(mount) = Mount::on(Backing::Ext4, mode, &[]).filter(|_| require_tool("eatmydata"))
    else {
        return;
    };
    mount.umount();
    let flag = if mode == Mode::Served { "--no-passthrough" } else { "" };
    mount.beside(&format!("eatmydata atomicfs mount disk/data mnt {flag}"));
    mount.adopt_daemon();
    let problem = cut_repeatedly(&mount, 1, || mount.mount()).unwrap_err();
    println!("{problem}");
    assert!(problem.contains("No such file") || problem.contains("none of its"), "{problem}");
}

fn commits_are_synced_in_time_without_being_asked(mode: Mode) {
    let Some(mount) = Mount::on(Backing::Ext4, mode, &["--sync", "300ms"]) else { return };
    mount.sh(
        "mkdir -p db/t; seq 200000 > db/t/large; for n in $(seq 100); do echo $n > db/t/$n; done",
    );
    let (before, ts) = (mount.sh("cat db/t/* | cksum"), mount.ts());
    wait_until("the commits are durable", || mount.status()["durable_ts"] == ts);
    mount.cut_power(false);
    assert_eq!(mount.sh("cat db/t/* | cksum"), before);
    assert_eq!(mount.list(format!(".snapshots/{ts}/db/t")).len(), 101);

    // The same without time to sync, which shows that the cut is one.
    mount.umount();
    mount.beside("atomicfs mount disk/data mnt --sync 1h");
    mount.adopt_daemon();
    mount.write("db/t/late", "rows");
    assert!(mount.status()["durable_ts"].as_u64() < Some(mount.ts()));
    mount.cut_power(false);
    assert!(!mount.path("db/t/late").exists());
}

fn with_sync_always_nothing_that_was_seen_is_lost(mode: Mode) {
    let Some(mount) = Mount::on(Backing::Xfs, mode, &["--sync", "always"]) else { return };
    let steps = [
        ("mkdir -p db/t", "db/t"),
        ("seq 100000 > db/t/a; ls db/t > /dev/null", "db/t/a"),
        ("mv db/t/a db/t/b", "db/t/b"),
        ("atomicfs create db/u", "db/u"),
    ];
    for (script, made) in steps {
        mount.sh(script);
        mount.cut_power(false);
        assert!(mount.path(made).exists(), "{script}");
    }
    assert_eq!(mount.read("db/t/b"), mount.sh("seq 100000"));
}

fn a_synced_draft_that_is_still_open_survives_a_power_cut(mode: Mode) {
    let Some(mount) = Mount::on(Backing::Ext4, mode, &["--sync", "1h"]) else { return };
    mount.sh("mkdir -p db/t; echo old > db/t/appended; echo old > db/t/unsynced");
    let switch = mount.power_switch(true);
    let mut files = [
        File::create(mount.path("db/t/new")).unwrap(),
        crate::support::open_to_append(&mount.path("db/t/appended")),
    ];
    for file in &mut files {
        file.write_all(b"synced\n").and_then(|()| file.sync_data()).unwrap();
    }
    let mut unsynced = File::create(mount.path("db/t/unsynced")).unwrap();
    unsynced.write_all(b"half").unwrap();
    switch.finish();
    mount.signal_at_once(Signal::SIGKILL);
    drop((files, unsynced));
    mount.reboot();
    mount.mount();
    assert_eq!(mount.dump("db/t"), "appended:old appended:synced new:synced unsynced:old");
}

fn a_torn_part_is_rolled_back_with_all_that_followed(mode: Mode) {
    let Some(mount) = Mount::on(Backing::Xfs, mode, &["--sync", "1h"]) else { return };
    mount.sh(
        "mkdir -p db/t; echo old > db/t/part; sync db; seq 100000 > db/t/part; touch db/t/_SUCCESS",
    );
    let last = mount.ts();
    mount.cut_power(true);
    assert_eq!(mount.sh("ls db/t; cat db/t/part"), "part\nold\n");
    assert!(mount.ts() > last && !mount.path(format!(".snapshots/{last}")).exists());

    assert_eq!(mount.json(&["log", "."]).pop().unwrap()["action"], "recover");
    assert!(
        mount
            .read(".system/errors.jsonl")
            .contains(&format!("commits 4 to {last} were rolled back"))
    );
    mount.check();
}

fn a_kill_is_no_power_cut_even_in_another_container(mode: Mode) {
    let Some(mount) = Mount::on(Backing::Ext4, mode, &["--sync", "1h"]) else { return };
    // Nothing has the time to sum the last of these.
    mount.sh("mkdir -p db/t; head -c 100M /dev/zero > db/t/part");
    mount.signal(Signal::SIGKILL);
    let seen = mount.beside(
        "umount --lazy mnt; mkdir volume; timeout 100 unshare --mount --pid --kill-child --mount-proc sh -ec '
            mount --bind disk/data volume; atomicfs mount volume mnt
            readlink mnt/.snapshots/latest; wc -c < mnt/db/t/part; atomicfs umount mnt'",
    );
    assert_eq!(seen, "3\n104857600\n");
}

fn a_failed_sync_is_reported_and_stays_failed(mode: Mode) {
    let Some(mount) = Mount::on(Backing::Ext4, mode, &["--sync", "1h"]) else { return };
    mount.sh("mkdir -p db/t; echo kept > db/t/synced; sync db; echo rows > db/t/part; ls db/t");
    let directory = File::open(mount.path("db/t")).unwrap();
    // The disk under the filesystem refuses writes for a while, and then takes them again.
    mount.beside("chattr +i image");
    let failed = directory.sync_all();
    mount.beside("chattr -i image");
    assert_errno(failed, libc::EIO);
    assert_errno(directory.sync_all(), libc::EIO);
    assert_errno(fs::create_dir(mount.path("db/u")), libc::EIO);
    assert_errno(fs::create_dir(mount.path(".snapshots/pin")), libc::EIO);
    let status = mount.status();
    assert!(status["sync_failed"] == true && status["durable_ts"] == 3, "{status}");
    assert!(mount.report("errors")[0]["reason"].as_str().unwrap().starts_with("a sync failed"));
    assert_eq!(mount.list("db/t"), ["part", "synced"]);
    drop(directory);
    mount.reboot();
    mount.mount();
    assert_eq!(mount.dump("db/t"), "synced:kept");
}
