"""The rows themselves on the report's page: images, texts, metadata and neighbours, by mouse, keyboard and touch."""

import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from gpumaps.analysis import explain
from gpumaps.viz import report
from gpumaps.viz.html_report import packing, row_texts, thumbnails

N_ROWS = 800
CENTRES = np.array([[0.0, 0], [12, 0], [0, 12], [12, 12]])
_rng = np.random.default_rng(0)
KIND = np.arange(N_ROWS) % 4
Z = CENTRES[KIND] + _rng.uniform(-2, 2, size=(N_ROWS, 2))
IMAGES = _rng.integers(100, size=(N_ROWS, 4, 5), dtype=np.uint8)
IMAGES[np.arange(N_ROWS), KIND] += 155
X = IMAGES.reshape(N_ROWS, -1) / 255
LABELS = np.array(["fruit", "fish", "tool", "bird"])[KIND]
IS_EAST = Z[:, 0] > CENTRES[KIND, 0]
_TOPICS = np.array([["plum", "pear"], ["carp", "eel"], ["saw", "awl"], ["wren", "owl"]])[KIND, IS_EAST.astype(int)]
TEXTS = [f"The {topic} of kind{row % 4}, in box{row % 50} start" for row, topic in enumerate(_TOPICS)]
METADATA = pd.DataFrame(
    {
        "shop": np.array(["north pier", "south pier", None])[np.arange(N_ROWS) % 3],
        "price": np.where(np.arange(N_ROWS) == 5, np.nan, np.arange(N_ROWS) / 10).astype(np.float32),
        "sold": pd.date_range("2020-01-01", periods=N_ROWS, tz="Asia/Tokyo"),
        "serial": 2**60 + np.arange(N_ROWS),
        "tags": [[row % 2] for row in range(N_ROWS)],
    }
)
PIXELS = "c => [...c.getContext('2d').getImageData(0, 0, c.width, c.height).data].filter((_, at) => at % 4 == 0)"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    named = pd.Series(LABELS, name="kind")
    return {
        "images": report(X, Z, folder / "images.html", LABELS, images=IMAGES, texts=TEXTS, metadata=METADATA),
        "texts": report(X, Z, folder / "texts.html", named, texts=TEXTS, metadata=METADATA, metric="manhattan"),
    }


def rows_where(mask):
    return np.flatnonzero(mask).tolist()


def test_hovering_selecting_and_clicking_show_the_rows(open_page, files):
    view = open_page(files["images"])
    frame, row = view.frame, Z[:, 0].argmax()
    said = view.hover(Z[row])
    assert TEXTS[row] in said and f"price\n{row / 10:g}\nsold\n{METADATA['sold'][row]:%Y-%m-%d}\n" in said
    assert frame.locator("#tooltip canvas").evaluate(PIXELS) == IMAGES[row].ravel().tolist()

    view.lasso(np.array([5, 0]), 6.5)
    rows = view.selection()
    expected = explain(X, Z, selection=rows, texts=TEXTS).groups[0]
    assert view.listed()[:5] == expected.typical.tolist()
    assert frame.locator("#keywords li").all_text_contents() == expected.keywords
    assert frame.locator("#rows canvas").first.evaluate(PIXELS) == IMAGES[expected.typical[0]].ravel().tolist()
    own, rest, _ = (canvas.evaluate(PIXELS) for canvas in frame.locator("#means canvas").all())
    np.testing.assert_allclose(own, 255 * X[rows].mean(axis=0), atol=0.51)
    np.testing.assert_allclose(rest, 255 * np.delete(X, rows, axis=0).mean(axis=0), atol=0.51)
    assert view.features() == []
    shares = pd.Series(LABELS[rows]).value_counts(normalize=True)
    assert frame.locator("#mix tbody tr").all_text_contents() == [f"{name}{s:.0%}25%" for name, s in shares.items()]
    frame.click("#rows >> text=Show more")
    assert len(set(view.listed())) == 140 and set(view.listed()) <= set(rows)

    table = view.download()
    assert table["text"].tolist() == [TEXTS[row] for row in rows]
    assert table["serial"].tolist() == METADATA["serial"][rows].tolist()
    assert table["price"].astype(float).tolist() == [row / 10 for row in rows]

    view.page.mouse.click(*view.pixels(Z[row]))
    nearest = cdist(X[[row]], X)[0].argsort()[1:11]
    assert view.listed("#neighbors") == nearest.tolist() and view.selection() == rows
    corner = np.array([frame.locator("#marks").bounding_box()[axis] for axis in "xy"])
    ink = "(c, spots) => spots.map(([x, y]) => c.getContext('2d').getImageData(x, y, 1, 1).data[3])"
    marked = frame.locator("#marks").evaluate(ink, (view.pixels(Z) - corner + [4, 0]).tolist())
    assert all(np.array(marked)[nearest]) and not any(np.array(marked)[KIND[row] != KIND])
    frame.click("text=Select them")
    assert view.selection() == sorted([row, *nearest])


def test_search_and_filters(open_page, files):
    view = open_page(files["texts"])
    frame, price, shop = view.frame, np.arange(N_ROWS) / 10, METADATA["shop"]
    assert frame.get_attribute("#search", "type") == "search"
    for query, wanted in {
        "EEL": _TOPICS == "eel",
        "ar": np.full(N_ROWS, True),  # No word starts so, and "start" has it.
        "aw": _TOPICS == "awl",
        "south": shop == "south pier",
        "north owl": (shop == "north pier") & (_TOPICS == "owl"),
        "12.3": price == 12.3,
        "2020-02": METADATA["sold"].dt.strftime("%Y-%m") == "2020-02",
        "(*": np.full(N_ROWS, False),
    }.items():
        assert view.search(query) == rows_where(wanted), query

    # Under this metric, the typical rows are those that most others of the selection have as a neighbour.
    rows = view.search("fish")
    votes = np.bincount(cdist(X[rows], X, "cityblock").argsort()[:, 1:11].ravel(), minlength=N_ROWS)
    assert votes[view.listed()] == pytest.approx(np.sort(votes[rows])[::-1][:6], abs=2)
    assert frame.text_content("#mix-title") == "kind"
    assert frame.locator("#rows .excerpt").all_text_contents() == [TEXTS[row] for row in view.listed()]

    def add_filter(name):
        view.tab("filter")
        frame.select_option("#filter-by", label=name)
        frame.click("#add-filter")
        return frame.get_by_role("group", name=name)

    def shown():
        view.tab("filter")
        frame.click("#select-shown")
        return view.selection()

    add_filter("shop").get_by_label("(none)").uncheck()
    assert shown() == rows_where(shop.notna())
    prices = add_filter("price")
    view.page.keyboard.type("0.3")
    prices.get_by_label("To", exact=True).fill("20.1")
    kept = shop.notna() & (price >= 0.3) & (price <= 20.1)
    assert shown() == rows_where(kept)
    assert frame.text_content("#drawn") == f"Drawing {kept.sum()} of 800 points"
    assert view.search("fish") == rows_where(kept & (KIND == 1))
    view.lasso(CENTRES[2], 3.5)
    assert view.selection() == rows_where(kept & (KIND == 2))

    view.tab("filter")
    frame.click("[aria-label='Remove the filter on shop']")
    histogram = prices.locator(".histogram")
    width = histogram.bounding_box()["width"]
    histogram.drag_to(histogram, source_position={"x": width / 2, "y": 9}, target_position={"x": width / 4, "y": 9})
    rows = shown()
    assert [rows[0], rows[-1], len(rows)] == pytest.approx([200, 400, 200], abs=5)
    add_filter("sold").get_by_label("From").fill("2021-01-01T00:00")
    assert shown() == list(range(366, rows[-1] + 1))

    for name, legend in {"shop": "north piersouth pier(none)", "price": "price079.91 point with no value"}.items():
        frame.select_option("#color", label=name)
        assert frame.text_content("#legend") == legend


def test_search_and_filters_give_the_same_rows_in_either_order(open_page, tmp_path):
    rows = np.arange(N_ROWS)
    lengths = np.array([0, 0.3, 39.1, 1234567], dtype=np.float32)[rows // 7 % 4]
    options = {
        "ids": [f"cell {row}" for row in rows],
        "texts": np.array(["数据分析", "大数据分析", "使用Python", "python"])[KIND],
        "metadata": {"sold": pd.Timestamp("2020") + pd.to_timedelta(rows % 5, "D")},
        "features": pd.DataFrame({"length": lengths}),
    }
    view = open_page(report(X, Z, tmp_path / "r.html", KIND, **options))
    frame = view.frame
    for query, wanted in {"2": KIND == 2, "2020": rows >= 0, "数据": KIND < 2, "python": KIND >= 2}.items():
        assert view.search(query) == rows_where(wanted), query
    frame.click("#legend button:text-is('2')")
    assert view.selection() == rows_where(KIND == 3)
    assert view.search("cell 2") == [] and "filters hide" in frame.text_content("#status")
    frame.click("#legend button:text-is('2')")
    assert view.selection() == [2]
    for row, length in (0, "0"), (7, "0.3"), (21, "1234567"):
        view.search(f"cell {row}")
        view.frame.hover("#rows [data-row]")
        assert f"length\n{length}\n" in frame.inner_text("#tooltip") + "\n"

    # A search that is still to start gives way to a later selection.
    frame.evaluate("() => { search.dispatchEvent(new Event('input')); gpumaps.selection = [0, 1, 2] }")
    view.page.wait_for_timeout(300)
    view.tab("filter")
    frame.select_option("#filter-by", label="length")
    frame.click("#add-filter")
    for length in "0.3", "39.1":
        for end in "From", "To":
            frame.get_by_role("group", name="length").get_by_label(end, exact=True).fill(length)
        assert frame.text_content("#drawn") == f"Drawing {(lengths == np.float32(length)).sum()} of 800 points"
    assert view.selection() == [0, 1, 2] and "hide 3 of these" in frame.text_content("#selection")


def test_strays_do_not_shrink_the_opening_view(open_page, tmp_path):
    far = np.vstack([Z[:-2], [[300, 5], [-40, -2000]]])
    view = open_page(report(X, far, tmp_path / "r.html"))
    area = view.frame.locator("#map").bounding_box()
    assert np.ptp(view.pixels(Z)[:, 1]) > 0.8 * area["height"]
    view.frame.click("text=Show 2 far points")
    view.settle()
    assert view.frame.is_hidden("#strays") and view.hover(far[-1]).startswith("Row 799")
    view.frame.press("#map", "a")
    assert len(view.selection()) == N_ROWS


def test_names_never_overlap_and_finer_ones_appear_on_zoom(open_page, files, tmp_path):
    view = open_page(files["texts"])

    def names(selector="#names span"):
        view.settle()
        boxes = view.frame.locator("#names > *").evaluate_all("all => all.map(one => one.getBoundingClientRect())")
        for a, b in combinations(boxes, 2):
            assert (
                a["right"] <= b["left"] or b["right"] <= a["left"] or a["bottom"] <= b["top"] or b["bottom"] <= a["top"]
            )
        return set(view.frame.locator(selector).all_text_contents())

    assert names("#names .class") == set(LABELS) and not names("#names .row")
    name = view.frame.locator("#names span:text-is('fish')").bounding_box()
    assert np.linalg.norm(view.pixels(CENTRES[1]) - [name["x"], name["y"]]) < 100
    view.page.mouse.move(*view.pixels(np.array([6, -2])))
    view.page.mouse.wheel(0, -200)
    assert set(_TOPICS) & set(", ".join(names("#names .region")).split(", "))
    view.frame.click("#reset")
    view.page.mouse.move(*view.pixels(CENTRES[1]))
    for _ in range(2):
        view.page.mouse.wheel(0, -400)
    captions = names("#names .row")
    assert len(captions) > 10 and captions <= set(np.array(TEXTS)[KIND == 1])
    for _ in range(6):
        view.frame.click("#zoom-out")
    assert 0 < len(names("#names span:not(.region)")) <= 4
    # Texts name regions at every zoom. Even from so far, every kind has a name.
    assert set(re.findall(r"kind\d", " ".join(names("#names .region")))) == {f"kind{kind}" for kind in range(4)}

    view = open_page(report(X, Z, tmp_path / "without texts.html", LABELS, metadata=METADATA))
    assert names() == set(LABELS)
    for _ in range(3):
        view.frame.click("#zoom-out")
    assert 0 < len(names()) <= 4


def test_the_keyboard_alone(open_page, files):
    view = open_page(files["images"])
    frame, press = view.frame, view.page.keyboard.press

    def tab_to(selector, key="Tab"):
        for _ in range(40):
            press(key)
            if frame.evaluate("selector => document.activeElement.matches(selector)", selector):
                return
        pytest.fail(f"{key} does not reach {selector}.")

    tab_to("#map")
    assert frame.is_visible("#keys")
    for key in ["ArrowLeft"] * 6 + ["ArrowUp"] * 6 + ["+"] * 3 + ["a"]:
        press(key)
    assert view.selection() == rows_where(KIND == 2)
    view.settle()
    assert frame.locator("#names canvas").count() > 10
    press("Enter")
    area = frame.locator("#map").bounding_box()
    row = cdist(view.pixels(Z), [[area["x"] + area["width"] / 2, area["y"] + area["height"] / 2]]).argmin()
    assert frame.text_content("#card .text") == TEXTS[row] and frame.text_content("#card b") == f"Row {row}"
    first = view.listed("#neighbors")[0]
    tab_to("#neighbors [data-row]")
    assert TEXTS[first] in frame.inner_text("#tooltip")
    press("Enter")
    assert frame.text_content("#card b") == f"Row {first}"
    press("Escape")
    assert frame.is_hidden("#picked") and view.selection()
    press("Escape")
    assert view.selection() == []
    press("/")
    view.page.keyboard.type("wren")
    frame.wait_for_selector("#download")
    assert view.selection() == rows_where(_TOPICS == "wren")


def test_a_dark_phone(open_page, files):
    view = open_page(files["images"], viewport=(380, 760), dark=True, has_touch=True, is_mobile=True)
    frame, session = view.frame, view.page.context.new_cdp_session(view.page)

    def touch(*frames):
        for at, fingers in enumerate([*frames, []]):
            kind = "touchEnd" if not len(fingers) else "touchMove" if at else "touchStart"
            spots = [{"x": float(x), "y": float(y), "id": finger} for finger, (x, y) in enumerate(fingers)]
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": spots})
        view.settle()

    def background():
        return frame.evaluate("getComputedStyle(document.body).backgroundColor")

    area = frame.locator("#map").bounding_box()
    assert area["width"] * area["height"] > 0.7 * 380 * 760
    assert frame.evaluate("document.documentElement.scrollWidth") == 380
    assert background() == "rgb(16, 19, 24)"
    touch(*view.pixels(CENTRES[3] + 2.4 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]))[:, None])
    assert view.selection() == rows_where(KIND == 3) and frame.locator("#rows canvas").first.is_visible()
    row = Z[:, 0].argmin()
    touch([view.pixels(Z[row])])
    assert frame.text_content("#card b") == f"Row {row}"
    before = np.ptp(view.pixels(CENTRES)[:, 0])
    touch(*([(190 - gap, 250), (190 + gap, 250)] for gap in (40, 60, 80)))
    assert np.ptp(view.pixels(CENTRES)[:, 0]) == pytest.approx(2 * before, rel=0.02)
    view.page.emulate_media(color_scheme="light")
    assert background() == "rgb(255, 255, 255)"


def test_a_host_reads_and_sets_the_selection(open_page, files, tmp_path):
    listener = "<script>heard = []; onmessage = ({data}) => heard.push([data.gpumaps, ...(data.rows ?? [])])</script>"
    (tmp_path / "host.html").write_text(f'<meta charset="utf-8">{listener}{files["texts"]._repr_html_()}', "utf-8")
    view = open_page(tmp_path / "host.html", in_frame=True)
    view.page.evaluate("frames[0].postMessage({gpumaps: 'select', rows: [7, 3, 3, 800]}, '*')")
    view.frame.wait_for_selector("#download")
    assert view.selection() == [3, 7]
    view.lasso(CENTRES[1], 3.2)
    view.page.wait_for_function("() => heard.length > 1")
    assert view.page.evaluate("heard") == [["ready"], ["selection", *rows_where(KIND == 1)]]


def test_images_and_texts_are_bounded_and_the_page_says_so(open_page, tmp_path, monkeypatch):
    limits = {"_MOST_VALUES": 200 * 16 * 20, "_MOST_LOSSLESS_VALUES": 0, "_SMALLEST_SIDE": 20, "_STRIP_HEIGHT": 1000}
    for name, limit in limits.items():
        monkeypatch.setattr(thumbnails, name, limit)
    monkeypatch.setattr(row_texts, "_MOST_CHARACTERS", 400 * 160)
    monkeypatch.setattr(row_texts, "_MOST_OCCURRENCES", 2000)
    monkeypatch.setattr(packing, "_LONGEST_PLAIN", 0)
    texts = [f"{text} {'é' * 200} last" for text in TEXTS]
    images = IMAGES.repeat(8, axis=1).repeat(8, axis=2)
    view = open_page(report(X, Z, tmp_path / "r.html", images=images, texts=texts))
    notes = view.frame.text_content("#notes")
    for part in "20 × 16 pixels", "images of a random 200 of", "cut to 160", "texts of a random 400 of", "500 random":
        assert part in notes
    assert len(view.search("start")) == 400 and view.search("last") == []
    view.lasso(CENTRES[1], 3.5)
    assert view.frame.locator("#keywords li").first.text_content() == "kind1"
    for row, canvas in zip(view.listed(), view.frame.locator("#rows canvas").all(), strict=True):
        assert abs(np.reshape(canvas.evaluate(PIXELS), (16, 20))[2::4, 2::4] - IMAGES[row]).mean() < 12
