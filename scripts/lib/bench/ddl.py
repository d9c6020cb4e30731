"""DDL on a large table that is in use, and DDL behind readers."""

import ctypes
import os
import shutil
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path

from .filesystems import OWN, Filesystem, atomicfs, backing
from .measure import (
    Row,
    Run,
    Sample,
    Samples,
    Target,
    check,
    client,
    cpu_secs,
    median,
    timed,
    turns,
)

AT_FDCWD, RENAME_EXCHANGE = -100, 2
LIBC = ctypes.CDLL(None, use_errno=True)
LOCKED = "directories under a lock"


def exchange(one: Path, other: Path) -> None:
    if LIBC.renameat2(AT_FDCWD, bytes(one), AT_FDCWD, bytes(other), RENAME_EXCHANGE) != 0:
        raise OSError(ctypes.get_errno(), "renameat2")


def each_kind(own: Filesystem, table: Path) -> dict[str, Sample]:
    """Renames, exchanges and drops a table, and leaves it as it was."""
    new, other = table.with_name("new"), table.with_name("other")
    uuid = os.getxattr(table, "user.atomicfs.uuid").decode()
    dropped = own.mnt / f".dropped/db.{table.name}.{uuid}"
    found = {}
    for name, do, undo in [
        ("rename", partial(os.rename, table, new), partial(os.rename, new, table)),
        ("exchange", partial(exchange, table, other), partial(exchange, table, other)),
        ("drop", partial(os.rmdir, table), partial(os.rename, dropped, table)),
    ]:
        before, samples = cpu_secs(own.daemon), []
        for _ in range(50):
            table.stat()
            samples.append(Sample(timed(do)))
            undo()
        # That of the undoing cannot be told apart, so each is given half.
        found[name] = Sample(median(samples), (cpu_secs(own.daemon) - before) / 100)
    return found


def by_size(run: Run, own: Filesystem) -> list[Row]:
    large, empty = own.database / "large", own.database / "empty"
    for table in (large, empty, own.database / "other"):
        table.mkdir()
    client("create", large, run.size(100_000, 500), 8)
    own.sync()
    # The kernel goes through the names that it has cached under a directory that is removed.
    own.forget()
    samples = Samples()
    for table in turns([large, empty], run.size(15, 1)):
        with ExitStack() as stack:
            for number in range(64 if table == large else 0):
                stack.enter_context(open(table / f"p{number}", "ab" if number % 2 else "rb"))
            for name, sample in each_kind(own, table).items():
                work = f"{name} a table of 100,000 parts with 64 handles"
                samples[work][OWN if table == large else "an empty table"].append(sample)
    samples.drop_warm_up()
    target = Target(1.5, 1.1, at_most=True)
    return [samples.row(work, OWN, ["an empty table"], target) for work in samples]


class FairLock:
    """A reader-writer lock that is granted in the order in which it is asked for."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.queue: deque[tuple[int, bool]] = deque()

    def is_granted(self, ticket: tuple[int, bool]) -> bool:
        ahead = list(self.queue)[: self.queue.index(ticket)]
        return not ahead or not (ticket[1] or any(writes for _, writes in ahead))

    @contextmanager
    def hold(self, writes: bool) -> Iterator[None]:
        ticket = (threading.get_ident(), writes)
        with self.changed:
            self.queue.append(ticket)
            self.changed.wait_for(lambda: self.is_granted(ticket))
        try:
            yield
        finally:
            with self.changed:
                self.queue.remove(ticket)
                self.changed.notify_all()


def behind_readers(
    database: Path, ddl: Callable[[], object], locked: bool, hold_secs: float
) -> tuple[float, float]:
    """The seconds of the DDL, and of a reader that comes just after it."""
    lock = FairLock()

    def guard(writes: bool) -> AbstractContextManager[None]:
        return lock.hold(writes) if locked else nullcontext()

    def read(secs: float) -> None:
        # After a rename or a drop, a new reader goes to the table that takes over.
        with guard(False), open(database / ("t" if secs else "next") / "p0", "rb") as part:
            if secs:
                time.sleep(secs)
            check(len(part.read()) == 4096, "a reader was disturbed")

    def change() -> None:
        with guard(True):
            ddl()

    with ThreadPoolExecutor(6) as pool:
        readers = [pool.submit(read, hold_secs) for _ in range(4)]
        time.sleep(hold_secs / 50)
        changing = pool.submit(timed, change)
        time.sleep(hold_secs / 200)
        reading = pool.submit(timed, partial(read, 0))
        for reader in readers:
            reader.result()
        return changing.result(), reading.result()


def by_readers(run: Run, plain: Filesystem, own: Filesystem) -> list[Row]:
    samples = Samples()
    for number, it in enumerate(turns([plain, own], run.size(3, 1))):
        name, waits = OWN if it is own else LOCKED, []
        for kind in ("rename", "exchange", "drop"):
            database = it.mnt / f"{kind}{number}"
            table, following = database / "t", database / "next"
            for directory in (table, following):
                directory.mkdir(parents=True)
                client("create", directory, 1, 1)
            ddl = {
                "rename": partial(os.rename, table, database / "old"),
                "exchange": partial(exchange, table, following),
                "drop": partial(os.rmdir if it is own else shutil.rmtree, table),
            }[kind]
            hold_secs = run.size(1, 0.3) if number > 1 else 0.3
            secs, wait = behind_readers(database, ddl, it is plain, hold_secs)
            samples[f"{kind} behind readers that take 1 s"][name].append(Sample(secs))
            waits.append(Sample(wait))
        samples["a new reader behind that DDL"][name].append(Sample(median(waits)))
    samples.drop_warm_up()
    return [samples.row(work, OWN, [LOCKED], Target(500)) for work in samples]


def run(run: Run) -> list[Row]:
    with backing(run) as plain, atomicfs(run) as own:
        return by_size(run, own) + by_readers(run, plain, own)
