"""Starts and stops a unit of Type=notify as systemd would. Usage: service.py UNIT INSTANCE MNT"""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

unit, instance, mnt = Path(sys.argv[1]).read_text(), sys.argv[2], Path(sys.argv[3])
assert "\nType=notify\n" in unit
command = re.search("^ExecStart=(.*)", unit, re.MULTILINE)[1].replace("%i", instance).split()
manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
manager.bind("notify")
manager.settimeout(30)
daemon = subprocess.Popen(command, env={"NOTIFY_SOCKET": os.path.abspath("notify")})
assert manager.recv(100).strip() == b"READY=1"
assert (mnt / "db/t/part").read_text() == "row\nrow\n"
daemon.terminate()
assert manager.recv(100).strip() == b"STOPPING=1"
assert daemon.wait(30) == 0 and not mnt.is_mount()
