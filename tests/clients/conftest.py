"""A mount for each test, with a time limit, beside a plain directory to compare it with."""

import errno
import json
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import servers

TIME_LIMIT_SECS = 240
IS_SOAK = "ATOMICFS_SOAK" in os.environ
ROOT = Path(__file__).parents[2]
# No engine may reach out of this machine, or find its keys.
for name in [it for it in os.environ if it.startswith("AWS_")]:
    del os.environ[name]
os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "AWS_EC2_METADATA_DISABLED": "true"}


def require(possible, what):
    if not possible:
        assert "CI" not in os.environ, f"this test needs {what}"
        pytest.skip(f"NOT RUN: this test needs {what}")


def sh(script, cwd, *arguments, **environment):
    result = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script, "test", *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"LC_ALL": "C.UTF-8"} | environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="backslashreplace",
        timeout=TIME_LIMIT_SECS,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def failure(work):
    with pytest.raises(OSError) as raised:
        work()
    return errno.errorcode[raised.value.errno]


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


class Mount:
    def __init__(self, top, flags):
        self.top, self.mnt, self.plain, self.pid = top, top / "mnt", top / "plain", None
        self.table = self.mnt / "db/t"
        self.flags = flags
        self.plain.mkdir()

    def start(self, *flags):
        if self.pid:
            self.stop()
        started = self.sh('atomicfs mount data mnt --json "$@"', *self.flags, *flags)
        self.pid = json.loads(started)["pid"]

    def sh(self, script, *arguments, **environment):
        """Runs beside `mnt`."""
        return sh(script, self.top, *arguments, **environment)

    def json(self, script):
        return [json.loads(line) for line in self.sh(script).split("\n")[:-1]]

    def stop(self):
        self.sh("atomicfs umount mnt")
        self.pid = None

    def crash(self):
        pid = self.pid
        self.kill()
        self.pid = None
        wait_until(lambda: not os.path.exists(f"/proc/{pid}/fd/0"))

    @contextmanager
    def paused(self):
        os.kill(self.pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(self.pid, signal.SIGCONT)

    def kill(self):
        if self.pid:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)
        subprocess.run(["fusermount3", "-uz", self.mnt], capture_output=True)


@pytest.fixture
def mode():
    """For a test that does not depend on how bytes move."""
    return "any"


both_modes = pytest.mark.parametrize("mode", ["passthrough", "served"])


@pytest.fixture
def mount(mode):
    require(os.access("/dev/fuse", os.W_OK), "/dev/fuse")
    os.umask(0o022)
    top = Path(tempfile.mkdtemp(prefix="atomicfs-test-")).resolve()
    top.chmod(0o755)
    it = Mount(top, {"served": ["--no-passthrough"], "live": ["--writes", "live"]}.get(mode, []))
    watchdog = threading.Timer(TIME_LIMIT_SECS * (10 if IS_SOAK else 1), it.kill)
    watchdog.start()
    try:
        it.start()
        if mode == "passthrough":
            require(it.json("atomicfs status mnt --json")[0]["passthrough"], "passthrough")
        yield it
        assert "panicked" not in (top / "data/atomicfs.log").read_text()
    finally:
        watchdog.cancel()
        it.kill()
        shutil.rmtree(top, ignore_errors=True)


@pytest.fixture(params=["duckdb", "clickhouse"])
def engine(request, mount):
    from viewing import Engine

    it = Engine(request.param, mount)
    yield it
    it.session.close()


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="session")
def ensemble(tmp_path_factory):
    import hosts

    hosts.require_servers()
    with servers.zookeeper(tmp_path_factory.mktemp("zookeeper")) as it:
        yield it


@pytest.fixture(scope="session")
def s3_port():
    with servers.s3() as port:
        yield port


@pytest.fixture
def store():
    """For a test that does not depend on the kind of object store."""
    return "directory"


both_stores = pytest.mark.parametrize("store", ["directory", "s3"])
on_s3 = pytest.mark.parametrize("store", ["s3"])


@pytest.fixture
def cluster(request, ensemble, store):
    import hosts

    port = request.getfixturevalue("s3_port") if store == "s3" else None
    with hosts.cluster_on(ensemble, port) as it:
        yield it


@pytest.fixture(scope="module")
def seaweedfs(tmp_path_factory):
    require(os.geteuid() == 0, "root")
    top = tmp_path_factory.mktemp("seaweedfs") / "server"
    with servers.only_loopback(), servers.seaweedfs(top, ["first"]) as port:
        yield port


@pytest.fixture
def site(request, store):
    """On S3, it reaches SeaweedFS through its `link`."""
    import sites
    from store_link import StoreLink

    link = StoreLink(request.getfixturevalue("seaweedfs")) if store == "s3" else None
    with sites.site_on(link and link.port) as it:
        it.link = link
        yield it
    if link:
        link.close()
