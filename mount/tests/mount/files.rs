//! What POSIX has inside a table, with the tools that use it.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::unistd::{Whence, lseek};

use crate::support::{Backing, Mode, Mount, assert_errno, contents, open_to_edit, wait_until};

on_every_backing!(
    a_tree_survives_cp_tar_and_rsync,
    editors_that_replace_or_overwrite_work,
    sqlite_keeps_a_database,
    holes_stay_holes,
    a_link_across_tables_is_an_independent_file,
    a_whole_copy_shares_the_bytes,
    a_copy_that_is_written_afterwards_keeps_both,
    a_listing_shows_one_commit,
    an_old_listing_does_not_bring_names_back,
    explicit_times_and_attributes_reach_the_version,
    a_removed_file_stays_usable_while_open,
    a_damaged_store_gives_errors_and_not_zeros,
);

fn a_tree_survives_cp_tar_and_rsync(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let script = r#"
        mkdir -p ../src/{a/b,empty}; cd ../src
        seq 100000 > a/big; echo x > a/b/small; : > a/none; ln a/big hard; ln -s a/big soft; mkfifo fifo
        chmod 4750 a/big; chmod 2700 empty; setfattr -n user.k -v v a/b/small a
        touch -h -d '1969-07-20 20:17:40.5Z' a/b/small soft; cd ../mnt
        describe() { (cd "$1"; find . -mindepth 1 -printf '%p %y %m %n %T@ %l\n' | sort; getfattr -dh a a/b/small; cksum a/big hard); }
        cp -a ../src db/t/cp
        mkdir db/t/tar; tar -C ../src --xattrs --format=posix -c . | tar -C db/t/tar --xattrs -xp 2> /dev/null
        rsync -aHX --modify-window=-1 ../src/ db/t/rsync
        for copy in db/t/{cp,tar,rsync} .snapshots/latest/db/t/cp; do diff <(describe ../src) <(describe $copy); done
        find . -name small | sort"#;
    assert_eq!(
        mount.sh(script),
        "./db/t/cp/a/b/small\n./db/t/rsync/a/b/small\n./db/t/tar/a/b/small\n"
    );
}

fn editors_that_replace_or_overwrite_work(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let script = "cd db/t; seq 200000 > f; cp f ../../../plain
        for f in f ../../../plain; do
            sed -i s/7/seven/ $f
            printf PATCH | dd of=$f bs=1 seek=70000 conv=notrunc status=none
            truncate -s 900000 $f; gzip $f; gzip -d $f.gz
        done
        cmp f ../../../plain; seq 5 150000 > ../../../plain
        rsync --inplace --no-whole-file ../../../plain f; cmp f ../../../plain; ls";
    assert_eq!(mount.sh(script), "f\n");
}

fn sqlite_keeps_a_database(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let script = "cd db/t; for journal in delete wal; do
            sqlite3 $journal \"pragma journal_mode = $journal; create table n (n)\" > /dev/null
            for writer in 1 2 3; do
                for n in $(seq 10); do sqlite3 -cmd '.timeout 60000' $journal \"insert into n values ($n)\"; done &
            done
            wait; sqlite3 $journal 'pragma integrity_check; select count(*), sum(n) from n'
        done";
    assert_eq!(mount.sh(script), "ok\n30|165\n".repeat(2));
}

fn holes_stay_holes(mode: Mode) {
    const GIB: u64 = 1 << 30;
    let mount = Mount::with_table(mode, &[]);
    if Backing::chosen() == Some(Backing::Bindfs) {
        // It does not say where holes are, so an edit's copy fills them.
        let script = "cd db/t; printf middle | dd of=f bs=1 seek=1M status=none; printf start 1<> f; tr -d '\\0' < f";
        return assert_eq!(mount.sh(script), "startmiddle");
    }
    let path = mount.path("db/t/sparse");
    File::create(&path).unwrap().write_all_at(b"middle", GIB).unwrap();
    open_to_edit(&path).set_len(2 * GIB).unwrap();
    open_to_edit(&path).write_all_at(b"start", 0).unwrap();
    for view in ["db/t/sparse", ".snapshots/latest/db/t/sparse"] {
        let (file, stat) = (File::open(mount.path(view)).unwrap(), mount.stat(view));
        assert!(stat.len() == 2 * GIB && (1..1000).contains(&stat.blocks()), "{stat:?}");
        let hole = lseek(&file, 0, Whence::SeekHole).unwrap();
        assert_eq!(lseek(&file, hole, Whence::SeekData).unwrap().cast_unsigned(), GIB);
    }
    let script = "tar -C .snapshots/latest/db/t -Sc sparse | tar -C .. -x; head -c 5 ../sparse; dd if=../sparse bs=1 skip=1G count=6 status=none
        cd db/t; fallocate -l 1M solid; stat -c ' %s %b' solid; fallocate -p -o 0 -l 1M solid; stat -c '%s %b' solid";
    assert_eq!(mount.sh(script), "startmiddle 1048576 2048\n1048576 0\n");
}

fn a_link_across_tables_is_an_independent_file(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount
        .sh("mkdir db/u; printf rows > db/t/part; ln db/t/part db/t/same; ln db/t/part db/u/other");
    assert_eq!(
        (mount.sh("stat -c %h db/t/part db/u/other"), mount.stored_sizes()),
        ("2\n1\n".to_owned(), vec![4])
    );
    mount.sh("printf ' t' >> db/t/part; printf ' u' >> db/u/other");
    assert_eq!(mount.sh("grep . db/t/same db/u/other"), "db/t/same:rows t\ndb/u/other:rows u\n");
    mount.run(&["drop", "db/t", "--sync"]);
    assert_eq!(mount.read("db/u/other"), "rows u");
}

fn a_whole_copy_shares_the_bytes(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/u; seq 300000 > db/t/part; cp db/t/part db/u/cp; cp .snapshots/latest/db/t/part db/u/restored");
    fs::copy(mount.path("db/t/part"), mount.path("db/u/copy")).unwrap();
    let size = mount.stat("db/t/part").len();
    wait_until("one copy of the bytes is left", || mount.stored_sizes() == [size]);
    mount.sh("for copy in db/u/*; do cmp $copy <(seq 300000); done; echo x > db/t/part; cmp db/u/cp <(seq 300000)");
}

fn a_copy_that_is_written_afterwards_keeps_both(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.write("db/t/part", "0123456789");
    let source = File::open(mount.path("db/t/part")).unwrap();
    for (name, offset, expected) in [("patched", 2, "01ab456789"), ("extended", 10, "0123456789ab")]
    {
        let copy = open_to_edit(&mount.path("db/t").join(name));
        assert_eq!(
            nix::fcntl::copy_file_range(&source, Some(&mut 0), &copy, Some(&mut 0), 1 << 20),
            Ok(10)
        );
        copy.write_all_at(b"ab", offset).unwrap();
        assert_eq!(contents(&copy), expected);
        drop(copy);
        assert_eq!(mount.read(format!(".snapshots/latest/db/t/{name}")), expected);
    }
    assert_eq!(
        mount.sh("cat db/t/part db/t/part > db/t/twice; cat db/t/twice"),
        "0123456789".repeat(2)
    );
}

fn a_listing_shows_one_commit(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    let name = |n: usize| format!("{n:04}");
    for n in 0..3000 {
        mount.write(format!("db/t/{}", name(n)), "");
    }
    let mut listing = fs::read_dir(mount.path("db/t"))
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    mount.write("db/t/0000-after-opendir", "");
    let mut seen: Vec<_> = listing.by_ref().take(10).collect();
    for n in 0..1000 {
        fs::rename(mount.path("db/t").join(name(n)), mount.path(format!("db/t/z{n}"))).unwrap();
        fs::remove_file(mount.path("db/t").join(name(2000 + n))).unwrap();
    }
    mount.let_the_reclaimer_run();
    seen.extend(listing);
    assert_eq!(seen, (0..3000).map(name).collect::<Vec<_>>());
}

fn an_old_listing_does_not_bring_names_back(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("cd db/t; mkdir moved; echo 1 | tee removed > rewritten");
    let listing = fs::read_dir(mount.path("db/t")).unwrap();
    mount.sh("cd db/t; mv moved elsewhere; rm removed; echo longer > rewritten");
    assert_eq!(listing.count(), 3);
    assert_eq!(
        mount.sh("cd db/t; test ! -e moved -a ! -e removed -a -d elsewhere; stat -c %s rewritten"),
        "7\n"
    );
}

fn explicit_times_and_attributes_reach_the_version(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let then = std::time::UNIX_EPOCH + std::time::Duration::new(1_000_000, 123_456_789);
    for (name, write_after) in [("kept", false), ("overtaken", true)] {
        let file = File::create(mount.path("db/t").join(name)).unwrap();
        file.write_all_at(b"1", 0).unwrap();
        file.set_modified(then).unwrap();
        xattr::FileExt::set_xattr(&file, "user.k", b"v").unwrap();
        if write_after {
            file.write_all_at(b"2", 0).unwrap();
        }
        drop(file);
        let path = mount.path(".snapshots/latest/db/t").join(name);
        assert_eq!(path.metadata().unwrap().modified().unwrap() == then, !write_after);
        assert_eq!(xattr::get(&path, "user.k").unwrap().unwrap(), b"v");
    }
    let path = mount.path("db/t/kept");
    xattr::set(&path, "user.large", &vec![1; 65_536]).unwrap();
    assert_errno(xattr::set(&path, "user.larger", &vec![1; 65_536]), libc::E2BIG);
}

fn a_removed_file_stays_usable_while_open(mode: Mode) {
    use std::os::unix::fs::PermissionsExt;
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.sh("cd db/t; printf rows | tee read > edited");
    let (reader, editor) =
        (File::open(mount.path("db/t/read")).unwrap(), open_to_edit(&mount.path("db/t/edited")));
    mount.sh("rm db/t/*");
    mount.let_the_reclaimer_run();
    editor.write_all_at(b"c", 0).unwrap();
    reader.set_permissions(fs::Permissions::from_mode(0o400)).unwrap();
    let stat = reader.metadata().unwrap();
    assert_eq!(
        (stat.nlink(), stat.mode() & 0o777, editor.metadata().unwrap().nlink()),
        (0, 0o400, 0)
    );
    assert_eq!(contents(&reader) + &contents(&editor), "rowscows");
    drop((reader, editor));
    assert!(mount.list("db/t").is_empty() && mount.list(".unfinished").is_empty());
}

fn a_damaged_store_gives_errors_and_not_zeros(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let store = mount.store("db/t");
    mount.sh(&format!(
        "seq 10000 | tee db/t/a > db/t/b; set -- {store:?}/*; rm $1; truncate -s 100 $2"
    ));
    mount.remount(true);
    for name in ["db/t/a", "db/t/b"] {
        assert_errno(fs::read(mount.path(name)), libc::EIO);
    }
}
