"""What cannot fit is refused before the work, and a memory-mapped file stays on disk."""

import gc
import json
import re
import subprocess
import sys
import tracemalloc
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import gpumaps
from gpumaps.losses import Stress
from gpumaps.runtime import memory
from gpumaps.validation.arrays import as_matrix, is_mapped, private_copy

needs_limits = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")

REFUSALS = {
    "UMAP(n_neighbors=2000).fit(tall)": "A graph of 1,999 neighbours .* Lower n_neighbors to",
    "TSNE(perplexity=1000).fit(tall)": "A graph of 3,000 neighbours .* or perplexity to",
    "nearest_neighbors(tall, 2000)": "A graph of 2,000 neighbours",
    "TSNE(n_components=1000).fit(tall)": "A map of 100,000 rows .* Lower n_components",
    "UMAP().fit(repeated(10**6, 1000, 'f4'))": "A copy of X needs about 4.0 GB .*mmap_mode",
    "PCA().fit(repeated(10**6, 1000, 'i4'))": "A copy of X needs about 8.0 GB",
    "UMAP(encoder='linear').fit(repeated(10**5, 2000, 'f4'))": "A float32 copy of X .*mmap_mode",
    "PCA(2000).fit(repeated(5000, 5000, 'f4'))": "The covariance of 5,000 columns .* Lower n_components",
    "PCA(100).fit(repeated(200, 200_000, 'f4'))": "100 axes of 200 × 200,000 values",
    "PCA(solver='gradient').fit(repeated(10**5, 2000, 'f4')[:, :1500])": "A centred copy of X .* solver='auto'",
    "MDS(solver='smacof').fit(tall)": "Stress over .* solver='stochastic'",
    "MDS(metric_mds=False).fit(tall)": "Non-metric MDS on 100,000 rows",
    "Isomap(n_landmarks=50_000).fit(tall)": "Lower n_landmarks",
}
UNDER_ULIMIT_V = """
import json, resource, sys, numpy, psutil
from gpumaps import MDS, PCA, TSNE, UMAP, Isomap, nearest_neighbors

def repeated(n, d, dtype):
    return numpy.broadcast_to(numpy.arange(d, dtype=dtype), (n, d))

tall = numpy.random.default_rng(0).random((100_000, 3), dtype="f4")
PCA().fit(tall)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 500_000_000,) * 2)
messages = {}
for call in sys.argv[1:]:
    try:
        eval(call)
    except ValueError as error:
        messages[call] = str(error)
print(json.dumps(messages))
"""
UNDER_ULIMIT_D = """
import os, resource, sys, numpy, psutil, pytest, gpumaps

gpumaps.Recipe.steps = lambda self, default: 20  # Of the warm start.

def fit(X):
    return gpumaps.UMAP(encoder="linear", max_iter=100, n_jobs=1, random_state=0).fit(X)

# Compiling a kernel takes memory too, and whether one is in the cache must not matter.
fit(few := numpy.random.default_rng(0).random((500, 600), dtype="f4"))
gpumaps.nearest_neighbors(few, search="approximate", engine="numba")
limit = psutil.Process().memory_info().data + 300_000_000
resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
n, d = 24_000, 4096
classes = numpy.arange(n) % 4
features = (numpy.random.default_rng(0).normal(size=(n, 8)) + 20 * numpy.eye(8)[classes]).astype("f4")
with open(sys.argv[1], "wb") as file:
    file.truncate(4 * n * d)
    for row in range(n):
        os.pwrite(file.fileno(), features[row].tobytes(), 4 * d * row)
X = numpy.memmap(sys.argv[1], "f4", "r", shape=(n, d))
with pytest.raises(MemoryError):
    numpy.array(X)
model = fit(X)
assert gpumaps.evaluate(features[:500], model.embedding_[:500], classes[:500])["purity"] > 0.95
assert numpy.allclose(model.transform(X[::9]), model.embedding_[::9], atol=1e-4)
"""


@pytest.fixture(scope="module")
def refusals():
    return json.loads(subprocess.check_output([sys.executable, "-c", UNDER_ULIMIT_V, *REFUSALS], timeout=300))


@needs_limits
@pytest.mark.parametrize(("call", "message"), REFUSALS.items(), ids=list(REFUSALS))
def test_each_stage_refuses_what_cannot_fit(refusals, call, message):
    assert re.search(message, refusals[call])
    assert " needs about " in refusals[call]


@needs_limits
def test_an_encoder_fits_a_file_larger_than_memory(tmp_path):
    """Most of the file is a hole, which takes no room on disk."""
    subprocess.run([sys.executable, "-c", UNDER_ULIMIT_D, tmp_path / "rows"], check=True, timeout=600)
    (tmp_path / "rows").unlink()


@pytest.mark.parametrize("view", [lambda X: X, np.asarray], ids=["map", "view"])
@pytest.mark.parametrize("dtype", ["u1", "i8", "f2", ">f4", "?", "f4"])
def test_a_map_of_any_type_stays_out_of_memory(tmp_path, dtype, view):
    values = np.random.default_rng(0).integers(3, size=(8000, 1000), dtype="u1").astype(dtype)
    np.save(tmp_path / "rows.npy", values)
    tracemalloc.start()
    matrix = as_matrix(private_copy(view(np.load(tmp_path / "rows.npy", mmap_mode="r"))))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.size / 2
    assert is_mapped(matrix) and matrix.dtype.kind == "f" and np.array_equal(matrix, values)


def test_a_file_of_integers_is_read_onto_disk(tmp_path):
    np.save(tmp_path / "images.npy", images := np.arange(240, dtype="u1").reshape(20, 3, 4))
    X = gpumaps.io.read_data(tmp_path / "images.npy").X
    assert is_mapped(X) and np.array_equal(X, images.reshape(20, 12))


def test_all_pairs_of_many_rows_in_many_dimensions_are_warned_of(monkeypatch):
    monkeypatch.setattr("gpumaps.ops.all_pairs.summation._MOST_UNWARNED_EXACT_ROWS", 99)
    with pytest.warns(RuntimeWarning, match="In 4 dimensions every step sums all"):
        gpumaps.TSNE(4, max_iter=2, backend="torch").fit(np.eye(100))


def test_a_model_with_an_encoder_lets_go_of_the_rows(make, hurried):
    assert_lets_go(make(encoder="linear", max_iter=4))


def test_a_map_too_large_for_the_disk_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda folder: SimpleNamespace(free=399))
    with pytest.raises(ValueError, match=r"GB of disk.*TMPDIR"):
        as_matrix(np.memmap(tmp_path / "rows", "u1", "w+", shape=(10, 10)))


def test_a_sum_of_losses_lets_go_of_the_rows(hurried):
    assert_lets_go(gpumaps.Autoencoder(loss=0.1 * Stress(), max_iter=4))


def assert_lets_go(model):
    X = np.random.default_rng(0).random((100, 4), dtype=np.float32)
    alive, placed = weakref.ref(X), model.fit(X).transform(X[:3] + 0.1)
    new = X[:3] + 0.1
    del X
    if alive() is not None:
        gc.collect()
    assert alive() is None
    assert np.array_equal(model.transform(new), placed)


@pytest.mark.parametrize("role", ["encoder", "decoder"])
def test_a_huge_network_is_blamed_on_its_layers(role):
    with pytest.raises(ValueError, match=r"layers of \[\d+, 1000000, 1000000, \d+\] .* hidden") as raised:
        gpumaps.Autoencoder(**{role: {"hidden": [10**6] * 2}}).fit(np.eye(30))
    assert "batch_size" not in str(raised.value)
    arguments = {role: {"hidden": [9000]}, "batch_size": 256}
    with pytest.raises(ValueError, match=rf"less, lower the {role}'s hidden"), memory.explain_out_of_memory(arguments):
        raise MemoryError


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_searchs_copies_count_before_it_begins(monkeypatch, form):
    """The graph alone would take 72 MB."""
    for module in ("runtime.memory", "neighbors.index"):
        monkeypatch.setattr(f"gpumaps.{module}.free_memory", lambda *_: 75_000_000)
    with pytest.raises(ValueError, match="A graph of 90 neighbours for each of 20,000 rows"):
        gpumaps.nearest_neighbors(form(np.random.default_rng(0).random((20_000, 100), dtype="f4")), 90)


def read_only(X):
    X.flags.writeable = False
    return X


def test_rows_that_nobody_can_change_are_kept_without_a_copy():
    X = read_only(np.random.default_rng(0).random((60, 4), dtype="f4"))
    for rows in (X, X[:50], np.frombuffer(X.tobytes(), "f4").reshape(60, 4)):
        assert np.shares_memory(gpumaps.UMAP(max_iter=2).fit(rows)._fit.data.matrix, rows)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4", "u1"])
@pytest.mark.parametrize("view", [lambda X: X, lambda X: read_only(X[:])], ids=["itself", "read-only view"])
def test_changing_the_rows_after_a_fit_changes_nothing(dtype, view):
    X = np.random.default_rng(0).integers(100, size=(60, 4)).astype(dtype)
    model, new = gpumaps.UMAP(max_iter=2).fit(view(X)), X[:5] + 0.5
    before, X[:] = model.transform(new), 0
    np.testing.assert_array_equal(model.transform(new), before)
