"""Holds on to a file in ways that need one inode for life, and prints what each of them sees."""

import ctypes
import os
import select
import struct
import subprocess

IN_MODIFY = 2
libc = ctypes.CDLL(None, use_errno=True)


def sh(script):
    return subprocess.check_output(["bash", "-euc", script], text=True).strip()


def handle_of(name):
    handle = ctypes.create_string_buffer(struct.pack("I", 128), 136)
    assert libc.name_to_handle_at(-100, name, handle, ctypes.byref(ctypes.c_int()), 0) == 0
    return handle


def open_handle(handle, flags):
    descriptor = libc.open_by_handle_at(-100, handle, flags)
    assert descriptor >= 0, os.strerror(ctypes.get_errno())
    return descriptor


sh("mkdir -p d; echo one > d/f; ln -s d/f f")
inode, watch = os.stat("f").st_ino, libc.inotify_init()
assert libc.inotify_add_watch(watch, b"f", IN_MODIFY) > 0
sh("echo two > f")
print("watched" if select.select([watch], [], [], 5)[0] else "unwatched")
os.close(watch)

bound = "touch bound; mount --bind d/f bound; echo six > f; echo ten >> bound; cat bound"
print(*sh(f"unshare --mount bash -euc '{bound}'").split())

file, directory = handle_of(b"d/f"), handle_of(b"d")
# This makes the kernel forget the mount's unused inodes.
sh('mount --internal-only -o remount "$MNT"')
writer = open_handle(file, os.O_WRONLY | os.O_APPEND)
os.write(writer, b"end\n")
os.close(writer)
print(*os.read(open_handle(file, os.O_RDONLY), 99).decode().split())
print(*os.listdir(open_handle(directory, os.O_RDONLY)), os.stat("f").st_ino == inode)
