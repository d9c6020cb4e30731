"""Locks and appends across hosts."""

import fcntl
import os
import signal
import sqlite3
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import failure, wait_until
from hosts import SHORT_TIMEOUT

SHARED, EXCLUSIVE = fcntl.LOCK_SH | fcntl.LOCK_NB, fcntl.LOCK_EX | fcntl.LOCK_NB


def on_each(hosts, script):
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda it: it.sh(f"cd mnt/db/t; {script}", it.top.name), hosts))


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_a_lock_keeps_other_hosts_out_until_it_ends(cluster, lock):
    a, b = cluster.join(2)
    (a.table / "file").write_text("rows")
    cluster.sync()
    with open(a.table / "file", "r+") as here, open(b.table / "file", "r+") as there:
        lock(here, SHARED)
        lock(there, SHARED)
        assert failure(lambda: lock(there, EXCLUSIVE)) == "EAGAIN"
        if lock is fcntl.lockf:
            assert failure(lambda: lock(here, EXCLUSIVE)) == "EAGAIN", "it has kept its old lock"
        lock(here, fcntl.LOCK_UN)
        lock(there, fcntl.LOCK_EX)
        assert failure(lambda: lock(here, SHARED)) == "EAGAIN"
        there.close()
        lock(here, fcntl.LOCK_EX)


def test_ranges_are_locked_apart_and_are_reported(cluster):
    a, b = cluster.join(2)
    (a.table / "file").write_text("rows")
    cluster.sync()
    with open(a.table / "file", "r+") as here, open(b.table / "file", "r+") as there:
        fcntl.lockf(here, EXCLUSIVE, 10, 100)
        fcntl.lockf(there, EXCLUSIVE, 10, 110)
        fcntl.flock(there, EXCLUSIVE)
        assert failure(lambda: fcntl.lockf(there, SHARED, 1, 109)) == "EAGAIN"
        asked = struct.pack("hhqqi", fcntl.F_RDLCK, 0, 0, 105, 0)
        found = struct.unpack("hhqqi", fcntl.fcntl(there, fcntl.F_GETLK, asked))
        assert found == (fcntl.F_WRLCK, 0, 100, 10, 0)


def test_whoever_takes_a_lock_finds_what_the_last_holder_wrote(cluster):
    hosts = cluster.join(3)
    hosts[0].sh("cd mnt/db/t; echo 0 > count; printf %04d 0 > own")
    cluster.sync()
    in_place = """
import fcntl
for _ in range(10):
    with open("own", "r+") as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        count = int(file.read()) + 1
        file.seek(0)
        file.write(f"{count:04}")
"""
    on_each(
        hosts, "for _ in {1..10}; do flock lock sh -c 'echo $(($(cat count) + 1)) > count'; done"
    )
    on_each(hosts, f"{sys.executable} -c '{in_place}'")
    cluster.assert_equal()
    assert [(hosts[0].table / it).read_text() for it in ("count", "own")] == ["30\n", "0030"]
    assert [it.unfinished() for it in hosts] == [{}] * 3


def test_hosts_that_both_create_a_lock_file_exclude_each_other(cluster):
    a, b = hosts = cluster.join(2)
    a.sh("echo 0 > mnt/db/t/count")
    cluster.sync()
    on_each(
        hosts,
        "for n in {1..20}; do (flock 9; v=$(cat count); echo $((v + 1)) > count) 9> lock; done",
    )
    cluster.sync()
    assert (b.table / "count").read_text() == "40\n"
    for text in ("", "a pid"):
        name = f"lock{len(text)}"
        with open(a.table / name, "w") as first, open(b.table / name, "w") as second:
            second.write(text)
            first.close()
            a.sync()
            with open(a.table / name) as replaced:
                second.close()
                cluster.sync()
                fcntl.flock(replaced, EXCLUSIVE)
                assert subprocess.run(["flock", "-n", b.table / name, "true"]).returncode == 1


def test_a_synced_append_of_a_lost_host_is_there_once(cluster):
    a, b = cluster.join(2, *SHORT_TIMEOUT)
    a.sh("echo 1 > mnt/db/t/log")
    cluster.sync()
    log = os.open(b.table / "log", os.O_WRONLY | os.O_APPEND)
    os.write(log, b"2\n")
    os.fsync(log)
    b.crash()
    wait_until(lambda: (a.table / "log").read_text() == "1\n2\n")
    a.sh("echo 3 >> mnt/db/t/log; atomicfs sync mnt")
    assert b.join().unfinished() == {}
    cluster.sync()
    assert (a.table / "log").read_text() == "1\n2\n3\n"


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_sqlite_on_two_hosts_keeps_every_row(cluster, journal):
    hosts = cluster.join(2)

    def run(host, sql):
        connection = sqlite3.connect(host.table / "db", timeout=60, isolation_level=None)
        try:
            return connection.execute(sql).fetchall()
        finally:
            connection.close()

    run(hosts[0], f"pragma journal_mode = {journal}")
    run(hosts[0], "create table t (v)")
    cluster.sync()
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda it: [run(it, "insert into t values (1)") for _ in range(10)], hosts))
    for host in hosts:
        assert run(host, "pragma integrity_check") == [("ok",)]
        assert run(host, "select count(*) from t") == [(20,)]


def test_a_wait_can_be_interrupted_and_a_lock_ends_with_its_hosts_session(cluster):
    a, b = cluster.join(2, *SHORT_TIMEOUT)
    a.sh("touch mnt/db/t/lock")
    cluster.sync()
    held = os.open(a.table / "lock", os.O_RDONLY)
    fcntl.flock(held, EXCLUSIVE)
    assert subprocess.run(["flock", "-w", "0.5", b.table / "lock", "true"]).returncode == 1
    with subprocess.Popen(["flock", b.table / "lock", "true"]) as waiter, a.cut_off():
        try:
            assert waiter.wait(30) == 0
        finally:
            waiter.send_signal(signal.SIGKILL)
    a.sync()
    a.sh("flock mnt/db/t/other true")
    wait_until(lambda: "its locks" in str(a.report("errors")))
    os.close(held)


@pytest.mark.parametrize("exists", [True, False])
def test_appends_from_all_hosts_are_kept(cluster, exists):
    hosts = cluster.join(3)
    if exists:
        (hosts[0].table / "log").touch()
        cluster.sync()
    on_each(hosts, 'for n in {1..40}; do echo "$1 $n" >> log; done')
    cluster.assert_equal()
    lines = [it.split() for it in (hosts[0].table / "log").read_text().splitlines()]
    for host in hosts:
        assert [int(n) for name, n in lines if name == host.top.name] == list(range(1, 41))
    cluster.assert_sound()


def test_an_append_that_waits_through_a_restart_goes_after_what_came_meanwhile(cluster):
    a, b = cluster.join(2, *SHORT_TIMEOUT)
    a.sh("echo first > mnt/db/t/log")
    cluster.sync()
    with a.cut_off():
        wait_until(lambda: not a.status()["connected"])
        a.sh("echo last >> mnt/db/t/log; ! atomicfs sync mnt")
        b.sh("echo second >> mnt/db/t/log; atomicfs sync mnt")
        a.crash()
    a.join()
    cluster.assert_equal()
    assert (b.table / "log").read_text() == "first\nsecond\nlast\n"
