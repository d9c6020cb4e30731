"""Everyday jobs on small files, each of which touches a file for the first time."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from .filesystems import OWN, PEERS, Filesystem, atomicfs, backing, juicefs, peer, touch_memory
from .measure import Row, Run, Samples, Target, check, client, command, turns

HEADERS = Path("/usr/include/linux")
CREATE = "create 2,000 parts, each"
READ = "read them for the first time, each"
UNPACK = "`tar -x`, a file"
COPY = "`rsync -a`, a file"
SEARCH = "`grep -r`, a file"
REMOVE = "`rm -r`, a file"
TARGETS = {
    CREATE: Target(1, 2),
    READ: Target(1, 2),
    UNPACK: Target(1, 2),
    COPY: Target(1, 2),
    SEARCH: Target(1.5, 3),
    REMOVE: Target(1.5, 3),
}


class Jobs:
    """A tree of headers, its archive, and the jobs on them."""

    def __init__(self, run: Run) -> None:
        self.run, self.parts, self.done = run, run.size(2000, 100), 0
        self.tree, self.archive = run.directory / "tree", run.directory / "tree.tar"
        self.tree.mkdir()
        for copy in range(run.size(3, 1)):
            command("cp", "-a", run.size(HEADERS, HEADERS / "netfilter"), self.tree / str(copy))
        command("tar", "-cf", self.archive, "-C", self.tree, ".")
        self.files = sum(it.is_file() for it in self.tree.rglob("*"))
        self.matches = self.search(self.tree)

    @staticmethod
    def search(tree: Path) -> int:
        return command("grep", "-r", "ifndef", tree).count("\n")

    def do(self, it: Filesystem, samples: Samples, prefix: str = "") -> None:
        self.done += 1
        table = it.database / f"t{self.done}"
        parts, unpacked, copied = (table / name for name in ("parts", "unpacked", "copied"))
        for directory in (parts, unpacked, copied):
            directory.mkdir(parents=True)
        touch_memory(self.run, self.run.size(128 << 20, 0))
        for work, step in [(CREATE, "create"), (READ, "open")]:
            sample = it.sample(self.parts, partial(client, step, parts, self.parts, 1))
            samples[prefix + work][it.name].append(sample)
        jobs: dict[str, Callable[[], object]] = {
            UNPACK: partial(command, "tar", "-xf", self.archive, "-C", unpacked),
            COPY: partial(command, "rsync", "-a", f"{self.tree}/", copied),
            SEARCH: lambda: check(self.search(unpacked) == self.matches, "grep has missed a line"),
            REMOVE: partial(command, "rm", "-r", unpacked),
        }
        for work, job in jobs.items():
            samples[prefix + work][it.name].append(it.time(self.files, job))
        check(sum(path.is_file() for path in copied.rglob("*")) == self.files, "a file is missing")
        it.sync()
        os.sync()


@contextmanager
def busy_cores() -> Iterator[None]:
    """Keeps every core busy with a loop of ordinary priority."""
    words = [sys.executable, "-c", "while True: pass"]
    with ExitStack() as stack:
        for _ in os.sched_getaffinity(0):
            stack.callback(stack.enter_context(subprocess.Popen(words)).kill)
        yield


def two_clients(run: Run, own: Filesystem) -> Row:
    work, samples = "uncached lookups and opens from 2 clients, each", Samples()
    count, table = run.size(10_000, 100), own.database / "shared"
    table.mkdir()
    client("create", table, count, 1)
    own.sync()
    for clients in turns([1, 2], run.size(7, 1)):
        own.forget()
        sample = own.sample(count, partial(client, "open", table, count, clients))
        samples[work][OWN if clients == 2 else "1 client"].append(sample)
    samples.drop_warm_up()
    return samples.row(work, OWN, ["1 client"], Target(1.6))


def run(run: Run) -> list[Row]:
    jobs, samples, busy = Jobs(run), Samples(), "busy cores: "
    with ExitStack() as stack:
        contenders = [stack.enter_context(it) for it in (atomicfs(run), backing(run))]
        contenders += [stack.enter_context(peer(run, name)) for name in PEERS]
        for it in turns(contenders, run.size(7, 1)):
            jobs.do(it, samples)
        with busy_cores():
            for it in turns(contenders, run.size(5, 1)):
                jobs.do(it, samples, busy)
        samples.drop_warm_up()
        # It takes as long as all the others together, and so has fewer rounds.
        with juicefs(run) as slow:
            for _ in range(run.size(2, 1)):
                jobs.do(slow, samples)
        rows = [
            samples.row(work, OWN, list(PEERS), TARGETS[work.removeprefix(busy)])
            for work in samples
        ]
        return [*rows, two_clients(run, contenders[0])]
