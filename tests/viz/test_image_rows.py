"""What an encoder was fitted on can be measured, explained and drawn as it is."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

import gpumaps
from gpumaps.viz.html_report.page import build_page

X, LABELS = (part[:60] for part in load_digits(return_X_y=True))
Z = X[:, [20, 43]] + X[:, [28, 36]] / 17
COLOURS = np.stack([X, X[::-1], X / 2], axis=2).reshape(60, 8, 8, 3)


@pytest.mark.parametrize("images", [X.reshape(60, 8, 8), torch.tensor(X).reshape(60, 1, 8, 8)], ids=["array", "tensor"])
def test_images_count_as_flat_rows(images):
    assert gpumaps.evaluate(images, Z) == gpumaps.evaluate(X, Z)
    assert str(gpumaps.explain(images, Z, groups=LABELS % 2)) == str(gpumaps.explain(X, Z, groups=LABELS % 2))
    assert build_page(images, Z) == build_page(X, Z, images=images)


def test_figures_take_channels_first_or_last():
    def sheets(images):
        model = SimpleNamespace(embedding_=Z, inverse_transform=lambda grid: images[: len(grid)])
        axes = gpumaps.viz.plot_images(Z, images, per_side=3), gpumaps.viz.plot_decoder_grid(model, per_side=3)
        return [ax.images[0].get_array() for ax in axes]

    for last, first in zip(sheets(COLOURS), sheets(COLOURS.transpose(0, 3, 1, 2)), strict=True):
        np.testing.assert_array_equal(last, first)
