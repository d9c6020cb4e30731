"""POSIX ACLs, beside a plain directory."""

import os

import pytest
from conftest import both_modes, require
from merging import fill

AS = """
as() { local uid=$1 gid=$2; shift 2; setpriv --reuid $uid --regid $gid --clear-groups "$@"; }
can() { if as "$@" &> /dev/null; then echo yes; else echo no; fi; }
"""
# The users are the one who is named, one in the named group, one in the owning group, and another.
ACCESS = """
for path in $(find . | sort); do
    getfacl -n $path; stat -c %A $path
    for who in '1001 1001' '1002 2000' '1003 0' '1004 1004'; do
        echo $who $(can $who ls $path/) $(can $who cat $path) $(can $who test -w $path)
    done
done
"""
CHANGES = """
echo 1 > named; chmod 600 named; setfacl -m u:1001:rw named
echo 1 > masked; setfacl -m u:1001:rwx,g:2000:r,o::- masked; chmod g=r masked
echo 1 > denied; setfacl -m u:1001:-,g:2000:- denied
echo 1 > cleared; setfacl -m u:1001:rw cleared; setfacl -b cleared
cp -p named copied; echo 2 >> named; echo 2 > masked; mv masked renamed
mkdir team; chmod 750 team; setfacl -m u:1001:rwx -m d:u:1001:rwx,d:g:2000:rx,d:o::- team
(umask 077; echo 1 > team/file; mkdir team/sub; mkfifo team/sub/fifo; echo 1 > private)
rm team/sub/fifo; as 1001 1001 sh -c 'echo 1 > team/sub/theirs'
mkdir stopped; setfacl -d -m u:1001:r stopped; setfacl -k stopped; echo 1 > stopped/file
python3 -c "
import os, subprocess
with open('draft', 'w') as file:
    subprocess.check_call(['setfacl', '-m', 'u:1001:w,g::-', 'draft'])
    file.write('1')"
"""


@pytest.fixture(autouse=True)
def with_other_users():
    require(os.geteuid() == 0, "root")


@pytest.fixture
def shared(mount):
    mount.start("--allow-other")
    mount.table.mkdir(parents=True)
    return mount


def access(mount, directory):
    return mount.sh(f"{AS} cd {directory}; {ACCESS}")


@both_modes
def test_acls_are_kept_inherited_and_obeyed_as_on_a_plain_disk(shared):
    for directory in ("plain", "mnt/db/t"):
        shared.sh(f"{AS} cd {directory}; {CHANGES}")
    expected = access(shared, "plain")
    assert access(shared, "mnt/db/t") == expected and "user:1001:rwx" in expected
    shared.start("--allow-other")
    assert access(shared, "mnt/db/t") == expected


@pytest.mark.parametrize(
    "way",
    [
        "atomicfs import plain mnt/db/new",
        "cp -a plain moved; atomicfs import moved mnt/db/new --move",
        "cp -a plain moved; mkdir mnt/db/new; mv moved/* mnt/db/new",
        "rsync -aA plain/ mnt/db/new",
        "mkdir mnt/db/new; tar --acls -C plain -c . | tar --acls -C mnt/db/new -x",
        "cp -a plain/. mnt/db/t; atomicfs clone mnt/db/t mnt/db/new",
        "cp -aT plain mnt/db/new; mkdir mnt/.snapshots/pin; setfacl -Rb mnt/db/new;"
        "atomicfs restore mnt/db/new --to pin",
    ],
)
def test_acls_come_in_with_their_files(shared, way):
    shared.sh(f"{AS} cd plain; {CHANGES}")
    if "import" in way:
        shared.sh("setfacl -d -m u:1004:rwx mnt/db")
    shared.sh(way)
    assert access(shared, "mnt/db/new") == access(shared, "plain")


def test_a_snapshot_follows_the_acl_of_then_and_of_now(shared):
    said = shared.sh(rf"""{AS}
        cd mnt; echo 1 | tee db/t/{{kept,revoked,removed,hidden}} > /dev/null; chmod 600 db/t/*
        setfacl -m u:1001:r db/t/{{kept,revoked,removed}}; chmod 640 db/t/hidden
        mkdir .snapshots/pin
        setfacl -x u:1001 db/t/revoked; rm db/t/removed; setfacl -m g::-,u:1001:r db/t/hidden
        for who in '1001 1001' '1003 0'; do
            for name in kept revoked removed hidden; do can $who cat .snapshots/pin/db/t/$name; done
        done
    """)
    assert said.split() == ["yes", "no", "yes", "no"] + ["no"] * 4


def test_commands_obey_acls(shared):
    said = shared.sh(rf"""{AS}
        cp "$(command -v atomicfs)" .; chmod 750 mnt/db; setfacl -m u:1001:rwx,d:u:1002:rx mnt/db
        can 1003 0 ./atomicfs create mnt/db/no; can 1001 1001 ./atomicfs create mnt/db/yes
        getfacl -cn mnt/db/yes | grep -c 1002
        chmod 777 mnt/db/t; atomicfs set mnt/db/t max_bytes=1
        can 1001 1001 ./atomicfs set mnt/db/t max_bytes=1GB
    """)
    assert said.split() == ["no", "yes", "2", "no"]


def test_a_merge_keeps_the_acl(shared):
    fill(shared.table)
    before = shared.sh("cd mnt/db/t; setfacl -m g::-,u:1001:r *; getfacl -c 0000.parquet")
    assert shared.sh("cd mnt/db/t; atomicfs optimize . > /dev/null; getfacl -c *") == before


def test_a_replica_keeps_acls(site):
    site.top.chmod(0o755)
    writer = site.writer("--allow-other")
    writer.sh(f"{AS} cd mnt/db/t; {CHANGES}")
    writer.replicate()
    assert access(site.recovered().started("--allow-other"), "mnt/db/t") == access(
        writer, "mnt/db/t"
    )


def test_ls_marks_an_acl_in_every_view_and_after_a_restart(mount):
    mount.sh("mkdir -p mnt/db/t; touch mnt/db/t/{a,b}; mkdir mnt/.txn/job")
    marks = "ls -l $1/db/t/{a,b} | cut -c 11"
    assert mount.sh(marks, "mnt") == " \n \n"
    mount.sh("setfacl -m u:nobody:r mnt/.txn/job/db/t/b")
    assert mount.sh(marks, "mnt/.txn/job") == " \n+\n"
    mount.sh("echo > mnt/.txn/job/.commit; mkdir mnt/.snapshots/pin; setfacl -b mnt/db/t/b")
    mount.start()
    assert mount.sh(marks, "mnt/.snapshots/pin") == " \n+\n"
