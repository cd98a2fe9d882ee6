"""Folders and patterns, of tables and of images."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from scipy import sparse

from gpumaps.io import read_chunks, read_data
from gpumaps.io.formats.images import find_range, open_in_color

X = np.random.default_rng(0).normal(size=(24, 3)).round(3)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(name=[f"n{row}" for row in range(24)])
RAMP = np.add.outer(np.arange(8), np.arange(8)) * 17


def made(name):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    return Path(name)


WRITERS = {
    "snappy.parquet": lambda frame, path: frame.to_parquet(path, index=False),
    "arrow": lambda frame, path: frame.reset_index(drop=True).to_feather(path),
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("path", ["set", "set/data/part-*", "s?t/**/part-*"])
def test_parts_are_read_in_order_and_matched_by_name(suffix, path):
    for name in ("_SUCCESS", "README.md", "state.json", "dataset_info.json", "data/.part-1.crc", "_temporary/a.csv"):
        made(f"set/{name}").write_text("{}")
    for number, part in {0: FRAME[:0], 2: FRAME[:10], 9: FRAME[:0], 10: FRAME[10:].iloc[:, ::-1]}.items():
        WRITERS[suffix](part, f"set/data/part-{number}.{suffix}")
    data = read_data(path)
    assert_array_equal(data.X, X)
    assert list(data.carried["name"]) == list(FRAME["name"])
    assert data.carried["source_file"][-1].endswith(f"part-10.{suffix}")
    assert_array_equal(np.concatenate([chunk.rows for chunk in read_chunks(path, n_rows=4)]), np.arange(1, 25))


def test_partitions_are_columns():
    FRAME.assign(site=["a b"] * 12 + ["c/d"] * 12).to_parquet("set", partition_cols=["site"])
    assert_array_equal((data := read_data("set", "site")).X, X)
    assert list(data.labels) == list(pd.read_parquet("set")["site"])


def test_arrays_of_unlike_types_and_sparse_ones():
    np.save(made("dense/1.npy"), np.float32(X[:9]))
    np.save("dense/2.npy", X[9:])
    assert_array_equal(read_data("dense").X, np.vstack([np.float32(X[:9]), X[9:]]))
    for number in (0, 1):
        sparse.save_npz(made(f"sparse/{number}.npz"), sparse.csr_array(X[12 * number :][:12]))
    assert_array_equal(read_data("sparse").X.toarray(), X)


def test_a_picture_among_the_parts_and_columns_that_a_part_does_not_use():
    made("set/1.svm").write_text("1 1:5 2:6\n")
    Path("set/2.svm").write_text("0 0:4 3:7\n")
    Image.new("L", (2, 2)).save("set/plot.png")
    assert_array_equal(read_data("set").X.toarray(), [[0, 5, 6, 0], [4, 0, 0, 7]])


def test_a_faulty_part_is_named():
    FRAME.to_csv(made("set/1.csv"), index=False)
    for frame, message in [(FRAME.drop(columns="b"), "no column 'b'"), (FRAME.assign(a="x"), r"row 1 \(line 2\)")]:
        frame.to_csv("set/2.csv", index=False)
        with pytest.raises(ValueError, match=rf"2\.csv: .*{message}"):
            read_data("set")
    FRAME.assign(d=1).to_csv("set/2.csv", index=False)
    with pytest.warns(UserWarning, match=r"Left out d of 2\.csv"):
        assert "(line 3 in 2.csv)" in read_data("set").place(25, 0)


@pytest.mark.parametrize(
    ("names", "path", "message"),
    [
        (["a.csv", "b.npy"], "set", "several kinds.*pattern"),
        (["a.csv", "a.csv.gz"], "set", "both as it is and compressed"),
        (["README.md"], "set", "no files of data"),
        (["a.csv"], "set/*.tsv", "matches"),
        (["a.csv", "b.csv"], "set", "no rows"),
        (["a.parquet", "_delta_log/0.json"], "set", "Delta"),
    ],
)
def test_folders_that_cannot_be_read(names, path, message):
    for name in names:
        made(f"set/{name}").touch()
    with pytest.raises(ValueError, match=message):
        read_data(path)


def test_a_name_with_brackets_is_no_pattern():
    FRAME.to_csv(made("set [1]/a[1].csv"))
    assert len(read_data("set [1]/a[1].csv").X) == len(read_data("set [1]/*.csv").X) == 24


def test_links_suffixes_and_what_is_passed_over():
    image = Image.fromarray(np.uint8(RAMP))
    for name in ("photos/cats/a.png", "elsewhere/b.jfif", "elsewhere/c.jp2", "photos/run/map.png"):
        image.save(made(name))
    image.save("photos/cats/d.tif", save_all=True, append_images=[image])
    for name in ("photos/cats/e.heic", "photos/run/embedding.csv", "photos/run/config.yaml"):
        Path(name).touch()
    Path("photos/dogs").symlink_to(Path("elsewhere").absolute())
    Path("elsewhere/back").symlink_to(Path("photos").absolute())
    data = read_data("photos")
    assert list(data.carried["file"]) == ["cats/a.png", "cats/d.tif", "dogs/b.jfif", "dogs/c.jp2"]
    assert [note.rpartition(": ")[2] for note in data.notes] == ["cats/e.heic.", "cats/d.tif."]
    assert list(read_data("photos", rules=2).carried["file"]) == ["cats/a.png", "cats/d.tif", "run/map.png"]
    assert list(read_data("photos/*/*.jfif").labels) == ["dogs"]


@pytest.mark.parametrize("deep", [lambda x: np.uint16(16 * x), lambda x: np.float32(x / 9 - 7), np.int32])
def test_deep_images_are_scaled_by_the_range_of_them_all(deep):
    eight_bits = [RAMP // 2, 255 - RAMP]
    for number, pixels in enumerate(eight_bits):
        Image.fromarray(deep(pixels)).save(f"{number}.tif")
    span = find_range(paths := [Path("0.tif"), Path("1.tif")])
    assert_array_equal([np.asarray(open_in_color(path, span))[..., 0] for path in paths], eight_bits)
