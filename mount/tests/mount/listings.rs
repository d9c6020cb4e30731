//! A listing has all the names of one commit, which is no older than `opendir`, or else than its first read.

use std::fs::File;

use nix::dir::Dir;
use nix::fcntl::OFlag;
use nix::sys::stat::Mode as Permissions;

use crate::support::{Mode, Mount};

in_both_modes!(
    a_directory_that_was_opened_earlier_lists_the_newest_names,
    tables_that_are_detached_and_attached_do_not_mix_two_commits,
    a_directory_that_is_reclaimed_meanwhile_gives_an_error,
);

fn open(mount: &Mount, path: &str) -> Dir {
    Dir::open(&mount.path(path), OFlag::O_RDONLY | OFlag::O_CLOEXEC, Permissions::empty()).unwrap()
}

/// Reads to the end. `meanwhile` runs after the first `getdents`.
fn read(directory: &mut Dir, meanwhile: impl FnOnce()) -> nix::Result<Vec<String>> {
    let mut entries = directory.iter();
    let first = entries.next();
    meanwhile();
    let name = |it: nix::dir::Entry| it.file_name().to_str().unwrap().to_owned();
    let names: nix::Result<Vec<_>> =
        first.into_iter().chain(entries).map(|it| it.map(name)).collect();
    Ok(names?.into_iter().filter(|it| !it.starts_with('.')).collect())
}

fn a_directory_that_was_opened_earlier_lists_the_newest_names(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.write("db/t/old", "rows");
    let transaction = mount.begin("load");
    for table in [format!("{transaction}/db/t"), "db/t".to_owned()] {
        let mut directory = open(&mount, &table);
        mount.write(format!("{table}/new"), "rows");
        std::fs::remove_file(mount.path(&table).join("old")).unwrap();
        assert_eq!(read(&mut directory, || ()).unwrap(), ["new"], "{table}");
    }

    let mut directory = open(&mount, "db/t");
    let _draft = File::create(mount.path("db/t/unclosed")).unwrap();
    assert_eq!(read(&mut directory, || ()).unwrap(), ["new"]);
}

/// Long names keep the kernel from fetching the whole listing at once.
fn long_name(number: u32) -> String {
    format!("{number:03}{}", "x".repeat(190))
}

fn tables_that_are_detached_and_attached_do_not_mix_two_commits(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    let paths = Vec::from_iter((0..640).map(|number| format!("db/{}", long_name(number))));
    for path in &paths {
        std::fs::create_dir_all(mount.path(path)).unwrap();
    }
    mount.run(&["detach", &paths[639]]);
    let listed = read(&mut open(&mount, "db"), || {
        mount.run(&["detach", &paths[0]]);
        mount.run(&["attach", &paths[639]]);
    });
    assert_eq!(listed.unwrap(), Vec::from_iter((0..639).map(long_name)));
}

fn a_directory_that_is_reclaimed_meanwhile_gives_an_error(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.sh("mkdir db/t/{a,z}; cd db/t/a; seq 2000 | xargs touch");
    for number in 0..600 {
        mount.write(format!("db/t/z/{}", long_name(number)), "");
    }
    // Like a working directory, this does not keep the table.
    let flags = OFlag::O_PATH | OFlag::O_CLOEXEC;
    let place = nix::fcntl::open(&mount.path("db/t/z"), flags, Permissions::empty()).unwrap();
    mount.run(&["drop", "db/t"]);
    let reclaimed = || mount.let_the_reclaimer_run();
    let opened = Dir::openat(&place, ".", OFlag::O_RDONLY | OFlag::O_CLOEXEC, Permissions::empty());
    match opened.and_then(|mut directory| read(&mut directory, reclaimed)) {
        Ok(names) => assert_eq!(names.len(), 600),
        Err(errno) => assert_eq!(errno, nix::errno::Errno::ESTALE),
    }
}
