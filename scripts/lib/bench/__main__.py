"""Measures atomicfs beside its peers. Every figure that is judged is a ratio within this run."""

import argparse
import os
import platform
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from . import (
    cluster,
    ddl,
    durable,
    editing,
    history,
    jobs,
    lake,
    latency,
    merging,
    parquet,
    replica,
    report,
    scale,
    small_files,
    streaming,
    views,
)
from .measure import Run, command
from .results import Result, load, stolen_and_wanted_ticks

PARTS = {
    "jobs": jobs.run,
    "streaming": streaming.run,
    "parquet": parquet.run,
    "small": small_files.run,
    "ddl": ddl.run,
    "latency": latency.run,
    "durable": durable.run,
    "history": history.run,
    "editing": editing.run,
    "merging": merging.run,
    "views": views.run,
    "cluster": cluster.run,
    "lake": lake.run,
    "replica": replica.run,
    "scale": scale.run,
}


def machine(where: Path) -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((it.split(": ")[1] for it in lines if it.startswith("model name")), "a CPU")
    kind = command("findmnt", "-no", "FSTYPE", "-T", where).split()[-1]
    linux = platform.release().split("-")[0]
    return f"{os.cpu_count()} cores of {model}, Linux {linux}, backed by {kind}"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, prog="scripts/bench")
    parser.add_argument("--dir", type=Path, default=tempfile.gettempdir(), help="where to work")
    parser.add_argument("--only", choices=PARTS, nargs="+", help="run just these parts")
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--quick", action="store_true", help="a short run that judges nothing")
    how.add_argument("--publish", action="store_true", help="put each part's latest into docs/")
    return parser.parse_args()


def run_part(name: str, run: Run) -> Result:
    os.sync()
    start, before = time.monotonic(), stolen_and_wanted_ticks()
    rows = PARTS[name](run)
    stolen, wanted = (now - it for now, it in zip(stolen_and_wanted_ticks(), before, strict=True))
    result = Result(rows, stolen / wanted)
    print(f"{name}: {time.monotonic() - start:.0f} s, {result.stolen:.0%} stolen", file=sys.stderr)
    if not run.quick:
        result.save(name)
    return result


def describe(results: dict[str, Result], where: Path, judged: bool) -> str:
    stolen = ", ".join(f"{name} {it.stolen:.0%}" for name, it in results.items())
    rows = [row for it in results.values() for row in it.rows]
    heading = f"{machine(where)}.\nCPU time that the machine's host withheld: {stolen}."
    return f"{heading}\n\n{report.headlines(rows, judged)}{report.table(rows, judged)}"


def publish(where: Path) -> None:
    results = {name: it for name in PARTS if (it := load(name))}
    if missing := PARTS.keys() - results:
        sys.exit(f"Nothing was published, since these have not been run: {' '.join(missing)}")
    report.publish(Path("docs/performance.md"), describe(results, where, judged=True))
    report.draw([row for it in results.values() for row in it.rows], Path("docs/performance.svg"))


def main() -> None:
    arguments, results = parse_arguments(), {}
    if os.geteuid() != 0:
        sys.exit("The benchmark needs root, for passthrough and loop devices.")
    # A part's files go when the next begins, and the last one's only after the results are out.
    with ExitStack() as files:
        for name in arguments.only or PARTS:
            files.close()
            work = tempfile.TemporaryDirectory(dir=arguments.dir, prefix="atomicfs-bench-")
            directory = Path(files.enter_context(work)).resolve()
            results[name] = run_part(name, Run(directory, arguments.quick))
        print(describe(results, arguments.dir, judged=not arguments.quick), flush=True)
        if arguments.publish:
            publish(arguments.dir)
        elif arguments.quick:
            with tempfile.NamedTemporaryFile(suffix=".svg") as chart:
                report.draw([row for it in results.values() for row in it.rows], Path(chart.name))


main()
