"""Hosts that share nothing but a replica."""

import hashlib
import os
import random
import shutil
import stat
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

import servers
from conftest import TIME_LIMIT_SECS, Mount, require, wait_until
from hosts import ROUNDS, Bucket, Directory


def contents(top):
    """All that a copy must keep of what is under a directory."""
    found = {}
    for path in top.rglob("*"):
        it, names = path.lstat(), os.listxattr(path, follow_symlinks=False)
        facts = [it.st_mode, it.st_uid, it.st_gid, it.st_nlink, it.st_mtime_ns]
        if stat.S_ISREG(it.st_mode):
            facts.append(hashlib.sha256(path.read_bytes()).hexdigest())
        elif stat.S_ISLNK(it.st_mode):
            facts.append(os.readlink(path))
        found[str(path.relative_to(top))] = [*facts, {n: os.getxattr(path, n).hex() for n in names}]
    return found


def noise(name, size=None):
    """The bytes that a file of this name has."""
    rng = random.Random(name)
    return rng.randbytes(size or rng.choice([1, 5000, 300_000, 1_500_000]))


def flip(path, at):
    with open(path, "r+b") as file:
        [byte] = os.pread(file.fileno(), 1, at)
        os.pwrite(file.fileno(), bytes([byte ^ 1]), at)


class Machine(Mount):
    def __init__(self, top, environment):
        top.mkdir()
        super().__init__(top, [])
        self.data, self.environment = top / "data", environment

    def sh(self, script, *arguments, **environment):
        return super().sh(script, *arguments, **self.environment | environment)

    def started(self, *flags):
        self.start(*flags)
        return self

    def refusal(self, command):
        return self.sh(f"! atomicfs {command} 2>&1")

    def status(self):
        return self.json("atomicfs status mnt --json")[0]

    def await_replica(self):
        """Returns the commit that the replica has."""
        wait_until(lambda: (it := self.status())["replica"]["ts"] == it["ts"])
        return self.status()["ts"]

    def replicate(self, flags=""):
        return self.json(f'atomicfs replicate mnt "$URL" --json {flags}')[0]

    def stored(self, size):
        """The one stored file of this size."""
        [path] = [it for it in self.data.glob("store/*/*/*") if it.stat().st_size == size]
        return path


class Site:
    def __init__(self, top, store):
        self.top, self.store, self.machines = top, store, []
        self.url, self.environment = store.url, store.environment | {"URL": store.url}
        if isinstance(store, Bucket):
            self.environment["AWS_ENDPOINT_URL"] = f"http://{servers.LOOPBACK}:{store.port}"

    def machine(self):
        """One that has not been mounted yet. Its shell has the replica's place in `$URL`."""
        self.machines.append(Machine(self.top / f"host{len(self.machines)}", self.environment))
        return self.machines[-1]

    def writer(self, *flags):
        it = self.machine().started(*flags)
        it.table.mkdir(parents=True)
        return it

    def recovered(self, flags="--no-takeover"):
        it = self.machine()
        [it.result] = it.json(f'atomicfs recover "$URL" data --json {flags}')
        it.sh("atomicfs fsck data")
        return it.started()

    def follower(self, *flags):
        return self.machine().started("--read-only", "--replica", self.url, *flags)

    def read(self, key):
        if isinstance(self.store, Directory):
            return (self.store.path / key).read_bytes()
        found = self.store.client.get_object(Bucket=self.store.name, Key=f"some/prefix/{key}")
        return found["Body"].read()

    def objects(self):
        return {key: self.read(key) for key in self.store.names()}

    def kill(self):
        for it in self.machines:
            it.kill()


@contextmanager
def site_on(s3_port=None):
    require(os.access("/dev/fuse", os.W_OK), "/dev/fuse")
    os.umask(0o022)
    top = Path(tempfile.mkdtemp(prefix="atomicfs-test-")).resolve()
    site = Site(top, Bucket(s3_port) if s3_port else Directory(top))
    watchdog = threading.Timer(TIME_LIMIT_SECS * ROUNDS, site.kill)
    watchdog.start()
    try:
        yield site
    finally:
        watchdog.cancel()
        site.kill()
        logs = "".join(it.read_text()[-3000:] for it in top.glob("*/data/atomicfs.log"))
        shutil.rmtree(top, ignore_errors=True)
        print(logs)
    assert "panicked" not in logs and servers.SECRET not in logs
