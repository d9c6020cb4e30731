"""`python -m atomicfs` is the `atomicfs` command, for a venv that is not activated."""

import os
import signal
import sys

from . import Error, executable

if __name__ == "__main__":
    # Python ignores these, and the programs that `atomicfs run` starts would inherit that.
    for ignored in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(ignored, signal.SIG_DFL)
    try:
        os.execv(executable(), ["atomicfs", *sys.argv[1:]])
    except (Error, OSError) as error:
        sys.exit(f"atomicfs: {error}")
