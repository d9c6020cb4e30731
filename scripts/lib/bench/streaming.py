"""One large part: beside the backing filesystem, and without passthrough beside the FUSE peers."""

import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from .filesystems import (
    BACKING,
    OWN,
    PEERS,
    SERVED,
    Filesystem,
    atomicfs,
    backing,
    peer,
    touch_memory,
)
from .measure import Row, Run, Samples, Target, client, turns

KIB, MIB = 1 << 10, 1 << 20


def drop_pages(path: Path) -> None:
    """Empties a FUSE file's own page cache. That of the file behind it stays warm."""
    descriptor = os.open(path, os.O_RDONLY)
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    os.close(descriptor)


def is_extra(name: str) -> bool:
    """Whether a row writes a file of its own, and not the one that the other rows read."""
    return "4 KiB write" in name or "O_RDWR" in name


def measure(
    run: Run, contenders: list[Filesystem], steps: dict[str, tuple[str, int, int]], rounds: int
) -> Samples:
    samples = Samples()
    for it in contenders:
        (it.database / it.name).mkdir()
    for it in turns(contenders, run.size(rounds, 1)):
        for name, (work, count, size) in steps.items():
            count = run.size(count, count // 32)
            path = it.database / it.name / (f"{work}-{size}" if is_extra(name) else "large")
            if "first" in name:
                drop_pages(path)
            if work.startswith("write") or "first" in name:
                touch_memory(run, 2 * count * size)
            samples[name][it.name].append(
                it.sample(count, partial(client, work, path, count, size))
            )
        for path in (it.database / it.name).iterdir():
            path.unlink()
        it.give_space_back()
    samples.drop_warm_up()
    return samples


def run(run: Run) -> list[Row]:
    with backing(run) as plain, atomicfs(run) as own:
        steps = {
            "sequential write, 1 MiB": ("write", 512, MIB),
            "sequential read, 1 MiB": ("read", 512, MIB),
            "random read, 4 KiB": ("random", 100_000, 4 * KIB),
            "mmap scan, 1 MiB": ("map", 512, MIB),
            "4 KiB write": ("write", 32_768, 4 * KIB),
            "sequential write with `O_RDWR`, 1 MiB": ("write-readable", 256, MIB),
            "4 KiB write with `O_RDWR`": ("write-readable", 4096, 4 * KIB),
        }
        samples = measure(run, [plain, own], steps, 15)
    rows = [
        samples.row(work, OWN, [BACKING], None if "O_RDWR" in work else Target(0.9, 0.98))
        for work in steps
    ]

    with ExitStack() as stack:
        contenders = [stack.enter_context(peer(run, name)) for name in PEERS]
        contenders.append(stack.enter_context(atomicfs(run, SERVED, SERVED)))
        steps = {
            "no passthrough: sequential write, 1 MiB": ("write", 256, MIB),
            "no passthrough: first read, 1 MiB": ("read", 256, MIB),
            "no passthrough: second read, 1 MiB": ("read", 256, MIB),
            "no passthrough: 4 KiB write": ("write", 4096, 4 * KIB),
        }
        samples = measure(run, contenders, steps, 7)
    return rows + [
        samples.row(work, SERVED, list(PEERS), Target(0.9, 1) if size == MIB else None)
        for work, (_, _, size) in steps.items()
    ]
