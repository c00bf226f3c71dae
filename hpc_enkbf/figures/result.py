"""The figures of a run, drawn from its result alone."""

import json
from pathlib import Path

import h5py
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpc_enkbf.core import InputError
from hpc_enkbf.figures.common import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    mark_forecast,
    rms_rows,
    save,
    time_label,
    times,
)
from hpc_enkbf.figures.maps import map_figures
from hpc_enkbf.storage.result import open_result

_PANELS = 3


def plot_result(path: Path, folder: Path, components: tuple[int, ...] = ()) -> list[Path]:
    """Write `<name>-mean.png`, `-error.png`, `-levels.png` and any `-phi.png` and maps."""
    with open_result(path) as result:
        means = _means(result, _columns(result, components))
        levels = _learnt(result) if "weights" in result else _levels(result)
        figures = {"mean": means, "error": _errors(result), "levels": levels}
        if "phi" in result:
            figures["phi"] = _phi(result)
        figures |= map_figures(result)
    return [save(figure, folder / f"{path.stem}-{name}.png") for name, figure in figures.items()]


def _spaced(count: int) -> list[int]:
    return sorted(set(np.linspace(0, count - 1, _PANELS).round().astype(int).tolist()))


def _columns(result: h5py.File, components: tuple[int, ...]) -> list[int]:
    stored = result["state"][:].tolist()
    if missing := [k for k in components if k not in stored]:
        raise InputError(
            f"{result.filename} does not hold component {missing[0]}; it has {len(stored):,} "
            f"from {min(stored)} to {max(stored)}."
        )
    return [stored.index(k) for k in components] or _spaced(len(stored))


def _band(axes: Axes, result: h5py.File, prefix: str, column: int) -> None:
    time, mean = times(result), result[f"{prefix}mean"][:, column]
    reach = 2 * np.sqrt(result[f"{prefix}variance"][:, column])
    axes.fill_between(time, mean - reach, mean + reach, color=BLUE, alpha=0.2, lw=0, label="± 2 sd")
    axes.plot(time, mean, color=BLUE, label="mean")
    if not prefix and "smoothed_mean" in result:
        mean = result["smoothed_mean"][:, column]
        reach = 2 * np.sqrt(result["smoothed_variance"][:, column])
        axes.fill_between(time, mean - reach, mean + reach, color=GREEN, alpha=0.2, lw=0)
        axes.plot(time, mean, color=GREEN, label="smoothed")
    if not prefix and "forecast_mean" in result:
        before = result["forecast_mean"][:, column]
        axes.plot(time, before, "_", color=GREY, label="before analysis")
    if f"{prefix}truth" in result:
        axes.plot(time, result[f"{prefix}truth"][:, column], color="black", lw=1, label="truth")
    mark_forecast(axes, result)


def _means(result: h5py.File, columns: list[int]) -> Figure:
    """States on the left. On the right, what sensors read beside what the filter expects."""
    sensors, time = [], result["time"][...]
    if "sensor" in result:  # Those that have data, unless none has.
        present = result["sensor_presence"][:].any(axis=0)
        shown = np.flatnonzero(present | ~present.any())
        sensors = shown[_spaced(len(shown))].tolist()
    rows = max(len(columns), len(sensors))
    figure = Figure((11, 1 + 2.2 * rows), layout="constrained")
    grid = figure.subplots(rows, 1 + bool(sensors), squeeze=False)
    for axes, column in zip(grid[:, 0], columns, strict=False):
        _band(axes, result, "", column)
        axes.set_ylabel(f"state {result['state'][column]}")
    for axes, column in zip(grid[:, -1], sensors, strict=False):
        _band(axes, result, "sensor_", column)
        seen, readings = (result[f"sensor_{name}"][:, column] for name in ("presence", "reading"))
        when, label = (time + np.roll(time, 1)) / 2, "data, averaged between outputs"
        if "sensor_time" in result:
            when, label = result["sensor_time"][:, column], "the last reading before each output"
        dots = times(result, when)[seen > 0], readings[seen > 0]
        axes.plot(*dots, ".", color=ORANGE, ms=5, zorder=1.5, label=label)
        name = result["sensor_name"].asstr()[column] if "sensor_name" in result else None
        axes.set_ylabel(name or f"sensor {result['sensor'][column]}", parse_math=False)
    for side, used in enumerate(filter(None, (len(columns), len(sensors)))):
        grid[used - 1, side].set_xlabel(time_label(result))
        for axes in grid[used:, side]:
            axes.remove()
    lines: dict[str, Artist] = {}
    for axes in grid[0]:
        handles, labels = axes.get_legend_handles_labels()
        lines |= dict(zip(labels, handles, strict=True))
    figure.legend(list(lines.values()), list(lines), loc="outside upper center", ncols=7)
    return figure


def _phi(result: h5py.File) -> Figure:
    figure, time = Figure((8, 4), layout="constrained"), times(result)
    axes = figure.subplots()
    for k in range(min(8, len(result["quantity"]))):
        mean = result["phi"][:, k]
        axes.plot(time, mean, label=f"phi[{k}]")
        if "phi_stderr" in result:
            reach = 2 * result["phi_stderr"][:, k]
            axes.fill_between(time, mean - reach, mean + reach, alpha=0.2, lw=0)
    mark_forecast(axes, result)
    band = " ± 2 standard errors" * ("phi_stderr" in result)
    axes.set(xlabel=time_label(result), ylabel=f"expectation{band}")
    figure.legend(loc="outside right upper")
    return figure


def _sizes(axes: Axes, result: h5py.File, kind: str, style: str) -> None:
    """The filter's spread and errors over time, or the smoother's."""
    time, whose = times(result), kind.replace("_", ": ")
    spread = rms_rows(lambda k: np.sqrt(result[f"{kind}variance"][k]), result)
    axes.plot(time, spread, BLUE, ls=style, label=f"{whose}spread")
    if "truth" in result:
        error = rms_rows(lambda k: result[f"{kind}mean"][k] - result["truth"][k], result)
        axes.plot(time, error, "black", ls=style, lw=1, label=f"{whose}error against truth")
    if "stderr" in result:
        noise = rms_rows(lambda k: result[f"{kind}stderr"][k], result)
        axes.plot(time, noise, ORANGE, ls=style, label=f"{whose}Monte Carlo error")


def _errors(result: h5py.File) -> Figure:
    figure, time = Figure((11, 4), layout="constrained"), times(result)
    sizes, health = figure.subplots(1, 2)
    _sizes(sizes, result, "", "-")
    if "smoothed_mean" in result:
        _sizes(sizes, result, "smoothed_", "--")
    mark_forecast(sizes, result)
    sizes.set(xlabel=time_label(result), ylabel="RMS over states", ylim=(0, None))
    sizes.legend()

    ratio, count = result["innovation_ratio"][:], result["innovation_count"][:]
    health.axhline(1, color="black", lw=1, label="optimal filter")
    for k, (window, colour) in enumerate(zip(result["window"], (GREY, BLUE, ORANGE), strict=False)):
        if (closed := count[:, k] > 0).any():
            label = f"over {window} output interval{'s' * int(window > 1)}"
            health.plot(time[closed], ratio[closed, k], ".-", color=colour, lw=0.6 + k, label=label)
    health.set(xlabel=time_label(result), ylabel="squared innovation / expected", ylim=(0, None))
    health.set_ylim(0, 1.35 * health.get_ylim()[1])  # room for the legend
    health.legend(loc="upper center", ncols=2)
    return figure


def _learnt(result: h5py.File) -> Figure:
    """The weight and the inflation of each level of a hierarchy."""
    figure, plan = Figure((11, 4), layout="constrained"), json.loads(result.attrs["plan"])
    weights, inflation = figure.subplots(1, 2)
    for k, (states, term) in enumerate(zip(plan["states"], plan["terms"], strict=True)):
        label = f"level {k}: {term['particles']:,} of {states:,} states"
        weights.plot(times(result), result["weights"][:, k], label=label)
        inflation.plot(times(result), result["inflation"][:, k])
    weights.set(xlabel=time_label(result), ylabel="weight of the covariance", ylim=(0, None))
    inflation.set(xlabel=time_label(result), ylabel="learnt inflation")
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def _levels(result: h5py.File) -> Figure:
    """The first term is one ensemble, and the later ones are differences."""
    terms = json.loads(result.attrs["plan"])["terms"]
    levels, groups = [t["level"] for t in terms], [result[f"levels/{t['level']}"] for t in terms]
    figure = Figure((12, 3.8), layout="constrained")
    shares, variances, costs = figure.subplots(1, 3)
    sizes = [np.sqrt(np.mean(group["mean"][-1] ** 2)) for group in groups]
    shares.plot(levels, sizes, "o-", color=BLUE)
    shares.set(ylabel="RMS share of the last mean", yscale="log" if min(sizes) > 0 else "linear")
    if "stderr" in result:
        totals = np.array([term["particles"] * term["replicas"] for term in terms])
        scaled = totals * [np.mean(group["stderr"][-1] ** 2) for group in groups]
        variances.plot(levels, scaled, "o-", color=BLUE)
        variances.set_yscale("log" if min(scaled) > 0 else "linear")
    else:
        note = "Variance needs\nlevels.replicas ≥ 2"
        variances.text(0.5, 0.5, note, ha="center", transform=variances.transAxes)
        variances.set_yticks([])
    variances.set_ylabel("N x variance of that share")
    costs.bar(levels, [100 * term["share"] for term in terms], color=BLUE)
    costs.set_ylabel("share of the cost, % (projected)")
    for axes in (shares, variances, costs):
        axes.set(xlabel="level", xticks=levels, xlim=(levels[0] - 0.6, levels[-1] + 0.6))
    return figure
