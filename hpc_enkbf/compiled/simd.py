"""Explicit vectors of doubles for Numba kernels.

A vector holds one component of neighbouring particles. It stays in registers across a loop over
sparse entries, which Numba's auto-vectorizer cannot arrange. LLVM lowers it to what the processor
has: AVX-512, AVX2 or NEON. Vectors support `+`, `-` and `*`, with each other and with a number on
the right. Nothing here checks bounds.

A `twin` vector holds the same particles of two consecutive rows. Where two rows of a matrix have
the same columns, as in a dense block, each load then feeds two multiply-adds.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from .jit import intrinsic

NARROW = 8
"""Lanes in a narrow vector. Rows of particles are padded to a multiple of this."""
WIDE = 32
"""Lanes in a wide vector: enough independent work to hide the latency of a multiply-add."""
TWIN = WIDE // 2
"""Lanes in each row of a twin vector. More would not fit the registers of AVX2."""

I32, I64, F64 = ir.IntType(32), ir.IntType(64), ir.DoubleType()


class Lanes(types.Type):
    """The Numba type of a vector of `count` doubles, shared equally among `rows` rows."""

    def __init__(self, count: int, rows: int = 1) -> None:
        self.count, self.rows, self.width = count, rows, count // rows
        self.llvm = ir.VectorType(F64, count)
        super().__init__(name=f"Lanes{count}in{rows}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.llvm)


def shuffle(builder: Any, first: Any, second: Any, picks: Sequence[int]) -> Any:
    """Emit the lanes `picks` of two vectors laid end to end."""
    mask = ir.Constant(ir.VectorType(I32, len(picks)), list(picks))
    return builder.shuffle_vector(first, second, mask)


def spread(builder: Any, scalar: Any, count: int) -> Any:
    """Emit a vector with `scalar` in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, scalar, I32(0)), empty, [0] * count)


def call(builder: Any, name: str, *args: Any) -> Any:
    """Emit a call of the LLVM intrinsic `name` on vectors of one floating-point type."""
    kind = args[0].type
    suffix = f"v{kind.count}f{64 if kind.element == F64 else 32}"
    signature = ir.FunctionType(kind, [kind] * len(args))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, args)


def _vector(context: Any, builder: Any, value: Any, kind: Any, like: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    return spread(builder, context.cast(builder, value, kind, types.float64), like.count)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    view = context.make_array(kind)(context, builder, array)
    stride = builder.extract_value(view.shape, kind.ndim - 1)
    return builder.gep(view.data, [builder.add(builder.mul(row, stride), column)])


def _is_matrix(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


def _join(builder: Any, rows: Sequence[Any]) -> Any:
    if len(rows) == 1:
        return rows[0]
    return shuffle(builder, rows[0], rows[1], range(2 * rows[0].type.count))


def _split(builder: Any, value: Any, like: Lanes) -> list[Any]:
    starts = range(0, like.count, like.width)
    return [shuffle(builder, value, value, range(s, s + like.width)) for s in starts]


def _pointers(context: Any, builder: Any, like: Lanes, kind: Any, args: Any) -> list[Any]:
    """Where each row of a vector lies, given (array, first row, column)."""
    array, row, column = args
    rows = (builder.add(row, I64(k)) for k in range(like.rows))
    pointer = ir.VectorType(F64, like.width).as_pointer()
    return [
        builder.bitcast(_address(context, builder, kind, array, r, column), pointer) for r in rows
    ]


def _zeros(count: int, rows: int = 1) -> Any:
    @intrinsic
    def zeros(typing: Any) -> Any:
        return Lanes(count, rows)(), lambda *_: ir.Constant(Lanes(count).llvm, None)

    return zeros


quad, narrow, medium, wide = _zeros(4), _zeros(NARROW), _zeros(2 * NARROW), _zeros(WIDE)
twin = _zeros(2 * TWIN, rows=2)


@intrinsic
def extra_rows(typing: Any, like: Any) -> Any:
    """1 for a twin vector, else 0."""
    return types.int64(like), lambda *_: I64(like.rows - 1)


@intrinsic
def per_row(typing: Any, like: Any, first: Any, second: Any) -> Any:
    """The number `first` in every lane of the first row, and `second` in those of any other."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _join(builder, [spread(builder, x, like.width) for x in args[1 : 1 + like.rows]])

    return like(like, types.float64, types.float64), emit


def _loader(repeat: bool) -> Any:
    @intrinsic
    def load(typing: Any, like: Any, array: Any, row: Any, column: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointers = _pointers(context, builder, like, array, args[1:])
            if repeat:
                return _join(builder, [builder.load(pointers[0], align=8)] * like.rows)
            return _join(builder, [builder.load(pointer, align=8) for pointer in pointers])

        return (like(like, array, types.int64, types.int64), emit) if _is_matrix(array) else None

    return load


load = _loader(repeat=False)
"""`load(like, array, row, column)` is `array[row:, column:]`, cut to the shape of `like`.

A 1-D array has the one row 0.
"""
load_repeated = _loader(repeat=True)
"""Like `load`, with `array[row]` in every row of the vector."""


@intrinsic
def broadcast(typing: Any, like: Any, array: Any, row: Any, column: Any) -> Any:
    """`array[row, column]` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = builder.load(_address(context, builder, array, *args[1:]))
        return spread(builder, number, like.count)

    return (like(like, array, types.int64, types.int64), emit) if _is_matrix(array) else None


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """`array[row:, column:] = value`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = _pointers(context, builder, value, array, args[:3])
        for part, pointer in zip(_split(builder, args[3], value), pointers, strict=True):
            builder.store(part, pointer, align=8)

    return (types.void(array, types.int64, types.int64, value), emit) if _is_matrix(array) else None


@intrinsic
def prefetch(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """Start bringing `array[row, column]` into cache. An address outside the array is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, I32, I32, I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, I32(0), I32(2), I32(1)])

    return types.void(array, types.int64, types.int64), emit


@intrinsic
def fma(typing: Any, vector: Any, factor: Any, addend: Any) -> Any:
    """`vector * factor + addend`. The last two may be numbers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return call(builder, "fmuladd", *(_vector(context, builder, *p, vector) for p in pairs))

    return vector(vector, factor, addend), emit


@intrinsic
def keep(typing: Any, vector: Any, count: Any) -> Any:
    """The first `count` lanes of `vector`, and zeros after them."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = ir.Constant(ir.VectorType(I64, vector.count), list(range(vector.count)))
        inside = builder.icmp_signed("<", lanes, spread(builder, args[1], vector.count))
        return builder.select(inside, args[0], ir.Constant(vector.llvm, None))

    return vector(vector, types.int64), emit


def _fold(builder: Any, value: Any, count: int) -> Any:
    while value.type.count > count:
        half = value.type.count // 2
        low, high = (shuffle(builder, value, value, range(s, s + half)) for s in (0, half))
        value = builder.fadd(low, high)
    return value


@intrinsic
def fold(typing: Any, vector: Any) -> Any:
    """For each row of `vector`, a narrow vector with the same sum."""
    result = types.UniTuple(Lanes(NARROW), vector.rows)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = [_fold(builder, row, NARROW) for row in _split(builder, args[0], vector)]
        return context.make_tuple(builder, result, rows)

    return result(vector), emit


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(_fold(builder, args[0], 1), I32(0))

    return types.float64(vector), emit


@intrinsic
def totals(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sums of four narrow vectors as one vector of four, for about the price of one sum."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def merge(first: Any, second: Any, picks: list[int], step: int) -> Any:
            others = [pick + step for pick in picks]
            return builder.fadd(*(shuffle(builder, first, second, p) for p in (picks, others)))

        ab, cd = (merge(args[k], args[k + 1], [0, 8, 2, 10, 4, 12, 6, 14], 1) for k in (0, 2))
        return _fold(builder, merge(ab, cd, [0, 1, 8, 9, 4, 5, 12, 13], 2), 4)

    return Lanes(4)(a, b, c, d), emit


def _arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            other = _vector(context, builder, args[1], right, left)
            return getattr(builder, instruction)(args[0], other)

        return left(left, right), emit

    @overload(operation, strict=False, inline="always")
    def choose(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if isinstance(left, Lanes) else None


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
