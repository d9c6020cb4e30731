"""Measures atomicfs beside its peers. Every figure that is judged is a ratio within this run."""

import argparse
import os
import platform
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from . import ddl, durable, history, latency, parquet, report, scale, small_files, streaming
from .measure import Run, command

PARTS = {
    "streaming": streaming.run,
    "parquet": parquet.run,
    "small": small_files.run,
    "ddl": ddl.run,
    "latency": latency.run,
    "durable": durable.run,
    "history": history.run,
    "scale": scale.run,
}


def machine(where: Path) -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((it.split(": ")[1] for it in lines if it.startswith("model name")), "a CPU")
    kind = command("findmnt", "-no", "FSTYPE", "-T", where).split()[-1]
    linux = platform.release().split("-")[0]
    return f"{os.cpu_count()} cores of {model}, Linux {linux}, backed by {kind}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, prog="scripts/bench")
    parser.add_argument("--dir", type=Path, default=tempfile.gettempdir(), help="where to work")
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--only", choices=PARTS, nargs="+", help="run just these parts")
    how.add_argument("--quick", action="store_true", help="a short run that judges nothing")
    how.add_argument("--publish", action="store_true", help="put the results into docs/")
    arguments = parser.parse_args()
    if os.geteuid() != 0:
        sys.exit("The benchmark needs root, for passthrough and loop devices.")

    rows = []
    # A part's files go when the next begins, and the last one's only after the results are out.
    with ExitStack() as files:
        for name in arguments.only or PARTS:
            files.close()
            os.sync()
            start = time.monotonic()
            work = tempfile.TemporaryDirectory(dir=arguments.dir, prefix="atomicfs-bench-")
            found = PARTS[name](Run(Path(files.enter_context(work)).resolve(), arguments.quick))
            if arguments.publish:
                print(report.table(found, judged=True), file=sys.stderr)
            rows += found
            print(f"{name}: {time.monotonic() - start:.0f} s", file=sys.stderr)
        text = f"{machine(arguments.dir)}.\n\n{report.table(rows, judged=not arguments.quick)}"
        print(text, flush=True)
        if arguments.publish:
            report.publish(Path("docs/performance.md"), text)
            report.draw(rows, Path("docs/performance.svg"))
        elif arguments.quick:
            with tempfile.NamedTemporaryFile(suffix=".svg") as chart:
                report.draw(rows, Path(chart.name))


main()
