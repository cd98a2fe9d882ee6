"""Evaluating a tabulated function on 16 squared distances at once."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from gpumaps.ops.backends.numba.simd import (
    FLAGS,
    FLOAT,
    FLOATS,
    INT,
    INTS,
    LONG,
    WIDTH,
    Lanes,
    primitive,
    read_rows,
    splat,
)
from gpumaps.ops.lookup_table import FRACTION_BITS, N_BINS, Table
from gpumaps.ops.weight_table import FIRST_NODE, N_NODES, NODE_BITS

_TABULATED, _RATIONAL, _LOGARITHMIC = range(3)
# log(1 + x) / x on [0, 1], to 1e-6, highest power first.
_LOG_SERIES = (-0.0085739, 0.04421155, -0.10785015, 0.17756787, -0.24499528, 0.33276162, -0.49997448, 0.99999981)


@primitive(lambda *_: types.UniTuple(Lanes(1), 2))
def evaluate(builder: Any, entries: Any, cauchy: Any, form: Any, s: Any) -> Any:
    """``evaluate(entries, cauchy, form, s)``: the value and the slope, from what `unpack` returns."""
    value, slope = cgutils.alloca_once(builder, FLOATS), cgutils.alloca_once(builder, FLOATS)

    def keep(results: tuple[Any, Any]) -> None:
        builder.store(results[0], value)
        builder.store(results[1], slope)

    with builder.if_else(builder.icmp_signed("==", form, LONG(_TABULATED))) as (tabulated, closed):
        with tabulated:
            keep(_look_up(builder, entries, s[0]))
        with closed:
            a, b, c = (splat(builder, builder.load(builder.gep(cauchy, [LONG(place)]))) for place in range(3))
            keep(_rational(builder, a, b, c, s[0]))
            with builder.if_then(builder.icmp_signed("==", form, LONG(_LOGARITHMIC))):
                builder.store(_horner(builder, a, _log1p(builder, s[0]), builder.load(value)), value)
    return [builder.load(value)], [builder.load(slope)]


@primitive(lambda *_: types.UniTuple(Lanes(1), 2))
def evaluate_at_level(builder: Any, entries: Any, s: Any, level: Any) -> Any:
    """``evaluate_at_level(entries, s, level)``: the value and the slope, from one of the `WeightTables`."""
    bits = builder.sub(builder.bitcast(s[0], INTS), _ints(FIRST_NODE << NODE_BITS))
    for beyond, bound in (("<", _ints(0)), (">", _ints(((N_NODES - 1) << NODE_BITS) - 1))):
        bits = builder.select(builder.icmp_signed(beyond, bits, bound), bound, bits)
    along = builder.sitofp(builder.and_(bits, _ints((1 << NODE_BITS) - 1)), FLOATS)
    along, lower = builder.fmul(along, _floats(2.0**-NODE_BITS)), builder.fptosi(level[0], INTS)
    across = builder.fsub(level[0], builder.sitofp(lower, FLOATS))
    nodes = builder.add(builder.mul(lower, _ints(N_NODES)), builder.lshr(bits, _ints(NODE_BITS)))
    rows = [builder.extract_element(nodes, INT(lane)) for lane in range(WIDTH)]
    # Four floats are a node and the next one.
    below, above = (read_rows(builder, builder.gep(entries, [LONG(at)]), rows, 4, 2) for at in (0, 2 * N_NODES))
    value, slope, next_value, next_slope = (_between(builder, *ends, across) for ends in zip(below, above, strict=True))
    return [_between(builder, value, next_value, along)], [_between(builder, slope, next_slope, along)]


def unpack(table: Table) -> tuple[np.ndarray, np.ndarray, int]:
    """A table as the first three arguments of `evaluate`."""
    form = _TABULATED if not len(table.cauchy) else _LOGARITHMIC if table.cauchy[0] else _RATIONAL
    return table.entries.numpy(), table.cauchy, form


def _look_up(builder: Any, entries: Any, s: Any) -> tuple[Any, Any]:
    bits = builder.bitcast(s, INTS)
    bins = builder.and_(builder.lshr(bits, _ints(FRACTION_BITS)), _ints(N_BINS - 1))
    fraction = builder.sitofp(builder.and_(bits, _ints((1 << FRACTION_BITS) - 1)), FLOATS)
    fraction = builder.fmul(fraction, _floats(2.0**-FRACTION_BITS))
    rows = [builder.extract_element(bins, INT(lane)) for lane in range(WIDTH)]
    value, value_rise, slope, slope_rise = read_rows(builder, entries, rows, 4)
    return _horner(builder, fraction, value_rise, value), _horner(builder, fraction, slope_rise, slope)


def _rational(builder: Any, a: Any, b: Any, c: Any, s: Any) -> tuple[Any, Any]:
    """The value of ``b q + c q²``, and the slope of that plus ``a log(1 + s)``."""
    q = builder.fdiv(_floats(1), builder.fadd(s, _floats(1)))
    slope = _horner(builder, q, builder.fmul(c, _floats(-2)), builder.fneg(b), a)
    return builder.fmul(q, _horner(builder, q, c, b)), builder.fmul(q, slope)


def _log1p(builder: Any, s: Any) -> Any:
    """From the exponent of ``1 + s`` and a polynomial in its mantissa."""
    bits = builder.bitcast(builder.fadd(s, _floats(1)), INTS)
    exponent = builder.sitofp(builder.sub(builder.lshr(bits, _ints(23)), _ints(127)), FLOATS)
    mantissa = builder.bitcast(builder.or_(builder.and_(bits, _ints(0x7FFFFF)), _ints(0x3F800000)), FLOATS)
    # Below 1, s itself has the digits that adding 1 would round away.
    x = builder.select(builder.fcmp_unordered("<", s, _floats(0.999)), s, builder.fsub(mantissa, _floats(1)))
    return _horner(builder, x, *map(_floats, _LOG_SERIES), builder.fmul(exponent, _floats(math.log(2))))


def _horner(builder: Any, x: Any, *coefficients: Any) -> Any:
    result = coefficients[0]
    for coefficient in coefficients[1:]:
        result = builder.fadd(builder.fmul(result, x, flags=FLAGS), coefficient, flags=FLAGS)
    return result


def _between(builder: Any, start: Any, end: Any, fraction: Any) -> Any:
    return _horner(builder, fraction, builder.fsub(end, start), start)


def _ints(number: int) -> Any:
    return ir.Constant(INTS, [INT(number)] * WIDTH)


def _floats(number: float) -> Any:
    return ir.Constant(FLOATS, [FLOAT(number)] * WIDTH)
