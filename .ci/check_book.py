"""Use the built book in Chromium, from file:// and at a phone's width: check_book.py REPORT"""

import shutil
import sys
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
PHONE = {"width": 390, "height": 800}
MOST_BYTES = 80e6


def check_book(report: Path) -> None:
    size = sum(file.stat().st_size for file in report.rglob("*") if file.is_file())
    assert size <= MOST_BYTES, f"the book takes {size / 1e6:.0f} MB"
    with sync_playwright() as driver:
        chromium = shutil.which("chromium") or shutil.which("chromium-browser")
        page = driver.chromium.launch(executable_path=chromium, args=OFFLINE).new_page(
            viewport=PHONE
        )
        faults = []
        page.on("pageerror", lambda error: faults.append(f"{page.url}: {error}"))
        page.on("request", lambda r: r.url.startswith("http") and faults.append(r.url))
        for name in (
            "index",
            "ledger",
            "docs/methods",
            "notebooks/papers/05_wu2024_pet",
            "notebooks/04_pam_mri",
        ):
            page.goto((report / f"{name}.html").as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"], name

        slider = page.locator(".slider").first
        before = slider.locator("img").screenshot()
        slider.locator("input").press("End")
        expect(slider.locator("output")).to_have_text("30")
        page.wait_for_function("document.querySelector('.slider img').complete")
        assert slider.locator("img").evaluate("image => image.naturalWidth")
        assert slider.locator("img").screenshot() != before

        reply = page.get_by_text("All else is the priors' guess")
        expect(reply).to_have_count(0)
        page.locator(".prediction button", has_text="a").click()
        expect(page.locator(".prediction p")).to_contain_text("Not quite")
        page.locator(".prediction button", has_text="b").click()
        expect(reply).to_be_visible()

        solution = page.locator("details.hide pre", has_text="z = denoise(u, sigma)")
        expect(solution).to_be_hidden()
        page.locator("details.hide", has=page.get_by_text("plug_and_play")).locator(
            "summary"
        ).click()
        expect(solution).to_be_visible()
        assert page.locator("button.copybtn").count() and page.locator("math").count()

        page.goto((report / "search.html").as_uri() + "?q=Jensen")
        expect(page.locator("#search-results")).to_contain_text("PAM for PET", timeout=30_000)
        assert not faults, faults
    print(f"The book works from file://, and takes {size / 1e6:.0f} MB.")


if __name__ == "__main__":
    check_book(Path(sys.argv[1]).resolve())
