//! Stored bytes that rot, an index that is lost, and the commands that find and mend that.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Output;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::{Mode, Mount, assert_errno, failure, pick, rows, shell, success, wait_until};

in_both_modes!(
    a_checksum_is_the_standard_one_however_the_bytes_are_stored,
    scrub_names_a_flipped_byte_a_short_file_and_a_missing_one,
    scrub_finds_nothing_while_parts_come_and_go,
    fsck_changes_nothing_and_repair_deletes_nothing,
    a_lost_or_damaged_index_is_refused_and_rebuilt,
    the_backup_is_renewed_and_outlives_kills,
    a_lost_write_ahead_log_is_refused_and_rebuilt,
    an_index_that_is_behind_a_new_copy_is_refused_and_rebuilt,
    with_no_backup_the_sql_files_give_the_tables,
    what_came_after_the_backup_is_taken_from_the_sql_files,
    a_rebuild_does_not_bless_rot,
    a_rebuild_keeps_a_synced_append,
);

/// CRC-64/NVME, a bit at a time.
fn crc(bytes: &[u8]) -> String {
    let shift = |crc: u64, _| (crc >> 1) ^ ((crc & 1) * 0x9a6c_9329_ac4b_c9b5);
    format!(
        "crc64nvme:{:016x}",
        !bytes.iter().fold(u64::MAX, |crc, &byte| (0..8).fold(crc ^ u64::from(byte), shift))
    )
}

fn findings(output: &Output, fields: &[&str]) -> Value {
    pick(&rows(&String::from_utf8_lossy(&output.stdout)), fields)
}

fn wait_for_checksums(mount: &Mount) {
    wait_until("everything is summed", || mount.status()["unsummed_bytes"] == 0);
}

fn a_checksum_is_the_standard_one_however_the_bytes_are_stored(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("cd db/t; : > empty; printf 123456789 > small; seq 100000 > large; truncate -s 3M sparse
        cp large log; echo one >> log; echo other >> large; mkdir ../../.snapshots/before; seq 50000 >> log");
    let checksum = |path: &str| {
        xattr::get(mount.path(path), "user.atomicfs.checksum")
            .unwrap()
            .map(|it| String::from_utf8(it).unwrap())
    };
    assert_eq!(checksum("db/t/small").unwrap(), "crc64nvme:ae8b14860a799888");
    for _ in 0..2 {
        for path in
            ["db/t/empty", "db/t/large", "db/t/sparse", "db/t/log", ".snapshots/before/db/t/log"]
        {
            assert_eq!(
                checksum(path).unwrap(),
                crc(&fs::read(mount.path(path)).unwrap()),
                "{path}"
            );
        }
        wait_for_checksums(&mount);
    }
    let draft = File::create(mount.path("db/t/draft")).unwrap();
    assert_eq!((checksum("db/t/draft"), checksum("db/t")), (None, None));
    assert_errno(xattr::set(mount.path("db/t/small"), "user.atomicfs.checksum", b"0"), libc::EPERM);
    assert_eq!(xattr::list(mount.path("db/t/small")).unwrap().count(), 0);
    drop(draft);
}

fn scrub_names_a_flipped_byte_a_short_file_and_a_missing_one(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "1h"]);
    let [flipped, past, short, missing] = ["flipped", "past", "short", "missing"].map(|name| {
        mount.sh(&format!("(echo {name}; seq 100000) > db/t/{name}; mkdir .snapshots/with_{name}"));
        mount.newest_blob("db/t")
    });
    mount.sh(
        "echo new > db/t/past; mkdir db/u; ln db/t/short db/u/linked; truncate -s 300M db/t/sound",
    );
    wait_for_checksums(&mount);
    assert!(mount.run(&["scrub", "."]).starts_with("checked 302.2 MiB"));

    for blob in [&flipped, &past] {
        let file = crate::support::open_to_edit(blob);
        file.write_all_at(b"X", 300_000).unwrap();
    }
    crate::support::open_to_edit(&short).set_len(8192).unwrap();
    fs::remove_file(missing).unwrap();
    let expected = json!([
        [
            "checksum",
            "db/t/flipped",
            true,
            ["with_flipped", "with_missing", "with_past", "with_short"]
        ],
        ["missing", "db/t/missing", true, ["with_missing"]],
        ["checksum", "db/t/past", false, ["with_missing", "with_past", "with_short"]],
        ["short", "db/t/short", true, ["with_missing", "with_short"]],
        ["short", "db/u/linked", true, []],
    ]);
    let (fields, scrubbed) =
        (["problem", "path", "live", "snapshots"], mount.try_run(&["scrub", ".", "--json"]));
    failure(&scrubbed, "found 5 problems");
    assert_eq!(findings(&scrubbed, &fields), expected);
    assert_eq!(findings(&scrubbed, &["first_ts", "last_ts"])[2], json!([4, 6]));
    let text = String::from_utf8(mount.try_run(&["scrub", "."]).stdout).unwrap();
    assert!(
        text.contains(
            "db/t/missing: its stored file is missing (live, snapshot \"with_missing\", commits 6 to"
        ),
        "{text}"
    );
    for path in ["db/t/short", "db/t/missing", "db/u/linked", ".snapshots/with_missing/db/t/short"]
    {
        assert_errno(fs::read(mount.path(path)), libc::EIO);
    }

    mount.umount();
    for flags in [&["--json"][..], &["--json", "--repair"]] {
        let checked = mount.fsck(flags);
        failure(&checked, "overwrite or remove each damaged part");
        assert_eq!(findings(&checked, &fields), expected);
    }
    mount.mount();
    mount.sh("for name in flipped short missing; do echo mended > db/t/$name; done; rm db/u/linked
        rmdir .snapshots/with_*; atomicfs expire . --before latest");
    wait_until("the damage has expired", || mount.try_run(&["scrub", "."]).status.success());
    assert_eq!(mount.read("db/t/missing"), "mended\n");
    mount.check();
}

fn scrub_finds_nothing_while_parts_come_and_go(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.sh("(for n in $(seq 150); do mkdir db/$n; seq 20000 > db/$n/a; echo $n >> db/$n/a; ln -f db/$n/a db/t/$((n % 5)); rmdir db/$n; done) &
        while kill -0 $! 2> /dev/null; do atomicfs scrub .; done; wait $!");
}

fn fsck_changes_nothing_and_repair_deletes_nothing(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/u; echo rows > db/t/part");
    let (table, database) = (mount.store("db/t"), mount.store("db"));
    failure(&mount.fsck(&[]), "unmount it, or use `atomicfs scrub`");
    mount.signal(Signal::SIGKILL);
    let state = || mount.beside("find data -type f ! -name reserve -exec cksum {} + | sort");
    let killed = state();
    success(&mount.fsck(&[]));
    assert_eq!(state(), killed);

    fs::write(table.join("00000000deadbeef"), "a stray blob").unwrap();
    fs::write(database.join("t.sql"), "an edited table").unwrap();
    fs::remove_file(database.join("u.sql")).unwrap();
    mount.beside("mkdir -p data/store/abc/nobody; echo a foreign file > data/store/abc/nobody/file; rm data/data/db/t");
    let (damaged, checked) = (state(), mount.fsck(&["--json"]));
    failure(&checked, "found 5 problems; run `atomicfs fsck");
    assert_eq!(
        findings(&checked, &["problem"]),
        json!([["metadata"], ["metadata"], ["metadata"], ["stray"], ["stray"]])
    );
    assert_eq!(state(), damaged);
    let repaired = success(&mount.fsck(&["--repair"]));
    assert_eq!(repaired.matches("repaired: ").count(), 5, "{repaired}");
    assert_eq!(
        mount.beside("grep -rh '' data/aside | sort"),
        "a foreign file\na stray blob\nan edited table\n"
    );
    mount.mount();
    assert_eq!(mount.dump("db"), "t/part:rows u");
    mount.check();
    let run = |script| shell(script).current_dir(mount.directory.path()).output().unwrap();
    failure(
        &run("mkdir other; echo > other/index.db; atomicfs fsck other --repair"),
        "is not an atomicfs data directory",
    );
    failure(&run("atomicfs fsck nowhere --repair"), "nowhere: No such file");
}

/// All that users can tell of the files in a view.
fn describe(mount: &Mount, view: &str) -> String {
    mount.sh(&format!(
        r"cd {view}; find . -mindepth 1 -printf '%p %y %m %U %s %T@ %l\n' | sort; grep -r '' . | sort
        getfattr -Rhd . | sort; getfattr -n user.atomicfs.uuid */*"
    ))
}

fn a_lost_or_damaged_index_is_refused_and_rebuilt(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "1h"]);
    mount.sh("mkdir -p db/t/sub db/gone db/purged; for n in $(seq 300); do echo $n > db/t/sub/$n; done
        echo old > db/t/part; echo more >> db/t/part; ln -s part db/t/link; echo back > db/gone/part; echo no > db/purged/part
        atomicfs drop db/purged --sync; mkdir .snapshots/monday; rm -rf db/gone
        atomicfs clone db/t db/copy; mv db/t/sub db/t/moved; chmod 640 db/t/part; setfattr -n user.tag -v 1 db/t/part
        setfattr -n user.atomicfs.schema -v 'n Int8' db/t; mv db shop");
    let state = || [".", ".snapshots/monday"].map(|view| describe(&mount, view));
    let (before, mut ts) = (state(), mount.ts());
    let spoil = [
        "rm index.db",
        ": > index.db",
        "head -c 100 /dev/urandom | dd of=index.db conv=notrunc status=none",
        "dd if=/dev/zero of=index.db bs=2048 seek=20 count=40 conv=notrunc status=none",
        "truncate -s 30000 index.db",
        "cp ../old.db index.db",
    ];
    for (round, script) in spoil.into_iter().enumerate() {
        mount.umount();
        mount.beside(&format!("cp -n data/index.db old.db; cd data; {script}"));
        let refused =
            shell("atomicfs mount data mnt").current_dir(mount.directory.path()).output().unwrap();
        failure(&refused, "`atomicfs fsck --repair` on the data directory rebuilds it");
        failure(&mount.fsck(&[]), "--repair");
        let said = success(&mount.fsck(&["--repair"]));
        assert!(
            said.contains(&format!("not known: whatever came after commit {ts} ")),
            "{script}: {said}"
        );
        assert_eq!(
            mount
                .beside("find data/aside -type f ! -path '*/backup/*' ! -name '*.db-*' | wc -l")
                .trim(),
            round.to_string()
        );
        mount.mount();
        assert_eq!(state(), before, "{script}");
        assert!(mount.ts() > ts);
        mount.sh("mkdir marker; rmdir marker");
        ts = mount.ts();
    }
    mount.run(&[
        "undrop",
        "shop/gone",
        "--uuid",
        mount.list(".dropped")[0].rsplit('.').next().unwrap(),
    ]);
    assert_eq!(mount.read("shop/gone/part"), "back\n");
    mount.check();
}

fn the_backup_is_renewed_and_outlives_kills(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.write("db/t/part", "rows");
    for n in 0..200 {
        xattr::set(mount.path("db/t/part"), "user.tag", &vec![n; 60_000]).unwrap();
    }
    wait_until("a copy has replaced the first journal", || {
        mount.beside("ls data/backup") == "1.db\n1.journal\n"
    });
    for name in ["a", "b"] {
        mount.remount(false);
        mount.sh(&format!("mkdir db/{name}; mv db/*/part db/{name}"));
    }
    let before = describe(&mount, ".");
    mount.signal(Signal::SIGKILL);
    mount.beside("rm data/index.db*");
    success(&mount.fsck(&["--repair"]));
    mount.mount();
    assert_eq!(describe(&mount, "."), before);
}

/// A sync moves commits from the redo log to the write-ahead log. Later ones are in the redo log,
/// which is left in place here, and follows a state that the index has lost.
fn a_lost_write_ahead_log_is_refused_and_rebuilt(mode: Mode) {
    for after_the_sync in ["", "mkdir db/u; mv db/t/part db/u; echo late > db/t/late"] {
        let mount = Mount::with_table(mode, &["--sync", "1h"]);
        mount.sh("echo early > db/t/early");
        mount.remount(true);
        mount.sh(&format!(
            "echo rows > db/t/part; setfattr -n user.tag -v 1 db/t/part; sync db; {after_the_sync}"
        ));
        let (before, ts) = (describe(&mount, "."), mount.ts());
        mount.signal(Signal::SIGKILL);
        fs::remove_file(mount.data.join("index.db-wal")).unwrap();

        // Twice, since a refusal must not leave a new log that hides the loss.
        for _ in 0..2 {
            let said = mount.beside("! atomicfs mount data mnt 2>&1");
            assert!(said.contains(&format!("there has been a commit {ts}")), "{said}");
            failure(&mount.fsck(&[]), "--repair");
        }
        success(&mount.fsck(&["--repair"]));
        mount.mount();
        assert_eq!(describe(&mount, "."), before);
        mount.check();
    }
}

fn an_index_that_is_behind_a_new_copy_is_refused_and_rebuilt(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.umount();
    mount.beside("cp data/index.db old.db");
    mount.mount();
    mount.write("db/t/part", "rows");
    mount.remount(false);
    wait_until("a copy has replaced the only journal that has the part", || {
        mount.beside("ls data/backup") == "1.db\n1.journal\n"
    });
    mount.signal(Signal::SIGKILL);
    let said =
        mount.beside("rm data/index.db-*; cp old.db data/index.db; ! atomicfs mount data mnt 2>&1");
    assert!(said.contains("it ends at commit 2, but there has been a commit 3"), "{said}");
    failure(&mount.fsck(&[]), "--repair");
    success(&mount.fsck(&["--repair"]));
    mount.mount();
    assert_eq!(mount.read("db/t/part"), "rows");
}

fn with_no_backup_the_sql_files_give_the_tables(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh(r#"mkdir -p 'a.b/100%' db/hidden db/gone; echo rows > db/t/part; echo dropped > db/gone/part; rmdir db/gone
        setfattr -n user.atomicfs.schema -v "it's" db/t; setfattr -n user.atomicfs.settings.k -v 1 db; atomicfs detach db/hidden"#);
    let state = || {
        let tables =
            pick(&mount.report("tables"), &["database", "table", "uuid", "state", "schema"]);
        (tables, pick(&mount.report("databases"), &["database", "uuid", "settings"]))
    };
    let before = state();
    mount.umount();
    mount.beside("rm -r data/index.db data/backup");
    let said = success(&mount.fsck(&["--repair"]));
    for unknown in [
        "there is no backup",
        "db/t: only its .sql file",
        "db/t/_recovered: the names of the 1 files",
    ] {
        assert!(said.contains(&format!("not known: {unknown}")), "{said}");
    }
    mount.mount();
    assert_eq!(state(), before);
    assert_eq!(mount.sh("cat db/t/_recovered/* ../data/aside/*/store/*/*/*"), "rows\ndropped\n");
    mount.check();
}

fn a_rebuild_does_not_bless_rot(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("echo small > db/t/small; seq 100000 > db/t/large; atomicfs run . -- sh -c 'echo staged > db/t/staged'");
    crate::support::wait_until("all is summed", || mount.status()["unsummed_bytes"] == 0);
    mount.umount();
    mount.beside("for blob in data/data/db/t/*; do printf X | dd of=$blob conv=notrunc status=none; done; rm data/index.db");
    let output = mount.fsck(&["--repair"]);
    let said = String::from_utf8_lossy(&output.stdout);
    assert_eq!(
        (output.status.code(), said.matches("bytes have changed").count()),
        (Some(1), 3),
        "{said}"
    );
}

fn a_rebuild_keeps_a_synced_append(mode: Mode) {
    use std::io::Write;

    let mount = Mount::with_table(mode, &[]);
    mount.write("db/t/log", "old\n");
    let mut log = crate::support::open_to_append(&mount.path("db/t/log"));
    log.write_all(b"new\n").and_then(|()| log.sync_all()).unwrap();
    mount.signal(nix::sys::signal::Signal::SIGKILL);
    drop(log);
    mount.beside("rm data/index.db");
    success(&mount.fsck(&["--repair"]));
    mount.mount();
    assert_eq!(mount.sh("cat db/t/log db/t/_recovered/*"), "old\nold\nnew\n");
    mount.check();
}

fn what_came_after_the_backup_is_taken_from_the_sql_files(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/u; echo t > db/t/part; echo u > db/u/part; sync .; cp -r ../data/backup ../early
        sleep 0.05; atomicfs exchange db/t db/u; mv db shop; mkdir shop/new; echo late > shop/t/late");
    mount.umount();
    mount.beside("rm -r data/index.db data/backup; mv early data/backup");
    success(&mount.fsck(&["--repair"]));
    mount.mount();
    assert_eq!(
        mount.sh("ls . shop; cat shop/t/part shop/u/part shop/t/_recovered/*"),
        ".:\nshop\n\nshop:\nnew\nt\nu\nu\nt\nlate\n"
    );
    mount.check();
}
