//! `log`, `diff`, `restore`, `clone`, `snapshot --at` and `--keep`, and `rename` of many pairs.

use std::os::unix::fs::MetadataExt;

use serde_json::json;

use crate::support::{
    Background, Mode, Mount, NOTHING, helper, pick, require_root, rows, wait_until,
};

in_both_modes!(
    log_says_who_changed_what,
    a_time_from_the_log_means_its_commit,
    diff_says_what_differs,
    diff_compares_a_swapped_table_part_by_part,
    restore_brings_back_a_part_a_table_a_database_or_everything,
    restore_brings_back_a_reclaimed_table_from_a_pin,
    clone_shares_bytes_and_nothing_else,
    a_snapshot_can_be_of_the_past_and_can_expire,
    many_renames_are_one_commit_or_none,
    history_shows_other_users_only_what_they_may_see,
);

fn diff(mount: &Mount, args: &[&str]) -> String {
    let mut lines: Vec<_> = (mount.json(&[&["diff"], args].concat()).iter())
        .map(|row| {
            [&row["change"], &row["from"], &row["path"]]
                .into_iter()
                .filter_map(|it| it.as_str())
                .collect::<Vec<_>>()
                .join(" ")
        })
        .collect();
    lines.sort();
    lines.join(", ")
}

fn log_says_who_changed_what(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/u; echo 1 > db/t/a; echo 1 > db/u/x; mv db/t/a db/t/b; rm db/t/b");
    mount.sh("atomicfs run . -- sh -c 'for n in $(seq 200); do echo > db/t/$n; done; echo > db/u/y'; rmdir db/t");
    let log = mount.json(&["log", "db/t"]);
    let expected = json!([
        [2, "create", 1],
        [4, "create", 1],
        [6, "rename", 1],
        [7, "remove", 1],
        [8, "transaction", 200],
        [9, "drop", 1]
    ]);
    assert_eq!(pick(&log, &["ts", "action", "count"]), expected);
    assert_eq!(
        pick(&log[2..4], &["process", "uid"]),
        json!([["mv", nix::unistd::geteuid().as_raw()], ["rm", nix::unistd::geteuid().as_raw()]])
    );
    assert_eq!(pick(&mount.json(&["log", "db/u/x"]), &["ts"]), json!([[5]]));
    let text = mount.run(&["log", "db/t"]);
    assert!(
        text.starts_with("TS  WHEN                        USER")
            && text.contains("  renamed db/t/a to db/t/b\n")
            && text.contains(", and 197 more\n"),
        "{text}"
    );
    mount.refused(&["log", "db/never"], "no such file");
}

fn a_time_from_the_log_means_its_commit(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let script = "export TZ=Asia/Tokyo; for n in 1 2 3; do echo $n > db/t/part; done
        atomicfs log db/t/part | tail -n 3 | while read -r _ day time _; do atomicfs at . \"$day $time\" -- cat db/t/part; done";
    assert_eq!(mount.sh(script), "1\n2\n3\n");
}

fn diff_says_what_differs(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/u db/gone db/t/dir; cd db/t; echo 0 | tee same written replaced removed moved chmodded out dir/{a,b}; atomicfs snapshot . a");
    mount.sh("cd db/t; echo 1 >> written; echo 1 > tmp; mv tmp replaced; rm removed; mv moved there; chmod 600 chmodded; echo 1 > added
        echo 1 > brief; rm brief; mv out ../u/; mv dir dir2; echo 1 > dir2/a; rmdir ../gone; atomicfs snapshot . b");
    let in_table = "added db/t/added, attributes db/t/chmodded, modified db/t/dir2/a, modified db/t/replaced, modified db/t/written, \
        removed db/t/out, removed db/t/removed, renamed db/t/dir db/t/dir2, renamed db/t/moved db/t/there";
    assert_eq!(diff(&mount, &["db/t", "a"]), in_table);
    assert_eq!(diff(&mount, &["db", "a", "b"]).matches(", ").count(), 9);
    assert!(diff(&mount, &[".", "a"]).contains("removed db/gone, removed db/t/removed, renamed db/t/dir db/t/dir2, renamed db/t/moved db/t/there, renamed db/t/out db/u/out"));
    assert_eq!(diff(&mount, &["db/u", "b", "a"]), "removed db/u/out");
    assert_eq!(
        (diff(&mount, &["db/t/written", "a"]), diff(&mount, &["db/t/same", "a"])),
        ("modified db/t/written".to_owned(), String::new())
    );
    assert!(mount.run(&["diff", "db/u", "a"]).ends_with("added   part    2 B  db/u/out\n"));
    mount.refused(&["diff", "db", "9999"], "is in the future; history runs from commit 0");
}

fn diff_compares_a_swapped_table_part_by_part(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/t/k; echo 0 | tee db/t/{same,k/old,k/changed}; atomicfs snapshot . a; atomicfs clone db/t db/new
        rm db/new/k/old; echo 1 | tee db/new/k/{changed,new}; atomicfs exchange db/t db/new");
    assert_eq!(
        diff(&mount, &["db/t", "a"]),
        "added db/t/k/new, modified db/t/k/changed, removed db/t/k/old"
    );
    assert_eq!(mount.json(&["log", "db/t"]).pop().unwrap()["changes"][0]["change"], "replaced");
}

const DESCRIBE: &str = "find . -mindepth 1 -printf '%p %y %m %n %s %T@ %l\\n' | sort; grep -r . . | sort; getfattr -Rdh . | sort";
const FILL: &str = "mkdir -p db/{t/k=1,u,v,w} other/t; cd db; echo 0 | tee t/{a,b,k=1/c} {u,v,w}/p ../other/t/p; ln t/a t/link; ln -s a t/soft
    setfattr -n user.atomicfs.schema -v 'n Int8' t; setfattr -n user.k -v v t/b";

fn restore_brings_back_a_part_a_table_a_database_or_everything(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    mount.sh(FILL);
    let uuids = || ["db", "db/t", "db/u", "db/v", "db/w", "other/t"].map(|path| mount.uuid(path));
    let (good, good_uuids, stored) = (mount.sh(DESCRIBE), uuids(), mount.stored_sizes().len());
    mount.sh("atomicfs snapshot . good; cd db; echo 1 > t/a; rm -r t/link t/k=1 t/soft; chmod 600 t/b; setfattr -x user.k t/b; mkdir t/soft; echo 1 > t/soft/new
        setfattr -n user.atomicfs.schema -v other t; atomicfs exchange u v; rm -rf w; mkdir w extra; mv ../other/t stolen; rmdir ../other");
    let (bad, bad_ts) = (mount.sh(DESCRIBE), mount.ts());

    mount.run(&["restore", "db/t/k=1/c", "--to", "good"]);
    assert_eq!(
        (mount.dump("db/t"), mount.ts()),
        ("a:1 b:0 k=1/c:0 soft/new:1".to_owned(), bad_ts + 1)
    );
    mount.run(&["restore", "db/t", "--to", "good"]);
    assert_eq!(
        mount.sh(&format!("cd db/t; {DESCRIBE}")),
        mount.sh(&format!("cd .snapshots/good/db/t; {DESCRIBE}"))
    );
    assert_eq!(mount.list("db"), ["extra", "stolen", "t", "u", "v", "w"]);
    mount.run(&["restore", "db", "--to", "good"]);
    assert_eq!(mount.list("db"), ["t", "u", "v", "w"]);
    mount.run(&["restore", ".", "--to", "good"]);
    assert_eq!(
        (mount.sh(DESCRIBE), uuids(), mount.ts()),
        (good.clone(), good_uuids.clone(), bad_ts + 4)
    );
    mount.run(&["restore", ".", "--to", "good"]);
    assert_eq!(mount.ts(), bad_ts + 4);

    // A restore is a commit like any other, and so can be undone.
    mount.run(&["restore", ".", "--to", &bad_ts.to_string()]);
    assert_eq!(mount.sh(DESCRIBE), bad);
    mount.run(&["restore", ".", "--to", "good"]);
    mount.remount(false);
    assert_eq!(
        (mount.sh(DESCRIBE), uuids(), mount.stored_sizes().len()),
        (good, good_uuids, stored + 2)
    );
    assert_eq!(mount.status()["errors"], 0);
    mount.refused(&["restore", "db/extra", "--to", "good"], "it did not exist at commit");
}

fn restore_brings_back_a_reclaimed_table_from_a_pin(mode: Mode) {
    let mount = Mount::new(mode, &["--retain", "0s"]);
    mount.sh(FILL);
    let good = mount.sh(DESCRIBE);
    mount.sh("mkdir .snapshots/good; rmdir db other");
    wait_until("nothing can be undropped", || mount.list(".dropped").is_empty());
    mount.sh("atomicfs restore . --to good; rmdir .snapshots/good");
    wait_until("the old tables are gone", || mount.status()["dropped"] == 0);
    assert_eq!(mount.sh(DESCRIBE), good);
    mount.refused(&["restore", ".", "--to", "3"], "is not kept; history runs from commit");
}

fn clone_shares_bytes_and_nothing_else(mode: Mode) {
    let mount = Mount::new(mode, &[]);
    mount.sh(FILL);
    let (before, stored) = (mount.ts(), mount.stored_sizes());
    mount.run(&["clone", "db", "./copy"]);
    assert_eq!(mount.sh(&format!("cd copy; {DESCRIBE}")), mount.sh(&format!("cd db; {DESCRIBE}")));
    assert_eq!((mount.ts(), mount.stored_sizes()), (before + 1, stored));
    assert_ne!(mount.uuid("copy/t"), mount.uuid("db/t"));

    mount.sh("echo 1 >> copy/t/a; echo 2 > db/t/a");
    mount.run(&["clone", "db/t", "other/then", "--at", &before.to_string()]);
    mount.run(&["clone", ".snapshots/latest/db/t/k=1", "db/t/k=1/inside"]);
    mount.run(&["clone", "db/t/a", "db/u/file"]);
    mount.run(&["drop", "db/t", "--sync"]);
    assert_eq!(mount.sh("cat copy/t/link other/then/a db/u/file"), "0\n1\n0\n2\n");
    mount.refused(&["clone", "db/u", "db/v"], "the name is taken");
    mount.refused(&["clone", "db/u", "db/v/u"], "would turn a table into a part");
    mount.refused(&["clone", "db/none", "db/x"], "no such file");
}

fn a_snapshot_can_be_of_the_past_and_can_expire(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("echo 1 > db/t/part; echo 2 > db/t/part; atomicfs snapshot . past --at 3; atomicfs snapshot . brief --keep 2s");
    assert_eq!(mount.read(".snapshots/past/db/t/part"), "1\n");
    let expiring: Vec<_> =
        mount.report("snapshots").iter().map(|row| row["expires"].is_string()).collect();
    assert_eq!(expiring, [true, false]);
    mount.remount(false);
    wait_until("the brief one has gone", || mount.list(".snapshots") == ["4", "latest", "past"]);
}

fn many_renames_are_one_commit_or_none(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/new");
    mount.write("db/t/part", [1; 1400]);
    mount.write("db/new/part", [2; 1800]);
    let (before, inode) = (mount.ts(), mount.stat("db/t/part").ino());
    mount.refused(&["rename", "db/t", "db/old", "db/none", "db/t"], "db/none to ");
    mount.refused(
        &["rename", "db/t", "db/old", "db/new", "db/old"],
        "nothing was renamed: the name is taken",
    );
    assert_eq!(mount.try_run(&["rename", "db/t", "db/old", "db/new"]).status.code(), Some(2));
    assert_eq!((mount.ts(), mount.list(".txn").len()), (before, 0));

    let reader = Background::start(helper("watch.py").arg(mount.path("db/t/part")));
    for _ in 0..100 {
        mount.run(&["rename", "db/t", "db/old", "db/new", "db/t", "db/old", "db/new"]);
    }
    let seen = rows(&reader.finish()).remove(0);
    assert!(seen["errors"] == json!([]) && seen["torn"] == 0 && seen["values"] == 2, "{seen}");
    assert_eq!((mount.ts(), mount.stat("db/t/part").ino()), (before + 100, inode));
    mount.run(&["rename", "db", "./db2", "db2/t", "db2/u"]);
    assert_eq!(
        mount.sh("echo */* ../data/metadata/db2/*.sql | sed 's,../data/metadata/,,g'"),
        "db2/new db2/u db2/new.sql db2/u.sql\n"
    );
}

fn history_shows_other_users_only_what_they_may_see(mode: Mode) {
    if !require_root() {
        return;
    }
    let mount = Mount::with_table(mode, &["--allow-other"]);
    mount.sh("chmod 777 db; mkdir -m 700 db/private; echo 1 | tee db/private/secret db/t/{open,closed}; chmod 600 db/t/closed; mkdir .snapshots/a; rm db/t/open");
    let script = "no() { if \"$@\" 2> /dev/null; then exit 1; fi; }
        atomicfs log . | grep -c secret || true; atomicfs diff . 0 | grep -c secret || true; atomicfs diff db/t a --json | wc -l
        no atomicfs log db/private/secret; no atomicfs diff db/private/secret 0; no atomicfs clone db/private db/mine; no atomicfs clone db/t db/mine
        no atomicfs restore db/t --to a; no atomicfs restore . --to 0; no atomicfs rename db/t/closed db/t/x db/t/x db/t/y
        mkdir db/mine; atomicfs clone db/t/open db/mine/open --at a; atomicfs snapshot . b; rm db/mine/open; atomicfs restore db/mine --to b
        stat -c %U db/mine/open";
    assert_eq!(mount.sh_as_nobody(script), "0\n0\n1\nnobody\n");
    assert_eq!(mount.list(".txn"), NOTHING);
}
