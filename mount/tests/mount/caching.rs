//! The kernel is spared requests, and shows nothing wrong for it.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use crate::support::{Mode, Mount, helper, success};

in_both_modes!(
    a_new_draft_renamed_over_a_part_is_never_seen_half_done,
    a_directory_shows_its_last_commit,
    an_answer_that_is_taken_late_does_not_outlast_a_transaction,
    a_long_listing_asks_nothing_about_each_part,
    a_small_part_is_read_without_requests_and_outlives_its_name,
);

fn requests(mount: &Mount) -> u64 {
    let metrics = mount.read(".system/metrics");
    let counts = metrics.lines().filter(|line| line.starts_with("atomicfs_requests_total"));
    counts.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
}

fn a_new_draft_renamed_over_a_part_is_never_seen_half_done(mode: Mode) {
    use std::io::{BufRead, BufReader};
    use std::process::Stdio;

    let mount = Mount::with_table(mode, &[]);
    // It is running already, so that it reads within microseconds of being told to.
    let mut reader = mount.shell("while read -r; do read -r line < db/t/part; echo $line; done");
    let mut reader = reader.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(reader.stdout.take().unwrap()).lines();
    for _ in 0..20 {
        mount.write("db/t/part", "whole\n");
        let mut draft = File::create(mount.path("db/t/new")).unwrap();
        draft.write_all(b"half\n").unwrap();
        fs::rename(mount.path("db/t/new"), mount.path("db/t/part")).unwrap();
        reader.stdin.as_ref().unwrap().write_all(b"\n").unwrap();
        assert_eq!(lines.next().unwrap().unwrap(), "whole");
    }
    assert!(reader.wait().unwrap().success());
}

fn a_directory_shows_its_last_commit(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let time = |path: &str| (mount.stat(path).mtime(), mount.stat(path).mtime_nsec());
    for number in 0..100 {
        let draft = File::create(mount.path(format!("db/t/{number}"))).unwrap();
        if number % 2 == 0 {
            time("db/t");
        }
        drop(draft);
        let committed = time(&format!(".snapshots/{}/db/t", mount.ts()));
        assert_eq!(time("db/t"), committed, "part {number}");
    }
}

fn an_answer_that_is_taken_late_does_not_outlast_a_transaction(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    success(&helper("late_lister.py").arg(&mount.mnt).output().unwrap());
    assert_eq!(mount.sh("find db/t -type f -printf '%m\\n' | sort | uniq -c | xargs"), "160 600\n");
    assert_eq!(mount.sh("cat db/t/*/0 | sort | uniq -c | xargs"), "40 new\n");
}

fn a_long_listing_asks_nothing_about_each_part(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("touch db/t/{1..1000}");
    mount.remount(true);
    let before = requests(&mount);
    assert_eq!(mount.sh("ls -l db/t | wc -l"), "1001\n");
    let made = requests(&mount) - before;
    assert!(made < 200, "{made} requests");
}

fn a_small_part_is_read_without_requests_and_outlives_its_name(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.sh("for n in {1..100}; do echo $n > db/t/$n; done");
    mount.remount(true);
    assert_eq!(mount.sh("cat db/t/* db/t/* | wc -l"), "200\n");
    let metrics = mount.read(".system/metrics");
    let reads = metrics.split_once("requests_total{operation=\"read\"} ").unwrap().1;
    assert!(reads.lines().next().unwrap().parse::<u32>().unwrap() < 50, "{metrics}");

    // This handle has not needed the stored file so far.
    let open = File::open(mount.path("db/t/7")).unwrap();
    mount.sh("rm db/t/*");
    mount.let_the_reclaimer_run();
    assert_eq!(mount.stored_sizes(), [2]);
    let advice = nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED;
    nix::fcntl::posix_fadvise(&open, 0, 0, advice).unwrap();
    assert_eq!(crate::support::contents(&open), "7\n");
}
