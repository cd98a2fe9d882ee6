from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from gpumaps.io import read_chunks, read_data

KINDS = pd.Series(["oak", "elm", "red ash"] * 4, name="species")
NAMES = [f"t{row}" for row in range(12)]


@pytest.fixture(autouse=True)
def _rows(_in_scratch):
    np.save("rows.npy", np.ones((12, 2)))
    pd.DataFrame({"tree": NAMES, "id": range(1, 13), "a": 0.5}).to_csv("rows.csv", index=False)


@pytest.mark.parametrize("rows", ["rows.npy", "rows.csv"])
@pytest.mark.parametrize("labels", [KINDS, pd.Series([0, 1, 1] * 4)], ids=["words", "numbers"])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("sep", ",;\t")
def test_labels_as_pandas_writes_them(rows, labels, header, index, sep):
    labels.to_csv("y.csv", header=header, index=index, sep=sep)
    assert list(read_data(rows, "y.csv").labels) == list(labels)


@pytest.mark.parametrize("ids", [NAMES, range(1, 13)], ids=["names", "numbers"])
@pytest.mark.parametrize(
    "write",
    [
        lambda table: table.to_csv("y.x", index=False),
        lambda table: table.to_csv("y.x", index=False, header=False, sep=" "),
        lambda table: table.iloc[:, ::-1].to_csv("y.x", index=False),
        lambda table: table.to_parquet("y.x", index=False),
        lambda table: table.to_json("y.x", orient="records"),
    ],
)
def test_labels_are_matched_by_their_ids(ids, write):
    write(pd.DataFrame({"which": ids, "species": KINDS}).sample(frac=1, random_state=0))
    assert list(read_data("rows.csv", "y.x").labels) == list(KINDS)
    assert [label for chunk in read_chunks("rows.csv", "y.x", n_rows=5) for label in chunk.labels] == list(KINDS)


def test_rows_without_a_label_and_further_columns():
    pd.DataFrame({"tree": NAMES, "plot": 7, "label": KINDS})[1:].to_csv("y.csv", index=False)
    with pytest.warns(UserWarning, match="1 row.* 't0'"):
        data = read_data("rows.csv", "y.csv")
    assert (list(data.labels), data.carried["plot"][1]) == ([None, *KINDS[1:]], "7")


def test_ids_that_are_not_the_datas_are_refused():
    KINDS.set_axis([name.upper() for name in NAMES]).to_csv("y.csv")
    with pytest.raises(ValueError, match=r"'T0', are not the data's, such as 't0'"):
        read_data("rows.csv", "y.csv")


@pytest.mark.parametrize(("lines", "first"), [(["Paris, France"] * 12, "Paris, France"), (range(10, 46, 3), 10.5)])
def test_a_comma_may_be_part_of_a_label(lines, first):
    Path("y.txt").write_text("".join(f"{line},5\n" if first == 10.5 else f"{line}\n" for line in lines))
    assert read_data("rows.npy", "y.txt").labels[0] == first


def test_numbered_ids_are_never_passed_over():
    pd.DataFrame({"sample": range(1001, 1085, 7), "id": range(101, 113), "a": 1}).to_csv("a.csv", index=False)
    for name, ids, message in [
        ("sample", range(1078, 1000, -7), "data.id=sample"),
        ("tree", range(102, 114), "not the"),
    ]:
        pd.DataFrame({name: ids, "kind": KINDS}).to_csv("y.csv", index=False)
        with pytest.raises(ValueError, match=message):
            read_data("a.csv", "y.csv")
    with pytest.warns(UserWarning, match="taken in order"):
        read_data("rows.npy", "y.csv")


def test_an_index_is_not_the_labels():
    pd.DataFrame({"tree": NAMES, "kind": KINDS})[::-1].to_csv("y.csv")
    assert list(read_data("rows.csv", "y.csv").labels) == list(KINDS)


@pytest.mark.parametrize("form", ["Name{0} Smith{0}", "Name{0}, First", "2020-01-1{0} 12:00"])
def test_labels_that_all_differ_stay_whole(form):
    Path("y.txt").write_text("\n".join(labels := [form.format(row) for row in range(12)]))
    assert list(read_data("rows.csv", "y.txt").labels) == labels


def test_accents_match_however_they_are_spelled():
    Path("a.csv").write_text("name,a\ncafé,1\ntea,2\nnée,3\n", encoding="utf-8")
    Path("y.csv").write_text("ne\u0301e,x\ntea,y\ncafe\u0301,y\n", encoding="utf-8")
    assert list(read_data("a.csv", "y.csv").labels) == ["y", "y", "x"]


def test_images_are_matched_by_their_names():
    Path("photos/all").mkdir(parents=True)
    for name in NAMES:
        Image.new("L", (2, 2)).save(f"photos/all/{name}.png")
    KINDS.set_axis(NAMES).to_csv("y.csv")
    data = read_data("photos", "y.csv")
    assert dict(zip(data.carried["file"], data.labels, strict=True))["all/t11.png"] == KINDS[11]
