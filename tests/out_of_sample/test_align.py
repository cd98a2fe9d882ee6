"""Maps that line up."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.stats import ortho_group
from sklearn.datasets import load_digits

import gpumaps
from gpumaps import compat

X, DIGITS = (part[:400] for part in load_digits(return_X_y=True))
REVERSED = {row: 79 - row for row in range(80)}


def noisy(seed):
    """Turned as well, so that the principal axes of two sets need not agree in sign."""
    return (X + np.random.default_rng(seed).normal(0, 1.5, X.shape)) @ ortho_group.rvs(64, random_state=seed)


def median_move(before, after):
    return np.median(np.linalg.norm(after - before, axis=1)) / np.ptp(before, axis=0).max()


def recall(rows, Z):
    return gpumaps.evaluate(rows, Z)["recall"]


@pytest.mark.parametrize("method", [gpumaps.UMAP, gpumaps.TSNE])
def test_maps_line_up_at_little_cost(method):
    model, sets = method(max_iter=200, random_state=0), [noisy(0), noisy(1)]
    first, second = gpumaps.align(model, sets)
    assert not hasattr(model, "embedding_")
    alone = model.fit_transform(sets[1])
    assert median_move(first, second) < 0.02 < median_move(first, alone)
    assert recall(sets[1], second) > recall(sets[1], alone) - 0.03


@pytest.mark.parametrize("metric", ["euclidean", "precomputed"])
def test_relations_between_sets_of_other_rows_and_columns(metric):
    order = np.random.default_rng(0).permutation(400)
    order = np.r_[order, order[:40]]  # With repeats.
    sets = [X[:300], noisy(1)[order, :50]]
    sets = [cdist(rows, rows) for rows in sets] if metric == "precomputed" else sets
    relation = {int(row): place for place, row in enumerate(order) if row < 300}
    model = gpumaps.UMAP(metric=metric, max_iter=100, random_state=0, pinned={0: [1, 1]})
    first, second = gpumaps.align(model, sets, [relation])
    assert median_move(first[list(relation)], second[list(relation.values())]) < 0.03
    # Rows without a partner land where the first map has their digit.
    assert (DIGITS[cdist(second[order >= 300], first).argmin(axis=1)] == DIGITS[order[order >= 300]]).mean() > 0.85
    np.testing.assert_array_equal(second[400:], second[:40])


def test_a_closed_form_is_turned_to_fit():
    sets = [X, X[::-1] @ ortho_group.rvs(64, random_state=0), X[:, ::-1]]
    backwards = np.c_[np.arange(400), np.arange(400)[::-1]]
    first, second, third = gpumaps.align(gpumaps.PCA(), sets, [backwards, pd.Series(backwards[:, 1])])
    np.testing.assert_allclose(second[::-1], first, atol=1e-2)
    np.testing.assert_allclose(third, first, atol=1e-2)


def test_each_map_is_of_its_sets_kind():
    sets = [torch.from_numpy(X[:60]), pd.DataFrame(X[:60]), sparse.csr_array(X[:60]), torch.from_numpy(X[:60])]
    maps = gpumaps.align(gpumaps.UMAP(max_iter=5), sets)
    assert [type(Z) for Z in maps] == [torch.Tensor, np.ndarray, np.ndarray, torch.Tensor]


@pytest.mark.parametrize(
    ("relations", "message"),
    [
        (None, "400, 300 rows.*relations="),
        ([{400: 0}], r"relations\[0\] names row 400 of set 0, whose rows are 0 to 399"),
        ([{0: 300}], "row 300 of set 1"),
        ([{0: -1}], "row -1 of set 1"),
        ([{}], "empty"),
        ([{"a": 0}], "row numbers"),
        ([{0: 0.5}], "row numbers"),
        ({0: 0}, "a list of 1 mappings"),
        ([{0: 0}, {0: 0}], "a list of 1 mappings"),
    ],
)
def test_bad_relations(relations, message):
    with pytest.raises(ValueError, match=message):
        gpumaps.align(gpumaps.UMAP(), [X, X[:300]], relations)


def test_named_sets_give_named_maps():
    sets = {"late": X[:80], 1: X[:80, :40]}
    maps = gpumaps.align(gpumaps.PCA(), sets, [REVERSED])
    assert list(maps) == ["late", 1]
    np.testing.assert_array_equal(list(maps.values()), gpumaps.align(gpumaps.PCA(), list(sets.values()), [REVERSED]))


def test_bad_arguments():
    with pytest.raises(TypeError, match="gpumaps estimator"):
        gpumaps.align("umap", [X, X])
    with pytest.raises(ValueError, match="encoder"):
        gpumaps.align(gpumaps.UMAP(encoder="mlp"), [X, X])
    with pytest.raises(ValueError, match="list or a dict of one or more"):
        gpumaps.align(gpumaps.UMAP(), X)


@pytest.mark.parametrize("factor", [1e-3, 1, 10])
@pytest.mark.parametrize("model", [gpumaps.MDS(), gpumaps.Map(loss="stress", max_iter=100)], ids=["MDS", "Map"])
def test_a_method_that_keeps_distances_keeps_each_sets_own(model, factor):
    plane = np.random.default_rng(0).normal(size=(80, 2))
    stretched = plane * [2, 1] * factor
    first, second = gpumaps.align(
        model.set_params(random_state=0), [plane, stretched[::-1] @ [[0, 1], [1, 0]]], [REVERSED]
    )
    np.testing.assert_allclose(cdist(second, second)[::-1, ::-1], cdist(stretched, stretched), atol=0.05 * factor)
    assert min(np.corrcoef(first[:, axis], second[::-1, axis])[0, 1] for axis in range(2)) > 0.9


def test_an_estimator_with_another_librarys_arguments_is_aligned_as_ours():
    sets = [X[:80], noisy(0)[:80]]
    ours = gpumaps.align(gpumaps.UMAP(init="spectral", max_iter=5, random_state=0), sets)
    np.testing.assert_array_equal(gpumaps.align(compat.UMAP(n_epochs=5, random_state=0), sets), ours)
    assert gpumaps.align(compat.TSNE(perplexity=5, max_iter=5), sets)[1].shape == (80, 2)
