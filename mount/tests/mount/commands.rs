//! The commands' output and exit statuses, `.system`, and what other users may do with them.

use std::fs::{self, File};

use serde_json::json;

use crate::support::{Mode, Mount, assert_errno, pick, require_root};

in_both_modes!(
    ls_lists_each_level,
    users_text_cannot_drive_a_terminal,
    commands_find_the_mount_from_any_path,
    existence_flags_make_commands_repeatable,
    reports_describe_the_catalog,
    other_users_get_what_permissions_allow,
);

fn ls_lists_each_level(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/t/dir db/表; head -c 2048 /dev/zero > db/t/dir/a; printf 12 > db/t/b; mkdir .snapshots/pin; rm db/t/b");
    let ls = |path| pick(&mount.json(&["ls", path]), &["name", "type", "parts", "bytes"]);
    assert_eq!(ls("."), json!([["db", "database", 1, 2048]]));
    assert_eq!(ls("db"), json!([["t", "table", 1, 2048], ["表", "table", 0, 0]]));
    assert_eq!(
        ls(".snapshots/pin/db/t"),
        json!([["b", "part", null, 2], ["dir", "directory", 1, 2048]])
    );
    let text = mount.run(&["ls", "db"]);
    let lines: Vec<_> = text.lines().collect();
    assert!(lines[0].starts_with("NAME  TYPE   STATE     PARTS    BYTES  MODIFIED"), "{text}");
    assert!(
        lines[1].starts_with("t     table  attached      1  2.0 KiB  20")
            && lines[1].ends_with(&mount.uuid("db/t")),
        "{text}"
    );
    assert!(lines[2].starts_with("表    table"), "{text}");
    mount.refused(&["ls", "db/nothing"], "no such file or directory");
}

fn users_text_cannot_drive_a_terminal(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let name = "a\x1b[2J\nb";
    fs::create_dir(mount.path("db").join(name)).unwrap();
    assert!(mount.run(&["ls", "db"]).contains("a\\u{1b}[2J\\nb"));
    assert_eq!(mount.json(&["ls", "db"])[0]["name"], name);
    mount.refused(&["create", &format!("db/{name}")], "a\\u{1b}[2J\\nb: the name is taken");
    File::create(mount.path(name)).unwrap_err();
    let log = fs::read_to_string(mount.data.join("atomicfs.log")).unwrap();
    assert!(!log.contains('\x1b') && log.lines().count() == 2, "{log}");
}

fn commands_find_the_mount_from_any_path(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("ln -s mnt/db ../link; cd db/t; atomicfs create ../u/; atomicfs rename ../u ../../../link/v; atomicfs snapshot . pin; atomicfs drop .");
    assert_eq!(mount.sh("ls db .snapshots/pin/db"), ".snapshots/pin/db:\nt\nv\n\ndb:\nv\n");
    mount.refused(&["create", "../outside"], "is not in an atomicfs mount");
    mount.refused(&["rename", "db/v", "../outside"], "is not in an atomicfs mount");
    mount.refused(&["rename", "db/v", "./top"], "would turn a table into a database");
    mount.refused(&["create", "db/v/dir"], "only a database or a table");
    mount.refused(&["drop", "../link"], "is a symbolic link");
    mount.refused(&["exchange", "db", "db/v"], "one is inside the other");
    mount.refused(&["create", "none/t"], "its database does not exist");
    mount.refused(&["drop", "."], "not the mount point");
    mount.refused(&["detach", "db"], "only a table");
    assert_eq!(mount.try_run(&["create"]).status.code(), Some(2));
}

fn existence_flags_make_commands_repeatable(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let before = mount.ts();
    assert_eq!(mount.json(&["create", "db/t", "--if-not-exists"])[0]["uuid"], mount.uuid("db/t"));
    assert_eq!(
        mount.run(&["drop", "db/u", "--if-exists"])
            + &mount.run(&["drop", "none/u", "--if-exists"]),
        ""
    );
    mount.refused(&["create", "db/t"], "the name is taken");
    mount.refused(&["drop", "db/u"], "no such file");
    assert_eq!(mount.ts(), before);
}

fn reports_describe_the_catalog(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/t/k=1 db/gone; echo rows > db/t/tmp; mv db/t/tmp db/t/k=1/part; mkdir .snapshots/pin; rmdir db/gone");
    let open = File::open(mount.path("db/t/k=1/part")).unwrap();
    let report = |name, fields| pick(&mount.report(name), fields);
    assert_eq!(
        report("databases", &["database", "tables", "uuid"]),
        json!([["db", 1, mount.uuid("db")]])
    );
    assert_eq!(
        report("tables", &["database", "table", "parts", "bytes"]),
        json!([["db", "t", 1, 5]])
    );
    assert_eq!(
        report("parts", &["table", "path", "bytes", "ts"]),
        json!([["t", "k=1/part", 5, 6]])
    );
    assert_eq!(
        report("handles", &["path", "mode", "pid"]),
        json!([["db/t/k=1/part", "read", std::process::id()]])
    );
    assert_eq!(report("dropped", &["table", "state", "ts"]), json!([["gone", "dropped", 7]]));
    assert_eq!(report("snapshots", &["name", "ts"]), json!([["pin", 6]]));
    let commits = report("commits", &["ts", "action", "path", "to", "process"]);
    let expected = json!([
        [5, "create", "db/t/tmp", null, "bash"],
        [6, "rename", "db/t/tmp", "db/t/k=1/part", "mv"],
        [7, "drop", "db/gone", null, "rmdir"]
    ]);
    assert_eq!(commits.as_array().unwrap()[5..], expected.as_array().unwrap()[..]);
    drop(open);

    assert!(mount.read(".system/metrics").contains("\natomicfs_commits_total 7\n"));
    assert_eq!(mount.sh("cp .system/parts.jsonl ..; cmp ../parts.jsonl .system/parts.jsonl; cat .system/parts.jsonl > ../cat; cmp ../cat ../parts.jsonl; ls .system | wc -l"), "13\n");
    let file = File::open(mount.path(".system/parts.jsonl")).unwrap();
    assert_eq!(crate::support::contents(&file).lines().count(), 1);
    assert_errno(File::create(mount.path(".system/parts.jsonl")), libc::EPERM);
}

fn other_users_get_what_permissions_allow(mode: Mode) {
    if !require_root() {
        return;
    }
    let mount = Mount::with_table(mode, &["--allow-other"]);
    mount.sh("mkdir -m 700 private; mkdir -m 1777 shared; mkdir private/t shared/roots db/gone
        echo secret > private/t/part; rmdir db/gone; mkdir .snapshots/pin; ! bash -c 'exec > db/t/killed; echo x; kill -9 $$'");
    let script = "no() { if \"$@\" 2> /dev/null; then exit 1; fi; }
        atomicfs create shared/mine; echo rows > shared/mine/part; atomicfs drop shared/mine; ls .dropped | cut -d. -f2
        atomicfs undrop shared/mine; stat -c %U shared/mine; ls .unfinished
        for command in 'create db/new' 'drop db/t' 'detach db/t' 'drop shared/roots' 'ls private' 'ls private/t' 'undrop db/gone'; do
            no atomicfs $command
        done
        no rmdir .snapshots/pin; no cat .snapshots/pin/private/t/part; no cat .system/parts.jsonl
        atomicfs ls . --json | grep private | grep -c '\"bytes\":null'";
    assert_eq!(mount.sh_as_nobody(script), "mine\nnobody\n1\n");
}
