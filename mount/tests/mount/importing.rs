//! `atomicfs import`.

use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use crate::support::{Mode, Mount, failure, names, require_root, wait_until};

in_both_modes!(
    a_tree_comes_in_as_one_commit,
    moving_takes_the_files_themselves,
    a_bad_tree_imports_nothing,
    an_interruption_loses_nothing,
    only_the_daemons_user_can_move,
    a_terminal_gets_a_progress_bar,
);

const LAKE: &str = "mkdir -p ../lake/{db/{new/k=1,empty},db2/t}; cd ../lake
    seq 50000 > db/new/k=1/big; echo 1 > db/new/a; ln db/new/a db/new/hard; : > db/new/none; ln -s a db/new/soft; mkfifo db/new/fifo
    truncate -s 100M db2/t/sparse; echo end >> db2/t/sparse; chmod 444 db/new/k=1/big; setfattr -n user.k -v v db/new/k=1/big db/new
    touch -d 2001-01-01Z db/new/k=1 db/new/k=1/big";
const DESCRIBE: &str = "find db/new db/empty db2 -printf '%p %y %m %n %T@ %l\\n' | sort; getfattr -dh db/new db/new/k=1/big; cksum db/new/{a,k=1/big} db2/t/*";

fn import(mount: &Mount, arguments: &str) -> std::process::Output {
    mount.shell(&format!("atomicfs import {arguments}")).output().unwrap()
}

fn a_tree_comes_in_as_one_commit(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh(LAKE);
    let (before, lake) = (mount.ts(), mount.sh(&format!("cd ../lake; {DESCRIBE}")));
    let row = crate::support::rows(&mount.sh("atomicfs import ../lake . --json")).remove(0);
    assert_eq!(
        (&row["ts"], &row["parts"], mount.ts()),
        (&(before + 1).into(), &5.into(), before + 1)
    );
    assert_eq!(
        (mount.sh(DESCRIBE), mount.sh(&format!("cd ../lake; {DESCRIBE}"))),
        (lake.clone(), lake)
    );
    assert!(mount.stat("db2/t/sparse").blocks() < 100);
    assert_eq!(mount.report("commits").pop().unwrap()["action"], "import");

    mount.sh("atomicfs import ../lake/db/new/k=1 db/t; atomicfs import ../lake/db2 db3; atomicfs import ../lake/db/new/k=1 db4/t/deep");
    assert_eq!(mount.sh("echo db/t/* db3/*/* db4/*/*/*"), "db/t/big db3/t/sparse db4/t/deep/big\n");
}

fn moving_takes_the_files_themselves(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh(LAKE);
    mount.sh("echo shared > ../lake/db/new/linked; ln ../lake/db/new/linked ../outside");
    let inode = mount.stat("../lake/db/new/k=1/big").ino();
    let lake =
        mount.sh(&format!("cd ../lake; {DESCRIBE}")).replace("linked f 644 2", "linked f 644 1");
    assert_eq!(mount.sh("atomicfs import ../lake . --move 2>&1; ls -A ../lake"), "");
    assert_eq!(mount.sh(DESCRIBE), lake);
    let store = mount.store("db/new");
    assert!(names(&store).iter().any(|name| store.join(name).metadata().is_ok_and(|it| (
        it.ino(),
        it.nlink()
    ) == (
        inode, 1
    ))));
    // A file that had a name elsewhere was copied, or that name could still change it.
    assert_eq!(mount.sh("echo changed > ../outside; cat db/new/linked; chmod +w db/new/k=1/big; echo 0 >> db/new/k=1/big; tail -n 2 db/new/k=1/big"), "shared\n50000\n0\n");
}

fn a_bad_tree_imports_nothing(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("mkdir -p ../lake/db/t; echo mine > db/t/z; echo theirs | tee ../lake/db/t/{a,z}");
    let before = mount.ts();
    failure(&import(&mount, "../lake . --move"), "lake/db/t/z in as db/t/z: File exists");
    failure(&import(&mount, "../lake/db/t db"), "would be outside any table");
    failure(&import(&mount, "../none ."), "is not a directory");
    failure(&import(&mount, "db ."), "is in the mount already");
    failure(&import(&mount, "../data db/t --move"), "overlaps the mount or its data directory");
    assert_eq!(
        (mount.ts(), mount.dump("../lake")),
        (before, "db/t/a:theirs db/t/z:theirs".to_owned())
    );
    wait_until("the source has its file to itself again", || {
        mount.stat("../lake/db/t/a").nlink() == 1
    });
}

fn an_interruption_loses_nothing(mode: Mode) {
    const FILES: usize = 3000;
    let mount = Mount::with_table(mode, &[]);
    let lake = mount.directory.path().join("lake");
    std::fs::create_dir(&lake).unwrap();
    for n in 0..FILES {
        std::fs::write(lake.join(format!("{n:04}")), n.to_string()).unwrap();
    }
    let is_taken = |name: &str| lake.join(name).metadata().is_ok_and(|it| it.nlink() == 2);
    let is_whole = |directory: &std::path::Path| {
        (0..FILES).all(|n| {
            std::fs::read_to_string(directory.join(format!("{n:04}")))
                .is_ok_and(|text| text == n.to_string())
        })
    };
    let start = || {
        mount
            .shell("cd /; exec atomicfs import $0 $1 --move")
            .args([&lake, &mount.path("db/t")])
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    };

    for kills_daemon in [false, true] {
        let mut import = start();
        wait_until("it is under way", || is_taken("0100"));
        if kills_daemon {
            mount.remount(false);
        } else {
            import.kill().unwrap();
        }
        assert!(!import.wait().unwrap().success());
        wait_until("it has been rolled back", || mount.stored_sizes().is_empty());
        assert!(is_whole(&lake) && mount.list("db/t").is_empty());
    }

    // After the commit, the next start finishes taking the old names away.
    let mut import = start();
    while lake.join("0000").exists() {
        std::hint::spin_loop();
    }
    nix::sys::signal::kill(
        nix::unistd::Pid::from_raw(mount.pid()),
        nix::sys::signal::Signal::SIGKILL,
    )
    .unwrap();
    import.wait().unwrap();
    mount.mount();
    wait_until("the source is empty", || names(&lake).is_empty());
    assert!(is_whole(&mount.path("db/t")));
}

fn only_the_daemons_user_can_move(mode: Mode) {
    if !require_root() {
        return;
    }
    let mount = Mount::with_table(mode, &["--allow-other"]);
    mount.sh("chmod 777 db/t; mkdir ../lake; echo rows > ../lake/part; chown -R nobody ../lake");
    let output = mount.sh_as_nobody("atomicfs import ../lake db/t --move 2>&1 || atomicfs import ../lake db/t; stat -c %U ../lake/part db/t/part");
    assert_eq!(
        output,
        "atomicfs: db/t: only root and the daemon's own user can do that\nnobody\nnobody\n"
    );
}

fn a_terminal_gets_a_progress_bar(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let python = "import os, pty; pty.spawn(['atomicfs', 'import', '../lake', '.'])";
    mount.sh(LAKE);
    let output =
        mount.shell("TERM=xterm python3 -c \"$0\" < /dev/null").arg(python).output().unwrap();
    assert!(crate::support::success(&output).contains("/100.28 MiB, "), "{output:?}");
}
