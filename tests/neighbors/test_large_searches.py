"""What the searches do only on very large data or on other processors, brought down to a size that can be checked."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

from gpumaps.graph import nearest_neighbors
from gpumaps.neighbors import dense_search, ivf
from gpumaps.neighbors.engines import with_numba
from gpumaps.neighbors.engines.exact_scan import ExactScan
from gpumaps.neighbors.engines.integer_products import FEATURES
from gpumaps.neighbors.index import Index
from gpumaps.neighbors.sparse import search
from gpumaps.neighbors.sparse.shortlists import Shortlists

ON_ANOTHER_PROCESSOR = """
import numpy as np, torch
from scipy.spatial.distance import cdist
from gpumaps.neighbors.engines import integer_products, numba_panels as panels, with_numba

X = np.random.default_rng(0).normal(size=(64, 37)).astype("f4")
scanner, size = with_numba.Scanner(torch.from_numpy(X), 2, rough=True), len(panels.TEAM)
(centres, layout), members, table = scanner._layout(panels.CODED), np.zeros(64 * size, "f4"), np.zeros(64 * size, "f4")
for row in range(size):
    panels.write_words(X, row, centres, 0, members, 64 * row)
panels.measure(members, panels.TEAM, layout, 0, 2, panels.CODED, table)
truth = cdist(X[:size], X[scanner.rows], "sqeuclidean")
print(integer_products.PER_WORD, np.abs(table.reshape(size, 64) - truth).max() / truth.mean())
"""


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64") or "+avx2" not in FEATURES, reason="needs AVX2")
def test_a_processor_with_only_avx2_scans_in_16_bits():
    older = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    printed = subprocess.check_output([sys.executable, "-c", ON_ANOTHER_PROCESSOR], env=os.environ | older, text=True)
    per_word, error = map(float, printed.split())
    assert per_word == 2 and error < 1e-3


def overlap(found, true):
    return (found.numpy()[:, :, None] == true[:, None]).any(axis=2).mean()


@pytest.mark.parametrize("engine", ["numba", "torch"])
def test_many_cells_are_themselves_found_by_a_search(monkeypatch, engine):
    monkeypatch.setattr(ivf, "_LARGEST_CELL", 16)
    monkeypatch.setattr(dense_search, "_MOST_SCANNED_CENTROIDS", 100)
    rng = np.random.default_rng(0)
    X, new = np.split((rng.normal(size=(5200, 6)) @ rng.normal(size=(6, 20))).astype("f4"), [5000])
    index, peer = Index(X, "euclidean", torch.device("cpu"), "approximate", engine), NearestNeighbors().fit(X)
    found = index.neighbors(10)
    assert [cells.n_cells for cells in index._search()._cells.values()] == [5000 // 16]
    recall = overlap(found.indices, peer.kneighbors(None, 10)[1])
    assert recall >= 0.93 and found.recall == pytest.approx(recall, abs=0.03)
    assert overlap(index.neighbors(10, new).indices, peer.kneighbors(new, 10)[1]) >= 0.93


def texts(n):
    """TF-IDF of about ten words each, from one of 30 topics whose words follow Zipf's law."""
    rng = np.random.default_rng(0)
    vocabularies = rng.permuted(np.tile(np.arange(3000), (30, 1)), axis=1)
    words = vocabularies[rng.integers(30, size=(n, 1)), rng.zipf(1.3, (n, 12)) % 3000]
    counts = sparse.csr_array((np.ones(words.size), (np.arange(n).repeat(12), words.ravel())), shape=(n, 3000))
    return sparse.csr_array(counts.sign() * np.log(n / np.bincount(counts.indices, minlength=3000).clip(1)))


@pytest.mark.parametrize(("polishing", "least"), [(1e12, 0.95), (0, 0.9)])
def test_a_sparse_search_reports_its_recall_and_never_turns_exact(monkeypatch, polishing, least):
    monkeypatch.setattr(search, "_MOST_POLISHING_WORK", polishing)
    X, steps, take = texts(8000), [], Shortlists.take
    monkeypatch.setattr(Shortlists, "take", lambda lists, step: steps.append(step) or take(lists, step))
    found = nearest_neighbors(X, 14, metric="cosine", search="approximate")
    limits = NearestNeighbors(metric="cosine").fit(X).kneighbors(X[:1000], 15)[0][:, -1:]
    recall = (found.distances[:1000].numpy() <= limits + 1e-6).mean()
    assert recall >= least and found.recall == pytest.approx(recall, abs=0.02)
    assert 0 < sum(step.budget for step in steps) <= 8000 / 4


def test_a_sparse_search_that_finds_nothing_warns_and_does_not_measure_all_pairs(monkeypatch):
    monkeypatch.setattr(search, "tied_recall", lambda *_: 0.0)
    with pytest.warns(UserWarning, match="finds only 0%"):
        found = nearest_neighbors(texts(500), 14, metric="cosine", search="approximate")
    assert found.recall == 0 and found.distances.isfinite().all()


def test_codes_are_not_trusted_where_one_column_dwarfs_the_others():
    X = np.random.default_rng(0).normal(size=(10_000, 400)).astype("f4")
    X[:, 0] *= 150
    found = ExactScan(with_numba, torch.from_numpy(X), 2, rough=True).nearest(torch.from_numpy(X[:300]), 15)[0]
    assert overlap(found, NearestNeighbors().fit(X.astype(float)).kneighbors(X[:300], 15)[1]) >= 0.99


def test_a_point_is_routed_to_its_own_home_however_few_cells_are_asked_for(monkeypatch):
    monkeypatch.setattr(ivf, "_LARGEST_CELL", 8)
    monkeypatch.setattr(dense_search, "_MOST_SCANNED_CENTROIDS", 100)
    X = torch.from_numpy(np.random.default_rng(0).normal(size=(5000, 8)).astype("f4"))
    (search := dense_search.PointSearch(X, 2, "approximate", "numba")).nearest(5)
    (cells,) = search._cells.values()
    assert torch.equal(cells.route(X, 1)[:, 0], cells.homes)
