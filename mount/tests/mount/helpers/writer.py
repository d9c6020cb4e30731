"""Writes to a file, says `ready`, and exits without closing it when standard input ends.

Usage: writer.py PATH MODE TEXT [fsync] [threads] [more=TEXT]
"""

import os
import sys
import threading

path, mode, text, *options = sys.argv[1:]
flags = {"w": os.O_TRUNC, "a": os.O_APPEND, "sync": os.O_TRUNC | os.O_DSYNC}[mode]
descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | flags, 0o644)
os.write(descriptor, text.encode())
if "fsync" in options:
    os.fsync(descriptor)
    os.write(descriptor, b" and more")
if "threads" in options:
    for _ in range(8):
        threading.Thread(target=threading.Event().wait, daemon=True).start()
print("ready", flush=True)
sys.stdin.read()
for option in options:
    if option.startswith("more="):
        try:
            os.pwrite(descriptor, option.removeprefix("more=").encode(), 0)
        except OSError as error:
            print(error.strerror, flush=True)
os._exit(0)
