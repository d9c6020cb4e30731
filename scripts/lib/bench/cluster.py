"""A cluster on one machine: its commits beside ZooKeeper's own writes, and its cached reads."""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import servers
from mounting import mounted, status

from . import keeper
from .filesystems import BACKING, OWN, Filesystem, backing
from .measure import (
    Row,
    Run,
    Sample,
    Samples,
    Target,
    check,
    client,
    command,
    cpu_secs,
    process_cpu_secs,
    timed,
    turns,
)

KIB, MIB = 1 << 10, 1 << 20
ZOOKEEPER = "ZooKeeper"
CALLERS = 16


@contextmanager
def hosts(run: Run, ensemble: servers.Ensemble, count: int) -> Iterator[list[Filesystem]]:
    top = run.directory / f"cluster{count}"
    (top / "objects").mkdir(parents=True)
    flags = ["--zookeeper", f"{ensemble.hosts}/{top.name}", "--object-store", f"{top}/objects"]
    with ExitStack() as stack:
        mounts = [stack.enter_context(mounted(top / str(n), *flags)) for n in range(count)]
        (mounts[0] / "db").mkdir()
        found = [Filesystem(OWN, it, status(it)["pid"]) for it in mounts]
        catch_up(found)
        yield found


def catch_up(cluster: list[Filesystem]) -> None:
    for host in cluster:
        command("atomicfs", "sync", host.mnt)


def at_once(jobs: list[Callable[[], object]], count: int, pids: list[int]) -> Sample:
    """The time for one of `count` operations, with the CPU time of the callers and of `pids`."""

    def used() -> float:
        return cpu_secs(None) + sum(map(process_cpu_secs, pids))

    with ThreadPoolExecutor(len(jobs)) as pool:
        before, secs = used(), timed(lambda: list(pool.map(lambda job: job(), jobs)))
        return Sample(secs / count, (used() - before) / count)


def create_tables(host: Filesystem, name: str, count: int) -> None:
    for number in range(count):
        os.mkdir(f"{host.database}/{name}-{number}")


def rename_tables(host: Filesystem, name: str, count: int) -> None:
    for number in range(count):
        os.rename(f"{host.database}/{name}-{number}", f"{host.database}/{name}.{number}")


def write_parts(host: Filesystem, name: str, count: int) -> None:
    client("create", host.database / f"{name}.0", count, 1)
    host.sync()


def commits(run: Run, ensemble: servers.Ensemble, cluster: list[Filesystem]) -> list[Row]:
    """Each host has one caller, and ZooKeeper as many clients."""
    each, samples = run.size(300 // len(cluster), 3), Samples()
    total, label = each * len(cluster), f"{len(cluster)} host{'s' * (len(cluster) > 1)}"
    works = {"CREATE": create_tables, "RENAME": rename_tables, "a 4 KiB part": write_parts}
    pids = [it.pid for it in ensemble.running.values()] + [it.daemon or 0 for it in cluster]
    with ExitStack() as stack:
        ports = (ensemble.ports * 3)[: len(cluster)]
        writers = [stack.enter_context(keeper.writer(port)) for port in ports]
        for number, name in enumerate(turns([OWN, ZOOKEEPER], run.size(9, 1))):
            for what, work in works.items():
                found, before = samples[f"cluster, {label}: {what}"], status(cluster[0].mnt)["ts"]
                if name == OWN:
                    names = [f"{number}-{it.daemon}" for it in cluster]
                    pairs = zip(cluster, names, strict=True)
                    sample = at_once(
                        [partial(work, it, name, each) for it, name in pairs], total, pids
                    )
                    catch_up(cluster)
                    check(status(cluster[0].mnt)["ts"] == before + total, "a commit is missing")
                else:
                    sample = at_once([partial(it.write, each) for it in writers], total, pids)
                    if len(writers) > 1:
                        alone = timed(partial(writers[0].write, each)) / each
                        found["one client"].append(Sample(alone))
                found[name].append(sample)
    samples.drop_warm_up()
    return [
        samples.row(work, OWN, [ZOOKEEPER], None if "part" in work else Target(0.5))
        for work in samples
    ]


def many_callers(run: Run, ensemble: servers.Ensemble, cluster: list[Filesystem]) -> list[Row]:
    """Each host has 16 callers, each in a table of its own, and ZooKeeper as many clients."""
    samples, each, work = Samples(), run.size(100, 2), "cluster, 3 hosts of 16 callers: `mkdir`"
    tables = [it.database / f"{it.daemon}-caller{n}" for it in cluster for n in range(CALLERS)]
    pids = [it.pid for it in ensemble.running.values()] + [it.daemon or 0 for it in cluster]
    total = each * len(tables)

    def make_directories(table: Path, name: int) -> None:
        for number in range(each):
            os.mkdir(f"{table}/{name}-{number}")

    with ExitStack() as stack:
        ports = (ensemble.ports * len(tables))[: len(tables)]
        writers = [stack.enter_context(keeper.writer(port)) for port in ports]
        for table in tables:
            table.mkdir()
        for number, name in enumerate(turns([OWN, ZOOKEEPER], run.size(19, 1))):
            catch_up(cluster)
            before = status(cluster[0].mnt)["ts"]
            jobs: list[Callable[[], object]] = [partial(it.write, each) for it in writers]
            if name == OWN:
                jobs = [partial(make_directories, it, number) for it in tables]
            samples[work][name].append(at_once(jobs, total, pids))
            catch_up(cluster)
            made = status(cluster[0].mnt)["ts"] - before
            check(made == total * (name == OWN), "a commit is missing")
    # Until then, Java is busy compiling the servers' code for these requests.
    for _ in range(run.size(13, 1)):
        samples.drop_warm_up()
    own = samples[work][OWN]
    return [
        samples.row(work, OWN, [ZOOKEEPER], Target(0.5)),
        Row(f"{work}, in time", own, "2,000 a second", [Sample(1 / 2000)] * len(own), Target(1)),
    ]


def delay(run: Run, ensemble: servers.Ensemble, cluster: list[Filesystem]) -> Row:
    """From the start of a `mkdir` on one host until a lookup on another finds it."""
    samples, work = Samples(), "cluster: until another host sees a CREATE"
    with keeper.writer(ensemble.ports[0]) as writer:
        for number in range(run.size(200, 3)):
            time.sleep(0.02)
            start = time.perf_counter()
            (cluster[0].database / f"seen{number}").mkdir()
            while not (cluster[1].database / f"seen{number}").exists():
                time.sleep(0.0001)
            samples[work][OWN].append(Sample(time.perf_counter() - start))
            time.sleep(0.02)
            samples[work][ZOOKEEPER].append(Sample(timed(partial(writer.write, 1))))
    return samples.row(work, OWN, [ZOOKEEPER], None)


def cached_reads(run: Run, cluster: list[Filesystem]) -> list[Row]:
    """One host has written the part, and another has fetched it."""
    samples, blocks = Samples(), run.size(512, 8)
    steps = {
        "cluster: cached sequential read, 1 MiB": ("read", blocks, MIB),
        "cluster: cached random read, 4 KiB": ("random", run.size(100_000, 100), 4 * KIB),
    }
    with backing(run) as plain:
        for it in (plain, cluster[0]):
            (it.database / "t").mkdir()
            client("write", it.database / "t/large", blocks, MIB)
        catch_up(cluster)
        command("atomicfs", "warm", cluster[1].database / "t/large")
        os.sync()
        fetched = status(cluster[1].mnt)["cluster"]["fetched_bytes"]
        for it in turns([plain, cluster[1]], run.size(15, 1)):
            for name, (work, count, size) in steps.items():
                read = partial(client, work, it.database / "t/large", count, size)
                samples[name][it.name].append(it.sample(count, read))
    check(status(cluster[1].mnt)["cluster"]["fetched_bytes"] == fetched, "it was fetched again")
    samples.drop_warm_up()
    return [samples.row(work, OWN, [BACKING], Target(0.9)) for work in steps]


def run(run: Run) -> list[Row]:
    with servers.zookeeper(run.directory / "zookeeper", run.size(3, 1), not run.quick) as ensemble:
        # Java compiles the server while it runs.
        with keeper.writer(ensemble.ports[0]) as writer:
            writer.write(run.size(15_000, 1))
        with hosts(run, ensemble, 1) as cluster:
            rows = commits(run, ensemble, cluster)
        with hosts(run, ensemble, 3) as cluster:
            rows += commits(run, ensemble, cluster)
            rows += many_callers(run, ensemble, cluster)
            return [*rows, delay(run, ensemble, cluster), *cached_reads(run, cluster)]
