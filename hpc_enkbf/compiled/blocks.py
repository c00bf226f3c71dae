"""Blocks: the same particles of four rows, held in registers.

Four rows that lie close together use nearly the same rows of whatever they are computed from. So
each load feeds four multiply-adds, and the cost of a loop is shared. `rows` is always a tuple of
four row numbers. Blocks support `+`, `-` and `*`, with each other and with a number on the right.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .jit import intrinsic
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
    request,
    shuffle,
    spread,
    write,
)
from .target import WIDE_REGISTERS

PATCH = 4
"""Rows in a block, and in a patch of a matrix."""

BULK = 2 * NARROW if WIDE_REGISTERS else NARROW
"""Particles in a full block: eight registers."""

_SPAN = 4 if WIDE_REGISTERS else 2
"""Particles that `products` takes at a time, again for eight registers of sums."""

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


bulk_block, narrow_block = _zeros(BULK), _zeros(NARROW)


def _pointers(context: Any, builder: Any, kind: Any, array: Any, rows: Any, at: Any) -> list[Any]:
    return [address(context, builder, kind, array, row, at) for row in _apart(builder, rows)]


def _entry(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return address(context, builder, kind, array, I64(0), index)


def _index(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.zext(builder.load(_entry(context, builder, kind, array, index)), I64)


def _lanes_of(builder: Any, patch: Any) -> list[Any]:
    return [builder.add(builder.mul(patch, I64(PATCH)), I64(k)) for k in range(PATCH)]


@intrinsic
def listed(typing: Any, rows: Any, patch: Any) -> Any:
    """`rows[4 patch : 4 patch + 4]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _lanes_of(builder, args[1])
        return _together(builder, [_index(context, builder, rows, args[0], at) for at in places])

    return _ROWS(rows, types.int64), emit


@intrinsic
def run_of(typing: Any, first: Any, end: Any) -> Any:
    """Four rows from `first` on. The last before `end` stands in for any after it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, last = (
            [builder.add(args[0], I64(k)) for k in range(PATCH)],
            builder.sub(args[1], I64(1)),
        )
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
def fetch(typing: Any, like: Any, array: Any, rows: Any, at: Any) -> Any:
    """Start bringing what `take` would read into cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for pointer in _pointers(context, builder, array, *args[1:]):
            for line in range(0, like.width, NARROW):
                request(builder, builder.gep(pointer, [I64(line)]))

    return types.void(like, array, _ROWS, types.int64), emit


@intrinsic
def each(typing: Any, like: Any, numbers: Any, rows: Any) -> Any:
    """A block that holds each row's own entry of `numbers`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = (
            _entry(context, builder, numbers, args[1], row) for row in _apart(builder, args[2])
        )
        return _together(builder, [spread(builder, builder.load(at), like.width) for at in places])

    return like(like, numbers, _ROWS), emit


@intrinsic
def set_each(typing: Any, numbers: Any, rows: Any, values: Any, add: Any) -> Any:
    """Put or add four `values` at `numbers[rows]`. A row that is repeated counts once."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = [
            _entry(context, builder, numbers, args[0], row) for row in _apart(builder, args[1])
        ]
        before = [builder.select(args[3], builder.load(at), F64(0)) for at in places]
        for k, at in enumerate(places):
            builder.store(builder.fadd(before[k], builder.extract_element(args[2], I64(k))), at)

    return types.void(numbers, _ROWS, values, types.boolean), emit


@intrinsic
def trimmed(typing: Any, block: Any, count: Any) -> Any:
    """The first `count` particles of `block`, and zeros after them."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = _apart(builder, args[0])
        return _together(builder, [first_lanes(builder, row, args[1]) for row in rows])

    return block(block, types.int64), emit


@intrinsic
def narrowed(typing: Any, block: Any) -> Any:
    """A narrow block with the same row sums."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _together(
            builder, [folded(builder, row, NARROW) for row in _apart(builder, args[0])]
        )

    return Block(NARROW)(block), emit


@intrinsic
def row_totals(typing: Any, block: Any) -> Any:
    """The row sums of a narrow block, as one vector of four."""
    return Lanes(PATCH)(block), lambda _, b, __, args: four_totals(b, _apart(b, args[0]))


def _extent(context: Any, builder: Any, kind: Any, start: Any, patch: Any) -> list[Any]:
    return [_index(context, builder, kind, start, builder.add(patch, I64(k))) for k in (0, 1)]


@intrinsic
def accumulate(
    typing: Any, block: Any, matrix: Any, values: Any, k: Any, source: Any, at: Any
) -> Any:
    """`block + matrix[patch k] @ source[:, at:]`, with `values` as the entries of the `Patches`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (start, column, _), patch = _apart(builder, args[1]), args[3]
        sums = [cgutils.alloca_once_value(builder, row) for row in _apart(builder, args[0])]

        def source_row(entry: Any) -> Any:
            row = _index(context, builder, matrix[1], column, entry)
            return read(
                builder, address(context, builder, source, args[4], row, args[5]), block.width
            )

        def add(total: Any, z: Any, at: Any) -> None:
            factor = spread(
                builder, builder.load(_entry(context, builder, values, args[2], at)), block.width
            )
            builder.store(call(builder, "fmuladd", z, factor, builder.load(total)), total)

        starts = context.make_array(matrix[0])(context, builder, start).nitems
        with builder.if_else(builder.icmp_signed("==", starts, I64(0))) as (single, general):
            with single:
                for total, at in zip(sums, _lanes_of(builder, patch), strict=True):
                    add(total, source_row(at), at)
            with general:
                begin, end = _extent(context, builder, matrix[0], start, patch)
                with cgutils.for_range_slice(builder, begin, end, I64(1)) as (entry, _):
                    z = source_row(entry)
                    for total, at in zip(sums, _lanes_of(builder, entry), strict=True):
                        add(total, z, at)
        return _together(builder, [builder.load(total) for total in sums])

    return block(block, matrix, values, types.int64, source, types.int64), emit


def _joined(builder: Any, vectors: Sequence[Any]) -> Any:
    if len(vectors) == 1:
        return vectors[0]
    pairs = zip(vectors[::2], vectors[1::2], strict=True)
    return _joined(builder, [shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs])


@intrinsic
def weave(typing: Any, out: Any, at: Any, block: Any) -> Any:
    """Store a narrow block, as the particles from `at` on, in the order that `products` reads."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = _apart(builder, args[2])
        for p in range(0, NARROW, _SPAN):
            parts = [shuffle(builder, row, row, range(p, p + _SPAN)) for row in rows]
            place = builder.mul(builder.add(args[1], I64(p)), I64(PATCH))
            write(builder, _entry(context, builder, out, args[0], place), _joined(builder, parts))

    return types.void(out, types.int64, block), emit


def _sixteen_products(builder: Any, woven: Any, others: Sequence[Any], width: Any) -> Any:
    """Emit the inner products of four woven rows with four `others`, other by other."""
    zeros = ir.Constant(Lanes(PATCH * _SPAN).llvm, None)
    sums = [cgutils.alloca_once_value(builder, zeros) for _ in others]
    with cgutils.for_range_slice(builder, I64(0), width, I64(NARROW)) as (first, _):
        for p in (builder.add(first, I64(k)) for k in range(0, NARROW, _SPAN)):
            x = read(builder, builder.gep(woven, [builder.mul(p, I64(PATCH))]), PATCH * _SPAN)
            for other, total in zip(others, sums, strict=True):
                y = read(builder, builder.gep(other, [p]), _SPAN)
                y = shuffle(builder, y, y, [*range(_SPAN)] * PATCH)
                builder.store(call(builder, "fmuladd", x, y, builder.load(total)), total)
    parts = [builder.load(total) for total in sums]
    parts = [
        shuffle(builder, part, part, range(s, s + NARROW))
        for part in parts
        for s in range(0, PATCH * _SPAN, NARROW)
    ]
    while len(parts) > 2:  # Each round adds neighbouring lanes.
        parts = [
            builder.fadd(*(shuffle(builder, a, b, range(s, 2 * NARROW, 2)) for s in (0, 1)))
            for a, b in zip(parts[::2], parts[1::2], strict=True)
        ]
    return _joined(builder, parts)


@intrinsic
def products(
    typing: Any, sums: Any, taper: Any, k: Any, woven: Any, rows: Any, width: Any, add: Any
) -> Any:
    """Put or add in `sums` the tapered products of the `woven` rows with those that patch k names.

    Returns the four rows' sums of absolute values. Entries go four at a time, so the last may
    spoil those of the next patch, unless they are added.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, column, weights = _apart(builder, args[1])
        begin, end = _extent(context, builder, taper[0], start, args[2])
        zeros = ir.Constant(Lanes(4 * PATCH).llvm, None)
        sizes = cgutils.alloca_once_value(builder, zeros)
        with cgutils.for_range_slice(builder, begin, end, I64(4)) as (entry, _):
            named = (
                _index(context, builder, taper[1], column, builder.add(entry, I64(n)))
                for n in range(4)
            )
            others = [address(context, builder, rows, args[4], row, I64(0)) for row in named]
            at, left = (builder.mul(n, I64(PATCH)) for n in (entry, builder.sub(end, entry)))
            target, weight = (
                _entry(context, builder, sums, args[0], at),
                _entry(context, builder, taper[2], weights, at),
            )
            found = _sixteen_products(
                builder, _entry(context, builder, woven, args[3], I64(0)), others, args[5]
            )
            found = first_lanes(
                builder, builder.fmul(found, read(builder, weight, 4 * PATCH)), left
            )
            found = builder.fadd(
                found, builder.select(args[6], read(builder, target, 4 * PATCH), zeros)
            )
            write(builder, target, found)
            size = first_lanes(builder, call(builder, "fabs", found), left)
            builder.store(builder.fadd(builder.load(sizes), size), sizes)
        return folded(builder, builder.load(sizes), PATCH)

    return Lanes(PATCH)(sums, taper, types.int64, woven, rows, types.int64, types.boolean), emit


def _arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def result(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Block) else None

    @lower_builtin(operation, Block, Block)
    @lower_builtin(operation, Block, types.float64)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block, right = signature.args
        others = (
            _apart(builder, args[1])
            if right == block
            else [spread(builder, args[1], block.width)] * PATCH
        )
        pairs = zip(_apart(builder, args[0]), others, strict=True)
        emitter = getattr(builder, instruction)
        return _together(builder, [emitter(*pair, flags=("contract",)) for pair in pairs])


for _operation in OPERATIONS.items():
    _arithmetic(*_operation)
