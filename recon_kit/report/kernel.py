"""A Jupyter kernel that runs this Python, and does not outlive this process."""

import subprocess
import sys
import tempfile
import uuid
from pathlib import Path
from typing import Any

import zmq
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager


class Kernel(AsyncKernelManager):
    _watchdog: subprocess.Popen[bytes] | None = None

    def __init__(self, **options: Any) -> None:
        # An installed kernel named "python3" may belong to another environment.
        super().__init__(**options, kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
        # A free TCP port can be taken by another kernel before this one has started to use it.
        sockets = Path(tempfile.gettempdir(), f"recon-kit-{uuid.uuid4().hex[:12]}")
        if sys.platform != "win32" and len(bytes(sockets)) + len("-5") < zmq.IPC_PATH_MAX_LEN:
            self.transport, self.ip = "ipc", str(sockets)

    async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
        await super().start_kernel(**options)
        script, pid = Path(__file__).with_name("watchdog.py"), self.provisioner.pid  # type: ignore[union-attr]
        # In a session of its own, it survives Ctrl-C and the closing of the terminal.
        self._watchdog = subprocess.Popen(
            [sys.executable, "-P", script, str(pid)], stdin=subprocess.PIPE, start_new_session=True
        )

    async def cleanup_resources(self, restart: bool = False) -> None:  # type: ignore[override]
        if self._watchdog and self._watchdog.returncode is None:
            self._watchdog.communicate()
        await super().cleanup_resources(restart)
