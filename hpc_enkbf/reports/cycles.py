"""The summary of one analysis or of many: how each field's readings were used, and their scores."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.core import format_table
from hpc_enkbf.diagnostics.scores import SCORED, Sums, scores
from hpc_enkbf.observations.placing import Status
from hpc_enkbf.storage.cycle import Record
from hpc_enkbf.storage.cycles import Cycles
from hpc_enkbf.storage.readings_file import NAME

_MOST_WARNINGS = 10
_COLUMNS = {
    "bias": "Bias",
    "bias_after": "after",
    "rms": "RMS misfit",
    "rms_after": "after",
    "expected": "Expected",
    "spread": "Spread",
    "stated": "Error",
    "desroziers": "Desroziers",
}
_KEY = """\
Bias and misfit are of the forecast less the reading, and then of the analysis. The forecast's
spread and the readings' stated error imply the expected misfit. Desroziers estimates that error.
Extreme readings lie beyond all members; a right ensemble has the share in brackets."""


def describe_cycles(paths: Sequence[Path], warnings: bool = True) -> str:
    """Of the folders, tables or patterns in `paths`. `warnings` are those of the analyses."""
    cycles, total = Cycles(paths), Sums()
    for piece in cycles:
        total.add(piece)
    folders = (one.path.parent for one in cycles.files if one.path.name == NAME)
    records = {folder: record for folder in folders if (record := Record.of(folder))}
    rows = _overview(records) if records else [("Readings", str(one.path)) for one in cycles.files]
    if cycles.skipped:
        more = f" and {len(cycles.skipped) - 1} more" * (len(cycles.skipped) > 1)
        rows.append(("Skipped", f"{cycles.skipped[0]}{more}: no finished analysis"))
    parts = [format_table(rows)]
    if total.sums is not None:
        found = scores(total.sums)
        parts.append(format_table(_counts(found)))
        if len(table := _scores(found, cycles.units)) > 1:
            parts += [format_table(table), _KEY]
    noted = [f"Warning: {at}: {text}" for at, one in records.items() for text in one.warnings]
    if left := noted[_MOST_WARNINGS:]:
        noted[_MOST_WARNINGS:] = [f"{len(left):,} more warnings are left out. Show fewer cycles."]
    return "\n\n".join(parts + noted * warnings)


def _overview(records: dict[Path, Record]) -> list[tuple[str, str]]:
    order = sorted(records, key=lambda folder: records[folder].cycle)
    ends, every = dict.fromkeys([order[0], order[-1]]), records.values()
    named = " to ".join(
        str(at) + f" ({records[at].analysis_time})" * bool(records[at].analysis_time) for at in ends
    )
    sizes = sorted({one.members for one in every})
    members = " to ".join(map(str, dict.fromkeys([sizes[0], sizes[-1]])))
    dropped = sum(len(one.dropped) for one in every)
    acted = sum(one.bounds_acted for one in every)
    weights = records[order[-1]].further.get("weights", [])
    shown = ", ".join(f"{one:.3g}" for one in weights)
    return [
        ("Cycle", named) if len(order) == 1 else ("Cycles", f"{len(order):,}, from {named}"),
        ("Analysis", ", ".join(sorted({one.analysis for one in every}))),
        ("Members", members + f", with {dropped} dropped and refilled" * bool(dropped)),
        *[("Bounds", f"acted on {acted:,} values")] * bool(acted),
        *[("Weights", f"{shown}: of the further ensembles, and the main one")] * bool(weights),
    ]


def _counts(found: Any) -> list[tuple[str, ...]]:
    counts = found["count"].unstack(fill_value=0)
    rows = [("Field", "Readings", *(Status(one).words for one in counts.columns))]
    for field, own in counts.iterrows():
        rows.append((field, *(f"{count:,}" for count in (own.sum(), *own))))
    return rows


def _scores(found: Any, units: dict[str, str]) -> list[tuple[str, ...]]:
    rows = [("Field", "", *_COLUMNS.values(), "Extreme")]
    for (field, status), own in found.iterrows():
        if status in SCORED:
            name = field + f" ({units.get(field)})" * bool(units.get(field))
            numbers = ("-" if np.isnan(own[key]) else f"{own[key]:.3g}" for key in _COLUMNS)
            extreme = f"{own['extreme']:.1%} ({own['extreme_expected']:.1%})"
            rows.append((name, Status(status).words, *numbers, extreme))
    return rows
