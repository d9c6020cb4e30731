"""Logs and running databases, in a replica and on its followers."""

import fcntl
import mmap
import os
import sqlite3
from contextlib import closing

import pytest
from conftest import failure, wait_until

ROWS = "with recursive n(i) as (select 1 union all select i + 1 from n where i < 1000) select"


def test_an_open_live_file_reaches_the_replica(site):
    it = site.writer("--replica", site.url, "--writes", "live")
    follower = it.await_replica() and site.follower()
    with open(it.table / "log", "w", buffering=1) as log:
        log.write("open\n")
        wait_until(lambda: follower.sh("cat mnt/db/t/log || true") == "open\n")


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_a_replica_never_has_half_of_a_databases_transaction(site, journal):
    it = site.writer("--replica", site.url, "--writes", "live")
    with closing(sqlite3.connect(it.table / "app.db", isolation_level=None)) as database:
        database.execute(f"pragma journal_mode = {journal}")
        database.execute(f"create table t as {ROWS} 0 as v, zeroblob(3000) from n")
        # It is too large for SQLite's cache, so some of it is written before it commits.
        database.executescript("begin; update t set v = 1")
        it.replicate()
        database.execute("commit")
        it.sh("touch mnt/db/t/other")
        it.await_replica()
        query = "sqlite3 mnt/db/t/app.db 'select v, count(*) from t group by v'"
        assert site.recovered().sh(query) == "1|1000\n"


def test_a_followers_open_file_has_each_commit(site):
    it = site.writer()
    it.sh("atomicfs set mnt/db/t writes=live; echo 0 > mnt/db/t/n")
    it.replicate()
    follower = site.follower()
    with (
        open(follower.table / "n") as file,
        mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as all,
    ):
        for number in range(4):
            assert os.pread(file.fileno(), 9, 0) == all[:] == b"%d\n" % number
            it.sh("echo $1 1<> mnt/db/t/n", number + 1)
            # With no retention, each round sends a base.
            it.replicate("--replica-retain 0s" * (number > 1))
            follower.sh("atomicfs sync mnt")


@pytest.mark.parametrize("writes", ["atomic", "live"])
def test_a_file_never_changes_unseen_under_a_followers_lock(site, writes):
    it = site.writer()
    it.sh("atomicfs set mnt/db/t writes=$1; echo 0 > mnt/db/t/n", writes)
    it.replicate()
    follower = site.follower()
    with open(follower.table / "n") as first, open(follower.table / "n") as second:

        def read(file):
            return os.pread(file.fileno(), 9, 0)

        fcntl.flock(first, fcntl.LOCK_SH)
        assert read(first) == b"0\n"
        it.sh("echo 1 1<> mnt/db/t/n")
        it.replicate()
        follower.sh("atomicfs sync mnt")
        if writes == "live":
            assert read(second) == b"1\n" and failure(lambda: read(first)) == "ESTALE"
            assert "locked here" in (follower.mnt / ".system/errors.jsonl").read_text()
        else:
            assert failure(lambda: fcntl.flock(second, fcntl.LOCK_SH)) == "ESTALE"
            assert read(first) == b"0\n"
        fcntl.flock(first, fcntl.LOCK_UN)
        fcntl.flock(first, fcntl.LOCK_SH)
        assert read(first) == read(second) == b"1\n"
