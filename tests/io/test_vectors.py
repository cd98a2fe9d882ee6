"""A column of vectors, as each library writes one."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import feather, parquet

import gpumaps
from gpumaps.io import read_chunks, read_data

X = np.random.default_rng(0).normal(size=(30, 12)).round(4)
TITLES = [f'café "{row}", total' for row in range(29)] + ["total"]
FRAME = pd.DataFrame({"title": TITLES, "year": 1990 + np.arange(30) % 7, "embedding": X.tolist()})


def with_cells(form):
    return FRAME.assign(embedding=[form(row) for row in X])


def arrow_stream(path):
    table = pa.Table.from_pandas(FRAME)
    with pa.ipc.new_stream(path, table.schema) as file:
        file.write_table(table, 7)


def arrow_column(column):
    return lambda path: parquet.write_table(pa.Table.from_pandas(FRAME).set_column(2, "embedding", column), path)


def spark_vectors():
    dense = [{"type": 1, "size": None, "indices": None, "values": row} for row in X.tolist()]
    return pa.array([*dense[:-1], {"type": 0, "size": 12, "indices": [*range(12)][::-1], "values": X[-1, ::-1]}])


WRITERS = {
    "parquet": FRAME.to_parquet,
    "feather": FRAME.to_feather,
    "arrow stream": arrow_stream,
    "polars parquet": pl.from_pandas(FRAME).write_parquet,
    "polars arrays": pl.from_pandas(FRAME).with_columns(embedding=pl.Series(X)).write_ipc,
    "tensors": arrow_column(pa.FixedShapeTensorArray.from_numpy_ndarray(X)),
    "spark": arrow_column(spark_vectors()),
    "texts in parquet": with_cells(lambda row: str(row.tolist())).to_parquet,
    "json lines": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "polars json lines": pl.from_pandas(FRAME).write_ndjson,
    **{
        f"json {orient}": lambda path, orient=orient: FRAME.to_json(path, orient=orient, indent=1)
        for orient in ("records", "columns", "index", "split", "table")
    },
    "json lists": lambda path: Path(path).write_text(json.dumps(FRAME.to_dict("list"))),
    "service": lambda path: Path(path).write_text(json.dumps({"model": "m", "data": FRAME.to_dict("records")})),
    **{
        f"batches of one {write}": getattr(with_cells(lambda row: [row.tolist()]), write)
        for write in ("to_parquet", "to_csv", "to_json")
    },
    "csv": FRAME.to_csv,
    "tsv": lambda path: FRAME.to_csv(path, sep="\t", index=False),
    "csv of arrays": with_cells(np.array).to_csv,
    "csv of numpy's numbers": with_cells(list).to_csv,
    "csv of tensors": with_cells(lambda row: repr(torch.tensor(row))).to_csv,
    "csv of tuples": with_cells(lambda row: tuple(row.tolist())).to_csv,
    "postgres": with_cells(lambda row: "{" + ",".join(map(str, row)) + "}").to_csv,
    "bare": lambda path: with_cells(lambda row: ",".join(map(str, row))).to_csv(path, sep="\t"),
    "decimal commas": lambda path: with_cells(lambda row: " ".join(map(str, row)).replace(".", ",")).to_csv(
        path, sep=";"
    ),
    "sheet": lambda path: FRAME.to_excel(Path(path).open("wb"), engine="openpyxl"),  # noqa: SIM115
}


@pytest.mark.parametrize("way", WRITERS)
def test_the_vectors_are_mapped_and_the_rest_is_carried(way):
    WRITERS[way]("rows")
    data = read_data("rows", "year")
    assert_array_equal(data.X, X)
    assert_array_equal(data.labels, FRAME["year"])
    assert_array_equal(np.vstack([chunk.X for chunk in read_chunks("rows", n_rows=4)]), X)
    assert "Took the vectors in 'embedding'" in " ".join(data.notes)
    assert list(data.carried["title"]) == TITLES


@pytest.mark.parametrize(("stored", "read"), [("f2", "f4"), ("f4", "f4"), ("i1", "f4"), ("?", "f4"), ("i8", "f8")])
def test_types_are_widened_no_further_than_needed(stored, read):
    values = (10 * X).astype(stored)
    pd.DataFrame({"v": list(values)}).to_feather("a")
    found = read_data("a").X
    assert found.dtype == read
    assert_array_equal(found, values)


@pytest.mark.parametrize("write", ["to_csv", "to_parquet", "to_json"])
def test_strings_of_bits(write):
    bits = np.random.default_rng(0).random((20, 166)) < 0.1
    getattr(pd.DataFrame({"mass": range(20), "fp": ["".join(map(str, row * 1)) for row in bits]}), write)("a")
    assert_array_equal(read_data("a").X, bits)


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(X.tolist()),
        json.dumps(X.tolist(), indent=2),
        "\n".join(map(json.dumps, X.tolist())),
        "v\n" + "\n".join(map(json.dumps, X.tolist())),
        "".join(f"{row}\t{vector}\n" for row, vector in enumerate(X.tolist())),
        "id,v\n" + "".join(f"{row},{vector}\n" for row, vector in enumerate(X.tolist())),
        "// Exported today\n" + "\n".join(json.dumps({"v": row}) for row in X.tolist()),
        json.dumps(dict(zip(TITLES, X.tolist(), strict=True))),
        json.dumps(dict(zip("abcdefghijkl", X.T.tolist(), strict=True))),
        "\n".join(json.dumps({"meta": {"tags": ["a"]}, "data": {"vector": row}}) for row in X.tolist()),
    ],
    ids=range(10),
)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_vectors_alone(text, encoding, end):
    Path("a.txt").write_bytes(text.replace("\n", end).encode(encoding))
    assert_array_equal(read_data("a.txt").X, X)


@pytest.mark.parametrize("orient", ["columns", "index"])
@pytest.mark.parametrize("names", [{"index": TITLES[::-1]}, {"columns": list("abcdefghijkl")}])
def test_json_of_numbers_alone_has_its_longer_axis_for_rows(orient, names):
    pd.DataFrame(X, **names).to_json("a", orient=orient)
    assert_array_equal(read_data("a").X, X)


def test_intervals_and_tags_do_not_displace_the_features():
    lists = {"bin": [[0, 10]] * 30, "tags": [[1, 2], [3, 4], [5, 6, 7]] * 10}
    pd.DataFrame(X).add_prefix("c").assign(**lists).to_parquet("a")
    assert_array_equal(read_data("a").X, X)


def test_one_record_is_one_row():
    Path("a.json").write_text(json.dumps({"id": 7, "v": X[0].tolist()}))
    assert_array_equal(read_data("a.json").X, X[:1])


def test_several_columns_are_listed_and_can_be_chosen_or_joined():
    FRAME.assign(image=X[:, :9].tolist(), tokens=[[1] * (2 + row) for row in range(30)]).to_parquet("a")
    with pytest.raises(ValueError, match=r"'embedding' \(12 numbers\), 'image' \(9 numbers\)\. .*data.columns"):
        read_data("a")
    data = read_data("a", exclude="embedding")
    assert_array_equal(data.X, X[:, :9])
    assert list(data.carried) == ["title", "year", "tokens"]
    joined = read_data("a", columns=["year", "image"])
    assert_array_equal(joined.X, np.column_stack([FRAME["year"], X[:, :9]]))
    assert_array_equal(read_data("a", columns=joined.feature_names).X, joined.X)
    assert read_data("a", text="title").feature_names == ["year"]


def test_earlier_rules_carry_the_vectors_as_text():
    FRAME[:-1].to_parquet("a")
    data = read_data("a", rules=2)
    assert (data.feature_names, data.carried["embedding"][0]) == (["year"], str(X[0].tolist()))


@pytest.mark.parametrize("way", ["to_parquet", "to_feather", "to_csv", "to_json"])
@pytest.mark.parametrize(("cell", "fault"), [([1.5, 2.0], "has 2 number"), (None, "is missing"), ([], "is missing")])
@pytest.mark.parametrize("row", [0, 17])
def test_a_faulty_vector_is_named_by_its_row(way, cell, fault, row):
    cells = X.tolist()
    cells[row] = cell
    getattr(FRAME.assign(embedding=cells), way)("a")
    with pytest.raises(ValueError, match=rf"row {row + 1}\b.*'embedding', {fault}"):
        list(read_chunks("a", n_rows=1 if row else 5))
    if not cell:
        assert np.flatnonzero(np.isnan(read_data("a", missing="drop").X).all(axis=1)).tolist() == [row]


def test_vectors_that_numpy_has_shortened_are_refused():
    pd.DataFrame({"year": [1, 5], "v": list(np.random.default_rng(0).random((2, 1536)))}).to_csv("a.csv")
    with pytest.raises(ValueError, match=r"row 1 .*shortened"):
        read_data("a.csv")


@pytest.mark.parametrize(("way", "line"), [("json lines", 30), ("csv", 31), ("json records", r"\d+")])
def test_a_file_that_is_cut_short_is_named_by_its_line(way, line):
    WRITERS[way]("a")
    Path("a").write_bytes(Path("a").read_bytes()[:-30])
    with pytest.raises(ValueError, match=rf"[Ll]ine {line} is (cut short|never closed)"):
        read_data("a")


def test_what_pandas_keeps_in_the_metadata():
    frame = pd.DataFrame({"a": X[:, 0], "site": pd.Categorical([101, 950] * 15)})
    frame.set_axis(pd.RangeIndex(1000, 1060, 2, name="sample")).to_parquet("a")
    chunks = list(read_chunks("a", n_rows=20))
    assert (chunks[1].feature_names, chunks[1].carried["sample"][0]) == (["a"], "1040")
    assert read_data("a", rules=2).feature_names == ["a", "site"]


def test_the_images_of_a_hugging_face_data_set_are_not_carried():
    feather.write_feather(pa.table({"image": [{"bytes": b"\x89PNG", "path": "a.png"}] * 30, "v": X.tolist()}), "a")
    assert list(read_data("a").carried) == ["image.path"]


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        with_cells(np.array),
        with_cells(str),
        FRAME["embedding"],
        pl.from_pandas(FRAME),
        pl.Series(X),
        pa.Table.from_pandas(FRAME),
    ],
    ids=range(7),
)
def test_frames(frame):
    model = gpumaps.PCA().fit(frame)
    assert_allclose(model.transform(frame), gpumaps.PCA().fit_transform(X), atol=1e-5)
    assert gpumaps.evaluate(frame, model.transform(X)) == gpumaps.evaluate(X, model.transform(X))


def test_a_frames_other_columns_reach_the_report():
    assert '"year"' in gpumaps.report(pl.from_pandas(FRAME), X[:, :2], "r.html").path.read_text()


def test_faults_in_frames():
    with pytest.raises(ValueError, match="several columns of vectors: 'embedding', 'other'"):
        gpumaps.PCA().fit(FRAME.assign(other=X.tolist()))
    for cell, fault in ((None, "is missing"), ([1.5], "has 1 number")):
        with pytest.raises(ValueError, match=f"row 29 .* {fault}"):
            gpumaps.PCA().fit(FRAME.assign(embedding=[*X[:-1], cell]))
