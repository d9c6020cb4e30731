"""`snapshot`, `log` and `diff`, which run the commands of the same names."""

from __future__ import annotations

import os
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Union

from ._command import AnyPath, Row, ask

When = Union[int, str, datetime, timedelta]
"""A commit: its number, a snapshot's name or any other `WHEN` of the commands, a time or an age."""


@dataclass(frozen=True)
class Change:
    """One difference between two commits. Paths are relative to the mount point."""

    change: str
    """`added`, `removed`, `renamed`, `modified`, `attributes` or `replaced`."""
    type: str
    """`database`, `table`, `directory`, `part`, `symlink` or `special`."""
    path: str
    from_path: str | None
    """The earlier path of something that was renamed."""
    bytes: int | None


@dataclass(frozen=True)
class Commit:
    """One commit, as `atomicfs log` reports it."""

    ts: int
    time: datetime
    action: str
    uid: int | None
    pid: int | None
    process: str | None
    host: str | None
    count: int | None
    """How many changes it made, or None if the commit before it is no longer kept."""
    changes: tuple[Change, ...]
    """The first ten changes. `diff` gives them all."""


def snapshot(
    mnt: AnyPath, name: str, *, at: When = "latest", keep: str | timedelta | None = None
) -> Path:
    """Pins a commit as `.snapshots/NAME`, and returns that directory.

    The snapshot lasts until its directory is removed with `rmdir`, or until `keep` has passed.
    """
    ask("snapshot", mnt, name, at=_text(at), keep=None if keep is None else _text(keep))
    inside = Path(os.path.realpath(os.fsdecode(mnt)))
    return next(filter(os.path.ismount, [inside, *inside.parents])) / ".snapshots" / name


def log(path: AnyPath, *, since: When | None = None, last: int | None = None) -> list[Commit]:
    """The commits that changed something at or under `path`, oldest first.

    `since` leaves out that commit and all before it. `last` keeps only that many of the newest.
    """
    rows = ask("log", path, since=None if since is None else _text(since), last=last)
    return [_commit(row) for row in rows]


def diff(path: AnyPath, start: When, end: When = "latest") -> list[Change]:
    """What differs at or under `path` between two commits, in order of path."""
    rows = ask("diff", path, _text(start), _text(end))
    return sorted(map(_change, rows), key=lambda change: change.path)


def _text(when: When) -> str:
    if isinstance(when, datetime):
        return when.astimezone(timezone.utc).isoformat()
    if isinstance(when, timedelta):
        units = [("d", timedelta(days=1)), ("h", timedelta(hours=1)), ("s", timedelta(seconds=1))]
        whole = (f"{when // length}{unit}" for unit, length in units if not when % length)
        return next(whole, f"{when // timedelta(milliseconds=1)}ms")
    return str(when)


def _name(row: Row, field: str) -> str:
    """The name as `os.listdir` would give it, even if it is not UTF-8."""
    exact = row.get(f"{field}_hex")
    return os.fsdecode(bytes.fromhex(exact) if exact else row[field].encode())


def _time(text: str) -> datetime:
    """Rounded up to a microsecond, so that as a `When` it means its own commit."""
    seconds, _, fraction = text.removesuffix("Z").partition(".")
    nanoseconds = int(fraction.ljust(9, "0"))
    whole = datetime.fromisoformat(seconds).replace(tzinfo=timezone.utc)
    return whole + timedelta(microseconds=(nanoseconds + 999) // 1000)


def _change(row: Row) -> Change:
    return Change(
        change=row["change"],
        type=row["type"],
        path=_name(row, "path"),
        from_path=None if row.get("from") is None else _name(row, "from"),
        bytes=row.get("bytes"),
    )


def _commit(row: Row) -> Commit:
    return Commit(
        ts=row["ts"],
        time=_time(row["time"]),
        action=row["action"],
        uid=row.get("uid"),
        pid=row.get("pid"),
        process=row.get("process"),
        host=row.get("host"),
        count=row.get("count"),
        changes=tuple(map(_change, row.get("changes") or [])),
    )
