//! A process that lists a directory, and opens what it found, never gets half a part.

use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{Background, Mode, Mount, assert_errno, wait_until};

in_both_modes!(
    a_listed_name_does_not_lead_to_its_successors_draft,
    a_listing_waits_for_an_empty_file_that_may_be_reopened,
    a_parquet_file_that_is_emptied_and_reopened_is_never_seen_empty,
    a_reopened_file_commits_once_under_every_ending_of_parquet_and_no_other,
    a_stalled_daemon_does_not_publish_a_parquet_file_that_is_being_reopened,
    a_snapshot_lists_names_with_long_and_short_histories,
);

fn a_listed_name_does_not_lead_to_its_successors_draft(mode: Mode) {
    for retain in ["8m", "0s"] {
        reuse_a_listed_name(&Mount::with_table(mode, &["--retain", retain]));
    }
}

fn reuse_a_listed_name(mount: &Mount) {
    mount.write("db/t/part", "old");
    assert_eq!(mount.list("db/t"), ["part"]);
    let script =
        "rm db/t/part; exec 3> db/t/part; printf half >&3; echo ready; cat; printf ' more' >&3";
    let writer = Background::start(&mut mount.shell(script));
    mount.let_the_reclaimer_run();
    assert_errno(File::open(mount.path("db/t/part")), libc::ENOENT);
    assert_eq!(mount.sh("cat db/t/part"), "half");
    writer.finish();
    assert_eq!(mount.read("db/t/part"), "half more");
}

fn a_listing_waits_for_an_empty_file_that_may_be_reopened(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let lister = "echo ready; shopt -s nullglob; while read -r; do echo db/t/*; done";
    let mut lister = mount.shell(lister);
    let pipe = std::process::Stdio::piped;
    let mut lister = lister.stdin(pipe()).stdout(pipe()).spawn().unwrap();
    let mut lines = std::io::BufRead::lines(std::io::BufReader::new(lister.stdout.take().unwrap()));
    lines.next().unwrap().unwrap();
    let opendirs = || {
        let metrics = mount.read(".system/metrics");
        metrics.lines().find(|it| it.contains("total{operation=\"opendir\"}")).map(str::to_owned)
    };
    // A round counts only if this process was quick enough, which on a busy machine it may not be.
    let was_unlisted = (0..20).any(|_| {
        let before = opendirs();
        mount.write("db/t/part", "");
        lister.stdin.as_ref().unwrap().write_all(b"\n").unwrap();
        while opendirs() == before {}
        let draft = File::create(mount.path("db/t/part")).unwrap();
        let listed = lines.next().unwrap().unwrap();
        drop(draft);
        fs::remove_file(mount.path("db/t/part")).unwrap();
        listed.is_empty()
    });
    assert!(was_unlisted);
    mount.write("db/t/empty", "");
    assert_eq!(mount.sh("ls db/t"), "empty\n");
    assert!(lister.wait().unwrap().success());
}

fn a_parquet_file_that_is_emptied_and_reopened_is_never_seen_empty(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    for text in ["first", "second"] {
        let before = mount.ts();
        mount.write("db/t/a.parquet", "");
        mount.write("db/t/a.parquet", text);
        assert_eq!((mount.ts(), mount.sh("cat db/t/*")), (before + 1, text.to_owned()));
    }
    mount.write("db/t/a.parquet", "");
    wait_until("it is empty after all", || mount.sh("cat db/t/*").is_empty());
    assert_eq!(mount.sh(": > db/t/b.parquet; ls db/t"), "a.parquet\nb.parquet\n");
}

fn a_reopened_file_commits_once_under_every_ending_of_parquet_and_no_other(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    for (name, commits) in [("a.parq", 1), ("a.pq", 1), ("a.PARQUET", 1), ("a.csv", 2)] {
        let path = format!("db/t/{name}");
        mount.write(&path, "old");
        let before = mount.ts();
        mount.write(&path, "");
        mount.write(&path, "new");
        assert_eq!(mount.ts(), before + commits, "{name}");
    }
}

fn a_stalled_daemon_does_not_publish_a_parquet_file_that_is_being_reopened(mode: Mode) {
    const LONGER_THAN_ITS_PATIENCE: Duration = Duration::from_millis(1500);
    let mount = Mount::with_table(mode, &[]);
    mount.write("db/t/a.parquet", "first");
    let (before, daemon) = (mount.ts(), Pid::from_raw(mount.pid()));
    mount.write("db/t/a.parquet", "");
    kill(daemon, Signal::SIGSTOP).unwrap();
    let stall = std::thread::spawn(move || {
        std::thread::sleep(LONGER_THAN_ITS_PATIENCE);
        kill(daemon, Signal::SIGCONT).unwrap();
    });
    mount.write("db/t/a.parquet", "second");
    stall.join().unwrap();
    assert_eq!((mount.ts(), mount.read("db/t/a.parquet")), (before + 1, "second".to_owned()));
}

fn a_snapshot_lists_names_with_long_and_short_histories(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let (mut rng, mut expected) = (fastrand::Rng::with_seed(1), Vec::new());
    for step in 0..1500 {
        let name = format!("db/t/{}", if rng.bool() { rng.u32(..8) * 25 } else { rng.u32(..200) });
        if fs::remove_file(mount.path(&name)).is_err() {
            std::os::unix::fs::symlink("x", mount.path(&name)).unwrap();
        }
        if step % 50 == 0 {
            expected.push((mount.ts(), mount.list("db/t")));
        }
    }
    for (ts, names) in expected {
        assert_eq!(mount.list(format!(".snapshots/{ts}/db/t")), names, "at {ts}");
    }
}
