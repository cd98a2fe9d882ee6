"""Written tables, as Python's own CSV reader sees them."""

import csv

import pandas as pd
import pytest

from gpumaps.io.tables.writing import write_csv


def read(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize(
    ("text", "written"),
    [("=1+1", "'=1+1"), ("'=1+1", "'=1+1"), ("-1.5", "-1.5"), ("a\rb", "a\rb"), ('é,"\n', 'é,"\n')],
)
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_text_stays_one_text_in_a_cell_and_in_the_header(tmp_path, text, written, dtype):
    table = pd.DataFrame({"name": pd.Series([text, None], dtype=dtype), "x": [-1, 2]})
    write_csv(table, path := tmp_path / "t.csv")
    assert read(path) == [["name", "x"], [written, "-1"], ["", "2"]] and table["name"][0] == text
    write_csv(pd.DataFrame({text: [1]}), path)
    assert read(path) == [[written], ["1"]]


def test_numbers_among_texts_and_bytes_of_a_file_name_are_appended(tmp_path):
    table = pd.DataFrame({"mixed": pd.Series([-5, "bad\udcff"], dtype=object), "share": [1 / 3, None]})
    write_csv(table[:1], path := tmp_path / "t.csv", digits=2)
    write_csv(table[1:], path, append=True)
    assert path.read_bytes() == b"mixed,share\n-5,0.33\nbad\\udcff,\n"
