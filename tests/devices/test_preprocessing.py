"""The heavy transformers give the host's results on the simulated device, in its strictest settings."""

import numpy as np
import torch
from numpy.testing import assert_allclose
from sklearn.datasets import make_blobs

from gpumaps.preprocessing import BatchCorrection, FillMissing

X, BATCH = make_blobs(240, 8, random_state=0)[0], np.arange(240) % 3


def test_batches(simulator, torch_settings):
    def corrected(device):
        correction = BatchCorrection(n_components=5, max_iter=2, random_state=0, device=device)
        rows = (X + BATCH[:, None] / 2).astype(np.float32)
        return correction.fit_transform(rows, batch=BATCH), correction.transform(rows, batch=BATCH + 1)

    torch.use_deterministic_algorithms(True)
    assert_allclose(corrected(simulator.device), corrected("cpu"), atol=0.01)
    assert simulator.uploaded


def test_gaps(simulator, torch_settings):
    torch.use_deterministic_algorithms(True)
    gappy = np.where(np.random.default_rng(0).random(X.shape) < [0.9, *[0.1] * 7], np.nan, X)
    assert_allclose(*(FillMissing(device=device).fit_transform(gappy) for device in (simulator.device, "cpu")))
    assert simulator.uploaded
