import base64
import io
import json
import re
import zlib
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from PIL import Image
from scipy import sparse
from scipy.spatial.distance import cdist, cosine, pdist, squareform

from gpumaps.analysis import evaluate, evaluate_points, explain
from gpumaps.viz import report
from gpumaps.viz.html_report import feature_summary, layers, neighborhoods, thumbnails
from gpumaps.viz.html_report.row_texts import cut_to_fit
from gpumaps.viz.html_report.wording import caveats

X = np.random.default_rng(0).normal(size=(80, 5))
Z = X[:, :2]


def content(written):
    page = written.path.read_text(encoding="utf-8")
    return json.loads(re.search('type="application/json">(.*?)</script>', page)[1])


def unpacked(array):
    planes = np.frombuffer(zlib.decompress(base64.b64decode(array["deflated"])), np.uint8)
    return np.frombuffer(planes.reshape(int(array["dtype"][1]), -1).T.tobytes(), array["dtype"])


def test_the_report_holds_the_figures_of_evaluate_and_the_groups_it_is_given(tmp_path):
    labels = X[:, 0] > 0
    explanation = explain(X, Z, groups=np.where(labels, "right", "left"))
    data = content(report(X, Z, tmp_path / "new" / "r.html", labels, explanation=explanation))
    assert {row["name"]: row["value"] for row in data["maps"][0]["quality"]} == {
        name: score for name, score in evaluate(X, Z, labels).items() if name != "recall_auc"
    }
    assert [(group["name"], group["described"]["features"][0]["name"]) for group in data["clusters"]["levels"][0]] == [
        ("left", "x0"),
        ("right", "x0"),
    ]
    assert data["notes"] == []


def test_measured_labels_are_a_scale_and_get_no_purity(tmp_path):
    data = content(report(X, Z, tmp_path / "r.html", X[:, 3]))
    layers = {layer["name"]: layer for layer in data["layers"] + data["maps"][0]["layers"]}
    assert "values" in layers["label"] and "codes" not in layers["label"]
    assert "purity" not in layers


def test_labels_of_mixed_kinds_and_stored_scores_are_shown(tmp_path):
    scores = {"recall": 0.5, "stress": None, "fit_seconds": 3.0}
    data = content(report(X, Z, tmp_path / "r.html", [1, "a", None, b"x"] * 20, scores=scores))
    assert data["layers"][0]["names"] == ["1", "a", "x"]
    assert [(row["name"], row["value"]) for row in data["maps"][0]["quality"]] == [("recall", 0.5)]


def test_distances_give_a_report_without_features(tmp_path):
    data = content(report(squareform(pdist(X)), Z, tmp_path / "r.html", metric="precomputed"))
    assert data["features"] is None
    assert "no features" in data["notes"][0] and data["clusters"]["levels"]
    with_gap = squareform(np.where(np.arange(80 * 79 // 2) == 7, np.nan, pdist(X)))
    data = content(report(with_gap, Z, tmp_path / "r.html", metric="precomputed"))
    assert "distances are missing" in data["notes"][0] and data["lists"] == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Z": Z[:9]}, "80 rows but Z has 9"),
        ({"Z": {"a": Z, "b": Z[:9]}}, "map 'b'.*80 rows but Z has 9"),
        ({"Z": {}}, "no map"),
        ({"Z": {"a": Z, "b": Z}, "scores": {"recall": 1}}, "one map"),
        ({"labels": [1]}, "labels"),
        ({"ids": [1]}, "ids"),
        ({"texts": ["a"]}, "texts"),
        ({"images": np.zeros((79, 4, 4))}, "80 rows, not 79"),
        ({"images": np.zeros((80, 5))}, "shape"),
        ({"images": np.zeros((80, 0, 4))}, "shape"),
        ({"images": [None] * 80}, "no image"),
        ({"images": ["gone.png"] * 80}, "gone.png cannot be read"),
        ({"metadata": pd.DataFrame({"a": [1]})}, "metadata has 1 rows"),
        ({"metadata": {"a": range(80), "b": [1]}}, r"metadata\['b'\] must hold one value"),
        ({"features": X[:9]}, "features has 9"),
        ({"feature_names": ["a"]}, "feature_names"),
        ({"explanation": explain(X[:30], Z[:30])}, "30 rows"),
        ({"path": "."}, "folder"),
    ],
)
def test_bad_input_leaves_an_earlier_report_alone(change, message, tmp_path):
    path = tmp_path / "r.html"
    path.write_text("earlier")
    with pytest.raises(ValueError, match=message):
        report(**{"X": X, "Z": Z, "path": path} | change)
    assert path.read_text() == "earlier"


@pytest.mark.parametrize("change", [{"images": "photos/"}, {"images": [{}] * 80}, {"metadata": X}])
def test_input_of_the_wrong_kind_is_named(change, tmp_path):
    with pytest.raises(TypeError, match=rf"{next(iter(change))}\S* must be"):
        report(X, Z, tmp_path / "new" / "r.html", **change)
    assert not (tmp_path / "new").exists()


def test_images_of_every_form_give_the_same_thumbnails(tmp_path):
    color = np.random.default_rng(0).integers(256, size=(80, 6, 6, 3), dtype=np.uint8)
    grey, paths = color[..., 0], [tmp_path / f"{row}.png" for row in range(80)]
    for image, path in zip(color, paths, strict=True):
        Image.fromarray(image).save(path)
    clear = np.concatenate([color, 0 * color[..., :1]], axis=3)
    explanation = explain(X, Z)
    for images, expected in [
        (color, color),
        (torch.tensor(color / 255).permute(0, 3, 1, 2), color),
        (pd.Series(map(str, paths)), color),
        ([None, *map(Image.fromarray, color[1:])], color),
        (clear, 255 + 0 * grey),
        (list(grey), grey),
        (sparse.csr_matrix(grey.reshape(80, -1)), grey),
        (pd.DataFrame(grey.reshape(80, -1) * 257.0), grey),
        (grey[:, None] / 50 - 2, grey),
    ]:
        held = content(report(X, Z, tmp_path / "r.html", images=images, explanation=explanation))["images"]
        strip, rows = Image.open(io.BytesIO(base64.b64decode(held["strips"][0]))), unpacked(held["rows"])
        assert len(rows) == 80 - (isinstance(images, list) and images[0] is None)
        np.testing.assert_array_equal(np.asarray(strip), np.concatenate(expected[rows]))


@pytest.mark.parametrize(
    ("wrap", "metric", "most_rows"),
    [
        (np.asarray, "cosine", 30),
        (np.asarray, "cosine", 1000),
        (sparse.csr_array, "cosine", 30),
        (sparse.csr_array, "cosine", 1000),
        (np.asarray, cosine, 30),
    ],
)
def test_the_neighbours_are_true_however_they_are_found(wrap, metric, most_rows, monkeypatch, tmp_path):
    monkeypatch.setattr(neighborhoods, "_MOST_POINTS_SCORED", 30)
    monkeypatch.setattr(neighborhoods, "_MOST_ROWS", most_rows)
    data = content(report(wrap(X), Z, tmp_path / "r.html", metric=metric))
    rows, lists, distances = (unpacked(data["neighbors"][part]) for part in ("rows", "lists", "distances"))
    np.testing.assert_allclose(distances.reshape(-1, 10), np.sort(cdist(X[rows], X, "cosine"))[:, 1:11], rtol=1e-3)
    assert ("no quick search" in " ".join(data["notes"])) == callable(metric) == (data["clusters"]["kind"] == "group")
    assert len(set(rows)) == min(most_rows, 80)
    np.testing.assert_array_equal(lists.reshape(-1, 10), cdist(X[rows], X, "cosine").argsort()[:, 1:11])
    assert ("neighbours of a random 30 of the 80" in " ".join(data["notes"])) == (most_rows == 30)
    recall = next(unpacked(layer["values"]) for layer in data["maps"][0]["layers"] if layer["name"] == "recall")
    scored = ~np.isnan(recall)
    assert scored.sum() >= 30
    np.testing.assert_allclose(recall[scored], evaluate_points(X, Z, metric="cosine")["recall"][scored], rtol=1e-6)


@pytest.mark.parametrize("n_rows", [6, 80])
def test_equal_rows_are_each_others_nearest(n_rows, tmp_path):
    rows = X[np.random.default_rng(0).permutation(np.r_[[0] * 14, 1, 1, 2, 2, 2, 3:64])[:n_rows]]
    held = content(report(rows, rows[:, :2], tmp_path / "r.html"))["neighbors"]
    lists, distances = (unpacked(held[part]).reshape(n_rows, -1) for part in ("lists", "distances"))
    table = cdist(rows, rows)
    np.testing.assert_allclose(np.take_along_axis(table, lists, 1), np.sort(table)[:, 1:11], atol=1e-5)
    np.testing.assert_allclose(distances, np.sort(table)[:, 1:11], rtol=1e-3)
    assert all(len({row, *others}) == len(others) + 1 for row, others in enumerate(lists))


def test_each_of_several_maps_has_its_own_figures_and_its_change(tmp_path):
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(3000, 2))
    moved = points[:, ::-1] * [-50, 50] + 7
    moved[:20] = moved[:20] + 80 * rng.choice([-1, 1], (20, 2))
    maps = {"one": points, 2: points[:, ::-1] * [-50, 50] + 7, "PCA moved": moved, "line": points[:, :1]}
    held = content(report(points, maps, tmp_path / "r.html"))["maps"]
    assert [one["name"] for one in held] == ["one", "2", "PCA moved", "line"] and "projection" in held[2]["caveats"][0]
    for one, Z in list(zip(held, maps.values(), strict=True))[2:]:
        assert one["quality"][0]["value"] == pytest.approx(evaluate(points, Z)["recall"])
    # A map that is only turned and scaled is turned back, and no row's neighbours have changed.
    np.testing.assert_allclose(np.array(held[1]["turn"]) @ [[0, -1], [1, 0]], np.eye(2), atol=1e-9)
    assert held[0]["turn"] is held[3]["turn"] is None
    changed = [unpacked(one["lists"][-1]["rows"]) for one in held]
    assert len(changed[0]) == len(changed[1]) == 0 and set(changed[2][:20]) == set(range(20))


def test_pictures_leave_bits_as_features_and_are_sharp_if_there_is_room(monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    bits, pictures = rng.random((30, 200)) < 0.2, np.full((30, 400, 400), 255, np.uint8)
    pictures[:, ::9, ::7] = 0

    def side():
        data = content(report(bits, Z[:30], tmp_path / "r.html", images=pictures))
        assert len(data["features"]["names"]) == 200
        return {Image.open(io.BytesIO(base64.b64decode(file))).width for file in data["images"]["sharp"]}

    assert side() == {400}
    monkeypatch.setattr(thumbnails, "_MOST_SHARP_BYTES", 100)
    assert side() == set()


def test_images_stop_at_their_budget_of_bytes(monkeypatch, tmp_path):
    monkeypatch.setattr(thumbnails, "_MOST_BYTES", 10_000)
    monkeypatch.setattr(thumbnails, "_STRIP_HEIGHT", 160)
    data = content(report(X, Z, tmp_path / "r.html", images=np.random.default_rng(0).random((80, 16, 16))))
    assert 5000 < sum(len(base64.b64decode(strip)) for strip in data["images"]["strips"]) <= 10_000
    assert len(unpacked(data["images"]["rows"])) == 30 and "images of a random 30 of the 80" in data["notes"][0]


def metadata_of(data):
    return {layer["name"]: layer for layer in data["layers"] if layer["role"] == "metadata"}


def test_metadata_are_read_by_their_content(tmp_path):
    numbers = {
        "dates": ([date(1970, 1, 2), None] * 40, 86_400_000),
        "decimals": ([Decimal("1.5"), None] * 40, 1.5),
        "counts": ([7, pd.NA] * 40, 7),
        "big-endian": (np.array([2.5, np.inf] * 40, ">f8"), 2.5),
    }
    classes = {
        "long ids": ([2**60 + 1, None] * 40, [str(2**60 + 1)]),
        "longer ids": ([10**30 + 1, Decimal(10**30 + 2)] * 40, [str(10**30 + 1), str(10**30 + 2)]),
        "mixed": ([1, "\ud83d", None, (1, 2)] * 20, ["(1, 2)", "1", "\ufffd"]),
        "empty": ([None] * 80, []),
    }
    metadata = {name: column for name, (column, _) in (numbers | classes).items()}
    held = metadata_of(content(report(X, Z, tmp_path / "r.html", metadata=metadata)))
    for name, (_, first) in numbers.items():
        np.testing.assert_array_equal(unpacked(held[name]["values"]), [first, np.nan] * 40, name)
    for name, (_, names) in classes.items():
        assert held[name]["names"] == names and "values" not in held[name]
    frame = pl.DataFrame({name: metadata[name] for name in ("dates", "long ids")})
    assert metadata_of(content(report(X, Z, tmp_path / "r.html", metadata=frame))) == {
        name: held[name] for name in frame.columns
    }


def test_half_a_character_is_replaced(tmp_path):
    cut = ["smile \ud83d", "frown"] * 40
    data = content(report(X, Z, tmp_path / "r.html", pd.Series(cut, dtype=object, name="mood"), ids=cut, texts=cut))
    assert data["ids"] == data["texts"]["texts"] == ["smile \ufffd", "frown"] * 40
    assert (data["layers"][0]["title"], data["layers"][0]["names"]) == ("mood", ["frown", "smile \ufffd"])


@pytest.mark.parametrize(
    ("limit", "most", "kept", "left_out"),
    [("_MOST_COLUMNS", 2, "ab", "c"), ("_MOST_VALUES", 100, "a", "b, c"), ("_MOST_BYTES", 3000, "ac", "b")],
)
def test_metadata_are_bounded_and_the_page_says_so(limit, most, kept, left_out, monkeypatch, tmp_path):
    monkeypatch.setattr(layers, limit, most)
    metadata = {"a": X[:, 0], "b": [f"{row:99}" for row in range(80)], "c": X[:, 0] > 0}
    data = content(report(X, Z, tmp_path / "r.html", metadata=metadata))
    assert "".join(metadata_of(data)) == kept
    assert data["notes"] == [
        f"The page has room for {len(kept)} of the 3 columns of metadata. It leaves out {left_out}."
    ]


def test_only_the_longest_texts_are_cut():
    texts = ["a" * 100, "b" * 1000, "", "c" * 5000]
    assert cut_to_fit(texts, 6100) == (texts, None)
    assert cut_to_fit(texts, 3100) == ([*texts[:3], "c" * 1999 + "…"], 2000)
    assert [len(text) for text in cut_to_fit(texts, 700)[0]] == [100, 300, 0, 300]


def test_caveats_follow_what_was_measured(tmp_path):
    def lines(**options):
        return " ".join(content(report(X, Z, tmp_path / "r.html", method="umap", **options))["maps"][0]["caveats"])

    assert f"(spearman {evaluate(X, Z)['spearman']:.2f})" in lines()
    said = lines(scores={"spearman": 0.9, "density": 0.1})
    assert "gaps between clusters mostly follow" in said and "densities of clusters mean little" in said
    said = " ".join(caveats("umap", 5000, {"density": 0.6}))
    assert "gaps between clusters were not compared" in said and "clusters follow the data only loosely" in said


def test_each_weight_is_advised_once_for_a_low_score_and_a_method_that_has_it(make):
    method = make()

    def times_advised(**scores):
        said = " ".join(caveats(type(method).__name__, 5000, scores))
        return [said.count(f"{name}=1") for name in ("global_weight", "density_weight")]

    has_them = "global_weight" in method.get_params()
    assert times_advised(spearman=0.3, density=0.8) == [has_them, 0]
    assert times_advised(spearman=np.nan, density=0.6) == [0, has_them]


def test_caveats_fit_the_method():
    assert "projection" in caveats("PCA", 100)[0]
    assert "only 100 rows" in " ".join(caveats("t-SNE", 100))
    assert "rows" not in " ".join(caveats("umap", 5000))
    assert caveats("my own", 100) == caveats(None, 100)


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("n_rows", [3, 20, 90, 1000])
def test_the_summary_keeps_to_its_budget_and_to_the_data(wrap, n_rows, monkeypatch):
    monkeypatch.setattr(feature_summary, "_BUDGET_BYTES", 4000)
    monkeypatch.setattr(feature_summary, "_FEWEST_FEATURES", 20)
    rng = np.random.default_rng(1)
    points, data = rng.normal(size=(n_rows, 2)), rng.normal(size=(n_rows, 200)) + 1000
    data[:, 150] += 20 * (points[:, 0] > 0)
    data[:, 7] = 0.1
    classes = rng.integers(-1, 2, n_rows)
    columns = np.sort(feature_summary.choose_features(wrap(data), points, wanted=[7]))
    summary = feature_summary.summarize_features(wrap(data), columns, points, [classes])

    assert summary.means.nbytes + summary.spreads.nbytes <= 4000
    assert {7, 150} <= set(columns)
    codes = summary.means.astype(float)
    means = summary.centers + summary.scales * codes * abs(codes) / 127**2
    for cell, mean in enumerate(means):
        rows = summary.cell_of_row == cell
        assert len(set(classes[rows])) == 1
        assert (abs(mean - data[rows][:, columns].mean(axis=0)) <= summary.scales / 127).all()
