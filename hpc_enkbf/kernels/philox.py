"""Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) and Box-Muller, on vectors of counters.

One counter gives four 32-bit words, and so four normals. The transform runs in single precision
without branches. Its normals are within about 1e-6 of the exact transform of the same words,
except near zero radius, and reach 6.76 standard deviations.
"""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types

from .jit import intrinsic
from .simd import F64, I32, I64, call, shuffle, spread

_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_STEPS = 0x9E3779B9, 0xBB67AE85
_F32 = ir.FloatType()

# Near-minimax fits, lowest power first: -2 log(1 + f) / f for 1 + f in [sqrt(1/2), sqrt(2)], and
# sin(a) / a and cos(a) in powers of a^2 for |a| <= pi / 4.
_LOG = (
    -1.99999994,
    1.0000075,
    -0.66669212,
    0.499378139,
    -0.398266958,
    0.345564121,
    -0.322524958,
    0.197907015,
)
_SIN = (0.999999997, -0.166666507, 0.00833203579, -0.000195039043)
_COS = (0.999999972, -0.499998564, 0.0416550149, -0.00135857793)


def _like(vector: Any, value: float) -> Any:
    return ir.Constant(vector.type, [value] * vector.type.count)


def _words(builder: Any, count: int, seed: Any, first: Any, *rest: Any) -> list[Any]:
    """Emit ten rounds on the counters (first + lane, *rest), for four vectors of words.

    Between rounds, words sit in the low halves of 64-bit lanes; the high halves are junk. Those
    lanes are in the order from which AVX2 packs two registers into one with a single shuffle.
    """
    order = [8 * (k // 8) + (0, 1, 4, 5, 2, 3, 6, 7)[k % 8] for k in range(count)]
    a = builder.add(spread(builder, first, count), ir.Constant(ir.VectorType(I64, count), order))
    b, c, d = (spread(builder, word, count) for word in rest)
    key, low = [seed, builder.lshr(seed, I64(32))], _like(a, 0xFFFFFFFF)

    def packed(vector: Any, half: int) -> Any:
        vector = builder.bitcast(vector, ir.VectorType(I32, 2 * count))
        return shuffle(builder, vector, vector, [2 * lane + half for lane in order])

    for turn in range(10):
        p = builder.mul(builder.and_(a, low), _like(a, _MULTIPLIERS[0]))
        q = builder.mul(builder.and_(c, low), _like(a, _MULTIPLIERS[1]))
        if turn < 9:
            highs, keys = [builder.lshr(one, _like(a, 32)) for one in (q, p)], key
        else:
            highs, keys = [packed(q, 1), packed(p, 1)], [builder.trunc(word, I32) for word in key]
            b, d, q, p = (packed(one, 0) for one in (b, d, q, p))
        a, c = (
            builder.xor(high, builder.xor(word, spread(builder, k, count)))
            for high, word, k in zip(highs, (b, d), keys, strict=True)
        )
        b, d = q, p
        key = [builder.add(word, I64(step)) for word, step in zip(key, _KEY_STEPS, strict=True)]
    return [a, b, c, d]


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    value = _like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = call(builder, "fmuladd", value, x, _like(x, coefficient))
    return value


def _radius(builder: Any, word: Any) -> Any:
    """Emit sqrt(-2 log u) for u = (word + 1/2) / 2^32."""
    floats = ir.VectorType(_F32, word.type.count)
    u = builder.uitofp(word, floats)
    u = call(builder, "fmuladd", u, _like(u, 2.0**-32), _like(u, 2.0**-33))
    # Split u into 2^exponent (1 + f), with 1 + f between sqrt(1/2) and sqrt(2).
    root_half = _like(word, 0x3F3504F3)
    bits = builder.sub(builder.bitcast(u, word.type), root_half)
    exponent = builder.sitofp(builder.ashr(bits, _like(word, 23)), floats)
    mantissa = builder.add(builder.and_(bits, _like(word, 0x7FFFFF)), root_half)
    f = builder.fsub(builder.bitcast(mantissa, floats), _like(u, 1.0))
    whole = builder.fmul(exponent, _like(u, -2 * math.log(2)))
    return call(builder, "sqrt", call(builder, "fmuladd", _polynomial(builder, f, _LOG), f, whole))


def _box_muller(builder: Any, size: Any, turn: Any) -> list[Any]:
    """Emit two normals. The top 30 bits of `turn` give an angle within a quarter of the circle.

    Bit 0 reflects the point through the origin, and bit 1 in the diagonal.
    """
    radius = _radius(builder, size)
    sign = builder.shl(turn, _like(turn, 31))
    radius = builder.bitcast(builder.xor(builder.bitcast(radius, turn.type), sign), radius.type)
    middle = builder.or_(builder.and_(turn, _like(turn, -4)), _like(turn, 2))
    angle = builder.fmul(builder.sitofp(middle, radius.type), _like(radius, math.pi * 2.0**-33))
    square = builder.fmul(angle, angle)
    sine = builder.fmul(_polynomial(builder, square, _SIN), angle)
    cosine = _polynomial(builder, square, _COS)
    swap = builder.icmp_signed("<", builder.shl(turn, _like(turn, 30)), _like(turn, 0))
    pair = builder.select(swap, sine, cosine), builder.select(swap, cosine, sine)
    return [builder.fmul(radius, part) for part in pair]


@intrinsic
def four_normals(typing: Any, like: Any, seed: Any, first: Any, b: Any, c: Any, d: Any) -> Any:
    """Four vectors of standard normals, from the counters (first + lane, b, c, d)."""
    result = types.UniTuple(like, 4)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = like.count
        w = _words(builder, count, *args[1:])
        sizes, turns = (shuffle(builder, w[k], w[k + 2], range(2 * count)) for k in (0, 1))
        pair = _box_muller(builder, sizes, turns)
        parts = [shuffle(builder, v, v, range(s, s + count)) for s in (0, count) for v in pair]
        doubles = [builder.fpext(part, ir.VectorType(F64, count)) for part in parts]
        return context.make_tuple(builder, result, doubles)

    return result(like, *[types.int64] * 5), emit


@intrinsic
def words(typing: Any, like: Any, seed: Any, first: Any, b: Any, c: Any, d: Any) -> Any:
    """The raw words behind `four_normals`, held exactly in doubles."""
    result = types.UniTuple(like, 4)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        raw = _words(builder, like.count, *args[1:])
        exact = [builder.uitofp(w, like.llvm) for w in raw]
        return context.make_tuple(builder, result, exact)

    return result(like, *[types.int64] * 5), emit
