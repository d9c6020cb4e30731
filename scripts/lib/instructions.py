"""Counts the instructions that two builds of the daemon spend on each common operation.

Each build runs under callgrind, on its own copy of one catalog. A count lasts from a quiet daemon,
through a run of one operation and a sync, until the daemon is quiet again. So it has the work of
every thread, and none of the kernel's. No name is used twice, so the kernel's caches answer
nothing. The daemon has one core, on which it does not poll for requests.
"""

import argparse
import itertools
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

TIME_LIMIT_SECS = 1800
# Longer than the daemon puts off any work that an operation leaves behind.
QUIET_SECS = 1.5
# Longer than the pause between two passes of reclaiming.
RECLAIMED_SECS = 0.2
PART = b"Z" * 4096
DIRECTORIES, PARTS_PER_DIRECTORY = 50, 20


def create(mnt: Path, n: int) -> None:
    (mnt / f"db/t/new{n}").write_bytes(PART)


def stat(mnt: Path, n: int) -> None:
    assert (mnt / f"db/t/{n}").stat().st_size == len(PART)


def read(mnt: Path, n: int) -> None:
    assert (mnt / f"db/t/{n}").read_bytes() == PART


def readdir(mnt: Path, n: int) -> None:
    assert len(os.listdir(mnt / f"db/nested/{n % DIRECTORIES}")) == PARTS_PER_DIRECTORY


def rename(mnt: Path, n: int) -> None:
    (mnt / f"db/t/{n}").rename(mnt / f"db/t/renamed{n}")


def unlink(mnt: Path, n: int) -> None:
    (mnt / f"db/t/{n}").unlink()


def table(mnt: Path, n: int) -> None:
    (mnt / f"db/new{n}").mkdir()
    (mnt / f"db/new{n}").rmdir()


def transaction(mnt: Path, n: int) -> None:
    own = mnt / f".txn/{n}"
    own.mkdir()
    create(own, n)
    unlink(own, n)
    (own / ".commit").write_bytes(b"\n")


def snapshot(mnt: Path, n: int) -> None:
    stat(mnt / ".snapshots/pinned", n)


# How often each is done, and what it is.
OPERATIONS: dict[Callable[[Path, int], None], tuple[int, str]] = {
    create: (300, "create, write 4 KiB and close"),
    stat: (300, "look up and stat a part"),
    read: (300, "look up, open, read and close"),
    readdir: (DIRECTORIES, f"list {PARTS_PER_DIRECTORY} parts"),
    rename: (300, "look up and rename a part"),
    unlink: (300, "look up and remove a part"),
    table: (100, "mkdir and rmdir of a table"),
    transaction: (50, "begin, add a part, remove one and commit"),
    snapshot: (300, "look up and stat a part in a snapshot"),
}
PARTS = sum(times for times, _ in OPERATIONS.values())


def wait_for_quiet(pid: int, seconds: float = QUIET_SECS) -> None:
    """Returns when every thread of the daemon has been asleep for this long."""
    since = time.monotonic()
    while time.monotonic() < since + seconds:
        for thread in Path(f"/proc/{pid}/task").iterdir():
            with suppress(FileNotFoundError, ProcessLookupError):
                if (thread / "stat").read_text().rpartition(") ")[2][0] in "RD":
                    since = time.monotonic()
        time.sleep(0.02)


@contextmanager
def mounted(command: list[str | Path], top: Path) -> Iterator[tuple[Path, int]]:
    """Runs the daemon on `top/data` until the block ends. Yields its mount and its pid."""
    mnt, log = top / "mnt", top / "log"
    mnt.mkdir(exist_ok=True)
    flags = ["--foreground", "--sync", "1h", "--retain", "1d"]
    with log.open("w") as said:
        daemon = subprocess.Popen([*command, "mount", top / "data", mnt, *flags], stderr=said)
    watchdog = threading.Timer(TIME_LIMIT_SECS, daemon.kill)
    watchdog.start()
    try:
        while not mnt.is_mount():
            if daemon.poll() is not None:
                sys.exit(f"The daemon did not start:\n{log.read_text()}")
            time.sleep(0.05)
        yield mnt, daemon.pid
        subprocess.run(["fusermount3", "-u", mnt], check=True)
        if daemon.wait() != 0:
            sys.exit(f"The daemon failed:\n{log.read_text()}")
    finally:
        watchdog.cancel()
        daemon.kill()
        daemon.wait()
        subprocess.run(["fusermount3", "-uz", mnt], capture_output=True)


def fill(binary: Path, top: Path) -> None:
    """Makes the catalog that each build starts from, as `top/filled`."""
    with mounted([binary], top) as (mnt, _):
        paths = [mnt / f"db/t/{n}" for n in range(PARTS)]
        for directory in range(DIRECTORIES):
            paths += [mnt / f"db/nested/{directory}/{n}" for n in range(PARTS_PER_DIRECTORY)]
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(PART)
        (mnt / ".snapshots/pinned").mkdir()
        (mnt / "db/after_the_snapshot").mkdir()
    (top / "data").rename(top / "filled")


def count(binary: Path, top: Path, profile: Path, names: list[str]) -> dict[str, int]:
    """The instructions for one of each named operation. It leaves a profile for each."""
    subprocess.run(["cp", "-a", top / "filled", top / "data"], check=True)
    callgrind = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={top}/profile"]
    counts: dict[str, int] = {}
    numbers = itertools.count()
    with mounted([*callgrind, binary], top) as (mnt, pid):

        def when_quiet(order: str) -> None:
            directory = os.open(mnt, os.O_RDONLY)
            os.fsync(directory)
            os.close(directory)
            wait_for_quiet(pid)
            subprocess.run(["vgdb", f"--pid={pid}", order], check=True, capture_output=True)

        when_quiet("zero")
        for operation, (times, _) in OPERATIONS.items():
            if (name := operation.__name__) not in names:
                continue
            for n in itertools.islice(numbers, times):
                operation(mnt, n)
                if operation is transaction:
                    # Or the machine's speed would decide how many share one pass of reclaiming.
                    wait_for_quiet(pid, RECLAIMED_SECS)
            # A dump also sets the counters to zero.
            when_quiet("dump")
            text = (top / f"profile.{len(counts) + 1}").read_text()
            profile.with_suffix(f".{name}").write_text(text)
            counts[name] = int(re.findall(r"^totals: (\d+)", text, re.MULTILINE)[0]) // times
    shutil.rmtree(top / "data")
    return counts


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, prog="scripts/instructions")
    parser.add_argument("binaries", type=Path, nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--profiles", type=Path, required=True, help=argparse.SUPPRESS)
    names = [it.__name__ for it in OPERATIONS]
    parser.add_argument("--only", choices=names, default=names, nargs="+", help="count just these")
    parser.add_argument(
        "--limit", type=float, default=3, help="fail if any has grown by more percent than this"
    )
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    arguments.profiles.mkdir(exist_ok=True)
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    with tempfile.TemporaryDirectory(prefix="atomicfs-instructions-") as directory:
        fill(arguments.binaries[0], Path(directory))
        other, this = (
            count(binary, Path(directory), arguments.profiles / side, arguments.only)
            for side, binary in zip(["other", "this"], arguments.binaries, strict=True)
        )
    print(f"{'operation':12}{'other':>11}{'this':>11}{'ratio':>8}")
    for operation, (_, meaning) in OPERATIONS.items():
        if (name := operation.__name__) in this:
            ratio = this[name] / other[name]
            print(f"{name:12}{other[name]:11,}{this[name]:11,}{ratio:8.3f}  {meaning}")
    over = [name for name in this if this[name] > other[name] * (1 + arguments.limit / 100)]
    print(f"\nFor callgrind_annotate, the profiles are in {arguments.profiles}")
    if over:
        sys.exit(f"Grown by more than {arguments.limit:g}%: {', '.join(over)}")


if __name__ == "__main__":
    main()
