"""Measures atomicfs. Every figure that is judged is a ratio within this one run."""

import argparse
import os
import platform
import subprocess
import tempfile
from pathlib import Path

import bench_streaming
import bench_transactions

PARTS = {"streaming": bench_streaming.run, "transactions": bench_transactions.run}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, prog="scripts/bench")
    parser.add_argument("--only", choices=PARTS, help="run just this part")
    parser.add_argument("--dir", type=Path, help="where to work (default: the temporary directory)")
    parser.add_argument("--quick", action="store_true", help="a short run that judges nothing")
    arguments = parser.parse_args()
    where = arguments.dir or tempfile.gettempdir()
    kind = subprocess.check_output(["findmnt", "-no", "FSTYPE", "-T", where], text=True).strip()
    print(f"Linux {platform.release()}, {os.cpu_count()} cores, backed by {kind}")
    for name, run in PARTS.items():
        if arguments.only in (None, name):
            with tempfile.TemporaryDirectory(dir=where, prefix="atomicfs-bench-") as work:
                run(Path(work).resolve(), arguments.quick)


if __name__ == "__main__":
    main()
