"""Convolving a 2-D mesh, by Fourier transforms of 16 lines at a time that stay in a core's cache from start to end.

Down the mesh, frequencies are shifted by a quarter of a step. What wraps round then lands in the imaginary part, so
a real line needs no padding. Across it, lines are padded to twice their length. A second forward transform, read
backwards, serves as the inverse.
"""

from functools import lru_cache

import numpy as np
import torch
from numba import prange
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from gpumaps.ops.backends.numba.jit import serial, threaded
from gpumaps.ops.backends.numba.simd import (
    WIDTH,
    dot,
    load,
    load_points,
    repeat_point,
    store_points,
    take_fours,
    times,
    times_i,
    zeros,
)
from gpumaps.ops.coarse_table import product
from gpumaps.ops.factored_spectrum import FactoredSpectrum
from gpumaps.ops.grid import plain_convolve

_COMPLEX = (0, 0)
_ENTRY = 2 * WIDTH  # One place of 16 lines: the real parts, then the imaginary ones.
_DOWN, _ACROSS, _UP = range(3)
_shifted_spectra = WeakIdKeyDictionary()


def convolve(density: Tensor, spectrum: Tensor | FactoredSpectrum) -> Tensor:
    """See `gpumaps.ops.backends.selection`."""
    height, width = density.shape
    if height % WIDTH or width % WIDTH:
        return plain_convolve(density, spectrum if isinstance(spectrum, Tensor) else product(*spectrum))
    if isinstance(spectrum, FactoredSpectrum):
        shifted = _shifted_product(*spectrum, height, width)
    elif (shifted := _shifted_spectra.get(spectrum)) is None:
        shifted = _shifted_spectra[spectrum] = _shifted(spectrum, height, width)
    potential, turns = np.empty((height, width), np.float32), _roots(4 * height)
    rows, columns = (np.empty((a // WIDTH, b * _ENTRY), np.float32) for a, b in ((height, width), (width, height)))
    _pass(_DOWN, density.contiguous().numpy(), turns, _roots(height), columns, rows)
    _pass(_ACROSS, potential, shifted, _roots(2 * width), rows, columns)
    _pass(_UP, potential, turns, _roots(height), columns, rows)
    return torch.from_numpy(potential)


@lru_cache(maxsize=8)
def _roots(n: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.arange(n) / n).astype(np.complex64).view(np.float32)


def _shifted(spectrum: Tensor, height: int, width: int) -> np.ndarray:
    """The spectrum at the frequencies that `_pass` uses, in the order in which it reads them."""
    return _in_blocks(_shifted_down(spectrum, height) / (height * width))


def _shifted_product(down: Tensor, across: Tensor, height: int, width: int) -> np.ndarray:
    """`_shifted` of ``down @ across``."""
    if (shifted := _shifted_spectra.get(down)) is None:
        shifted = _shifted_spectra[down] = _shifted_down(down, height).contiguous()
    return _in_blocks(product(across.T / (height * width), shifted))


def _in_blocks(half: Tensor) -> np.ndarray:
    """The lines of `half` and their mirror images, 16 places of each at a time."""
    lines = np.abs(np.r_[: len(half), 2 - len(half) : 0])
    runs = np.arange(half.shape[1] // WIDTH)[:, None] + lines * (half.shape[1] // WIDTH)
    return np.take(half.numpy().reshape(-1, WIDTH), runs, axis=0).ravel()


def _shifted_down(spectrum: Tensor, height: int) -> Tensor:
    """Each column as a row, at the frequencies that are a quarter of a step further on."""
    down = torch.fft.irfft(spectrum[: height + 1].T)[:, :height]
    turns = torch.from_numpy(_roots(4 * height).view(np.complex64)[:height])
    return torch.fft.fft(down * turns).real - down[:, :1] / 2


@threaded
def _pass(
    stage: int, mesh: np.ndarray, factors: np.ndarray, roots: np.ndarray, given: np.ndarray, out: np.ndarray
) -> None:
    """One of three passes over blocks of 16 lines. They share a kernel, as each takes seconds to compile."""
    for part in prange(len(given)):
        block, width, length = np.int64(part), mesh.shape[1], given.shape[1] // _ENTRY
        n, first = len(roots) // 2, block * WIDTH
        lines, spare, own = np.empty(n * _ENTRY, np.float32), np.empty(n * _ENTRY, np.float32), given[block]
        for place in range(n):
            if stage == _DOWN:
                entry = load(mesh, place * width + first) * repeat_point(factors, 2 * place, _COMPLEX)
            else:
                entry = load_points(own, place * _ENTRY, WIDTH, _COMPLEX) if place < length else zeros(_COMPLEX)
            store_points(lines, place * _ENTRY, WIDTH, entry)
        lines, spare = _transform(lines, spare, roots)
        if stage == _ACROSS:
            for place in range(n):
                entry = load_points(lines, place * _ENTRY, WIDTH, _COMPLEX) * load(factors, (block * n + place) * WIDTH)
                store_points(lines, place * _ENTRY, WIDTH, entry)
            lines, spare = _transform(lines, spare, roots)
        if stage == _UP:
            for place in range(n):
                entry = load_points(lines, (n - place if place else 0) * _ENTRY, WIDTH, _COMPLEX)
                store_points(mesh, place * width + first, 0, dot(entry, repeat_point(factors, 2 * place, _COMPLEX)))
        else:
            _transpose(lines, 1 if stage == _DOWN else -1, out, first)


@serial
def _transpose(lines: np.ndarray, direction: int, blocks: np.ndarray, first: int) -> None:
    """Write 16 `lines`, read in a `direction` from place 0, to the places from `first` on of the lines across them."""
    starts = np.empty(WIDTH, np.int32)
    for block in range(len(blocks)):
        for lane in range(WIDTH):
            start = direction * (block * WIDTH + lane) * _ENTRY
            starts[lane] = start if start >= 0 else start + len(lines)
        across = blocks[block]
        for line in range(0, WIDTH, 4):
            for part in (0, WIDTH):
                store_points(across, (first + line) * _ENTRY + part, _ENTRY, take_fours(lines, part + line, starts, 0))


@serial
def _transform(lines: np.ndarray, spare: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Stockham's Fourier transform, which overwrites both arrays. The first that it returns has the result."""
    n, done = len(lines) // _ENTRY, 1
    while done < n:
        radix = 4 if n // done % 4 == 0 else 2
        while n // done % radix:
            radix += 1
        apart, step = n // radix * _ENTRY, done * _ENTRY
        for group in range(n // done // radix):
            turn, start = 2 * group * done, group * step
            for source in range(start, start + step, _ENTRY):
                target = source + (radix - 1) * start
                if radix == 4:
                    a = load_points(lines, source, WIDTH, _COMPLEX)
                    c = load_points(lines, source + 2 * apart, WIDTH, _COMPLEX)
                    b = load_points(lines, source + apart, WIDTH, _COMPLEX)
                    d = load_points(lines, source + 3 * apart, WIDTH, _COMPLEX)
                    even, odd = a + c, b + d
                    store_points(spare, target, WIDTH, even + odd)
                    store_points(spare, target + 2 * step, WIDTH, times(even - odd, roots, 2 * turn))
                    even, odd = a - c, times_i(b - d)
                    store_points(spare, target + step, WIDTH, times(even - odd, roots, turn))
                    store_points(spare, target + 3 * step, WIDTH, times(even + odd, roots, 3 * turn))
                    continue
                # A wave and its mirror image share their cosines and sines.
                for wave in range(radix // 2 + 1):
                    even, odd, root = load_points(lines, source, WIDTH, _COMPLEX), zeros(_COMPLEX), 0
                    for term in range(1, radix):
                        root += apart // WIDTH * wave
                        root = root if root < 2 * n else root - 2 * n
                        a = load_points(lines, source + term * apart, WIDTH, _COMPLEX)
                        even, odd = even + a * roots[np.uint64(root)], odd + a * roots[np.uint64(root + 1)]
                    store_points(spare, target + wave * step, WIDTH, times(even + times_i(odd), roots, wave * turn))
                    mirror = radix - wave
                    if wave and wave != mirror:
                        store_points(
                            spare, target + mirror * step, WIDTH, times(even - times_i(odd), roots, mirror * turn)
                        )
        lines, spare, done = spare, lines, done * radix
    return lines, spare
