"""A pseudo-terminal for a command to draw on."""

import os
import pty
import subprocess
from contextlib import suppress


def on_a_terminal(mount, command, seen=lambda _: None, **environment):
    ours, theirs = pty.openpty()
    settings = {"PATH": os.environ["PATH"], "TERM": "xterm"} | environment
    with subprocess.Popen(
        command.split(), cwd=mount.top, stdout=theirs, stderr=theirs, env=settings
    ):
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while more := os.read(ours, 4096):
                shown += more
                seen(shown)
    os.close(ours)
    return shown.decode()
