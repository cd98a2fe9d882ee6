"""Dot products of short integers, in the narrowest form that the processor multiplies quickly.

x86 with VNNI and arm64 with its dot product take four bytes to a word. All others take two 16-bit integers: AVX2's
product of bytes has to be widened by a second multiplication, and so is no quicker.
"""

from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features, initialize_llvm

from gpumaps.ops.backends.numba.simd import FLOATS, INT, INTS, WIDTH, end_to_end, primitive, shuffle, splat

# The feature, LLVM's name for its instruction, and the words that it takes at once.
_BYTE_INSTRUCTIONS = (
    ("+avx512vnni", "llvm.x86.avx512.vpdpbusd.512", 16),
    ("+avxvnni", "llvm.x86.avx512.vpdpbusd.256", 8),
    ("+dotprod", "llvm.aarch64.neon.sdot.v4i32.v16i8", 4),
)
_CHOSEN_CPU, _CHOSEN_FEATURES = numba.config.CPU_NAME, numba.config.CPU_FEATURES  # type: ignore[attr-defined]
FEATURES = (get_host_cpu_features() if _CHOSEN_FEATURES is None else _CHOSEN_FEATURES).split(",")
"""What Numba compiles for, which a user may have made less than the processor has."""
_DOT_OF_BYTES = """
define i32 @dot(<16 x i8> %a, <16 x i8> %b) {
  %wide_a = sext <16 x i8> %a to <16 x i32>
  %wide_b = sext <16 x i8> %b to <16 x i32>
  %products = mul <16 x i32> %wide_a, %wide_b
  %sum = call i32 @llvm.vector.reduce.add.v16i32(<16 x i32> %products)
  ret i32 %sum
}
declare i32 @llvm.vector.reduce.add.v16i32(<16 x i32>)
"""


def _has_arm_dot_product() -> bool:
    """On arm64 LLVM lists few features, and knows the rest from the processor's name. So see what it compiles."""
    if not binding.get_process_triple().startswith(("aarch64", "arm64")):
        return False
    initialize_llvm()
    name = binding.get_host_cpu_name() if _CHOSEN_CPU is None else _CHOSEN_CPU
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(name, ",".join(FEATURES))
    return "sdot" in machine.emit_assembly(binding.parse_assembly(_DOT_OF_BYTES))


_USABLE = FEATURES + ["+dotprod"] * _has_arm_dot_product()
_INSTRUCTION, _WORDS = next((entry[1:] for entry in _BYTE_INSTRUCTIONS if entry[0] in _USABLE), ("", WIDTH))

PER_WORD = 4 if _INSTRUCTION else 2
BIAS = 128 if "x86" in _INSTRUCTION else 0
"""What `add_products` adds to each integer of `words`, as x86 takes one of the two bytes without a sign."""


@primitive(lambda sums, *_: sums)
def add_products(builder: Any, sums: Any, members: Any, words: Any) -> Any:
    """``add_products(sums, members, words)``: int32 sums, plus the dot product within each pair of words."""
    add, right = _add_bytes if _INSTRUCTION else _add_shorts, builder.bitcast(words[0], INTS)
    right = builder.xor(right, splat(builder, INT(BIAS * 0x01010101)))
    pairs = ((builder.bitcast(part, INTS) for part in pair) for pair in zip(sums, members, strict=True))
    return [builder.bitcast(add(builder, total, right, member), FLOATS) for total, member in pairs]


def _add_shorts(builder: Any, total: Any, first: Any, second: Any) -> Any:
    """Written so that LLVM recognises x86's pmaddwd."""
    shorts, wide = ir.VectorType(ir.IntType(16), 2 * WIDTH), ir.VectorType(INT, 2 * WIDTH)
    products = builder.mul(*(builder.sext(builder.bitcast(words, shorts), wide) for words in (first, second)))
    halves = (shuffle(builder, products, products, range(start, 2 * WIDTH, 2)) for start in (0, 1))
    return builder.add(total, builder.add(*halves))


def _add_bytes(builder: Any, total: Any, first: Any, second: Any) -> Any:
    sums = ir.VectorType(INT, _WORDS)
    factors = sums if BIAS else ir.VectorType(ir.IntType(8), 4 * _WORDS)
    signature = ir.FunctionType(sums, [sums, factors, factors])
    instruction, parts = cgutils.get_or_insert_function(builder.module, signature, _INSTRUCTION), []
    for start in range(0, WIDTH, _WORDS):
        pieces = (shuffle(builder, whole, whole, range(start, start + _WORDS)) for whole in (total, first, second))
        parts.append(builder.call(instruction, list(map(builder.bitcast, pieces, signature.args))))
    return end_to_end(builder, parts)
