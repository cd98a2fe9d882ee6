import gzip
import hashlib
import struct
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import io, sparse

from gpumaps.io import example_data, load_named, read_chunks, read_data
from gpumaps.io.atomic import atomic_path

X = np.arange(12, dtype=np.float32).reshape(3, 4)


def idx(array):
    header = struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape)
    return gzip.compress(header + array.astype("u1").tobytes())


WRITERS = {
    "a.npy": lambda path: np.save(path, X),
    "images.npy": lambda path: np.save(path, X.reshape(3, 2, 2).astype(">i2")),
    "a.npz": lambda path: np.savez(path, points=X, names=np.array(["a", "b", None])),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csc_array(X)),
    "a.pt": lambda path: torch.save(torch.tensor(X, requires_grad=True), path),
    "dict.pt": lambda path: torch.save({"a": torch.tensor(X).bfloat16(), "names": ["a", "b", "c"]}, path),
    "sparse.pt": lambda path: torch.save(torch.tensor(X).to_sparse(), path),
    "a.mtx": lambda path: io.mmwrite(path, sparse.coo_array(X)),
    "a-idx3-ubyte.gz": lambda path: path.write_bytes(idx(X.reshape(3, 2, 2))),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats(name):
    WRITERS[name](path := Path(name))
    found = read_data(path).X
    assert_array_equal(found.toarray() if sparse.issparse(found) else found, X)
    assert [chunk.X.shape for chunk in read_chunks(path, n_rows=2)] == [(2, 4), (1, 4)]
    del found
    path.write_bytes(path.read_bytes()[:-25])
    with pytest.raises(ValueError, match=name):
        read_data(path)


def test_npy_is_memory_mapped():
    np.save("a.npy", X)
    assert isinstance(read_data("a.npy").X, np.memmap)


class Marker:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt"])
def test_no_file_runs_code(name):
    objects = np.array([[Marker()]])
    np.save("a.npy", objects)
    np.savez("a.npz", X=objects)
    torch.save(Marker(), "a.pt")
    with pytest.raises(ValueError, match="could run code"):
        read_data(name)
    assert not Path("ran").exists()


def test_keys_and_labels():
    np.savez("a.npz", train=X, test=X + 1, Kind=[5, 6, 5])
    with pytest.raises(ValueError, match=r"data\.key"):
        read_data("a.npz")
    data = read_data("a.npz", "kind", key="test", exclude="column1")
    assert_array_equal(data.X, X[:, 1:] + 1)
    assert list(data.labels) == [5, 6, 5]


def test_labels_from_a_file():
    np.save("a.npy", X)
    Path("y.txt").write_text("label\ncat, wild\ndog\ndog\n")
    Path("y.gz").write_bytes(idx(np.array([3, 1, 2])))
    assert list(read_data("a.npy", "y.txt").labels) == ["cat, wild", "dog", "dog"]
    assert list(read_data("a.npy", "y.gz").labels) == [3, 1, 2]
    for count in (2, 4):
        np.save("y.npy", np.arange(count))
        with pytest.raises(ValueError, match=f"{count} labels, but a.npy has 3 rows"):
            read_data("a.npy", "y.npy")


def test_anndata():
    anndata = pytest.importorskip("anndata")
    obs = pd.DataFrame({"Type": ["t", "b", "t"]}, index=["c1", "c2", "c3"])
    cells = anndata.AnnData(sparse.csr_matrix(X), obs, pd.DataFrame(index=list("pqrs")))
    cells.obsm["X_pca"] = X[:, :2]
    cells.write_h5ad("a.h5ad")
    data = read_data("a.h5ad", "type", columns=["s", "q"])
    assert_array_equal(data.X.toarray(), X[:, [3, 1]])
    assert (list(data.labels), list(data.carried["index"])) == (["t", "b", "t"], ["c1", "c2", "c3"])
    assert_array_equal(read_data("a.h5ad", key="X_pca").X, X[:, :2])


def test_folder_of_images():
    for name in ("cat", "dog"):
        Path("pets", name).mkdir(parents=True)
    Image.new("L", (3, 2), 51).save("pets/cat/1.png")
    Image.new("I;16", (3, 2), 13107).save("pets/cat/2.PNG")
    Path("pets/cat/._1.png").write_text("left by macOS")
    assert_allclose(read_data("pets").X, np.full((2, 6), 0.2))
    Image.new("RGB", (9, 9), "red").convert("P").save("pets/dog/1.png")
    data = read_data("pets")
    assert_allclose(data.X, [[0.2] * 18, [0.2] * 18, [1] * 6 + [0] * 12])
    assert list(data.labels) == ["cat", "cat", "dog"]
    Path("pets/dog/2.png").write_text("not an image")
    with pytest.raises(ValueError, match=r"2\.png"):
        read_data("pets")


def test_named_data():
    shapes = {"digits": (1797, 64), "Iris": (150, 4), "wine": (178, 13), "s-curve": (2000, 3)}
    for name, shape in shapes.items():
        data = load_named(name)
        assert (data.X.shape, data.labels.shape) == (shape, shape[:1])
    with pytest.raises(ValueError, match="Did you mean 'digits'"):
        load_named("digit")


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server on this machine with a two-image Fashion-MNIST."""
    (served := tmp_path / "served").mkdir()
    files = {
        name: idx(np.full((1, 2, 2), 51) if "images" in name else np.array([9])) for name in example_data._FASHION_MD5
    }
    for name, content in files.items():
        (served / name).write_bytes(content)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(example_data, "_DEBIAN_FOLDER", tmp_path / "absent")
        monkeypatch.setattr(example_data, "_FASHION_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(example_data, "_FASHION_MD5", {n: hashlib.md5(c).hexdigest() for n, c in files.items()})
        yield served
        server.shutdown()


def test_download_happens_once(mirror):
    assert_allclose(load_named("fashion_mnist").X, np.full((2, 4), 0.2))
    assert_allclose(load_named("fashion_mnist", mirror).X, np.full((2, 4), 0.2))
    for path in mirror.iterdir():
        path.unlink()
    assert list(load_named("fashion_mnist").labels) == ["Ankle boot"] * 2


def test_a_wrong_download_is_not_kept(mirror):
    (mirror / "train-images-idx3-ubyte.gz").write_bytes(b"something else")
    with pytest.raises(ValueError, match="checksum"):
        load_named("fashion_mnist")
    assert not list(Path("cache/gpumaps/fashion-mnist").iterdir())


def test_a_failed_write_keeps_the_old_file():
    Path("a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path("a.txt") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"a.txt": "old"}
