"""A link to an S3 server on loopback that is as slow as a distant one, and can fail like one."""

import socket
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from servers import LOOPBACK

METHODS = (b"GET /", b"PUT /", b"HEAD /", b"POST /", b"DELETE /")


@dataclass
class Fault:
    """What happens to one request."""

    # An error to answer with, such as (503, "SlowDown").
    refusal: tuple[int, str] | None = None
    # Its answer ends after this many bytes: in silence if it `stalls`, or else with a hang-up.
    after: int | None = None
    stalls: bool = False


@dataclass
class Connection:
    near: socket.socket
    far: socket.socket
    fault: Fault | None = None


class StoreLink:
    def __init__(self, target: int, delay_secs: float = 0, bytes_per_sec: float = 1e12) -> None:
        """The delay is for each request, and the cap for each connection."""
        self.target, self.delay_secs, self.bytes_per_sec = target, delay_secs, bytes_per_sec
        self.listener = socket.create_server((LOOPBACK, 0), backlog=512)
        self.port: int = self.listener.getsockname()[1]
        # It is given the first line of each request.
        self.fault_for: Callable[[str], Fault | None] = lambda _: None
        self.lock = threading.Lock()
        self.counts: Counter[str] = Counter()
        threading.Thread(target=self.accept, daemon=True).start()

    def take_counts(self) -> Counter[str]:
        """`requests`, each method's requests, and bytes `up` and `down`, since the last call."""
        with self.lock:
            counts, self.counts = self.counts, Counter()
        return counts

    def close(self) -> None:
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def accept(self) -> None:
        with suppress(OSError):
            while True:
                near = self.listener.accept()[0]
                it = Connection(near, socket.create_connection((LOOPBACK, self.target)))
                for end, carry in ((it.near, self.carry_up), (it.far, self.carry_down)):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self.carry, args=(it, end, carry), daemon=True).start()

    def carry(
        self, it: Connection, source: socket.socket, send: Callable[[Connection, memoryview], bool]
    ) -> None:
        buffer, due = memoryview(bytearray(512 << 10)), 0.0
        with suppress(OSError):
            while (size := source.recv_into(buffer)) and send(it, buffer[:size]):
                now = time.monotonic()
                due = max(due, now - 0.002) + size / self.bytes_per_sec
                if due > now:
                    time.sleep(due - now)
        for end in (it.near, it.far):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        source.close()

    def carry_up(self, it: Connection, data: memoryview) -> bool:
        with self.lock:
            self.counts["up"] += len(data)
        if bytes(data[:8]).startswith(METHODS):
            line = bytes(data[:2000]).split(b"\r\n")[0].decode(errors="replace")
            with self.lock:
                self.counts.update(["requests", line.split()[0]])
                it.fault = self.fault_for(line)
            time.sleep(self.delay_secs)
            if it.fault and it.fault.refusal:
                code, name = it.fault.refusal
                body = f"<Error><Code>{name}</Code></Error>"
                head = f"HTTP/1.1 {code} {name}\r\nConnection: close\r\nContent-Length: {len(body)}"
                it.near.sendall(f"{head}\r\n\r\n{body}".encode())
        if not (it.fault and it.fault.refusal):
            it.far.sendall(data)
        return True

    def carry_down(self, it: Connection, data: memoryview) -> bool:
        goes_on = True
        if it.fault and it.fault.after is not None:
            data = data[: it.fault.after]
            it.fault.after -= len(data)
            goes_on = it.fault.after > 0 or it.fault.stalls
        with self.lock:
            self.counts["down"] += len(data)
        it.near.sendall(data)
        return goes_on
