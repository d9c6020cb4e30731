"""Has a tree of processes do things to files in the working directory, one step at a time.

Each line of standard input is `PROCESS ACTION [ARGUMENT...]`, where the actions are the methods of
`Puppet`. Process 0 is there from the start, and `reset` starts another. A failed step is printed
with its errno, and one that looks at something with what it has seen. `NAME` is a file, and
`NAME:2` another open of it.
"""

import ctypes
import errno
import fcntl
import json
import mmap
import os
import select
import signal
import struct
import sys
import threading
import time

PROCESSES = 8
MAPPED_BYTES = 8
PR_SET_CHILD_SUBREAPER = 36
libc = ctypes.CDLL(None, use_errno=True)
libc.mmap.restype = ctypes.c_void_p


class Puppet:
    def __init__(self, number, orders, answers, descriptors):
        self.number, self.orders, self.answers = number, orders, answers
        self.descriptors, self.mappings = descriptors, {}

    def obey(self):
        self.answer(os.getpid())
        while line := os.read(self.orders[self.number], 4096).decode():
            action, *arguments = line.split()
            try:
                self.answer(getattr(self, action)(*arguments) or "ok")
            except OSError as error:
                self.answer(errno.errorcode[error.errno])
        os._exit(1)

    def answer(self, what):
        if what != "silence":
            os.write(self.answers, str(what).encode())

    def open(self, name, *flags):
        """Only `CLOEXEC` makes it close on exec."""
        bits = sum(getattr(os, f"O_{flag}") for flag in flags)
        descriptor = os.open(name.split(":")[0], bits | os.O_CREAT, 0o666)
        os.set_inheritable(descriptor, "CLOEXEC" not in flags)
        self.descriptors[name] = [descriptor]

    def dup(self, name):
        copies = self.descriptors[name]
        copies.append(os.dup(copies[0]))
        os.set_inheritable(copies[-1], os.get_inheritable(copies[0]))

    def close(self, name):
        os.close(self.descriptors[name].pop())

    def write(self, name, text):
        os.write(self.descriptors[name][0], text.encode())

    def write_at(self, name, at, text):
        os.pwrite(self.descriptors[name][0], text.encode(), int(at))

    def read(self, name):
        descriptor = self.descriptors[name][0]
        text = os.pread(descriptor, 60, 0).decode()
        return f"{text}/{os.fstat(descriptor).st_size}"

    def cat(self, name):
        with open(name) as file:
            return f"<{file.read()}>"

    def ls(self):
        return f"<{' '.join(sorted(os.listdir()))}>"

    def reopen(self, name, new, *flags):
        bits = sum(getattr(os, f"O_{flag}") for flag in flags)
        self.descriptors[new] = [os.open(f"/proc/self/fd/{self.descriptors[name][0]}", bits)]

    def flock(self, name, how):
        fcntl.flock(self.descriptors[name][0], getattr(fcntl, f"LOCK_{how}") | fcntl.LOCK_NB)

    def fcntl(self, name, command, how, start="0", length="0"):
        """As in `fcntl f SETLK WRLCK 0 1`."""
        lock = struct.pack("hhqqi4x", getattr(fcntl, f"F_{how}"), 0, int(start), int(length), 0)
        found = fcntl.fcntl(self.descriptors[name][0], getattr(fcntl, f"F_{command}"), lock)
        is_taken = command.endswith("GETLK") and struct.unpack_from("h", found)[0] != fcntl.F_UNLCK
        return "taken" if is_taken else "ok"

    def to_end(self, name):
        os.lseek(self.descriptors[name][0], 0, os.SEEK_END)

    def write_synced(self, name, text):
        os.pwritev(self.descriptors[name][0], [text.encode()], -1, os.RWF_DSYNC)

    def fsync(self, name):
        os.fsync(self.descriptors[name][0])

    def resize(self, name, size):
        os.ftruncate(self.descriptors[name][0], int(size))

    def unlink(self, name):
        os.unlink(name)

    def map(self, name, access="write"):
        """Python's own `mmap` would keep a copy of the descriptor."""
        rights = mmap.PROT_READ | (mmap.PROT_WRITE if access == "write" else 0)
        size, descriptor = ctypes.c_size_t(MAPPED_BYTES), self.descriptors[name][0]
        address = libc.mmap(None, size, rights, mmap.MAP_SHARED, descriptor, ctypes.c_long(0))
        assert address != ctypes.c_void_p(-1).value
        self.mappings[name] = ctypes.c_void_p(address)

    def store(self, name, at, text):
        ctypes.memmove(self.mappings[name].value + int(at), text.encode(), len(text))

    def load(self, name):
        return f"<{ctypes.string_at(self.mappings[name].value, 3).decode()}>"

    def msync(self, name):
        assert libc.msync(self.mappings[name], ctypes.c_size_t(MAPPED_BYTES), 4) == 0

    def unmap(self, name):
        assert libc.munmap(self.mappings.pop(name), ctypes.c_size_t(MAPPED_BYTES)) == 0

    def at_once(self, *steps):
        """Steps such as `close,f`, with nothing in between."""
        for step in steps:
            action, *arguments = step.split(",")
            getattr(self, action)(*arguments)

    def fork(self, number):
        if os.fork() == 0:
            self.number = int(number)
            self.answer(os.getpid())
        return "silence"

    def exec(self):
        kept = {
            name: [it for it in copies if os.get_inheritable(it)]
            for name, copies in self.descriptors.items()
        }
        state = json.dumps([self.number, self.orders, self.answers, kept])
        os.execv(sys.executable, [sys.executable, "-IS", __file__, state])

    def threads(self):
        for _ in range(4):
            threading.Thread(target=threading.Event().wait, daemon=True).start()

    def become(self, uid):
        os.setresgid(*[int(uid)] * 3)
        os.setresuid(*[int(uid)] * 3)

    def idle(self, seconds):
        time.sleep(float(seconds))

    def statfs(self):
        """No cache answers this, so the daemon has then taken all earlier requests."""
        os.statvfs(".")

    def await_line(self, fifo):
        with open(fifo, "rb", buffering=0) as lines:
            lines.read(1)

    def shell(self, *words):
        assert os.system(" ".join(words)) == 0

    def exit(self, status="0"):
        os._exit(int(status))

    def exit_from_a_thread(self):
        threading.Thread(target=os._exit, args=[0]).start()
        threading.Event().wait()

    def kill(self, name="KILL"):
        os.kill(os.getpid(), getattr(signal, f"SIG{name}"))
        threading.Event().wait()


def direct():
    libc.prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    orders, (heard, answers) = [os.pipe() for _ in range(PROCESSES)], os.pipe()
    for descriptor in [answers, *(theirs for theirs, _ in orders)]:
        os.set_inheritable(descriptor, True)
    watches = {}
    for line in ["reset", *sys.stdin.read().splitlines()]:
        if line == "reset":
            number = 0
            if os.fork() == 0:
                for _, ours in orders:
                    os.close(ours)
                Puppet(0, [theirs for theirs, _ in orders], answers, {}).obey()
        else:
            who, step = line.split(maxsplit=1)
            os.write(orders[int(who)][1], step.encode())
            if heard not in select.select([heard, watches[int(who)]], [], [])[0]:
                os.close(watches.pop(int(who)))
                # Those whose parents live stay zombies.
                while any_child_has_ended():
                    pass
                continue
            number = int(step.split()[1] if step.startswith("fork") else who)
        answer = os.read(heard, 100).decode()
        if answer.isdigit():
            if number in watches:
                os.close(watches[number])
            watches[number] = os.pidfd_open(int(answer))
        elif answer != "ok":
            print(f"{line}: {answer}", flush=True)


def any_child_has_ended():
    try:
        return os.waitpid(-1, os.WNOHANG)[0] != 0
    except ChildProcessError:
        return False


if sys.argv[1:]:
    Puppet(*json.loads(sys.argv[1])).obey()
direct()
