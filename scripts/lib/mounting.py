"""A mount that lasts for a `with` block."""

import json
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

TIME_LIMIT_SECS = 300


def atomicfs(*arguments: str | Path) -> str:
    command = ["atomicfs", *map(str, arguments)]
    result = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=TIME_LIMIT_SECS)
    return result.stdout.decode()


def status(mnt: Path) -> Any:
    return json.loads(atomicfs("status", mnt, "--json"))


@contextmanager
def mounted(directory: Path, *flags: str) -> Iterator[Path]:
    """Mounts `directory/data` on `directory/mnt`."""
    mnt = directory / "mnt"
    atomicfs("mount", directory / "data", mnt, *flags)
    try:
        yield mnt
    finally:
        try:
            atomicfs("umount", mnt)
        except subprocess.SubprocessError:
            subprocess.run(["fusermount3", "-uz", mnt], check=False)
            raise
