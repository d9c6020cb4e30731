"""A host whose power is cut or whose disk is full, and a shared directory that is full."""

import itertools
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from conftest import failure, wait_until
from disks import disk_in
from hosts import ROUNDS, SEED, SHORT_TIMEOUT


@pytest.fixture
def on_a_disk(cluster):
    """A host whose data directory is on a disk of its own, that disk, and another host."""
    a = cluster.host(*SHORT_TIMEOUT, "--checkpoint-every", "200", "--sync", "1h")
    with disk_in(a.top) as disk:
        (disk.path / "data").mkdir()
        a.data.symlink_to("disk/data")
        a.join()
        [b] = cluster.join(1, "--checkpoint-every", "200")
        yield a, disk, b


def bytes_of(name):
    rng = random.Random(name)
    return rng.randbytes(rng.choice([1, 5000, 300_000]))


def write(path, sync=False):
    with open(path, "wb", buffering=0) as file:
        file.write(bytes_of(path.name))
        if sync:
            os.fsync(file)


def work_until_it_fails(host, stem, promised):
    """Adds to `promised` each name that the cluster has been said to have."""
    rng, closed = random.Random(stem), []
    with suppress(OSError):
        for name in (f"{stem}-{it}" for it in itertools.count()):
            kind = rng.choice(["close", "close", "fsync", "rename", "transaction", "read"])
            if kind == "read":
                for it in rng.sample(list(host.table.iterdir()), 1):
                    it.read_bytes()
                continue
            if kind == "transaction":
                (view := host.mnt / ".txn" / name).mkdir()
                write(view / "db/t" / name)
                (view / ".commit").write_text("\n")
            elif kind == "rename":
                write(host.mnt / "db/staging" / name)
                (host.mnt / "db" / name).mkdir()
                (host.mnt / "db/staging" / name).rename(host.table / name)
            else:
                write(host.table / name, sync=kind == "fsync")
            closed.append(name)
            if kind != "close":
                promised.update(closed)


def test_power_cuts_lose_nothing_that_was_promised_and_tear_no_part(cluster, on_a_disk):
    (a, disk, b), rng, promised = on_a_disk, random.Random(SEED), set()
    (b.mnt / "db/staging").mkdir()
    for cut in range(6 * ROUNDS):
        write(b.table / f"fetched-{cut}")
        cluster.sync()
        (a.table / f"fetched-{cut}").read_bytes()
        wanted = len(promised) + rng.randrange(1, 40)
        with ThreadPoolExecutor() as pool:
            pool.submit(work_until_it_fails, a, f"cut{cut}", promised)
            try:
                wait_until(lambda wanted=wanted: len(promised) >= wanted)
                time.sleep(rng.random() / 50)
                # The index can reach the disk before the bytes that it tells of.
                disk.cut_power(["data/index.db-wal", "data/index.db-redo"] if cut % 2 else [])
            finally:
                a.crash()
        disk.reboot()
        a.join()
        cluster.assert_equal()
        assert promised <= set(os.listdir(a.table)), cut
        assert not [it for it in a.mnt.glob("db/*/*") if it.read_bytes() != bytes_of(it.name)]
    made = [it["path"] for it in a.report("commits") if it["action"] == "create"]
    assert len(made) == len(set(made)), "a file has been committed twice"
    cluster.assert_sound()


def test_closes_that_wait_for_the_cluster_outlive_a_power_cut(cluster, on_a_disk):
    a, disk, b = on_a_disk
    with a.cut_off():
        for name in "123":
            write(a.table / name)
        assert "cut off" in a.sh("! atomicfs sync mnt 2>&1")
        disk.cut_power()
        a.crash()
    disk.reboot()
    a.join()
    cluster.assert_equal()
    assert {it.name: it.read_bytes() for it in b.table.iterdir()} == {
        it: bytes_of(it) for it in "123"
    }
    cluster.assert_sound()


def test_a_host_with_a_full_disk_follows_drops_and_recovers(cluster, on_a_disk):
    a, disk, b = on_a_disk
    b.sh("cd mnt/db; mkdir gone; head -c 20M /dev/urandom > t/large; echo held > t/held")
    cluster.sync()
    with open(a.table / "held") as held, disk.full():
        assert failure(lambda: write(a.table / "refused")) == "ENOSPC"
        assert (a.table / "large").read_bytes() == (b.table / "large").read_bytes()
        b.sh("cd mnt/db; mkdir new; echo rows > new/part; mv new renamed; atomicfs sync .")
        a.sync()
        (a.mnt / "db/gone").rmdir()
        assert sorted(os.listdir(a.mnt / "db")) == ["renamed", "t"] and held.read() == "held\n"
    wait_until(lambda: not a.json("atomicfs status mnt --json")[0]["disk_full"])
    write(a.table / "taken")
    cluster.assert_equal()
    assert sorted(os.listdir(b.table)) == ["held", "large", "taken"]
    cluster.assert_sound()


def test_a_host_with_no_room_for_the_log_says_so_and_keeps_its_closes(cluster, on_a_disk):
    a, disk, b = on_a_disk
    a.link.cut()
    wait_until(lambda: not a.status()["connected"])
    write(a.table / "part")
    with disk.full():
        for step in range(500):
            os.setxattr(b.table, f"user.{step % 2}", os.urandom(60_000))
        a.link.mend()
        wait_until(lambda: "full" in str(a.status()["problem"]) or "space" in str(a.status()))
        assert "closed before" in a.sh("! atomicfs sync mnt 2>&1")
        assert a.status()["waiting_closes"] == 1 and os.listdir(a.mnt / "db") == ["t"]
    cluster.assert_equal()
    assert os.listdir(b.table) == ["part"] and not a.unfinished()
    cluster.assert_sound()


def test_the_cache_gives_way_to_a_disk_that_is_filling(cluster, on_a_disk):
    a, _, b = on_a_disk
    b.sh("for n in {1..9}; do head -c 40M < <(yes $n) > mnt/db/t/$n; done; atomicfs sync mnt")
    a.sync()
    assert a.sh("cksum mnt/db/t/*") == b.sh("cksum mnt/db/t/*")
    assert 0 < len(a.cached()) < 9


def test_closes_wait_for_a_shared_directory_that_is_full(cluster):
    with disk_in(cluster.top, "32M") as disk:
        cluster.store.path = disk.path
        cluster.store.url = str(disk.path)
        a, b = cluster.join(2, *SHORT_TIMEOUT)
        with disk.full():
            write(a.table / "part")
            assert "No space left" in a.sh("! atomicfs sync mnt 2>&1")
            assert os.listdir(b.table) == []
        cluster.assert_equal()
        assert (b.table / "part").read_bytes() == bytes_of("part")
        assert len(cluster.objects()) == 1
        cluster.assert_sound()
