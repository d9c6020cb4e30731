//! DROP, UNDROP, purge, the pruning rule, and reclaiming.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use libc::{ENOENT, ENOTEMPTY, EPERM, EROFS};
use nix::sys::signal::Signal;

use crate::support::{
    Background, Mode, Mount, NOTHING, assert_errno, contents, names, rows, shell, success,
    wait_until,
};

in_both_modes!(
    rmdir_drops_whatever_a_table_holds_and_mv_brings_it_back,
    a_table_comes_back_while_its_old_directory_is_in_use,
    rm_rf_of_a_table_or_a_database_can_be_undone,
    rm_rf_of_many_parts_can_be_undone,
    undrop_takes_the_latest_of_a_name_or_a_uuid,
    pruning_is_not_dropping,
    programs_that_mean_if_empty_drop_nothing,
    strict_rmdir_refuses_every_caller,
    large_drops_need_force,
    a_purge_expires_history_and_waits_for_handles_and_pins,
    the_delay_survives_a_restart,
    a_forgotten_flag_does_not_shorten_history,
    undrop_keeps_a_table_detached_and_says_when_it_is_empty,
    a_dead_version_goes_after_its_last_handle,
    nothing_new_can_be_made_in_a_dropped_table,
    unexplained_files_are_reported_and_kept,
);

const FILL: &str = "mkdir -p db/t/k=1/deep db/t/empty; cd db/t
    echo a > a; echo b > k=1/b; echo c > k=1/deep/c; ln a k=1/link; ln -s a symlink; mkfifo fifo
    chmod 640 a; setfattr -n user.tag -v 1 k=1/b k=1";
const DESCRIBE: &str = "cd db/t; find . -printf '%p %y %m %n %s %T@\\n' | sort; getfattr -Rdh .; grep -r . . -D skip | sort";

fn rmdir_drops_whatever_a_table_holds_and_mv_brings_it_back(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    mount.sh(FILL);
    let (before, uuid) = (mount.sh(DESCRIBE), mount.uuid("db/t"));
    mount.sh("rmdir db/t");
    assert_eq!(mount.list("db"), NOTHING);
    let dropped = format!(".dropped/db.t.{uuid}");
    assert_eq!(mount.read(format!("{dropped}/k=1/b")), "b\n");
    assert_errno(File::create(mount.path(format!("{dropped}/new"))), EROFS);
    assert_errno(File::create(mount.path(format!("{dropped}/a"))), EROFS);
    assert_errno(fs::remove_file(mount.path(format!("{dropped}/a"))), EROFS);
    assert_errno(fs::rename(mount.path(&dropped), mount.path("top")), EPERM);

    mount.sh(&format!("mv {dropped} db/t"));
    assert_eq!((mount.sh(DESCRIBE), mount.uuid("db/t")), (before, uuid));
    mount.write("db/t/k=1/new", "writable again");
    assert_eq!(mount.list(".dropped"), NOTHING);
    assert_eq!(names(&mount.data.join("metadata_dropped")), NOTHING);
}

fn a_table_comes_back_while_its_old_directory_is_in_use(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    mount.sh(FILL);
    let before = mount.sh(DESCRIBE);
    for removal in ["rmdir db/t", "rm -rf db/t", "rmdir db", "rm -rf db", "atomicfs drop db/t"] {
        let reader = File::open(mount.path("db/t/k=1/deep/c")).unwrap();
        mount.sh(removal);
        mount.run(&["undrop", "db/t"]);
        assert_eq!(mount.sh(DESCRIBE), before, "{removal}");
        assert_eq!(contents(&reader), "c\n");
    }
}

fn rm_rf_of_a_table_or_a_database_can_be_undone(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    mount.sh(FILL);
    mount.sh("mkdir db/u db/earlier; echo u > db/u/part; echo gone > db/t/gone; rm db/t/gone; rmdir db/earlier");
    let (before, uuids) = (mount.sh(DESCRIBE), [mount.uuid("db"), mount.uuid("db/t")]);
    let snapshot_inode = || mount.stat(".snapshots/latest/db/t/a").ino();
    let inode = snapshot_inode();

    mount.sh("rm -rf db/t");
    assert_eq!(mount.read(format!(".dropped/db.t.{}/a", uuids[1])), "a\n");
    mount.sh("mv .dropped/db.t.* db/t");
    assert_eq!((mount.sh(DESCRIBE), snapshot_inode()), (before.clone(), inode));

    mount.sh("rm -rf db");
    mount.remount(false);
    mount.run(&["undrop", "db/t"]);
    assert_eq!(
        (mount.sh(DESCRIBE), [mount.uuid("db"), mount.uuid("db/t")]),
        (before.clone(), uuids)
    );
    assert_eq!(mount.list("db"), ["t"]);
    mount.run(&["undrop", "db/u"]);

    mount.sh("python3 -c 'import shutil; shutil.rmtree(\"db\")'");
    mount.run(&["undrop", "db"]);
    assert_eq!(mount.list("db"), ["t", "u"]);
    assert_eq!((mount.sh(DESCRIBE), mount.read("db/u/part")), (before, "u\n".to_owned()));
}

fn rm_rf_of_many_parts_can_be_undone(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    mount.sh(FILL);
    mount.sh("cd db/t; for n in $(seq 400); do echo $n > $n; echo $n > k=1/$n; done");
    let before = mount.sh(DESCRIBE);
    for (removal, undrop) in
        [("rm -rf db/t", "mv .dropped/db.t.* db/t"), ("rm -rf db", "atomicfs undrop db")]
    {
        mount.sh(removal);
        let dropped = mount.ts();
        mount.sh(undrop);
        assert_eq!((mount.sh(DESCRIBE), mount.ts()), (before.clone(), dropped + 2), "{undrop}");
    }
    mount.remount(false);
    assert_eq!((mount.sh(DESCRIBE), mount.status()["errors"].as_u64()), (before, Some(0)));
    mount.run(&["drop", "db", "--sync"]);
    assert_eq!(mount.stored_sizes(), [0; 0]);
}

fn undrop_takes_the_latest_of_a_name_or_a_uuid(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let first = mount.uuid("db/t");
    mount.sh("echo 1 > db/t/n; rmdir db/t; mkdir db/t; echo 2 > db/t/n; rmdir db/t; mkdir db/t");
    mount.refused(&["undrop", "db/t"], "the name is taken");
    mount.refused(&["undrop", "db/never"], "nothing that was dropped");
    mount.sh("mv db/t db/third; mv db renamed");
    mount.run(&["undrop", "renamed/t"]);
    mount.run(&["undrop", "renamed/first", "--uuid", &first]);
    assert_eq!(mount.sh("cat renamed/t/n renamed/first/n"), "2\n1\n");
}

fn programs_that_mean_if_empty_drop_nothing(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("echo old > db/t/part; mkdir -p ../dir/{db/t,empty} ../file; echo new | tee ../dir/db/t/new > ../file/t
        tar -C ../file -cf ../file.tar t");
    for command in [
        "mv ../dir/db/t db",
        "mv ../dir/db .",
        "tar -C db -xf ../file.tar",
        "find db -maxdepth 1 -name t -delete",
        "rsync ../file/t db/",
        "rmdir --ignore-fail-on-non-empty db/t db",
        "rm -d db/t",
        "busybox find db -maxdepth 1 -name t -delete",
    ] {
        let output = mount.shell(command).output().unwrap();
        assert_eq!(output.status.success(), command.starts_with("rmdir"), "{command}");
        assert_eq!(mount.dump("db"), "t/part:old", "{command}");
    }
    let errors = mount.report("errors");
    assert!(errors[0]["reason"].as_str().unwrap().contains("removes only directories that are"));
    mount.sh("mkdir db/empty; find db -name empty -delete; rmdir db/t");
    assert_eq!(mount.list("db"), NOTHING);
}

fn pruning_is_not_dropping(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir -p db/u db/v db/t/a/b db/t/c/d && echo rows > db/t/part");
    mount.sh("! rmdir -p db/t/a/b 2> /dev/null");
    mount.sh("python3 -c 'import os; os.removedirs(\"db/t/c/d\")'");
    mount.sh("python3 -c 'import os; os.renames(\"db/t/part\", \"db/t/moved\")'");
    mount.sh("python3 -c 'import os; os.removedirs(\"db/u\")'");
    assert_eq!(
        (mount.list("db"), mount.list("db/t")),
        (vec!["t".to_owned(), "v".to_owned()], vec!["moved".to_owned()])
    );
    assert!(mount.report("errors")[0]["reason"].as_str().unwrap().contains("taken for pruning"));

    // The rule is about the process, whichever of its threads removes.
    mount.write("db/t/other", "");
    let other = mount.path("db/t/other");
    std::thread::spawn(|| fs::remove_file(other).unwrap()).join().unwrap();
    assert_errno(fs::remove_dir(mount.path("db/t")), ENOTEMPTY);
    mount.sh("echo rows > db/v/part; rmdir db/t db/v");
    assert_eq!(mount.list("db"), NOTHING);
}

fn strict_rmdir_refuses_every_caller(mode: Mode) {
    let mount = Mount::with_table(mode, &["--strict-rmdir"]);
    mount.sh("mkdir db/empty && echo rows > db/t/part && rmdir db/empty");
    assert_errno(fs::remove_dir(mount.path("db/t")), ENOTEMPTY);
    assert_errno(fs::remove_dir(mount.path("db")), ENOTEMPTY);
    mount.run(&["drop", "db"]);
    assert_eq!(mount.list(""), NOTHING);
}

fn large_drops_need_force(mode: Mode) {
    let mount = Mount::with_table(mode, &["--max-drop-bytes", "1kB", "--retain", "2s"]);
    mount.sh("mkdir db/small db/u; head -c 1000 /dev/zero > db/small/part; head -c 1001 /dev/zero | tee db/t/part > db/u/part");
    let (small, held) = (mount.store("db/small"), mount.store("db/u"));
    assert_errno(fs::remove_dir(mount.path("db/t")), EPERM);
    assert_errno(fs::remove_dir(mount.path("db")), EPERM);
    mount.refused(&["drop", "db/t"], "--max-drop-bytes");
    mount.sh("rmdir db/small");
    mount.run(&["drop", "db/t", "--force"]);
    wait_until("the small table is gone", || !small.exists());

    mount.sh("rm -rf db/u; mkdir db/later");
    let later = mount.store("db/later");
    mount.sh("rmdir db/later");
    wait_until("a table dropped later is gone", || !later.exists());
    let entry = format!(".dropped/{}", mount.list(".dropped")[0]);
    assert_eq!(mount.stat(format!("{entry}/part")).len(), 1001);
    assert_errno(fs::remove_dir(mount.path(&entry)), EPERM);
    mount.run(&["drop", &entry, "--force", "--sync"]);
    assert!(!held.exists());
}

fn a_purge_expires_history_and_waits_for_handles_and_pins(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    mount.sh("mkdir -p db/other; echo other > db/other/part");
    let earlier = mount.ts();
    mount.sh("mkdir db/t; echo pinned > db/t/a; mkdir .snapshots/pin; echo unpinned > db/t/b");
    let (showing, store) = (mount.ts(), mount.store("db/t"));
    assert_eq!(mount.list(format!(".snapshots/{showing}/db")), ["other", "t"]);
    let reader = File::open(mount.path("db/t/b")).unwrap();
    mount.sh("rmdir db/t; rmdir .dropped/*");
    let waits_for =
        || mount.report("dropped").first().map(|row| row["waits_for"].as_str().unwrap().to_owned());

    assert_eq!(mount.list(".dropped"), NOTHING);
    mount.refused(&["undrop", "db/t"], "nothing that was dropped");
    assert_errno(fs::metadata(mount.path(format!(".snapshots/{showing}"))), ENOENT);
    assert_eq!(mount.read(format!(".snapshots/{earlier}/db/other/part")), "other\n");
    assert!(waits_for().unwrap().starts_with("the handles of"));
    assert_eq!(contents(&reader), "unpinned\n");

    drop(reader);
    wait_until("only what the pin sees is left", || names(&store).len() == 1);
    assert_eq!(waits_for().unwrap(), "the snapshot \"pin\"");
    assert_eq!(mount.sh("cat .snapshots/pin/db/t/*"), "pinned\n");
    mount.sh("rmdir .snapshots/pin");
    wait_until("the table is gone", || waits_for().is_none());
    assert!(!store.exists());
}

fn the_delay_survives_a_restart(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "4s"]);
    mount.write("db/t/part", "rows");
    let store = mount.store("db/t");
    let before = std::time::Instant::now();
    mount.sh("rmdir db/t");
    let due = mount.report("dropped")[0]["waits_for"].clone();
    mount.remount(false);
    if let Some(row) = mount.report("dropped").first().filter(|_| before.elapsed().as_secs() < 4) {
        assert_eq!(row["waits_for"], due);
    }
    wait_until("the store directory is gone", || !store.exists());
    assert!(before.elapsed().as_secs() >= 4);
}

fn a_forgotten_flag_does_not_shorten_history(mode: Mode) {
    let mount = Mount::prepare(mode, &[]);
    let retain_with = |flags: &str| {
        let script = format!(
            "atomicfs mount data mnt {flags}; atomicfs status mnt --json; atomicfs umount mnt"
        );
        let output = shell(&script).current_dir(mount.directory.path()).output().unwrap();
        rows(&success(&output))[0]["retain_seconds"]
            .as_f64()
            .map(Duration::from_secs_f64)
            .unwrap()
            .as_secs()
    };
    assert_eq!(
        ["", "--retain 1h", "", "", "--retain 1s", ""].map(retain_with),
        [480, 3600, 3600, 3600, 1, 480]
    );
}

fn undrop_keeps_a_table_detached_and_says_when_it_is_empty(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh(
        "mkdir db/u; echo rows > db/u/part; atomicfs detach db/t; rmdir db; atomicfs undrop db",
    );
    assert_eq!(mount.list("db"), ["u"]);
    mount.run(&["attach", "db/t"]);
    assert!(
        mount
            .sh("rm db/u/*; rmdir db/u; atomicfs undrop db/u 2>&1")
            .contains("db/u is back, and empty")
    );
}

fn a_dead_version_goes_after_its_last_handle(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.write("db/t/part", "1");
    let reader = File::open(mount.path("db/t/part")).unwrap();
    mount.write("db/t/part", "22");
    mount.write("db/t/part", "333");
    wait_until("the version that nobody has open is gone", || mount.stored_sizes() == [1, 3]);
    fs::remove_file(mount.path("db/t/part")).unwrap();
    wait_until("the last version is gone", || mount.stored_sizes() == [1]);
    mount.let_the_reclaimer_run();
    assert_eq!((contents(&reader), mount.stored_sizes()), ("1".to_owned(), vec![1]));
    drop(reader);
    wait_until("the first version is gone", || mount.stored_sizes().is_empty());
}

fn nothing_new_can_be_made_in_a_dropped_table(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/t/dir");
    let mut draft = File::create(mount.path("db/t/dir/open")).unwrap();
    let script =
        "cd db/t/dir; echo ready; cat > /dev/null; ! { echo x > new; } 2>&1; ! mkdir sub 2>&1";
    let inside = Background::start(&mut mount.shell(script));
    mount.sh("rmdir db/t");
    assert_eq!(inside.finish().matches("No such file or directory").count(), 2);
    draft.write_all(b"late").unwrap();
    drop(draft);
    mount.run(&["undrop", "db/t"]);
    assert_eq!(
        (mount.list("db/t/dir"), mount.read("db/t/dir/open")),
        (vec!["open".to_owned()], "late".to_owned())
    );
}

fn unexplained_files_are_reported_and_kept(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.write("db/t/part", "rows");
    let store = mount.store("db/t");
    mount.signal(Signal::SIGKILL);
    let strays =
        [store.join("notes"), store.join("00000000deadbeef"), mount.data.join("store/stray")];
    for stray in &strays {
        fs::write(stray, "not ours").unwrap();
    }
    mount.mount();
    mount.sh("rmdir db/t");
    mount.let_the_reclaimer_run();
    let reported: Vec<_> =
        mount.report("errors").iter().map(|row| row["path"].as_str().unwrap().to_owned()).collect();
    for stray in &strays {
        assert!(stray.exists() && reported.contains(&stray.display().to_string()), "{reported:?}");
    }
    assert_eq!(names(&store).len(), 2);
    // With nothing left to sync, only a timer can wake the reclaimer.
    wait_until("all is synced", || mount.status()["durable_ts"] == mount.ts());
    strays.iter().try_for_each(fs::remove_file).unwrap();
    wait_until("the table is reclaimed", || !store.exists());
}
