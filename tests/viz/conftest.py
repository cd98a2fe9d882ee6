import os
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

# Without these, two thirds of a test go to composing frames on the emulated GPU, and to the browser's own toolbars.
# The list of features takes the place of Playwright's, so it repeats those that matter here.
SPARING = [
    "--disable-gpu-compositing",
    "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,InitialWebUI,WebUIReloadButton,PreloadTopChromeWebUI,"
    "SpareRendererForSitePerProcess,MediaRouter,DialMediaRouteProvider,OptimizationHints,Translate,PaintHolding",
]


@pytest.fixture(scope="module")
def driver():
    """The names of scripts/bench/report_check.py, and a running `browser`."""
    missing = pytest.fail if os.environ.get("CI") else pytest.skip
    try:
        import playwright  # noqa: F401
    except ImportError:
        missing("The browser tests need the playwright package.")
    driver = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "scripts/bench/report_check.py")))
    if driver.find_chromium() is None:
        missing("The browser tests need Chromium, on PATH or named in GPUMAPS_CHROMIUM.")
    with driver.chromium(*SPARING) as driver.browser:
        yield driver


@pytest.fixture(scope="module")
def _shared_pages(driver):
    return {}


@pytest.fixture
def shared_page(driver, _shared_pages):
    """As `open_page`, but a module's tests share one window for a file, which is loaded again without its tags."""

    def shared_page(path):
        if path not in _shared_pages:
            _shared_pages[path] = driver.ReportPage(driver.browser, path)
            return _shared_pages[path]
        view = _shared_pages[path]
        view.frame.evaluate("localStorage.clear()")
        view.page.mouse.move(0, 0)
        view.reload()
        return view

    yield shared_page
    for view in _shared_pages.values():
        problems, view.problems[:] = list(view.problems), []
        assert problems == []


@pytest.fixture
def open_page(driver):
    """Open a file; afterwards, require that it raised no error and made no request."""
    opened = []

    def open_page(path, **window):
        opened.append(driver.ReportPage(driver.browser, path, **window))
        return opened[-1]

    yield open_page
    for view in opened:
        view.page.close()
        assert view.problems == []
