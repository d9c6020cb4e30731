"""Each part's latest results, which are kept so that a disturbed part can be run again alone."""

import os
import pickle
from dataclasses import dataclass
from pathlib import Path

from .measure import Row

DIRECTORY = Path(os.environ.get("CARGO_TARGET_DIR", "target")) / "bench"


@dataclass
class Result:
    rows: list[Row]
    stolen: float
    """The share of the CPU time that was wanted, and that the machine's host gave to others."""

    def save(self, part: str) -> None:
        DIRECTORY.mkdir(parents=True, exist_ok=True)
        (DIRECTORY / part).write_bytes(pickle.dumps(self))


def load(part: str) -> Result | None:
    path = DIRECTORY / part
    return pickle.loads(path.read_bytes()) if path.exists() else None


def stolen_and_wanted_ticks() -> tuple[int, int]:
    ticks = map(int, Path("/proc/stat").read_text().split()[1:9])
    user, nice, system, _idle, _waiting, irq, soft_irq, steal = ticks
    return steal, user + nice + system + irq + soft_irq + steal
