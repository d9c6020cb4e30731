"""Compares a large transaction with a small one: memory, other callers' latency, and `diff`."""

import os
import statistics
import subprocess
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mounting import atomicfs, mounted, status

# Enough commits to fill the index's page cache, which is bounded, before memory is first read.
WARM_UP = 60_000


@dataclass
class Result:
    resident_mib: float
    commit_secs: float
    idle_p99_secs: float
    busy_p99_secs: float
    busy_worst_secs: float
    diff_secs: float


def resident_mib(pid: int) -> float:
    """The most that the daemon has had resident."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM:")) / 1024


def empty_the_kernels_cache(mnt: Path) -> None:
    """The daemon knows each file that the kernel has cached, in a transaction or not."""
    if os.geteuid() == 0:
        subprocess.run(["mount", "--internal-only", "-o", "remount", mnt], check=True)


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def probe(directory: Path, goes_on: Callable[[int], bool]) -> list[float]:
    """Times `mkdir`s, each of which needs the commit lock, about 500 a second."""
    directory.mkdir()
    secs: list[float] = []
    while len(secs) < 2 or goes_on(len(secs)):
        secs.append(timed((directory / str(len(secs))).mkdir))
        time.sleep(0.002)
    return secs


def p99(secs: list[float]) -> float:
    return statistics.quantiles(secs, n=100, method="inclusive")[-1]


def measure(directory: Path, parts: int, warm_up: int) -> Result:
    with mounted(directory) as mnt:
        (mnt / "db/other").mkdir(parents=True)
        (mnt / "db/t").mkdir()
        for number in range(warm_up):
            os.setxattr(mnt / "db/other", "user.filler", b"%d" % number * 20)
        idle = probe(mnt / "db/other/idle", lambda count: count < 500)

        root = mnt / ".txn/load"
        root.mkdir()
        for number in range(parts):
            (root / f"db/t/part-{number}").write_bytes(b"x" * 100)
            if number % 1000 == 999:
                empty_the_kernels_cache(mnt)
        commit_secs: list[float] = []
        commit = threading.Thread(
            target=lambda: commit_secs.append(timed(lambda: (root / ".commit").write_text("\n")))
        )
        commit.start()
        busy = probe(mnt / "db/other/busy", lambda _: commit.is_alive())
        commit.join()
        resident = resident_mib(status(mnt)["pid"])
        if not commit_secs or (mnt / f"db/t/part-{parts - 1}").stat().st_size != 100:
            raise OSError("the transaction did not commit")

        before = os.readlink(mnt / ".snapshots/latest")
        (mnt / "db/t/part-0").write_bytes(b"changed")
        if len(atomicfs("diff", mnt / "db/t", before, "--json").splitlines()) != 1:
            raise OSError("the diff is wrong")
        diffs = [timed(lambda: atomicfs("diff", mnt / "db/t", before)) for _ in range(21)]
        return Result(
            resident, commit_secs[0], p99(idle), p99(busy), max(busy), statistics.median(diffs)
        )


def run(work: Path, quick: bool) -> None:
    sizes, warm_up = ((100, 1_000), 100) if quick else ((1_000, 100_000), WARM_UP)
    small, large = (measure(work / str(parts), parts, warm_up) for parts in sizes)
    print(f"\n| One transaction | {sizes[0]:,} parts | {sizes[1]:,} parts | Ratio |")
    print("|---|--:|--:|--:|")
    rows: list[tuple[str, Callable[[Result], float]]] = [
        ("the daemon's peak resident memory, MiB", lambda it: it.resident_mib),
        ("the commit, ms", lambda it: it.commit_secs * 1000),
        ("p99 of another caller's `mkdir` when idle, ms", lambda it: it.idle_p99_secs * 1000),
        ("its p99 during the commit, ms", lambda it: it.busy_p99_secs * 1000),
        ("its worst during the commit, ms", lambda it: it.busy_worst_secs * 1000),
        ("`atomicfs diff` of one changed part afterwards, ms", lambda it: it.diff_secs * 1000),
    ]
    for label, figure in rows:
        one, other = figure(small), figure(large)
        print(f"| {label} | {one:,.1f} | {other:,.1f} | {other / one:.2f} |")
