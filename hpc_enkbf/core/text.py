"""Sizes, durations and tables as people read them."""

from collections.abc import Sequence
from itertools import groupby


def format_bytes(count: float) -> str:
    """For example `1.5 GiB`."""
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} PiB"


def format_seconds(seconds: float) -> str:
    """For example `4.2 s`, `12 min` or `3.5 h`."""
    if seconds < 100:
        return f"{seconds:.1f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:,.1f} h"


def format_ranks(ranks: Sequence[int]) -> str:
    """Sorted ranks with runs joined, for example `0-3, 7`."""
    groups = groupby(enumerate(ranks), lambda pair: pair[1] - pair[0])
    runs = [[rank for _, rank in run] for _, run in groups]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """Rows of equal length, in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
