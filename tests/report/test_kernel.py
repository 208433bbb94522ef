"""Nothing that a notebook starts outlives the command that runs it."""

import signal
import subprocess
import sys
import time
from functools import partial

import nbformat
import psutil
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from recon_kit.report.kernel import Kernel

# The sum never releases the interpreter's lock, so the kernel cannot notice anything by itself.
ENDLESS = """
import itertools, pathlib, subprocess, sys
subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"], start_new_session=True)
pathlib.Path({started!r}).touch()
sum(itertools.repeat(0))
"""
REPRODUCE = """
import pathlib, sys
from recon_kit.cli import main
from recon_kit.report import reproduce
reproduce.notebook_folder, reproduce.local_workers = lambda: pathlib.Path("a"), lambda: 2
sys.exit(main(["reproduce"]))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="has no Unix sockets")
def test_kernels_that_start_together_do_not_compete_for_ports(monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", "/tmp")
    first, second = Kernel(), Kernel()
    assert first.transport == "ipc" and not first.cache_ports and first.ip != second.ip
    monkeypatch.setattr("tempfile.tempdir", "/tmp/" + "too long for a socket" * 6)
    assert Kernel().transport == "tcp"


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize(
    ("arguments", "ending"),
    [
        (["-m", "recon_kit.cli", "mark", "."], "SIGKILL"),
        (["-c", REPRODUCE], "SIGKILL"),
        (["-c", REPRODUCE], "SIGINT"),
    ],
    ids=["mark killed", "reproduce killed", "reproduce interrupted"],
)
def test_no_process_outlives_the_command(tmp_path, arguments, ending):
    (tmp_path / "a").mkdir()
    for name in ("00_start", "01_next"):
        cell = new_code_cell(ENDLESS.format(started=str(tmp_path / f"{name}.started")))
        notebook = new_notebook(cells=[cell], metadata={"language_info": {"name": "python"}})
        nbformat.write(notebook, tmp_path / f"a/{name}.ipynb")
    at_once, family = 1 if "mark" in arguments else 2, []
    # A background job inherits an ignored SIGINT, and would pass that on to the command.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen([sys.executable, *arguments], cwd=tmp_path, preexec_fn=listen) as command:
        try:
            wait_until(lambda: len(list(tmp_path.glob("*.started"))) == at_once)
            family = psutil.Process(command.pid).children(recursive=True)
            assert len(family) >= 3 * at_once  # a kernel, its child and its watchdog
            command.send_signal(getattr(signal, ending))
            wait_until(lambda: command.poll() is not None and not any(map(is_alive, family)))
        finally:
            command.kill()
            for process in filter(is_alive, family):
                process.kill()
