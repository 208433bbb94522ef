"""Use the built book in Chromium, from file:// and at a phone's width: check_book.py REPORT"""

import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Locator, Page, expect, sync_playwright

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
PHONE = {"width": 390, "height": 800}
MAX_BYTES = 90e6


@contextmanager
def phone() -> Iterator[Page]:
    """A page that must have no error in a script, and must ask nothing of the network."""
    with sync_playwright() as driver:
        chromium = shutil.which("chromium") or shutil.which("chromium-browser")
        browser = driver.chromium.launch(executable_path=chromium, args=OFFLINE)
        page = browser.new_page(viewport=PHONE, reduced_motion="reduce")
        page.set_default_timeout(120_000)
        expect.set_options(timeout=60_000)
        faults = []
        page.on("pageerror", lambda error: faults.append(f"{page.url}: {error}"))
        page.on("request", lambda r: r.url.startswith("http") and faults.append(r.url))
        yield page
        assert not faults, faults


def check_slider(slider: Locator) -> None:
    """It changes the picture, and the part that changes is on the screen."""
    picture, control = slider.locator("img"), slider.locator("input").first
    before = picture.get_attribute("src")
    control.press("Home" if control.input_value() != "0" else "End")
    expect(picture).not_to_have_attribute("src", before)
    assert slider.locator("a").get_attribute("href") == picture.get_attribute("src")
    slider.scroll_into_view_if_needed()
    picture.evaluate("image => image.decode()")
    middle = float(slider.get_attribute("data-middle"))
    half = float(slider.evaluate("slider => slider.style.getPropertyValue('--changing')")) / 2
    box = picture.bounding_box()
    left, right = (box["x"] + box["width"] * edge for edge in (middle - half, middle + half))
    assert 0 <= left < right <= PHONE["width"], slider.page.url


def check_verdicts(page: Page) -> None:
    cells = page.locator("td[data-label=verdict]:visible")
    edges = cells.evaluate_all("cells => cells.map((cell) => cell.getBoundingClientRect().right)")
    assert edges and max(edges) <= PHONE["width"], page.url


def check_lab(page: Page) -> None:
    """A prediction covers its experiment until the reader has chosen. Then each slider moves."""
    assert page.locator(".prediction").count() and page.locator(".slider").count(), page.url
    for prediction in page.locator(".prediction").all():
        covered = page.locator(".covered .cell_output").element_handles()
        has_experiment = prediction.locator(":scope + .cover").count() > 0
        assert not any(each.is_visible() for each in covered), page.url
        prediction.locator("[data-right='0']").first.click()
        expect(prediction).to_contain_text("Not quite")
        assert any(each.is_visible() for each in covered) == has_experiment, page.url
        prediction.locator("[data-right='1']").first.click()
        expect(prediction).to_contain_text("Correct")
    expect(page.locator(".covered")).to_have_count(0)

    for slider in page.locator(".slider:visible").all():
        check_slider(slider)

    solution = page.locator("details.hide").first
    expect(solution.locator("pre").first).to_be_hidden()
    solution.locator("summary").click()
    expect(solution.locator("pre").first).to_be_visible()
    assert page.locator("button.copybtn").count() and page.locator("svg.maths").count()


def check_search(page: Page, report: Path) -> None:
    page.goto((report / "search.html").as_uri() + "?q=Holm")
    expect(page.locator("#search-results p mark").first).to_have_text("Holm")
    page.locator("#search-results a[href^='notebooks/07_']").first.click()
    word = page.locator("article mark").first
    expect(word).to_have_text("Holm")
    expect(word).to_be_in_viewport()
    assert page.evaluate("scrollY") > PHONE["height"]


def check_book(report: Path) -> None:
    size = sum(file.stat().st_size for file in report.rglob("*") if file.is_file())
    assert size <= MAX_BYTES, f"the book takes {size / 1e6:.0f} MB"
    with phone() as page:
        verdicts = [report / "claims.html", report / "docs/results.html"]
        verdicts += report.glob("notebooks/papers/0[59]_*.html")
        others = [report / f"{name}.html" for name in ("index", "recorded", "docs/methods")]
        labs = sorted(report.glob("notebooks/*.html"))
        for path in (*others, *verdicts, *labs):
            page.goto(path.as_uri())
            if path in labs:
                check_lab(page)
            if path in verdicts:
                check_verdicts(page)
            assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"], path
        page.goto(labs[0].as_uri())
        expect(page.locator(".cover").first).to_be_visible()
        check_search(page, report)
    print(f"The book works from file://, and takes {size / 1e6:.0f} MB.")


if __name__ == "__main__":
    check_book(Path(sys.argv[1]).resolve())
