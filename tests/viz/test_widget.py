"""`explore`, in Python alone and in a real JupyterLab on this machine."""

import json
import os
import subprocess
import sys
import time
from urllib.parse import urlsplit

import nbformat
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import cdist

import gpumaps

CENTRES = np.array([[0.0, 0], [12, 0], [0, 12], [12, 12]])
GROUP = np.arange(203) % 4  # Not a whole number of bytes.
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(len(GROUP), 4)) + 9 * np.eye(4)[GROUP], columns=list("abcd"))
Z = CENTRES[GROUP] + RNG.uniform(-2, 2, size=(len(GROUP), 2))
CELLS = [
    """import gpumaps, ipywidgets, numpy, pandas
X, Z = pandas.read_csv("X.csv"), numpy.load("Z.npy")
view = gpumaps.explore(X, Z, numpy.arange(203) % 4, height=560, estimator=gpumaps.PCA(n_components=2))
count = ipywidgets.Label()
view.observe(lambda change: setattr(count, "value", f"Python has {len(change.new)} rows"), "selection")
view.observe(lambda change: setattr(count, "value", f"Python has the labels {list(change.new)}"), "new_labels")
view.selection, view.tags = [0, 202], {"first": [0]}
display(view, count)""",
    'print("lasso:", view.selection.tolist(), gpumaps.explain(X, Z, view.selection).groups[0].features.index[0])',
    'view.selection = X["c"] > 4.5',
    'print("tags:", {name: len(rows) for name, rows in view.tags.items()}, view.new_labels[3][:2])',
]
ALONE = [
    "--ip=127.0.0.1",
    "--port=0",
    "--no-browser",
    "--allow-root",
    "--LabApp.news_url=",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
    "--ServerApp.jpserver_extensions=jupyter_lsp=False",
    "--ServerApp.terminals_enabled=False",
]


@pytest.fixture(scope="module")
def view():
    return gpumaps.explore(X, Z, GROUP)


@pytest.mark.parametrize(
    ("given", "rows"),
    [
        ([202, 3, 3], [3, 202]),
        (torch.tensor([5]), [5]),
        (pd.Series(GROUP) == 2, range(2, 203, 4)),
        (GROUP > 9, []),
        (GROUP < 9, range(203)),
        (range(203), range(203)),
        ([], []),
        (None, []),
    ],
)
def test_a_selection_is_set_as_positions_or_a_mask(view, given, rows):
    view.selection = [7, 8]
    view.selection = given
    assert view.selection.tolist() == list(rows)
    assert view.selection.dtype.kind == "i"


@pytest.mark.parametrize(
    ("given", "message"), [([203], "0 to 202"), ([-1], "0 to 202"), ([True], "mask of 1"), ([0.5], "row numbers")]
)
def test_a_bad_selection_leaves_the_last_one(view, given, message):
    view.selection = [1, 2]
    with pytest.raises(ValueError, match=message):
        view.selection = given
    with pytest.raises(ValueError, match="read-only"):
        view.selection[0] = 5
    assert view.selection.tolist() == [1, 2]


def test_an_observer_hears_of_each_change(view):
    view.selection, heard = None, []
    view.observe(lambda change: heard.append(change.new.tolist()), "selection")
    for view.selection in [4], [4, 5], []:
        pass
    assert heard == [[4], [4, 5], []]


def test_tags_and_new_labels_are_checked(view):
    view.tags, view.new_labels = {"odd": GROUP == 1, "none": []}, {2: [0, 1]}
    assert list(view.tags) == ["odd"] and view.tags["odd"].tolist() == list(range(1, 203, 4))
    for name, given, message in [("tags", {"far": [203]}, r"tags\['far'\]"), ("new_labels", {0: [5], 1: [5]}, "two")]:
        with pytest.raises(ValueError, match=message):
            setattr(view, name, given)
    with pytest.raises(TypeError):
        view.tags["more"] = [1]  # That would not reach the page.
    assert view.new_labels[2].tolist() == [0, 1]


@pytest.mark.parametrize("metric", ["cosine", "precomputed"])
def test_a_selection_is_mapped_by_itself(metric, hurried):
    rows = np.flatnonzero(GROUP < 2)
    whole, part = (X, X.values[rows]) if metric == "cosine" else (cdist(X, X), cdist(X.values[rows], X.values[rows]))
    view = gpumaps.explore(whole, Z, metric=metric)
    view.selection = rows
    np.testing.assert_allclose(view.map_selection(), gpumaps.UMAP(metric=metric, random_state=0).fit_transform(part))
    with pytest.raises(ValueError, match="needs labels"):
        view.new_labels = {"a": [0]}


def test_without_the_extra_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "anywidget", None)
    with pytest.raises(ValueError, match=r"gpumaps\[widget\]"):
        gpumaps.explore(X, Z)


@pytest.fixture
def lab(tmp_path):
    """The address of a notebook in a JupyterLab that has settings of its own, and looks for no news or updates."""
    X.to_csv(tmp_path / "X.csv", index=False)
    np.save(tmp_path / "Z.npy", Z)
    cells, kernel = list(map(nbformat.v4.new_code_cell, CELLS)), {"name": "python3", "display_name": "Python"}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel}), tmp_path / "map.ipynb")
    homes = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    environment = os.environ | {name: str(tmp_path / name) for name in homes}
    settings = tmp_path / "JUPYTER_CONFIG_DIR/lab/user-settings/@jupyterlab/apputils-extension"
    settings.mkdir(parents=True)
    (settings / "notification.jupyterlab-settings").write_text('{"fetchNews": "false", "checkForUpdates": false}')
    server = subprocess.Popen([sys.executable, "-m", "jupyterlab", *ALONE], cwd=tmp_path, env=environment)
    try:
        deadline = time.monotonic() + 120
        # The server writes this page once its JSON file is complete.
        while not list(tmp_path.glob("JUPYTER_RUNTIME_DIR/jpserver-*-open.html")):
            assert server.poll() is None and time.monotonic() < deadline, "JupyterLab did not start."
            time.sleep(0.1)
        about = json.loads(next(tmp_path.glob("JUPYTER_RUNTIME_DIR/jpserver-*.json")).read_text())
        yield f"{about['url']}lab/tree/map.ipynb?token={about['token']}"
    finally:
        server.terminate()
        server.wait(60)


def test_selections_tags_and_maps_go_both_ways_in_jupyterlab(driver, lab):
    page = driver.browser.new_page(viewport={"width": 1500, "height": 1200}, color_scheme="null")
    page.set_default_timeout(120_000)
    hosts = set()
    page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))

    def run(cell):
        page.locator(".jp-CodeCell .cm-content").nth(cell).click()
        page.keyboard.press("Control+Enter")
        return page.locator(".jp-CodeCell").nth(cell).locator(".jp-OutputArea-output")

    def wait_until_shown(rows):
        frame.wait_for_function("rows => String([...gpumaps.selection]) === String(rows)", arg=rows)
        assert frame.text_content("#status").startswith(f"{len(rows)} of 203")

    page.goto(lab)
    page.get_by_text("| Idle").wait_for()
    element = run(0).locator("iframe").element_handle()
    frame = element.content_frame()
    frame.wait_for_selector("body[data-ready]")
    wait_until_shown([0, 202])

    box = element.bounding_box()
    corners = CENTRES[1] + 2.3 * np.array([[-1, 1], [-1, -1], [1, -1], [1, 1]])
    in_frame = frame.evaluate("spots => spots.map(spot => gpumaps.toScreen(spot))", corners.tolist())
    first, *others = np.add(in_frame, [box["x"], box["y"]])
    page.mouse.move(*first)
    page.mouse.down()
    for corner in others:
        page.mouse.move(*corner, steps=3)
    page.mouse.up()
    wait_until_shown(lassoed := np.flatnonzero(GROUP == 1).tolist())
    page.get_by_text("Python has 51 rows").wait_for()
    assert run(1).filter(has_text="lasso").text_content().strip() == f"lasso: {lassoed} b"

    run(2)
    wait_until_shown(np.flatnonzero(GROUP == 2).tolist())
    for name, button in ("odd", "#add-tag"), ("slip", "#add-tag"), ("", "#undo"), ("3", "#relabel"):
        frame.fill("#tag", name)
        frame.click(button)
    page.get_by_text("Python has the labels [3]").wait_for()
    assert run(3).filter(has_text="tags").text_content().strip() == "tags: {'first': 1, 'odd': 51} [2 6]"
    frame.click("#remap")
    frame.wait_for_selector("#drawn:text('51 of 203')")
    assert frame.input_value("#map-name") == "Selection 1 (51 rows)" and frame.is_visible("#undo")
    frame.evaluate("gpumaps.selection = [2, 6]")
    frame.click("#remap:enabled")
    frame.wait_for_selector("#remap-failed:text('at least 10 rows')")
    page.evaluate("document.body.dataset.jpThemeLight = 'false'")
    frame.wait_for_function("() => matchMedia('(prefers-color-scheme: dark)').matches")
    frame.click("#clear")
    page.get_by_text("Python has 0 rows").wait_for()
    page.close()
    assert hosts - {None} == {"127.0.0.1"}
