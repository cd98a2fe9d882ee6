"""The CPU's spreading, convolving and gathering, against plain torch and SciPy."""

import numpy as np
import pytest
import torch
from scipy import signal

from gpumaps.ops.backends import numba
from gpumaps.ops.backends.numba.mesh import gather, spread
from gpumaps.ops.grid import fit_grid, plain_convolve, plain_gather, plain_spread


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("n", [1, 17, 256, 700])
def test_whole_and_partial_tiles_match_the_reference(n, d):
    rng = np.random.default_rng(n)
    Z, charges = (torch.from_numpy(rng.normal(size=shape)).float() for shape in ((n, d), n))
    grid = fit_grid(Z, 0.5)
    potential = torch.from_numpy(rng.normal(size=grid.shape)).float()
    for given in (None, charges):
        torch.testing.assert_close(spread(Z, given, grid), plain_spread(Z, given, grid), rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(
        gather(Z, potential, grid, 0.5), plain_gather(Z, potential, grid, 0.5), rtol=1e-3, atol=1e-3
    )


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("far", [np.nan, np.inf, -np.inf, 1e30, -1e30])
def test_a_point_off_the_mesh_spoils_only_its_own_field(far, d):
    Z = torch.from_numpy(np.random.default_rng(0).normal(size=(20, d))).float()
    grid = fit_grid(Z, 0.5)
    potential = spread(Z, None, grid)
    before = gather(Z, potential, grid)[0]
    Z[3] = far
    after = gather(Z, potential, grid)[0]
    assert (after != before).nonzero().tolist() == [[3]]
    assert not spread(Z, None, grid).isfinite().all()


@pytest.mark.parametrize("shape", [(16, 16), (32, 48), (80, 112), (96, 160), (224, 64), (20, 32)])
def test_a_convolution_is_the_sum_over_all_pairs_of_nodes(shape):
    rng = np.random.default_rng(0)
    density, quarter = rng.normal(size=shape), rng.normal(size=np.add(shape, 1))
    whole = quarter[np.ix_(*(np.abs(np.arange(-side, side)) for side in shape))]
    spectrum = torch.from_numpy(np.fft.rfft2(np.fft.ifftshift(whole)).real).float()
    truth = signal.convolve(density, whole[1:, 1:], mode="valid")
    for convolve in (numba.convolve, plain_convolve):
        found = convolve(torch.from_numpy(density).float(), spectrum)
        np.testing.assert_allclose(found, truth, atol=2e-6 * np.abs(truth).max())
