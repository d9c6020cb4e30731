//! Writers that run out of space, and what they leave behind.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::process::Command;

use nix::fcntl::{FallocateFlags, fallocate};

use crate::full_disk::{fill, filler};
use crate::support::{
    Background, Backing, Mode, Mount, NOTHING, assert_errno, helper, open_to_append, wait_until,
};

in_both_modes!(
    a_write_that_failed_counts_even_if_there_is_room_by_the_close,
    a_file_that_was_whole_before_the_disk_filled_is_published,
    every_way_of_running_out_counts,
    a_sync_after_the_failure_does_not_publish_the_fragment,
    starting_a_program_on_a_full_disk_holds_nothing_up,
    a_runaway_writers_bytes_give_way,
    no_more_gives_way_than_helps,
    a_killed_writers_bytes_stay_until_their_table_is_purged,
    removing_an_unfinished_append_frees_what_it_added,
);

const CHUNK: &[u8] = &[b'n'; 1 << 20];

fn close(file: File) -> io::Result<()> {
    Ok(nix::unistd::close(OwnedFd::from(file))?)
}

/// Returns how many bytes went in.
fn write_until_full(mut file: &File) -> u64 {
    loop {
        if let Err(error) = file.write(CHUNK) {
            assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
            return file.metadata().unwrap().len();
        }
    }
}

fn take_space(mount: &Mount, mib: i64) -> File {
    let file = filler(mount);
    fallocate(&file, FallocateFlags::empty(), 0, mib << 20).unwrap();
    file
}

fn with_a_good_part(mib: u32, backing: Backing, mode: Mode) -> Option<Mount> {
    let mount = Mount::on_disk_of(mib, backing, mode, &["--retain", "1h"])?;
    mount.sh("mkdir -p db/t; echo good > db/t/part");
    Some(mount)
}

/// Each disk has room for passthrough when the part is opened.
fn a_write_that_failed_counts_even_if_there_is_room_by_the_close(mode: Mode) {
    for backing in [Backing::Tmpfs, Backing::Ext4, Backing::Xfs] {
        let Some(mount) = with_a_good_part(1400, backing, mode) else { return };
        let part = File::create(mount.path("db/t/part")).unwrap();
        let is_served = mount.requests("write", || part.write_all_at(b"n", 0).unwrap()) > 0;
        assert_eq!(is_served, mode == Mode::Served);
        let other = take_space(&mount, 1100);
        write_until_full(&part);
        other.set_len(0).unwrap();
        assert_errno(close(part), libc::ENOSPC);
        assert_eq!(mount.read("db/t/part"), "good\n", "{backing:?}");
        mount.sh("rm .unfinished/*");
        wait_until("it is reclaimed", || mount.stored_sizes() == [5]);

        // One that tries again, and finishes, has dealt with it.
        let mut part = File::create(mount.path("db/t/part")).unwrap();
        let other = take_space(&mount, 1100);
        let len = write_until_full(&part);
        other.set_len(0).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(200));
        part.write_all(CHUNK).unwrap();
        close(part).unwrap();
        assert_eq!(mount.stat("db/t/part").len(), len + CHUNK.len() as u64);
    }
}

fn a_file_that_was_whole_before_the_disk_filled_is_published(mode: Mode) {
    let Some(mount) = with_a_good_part(1400, Backing::Ext4, mode) else { return };
    let mut part = File::create(mount.path("db/t/part")).unwrap();
    part.write_all(b"whole").unwrap();
    std::thread::sleep(std::time::Duration::from_millis(200));
    fill(&mut take_space(&mount, 1200));
    close(part).unwrap();
    assert_eq!(mount.read("db/t/part"), "whole");
}

fn every_way_of_running_out_counts(mode: Mode) {
    let Some(mount) = with_a_good_part(64, Backing::Tmpfs, mode) else { return };
    mount.sh("head -c 8M /dev/urandom > db/t/source");
    let source = File::open(mount.path("db/t/source")).unwrap();
    let ways: [&dyn Fn(&File); 4] = [
        &|part| _ = write_until_full(part),
        &|part| assert!(fallocate(part, FallocateFlags::empty(), 0, 40 << 20).is_err()),
        &|part| {
            while nix::fcntl::copy_file_range(&source, Some(&mut 1), part, None, 1 << 22).is_ok() {}
        },
        // A writer that gives up can still write a header, as its last act.
        &|part| {
            write_until_full(part);
            part.write_all_at(b"header", 0).unwrap();
        },
    ];
    for (n, run_out) in ways.into_iter().enumerate() {
        let part = File::create(mount.path("db/t/part")).unwrap();
        let other = take_space(&mount, 30);
        run_out(&part);
        other.set_len(0).unwrap();
        assert_errno(close(part), libc::ENOSPC);
        assert_eq!(mount.read("db/t/part"), "good\n", "way {n}");
        mount.sh("rm .unfinished/*");
        wait_until("it is reclaimed", || mount.stored_sizes() == [5, 8 << 20]);
    }
    // One that is refused more than it needs goes on without.
    let mut part = File::create(mount.path("db/t/part")).unwrap();
    assert!(fallocate(&part, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, 1 << 30).is_err());
    part.write_all(b"whole").unwrap();
    close(part).unwrap();
    assert_eq!(mount.read("db/t/part"), "whole");
}

fn a_sync_after_the_failure_does_not_publish_the_fragment(mode: Mode) {
    let Some(mount) = with_a_good_part(1100, Backing::Tmpfs, mode) else { return };
    let transaction = mount.begin("load");
    for table in ["db/t".to_owned(), format!("{transaction}/db/t")] {
        let part = File::create(mount.path(&table).join("part")).unwrap();
        let other = take_space(&mount, 1000);
        write_until_full(&part);
        other.set_len(0).unwrap();
        assert_errno(part.sync_all(), libc::ENOSPC);
        assert_errno(close(part), libc::ENOSPC);
        assert_eq!(mount.read(format!("{table}/part")), "good\n");
        mount.sh("rm -f .unfinished/*");
        wait_until("it is reclaimed", || mount.stored_sizes() == [5]);
    }
    assert_errno(mount.commit(&transaction), libc::EIO);
}

fn starting_a_program_on_a_full_disk_holds_nothing_up(mode: Mode) {
    let Some(mount) = with_a_good_part(64, Backing::Tmpfs, mode) else { return };
    let part = File::options().read(true).write(true).open(mount.path("db/t/part")).unwrap();
    write_until_full(&part);
    // Each child closes its copy inside `exec`, and is told of the failure.
    for _ in 0..20 {
        assert!(Command::new("true").status().unwrap().success());
    }
    assert_eq!(mount.sh("cat db/t/part"), "good\n");
}

fn a_runaway_writers_bytes_give_way(mode: Mode) {
    let Some(mount) = with_a_good_part(1100, Backing::Tmpfs, mode) else { return };
    for (redirect, next) in
        [(">", "echo rows > db/t/next"), (">>", "mkdir db/u"), (">", "echo rows >> db/t/next")]
    {
        mount.sh(&format!("! cat /dev/zero 2> /dev/null {redirect} db/t/part"));
        if redirect == ">>" {
            mount.remount(true);
        }
        let said = mount.run(&["status", "."]);
        assert!(said.contains("largest holder is .unfinished, with 1.0 GiB: `rm "), "{said}");
        assert_eq!(mount.list(".unfinished").len(), 1);
        mount.sh(next);
        assert_eq!(mount.list(".unfinished"), NOTHING);
        assert!(mount.stored_sizes().iter().sum::<u64>() < 100);
        let last = mount.report("errors").pop().unwrap();
        assert!(last["reason"].as_str().unwrap().contains("was deleted"), "{last}");
    }
    assert_eq!(mount.sh("cat db/t/part db/t/next"), "good\nrows\nrows\n");

    // They also give way to a writer that has begun already.
    let mut late = File::create(mount.path("db/t/late")).unwrap();
    let other = take_space(&mount, 100);
    mount.sh("! cat /dev/zero 2> /dev/null > db/t/part");
    drop(other);
    mount.beside("rm disk/filler");
    // Under passthrough it cannot be made to wait for that.
    wait_until("there is room", || {
        mode == Mode::Served || mount.status()["free_bytes"].as_u64() > Some(500 << 20)
    });
    (0..200).for_each(|_| late.write_all(CHUNK).unwrap());
    close(late).unwrap();
    mount.check();
}

fn no_more_gives_way_than_helps(mode: Mode) {
    let Some(mount) = with_a_good_part(128, Backing::Tmpfs, mode) else { return };
    let mut log = open_to_append(&mount.path("db/t/part"));
    log.write_all(b"precious\n").unwrap();
    let [medium, large] =
        ["medium", "large"].map(|it| File::create(mount.path("db/t").join(it)).unwrap());
    (0..20).for_each(|_| (&medium).write_all(CHUNK).unwrap());
    for file in [&large, &medium, &log] {
        write_until_full(file);
    }
    drop((log, medium, large));
    let left = || crate::support::pick(&mount.json(&["ls", ".unfinished"]), &["path"]).to_string();
    mount.write("db/t/next", "rows");
    assert_eq!(left(), r#"[["db/t/part"],["db/t/medium"]]"#);
    fill(&mut filler(&mount));
    mount.write("db/t/next", "rows");
    fill(&mut filler(&mount));
    assert_errno(File::create(mount.path("db/t/next")), libc::ENOSPC);
    assert_eq!(left(), r#"[["db/t/part"]]"#);
}

fn a_killed_writers_bytes_stay_until_their_table_is_purged(mode: Mode) {
    let Some(mount) = with_a_good_part(64, Backing::Tmpfs, mode) else { return };
    mount.sh("mkdir db/u; atomicfs clone db/t db/copy");
    let writer = |path: &str, how: &str| {
        Background::start(helper("writer.py").arg(mount.path(path)).args([how, "half"]))
    };
    writer("db/t/new", "w").kill();
    // These two have their bytes in the store directory of the first table.
    writer("db/copy/part", "a").kill();
    let moved = writer("db/t/moved", "w");
    mount.sh("mv db/t/moved db/u; mv db/t db/renamed");
    moved.kill();
    fill(&mut filler(&mount));
    assert_errno(File::create(mount.path("db/u/more")), libc::ENOSPC);
    assert_eq!(mount.list(".unfinished").len(), 3);
    assert!(mount.run(&["status", "."]).contains("largest holder is what is outside the data"));
    mount.beside("rm disk/filler");
    mount.run(&["drop", "db/renamed", "--sync"]);
    assert_eq!(mount.unfinished(), [["db/copy/part", "good\nhalf"], ["db/u/moved", "half"]]);
    mount.run(&["drop", "db", "--sync"]);
    assert_eq!((mount.list(".unfinished").len(), mount.stored_sizes().len()), (0, 0));
    mount.check();
}

fn removing_an_unfinished_append_frees_what_it_added(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.sh("printf old | tee db/t/copied db/t/open > db/t/removed");
    for (name, text) in [("copied", "1"), ("open", "22"), ("removed", "333")] {
        Background::start(helper("writer.py").arg(mount.path("db/t").join(name)).args(["a", text]))
            .kill();
    }
    let name = mount.list(".unfinished").into_iter().find(|it| it.ends_with("open")).unwrap();
    let reader = File::open(mount.path(".unfinished").join(name)).unwrap();
    mount.sh("ln .unfinished/*.copied db/t/copy; rm .unfinished/*");
    mount.let_the_reclaimer_run();
    assert_eq!(mount.stored_sizes(), [3, 4, 5]);
    assert_eq!(crate::support::contents(&reader), "old22");
    drop(reader);
    wait_until("the reader's bytes are gone", || mount.stored_sizes() == [3, 3, 4]);
    open_to_append(&mount.path("db/t/removed")).write_all(b"est").unwrap();
    assert_eq!(mount.sh("cd db/t; cat copied copy open removed"), "oldold1oldoldest");
    assert_eq!(mount.stored_sizes(), [3, 4, 6]);
    mount.run(&["scrub", "."]);
    mount.check();
}
