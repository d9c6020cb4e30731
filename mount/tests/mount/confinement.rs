//! A daemon that may not see everything, and callers that are not what it is.

use std::process::Command;

use crate::support::{BINARY, Mode, Mount, NOTHING, require_root, wait_until};

in_both_modes!(
    deaths_are_told_from_exits_without_leave_to_trace,
    callers_outside_its_pid_namespace_overwrite_and_read_whole_parts,
    a_descriptor_that_is_handed_to_another_user_closes,
    commands_work_with_sigchld_ignored,
    a_close_is_seen_past_the_limit_on_background_requests,
);

/// Runs `test` on a mount whose daemon is started through `wrapper`.
fn wrapped(mode: Mode, wrapper: &[&str], test: impl FnOnce(&Mount)) {
    if !require_root() {
        return;
    }
    let mount = Mount::prepare(mode, &[]);
    let mut command = Command::new("timeout");
    command.args(["--signal=KILL", "280"]).args(wrapper).args([BINARY, "mount"]);
    command.args([&mount.data, &mount.mnt]).args(["--foreground", "--allow-other"]);
    command.args((mode == Mode::Served).then_some("--no-passthrough"));
    let mut daemon = command.stderr(std::process::Stdio::null()).spawn().unwrap();
    wait_until("it is mounted", || mount.path(".system").exists());
    mount.sh("mkdir -p db/t");
    test(&mount);
    mount.beside("timeout 30 atomicfs umount mnt; flock --nonblock data true");
    assert!(daemon.wait().unwrap().success());
}

fn deaths_are_told_from_exits_without_leave_to_trace(mode: Mode) {
    for dropped in ["-sys_ptrace", "-sys_ptrace,-setuid,-setgid"] {
        wrapped(mode, &["setpriv", "--bounding-set", dropped, "--inh-caps", dropped], |mount| {
            // Root with more capabilities than the daemon is hidden from it too.
            for uid in [0, 65534] {
                let w = format!("0 become {uid}; 0 open f RDWR TRUNC; 0 write f new.....");
                let (aside, new): (&[&str], _) = (&["new....."], "new.....");
                mount.assert_fates(&[
                    (&format!("{w}; 0 kill"), "old", aside),
                    (&format!("{w}; 0 kill SEGV"), "old", aside),
                    (&format!("{w}; 0 threads; 0 kill"), "old", aside),
                    (&format!("{w}; 0 threads; 0 kill TERM"), "old", aside),
                    (&format!("{w}; 0 map f; 0 close f; 0 store f 0 n; 0 kill"), "old", aside),
                    (&format!("{w}; 0 threads; 0 exit"), new, &[]),
                    (&format!("{w}; 0 threads; 0 exit_from_a_thread"), new, &[]),
                    (&format!("{w}; 0 fork 1; 0 exit; 1 kill"), new, &[]),
                ]);
            }
        });
    }
}

fn callers_outside_its_pid_namespace_overwrite_and_read_whole_parts(mode: Mode) {
    wrapped(mode, &["unshare", "--pid", "--fork", "--kill-child"], |mount| {
        let names = ["db/t/a", "db/t/b", "db/t/c", "db/t/d"];
        for name in names {
            overwrite(&mount.path(name), 0);
        }
        let mnt = &mount.mnt;
        std::thread::scope(|scope| {
            for name in names {
                let writer = scope.spawn(move || {
                    for n in 1..=100 {
                        overwrite(&mnt.join(name), n);
                        assert_eq!(read(&mnt.join(name)), n);
                    }
                });
                scope.spawn(move || {
                    let mut last = 0;
                    while name < "db/t/c" && !writer.is_finished() {
                        let now = read(&mnt.join(name));
                        assert!(now >= std::mem::replace(&mut last, now));
                    }
                    writer.join().unwrap();
                });
            }
        });
        // Of several that open one file at once, one may be refused, but none loses its line.
        let append = "seq 300 | xargs -P 8 -n 1 sh -c 'until echo $0 >> db/t/log; do :; done'";
        mount.sh(&format!("echo 0 > db/t/log; {append}"));
        assert_eq!(mount.sh("sort -n db/t/log"), mount.sh("seq 0 300"));
        assert_eq!(mount.sh("exec 3> db/t/a; printf half >&3; cat db/t/a"), "0010000100");
        assert_eq!((mount.read("db/t/a"), mount.list(".unfinished").len()), ("half".to_owned(), 0));
    });
}

/// In two writes, so that a reader could come in between.
fn overwrite(path: &std::path::Path, number: u32) {
    let mut file = std::fs::File::create(path).unwrap();
    for _ in 0..2 {
        std::io::Write::write_all(&mut file, format!("{number:05}").as_bytes()).unwrap();
    }
}

fn read(path: &std::path::Path) -> u32 {
    let text = std::fs::read_to_string(path).unwrap();
    assert!(text.len() == 10 && text[..5] == text[5..], "{text:?} is torn");
    text[..5].parse().unwrap()
}

fn a_descriptor_that_is_handed_to_another_user_closes(mode: Mode) {
    if !require_root() {
        return;
    }
    let (mount, w) =
        (Mount::with_table(mode, &[]), "0 open f WRONLY TRUNC; 0 become 65534; 0 write f new");
    mount.assert_fates(&[
        (&format!("{w}; 0 close f; 0 exit"), "new", &[]),
        (&format!("{w}; 0 kill"), "old", &["new"]),
    ]);
    let refused = mount.play("db/t", "0 become 65534; 0 open f RDONLY; 0 open g WRONLY; 0 exit");
    assert_eq!(refused, "0 open f RDONLY: EACCES\n0 open g WRONLY: EACCES\n");
}

fn commands_work_with_sigchld_ignored(mode: Mode) {
    let mount = Mount::prepare(mode, &[]);
    let flag = if mode == Mode::Served { "--no-passthrough" } else { "" };
    let ignoring = "timeout 20 env --ignore-signal=CHLD atomicfs";
    mount.beside(&format!("{ignoring} mount data mnt {flag}"));
    mount.adopt_daemon();
    let said = mount.sh(&format!(
        "{ignoring} run . -- sh -c 'mkdir -p db/t; echo rows > db/t/part'
        {ignoring} run . -- sh -c 'rm db/t/part; exit 5' || echo $?
        {ignoring} at . latest -- cat db/t/part"
    ));
    assert_eq!(said, "5\nrows\n");
    assert_eq!(mount.list(".txn"), NOTHING);
}

/// The kernel lowers the limit for a daemon that is root only in a user namespace.
fn a_close_is_seen_past_the_limit_on_background_requests(mode: Mode) {
    if !require_root() {
        return;
    }
    let mount = Mount::prepare(mode, &[]);
    let flag = if mode == Mode::Served { "--no-passthrough" } else { "" };
    let job = r#"
import os, resource
limit = int(open("/sys/module/fuse/parameters/max_user_bgreq").read())
most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
assert most > limit + 1100, "this test needs a higher limit on open files"
for name in "first", "last":
    if os.fork() == 0:
        os.write(os.open("first", os.O_WRONLY | os.O_TRUNC), name.encode())
        for _ in range(min(most - 100, 2 * limit)):
            os.open("input", os.O_RDONLY)
        os.write(os.open("last", os.O_WRONLY | os.O_TRUNC), name.encode())
        os._exit(0)
    os.wait()
    print(open(name).read())"#;
    std::fs::write(mount.directory.path().join("job.py"), job).unwrap();
    let said = mount.beside(&format!(
        "timeout -s KILL 200 unshare --map-root-user --mount --pid --kill-child --mount-proc sh -ec '
            atomicfs mount data mnt {flag}; mkdir -p mnt/db/t; cd mnt/db/t
            echo old | tee first last > input; python3 ../../../job.py'"
    ));
    assert_eq!(said, "first\nlast\n");
}
