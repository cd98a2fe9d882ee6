"""SIMD values for Numba kernels, which LLVM would not vectorise well by itself.

A `Lanes` holds one float32, or one point, for each of 16 pairs. Arithmetic broadcasts as in NumPy. LLVM lowers
it to whatever the processor has: one AVX-512 register an axis, two of AVX2 or four of NEON.
Nothing here checks bounds. After editing this file, delete the cached kernels in ``__pycache__``.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gpumaps.ops.backends.numba.jit import FAST_MATH

WIDTH = 16
FLOAT, INT, LONG = ir.FloatType(), ir.IntType(32), ir.IntType(64)
FLOATS, INTS = ir.VectorType(FLOAT, WIDTH), ir.VectorType(INT, WIDTH)
FLAGS = tuple(FAST_MATH)


class Lanes(types.Type):
    """The Numba type of `n_axes` vectors of 16 floats."""

    def __init__(self, n_axes: int) -> None:
        self.n_axes = n_axes
        super().__init__(name=f"Lanes({n_axes})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.ArrayType(FLOATS, lanes.n_axes))


def primitive(returns: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic from a function that emits its code; `returns` maps argument types to the result's.

    The emitter gets arrays as pointers, `Lanes` as lists of vectors, integers as int64, floats as float32 and
    tuples as their length. It returns a list of vectors for `Lanes`.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = zip(signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True)
            result = emit(builder, *(_unwrap(context, builder, kind, value) for kind, value in values))
            if isinstance(result, tuple):
                parts = [cgutils.pack_array(builder, part) for part in result]
                return context.make_tuple(builder, signature.return_type, parts)
            if isinstance(result, list):
                return cgutils.pack_array(builder, result)
            return context.get_dummy_value() if result is None else result

        def typer(typing_context: Any, *kinds: Any) -> Any:
            return returns(*kinds)(types.StarArgTuple.from_types(kinds)), generate

        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return decorate


def _unwrap(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, Lanes):
        return cgutils.unpack_tuple(builder, value, kind.n_axes)
    if isinstance(kind, types.BaseTuple):
        return len(kind)
    return context.cast(builder, value, kind, types.int64 if isinstance(kind, types.Integer) else types.float32)


def shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    """Emit the lanes `picks` of two vectors laid end to end."""
    picks = list(picks)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT, len(picks)), picks))


def end_to_end(builder: Any, parts: list[Any]) -> Any:
    """Emit one vector from a power of two of them."""
    while len(parts) > 1:
        picks = range(2 * parts[0].type.count)
        parts = [shuffle(builder, a, b, picks) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def splat(builder: Any, scalar: Any) -> Any:
    """Emit a vector with `scalar` in every lane."""
    vector = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, WIDTH), None), scalar, INT(0))
    return shuffle(builder, vector, vector, [0] * WIDTH)


def read_rows(builder: Any, pointer: Any, rows: list[Any], width: int, stride: int | None = None) -> list[Any]:
    """Emit loads of 16 rows of `width` floats, turned into one vector for each column."""
    starts = [builder.mul(builder.zext(row, LONG), LONG(stride or width)) for row in rows]
    columns = []
    # Whole rows and shuffles beat the gather instructions, which are slow on many processors.
    for first in range(0, width, 4):
        size = min(4, width - first)
        parts = [_read(builder, pointer, builder.add(start, LONG(first)), size) for start in starts]
        if size == 3:
            parts, size = [shuffle(builder, part, part, [0, 1, 2, 2]) for part in parts], 4
        columns += _transposed(builder, parts, size)
    return columns[:width]


def _transposed(builder: Any, rows: list[Any], size: int) -> list[Any]:
    """The columns of 16 rows of 1, 2 or 4 floats, by shuffles that stay within 128 bits, as others are slow."""

    def every_other(a: Any, b: Any, first: int) -> Any:
        picks = (first, first + 2, WIDTH + first, WIDTH + first + 2)
        return shuffle(builder, a, b, (four + pick for four in range(0, WIDTH, 4) for pick in picks))

    groups = ([row for at, row in enumerate(rows) if at % 4 * size // 4 == part] for part in range(size))
    vectors = [end_to_end(builder, group) for group in groups]
    for _ in range(size // 2):
        pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
        vectors = [every_other(a, b, first) for first in (0, 1) for a, b in pairs]
    return vectors


def _vector_at(builder: Any, pointer: Any, offset: Any, size: int) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), ir.VectorType(FLOAT, size).as_pointer())


def _read(builder: Any, pointer: Any, offset: Any, size: int = WIDTH) -> Any:
    return builder.load(_vector_at(builder, pointer, offset, size), align=4)


def _indices(builder: Any, pointer: Any, start: Any) -> list[Any]:
    return [builder.load(builder.gep(pointer, [builder.add(start, LONG(lane))])) for lane in range(WIDTH)]


def _offsets(builder: Any, start: Any, stride: Any, count: int) -> list[Any]:
    return [builder.add(start, builder.mul(stride, LONG(axis))) for axis in range(count)]


@primitive(lambda axes: Lanes(len(axes)))
def zeros(builder: Any, n_axes: int) -> Any:
    """``zeros(axes)``: the origin in every lane."""
    return [ir.Constant(FLOATS, None)] * n_axes


@primitive(lambda *_: Lanes(1))
def load(builder: Any, array: Any, start: Any) -> Any:
    """``load(array, start)``: 16 consecutive floats."""
    return [_read(builder, array, start)]


@primitive(lambda *_: types.none)
def prefetch(builder: Any, array: Any, start: Any) -> None:
    """``prefetch(array, start)``: start fetching that entry into the cache. It may lie past the end."""
    address = builder.bitcast(builder.gep(array, [start]), cgutils.voidptr_t)
    signature = ir.FunctionType(ir.VoidType(), [address.type, INT, INT, INT])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [address, INT(0), INT(3), INT(1)])  # For reading, to be kept, as data.


@primitive(lambda array, start, stride, axes: Lanes(len(axes)))
def load_points(builder: Any, array: Any, start: Any, stride: Any, n_axes: int) -> Any:
    """``load_points(array, start, stride, axes)``: 16 consecutive points, from an array with a row per axis."""
    return [_read(builder, array, offset) for offset in _offsets(builder, start, stride, n_axes)]


@primitive(lambda array, start, axes: Lanes(len(axes)))
def repeat_point(builder: Any, array: Any, start: Any, n_axes: int) -> Any:
    """``repeat_point(array, start, axes)``: the point that begins at flat index `start`, in every lane."""
    offsets = _offsets(builder, start, LONG(1), n_axes)
    return [splat(builder, builder.load(builder.gep(array, [offset]))) for offset in offsets]


@primitive(lambda points, start, axes: Lanes(len(axes)))
def load_rows(builder: Any, points: Any, start: Any, n_axes: int) -> Any:
    """``load_rows(points, start, axes)``: ``points[start:start + 16]``."""
    return read_rows(builder, points, _offsets(builder, start, LONG(1), WIDTH), n_axes)


@primitive(lambda points, indices, start, axes: Lanes(len(axes)))
def take(builder: Any, points: Any, indices: Any, start: Any, n_axes: int) -> Any:
    """``take(points, indices, start, axes)``: ``points[indices[start:start + 16]]``, for int32 indices."""
    return read_rows(builder, points, _indices(builder, indices, start), n_axes)


@primitive(lambda *_: Lanes(4))
def take_fours(builder: Any, array: Any, offset: Any, indices: Any, start: Any) -> Any:
    """``take_fours(array, offset, indices, start)``: the four floats from ``offset + indices[start:start + 16]`` on."""
    return read_rows(builder, builder.gep(array, [offset]), _indices(builder, indices, start), 4, stride=1)


@primitive(lambda *_: types.none)
def add_square(builder: Any, array: Any, start: Any, stride: Any, values: Any) -> None:
    """``add_square(array, start, stride, values)``: add the 16 lanes to four rows of four floats."""
    for row, offset in enumerate(_offsets(builder, start, stride, 4)):
        four = shuffle(builder, values[0], values[0], range(4 * row, 4 * row + 4))
        total = builder.fadd(_read(builder, array, offset, 4), four)
        builder.store(total, _vector_at(builder, array, offset, 4), align=4)


@primitive(lambda *_: types.none)
def put(builder: Any, points: Any, indices: Any, start: Any, count: Any, values: Any) -> None:
    """``put(points, indices, start, count, values)``: ``points[indices[start:start + count]] = values``."""
    scratch = cgutils.alloca_once(builder, FLOAT, size=WIDTH * len(values))
    for axis, vector in enumerate(values):
        builder.store(vector, _vector_at(builder, scratch, LONG(axis * WIDTH), WIDTH), align=4)
    with cgutils.for_range(builder, count) as loop:
        row = builder.zext(builder.load(builder.gep(indices, [builder.add(start, loop.index)])), LONG)
        for axis, offset in enumerate(_offsets(builder, builder.mul(row, LONG(len(values))), LONG(1), len(values))):
            value = builder.load(builder.gep(scratch, [builder.add(loop.index, LONG(axis * WIDTH))]))
            builder.store(value, builder.gep(points, [offset]))


@primitive(lambda *_: types.none)
def store_points(builder: Any, array: Any, start: Any, stride: Any, values: Any) -> None:
    """``store_points(array, start, stride, values)``: the inverse of `load_points`."""
    for vector, offset in zip(values, _offsets(builder, start, stride, len(values)), strict=True):
        builder.store(vector, _vector_at(builder, array, offset, WIDTH), align=4)


@primitive(lambda *_: types.none)
def store_rows(builder: Any, points: Any, start: Any, values: Any) -> None:
    """``store_rows(points, start, values)``: the inverse of `load_rows`."""
    d = len(values)
    if d == 2:
        both = shuffle(
            builder, values[0], values[1], (axis * WIDTH + lane for lane in range(WIDTH) for axis in range(d))
        )
        builder.store(both, _vector_at(builder, points, builder.mul(start, LONG(d)), d * WIDTH), align=4)
        return
    with cgutils.for_range(builder, LONG(WIDTH)) as loop:
        first = builder.mul(builder.add(start, loop.index), LONG(d))
        for vector, offset in zip(values, _offsets(builder, first, LONG(1), d), strict=True):
            builder.store(builder.extract_element(vector, loop.index), builder.gep(points, [offset]))


@primitive(lambda values: values)
def absolute(builder: Any, values: Any) -> Any:
    """``absolute(values)``: without their signs."""
    mask = splat(builder, INT(0x7FFFFFFF))
    return [builder.bitcast(builder.and_(builder.bitcast(vector, INTS), mask), FLOATS) for vector in values]


@primitive(lambda values: values)
def times_i(builder: Any, values: Any) -> Any:
    """``times_i(values)``: for complex numbers, whose two axes are the real and the imaginary part."""
    return [builder.fneg(values[1]), values[0]]


@primitive(lambda values, *_: values)
def times(builder: Any, values: Any, array: Any, start: Any) -> Any:
    """``times(values, array, start)``: complex numbers times the one that begins at flat index `start`."""
    real, imaginary = (
        splat(builder, builder.load(builder.gep(array, [at]))) for at in _offsets(builder, start, LONG(1), 2)
    )
    return _dot(builder, values, [real, builder.fneg(imaginary)]) + _dot(builder, values, [imaginary, real])


def _dot(builder: Any, first: Any, second: Any) -> Any:
    total = builder.fmul(first[0], second[0], flags=FLAGS)
    for left, right in zip(first[1:], second[1:], strict=True):
        total = builder.fadd(total, builder.fmul(left, right, flags=FLAGS), flags=FLAGS)
    return [total]


@primitive(lambda *_: Lanes(1))
def dot(builder: Any, first: Any, second: Any) -> Any:
    """``dot(first, second)``: the sum of products over the axes."""
    return _dot(builder, first, second)


@primitive(lambda *_: Lanes(1))
def squared_norm(builder: Any, point: Any) -> Any:
    """``squared_norm(point)``: the sum of squares over the axes."""
    return _dot(builder, point, point)


def add_lanes(builder: Any, vector: Any) -> Any:
    """Emit the sum of a vector's lanes."""
    while (half := vector.type.count // 2) > 0:
        vector = builder.fadd(*(shuffle(builder, vector, vector, range(first, first + half)) for first in (0, half)))
    return builder.extract_element(vector, INT(0))


@primitive(lambda *_: types.float32)
def lane_sum(builder: Any, values: Any) -> Any:
    """``lane_sum(values)``: the sum over the lanes."""
    return add_lanes(builder, values[0])


@primitive(lambda values, lane: values)
def without_lane(builder: Any, values: Any, lane: Any) -> Any:
    """``without_lane(values, lane)``: zero in that lane; unchanged if it is not in 0..15."""
    hit = builder.icmp_signed("==", ir.Constant(INTS, list(range(WIDTH))), splat(builder, builder.trunc(lane, INT)))
    return [builder.select(hit, ir.Constant(FLOATS, None), vector) for vector in values]


@primitive(lambda *_: types.int64)
def lowest_bit(builder: Any, bits: Any) -> Any:
    """``lowest_bit(bits)``: the place of the lowest bit that is set."""
    return builder.cttz(bits, cgutils.true_bit)


@primitive(lambda *_: types.int64)
def count_bits(builder: Any, bits: Any) -> Any:
    """``count_bits(bits)``: how many are set."""
    return builder.ctpop(bits)


def _define_arithmetic(instruction: str, *operators: Any) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [_unwrap(context, builder, kind, value) for kind, value in zip(signature.args, values, strict=True)]
        left, right = (value if isinstance(value, list) else [splat(builder, value)] for value in operands)
        results = [
            getattr(builder, instruction)(left[axis % len(left)], right[axis % len(right)], flags=FLAGS)
            for axis in range(signature.return_type.n_axes)
        ]
        return cgutils.pack_array(builder, results)

    # Lowered in place: an overload would compile a function of its own for every pair of types.
    for symbol in operators:

        @type_callable(symbol)
        def result_type(context: Any) -> Any:
            def typer(left: Any, right: Any) -> Any:
                sizes = [kind.n_axes for kind in (left, right) if isinstance(kind, Lanes)]
                return Lanes(max(sizes)) if sizes else None

            return typer

        for kinds in ((Lanes, Lanes), (Lanes, types.Float), (types.Float, Lanes)):
            lower_builtin(symbol, *kinds)(generate)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub)
_define_arithmetic("fmul", operator.mul, operator.imul)
