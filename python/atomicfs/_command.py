"""Finds the `atomicfs` command, and runs it."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import warnings
from pathlib import Path
from typing import Any, Union

from ._errors import Error

AnyPath = Union[str, bytes, os.PathLike[str], os.PathLike[bytes]]
Row = dict[str, Any]


def executable() -> Path:
    """The `atomicfs` command that was installed with this module, or else the one on the PATH."""
    # Importing this takes longer than a transaction does.
    from importlib import metadata

    site = Path(__file__).parent.parent
    for package in metadata.distributions(name="atomicfs", path=[str(site)]):
        for file in package.files or []:
            installed = Path(str(file.locate()))
            if file.name == "atomicfs" and installed.is_file():
                return installed.resolve()
    # `pip install --target` puts it in `bin`, and records another place.
    found = shutil.which("atomicfs", path=site / "bin") or shutil.which("atomicfs")
    if found is None:
        raise Error("the atomicfs command is neither installed with this module nor on the PATH")
    return Path(found).absolute()


def ask(command: str, *arguments: AnyPath, **flags: str | int | None) -> list[Row]:
    """Runs a command, and returns its rows. Its notices become warnings in the caller's caller."""
    given = [f"--{flag}={value}" for flag, value in flags.items() if value is not None]
    result = subprocess.run(
        [executable(), command, "--json", *given, "--", *arguments],
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    said = result.stderr.decode(errors="replace").strip().removeprefix("atomicfs: ")
    if result.returncode != 0:
        # After bad usage, the later paragraphs are advice about the command line.
        reason = said.split("\n\n")[0].removeprefix("error: ")
        raise Error(reason or f"atomicfs {command} ended with status {result.returncode}")
    if said:
        warnings.warn(said, stacklevel=3)
    return [json.loads(line) for line in result.stdout.splitlines()]
