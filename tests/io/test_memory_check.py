import bz2
import gzip
import lzma
import struct

import anndata
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from PIL import Image
from pyarrow import feather, parquet
from scipy import sparse

from gpumaps.io import compression, read_data
from gpumaps.io.tables import columns
from gpumaps.runtime import memory


@pytest.fixture(autouse=True)
def _little_memory(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda device="cpu": 10**6)


def packed_zeros(path):
    np.savez_compressed(path, X=np.zeros((9000, 1000)))


def bytes_to_widen(path):
    np.savez_compressed(path, X=np.zeros((20_000, 1000), np.uint8))


def many_empty_rows(path):
    sparse.save_npz(path, sparse.coo_array(([1.0], ([0], [0])), shape=(10**9, 5)))


def many_entries(path):
    path.write_text("%%MatrixMarket matrix coordinate real general\n100000 100000 900000000\n1 1 1\n")


def packed_idx(path):
    path.write_bytes(gzip.compress(struct.pack(">3I", 0x802, 70_000, 1000) + bytes(70_000_000), 1))


def images(path):
    path.mkdir()
    for number in range(350):
        Image.new("RGB", (128, 128)).save(path / f"{number}.png")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("x.npz", packed_zeros),
        ("x.npz", bytes_to_widen),
        ("x.npz", many_empty_rows),
        ("x.mtx", many_entries),
        ("x.gz", packed_idx),
        ("x", images),
    ],
)
def test_what_cannot_fit_is_refused(name, write, tmp_path):
    write(tmp_path / name)
    with pytest.raises(ValueError, match="GB of memory"):
        read_data(tmp_path / name)


def test_a_table_is_judged_whole_from_its_start(tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "BLOCK_CELLS", 1000)
    (tmp_path / "x.csv").write_text("a,b,c,d,e\n" + "1,2,3,4,5\n" * 2_000_000)
    with pytest.raises(ValueError, match=r"2,000,001 rows .* GB of memory"):
        read_data(tmp_path / "x.csv")


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("start", [b"a,b\n", b'{"a": [', b"\x93NUMPY"])
def test_what_swells_is_refused_from_its_start(tmp_path, monkeypatch, pack, start):
    """The file unpacks to 100 GB, which would take minutes to go through."""
    monkeypatch.setattr(memory, "free_memory", lambda device="cpu": 10**10)
    monkeypatch.setattr(compression, "_BLOCKS_TO_REFUSE", 8)
    (tmp_path / "x").write_bytes(pack(start) + pack(b"0" * 2_000_000) * 50_000)
    with pytest.raises(ValueError, match=r"Unpacking it needs about \d+\.\d GB"):
        read_data(tmp_path / "x")


@pytest.mark.parametrize("name", ["x.parquet", "x.feather"])
def test_a_packed_table_is_judged_by_its_count_of_rows(tmp_path, name):
    vectors = pa.FixedSizeListArray.from_arrays(np.zeros(20_000_000, np.int8), 100)
    (parquet.write_table if name.endswith("t") else feather.write_feather)(pa.table({"v": vectors}), tmp_path / name)
    with pytest.raises(ValueError, match=r"200,000 rows .* GB of memory"):
        read_data(tmp_path / name)


def test_only_what_is_asked_for_is_read_of_an_h5ad_file(tmp_path):
    names = [pd.DataFrame(index=list(map(str, range(size)))) for size in (2000, 10_000)]
    anndata.AnnData(obs=names[0], var=names[1], obsm={"X_pca": np.ones((2000, 3))}).write_h5ad(tmp_path / "a.h5ad")
    with h5py.File(tmp_path / "a.h5ad", "a") as file:
        file.create_dataset("X", (2000, 10_000), "f4", chunks=True)
    assert read_data(tmp_path / "a.h5ad", key="X_pca").X.shape == (2000, 3)
    with pytest.raises(ValueError, match="GB of memory"):
        read_data(tmp_path / "a.h5ad")
