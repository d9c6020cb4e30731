"""Several mounts of one catalog, each with links of its own to real servers."""

import hashlib
import json
import os
import shutil
import subprocess
import tempfile
import threading
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

import boto3
import servers
from conftest import TIME_LIMIT_SECS, Mount, require, wait_until
from kazoo.client import KazooClient
from relay import Relay
from servers import KEY_ID, SECRET

ROUNDS = int(os.environ.get("ATOMICFS_CLUSTER_ROUNDS", "1"))
SEED = int(os.environ.get("ATOMICFS_SEED", "1"))
# Long enough to outlast a busy machine's pauses.
SHORT_TIMEOUT = ("--cluster-timeout", "4s")


class Directory:
    def __init__(self, top):
        self.path, self.environment = top / "objects", {}
        self.path.mkdir()
        self.url = str(self.path)

    def names(self):
        found = [os.path.join(top, it) for top, _, names in os.walk(self.path) for it in names]
        return [os.path.relpath(it, self.path) for it in found]

    def put(self, key, data):
        (self.path / key).parent.mkdir(parents=True, exist_ok=True)
        (self.path / key).write_bytes(data)


class Bucket:
    def __init__(self, port):
        self.name, self.port = uuid.uuid4().hex, port
        self.url = f"s3://{self.name}/some/prefix"
        self.environment = dict(servers.S3_ENVIRONMENT)
        keys = {"aws_access_key_id": KEY_ID, "aws_secret_access_key": SECRET}
        endpoint = f"http://{servers.LOOPBACK}:{port}"
        self.client = boto3.client("s3", "us-east-1", endpoint_url=endpoint, **keys)
        self.client.create_bucket(Bucket=self.name)

    def names(self):
        found = self.client.list_objects_v2(Bucket=self.name).get("Contents", [])
        return [it["Key"].removeprefix("some/prefix/") for it in found]

    def put(self, key, data):
        self.client.put_object(Bucket=self.name, Key=f"some/prefix/{key}", Body=data)


class Host(Mount):
    def __init__(self, cluster, top, flags):
        top.mkdir()
        super().__init__(top, [])
        self.data, self.environment = top / "data", dict(cluster.store.environment)
        self.relays = [Relay(port) for port in cluster.ensemble.ports]
        self.link, self.store_link = self.relays[0], None
        if isinstance(cluster.store, Bucket):
            self.store_link = Relay(cluster.store.port)
            endpoint = f"http://{servers.LOOPBACK}:{self.store_link.port}"
            self.environment["AWS_ENDPOINT_URL"] = endpoint
        self.hosts = ",".join(f"{servers.LOOPBACK}:{it.port}" for it in self.relays)
        self.path, self.url, self.own_flags = cluster.path, cluster.store.url, flags

    def cluster_flags(self):
        return ["--zookeeper", self.hosts + self.path, "--object-store", self.url, *self.own_flags]

    def sh(self, script, *arguments, **environment):
        return super().sh(script, *arguments, **self.environment | environment)

    def join(self, *flags):
        self.start(*self.cluster_flags(), *flags)
        return self

    def refusal(self, *flags):
        """What a mount with just these flags fails with."""
        return self.sh('! atomicfs mount data mnt "$@" 2>&1', *flags)

    def leave(self):
        self.stop()

    @contextmanager
    def cut_off(self):
        for it in self.relays:
            it.cut()
        try:
            yield
        finally:
            for it in self.relays:
                it.mend()

    def status(self):
        return self.json("atomicfs status mnt --json")[0]["cluster"]

    def sync(self):
        """Waits for a host that has been cut off to be back, and returns its newest commit."""
        wait_until(lambda: self.status()["problem"] is None)
        return self.json("atomicfs sync mnt --json")[0]["ts"]

    def report(self, name):
        lines = (self.mnt / f".system/{name}.jsonl").read_text().splitlines()
        return [json.loads(line) for line in lines]

    def contents(self, view=""):
        """Everything under a directory, with all that `stat` says of it and a hash of its bytes."""
        found = {}
        for path in (self.mnt / view).rglob("*"):
            it = path.lstat()
            is_file = path.is_file() and not path.is_symlink()
            digest = hashlib.sha256(path.read_bytes()).hexdigest() if is_file else None
            xattrs = (
                {} if path.is_symlink() else {n: os.getxattr(path, n) for n in os.listxattr(path)}
            )
            facts = (it.st_mode, it.st_uid, it.st_nlink, it.st_size, it.st_mtime_ns, it.st_ino)
            found[str(path.relative_to(self.mnt))] = (*facts, digest, xattrs)
        return found

    def unfinished(self):
        return {it.name.split(".", 1)[1]: it.read_text() for it in self.mnt.glob(".unfinished/*")}

    def cached(self):
        return [it for it in self.data.glob("store/*/*/*") if not it.suffix]


class Cluster:
    def __init__(self, top, ensemble, store):
        self.top, self.ensemble, self.store = top, ensemble, store
        self.path, self.hosts = f"/tests/{uuid.uuid4().hex}", []

    def host(self, *flags):
        """One that has not been mounted yet."""
        self.hosts.append(Host(self, self.top / f"host{len(self.hosts)}", flags))
        return self.hosts[-1]

    def join(self, count, *flags):
        """Hosts that all have the table `db/t`."""
        hosts = [self.host(*flags).join() for _ in range(count)]
        hosts[0].table.mkdir(parents=True, exist_ok=True)
        self.sync()
        return hosts

    def sync(self):
        for it in 2 * [it for it in self.hosts if it.pid]:
            it.sync()

    @contextmanager
    def keeper(self):
        """A client of ZooKeeper, beside the hosts."""
        client = KazooClient(self.ensemble.hosts)
        client.start()
        try:
            yield client
        finally:
            client.stop()
            client.close()

    def objects(self, kind="parts"):
        return [key for key in self.store.names() if key.split("/")[1] == kind]

    def assert_equal(self):
        self.sync()
        first, *others = (it.contents() for it in self.hosts if it.pid)
        assert first and others and all(it == first for it in others)

    def assert_sound(self):
        """Ends with every host unmounted."""
        for it in (it for it in self.hosts if it.pid):
            it.sh("atomicfs scrub mnt")
            it.leave()
            it.sh("atomicfs fsck data")

    def kill(self):
        for it in self.hosts:
            it.kill()


def require_servers():
    require(os.access("/dev/fuse", os.W_OK), "/dev/fuse")
    require((servers.JARS / "zookeeper.jar").exists(), "Debian's zookeeper")


@contextmanager
def cluster_on(ensemble, s3_port=None):
    os.umask(0o022)
    top = Path(tempfile.mkdtemp(prefix="atomicfs-test-")).resolve()
    cluster = Cluster(top, ensemble, Bucket(s3_port) if s3_port else Directory(top))
    watchdog = threading.Timer(TIME_LIMIT_SECS * ROUNDS, cluster.kill)
    watchdog.start()
    with ExitStack() as ending:
        ending.callback(shutil.rmtree, top, ignore_errors=True)
        ending.callback(watchdog.cancel)
        try:
            yield cluster
        finally:
            cluster.kill()
            for host in cluster.hosts:
                for it in filter(None, [*host.relays, host.store_link]):
                    it.close()
            logs = subprocess.run(
                ["tail", "-n100", *top.glob("*/data/atomicfs.log"), "/dev/null"],
                capture_output=True,
            )
            print(logs.stdout.decode(errors="replace"))
        for log in top.glob("*/data/atomicfs.log"):
            assert not [it for it in ("panicked", "does not fit", SECRET) if it in log.read_text()]
