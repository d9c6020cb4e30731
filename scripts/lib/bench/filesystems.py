"""The contenders: each is mounted for a `with` block, and has a directory to work in."""

import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from mounting import mounted, status

from .measure import Run, Sample, check, command, cpu_secs, process_cpu_secs, timed, wait_until

BACKING = "backing"
OWN = "atomicfs"
SERVED = "--no-passthrough"
DAY = 86400

# Each caches all that it can, and is spared the request for a file's capabilities.
PEERS = {
    "bindfs": "bindfs -f --xattr-none {back} {mnt} -o kernel_cache,big_writes,max_write=1048576,"
    f"entry_timeout={DAY},attr_timeout={DAY},negative_timeout={DAY}",
    "mergerfs": "mergerfs -f {back} {mnt} -o cache.files=auto-full,cache.writeback=true,"
    f"cache.attr={DAY},cache.entry={DAY},cache.negative_entry={DAY},cache.statfs={DAY},"
    "cache.readdir=true,xattr=nosys,fuse_msg_size=256,minfreespace=0,use_ino,noatime,allow_other",
    "fuse-overlayfs": "fuse-overlayfs -f {mnt} -o lowerdir={top}/lower,upperdir={back},"
    f"workdir={{top}}/work,timeout={DAY},writeback=1,noacl,noxattrs=1,noatime",
}


@dataclass
class Filesystem:
    name: str
    mnt: Path
    daemon: int | None = None

    @property
    def database(self) -> Path:
        return self.mnt / "db"

    def settle(self) -> None:
        """Waits until the daemon has done what the last work left for the background."""
        if self.daemon is not None:
            before = -1.0
            while (now := process_cpu_secs(self.daemon)) - before > 0.0005:
                before = now
                time.sleep(0.02)

    def sync(self) -> None:
        descriptor = os.open(self.mnt, os.O_RDONLY)
        os.fsync(descriptor)
        os.close(descriptor)

    def sample(self, count: int, work: Callable[[], float]) -> Sample:
        """`work` does `count` operations and returns their time. CPU includes their aftermath."""
        before = cpu_secs(self.daemon)
        secs = work()
        self.settle()
        return Sample(secs / count, (cpu_secs(self.daemon) - before) / count)

    def time(self, count: int, work: Callable[[], object]) -> Sample:
        return self.sample(count, lambda: timed(work))

    def forget(self) -> None:
        """Has the kernel drop the names and attributes that it has cached for a FUSE mount."""
        if self.daemon is not None:
            command("mount", "--internal-only", "-o", "remount", self.mnt)
            self.settle()

    def give_space_back(self) -> None:
        """Waits until what has been removed is off the disk, and nothing is left to write."""
        if (self.mnt / ".system").exists():
            command("atomicfs", "expire", self.mnt, "--before", "latest")
            time.sleep(0.15)
            self.settle()
        os.sync()


def touch_memory(run: Run, size: int) -> None:
    """A virtual machine gives idle pages back to its host, and whoever uses them next waits."""
    with tempfile.TemporaryFile(dir=run.directory, buffering=0) as scratch:
        block = bytes(1 << 20)
        for _ in range(size >> 20):
            scratch.write(block)


@contextmanager
def backing(run: Run) -> Iterator[Filesystem]:
    (run.directory / BACKING / "db").mkdir(parents=True)
    yield Filesystem(BACKING, run.directory / BACKING)


@contextmanager
def atomicfs(run: Run, name: str = OWN, *flags: str) -> Iterator[Filesystem]:
    with mounted(run.directory / name.strip("-"), *flags) as mnt:
        state = status(mnt)
        check(state["passthrough"] == (SERVED not in flags), "passthrough needs Linux 6.9 or later")
        (mnt / "db").mkdir(exist_ok=True)
        yield Filesystem(name, mnt, state["pid"])


@contextmanager
def peer(run: Run, name: str) -> Iterator[Filesystem]:
    top = run.directory / name
    for directory in ("../back/db", "mnt", "lower", "work"):
        (top / directory).mkdir(parents=True, exist_ok=True)
    words = [
        it.format(top=top, back=run.directory / "back", mnt=top / "mnt")
        for it in PEERS[name].split()
    ]
    with serving(name, top / "mnt", words) as mounted_peer:
        yield mounted_peer


@contextmanager
def juicefs(run: Run) -> Iterator[Filesystem]:
    """Its defaults, with SQLite for its metadata and a directory as its store."""
    top = run.directory / "juicefs"
    (top / "mnt").mkdir(parents=True)
    program, metadata = ["juicefs", "--quiet", "--no-agent"], f"sqlite3://{top}/metadata.db"
    command(*program, "format", "--storage=file", f"--bucket={top}/store/", metadata, "bench")
    options = ["--no-usage-report", "--metrics=127.0.0.1:0", f"--cache-dir={top}/cache"]
    words = [*program, "mount", *options, f"--log={top}/log", metadata, f"{top}/mnt"]
    with serving("JuiceFS", top / "mnt", words) as mounted_peer:
        mounted_peer.database.mkdir()
        yield mounted_peer


@contextmanager
def serving(name: str, mnt: Path, words: list[str]) -> Iterator[Filesystem]:
    """Runs a daemon in the foreground. It may have a child do the serving."""
    with subprocess.Popen(words, process_group=0) as daemon:
        try:
            wait_until(lambda: mnt.is_mount() or daemon.poll() is not None)
            check(daemon.poll() is None, f"{name} did not mount")
            yield Filesystem(name, mnt, daemon.pid)
        finally:
            subprocess.run(["umount", "--lazy", mnt], check=False)
            with suppress(ProcessLookupError):
                os.killpg(daemon.pid, signal.SIGKILL)


@contextmanager
def loop_device(run: Run, kind: str, *options: str) -> Iterator[Path]:
    image, mnt = run.directory / f"{kind}.image", run.directory / kind
    mnt.mkdir()
    command("truncate", "-s", "8G", image)
    command(f"mkfs.{kind}", "-q", *options, image)
    command("mount", "-o", "loop", image, mnt)
    try:
        yield mnt
    finally:
        command("umount", "--lazy", mnt)
