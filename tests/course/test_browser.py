"""A student's copy in real JupyterLab, in Chromium. .ci/check_book.py tries the book."""

import filecmp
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
PICTURE_DIFFERS = "old => document.querySelector('.widget-vbox img').src != old"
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
    page.locator(".widget-vbox img").first.wait_for()
    assert page.locator("[data-mime-type='application/vnd.jupyter.error']").count() == 0
    return page


def test_a_slider_moves_hints_open_and_a_saved_lab_keeps_its_picture(lab, tmp_path):
    keep = ["import recon_kit as rk\nfrom", "def remove_ring", "def coil_adjoint", "Exercise 2 ·"]
    keep += ["def inverse_fourier"]
    page = lab(tmp_path / "labs/01_forward_models.ipynb", keep)
    picture, saved = page.locator(".widget-vbox img"), page.locator("[class^=saved-] img")
    source = picture.get_attribute("src")
    page.locator(".noUi-handle").first.press("ArrowRight")
    page.wait_for_function(PICTURE_DIFFERS, arg=source)
    page.locator(".jp-OutputArea").get_by_text("Not done yet").wait_for()
    assert saved.count() == 1 and not saved.is_visible()

    first, second = page.locator(".jp-RenderedMarkdown details > p").all()[:2]
    assert not first.is_visible()
    page.locator(".jp-RenderedMarkdown summary").first.click()
    assert first.is_visible() and not second.is_visible()

    page.evaluate("jupyterapp.commands.execute('docmanager:save')")
    page.evaluate("jupyterapp.shell.currentWidget.sessionContext.shutdown()")
    page.reload()
    saved.wait_for()
    assert saved.get_attribute("src") == source
    assert page.get_by_text("This is a saved picture").is_visible()
    error = page.get_by_text("Error displaying widget")
    error.wait_for(state="attached")
    assert not error.is_visible()


@pytest.mark.parametrize("ending", ["restartKernel", "shutdown"])
def test_widgets_say_what_to_do_when_their_kernel_is_gone(lab, tmp_path, ending):
    code = """from pathlib import Path
from recon_kit import viz
viz.explore(lambda n: viz.show_images({"": [[n, 1]]}), n=([0, 0.5, 1], 0))
viz.upload(lambda path: viz.show_images({"": [[1]]}), Path("example"))"""
    path = tmp_path / "labs/widgets.ipynb"
    notebook = nbformat.read(tmp_path / "labs/00_start.ipynb", 4)
    notebook.cells = [nbformat.v4.new_code_cell(code)]
    nbformat.write(notebook, path)
    page = lab(path, ["viz"])
    picture, slider = page.locator(".widget-vbox img").first, page.locator(".noUi-handle")
    upload = page.get_by_role("button", name="Upload files", exact=True)
    advice = page.get_by_text("run the notebook again from the top")
    advice.nth(1).wait_for(state="attached")
    source = picture.get_attribute("src")
    slider.press("ArrowRight")
    page.wait_for_function(PICTURE_DIFFERS, arg=source)
    assert not advice.first.is_visible()

    page.evaluate(f"jupyterapp.shell.currentWidget.sessionContext.{ending}()")
    slider.press("ArrowRight")
    advice.first.wait_for()
    assert not advice.last.is_visible()
    with page.expect_file_chooser():
        upload.click()
    advice.last.wait_for()


def test_a_file_of_50_megabytes_is_uploaded_and_its_result_downloaded(lab, tmp_path, head):
    path = tmp_path / "labs/11_your_data.ipynb"
    options = "options = {'axes': 'coils', 'variable': 'kspace'}"
    path.write_text(path.read_text("utf-8").replace("options = {}", options), "utf-8")
    kspace = rk.simulate_mri(head, np.ones(head.shape), 0.01, coils=4).data
    notes = np.random.default_rng(0).integers(256, size=50_000_000, dtype=np.uint8)
    np.savez(tmp_path / "mine.npz", notes=notes, kspace=kspace)
    keep = ["import recon_kit as rk\nfrom", "profile = ", "scratch = ", "import savemat"]
    page = lab(path, [*keep, "def show_brightly", "viz.upload"])
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Upload files", exact=True).click()
    chooser.value.set_files(tmp_path / "mine.npz")
    with page.expect_download() as download:
        page.get_by_role("link", name="mine-result.npy").click()
    assert "coils: 4" in page.locator(".widget-html", has_text="mine.npz").last.inner_text()
    assert filecmp.cmp(tmp_path / "mine.npz", tmp_path / "labs/uploads/mine/mine.npz", False)
    assert rk.psnr(abs(np.load(download.value.path())), head) > 30

    page.locator(".widget-vbox input[type=text]").fill("missing.h5")
    page.get_by_role("button", name="Open", exact=True).click()
    page.get_by_role("alert").get_by_text("missing.h5").wait_for()
    page.locator(".widget-vbox img").wait_for(state="detached")
