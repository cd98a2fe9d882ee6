"""Each format against the library that writes it."""

import bz2
import gzip
import lzma
import pickle
import sqlite3
import sys
import tarfile
import zipfile
from pathlib import Path

import flowio
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scanpy
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from safetensors.torch import save_file
from scipy import io, sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from gpumaps.io import read_data
from gpumaps.validation.arrays import dense

X = np.random.default_rng(0).normal(size=(20, 9)).round(3).astype(np.float32)
COUNTS = np.random.default_rng(0).poisson(1, (6, 5)).astype(np.int32)
WORDS = ["the", ",", '"', "#", "12", '!"', "café", ". . .", *(f"w{number}" for number in range(11)), "total"]
CLASSES = np.array(["oak", "birch"] * 10)


def word_lines(words=WORDS):
    return "".join(f"{word} {' '.join(map(str, row))} \n" for word, row in zip(words, X, strict=True))


def word2vec():
    words = [word.replace(" ", "_").encode() for word in WORDS]
    return b"20 9\n" + b"".join(word + b" " + row.tobytes() + b"\n" for word, row in zip(words, X, strict=True))


def zipped(content):
    with zipfile.ZipFile("one.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner", content)
    return Path("one.zip").read_bytes()


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["group/train"], file["y"] = X, CLASSES.astype("S")


WRITERS = {
    "csv": lambda path: pd.DataFrame(X).add_prefix("c").to_csv(path),
    "json": lambda path: pd.DataFrame(X).add_prefix("c").to_json(path, orient="records", lines=True),
    "parquet": lambda path: pd.DataFrame(X).add_prefix("c").to_parquet(path),
    "npy": lambda path: np.save(path.open("wb"), X),
    "npz": lambda path: np.savez(path.open("wb"), X),
    "torch": lambda path: torch.save(torch.tensor(X), path.open("wb")),
    "old torch": lambda path: torch.save(torch.tensor(X), path.open("wb"), _use_new_zipfile_serialization=False),
    "safetensors": lambda path: save_file({"a": torch.tensor(X), "y": torch.arange(20)}, path),
    "matlab": lambda path: io.savemat(path, {"fea": X, "gnd": np.arange(20), "k": 3}, appendmat=False),
    "market": lambda path: io.mmwrite(path.open("wb"), sparse.coo_array(X)),
    "hdf5": hdf5,
    "libsvm": lambda path: dump_svmlight_file(X, np.arange(20) % 2, str(path), zero_based=False, comment="rows"),
    "glove": lambda path: path.write_text(word_lines(), encoding="utf-8"),
    "fasttext": lambda path: path.write_text("20 9\n" + word_lines(), encoding="utf-8"),
    "word2vec": lambda path: path.write_bytes(word2vec()),
}
PACKERS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": zipped,
    **{codec: lambda content, codec=codec: pa.compress(content, codec, asbytes=True) for codec in ("zstd", "lz4")},
}


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("way", WRITERS)
def test_a_file_is_known_by_its_content(way, packer):
    WRITERS[way](path := Path("misnamed.xls"))
    path.write_bytes(content := PACKERS[packer](path.read_bytes()))
    assert_allclose(dense(read_data(path).X), X, rtol=1e-6)
    if (way, packer) not in [("libsvm", "plain"), ("glove", "plain")]:  # A cut may leave these whole.
        path.write_bytes(content[: len(content) * 2 // 3])
        with pytest.raises(ValueError, match=r"misnamed\.xls"):
            read_data(path)


def test_a_compressed_table_that_is_cut_short_is_named_by_its_line():
    Path("a.gz").write_bytes(gzip.compress("".join(f"{row},{row**2}\n" for row in range(20_000)).encode())[:-30])
    with pytest.raises(ValueError, match=r"cut short at about line 19\d\d\d"):
        read_data("a.gz")


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("cp1252", "\r")])
@pytest.mark.parametrize("way", ["glove", "fasttext", "libsvm", "json"])
def test_text_formats_however_they_were_saved(way, encoding, end):
    WRITERS[way](path := Path("a"))
    expected = read_data(path)
    path.write_bytes((path.read_text(encoding="utf-8") + "\n").replace("\n", end).encode(encoding))
    assert_array_equal(dense((data := read_data(path)).X), dense(expected.X))
    assert_array_equal(list(data.carried.values()), list(expected.carried.values()))


def test_words_are_kept_as_they_are():
    WRITERS["glove"](Path("a"))
    assert list(read_data("a").carried["word"]) == WORDS
    assert_array_equal(read_data("a", exclude="word").X, X)
    Path("nodes").write_text("20 9\n" + word_lines(range(20)))
    assert_array_equal(read_data("nodes").X, X)
    Path("table").write_text(word_lines(CLASSES))
    assert list(read_data("table", "column1").labels) == list(CLASSES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (word_lines()[:-12].encode(), "Line 20 .* 8 number"),
        (word_lines().replace("w3", "w3 0.5").encode(), "Line 12 .* 10 number"),
        (("25 9\n" + word_lines()).encode(), "after row 20, .* promises 25"),
        (word2vec()[:-9], "after row 19"),
        (b"1 1:2 3:4\n0 2:1\n1 1:2 3:", "Line 3"),
        (b"1 1:2 3:4\n0 2:1\n1 3:2 1:5\n0 1:1", "Line 3 .*sorted"),
    ],
    ids=range(6),
)
def test_faults_are_named_by_their_row(content, message):
    Path("a").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_data("a")


@pytest.mark.parametrize("zero_based", [True, False])
def test_libsvm(zero_based):
    dump_svmlight_file(COUNTS, [1, -1] * 3, "a", zero_based=zero_based, query_id=np.arange(6))
    data, (expected, y) = read_data("a"), load_svmlight_file("a")
    assert_array_equal(data.X.toarray(), expected.toarray())
    assert_array_equal(data.labels, y)
    Path("later").write_text("1 2:7 3:8\n")
    found = read_data("later", columns=data.feature_names).X.toarray()
    assert_array_equal(found, np.roll([[0, 7, 8, 0, 0]], zero_based))


@pytest.mark.parametrize("delimiter", " ,\t")
@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("a b c", "a b c"),
        ("a,b,c", "a b c"),
        ("Made in 2024\na\tb\tc", "a b c"),
        ("my rows", "column1 column2 column3"),
    ],
)
def test_numpys_comments(delimiter, header, names):
    np.savetxt("a", X[:, :3], delimiter=delimiter, header=header, footer="the end")
    assert_array_equal((data := read_data("a")).X, np.loadtxt("a", delimiter=delimiter))
    assert data.feature_names == names.split()


def test_a_number_sign_may_be_a_heading_or_a_text():
    Path("a").write_text("# a b\n1 0.5 2\n2 1.5 3\n3 2.5 9\n")
    assert read_data("a").feature_names == ["a", "b"]
    Path("a").write_text("note,a\nx,1\n# Title,2\n")
    assert list(read_data("a").carried["note"]) == ["x", "# Title"]


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab(version):
    io.savemat("a.mat", {"X": sparse.csc_array(X.astype(float)), "y": CLASSES, "n": np.arange(20.0)}, format=version)
    assert_array_equal((data := read_data("a.mat")).X.toarray(), X)
    assert (list(data.labels), data.carried["n"][3]) == (list(CLASSES), "3.0")


def test_matlabs_structs_and_cells():
    io.savemat("a.mat", {"set": {"rows": X, "kind": CLASSES.astype(object)}}, do_compression=True)
    assert_array_equal((data := read_data("a.mat", "set.kind")).X, X)
    assert list(data.labels) == list(CLASSES)


def test_matlab_7_3():
    def write(group, name, values, kind):
        group.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
        return group[name].ref

    with h5py.File("a.mat", "w", userblock_size=512) as file:
        write(file, "X", X.T, "single")
        texts = [np.array([[ord(letter)] for letter in name], "u2") for name in CLASSES]
        cells = [write(file, f"#refs#/{row}", text, "char") for row, text in enumerate(texts)]
        write(file, "y", np.array([cells], dtype=h5py.ref_dtype), "cell")
        matrix = sparse.csc_array(2 * X)
        file["S/data"], file["S/ir"], file["S/jc"] = (
            matrix.data,
            matrix.indices.astype("u8"),
            matrix.indptr.astype("u8"),
        )
        file["S"].attrs["MATLAB_sparse"] = 20
    with Path("a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    assert_array_equal((data := read_data("a.mat")).X, X)
    assert list(data.labels) == list(CLASSES)
    assert_array_equal(read_data("a.mat", key="S").X.toarray(), 2 * X)


GENES, KINDS = ["A", "B", "C", "D", "CD4"], ["Gene Expression"] * 4 + ["Antibody Capture"]
BARCODES = [f"AC{cell}-1" for cell in range(6)]


@pytest.mark.parametrize(("is_old", "prefix"), [(True, ""), (False, ""), (False, "GSM1_")])
def test_cell_rangers_folders(is_old, prefix):
    (folder := Path("outs/filtered")).mkdir(parents=True)
    end, opener = ("", open) if is_old else (".gz", gzip.open)
    with opener(matrix := folder / f"{prefix}matrix.mtx{end}", "wb") as file:
        io.mmwrite(file, sparse.coo_array(COUNTS.T))
    features = pd.DataFrame({"id": list("pqrst"), "name": GENES, "kind": KINDS}).iloc[:, : 3 - is_old]
    features.to_csv(
        folder / f"{prefix}{'genes' if is_old else 'features'}.tsv{end}", sep="\t", header=False, index=False
    )
    pd.Series(BARCODES).to_csv(barcodes := folder / f"{prefix}barcodes.tsv{end}", header=False, index=False)
    expected = scanpy.read_10x_mtx(folder, prefix=prefix)
    for path in ("outs", folder, matrix):
        assert_array_equal((data := read_data(path)).X.toarray(), expected.X.toarray())
        assert (data.feature_names, list(data.carried["barcode"])) == (list(expected.var_names), BARCODES)
    assert read_data(matrix, rules=2).X.shape == (5, 6)
    pd.Series(BARCODES[1:]).to_csv(barcodes, header=False, index=False)
    with pytest.raises(ValueError, match=r"barcodes.* 5 lines"):
        read_data(folder)


@pytest.mark.parametrize("is_old", [True, False])
def test_cell_rangers_hdf5(is_old):
    matrix = sparse.csc_array(COUNTS.T)
    names = {"gene_names": GENES, "genes": GENES}
    if not is_old:
        names = {"name": GENES, "id": GENES, "feature_type": KINDS, "genome": ["hg"] * 5}
    with h5py.File("a.h5", "w") as file:
        group = file.create_group("hg19" if is_old else "matrix")
        for part in ("data", "indices", "indptr", "shape"):
            group[part] = getattr(matrix, part)
        group["barcodes"] = np.array(BARCODES, "S")
        for name, values in names.items():
            group[name if is_old else f"features/{name}"] = np.array(values, "S")
    data, expected = read_data("a.h5"), scanpy.read_10x_h5("a.h5")
    assert_array_equal(data.X.toarray(), expected.X.toarray())
    assert (data.feature_names, list(data.carried["barcode"])) == (list(expected.var_names), BARCODES)
    assert is_old or read_data("a.h5", key="antibody capture").feature_names == ["CD4"]


def test_the_parts_of_an_h5ad_file():
    cells = scanpy.AnnData(X, var=pd.DataFrame(index=list("abcdefghi")), layers={"twice": sparse.csc_matrix(2 * X)})
    cells.raw = cells
    cells[:, :4].write_h5ad("a")
    assert_array_equal(read_data("a", key="twice").X.toarray(), 2 * X[:, :4])
    assert_array_equal((raw := read_data("a", key="raw")).X, X)
    assert raw.feature_names == list("abcdefghi")


def test_a_table_of_genes_by_cells():
    table = pd.DataFrame(COUNTS.T, GENES, BARCODES).assign(Length=range(100, 105))
    table.to_csv("a.tsv", sep="\t")
    data = read_data("a.tsv", transpose=True, exclude="Length", columns=["D", "A"])
    assert_array_equal(data.X, COUNTS[:, [3, 0]])
    assert list(data.carried["index"]) == BARCODES


def test_fcs_is_compensated_and_named_by_its_markers():
    spillover, true = np.array([[1, 0.25], [0.125, 1]]), np.abs(X[:, :2]) * 100
    events = np.column_stack([np.arange(20), X[:, 2], true @ spillover, X[:, 3]])
    with Path("a").open("wb") as file:
        channels, markers = ["Time", "FSC-A", "PE-A", "APC-A", "V1-A"], ["", "", "CD4", "CD8", ""]
        flowio.create_fcs(file, events.ravel(), channels, markers, {"spillover": "2,APC-A,PE-A,1,0.125,0.25,1"})
    data = read_data("a")
    assert (data.feature_names, list(data.carried)) == (["CD4", "CD8", "V1-A"], ["Time", "FSC-A"])
    assert_allclose(data.X[:, :2], true, atol=1e-4)
    assert_array_equal(read_data("a", key="raw").X, flowio.FlowData("a").as_array()[:, 2:])
    assert_allclose(read_data("a", columns=["FSC-A"]).X[:, 0], X[:, 2])
    Path("a").write_bytes(Path("a").read_bytes()[:-40])
    with pytest.raises(ValueError, match="cut short"):
        read_data("a")


@pytest.mark.parametrize(
    ("start", "module", "extra"),
    [(b"FCS3.1    ", "flowio", "fcs"), (b"\x89HDF\r\n", "h5py", "h5ad"), (b"(\xb5/\xfd", "pyarrow", "parquet")],
)
def test_a_missing_extra_is_named(monkeypatch, start, module, extra):
    Path("a").write_bytes(start)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"gpumaps\[{extra}\]"):
        read_data("a")


def test_merged_cells_and_formulas():
    index = pd.MultiIndex.from_product([["cat", "dog"], list("uvw")], names=["kind", "run"])
    pd.DataFrame(X[:6, :2], index, ["a", "b"]).assign(ratio="=C2/D2").to_excel("a.xlsx")
    with pytest.warns(UserWarning, match="formulas in E2, E3, E4 and 3 more have no value"):
        assert list(read_data("a.xlsx", "kind").labels) == ["cat"] * 3 + ["dog"] * 3


def archive(path):
    with tarfile.open(path, "w:gz") as file:
        file.addfile(tarfile.TarInfo("a.csv"))


def several_zipped(path):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("a.csv", "1,2")
        file.writestr("b.csv", "1,2")


def loom(path):
    with h5py.File(path, "w") as file:
        file["matrix"], file["row_attrs/Gene"] = X, np.arange(20)


@pytest.mark.parametrize(
    ("content", "word"),
    [
        (pickle.dumps(X), "pickle"),
        (gzip.compress(b"X\n\0\0\0\x03"), "R's data"),
        (lambda path: sqlite3.connect(path).execute("create table t (a)").connection.close(), "SQLite"),
        (lambda path: pd.DataFrame({"a": [1]}).to_stata(path), "Stata"),
        (lambda path: Image.new("L", (9, 9)).save(path, "PNG"), "one image"),
        (lambda path: pd.DataFrame(X).to_html(path), "HTML"),
        (archive, "tar archive"),
        (several_zipped, "zip archive of a.csv, b.csv"),
        (loom, "loom"),
        (X.tobytes() + bytes(1), "not text"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:4d\nsize 12\n", "git lfs pull"),
        (b"% Iris\n@RELATION iris\n@DATA\n1,2\n3,4\n", "ARFF"),
        (b"*Vertices 2\n1 a\n2 b\n", "Pajek"),
        (b"{'a': 1, 'b': 2}\n{'a': 3, 'b': 4}\n", "not JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(content, word):
    Path("a.csv").write_bytes(content) if isinstance(content, bytes) else content("a.csv")
    with pytest.raises(ValueError, match=word):
        read_data("a.csv")


def test_a_config_is_no_table_unless_the_user_says_so():
    Path("a.yaml").write_text("seed: 1\nsteps: 20\nwidth: 8\n")
    with pytest.raises(ValueError, match="gpumaps run"):
        read_data("a.yaml")
    assert read_data("a.yaml", delimiter=":").X.shape == (3, 1)


@pytest.mark.parametrize("first", ["PAR1", "FCS3.0", "BZh9", "[mm]", "ORC", "FEA1", "PK"])
def test_a_heading_is_not_taken_for_a_formats_mark(first):
    Path("a").write_text(f"{first}\tb\tc\n1\t2\tx\n3\t5\ty\n4\t6\tV2000\n")
    assert read_data("a").feature_names == [first, "b"]


def test_tables_with_spaces_are_not_taken_for_words():
    np.savetxt("a", gappy := np.where(np.eye(20, 9), np.nan, X))
    assert_array_equal(read_data("a").X, gappy)
    Path("a").write_text("sample " + " ".join(str(4000.5 - step) for step in range(9)) + "\n" + word_lines(CLASSES))
    with pytest.raises(ValueError, match=r"data\.header"):
        read_data("a")
