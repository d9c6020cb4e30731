//! Starting, stopping and recovering, and the bad input that `mount` refuses.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::{Command, Output, Stdio};

use nix::sys::signal::Signal;

use crate::support::{
    BINARY, Background, Mode, Mount, failure, has_exited, helper, require_root, shell, success,
    wait_until,
};

in_both_modes!(
    status_tells_how_bytes_move,
    sigterm_unmounts_cleanly,
    sigterm_with_open_files_loses_nothing,
    umount_waits_for_the_daemon_and_names_who_keeps_it_busy,
    a_part_closed_just_before_an_unmount_commits,
    the_same_command_recovers_after_a_kill,
    metadata_is_brought_back_in_line,
    a_second_daemon_is_refused,
    a_directory_that_is_something_else_is_refused,
    a_newer_format_is_refused,
    nested_directories_and_bad_values_are_refused,
    a_missing_device_is_named,
    an_ordinary_user_mounts_through_fusermount3,
);

fn is_mounted(mount: &Mount) -> bool {
    fs::read_to_string("/proc/self/mounts").unwrap().contains(&format!(" {} ", mount.mnt.display()))
}

/// Runs a script beside the mount point.
fn beside(mount: &Mount, script: &str) -> Output {
    shell(script).current_dir(mount.directory.path()).output().unwrap()
}

/// Runs a command that must be refused, and checks that it changes no file.
#[track_caller]
fn assert_refused(mount: &Mount, command: &str, reason: &str) {
    let state =
        || success(&beside(mount, "find . -path ./mnt -prune -o -printf '%p %m %s %T@\\n' | sort"));
    let before = state();
    failure(&beside(mount, command), reason);
    assert_eq!(state(), before);
}

fn status_tells_how_bytes_move(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    assert_eq!(mount.status()["passthrough"], mode == Mode::Passthrough);
    mount.sh("seq 100000 > db/t/part; cat db/t/part .snapshots/latest/db/t/part > /dev/null");
    let metrics = mount.read(".system/metrics");
    let count = |operation: &str| {
        let line = metrics.lines().find(|line| line.contains(&format!("\"{operation}\""))).unwrap();
        line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()
    };
    // `mount` and two `status` commands account for three writes and six reads.
    assert_eq!((count("write"), count("read")) == (3, 6), mode == Mode::Passthrough, "{metrics}");
}

fn sigterm_unmounts_cleanly(mode: Mode) {
    let mount = Mount::prepare(mode, &[]);
    let mut command = Command::new(BINARY);
    command.arg("mount").args([&mount.data, &mount.mnt]).arg("--foreground").stderr(Stdio::piped());
    let daemon =
        command.args((mode == Mode::Served).then_some("--no-passthrough")).spawn().unwrap();
    wait_until("it is mounted", || is_mounted(&mount));
    mount.adopt_daemon();
    mount.sh("mkdir -p db/t; echo rows > db/t/part");
    mount.signal(Signal::SIGTERM);
    let output = daemon.wait_with_output().unwrap();
    assert!(
        output.status.success() && String::from_utf8_lossy(&output.stderr).contains("unmounted"),
        "{output:?}"
    );
    assert!(!is_mounted(&mount) && !mount.data.join("index.db-wal").exists());
    mount.mount();
    assert_eq!(mount.read("db/t/part"), "rows\n");
}

fn sigterm_with_open_files_loses_nothing(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let writer = |name: &str| {
        Background::start(helper("writer.py").arg(mount.path("db/t").join(name)).args(["w", name]))
    };
    let (quick, slow) = (writer("quick"), writer("slow"));
    let pid = mount.pid();
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid), Signal::SIGTERM).unwrap();
    wait_until("it is unmounted", || !is_mounted(&mount));
    quick.finish();
    wait_until("the daemon has exited", || has_exited(pid));
    slow.kill();
    mount.mount();
    assert_eq!(mount.sh("ls db/t; cat .unfinished/*"), "quick\nslow");
}

fn umount_waits_for_the_daemon_and_names_who_keeps_it_busy(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let holder =
        Background::start(helper("writer.py").arg(mount.path("db/t/part")).args(["w", "rows"]));
    mount.refused(&["umount", "."], &format!("(pid {})", holder.pid()));
    mount.refused(&["umount", "db"], "is not the mount point");
    holder.finish();
    let pid = mount.pid();
    mount.umount();
    assert!(has_exited(pid) && !is_mounted(&mount));
    mount.refused(&["status", "."], "is not in an atomicfs mount");
}

fn a_part_closed_just_before_an_unmount_commits(mode: Mode) {
    if !require_root() {
        return;
    }
    let mount = Mount::with_table(mode, &[]);
    // While the daemon is stopped, the kernel queues the close's last request and then drops it.
    let file = File::create(mount.path("db/t/part")).unwrap();
    file.write_all_at(b"rows", 0).unwrap();
    let (map, pid) = (
        crate::support::open_to_edit(&mount.path("db/t/part")),
        nix::unistd::Pid::from_raw(mount.pid()),
    );
    drop(file);
    let held = crate::support::map_shared(&map);
    drop(map);
    mount.ts();
    nix::sys::signal::kill(pid, Signal::SIGSTOP).unwrap();
    wait_until("the daemon has stopped", || {
        fs::read_to_string(format!("/proc/{pid}/stat")).unwrap().contains(") T ")
    });
    drop(held);
    nix::mount::umount(&mount.mnt).unwrap();
    nix::sys::signal::kill(pid, Signal::SIGCONT).unwrap();
    wait_until("the daemon has exited", || has_exited(pid.as_raw()));
    mount.mount();
    assert_eq!(mount.sh("ls .unfinished; cat db/t/part"), "rows");
}

fn the_same_command_recovers_after_a_kill(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    for round in 0..5 {
        mount.sh(&format!("mkdir db/new; echo {round} > db/new/part; mv db/new db/t{round}"));
        let (ts, open) = (mount.ts(), File::open(mount.path("db")).unwrap());
        nix::sys::signal::kill(nix::unistd::Pid::from_raw(mount.pid()), Signal::SIGKILL).unwrap();
        if round == 0 {
            mount.refused(&["status", "."], "has died; run `atomicfs mount");
        }
        mount.mount();
        drop(open);
        assert_eq!(mount.ts(), ts);
    }
    assert_eq!(mount.sh("cat db/t*/part"), "0\n1\n2\n3\n4\n");
    mount.signal(Signal::SIGKILL);
    mount.umount();
    assert!(!is_mounted(&mount));
}

fn metadata_is_brought_back_in_line(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    mount.sh("mkdir -p db/{a,b,c,d,e,f} old/t; atomicfs detach db/d; rmdir db/e; setfattr -n user.atomicfs.comment -v new db/f");
    let state = || {
        success(&beside(
            &mount,
            "cd data; find metadata/ metadata/*/ metadata_dropped data -printf '%p %l\\n' | sort; cat metadata/*.sql metadata/*/*.sql",
        ))
    };
    let before = state();
    mount.signal(Signal::SIGKILL);
    // Each line is what a crash in the middle of some DDL leaves.
    let damage = "cd data; db=$(realpath metadata/db)
        mv $db/a.sql $db/a.sql.tmp; mv $db/b.sql $db/a.sql
        rm $db/c.sql data/db/c; : > $db/c.sql.tmp
        rm $db/d.sql.detached; touch $db/b.sql.detached
        mv metadata_dropped/* $db/e.sql; ln -s nowhere data/db/e
        sed -i s/new/old/ $db/f.sql
        mv metadata/old.sql metadata/older.sql; mv metadata/old metadata/older; mv data/old data/older";
    success(&beside(&mount, damage));
    mount.mount();
    assert_eq!(state(), before);
    assert_eq!(mount.status()["errors"], 0);
}

fn a_second_daemon_is_refused(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    // So that the first has nothing left to write.
    mount.sh("sync .");
    assert_refused(
        &mount,
        "atomicfs mount data other",
        "in use by another atomicfs daemon, and already mounted on",
    );
    assert_refused(&mount, "atomicfs mount other mnt", "is already mounted on mnt");
    // A daemon whose mount cannot be seen from here still holds the lock.
    let open = File::open(&mount.mnt).unwrap();
    success(&beside(&mount, "fusermount3 -uz mnt"));
    assert_refused(&mount, "atomicfs mount data other", "is in use by another atomicfs daemon");
    drop(open);
}

fn a_directory_that_is_something_else_is_refused(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.umount();
    success(&beside(
        &mount,
        "mkdir photos foreign junk; touch photos/cat.jpg file; sqlite3 foreign/index.db 'create table t (n)'; echo > junk/index.db; rm data/index.db",
    ));
    assert_refused(
        &mount,
        "atomicfs mount photos new",
        "is not an atomicfs data directory: it holds other files, such as \"cat.jpg\"",
    );
    assert_refused(&mount, "atomicfs mount foreign new", "another program's file");
    assert_refused(&mount, "atomicfs mount junk new", "index.db is another program's file");
    assert_refused(&mount, "atomicfs mount file new", "it is not a directory");
    assert_refused(&mount, "atomicfs mount data new", "fsck --repair");
    assert_refused(&mount, "atomicfs mount new file", "is not a directory");
}

fn a_newer_format_is_refused(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.umount();
    assert_eq!(
        success(&beside(
            &mount,
            "sqlite3 data/index.db 'pragma user_version; pragma user_version = 3'"
        )),
        "2\n"
    );
    assert_refused(
        &mount,
        "atomicfs mount data new",
        "has format version 3, and this atomicfs reads up to version 2",
    );
}

fn nested_directories_and_bad_values_are_refused(mode: Mode) {
    let mount = Mount::prepare(mode, &[]);
    success(&beside(&mount, "mkdir a; ln -s a link"));
    assert_refused(
        &mount,
        "atomicfs mount a a/mnt",
        "the mount point a/mnt is inside the data directory a",
    );
    assert_refused(
        &mount,
        "atomicfs mount link/data a",
        "the data directory link/data is inside the mount point a",
    );
    assert_refused(&mount, "atomicfs mount b ./b/", "are both");
    for (flag, message) in [
        ("--retain 8", "such as 0s, 90s"),
        ("--retain -1s", "such as 0s"),
        ("--max-drop-bytes lots", "such as 4096"),
    ] {
        let output = beside(&mount, &format!("atomicfs mount data mnt {flag}"));
        assert!(
            output.status.code() == Some(2)
                && String::from_utf8_lossy(&output.stderr).contains(message),
            "{output:?}"
        );
        assert!(!mount.data.exists() && !mount.mnt.exists());
    }
}

fn a_missing_device_is_named(mode: Mode) {
    let mount = Mount::prepare(mode, &[]);
    if require_root() {
        let script = "unshare -m sh -c 'mount -t tmpfs none /dev; mknod /dev/null c 1 3; exec atomicfs mount data mnt'";
        assert_refused(&mount, script, "/dev/fuse is missing");
    }
}

fn an_ordinary_user_mounts_through_fusermount3(mode: Mode) {
    let mount = Mount::prepare(mode, &[]);
    if !require_root() {
        return;
    }
    let flag = if mode == Mode::Served { "--no-passthrough" } else { "" };
    let output = mount.as_ordinary_user(&format!(
        "atomicfs mount data mnt {flag}; atomicfs status mnt | grep passthrough
        mkdir -p mnt/db/t; echo one > mnt/db/t/part; echo two >> mnt/db/t/part
        bash -c 'exec > mnt/db/t/killed; echo half; kill -9 $$' 2> /dev/null || true
        kill -9 $(atomicfs status mnt | awk '/^pid/ {{ print $2 }}'); atomicfs mount data mnt {flag}
        rm -rf mnt/db; atomicfs undrop mnt/db/t; cat mnt/db/t/* mnt/.unfinished/*
        atomicfs umount mnt; ls mnt"
    ));
    assert_eq!(
        output.split_whitespace().collect::<Vec<_>>(),
        ["passthrough", "no", "one", "two", "half"]
    );
}
