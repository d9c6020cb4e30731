//! `atomicfs run` and `atomicfs at`.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{Background, Mode, Mount, failure, has_exited, require_root, wait_until};

in_both_modes!(
    run_commits_only_when_the_command_succeeds,
    signals_reach_the_command,
    killing_run_rolls_back,
    a_conflict_exits_3_unless_a_retry_wins,
    a_retry_gets_the_same_input,
    latest_means_the_view_or_is_refused,
    a_writer_left_behind_stops_the_commit,
    commands_work_inside_a_view,
    at_shows_one_commit_at_the_usual_path,
    both_work_for_an_ordinary_user,
    without_a_namespace_the_command_is_not_run,
);

fn status(mount: &Mount, script: &str) -> i32 {
    mount.shell(script).output().unwrap().status.code().unwrap()
}

fn run_commits_only_when_the_command_succeeds(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let before = mount.ts();
    let job =
        format!("echo 1 > relative; mkdir ../u; echo 2 > {}/db/u/absolute", mount.mnt.display());
    assert_eq!(status(&mount, &format!("cd db/t; atomicfs run ../.. -- sh -c '{job}; exit 7'")), 7);
    assert_eq!(
        status(&mount, &format!("cd db/t; atomicfs run ../.. -- sh -c '{job}; kill -9 $$'")),
        137
    );
    assert_eq!(status(&mount, "atomicfs run . -- no-such-command"), 127);
    assert_eq!(
        (mount.dump("."), mount.ts(), mount.list(".txn").len()),
        ("db/t".to_owned(), before, 0)
    );
    assert_eq!(
        mount.sh(&format!("cd db/t; echo in | atomicfs run ../.. -- sh -c '{job}; cat'")),
        "in\n"
    );
    assert_eq!(
        (mount.dump("."), mount.ts()),
        ("db/t/relative:1 db/u/absolute:2".to_owned(), before + 1)
    );
}

fn signals_reach_the_command(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGUSR1] {
        let python = "import signal, sys
for number in 1, 2, 10, 15: signal.signal(number, lambda number, _: sys.exit(print(number)))
print('ready', flush=True)
signal.pause()";
        let job =
            Background::start(mount.shell("exec atomicfs run . -- python3 -c \"$0\"").arg(python));
        kill(Pid::from_raw(job.pid().cast_signed()), signal).unwrap();
        assert_eq!(job.finish(), format!("{}\n", signal as i32));
    }
}

fn killing_run_rolls_back(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let script = "exec atomicfs run . -- sh -c 'echo $$ > ../pid; echo rows > db/t/part; echo ready; exec sleep 100'";
    Background::start(&mut mount.shell(script)).kill();
    let command = mount.sh("cat ../pid").trim().parse().unwrap();
    wait_until("the command and its bytes are gone", || {
        has_exited(command) && mount.stored_sizes().is_empty()
    });
    assert_eq!((mount.dump("."), mount.list(".txn").len()), ("db/t".to_owned(), 0));
}

fn a_conflict_exits_3_unless_a_retry_wins(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    // Descriptor 5 leads to the live tree, where the job gets in its own way on its first run.
    let job = "echo 0 > db/t/n; rm -f ../ran; exec 5< db/t; atomicfs run . $0 -- sh -c '
        echo $(($(cat db/t/n) + 1)) > db/t/n; test -e ../ran || echo 10 > /dev/fd/5/n; touch ../ran'";
    let output = mount.shell(job).arg("--retries=0").output().unwrap();
    assert_eq!((output.status.code(), mount.read("db/t/n")), (Some(3), "10\n".to_owned()));
    assert_eq!(
        String::from_utf8_lossy(&output.stderr),
        "atomicfs: conflict: another commit changed \"db/t/n\" first\n"
    );
    crate::support::success(&mount.shell(job).arg("--retries=2").output().unwrap());
    assert_eq!((mount.read("db/t/n"), mount.list(".txn").len()), ("11\n".to_owned(), 0));

    mount.sh("echo 0 > db/t/n; for job in 1 2 3 4 5 6; do atomicfs run . --retries 50 -- sh -c 'echo $(($(cat db/t/n) + 1)) > db/t/n' 2> /dev/null & done; wait");
    assert_eq!(mount.read("db/t/n"), "6\n");
}

fn a_retry_gets_the_same_input(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let job = "atomicfs run . --retries 1 -- sh -c 'cat > db/t/n; test -e ../ran || echo other > /dev/fd/5/n; touch ../ran'";
    for script in
        [format!("seq 50000 | {job}"), format!("seq 0 50000 > ../in; (read -r; {job}) < ../in")]
    {
        mount.sh(&format!("echo 0 > db/t/n; rm -f ../ran; exec 5< db/t; {script}"));
        assert!(mount.read("db/t/n") == mount.sh("seq 50000"), "{script}");
    }
}

fn latest_means_the_view_or_is_refused(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("echo 3 > db/t/a; echo 4 > db/t/b; atomicfs at . 3 -- atomicfs snapshot . seen");
    assert_eq!(mount.dump(".snapshots/seen"), "db/t/a:3");
    let changed = mount.sh("atomicfs at . 3 -- atomicfs diff db/t 2 latest --json");
    assert_eq!(crate::support::rows(&changed).len(), 1, "{changed}");
    for command in ["snapshot . inside", "diff db/t 2 latest"] {
        let output = mount.shell(&format!("atomicfs run . -- atomicfs {command}")).output();
        failure(&output.unwrap(), "transaction");
    }
    mount.refused(&["clone", ".snapshots/seen/db/t", "db/u", "--at", "2"], "--at");
}

fn a_writer_left_behind_stops_the_commit(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let script = "mkfifo ../go; exec 5<> ../go; trap 'echo >&5' EXIT
        atomicfs run . -- sh -c 'exec 6> db/t/part; head -n 1 <&5 > /dev/null 2>&1 &'";
    failure(&mount.shell(script).output().unwrap(), "/db/t/part\" by \"sh\" (pid ");
    assert_eq!(mount.dump("."), "db/t");
}

fn commands_work_inside_a_view(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("echo old > db/t/part; atomicfs snapshot . old; echo new > db/t/part");
    let before = mount.ts();
    let job = "atomicfs create db/u; atomicfs clone db/t db/copy; cat db/t/part; atomicfs restore db/t --to old; cat db/t/part
        atomicfs rename db/u db/v db/copy db/u; atomicfs rename db/u db/w db/none db/x 2> /dev/null || ls db
        atomicfs exchange db/u db/v; atomicfs drop db/u; atomicfs ls db --json | wc -l; atomicfs run . -- true 2>&1 || true";
    let output = crate::support::success(
        &mount.shell("atomicfs run . -- bash -ec \"$0\"").arg(job).output().unwrap(),
    );
    assert!(
        output.starts_with("new\nold\nt\nu\nv\n2\n") && output.ends_with("do not nest\n"),
        "{output}"
    );
    assert_eq!((mount.dump("db"), mount.ts()), ("t/part:old v/part:new".to_owned(), before + 1));
}

fn at_shows_one_commit_at_the_usual_path(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("echo 3 > db/t/part; mkdir .snapshots/pin; echo 4 > db/t/part; mkdir db/later");
    for (when, expected) in [("3", "3\n"), ("pin", "3\n"), ("latest", "4\n"), ("0s", "4\n")] {
        assert_eq!(
            mount.sh(&format!("cd db/t; atomicfs at .. {when} -- cat part")),
            expected,
            "{when}"
        );
    }
    assert!(
        mount
            .sh("atomicfs at . 3 -- touch db/t/part 2>&1 || true")
            .contains("Read-only file system")
    );
    assert_eq!(status(&mount, "atomicfs at . 3 -- sh -c 'exit 9'"), 9);
    failure(
        &mount.shell("cd db/later; atomicfs at . 3 -- touch ../../../ran").output().unwrap(),
        "is not in that view",
    );
    for (when, problem) in
        [("99", "is in the future"), ("2099-01-01", "is in the future"), ("1h", "is not kept")]
    {
        mount.refused(
            &["at", ".", when, "--", "true"],
            &format!("{problem}; history runs from commit 0 (20"),
        );
    }
    mount.refused(
        &["at", ".", "someday", "--", "true"],
        "is not a commit, a time, an age such as 5m",
    );
}

fn both_work_for_an_ordinary_user(mode: Mode) {
    if require_root() {
        let script = "atomicfs mount data mnt; mkdir -p mnt/db/t; cd mnt/db/t
            atomicfs run . -- sh -c 'id -un > part; grep CapEff /proc/self/status >> part'
            atomicfs run . -- sh -c 'rm part; false' || stat -c %U part
            echo later > part; atomicfs at . 3 -- cat part; cd ~- 2> /dev/null; atomicfs umount mnt";
        assert_eq!(
            Mount::prepare(mode, &[]).as_ordinary_user(script),
            "nobody\nnobody\nCapEff:\t0000000000000000\n"
        );
    }
}

fn without_a_namespace_the_command_is_not_run(mode: Mode) {
    if !require_root() {
        return;
    }
    let mount = Mount::with_table(mode, &["--allow-other"]);
    // The limits are those of this new user namespace alone.
    let script = "unshare -Ur sh -c 'for kind in mnt user; do echo 0 > /proc/sys/user/max_${kind}_namespaces; done
        exec atomicfs run . -- touch db/t/ran ../ran'";
    failure(
        &mount.shell(script).output().unwrap(),
        "the command was not run; instead, `mkdir MNT/.txn/NAME`",
    );
    assert_eq!(mount.sh("ls db/t .. .txn | grep -c ran || true"), "0\n");
}
