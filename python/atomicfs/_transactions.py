"""Transactions that last no longer than the process that began them.

They begin and commit as those of `atomicfs run` do, by requests to `.system/control`, whose form
is in `mount/src/control/mod.rs`. `mkdir .txn/NAME` would not do: such a transaction outlives a
killed process and times out under a slow one, and only some users may read why its commit failed.

The daemon rolls a transaction back when the descriptor that began it is closed. So only the
process that began a transaction keeps that descriptor.
"""

from __future__ import annotations

import errno
import json
import os
import random
import time
from collections.abc import Callable
from contextlib import suppress
from io import FileIO
from pathlib import Path
from types import TracebackType
from typing import TypeVar
from weakref import WeakSet

from ._command import AnyPath, Row
from ._errors import Conflict, Error

T = TypeVar("T")

_control_files: WeakSet[FileIO] = WeakSet()


def _close_inherited() -> None:
    for file in list(_control_files):
        with suppress(OSError):
            file.close()


os.register_at_fork(after_in_child=_close_inherited)


class Transaction:
    """The context manager that `transaction` returns."""

    def __init__(self, mnt: AnyPath) -> None:
        self.ts: int | None = None
        """The number of its commit, once it has committed."""
        self._mnt = Path(os.path.realpath(os.fsdecode(mnt)))
        self._open: tuple[Path, FileIO] | None = None

    def __enter__(self) -> Path:
        if self._open is not None:
            raise Error("this transaction is open already; transactions do not nest")
        _require_mount_point(self._mnt)
        answer, lifeline = _request(self._mnt, [], "Begin")
        root: Path = self._mnt / ".txn" / answer["name"]
        self.ts, self._open = None, (root, lifeline)
        return root

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._open is None:
            raise Error("this transaction is not open")
        (root, lifeline), self._open = self._open, None
        if lifeline.closed:
            # This is a forked child, and the transaction is its parent's.
            if kind is None:
                raise Error("only the process that began a transaction can commit it")
            return
        try:
            if kind is None:
                self.ts = self._commit(root)
        finally:
            # Closing rolls back too, but does not wait. Neither may hide the caller's exception.
            with suppress(OSError), lifeline:
                if self.ts is None:
                    root.rmdir()

    def _commit(self, root: Path) -> int:
        try:
            answer, file = _request(self._mnt, [".txn", root.name], {"Commit": "Any"})
        except Conflict as conflict:
            with suppress(OSError):
                conflict.paths = _conflicts(self._mnt, root.name)
            raise
        file.close()
        return int(answer["ts"])


def transaction(mnt: AnyPath) -> Transaction:
    """Makes a `with` block a transaction on the catalog that is mounted at `mnt`.

    The block gets the transaction's root directory, and must read and write under that. The
    transaction commits when the block ends, and is rolled back if the block raises any exception,
    `KeyboardInterrupt` included, or if the process dies. If the commit fails, the transaction is
    rolled back, and `Conflict` or `Error` is raised.
    """
    return Transaction(mnt)


def run(mnt: AnyPath, work: Callable[[Path], T], *, retries: int = 3) -> T:
    """Calls `work(root)` in a transaction, and returns its result once that has committed.

    After a conflict, `work` is called again in a new transaction, up to `retries` times.
    """
    attempt, each = 0, Transaction(mnt)
    while True:
        has_worked = False
        try:
            with each as root:
                result = work(root)
                has_worked = True
            return result
        except Conflict:
            # A conflict that `work` raises is that of some other transaction.
            if not has_worked or attempt >= retries:
                raise
        attempt += 1
        # Jobs that have conflicted must not start again together, even if they use the same seed.
        time.sleep(random.SystemRandom().uniform(0, 0.01 * 2 ** min(attempt, 7)))


def _conflicts(mnt: Path, name: str) -> tuple[str, ...]:
    """Only the report keeps a name with a newline whole, but not everyone may read it."""
    paths = [os.fsdecode(it) for it in (mnt / ".txn" / name / ".commit").read_bytes().split(b"\n")]
    with suppress(PermissionError):
        rows = map(json.loads, (mnt / ".system/transactions.jsonl").read_bytes().splitlines())
        for row in (it for it in rows if it["name"] == name and it["conflicts"]):
            exact = [os.fsdecode(bytes.fromhex(it)) for it in row.get("conflicts_hex", [])]
            paths = exact or row["conflicts"]
    return tuple(it.lstrip("/") for it in paths if it)


def _require_mount_point(mnt: Path) -> None:
    for directory in [mnt, *mnt.parents]:
        try:
            os.stat(directory / ".system/control")
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            raise _unreachable(mnt, error) from error
        is_mounted = os.path.ismount(directory)
        if is_mounted and (directory / ".txn").is_dir():
            if directory == mnt:
                return
            raise Error(f"{mnt} is not the mount point; begin the transaction on {directory}")
        if is_mounted or directory.parent.name in (".txn", ".snapshots"):
            raise Error(f"{mnt} is in a transaction or a snapshot; transactions do not nest")
    raise Error(f"{mnt} is not an atomicfs mount")


def _unreachable(mnt: Path, error: OSError) -> Error:
    if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):
        return Error(f"the daemon behind {mnt} has died; run `atomicfs mount` again to recover")
    return Error(f"cannot use {mnt}: {error.strerror}")


def _request(mnt: Path, names: list[str], action: object) -> tuple[Row, FileIO]:
    """Returns the daemon's answer, and the file that it came from, still open."""
    request = {"path": [{"Unix": list(os.fsencode(name))} for name in names], "action": action}
    try:
        file = FileIO(mnt / ".system/control", "r+")
    except OSError as error:
        raise _unreachable(mnt, error) from error
    try:
        _control_files.add(file)
        return _exchange(mnt, file, request), file
    except BaseException:
        with suppress(OSError):
            file.close()
        raise


def _exchange(mnt: Path, file: FileIO, request: object) -> Row:
    try:
        file.write(json.dumps(request).encode())
        file.seek(0)
        lines = file.readall().splitlines()
    except OSError as error:
        raise _unreachable(mnt, error) from error
    *rows, outcome = map(json.loads, lines)
    if outcome == "Done":
        return dict(rows[-1])
    [(kind, details)] = outcome.items()
    raise (Conflict if kind == "Conflict" else Error)(details["message"])
