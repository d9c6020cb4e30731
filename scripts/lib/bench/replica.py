"""A replica on an S3 server that seems far away, beside rclone and restic on the same server."""

import os
import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import servers
from mounting import mounted, status
from store_link import StoreLink

from .filesystems import OWN, Filesystem, atomicfs, touch_memory
from .lake import BYTES_PER_SEC, DELAY_SECS, MIB
from .measure import Row, Run, Sample, Samples, Target, check, command, timed, turns, wait_until

BUCKET = "copies"
RCLONE_COPY, RCLONE_SYNC, RESTIC = "rclone copy", "rclone sync", "restic"
NO_REPLICA, UNVERIFIED = "no replica", "no flag"
# As many requests at once as atomicfs makes, and none that rclone can do without.
RCLONE = ["rclone", "--quiet", "--transfers=16", "--checkers=16"]
RCLONE += ["--s3-no-check-bucket", "--s3-no-head"]
# By default, rclone would ask for each object's time in a request of its own.
BY_LISTING = ["--update", "--use-server-modtime"]
PART_EVERY_SECS = 0.01

FIRST = "replica: a first copy of 256 MiB and 1,000 small parts"
CHANGE = "replica: one change among 100,000 parts"
LAG = "replica: the longest lag, with a part every 10 ms"
WRITES = {
    "small": "replica: `cp -r` of 3,000 small parts into the mount",
    "large": "replica: `cp -r` of 8 parts of 32 MiB into the mount",
}
READS = ["`--verify-reads`: the first read of 256 MiB", "`--verify-reads`: a later read"]


@contextmanager
def reaching(port: int) -> Iterator[None]:
    """Every program finds the server at this port, and none of the user's own settings."""
    endpoint, theirs = f"http://{servers.LOOPBACK}:{port}", ("AWS_", "RCLONE_", "RESTIC_")
    kept = {name: it for name, it in os.environ.items() if not name.startswith(theirs)}
    settings = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_DEFAULT_REGION": "us-east-1",
        "RCLONE_CONFIG": os.devnull,
        "RCLONE_S3_PROVIDER": "SeaweedFS",
        "RCLONE_S3_ENDPOINT": endpoint,
        "RCLONE_S3_ACCESS_KEY_ID": servers.KEY_ID,
        "RCLONE_S3_SECRET_ACCESS_KEY": servers.SECRET,
        "RESTIC_REPOSITORY": f"s3:{endpoint}/{BUCKET}/restic",
        "RESTIC_PASSWORD": servers.SECRET,
    }
    with patch.dict(os.environ, kept | servers.S3_ENVIRONMENT | settings, clear=True):
        yield


def url(name: str) -> str:
    return f"s3://{BUCKET}/{name}"


def remote(name: str) -> str:
    return f":s3:{BUCKET}/{name}"


def fill(directory: Path, count: int, size: int) -> None:
    directory.mkdir(parents=True)
    for number in range(count):
        (directory / f"{number:04}").write_bytes(os.urandom(size))


def load(plain: Path, it: Filesystem) -> None:
    command("atomicfs", "import", plain, it.database)
    wait_until(lambda: status(it.mnt)["unsummed_bytes"] == 0)
    it.sync()
    it.settle()


def catch_up(it: Filesystem) -> None:
    def is_level() -> bool:
        replica = status(it.mnt)["replica"]
        check(replica["problem"] is None, f"the replica has a problem: {replica['problem']}")
        return bool(replica["lag_commits"] == 0)

    wait_until(is_level)


def check_replica(run: Run, name: str, table: Path) -> None:
    """A follower must show the same files in the table of that name."""
    with mounted(run.directory / "follower", "--read-only", "--replica", url(name)) as mnt:
        command("diff", "-rq", table, mnt / "db" / table.name)


def first_copy(run: Run, port: int) -> list[Row]:
    plain, samples = run.directory / "mix", Samples()
    fill(plain / "t/large", run.size(8, 2), run.size(32, 3) * MIB)
    fill(plain / "t/small", run.size(1000, 20), 8 << 10)
    with atomicfs(run, "first") as it:
        load(plain, it)
        for number, name in enumerate(turns([OWN, RCLONE_COPY], run.size(3, 0))):
            place = f"first-{number}"
            own = ["atomicfs", "replicate", it.mnt, url(place)]
            words = own if name == OWN else [*RCLONE, "copy", plain, remote(place)]
            os.sync()
            samples[FIRST][name].append(Sample(timed(partial(command, *words))))
            with reaching(port):
                if name == OWN:
                    check_replica(run, place, plain / "t")
                else:
                    command(*RCLONE, "check", "--size-only", plain, remote(place))
    if not run.quick:
        samples.drop_warm_up()
    return [samples.row(FIRST, OWN, [RCLONE_COPY], Target(1))]


def one_change(run: Run, port: int) -> list[Row]:
    plain, samples = run.directory / "many", Samples()
    for number in range(run.size(100, 2)):
        fill(plain / f"t{number}", run.size(1000, 50), 1 << 10)
    restic = ["restic", "--quiet", f"--cache-dir={run.directory}/restic"]
    changed = plain / "t0/0000"
    with atomicfs(run, "change") as it:
        load(plain, it)
        jobs: dict[str, Callable[..., str]] = {
            OWN: partial(command, "atomicfs", "replicate", it.mnt, url("change")),
            RCLONE_SYNC: partial(command, *RCLONE, "sync", *BY_LISTING, plain, remote("synced")),
            RESTIC: partial(command, *restic, "backup", plain),
        }
        with reaching(port):
            command(*restic, "init")
            for job in jobs.values():
                job()
        for number, name in enumerate(turns(list(jobs), run.size(3, 0))):
            if number % len(jobs) == 0:
                text = "changed\n" * (number + 1)
                for path in (changed, it.database / changed.relative_to(plain)):
                    path.write_text(text)
            it.settle()
            os.sync()
            samples[CHANGE][name].append(Sample(timed(jobs[name])))
        with reaching(port):
            check_replica(run, "change", changed.parent)
            check(command(*RCLONE, "cat", remote("synced/t0/0000")) == text, "rclone missed it")
            check(command(*restic, "dump", "latest", changed) == text, "restic missed it")
    if not run.quick:
        samples.drop_warm_up()
    found = samples[CHANGE]
    return [
        Row(f"{CHANGE}, beside {name}", found[OWN], name, found[name], Target(20))
        for name in (RCLONE_SYNC, RESTIC)
    ]


def write_steadily(table: Path, mnt: Path, count: int) -> list[tuple[int, float]]:
    """Returns each part's commit, and when the part was closed."""
    table.mkdir()
    start, closes = time.monotonic(), []
    for number in range(count):
        time.sleep(max(0, start + number * PART_EVERY_SECS - time.monotonic()))
        (table / f"{number:04}").write_bytes(os.urandom(4096))
        closed = time.monotonic()
        closes.append((int(os.readlink(mnt / ".snapshots/latest")), closed))
    return closes


def longest_lag(it: Filesystem, table: Path, count: int) -> float:
    """From a part's close until `status` shows its commit in the replica, by our own clock."""
    seen: list[tuple[int, float]] = []
    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write_steadily, table, it.mnt, count)

        def has_all() -> bool:
            time.sleep(0.04)
            seen.append((status(it.mnt)["replica"]["ts"], time.monotonic()))
            return writer.done() and seen[-1][0] >= writer.result()[-1][0]

        wait_until(has_all)
    return max(
        next(now for there, now in seen if there >= ts) - closed for ts, closed in writer.result()
    )


def continuous(run: Run, port: int) -> list[Row]:
    inputs, samples, lags = run.directory / "inputs", Samples(), []
    large_count, large_size = run.size((8, 32 * MIB), (2, MIB))
    fill(inputs / "small", run.size(3000, 20), 4096)
    fill(inputs / "large", large_count, large_size)
    with atomicfs(run, OWN, "--replica", url("live")) as own, atomicfs(run, NO_REPLICA) as alone:
        for number in range(run.size(3, 1)):
            catch_up(own)
            steady = own.database / f"steady{number}"
            lags.append(Sample(longest_lag(own, steady, run.size(500, 30))))
        for it in turns([own, alone], run.size(5, 0)):
            for name, work in WRITES.items():
                shutil.rmtree(it.database / name, ignore_errors=True)
                it.give_space_back()
                touch_memory(run, large_count * large_size)
                copy = partial(command, "cp", "-r", inputs / name, it.database)
                samples[work][it.name].append(Sample(timed(copy)))
                catch_up(own)
                it.settle()
        with reaching(port):
            for table in (steady, inputs / "large"):
                check_replica(run, "live", table)
    if not run.quick:
        samples.drop_warm_up()
    return [
        Row(LAG, lags, "a limit", [Sample(2)] * len(lags), Target(1, at_most=True)),
        *(samples.row(work, OWN, [NO_REPLICA], Target(0.9)) for work in WRITES.values()),
    ]


def read(path: Path, size: int) -> None:
    buffer, total = bytearray(MIB), 0
    with open(path, "rb", buffering=0) as file:
        while count := file.readinto(buffer):
            total += count
    check(total == size, f"{path} has given {total} bytes")


def verified_reads(run: Run) -> list[Row]:
    plain, samples, size = run.directory / "one", Samples(), run.size(256, 4) * MIB
    fill(plain / "t", 1, size)
    with atomicfs(run, "reads") as it:
        load(plain, it)
    flags = {OWN: ["--verify-reads"], UNVERIFIED: []}
    for name in turns(list(flags), run.size(5, 0)):
        with atomicfs(run, "reads", *flags[name]) as it:
            part = it.database / "t/0000"
            for work in READS:
                samples[work][name].append(it.time(1, partial(read, part, size)))
                if name == OWN:
                    # Otherwise the kernel would answer the next read, and nothing be checked.
                    with open(part, "rb") as file:
                        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    if not run.quick:
        samples.drop_warm_up()
    return [samples.row(work, OWN, [UNVERIFIED], None) for work in READS]


def run(run: Run) -> list[Row]:
    with (
        servers.only_loopback(),
        servers.seaweedfs(run.directory / "seaweedfs", [BUCKET]) as port,
        reaching(StoreLink(port, DELAY_SECS, BYTES_PER_SEC).port),
    ):
        rows = [*first_copy(run, port), *one_change(run, port), *continuous(run, port)]
    return rows + verified_reads(run)
