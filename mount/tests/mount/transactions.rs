//! `.txn`: beginning, committing, rolling back, and who wins.

use std::fs::{self, File};
use std::io::Write;

use libc::{EBUSY, ECANCELED, ENOENT, EPERM};
use serde_json::json;

use crate::support::{
    Background, Mode, Mount, NOTHING, assert_errno, contents, helper, names, pick, wait_until,
};

in_both_modes!(
    a_transaction_is_private_until_it_commits_as_one,
    a_rollback_leaves_no_trace,
    a_restart_rolls_back,
    the_conflict_table_holds,
    the_conflict_table_holds_for_large_transactions,
    a_loser_stays_readable_and_names_the_paths,
    a_commit_with_open_drafts_names_them,
    the_commit_file_says_what_is_in_the_way,
    a_live_draft_counts_as_having_come_first,
    an_unused_transaction_expires,
    a_table_emptied_and_dropped_in_a_transaction_can_come_back,
    a_large_commit_survives_other_writers_and_a_kill,
    a_transaction_is_its_users_alone,
);

fn a_transaction_is_private_until_it_commits_as_one(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/gone db/old; echo 1 > db/t/a; echo 1 > db/t/b; echo 1 > db/t/log; echo 1 > db/old/p");
    let (before, old, uuid) = (mount.ts(), mount.dump("."), mount.uuid("db/old"));
    let load = mount.begin("load");
    mount.sh("cd .txn/load; mkdir -p db2/t/k=1; echo new > db2/t/k=1/p; mv db/old db2/moved; rmdir db/gone
        echo 2 > db/t/a; rm db/t/b; echo 2 >> db/t/log; setfattr -n user.atomicfs.comment -v loaded db/t; atomicfs create db/made");
    let new = "db/made db/t/a:2 db/t/log:1 db/t/log:2 db2/moved/p:1 db2/t/k=1/p:new";
    assert_eq!(
        (mount.dump(&load), mount.dump("."), mount.ts()),
        (new.to_owned(), old.clone(), before)
    );
    assert_eq!(
        pick(&mount.report("transactions"), &["name", "state", "ts"]),
        json!([["load", "open", before]])
    );
    assert_eq!(names(&mount.data.join("metadata")), ["db", "db.sql"]);
    assert_errno(fs::rename(mount.path(".txn/load/db/t/a"), mount.path("db/t/out")), EPERM);
    let reader = File::open(mount.path(".txn/load/db/t/a")).unwrap();

    mount.sh("echo > .txn/load/.commit");
    assert_eq!(
        (mount.dump("."), mount.ts(), mount.list(".txn").len()),
        (new.to_owned(), before + 1, 0)
    );
    assert_eq!(contents(&reader), "2\n");
    mount.remount(false);
    assert_eq!(
        (mount.dump("."), mount.dump(&format!(".snapshots/{before}"))),
        (new.to_owned(), old)
    );
    assert_eq!((mount.uuid("db2/moved"), mount.list(".dropped").len()), (uuid, 1));
    assert_eq!(
        mount.sh("cd ../data/metadata; echo */*; grep -c loaded db/t.sql"),
        "db/made.sql db/t.sql db2/moved.sql db2/t.sql\n1\n"
    );

    mount.sh("mkdir .txn/hidden; echo 3 > .txn/hidden/db2/t/k=1/p; atomicfs detach db2/t");
    assert_errno(mount.commit(".txn/hidden"), ECANCELED);
    let (idle, before) = (mount.begin("idle"), mount.ts());
    mount.commit(&idle).unwrap();
    assert_eq!(mount.ts(), before);
}

/// Fills a transaction with a temporary table, and changes to a real one.
fn begin_doomed(mount: &Mount) -> File {
    mount.write("db/t/part", "old");
    mount.begin("doomed");
    mount.sh("cd .txn/doomed; mkdir -p tmp/t; seq 100 > tmp/t/p; echo new > db/t/new; echo rewritten > db/t/part");
    let mut draft = File::create(mount.path(".txn/doomed/db/t/open")).unwrap();
    draft.write_all(b"half").unwrap();
    draft
}

fn assert_no_trace(mount: &Mount) {
    wait_until("its bytes and its tables are gone", || {
        mount.stored_sizes() == [3] && mount.sh("echo ../data/store/*/* | wc -w") == "2\n"
    });
    assert_eq!((mount.dump("."), mount.ts()), ("db/t/part:old".to_owned(), 3));
    assert_eq!([".txn", ".dropped", ".unfinished"].map(|hub| mount.list(hub).len()), [0; 3]);
    assert!(mount.report("errors").is_empty() && mount.report("dropped").is_empty());
}

fn a_rollback_leaves_no_trace(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let draft = begin_doomed(&mount);
    let inside = Background::start(
        &mut mount.shell("cd .txn/doomed/db/t; echo ready; cat > /dev/null; ls 2>&1 || true"),
    );
    mount.sh("rmdir .txn/doomed");
    assert!(inside.finish().contains("Stale file handle"));
    drop(draft);
    assert_no_trace(&mount);
    mount.begin("doomed");
    assert_eq!(mount.dump(".txn/doomed"), "db/t/part:old");
}

fn a_restart_rolls_back(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let draft = begin_doomed(&mount);
    mount.remount(false);
    drop(draft);
    assert_no_trace(&mount);
}

const START: &str = "mkdir -p db/t/{d,e}; echo 0 | tee db/t/{f,d/f,_SUCCESS} > /dev/null";

/// What the first committer does, what the second does, and the result if both commit: the
/// lines that differ from the start.
const CASES: &[(&str, &str, Option<&str>)] = &[
    ("echo 1 > db/t/x", "echo 2 > db/t/y", Some("+db/t/x:1 +db/t/y:2")),
    (
        "mkdir -p db/t/k/l; echo 1 > db/t/k/l/x",
        "mkdir -p db/t/k/{l,m}; echo 2 > db/t/k/l/y",
        Some("+db/t/k/l/x:1 +db/t/k/l/y:2 +db/t/k/m"),
    ),
    ("mkdir db/t/k; echo 1 > db/t/k/x", "mkdir db/t/k; echo 2 > db/t/k/x", None),
    ("echo 1 > db/t/x", "echo 2 > db/t/x", None),
    ("echo 1 > db/t/x", "mkdir db/t/x", None),
    ("echo 1 > db/t/f", "echo 2 >> db/t/f", None),
    ("echo 1 > db/t/f", "echo 2 > db/t/new; mv db/t/new db/t/f", None),
    ("echo 1 > db/t/f", "mv db/t/f db/t/g", None),
    ("echo 1 > db/t/f", "rm db/t/f", None),
    ("rm db/t/f", "rm db/t/f", None),
    ("mv db/t/f db/t/g", "mv db/t/f db/t/h", None),
    ("mkdir db/u", "mkdir db/u", None),
    ("mkdir db2", "mkdir db2", None),
    ("mkdir db/u", "mkdir db/v", Some("+db/u +db/v")),
    ("mv db/t/d db/t/c", "echo 2 > db/t/d/f", Some("+db/t/c/f:2 -db/t/d/f:0")),
    ("rmdir db/t/e", "echo 2 > db/t/e/x", None),
    ("mv db/t/d db/t/e/", "mv db/t/e db/t/d/", None),
    (
        "mv db/t db/u",
        "rm db/t/_SUCCESS; echo 2 > db/t/d/f",
        Some("+db/u/d/f:2 +db/u/e +db/u/f:0 -db/t/_SUCCESS:0 -db/t/d/f:0 -db/t/e -db/t/f:0"),
    ),
    ("mv db/t db/u", "mv db/t db/v", None),
    ("mv db/t db/u", "rmdir db/t", None),
    ("rmdir db/t", "echo 2 > db/t/d/f", None),
    ("rmdir db/t", "echo 2 > db/t/e/x", None),
    ("rmdir db", "echo 2 > db/t/d/x", None),
    ("rmdir db", "mkdir db/u", None),
    (
        "setfattr -n user.atomicfs.comment -v 1 db/t",
        "setfattr -n user.atomicfs.comment -v 2 db/t",
        None,
    ),
    ("chmod 700 db/t", "echo 2 > db/t/x", Some("+db/t/x:2")),
    (
        "echo 1 | tee db/t/_SUCCESS > db/t/._SUCCESS.crc",
        "echo 1 | tee db/t/_SUCCESS > db/t/._SUCCESS.crc",
        Some("+db/t/._SUCCESS.crc:1 +db/t/_SUCCESS:1 -db/t/_SUCCESS:0"),
    ),
    (
        "rm db/t/_SUCCESS; echo 1 > db/t/_SUCCESS",
        "echo 1 > db/t/_SUCCESS",
        Some("+db/t/_SUCCESS:1 -db/t/_SUCCESS:0"),
    ),
];

/// Runs every case in both orders, with the first committer a transaction and the live tree.
fn check_conflicts(mode: Mode, padding: &str) {
    let mount = Mount::new(mode, &[]);
    mount.sh(&format!("{START}; mkdir .snapshots/start"));
    let start = mount.dump(".");
    let changes = || {
        let now = mount.dump(".");
        let only = |sign: char, one: &str, other: &str| {
            one.split(' ')
                .filter(|line| !other.split(' ').any(|it| it == *line))
                .map(|line| format!("{sign}{line}"))
                .collect::<Vec<_>>()
        };
        [only('+', &now, &start), only('-', &start, &now)].concat().join(" ")
    };
    for (number, &(one, other, outcome)) in CASES.iter().enumerate() {
        for (first, second, first_is_live) in
            [(one, other, number % 2 == 0), (other, one, number % 2 == 1)]
        {
            let wrapper = if first_is_live { "" } else { "atomicfs run . --" };
            mount.sh(&format!("mkdir .txn/later; (cd .txn/later; {second}; {padding}); {wrapper} bash -ec '{first}'"));
            let (before, result) = (changes(), mount.commit(".txn/later"));
            let case = format!("`{first}`, and then `{second}`");
            assert_eq!(
                result.map_err(|error| error.raw_os_error()),
                outcome.map(drop).ok_or(Some(ECANCELED)),
                "{case}"
            );
            assert_eq!(changes(), outcome.unwrap_or(&before), "{case}");
            mount.sh("test ! -e .txn/later || rmdir .txn/later; atomicfs restore . --to start");
        }
    }
    assert_eq!(changes(), "");
}

fn the_conflict_table_holds(mode: Mode) {
    check_conflicts(mode, "true");
}

fn the_conflict_table_holds_for_large_transactions(mode: Mode) {
    check_conflicts(mode, "chmod 755 $(yes . | head -n 520 || true)");
}

fn a_loser_stays_readable_and_names_the_paths(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let loser = mount.begin("loser");
    mount.sh("echo mine | tee .txn/loser/db/t/{a,b,fine}; echo theirs | tee db/t/{a,b}");
    assert!(
        mount
            .sh("{ echo > .txn/loser/.commit; } 2>&1 || true")
            .contains("write error: Operation canceled")
    );
    assert_eq!(mount.dump(&loser), "db/t/a:mine db/t/b:mine db/t/fine:mine");
    assert_eq!(mount.read(".txn/loser/.commit"), "db/t/a\ndb/t/b\n");
    assert_eq!(
        pick(&mount.report("transactions"), &["state", "conflicts"]),
        json!([["lost", ["db/t/a", "db/t/b"]]])
    );
    assert_eq!(
        mount.report("errors")[0]["reason"],
        "conflict: another commit changed \"db/t/a\", \"db/t/b\" first"
    );
    assert_errno(File::create(mount.path(".txn/loser/db/t/more")), ECANCELED);
    assert_errno(mount.commit(&loser), ECANCELED);
    mount.sh("cp .txn/loser/db/t/fine db/t/; rmdir .txn/loser");
    assert_eq!(mount.dump("db/t"), "a:theirs b:theirs fine:mine");
}

fn a_commit_with_open_drafts_names_them(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let load = mount.begin("load");
    let part = mount.path(".txn/load/db/t/part");
    let writer = Background::start(helper("writer.py").arg(part).args(["w", "rows"]));
    assert_errno(mount.commit(&load), EBUSY);
    let reason = mount.report("errors").pop().unwrap()["reason"].as_str().unwrap().to_owned();
    assert!(
        reason.contains("\".txn/load/db/t/part\" by \"python3\"")
            && reason.ends_with(&format!("(pid {})", writer.pid())),
        "{reason}"
    );
    writer.finish();
    mount.commit(&load).unwrap();
    assert_eq!((mount.dump("db/t"), mount.list(".unfinished").len()), ("part:rows".to_owned(), 0));
}

fn the_commit_file_says_what_is_in_the_way(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let root = mount.begin("load");
    let draft = File::create(mount.path(format!("{root}/db/t/part"))).unwrap();
    assert_eq!(mount.read(format!("{root}/.commit")), "db/t/part\n");
    drop(draft);
    assert!(mount.sh(&format!("touch {root}/.commit 2>&1 || true")).contains("not permitted"));

    let _live = File::create(mount.path("db/t/part")).unwrap();
    assert_errno(mount.commit(&root), libc::ECANCELED);
    let reason = mount.report("errors").pop().unwrap()["reason"].to_string();
    assert!(
        reason.contains("is open for writing by")
            && reason.contains(&std::process::id().to_string()),
        "{reason}"
    );
}

fn a_live_draft_counts_as_having_come_first(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/t/d; echo 0 > db/t/old");
    let drafts =
        ["db/t/old", "db/t/new", "db/t/d/new"].map(|path| File::create(mount.path(path)).unwrap());
    for change in ["echo 1 > db/t/old", "echo 1 > db/t/new", "rmdir db/t/d"] {
        mount.sh(&format!("mkdir .txn/t; cd .txn/t; {change}"));
        assert_errno(mount.commit(".txn/t"), ECANCELED);
        mount.sh("rmdir .txn/t");
    }
    mount.sh("atomicfs run . -- sh -c 'echo 1 > db/t/d/other; mv db/t db/u'");
    drop(drafts);
    assert_eq!(mount.list("db/u/d"), ["new", "other"]);
}

fn an_unused_transaction_expires(mode: Mode) {
    let mount = Mount::with_table(mode, &["--txn-timeout", "1s"]);
    mount.sh("mkdir .txn/open; echo rows > .txn/open/db/t/part");
    let open = File::open(mount.path(".txn/open/db/t/part")).unwrap();
    let job = Background::start(
        &mut mount
            .shell("atomicfs run . -- sh -c 'echo ready; cat > /dev/null; echo late > db/t/job'"),
    );
    mount.sh("mkdir .txn/idle; echo rows > .txn/idle/db/t/part");
    wait_until("only the idle one has expired", || mount.status()["transactions"] == 2);
    assert_errno(mount.commit(".txn/idle"), ENOENT);
    assert_eq!(
        pick(&mount.report("errors"), &["path", "errno"]),
        json!([[".txn/idle/", "ETIMEDOUT"]])
    );
    job.finish();
    drop(open);
    wait_until("the other has expired", || mount.status()["transactions"] == 0);
    assert_eq!(mount.dump("db/t"), "job:late");
}

fn a_table_emptied_and_dropped_in_a_transaction_can_come_back(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir db/t/d; echo old > db/t/d/part");
    mount.sh("atomicfs run . -- sh -c 'rm -rf db/t; mkdir db/t; echo new > db/t/part'");
    mount.sh("atomicfs run . -- true; mkdir .txn/back; mv .dropped/db.t.* .txn/back/db/before; echo > .txn/back/.commit");
    assert_eq!(
        (mount.dump("db"), mount.list(".dropped").len()),
        ("before/d/part:old t/part:new".to_owned(), 0)
    );
}

fn a_large_commit_survives_other_writers_and_a_kill(mode: Mode) {
    const PARTS: usize = 3000;
    let mount = Mount::with_table(mode, &[]);
    let load = mount.begin("load");
    mount.sh("mkdir .txn/load/db/t/{both,mine}");
    for n in 0..PARTS {
        mount.write(format!("{load}/db/t/{}/{n}", ["", "both", "mine"][n % 3]), "x");
    }
    let script = "echo ready; mkdir db/t/both; n=0
        until read -t 0; do mkdir db/t/dir$n; echo x > db/t/both/live$n; n=$((n + 1)); done; echo $n";
    let writer = Background::start(&mut mount.shell(script));
    wait_until("the writer is under way", || mount.path("db/t/both/live0").exists());
    mount.commit(&load).unwrap();
    // These rows are, or have just been, part of a layer that is being folded in.
    mount.sh("echo changed > db/t/mine/2999; rm db/t/2997");
    let live: usize = writer.finish().trim().parse().unwrap();
    mount.remount(false);
    let counts = mount.sh("find db/t -type f | wc -l; stat -c %h db/t; cat db/t/mine/2999");
    assert_eq!(counts, format!("{}\n{}\nchanged\n", PARTS - 1 + live, 4 + live));
    let ts =
        mount.report("commits").iter().find(|row| row["action"] == "transaction").unwrap()["ts"]
            .as_u64()
            .unwrap();
    let parts_at =
        |ts: u64| mount.sh(&format!("find .snapshots/{ts}/db/t -type f -name '[0-9]*' | wc -l"));
    assert_eq!((parts_at(ts - 1), parts_at(ts)), ("0\n".to_owned(), format!("{PARTS}\n")));
    mount.run(&["drop", "db", "--sync"]);
    assert_eq!(mount.stored_sizes(), [0; 0]);
}

fn a_transaction_is_its_users_alone(mode: Mode) {
    if !crate::support::require_root() {
        return;
    }
    let mount = Mount::with_table(mode, &["--allow-other"]);
    mount.sh("chmod 777 db/t; mkdir .txn/roots; echo secret > .txn/roots/db/t/part");
    let script = "no() { if \"$@\" 2> /dev/null; then exit 1; fi; }
        mkdir .txn/mine; ls .txn; no cat .txn/roots/db/t/part; no rmdir .txn/roots; no sh -c 'echo > .txn/roots/.commit'
        no mkdir .txn/mine/db/new; echo rows > .txn/mine/db/t/own; echo > .txn/mine/.commit";
    assert_eq!(mount.sh_as_nobody(script), "mine\n");
    assert_eq!(
        (mount.dump("db"), mount.list(".txn")),
        ("t/own:rows".to_owned(), vec!["roots".to_owned()])
    );
    assert_eq!(mount.list(".unfinished"), NOTHING);
}
