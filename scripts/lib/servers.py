"""The servers that a cluster needs, on loopback, each for a `with` block."""

import ctypes
import fcntl
import json
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import boto3
from botocore.exceptions import BotoCoreError, ClientError

LOOPBACK = "127.0.0.1"
JARS = Path("/usr/share/java")
# TLS needs these.
NETTY = [f"netty-{it}" for it in ("buffer", "codec", "common", "handler", "resolver", "transport")]
NETTY += ["netty-transport-native-epoll", "netty-transport-native-unix-common"]
CLASS_PATH = ":".join(
    str(JARS / f"{name}.jar")
    for name in ("slf4j-nop", "zookeeper", "metrics-core", "snappy-java", "commons-cli", *NETTY)
)
START_SECS = 90
KEY_ID, SECRET = "TESTKEYID0123456789", "test-secret-that-no-log-may-hold"
S3_ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": KEY_ID,
    "AWS_SECRET_ACCESS_KEY": SECRET,
    "AWS_EC2_METADATA_DISABLED": "true",
}


@contextmanager
def only_loopback() -> Iterator[None]:
    """This thread, and whatever it starts, is in a network namespace of its own."""
    libc, new_net, set_flags, up = ctypes.CDLL(None, use_errno=True), 0x4000_0000, 0x8914, 1
    with open("/proc/thread-self/ns/net") as outer:
        if libc.unshare(new_net) != 0:
            raise OSError(ctypes.get_errno(), "a network namespace needs root")
        try:
            with socket.socket() as it:
                fcntl.ioctl(it, set_flags, struct.pack("16sH22x", b"lo", up))
            yield
        finally:
            libc.setns(outer.fileno(), new_net)


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [it.getsockname()[1] for it in held]


def wait_for(what: str, is_ready: Callable[[], object]) -> None:
    deadline = time.monotonic() + START_SECS
    while not is_ready():
        if time.monotonic() > deadline:
            raise TimeoutError(f"{what} did not start")
        time.sleep(0.1)


def start(*command: object) -> subprocess.Popen[bytes]:
    """It ends with this process, however that does."""
    words = ["setpriv", "--pdeathsig", "KILL", *map(str, command)]
    return subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


class Ensemble:
    """Debian's ZooKeeper."""

    def __init__(self, top: Path, count: int, java: list[str], more: str) -> None:
        ports = free_ports(3 * count)
        self.top, self.java, self.ports = top, java, ports[:count]
        self.running: dict[int, subprocess.Popen[bytes]] = {}
        peers = [
            f"server.{n}={LOOPBACK}:{ports[count + n]}:{ports[2 * count + n]}"
            for n in range(count if count > 1 else 0)
        ]
        for number, port in enumerate(self.ports):
            (data := top / str(number)).mkdir(parents=True)
            (data / "myid").write_text(str(number))
            settings = (
                f"dataDir={data} clientPort={port} clientPortAddress={LOOPBACK} tickTime=250 "
                "initLimit=80 syncLimit=80 maxSessionTimeout=60000 maxClientCnxns=0 "
                "admin.enableServer=false 4lw.commands.whitelist=srvr,dump preAllocSize=4096"
            )
            (data / "zoo.cfg").write_text("\n".join([*settings.split(), *more.split(), *peers, ""]))

    @property
    def hosts(self) -> str:
        return ",".join(f"{LOOPBACK}:{port}" for port in self.ports)

    def start(self, number: int) -> None:
        main = "org.apache.zookeeper.server.quorum.QuorumPeerMain"
        # It keeps its last 500 writes several times over, and a test makes those large.
        java = ["java", "-Xmx1g", "-XX:+UseSerialGC", "-XX:-UsePerfData", *self.java]
        config = self.top / f"{number}/zoo.cfg"
        self.running[number] = start(*java, "-cp", CLASS_PATH, main, config)

    def kill(self, number: int) -> None:
        server = self.running.pop(number)
        server.kill()
        server.wait()

    def report(self, number: int) -> dict[str, str]:
        """What a server says of itself. It is empty while that does not serve."""
        with suppress(OSError), socket.create_connection((LOOPBACK, self.ports[number]), 2) as it:
            it.sendall(b"srvr")
            lines = it.makefile().read().splitlines()
            return dict(line.split(": ", 1) for line in lines if ": " in line)
        return {}

    def leader(self) -> int:
        """Waits until all that run serve."""
        wait_for("ZooKeeper", lambda: all("Mode" in self.report(n) for n in self.running))
        return next((n for n in self.running if self.report(n).get("Mode") == "leader"), 0)


@contextmanager
def zookeeper(top: Path, count: int = 1, tuned: bool = False, more: str = "") -> Iterator[Ensemble]:
    """Unless it is `tuned`, Java spends no time on making it fast. `more` are settings."""
    ensemble = Ensemble(top, count, [] if tuned else ["-XX:TieredStopAtLevel=1"], more)
    try:
        for number in range(count):
            ensemble.start(number)
        ensemble.leader()
        yield ensemble
    finally:
        for number in list(ensemble.running):
            ensemble.kill(number)


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


@contextmanager
def s3() -> Iterator[int]:
    """moto's S3, by its port."""
    [port] = free_ports(1)
    with start(sys.executable, "-m", "moto.server", "-H", LOOPBACK, "-p", port) as server:
        try:
            wait_for("moto", lambda: is_listening(port))
            yield port
        finally:
            server.kill()


@contextmanager
def seaweedfs(top: Path, buckets: list[str]) -> Iterator[int]:
    """Its S3, by its port. It takes the default ports, so it must run under `only_loopback`."""
    top.mkdir(parents=True)
    keys = [{"accessKey": KEY_ID, "secretKey": SECRET}]
    user = {"name": "test", "credentials": keys, "actions": ["Admin", "Read", "Write", "List"]}
    (top / "s3.json").write_text(json.dumps({"identities": [user]}))
    flags = (
        f"-master.telemetry=false -ip={LOOPBACK} -ip.bind={LOOPBACK} -dir={top} -volume.max=2000 "
        f"-master.volumeSizeLimitMB=1024 -s3 -s3.config={top}/s3.json"
    )
    port, names = 8333, {"aws_access_key_id": KEY_ID, "aws_secret_access_key": SECRET}
    client = boto3.client("s3", "us-east-1", endpoint_url=f"http://{LOOPBACK}:{port}", **names)

    def takes_objects(bucket: str) -> bool:
        with suppress(BotoCoreError, ClientError):
            with suppress(ClientError):
                client.create_bucket(Bucket=bucket)
            client.put_object(Bucket=bucket, Key="probe", Body=b"probe")
            return bool(client.delete_object(Bucket=bucket, Key="probe"))
        return False

    with start("weed", "server", *flags.split()) as server:
        try:
            wait_for("SeaweedFS", lambda: is_listening(port) and all(map(takes_objects, buckets)))
            yield port
        finally:
            server.kill()
