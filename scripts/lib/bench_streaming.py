"""Times sequential writes and reads on atomicfs and on its backing filesystem, by turns."""

import os
import statistics
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

from mounting import mounted, status

MIB = 1 << 20
BACKING = "backing"
TARGET = 0.9

# Seconds, by work and then by filesystem, one for each round.
Times = dict[str, dict[str, list[float]]]


def write(path: Path, mib: int, block: bytes) -> None:
    with open(path, "wb", buffering=0) as file:
        for _ in range(mib):
            if file.write(block) != MIB:
                raise OSError(f"short write to {path}")
    # The commit follows the close, and this waits for it.
    if path.stat().st_size != mib * MIB:
        raise OSError(f"{path} has the wrong size")


def read(path: Path, mib: int, block: bytes) -> None:
    buffer, total = bytearray(MIB), 0
    with open(path, "rb", buffering=0) as file:
        while length := file.readinto(buffer):
            total += length
    if total != mib * MIB or buffer != block:
        raise OSError(f"{path} does not hold what was written")


def clear(path: Path) -> None:
    """Deletes the file, and waits until nothing of it is left to slow the next measurement."""
    path.unlink()
    while (path.parents[2] / ".system").exists() and any(path.parents[3].glob("data/data/*/*/*")):
        time.sleep(0.01)
    os.sync()


def measure(directories: dict[str, Path], mib: int, rounds: int) -> Times:
    block = os.urandom(MIB)
    times: Times = defaultdict(lambda: defaultdict(list))
    order = list(directories)
    # Round 0 warms up, and is not counted.
    for number in range(rounds + 1):
        for name in order:
            path = directories[name] / "part"
            for work, step in [("sequential write", write), ("sequential read", read)]:
                start = time.perf_counter()
                step(path, mib, block)
                if number > 0:
                    times[work][name].append(time.perf_counter() - start)
            clear(path)
        order = order[1:] + order[:1]
    return times


def report(times: Times, mib: int, judged: str | None) -> None:
    print("\n| Work | Filesystem | MiB/s | Ratio to backing | Quartiles | Target |")
    print("|---|---|--:|--:|--:|---|")
    for work, by_name in times.items():
        for name, secs in sorted(by_name.items(), key=lambda item: item[0] != BACKING):
            cells = [work, name, f"{mib / statistics.median(secs):,.0f}", "", "", ""]
            if name != BACKING:
                ratios = [base / own for base, own in zip(by_name[BACKING], secs, strict=True)]
                low, ratio, high = statistics.quantiles(ratios, n=4, method="inclusive")
                cells[3:5] = f"{ratio:.2f}", f"{low:.2f} to {high:.2f}"
                if name == judged:
                    cells[5] = f"{TARGET}: {'met' if ratio >= TARGET else 'MISSED'}"
            print(f"| {' | '.join(cells)} |")


def run(work: Path, quick: bool) -> None:
    mib, rounds = (32, 2) if quick else (512, 15)
    with ExitStack() as stack:
        directories = {BACKING: work / "plain/mnt/db/t"}
        for name, flags in [("atomicfs", []), ("atomicfs --no-passthrough", ["--no-passthrough"])]:
            mnt = stack.enter_context(mounted(work / str(len(directories)), "--retain=0s", *flags))
            directories[name] = mnt / "db/t"
        for directory in directories.values():
            directory.mkdir(parents=True)
        print(f"\n{mib} MiB in calls of 1 MiB, warm cache, medians of {rounds} rounds")
        if not status(directories["atomicfs"])["passthrough"]:
            print("Passthrough is off: it needs root, and Linux 6.9 or later.")
        report(measure(directories, mib, rounds), mib, None if quick else "atomicfs")
