"""What the module raises."""

from __future__ import annotations

from collections.abc import Iterable


class Error(Exception):
    """atomicfs refused something, or could not do it. The message says why."""

    __module__ = "atomicfs"


class Conflict(Error):
    """A transaction lost to an earlier commit, and was rolled back. It can be run again."""

    __module__ = "atomicfs"

    def __init__(self, message: str, paths: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.paths = tuple(paths)
        """Up to 100 of the paths that conflicted, relative to the mount point."""
