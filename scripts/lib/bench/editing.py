"""Files that are changed in place: small edits of large files, and databases in a live table."""

import os
import random
import re
import sqlite3
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import postgres

from .filesystems import OWN, PEERS, Filesystem, atomicfs, backing, peer
from .measure import Row, Run, Sample, Samples, Target, check, client, turns

BLOCK = 4096
AS_FAST = Target(1)


def edit(path: Path, offsets: list[int]) -> None:
    for offset in offsets:
        descriptor = os.open(path, os.O_WRONLY)
        os.pwrite(descriptor, bytes([7]) * BLOCK, offset)
        os.close(descriptor)


def edits(run: Run, own: Filesystem, writes: str) -> Row:
    work, samples = f"a 4 KiB edit of a 1 GiB file, writes={writes}", Samples()
    (table := own.database / writes).mkdir()
    os.setxattr(table, "user.atomicfs.settings.writes", writes.encode())
    large, small, dice = table / "large", table / "small", random.Random(16)
    client("write", large, run.size(1024, 4), 1 << 20)
    client("write", small, 1, 1 << 20)
    own.sync()
    own.settle()
    for path in turns([large, small], 9):
        blocks = path.stat().st_size // BLOCK
        offsets = [dice.randrange(blocks) * BLOCK for _ in range(run.size(200, 5))]
        sample = own.time(len(offsets), partial(edit, path, offsets))
        samples[work][OWN if path == large else "a 1 MiB file"].append(sample)
        with path.open("rb") as file:
            check(os.pread(file.fileno(), 1, offsets[-1]) == bytes([7]), "an edit is missing")
    samples.drop_warm_up()
    return samples.row(work, OWN, ["a 1 MiB file"], Target(2, at_most=True))


def insert(path: Path, journal: str, commits: int, rows: int) -> None:
    with closing(sqlite3.connect(path)) as database:
        database.executescript(f"pragma journal_mode = {journal}; create table if not exists t (v)")
        for _ in range(commits):
            with database:
                database.executemany("insert into t values (randomblob(200))", [()] * rows)


def inserts(run: Run, contenders: list[Filesystem]) -> list[Row]:
    samples = Samples()
    for it in turns(contenders, run.size(7, 1)):
        for journal, rows, commits in [("delete", 1, 50), ("wal", 1, 200), ("wal", 1000, 20)]:
            path, count = it.database / it.name / f"{journal}.db", run.size(commits, 2)
            work = f"SQLite commits {rows:,} row{'s' * (rows > 1)}, journal_mode={journal}"
            samples[work][it.name].append(
                it.time(count, partial(insert, path, journal, count, rows))
            )
    samples.drop_warm_up()
    return [samples.row(work, OWN, list(PEERS), AS_FAST) for work in samples]


def pgbench(run: Run, contenders: list[Filesystem]) -> Row:
    work, samples, servers = "a transaction of pgbench, 4 clients", Samples(), {}
    with ExitStack() as stack:
        for it in contenders:
            postgres.create(data := it.database / it.name / "pg")
            servers[it.name] = stack.enter_context(postgres.serving(data))
            servers[it.name].run("pgbench", "--initialize", "-s", run.size(4, 1), "postgres")
            servers[it.name].sql("checkpoint")
        for it in turns(contenders, run.size(7, 1)):
            said = servers[it.name].run("pgbench", "-c4", "-t", run.size(500, 5), "postgres")
            [rate] = re.findall(r"^tps = ([\d.]+)", said, re.MULTILINE)
            samples[work][it.name].append(Sample(1 / float(rate)))
    samples.drop_warm_up()
    return samples.row(work, OWN, list(PEERS), AS_FAST)


def run(run: Run) -> list[Row]:
    # PostgreSQL does not run as root.
    run.directory.chmod(0o755)
    with ExitStack() as stack:
        own = stack.enter_context(atomicfs(run, OWN, "--writes=live", "--allow-other"))
        rows = [edits(run, own, writes) for writes in ("atomic", "live")]
        others = [stack.enter_context(it) for it in (backing(run), *(peer(run, n) for n in PEERS))]
        for it in (own, *others):
            (it.database / it.name).mkdir()
        return [*rows, *inserts(run, [own, *others]), pgbench(run, [own, *others])]
