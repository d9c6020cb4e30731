"""Merges beside readers, writers, transactions and kills."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time

import duckdb
import pyarrow.dataset as ds
import pytest
from conftest import both_modes, require, wait_until
from merging import (
    fill,
    fill_slow_to_merge,
    ids_in,
    is_merging,
    names,
    optimize,
    paused_merge,
    report,
    setting,
    skipped,
    workers,
    write,
)


def ts(mount):
    return int(os.readlink(mount.mnt / ".snapshots/latest"))


def assert_errno(number, action, *arguments):
    with pytest.raises(OSError) as failure:
        action(*arguments)
    assert failure.value.errno == number


def test_each_directory_is_merged_by_itself_in_one_commit(mount):
    for day in (1, 2):
        fill(mount.table / f"day={day}", 6)
    size = (mount.table / "day=1/0000.parquet").stat().st_size
    write(mount.table / "day=1/large.parquet", range(6, 5000))
    setting(mount.table, "target_part_bytes", 4 * size)
    before = ts(mount)
    planned = optimize(mount, flags="--dry-run")
    assert ts(mount) == before and {it["result"] for it in planned} == {"planned"}
    merged = optimize(mount)
    inputs = [[f"000{n}.parquet" for n in some] for some in [range(4), range(4, 6)] * 2]
    assert [it["merged_from"] for it in planned] == [it["merged_from"] for it in merged] == inputs
    assert {it["ts"] for it in merged} == {before + 1} == {ts(mount)}
    assert [it["bytes"] for it in merged] == [
        (mount.mnt / it["path"]).stat().st_size for it in merged
    ]
    assert ids_in(mount.table / "day=1") == list(range(5000))
    assert len(names(mount.table / "day=1")) == 3
    assert len(names(mount.mnt / f".snapshots/{before}/db/t/day=1")) == 7


def test_the_log_and_the_report_say_where_a_part_came_from(mount):
    fill(mount.table, 4)
    inputs = names(mount.table)
    said = mount.sh("atomicfs optimize mnt/db/t; atomicfs optimize mnt/db/t").splitlines()
    [name] = names(mount.table)
    assert name in said[1] and said[2] == "nothing to merge"
    [commit] = mount.json("atomicfs log mnt/db/t -n 1 --json")
    assert commit["action"] == "merge" and commit["count"] == 5
    assert commit["merges"] == [{"path": f"db/t/{name}", "merged_from": inputs}]
    text = mount.sh("atomicfs log mnt/db/t -n 1")
    assert f"merged 0000.parquet, 0001.parquet and 2 more into db/t/{name}" in text
    mount.start("--retain", "0s")
    mount.sh(f"mv mnt/db/t/{name} mnt/db/t/all.parquet; chmod 600 mnt/db/t/*")
    assert [it["merged_from"] for it in report(mount, "parts")] == [inputs]
    write(mount.table / "all.parquet", [1])
    assert [it["merged_from"] for it in report(mount, "parts")] == [None]


@both_modes
@pytest.mark.parametrize("parts", [3, 300])
def test_a_query_that_has_listed_the_table_finishes(mount, parts):
    fill(mount.table, parts)
    listed, opened = ds.dataset(mount.table), os.open(mount.table / "0000.parquet", os.O_RDONLY)
    old = (mount.table / "0000.parquet").read_bytes()
    optimize(mount)
    assert len(names(mount.table)) == 1 and os.read(opened, 1 << 20) == old
    os.close(opened)
    for _ in range(2):
        assert listed.to_table()["id"].to_pylist() == list(range(parts))
        mount.start()


def test_a_merged_part_goes_when_retain_has_passed(mount):
    mount.start("--retain", "2s")
    fill(mount.table)
    optimize(mount)
    old = mount.table / "0000.parquet"
    assert old.read_bytes()
    wait_until(lambda: len(names(mount.top / "data/data/db/t")) == 1)
    assert not old.exists()


LATE_RECEIVER = """
import os, subprocess, sys
inlet, outlet = os.pipe()
if os.fork():
    os.dup2(inlet, 0)
    os.execvp(sys.argv[2], sys.argv[2:])
os.close(1)
is_merged = False
while more := os.read(0, 1 << 16):
    if b"parquet" in more and not is_merged:
        is_merged = subprocess.run(["atomicfs", "optimize", "mnt/db/t"], stdout=2, check=True)
    os.write(outlet, more)
"""

RELOADS = [
    "rsync -a --delete source/ mnt/db/t",
    "rsync -a --delete-after source/ mnt/db/t",
    "rsync -a --checksum --delete-delay source/ mnt/db/t",
    "rm mnt/db/t/*; rsync -a source/ mnt/db/t",
    "rm mnt/db/t/*; cp -u source/* mnt/db/t",
    "mkdir mnt/db/u; mv mnt/db/t/* mnt/db/u; cp -n source/* mnt/db/t",
    "rm mnt/db/t/*; cd source; for it in *; do test -e ../mnt/db/t/$it || cp $it ../mnt/db/t; done",
]


def test_a_tool_that_copies_what_is_missing_refills_a_merged_table(mount):
    fill(mount.table)
    mount.sh("cp -a mnt/db/t source")
    for reload in RELOADS:
        optimize(mount)
        assert len(names(mount.table)) == 1
        mount.sh(reload)
        mount.sh("diff -r source mnt/db/t")


def test_an_input_outlasts_a_second_merge_but_not_a_chmod(mount):
    fill(mount.table)
    old = (mount.table / "0000.parquet").read_bytes()
    optimize(mount)
    write(mount.table / "late.parquet", [-1])
    optimize(mount)
    assert len(names(mount.table)) == 1 and (mount.table / "0000.parquet").read_bytes() == old
    mount.sh("chmod 600 mnt/db/t/*")
    assert not (mount.table / "0000.parquet").exists()


def test_an_rsync_that_has_listed_the_inputs_copies_them(mount):
    fill(mount.table)
    mount.sh("cp -a mnt/db/t source")
    # The receiver answers only after the sender has made its list, and the merge has committed.
    (mount.top / "remote").write_text(LATE_RECEIVER)
    mount.sh('rsync -a -e "$1 remote" mnt/db/t/ host:copy; diff -r source copy', sys.executable)
    assert len(names(mount.table)) == 1


def test_rsync_copies_inputs_that_another_process_has_listed(mount):
    fill(mount.table)
    mount.sh("cp -a mnt/db/t source; set -- mnt/db/t/*; atomicfs optimize mnt; rsync -a $@ copy")
    mount.sh("diff -r source copy")


def test_a_quota_does_not_refuse_a_merge(mount):
    fill(mount.table)
    setting(mount.table, "max_bytes", str(sum(it.stat().st_size for it in mount.table.iterdir())))
    assert [it["parts"] for it in optimize(mount)] == [3]


CREATORS = [
    "echo new > $1",
    "echo new >> $1",
    "cp ../../../new $1",
    "cp ../../../new _new; mv _new $1",
    "cp ../../../new _new; mv -n _new $1",
    "cp ../../../new _new; ln _new $1; rm _new",
    "ln -s ../../../new $1",
    "mkdir $1; rmdir $1; echo new > $1",
    "tar -C ../../.. -c new --transform s/new/$1/ | tar -x",
    "python3 -c \"open('$1', 'x').write('new\\n')\"",
]


@both_modes
def test_the_name_of_a_merged_part_is_free(mount):
    fill(mount.table, len(CREATORS))
    old = names(mount.table)
    optimize(mount)
    part = mount.table / old[0]
    assert_errno(errno.ENOENT, os.unlink, part)
    assert_errno(errno.ENOENT, os.rename, part, mount.table / "x")
    assert_errno(errno.ENOENT, os.link, part, mount.table / "x")
    assert_errno(errno.ENOENT, os.chmod, part, 0o600)
    assert_errno(errno.ENOENT, os.truncate, part, 0)
    assert_errno(errno.ENOENT, os.open, part, os.O_WRONLY)
    (mount.top / "new").write_text("new\n")
    for name, creator in zip(old, CREATORS, strict=True):
        assert (mount.table / name).read_bytes().startswith(b"PAR1")
        mount.sh(f"cd mnt/db/t; {creator}", name)
        assert name in names(mount.table) and (mount.table / name).read_text() == "new\n", creator
        (mount.table / name).unlink()
        assert not (mount.table / name).exists()
    assert ids_in(mount.table) == list(range(len(CREATORS)))


def test_a_writer_that_the_daemon_cannot_see_still_gets_a_new_part(mount):
    """A daemon in a pid namespace of its own is as blind as one that may not trace its callers."""
    require(os.geteuid() == 0, "root")
    fill(mount.table)
    optimize(mount)
    mount.sh("atomicfs umount mnt")
    command = "unshare --pid --fork --kill-child atomicfs mount data mnt --foreground"
    mount.pid = None
    with subprocess.Popen(command.split(), cwd=mount.top, stderr=subprocess.DEVNULL) as daemon:
        try:
            wait_until(mount.table.exists)
            assert_errno(errno.ENOENT, os.unlink, mount.table / "0000.parquet")
            assert ids_in(mount.table) == [0, 1, 2] and (mount.table / "0000.parquet").read_bytes()
            write(mount.table / "0000.parquet", [3])
            assert ids_in(mount.table) == [0, 1, 2, 3]
        finally:
            daemon.kill()


INSERTER = """
import itertools, os, sys, time, pyarrow as pa, pyarrow.parquet as pq
for number in itertools.count():
    if os.path.exists("stop"):
        break
    part = f"mnt/db/t/k={number % 2}/{number}.parquet"
    pq.write_table(pa.table({"id": range(10 * number, 10 * number + 10)}), part)
    print(number, flush=True)
    time.sleep(0.004)
"""


@both_modes
def test_duckdb_counts_each_row_once_during_inserts_and_merges(mount):
    mount.sh("mkdir -p mnt/db/t/k={0,1}")
    setting(mount.table, "merge", "auto")
    done, command = [], [sys.executable, "-c", INSERTER]
    query = f"""
        SELECT k, count(*), count(DISTINCT id), sum(id) FROM '{mount.table}/*/*.parquet' GROUP BY k
    """
    merging = "until [[ -e stop ]]; do atomicfs optimize mnt/db/t/k=0; sleep 0.1; done > /dev/null"
    with (
        subprocess.Popen(command, cwd=mount.top, stdout=subprocess.PIPE) as inserter,
        subprocess.Popen(["bash", "-ec", merging], cwd=mount.top) as merger,
    ):
        threading.Thread(target=lambda: done.extend(map(int, inserter.stdout))).start()
        try:
            wait_until(lambda: len(done) > 1)
            queries, deadline = 0, time.monotonic() + 120
            while queries < 40 or not any("merged" in it for it in names(mount.table / "k=1")):
                before, queries = len(done), queries + 1
                with duckdb.connect() as connection:
                    for k, count, distinct, total in connection.sql(query).fetchall():
                        # Parts commit in order, so a partition holds the first of its own.
                        parts = range(k, k + 2 * count // 10, 2)
                        assert count == distinct and total == sum(100 * it + 45 for it in parts)
                        assert len(parts) >= before // 2
                assert time.monotonic() < deadline
        finally:
            (mount.top / "stop").touch()
        inserter.wait()
        wait_until(lambda: len(done) == done[-1] + 1)
    assert inserter.returncode == merger.returncode == 0
    assert sum(it["action"] == "merge" for it in report(mount, "commits")) > 4


CHANGES = {
    "removal": "rm $1",
    "overwrite": "cp 0001.parquet $1",
    "rename": "mv $1 other.parquet",
    "chmod": "chmod 600 $1",
    "transaction": "mkdir ../../.txn/user; rm ../../.txn/user/db/t/$1",
    "Delta Lake": "mkdir _delta_log",
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_merge_loses_to_a_change_of_its_inputs(mount, change):
    fill_slow_to_merge(mount.table)
    with paused_merge(mount) as client:
        mount.sh(f"cd mnt/db/t; {CHANGES[change]}", "0003.parquet")
        before = ts(mount)
    assert client.returncode == 3 and ts(mount) == before
    assert (change if change == "Delta Lake" else "db/t/0003.parquet") in client.said
    if change == "transaction":
        assert "transaction" in skipped(optimize(mount, flags="--dry-run"))["0003.parquet"]
        mount.sh("echo > mnt/.txn/user/.commit")
    if change == "removal":
        assert [it["parts"] for it in optimize(mount)] == [7]


def test_a_merge_loses_to_a_writer_that_has_an_input_open(mount):
    fill_slow_to_merge(mount.table)
    with paused_merge(mount) as client:
        writer = os.open(mount.table / "0003.parquet", os.O_WRONLY | os.O_APPEND)
    os.close(writer)
    assert client.returncode == 3 and "open for writing" in client.said


def test_inserts_and_renames_do_not_conflict_with_a_merge(mount):
    fill_slow_to_merge(mount.table)
    with paused_merge(mount) as client:
        write(mount.table / "closed.parquet", [-1])
        mount.sh("mkdir mnt/.txn/add; mv mnt/db/t mnt/db/u")
        write(mount.mnt / ".txn/add/db/t/staged.parquet", [-2])
        draft = os.open(mount.mnt / "db/u/draft", os.O_WRONLY | os.O_CREAT)
    os.close(draft)
    assert client.returncode == 0
    mount.sh("echo > mnt/.txn/add/.commit")
    assert names(mount.mnt / "db/u")[1:] == ["closed.parquet", "draft", "staged.parquet"]


def test_a_transaction_can_drop_a_table_that_has_been_merged_since(mount):
    fill(mount.table)
    mount.sh("mkdir mnt/.txn/drop; rmdir mnt/.txn/drop/db/t")
    assert [it["parts"] for it in optimize(mount)] == [3]
    mount.sh("echo > mnt/.txn/drop/.commit")
    assert not mount.table.exists()


@pytest.mark.parametrize("victim", ["daemon", "worker", "command"])
def test_a_kill_leaves_the_table_as_it_was_and_no_litter(mount, victim):
    fill_slow_to_merge(mount.table)
    setting(mount.table, "order_by", "id")
    state = "cd mnt/db/t; sha256sum *; cd ../../../data; find . -type f | grep -v backup/ | sort"
    before = mount.sh(state), ts(mount)
    with paused_merge(mount) as client:
        pids = {"daemon": mount.pid, "worker": client.worker, "command": client.pid}
        os.kill(pids[victim], signal.SIGKILL)
        client.wait()
        wait_until(lambda: not is_running(client.worker))
    assert client.returncode != 0
    if victim == "daemon":
        mount.pid = None
        mount.start()
    wait_until(lambda: (mount.sh(state + " || true"), ts(mount)) == before)
    assert names(mount.mnt / ".txn") == names(mount.mnt / ".unfinished") == []
    mount.sh("atomicfs umount mnt; atomicfs fsck data")
    mount.pid = None


def is_running(pid):
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return ") Z " not in stat.read()
    except (FileNotFoundError, ProcessLookupError):
        return False


def test_the_background_merges_only_where_it_is_asked_to(mount):
    for table in ("t", "off", "later"):
        fill(mount.mnt / f"db/{table}/k=1", 5)
    (mount.table / "k=1/bad.parquet").write_text("not so")
    setting(mount.table, "merge", "auto")
    wait_until(lambda: len(names(mount.table / "k=1")) == 2)
    assert [it["path"] for it in report(mount, "errors")] == ["db/t/k=1/bad.parquet"]
    # A start takes up what is left, and so does a directory that is moved in whole.
    setting(mount.mnt / "db/later", "merge", "auto")
    mount.start()
    wait_until(lambda: len(names(mount.mnt / "db/later/k=1")) == 1)
    mount.sh("atomicfs clone mnt/db/off/k=1 mnt/db/off/k=2; mv mnt/db/off/k=2 mnt/db/t")
    wait_until(lambda: len(names(mount.table / "k=2")) == 1)
    assert len(names(mount.mnt / "db/off/k=1")) == 5
    assert ids_in(mount.table / "k=2") == list(range(5))
    wait_until(lambda: not workers(mount))


def test_the_background_is_nice_and_does_not_hold_up_an_unmount(mount):
    fill_slow_to_merge(mount.table)
    setting(mount.table, "merge", "auto")
    wait_until(lambda: is_merging(mount))
    [worker] = workers(mount)
    os.kill(worker, signal.SIGSTOP)
    assert os.getpriority(os.PRIO_PROCESS, worker) == 19
    assert mount.sh(f"ionice -p {worker}") == "best-effort: prio 7\n"
    mount.sh("timeout 60 atomicfs umount mnt; atomicfs fsck data")
    mount.pid = None
    assert not is_running(worker)


def test_max_parts_refuses_new_parts_until_merges_catch_up(mount):
    fill(mount.table, 2)
    setting(mount.table, "max_parts", 3)
    spare = mount.table / "_spare"
    with open(mount.table / "draft.parquet", "wb"):
        # Readers pass over these, or they are in another directory.
        write(spare, [7])
        fill(mount.table / "_temporary", 4)
        fill(mount.table / "k=1", 3)
        assert_errno(errno.EDQUOT, open, mount.table / "new.parquet", "wb")
    assert "max_parts (3)" in report(mount, "errors")[-1]["reason"]
    assert_errno(errno.EDQUOT, os.rename, spare, mount.table / "new.parquet")
    assert_errno(errno.EDQUOT, os.link, spare, mount.table / "new.parquet")
    assert "quota" in mount.sh("! atomicfs run mnt -- touch mnt/db/t/new.parquet 2>&1")
    mount.sh("cd mnt/db/t; mv draft.parquet 0002.parquet")
    write(mount.table / "0002.parquet", [2])
    setting(mount.table, "merge", "auto")
    wait_until(lambda: "0000.parquet" not in names(mount.table))
    spare.rename(mount.table / "new.parquet")
    assert ids_in(mount.table) == [0, 1, 2, 7]


def test_a_command_of_the_users_own_can_be_a_merge(mount):
    mount.sh("""
        mkdir -p mnt/db/t; cd mnt/db/t; echo 1 > a.csv; echo 2 > b.csv
        atomicfs run ../.. --merge -- sh -c 'cat *.csv > _all && rm *.csv && mv _all all.csv'
    """)
    assert names(mount.table) == ["all.csv"] and (mount.table / "a.csv").read_text() == "1\n"
    assert report(mount, "commits")[-1]["action"] == "merge"
    for script in ("echo 3 >> all.csv", "cp all.csv _new; echo 3 >> _new; mv _new all.csv"):
        said = mount.sh(f"cd mnt/db/t; ! atomicfs run ../.. --merge -- sh -c '{script}' 2>&1")
        assert "a new name" in said and (mount.table / "all.csv").read_text() == "1\n2\n"
