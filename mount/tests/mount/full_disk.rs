//! A disk that is filled to its last block, and freed again, under a running daemon.

use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::Value;

use crate::support::load::{self, Client, Promise};
use crate::support::{
    Background, Backing, Mode, Mount, assert_errno, count, helper, names, shell, wait_until,
};

in_both_modes!(
    a_part_that_fills_the_disk_is_not_published,
    dropping_and_purging_work_while_another_program_takes_every_block,
    a_purge_ends_while_there_is_no_room_for_the_metadata,
    an_unmount_mends_the_metadata_that_had_no_room,
    a_full_disk_mounts_and_a_transaction_waits_for_room,
    filling_and_freeing_under_load_loses_nothing,
    status_says_what_holds_the_space,
);

/// Takes every block that is left, with a file beside the data directory.
pub fn fill(file: &mut File) {
    for size in [1 << 20, 4096, 1] {
        let bytes = vec![1; size];
        while file.write_all(&bytes).is_ok() {}
    }
}

pub fn filler(mount: &Mount) -> File {
    File::options().create(true).append(true).open(mount.disk().join("filler")).unwrap()
}

fn wait_for_room(mount: &Mount) {
    wait_until("there is room", || mount.status()["disk_full"] == false);
}

fn a_part_that_fills_the_disk_is_not_published(mode: Mode) {
    for backing in [Backing::Ext4, Backing::Xfs] {
        let Some(mount) = Mount::on_disk_of(320, backing, mode, &["--retain", "1h"]) else {
            return;
        };
        mount.sh("mkdir -p db/t; echo good > db/t/part; head -c 30M /dev/urandom > db/t/big; rm db/t/big");
        let said = mount.sh("! head -c 400M /dev/zero 2>&1 > db/t/part");
        assert!(said.contains("No space left on device"), "{said}");
        assert_eq!(mount.read("db/t/part"), "good\n");
        assert!(mount.read(".system/errors.jsonl").contains("may be cut short"));
        // What it left would give way, unless it is rescued.
        mount.sh("mv .unfinished/* db/t/kept");
        assert_errno(File::create(mount.path("db/t/other")), libc::ENOSPC);
        assert_errno(File::create(mount.path("db/t/part")), libc::ENOSPC);
        assert_eq!(mount.sh("cat db/t/part; ls db/t"), "good\nkept\npart\n");
        assert_eq!(mount.sh("df --output=avail . | xargs"), "Avail 0\n");
        assert!(mount.run(&["status", "."]).contains("The disk is full."));

        mount.run(&["expire", ".", "--before", "latest"]);
        wait_for_room(&mount);
        mount.write("db/t/other", "rows");
        mount.sh("rm db/t/kept; atomicfs expire . --before latest");
        wait_until("it is reclaimed", || mount.stored_sizes() == [4, 5]);
        wait_until("df shows the disk", || {
            mount.sh(&format!(
                "df --output=size,used,avail . '{}' | uniq | wc -l",
                mount.data.display()
            )) == "2\n"
        });
        mount.check();
    }
}

fn dropping_and_purging_work_while_another_program_takes_every_block(mode: Mode) {
    for backing in [Backing::Ext4, Backing::Xfs] {
        let Some(mount) = Mount::on_disk_of(320, backing, mode, &["--retain", "1h"]) else {
            return;
        };
        mount.sh("mkdir -p db/keep db/many; echo rows > db/keep/part; mkdir .snapshots/pin");
        (0..2000).for_each(|n| mount.write(format!("db/many/{n}"), "rows"));
        (0..20).for_each(|n| fs::create_dir(mount.path(format!("db/t{n}"))).unwrap());
        // A new log has no blocks of its own to write over.
        mount.remount(true);
        let (mut file, stop) = (filler(&mount), AtomicBool::new(false));
        fill(&mut file);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !stop.load(Ordering::Relaxed) {
                    fill(&mut file);
                    std::thread::sleep(std::time::Duration::from_millis(1));
                }
            });
            let output = mount.shell(
                "! mkdir db/new 2> /dev/null; cat db/keep/part; ls db/many | wc -l; wc -l < .system/parts.jsonl
                rmdir .snapshots/pin; rm db/many/1; rmdir db/t1?; mv db/t0 db/renamed; sync db
                timeout 100 atomicfs drop db/many --sync; ls db | wc -l",
            ).output();
            stop.store(true, Ordering::Relaxed);
            assert_eq!(crate::support::success(&output.unwrap()), "rows\n2000\n2001\n11\n");
        });
        assert_eq!(mount.stored_sizes(), [5]);
        file.set_len(0).unwrap();
        wait_for_room(&mount);
        mount.sh("mkdir db/new; echo more > db/new/part");
        mount.check();
    }
}

fn an_unmount_mends_the_metadata_that_had_no_room(mode: Mode) {
    let Some(mount) = Mount::on_disk_of(320, Backing::Ext4, mode, &["--retain", "1h"]) else {
        return;
    };
    mount.sh("mkdir -p db/t");
    let dropped = mount.data.join("metadata_dropped");
    mount.beside(&format!("mount -t tmpfs -o nr_inodes=1 none {dropped:?}"));
    mount.sh("rmdir db/t; atomicfs sync .");
    assert!(names(&dropped).is_empty());
    mount.beside(&format!("umount --lazy {dropped:?}"));
    mount.check();
}

fn a_purge_ends_while_there_is_no_room_for_the_metadata(mode: Mode) {
    let Some(mount) = Mount::on_disk_of(320, Backing::Ext4, mode, &["--retain", "1h"]) else {
        return;
    };
    mount.sh("mkdir -p db/kept db/purged; echo rows > db/purged/part");
    let (store, dropped) = (mount.store("db/purged"), mount.data.join("metadata_dropped"));
    mount.beside(&format!("mount -t tmpfs -o nr_inodes=1 none {dropped:?}"));
    mount.sh("rmdir db/kept; timeout 20 atomicfs drop db/purged --sync");
    assert!(!store.exists() && names(&dropped).is_empty());
    mount.beside(&format!("umount --lazy {dropped:?}"));
    wait_until("the metadata is mended", || names(&dropped).len() == 1);
    mount.check();
}

fn a_full_disk_mounts_and_a_transaction_waits_for_room(mode: Mode) {
    for (backing, cleanly) in [(Backing::Ext4, false), (Backing::Xfs, true)] {
        let Some(mount) = Mount::on_disk_of(320, backing, mode, &[]) else { return };
        mount.sh("mkdir -p db/t; echo rows > db/t/part");
        if cleanly {
            mount.umount();
        } else {
            mount.signal(nix::sys::signal::Signal::SIGKILL);
        }
        let mut file = filler(&mount);
        fill(&mut file);
        mount.mount();
        assert_eq!(
            (mount.read("db/t/part"), &mount.status()["disk_full"]),
            ("rows\n".to_owned(), &Value::Bool(true))
        );
        file.set_len(0).unwrap();
        wait_for_room(&mount);

        let root = mount.begin("load");
        (0..600).for_each(|n| mount.write(format!("{root}/db/t/{n}"), "rows"));
        fill(&mut file);
        // Changes that take no blob use up their half of the reserve, and then are refused.
        let value = vec![7; 60_000];
        let refusal = (0..2000)
            .find_map(|_| xattr::set(mount.path("db/t/part"), "user.filler", &value).err());
        assert_eq!(refusal.unwrap().raw_os_error(), Some(libc::ENOSPC));
        fill(&mut file);
        assert_errno(mount.commit(&root), libc::ENOSPC);
        assert_eq!(mount.list("db/t").len(), 1);
        file.set_len(0).unwrap();
        wait_for_room(&mount);
        mount.commit(&root).unwrap();
        assert_eq!(mount.list("db/t").len(), 601);
        mount.check();
    }
}

fn filling_and_freeing_under_load_loses_nothing(mode: Mode) {
    for backing in [Backing::Ext4, Backing::Xfs] {
        let Some(mount) = Mount::on_disk_of(320, backing, mode, &["--retain", "0s"]) else {
            return;
        };
        let (mut clients, mut file, pid) =
            (Client::several(&mount.mnt, 4, Promise::Seen), filler(&mount), mount.pid());
        for round in 0..count(2, 20) {
            load::run(&mut clients, 300, || fill(&mut file));
            load::check(&mut clients)
                .unwrap_or_else(|problem| panic!("{backing:?}, round {round}: {problem}"));
            mount.sh("find .txn -mindepth 1 -maxdepth 1 -exec rmdir {} +");
            file.set_len(0).unwrap();
            wait_for_room(&mount);
        }
        assert_eq!(mount.status()["pid"], pid);
        mount.check();
    }
}

fn status_says_what_holds_the_space(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "1h"]);
    let make =
        |path: &str, mib: u32| drop(mount.sh(&format!("head -c {mib}M /dev/urandom > {path}")));
    make("db/t/read", 1);
    let reader = Background::start(&mut shell(&format!(
        "exec 3< {:?}; echo ready; cat",
        mount.path("db/t/read")
    )));
    mount.sh("rm db/t/read; atomicfs expire . --before latest; mkdir db/u");
    wait_until("the version is out of history", || mount.status()["unused_files"] == 1);
    make("db/t/live", 2);
    make("db/t/in_both", 3);
    make("db/t/in_old", 4);
    mount.sh("mkdir .snapshots/old; rm db/t/in_old; mkdir .snapshots/new; rm db/t/in_both; cp db/t/live db/u/shared");
    make("db/t/past", 5);
    make("db/u/dropped", 6);
    mount.sh("rm db/t/past; rmdir db/u; mkdir .txn/load");
    make(".txn/load/db/t/staged", 7);
    let writer = |name: &str| {
        Background::start(helper("writer.py").arg(mount.path(name)).args(["w", "rows"]))
    };
    writer("db/t/killed").kill();
    let draft = writer("db/t/draft");

    let space = mount.status()["space"].as_array().unwrap().clone();
    let held = |holder: &str, field: &str, value: Value| {
        let row = space.iter().find(|row| row["holder"] == holder && row[field] == value);
        row.unwrap_or_else(|| panic!("no {holder} in {space:?}"))["bytes"].as_u64().unwrap()
    };
    let mib = [
        held("handle", "pid", reader.pid().into()),
        held("live", "name", Value::Null),
        held("snapshot", "name", "new".into()),
        held("snapshot", "name", "old".into()),
        held("history", "name", Value::Null),
        held("dropped", "name", mount.list(".dropped")[0].clone().into()),
        held("transaction", "name", "load".into()),
    ];
    assert_eq!(mib.map(|bytes| bytes >> 20), [1, 2, 3, 4, 5, 6, 7]);
    assert!(
        held("handle", "pid", draft.pid().into())
            * held("unfinished", "name", Value::Null)
            * held("reserve", "name", Value::Null)
            > 0
    );
    let text = mount.run(&["status", "."]);
    assert!(
        text.lines()
            .any(|line| line.split_whitespace().take(4).eq(["snapshot", "4.0", "MiB", "old"])),
        "{text}"
    );
}
