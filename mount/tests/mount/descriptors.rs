//! A descriptor behaves as on the backing filesystem, whatever is done to it, and its close is seen.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use nix::fcntl::{FcntlArg, OFlag, copy_file_range, fcntl};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};

use crate::support::{
    Background, Backing, Mode, Mount, contents, map_shared, on_one_core, open_to_append,
    open_to_edit, shell,
};

on_every_backing!(
    flags_that_change_after_open_take_effect,
    a_store_into_a_copy_is_kept,
    a_reader_that_outlives_the_daemon_keeps_its_version,
    a_watcher_of_closes_finds_the_new_bytes,
    a_watcher_finds_what_was_stored_into_a_mapping,
    only_what_passthrough_gets_right_is_left_to_it,
    pages_that_were_read_beside_a_direct_write_are_read_again,
);

/// What comes of opening with some flags, and changing them between two writes and two reads.
fn after_changing_flags(path: &Path, (before, after): (OFlag, OFlag)) -> io::Result<Vec<u8>> {
    let open = |write: bool| {
        File::options()
            .read(!write)
            .write(write)
            .create(write)
            .custom_flags(before.bits())
            .open(path)
    };
    let mut block = memmap2::MmapMut::map_anon(32 << 10)?;
    block.fill(b'x');
    let mut writer = open(true)?;
    writer.write_all(&block)?;
    fcntl(&writer, FcntlArg::F_SETFL(after))?;
    writer.write_all_at(b"tail", 1)?;
    drop(writer);
    let (mut reader, mut bytes) = (open(false)?, vec![0; 3]);
    fcntl(&reader, FcntlArg::F_SETFL(after))?;
    reader.read_exact(&mut bytes)?;
    reader.read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn flags_that_change_after_open_take_effect(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let (none, append) = (OFlag::empty(), OFlag::O_APPEND);
    for (n, flags) in
        [(OFlag::O_DIRECT, none), (append, none), (none, append)].into_iter().enumerate()
    {
        let expected = after_changing_flags(&mount.directory.path().join(n.to_string()), flags);
        let alone = after_changing_flags(&mount.path(format!("db/t/{n}")), flags);
        let shared = mount.path(format!("db/t/shared{n}"));
        let _first = File::create(&shared).unwrap();
        let expected = expected.unwrap();
        assert!(alone.unwrap() == expected, "{flags:?}");
        assert!(after_changing_flags(&shared, flags).unwrap() == expected, "{flags:?}, second");
    }
    mount.sh("head -c 300001 /dev/urandom > ../source
        dd if=../source of=db/t/copy bs=64k oflag=direct status=none
        dd if=db/t/copy bs=64k iflag=direct status=none | cmp - ../source");
}

fn a_store_into_a_copy_is_kept(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.write("db/t/source", "a".repeat(100_000));
    for (name, is_mapped_first) in [("before", true), ("after", false)] {
        let path = mount.path("db/t").join(name);
        let copy = File::create(&path).unwrap();
        let early = is_mapped_first.then(|| open_to_edit(&path));
        let source = File::open(mount.path("db/t/source")).unwrap();
        assert_eq!(copy_file_range(&source, None, &copy, None, 100_000), Ok(100_000));
        let mut map = map_shared(&early.unwrap_or_else(|| open_to_edit(&path)));
        drop(copy);
        // On tmpfs, a store into a page that has been read does not change the file's time.
        map[0] = std::hint::black_box(map[0]) + 1;
        assert!(!mount.list("db/t").contains(&name.to_owned()));
        drop(map);
        assert_eq!(mount.sh(&format!("head -c 2 db/t/{name}; head -c 2 db/t/source")), "baaa");
    }
    mount.run(&["scrub", "."]);
}

fn a_reader_that_outlives_the_daemon_keeps_its_version(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    for name in ["read", "unread"] {
        mount.write(format!("db/t/{name}"), "a".repeat(100_000));
    }
    let reader = File::open(mount.path("db/t/read")).unwrap();
    mount.remount(false);
    for name in ["read", "unread"] {
        open_to_append(&mount.path("db/t").join(name)).write_all(b"more").unwrap();
    }
    assert_eq!(reader.read_at(&mut [0; 4], 100_000).unwrap_or(0), 0);
    assert_eq!(mount.sh("tail -qc 5 db/t/read db/t/unread"), "amoreamore");
    assert_eq!(mount.stored_sizes().last(), Some(&100_004));
}

fn a_watcher_of_closes_finds_the_new_bytes(mode: Mode) {
    // The wake-up then takes the core from the closer, before that has sent its RELEASE.
    let _core = on_one_core();
    let mount = Mount::with_table(mode, &[]);
    mount.sh("echo > db/t/f; mkfifo ../seen");
    let watch = Inotify::init(InitFlags::IN_CLOEXEC).unwrap();
    watch.add_watch(&mount.path("db/t"), AddWatchFlags::IN_CLOSE_WRITE).unwrap();
    let script = "exec 3< ../seen; echo ready; for n in $(seq 40); do
        echo $n > db/t/f; read -r <&3; /bin/echo $n > db/t/f; read -r <&3; echo $n > db/t/$n; read -r <&3; done";
    let mut seen = open_to_edit(&mount.directory.path().join("seen"));
    let writer = Background::start(shell(script).current_dir(&mount.mnt));
    for n in 1..=40 {
        for way in ["close", "exit", "new"] {
            assert_eq!(watch.read_events().unwrap().len(), 1);
            if way == "new" {
                assert_eq!(mount.list("db/t").len(), n + 1);
            } else {
                assert_eq!(mount.read("db/t/f"), format!("{n}\n"), "{way}");
            }
            seen.write_all(b"\n").unwrap();
        }
    }
    writer.finish();
}

fn a_watcher_finds_what_was_stored_into_a_mapping(mode: Mode) {
    let _core = on_one_core();
    let mount = Mount::with_table(mode, &[]);
    mount.sh("echo > db/t/f; mkfifo ../seen");
    let watch = Inotify::init(InitFlags::IN_CLOEXEC).unwrap();
    watch.add_watch(&mount.path("db/t"), AddWatchFlags::IN_CLOSE_WRITE).unwrap();
    let fifo = mount.directory.path().join("seen");
    let mut seen = open_to_edit(&fifo);
    let round = |n| {
        format!(
            "0 open f RDWR TRUNC; 0 write f ..; 0 map f; 0 close f; 0 statfs; 0 store f 0 {n}; \
             0 at_once unmap,f await_line,{};",
            fifo.display()
        )
    };
    let story = String::from_iter((10..40).map(round)) + "0 exit";
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| mount.play("db/t", &story));
        let found = Vec::from_iter((10..40).map(|_| {
            watch.read_events().unwrap();
            let bytes = mount.read("db/t/f");
            seen.write_all(b"\n").unwrap();
            bytes
        }));
        assert_eq!(writer.join().unwrap(), "");
        assert_eq!(found, Vec::from_iter((10..40).map(|n| n.to_string())));
    });
}

fn only_what_passthrough_gets_right_is_left_to_it(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let is_served =
        |operation, script: &str| mount.requests(operation, || _ = mount.sh(script)) > 0;
    let fails_probe = matches!(Backing::chosen(), Some(Backing::Overlay | Backing::Bindfs));
    let serves_all = mode == Mode::Served || fails_probe;
    let write = "head -c 100000 /dev/zero";
    assert_eq!(is_served("write", &format!("{write} > db/t/new")), serves_all);
    assert_eq!(is_served("write", &format!("{write} > db/t/new")), serves_all);
    assert_eq!(is_served("read", "cat db/t/new"), mode == Mode::Served);
    assert!(is_served("write", &format!("{write} 1<> db/t/both")));
}

fn pages_that_were_read_beside_a_direct_write_are_read_again(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let path = mount.path("db/t/log");
    fs::write(&path, "a".repeat(100_000)).unwrap();
    let mut writer = open_to_append(&path);
    writer.write_all(b"more").unwrap();
    let expected = contents(&File::open(&path).unwrap());
    drop(writer);
    let read = || assert!(mount.read("db/t/log") == expected);
    assert!(mode == Mode::Passthrough || mount.requests("read", read) > 0);
    assert_eq!(mount.requests("read", read), 0);
}
