"""A student's copy in real JupyterLab, in Chromium. .ci/check_book.py tries the book."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from functools import partial

import nbformat
import numpy as np
import pytest

import recon_kit as rk
from recon_kit.cli import main

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs chromium on the PATH")


@pytest.fixture
def lab(tmp_path):
    """A function that runs a student's notebook on a server of our own, and gives its page."""
    playwright = pytest.importorskip("playwright.sync_api")
    main(["labs", str(tmp_path / "labs")])
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port, token = free.getsockname()[1], secrets.token_hex()
    settings = tmp_path / "settings/@jupyterlab/notebook-extension/tracker.jupyterlab-settings"
    settings.parent.mkdir(parents=True)
    settings.write_text('{"windowingMode": "none"}')  # or cells out of view are not on the page
    folders = ("JUPYTER_CONFIG", "JUPYTER_DATA", "JUPYTER_RUNTIME", "JUPYTERLAB_WORKSPACES")
    own = {f"{name}_DIR": str(tmp_path / name) for name in folders}
    own |= {"JUPYTERLAB_SETTINGS_DIR": str(tmp_path / "settings"), "JUPYTER_TOKEN": token}
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root"]
    command += ["--ip=127.0.0.1", f"--port={port}", "--expose-app-in-browser"]
    command += ["--LabApp.news_url=None", "--LabApp.extension_manager=readonly"]
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    with subprocess.Popen(command, cwd=tmp_path / "labs", env=os.environ | own) as server:
        try:
            while server.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.2)
            with playwright.sync_playwright() as driver:
                browser = driver.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
                yield partial(
                    run_all, browser, f"http://127.0.0.1:{port}/lab/tree/{{}}?token={token}"
                )
        finally:
            server.terminate()


def run_all(browser, address, path, keep):
    """Only the code cells that hold one of the words to ``keep`` run, which saves a minute."""
    notebook = nbformat.read(path, 4)
    notebook.cells = [cell for cell in notebook.cells if any(word in cell.source for word in keep)]
    nbformat.write(notebook, path)
    page = browser.new_page()
    page.set_default_timeout(180_000)
    page.goto(address.format(path.name))
    page.wait_for_function(
        "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status === 'idle'"
    )
    page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
    page.locator(".widget-vbox img").wait_for()
    assert page.locator("[data-mime-type='application/vnd.jupyter.error']").count() == 0
    return page


def test_a_slider_changes_the_picture_and_hints_open_one_at_a_time(lab, tmp_path):
    keep = ["import recon_kit as rk", "def remove_ring", "Exercise 2 · Write", "def coil_adjoint"]
    page = lab(tmp_path / "labs/01_forward_models.ipynb", keep)
    picture = page.locator(".widget-vbox img")
    source = picture.get_attribute("src")
    page.locator(".noUi-handle").first.press("ArrowRight")
    page.wait_for_function(
        "old => document.querySelector('.widget-vbox img').src != old", arg=source
    )
    page.locator(".jp-OutputArea").get_by_text("Not done yet").wait_for()

    first, second = page.locator(".jp-RenderedMarkdown details > p").all()
    assert not first.is_visible()
    page.locator(".jp-RenderedMarkdown summary").first.click()
    assert first.is_visible() and not second.is_visible()


def test_an_upload_takes_the_options_and_shows_what_was_understood(lab, tmp_path, head):
    path = tmp_path / "labs/11_your_data.ipynb"
    text = path.read_text("utf-8").replace("options = {}", "options = {'axes': 'coils'}")
    path.write_text(text, "utf-8")
    np.save(tmp_path / "mine.npy", rk.simulate_mri(head, np.ones(head.shape), 0.01, coils=4).data)
    keep = [
        "import recon_kit as rk\nfrom",
        "profile = ",
        "scratch = ",
        "import savemat",
        "def show_brightly",
        "viz.upload",
    ]
    page = lab(path, keep)
    with page.expect_file_chooser() as chooser:
        page.locator(".widget-upload").click()
    chooser.value.set_files(tmp_path / "mine.npy")
    understood = page.locator(".widget-html", has_text="mine.npy").last
    assert "coils: 4" in understood.inner_text()
