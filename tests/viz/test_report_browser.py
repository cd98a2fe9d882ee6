"""The report in real Chromium, opened from disk and worked with the mouse."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from PIL import Image
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

from gpumaps.analysis import Explanation, explain
from gpumaps.analysis.description.feature_table import with_words
from gpumaps.viz import report
from gpumaps.viz.html_report import exact_features, feature_summary

CENTRES = np.array([[0.0, 0], [12, 0], [0, 12], [12, 12]])
MARKUP = [
    "</script><script>alert(1)</script>",
    "<img src=x onerror=alert(2)>",
    "<!--<script>",
    "<b>bold</b> &amp;",
    "$data ${x} %{x}",
    'a "b", c\nd \u2028 é 数',
    "__proto__",
]
FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1"]
WITHOUT_WEBGL = """{
    const getContext = HTMLCanvasElement.prototype.getContext;
    HTMLCanvasElement.prototype.getContext = function (kind, options) {
        return kind === "2d" ? getContext.call(this, kind, options) : null;
    };
}"""


@pytest.fixture
def show(open_page, tmp_path):
    def show(X, Z, labels=None, in_notebook=False, **options):
        path = report(X, Z, tmp_path / "report.html", labels, **options)
        if in_notebook:
            cell, path = path._repr_html_(), tmp_path / "notebook.html"
            path.write_text(f'<meta charset="utf-8">{cell}', encoding="utf-8")
        return open_page(path, in_frame=in_notebook)

    return show


def planted(n_rows=600, n_features=30):
    """Four groups, each marked by three features, and a map of them."""
    rng = np.random.default_rng(0)
    labels = np.arange(n_rows) % 4
    X = rng.normal(size=(n_rows, n_features))
    for group in range(4):
        X[labels == group, 3 * group : 3 * group + 3] += [8, -6, 4]
    return X, CENTRES[labels] + rng.uniform(-2, 2, size=(n_rows, 2)), labels


def colors_at(view, spots):
    """The colours on the screen at points of the map, from 0 to 1."""
    view.settle()
    x, y = view.pixels(spots).astype(int).T
    return np.asarray(Image.open(io.BytesIO(view.page.screenshot())).convert("RGB"))[y, x] / 255


def drag(view, start, end):
    view.page.mouse.move(*start)
    view.page.mouse.down()
    view.page.mouse.move(*end, steps=4)
    view.page.mouse.up()


def search(view, text):
    view.search(text)
    return view.frame.text_content("#status")


def test_a_lasso_lists_the_features_that_explain_gives(show):
    X, Z, labels = planted()
    X[:, 20], X[:, 21], X[:, 22] = 0.1, labels == 1, X[:, 22] + 1e9
    X[:, 3] *= 1e-12
    view = show(X, Z, labels)
    # The second lasso starts inside the first.
    for radius in 4, 1.5:
        view.lasso(CENTRES[1], radius)
        rows = view.download()["row"].to_numpy()
        distances = np.linalg.norm(Z - CENTRES[1], axis=1)
        assert set(np.flatnonzero(distances < 0.9 * radius)) <= set(rows)
        assert distances[rows].max() < 1.1 * radius
        expected = explain(X, Z, selection=rows).groups[0].features[:10]
        assert view.features() == list(expected.index)
        for place, column, tolerance in (3, "effect", {"abs": 0.006}), (4, "mean", {"rel": 0.006}):
            cells = view.frame.locator(f"#features td:nth-child({place})").all_text_contents()
            shown = [float(cell.replace("−", "-")) for cell in cells]
            assert shown == pytest.approx(list(expected[column]), **tolerance)
    view.lasso(CENTRES.mean(axis=0), 1)
    assert view.frame.text_content("#status") == "The lasso holds no points."
    assert view.features() == []


def test_a_lasso_on_sparse_features_leads_with_what_is_present(show):
    X, Z, labels = planted()
    rng = np.random.default_rng(1)
    counts = rng.random((600, 8)) * (rng.random((600, 8)) < 0.1)
    counts[:, 0], counts[:, 1] = labels != 1, (labels == 1) & (rng.random(600) < 0.5)
    table = pd.DataFrame(counts, columns=list("abcdefgh")).assign(kind=np.where(labels == 2, "odd", None))
    view = show(X, Z, features=table)
    view.lasso(CENTRES[1], 4)
    expected = explain(X, Z, selection=labels == 1, features=table).groups[0].features
    assert view.features() == list(expected.index)
    assert view.features()[0] == "b" and expected["effect"].abs().idxmax() == "a"
    widths = view.frame.locator("#features .bar").evaluate_all("bars => bars.map(bar => parseFloat(bar.style.width))")
    assert max(widths) == 100
    assert view.frame.locator("#features tr", has_text="kind=odd").locator("td").all_text_contents()[3:] == [
        "0%",
        "33%",
    ]


def test_a_groups_keywords_and_quotes_are_shown_as_text(show):
    X, Z, labels = planted(200)
    texts = np.array(MARKUP)[labels]
    explanation = explain(X, Z, texts=texts)
    view = show(squareform(pdist(X)), Z, metric="precomputed", explanation=explanation)
    for place, group in enumerate(explanation.groups):
        view.frame.locator("#tree .group").nth(place).click()
        assert view.frame.locator("#keywords li").all_text_contents() == group.keywords != []
        assert view.frame.locator("#quotes blockquote").all_text_contents() == [texts[group.indices[0]]]
    assert view.frame.locator("aside :is(img, script), #quotes b").count() == 0
    view.frame.click("text=Describe its rows")
    view.frame.click("#clear")
    assert view.frame.locator("#keywords li, #quotes blockquote").count() == 0


def test_keywords_take_the_place_of_features_that_are_words(show):
    X, Z, labels = planted(200)
    table = pd.DataFrame({word: labels == at for at, word in enumerate(["plum", "carp", "saw", "wren"])})
    view = show(X, Z, features=table.assign(weight=X[:, 3]), texts=table.columns[labels])
    search(view, "carp")
    assert view.frame.locator("#keywords li").all_text_contents() == ["carp"]
    assert view.features() == ["weight"]


def test_the_controls(show):
    X, Z, labels = planted()
    ids, explanation = [f"cell {row}" for row in range(len(X))], explain(X, Z)
    view = show(X, Z, np.array(list("abcd"))[labels], ids=ids, explanation=explanation)
    frame, mouse = view.frame, view.page.mouse

    edge = Z[:, 0].argmax()
    assert view.hover(Z[edge]) == f"cell {edge} Row {edge}\nLabel\n{'abcd'[labels[edge]]}"
    assert frame.text_content("#drawn") == "Drawing all 600 points"
    assert f"agree at {explanation.agreement:.2f} " in frame.text_content("#clusters-about")

    assert search(view, "Cell 1") == "1 of 600 points."
    assert search(view, "ll 59") == "1 of 600 points."  # A number is not sought within a longer one.
    assert search(view, "nothing") == "No row matches."
    assert "no rest" in search(view, "cell")

    frame.click("#legend button:text-is('a')")
    view.lasso(np.array([6, 0]), 7.5)
    assert set(view.download()["label"]) == {"b"}
    frame.click("#legend button:text-is('a')")

    assert frame.locator(".group .supported").count() == 4
    view.tab("clusters")
    frame.locator("#tree .group").first.click()
    group = explanation.groups[0]
    assert view.download()["row"].tolist() == group.indices.tolist()
    frame.locator("#features button").first.click()
    values = X[:, int(group.features.index[0][1:])]
    frame.uncheck("#show-names")
    alone = np.sort(squareform(pdist(Z)))[:, 1] > 0.2
    expected = colormaps["viridis"]((values - values.min()) / np.ptp(values))[alone, :3]

    def opacities():
        ink, full = 1 - colors_at(view, Z[alone]), 1 - expected
        found = (ink * full).sum(axis=1) / (full * full).sum(axis=1)
        np.testing.assert_allclose(ink, found[:, None] * full, atol=0.07)
        return found

    np.testing.assert_array_equal(opacities() > 0.5, np.isin(np.flatnonzero(alone), group.indices))
    frame.click("#clear")
    assert opacities().min() > 0.5

    whole = view.pixels(CENTRES)
    frame.click("#pan")
    drag(view, (400, 400), (500, 400))
    np.testing.assert_allclose(view.pixels(CENTRES), whole + np.array([100, 0]))
    mouse.wheel(0, -300)
    view.settle()
    zoomed = view.pixels(CENTRES)
    assert np.ptp(zoomed[:, 0]) > 1.5 * np.ptp(whole[:, 0])
    frame.select_option("#color", "recall")
    np.testing.assert_allclose(view.pixels(CENTRES), zoomed)
    frame.click("#reset")
    np.testing.assert_allclose(view.pixels(CENTRES), whole)
    with view.page.expect_download() as picture:
        frame.click("#picture")
    saved = Image.open(Path(picture.value.path()))
    assert saved.format == "PNG" and 0.01 < (np.asarray(saved.convert("L")) < 230).mean() < 0.2


def test_users_text_stays_text_in_a_notebook_and_in_the_download(show):
    texts = [*MARKUP, *FORMULAS, "-1.5"]
    X, Z, _ = planted(10 * len(texts), len(texts))
    X, labels = pd.DataFrame(X, columns=texts), texts * 10
    explanation = explain(X, Z, groups=labels)
    options = {"ids": labels, "title": MARKUP[0], "method": MARKUP[1], "explanation": explanation}
    metadata = {name: labels for name in (MARKUP[1], "=1+1", "__proto__", "row")}
    view = show(X, Z, labels, in_notebook=True, texts=labels, metadata=metadata, **options)
    frame = view.frame
    assert frame.text_content("#title") == MARKUP[0]
    for selector in "#legend button", "#tree .group b", "#color [label=Feature] option":
        assert sorted(frame.locator(selector).all_text_contents()) == sorted(texts)
    assert view.hover(Z[1]).count(MARKUP[1]) == 9
    view.page.mouse.click(*view.pixels(Z[1]))
    assert frame.text_content("#card .text") == MARKUP[1]
    frame.select_option("#color", label=MARKUP[1])
    view.tab("filter")
    frame.select_option("#filter-by", label=MARKUP[1])
    frame.click("#add-filter")
    assert frame.text_content(".filter b") == MARKUP[1]
    assert MARKUP[3] in frame.locator(".filter .name").all_text_contents()
    frame.click("#legend button:has-text('bold')", modifiers=["Shift"])
    view.settle()
    assert frame.locator("#names span").all_text_contents() == [MARKUP[3]]
    frame.click(".filter .close")
    assert search(view, MARKUP[4]) == "10 of 140 points."
    assert set(frame.locator("#rows .excerpt").all_text_contents()) == {MARKUP[4]}

    view.lasso(np.array([6, 6]), 7.9)
    assert len(view.features()) == 10 and set(view.features()) <= set(texts)
    for text, button in (MARKUP[1], "#add-tag"), (FORMULAS[0], "#add-tag"), (FORMULAS[3] + MARKUP[3], "#relabel"):
        frame.fill("#tag", text)
        frame.click(button)
    assert "cannot keep tags" in frame.text_content("#last-edit")  # A notebook's frame has no storage.
    assert frame.locator("#edits b").all_text_contents()[:2] == [MARKUP[1], FORMULAS[0]]
    assert frame.locator("img").count() == 0 and frame.locator("script").count() == 3
    safe = [f"'{text}" if text in FORMULAS else text for text in labels]
    table = view.download()
    assert set(table["row"] % len(texts)) == set(range(len(texts)))
    for column in "id", "label", "group", "text", MARKUP[1], "'=1+1", "__proto__", "row.1":
        assert table[column].tolist() == [safe[row] for row in table["row"]]
    assert set(table["tags"]) == {f"{MARKUP[1]}; =1+1"} and set(table["new_label"]) == {f"'@SUM(A1){MARKUP[3]}"}


def test_a_3d_map_rotates_and_is_lassoed_flat(show):
    X, Z, labels = planted()
    view = show(X, np.column_stack([Z[:, 0], X[:, -1], Z[:, 1]]), labels)
    before, seen = view.frame.locator("#map").screenshot(), view.pixels(np.eye(3))
    drag(view, (400, 400), (550, 450))
    view.settle()
    assert view.frame.locator("#map").screenshot() != before
    turned = view.pixels(np.eye(3))
    assert not np.allclose(turned - turned[0], seen - seen[0], atol=1)
    assert search(view, "3") == "150 of 600 points."
    np.testing.assert_allclose(view.pixels(np.eye(3)), turned)
    view.frame.select_option("#view", "0,2")
    view.settle()
    view.lasso(np.array([0, 0, 12]), 3.5, plane=(0, 2))
    assert view.features()[:3] == ["x6", "x7", "x8"]


def test_long_and_wide_data_are_summarised_and_the_page_says_so(show, monkeypatch, roughly_judged):
    monkeypatch.setattr(feature_summary, "_BUDGET_BYTES", 16_000)
    monkeypatch.setattr(exact_features, "_BUDGET_BYTES", 16_000)
    monkeypatch.setattr(feature_summary, "_FEWEST_FEATURES", 40)
    X, Z, labels = planted(2000, 200)
    X = sparse.csr_array(X[:, ::-1])
    view = show(X, Z, labels)
    notes = view.frame.text_content("#notes")
    assert "40 of 200 features" in notes and "estimates" in notes
    view.lasso(CENTRES[3], 3.5)
    table = view.download()
    np.testing.assert_allclose(table[["z1", "z2"]], Z[table["row"]], rtol=1e-5)
    exact = explain(X, Z, selection=labels == 3).groups[0].features
    assert view.features()[:3] == list(exact.index[:3])
    effects = view.frame.locator("#features td:nth-child(3)").all_text_contents()[:3]
    assert [float(text.replace("−", "-")) for text in effects] == pytest.approx(list(exact.effect[:3]), rel=0.1)


@pytest.mark.parametrize("budget", [16_000_000, 16_000], ids=["whole", "summarised"])
def test_a_rows_own_values_are_exact_and_an_estimate_is_only_a_colour(show, monkeypatch, budget):
    monkeypatch.setattr(exact_features, "_BUDGET_BYTES", budget)
    _, Z, labels = planted(200)
    rng, Z[7] = np.random.default_rng(0), 6
    sizes, shares = rng.lognormal(12, 3, 200).astype(int) + 100, rng.normal(400, 1, 200)
    sizes[7:9], shares[7] = (45, 2**30 + 1), 0.00123456789
    numbers = pd.DataFrame({"size": sizes, "share": shares, "depth": np.float32(5.1) + labels.astype(np.float32)})
    words = with_words(numbers, rng.random((200, 60)) < 0.4, [f"word{number}" for number in range(60)])
    view = show(Z, Z, features=words)
    assert "≈0.0012346" in view.hover(Z[7])
    view.frame.select_option("#color", label="word59")
    view.page.mouse.click(*view.pixels(Z[7]))
    card = dict(zip(*(view.frame.locator(f"#card {tag}").all_text_contents() for tag in ("dt", "dd")), strict=True))
    assert [card["size"], card["share"], card["depth"]] == ["45", "0.00123456789", "8.1"]
    is_whole = budget > 16_000
    assert ("word59 (estimate)" in view.frame.text_content("#legend")) != is_whole
    assert card.get("word59") == (f"{words.values[7, 62]:g}" if is_whole else None)
    assert not any("estimate" in name for name in card)
    assert ("word59" in view.frame.locator("#filter-by option").all_text_contents()) == is_whole

    view.tab("filter")
    view.frame.select_option("#filter-by", label="size")
    view.frame.click("#add-filter")
    for low, high, rows in [(0, 45, [7]), (2**30 + 1, 2**30 + 1, [8])]:
        view.frame.get_by_label("From", exact=True).fill(str(low))
        view.frame.get_by_label("To", exact=True).fill(str(high))
        view.frame.click("#select-shown")
        assert view.selection() == rows


def test_a_1d_map_of_distances_can_be_searched(show):
    X, Z, labels = planted(40)
    view = show(squareform(pdist(X)), Z[:, :1], labels, metric="precomputed")
    assert search(view, "row 17") == "1 of 40 points."
    (row,) = view.download().drop(columns="cluster").to_dict("records")
    assert row == {"row": 17, "z1": pytest.approx(Z[17, 0]), "label": 1}


def test_all_points_are_drawn_and_crowds_are_more_opaque(open_page, tmp_path):
    rng = np.random.default_rng(0)
    sizes, lone = [1500, 12_000, 110_000], np.column_stack([np.linspace(-1, 7, 30), np.full(30, 3)])
    Z = np.vstack([*(rng.uniform(-1, 1, (size, 2)) + np.array([3 * at, 0]) for at, size in enumerate(sizes)), lone])
    path = report(Z, Z, tmp_path / "r.html", explanation=Explanation([], np.full(len(Z), -1)))
    view = open_page(path, viewport=(1000, 500))
    assert view.frame.text_content("#drawn") == "Drawing all 123,530 points"
    spots = rng.uniform(-0.8, 0.8, (3, 500, 2)) + np.array([[[0, 0]], [[3, 0]], [[6, 0]]])
    ink = 1 - colors_at(view, np.vstack([*spots, lone]))[:, 0]
    thin, middling, dense = ink[:1500].reshape(3, -1).mean(axis=1)
    assert 0 < 2 * thin < middling < dense / 1.3
    assert ink[1500:].min() > 0.03

    # The page holds only some rows' neighbours, and leads to one of those.
    for spot in lone:
        view.page.mouse.click(*view.pixels(spot))
        if not view.listed("#neighbors"):
            break
    view.frame.click("text=Go to the nearest row that has them")
    row = int(view.frame.text_content("#card b").removeprefix("Row "))
    assert Z[row, 1] == 3 and len(view.listed("#neighbors")) == 10

    view = open_page(path, viewport=(1000, 500), first_script=WITHOUT_WEBGL)
    said = "This browser has no WebGL. Drawing a sample of 20,000 of 123,530 points"
    assert view.frame.text_content("#drawn") == said
    assert colors_at(view, spots[2])[:, 0].mean() < 0.5
    view.lasso(np.array([6, 0]), 1.47)
    assert len(view.selection()) == sizes[2]
