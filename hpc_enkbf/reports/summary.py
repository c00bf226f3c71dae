"""The short account of a result that `enkbf run` ends with and `enkbf show` prints."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from hpc_enkbf.core import Floats, format_seconds, format_table
from hpc_enkbf.diagnostics.health import health_warnings, pooled
from hpc_enkbf.planning import Planned
from hpc_enkbf.planning.verdict import Verdict, verdict
from hpc_enkbf.reports.outline import promise
from hpc_enkbf.storage.lock import abandoned
from hpc_enkbf.storage.result import (
    forecast_start,
    open_result,
    smoothed_rows,
    stored_lag,
    work_folder,
)

_LONG_RUN = 40


def summarize(path: Path, warnings: bool = True) -> str:
    """Describe the result at `path`. `warnings` are the run's."""
    with open_result(path) as result:
        parts = [format_table(_overview(result, path)), format_table(_levels(result))]
        if warnings:
            parts += [f"Warning: {warning}" for warning in json.loads(result.attrs["warnings"])]
        notice, limit = result.attrs.get("notice", ""), result.attrs.get("innovation_limit", 1.0)
        health = health_warnings(*_innovations(result), notice, limit)
        health += found.warnings() if (found := _verdict(result)) else []
        parts += [f"Warning: {warning}" for warning in health]
        if result.attrs["status"] == "running" and abandoned(work_folder(path)):
            cut_off = "No run is writing this result, so it was cut off. Continue with --resume."
            parts.append(cut_off)
        if result.attrs["message"]:
            parts.append(result.attrs["message"])
    return "\n\n".join(parts)


def _overview(result: h5py.File, path: Path) -> list[tuple[str, str]]:
    times, ranks, plan = result["time"], result.attrs["ranks"], json.loads(result.attrs["plan"])
    outputs, dim = result["mean"].shape
    mean = result["mean"][-1]
    spread = np.sqrt(np.maximum(result["variance"][-1], 0))
    units = times.attrs.get("units", "")
    wall = format_seconds(result.attrs["wall_seconds"])
    rows = [
        ("Result", str(path)),
        ("Status", f"{result.attrs['status']} after {wall} on {ranks} rank{'s' * int(ranks > 1)}"),
        ("Outputs", f"{outputs:,}, from time {times[0]:.10g} to {times[-1]:.10g} {units}".rstrip()),
    ]
    if (end := forecast_start(result)) is not None:
        rows.append(("Forecast", f"from time {end:.10g}, where the data end"))
    rows += [
        ("Integrator", result.attrs.get("integrator", "euler")),
        *[("Analysis", result.attrs.get("analysis"))] * ("analysis" in result.attrs),
        ("At the last output", f"root mean square over {dim:,} states"),
        ("  mean", _rms(mean)),
        ("  posterior spread", _rms(spread)),
    ]
    if "truth" in result:
        rows.append(("  error against truth", _rms(mean - result["truth"][-1])))
    stderr = "unknown; set levels.replicas to 2 or more to measure it"
    if plan["terms"][0]["gain_form"] == "exact":
        stderr = "none"
    if "stderr" in result:
        stderr = _rms(result["stderr"][-1])
    rows.append(("  Monte Carlo error", stderr))
    if "truth" in result and outputs > _LONG_RUN:
        score = _later(result, outputs, lambda k: result["mean"][k] - result["truth"][k])
        rows.append(("Score", f"{score}, the mean of that error after the first quarter"))
    rows += _smoother(result) if "smoothed_mean" in result else []
    rows += _diagnostics(result)
    if pilot := plan.get("pilot"):
        localized = "localization" in json.loads(result.attrs["job"])["filter"]
        rows += promise(Planned.from_dict(pilot), localized)
        rows += [("", str(found))] if (found := _verdict(result)) else []
    if replaced := int(np.sum(result.get("variance_replaced", 0))):
        rows.append(("Negative variances", f"{replaced:,}, replaced by the finest level's own"))
    return rows


def _later(result: h5py.File, count: int, read: Callable[[int], Floats]) -> str:
    """The RMS over states, averaged over all but the first quarter of the first `count` outputs."""
    later = range(count // 4, count, 1 + count * result["mean"].shape[1] // 10**7)
    return f"{np.mean([np.sqrt(np.mean(read(k) ** 2)) for k in later]):.3g}"


def _smoother(result: h5py.File) -> list[tuple[str, str]]:
    """Its figures beside the filter's at the same outputs."""
    count, title = smoothed_rows(result), f"lag {stored_lag(result):.10g}"
    if waiting := len(result["time"]) - count:
        title += f"; the last {waiting:,} output(s) wait for data, and are NaN"
    if not count:
        return [("Smoother", title)]

    def both(read: Callable[[str, int], Floats]) -> str:
        own, plain = (_later(result, count, partial(read, kind)) for kind in ("smoothed_", ""))
        return f"{own}, and the filter's {plain}"

    rows = [
        ("Smoother", title),
        ("", "averaged over the smoothed outputs after their first quarter"),
        ("  posterior spread", both(lambda kind, k: np.sqrt(result[f"{kind}variance"][k]))),
    ]
    if "truth" in result:
        errors = both(lambda kind, k: result[f"{kind}mean"][k] - result["truth"][k])
        rows.append(("  error against truth", errors))
    if "stderr" in result:
        rows.append(("  Monte Carlo error", both(lambda kind, k: result[f"{kind}stderr"][k])))
    return rows


def _verdict(result: h5py.File) -> Verdict | None:
    pilot = json.loads(result.attrs["plan"]).get("pilot")
    if pilot and result.attrs["status"] == "complete":
        return verdict(result, Planned.from_dict(pilot))
    return None


def _innovations(result: h5py.File) -> tuple[Floats, Floats]:
    return result["innovation_ratio"][:], result["innovation_count"][:]


def _diagnostics(result: h5py.File) -> list[tuple[str, str]]:
    def last(name: str, digits: int) -> str:
        values = [f"{value:.{digits}g}" for value in np.ravel(result[name][-1])]
        if f"{name}_stderr" in result:
            errors = np.ravel(result[f"{name}_stderr"][-1])
            values = [f"{text} +- {error:.2g}" for text, error in zip(values, errors, strict=True)]
        return ", ".join(values[:4]) + ", ..." * (len(values) > 4)

    rows = [("Expectation of phi", last("phi", 4))] if "phi" in result else []
    if "readings_used" in result:
        used, rejected = int(result["readings_used"][-1]), int(result["readings_rejected"][-1])
        outside = f"{int(result['readings_outside'][-1]):,} outside the domain"
        rows.append(("Readings", f"{used:,} used, {rejected:,} rejected, {outside}"))
    if "bounds_acted" in result:
        rows.append(("Bounds", f"acted on {int(result['bounds_acted'][-1]):,} values"))
    rows.append(("Log-likelihood", last("log_likelihood", 7)))
    windows = zip(pooled(*_innovations(result)), result["window"], strict=False)
    if ratios := [f"{ratio:.3g} over {size}" for (ratio, count), size in windows if count >= 10]:
        rows.append(("Innovation ratio", f"{', '.join(ratios)} output intervals (1 is ideal)"))
    return rows


def _models(result: h5py.File) -> list[tuple[str, ...]]:
    """Those of a hierarchy, with what they had learnt at the last output."""
    plan = json.loads(result.attrs["plan"])
    return [("Level", "States", "Step", "Members", "Replicas", "Weight", "Inflation")] + [
        (
            str(k),
            f"{plan['states'][k]:,}",
            f"{term['step']:.4g}" if term["step"] else "fixed",
            f"{term['particles']:,}",
            str(term["replicas"]),
            *(f"{result[name][-1, k]:.4g}" for name in ("weights", "inflation")),
        )
        for k, term in enumerate(plan["terms"])
    ]


def _levels(result: h5py.File) -> list[tuple[str, ...]]:
    if "weights" in result:
        return _models(result)
    rows: list[tuple[str, ...]] = [("Level", "Particles", "Replicas", "Gain", "Share of the mean")]
    for term in json.loads(result.attrs["plan"])["terms"]:
        level = term["level"]
        share = _rms(result[f"levels/{level}/mean"][-1])
        size = f"{term['particles']:,}"
        rows.append((str(level), size, str(term["replicas"]), term["gain_form"], share))
    return rows


def _rms(values: Floats) -> str:
    # hypot cannot overflow on the huge values that precede a divergence.
    return f"{np.hypot.reduce(values, initial=0.0) / np.sqrt(values.size):.4g}"
