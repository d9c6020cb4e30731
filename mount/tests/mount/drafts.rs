//! When a part appears, who sees what meanwhile, and what happens when its writer dies.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use libc::{EEXIST, ENOENT, ENOTEMPTY};

use crate::support::{
    Background, Mode, Mount, NOTHING, assert_errno, contents, helper, map_shared, open_to_append,
    open_to_edit, wait_until,
};

on_every_backing!(
    a_new_draft_has_a_name_but_is_in_no_listing,
    a_part_commits_once_at_its_last_close,
    others_read_the_old_version_during_a_rewrite,
    writers_share_one_draft,
    writing_nothing_makes_no_version,
    an_append_stores_only_what_it_adds,
    an_append_stays_out_of_an_open_readers_sight,
    an_empty_file_reopened_by_its_creator_leaves_the_listing,
    a_killed_writer_publishes_nothing,
    an_exit_is_not_a_kill,
    an_fsynced_draft_commits_when_its_writer_dies,
    the_daemons_death_ends_drafts_like_a_writers,
    a_writer_that_outlives_the_daemon_changes_nothing,
    a_mapping_keeps_the_draft_open,
    a_draft_can_be_linked_renamed_and_removed,
    a_draft_renamed_over_a_part_replaces_it_when_it_commits,
    a_child_that_execs_does_not_end_or_block_a_draft,
);

fn writer(mount: &Mount, path: &str, args: &[&str]) -> Background {
    Background::start(helper("writer.py").arg(mount.path(path)).args(args))
}

fn a_new_draft_has_a_name_but_is_in_no_listing(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/t/dir");
    let mut draft = File::create(mount.path("db/t/dir/part")).unwrap();
    draft.write_all(b"half").unwrap();
    assert_eq!(
        mount.sh(
            "chmod 600 db/t/dir/part; stat -c %s db/t/dir/part; cat db/t/dir/part; echo db/t/dir/*"
        ),
        "4\nhalfdb/t/dir/*\n"
    );
    assert_eq!(mount.list("db/t/dir"), NOTHING);
    assert_errno(fs::metadata(mount.path(".snapshots/latest/db/t/dir/part")), ENOENT);
    assert_errno(fs::remove_dir(mount.path("db/t/dir")), ENOTEMPTY);
    assert_errno(File::create_new(mount.path("db/t/dir/part")), EEXIST);
    let row = &mount.report("drafts")[0];
    assert_eq!(
        (&row["path"], &row["bytes"], &row["pid"]),
        (&"db/t/dir/part".into(), &4.into(), &std::process::id().into())
    );
    drop(draft);
    assert_eq!(mount.list("db/t/dir"), ["part"]);
    assert_eq!(mount.stat(".snapshots/latest/db/t/dir/part").mode() & 0o777, 0o600);
}

fn a_part_commits_once_at_its_last_close(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let before = mount.ts();
    mount.sh("{ /bin/echo a; ls db/t; /bin/echo b; echo c; } > db/t/part");
    assert_eq!((mount.read("db/t/part"), mount.ts()), ("a\nb\nc\n".to_owned(), before + 1));
}

fn others_read_the_old_version_during_a_rewrite(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("printf 'old version' > db/t/part; ln db/t/part db/t/link; cat db/t/link");
    let earlier = File::open(mount.path("db/t/part")).unwrap();
    let inode = mount.stat("db/t/part").ino();
    let mut draft = File::create(mount.path("db/t/part")).unwrap();
    draft.write_all(b"new").unwrap();
    assert_eq!(draft.metadata().unwrap().ino(), inode, "vim checks this before it writes");
    assert_eq!(
        mount.sh("cat db/t/part db/t/link; stat -c %s db/t/part; chmod 600 db/t/part"),
        "old versionold version11\n"
    );
    assert_eq!(
        (mount.read("db/t/part"), mount.read("db/t/link")),
        ("new".to_owned(), "new".to_owned())
    );
    assert_eq!(mount.list("db/t"), ["link", "part"]);
    drop(draft);
    assert_eq!(
        mount.sh("stat -c '%s %a' db/t/link db/t/part; cat db/t/link db/t/part"),
        "3 600\n3 600\nnewnew"
    );
    assert_eq!(contents(&earlier), "old version");
}

fn writers_share_one_draft(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.write("db/t/log", "0\n");
    let before = mount.ts();
    let mut first = open_to_append(&mount.path("db/t/log"));
    first.write_all(b"1\n").unwrap();
    assert_eq!(mount.sh("echo 2 >> db/t/log; cat db/t/log"), "0\n");
    first.write_all(b"3\n").unwrap();
    first.lock().unwrap();
    mount.sh("exec 9>> db/t/log; ! flock -n 9");
    drop(first);
    assert_eq!((mount.read("db/t/log"), mount.ts()), ("0\n1\n2\n3\n".to_owned(), before + 1));
}

fn writing_nothing_makes_no_version(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("echo rows > db/t/part; : > db/t/empty");
    let (before, inode) = (mount.ts(), mount.stat("db/t/part").ino());
    drop(open_to_edit(&mount.path("db/t/part")));
    drop(open_to_append(&mount.path("db/t/empty")));
    assert_eq!(mount.ts(), before);
    mount.sh("touch -d 2001-01-01Z db/t/part; truncate -s 5 db/t/empty; truncate -s 0 db/t/empty");
    let after = mount.stat("db/t/part");
    assert_eq!((after.ino(), after.mtime()), (inode, 978_307_200));
    assert_eq!(mount.stored_sizes().iter().filter(|&&size| size > 0).count(), 2);
}

fn an_append_stores_only_what_it_adds(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let base = "x".repeat(1 << 20);
    mount.write("db/t/log", &base);
    let first = mount.ts();
    mount.sh("for n in $(seq 100); do echo line >> db/t/log; done");
    assert_eq!(mount.stored_sizes(), [(1 << 20) + 500]);
    for n in [0, 1, 50, 100] {
        let then = mount.read(format!(".snapshots/{}/db/t/log", first + n));
        assert!(
            then == base.clone() + &"line\n".repeat(n.try_into().unwrap()),
            "after {n} appends"
        );
    }
}

fn an_append_stays_out_of_an_open_readers_sight(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.write("db/t/log", "x".repeat(100_000));
    let mut expected = mount.read("db/t/log");
    let mut readers = Vec::new();
    for n in 0..100 {
        readers.push((File::open(mount.path("db/t/log")).unwrap(), expected.clone()));
        writeln!(open_to_append(&mount.path("db/t/log")), "{n}").unwrap();
        expected = format!("{expected}{n}\n");
    }
    assert!(readers.iter().all(|(reader, then)| contents(reader) == *then));
    assert!(mount.read("db/t/log") == expected);
    assert_eq!(mount.stored_sizes().iter().sum::<u64>(), expected.len() as u64);
}

fn an_empty_file_reopened_by_its_creator_leaves_the_listing(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("touch db/t/theirs");
    mount.write("db/t/mine", "");
    assert_eq!(mount.list("db/t"), ["mine", "theirs"]);
    let mut drafts =
        ["mine", "theirs"].map(|name| File::create(mount.path("db/t").join(name)).unwrap());
    assert_eq!(
        (mount.list("db/t"), mount.list(".snapshots/latest/db/t")),
        (vec!["theirs".to_owned()], vec!["theirs".to_owned()])
    );
    drafts[0].write_all(b"rows").unwrap();
    drop(drafts);
    assert_eq!((mount.list("db/t").len(), mount.read("db/t/mine")), (2, "rows".to_owned()));
}

fn a_killed_writer_publishes_nothing(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("printf old | tee db/t/rewritten > db/t/appended");
    let before = mount.ts();
    writer(&mount, "db/t/new", &["w", "half", "threads"]).kill();
    writer(&mount, "db/t/rewritten", &["w", "torn"]).kill();
    writer(&mount, "db/t/appended", &["a", " tail"]).kill();
    mount.sh("! bash -c 'exec > db/t/signalled; echo part; kill -TERM $$'");
    assert_eq!(
        (mount.ts(), mount.sh("cd db/t; grep . *")),
        (before, "appended:old\nrewritten:old\n".to_owned())
    );
    let expected = [
        ["db/t/new", "half"],
        ["db/t/rewritten", "torn"],
        ["db/t/appended", "old tail"],
        ["db/t/signalled", "part\n"],
    ];
    assert_eq!(mount.unfinished(), expected);
    assert!(mount.report("errors")[0]["reason"].as_str().unwrap().contains(".unfinished/"));

    mount.sh("printf ' more' >> db/t/appended; mv .unfinished/*.new db/t/saved; cp .unfinished/*.appended db/t/copy; rm .unfinished/*");
    assert_eq!(
        mount.sh("cd db/t; grep . appended copy saved"),
        "appended:old more\ncopy:old tail\nsaved:half\n"
    );
    assert_eq!(mount.list(".unfinished"), NOTHING);
}

fn an_exit_is_not_a_kill(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("! bash -c 'exec > db/t/failed; echo whole; exit 3'");
    // The kernel kills the other threads of a process that exits, and one of them closes the file.
    for n in 0..20 {
        writer(&mount, &format!("db/t/{n}"), &["w", "whole", "threads"]).finish();
    }
    assert_eq!((mount.list("db/t").len(), mount.list(".unfinished").len()), (21, 0));
}

fn an_fsynced_draft_commits_when_its_writer_dies(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let synced = writer(&mount, "db/t/log", &["w", "synced", "fsync"]);
    assert_eq!(mount.list("db/t"), NOTHING);
    synced.kill();
    writer(&mount, "db/t/dsync", &["sync", "each write"]).kill();
    assert_eq!(mount.sh("cat db/t/log db/t/dsync"), "synced and moreeach write");
    assert_eq!(mount.list(".unfinished"), NOTHING);
}

fn the_daemons_death_ends_drafts_like_a_writers(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("printf old | tee db/t/rewritten > db/t/log");
    let writers = [
        writer(&mount, "db/t/tmp", &["w", "half"]),
        writer(&mount, "db/t/rewritten", &["w", "torn"]),
        writer(&mount, "db/t/log", &["a", " synced", "fsync"]),
        writer(&mount, "db/t/journal", &["w", "synced", "fsync"]),
    ];
    mount.sh("mv db/t/tmp db/t/new; chmod 600 db/t/journal");
    mount.signal(nix::sys::signal::Signal::SIGKILL);
    drop(writers);
    mount.mount();
    assert_eq!(
        mount.sh("cd db/t; grep . *"),
        "journal:synced and more\nlog:old synced and more\nrewritten:old\n"
    );
    assert_eq!(mount.stat("db/t/journal").mode() & 0o777, 0o600);
    assert_eq!(mount.unfinished(), [["db/t/new", "half"], ["db/t/rewritten", "torn"]]);
}

fn a_writer_that_outlives_the_daemon_changes_nothing(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let survivor = writer(&mount, "db/t/log", &["w", "synced", "fsync", "more=GARBAGE"]);
    mount.remount(false);
    survivor.finish();
    assert_eq!(mount.read("db/t/log"), "synced and more");
    wait_until("the survivor's file is gone", || mount.stored_sizes() == [15]);
}

fn a_mapping_keeps_the_draft_open(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    for (name, listed) in [("part", 0), ("part", 1)] {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .open(mount.path("db/t").join(name))
            .unwrap();
        file.set_len(4).unwrap();
        let mut map = map_shared(&file);
        map.copy_from_slice(b"earl");
        drop(file);
        let before = mount.ts();
        assert_eq!(mount.list("db/t").len(), listed);
        map.copy_from_slice(b"late");
        drop(map);
        assert_eq!((mount.list("db/t"), mount.ts()), (vec![name.to_owned()], before + 1));
        assert_eq!(mount.sh("cat db/t/part .snapshots/latest/db/t/part"), "latelate");
    }
}

fn a_draft_can_be_linked_renamed_and_removed(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.sh("mkdir db/u; echo taken > db/t/0.json");
    let link = |from: &str, to: &str| fs::hard_link(mount.path(from), mount.path(to));

    // This is how Delta Lake commits.
    let mut draft = File::create_new(mount.path("db/t/1.json#1")).unwrap();
    draft.write_all(b"commit").unwrap();
    assert_errno(link("db/t/1.json#1", "db/t/0.json"), EEXIST);
    link("db/t/1.json#1", "db/t/1.json").unwrap();
    link("db/t/1.json#1", "db/u/elsewhere").unwrap();
    assert_errno(link("db/t/0.json", "db/t/1.json"), EEXIST);
    fs::remove_file(mount.path("db/t/1.json#1")).unwrap();
    drop(draft);
    mount.sh("printf ' edited' >> db/u/elsewhere");
    assert_eq!(
        mount.sh("stat -c %h db/t/1.json; cat db/t/1.json db/u/elsewhere"),
        "1\ncommitcommit edited"
    );

    let nameless = || {
        File::options().write(true).custom_flags(libc::O_TMPFILE).open(mount.path("db/t")).unwrap()
    };
    let (mut named, mut forgotten, mut removed) =
        (nameless(), nameless(), File::create(mount.path("db/t/removed")).unwrap());
    fs::remove_file(mount.path("db/t/removed")).unwrap();
    for file in [&mut named, &mut forgotten, &mut removed] {
        file.write_all(b"tmp").unwrap();
    }
    let (here, by_number) = (
        nix::fcntl::AT_FDCWD,
        format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&named)),
    );
    nix::unistd::linkat(
        here,
        by_number.as_str(),
        here,
        &mount.path("db/t/named"),
        nix::fcntl::AtFlags::AT_SYMLINK_FOLLOW,
    )
    .unwrap();
    drop((named, forgotten, removed));
    assert_eq!(
        (mount.list("db/t"), mount.read("db/t/named")),
        (vec!["0.json".to_owned(), "1.json".to_owned(), "named".to_owned()], "tmp".to_owned())
    );
    wait_until("the nameless drafts are gone", || mount.stored_sizes() == [3, 6, 13]);
}

fn a_draft_renamed_over_a_part_replaces_it_when_it_commits(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.write("db/t/part", "old");
    let dying = writer(&mount, "db/t/tmp", &["w", "torn"]);
    mount.sh("mv db/t/tmp db/t/part");
    dying.kill();
    assert_eq!(mount.read("db/t/part"), "old");

    let draft = File::create(mount.path("db/t/tmp")).unwrap();
    fs::rename(mount.path("db/t/tmp"), mount.path("db/t/part")).unwrap();
    draft.write_all_at(b"new", 0).unwrap();
    assert_eq!(
        (mount.sh("printf er >> db/t/part; cat db/t/part"), mount.read("db/t/part")),
        ("old".to_owned(), "newer".to_owned())
    );
    drop(draft);
    assert_eq!(mount.sh("ls db/t; cat db/t/part"), "part\nnewer");
}

fn a_child_that_execs_does_not_end_or_block_a_draft(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let mut draft = File::create(mount.path("db/t/part")).unwrap();
    for _ in 0..50 {
        // The child closes its copy of the descriptor inside `exec`.
        assert!(std::process::Command::new("true").status().unwrap().success());
        draft.write_all(b"x").unwrap();
    }
    assert_eq!(mount.list("db/t"), NOTHING);
    drop(draft);
    assert_eq!(mount.read("db/t/part"), "x".repeat(50));
}
