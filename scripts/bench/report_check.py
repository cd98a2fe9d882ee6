"""Drive a report in real Chromium, and measure its size and how fast it answers a lasso."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from playwright.sync_api import Browser, Page, sync_playwright

_FLAGS = [
    "--use-angle=swiftshader",  # WebGL without a GPU
    "--enable-unsafe-swiftshader",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_NEXT_FRAME = "new Promise(done => requestAnimationFrame(() => setTimeout(done)))"


def find_chromium() -> str | None:
    """The browser that GPUMAPS_CHROMIUM names, or else one on PATH."""
    setting = os.environ.get("GPUMAPS_CHROMIUM")
    names = [setting] if setting else ["chromium", "chromium-browser", "google-chrome"]
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def chromium(*flags: str) -> Iterator[Browser]:
    """A headless browser."""
    if (executable := find_chromium()) is None:
        raise FileNotFoundError("Chromium was not found. Put it on PATH, or name it in GPUMAPS_CHROMIUM.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=[*_FLAGS, *flags])
        try:
            yield browser
        finally:
            browser.close()


class ReportPage:
    """A report opened from disk. `problems` collects its errors, dialogues and requests."""

    def __init__(
        self,
        browser: Browser,
        path: os.PathLike,
        in_frame: bool = False,
        viewport: tuple[int, int] = (1360, 860),
        dark: bool = False,
        first_script: str = "",
        **options: Any,
    ) -> None:
        size = {"width": viewport[0], "height": viewport[1]}
        self.page: Page = browser.new_page(
            viewport=size, offline=True, color_scheme="dark" if dark else "light", **options
        )
        self.page.add_init_script(first_script)
        self.page.set_default_timeout(60_000)
        self.problems: list[str] = []
        address = Path(path).as_uri()

        def note_request(request: Any) -> None:
            if request.url != address and not request.url.startswith(("blob:", "data:")):
                self.problems.append(f"request for {request.url}")

        self.page.on("request", note_request)
        self.page.on("console", lambda line: self.problems.append(line.text) if line.type == "error" else None)
        self.page.on("pageerror", lambda error: self.problems.append(str(error)))
        self.page.on("dialog", lambda dialog: (self.problems.append(dialog.message), dialog.dismiss()))
        self.page.goto(address)
        self._in_frame = in_frame
        self._wait_until_ready()

    def _wait_until_ready(self) -> None:
        self.frame = self.page.frames[-1] if self._in_frame else self.page.main_frame
        self.frame.wait_for_selector("body[data-ready]")
        self.settle()

    def reload(self) -> None:
        """Load the page again, which costs less than a new one."""
        self.page.reload()
        self._wait_until_ready()

    def tab(self, name: str) -> None:
        """Go to one of the panel's tabs, closing any row that lies over them."""
        if self.frame.is_visible("#unpick"):
            self.frame.click("#unpick")
        if not self.frame.is_visible(f"#{name}"):
            self.frame.click(f"#tab-{name}")

    def search(self, query: str) -> list[int]:
        """The rows that a search selects, once Enter is pressed."""
        self.frame.fill("#search", query)
        self.frame.press("#search", "Enter")
        return self.selection()

    def settle(self) -> None:
        """Wait until every point and name has been painted."""
        self.frame.evaluate(_NEXT_FRAME)
        self.frame.wait_for_function("() => !document.body.hasAttribute('data-drawing')")

    def pixels(self, spots: np.ndarray) -> np.ndarray:
        """Where points of the map are on the screen."""
        area = self.frame.locator("body").bounding_box()
        found = self.frame.evaluate("spots => spots.map(gpumaps.toScreen)", np.atleast_2d(spots).tolist())
        return np.reshape(found, (*np.shape(spots)[:-1], 2)) + np.array([area["x"], area["y"]])

    def hover(self, spot: np.ndarray) -> str:
        """The tooltip's text, with the mouse at a point of the map."""
        self.page.mouse.move(*self.pixels(spot))
        return self.frame.wait_for_selector("#tooltip").inner_text()

    def lasso(self, centre: np.ndarray, radius: float, plane: tuple[int, int] = (0, 1)) -> float:
        """Draw a circle with the mouse; return the seconds from letting go to the painted answer."""
        angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
        circle = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.eye(len(centre))[list(plane)]
        outline = self.pixels(centre + radius * circle)
        # A drag must start on the map, and clear of its buttons.
        area = self.frame.locator("#map").bounding_box()
        middle = np.array([area["x"] + area["width"] / 2, area["y"] + area["height"] / 2])
        outline = np.roll(outline, -np.linalg.norm(outline - middle, axis=1).argmin(), axis=0)
        self.frame.evaluate("document.getElementById('status').textContent = ''")
        self.page.mouse.move(*outline[0])
        self.page.mouse.down()
        for corner in outline[1:]:
            self.page.mouse.move(*corner)
        start = time.perf_counter()
        self.page.mouse.up()
        self.frame.wait_for_selector("#status:not(:empty)")
        self.settle()
        return time.perf_counter() - start

    def selection(self) -> list[int]:
        """The selected rows, in rising order."""
        return self.frame.evaluate("gpumaps.selection")

    def listed(self, where: str = "#rows") -> list[int]:
        """The rows that the panel lists, the most typical first; or with "#neighbors" those of the clicked row."""
        return self.frame.locator(f"{where} [data-row]").evaluate_all("rows => rows.map(row => +row.dataset.row)")

    def features(self) -> list[str]:
        """The features listed for the selection, strongest first."""
        return self.frame.locator("#features td:first-child").all_text_contents()

    def download(self, tab: str = "selection") -> pd.DataFrame:
        """The CSV file of the selection, or with "review" of the tagged rows."""
        self.tab(tab)
        with self.page.expect_download() as download:
            self.frame.click(f"#{tab} button:text('Download')")
        return pd.read_csv(download.value.path(), keep_default_na=False)


def measure(Z: Any, path: Path) -> dict[str, float]:
    """Open the report of a 2-D map, and lasso about 1%, 3% and 10% of its rows, at three places each.

    Opening lasts until every point is drawn. The lasso's time is the worst of the nine.
    """
    centres = Z[np.random.default_rng(0).choice(len(Z), 9)]
    radii = map(np.quantile, (np.linalg.norm(Z - centre, axis=1) for centre in centres), [0.01, 0.03, 0.1] * 3)
    with chromium() as browser:
        start = time.perf_counter()
        page = ReportPage(browser, path)
        opening = time.perf_counter() - start
        lasso = max(map(page.lasso, centres, radii))
    if page.problems:
        raise RuntimeError(f"The report failed: {page.problems}")
    return {"megabytes": path.stat().st_size / 1e6, "opening_seconds": opening, "lasso_seconds": lasso}
