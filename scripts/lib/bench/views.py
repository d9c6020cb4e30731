"""What `views` takes for a table of CSV, and what its checks cost a query."""

import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import duckdb

from .filesystems import OWN, atomicfs
from .measure import Row, Run, Sample, Samples, Target, check, command, turns
from .merging import peak_mib

ROWS_PER_PART = 100
DEFINE, QUERY = "`views` of 1,000 parts of CSV", "a query of that view"
GUESSED = "read_csv('{}/*.csv', union_by_name = true)"


def write_parts(directory: Path, count: int) -> None:
    directory.mkdir()
    for number in range(count):
        ids = range(number * ROWS_PER_PART, (number + 1) * ROWS_PER_PART)
        rows = (f"{it},kind {it % 12},{it % 9973 / 100},2026-01-{it % 28 + 1:02}\n" for it in ids)
        (directory / f"{number:05}.csv").write_text("id,kind,price,day\n" + "".join(rows))


def memory(table: Path) -> list[Sample]:
    peak, words = 0.0, ["atomicfs", "views", str(table), "--for", "duckdb"]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL) as client:
        while client.poll() is None:
            with suppress(OSError, IndexError):
                peak = peak_mib(client.pid)
            time.sleep(0.001)
    check(client.returncode == 0 and peak > 0, "`views` failed")
    return [Sample(peak)]


def query(connection: duckdb.DuckDBPyConnection, source: str, rows: int) -> None:
    text = f"SELECT kind, count(*), sum(price), max(day) FROM {source} GROUP BY kind"
    check(sum(it[1] for it in connection.execute(text).fetchall()) == rows, "the query is wrong")


def run(run: Run) -> list[Row]:
    count, samples = run.size(10_000, 200), Samples()
    with atomicfs(run) as own, duckdb.connect() as connection:
        for name, parts in [("few", count // 10), ("many", count)]:
            write_parts(run.directory / name, parts)
            command("atomicfs", "import", run.directory / name, own.database / name)
        table = own.database / "few"
        define = partial(command, "atomicfs", "views", table, "--for", "duckdb")
        connection.execute(define())
        guessed = GUESSED.format(table)
        guess = partial(connection.execute, f"CREATE OR REPLACE VIEW guessed AS FROM {guessed}")
        ways: dict[str, tuple[Callable[[], object], str]] = {
            OWN: (define, f"{own.database.name}.few"),
            "DuckDB's guess": (guess, guessed),
        }
        for name in turns(list(ways), run.size(3, 1)):
            first, source = ways[name]
            samples[DEFINE][name].append(own.time(1, first))
            work = partial(query, connection, source, count // 10 * ROWS_PER_PART)
            samples[QUERY][name].append(own.time(1, work))
        few, many = memory(table), memory(own.database / "many")
    samples.drop_warm_up()
    return [
        *(samples.row(it, OWN, ["DuckDB's guess"], None) for it in (DEFINE, QUERY)),
        Row(
            "peak memory of `views`, of 10,000",
            many,
            "1,000",
            few,
            Target(1.5, at_most=True),
            "MiB",
        ),
    ]
