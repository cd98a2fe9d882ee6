"""What a run tells its report of the rows: their images, texts and other columns."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from sklearn.datasets import load_digits

from gpumaps.cli import main
from gpumaps.runs import outputs

PCA = ["--method", "pca", "--out", "run"]
UMAP = ["--out", "run", "method.n_neighbors=3", "method.max_iter=5"]


@pytest.fixture(autouse=True)
def reports(tmp_path, monkeypatch):
    """The keywords of each page that is built."""
    calls = []

    def note(X, Z, **keywords):
        calls.append(keywords)
        return ""

    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(outputs.OPTIONAL, "map.png")
    monkeypatch.setattr("gpumaps.viz.html_report.page.build_page", note)
    return calls


def test_carried_columns_become_metadata_of_their_own_types(reports):
    rows = np.arange(12)
    table = pd.DataFrame(
        {
            "price": rows + 0.5,
            "name": [f"item {row}" for row in rows],
            "kind": np.where(rows < 6, "fruit", "tools"),
            "mass": np.where(rows == 3, np.nan, rows),
            "body": ["red apple", "green apple", "red saw"] * 4,
            "postcode": ["01234", "90210"] * 6,
            "sold": ["2024-02-29", "", "2023-01-05 12:30"] * 4,
            "almost": ["2024-02-30", "2024-02-01"] * 6,
            "shelf": ["top", "NA", "=low"] * 4,
        }
    )
    table[:8].to_csv("old.csv", index=False)
    table[8:].drop(columns="price").assign(shop="north").to_csv("new.csv", index=False)
    keys = ["--labels", "kind", "--text", "body", "data.exclude=[price,postcode]", "data.missing=drop"]
    assert main(["embed", "old.csv", *UMAP, *keys]) == 0
    assert main(["report", "run"]) == 0
    assert main(["run", "run/config.yaml", "output=again"]) == 0
    assert main(["update", "run", "new.csv", "--out", "grown"]) == 0
    assert main(["report", "grown"]) == 0
    for given, n_rows in zip(reports, [8, 8, 8, 12, 12], strict=True):
        kept, metadata = table[:n_rows].drop(3), pd.DataFrame(given["metadata"])
        assert list(metadata) == ["price", "postcode", "sold", "almost", "shelf", *["shop"] * (n_rows > 8)]
        for keyword, name in ("ids", "name"), ("labels", "kind"), ("texts", "body"):
            assert list(given[keyword]) == list(kept[name])
        assert_array_equal(metadata["price"], kept["price"].where(kept.index < 8))
        assert_array_equal(metadata["sold"], pd.to_datetime(kept["sold"], format="mixed"))
        assert metadata[["postcode", "almost", "shelf"]].fillna("NA").to_numpy().tolist() == (
            kept[["postcode", "almost", "shelf"]].to_numpy().tolist()
        )
        assert metadata["shelf"].isna().tolist() == (kept["shelf"] == "NA").tolist()
        assert given["images"] is None and given["title"] == "old.csv"


def test_the_digits_are_shown_as_they_were_before_scaling(reports):
    assert main(["embed", "digits", *PCA, "data.standardize=true"]) == 0
    assert_array_equal(reports[0]["images"], load_digits().images)


@pytest.mark.parametrize(
    ("shape", "is_image"),
    [((6, 7), True), ((3, 6, 7), True), ((6, 7, 3), True), ((64,), False), ((40, 3), False), ((6, 6, 6), False)],
)
def test_an_array_is_shown_as_images_if_it_has_their_shape(reports, shape, is_image):
    np.save("rows.npy", rows := np.random.default_rng(0).random((10, *shape)))
    assert main(["embed", "rows.npy", *PCA]) == 0
    assert_array_equal(reports[0]["images"], rows if is_image else None)


def test_flat_rows_are_images_of_the_shape_that_is_given(reports, capsys):
    pixels = np.random.default_rng(0).random((10, 1, 3, 4))
    pd.DataFrame(pixels.reshape(10, -1)).add_prefix("pixel").to_csv("rows.csv", index=False)
    for shape, complaint in ("[4,4]", "16 values, but a row has 12"), ("12", "[height, width]"), ("[2,2,3]", "1 or 3"):
        assert main(["embed", "rows.csv", *PCA, f"data.image_shape={shape}"]) == 2
        assert complaint in capsys.readouterr().err
        assert not Path("run").exists()
    assert main(["embed", "rows.csv", *UMAP, "data.image_shape=[3,4]"]) == 0
    assert main(["update", "run", "rows.csv", "--out", "grown"]) == 0
    assert main(["report", "run", "data.image_shape=[1,4,3]"]) == 0
    expected = [pixels, np.vstack([pixels, pixels]), pixels.reshape(10, 1, 4, 3)]
    for given, images in zip(reports, expected, strict=True):
        assert_allclose(given["images"], images, rtol=1e-6)


def test_each_row_of_a_grown_map_has_its_own_folders_file(reports):
    rng = np.random.default_rng(0)
    files = [Path(folder, kind, f"{n}.png") for folder in ("old", "new") for kind in "ab" for n in range(3)]
    for file in files:
        file.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(rng.integers(256, size=(6, 6), dtype=np.uint8)).save(file)
    assert main(["embed", "old", *UMAP]) == 0
    assert main(["update", "run", "new", "--out", "grown"]) == 0
    assert main(["report", "grown"]) == 0
    for given, n_rows in zip(reports, [6, 12, 12], strict=True):
        assert [Path(file).resolve() for file in given["images"]] == [file.resolve() for file in files[:n_rows]]


def test_a_folder_of_the_first_release_shows_its_carried_columns(reports):
    shutil.copytree(Path(__file__).parent / "format_1", ".", dirs_exist_ok=True)
    table = pd.read_csv("rows.csv").assign(shelf=["top", "low"] * 12)
    table.to_csv("wider.csv", index=False)
    assert main(["report", "run", "data.path=wider.csv"]) == 0
    assert list(reports[0]["labels"]) == list(table["kind"])
    assert list(reports[0]["metadata"]["shelf"]) == list(table["shelf"])
