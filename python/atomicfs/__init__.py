"""Transactions, snapshots and history for an atomicfs mount.

with atomicfs.transaction("mnt") as root:
    (root / "shop/orders/1.csv").write_text("1,apple")
"""

from ._command import executable
from ._errors import Conflict, Error
from ._history import Change, Commit, When, diff, log, snapshot
from ._transactions import Transaction, run, transaction

__all__ = [
    "Change",
    "Commit",
    "Conflict",
    "Error",
    "Transaction",
    "When",
    "diff",
    "executable",
    "log",
    "run",
    "snapshot",
    "transaction",
]
