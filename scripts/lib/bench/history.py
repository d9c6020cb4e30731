"""Costs that must not follow a part's size, or the length of its history."""

import os
from functools import partial
from pathlib import Path

from .filesystems import OWN, Filesystem, atomicfs
from .measure import (
    Row,
    Run,
    Sample,
    Samples,
    Target,
    check,
    client,
    command,
    cpu_secs,
    timed,
    turns,
)

TARGET = Target(1.5, at_most=True)
LINE = b"2026-01-01T00:00:00Z,a line of a log\n"


def write(path: Path, flag: int, count: int) -> None:
    for _ in range(count):
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | flag)
        os.write(descriptor, LINE)
        os.close(descriptor)


def appends(run: Run, own: Filesystem) -> Row:
    """10,000 to each part, in rounds of 1,000."""
    work, samples, count = "a one-line append to a 1 GiB part", Samples(), run.size(1000, 10)
    large, small = own.database / "t/large", own.database / "t/small"
    large.parent.mkdir()
    client("write", large, run.size(1024, 4), 1 << 20)
    client("write", small, 1, 1024)
    own.sync()
    own.settle()
    for path in turns([large, small], 9):
        sample = own.time(count, partial(write, path, os.O_APPEND, count))
        samples[work][OWN if path == large else "a 1 KiB part"].append(sample)
    check(small.stat().st_size == 1024 + 10 * count * len(LINE), "an append is missing")
    samples.drop_warm_up()
    return samples.row(work, OWN, ["a 1 KiB part"], TARGET)


def uncached(own: Filesystem, path: Path, listing: bool) -> Sample:
    """Each call has to reach the daemon, so the kernel's cache is emptied before it."""
    secs, cpu, count = [], 0.0, 20
    for _ in range(count):
        command("mount", "--internal-only", "-o", "remount", own.mnt)
        path.parent.stat()
        before = cpu_secs(own.daemon)
        secs.append(timed(partial(os.listdir, path.parent) if listing else path.stat))
        cpu += cpu_secs(own.daemon) - before
    return Sample(sorted(secs)[count // 2], cpu / count)


def rewrites(run: Run, own: Filesystem) -> list[Row]:
    often, once = own.database / "often/part", own.database / "once/part"
    for path, count in [(often, run.size(100_000, 100)), (once, 1)]:
        path.parent.mkdir()
        write(path, os.O_TRUNC, 1)
        # Half are in place, and half by a rename over it, which gives its name a history too.
        for _ in range(count // 2):
            write(path, os.O_TRUNC, 1)
            write(path.with_name("new"), os.O_TRUNC, 1)
            path.with_name("new").rename(path)
    pin = own.mnt / ".snapshots/pin"
    pin.mkdir()
    for path in (often, once):
        write(path.with_name("new"), os.O_TRUNC, 1)
        path.with_name("new").rename(path)
    own.sync()
    own.settle()
    samples = Samples()
    for path in turns([often, once], run.size(7, 1)):
        for view, root in [("", own.mnt), (", in a snapshot", pin)]:
            for call in ("lookup", "listing"):
                sample = uncached(own, root / path.relative_to(own.mnt), call == "listing")
                found = samples[f"{call} after 100,000 rewrites{view}"]
                found[OWN if path == often else "one rewrite"].append(sample)
    samples.drop_warm_up()
    return [samples.row(work, OWN, ["one rewrite"], TARGET) for work in samples]


def run(run: Run) -> list[Row]:
    with atomicfs(run) as own:
        return [appends(run, own), *rewrites(run, own)]
