"""An argument either does what it says or is refused."""

import numpy as np
import pytest
from sklearn.datasets import load_iris

import gpumaps
from gpumaps.training import Phase, Plan

X, SPECIES = load_iris(return_X_y=True)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (gpumaps.LaplacianEigenmaps(init="random"), "init"),
        (gpumaps.Autoencoder(init="pca"), "init"),
        (gpumaps.Contrastive(init="pca"), "init"),
        (gpumaps.Map(loss="stress", plan=Plan([Phase(5, 0.1)]), max_iter=9), "max_iter"),
        (gpumaps.Map(loss="variance"), "Unknown loss"),
    ],
)
def test_an_argument_that_would_do_nothing_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, SPECIES)


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (gpumaps.PCA(), {"whiten": True}),
        (gpumaps.LaplacianEigenmaps(n_neighbors=60), {"n_neighbors": 3}),
        (gpumaps.MDS(weights="sammon"), {"weights": "uniform"}),
    ],
)
def test_arguments_set_after_a_fit_wait_for_the_next(model, changes):
    placed = model.fit(X).transform(X + 0.1)
    rows = model.inverse_transform(placed)
    assert np.array_equal(model.set_params(**changes).transform(X + 0.1), placed)
    assert np.array_equal(model.inverse_transform(placed), rows)


def test_the_fit_decides_which_methods_there_are():
    model = gpumaps.UMAP(max_iter=5).fit(X).set_params(encoder="mlp")
    assert model.inverse_transform(model.embedding_).shape == X.shape
    assert not hasattr(model, "to_module")


def test_triplets_of_one_class_are_refused():
    with pytest.raises(ValueError, match="two classes"):
        gpumaps.Contrastive(objective="triplet").fit(X, np.zeros(150))
