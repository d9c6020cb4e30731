"""Timing, taking turns, and the rows that come of them."""

import ctypes
import os
import resource
import statistics
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
TIME_LIMIT_SECS = 1200


@dataclass
class Run:
    directory: Path
    quick: bool

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full


@dataclass
class Sample:
    """Seconds for one operation, unless its row has another unit."""

    value: float
    cpu_secs: float | None = None


@dataclass
class Target:
    """Bounds on a ratio of speeds, or with `at_most` of costs."""

    must: float
    push: float | None = None
    at_most: bool = False

    def holds(self, ratio: float, bound: float) -> bool:
        return ratio <= bound if self.at_most else ratio >= bound

    def margin(self, ratio: float) -> float:
        return self.must / ratio if self.at_most else ratio / self.must


@dataclass
class Row:
    """`own` and `base` have a sample for each round, and are compared round by round."""

    work: str
    own: list[Sample]
    against: str
    base: list[Sample]
    target: Target | None
    unit: str = "s"
    others: dict[str, list[Sample]] = field(default_factory=dict)

    def costs(self) -> list[float]:
        return [own.value / base.value for own, base in zip(self.own, self.base, strict=True)]

    def ratios(self) -> list[float]:
        is_cost = self.target is not None and self.target.at_most
        return self.costs() if is_cost else [1 / cost for cost in self.costs()]

    def middle_round(self) -> int:
        """The round with the median ratio. Of two, it is the one that is worse for atomicfs."""
        return self.costs().index(statistics.median_high(self.costs()))

    def quartiles(self) -> list[float]:
        ratios = self.ratios()
        if len(ratios) == 1:
            return ratios * 3
        low, _, high = statistics.quantiles(ratios, n=4, method="inclusive")
        middle = ratios[self.middle_round()]
        return [min(low, middle), middle, max(high, middle)]


class Samples(defaultdict[str, defaultdict[str, list[Sample]]]):
    """By work, and then by contender."""

    def __init__(self) -> None:
        super().__init__(lambda: defaultdict(list))

    def row(self, work: str, own: str, rivals: Sequence[str], target: Target | None) -> Row:
        """Compares `own` with the fastest of its rivals."""
        found = self[work]
        best = min(rivals, key=lambda name: median(found[name]))
        others = {name: it for name, it in found.items() if name not in (own, best)}
        return Row(work, found[own], best, found[best], target, others=others)

    def drop_warm_up(self) -> None:
        for by_name in self.values():
            for samples in by_name.values():
                del samples[0]


def median(samples: list[Sample]) -> float:
    return statistics.median(sample.value for sample in samples)


def turns(contenders: Sequence[T], rounds: int) -> Iterator[T]:
    """Each contender once a round, with another one first each time. Round 0 is to warm up."""
    for number in range(rounds + 1):
        first = number % len(contenders)
        yield from [*contenders[first:], *contenders[:first]]


def command(*arguments: object) -> str:
    words = [str(argument) for argument in arguments]
    return subprocess.check_output(words, text=True, timeout=TIME_LIMIT_SECS)


def client(work: str, path: Path, count: int, each: int) -> float:
    """Has the native client do some work, and returns the seconds that it took."""
    return float(command("atomicfs-bench", work, path, count, each))


def process_cpu_secs(pid: int) -> float:
    clock = ctypes.c_int()
    if ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)) != 0:
        raise ProcessLookupError(pid)
    return time.clock_gettime(clock.value)


def cpu_secs(daemon: int | None) -> float:
    """What this process and the daemon have used, with their children that have ended."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    own = time.process_time() + children.ru_utime + children.ru_stime
    if daemon is None:
        return own
    ticks = Path(f"/proc/{daemon}/stat").read_text().rsplit(")", 1)[1].split()[13:15]
    return own + process_cpu_secs(daemon) + sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def check(holds: bool, problem: str) -> None:
    if not holds:
        raise RuntimeError(problem)


def wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + TIME_LIMIT_SECS
    while not condition():
        check(time.monotonic() < deadline, "timed out")
        time.sleep(0.01)
