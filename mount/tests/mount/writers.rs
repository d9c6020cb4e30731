//! Which of the processes that hold a draft decide how it ends, and what counts as a sync.

use crate::support::{Mode, Mount, NOTHING, assert_errno, failure, wait_until};

on_every_backing!(
    a_child_that_only_inherits_a_descriptor_decides_nothing,
    a_writer_that_dies_is_caught_whoever_closes_last,
    a_mapping_counts_as_holding_the_file,
    every_way_of_syncing_counts,
);

mod on_one_backing {
    use super::*;

    in_both_modes!(
        of_several_openers_those_that_write_decide,
        a_closed_file_that_a_child_holds_is_not_removed_unseen,
        a_death_just_after_the_close_of_a_mapped_file_can_be_seen,
        a_python_job_with_a_pool_keeps_its_files,
        a_transaction_that_has_lost_a_draft_does_not_commit,
        the_readme_says_what_is_not_caught,
    );
}

const W: &str = "0 open f WRONLY TRUNC; 0 write f new";
const RW: &str = "0 open f RDWR TRUNC; 0 write f ........; 0 map f";

fn a_child_that_only_inherits_a_descriptor_decides_nothing(mode: Mode) {
    Mount::with_table(mode, &[]).assert_fates(&[
        (&format!("{W}; 0 fork 1; 0 close f; 1 kill TERM; 0 exit"), "new", &[]),
        (&format!("{W}; 0 fork 1; 1 exec; 0 write f er; 0 exit 3; 1 kill"), "newer", &[]),
        (&format!("{W}; 0 fork 1; 1 kill; 0 write f er; 0 close f; 0 exit"), "newer", &[]),
        (&format!("{W}; 0 fork 1; 0 close f; 0 kill; 1 write f er; 1 exit"), "newer", &[]),
        (&format!("{W}; 0 at_once close,f kill"), "new", &[]),
        (
            &format!("{RW}; 0 fork 1; 0 fork 2; 1 close f; 2 close f; 0 exit; 1 store f 0 n; 1 kill; 2 store f 1 ew; 2 exit"),
            "new.....",
            &[],
        ),
        (
            &format!("{RW}; 0 fork 1; 0 close f; 0 store f 0 new; 1 kill; 0 unmap f; 0 exit"),
            "new.....",
            &[],
        ),
    ]);
}

fn a_writer_that_dies_is_caught_whoever_closes_last(mode: Mode) {
    Mount::with_table(mode, &[]).assert_fates(&[
        (&format!("{W}; 0 fork 1; 0 kill; 1 exit"), "old", &["new"]),
        (
            &format!(
                "{RW}; 0 fork 1; 0 fork 2; 1 close f; 0 exit; 1 store f 0 new; 1 exit; 2 kill"
            ),
            "old",
            &["new....."],
        ),
        (&format!("{W}; 0 dup f; 0 close f; 0 threads; 0 kill ABRT"), "old", &["new"]),
        (&format!("{W}; 0 fork 1; 0 close f; 1 write f er; 1 kill; 0 exit"), "old", &["newer"]),
        ("0 open f WRONLY APPEND; 0 fork 1; 0 exit; 1 write f er; 1 kill", "old", &["older"]),
    ]);
}

fn a_mapping_counts_as_holding_the_file(mode: Mode) {
    // Only a mapping that is there when the daemon takes the RELEASE can be told from one that has ended.
    let second = format!(
        "{W}.....; 0 open f:2 RDWR; 0 map f:2; 0 close f; 0 close f:2; 0 statfs; 0 store f:2 3 er"
    );
    Mount::with_table(mode, &[]).assert_fates(&[
        (&format!("{RW}; 0 close f; 0 store f 0 new; 0 kill"), "old", &["new....."]),
        (&format!("{RW}; 0 store f 0 new; 0 close f; 0 idle 0.3; 0 kill"), "old", &["new....."]),
        (&format!("{RW}; 0 close f; 0 store f 0 new; 0 at_once unmap,f kill"), "new.....", &[]),
        (&format!("{RW}; 0 store f 0 new; 0 at_once close,f unmap,f kill"), "new.....", &[]),
        (&format!("{RW}; 0 store f 0 new; 0 unmap f; 0 at_once close,f kill"), "new.....", &[]),
        (&format!("{RW}; 0 close f; 0 store f 0 new; 0 threads; 0 exit"), "new.....", &[]),
        (
            "0 open f RDWR TRUNC; 0 write f new; 0 map f read; 0 close f; 0 idle 0.3; 0 kill",
            "new",
            &[],
        ),
        (&format!("{second}; 0 kill"), "old", &["newer..."]),
        (&format!("{second}; 0 exit"), "newer...", &[]),
    ]);
}

fn every_way_of_syncing_counts(mode: Mode) {
    Mount::with_table(mode, &[]).assert_fates(&[
        (&format!("{RW}; 0 store f 0 new; 0 msync f; 0 close f; 0 kill"), "new.....", &[]),
        ("0 open f RDWR TRUNC; 0 write f a; 0 write_synced f b; 0 write f c; 0 kill", "abc", &[]),
        ("0 open f WRONLY APPEND; 0 write f a; 0 write_synced f b; 0 kill", "oldab", &[]),
        ("0 open f WRONLY TRUNC; 0 write_synced f a; 0 write f b; 0 kill", "ab", &[]),
        (&format!("{W}; 0 open f:2 WRONLY APPEND; 0 write_synced f:2 er; 0 kill"), "newer", &[]),
        (&format!("{W}; 0 fork 1; 1 fsync f; 1 exit; 0 kill"), "new", &[]),
    ]);
}

fn of_several_openers_those_that_write_decide(mode: Mode) {
    let (appends, other) = ("open f WRONLY APPEND", "0 fork 1; 1 open f:2 WRONLY");
    Mount::with_table(mode, &[]).assert_fates(&[
        (&format!("{other}; 0 {appends}; 0 write f er; 0 exit; 1 kill"), "older", &[]),
        (&format!("0 fork 1; {W}; 1 open f WRONLY; 0 write f er; 1 kill; 0 exit"), "newer", &[]),
        (&format!("0 fork 1; {W}; 1 open f WRONLY; 1 write f N; 1 kill; 0 exit"), "old", &["New"]),
        (&format!("0 fork 1; {W}; 1 {appends}; 1 write f er; 1 kill; 0 exit"), "newer", &[]),
        (&format!("0 fork 1; {W}; 1 {appends}; 0 kill; 1 write f er; 1 exit"), "old", &["newer"]),
        // The job is run again while an orphan of its first run lives on.
        (
            &format!("0 fork 2; {W}; 0 fork 1; 0 kill; 2 open f WRONLY TRUNC; 2 write f again; 2 exit; 1 kill"),
            "again",
            &[],
        ),
    ]);
}

fn a_closed_file_that_a_child_holds_is_not_removed_unseen(mode: Mode) {
    let (mount, held) = (Mount::with_table(mode, &[]), format!("{W}; 0 fork 1; 0 close f"));
    let renamed = "0 open g WRONLY; 0 write g new; 0 fork 1; 0 close g; 0 shell mv g f";
    mount.assert_fates(&[
        (&format!("{held}; 0 shell gzip f; 1 exit; 0 exit"), "", &["new"]),
        (&format!("{held}; 0 shell sed -i s/d/D/ f; 1 kill; 0 exit"), "olD", &["new"]),
        (&format!("{renamed}; 0 shell rm f; 1 exit; 0 exit"), "", &["new"]),
        // These removers knew what they removed, or its writer was not done.
        (&format!("{held}; 0 unlink f; 1 exit; 0 exit"), "", &[]),
        (&format!("0 unlink f; {held}; 0 shell rm f; 1 exit; 0 exit"), "", &[]),
        (&format!("{W}; 0 dup f; 0 close f; 0 shell rm f; 0 exit"), "", &[]),
    ]);
    let last = mount.report("errors").pop().unwrap();
    assert!(last["reason"].as_str().unwrap().contains("child still had it open"), "{last}");

    mount.write("db/t/f", "old");
    let root = mount.begin("pack");
    mount.play(&format!("{root}/db/t"), &format!("{held}; 0 shell gzip f; 1 exit; 0 exit"));
    assert_errno(mount.commit(&root), libc::EIO);
    assert_eq!(mount.read(format!("{root}/.commit")), "db/t/f\n");
}

/// Each is seen only if the daemon gets a core while the process is dying.
fn a_death_just_after_the_close_of_a_mapped_file_can_be_seen(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    wait_until("one is set aside", || {
        mount.play("db/t", &format!("{RW}; 0 store f 0 new; 0 at_once close,f kill"));
        !mount.list(".unfinished").is_empty()
    });
}

fn a_python_job_with_a_pool_keeps_its_files(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let job = "
import multiprocessing, sys
for n in range(10):
    with open(f'db/t/{sys.argv[1]}{n}', 'w') as out:
        pool = multiprocessing.get_context('fork').Pool(2)
        print(sum(pool.map(abs, range(100))), file=out)
    pool.terminate()";
    mount.sh(&format!("python3 -c \"{job}\" live; atomicfs run . -- python3 -c \"{job}\" staged"));
    assert_eq!(mount.sh("cat db/t/* | uniq -c | xargs"), "20 4950\n");
    assert_eq!(mount.list(".unfinished"), NOTHING);
}

fn a_transaction_that_has_lost_a_draft_does_not_commit(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let (before, dies) = (mount.ts(), "bash -c 'exec > db/t/data; echo half; kill -9 \\$\\$'");
    let job = format!("exec 2> /dev/null; {dies}; : > db/t/_SUCCESS");
    let output = mount.shell(&format!("atomicfs run . --retries 2 -- sh -c \"{job}\"")).output();
    failure(&output.unwrap(), "\"db/t/data\" was discarded: its writer was killed");

    let output =
        mount.shell(&format!("atomicfs run . -- {}", dies.replace('\\', ""))).output().unwrap();
    assert_eq!(output.status.code(), Some(137));
    assert!(String::from_utf8_lossy(&output.stderr).contains("\"db/t/data\" was discarded"));

    let root = mount.begin("load");
    mount.play(&format!("{root}/db/t"), &format!("{W}; 0 open g WRONLY; 0 kill"));
    mount.write(format!("{root}/db/t/f"), "again");
    assert_errno(mount.commit(&root), libc::EIO);
    assert_eq!(mount.read(format!("{root}/.commit")), "db/t/f\ndb/t/g\n");
    assert_eq!(mount.report("transactions")[0]["state"], "failed");
    assert_eq!((mount.ts(), mount.list("db/t").len()), (before, 0));
    assert_eq!(mount.list(".unfinished"), NOTHING);

    // A scratch file without a name was never going to be part of it.
    let root = mount.begin("scratch");
    mount.play(&format!("{root}/db/t"), &format!("{W}; 0 shell rm f; 0 kill"));
    mount.commit(&root).unwrap();
}

fn the_readme_says_what_is_not_caught(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh(r"printf '#!/bin/sh\necho half; kill -9 $$\n' > ../dies; chmod +x ../dies
        printf '#!/bin/sh\necho half; exec sleep 60\n' > ../hangs; chmod +x ../hangs
        ! bash -c '../dies > db/t/bash; exit $?'
        ! dash -c '../dies > db/t/dash'
        ! timeout 1 ../hangs > db/t/timeout
        atomicfs run . -- bash -c '../dies | cat > db/t/pipeline'
        ! atomicfs run . -- bash -o pipefail -c '../dies | cat > db/t/pipefail'
        ! atomicfs run . -- dash -c '../dies > db/t/run'");
    assert_eq!(mount.list("db/t"), ["dash", "pipeline", "timeout"]);
}
