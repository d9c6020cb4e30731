"""Debian's PostgreSQL, as an ordinary user and on a Unix socket alone. The caller must be root."""

import os
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from servers import wait_for

AS_USER = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups", "--pdeathsig=QUIT"]
TIME_LIMIT_SECS = 300


def program(name: str) -> Path:
    return max(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))


def as_user(name: str, *arguments: object) -> list[str]:
    return [*AS_USER, str(program(name)), *map(str, arguments)]


def run(command: list[str]) -> str:
    # A service or a host in the environment would lead to another server.
    environment = {"PATH": os.environ["PATH"], "LC_ALL": "C"}
    result = subprocess.run(
        command, cwd="/", env=environment, capture_output=True, text=True, timeout=TIME_LIMIT_SECS
    )
    if result.returncode != 0:
        raise RuntimeError(f"{command}: {result.stderr}")
    return result.stdout


def make_directory(data: Path) -> None:
    data.mkdir(mode=0o700)
    run(["chown", "postgres:", str(data)])


def create(data: Path) -> None:
    make_directory(data)
    run(as_user("initdb", "--auth=trust", "--no-sync", "--wal-segsize=1", data))


@dataclass
class Server:
    sockets: Path

    def command(self, name: str, *arguments: object) -> list[str]:
        return as_user(name, "--host", self.sockets, "--port", 5432, *arguments)

    def run(self, name: str, *arguments: object) -> str:
        return run(self.command(name, *arguments))

    def sql(self, text: str) -> str:
        return self.run("psql", "-XAtq", "--command", text, "postgres").strip()


@contextmanager
def serving(data: Path, stop: signal.Signals = signal.SIGINT) -> Iterator[Server]:
    """`SIGQUIT` stops it without a checkpoint."""
    with tempfile.TemporaryDirectory() as sockets, tempfile.TemporaryFile("w+") as log:
        run(["chown", "postgres:", sockets])
        server = Server(Path(sockets))
        command = as_user("postgres", "-D", data, "-k", sockets, "-h", "", "-p", 5432)
        with subprocess.Popen(command, cwd="/", stdout=log, stderr=log) as process:

            def is_ready() -> bool:
                if process.poll() is not None:
                    log.seek(0)
                    raise RuntimeError(f"PostgreSQL did not start: {log.read()}")
                return subprocess.run(server.command("pg_isready", "-q"), cwd="/").returncode == 0

            try:
                wait_for("PostgreSQL", is_ready)
                yield server
            finally:
                process.send_signal(stop)
