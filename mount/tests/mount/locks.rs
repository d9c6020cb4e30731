//! `flock` and `fcntl` locks, which belong to a file whatever becomes of its versions.

use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command};

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{Background, Mode, Mount, count, open_to_edit, wait_until};

in_both_modes!(
    readers_and_writers_of_any_version_exclude_each_other,
    random_locks_agree_with_a_plain_directory,
    no_update_under_a_lock_is_lost,
    a_new_lock_file_outlives_its_creator,
    a_lock_brings_a_reader_up_to_date,
    a_lock_fails_if_its_reader_cannot_be_brought_up_to_date,
    a_wait_can_be_interrupted_and_holds_no_thread,
    a_readers_lock_ends_with_its_process,
    a_deadlock_is_refused,
    the_holder_of_a_lock_can_be_found,
);

const REWRITE: &str = "0 shell printf newer > f";

fn readers_and_writers_of_any_version_exclude_each_other(mode: Mode) {
    let two = |steps: &str| format!("0 fork 1; {steps}; 1 exit; 0 exit");
    Mount::with_table(mode, &[]).assert_as_in_posix(&[
        (&two("0 open f; 0 flock f SH; 1 open f WRONLY; 1 flock f EX; 1 flock f SH"), "EAGAIN"),
        (&two(&format!("0 open f; 0 flock f EX; {REWRITE}; 1 open f; 1 flock f SH")), "EAGAIN"),
        (
            &two(&format!(
                "0 open f; 0 fcntl f SETLK RDLCK; {REWRITE}; 0 shell ln f g; 1 open g RDWR
                1 fcntl g SETLK WRLCK; 1 flock g EX; 0 close f; 1 fcntl g SETLK WRLCK"
            )
            .replace('\n', ";")),
            "EAGAIN",
        ),
        (
            &two("0 open n RDWR; 0 flock n EX; 1 open n; 1 flock n SH; 0 close n; 1 flock n EX"),
            "EAGAIN",
        ),
        // A rename puts another file under the name.
        (&two("0 open f; 0 flock f EX; 0 shell : > g && mv g f; 1 open f; 1 flock f EX"), ""),
    ]);
}

fn a_new_lock_file_outlives_its_creator(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let story = |steps: &str| {
        format!(
            "0 fork 1; 0 fork 2; 1 open n WRONLY; {steps}; 0 open n; 0 flock n EX; 2 exit; 0 exit"
        )
    };
    let contest = "1 flock n EX; 2 open n; 2 flock n EX; 1 kill; 2 flock n EX";
    mount.assert_as_in_posix(&[
        (&story(contest), "EAGAIN EAGAIN"),
        (&story("2 open n; 2 flock n SH; 1 kill"), "EAGAIN"),
    ]);
    // With bytes in it, it may be half of a part, and so is set aside.
    let seen = mount.observe("db/t", &story(&format!("1 write n half; {contest}")));
    assert_eq!(seen, "EAGAIN ESTALE");
    assert_eq!(mount.unfinished(), [["db/t/n", "half"]]);
}

/// Steps by three processes, each of which has up to two descriptors of the file.
fn random_story(random: &mut fastrand::Rng) -> String {
    // From here on the daemon knows that the file is shared.
    let start = "0 open f; 0 fcntl f SETLK RDLCK 1 1; 0 close f; 0 fork 1; 0 fork 2";
    let (mut steps, mut is_open) = (vec![start.to_owned()], [[false; 2]; 3]);
    for _ in 0..400 {
        let (who, which, range) = (random.usize(..3), random.usize(..2), random.u8(..36));
        let (name, range) = (format!("f:{which}"), format!("{} {}", range / 6, range % 6));
        let (mut pick, was_open) = (random.fork(), is_open[who][which]);
        let mut one_of = |all: &[&'static str]| *pick.choice(all).unwrap();
        let step = match random.u8(..12) {
            _ if !was_open => format!("open {name} {}", one_of(&["RDONLY", "RDWR", "WRONLY"])),
            0 | 1 => format!("close {name}"),
            2 => "at_once open,f:w,WRONLY,TRUNC write,f:w,new close,f:w".to_owned(),
            3 => format!("at_once dup,{name} close,{name}"),
            4..=6 => format!("flock {name} {}", one_of(&["SH", "EX", "UN"])),
            7 => format!("fcntl {name} GETLK {} {range}", one_of(&["RDLCK", "WRLCK"])),
            _ => {
                let command = one_of(&["SETLK", "SETLK", "OFD_SETLK"]);
                format!("fcntl {name} {command} {} {range}", one_of(&["RDLCK", "WRLCK", "UNLCK"]))
            }
        };
        is_open[who][which] = !step.starts_with("close");
        steps.push(format!("{who} {step}"));
    }
    steps.join(";") + "; 2 exit; 1 exit; 0 exit"
}

fn random_locks_agree_with_a_plain_directory(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let plain = mount.directory.path().join("plain");
    for seed in 0..count(6, 200) {
        let story = random_story(&mut fastrand::Rng::with_seed(seed));
        let [expected, found] = [plain.to_str().unwrap(), "db/t"].map(|directory| {
            mount.sh(&format!("mkdir -p {directory}; rm -f {directory}/f; echo > {directory}/f"));
            mount.play(directory, &story)
        });
        assert!(expected.contains("EAGAIN") && expected.contains("taken"), "seed {seed}");
        assert_eq!(found, expected, "seed {seed}");
    }
}

fn no_update_under_a_lock_is_lost(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let python = |mode: &str, lock: &str, update: &str| {
        format!(
            "python3 -ISc 'import fcntl\nfor _ in range(5):\n with open(\"n\", \"{mode}\") as f: \
             fcntl.{lock}(f, fcntl.LOCK_EX); f.seek(0); n = int(f.read()) + 1; {update}'"
        )
    };
    let in_place = "f.seek(0); f.truncate(); print(n, file=f)";
    let ways = [
        ("flock n sh -c 'echo $(($(cat n) + 1)) > n'".to_owned(), 1),
        ("(flock 9; v=$(cat n); echo $((v + 1)) > n) 9>> n".to_owned(), 1),
        ("(flock 9; read v <&9; echo $((v + 1)) > n) 9< n".to_owned(), 1),
        ("(flock 9; v=$(cat n); echo $((v + 1)) > n) 9> lock".to_owned(), 1),
        (python("r+", "lockf", in_place), 5),
        (python("a+", "flock", in_place), 5),
        (python("r", "flock", "g = open(\"n\", \"w\"); print(n, file=g); g.close()"), 5),
    ];
    let run = |ways: [&(String, usize); 3]| {
        let loops =
            ways.map(|(way, step)| format!("for _ in $(seq {}); do {way}; done &", 10 / step));
        let script = format!("cd db/t; rm -f n; echo 0 > n\n{}\nwait; cat n", loops.join("\n"));
        assert_eq!(mount.sh(&script), "30\n", "{script}");
    };
    for way in &ways {
        run([way; 3]);
    }
    run([&ways[0], &ways[1], &ways[5]]);
    run([&ways[2], &ways[1], &ways[6]]);
    assert_eq!((mount.report("errors"), mount.unfinished()), (vec![], vec![]));
}

fn a_lock_brings_a_reader_up_to_date(mode: Mode) {
    let two = |steps: &str| format!("0 fork 1; 0 open f; 0 read f; {steps}; 1 exit; 0 exit");
    let edit = |text: &str| {
        format!(
            "1 flock f EX; 1 write_at f 0 {text}; 1 flock f UN; 0 flock f SH; 0 read f; 0 flock f UN"
        )
    };
    Mount::with_table(mode, &[]).assert_as_in_posix(&[
        (&two(&format!("{REWRITE}; 0 flock f SH; 0 read f")), "old/3 newer/5"),
        (&two("0 shell printf n > f; 0 fcntl f SETLK RDLCK; 0 read f"), "old/3 n/1"),
        (
            &two(&format!(
                "1 open f RDWR; {}; {}; 1 write_at f 0 c; 1 close f; 0 flock f SH; 0 read f",
                edit("a"),
                edit("bolder")
            )),
            "old/3 ald/3 bolder/6 colder/6",
        ),
    ]);
}

fn a_lock_fails_if_its_reader_cannot_be_brought_up_to_date(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let shared = format!(
        "0 fork 1; 0 open f; 1 open f; {REWRITE}; 0 flock f EX; 1 read f; 1 open f:2; 1 flock f:2 EX
        1 close f:2; 1 close f; 0 flock f EX; 0 read f; 1 exit; 0 exit"
    );
    assert_eq!(mount.observe("db/t", &shared.replace('\n', ";")), "ESTALE old/3 newer/5");
    let row = &mount.report("errors")[0];
    assert_eq!([&row["operation"], &row["path"]], ["lock", "db/t/f"]);
    assert!(row["reason"].as_str().unwrap().contains("another reader"), "{row}");

    let large = "0 shell head -c 99999 /dev/zero > f; 0 open f";
    let again = "0 close f; 0 shell head -c 99999 /dev/zero > f; 0 open f";
    let lock = format!("{REWRITE}; 0 flock f SH");
    let seen =
        mount.observe("db/t", &format!("{large}; {lock}; {again}; {lock}; 0 read f; 0 exit"));
    assert_eq!(seen, if mode == Mode::Passthrough { "ESTALE newer/5" } else { "newer/5" });
}

/// Starts a process, and returns once it is in this system call.
fn blocked_in(call: libc::c_long, command: &mut Command) -> Child {
    let child = command.spawn().unwrap();
    wait_until("it waits for the lock", || {
        let now = fs::read_to_string(format!("/proc/{}/syscall", child.id())).unwrap();
        now.starts_with(&format!("{call} "))
    });
    child
}

fn a_wait_can_be_interrupted_and_holds_no_thread(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.write("db/t/lock", "");
    let holder = Background::start(&mut mount.shell("flock db/t/lock sh -c 'echo ready; cat'"));
    let wait = |_| blocked_in(libc::SYS_flock, &mut mount.shell("exec flock db/t/lock true"));
    let mut waiters = Vec::from_iter((0..80).map(wait));
    mount.sh("echo rows > db/t/part; sync .; ! flock --timeout 0.05 db/t/lock true");
    assert_eq!(mount.sh("flock -E 7 --timeout 0.05 db/t/lock true || echo $?"), "7\n");
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let mut waiter = waiters.pop().unwrap();
        kill(Pid::from_raw(waiter.id().cast_signed()), signal).unwrap();
        assert_eq!(waiter.wait().unwrap().signal(), Some(signal as i32));
    }
    assert!(waiters.iter_mut().all(|it| it.try_wait().unwrap().is_none()));
    holder.finish();
    assert!(waiters.iter_mut().all(|it| it.wait().unwrap().success()));
}

fn python(mount: &Mount, script: &str) -> Command {
    let mut command = Command::new("python3");
    let script = format!("import os, sys\nfrom fcntl import *\n{script}");
    command.args(["-ISuc", &script]).current_dir(mount.path("db/t"));
    command
}

fn a_readers_lock_ends_with_its_process(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let story = |command: &str| {
        format!(
            "0 fork 1; 1 open f; 1 fcntl f {command} RDLCK; 1 fork 2; 1 kill; 0 open f RDWR
            0 fcntl f SETLK WRLCK; 2 exit; 0 fcntl f SETLK WRLCK; 0 exit"
        )
        .replace('\n', ";")
    };
    mount.assert_as_in_posix(&[(&story("SETLK"), ""), (&story("OFD_SETLK"), "EAGAIN")]);

    // The child keeps the descriptor until the waiter has had its lock.
    mount.write("db/t/g", "");
    let holder = Background::start(&mut python(
        &mount,
        "import time
f = open('g'); lockf(f, LOCK_SH)
if os.fork(): print('ready'); sys.stdin.read()
else:
    while os.path.exists('g'): time.sleep(0.01)",
    ));
    let wait = "f = open('g', 'r+'); lockf(f, LOCK_EX); os.unlink('g')";
    let mut waiter = blocked_in(libc::SYS_fcntl, &mut python(&mount, wait));
    holder.kill();
    assert!(waiter.wait().unwrap().success());
}

fn range(lock_type: i32, l_start: i64, l_len: i64) -> libc::flock {
    libc::flock { l_type: lock_type.try_into().unwrap(), l_whence: 0, l_start, l_len, l_pid: 0 }
}

fn a_deadlock_is_refused(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let [a, b] = ["db/t/a", "db/t/b"].map(|it| open_to_edit(&mount.path(it)));
    let wait_for = |file: &File| fcntl(file, FcntlArg::F_SETLKW(&range(libc::F_WRLCK, 0, 0)));
    wait_for(&a).unwrap();
    let other = "b = open('b', 'r+'); lockf(b, LOCK_EX); print('ready')
try: lockf(open('a', 'r+'), LOCK_EX)
except OSError as error: print(error.errno)";
    let other = Background::start(&mut python(&mount, other));
    // Whichever of the two asks second is refused.
    let own = wait_for(&b).err().map_or(String::new(), |errno| format!("{}\n", errno as i32));
    drop(a);
    assert_eq!(own + &other.finish(), format!("{}\n", libc::EDEADLK));
}

fn the_holder_of_a_lock_can_be_found(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.write("db/t/f", "old");
    let hold = "f = open('f'); lockf(f, LOCK_SH, 5, 10); lockf(f, LOCK_SH, 5, 15)
print('ready'); sys.stdin.read()";
    let holder = Background::start(&mut python(&mount, hold));
    mount.write("db/t/f", "new");
    let mut found = range(libc::F_WRLCK, 0, 12);
    fcntl(File::open(mount.path("db/t/f")).unwrap(), FcntlArg::F_GETLK(&mut found)).unwrap();
    assert_eq!(
        (i32::from(found.l_type), found.l_start, found.l_len, found.l_pid.cast_unsigned()),
        (libc::F_RDLCK, 10, 10, holder.pid())
    );
}
