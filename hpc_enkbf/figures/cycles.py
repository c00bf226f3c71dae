"""The figures of one analysis or of many, drawn from their tables of readings."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator
from matplotlib.figure import Figure

from hpc_enkbf.diagnostics.scores import SCORED, RankCounts, Sums, edges_for, sample, scores
from hpc_enkbf.figures.common import BLUE, GREY, ORANGE, save
from hpc_enkbf.figures.cycle_maps import increment_maps, place_label, readings_map
from hpc_enkbf.figures.raster import unwrapped
from hpc_enkbf.observations.placing import Status
from hpc_enkbf.storage.cycles import Cycles
from hpc_enkbf.storage.readings_file import NAME

_MOST_TIMES, _MOST_BINS, _IN_A_BIN, _BOXES = 120, 40, 150, 100
_GREEN = "#009E73"
_PANELS = {  # each line's column, label, colour and style
    "readings": [("count", "", "black", "-")],
    "bias, model - reading": [("bias", "", BLUE, "-"), ("bias_after", "", ORANGE, "-")],
    "RMS misfit": [
        ("rms", "forecast", BLUE, "-"),
        ("rms_after", "analysis", ORANGE, "-"),
        ("expected", "expected of the forecast", BLUE, ":"),
        ("spread", "forecast's spread", GREY, "-"),
    ],
    "readings' error": [
        ("stated", "stated error", "black", "--"),
        ("desroziers", "Desroziers' estimate", _GREEN, "-"),
    ],
}


def plot_cycles(paths: Sequence[Path], folder: Path | None = None) -> list[Path]:
    """Write `<name>-<field>-time.png`, `-ranks.png` and any `-depth`, `-map` and `-increment`."""
    cycles = Cycles(paths)
    beside, name = _home([one.path for one in cycles.files])
    if (some := sample(cycles)) is None:
        return []
    written = []
    for field, kind, title, figure in _figures(cycles, some):
        unit = cycles.units.get(field)
        figure.suptitle(field + f" ({unit})" * bool(unit) + f": {title}", parse_math=False)
        own = re.sub(r"[^\w.-]", "_", field)
        written.append(save(figure, (folder or beside) / f"{name}-{own}-{kind}.png"))
    return written


def _home(tables: list[Path]) -> tuple[Path, str]:
    """Beside the folders and never in one, which holds only what its analysis wrote."""
    named = [one.parent if one.name == NAME else one.with_suffix("") for one in tables]
    named = [Path(os.path.abspath(one)) for one in named]
    beside = Path(os.path.commonpath([one.parent for one in named]))
    beside = beside if tables[0].is_absolute() else Path(os.path.relpath(beside))
    return beside, named[0].name if len(named) == 1 else "cycles"


def _figures(cycles: Cycles, some: Any) -> Iterator[tuple[str, str, str, Figure]]:
    """Each with its field, its kind and a title. `some` rows of the table set the bins."""
    whole = _in_one_piece(some)
    some = whole(some)
    scored, depth = some[some["status"].isin(SCORED)], cycles.vertical
    places = [*cycles.horizontal, *filter(None, [depth])][:2]
    several = len(cycles.files) > 1 or some["cycle"].nunique() > 1
    in_time = Sums(_each_cycle if several else _binned(scored, ["time"], 24, _IN_A_BIN), ["time"])
    in_depth = Sums(_binned(scored, [depth], _MOST_BINS, _IN_A_BIN), [depth]) if depth else None
    in_boxes = Sums(_binned(some, places, _BOXES), places) if places else None
    members = min(one.members for one in cycles.files)
    ranks = RankCounts(members + 1 if members <= _MOST_BINS else 20)
    for piece in map(whole, cycles):
        ranks.add(piece)
        for one in filter(None, (in_time, in_depth, in_boxes)):
            one.add(piece)
    for field in sorted(set(scored["field"])):
        found, label = _in_time(in_time.sums.loc[field], cycles)
        yield field, "time", "scores against time", _curves(found, "time", label)
        if in_depth and depth and scored.loc[scored["field"] == field, depth].nunique() > 1:
            found, own = scores(in_depth.sums.loc[field]), cycles.places[depth]
            figure = _curves(found, depth, place_label(depth, own), upright=True)
            figure.axes[0].yaxis.set_inverted(own.get("positive") == "down")
            yield field, "depth", f"scores against {depth}", figure
        yield field, "ranks", "the readings' ranks among the members", _ranks(ranks, field)
    for field in sorted(set(some["field"])) if in_boxes else ():
        assert in_boxes is not None
        figure = readings_map(scores(in_boxes.sums.loc[field]), cycles, places)
        yield field, "map", "readings, averaged where they lie close together", figure
    for field, title, figure in increment_maps([one.path for one in cycles.files]):
        yield field, "increment", title, figure


def _in_one_piece(some: Any) -> Callable[[Any], Any]:
    """Moves the seam of any longitudes away from the readings, so that they can be averaged."""
    if "lon" not in some or some["lon"].isna().all():
        return lambda piece: piece
    lon = unwrapped(some["lon"].dropna().to_numpy())
    west = (lon.min() + lon.max()) / 2 - 180
    return lambda piece: piece.assign(lon=(piece["lon"] - west) % 360 + west)


def _each_cycle(piece: Any) -> dict[str, Any]:
    return {name: piece[name] for name in ("file", "cycle")}


def _binned(some: Any, names: list[str], most: int, least: int = 0) -> Any:
    """Keys for `Sums`: each field's own bins, even or else with `least` readings or so in each."""
    edges = {}
    for field, own in some.groupby("field", observed=True):
        bins = int(np.clip(len(own) // least, 4, most)) if least else most
        edges[field] = [edges_for(own[name], bins, even=not least) for name in names]

    def keys(piece: Any) -> dict[str, Any]:
        found = {f"{name} bin": np.zeros(len(piece), int) for name in names}
        for field, own in edges.items():
            rows = (piece["field"] == field).to_numpy()
            for name, inner in zip(names, own, strict=True):
                found[f"{name} bin"][rows] = np.searchsorted(inner, piece[name].to_numpy()[rows])
        return found

    return keys


def _in_time(sums: Any, cycles: Cycles) -> tuple[Any, str]:
    """Scores in order of time, with neighbours pooled if they are many; and the axis's label."""
    sums, label = sums[sums.index.isin(SCORED, level="status")], "time"
    when = sums.groupby(sums.index.names[1:])[["time", "count"]].transform("sum")
    keys = sums.index.droplevel("status").factorize(sort=True)[0]
    time = (when["time"] / when["count"]).to_numpy()
    if len(set(time)) < len(set(keys)):  # Their times do not tell the cycles apart.
        time, label = keys, "cycle"
        sums = sums.assign(time=keys * sums["count"])
    order = np.unique(time, return_inverse=True)[1]
    together = order.max() // _MOST_TIMES + 1
    pooled = sums.groupby([sums.index.get_level_values("status"), order // together])
    found = scores(pooled.sum(min_count=1))
    if label == "time" and cycles.clock.epoch:
        label = cycles.clock.attributes()["units"]
        with suppress(ValueError):
            if (dates := cycles.clock.dates(found["time"].to_numpy())).dtype.kind == "M":
                found, label = found.assign(time=dates), "date"
    return found, label + f" ({together} cycles to a point)" * int(together > 1)


def _curves(found: Any, along: str, label: str, upright: bool = False) -> Figure:
    """A row of panels for the used readings, and one for any withheld."""
    kinds = [one for one in SCORED if one in found.index]
    figure = Figure((13, 1.1 + (3.6 if upright else 2.6) * len(kinds)), layout="constrained")
    shared: dict[str, Any] = {"sharex": "col" if upright else True}
    shared["sharey"] = upright or "col"
    grid = figure.subplots(len(kinds), len(_PANELS), squeeze=False, **shared)
    for row, kind in zip(grid, kinds, strict=True):
        own = found.loc[kind].sort_values(along)
        for axes, (title, lines) in zip(row, _PANELS.items(), strict=True):
            (axes.axvline if upright else axes.axhline)(0, color=GREY, lw=0.6)
            for column, name, colour, style in lines:
                pair = (own[along], own[column])[:: -1 if upright else 1]
                marker = "." if style == "-" else "x" if len(own) == 1 else ""
                axes.plot(*pair, color=colour, ls=style, marker=marker, ms=5, label=name)
            axes.set_title(f"{kind.words}: {title}", fontsize=10)
    if (dates := found[along].to_numpy()).dtype.kind == "M":
        grid[0, 0].xaxis.set_major_locator(AutoDateLocator(minticks=2, maxticks=5))
        if np.ptp(dates) < np.timedelta64(1, "ms"):
            grid[0, 0].set_xlim(dates[0] + np.array([-1, 1], "timedelta64[D]"))
    (figure.supylabel if upright else grid[-1, 0].set_xlabel)(label, fontsize=10)
    lines = [line for axes in grid[0] for line in axes.get_legend_handles_labels()[0]]
    figure.legend(handles=lines, loc="outside lower center", ncols=len(lines))
    return figure


def _ranks(ranks: RankCounts, field: str) -> Figure:
    kinds = [one for one in SCORED if (field, one) in ranks.counts]
    figure = Figure((1.5 + 4.5 * len(kinds), 3.6), layout="constrained")
    grid = figure.subplots(1, len(kinds), squeeze=False, sharey=True)[0]
    for axes, kind in zip(grid, kinds, strict=True):
        _histogram(axes, ranks.counts[field, kind], ranks.edges, kind)
    grid[0].set_ylabel("readings / those of a flat histogram")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center")
    return figure


def _histogram(axes: Axes, counts: Any, edges: Any, kind: Status) -> None:
    axes.stairs(counts / counts.mean(), edges, fill=True, color=BLUE)
    reach, label = 2 * np.sqrt((len(counts) - 1) / counts.sum()), "± 2 sd for independent readings"
    axes.axhspan(max(0, 1 - reach), 1 + reach, color=ORANGE, alpha=0.25, lw=0, label=label)
    axes.axhline(1, color="black", lw=1)
    axes.set(xlabel="share of the members below the reading", xlim=(0, 1))
    axes.set_title(f"{counts.sum():,.0f} {kind.words}", fontsize=10)
