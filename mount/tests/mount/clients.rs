//! Query engines under `atomicfs run`, and backup tools under `atomicfs at`.

use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::support::{
    BINARY, Background, Mode, Mount, helper, require, require_tool, rows, wait_until,
};

in_both_modes!(
    duckdbs_overwrite_is_atomic,
    sparks_static_overwrite_is_atomic,
    sparks_dynamic_overwrite_is_atomic,
    restic_reads_only_what_has_changed,
    borg_reads_only_what_has_changed,
    rsync_and_tar_copy_a_snapshot,
);

fn require_module(name: &str) -> bool {
    let found = Command::new("python3")
        .args(["-c", &format!("import {name}")])
        .output()
        .is_ok_and(|it| it.status.success());
    require(found, &format!("the Python package {name}"))
}

/// A job that ends in one of the `bad_endings` must leave no trace, and a good one must be one commit.
/// `after` is then the table's count of rows, and its least and greatest value.
fn check_overwrites(mode: Mode, engine: &str, bad_endings: &[&str], after: [u32; 3]) {
    let mount = Mount::with_table(mode, &[]);
    let job = |engine: &str, arguments: &[&str]| {
        let mut python = helper("overwrite.py");
        python.arg(engine).arg(mount.path("db/t")).args(arguments);
        let mut run = Command::new(BINARY);
        run.arg("run").arg(&mount.mnt).args(["--", "python3"]).args(python.get_args());
        // A group of its own, so that the job can kill all of itself, and `run` with it.
        run.current_dir(mount.directory.path()).process_group(0).output().unwrap()
    };
    crate::support::success(&job("duckdb", &["1"]));
    let (before, stored) = (mount.ts(), mount.stored_sizes());
    let reader = Background::start(helper("query.py").arg(&mount.mnt));
    for &ending in bad_endings {
        let output = job(engine, &["2", ending]);
        assert_eq!(output.status.code(), (ending == "fail").then_some(1), "{output:?}");
        assert!(!String::from_utf8_lossy(&output.stderr).contains("Traceback"), "{output:?}");
        wait_until("no trace of the job is left", || {
            mount.stored_sizes() == stored && mount.list(".txn").is_empty()
        });
    }
    assert_eq!(
        (mount.ts(), mount.list(".dropped").len(), mount.list(".unfinished").len()),
        (before, 0, 0)
    );
    crate::support::success(&job(engine, &["3"]));
    assert_eq!((reader.finish(), mount.ts()), (format!("[[1000, 1, 1], {after:?}]\n"), before + 1));
}

fn duckdbs_overwrite_is_atomic(mode: Mode) {
    if require_module("duckdb") {
        check_overwrites(mode, "duckdb", &["fail", "kill"], [1000, 3, 3]);
    }
}

fn require_spark() -> bool {
    require_module("duckdb") && require_module("pyspark") && require_tool("java")
}

fn sparks_static_overwrite_is_atomic(mode: Mode) {
    if require_spark() {
        check_overwrites(mode, "spark-static", &["fail", "kill"], [1000, 3, 3]);
    }
}

/// Spark stages the new partitions, removes the old ones and renames each into place. The two
/// partitions that it does not write keep their 500 rows.
fn sparks_dynamic_overwrite_is_atomic(mode: Mode) {
    if require_spark() {
        check_overwrites(mode, "spark-dynamic", &["kill"], [1500, 1, 3]);
    }
}

/// Backs up twice, with a remount and one changed part in between. Returns the second output,
/// and the parts that the second run opened.
fn back_up_twice(mount: &Mount, backup: &str) -> (String, String) {
    mount.sh("mkdir db/t/k=1; for n in 1 2 3 4 5; do head -c 200000 /dev/urandom > db/t/k=1/$n; done
        truncate -s 50M db/t/sparse; echo end >> db/t/sparse; ln -s sparse db/t/soft; ln db/t/k=1/1 db/t/hard; mkdir db/u; echo 1 > db/u/newest");
    mount.sh(&format!("cd ..; atomicfs at mnt latest -- {backup}"));
    mount.sh("head -c 200000 /dev/urandom > db/t/k=1/3; mkdir .snapshots/second; echo later > db/t/later");
    mount.remount(true);
    let output = mount.sh(&format!(
        "cd ..; atomicfs at mnt second -- strace -f -y -o trace -e trace=open,openat {backup}"
    ));
    let opened = mount.sh("grep -oE '= [0-9]+<.*/mnt/db/./.*>' ../trace | sed 's,.*/mnt/,,; s/>//' | sort -u | while read -r path; do test ! -f $path || echo $path; done");
    (output, opened)
}

fn assert_restored(mount: &Mount, copy: &str) {
    let describe = "find db -printf '%p %y %m %n %l\\n' -type f -printf '%p %T@\\n' | sort";
    mount.sh(&format!("diff -r .snapshots/second {copy}; diff <(cd .snapshots/second; {describe}) <(cd {copy}; {describe})"));
}

fn restic_reads_only_what_has_changed(mode: Mode) {
    if !require_tool("restic") || !require_tool("strace") {
        return;
    }
    let mount = Mount::with_table(mode, &[]);
    let restic = "env RESTIC_PASSWORD=test restic --no-cache --repo repository";
    mount.sh(&format!("cd ..; {restic} init"));
    let (output, opened) = back_up_twice(&mount, &format!("{restic} backup --json mnt"));
    let summary = rows(&output).pop().unwrap();
    assert_eq!(
        (&summary["files_changed"], &summary["files_unmodified"], opened.as_str()),
        (&1.into(), &7.into(), "db/t/k=1/3\n")
    );
    mount.sh(&format!("cd ..; {restic} restore latest --target restored"));
    assert_restored(&mount, "../restored/mnt");
}

fn borg_reads_only_what_has_changed(mode: Mode) {
    if !require_tool("borg") || !require_tool("strace") {
        return;
    }
    let mount = Mount::with_table(mode, &[]);
    let borg = format!(
        "env BORG_BASE_DIR={0}/borg BORG_REPO={0}/repository borg",
        mount.directory.path().display()
    );
    mount.sh(&format!("{borg} init --encryption none"));
    let (output, _) = back_up_twice(
        &mount,
        &format!("sh -c '{borg} create --list --filter AM ::{{now:%s.%f}} mnt 2>&1'"),
    );
    // borg opens every file, and says which it has read. It never trusts its newest one.
    let mut read: Vec<_> = output.lines().collect();
    read.sort_unstable();
    assert_eq!(read, ["A mnt/db/u/newest", "M mnt/db/t/k=1/3"]);
    mount.sh(&format!(
        "mkdir ../restored; cd ../restored; {borg} extract ::$({borg} list --short --last 1)"
    ));
    assert_restored(&mount, "../restored/mnt");
}

fn rsync_and_tar_copy_a_snapshot(mode: Mode) {
    if !require_tool("strace") {
        return;
    }
    let mount = Mount::with_table(mode, &[]);
    let (_, opened) = back_up_twice(&mount, "rsync -aHS --modify-window=-1 --delete mnt/ copy");
    assert_eq!(opened, "db/t/k=1/3\n");
    assert_restored(&mount, "../copy");
    let archive_bytes = mount.sh("cd ..; atomicfs at mnt second -- tar --format=posix -Scf archive mnt; mkdir restored; tar -C restored -xf archive; wc -c < archive");
    assert!(archive_bytes.trim().parse::<u64>().unwrap() < 2_000_000);
    assert_restored(&mount, "../restored/mnt");
}
