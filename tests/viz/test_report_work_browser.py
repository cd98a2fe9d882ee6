"""Working with a report in real Chromium: searching, stepping back, clusters, several maps, and reviewing rows."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from PIL import Image
from scipy.spatial.distance import cdist

import gpumaps
from gpumaps.viz.colors import PALETTE
from gpumaps.viz.html_report import neighborhoods

N_ROWS = 600
_rng = np.random.default_rng(0)
KIND = np.arange(N_ROWS) % 6  # Three topics, each in two parts.
TOPIC = KIND // 2
CENTRES = np.array([[0.0, 0], [4, 0], [16, 0], [20, 0], [8, 14], [12, 14]])
Z = CENTRES[KIND] + _rng.uniform(-1.5, 1.5, size=(N_ROWS, 2))
X = _rng.normal(size=(N_ROWS, 9)) + np.hstack([20 * np.eye(3)[TOPIC], 3.4 * np.eye(6)[KIND]])
FLIPPED, COPY, ORIGINAL, OUTLIER, STRAYS = [12, 14, 16], 590, 2, 21, [30, 36, 42, 48]
X[COPY], X[OUTLIER, 3:] = X[ORIGINAL], 9
Z[STRAYS] = [[13.9, 14 + shift] for shift in (0, 0.1, 0.2, 0.3)]
TRUTH = np.array(["games", "fonts", "science"])[TOPIC]
LABELS = pd.Series(TRUTH, name="section").mask(np.isin(np.arange(N_ROWS), FLIPPED), pd.Series(np.roll(TRUTH, 2)))
_WORDS = ["board game chess", "board game puzzle", "font serif", "font script", "physics laser", "physics plasma"]
TEXTS = [_WORDS[kind] for kind in KIND]
TEXTS[0], TEXTS[1], TEXTS[7] = "chess game on a board", "board game like 2048", "board game with 20480 tiles"
IDS = [f"package-{row}x" for row in range(N_ROWS)]
IDS[13], IDS[19] = "gnome-2048", "2048"
TABLE = pd.DataFrame({"installed_size_in_kilobytes": 5000 + np.arange(N_ROWS) // 2, "depth": X[:, 0]})
TABLE["licence"] = np.array(["free", "nonfree", "other"])[np.arange(N_ROWS) // 200]
# The second map swaps the places of two parts, and takes five rows far from their own.
LATER = Z + (CENTRES[[0, 1, 2, 5, 4, 3]] - CENTRES)[KIND]
MOVED = [60, 66, 72, 78, 84]
LATER[MOVED] = CENTRES[1:] + 0.01
STORED_TAGS = '{"version":1,"tags":[["kept","3,1,6"]],"labels":[["fonts","0"]]}'
INK = "c => c.hidden ? 0 : c.getContext('2d').getImageData(0, 0, c.width, c.height).data.filter(Boolean).length"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    texts = gpumaps.report(X, Z, folder / "texts.html", LABELS, ids=IDS, texts=TEXTS, features=TABLE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(neighborhoods, "_MOST_POINTS_SCORED", 150)
        images = np.full((N_ROWS, 5, 5), 128, np.uint8)
        maps = {"epoch 1": Z, "<b>epoch</b> 5": LATER, "solid": np.column_stack([LATER, X[:, 8]])}
        return {"texts": texts, "images": gpumaps.report(X, maps, folder / "images.html", LABELS, images=images)}


@pytest.fixture
def texts(shared_page, files):
    return shared_page(files["texts"])


@pytest.fixture
def images(shared_page, files):
    return shared_page(files["images"])


def rows_where(mask):
    return np.flatnonzero(mask).tolist()


def open_row(view):
    return view.frame.text_content("#card .heading") if view.frame.is_visible("#card") else None


def focused(view):
    return view.frame.evaluate("document.activeElement.closest('[data-row]')?.dataset.row ?? document.activeElement.id")


def names(view, selector="span"):
    view.settle()
    return [name.replace("\n", " ") for name in view.frame.locator(f"#names {selector}").all_text_contents()]


def zoom(view, spot, n_steps):
    view.page.mouse.move(*view.pixels(spot))
    for _ in range(n_steps):
        view.page.mouse.wheel(0, -400)
    view.settle()


def overlap(view, one, other):
    a, b = (view.frame.locator(selector).first.bounding_box() for selector in (one, other))
    return all(a[at] < b[at] + b[size] and b[at] < a[at] + a[size] for at, size in [("x", "width"), ("y", "height")])


def test_a_search_finds_every_word_in_any_order_and_any_column(texts):
    assert texts.search("2048") == [1, 13, 19] and texts.listed() == [19, 13, 1]
    assert texts.search("chess game") == rows_where(KIND == 0) and texts.listed()[0] == 0
    assert texts.search("game chess") == rows_where(KIND == 0)
    assert texts.search("5100") == [200, 201] and texts.search("serif 5100") == [200]
    assert texts.search("free") == list(range(200)) and texts.search("nonfree") == list(range(200, 400))


def test_back_and_forward_lead_through_rows_to_the_list_as_it_was(texts):
    frame, found = texts.frame, texts.search("font")
    frame.click("#rows >> text=Show more")
    listed, entry = texts.listed(), frame.locator("#rows [data-row]").nth(30)
    entry.scroll_into_view_if_needed()
    where = entry.bounding_box()
    entry.click()
    path = [open_row(texts)]
    assert frame.text_content("#place") == f"31 of {len(found)}"
    for _ in range(2):
        frame.locator("#neighbors [data-row]").nth(3).click()
        path.append(open_row(texts))
    for button, row in ("#back", path[1]), ("#back", path[0]), ("#forward", path[1]), ("#forward", path[2]):
        frame.click(button)
        assert open_row(texts) == row
    frame.click("#unpick")
    assert texts.listed() == listed and entry.bounding_box() == where

    for spot in Z[0], np.array([10, 7]), np.array([10, 7]):
        texts.page.mouse.click(*texts.pixels(spot))
    assert texts.selection() == found and frame.input_value("#search") == "font" and open_row(texts) is None
    texts.lasso(CENTRES[0], 2)
    assert frame.input_value("#search") == ""
    frame.click("#back")
    assert frame.input_value("#search") == "font" and texts.listed() == listed and entry.bounding_box() == where
    entry.click()
    frame.click("#next")
    assert open_row(texts).endswith(f"Row {listed[31]}")


def test_the_keyboard_goes_from_the_search_to_a_result_and_keeps_its_place(texts):
    press = texts.page.keyboard.press
    press("/")
    texts.page.keyboard.type("laser\n")
    texts.frame.wait_for_selector("#rows :focus")
    assert focused(texts) == str(texts.listed()[0]) and open_row(texts) is None
    for key in ["ArrowDown"] * 5 + ["Tab", "Enter"]:
        press(key)
    assert len(texts.listed()) == 56 and focused(texts) == str(seventh := texts.listed()[6])
    press("Enter")
    assert focused(texts) == "picked" and open_row(texts).endswith(f"Row {seventh}")
    press("Escape")
    assert focused(texts) == str(seventh)
    press("Escape")
    assert focused(texts) == "search" and texts.selection() == []


def test_the_tooltip_hides_neither_a_list_nor_thumbnails(images):
    images.search("fonts")
    for place in 0, 8:
        images.frame.locator("#rows [data-row]").nth(place).hover()
        assert images.frame.is_visible("#tooltip") and not overlap(images, "#tooltip", "#panel")
    zoom(images, CENTRES[2], 2)
    picture = images.frame.locator("#names canvas").first.bounding_box()
    middle = np.array([picture["x"], picture["y"]]) + 24
    images.page.mouse.move(*middle)
    tooltip = images.frame.wait_for_selector("#tooltip").bounding_box()
    assert abs(middle - [tooltip["x"] + tooltip["width"] / 2, tooltip["y"] + tooltip["height"] / 2]).min() > 200


def test_thumbnails_show_their_class_in_lists_and_in_the_saved_picture(images):
    frame, colors = images.frame, dict(zip(sorted(set(TRUTH)), 255 * np.array([*map(to_rgb, PALETTE)]), strict=False))
    images.lasso(np.array([10, 0]), 6.5)
    assert frame.locator("#rows .name").all_text_contents() == LABELS[images.listed()].tolist()
    bar = frame.locator("#rows canvas").first.evaluate("c => getComputedStyle(c).borderBottomColor")
    assert bar == "rgb({:.0f}, {:.0f}, {:.0f})".format(*colors[LABELS[images.listed()[0]]])
    frame.click("#clear")
    zoom(images, CENTRES[2], 1)
    with images.page.expect_download() as download:
        frame.click("#picture")
    saved, area = Image.open(download.value.path()).convert("RGB"), frame.locator("#map").bounding_box()
    saved = np.asarray(saved.resize((round(area["width"]), saved.height // 3), Image.Resampling.BOX)).astype(int)
    screen = np.asarray(Image.open(io.BytesIO(images.page.screenshot(clip=area))).convert("RGB"))

    def count(pixels, color):
        return (np.linalg.norm(pixels - color, axis=-1) < 70).sum()

    for selector in "canvas", ".class":
        box = frame.locator(f"#names {selector}").first.bounding_box()
        left, top = round(box["x"] - area["x"]), round(box["y"] - area["y"])
        # All along the upper edge runs a frame in the blue of the first class.
        edge = np.s_[top - 1 : top + 3, left + 12 : left + round(box["width"]) - 12]
        for pixels in screen.astype(int), saved:
            assert (pixels[edge][..., 2] - pixels[edge][..., 0]).sum(axis=0).min() > 100
    assert all(count(saved[len(screen) :], color) > 30 for color in colors.values())


def test_colouring_by_quality(images):
    frame = images.frame
    frame.select_option("#color", "torn")
    assert "(better)" in frame.inner_text("#legend").split("(worse)")[0]
    frame.select_option("#color", "recall")
    assert "(worse)" in frame.inner_text("#legend").split("(better)")[0]
    recall = gpumaps.analysis.evaluate_points(X, Z, sample_size=150)["recall"]
    is_scored, pixels = ~np.isnan(recall), images.pixels(Z)
    gaps = cdist(pixels[~is_scored], pixels[is_scored])
    unscored = np.flatnonzero((gaps.min(axis=1) > 3) & (gaps.min(axis=1) < 6) & (np.sort(gaps)[:, 1] > 9))[0]
    images.page.mouse.click(*pixels[~is_scored][unscored])
    assert open_row(images).strip() == f"Row {np.flatnonzero(is_scored)[gaps[unscored].argmin()]}"

    zoom(images, CENTRES[2], 2)
    picture = frame.locator("#names canvas").first
    box = picture.bounding_box()
    row = cdist([[box["x"] + 24, box["y"] + 24]], images.pixels(Z)).argmin()
    shown = picture.evaluate("c => getComputedStyle(c).borderTopColor.match(/\\d+/g).map(Number)")
    level = (recall[row] - np.nanmin(recall)) / (np.nanmax(recall) - np.nanmin(recall))
    np.testing.assert_allclose(shown, 255 * np.array(colormaps["viridis"](level)[:3]), atol=16)


def test_names_follow_the_colours_and_leave_strays_alone(texts):
    assert sorted(names(texts, ".class")) == sorted(set(TRUTH))
    texts.frame.select_option("#color", "none")
    assert names(texts) and not set(names(texts)) & set(TRUTH)
    texts.frame.select_option("#color", "label")
    zoom(texts, Z[STRAYS[0]], 2)
    assert names(texts, ".class") == ["science"]


def test_the_clusters_are_a_tree_with_verdicts_and_finer_names_on_zoom(texts):
    frame, found = texts.frame, gpumaps.cluster(X, texts=TEXTS)
    coarse = frame.locator("#tree > li > .group")
    assert coarse.locator("b").all_text_contents() == found.table.query("level == 0")["name"].tolist()
    assert coarse.locator(".badge").all_text_contents() == ["supported"] * 3
    coarse.filter(has_text="physics").click()
    assert texts.selection() == rows_where(TOPIC == 2) and "set it apart" in frame.inner_text("#clusters")
    frame.locator("#tree ul .group", has_text="laser").first.click()
    assert (KIND[texts.selection()] == 4).mean() > 0.9 and len(texts.selection()) > 90
    frame.press("#map", "Escape")
    frame.select_option("#color", label="3 clusters")
    assert sorted(names(texts)) == sorted(set(found.names(0)))
    zoom(texts, np.array([10, 14]), 1)
    levels = (set(found.names(level)[TOPIC == 2]) for level in range(found.labels.shape[1]))
    assert next(parts for parts in levels if len(parts) > 1) <= set(names(texts, ".region"))


def test_a_lasso_gets_the_verdict_of_the_cluster_that_it_matches(texts):
    texts.lasso(np.array([18, 0]), 3.9)
    assert texts.frame.text_content("#verdict .badge") == "supported"
    texts.frame.click("#verdict .link:text('font')")
    assert texts.selection() == rows_where(TOPIC == 1)
    texts.lasso(np.array([10, 0]), 5.3)
    assert "match no cluster" in texts.frame.text_content("#verdict")


def test_hidden_classes_and_impossible_ranges(texts):
    frame = texts.frame
    texts.page.mouse.click(*texts.pixels(Z[3]))
    texts.page.mouse.move(0, 0)
    assert frame.locator("#marks").evaluate(INK) > 0
    frame.click("#legend button:text-is('fonts')")
    assert frame.locator("#marks").evaluate(INK) == 0
    frame.click("#legend button:text-is('fonts')")
    texts.tab("filter")
    frame.select_option("#filter-by", label="depth")
    frame.click("#add-filter")
    frame.get_by_label("From", exact=True).fill("10")
    frame.get_by_label("To", exact=True).fill("5")
    assert "above the second" in frame.inner_text("#filter") and "all 600" in frame.text_content("#drawn")
    frame.get_by_label("To", exact=True).fill("11")
    assert "above" not in frame.inner_text("#filter") and "hide every point" in frame.text_content("#drawn")


def test_a_selection_is_summed_up_in_the_column_that_colours_it(texts):
    rows = texts.search("serif")
    texts.frame.select_option("#color", label="depth")
    assert texts.frame.text_content("#mix-title") == "depth"
    cells = texts.frame.locator("#mix td:nth-last-child(-n+2)").all_text_contents()
    expected = [how(side) for how in (np.median, np.min, np.max) for side in (X[rows, 0], X[:, 0])]
    assert [float(cell.replace("−", "-")) for cell in cells] == pytest.approx(expected, rel=0.006)
    texts.frame.click("#rows [data-row]")
    distances = np.sort(cdist(X[texts.listed()[:1]], X)[0])[1:11]
    assert [*map(float, texts.frame.locator("#neighbors .note").all_text_contents())] == pytest.approx(distances, 0.006)


def test_the_narrowest_phone_holds_the_tools_and_breaks_no_word(open_page, files):
    view = open_page(files["texts"], viewport=(320, 640))
    view.search("font")
    boxes = "all => all.map(one => one.getBoundingClientRect())"
    for selector in "#tools > *", "#tabs > *", "#tagging > *":
        found = view.frame.locator(selector).evaluate_all(boxes)
        assert max(box["right"] for box in found) <= 320 and np.ptp([box["top"] for box in found]) < 2
    broken = """() => {
        const walker = document.createTreeWalker(panel, NodeFilter.SHOW_TEXT), range = new Range(), words = [];
        while (walker.nextNode()) for (const word of walker.currentNode.data.matchAll(/\\w+/g)) {
            range.setStart(walker.currentNode, word.index);
            range.setEnd(walker.currentNode, word.index + word[0].length);
            if (new Set([...range.getClientRects()].map(({ top }) => top)).size > 1) words.push(word[0]);
        }
        return words;
    }"""
    assert "installed_size_in_kilobytes" in view.features() and view.frame.evaluate(broken) == []
    shorten = "import('report/format.js').then(({ shorten }) => shorten('development files, documentation', 24))"
    assert view.frame.evaluate(shorten) == "development files…"


def test_a_slider_moves_the_points_between_maps_and_the_selection_stays(images):
    frame, rows = images.frame, rows_where(KIND == 3)
    images.lasso(CENTRES[3], 2.3)
    assert images.selection() == rows
    assert frame.locator("#map-name option").all_text_contents() == ["epoch 1", "<b>epoch</b> 5", "solid"]

    def row_at(spot):
        images.settle()
        return int(images.hover(spot).split()[1])

    row = rows[Z[rows, 0].argmax()]
    frame.evaluate("() => { slider.value = 0.4; slider.dispatchEvent(new Event('input')) }")
    assert row_at(0.6 * Z[row] + 0.4 * LATER[row]) == row
    track = frame.locator("#slider").bounding_box()
    frame.click("#slider", position={"x": 0.85 * track["width"], "y": track["height"] / 2})
    images.settle()
    assert frame.input_value("#slider") == "2"
    frame.press("#slider", "ArrowLeft")
    assert row_at(LATER[row]) == row and images.selection() == rows and frame.input_value("#slider") == "1"
    table = images.download()
    np.testing.assert_allclose(table[["epoch 1 z2", "<b>epoch</b> 5 z2"]], np.c_[Z[rows, 1], LATER[rows, 1]], atol=1e-5)

    frame.select_option("#color", "changed neighbours")
    assert "Neighbours changed from epoch 1" in frame.inner_text("#legend")
    images.tab("review")
    frame.click("#lists >> text=Changed neighbours")
    assert set(images.listed()[:5]) == set(MOVED)
    frame.select_option("#map-name", "solid")
    assert frame.input_value("#view") == "0,1,2" and frame.text_content("#quality-title") == "Quality of solid"


def test_the_lists_hold_the_planted_faults(texts):
    def listed(title):
        texts.tab("review")
        texts.frame.click(f"#lists b:text-is('{title}')")
        return texts.listed(), texts.frame.locator("#rows .note").all_text_contents()

    rows, notes = listed("Doubtful labels")
    assert sorted(rows) == FLIPPED and notes == [f"{TRUTH[row]}?" for row in rows]
    assert listed("Duplicates") == ([COPY], [f"repeats {IDS[ORIGINAL]}"])
    rows, notes = listed("Outliers")
    assert rows[0] == OUTLIER and float(notes[0]) == pytest.approx(gpumaps.inspect_rows(X)["outlier"].max(), abs=0.01)
    assert set(listed("Misplaced rows")[0][:4]) == set(STRAYS)


def test_tags_and_new_labels_are_undone_downloaded_and_kept(open_page, files, tmp_path):
    path = shutil.copy(files["texts"], tmp_path / "r.html")
    texts = open_page(path)

    def edit(name, button):
        texts.frame.fill("#tag", name)
        texts.frame.click(button)

    def edits():
        return texts.download("review").set_index("row")

    serif = texts.search("serif")
    edit("__proto__", "#add-tag")
    edit("type", "#relabel")
    assert "type" in texts.frame.locator("#legend button").all_text_contents()
    texts.page.keyboard.press("Control+z")
    assert "type" not in texts.frame.locator("#legend button").all_text_contents()
    texts.search(IDS[FLIPPED[1]])
    texts.frame.click("#rows [data-row]")
    texts.frame.click("text=Relabel it so")
    edit("was wrong, é", "#add-tag")
    edit("a slip", "#add-tag")
    texts.frame.click("#undo")
    table = edits()
    assert table.index.tolist() == serif and table["section"].tolist() == LABELS[serif].tolist()
    pd.testing.assert_frame_equal(table[TABLE.columns], TABLE.loc[serif], check_names=False)
    assert table.loc[FLIPPED[1], ["tags", "new_label"]].tolist() == ["__proto__; was wrong, é", "fonts"]
    assert table.drop(FLIPPED[1])[["tags", "new_label"]].drop_duplicates().values.tolist() == [["__proto__", ""]]

    texts.reload()
    pd.testing.assert_frame_equal(edits(), table)
    assert texts.search("was wrong") == [FLIPPED[1]]
    edit("__proto__", "#add-tag:text('Untag')")
    assert edits().loc[FLIPPED[1], "tags"] == "was wrong, é"
    # What the first version stored still opens, and what is damaged does no harm.
    (key,) = texts.frame.evaluate("Object.keys(localStorage)")
    for stored, rows in ('{"version":1,"tags":7}', []), (STORED_TAGS, [3, 4, 10]):
        texts.frame.evaluate("pair => localStorage.setItem(...pair)", [key, stored])
        texts.reload()
        assert texts.search("kept") == rows
    # A new map of the same rows has the tags, and one of other rows has not.
    for rows, n_edits in (X, 2), (X[::-1], 0):
        gpumaps.report(rows, LATER, path, LABELS, ids=IDS)
        texts.reload()
        assert texts.frame.locator("#edits .edit").count() == n_edits
