"""A cluster on an S3 server that seems far away, beside JuiceFS on the same server."""

import os
import random
import shutil
import subprocess
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest.mock import patch

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import servers
from mounting import mounted, status
from store_link import StoreLink

from .filesystems import OWN, Filesystem, serving
from .measure import Row, Run, Sample, Samples, Target, check, command, timed, turns

MB, MIB = 10**6, 1 << 20
DELAY_SECS, BYTES_PER_SEC = 0.02, 90 * MB
COLUMNS = 16
JUICEFS, BACKGROUND = "JuiceFS", "--background-uploads"
JUICEFS_PROGRAM = ["juicefs", "--quiet", "--no-agent"]

COUNT, SCAN = "lake: cold `count(*)` of 512 MB", "lake: cold scan of 1 column of 16"
READ, COPY = "lake: cold read of 512 MiB", "lake: `cp` of 512 MiB, then `sync`"
COPY_SMALL, TAR = "lake: `cp -r` of 300 small files, then `sync`", "lake: cold `tar` of those"
TARGETS = {COUNT: 1, SCAN: 1.5, READ: 1, COPY: 1.3, COPY_SMALL: 5, TAR: 5}

Job = Callable[[Filesystem], object]


@dataclass
class Contender:
    name: str
    # Each mount begins with an empty cache.
    mount: Callable[[], AbstractContextManager[Filesystem]]


@contextmanager
def own_host(run: Run, zookeeper: str, *flags: str) -> Iterator[Filesystem]:
    top = run.directory / "host"
    with mounted(top, "--zookeeper", zookeeper, "--object-store", "s3://own/lake", *flags) as mnt:
        yield Filesystem(OWN, mnt, status(mnt)["pid"])
    shutil.rmtree(top)


@contextmanager
def juicefs_host(run: Run, metadata: str) -> Iterator[Filesystem]:
    top = run.directory / "host"
    (top / "mnt").mkdir(parents=True)
    options = ["--no-usage-report", "--metrics=127.0.0.1:0", f"--cache-dir={top}/cache"]
    words = [*JUICEFS_PROGRAM, "mount", *options, f"--log={top}/log", metadata, f"{top}/mnt"]
    with serving(JUICEFS, top / "mnt", words) as it:
        yield it
    shutil.rmtree(top, ignore_errors=True)


def make_inputs(run: Run, top: Path) -> int:
    """Returns the number of rows."""
    numbers, rows, parts = np.random.default_rng(1), run.size(250_000, 1000), run.size(16, 2)
    for name in ("parquet", "small"):
        (top / name).mkdir(parents=True)
    for part in range(parts):
        table = pa.table({f"c{n}": numbers.random(rows) for n in range(COLUMNS)})
        pq.write_table(table, top / f"parquet/{part:02}.parquet", use_dictionary=False)
    (top / "large").write_bytes(numbers.bytes(run.size(512, 6) * MIB))
    for number in range(run.size(300, 5)):
        (top / f"small/{number:03}").write_bytes(
            numbers.bytes(random.Random(number).randint(1, 16) << 10)
        )
    return rows * parts


def query(what: str, rows: int, it: Filesystem) -> None:
    with duckdb.connect() as connection:
        found = connection.sql(f"SELECT {what} FROM '{it.database}/parquet/*.parquet'").fetchall()
    check(found[0][0] == rows, f"{it.name} has given {found}")


def read(size: int, words: list[str], it: Filesystem) -> None:
    """`tar` reads nothing if its output is /dev/null."""
    script = 'set -o pipefail; "$@" | wc -c'
    found = subprocess.check_output(["bash", "-c", script, "-", *words], cwd=it.database / "t")
    check(int(found) >= size, f"{it.name} has given {found!r} bytes")


def copy(source: Path, it: Filesystem) -> None:
    command("cp", "-r", source, it.database / "t")
    it.sync()


def peak_mib(it: Filesystem) -> float:
    lines = Path(f"/proc/{it.daemon}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def measure(run: Run, link: StoreLink, contenders: list[Contender]) -> list[Row]:
    inputs, samples, traffic = run.directory / "inputs", Samples(), dict[str, list[Counter[str]]]()
    rows, large = make_inputs(run, inputs), (inputs / "large").stat().st_size
    small = sum(it.stat().st_size for it in (inputs / "small").iterdir())
    jobs: dict[str, Job] = {
        COPY: partial(copy, inputs / "large"),
        COPY_SMALL: partial(copy, inputs / "small"),
        COUNT: partial(query, "count(*)", rows),
        SCAN: partial(query, "count(c7), sum(c7)", rows),
        READ: partial(read, large, ["cat", "large"]),
        TAR: partial(read, small, ["tar", "-cf", "-", "small"]),
    }
    for contender in contenders[:2]:
        with contender.mount() as it:
            it.database.mkdir()
            command("cp", "-r", inputs / "parquet", it.database)
    memory = []
    for contender in list(turns(contenders, run.size(3, 0)))[run.size(len(contenders), 0) :]:
        with contender.mount() as it:
            shutil.rmtree(it.database / "t", ignore_errors=True)
            (it.database / "t").mkdir()
        for work, job in jobs.items():
            if contender.name == BACKGROUND and work not in (COPY, COPY_SMALL):
                continue
            with contender.mount() as it:
                os.sync()
                link.take_counts()
                samples[work][contender.name].append(Sample(timed(partial(job, it))))
                it.settle()
                traffic.setdefault(work + contender.name, []).append(link.take_counts())
                memory += [peak_mib(it)] * (contender.name != JUICEFS)
    column = sum(it.stat().st_size for it in (inputs / "parquet").iterdir()) / COLUMNS / MB
    return report(samples, traffic, column, max(memory))


def report(
    samples: Samples, traffic: dict[str, list[Counter[str]]], column_mb: float, memory: float
) -> list[Row]:
    def counted(work: str, name: str, unit: str) -> list[Sample]:
        all_rounds = traffic[work + name]
        return [
            Sample(it[unit] if unit == "requests" else (it["up"] + it["down"]) / MB)
            for it in all_rounds
        ]

    rows, limits = [], {COUNT: 8, SCAN: 2 * column_mb}
    for work, must in TARGETS.items():
        found = samples[work]
        rows.append(Row(work, found[OWN], JUICEFS, found[JUICEFS], Target(must)))
        if BACKGROUND in found:
            name = f"{work}, with `{BACKGROUND}`"
            rows.append(Row(name, found[BACKGROUND], JUICEFS, found[JUICEFS], Target(must)))
        for unit in ("MB", "requests"):
            own, theirs = counted(work, OWN, unit), counted(work, JUICEFS, unit)
            if unit == "MB" and work in limits:
                limit, target = [Sample(limits[work])] * len(own), Target(1, at_most=True)
                rows.append(
                    Row(f"{work}: MB", own, "a limit", limit, target, unit, {JUICEFS: theirs})
                )
            else:
                rows.append(Row(f"{work}: {unit}", own, JUICEFS, theirs, None, unit))
    most = Target(1, at_most=True)
    return [
        *rows,
        Row("lake: peak memory", [Sample(memory)], "a limit", [Sample(512)], most, "MiB"),
    ]


def run(run: Run) -> list[Row]:
    with (
        servers.only_loopback(),
        servers.zookeeper(run.directory / "zookeeper", 1, not run.quick) as ensemble,
        servers.seaweedfs(run.directory / "seaweedfs", ["own", "juicefs"]) as port,
    ):
        link = StoreLink(port, DELAY_SECS, BYTES_PER_SEC)
        endpoint = f"http://{servers.LOOPBACK}:{link.port}"
        metadata, zookeeper = f"sqlite3://{run.directory}/metadata.db", f"{ensemble.hosts}/lake"
        with patch.dict(os.environ, servers.S3_ENVIRONMENT, AWS_ENDPOINT_URL=endpoint):
            store = ["--storage=minio", f"--bucket={endpoint}/juicefs"]
            keys = [f"--access-key={servers.KEY_ID}", f"--secret-key={servers.SECRET}"]
            command(*JUICEFS_PROGRAM, "format", *store, *keys, metadata, "bench")
            contenders = [
                Contender(OWN, partial(own_host, run, zookeeper)),
                Contender(JUICEFS, partial(juicefs_host, run, metadata)),
                Contender(BACKGROUND, partial(own_host, run, zookeeper, BACKGROUND)),
            ]
            return measure(run, link, contenders)
