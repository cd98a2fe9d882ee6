"""The few lines that the manual prints for each loss have the gradient of the built-in module."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from sklearn.datasets import load_digits

from gpumaps import losses
from gpumaps.graph import Data
from gpumaps.ops import use_backend
from gpumaps.training import whole_batches

PAGE = (Path(__file__).parents[2] / "docs/explanations/losses.md").read_text()
exec("\n".join(re.findall(r"^```python\n(.*?)^```", PAGE, flags=re.M | re.S)), names := {})
printed = SimpleNamespace(**names)
X = torch.tensor(load_digits().data[:120] / 16, dtype=torch.float32)

CASES = {
    "tsne": (losses.KLDivergence(), lambda Z, batch, loss: printed.tsne(Z, batch, loss.affinities)),
    "umap": (
        losses.FuzzyCrossEntropy(negative_sample_rate=7, max_force=None),
        lambda Z, batch, loss: printed.umap(Z, batch, loss.affinities, loss.a, loss.b),
    ),
    "map_it": (
        losses.CauchySchwarz(gradient="exact"),
        lambda Z, batch, loss: printed.map_it(Z, batch, loss.affinities, loss.near, loss.near_p),
    ),
    "sne": (losses.GaussianKLDivergence(), lambda Z, batch, loss: printed.sne(Z, batch, loss.affinities)),
    "pacmap": (
        losses.PaCMAPPairs(),
        lambda Z, batch, loss: printed.pacmap(
            Z, batch, loss.near, loss.mid_near, loss.near_weight, loss.mid_near_weight
        ),
    ),
    "trimap": (losses.TriMapTriplets(), lambda Z, batch, loss: printed.trimap(Z, batch, loss.triplets)),
    "info_nce": (losses.InfoNCE(), lambda Z, batch, loss: printed.info_nce(Z, batch, loss.positives)),
    "pca": (losses.Variance(), lambda Z, batch, loss: printed.pca(Z)),
    "stress": (losses.Stress(), lambda Z, batch, loss: printed.stress(Z, torch.pdist(X))),
    "spectral": (losses.Spectral(), lambda Z, batch, loss: printed.spectral(Z, batch, loss.affinities)),
    "reconstruction": (losses.Reconstruction(), lambda Z, batch, loss: printed.reconstruction(Z, X, loss.decode)),
}


def test_every_printed_loss_has_a_case():
    assert set(re.findall(r"^def (\w+)\(Z", PAGE, flags=re.M)) == set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_the_gradients_agree_but_for_a_factor(name):
    (loss, as_printed), data = CASES[name], Data(X)
    Z = torch.randn(len(X), 2, generator=torch.Generator().manual_seed(0), requires_grad=True)
    with use_backend("torch"):
        loss.prepare(data)
        batches = whole_batches(data, X)
        own, shown = (
            torch.autograd.grad(value, Z)[0] for value in (loss(Z, batches(0)), as_printed(Z, batches(0), loss))
        )
    torch.testing.assert_close(shown / shown.norm(), own / own.norm(), atol=1e-5, rtol=1e-3)
