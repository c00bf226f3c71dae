"""Blocks: the same particles of four rows, held in registers.

Four rows that lie close together use nearly the same rows of whatever they are computed from. So
each load feeds four multiply-adds, and the cost of a loop is shared. `rows` is always a tuple of
four row numbers. Blocks support `+`, `-` and `*`, with each other and with a number on the right.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .jit import inline, intrinsic
from .simd import (
    F64,
    I64,
    NARROW,
    OPERATIONS,
    Lanes,
    address,
    call,
    first_lanes,
    folded,
    four_totals,
    read,
    replaced,
    request,
    spread,
    write,
)
from .target import WIDE_REGISTERS

PATCH = 4
"""Rows in a block, and in a patch of a matrix."""

BULK = 2 * NARROW if WIDE_REGISTERS else NARROW
"""Particles in a full block: eight registers."""

_ROWS = types.UniTuple(types.int64, PATCH)


class Block(types.Type):
    """The Numba type of four vectors of `width` doubles."""

    def __init__(self, width: int) -> None:
        self.width, self.llvm = width, ir.ArrayType(ir.VectorType(F64, width), PATCH)
        super().__init__(name=f"Block{width}")


@register_model(Block)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: Block) -> None:
        super().__init__(manager, block, block.llvm)


_apart, _together = cgutils.unpack_tuple, cgutils.pack_array


def _zeros(width: int) -> Any:
    @intrinsic
    def zeros(typing: Any) -> Any:
        return Block(width)(), lambda *_: ir.Constant(Block(width).llvm, None)

    return zeros


bulk_block, narrow_block, sums_block = _zeros(BULK), _zeros(NARROW), _zeros(4)


def _pointers(context: Any, builder: Any, kind: Any, array: Any, rows: Any, at: Any) -> list[Any]:
    return [address(context, builder, kind, array, row, at) for row in _apart(builder, rows)]


def _pointers_to(context: Any, builder: Any, kind: Any, array: Any, indices: Any) -> list[Any]:
    return [element(context, builder, kind, array, index) for index in _apart(builder, indices)]


def element(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """Emit a pointer to `array[index]`."""
    return address(context, builder, kind, array, I64(0), index)


def index_at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """Emit a load from an array of `Indices`."""
    return builder.zext(builder.load(element(context, builder, kind, array, index)), I64)


def _lanes_of(builder: Any, patch: Any) -> list[Any]:
    return [builder.add(builder.mul(patch, I64(PATCH)), I64(k)) for k in range(PATCH)]


@intrinsic
def listed(typing: Any, rows: Any, patch: Any) -> Any:
    """`rows[4 patch : 4 patch + 4]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _lanes_of(builder, args[1])
        return _together(builder, [index_at(context, builder, rows, args[0], at) for at in places])

    return _ROWS(rows, types.int64), emit


@intrinsic
def run_of(typing: Any, first: Any, end: Any) -> Any:
    """Four rows from `first` on. The last before `end` stands in for any after it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = [builder.add(args[0], I64(k)) for k in range(PATCH)]
        last = builder.sub(args[1], I64(1))
        clipped = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
        return _together(builder, clipped)

    return _ROWS(types.int64, types.int64), emit


@intrinsic
def take(typing: Any, like: Any, array: Any, rows: Any, at: Any) -> Any:
    """`array[rows, at:]`, cut to the width of `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _pointers(context, builder, array, *args[1:])
        return _together(builder, [read(builder, pointer, like.width) for pointer in pointers])

    return like(like, array, _ROWS, types.int64), emit


@intrinsic
def put(typing: Any, array: Any, rows: Any, at: Any, block: Any) -> Any:
    """`array[rows, at:] = block`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = _pointers(context, builder, array, *args[:3])
        for pointer, vector in zip(pointers, _apart(builder, args[3]), strict=True):
            write(builder, pointer, vector)

    return types.void(array, _ROWS, types.int64, block), emit


@intrinsic
def addresses(typing: Any, array: Any, rows: Any, at: Any) -> Any:
    """Where `array[rows, at]` lie, for `fetch`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _pointers(context, builder, array, *args)
        return _together(builder, [builder.ptrtoint(pointer, I64) for pointer in pointers])

    return _ROWS(array, _ROWS, types.int64), emit


@intrinsic
def fetch(typing: Any, like: Any, places: Any, at: Any) -> Any:
    """Start bringing into cache what lies `at` doubles after some addresses, as wide as `like`.

    Memory works beside the core only if such requests are spread evenly over the arithmetic.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for place in _apart(builder, args[1]):
            pointer = builder.gep(builder.inttoptr(place, F64.as_pointer()), [args[2]])
            for line in range(0, like.width if isinstance(like, Block) else like.count, NARROW):
                request(builder, builder.gep(pointer, [I64(line)]))

    return types.void(like, places, types.int64), emit


@intrinsic
def each(typing: Any, like: Any, numbers: Any, rows: Any) -> Any:
    """A block that holds each row's own entry of `numbers`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _pointers_to(context, builder, numbers, args[1], args[2])
        return _together(builder, [spread(builder, builder.load(at), like.width) for at in places])

    return like(like, numbers, _ROWS), emit


@intrinsic
def set_each(typing: Any, numbers: Any, rows: Any, values: Any, add: Any) -> Any:
    """Put or add four `values` at `numbers[rows]`. A row that is repeated counts once."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = _pointers_to(context, builder, numbers, args[0], args[1])
        before = [builder.select(args[3], builder.load(at), F64(0)) for at in places]
        for k, at in enumerate(places):
            builder.store(builder.fadd(before[k], builder.extract_element(args[2], I64(k))), at)

    return types.void(numbers, _ROWS, values, types.boolean), emit


@intrinsic
def trimmed(typing: Any, block: Any, count: Any) -> Any:
    """The first `count` particles of `block`, and zeros after them."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, short = _apart(builder, args[0]), builder.icmp_signed("<", args[1], I64(block.width))
        cut = replaced(builder, short, rows, lambda row: first_lanes(builder, row, args[1]))
        return _together(builder, cut)

    return block(block, types.int64), emit


@intrinsic
def narrowed(typing: Any, block: Any) -> Any:
    """A block like `sums_block` with the same row sums."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _together(builder, [folded(builder, row, 4) for row in _apart(builder, args[0])])

    return Block(4)(block), emit


@intrinsic
def row_totals(typing: Any, block: Any) -> Any:
    """The row sums of a block, as one vector of four."""
    return Lanes(PATCH)(block), lambda _, b, __, args: four_totals(b, _apart(b, args[0]))


@inline
def patch(matrix: Any, values: Any, k: int) -> Any:
    """Patch k of the `Patches`, with `values` as their entries, ready for `accumulate`."""
    start, column, _ = matrix
    if len(start):
        return np.int64(start[k]), np.int64(start[k + 1]), column, values, (0, 0, 0, 0)
    return np.int64(k), np.int64(-1), column, values, listed(column, k)


@intrinsic
def accumulate(typing: Any, block: Any, part: Any, source: Any, at: Any, ahead: Any) -> Any:
    """`block + part @ source[:, at:]`, where `part` is a `patch`.

    Unless None, `ahead` is a byte of the patch's values to fetch, and how far on with each entry.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        begin, end, column, values, single_rows = _apart(builder, args[1])
        sums = [cgutils.alloca_once_value(builder, row) for row in _apart(builder, args[0])]

        def source_row(row: Any) -> Any:
            pointer = address(context, builder, source, args[2], row, args[3])
            return read(builder, pointer, block.width)

        def add(total: Any, z: Any, at: Any) -> None:
            value = builder.load(element(context, builder, part[3], values, at))
            factor = spread(builder, value, block.width)
            builder.store(call(builder, "fmuladd", z, factor, builder.load(total)), total)

        with builder.if_else(builder.icmp_signed("<", end, I64(0))) as (single, general):
            with single:
                rows = _apart(builder, single_rows)
                for total, row, at in zip(sums, rows, _lanes_of(builder, begin), strict=True):
                    add(total, source_row(row), at)
            with general, cgutils.for_range_slice(builder, begin, end, I64(1)) as (entry, count):
                if ahead is not types.none:
                    first, pace = _apart(builder, args[4])
                    start = element(context, builder, part[3], values, I64(0))
                    base = builder.bitcast(start, cgutils.voidptr_t)
                    offset = builder.add(first, builder.mul(count, pace))
                    request(builder, builder.gep(base, [offset]))
                z = source_row(index_at(context, builder, part[2], column, entry))
                for total, at in zip(sums, _lanes_of(builder, entry), strict=True):
                    add(total, z, at)
        return _together(builder, [builder.load(total) for total in sums])

    return block(block, part, source, types.int64, ahead), emit


def _arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def result(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Block) else None

    @lower_builtin(operation, Block, Block)
    @lower_builtin(operation, Block, types.float64)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block, right = signature.args
        if right == block:
            others = _apart(builder, args[1])
        else:
            others = [spread(builder, args[1], block.width)] * PATCH
        pairs = zip(_apart(builder, args[0]), others, strict=True)
        emitter = getattr(builder, instruction)
        return _together(builder, [emitter(*pair, flags=("contract",)) for pair in pairs])


for _operation in OPERATIONS.items():
    _arithmetic(*_operation)
