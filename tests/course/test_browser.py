"""A student's copy in real JupyterLab, in Chromium."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import time

import pytest

from recon_kit.cli import main

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs chromium on the PATH")


@pytest.fixture
def lab(tmp_path):
    """The address of lab 01, on a server of our own."""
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
            yield f"http://127.0.0.1:{port}/lab/tree/01_forward_models.ipynb?token={token}"
        finally:
            server.terminate()


def test_moving_a_slider_changes_the_picture(lab):
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=CHROMIUM, args=OFFLINE).new_page()
        page.set_default_timeout(180_000)
        page.goto(lab)
        page.wait_for_function(
            "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status"
            " === 'idle'"
        )
        page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
        page.get_by_text("Linear inversion of PET data gives", exact=False).last.wait_for()

        assert page.locator("[data-mime-type='application/vnd.jupyter.error']").count() == 0
        assert page.locator(".jp-OutputArea").get_by_text("Not done yet").count() == 3
        widget = page.locator(".widget-vbox").first
        picture = widget.locator("img")
        assert "k-space" in picture.get_attribute("alt")
        picture.scroll_into_view_if_needed()
        source, before = picture.get_attribute("src"), picture.screenshot()
        widget.locator(".noUi-handle").first.press("ArrowRight")
        playwright.expect(picture).not_to_have_attribute("src", source, timeout=60_000)
        assert picture.screenshot() != before
