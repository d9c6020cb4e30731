"""What commits, and a large clone or reclaim, do to other callers and to the daemon's memory."""

import itertools
import os
import statistics
import subprocess
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .filesystems import OWN, Filesystem, atomicfs
from .measure import Row, Run, Sample, Samples, Target, check, client, command, timed, turns
from .scale import resident_mib

NAMES = itertools.count()
# The parts that are probed, and how many of them a listing has.
PROBED, LISTED = 20_000, 10


def prepare(run: Run, own: Filesystem) -> None:
    for name, count in [("probed", run.size(PROBED, 400)), ("listed", LISTED)]:
        (own.database / name).mkdir()
        client("create", own.database / name, count, 1)


def probe(own: Filesystem, goes_on: Callable[[int], bool]) -> dict[str, Sample]:
    """The p99 of calls that need the index. Each part is probed once, so none is cached."""
    made, parts = own.database / "other" / str(next(NAMES)), itertools.count()
    made.mkdir(parents=True)
    calls: dict[str, Callable[[], object]] = {
        "`mkdir`": lambda: (made / str(next(NAMES))).mkdir(),
        "`stat`": lambda: os.stat(f"{own.database}/probed/p{next(parts)}"),
        "`open`": lambda: os.close(os.open(f"{own.database}/probed/p{next(parts)}", os.O_RDONLY)),
        "a listing": lambda: check(len(os.listdir(own.database / "listed")) == LISTED, "wrong"),
    }
    secs: dict[str, list[float]] = {name: [] for name in calls}
    for count in itertools.count():
        if count >= 2 and not goes_on(count):
            break
        for name, work in calls.items():
            time.sleep(0.0005)
            secs[name].append(timed(work))
    return {
        name: Sample(statistics.quantiles(it, n=100, method="inclusive")[-1])
        for name, it in secs.items()
    }


def during(own: Filesystem, most: int, *words: object) -> dict[str, Sample]:
    with subprocess.Popen(
        [str(word) for word in words], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        found = probe(own, lambda count: count < most and process.poll() is None)
        said = process.communicate()[1]
    check(process.returncode == 0, f"{words} failed: {said}")
    return found


def stage(own: Filesystem, parts: int) -> Path:
    """Writes a table in a transaction, and returns the file that commits it."""
    root = own.mnt / ".txn/load"
    root.mkdir()
    (root / "db/t").mkdir()
    client("create", root / "db/t", parts, 8)
    return root / ".commit"


def stalls(run: Run) -> list[Row]:
    samples = Samples()
    with atomicfs(run) as own:
        table, copy = own.database / "t", own.database / "copy"
        prepare(run, own)
        for number in range(run.size(3, 1)):
            commit = stage(own, run.size(100_000, 1000))
            (filled := own.database / f"filled{number}").mkdir()
            create = ["atomicfs-bench", "create", filled, run.size(15_000, 200), 1]
            drop = 'for it; do atomicfs drop --sync "$it"; done'
            loads: dict[str, list[object]] = {
                "while another caller creates parts": create,
                "during a commit of 100,000 parts": ["sh", "-c", 'echo > "$0"', commit],
                "during a clone of 100,000 parts": ["atomicfs", "clone", table, copy],
                "during a reclaim of 100,000 parts": ["sh", "-ec", drop, "-", copy, table],
            }
            for load, words in loads.items():
                own.sync()
                own.forget()
                idle = probe(own, lambda count: count < run.size(1000, 20))
                own.forget()
                for call, busy in during(own, run.size(PROBED, 400) // 2, *words).items():
                    samples[f"p99 of {call} {load}"][OWN].append(busy)
                    samples[f"p99 of {call} {load}"]["idle"].append(idle[call])
    writing, reading = Target(5, 2, at_most=True), Target(2, at_most=True)
    return [samples.row(it, OWN, ["idle"], writing if "mkdir" in it else reading) for it in samples]


def diff(table: Path, since: int) -> None:
    check(command("atomicfs", "diff", table, since, "--json").count("\n") == 1, "a wrong diff")


def by_size(run: Run) -> list[Row]:
    """A transaction's memory, and a `diff`'s time, must not follow the size of the table."""
    small, large = run.size((1000, 100_000), (100, 1000))
    peaks, samples = [], Samples()
    with atomicfs(run, "small") as one, atomicfs(run, "large") as other:
        for own, parts in [(one, small), (other, large)]:
            # Enough other commits to fill the index's cache, which is bounded.
            filler = own.database / "filler"
            filler.mkdir()
            for number in range(run.size(40_000, 0)):
                os.setxattr(filler, "user.filler", b"%d" % number * 40)
            for first in range(0, parts, 1000):
                directory = own.mnt / f".txn/load/db/t/{first}"
                directory.mkdir(parents=True)
                client("create", directory, min(parts, 1000), 8)
                # The daemon knows each file that the kernel has cached, wherever it is.
                command("mount", "--internal-only", "-o", "remount", own.mnt)
            (own.mnt / ".txn/load/.commit").write_text("\n")
            own.settle()
            peaks.append(Sample(resident_mib(own, "VmHWM")))
            (own.database / "t/0/p0").write_text("changed")
        for own in turns([one, other], run.size(21, 1)):
            before = int(os.readlink(own.mnt / ".snapshots/latest")) - 1
            sample = own.time(1, partial(diff, own.database / "t", before))
            name = OWN if own is other else "1,000 parts"
            samples["`diff` of one part among 100,000"][name].append(sample)
    samples.drop_warm_up()
    target = Target(1.5, at_most=True)
    work = "peak memory for a transaction of 100,000 parts"
    return [Row(work, peaks[1:], "1,000 parts", peaks[:1], target, unit="MiB")] + [
        samples.row(work, OWN, ["1,000 parts"], target) for work in samples
    ]


def run(run: Run) -> list[Row]:
    return stalls(run) + by_size(run)
