"""Tabulating a function of squared distance, so that one kernel serves every function.

Autograd evaluates the function and its slope once, on a logarithmic grid. A kernel finds the bin of a squared distance
from the top bits of its float, so it needs no logarithm.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from threading import Lock
from types import BuiltinFunctionType, CodeType, FunctionType
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from gpumaps.ops.learnable import MOST_NUMBERS
from gpumaps.runtime.devices import upload

PairFunction: TypeAlias = Callable[[Tensor], Tensor]

SMALLEST = 2.0**-40
"""Squared distances are raised to this, so that coincident points give a finite value and no force."""

FRACTION_BITS = 17
"""A float32 without this many low bits is its bin: 64 bins an octave, over all 256 exponents."""

BINS_PER_OCTAVE = 1 << (23 - FRACTION_BITS)
N_BINS = 256 * BINS_PER_OCTAVE
TOLERANCE = 1e-3
_CHECKED_BINS = slice((127 - 30) * BINS_PER_OCTAVE, (127 + 30) * BINS_PER_OCTAVE)
_MOST_TABLES = 64
_PROBE = np.logspace(-10, 10, 128)
_FEWEST_WARNED_PAIRS = 1 << 23

CHANGED_FUNCTION = (
    "A second derivative calls a sum's function f again, but f has changed since the forward pass. Have it keep the "
    "settings that it reads, as in `lambda s, a=self.a: a * s`, or change them after the backward pass."
)

_tables: dict[tuple[Any, ...], "Table | None"] = {}
_probed_formulas: dict[Any, tuple[Any, ...]] = {}
_tables_lock = Lock()


@dataclass(frozen=True, eq=False)
class Table:
    """A function and its slope, piecewise linear on a logarithmic grid.

    Attributes
    ----------
    entries : float32 tensor of shape (N_BINS, 4), on the CPU
        For each bin: the value at its start and the rise to its end, then the same for the slope.
    cauchy : float32 array of shape (3,), or (0,)
        ``(a, b, c)`` if the function is ``a log(1 + s) + b q + c q²`` with ``q = 1 / (1 + s)``.
        Kernels may then compute it outright, which is quicker than looking it up.
    fingerprint : bytes
        The function's values at a few points.
    probed_on : torch.device or None
        Where those were taken, in float32, if the function refused float64 on the host.
    """

    entries: Tensor
    cauchy: np.ndarray
    fingerprint: bytes = field(default=b"", repr=False)
    probed_on: torch.device | None = None
    _copies: dict[torch.device, Tensor] = field(default_factory=dict, repr=False)

    @property
    def rational(self) -> tuple[float, float] | None:
        """``(b, c)`` if the function is ``b q + c q²``."""
        return (float(self.cauchy[1]), float(self.cauchy[2])) if len(self.cauchy) and self.cauchy[0] == 0 else None

    def describes(self, f: PairFunction) -> bool:
        """Whether `f` still is the function that this was made from."""
        return _fingerprint(f, self.probed_on) == self.fingerprint

    def on(self, device: torch.device) -> Tensor:
        """The entries on `device`."""
        if device not in self._copies:
            self._copies[device] = upload(self.entries, device)
        return self._copies[device]

    def lookup(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the slope at the float32 squared distances `s`."""
        bits = s.contiguous().view(torch.int32)
        bins = (bits >> FRACTION_BITS) & (N_BINS - 1)
        entries = self.on(s.device).index_select(0, bins.reshape(-1)).reshape(*s.shape, 4)
        fraction = (bits & ((1 << FRACTION_BITS) - 1)).float() / (1 << FRACTION_BITS)
        return entries[..., 0] + fraction * entries[..., 1], entries[..., 2] + fraction * entries[..., 3]


def tabulate(f: PairFunction, max_force: float | None = None, device: torch.device | None = None) -> Table | None:
    """The table of `f`, or None if `f` has learnable parameters or is not smooth.

    A table is found again by `f`'s code and its values at a few points, so `f` may be a new lambda on every
    call, or read settings that change between calls. One that reads tensors on the points' `device` is probed there,
    which makes the host wait.
    """
    formula = _formula(f)
    if (key := _probed_formulas.get(formula)) is None:
        for probed_on in (None, device):
            with suppress(RuntimeError):  # It holds tensors of another device or type.
                fingerprint = _fingerprint(f, probed_on)
                break
        else:
            return None
        if fingerprint is None:
            return None
        key = (getattr(f, "__code__", type(f)), fingerprint, probed_on)
    with _tables_lock:
        table = _tables.pop((key, max_force)) if (key, max_force) in _tables else _build(f, max_force, *key[1:])
        _keep(_tables, (key, max_force), table)
        if formula is not None:
            _keep(_probed_formulas, formula, key)
    return table


def _keep(kept: dict[Any, Any], key: Any, value: Any) -> None:
    kept[key] = value
    if len(kept) > _MOST_TABLES:
        del kept[next(iter(kept))]


def _formula(f: Any) -> tuple[Any, ...] | None:
    """All that decides `f`, if it reads nothing but plain numbers and torch's own functions. It need be probed once."""
    if type(f) is not FunctionType:
        return (f,) if type(f) is BuiltinFunctionType and getattr(torch, f.__name__, None) is f else None
    try:
        numbers = (*(cell.cell_contents for cell in f.__closure__ or ()), *(f.__defaults__ or ()))
    except ValueError:  # It names a variable that has no value yet.
        return None
    for name in f.__code__.co_names:
        named = f.__globals__[name] if name in f.__globals__ else vars(torch).get(name)
        if named is not torch and (type(named) is not BuiltinFunctionType or named is not vars(torch).get(name)):
            return None
    is_plain = not f.__kwdefaults__ and CodeType not in map(type, f.__code__.co_consts)
    return (f.__code__, *numbers) if is_plain and {float, int}.issuperset(map(type, numbers)) else None


def warn_of_plain_sum(n_pairs: int) -> None:
    """Say that a sum has no table, if it is large."""
    if n_pairs >= _FEWEST_WARNED_PAIRS:
        warnings.warn(
            f"A sum over {n_pairs:,} pairs runs in plain torch, without the fast kernels or the mesh, as its function "
            f"is not smooth or has over {MOST_NUMBERS} learnable numbers. For speed, round off any kink, and apply "
            "parameters to Z or to the sum's result.",
            RuntimeWarning,
            stacklevel=4,
        )


def unchanged(f: Callable[..., Tensor], table: Table | None) -> Callable[..., Tensor]:
    """`f`, but raising an error if it is called when it no longer is the function that `table` was made from."""

    def checked(*inputs: Tensor) -> Tensor:
        if table is not None and not table.describes(f):
            raise RuntimeError(CHANGED_FUNCTION)
        return f(*inputs)

    return checked


def value_and_slope(
    f: PairFunction, s: Tensor, max_force: float | None = None, create_graph: bool = False
) -> tuple[Tensor, Tensor]:
    """`f` and its derivative at `s`, with the force ``2 f' √s`` squashed below `max_force` by tanh.

    With `create_graph` the slope is differentiable in `s`, which must then be positive and require a gradient.
    """
    with torch.enable_grad():
        s = s if create_graph else s.detach().clamp(min=SMALLEST).requires_grad_()
        value = f(s.clone())
        if value.requires_grad:
            (slope,) = torch.autograd.grad(value.sum(), s, create_graph=create_graph)
        else:
            slope = torch.zeros_like(s)
    return value.detach(), bounded(slope, s if create_graph else s.detach(), max_force)


def bounded(slope: Tensor, s: Tensor, max_force: float | None) -> Tensor:
    """The slope whose force is squashed below `max_force`."""
    if max_force is None:
        return slope
    limit = max_force / (2 * s.sqrt())
    return limit * torch.tanh(slope / limit)


def _fingerprint(f: PairFunction, device: torch.device | None) -> bytes | None:
    with torch.enable_grad():
        probed = f(_on(device, _PROBE))
    return None if probed.requires_grad or probed.shape != _PROBE.shape else probed.cpu().numpy().tobytes()


def _on(device: torch.device | None, s: np.ndarray) -> Tensor:
    """A copy in float64 on the host, or else in float32 on `device`."""
    return torch.from_numpy(s.copy()) if device is None else upload(torch.from_numpy(s.astype(np.float32)), device)


def _build(f: PairFunction, max_force: float | None, fingerprint: bytes, device: torch.device | None) -> Table | None:
    # The ends and the middle of every bin.
    bits = np.arange(2 * N_BINS + 1, dtype=np.uint32) << (FRACTION_BITS - 1)
    s = np.minimum(bits, np.uint32(0x7F800000)).view(np.float32).astype(np.float64).clip(min=SMALLEST)
    with torch.inference_mode(False):
        value, slope = (part.cpu().double().numpy() for part in value_and_slope(f, _on(device, s), max_force))
    with np.errstate(all="ignore"):
        if not (_is_smooth(value) and _is_smooth(slope)):
            return None
        columns = [value[:-1:2], np.diff(value[::2]), slope[:-1:2], np.diff(slope[::2])]
        entries = torch.from_numpy(np.stack(columns, axis=1).astype(np.float32))
        return Table(entries, _cauchy_coefficients(s, value, slope), fingerprint, device)


def _is_smooth(samples: np.ndarray) -> bool:
    """Whether straight lines between the bins' ends pass through their middles."""
    starts, middles, ends = (part[_CHECKED_BINS] for part in (samples[:-1:2], samples[1::2], samples[2::2]))
    errors = np.abs((starts + ends) / 2 - middles).reshape(-1, BINS_PER_OCTAVE).max(axis=1)
    # Errors are judged against the nearby octaves, so that zeros and quick decays do not count as rough.
    sizes = np.pad(np.abs(middles).reshape(-1, BINS_PER_OCTAVE).max(axis=1), 2, mode="edge")
    nearby = np.lib.stride_tricks.sliding_window_view(sizes, 5).max(axis=1)
    return bool(np.all(errors <= TOLERANCE * nearby + 1e-30))


def _cauchy_coefficients(s: np.ndarray, value: np.ndarray, slope: np.ndarray) -> np.ndarray:
    checked = slice(2 * _CHECKED_BINS.start, 2 * _CHECKED_BINS.stop)
    s, value, slope = s[checked], value[checked], slope[checked]
    q = 1 / (1 + s)
    values, slopes = np.stack([np.log1p(s), q, q * q], axis=1), np.stack([q, -q * q, -2 * q**3], axis=1)
    knots = np.searchsorted(s, [0.25, 1.0, 4.0])
    coefficients = np.linalg.solve(values[knots], value[knots])
    coefficients[np.abs(coefficients) < 1e-9 * np.abs(coefficients).max()] = 0
    matches = all(
        np.allclose((basis * coefficients).sum(axis=1), truth, rtol=1e-6, atol=0)
        for basis, truth in ((values, value), (slopes, slope))
    )
    return coefficients.astype(np.float32) if matches and math.isfinite(coefficients.sum()) else np.empty(0, "f")
