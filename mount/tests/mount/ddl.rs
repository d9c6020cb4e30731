//! CREATE, RENAME, EXCHANGE, ALTER, DETACH and ATTACH, and the files that mirror them.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use libc::{EEXIST, EINVAL, ENAMETOOLONG, ENOENT, ENOTEMPTY, EPERM};
use nix::fcntl::RenameFlags;

use crate::support::{Mode, Mount, NOTHING, assert_errno, contents, names, wait_until};

in_both_modes!(
    the_data_directory_has_the_stated_layout,
    renames_and_exchanges_move_metadata_and_no_data,
    a_reader_and_a_writer_outlive_every_kind_of_ddl,
    a_rename_replaces_only_an_empty_table,
    nothing_changes_level,
    names_are_any_bytes_up_to_the_limit,
    files_and_directories_move_between_tables_without_a_copy,
    alter_sets_the_definition,
    detach_hides_a_table_and_keeps_its_name,
    a_uuid_in_use_is_refused,
);

const PLAIN: RenameFlags = RenameFlags::empty();

fn sql(mount: &Mount, path: &str) -> String {
    fs::read_to_string(mount.data.join("metadata").join(path)).unwrap()
}

fn the_data_directory_has_the_stated_layout(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    mount.sh("mkdir -p 'my.db/100%' && echo rows > 'my.db/100%/part'");
    let (database, table) = (mount.uuid("my.db"), mount.uuid("my.db/100%"));
    assert_eq!(sql(&mount, "my%2Edb.sql"), format!("ATTACH DATABASE _ UUID '{database}'\n"));
    assert_eq!(sql(&mount, "my%2Edb/100%25.sql"), format!("ATTACH TABLE _ UUID '{table}'\n"));
    let target = |path| fs::read_link(mount.data.join(path)).unwrap().display().to_string();
    assert_eq!(target("metadata/my%2Edb"), format!("../store/{}/{database}", &database[..3]));
    assert_eq!(target("data/my%2Edb/100%25"), format!("../../store/{}/{table}", &table[..3]));
    assert_eq!(mount.sh("cat ../data/data/my%2Edb/100%25/*"), "rows\n");
    assert_eq!(mount.data.metadata().unwrap().mode() & 0o777, 0o700);
    assert_eq!(mount.list(""), ["my.db"]);

    mount.sh("rmdir 'my.db/100%'");
    assert_eq!(
        names(&mount.data.join("metadata_dropped")),
        [format!("my%2Edb.100%25.{table}.sql")]
    );
    assert_eq!(mount.list(".dropped"), [format!("my%2Edb.100%25.{table}")]);
    assert_eq!(names(&mount.data.join("data/my%2Edb")), NOTHING);
}

fn renames_and_exchanges_move_metadata_and_no_data(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    mount.sh("mkdir -p x/a x/b y && echo a > x/a/part && echo b > x/b/part");
    let (a, b, x, y) = (mount.uuid("x/a"), mount.uuid("x/b"), mount.uuid("x"), mount.uuid("y"));
    let stored = names(&mount.store("x/a"));
    let before = mount.ts();

    mount.sh("mv x/a y/c");
    mount.rename("y/c", "x/b", RenameFlags::RENAME_EXCHANGE).unwrap();
    mount.sh("mv x z");
    mount.run(&["exchange", "y", "./z"]);

    assert_eq!(mount.ts(), before + 4);
    assert_eq!(
        [mount.uuid("y"), mount.uuid("z"), mount.uuid("y/b"), mount.uuid("z/c")],
        [x, y, a.clone(), b.clone()]
    );
    assert!(sql(&mount, "y/b.sql").contains(&a) && sql(&mount, "z/c.sql").contains(&b));
    assert_eq!(names(&mount.data.join("metadata")), ["y", "y.sql", "z", "z.sql"]);
    assert_eq!(
        mount.sh("cat y/b/part z/c/part ../data/data/y/b/* ../data/data/z/c/*"),
        "a\nb\na\nb\n"
    );
    assert_eq!(names(&mount.store("y/b")), stored);
}

fn a_reader_and_a_writer_outlive_every_kind_of_ddl(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.sh("mkdir db/other && echo old > db/t/read");
    let (store, uuid) = (mount.store("db/t"), mount.uuid("db/t"));
    let reader = File::open(mount.path("db/t/read")).unwrap();
    let mut writer = File::create(mount.path("db/t/written")).unwrap();
    let steps = [
        "mv db/t db/u",
        "atomicfs exchange db/u db/other",
        "atomicfs detach db/other; ! atomicfs attach db/other 2> /dev/null",
        "mkdir db/t; atomicfs exchange db/t db/u",
        "mv db db2",
        "rmdir db2",
        "mkdir -p db/t db2/other && echo new > db/t/read",
    ];
    for step in steps {
        mount.sh(step);
        assert_eq!(contents(&reader), "old\n", "{step}");
        writeln!(writer, "{step}").unwrap();
    }
    assert_ne!(mount.uuid("db/t"), uuid);

    drop(writer);
    let dropped = format!(".dropped/db2.other.{uuid}");
    assert_eq!(mount.read(format!("{dropped}/written")), steps.join("\n") + "\n");
    assert_eq!(mount.list("db/t"), ["read"]);
    mount.let_the_reclaimer_run();
    assert_eq!(names(&store).len(), 2);
    assert_eq!(contents(&reader), "old\n");

    drop(reader);
    wait_until("the dropped table is gone", || {
        names(&mount.data.join("metadata_dropped")).is_empty()
    });
    assert!(!store.exists());
    assert_eq!(mount.read("db/t/read"), "new\n");
}

fn a_rename_replaces_only_an_empty_table(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/full db/empty db/busy && echo 1 > db/t/part && echo 2 > db/full/part");
    let (moved, replaced) = (mount.uuid("db/t"), mount.uuid("db/empty"));
    let _draft = File::create(mount.path("db/busy/part")).unwrap();
    assert_errno(mount.rename("db/t", "db/full", PLAIN), ENOTEMPTY);
    assert_errno(mount.rename("db/t", "db/busy", PLAIN), ENOTEMPTY);
    assert_errno(mount.rename("db/t", "db/empty", RenameFlags::RENAME_NOREPLACE), EEXIST);
    mount.refused(&["rename", "db/t", "db/empty"], "File exists");
    mount.rename("db/t", "db/empty", PLAIN).unwrap();
    assert_eq!(mount.uuid("db/empty"), moved);
    assert!(sql(&mount, "db/empty.sql").contains(&moved));
    assert_eq!(mount.list(".dropped"), [format!("db.empty.{replaced}")]);
}

fn nothing_changes_level(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/u db2 db/t/dir && echo 1 > db/t/part");
    let before = mount.ts();
    for (from, to) in [
        ("db/u", "db/t/u"),
        ("db/u", "u"),
        ("db2", "db/db2"),
        ("db/t/dir", "db/dir"),
        ("db/t/part", "db/part"),
    ] {
        assert_errno(mount.rename(from, to, PLAIN), EPERM);
    }
    assert_errno(mount.rename("db/u", "db/t/dir", RenameFlags::RENAME_EXCHANGE), EPERM);
    mount.sh("! mv db/u db/t 2> /dev/null");
    for path in ["file", "db/file"] {
        assert_errno(File::create(mount.path(path)), EPERM);
        assert_errno(std::os::unix::fs::symlink("x", mount.path(path)), EPERM);
        assert_errno(fs::hard_link(mount.path("db/t/part"), mount.path(path)), EPERM);
    }
    for reserved in [".snapshots", ".txn", ".dropped", ".unfinished", ".system", ".commit"] {
        assert!(fs::create_dir(mount.path(reserved)).is_err(), "{reserved}");
        assert_errno(mount.rename("db2", reserved, PLAIN), EPERM);
        assert!(fs::remove_dir(mount.path(reserved)).is_err(), "{reserved}");
    }
    assert_eq!(mount.ts(), before);
    let first = &mount.report("errors")[0];
    assert_eq!(
        (&first["path"], &first["errno"], &first["operation"]),
        (&"db/u".into(), &"EPERM".into(), &"rename".into())
    );
    assert_eq!(first["reason"], "that would turn a table into a part of a table");
    assert!(
        fs::read_to_string(mount.data.join("atomicfs.log"))
            .unwrap()
            .contains("would turn a table into")
    );
}

fn names_are_any_bytes_up_to_the_limit(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    let names: [&[u8]; 5] =
        [&[b'.'; 200], &[b'x'; 200], b"\xff\n'\"; DROP", b"a.sql", "表".as_bytes()];
    let paths = names.map(|name| {
        let name = std::ffi::OsStr::from_bytes(name);
        mount.mnt.join(name).join(name)
    });
    let part = std::ffi::OsStr::from_bytes(&[0xfe; 255]);
    for table in &paths {
        fs::create_dir_all(table).unwrap();
        fs::write(table.join(part), "rows").unwrap();
        assert_errno(fs::write(table.join("p".repeat(256)), ""), ENAMETOOLONG);
    }
    assert_errno(fs::create_dir(mount.path("x".repeat(201))), ENAMETOOLONG);
    assert_errno(fs::create_dir(mount.path("a.sql").join("x".repeat(201))), ENAMETOOLONG);
    mount.sh("shopt -s dotglob; for t in */*; do atomicfs drop \"$t\"; done");
    mount.remount(false);
    assert_eq!(mount.list(".dropped").len(), names.len());
    mount.sh("shopt -s dotglob; for d in *; do atomicfs undrop \"$d/$d\"; done");
    for table in &paths {
        assert_eq!(fs::read(table.join(part)).unwrap(), b"rows");
    }
    assert_eq!(mount.status()["errors"], 0);
    assert!(mount.report("tables").iter().any(|row| row["table_hex"] == "ff0a27223b2044524f50"));
}

fn files_and_directories_move_between_tables_without_a_copy(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.sh(
        "mkdir -p db/u db/t/k=1/deep && echo one > db/t/part && echo three > db/t/k=1/deep/part",
    );
    let (old, new) = (mount.store("db/t"), mount.store("db/u"));
    let inodes = |store: &std::path::Path| {
        names(store)
            .iter()
            .map(|name| store.join(name).metadata().unwrap().ino())
            .collect::<Vec<_>>()
    };
    let stored = inodes(&old);
    let mut draft = File::create(mount.path("db/t/k=1/open")).unwrap();
    let before = mount.ts();
    mount.sh("mv db/t/part db/t/k=1 db/u/");
    assert_eq!(mount.ts(), before + 2);
    draft.write_all(b"late\n").unwrap();
    drop(draft);

    mount.run(&["drop", "db/t", "--sync"]);
    assert!(!old.exists());
    assert_eq!(inodes(&new)[..2], stored);
    mount.remount(false);
    assert_eq!(mount.sh("cd db/u; cat part k=1/deep/part k=1/open"), "one\nthree\nlate\n");
    mount.run(&["drop", "db", "--sync"]);
    assert_eq!(mount.stored_sizes(), [0; 0]);
}

fn alter_sets_the_definition(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let (table, before) = (mount.path("db/t"), mount.ts());
    mount.sh("setfattr -n user.atomicfs.schema -v 'id UInt64' db/t");
    xattr::set(&table, "user.atomicfs.comment", b"it's\nhere").unwrap();
    xattr::set(&table, "user.atomicfs.settings.order_by", b"id").unwrap();
    let head = format!("ATTACH TABLE _ UUID '{}'\nSCHEMA 'id UInt64'\n", mount.uuid("db/t"));
    assert_eq!(
        sql(&mount, "db/t.sql"),
        format!("{head}COMMENT 'it\\'s\\nhere'\nSETTINGS order_by = 'id'\n")
    );
    let row = &mount.report("tables")[0];
    assert_eq!(
        (&row["comment"], &row["settings"]["order_by"]),
        (&"it's\nhere".into(), &"id".into())
    );

    let schema_at = |ts: u64| {
        xattr::get(mount.path(format!(".snapshots/{ts}/db/t")), "user.atomicfs.schema").unwrap()
    };
    assert_eq!((schema_at(before), schema_at(before + 1)), (None, Some(b"id UInt64".to_vec())));
    xattr::remove(&table, "user.atomicfs.comment").unwrap();
    xattr::remove(&table, "user.atomicfs.settings.order_by").unwrap();
    assert_eq!(sql(&mount, "db/t.sql"), head);
    assert_eq!(names(&mount.store("db")), ["t.sql"]);

    assert_errno(xattr::set(&table, "user.atomicfs.uuid", b"x"), EPERM);
    assert_errno(xattr::set(&table, "user.atomicfs.shema", b"x"), EINVAL);
    assert_errno(xattr::set(&table, "user.atomicfs.schema", b"\xff"), EINVAL);
    assert_errno(xattr::set(&table, "user.atomicfs.settings.a = 1, b", b"x"), EINVAL);
    assert_errno(xattr::set(mount.path("db"), "user.atomicfs.schema", b"x"), EINVAL);
    mount.sh("cp -a db/t db/copy");
    assert!(sql(&mount, "db/copy.sql").ends_with("SCHEMA 'id UInt64'\n"));
}

fn detach_hides_a_table_and_keeps_its_name(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.sh("mkdir db/u && echo rows > db/t/part");
    let uuid = mount.uuid("db/t");
    let reader = File::open(mount.path("db/t/part")).unwrap();
    mount.run(&["detach", "db/t"]);
    mount.refused(&["attach", "db/t"], &format!("(pid {})", std::process::id()));
    assert_eq!(mount.report("errors")[0]["errno"], "EBUSY");
    assert_eq!(contents(&reader), "rows\n");
    drop(reader);

    mount.let_the_reclaimer_run();
    mount.remount(true);
    assert_eq!(names(&mount.store("db")), ["t.sql", "t.sql.detached", "u.sql"]);
    assert_eq!(
        (mount.list("db"), mount.list(".snapshots/latest/db")),
        (vec!["u".to_owned()], vec!["u".to_owned()])
    );
    assert_errno(fs::metadata(mount.path("db/t")), ENOENT);
    assert_errno(fs::create_dir(mount.path("db/t")), EEXIST);
    assert_errno(mount.rename("db/u", "db/t", PLAIN), EEXIST);
    assert_eq!(mount.json(&["ls", "db"])[0]["state"], "detached");

    mount.run(&["attach", "db/t"]);
    assert_eq!((mount.read("db/t/part"), mount.uuid("db/t")), ("rows\n".to_owned(), uuid.clone()));
    mount.run(&["detach", "db/t"]);
    mount.run(&["attach", "db/v", "--uuid", &uuid]);
    assert_eq!(mount.read("db/v/part"), "rows\n");
    assert_eq!(names(&mount.store("db")), ["u.sql", "v.sql"]);
}

fn a_uuid_in_use_is_refused(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let uuid = "0b7fe7d2-1111-4222-8333-444455556666";
    let before = mount.ts();
    assert_eq!(
        mount.json(&["create", "db/u", "--uuid", uuid, "--schema", "n Int8"])[0]["uuid"],
        uuid
    );
    assert_eq!((mount.uuid("db/u"), mount.ts()), (uuid.to_owned(), before + 1));
    assert!(sql(&mount, "db/u.sql").contains("n Int8"));
    mount.refused(&["create", "db/v", "--uuid", uuid], "is in use");
    mount.refused(&["attach", "db/v", "--uuid", uuid], "is in use");
    mount.run(&["drop", "db/u"]);
    mount.refused(&["create", "db/v", "--uuid", uuid], "is in use");
    mount.run(&["drop", &format!(".dropped/db.u.{uuid}"), "--sync"]);
    mount.run(&["create", "db/v", "--uuid", uuid]);
}
