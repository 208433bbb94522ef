"""A script that kills a kernel, and all that the kernel started, once its own input is closed.

The system closes that input when the command ends, even if the command was killed.
"""

import os
import signal
import sys
from contextlib import suppress

import psutil

if __name__ == "__main__":
    with suppress(psutil.Error):
        kernel = psutil.Process(int(sys.argv[1]))
        sys.stdin.read()
        for process in (*kernel.children(recursive=True), kernel):
            with suppress(psutil.Error):
                process.kill()
    if sys.platform != "win32":  # the group also holds the children of a kernel that has died
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(int(sys.argv[1]), signal.SIGKILL)
