"""A million parts in 100,000 tables, beside a tenth of that. And what an idle mount costs."""

import os
import random
import shutil
import signal
import subprocess
import time
from collections.abc import Callable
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
    process_cpu_secs,
    timed,
    turns,
    wait_until,
)

TENTH = "a tenth"
TARGET = Target(1.5, 1.1, at_most=True)
PREFIX = "1,000,000 parts"
PART = b"x" * 4096


def field(own: Filesystem, file: str, name: str) -> int:
    lines = Path(f"/proc/{own.daemon}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def resident_mib(own: Filesystem, name: str = "VmRSS") -> float:
    return field(own, "status", name) / 1024


def write(path: str) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT)
    os.write(descriptor, PART)
    os.close(descriptor)


def read(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    check(len(os.read(descriptor, 8192)) == len(PART), f"{path} is wrong")
    os.close(descriptor)


# Each is given a table's path.
OPERATIONS: dict[str, Callable[[str], object]] = {
    "`stat`": lambda table: os.stat(f"{table}/p1"),
    "open, read, close": lambda table: read(f"{table}/p2"),
    "list a table": os.listdir,
    "create a part": lambda table: write(f"{table}/new"),
    "rename it": lambda table: os.rename(f"{table}/new", f"{table}/done"),
    "unlink it": lambda table: os.unlink(f"{table}/done"),
    "create a table": lambda table: os.mkdir(f"{table}-new"),
    "rename that": lambda table: os.rename(f"{table}-new", f"{table}-done"),
    "drop that": lambda table: os.rmdir(f"{table}-done"),
}


def on_each(operation: Callable[[str], object], tables: list[str]) -> None:
    for table in tables:
        operation(table)


def mount_after_kill(own: Filesystem) -> Sample:
    """Until the first part has been read."""
    write(f"{own.database}/p0/last")
    latest = own.mnt / ".snapshots/latest"
    ts, pid = latest.readlink(), own.daemon or 0
    os.kill(pid, signal.SIGKILL)
    stat = Path(f"/proc/{pid}/stat")
    wait_until(lambda: has_exited(stat))
    command("umount", "--lazy", own.mnt)
    before = cpu_secs(None)
    secs = timed(partial(command, "atomicfs", "mount", own.mnt.with_name("data"), own.mnt))
    secs += timed(partial(read, f"{own.database}/p0/last"))
    cpu = cpu_secs(None) - before
    own.daemon = daemon = holder_of(own.mnt.with_name("data"))
    check(latest.readlink() == ts, "a commit was lost")
    own.settle()
    return Sample(secs, cpu + process_cpu_secs(daemon))


def status_on_a_terminal(own: Filesystem) -> None:
    screen, terminal = os.openpty()
    with open(screen, "rb", buffering=0) as shown, open(terminal, "wb") as out:
        subprocess.run(["atomicfs", "status", own.mnt], stdout=out, check=True)
        check(b"tables" in shown.read(4096), "`status` has shown nothing")


def size_of_binary() -> Row:
    size = [Sample(os.path.getsize(shutil.which("atomicfs") or "") / 1e6)]
    return Row("the binary", size, "a limit", [Sample(30)], Target(1, at_most=True), unit="MB")


def holder_of(data: Path) -> int:
    """The process that has locked a data directory. `status --json` would go through every part."""
    locks = [line.split() for line in Path("/proc/locks").read_text().splitlines()]
    return next(int(it[4]) for it in locks if it[5].endswith(f":{data.stat().st_ino}"))


def has_exited(stat: Path) -> bool:
    try:
        return ") Z " in stat.read_text() and len(os.listdir(stat.with_name("task"))) == 1
    except (FileNotFoundError, ProcessLookupError):
        return True


def dirtied(own: Filesystem) -> int:
    """A write to a page that is dirty already is not counted, so all are cleaned first."""
    os.sync()
    return field(own, "io", "write_bytes")


def idle(own: Filesystem, secs: int) -> list[Row]:
    own.sync()
    time.sleep(2)
    own.settle()
    before = process_cpu_secs(own.daemon or 0), dirtied(own)
    time.sleep(secs)
    cpu = process_cpu_secs(own.daemon or 0) - before[0]
    written = dirtied(own) - before[1]
    bound = Target(1, at_most=True)
    return [
        Row("idle for 10 s: CPU", [Sample(cpu)], "a limit", [Sample(0.001)], bound),
        Row(
            "idle for 10 s: written",
            [Sample(written)],
            "a limit",
            [Sample(1)],
            Target(0, at_most=True),
            unit="B",
        ),
    ]


def run(run: Run) -> list[Row]:
    tables, count = run.size((100_000, 500), (200, 10))
    samples, rng = Samples(), random.Random(1)
    with atomicfs(run, OWN, "--retain=1h") as large, atomicfs(run, TENTH, "--retain=1h") as small:
        sizes = {OWN: tables, TENTH: tables // 10}
        for own in (large, small):
            client("tables", own.database, sizes[own.name], 8)
            own.sync()
            own.forget()
        for own in turns([large, small], run.size(9, 1)):
            own.forget()
            chosen = [f"{own.database}/p{n}" for n in rng.sample(range(sizes[own.name]), count)]
            for name, operation in OPERATIONS.items():
                sample = own.time(count, partial(on_each, operation, chosen))
                samples[f"{PREFIX}: {name}"][own.name].append(sample)
            own.sync()
            sample = own.time(1, partial(status_on_a_terminal, own))
            samples[f"{PREFIX}: `status`"][own.name].append(sample)
        for own in turns([large, small], run.size(3, 1)):
            samples[f"{PREFIX}: mount after `kill -9`"][own.name].append(mount_after_kill(own))
        found = command("find", large.mnt, "-type", "f", "-printf", "x")
        check(len(found) == tables * 10 + 1, "find missed a part")
        resident = [Sample(resident_mib(large))]
        samples.drop_warm_up()
        return [
            *(samples.row(work, OWN, [TENTH], TARGET) for work in samples),
            Row(
                f"{PREFIX}: resident after `find`",
                resident,
                "a limit",
                [Sample(256)],
                Target(1, 0.5, at_most=True),
                unit="MiB",
            ),
            *idle(large, run.size(10, 1)),
            size_of_binary(),
        ]
