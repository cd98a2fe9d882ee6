"""Joining a graph with its reverse, against the dense formula."""

import numpy as np
import pytest
import torch

from gpumaps.ops import symmetrize as module
from gpumaps.runtime.settings import own_settings


@pytest.fixture(params=["counting", "sorting", "in bands"])
def symmetrize(request, monkeypatch):
    monkeypatch.setattr(module, "_FEWEST_COUNTED", 16 if request.param == "counting" else 1 << 30)
    if request.param == "in bands":
        monkeypatch.setattr(module, "_KEYS_PER_BAND_ON_CPU", 20)
    return module.symmetrize


@pytest.mark.parametrize(("n", "k"), [(2, 8), (17, 1), (101, 7), (60, 16), (45, 50)])
@pytest.mark.parametrize(("overlap", "n_jobs"), [(0.0, 1), (1.0, 3)])
def test_rows_with_repeated_columns_loops_and_weightless_edges(symmetrize, n, k, overlap, n_jobs):
    rng = np.random.default_rng(n)
    indices, weights = rng.integers(n, size=(n, k)), rng.uniform(-0.05, 0.1, (n, k)).clip(0).astype(np.float32)
    one_way = np.zeros((n, n))
    np.add.at(one_way, (np.arange(n)[:, None], indices), weights)
    with own_settings(n_jobs):
        joined = symmetrize(torch.from_numpy(indices), torch.from_numpy(weights), overlap).to_scipy()
    truth = one_way + one_way.T - overlap * one_way * one_way.T
    assert joined.has_canonical_format and joined.nnz == np.count_nonzero(truth) and (joined != joined.T).nnz == 0
    np.testing.assert_allclose(joined.toarray(), truth, rtol=1e-5)


def test_a_graph_without_weight_has_no_edges(symmetrize):
    edges = symmetrize(torch.full((20, 3), -1), torch.zeros(20, 3))
    assert edges.indptr.tolist() == [0] * 21 and not len(edges.indices)


def test_no_band_has_more_keys_than_can_be_sorted(monkeypatch):
    """A tenth of the rows are the far end of every edge."""
    monkeypatch.setattr(module, "_MOST_KEYS", 400)
    sorted_at_once, unique = [], torch.unique
    monkeypatch.setattr(torch, "unique", lambda keys, **how: sorted_at_once.append(len(keys)) or unique(keys, **how))
    module.symmetrize(torch.from_numpy(np.random.default_rng(0).integers(200, size=(2000, 5))), torch.ones(2000, 5))
    assert sum(sorted_at_once) == 20_000 and max(sorted_at_once) <= 1.25 * 400
