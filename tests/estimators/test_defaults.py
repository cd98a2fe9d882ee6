"""Every estimator as a user first meets it: with its whole schedule and its own networks."""

from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.manifold import trustworthiness

import gpumaps

X = load_digits().data[:160]
LINEAR = trustworthiness(X, PCA(2).fit_transform(X))


def test_the_default_map_is_about_as_trustworthy_as_a_projection_or_more(make):
    kind = type(make())
    model = kind(random_state=0, **({"loss": "kl_divergence"} if kind is gpumaps.Map else {}))
    assert trustworthiness(X, model.fit_transform(X)) > LINEAR - 0.02


def test_the_default_encoder_keeps_neighbours_far_better_than_a_projection():
    assert trustworthiness(X, gpumaps.UMAP(encoder="mlp", random_state=0).fit_transform(X)) > 0.97 > LINEAR + 0.05
