"""Each script must print the same, and leave the same, in a table as in a plain directory."""

import pytest
from conftest import sh

SOURCE = """
mkdir -p source/{a/b,empty}; cd source
seq 50000 > a/numbers; echo text > 'a/b/with space'; echo bytes > $'a/\\xff'; : > nothing
truncate -s 20M sparse; echo end >> sparse; ln a/numbers hard; ln -s a/numbers soft; mkfifo fifo
chmod 750 a/b; chmod 600 nothing; setfattr -n user.note -v kept a/numbers
find . -depth -exec touch -h -d '2020-01-02 03:04:05.123456789' {} +
"""
DESCRIBE = """
find . -mindepth 1 -name .git -prune -o -type d -printf '%p %m\\n' \
    -o -printf '%p %y %m %n %s %l\\n' -type f ! -name '*.db' -exec cksum {} + | sort
getfattr -Rdh . | sort
"""
TIMES = "find . ! -type l -path './c*' -printf '%p %T@\\n' | sort"
CHANGE = """
cp -a "$1" "$2/changed"; cd "$2/changed"; sed -i 7s/7/seven/ a/numbers; rm -r a/b; echo new > new
touch -d 2021-01-01 a/numbers a new .; cd - > /dev/null
"""

# Otherwise rsync writes two files into one inode, and races with itself on any filesystem.
RELINK = """
ln -f "$2/changed/a/numbers" "$2/changed/hard"; touch -d 2021-01-01 "$2/changed"
"""

JOBS = {
    "coreutils": f"""
        cp -a "$1" copy; cp -r "$1" second; {TIMES}; echo one > f; echo two >> f; cp f copy/hard
        mv second moved; mv -n f moved/soft; mkdir target; mv -T moved target; ln f g
        rm -r target/a; install -D -m 751 f bin/tool
        split -l 20000 "$1/a/numbers" piece; sort -r pieceaa -o pieceaa
        dd if=f of=pieceab bs=1 seek=9 conv=notrunc status=none; truncate -s 99 pieceac; touch t
        gzip -n pieceaa; gunzip -k pieceaa.gz; tee x y < f; shred -xzn0 x; mkdir -p p/q/r
        rmdir -p p/q/r; wc -c piece*; tail -n 2 pieceab
        test "$(du -k copy/sparse | cut -f1)" -lt 99
    """,
    "find": """
        cp -a "$1" copy; find . -type f -size +10k | sort; find . -newermt 2021-01-01 -type f
        find . -samefile copy/hard | sort; find . -empty -delete
        find . -type f -exec chmod 640 {} +
    """,
    "tar": f"""
        tar --format=posix --xattrs -S -C "$1" -cf "$2/in.tar" .; mkdir copy
        for _ in 1 2; do tar --xattrs -C copy -xf "$2/in.tar"; done; {TIMES}
        tar -C copy -df "$2/in.tar"; tar --sort=name -S -czf - copy | tar -tzvf -
    """,
    "sed": """
        cp -a "$1" copy; sed -i s/1/one/ copy/a/numbers; sed -i.bak 2,49999d copy/hard
        cat copy/hard
    """,
    "vim": """
        cp -a "$1" copy; echo text > f
        for file in f new copy/hard copy/soft; do
            vim -N -u NONE -i NONE -es -c 'set writebackup backupskip= updatecount=1' \
                -c 'normal! Oadded' -c w -c 'normal! oagain' -c wq $file
        done; head -n 5 copy/a/numbers
    """,
    "git": """
        export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME=t,EMAIL=t@localhost}
        export GIT_{AUTHOR,COMMITTER}_DATE='2020-01-01 00:00Z'
        cp -r "$1/a" one; cd one; git init -qb main; git add .; git commit -qm first
        git switch -qc side; echo side >> numbers; git commit -qam side; git switch -q main
        git mv b c; git commit -qm moved; git merge -q --no-edit side; git gc -q; git fsck
        echo more >> numbers; git stash -q; git stash pop -q; git status --short
        git log --format=%H; git clone -q . ../two
    """,
    "sqlite3": """
        for journal in delete wal; do
            sqlite3 $journal.db "pragma journal_mode = $journal; create table t (n, text);
                insert into t select value, hex(value) from generate_series(1, 5000)"
            for _ in 1 2 3; do
                sqlite3 $journal.db 'update t set n = n + 1 where rowid % 7 = 0'
            done
            sqlite3 $journal.db 'begin; delete from t; rollback; delete from t where n < 99; vacuum'
            sqlite3 $journal.db 'pragma integrity_check; select count(*), sum(n) from t' .sha3sum
        done
    """,
    **{
        f"rsync {flag}": f"""
            {CHANGE}{RELINK * ("--inplace" in flag)}
            for from in "$1" "$2/changed" "$2/changed"; do rsync -aHX -i {flag} "$from/" copy; done
            {TIMES}; rsync -aHX copy/ "$2/back"; diff -r -x fifo copy "$2/back"
        """
        for flag in ["--sparse", "--inplace --no-whole-file", "--delete", "--delay-updates"]
    },
    "rclone": f"""
        {CHANGE}
        export RCLONE_CONFIG=/dev/null RCLONE_QUIET=true RCLONE_SKIP_LINKS=true
        rclone copy "$1" copy; rclone sync "$2/changed" copy; rclone check "$2/changed" copy
        rclone moveto copy/new moved; rclone lsl copy | sort; rclone md5sum copy | sort
    """,
    "restic": f"""
        export RESTIC_PASSWORD=test RESTIC_CACHE_DIR="$2/cache" RESTIC_REPOSITORY=repository
        restic -q init; cp -a "$1" original; restic -q backup original; restic -q check --read-data
        restic -q restore latest --target copy; diff -r -x fifo original copy/original
        rm -rf repository; {TIMES.replace("./c*", "./c*/*")}
    """,
    "borg": f"""
        export BORG_BASE_DIR="$2" BORG_REPO="$PWD/repository"
        borg init -e none; cp -a "$1" original; borg create ::1 original; borg create ::2 original
        borg delete ::1; borg compact; borg check --verify-data; mkdir copy
        (cd copy; borg extract --sparse ::2); diff -r -x fifo original copy/original
        rm -rf repository; {TIMES.replace("./c*", "./c*/*")}
    """,
}


@pytest.mark.parametrize("mode", ["passthrough", "served", "live"])
@pytest.mark.parametrize("tool", JOBS)
def test_a_tool_does_what_it_would_in_a_directory(mount, tool):
    mount.sh(f"mkdir -p mnt/db/t scratch/{{t,plain}}; {SOURCE}")
    expected, found = (
        sh(f"({JOBS[tool]}); {DESCRIBE}", it, mount.top / "source", mount.top / "scratch" / it.name)
        for it in (mount.plain, mount.table)
    )
    assert found == expected
    assert sh(DESCRIBE, mount.mnt / ".snapshots/latest/db/t") == sh(DESCRIBE, mount.plain)
    assert mount.sh("ls mnt/.unfinished") == ""
