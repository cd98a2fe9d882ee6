"""Joining a graph with its reverse, against the dense formula."""

import numpy as np
import pytest
import torch

from gpumaps.ops import symmetrize as module
from gpumaps.runtime.settings import own_settings


@pytest.fixture(params=[16, 1 << 30], ids=["counting", "sorting"])
def symmetrize(request, monkeypatch):
    monkeypatch.setattr(module, "_FEWEST_COUNTED", request.param)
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
