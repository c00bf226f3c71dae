"""Inner products over particles, of the four rows of a patch with the rows that its taper names."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .blocks import PATCH, element, index_at
from .jit import intrinsic
from .simd import (
    F64,
    I64,
    NARROW,
    Lanes,
    address,
    call,
    first_lanes,
    folded,
    read,
    replaced,
    request,
    shuffle,
    write,
)
from .target import WIDE_REGISTERS

_SPAN = 4 if WIDE_REGISTERS else 2
"""Particles taken at a time, for eight registers of sums."""
_ORDER = 0, 2, 1, 3
"""Of the woven rows. With AVX2, their sums then come out without crossing a register's halves."""
_GROUP = 4 * PATCH
"""Products made together: four entries of a patch."""
_AHEAD = 24 * _GROUP
"""Doubles between the weights and sums in hand and those being fetched."""

_apart = cgutils.unpack_tuple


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
            parts = [shuffle(builder, rows[k], rows[k], range(p, p + _SPAN)) for k in _ORDER]
            place = builder.mul(builder.add(args[1], I64(p)), I64(PATCH))
            write(builder, element(context, builder, out, args[0], place), _joined(builder, parts))

    return types.void(out, types.int64, block), emit


def _sixteen_products(
    builder: Any, woven: Any, others: Sequence[Any], width: Any, later: Any
) -> Any:
    """Emit the inner products of four woven rows with four `others`, and fetch the row `later`."""
    zeros = ir.Constant(Lanes(PATCH * _SPAN).llvm, None)
    sums = [cgutils.alloca_once_value(builder, zeros) for _ in others]
    with cgutils.for_range_slice(builder, I64(0), width, I64(NARROW)) as (first, _):
        request(builder, builder.gep(later, [first]))
        for p in (builder.add(first, I64(k)) for k in range(0, NARROW, _SPAN)):
            x = read(builder, builder.gep(woven, [builder.mul(p, I64(PATCH))]), PATCH * _SPAN)
            for other, total in zip(others, sums, strict=True):
                y = read(builder, builder.gep(other, [p]), _SPAN)
                y = shuffle(builder, y, y, [*range(_SPAN)] * PATCH)
                builder.store(call(builder, "fmuladd", x, y, builder.load(total)), total)
    parts = [builder.load(total) for total in sums]
    if _SPAN > 2:
        parts = [_pair_sums(builder, part, range(0, PATCH * _SPAN, 2)) for part in parts]
    return _joined(builder, [_pair_sums(builder, part, [2 * k for k in _ORDER]) for part in parts])


def _pair_sums(builder: Any, vector: Any, lanes: Sequence[int]) -> Any:
    """Emit the sums of these lanes and the ones after them."""
    return builder.fadd(*(shuffle(builder, vector, vector, [k + n for k in lanes]) for n in (0, 1)))


@intrinsic
def products(
    typing: Any,
    sums: Any,
    taper: Any,
    k: Any,
    woven: Any,
    rows: Any,
    width: Any,
    add: Any,
    later: Any,
) -> Any:
    """Put or add in `sums` the tapered products of the `woven` rows with those that patch k names.

    Returns the four rows' sums of absolute values. Entries go four at a time, so the last may
    spoil those of the next patch, unless they are added. Meanwhile the rows at the first three of
    the `addresses` in `later` are fetched.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, column, weights = _apart(builder, args[1])
        begin, end = (
            index_at(context, builder, taper[0], start, builder.add(args[2], I64(n)))
            for n in (0, 1)
        )
        sizes = cgutils.alloca_once_value(builder, ir.Constant(Lanes(PATCH).llvm, None))
        own = element(context, builder, woven, args[3], I64(0))
        with cgutils.for_range_slice(builder, begin, end, I64(4)) as (entry, turn):
            named = (
                index_at(context, builder, taper[1], column, builder.add(entry, I64(n)))
                for n in range(4)
            )
            others = [address(context, builder, rows, args[4], row, I64(0)) for row in named]
            at, left = (builder.mul(n, I64(PATCH)) for n in (entry, builder.sub(end, entry)))
            target = element(context, builder, sums, args[0], at)
            weight = element(context, builder, taper[2], weights, at)
            for line in range(_AHEAD, _AHEAD + _GROUP, NARROW):
                for table in target, weight:
                    request(builder, builder.gep(table, [I64(line)]))
            later = _in_turn(builder, args[7], turn)
            found = _sixteen_products(builder, own, others, args[5], later)
            found = _cut(builder, builder.fmul(found, read(builder, weight, _GROUP)), left)
            with builder.if_then(builder.not_(args[6])):
                write(builder, target, found)
            (found,) = replaced(builder, args[6], [found], partial(_add, builder, target, left))
            size = folded(builder, call(builder, "fabs", found), PATCH)
            builder.store(builder.fadd(builder.load(sizes), size), sizes)
        return builder.load(sizes)

    kinds = sums, taper, types.int64, woven, rows, types.int64, types.boolean, later
    return Lanes(PATCH)(*kinds), emit


def _cut(builder: Any, group: Any, left: Any) -> Any:
    """Emit a group of products with zeros after the `left` that belong to the patch."""
    short = builder.icmp_signed("<", left, I64(_GROUP))
    return replaced(builder, short, [group], partial(first_lanes, builder, count=left))[0]


def _add(builder: Any, target: Any, left: Any, group: Any) -> Any:
    write(builder, target, total := builder.fadd(group, read(builder, target, _GROUP)))
    return _cut(builder, total, left)


def _in_turn(builder: Any, places: Any, turn: Any) -> Any:
    """Emit a pointer to the first of the addresses, then the second, and from then on the third."""
    first, second, place, _ = _apart(builder, places)
    for k, other in enumerate((first, second)):
        place = builder.select(builder.icmp_signed("==", turn, I64(k)), other, place)
    return builder.inttoptr(place, F64.as_pointer())
