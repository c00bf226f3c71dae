"""Explicit vectors of doubles for Numba kernels.

A vector holds one component of neighbouring particles. It stays in registers across a loop over
sparse entries, which Numba's auto-vectorizer cannot arrange. LLVM lowers it to what the processor
has: AVX-512, AVX2 or NEON. Vectors support `+`, `-` and `*`, with each other and with a number on
the right. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .jit import intrinsic

NARROW = 8
"""Lanes in a narrow vector. Rows of particles are padded to a multiple of this."""
WIDE = 32
"""Lanes in a wide vector: enough independent work to hide the latency of a multiply-add."""

I32, I64, F64 = ir.IntType(32), ir.IntType(64), ir.DoubleType()


class Lanes(types.Type):
    """The Numba type of a vector of `count` doubles."""

    def __init__(self, count: int) -> None:
        self.count, self.llvm = count, ir.VectorType(F64, count)
        super().__init__(name=f"Lanes{count}")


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


def address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    """Emit a pointer to `array[row, column]`."""
    view = context.make_array(kind)(context, builder, array)
    stride = builder.extract_value(view.shape, kind.ndim - 1)
    return builder.gep(view.data, [builder.add(builder.mul(row, stride), column)])


def read(builder: Any, pointer: Any, count: int) -> Any:
    """Emit a load of `count` doubles."""
    return builder.load(builder.bitcast(pointer, Lanes(count).llvm.as_pointer()), align=8)


def write(builder: Any, pointer: Any, vector: Any) -> None:
    """Emit a store."""
    builder.store(vector, builder.bitcast(pointer, vector.type.as_pointer()), align=8)


def request(builder: Any, pointer: Any) -> None:
    """Emit a prefetch."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, I32, I32, I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), I32(0), I32(2), I32(1)])


def replaced(builder: Any, condition: Any, values: Sequence[Any], change: Any) -> list[Any]:
    """Emit `values`, each put through `change` on the rare occasions that `condition` holds."""
    places = [cgutils.alloca_once_value(builder, value) for value in values]
    with builder.if_then(condition, likely=False):
        for value, place in zip(values, places, strict=True):
            builder.store(change(value), place)
    return [builder.load(place) for place in places]


def first_lanes(builder: Any, vector: Any, count: Any) -> Any:
    """Emit `vector` with zeros from lane `count` on."""
    size = vector.type.count
    lanes = ir.Constant(ir.VectorType(I64, size), list(range(size)))
    inside = builder.icmp_signed("<", lanes, spread(builder, count, size))
    return builder.select(inside, vector, ir.Constant(vector.type, None))


def folded(builder: Any, value: Any, count: int) -> Any:
    """Emit a vector of `count` lanes: the sum of such runs of `value`."""
    while value.type.count > count:
        half = value.type.count // 2
        low, high = (shuffle(builder, value, value, range(s, s + half)) for s in (0, half))
        value = builder.fadd(low, high)
    return value


def four_totals(builder: Any, rows: Sequence[Any]) -> Any:
    """Emit the sums of four vectors as one vector, for about the price of one sum."""

    def merge(first: Any, second: Any, picks: list[int], step: int) -> Any:
        others = [pick + step for pick in picks]
        return builder.fadd(*(shuffle(builder, first, second, p) for p in (picks, others)))

    rows = [folded(builder, row, 4) for row in rows]
    ab, cd = (merge(rows[k], rows[k + 1], [0, 4, 2, 6], 1) for k in (0, 2))
    return merge(ab, cd, [0, 1, 4, 5], 2)


def _is_matrix(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


def _zeros(count: int) -> Any:
    @intrinsic
    def zeros(typing: Any) -> Any:
        return Lanes(count)(), lambda *_: ir.Constant(Lanes(count).llvm, None)

    return zeros


quad, narrow, medium, wide = _zeros(4), _zeros(NARROW), _zeros(2 * NARROW), _zeros(WIDE)


@intrinsic
def load(typing: Any, like: Any, array: Any, row: Any, column: Any) -> Any:
    """`array[row, column:]`, cut to the length of `like`. A 1-D array has the one row 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return read(builder, address(context, builder, array, *args[1:]), like.count)

    return (like(like, array, types.int64, types.int64), emit) if _is_matrix(array) else None


@intrinsic
def broadcast(typing: Any, like: Any, array: Any, row: Any, column: Any) -> Any:
    """`array[row, column]` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = builder.load(address(context, builder, array, *args[1:]))
        return spread(builder, number, like.count)

    return (like(like, array, types.int64, types.int64), emit) if _is_matrix(array) else None


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """`array[row, column:] = value`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        write(builder, address(context, builder, array, *args[:3]), args[3])

    return (types.void(array, types.int64, types.int64, value), emit) if _is_matrix(array) else None


@intrinsic
def prefetch(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """Start bringing `array[row, column]` into cache. An address outside the array is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        request(builder, address(context, builder, array, *args))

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
    return vector(vector, types.int64), lambda _, builder, __, args: first_lanes(builder, *args)


@intrinsic
def magnitude(typing: Any, vector: Any) -> Any:
    """The absolute values."""
    return vector(vector), lambda _, builder, __, args: call(builder, "fabs", args[0])


@intrinsic
def fold(typing: Any, vector: Any) -> Any:
    """A narrow vector with the same sum."""
    return Lanes(NARROW)(vector), lambda _, builder, __, args: folded(builder, args[0], NARROW)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(folded(builder, args[0], 1), I32(0))

    return types.float64(vector), emit


@intrinsic
def totals(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sums of four narrow vectors, as one vector of four."""
    return Lanes(4)(a, b, c, d), lambda _, builder, __, args: four_totals(builder, args)


def _arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def result(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Lanes) else None

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, Lanes, types.Number)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = signature.args
        other = _vector(context, builder, args[1], right, left)
        return getattr(builder, instruction)(args[0], other)


OPERATIONS = {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul"}
for _entry in OPERATIONS.items():
    _arithmetic(*_entry)
