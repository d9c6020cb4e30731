//! What another user can and cannot do under `--allow-other`.

use std::fs;

use crate::support::{Background, Mode, Mount, helper, require_root, success};

in_both_modes!(
    no_view_or_command_shows_a_private_table,
    no_view_or_command_shows_what_has_since_been_closed,
    groups_and_capabilities_count_in_views,
    nobody_drops_purges_unpins_or_commits_what_is_not_theirs,
    a_purge_leaves_other_users_their_history,
    restore_gives_no_bytes_that_were_never_the_users,
    a_permission_that_is_lost_during_a_transaction_holds,
);

/// Anyone may make tables in `db`, and `db/mine` is `nobody`'s.
fn shared(mode: Mode) -> Option<Mount> {
    let mount =
        require_root().then(|| Mount::with_table(mode, &["--allow-other", "--retain", "1h"]))?;
    mount.sh("chmod 777 db; mkdir db/mine; chown nobody db/mine");
    Some(mount)
}

/// Runs each line as `nobody`, and fails if any of them prints the word `secret`.
#[track_caller]
fn assert_kept_secret(mount: &Mount, lines: &[&str]) {
    for line in lines {
        let output = mount.shell_as_nobody("--clear-groups", line).output().unwrap();
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(!said.contains("secret") && !said.contains("not found"), "{line}: {said}");
    }
}

#[track_caller]
fn assert_refused(mount: &Mount, line: &str, reason: &str) {
    let output = mount.shell_as_nobody("--clear-groups", line).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && said.contains(reason), "{line}: {said}");
}

const FILL: &str =
    "mkdir db/t/sub; echo secret > db/t/sub/part; echo > db/t/secret_name; ln -s secret db/t/link
    setfattr -n user.tag -v secret db/t/sub/part";

/// Every way to read `db/t` as of the snapshot `then`, or in the transaction `own`.
const WAYS: [&str; 16] = [
    "cat .snapshots/then/db/t/sub/part",
    "ls .snapshots/then/db/t",
    "readlink .snapshots/then/db/t/link",
    "getfattr -d .snapshots/then/db/t/sub/part",
    "atomicfs ls .snapshots/then/db/t",
    "atomicfs at . then -- cat db/t/sub/part",
    "cat .txn/own/db/t/sub/part",
    "cat <> .txn/own/db/t/sub/part",
    "ls .txn/own/db/t",
    "ln .snapshots/then/db/t/sub/part db/mine/linked; cat db/mine/linked",
    "ln .txn/own/db/t/sub/part .txn/own/db/mine/linked; cat .txn/own/db/mine/linked",
    "atomicfs clone db/t db/copy --at then; grep -r '' db/copy",
    "atomicfs clone .snapshots/then/db/t/sub/part db/mine/cloned; cat db/mine/cloned",
    "atomicfs clone .txn/own/db/t .txn/own/db/copy; grep -r '' .txn/own/db/copy",
    "atomicfs log .; atomicfs log db/t",
    "atomicfs diff . 0 then; atomicfs diff db/t 0 then",
];

fn no_view_or_command_shows_a_private_table(mode: Mode) {
    let Some(mount) = shared(mode) else { return };
    mount.sh(&format!("chmod 700 db/t; {FILL}; mkdir .snapshots/then .txn/roots; atomicfs clone db/t db/gone; rmdir db/gone
        echo secret > .txn/roots/db/mine/staged"));
    Background::start(
        helper("writer.py").arg(mount.path("db/t/secret_draft")).args(["w", "secret"]),
    )
    .kill();
    mount.sh_as_nobody("mkdir .txn/own");
    // Root's own reading fills the kernel's caches, which all users share.
    let [dropped, unfinished] =
        [".dropped", ".unfinished"].map(|hub| format!("{hub}/{}", mount.list(hub)[0]));
    mount.sh("grep -r secret .snapshots/then .dropped .unfinished .txn > /dev/null");
    assert_kept_secret(&mount, &WAYS);
    assert_kept_secret(
        &mount,
        &[
            &format!("cat {dropped}/sub/part"),
            &format!("atomicfs clone {dropped} db/copy; grep -r '' db/copy"),
            &format!("cat {unfinished} 2>&1 | cut -d: -f3"),
            "grep -r '' .dropped .unfinished .txn .system",
            "cat .txn/roots/db/mine/staged",
            "for hub in .dropped .unfinished .txn; do atomicfs ls $hub; done",
            "atomicfs status .; atomicfs scrub .",
            "atomicfs restore db/t --to 2",
        ],
    );
    assert!(
        !mount
            .sh_as_nobody("cat .txn/own/db/mine/* 2>&1 || true; atomicfs status .")
            .contains("db.gone")
    );
    assert_eq!(mount.read("db/t/sub/part"), "secret\n");
}

fn no_view_or_command_shows_what_has_since_been_closed(mode: Mode) {
    let closings =
        ["chmod 700 db/t", "chmod 700 db/t; rm -r db/t", "mkdir -m 700 private; mv db/t private"];
    for closing in closings {
        let Some(mount) = shared(mode) else { return };
        mount.sh(&format!("{FILL}; chmod 666 db/t/sub/part; mkdir .snapshots/then"));
        mount.sh_as_nobody("mkdir .txn/own");
        // Each way works for as long as the table is open. The copies that they make are fair.
        for line in WAYS {
            assert!(mount.sh_as_nobody(line).contains("secret"), "{line}");
            mount.sh("rm -rf db/copy db/mine/* .txn/own/db/copy .txn/own/db/mine/*");
        }
        mount.sh(&format!("atomicfs expire . --before latest; {closing}"));
        assert_kept_secret(&mount, &WAYS);
    }
    let Some(mount) = shared(mode) else { return };
    mount.sh("echo secret > db/t/part; echo open > db/t/other; mkdir .snapshots/then; chmod 600 db/t/part");
    assert_refused(&mount, "cat .snapshots/then/db/t/part", "Permission denied");
    assert_refused(
        &mount,
        "atomicfs clone db/t db/copy --at then",
        "permission denied for \"db/t/part\"",
    );
    assert_eq!(mount.sh_as_nobody("cat .snapshots/then/db/t/other"), "open\n");
}

fn groups_and_capabilities_count_in_views(mode: Mode) {
    let Some(mount) = shared(mode) else { return };
    mount.sh("echo rows > db/t/part; chgrp -R 4242 db/t; chmod -R o= db/t; mkdir .snapshots/then");
    let read = |flags: &str, before: &str| {
        mount
            .shell_as_nobody(flags, &format!("{before} cat .snapshots/then/db/t/part"))
            .output()
            .unwrap()
    };
    assert_eq!(success(&read("--groups 4242", "")), "rows\n");
    assert_eq!(
        success(&read(
            "--clear-groups --inh-caps +dac_read_search --ambient-caps +dac_read_search",
            ""
        )),
        "rows\n"
    );
    mount.sh("chmod 700 db/t");
    assert!(!read("--groups 4242", "").status.success());
    assert!(!read("--groups 4242", "unshare --map-root-user").status.success());
}

fn nobody_drops_purges_unpins_or_commits_what_is_not_theirs(mode: Mode) {
    let Some(mount) = shared(mode) else { return };
    mount.sh("echo rows > db/t/part; chmod 777 .; mkdir -m 777 db/open; echo rows > db/open/part; mkdir -p lent/t; chown nobody lent
        echo rows > lent/t/part; mkdir .snapshots/pin .txn/roots; atomicfs clone db/t db/gone; rmdir db/gone");
    let (gone, before) = (mount.list(".dropped").remove(0), mount.dump("."));
    for (line, reason) in [
        ("rmdir db/t", "not permitted"),
        ("rmdir db", "not permitted"),
        ("atomicfs drop db/t --force", "only its owner can drop"),
        ("atomicfs drop lent", "only its owner can drop"),
        ("atomicfs run . -- rmdir db/t", "not permitted"),
        ("atomicfs restore lent --to 0", "did not exist"),
        (&format!("rmdir .dropped/{gone}"), "No such file"),
        (&format!("atomicfs drop .dropped/{gone} --force"), "no such file"),
        (&format!("mv .dropped/{gone} db/taken"), "No such file"),
        ("atomicfs undrop db/gone", "nothing that was dropped"),
        ("rmdir .snapshots/pin", "not permitted"),
        ("rmdir .txn/roots", "No such file"),
        ("echo > .txn/roots/.commit", "No such file"),
        ("atomicfs expire . --before latest", "only root and the daemon's user"),
        ("atomicfs scrub .", "only root and the daemon's own user"),
    ] {
        assert_refused(&mount, line, reason);
    }
    assert_eq!(mount.dump("."), before);
    assert_eq!((mount.list(".txn").len(), mount.list(".dropped").len()), (1, 1));
    // What the permissions let them empty, they can drop, but only its owner makes that final.
    mount.sh_as_nobody("rm -r db/open; echo rows > db/mine/part; rmdir db/mine");
    assert_refused(&mount, "atomicfs drop .dropped/db.open.*", "only its owner can purge");
    mount.run(&["undrop", "db/open"]);
    assert_eq!(mount.read("db/open/part"), "rows\n");
}

fn a_purge_leaves_other_users_their_history(mode: Mode) {
    let Some(mount) = shared(mode) else { return };
    mount.write("db/t/part", "old");
    let ts = mount.ts();
    mount.write("db/t/part", "new");
    mount.sh_as_nobody(
        "rmdir db/mine; rmdir .dropped/db.mine.*; ! atomicfs undrop db/mine 2> /dev/null",
    );
    crate::support::wait_until("the reclaimer has got to it", || {
        mount.report("dropped")[0]["waits_for"].as_str().unwrap().starts_with("history")
    });
    assert_eq!(mount.read(format!(".snapshots/{ts}/db/t/part")), "old");
}

fn restore_gives_no_bytes_that_were_never_the_users(mode: Mode) {
    let Some(mount) = shared(mode) else { return };
    mount.sh("echo secret > db/mine/part; chmod 600 db/mine/part; echo old > db/t/lent; chown nobody db/t/lent
        mkdir .snapshots/then; echo blank > db/mine/part; chown nobody db/mine/part; echo new > db/t/lent; chmod 700 db/t");
    assert_refused(
        &mount,
        "atomicfs restore db/mine --to then",
        "permission denied for \"db/mine/part\"",
    );
    assert_refused(&mount, "atomicfs restore db/t/lent --to then", "permission denied");
    assert_refused(&mount, "atomicfs restore db/t --to then", "permission denied");
    assert_eq!(mount.dump("db"), "mine/part:blank t/lent:new");
}

fn a_permission_that_is_lost_during_a_transaction_holds(mode: Mode) {
    let cases = [
        ("echo new > db/t/sub/new", "chmod 755 db/t/sub", false),
        ("echo new > db/t/sub/new", "chmod 700 db/t", false),
        ("echo new > db/t/sub/new", "chmod 700 db", false),
        ("echo new > db/t/sub/new", "mkdir -m 700 private; mv db/t private", false),
        ("echo new > db/t/sub/new", "mkdir -m 700 db/private; mv db/t/sub db/private", false),
        ("echo new > db/t/sub/part", "chmod 644 db/t/sub/part", false),
        ("rm db/t/sub/part", "chmod +t db/t/sub", false),
        ("mkdir db/new", "chmod 755 db", false),
        ("mv db/t db/renamed", "chmod 755 db", false),
        ("chmod 777 db/mine", "chown root db/mine", false),
        ("echo new > db/t/sub/new", "chmod 755 db", true),
        ("echo new > db/mine/new", "chmod 700 db/t", true),
        ("echo new > db/t/sub/new", "chmod 775 db/t; mv db/t db/renamed", true),
    ];
    let Some(mount) = shared(mode) else { return };
    mount.sh("mkdir -m 777 db/t/sub; echo old > db/t/sub/part; chmod 666 db/t/sub/part; mkdir .snapshots/start");
    for (own, meanwhile, commits) in cases {
        mount.sh_as_nobody(&format!("mkdir .txn/own; cd .txn/own; {own}"));
        mount.sh(meanwhile);
        let before = mount.ts();
        let output =
            mount.shell_as_nobody("--clear-groups", "echo > .txn/own/.commit").output().unwrap();
        assert_eq!(
            (output.status.success(), mount.ts() > before),
            (commits, commits),
            "{own}, and {meanwhile}: {output:?}"
        );
        let _ = fs::remove_dir(mount.path(".txn/own"));
        mount.run(&["restore", ".", "--to", "start"]);
    }
}
