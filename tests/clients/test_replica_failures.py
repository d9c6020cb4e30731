"""Kills and power cuts at random moments of replicating, recovering and moving."""

import itertools
import os
import random
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
from conftest import both_stores, wait_until
from disks import disk_in
from hosts import ROUNDS, SEED
from sites import contents, noise

STORE = "user.atomicfs.settings.store"


def files(top):
    return {str(it.relative_to(top)): it.read_bytes() for it in top.glob("db/*/*")}


class Model:
    """What the catalog holds at each commit: for each path, the names of its pieces of noise."""

    def __init__(self, host, rng):
        self.host, self.rng, self.names, self.by_ts = host, rng, itertools.count(), {}

    def ts(self):
        return int(os.readlink(self.host.mnt / ".snapshots/latest"))

    def work_until_it_fails(self):
        mnt = self.host.mnt
        with suppress(OSError):
            # A start after a power cut makes a commit that changes nothing, or takes some back.
            ts, found = self.ts(), files(mnt)
            known = reversed(self.by_ts.values())
            state = next((it for it in known if bytes_of(it) == found), None) if found else {}
            assert state is not None
            self.by_ts[ts] = state
            while True:
                name, state = str(next(self.names)), dict(state)
                new, old = f"db/{self.rng.choice('tu')}/{name}", self.rng.choice([None, *state])
                kind = self.rng.choice(["append", "remove", "rename"]) if old else "create"
                kind = "create" if len(state) < 6 else kind
                pieces = state.pop(old) if kind != "create" else ()
                if kind != "remove":
                    state[old if kind == "append" else new] = pieces + (name,) * (kind != "rename")
                self.by_ts[ts := ts + 1] = state
                if kind == "remove":
                    (mnt / old).unlink()
                elif kind == "rename":
                    (mnt / old).rename(mnt / new)
                else:
                    with open(mnt / (old if kind == "append" else new), "ab", buffering=0) as file:
                        file.write(noise(name))
                # A commit that a dead disk has refused is the last.
                if self.ts() != ts:
                    return
                time.sleep(0.02)

    def assert_holds_in_every_snapshot(self, host, newest):
        kept = [it["ts"] for it in host.json("cat mnt/.system/commits.jsonl")]
        assert newest in kept
        for ts in (it for it in kept if min(self.by_ts) <= it <= newest):
            assert files(host.mnt / f".snapshots/{ts}") == bytes_of(self.by_ts[ts]), ts
        assert files(host.mnt) == bytes_of(self.by_ts[newest])


def bytes_of(state):
    return {path: b"".join(map(noise, names)) for path, names in state.items()}


@contextmanager
def running(host, command):
    """It is killed at the end."""
    words, environment = ["atomicfs", *command.split()], os.environ | host.environment
    with subprocess.Popen(words, cwd=host.top, env=environment, stderr=subprocess.DEVNULL) as it:
        try:
            yield it
        finally:
            it.kill()


@both_stores
@pytest.mark.parametrize("end", ["kill", "power cut"])
def test_what_is_recovered_is_no_older_than_the_reported_lag(site, end):
    rng, host = random.Random(f"{SEED} {end}"), site.machine()
    with disk_in(host.top, "900M") as disk, ThreadPoolExecutor() as pool:
        (disk.path / "data").mkdir()
        host.data.symlink_to("disk/data")
        host.started("--replica", site.url).sh("mkdir -p mnt/db/{t,u}; sync mnt")
        model, reported = Model(host, rng), host.await_replica()
        for _ in range(3 * ROUNDS):
            if not host.pid:
                host.start("--replica", site.url)
            work = pool.submit(model.work_until_it_fails)
            time.sleep(rng.uniform(0.2, 1))
            reported = host.status()["replica"]["ts"] or reported
            if end == "power cut":
                disk.cut_power()
            host.crash()
            work.result()
            if end == "power cut":
                disk.reboot()
        shutil.rmtree(disk.path / "data")
    new = site.recovered("")
    assert new.result["ts"] >= reported
    model.assert_holds_in_every_snapshot(new, new.result["ts"])


@both_stores
def test_replicate_and_recover_go_on_after_kills(site):
    rng, old, new = random.Random(SEED), site.writer(), site.machine()
    for number in range(8 * ROUNDS):
        for name in (f"{number}-{it}" for it in range(8)):
            (old.table / name).write_bytes(noise(name))
        with running(old, f"replicate mnt {site.url}"):
            time.sleep(rng.uniform(0, 0.25))
    old.replicate()
    old.sh("atomicfs scrub mnt --replica")
    with disk_in(new.top, f"{300 * ROUNDS}M") as disk:
        new.data.symlink_to("disk/data")
        (disk.path / "data").mkdir()
        os.sync()
        is_whole = False
        while not is_whole and rng.random() > 0.1:
            with running(new, f"recover {site.url} data"):
                time.sleep(rng.uniform(0, 0.4))
                disk.cut_power()
            (new.top / "mnt").mkdir(exist_ok=True)
            disk.reboot()
            if (new.data / "recovering").exists():
                assert "has not finished" in new.refusal("mount data mnt")
            else:
                is_whole = (new.data / "index.db").exists()
        if not is_whole:
            new.sh('atomicfs recover "$URL" data')
        new.sh("atomicfs fsck data")
        assert contents(new.started().mnt) == contents(old.mnt)
        new.stop()


@pytest.mark.parametrize("end", ["kill", "power cut"])
def test_a_move_between_stores_loses_nothing(site, end):
    rng, host, cold = random.Random(f"{SEED} {end}"), site.machine(), site.machine()
    with disk_in(host.top) as disk, disk_in(cold.top) as other, ThreadPoolExecutor() as pool:
        (disk.path / "data").mkdir()
        host.data.symlink_to("disk/data")
        flags = ["--store", f"cold={other.path}", "--replica", site.url, "--retain", "1s"]
        host.started(*flags).sh("mkdir -p mnt/db/{t,u,still}; sync mnt")
        host.sh("mkdir -p mnt/big/t; for n in {1..150}; do seq $n 40000 > mnt/big/t/$n; done")
        host.sh("sync mnt")
        still, model = contents(host.mnt / "big/t"), Model(host, rng)
        for number in range(4 * ROUNDS):
            for database in ("db", "big"):
                os.setxattr(host.mnt / database, STORE, [b"cold", b"default"][number % 2])
            host.sh("sync mnt")
            work = pool.submit(model.work_until_it_fails)
            time.sleep(rng.uniform(0.02, 0.4))
            disks = rng.sample([disk, other], 2) if end == "power cut" else []
            for it in disks:
                it.cut_power()
            host.crash()
            work.result()
            for it in disks:
                (it.top / "mnt").mkdir(exist_ok=True)
                it.reboot()
            host.start(*flags)
            assert contents(host.mnt / "big/t") == still
            assert files(host.mnt) in map(bytes_of, model.by_ts.values())
        wait_until(lambda: not list(other.path.glob("*-*-*")))
        host.await_replica()
        expected = contents(host.mnt)
        host.sh("atomicfs scrub mnt")
        host.stop()
        host.sh("atomicfs fsck data")
    assert contents(site.recovered().mnt) == expected
